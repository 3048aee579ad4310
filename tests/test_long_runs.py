"""Faults that show only in long runs, on odd file systems, or in rare tables."""

import errno
import json
import shutil
import time
import uuid
import zipfile

import filelock
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from opf_ray import InputError, Solver
from opf_ray.common import locks
from opf_ray.common.budgets import sized_for
from opf_ray.common.config import TrainConfig
from opf_ray.common.folder import Folder
from opf_ray.kernels import compiling
from opf_ray.readers.matpower import compile_case
from opf_ray.storage.run import resumed_options
from opf_ray.tables.writing.writer import write_tables

from edited_grids import small_case
from helpers import DATA, SIX_BUS, by_ipopt


@pytest.mark.parametrize("count", [1, 3, 40])
def test_streamed_parquet_is_what_other_readers_expect(tmp_path, count):
    random = np.random.default_rng(count)
    frames = [
        pd.DataFrame(random.normal(size=(rows, 20)))
        .add_prefix("x")
        .assign(status="optimal", nested=[[1, 2]] * rows)
        for rows in random.integers(1, 3000, count)
    ]
    write_tables(tmp_path / "a.parquet", (pa.table(frame) for frame in frames))
    whole = pd.concat(frames, ignore_index=True)
    assert pq.read_metadata(tmp_path / "a.parquet").num_row_groups == count
    for found in (
        pd.read_parquet(tmp_path / "a.parquet"),
        pl.read_parquet(tmp_path / "a.parquet").to_pandas(),
    ):
        pd.testing.assert_frame_equal(found, whole)


def test_uuids_and_bytes_pass_through_to_csv(tmp_path, cli):
    key = uuid.UUID(int=7)
    odd = {"key": pa.array([key.bytes], pa.uuid()), "blob": pa.array([b"\xff"], pa.large_binary())}
    pq.write_table(
        pa.table(odd | {"fixed": pa.array([b"\xfe"], pa.binary(1)), "load_scale": [1]}),
        tmp_path / "a.parquet",
    )
    cli("solve", SIX_BUS, tmp_path / "a.parquet", "--out", tmp_path / "b.csv")
    assert pd.read_csv(tmp_path / "b.csv").iloc[0, :3].tolist() == [
        str(key),
        r"b'\xff'",
        r"b'\xfe'",
    ]


def test_formulas_whose_value_is_the_empty_text_are_empty_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in (["load_scale"], [0.9], ['=IF(B3="","",B3)']):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as source,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as out,
    ):
        for name in source.namelist():  # as Excel saves it
            out.writestr(name, source.read(name).replace(b'<c r="A3">', b'<c r="A3" t="str">'))
    assert len(Solver.exact(SIX_BUS).solve(tmp_path / "a.xlsx")) == 1
    with pytest.raises(InputError, match="has no stored value"):
        Solver.exact(SIX_BUS).solve(tmp_path / "plain.xlsx")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    return lambda: compiling.entry(doubled)


def doubled(value):
    return 2 * value


def test_compiling_needs_no_locks_and_a_hit_takes_none(own_cache, monkeypatch):
    asked = []

    def refuse(lock, *_, **__):
        asked.append(lock)
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert (own_cache()(2), len(asked)) == (4, 1)
    assert (own_cache()(3), len(asked)) == (6, 1)


def test_a_failed_save_leaves_no_other_kernel_in_its_place(own_cache, tmp_path, monkeypatch):
    assert own_cache()(2) == 4
    (saved,) = tmp_path.glob("*.nbc")
    with monkeypatch.context() as full:
        full.setattr(
            compiling._Files, "_dump", lambda *_: (_ for _ in ()).throw(OSError("disk full"))
        )
        assert own_cache()(1.25) == 2.5
    assert list(tmp_path.glob("*.nbc")) == [saved]
    assert own_cache()(1.25) == 2.5
    (other,) = set(tmp_path.glob("*.nbc")) - {saved}
    shutil.copy(saved, other)
    assert own_cache()(1.25) == 2.5


def test_a_driver_that_has_lost_its_lease_writes_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_locks_reach_other_hosts", lambda _: False)
    monkeypatch.setattr(locks, "LEASE_RENEWAL", 0.05)
    monkeypatch.setattr(locks, "LEASE_EXPIRY", 0.1)
    folder = Folder(tmp_path)
    with pytest.raises(RuntimeError, match="has taken over"), folder.lock():
        (folder / "data").write("first", b"ours")
        for _ in range(20):  # a renewal may be under way
            (tmp_path / locks.LEASE).write_text("theirs")
            time.sleep(0.02)
        (folder / "data").write("second", b"ours")
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["first"]
    assert (tmp_path / locks.LEASE).read_text() == "theirs"


