"""Lists of outages, from tables and from PSS/E contingency files."""

import pandas as pd
import pytest

from opf_ray import InputError, Solver

from helpers import SIX_BUS

CON = """COM two contingencies
CONTINGENCY 'East ring'   / a comment
  OPEN BRANCH FROM BUS 57 TO BUS 40 CIRCUIT '1 '
END
contingency BOTH
  Trip line from bus 20 to bus 40
  REMOVE MACHINE 2 FROM BUS 10
end
END
"""


def test_every_kind_of_list_gives_the_rows_of_the_outage_column(tmp_path):
    solver, cells = Solver.exact(SIX_BUS), ["branch_5", "branch_3+gen_2"]
    expected = solver.solve({"load_scale": 0.7, "outage": ["", *cells]}).cost
    table = pd.DataFrame({"Name": ["East ring", "BOTH"], "Outage": cells})
    table.to_csv(tmp_path / "list.csv", sep=";", index=False)
    (tmp_path / "list.con").write_text(CON)
    for source in (cells, table, tmp_path / "list.csv", str(tmp_path / "list.con")):
        answers = solver.solve({"load_scale": 0.7}, outages=source).to_pandas()
        assert answers.cost.tolist() == pytest.approx(expected)
        assert answers.outage.tolist()[1:] == (cells if source is cells else ["East ring", "BOTH"])
    assert len(set(expected.round(3))) == 3


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "outage\nbranch_1\nbranch_77\n", "row 3: 'branch_77' names no branch"),
        ("a.csv", "element\nbranch_1\n", "has the column outage"),
        ("a.csv", "outage,name\nbranch_1,a\nbranch_2,a\n", "two different outages are named 'a'"),
        ("a.con", CON.replace("57", "58"), "line 3: the grid has nothing to match"),
        ("a.con", CON.replace("'1 '", "2"), "line 3: the grid has nothing to match"),
        (
            "a.con",
            CON.replace("REMOVE MACHINE 2 FROM", "SET LOAD AT"),
            "line 7: .* is not modelled",
        ),
        ("a.con", "SINGLE BRANCH IN SUBSYSTEM 'A'\nEND\n", "line 1: .* is not read"),
        ("a.con", CON[: CON.index("end")], "'BOTH' has no END"),
    ],
)
def test_a_fault_in_a_list_is_refused_with_its_line(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        Solver.exact(SIX_BUS).solve({"load_scale": 1}, outages=tmp_path / name)


def test_the_summary_says_that_outages_are_no_security_check(tmp_path, cli):
    (tmp_path / "a.csv").write_text("load_scale\n1\n")
    (tmp_path / "list.csv").write_text("outage,name\nbranch_3+branch_4+branch_5,Town\n")
    files = tmp_path / "a.csv", "--out", tmp_path / "b.csv", "--outages", tmp_path / "list.csv"
    err = cli("solve", SIX_BUS, *files, "--soft")[1]
    assert "no N-1 security check" in err
    assert "Town (55 MWh)" in err
