"""Stored formats, and folders that two drivers or a full disk cannot damage."""

import fcntl
import json
import os
import shutil
import stat
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from safetensors.numpy import save

from opf_ray import InputError, Solver, load_grid
from opf_ray.common import locks
from opf_ray.common.config import LabelConfig, TrainConfig, validate
from opf_ray.common.folder import Folder
from opf_ray.labeling.labeler import ExactLabeler, nominal_optimum
from opf_ray.labeling.labels import Labels
from opf_ray.storage import datasets, versions
from opf_ray.storage.model_file import MODEL, write_model
from opf_ray.storage.run import RunFolder, read_description
from opf_ray.studies.report import run_report
from opf_ray.workflows import label
from opf_ray.workflows.grids import as_stored

from helpers import DATA, STORED_RUN
from nets import random_net


def test_a_model_of_format_1_gives_the_answers_that_it_gave_when_stored(six_bus):
    solver = Solver.load(STORED_RUN / MODEL)
    expected = pd.read_csv(DATA / "format1" / "answers.csv")
    answers = solver.solve(DATA / "format1" / "loads.csv").to_pandas()
    alone = solver.solve(DATA / "format1" / "loads.csv", repair=False).to_pandas()
    kept = alone.status == "feasible"
    assert kept.any()
    pd.testing.assert_frame_equal(alone[kept], expected[kept], atol=2e-3, check_dtype=False)
    # Answers that were too costly, or were repaired, may only have become cheaper.
    assert answers.cost.isna().equals(expected.cost.isna())
    assert not (answers.cost > expected.cost * (1 + 1e-4)).any()
    assert solver.grid.fingerprint == six_bus.fingerprint


@pytest.mark.parametrize("version", [f"format{k}" for k in range(2, versions.FORMAT + 1)])
def test_a_later_model_gives_the_answers_that_it_gave_when_stored(version):
    answers = Solver.load(DATA / version / "run").solve(DATA / version / "loads.csv")
    expected = pd.read_csv(DATA / version / "answers.csv")
    assert answers.status.tolist() == expected.status.tolist()
    np.testing.assert_allclose(answers.cost, expected.cost, rtol=1e-4)


def test_labels_of_format_1_still_match_a_net_whose_hidden_limits_are_gone():
    net, stored = random_net(0), DATA / "format1" / "net_labels.parquet"
    fingerprint = datasets.stored_problem(stored, load_grid(net))[0]
    assert fingerprint != load_grid(net).fingerprint
    labels = datasets.read_dataset(stored, former := as_stored(net, load_grid(net), fingerprint))
    np.testing.assert_allclose(ExactLabeler(former).label(labels.loads).cost, labels.cost, 1e-6)


@pytest.mark.parametrize("version", [f"format{k}" for k in range(1, versions.FORMAT + 1)])
def test_a_stored_run_opens_whole(version):
    stored = DATA / version / "run"
    folder, six_bus = Folder(stored), Solver.load(stored).grid
    run = RunFolder(folder, six_bus, validate(TrainConfig, read_description(folder)["config"]))
    checkpoint = run.checkpoint()
    assert run.finished
    assert len(checkpoint.data.solved()) == checkpoint.record.labels > 0
    assert len(run.validation()) == 8
    assert (
        len(pd.read_parquet(stored / "data"))
        == len(pl.read_parquet(stored / "data"))
        == len(checkpoint.data)
    )


def test_labels_survive_the_users_units_with_fused_and_unnumbered_buses(tmp_path):
    grid = load_grid(random_net(0))
    labels = nominal_optimum(grid)
    datasets.write_part(Folder(tmp_path), "a.parquet", datasets.to_table(grid, labels))
    again = datasets.read_dataset(tmp_path, grid)
    for name, values in vars(labels).items():
        if name == "findings":
            continue
        both = (v.toarray() if name == "multiplier" else v for v in (getattr(again, name), values))
        np.testing.assert_allclose(*both, rtol=1e-14)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: b"", "cut short"),
        (lambda content: save({"weight": np.ones(2)}), "not an opf-ray model"),
        (lambda content: content[:-9] + b"\x7f" + content[-8:], "checksum"),
    ],
)
def test_a_damaged_or_foreign_model_is_refused(tmp_path, damage, message):
    (tmp_path / MODEL).write_bytes(damage((STORED_RUN / MODEL).read_bytes()))
    with pytest.raises(InputError, match=message):
        Solver.load(tmp_path)


