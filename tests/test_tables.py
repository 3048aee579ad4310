"""Scenario tables: every ordinary form gives the clean file's result."""

import contextlib
import csv

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from opf_ray import InputError, Solver
from opf_ray.tables.reading import blocks
from opf_ray.tables.reading.options import TableOptions
from opf_ray.tables.reading.scenarios import as_scenarios

from helpers import STORED_RUN

CLEAN = "name,load_20_p_mw,load_20_q_mvar,load_35_p_mw\nMünchen,21.5,6.25,70\n007,19,-0.5,66.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
REST = [55, -4, -8, 2, 45, 12]
EXPECTED = [[21.5, 6.25, 70, 22, *REST], [19, -0.5, 66.125, 66.125 * 22 / 70, *REST]]


@pytest.fixture
def read(tmp_path, six_bus):
    def from_text(text, stored_as="utf-8", **options):
        (tmp_path / "loads.csv").write_bytes(
            text if isinstance(text, bytes) else text.encode(stored_as)
        )
        return as_scenarios(six_bus, tmp_path / "loads.csv", TableOptions(**options))

    return from_text


def assert_clean(scenarios):
    np.testing.assert_allclose(scenarios.inputs, EXPECTED, rtol=1e-14)
    assert scenarios.passed["name"].to_pylist() == ["München", "007"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        CLEAN.replace(",", ";").replace("\n", ";\r\n"),
        CLEAN.replace("load_20_p_mw", " Load 20  P (MW) ").replace("load_35", "LOAD_035"),
        "Winter study; two cases\n\n" + CLEAN.replace("\n", "\n\n,,,\n"),
        "sep=;\n" + EUROPEAN,
        ",load_35_p_mw,name,load_20_q_mvar,load_20_p_mw\n0,70,München,6.25,21.5\n1,66.125,007,-.5,1.9e1",
        'name,load_20_p_mw,load_20_q_mvar,load_35_p_mw\nMünchen,"21,5","6,25",70\n007,19,"-0,5","66,125"',
    ],
)
def test_csv_forms(read, text, encoding):
    assert_clean(read(text, encoding))


def test_other_containers(tmp_path, six_bus):
    header, *cells = csv.reader(CLEAN.splitlines())
    rows = [[name, *map(float, numbers)] for name, *numbers in cells]
    frame = pd.DataFrame(rows, columns=header)
    frame.to_parquet(tmp_path / "loads.parquet")
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Loads")
    for row in (["Winter study"], [], header, rows[0], [], rows[1]):
        sheet.append([None, *row])
    book.save(tmp_path / "loads.xlsx")
    for table in (frame, frame.astype(str), pl.DataFrame(frame), *tmp_path.iterdir()):
        assert_clean(as_scenarios(six_bus, table))


