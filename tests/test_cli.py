"""Commands that start no Ray, and every refusal that comes before it would start."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from opf_ray import InputError
from opf_ray.cli.job_arguments import for_cluster
from opf_ray.common import config
from opf_ray.common.config_file import options_for
from opf_ray.common.errors import import_extra

from helpers import SIX_BUS, STORED_RUN, start, wait_for


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED_RUN, "run")
    shutil.copy(SIX_BUS, "six.m")
    Path("dark.m").write_text(SIX_BUS.read_text().replace("\t70\t22", "\t7000\t22"))
    Path("loads.csv").write_text("load_20_p_mw\n20\n21\n900\n")
    Path("bad.csv").write_text("load_20_p_mw\n20\nx\n")
    Path("bad.toml").write_text("lamda = 3\n")
    Path("deep.toml").write_text("a = " + "[" * 5000 + "]" * 5000)
    Path("kept.csv").write_text("precious")
    Path("costs.csv").write_text("generator,c1\ngen_1,10\n")
    Path("list.csv").write_text("outage\nbranch_3\n")
    Path("stores.csv").write_text("bus,power_mw,energy_mwh\n20,5,10\n")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train missing.m --out new", "missing.m: no such file"),
        ("train case31 --out new", "unknown grid 'case31'"),
        ("train pglib_opf_case31 --out new", "PGLib has no case"),
        ("train six.m --out new --rounds -1", "option rounds = -1"),
        ("train six.m --out new --lambda nan", "option lambda"),
        ("train six.m --out new --load-range 80 120", "multiples of nominal"),
        ("train six.m --out new --head big", "invalid choice"),
        ("train six.m --out new --round 1", "did you mean --rounds"),
        ("train six.m --out new --config bad.toml", "unknown option 'lamda'"),
        ("train six.m --out new --address http://127.0.0.1:8265", "HOST:PORT"),
        ("train six.m", "required: --out"),
        ("train dark.m --out new", "no solution at nominal load"),
        ("train six.m --out run", "already holds a run"),
        ("train six.m --out .", "not empty"),
        ("train six.m --out kept.csv", "is a file"),
        ("train case9 --out run --resume", "different grid"),
        ("train six.m --out run --resume --seed 5", "seed = 0"),
        ("tune six.m --out run --resume", "made by `train`"),
        ("train case9 --out new --data run/data", "labels of a different grid"),
        ("train six.m --out new --data kept.csv", "kept.csv"),
        ("train six.m --out new --loads bad.csv", "row 3"),
        ("label six.m --out new", "--loads --samples is required"),
        ("label six.m --samples 0 --out new", "1 or more"),
        ("label dark.m --samples 5 --out new", "no solution"),
        ("label six.m --samples 5 --out kept.csv", "already exists"),
        ("label six.m --loads bad.csv --out new", "row 3"),
        ("solve nowhere loads.csv --out a.csv", "no such run folder"),
        ("solve run missing.csv --out kept.csv", "no such file"),
        ("solve run bad.csv --out kept.csv", "row 3, column load_20_p_mw"),
        ("solve run loads.csv --out loads.csv", "overwrite the loads"),
        ("solve six.m loads.csv --costs costs.csv --out ./costs.csv", "overwrite the costs"),
        ("solve run loads.csv --outages list.csv --out list.csv", "would overwrite"),
        ("solve run loads.csv --screen list.csv --out a.csv --violations list.csv", "overwrite"),
        ("solve run loads.csv --screen all --out a.csv --violations a.csv", "what --out writes"),
        ("solve run loads.csv --horizon 3 --storage stores.csv --out stores.csv", "overwrite"),
        ("solve run loads.csv --out a.csv --report kept.csv/a.html", "kept.csv"),
        ("solve run loads.csv --out a.txt", ".csv or .parquet"),
        ("solve run loads.csv --out a.csv --tolerance 0", "tolerance"),
        ("solve run loads.csv --out run/history.parquet", "a part of the run"),
        ("solve run loads.csv --out run/data/part-000000.parquet", "a part of the run"),
        ("solve run loads.csv --out a.csv --extras price", "unknown extra"),
        ("solve run loads.csv --out a.csv --optimal --no-fallback", "rules out"),
        ("solve run loads.csv --out a.csv --resume", "--address"),
        ("solve run loads.csv --out a.csv --report kept.csv", ".html"),
        ("solve case31 loads.csv --out a.csv", "unknown grid"),
        ("train six.m --out new --config deep.toml", "nested too deeply"),
        ("inspect six.m --template kept.csv", "already exists"),
        ("export run --out kept.csv", ".onnx"),
        ("reproduce --out new --cases case31", "unknown grid"),
        ("submit --address 127.0.0.1:6379 -- inspect case9", "dashboard's URL"),
        ("submit --address http://127.0.0.1:8265 -- train missing.m --out a", "no such file"),
    ],
)
def test_a_refusal_is_one_line_with_status_2_and_changes_nothing(workplace, cli, command, message):
    before = contents(workplace)
    out, err = cli(*command.split(), status=2)
    (line,) = [line for line in err.splitlines() if not line.startswith("note:")]
    assert message in line
    assert not out
    assert contents(workplace) == before


def test_a_bad_table_is_refused_before_the_kernels_are_compiled(workplace, cli, monkeypatch):
    monkeypatch.delattr("opf_ray.exact.solver.iterate")
    assert "no such file" in cli("solve", "run", "missing.csv", "--out", "a.csv", status=2)[1]


def begun_solve(workplace):
    """A process that is writing its answers, and the partial file."""
    Path("many.csv").write_text("load_scale\n" + "0.9\n" * 400_000)
    process = start("solve", "case118", "many.csv", "--out", "a.csv")
    return process, wait_for(lambda: [p for p in workplace.glob(".*.partial") if p.stat().st_size])


def test_a_terminated_run_leaves_no_partial_file(workplace):
    process, _ = begun_solve(workplace)
    process.terminate()
    assert "terminated" in process.communicate()[1]
    assert process.returncode == 143
    assert not [*workplace.glob(".*.partial"), *workplace.glob("a.csv")]


def test_a_later_run_removes_what_a_killed_one_left_but_not_a_living_ones(workplace, cli):
    process, (partial,) = begun_solve(workplace)
    try:
        cli("solve", "run", "loads.csv", "--out", "a.csv")
        assert partial.exists()
    finally:
        process.kill()
        process.communicate()
    cli("solve", "run", "loads.csv", "--out", "b.csv")
    assert not partial.exists()


def test_a_failed_write_names_its_file(workplace):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (900, 900))

    process = start("solve", "run", "loads.csv", "--out", "kept.csv", preexec_fn=limit)
    assert re.search(r"too large: .*kept\.csv", process.communicate()[1])
    assert Path("kept.csv").read_text() == "precious"


def test_inspect_then_solve_its_template(workplace, cli):
    found = json.loads(cli("inspect", "six.m", "--json", "--template", "one.csv")[0])
    assert (found["buses"], found["generators"], found["loads"]) == (6, 5, 5)
    assert json.loads(cli("inspect", "dark.m", "--json")[0])["cost"] is None
    assert "P above its maximum by" in cli("inspect", "dark.m")[0]
    cli("solve", "run", "one.csv", "--out", "answer.parquet")
    assert pd.read_parquet("answer.parquet").cost[0] == pytest.approx(found["cost"], rel=0.01)


def test_inspect_takes_a_run_and_lists_elements_and_every_column(workplace, cli):
    found = json.loads(cli("inspect", "run", "--elements", "--json")[0])
    assert {e["element"]: e["buses"] for e in found["elements"]}["branch_3"] == ["bus_20", "bus_40"]
    cli("inspect", "six.m", "--template", "all.csv", "--all-columns")
    template = pd.read_csv("all.csv").iloc[0]
    assert template[["gen_3_in_service", "gen_1_max_p_mw", "load_scale"]].tolist() == [0, 160, 1]
    cli("solve", "six.m", "all.csv", "--out", "a.csv")
    assert pd.read_csv("a.csv").cost[0] == pytest.approx(found["cost"], rel=1e-7)


def test_the_summary_of_solve(workplace, cli):
    out, err = cli("solve", "run", "loads.csv", "--out", "a.csv")
    assert "2 feasible (66.7%), 1 unsolved (33.3%)" in err
    assert "1 outside the trained load range" in err
    assert "unsolved, by main reason" in err
    assert not out
    assert "1 violated" in cli("solve", "run", "loads.csv", "--out", "a.csv", "--no-fallback")[1]


def test_a_flag_beats_the_file_which_beats_the_preset(tmp_path):
    (tmp_path / "a.toml").write_text(
        'preset = "paper"\nlambda = 7\nxi = 2\nload-range = [0.5, 1]\n'
    )
    options = options_for(config.TrainConfig, tmp_path / "a.toml", {"xi": 3})
    found = config.validate(config.TrainConfig, options)
    assert (found.lambda_, found.xi, found.load_range, found.head) == (7, 3, (0.5, 1), "voltage")
    assert options_for(config.LabelConfig, tmp_path / "a.toml", {}) == {"load_range": [0.5, 1]}


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_leaves_gets_no_message(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "opf_ray", "inspect", str(SIX_BUS)],
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            stdout=pipe,
            stderr=subprocess.PIPE,
            check=False,
        )
    assert done.returncode == 1
    assert b"pipe" not in done.stderr.lower()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "opf_ray", "train", "--help-all"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--lambda" in done.stdout
    assert "pydantic" in imported
    assert not imported & {"numpy", "torch", "ray", "pyarrow", "pandas", "rich"}


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(InputError, match=r'pip install "\.\[xlsx\]"'):
        import_extra("a_package_that_is_absent", "xlsx")


def test_a_job_gets_its_files_and_a_lasting_output(workplace):
    arguments, files = for_cluster(["--", "solve", "run", "loads.csv", "--out=run/a; b.csv"])
    shipped = ["inputs/run/model.safetensors", "inputs/loads/loads.csv"]
    assert arguments == ["solve", *shipped, "--out", "~/opf-ray-runs/run/a; b.csv"]
    assert list(files) == shipped
