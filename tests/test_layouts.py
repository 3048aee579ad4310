"""The layouts that people's tables have, and the rule that nothing in them is lost unannounced."""

import gzip

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import DFData

from opf_ray import InputError, Solver, load_grid
from opf_ray.common.folder import Folder
from opf_ray.storage import datasets
from opf_ray.tables.reading.options import TableOptions
from opf_ray.tables.reading.scenarios import as_scenarios

from helpers import STORED_RUN
from nets import solar_feeder

CLEAN = "hour,load_20_p_mw,load_35_p_mw\nh1,21.5,70\nh2,19,66.25\nh3,20,60\n"
P = [[21.5, 70], [19, 66.25], [20, 60]]
LONG = "time,{},P (MW)\n" + "".join(
    f"h{k},{load},{p}\n" for k, row in enumerate(P) for load, p in zip((20, 35), row, strict=True)
)
IN_KW = "h1,21500,70000\nh2,19000,66250\nh3,20000,60000\n"


@pytest.fixture
def read(tmp_path, six_bus):
    def from_text(text, **options):
        (tmp_path / "loads.csv").write_text(text)
        return as_scenarios(six_bus, tmp_path / "loads.csv", TableOptions(**options))

    return from_text


def assert_clean(scenarios):
    np.testing.assert_allclose(scenarios.inputs[:, [0, 2]], P)


@pytest.mark.parametrize(
    "text",
    [
        LONG.format("load"),
        LONG.format("Bus").replace("MW", "M W"),
        CLEAN.replace("load_20_p_mw", "2.0E+01").replace("load_35_p_mw", "35.00"),
        CLEAN.replace("load_", "").replace("_p_mw", ""),
        CLEAN.replace("load_20_p_mw", "Bus 20").replace("load_35_p_mw", "P_load35"),
        "hour,Load 20 P (kW),load_35_p_kw\n" + IN_KW,
        "hour,load_20_p,load_35_p\n,kW,kW\n" + IN_KW,
        "Forecast of load_20_p_mw, 2026\nmade on,Monday\n\n" + CLEAN,
    ],
)
def test_layouts(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN + "Total,60.5,196.25\n", "row 5: a total"),
        (CLEAN + ",60.5,196.25\n", "row 5: a total"),
        (CLEAN.replace("\nh2", "\n,,\nh2"), "row 3"),
        (CLEAN.replace("\n", ",3\n").replace("mw,3", "mw,wind"), "only copied to the output: wind"),
    ],
)
def test_what_is_left_out_or_unused_gets_a_note(read, caplog, text, note):
    assert_clean(read(text))
    assert note in caplog.text


def test_a_long_table_with_a_gap_or_a_repeat_is_refused(read):
    with pytest.raises(InputError, match="row 6 lacks load_35"):
        read(LONG.format("load").removesuffix("h2,35,60\n"))
    with pytest.raises(InputError, match="row 8: load_35 is in this scenario twice"):
        read(LONG.format("load") + "h2,35,61\n")
    with pytest.raises(InputError, match="column Q percent is not understood"):
        read("time,load,P,Q percent\nh1,20,21,5\n")


def test_gzip_a_named_sheet_and_a_folder_of_labels(tmp_path, six_bus, six_bus_labels):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_clean(as_scenarios(six_bus, tmp_path / "a.csv.gz"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, scale in (("Summer", 2), ("Winter", 1)):
            frame = pd.DataFrame(np.multiply(P, scale), columns=["load_20_p_mw", "load_35_p_mw"])
            frame.to_excel(book, sheet_name=name, index=False)
    assert_clean(as_scenarios(six_bus, tmp_path / "a.xlsx", TableOptions(sheet="Winter")))
    for index, part in enumerate((six_bus_labels[:3], six_bus_labels[3:5])):
        table = datasets.to_table(six_bus, part)
        datasets.write_part(Folder(tmp_path / "labels"), datasets.part_name(index), table)
    answers = Solver.exact(six_bus).solve(tmp_path / "labels")
    np.testing.assert_allclose(answers.cost, six_bus_labels.cost[:5], rtol=1e-7)


def test_a_formula_without_a_value_is_called_that(tmp_path, six_bus):
    book = openpyxl.Workbook()
    for row in (["hour", "load_20_p_mw"], ["a", "=20*1.1"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="has no stored value"):
        as_scenarios(six_bus, tmp_path / "a.xlsx")


def test_names_and_pandapower_indices():
    net = solar_feeder()
    net.load["name"] = ["Bakery", "Mill", "School", "Farm", "Dairy"]
    pp.create_load(net, net.load.bus[0], 2.4)
    grid, profile = load_grid(net), pd.DataFrame({2: [0.5], 3: [0.7]})

    def powers(table, **options):
        scenarios = as_scenarios(grid, table, TableOptions(**options))
        return dict(zip(grid.names.loads, scenarios.inputs[0, 0::2].tolist(), strict=True))

    assert powers({"school [kW]": 300})["load_2"] == pytest.approx(0.3)
    with pytest.raises(InputError, match="--ids load or --ids sgen or --ids bus"):
        powers(DFData(profile))
    assert powers(DFData(profile), ids="sgen")["sgen_3"] == 0.7
    by_bus = powers(profile, ids="bus")
    assert [by_bus[f"load_{k}"] for k in (0, 5, 1)] == pytest.approx([0.5 / 3, 1 / 3, 0.7])


def test_a_parquet_index_comes_back_as_the_index(tmp_path, cli):
    hours = pd.DatetimeIndex(["2026-01-01", "2026-03-01"])
    pd.DataFrame({"load_20_p_mw": [19, 21]}, hours).to_parquet(tmp_path / "a.parquet")
    cli("solve", STORED_RUN, tmp_path / "a.parquet", "--out", tmp_path / "b.parquet")
    assert pd.read_parquet(tmp_path / "b.parquet").index.equals(hours)


def test_too_many_columns_are_refused(read):
    with pytest.raises(InputError, match="250,000"):
        read("load_20_p_mw" + ",x" * 1_500_000 + "\n")
