"""Costs from a PSS/E OPF file."""

import pytest

from opf_ray import InputError, Solver

from raw_files import RawFile

END = "0 / a section ends\n"
DISPATCH = "1, '1', 1.0, 1\n2,1 ,1.0,2\n"
TABLES = "1, 170, 0, 1.0, 2, 1, 7\n2, 40, 0, 2.0, 1, 1, 3\n"
POINTS = "7, 'Linear 7', 3\n0, 100\n50, 600\n170, 4200\n"
ROP = f"0\n{END * 4}{DISPATCH}{END}{TABLES}{END * 4}{POINTS}{END * 2}3, 'P', 5, 9, 0.1\n{END}Q\n"


def cost(folder, text):
    (folder / "a.rop").write_text(text)
    grid = RawFile().read(folder, costs=folder / "a.rop")
    return Solver.exact(grid).solve({"load_scale": 1}).to_pandas().iloc[0]


def test_points_and_polynomials_are_costs(tmp_path):
    row = cost(tmp_path, ROP)
    first, second = row.gen_1_p_mw, row.gen_2_p_mw
    assert 50 < first < 60 and 25 < second < 35
    expected = 600 + 30 * (first - 50) + 2 * (5 + 9 * second + 0.1 * second**2)
    assert row.cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,1 ,", "2,9 ,", "line 7: the machine '9' at bus 2 is not in the grid"),
        ("'Linear 7', 3", "'Linear 7', 4", "4 points do not follow"),
        (f"{END}Q\n", "", "cut short"),
    ],
)
def test_a_fault_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        cost(tmp_path, ROP.replace(old, new))
