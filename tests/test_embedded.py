"""Whole commands on the embedded Ray."""

import ipaddress
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import real_year

import opf_ray
from opf_ray.common import machine
from opf_ray.distributed.session import connect
from opf_ray.storage.model_file import find_model

from helpers import SIX_BUS, TINY, flags, kill_tree, living, run, start, wait_for
from nets import assert_runpp_reproduces, solar_feeder


def is_loopback(address):
    found = ipaddress.ip_address(address)
    return (getattr(found, "ipv4_mapped", None) or found).is_loopback


def as_in_a_terminal():
    """Its own process group, and Ctrl-C not ignored, however the tests were started."""
    os.setpgrp()
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_the_guard_ctrl_c_and_resume_on_one_cpu(tmp_path):
    home, out = tmp_path / "home", tmp_path / "run"
    home.mkdir()
    one_cpu = {"preexec_fn": lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})}
    arguments = ("train", SIX_BUS, "--out", out)
    process = start(
        *arguments,
        *flags(**TINY, head="voltage", final_steps=600),
        env={"HOME": str(home)},
        preexec_fn=as_in_a_terminal,
    )
    try:
        wait_for((out / "history.parquet").exists)
        family = psutil.Process(process.pid).children(recursive=True)
        (head,) = [member for member in family if member.name() == "gcs_server"]
        assert Path(head.environ()["HOME"], "ray_bootstrap_config.yaml").read_text() == "{}\n"
        assert head.environ()["RAY_USAGE_STATS_ENABLED"] == "0"
        assert head.environ()["RAY_AUTH_MODE"] == "token"
        sockets = [socket for member in living(family) for socket in member.net_connections()]
        assert len(sockets) > 10
        assert [
            s for s in sockets if not all(is_loopback(end.ip) for end in (s.laddr, s.raddr) if end)
        ] == []

        os.killpg(process.pid, signal.SIGINT)  # as a terminal sends it
        err = process.communicate()[1]
    finally:
        if process.poll() is None:
            kill_tree(process)
    assert process.returncode == 1
    assert "interrupted" in err
    assert "Traceback" not in err
    wait_for(lambda: not living(family), 10)
    assert not (home / ".ray").exists()

    first = (out / "data" / "part-000000.parquet").read_bytes()
    err = run(*arguments, "--resume", **one_cpu)[1]
    assert "round 0:" not in err
    assert "training on cpu" in err
    assert (out / "data" / "part-000000.parquet").read_bytes() == first
    assert pd.read_parquet(out / "history.parquet")["round"].tolist() == [0, 1, 2]
    assert not pd.read_parquet(out / "data").duplicated().any()
    assert (
        json.loads((out / "run.json").read_text())["stopped_because"]
        == "the round budget was spent"
    )
    assert "Training stopped because" in (out / "report.html").read_text()


def test_workers_see_the_users_home_and_the_callers_environment_is_restored():
    program = """
import os, ray
from opf_ray.distributed.session import connect
before = dict(os.environ)
for _ in range(2):
    with connect(None):
        assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == before["HOME"]
        assert ray.util.get_node_ip_address() == "127.0.0.1"
assert all(os.environ.get(k) == before.get(k) for k in ("HOME", "RAY_AUTH_TOKEN", "RAY_AUTH_MODE"))
"""
    # Without the fixtures' settings, so that the product's own guard is what holds.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    done = subprocess.run(
        [sys.executable, "-c", program], env=plain, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_solar_feeder_from_its_history_to_runpp(tmp_path):
    net, hours = solar_feeder(), np.arange(96) * np.pi / 12
    history = pd.DataFrame(
        {f"load_{k}_p_mw": 1.2 + 0.5 * np.sin(hours + k / 4) for k in range(5)}
        | {f"sgen_{k}_p_mw": np.sin(hours).clip(0) * (1 + hours / 50) for k in range(5)}
    )
    options = TINY | {"rounds": 1, "steps": 150, "labeler": "pandapower"}
    solver = opf_ray.train(net, tmp_path, loads=history, **options)
    first = pd.read_parquet(tmp_path / "data" / "part-000000.parquet")
    assert first.sgen_0_p_mw.isin(history.sgen_0_p_mw).all()
    result = solver.solve(history, fallback=False)
    assert set(result.status) == {"feasible"}
    assert not result.outside_range.any()
    assert_runpp_reproduces(net, result, row=6, tolerance=1e-5)
    assert net.sgen.p_mw[0] == history.sgen_0_p_mw[6]


@pytest.mark.slow
def test_the_worked_example_at_small_size(tmp_path):
    history, hours = real_year.split(real_year.hourly_table())
    small = {"initial_samples": 1200, "validation_samples": 200, "rounds": 1, "steps": 400}
    small |= {"sampled_per_round": 400, "mined_per_round": 16}
    hours = hours[::11].copy()
    hours.iloc[0, :6] = 2.5  # this year has no hour without a solution
    answers = real_year.study(tmp_path, history[::3], hours, **small)
    trained = opf_ray.Solver.load(tmp_path / "run")
    assert "gen_23_max_p_mw" in trained.columns
    exact = opf_ray.Solver.exact(real_year.GRID).solve(hours)
    solved = exact.status == "optimal"
    assert (answers.status == "feasible").tolist() == solved.tolist()
    gap = np.abs(answers.cost / exact.cost - 1)[solved]
    assert gap.mean() <= 5e-5
    assert gap.max() <= 1e-3
    assert (
        trained.solve(hours)._table.found.steps[solved].mean()
        < exact._table.found.steps[solved].mean()
    )
    assert answers.limits[~solved].str.contains(" by ").all()
    assert 0 < solved.mean() < 1


def test_a_containers_cpu_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/pod/job\n")
    (tmp_path / "pod" / "job").mkdir(parents=True)
    (tmp_path / "pod" / "cpu.max").write_text("150000 100000\n")
    (tmp_path / "pod" / "job" / "cpu.max").write_text("max 100000\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "cpu_limit", machine.cpu_limit.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    asked = {}
    monkeypatch.setattr("ray.init", lambda *_, **options: asked.update(options))
    with connect(None):
        assert asked["num_cpus"] == 1


@pytest.mark.slow
def test_a_full_disk_stops_train_and_resume_continues(tmp_path):
    """Only the driver gets the limit on file size, once Ray runs."""
    arguments = ("train", SIX_BUS, "--out", tmp_path)
    process = start(*arguments, *flags(**TINY))
    wait_for(
        lambda: (
            '"rounds_done": 1' in (tmp_path / "run.json").read_text()
            if (tmp_path / "run.json").exists()
            else False
        )
    )
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (2000, 2000))
    assert "File too large" in process.communicate()[1]
    assert process.returncode == 1
    run(*arguments, "--resume")
    assert find_model(tmp_path)[0].n_bus == 6