def test_absent_columns_get_one_note_and_kw_a_warning(read, caplog):
    read("load_20_p_mw\n20000\n")
    absent, units = caplog.messages
    assert "nominal: load_35_p_mw" in absent
    assert "power factor: load_20_q_mvar" in absent
    assert "kW" in units


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("19,", ","), "row 3, column load_20_p_mw: the cell is empty"),
        ("title\n\n" + CLEAN.replace("6.25", "n/a"), "row 4, column load_20_q_mvar: 'n/a' is not"),
        (CLEAN.replace("70", "inf"), "row 2, column load_35_p_mw: 'inf' is not a finite"),
        (CLEAN.replace("70", "1e999"), "row 2, column load_35_p_mw"),
        (CLEAN.replace("70", "7_0"), "row 2, column load_35_p_mw"),
        (CLEAN.replace("21.5", "21,5"), "row 2 has 5 cells"),
        (CLEAN.replace(",70", ""), "row 2 has 3 cells"),
        (CLEAN.replace("load_35_p_mw", "Load 20 P MW"), "load_20_p_mw appears more than once"),
        (CLEAN.replace("load_35", "load_11"), "load_11_p_mw names no load"),
        (CLEAN.replace("load_35_p_mw", "lod_35_p_mw"), r"is it load_35_p_mw\?"),
        (CLEAN.replace("load_35_p_mw", "gen_1_status"), r"is it gen_1_in_service\?"),
        (CLEAN.replace("load_35_p_mw", "load_scaling"), r"is it load_scale\?"),
        (CLEAN.replace("35_p_mw", "20_p_mw.1"), "not a valid input name"),
        (EUROPEAN.replace("70", "1,070.5"), "row 2, column load_20_p_mw: '21,5' does not fit"),
        ('load_20_p_mw,x\n"1,234",a\n', "can be read two ways"),
        ("load_20_p_mw;x\n1.234;a\n950;b\n", "can be read two ways"),
        (CLEAN.replace("007", '"007'), "row 3"),
        (CLEAN.splitlines()[0], "no rows"),
        ("a,b\n1,2\n", "no column is named like"),
    ],
)
def test_refusals_name_the_cell(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("number", ["1,200.5", "1.200,5", "1\xa0200,5", "1\u202f200.5", "1'200.5"])
def test_a_number_with_both_marks_has_one_meaning(read, number):
    assert read(f"load_20_p_mw;x\n{number};a\n").inputs[0, 0] == 1200.5


def test_a_row_of_units_may_have_a_dash(read):
    head, rows = CLEAN.split("\n", 1)
    assert_clean(read(f"{head}\n-,MW,Mvar,MW\n{rows}"))


def test_stated_decimal_mark_and_encoding(read):
    assert read("load_20_p_mw;x\n1.234;a\n1.070,5;b\n", decimal=",").inputs[:, 0].tolist() == [
        1234,
        1070.5,
    ]
    assert read("load_20_p_mw,x\n1,Москва\n", "cp1251", encoding="cp1251").passed[
        "x"
    ].to_pylist() == ["Москва"]


def test_blocks_join_up_and_the_row_limit_holds(read, monkeypatch):
    monkeypatch.setattr(blocks, "TEXT_BLOCK_CELLS", 4)
    assert_clean(read(EUROPEAN))
    with pytest.raises(InputError, match=r"row 3, column load_35_p_mw: .* does not fit"):
        read(EUROPEAN.replace("66,125", "66.125"))
    monkeypatch.setattr(blocks, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="more than 1 rows"):
        read(CLEAN)


def test_a_frames_index_and_own_columns_come_back(solver):
    hours = pd.date_range("2026-01-01", periods=2, freq="h", tz="UTC")
    answers = solver.solve(
        pd.DataFrame({"load_20_p_mw": [19, 21], "status": ["a", "b"]}, hours)
    ).to_pandas()
    assert answers.index.equals(hours)
    assert answers[["input_status", "status"]].iloc[0].tolist() == ["a", "feasible"]


def test_text_passes_through_and_never_runs_as_a_formula(tmp_path, cli):
    texts = ["=1+1", "@cmd", "+A1", "-5", " 007 ", 'say "hi",\nthen', "<b>"]
    pd.DataFrame({"=note": texts, "load_20_p_mw": 20}).to_csv(tmp_path / "in.csv", index=False)
    for name in ("out.csv", "out.parquet"):
        cli("solve", STORED_RUN, tmp_path / "in.csv", "--out", tmp_path / name)
    assert pd.read_parquet(tmp_path / "out.parquet")["=note"].tolist() == texts
    with (tmp_path / "out.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == [
            "'=note",
            "'=1+1",
            "'@cmd",
            "'+A1",
            *texts[3:],
        ]


@settings(max_examples=300)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.binary(max_size=4) | st.text(',;"\n\r\t .-e1', max_size=4).map(str.encode),
)
def test_a_damaged_csv_gives_loads_or_our_error(read, at, length, piece):
    content = CLEAN.encode()
    with contextlib.suppress(InputError):
        assert np.isfinite(read(content[:at] + piece + content[at + length :]).inputs).all()


@settings(max_examples=60)
@given(st.sampled_from(["parquet", "xlsx"]), st.floats(0, 1), st.binary(min_size=1, max_size=3))
def test_a_damaged_binary_table_gives_loads_or_our_error(six_bus, tmp_path, suffix, where, piece):
    path, frame = (
        tmp_path / f"loads.{suffix}",
        pd.DataFrame({"load_20_p_mw": [20.5], "name": ["a"]}),
    )
    (frame.to_parquet if suffix == "parquet" else frame.to_excel)(path)
    content = path.read_bytes()
    at = int(where * len(content))
    path.write_bytes(content[:at] + piece + content[at + len(piece) :])
    with contextlib.suppress(InputError):
        assert np.isfinite(as_scenarios(six_bus, path).inputs).all()


def test_a_frame_of_the_templates_columns_is_read_as_any_other(six_bus, caplog):
    names = list(Solver.exact(six_bus).columns)
    values = np.random.default_rng(0).uniform(1, 50, (5, len(names)))
    frame = pd.DataFrame(values, pd.date_range("2025-01-01", periods=5, freq="h"), names)
    quick, slow = (as_scenarios(six_bus, own) for own in (frame, frame[names[::-1]]))
    assert np.array_equal(quick.inputs, slow.inputs) and quick.index.equals(slow.index)
    assert not np.shares_memory(quick.inputs, frame.to_numpy())
    assert len(as_scenarios(six_bus, frame.set_axis([*"abcd", "Total"]))) == 4
    as_scenarios(six_bus, 1000 * frame)
    assert "In kW?" in caplog.text
    frame.iloc[2, 1] = np.nan
    with pytest.raises(InputError, match=names[1]):
        as_scenarios(six_bus, frame)
