"""Stored formats, and folders that two drivers or a full disk cannot damage."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from safetensors.numpy import save

from opf_ray import InputError, Solver, load_grid
from opf_ray.common.config import LabelConfig, TrainConfig, validate
from opf_ray.common.folder import Folder
from opf_ray.labeling.labeler import nominal_optimum
from opf_ray.labeling.labels import Labels
from opf_ray.storage import datasets, versions
from opf_ray.storage.model_file import MODEL, write_model
from opf_ray.storage.run import RunFolder, read_description
from opf_ray.studies.report import run_report
from opf_ray.workflows import label

from helpers import DATA, STORED_RUN
from nets import random_net


def test_a_model_of_format_1_gives_the_answers_that_it_gave_when_stored(six_bus):
    solver = Solver.load(STORED_RUN / MODEL)
    expected = pd.read_csv(DATA / "format1" / "answers.csv")
    answers = solver.solve(DATA / "format1" / "loads.csv").to_pandas()
    pd.testing.assert_frame_equal(answers, expected, atol=2e-3, check_dtype=False)
    assert solver.grid.fingerprint == six_bus.fingerprint


def test_a_run_of_format_1_opens_whole(six_bus):
    folder = Folder(STORED_RUN)
    run = RunFolder(folder, six_bus, validate(TrainConfig, read_description(folder)["config"]))
    checkpoint = run.checkpoint()
    assert run.finished
    assert len(checkpoint.data.solved()) == checkpoint.record.labels > 0
    assert len(run.validation()) == 8
    assert (
        len(pd.read_parquet(STORED_RUN / "data"))
        == len(pl.read_parquet(STORED_RUN / "data"))
        == len(checkpoint.data)
    )


def test_labels_survive_the_users_units_with_fused_and_unnumbered_buses(tmp_path):
    grid = load_grid(random_net(0))
    labels = nominal_optimum(grid)
    datasets.write_part(Folder(tmp_path), "a.parquet", datasets.to_table(grid, labels))
    again = datasets.read_dataset(tmp_path, grid)
    for name, values in vars(labels).items():
        np.testing.assert_allclose(getattr(again, name), values, rtol=1e-14)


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


def test_label_holds_few_shards_however_many_it_writes(tmp_path, six_bus, monkeypatch):
    class SlowPool:
        """Nothing is done until it is waited for."""

        rows_to_keep_busy, held = 20, ()

        def submit(self, loads, first_row, advance):
            self.held += (first_row // 10 - len(list(tmp_path.glob("part-*"))),)
            return SimpleNamespace(
                done=lambda: False, result=lambda: Labels.unsolved(six_bus, loads)
            )

    monkeypatch.setattr(label, "SHARD_ROWS", 10)
    pool, source = SlowPool(), label.Source(six_bus, LabelConfig(), samples=500)
    parts, unsolved = label.write_shards(source, pool, Folder(tmp_path), "", print)
    assert (len(parts), unsolved) == (50, 500)
    assert 4 <= max(pool.held) <= 4 + label.WRITERS