@pytest.mark.parametrize("run", ["format1/half_trained", "format2/run"])
def test_a_resumed_run_does_without_what_was_invented_after_it_began(run):
    stored = json.loads((DATA / run / "run.json").read_text())["config"]
    grid = Solver.load(DATA / run / "checkpoints" / "round-000.safetensors").grid
    config = sized_for(
        TrainConfig, resumed_options(Folder(DATA / run), grid, "train", {}), 4000, 100
    )
    former = {"generations": 0, "hard_share": 0, "retry_labels": True, "corner_share": 0}
    assert {name: getattr(config, name) for name in former} == former
    added = TrainConfig.model_fields.keys() - stored.keys() - former.keys()
    assert all(getattr(config, name) is None for name in added)


def test_a_grid_without_an_ac_branch():
    case = small_case(
        "1 3 30 5; 2 3 60 5 | 1 0 200 -50 50 1; 2 0 200 -50 50 1 | 1 2 0 .1 0 0 | 10; 40"
    )
    case["dcline"] = np.array([[1, 2, 1, 0, 0, 0, 0, 1, 1, 0, 50, -8, 8, -8, 8, 0, 0]])
    for branch in (case["branch"], np.zeros((0, 13))):
        grid = compile_case(case | {"branch": branch}, "linked", "power")
        result = Solver.exact(grid).solve(
            {"load_scale": [1, 9]}, soft=True, extras=["flows", "limits", "prices"]
        )
        assert result.to_pandas().cost[0] == pytest.approx(80 * 10 + 10 * 40) == by_ipopt(grid)
        assert result.shed_mw[1] == pytest.approx(810 - 400, abs=1e-3)


@pytest.mark.parametrize("command", ["solve case9 a.csv", "label case9 --samples 9", "train case9"])
def test_a_bad_address_is_refused_before_any_solver_is_built(tmp_path, cli, monkeypatch, command):
    monkeypatch.setattr("opf_ray.exact.solver.pose", None)
    assert (
        "HOST:PORT"
        in cli(*command.split(), "--out", tmp_path / "b.csv", "--address", "head", status=2)[1]
    )


@pytest.mark.parametrize(
    ("command", "fix"),
    [
        ("solve case9 load.csv", "did you mean loads.csv"),
        ("solve case_9 loads.csv", "did you mean case9"),
        ("solve pglib_opf_case118 loads.csv", "did you mean pglib_opf_case118_ieee?"),
        ("solve sixbus.m loads.csv", "did you mean six_bus.m"),
        ("solve loads.csv case9", "opf-ray solve case9 loads.csv"),
        ("solve case9 loads.csv --shed-prize 9", "did you mean --shed-price"),
        ("solve case9 loads.csv --outages branch", "did you mean branches"),
        ("solve case9 loads.csv --extras price", "did you mean prices"),
        ("solve case9 loads.csv --config typo.toml", "did you mean shed_price"),
        ("slove case9 loads.csv", "did you mean solve"),
    ],
)
def test_a_typing_error_gets_its_likely_fix(tmp_path, cli, monkeypatch, command, fix):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SIX_BUS, tmp_path)
    (tmp_path / "loads.csv").write_text("load_scale\n1\n")
    (tmp_path / "typo.toml").write_text("shed_prise = 3\n")
    assert fix in cli(*command.split(), "--out", "b.csv", status=2)[1]


def test_solve_takes_a_config_that_other_commands_share_and_prints_one_rows_cost(tmp_path, cli):
    (tmp_path / "a.toml").write_text("rounds = 3\nshed-price = 1000\nextras = 'shed'\n")
    (tmp_path / "a.csv").write_text("load_scale\n1.1\n")
    files = tmp_path / "a.csv", "--out", tmp_path / "b.csv", "--config", tmp_path / "a.toml"
    assert "cost 689.87" in cli("solve", "case30", *files)[1]
    assert pd.read_csv(tmp_path / "b.csv").load_8_shed_mw[0] == pytest.approx(1.972, abs=1e-3)
