"""Lists of outages, from tables and from PSS/E contingency files."""

import pandas as pd
import pytest

from opf_ray import InputError, Solver, load_grid
from opf_ray.tables.reading.outage_lists import read_outages

from helpers import SIX_BUS
from raw_files import RawFile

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
        ("a.con", "CONTINGENCY A\nSET BUS 20 LOAD TO 0 MW\nEND\n", "no outage that is modelled"),
        ("a.con", "MONITOR BRANCHES\nEND\n", "line 1: .* is not read"),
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


def contingencies(folder, grid, text, encoding="utf-8"):
    (folder / "a.con").write_bytes(text.encode(encoding))
    return {outage.name: outage.elements for outage in read_outages(grid, folder / "a.con")}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "statement", "expected"),
    [
        ("'L_O'HARE'", "OPEN LINE FROM BUS 4 TO BUS 5 CIRCUIT 1", "branch_2"),
        ("Süd/1", "open branch from bus 5 to 4 ckt '1 ' / the ring", "branch_2"),
        ("A", "DISCONNECT BUS 5", "bus_5"),
        ("A", "\tREMOVE LOAD FROM BUS 7", "load_7"),
    ],
)
def test_contingencies_as_people_write_them(tmp_path, name, statement, expected, encoding):
    text = f"\r\nCONTINGENCY {name}\r\n{statement}\r\n\r\nEND\r\n"
    found = contingencies(tmp_path, load_grid("case9"), text, encoding)
    assert found == {name.removeprefix("'").removesuffix("'"): (expected,)}


def test_a_rule_stands_for_every_branch_but_the_skipped(tmp_path):
    text = "SKIP\n4 TO 5\nEND\nSINGLE BRANCH IN SUBSYSTEM 'ALL'\nEND\n"
    found = contingencies(tmp_path, load_grid("case9"), text)
    assert list(found) == [f"branch_{k}" for k in range(1, 10) if k != 2]


def test_what_is_not_modelled_costs_its_own_contingency(tmp_path, caplog):
    (tmp_path / "a.con").write_text(CON.replace("REMOVE MACHINE 2 FROM", "SET LOAD AT"))
    result = Solver.exact(SIX_BUS).solve({"load_scale": 0.7}, screen=tmp_path / "a.con")
    assert result.to_pandas().unstudied_outages[0] == 1
    assert "1 contingency is not modelled, so NOT STUDIED: BOTH (line 7" in caplog.text


def test_circuits_that_differ_by_a_sign_are_not_the_same(tmp_path):
    file, circuits = RawFile(), ["1", "@1", "*1", "&1"]
    for circuit in circuits[1:]:
        file.line(1, 2, 0.03, 0.1, circuit=circuit)
    text = "".join(
        f"CONTINGENCY C{k}\nOPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT {circuit}\nEND\n"
        for k, circuit in enumerate(circuits)
    )
    found = contingencies(tmp_path, file.read(tmp_path), text)
    assert list(found.values()) == [(f"branch_{k}",) for k in (1, 4, 5, 6)]


def test_three_windings_open_together_or_at_one_bus(tmp_path):
    grid = RawFile().transformer((1, 2, 3), [(0.01, 0.2)] * 3, [1, 1, 1]).read(tmp_path)
    text = "".join(
        f"CONTINGENCY {word}\nDISCONNECT THREEWINDING {word} BUS 2 TO BUS 1 TO BUS 3 CKT T\nEND\n"
        for word in ("FROM", "AT")
    )
    found = contingencies(tmp_path, grid, text)
    assert len(found["FROM"]) == 3
    assert found["AT"] == found["FROM"][1:2]