def test_newer_formats_are_refused(tmp_path, six_bus, models, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(versions, "FORMAT", versions.FORMAT + 1)
        write_model(Folder(tmp_path), six_bus, models["voltage"])
        (tmp_path / "run.json").write_text(versions.stamp("run"))
    for opening in (Solver.load, read_description):
        with pytest.raises(InputError, match="upgrade opf-ray"):
            opening(Folder(tmp_path))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    folder = Folder(tmp_path)
    folder.write("a", b"old")
    with pytest.raises(OSError, match="full"), folder.writing("a") as file:
        file.write(b"new")
        raise OSError("full")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old"}


def test_two_drivers_cannot_write_one_folder(tmp_path, cli):
    shutil.copytree(STORED_RUN, tmp_path / "run")
    arguments = ("train", DATA / "six_bus.m", "--out", tmp_path / "run", "--resume")
    with Folder(tmp_path / "run").lock():
        assert "another opf-ray process" in cli(*arguments, status=2)[1]
    assert "already finished" in cli(*arguments)[1]


def test_the_lock_is_one_that_nfs_passes_on(tmp_path, monkeypatch):
    """NFS sends the server only the lock of a regular file that is open for writing."""
    locked, flock = [], fcntl.flock

    def watched(file, how):
        is_writable = fcntl.fcntl(file, fcntl.F_GETFL) & (os.O_WRONLY | os.O_RDWR)
        locked.append(stat.S_ISREG(os.fstat(file.fileno()).st_mode) and bool(is_writable))
        flock(file, how)

    monkeypatch.setattr(fcntl, "flock", watched)
    with Folder(tmp_path).lock():
        assert locked == [True]
    assert not list(tmp_path.iterdir())


def test_a_mount_whose_locks_stay_on_one_host_gets_a_lease(tmp_path, monkeypatch):
    mount = SimpleNamespace(mountpoint=str(tmp_path), fstype="nfs", opts="rw,nolock")
    monkeypatch.setattr(locks.psutil, "disk_partitions", lambda _: [mount])
    monkeypatch.setattr(locks, "LEASE_RENEWAL", 0.1)
    with Folder(tmp_path).lock():
        assert (tmp_path / locks.LEASE).exists()
        with pytest.raises(InputError, match="another opf-ray process"), Folder(tmp_path).lock():
            pass


def test_markup_in_names_stays_text_in_the_report(case30):
    grid, data, model = case30
    markup = "<script>alert(1)</script>"
    names = replace(
        grid.names, grid=markup, branches=(f"<img src=x> {markup}",) * 41, notes=(markup,)
    )
    settings = validate(TrainConfig, json.loads((STORED_RUN / "run.json").read_text())["config"])
    history = RunFolder(Folder(STORED_RUN), grid, settings).history
    page = run_report(replace(grid, names=names), settings, model, history, history[-1], data)
    assert "<script" not in page
    assert "flow on &lt;img src=x&gt; &lt;script&gt;" in page
    assert "http://" not in page
    assert "https://" not in page


def test_label_holds_few_shards_however_many_it_writes(tmp_path, six_bus):
    class SlowPool:
        """Nothing is done until it is waited for."""

        rows_to_keep_busy, held = 20, ()

        def submit(self, loads, first_row, advance):
            self.held += (first_row // 10 - len(list(tmp_path.glob("part-*"))),)
            return SimpleNamespace(
                done=lambda: False, result=lambda: Labels.unsolved(six_bus, loads)
            )

    pool = SlowPool()
    source = label.Source(six_bus, LabelConfig(labeler="ipopt"), samples=500, shard_rows=10)
    counts = label.write_shards(label.Packer(source, ""), 50, pool, Folder(tmp_path), print)
    assert (len(list(tmp_path.iterdir())), counts["unsolved"]) == (50, 500)
    assert 4 <= max(pool.held) <= 4 + label.WRITERS
