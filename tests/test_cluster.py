"""Several nodes: jobs, scaling, placement and failures."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tomllib
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import ray
from pyarrow import fs

from opf_ray import InputError, Solver, load_grid
from opf_ray.common import locks, s3
from opf_ray.common.config import Config
from opf_ray.common.folder import Folder
from opf_ray.distributed import pool as pool_module
from opf_ray.distributed.pool import LabelerPool
from opf_ray.distributed.session import Cluster, connect
from opf_ray.distributed.teams import Miners, Trainers, gpu_shares, trial_gpu_share
from opf_ray.labeling.labeler import ExactLabeler
from opf_ray.learning.miner import Miner
from opf_ray.learning.trainer import Trainer
from opf_ray.storage import datasets
from opf_ray.storage.run import RunFolder
from opf_ray.workflows import label as label_module
from opf_ray.workflows import spread
from opf_ray.workflows.audit import Auditor

from helpers import (
    DATA,
    ROOT,
    SIX_BUS,
    STORED_RUN,
    TINY,
    config,
    draw,
    flags,
    kill_tree,
    labeled,
    run,
    start,
    wait_for,
)
from local import free_port, local_cluster

ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module")
def nodes():
    quick = {"health_check_period_ms": 1000, "metrics_report_interval_ms": 1000}
    with local_cluster(1, _system_config=quick) as cluster:
        cluster.add(num_cpus=1)
        yield cluster


@pytest.fixture(scope="module")
def session(nodes):
    with connect(nodes.address) as cluster:
        yield cluster


class Troubled(ExactLabeler):
    """Dies or hangs at the marked loads: once, or every time."""

    def __init__(self, grid, marks=(), folder=None, delay=0.0):
        super().__init__(grid)
        self.marks, self.folder, self.delay = dict(marks), folder, delay

    def label(self, loads):
        time.sleep(self.delay * len(loads))
        for trouble in filter(None, map(self.marks.get, loads[:, 0])):
            if trouble == "poison" or not (self.folder / trouble).exists():
                (self.folder / trouble).touch()
                time.sleep(600 if trouble == "hang" else 0)
                os._exit(1)
        return super().label(loads)


def assert_undisturbed(grid, loads, labels):
    np.testing.assert_array_equal(labels.loads, loads)
    np.testing.assert_array_equal(labels.state, ExactLabeler(grid).label(loads).state)


def test_a_secure_row_may_take_longer_than_a_plain_one(session, six_bus, monkeypatch):
    monkeypatch.setattr("opf_ray.distributed.pool.LABEL_TIMEOUT", 0.01)
    monkeypatch.setattr("opf_ray.distributed.pool.CHUNK_SECONDS", 0.05)
    make = partial(Troubled, delay=1.5)
    with LabelerPool(session, six_bus, config(), make=make, is_secure=True) as pool:
        assert pool.label(draw(six_bus, 1)).is_solved.all()
    assert not pool.failures


def test_dead_and_hung_labelers_and_a_deadly_load(session, nodes, six_bus, tmp_path, caplog):
    loads = draw(six_bus, 60)
    marks = {loads[5, 0]: "death", loads[20, 0]: "hang", loads[41, 0]: "poison"}
    make = partial(Troubled, marks=marks, folder=tmp_path)
    with LabelerPool(session, six_bus, config(label_timeout=1), make=make) as pool:
        labels = pool.submit(loads).result()
    assert {path.name for path in tmp_path.iterdir()} == {"death", "hang", "poison"}
    assert pool.set_aside == [42]
    assert "load 42 ended 3 labelers" in caplog.text
    assert not labels.is_solved[41]
    others = np.arange(60) != 41
    assert_undisturbed(six_bus, loads[others], labels[others])

    def published():
        token = {"Authorization": f"Bearer {os.environ['RAY_AUTH_TOKEN']}"}
        request = urllib.request.Request(
            f"http://127.0.0.1:{nodes.metrics_port}/metrics", headers=token
        )
        text = (
            urllib.request.build_opener(urllib.request.ProxyHandler({}))
            .open(request)
            .read()
            .decode()
        )
        return all(
            name in text for name in ("ray_opf_labels_per_second", "ray_opf_labeler_failures")
        )

    wait_for(published, 30)


@pytest.mark.slow
def test_a_node_joins_gets_work_and_is_lost(session, nodes, six_bus, monkeypatch):
    loads, futures = draw(six_bus, 4000), []
    with LabelerPool(session, six_bus, config(), make=partial(Troubled, delay=0.05)) as pool:

        def keep_busy_until(condition):
            def step():
                if not futures or futures[-1].done():
                    futures.append(pool.submit(loads[100 * len(futures) :][:100]))
                return condition()

            wait_for(step)

        keep_busy_until(lambda: len(pool.rows_by_node) == 2)
        spot = nodes.add(num_cpus=1)
        keep_busy_until(lambda: spot.node_id in pool.rows_by_node)
        nodes.remove(spot)
        keep_busy_until(lambda: pool.failures)
        labels = type(futures[0].result()).join([future.result() for future in futures])
        monkeypatch.setattr(pool_module, "IDLE_SECONDS", 0.5)
        wait_for(lambda: not pool.running and ray.available_resources().get("CPU") == 2)
        assert pool.submit(loads[:1]).result().is_solved.all()
    assert_undisturbed(six_bus, loads[: 100 * len(futures)], labels)


def test_the_audit_warns_of_a_dear_label_and_keeps_to_its_time(
    session, six_bus, six_bus_labels, caplog
):
    expensive = replace(six_bus_labels[:3], cost=six_bus_labels.cost[:3] * [1, 1.01, 1])
    with Auditor(session, six_bus, config(), expensive, time.perf_counter() - 1e4) as auditor:
        wait_for(lambda: auditor.conclude().rows == 3)
    assert auditor.conclude().largest_difference == pytest.approx(0.01, rel=1e-3)
    assert "The solvers disagree" in caplog.text
    with Auditor(session, six_bus, config(), expensive, time.perf_counter() + 1e4) as without_time:
        time.sleep(0.5)
    assert without_time.conclude().seconds == 0


@pytest.mark.slow
def test_a_large_grid_is_audited_by_ipopt_on_all_its_rows(session):
    grid = load_grid("pglib_opf_case500_goc")
    labels = labeled(grid, 16)
    with Auditor(session, grid, config(), labels, time.perf_counter() - 4000) as auditor:
        wait_for(lambda: auditor.conclude().rows == 16, 200)
    assert auditor.conclude().largest_difference < 1e-5


def test_resources_that_never_come_are_named(session, six_bus):
    settings = config(gpus=True, resource_timeout=1)
    with (
        Trainers(session, six_bus, settings) as trainers,
        pytest.raises(InputError, match="GPU for each"),
    ):
        trainers.places()
    with pytest.raises(InputError, match="Ray has 0 GPU"):
        gpu_shares(Cluster(can_grow=False), settings)
    with (
        LabelerPool(session, six_bus, settings, cpus=64) as pool,
        pytest.raises(InputError, match="64 free CPU"),
    ):
        pool.submit(draw(six_bus, 1)).result()


@pytest.mark.slow
def test_trainer_and_miner_share_the_gpu_node_and_survive_their_deaths(
    session, nodes, six_bus, six_bus_labels, models
):
    gpu_node, settings, data = (
        nodes.add(num_cpus=2, num_gpus=1),
        config(ascent_steps=10),
        six_bus_labels,
    )
    try:
        with (
            Trainers(session, six_bus, settings) as trainers,
            Miners(session, six_bus, settings) as miners,
            LabelerPool(session, six_bus, config(labelers=4)) as pool,
            ThreadPoolExecutor() as threads,
        ):
            (trainer_node, trainer), (miner_node, miner) = *trainers.places(), *miners.places()
            assert trainer_node == miner_node == gpu_node.node_id
            assert trainers.device() == "cpu"  # the GPU is only a logical one
            pool.submit(draw(six_bus, 200)).result()
            assert pool.rows_by_node
            assert gpu_node.node_id not in pool.rows_by_node
            with LabelerPool(session, six_bus, Config(labelers=4)) as of_label:
                of_label.label(draw(six_bus, 8))  # all other CPUs are taken
            assert set(of_label.rows_by_node) == {gpu_node.node_id}

            fitting = threads.submit(trainers.fit, models["completion"], data, data, 300, 0)
            time.sleep(0.3)
            os.kill(trainer, signal.SIGKILL)
            os.kill(miner, signal.SIGKILL)
            (mined,) = miners.ascend_all(models["completion"], [data[:8]], 0)
            model = fitting.result()
            assert trainers.places()[0][1] != trainer
        with (
            Trainers(session, six_bus, config(gpus=True)) as insisting,
            pytest.raises(InputError, match="torch cannot use it"),
        ):
            insisting.device()
    finally:
        nodes.remove(gpu_node)
        wait_for(lambda: not session.supply("GPU"))
    serial = Trainer(six_bus, settings).fit(models["completion"], data, data, 300, 0)
    np.testing.assert_allclose(model.parameters, serial.parameters, atol=1e-6)
    np.testing.assert_allclose(
        mined.loads, Miner(six_bus, settings).ascend(models["completion"], data[:8], 0).loads
    )


@pytest.mark.slow
def test_miners_leave_each_trainer_its_gpu(session, nodes, six_bus):
    gpu_node, settings = nodes.add(num_cpus=0, num_gpus=2), config(trainers=2, miners=2)
    try:
        with Trainers(session, six_bus, settings.changed(resource_timeout=120)) as trainers:
            trainers.places()
            trainers.__exit__()  # as if both had died, when the miners come
            with Miners(session, six_bus, settings, trainers=trainers) as miners:
                assert len(miners.places()) == len(trainers.places()) == 2
    finally:
        nodes.remove(gpu_node)
        wait_for(lambda: not session.supply("GPU"))


@pytest.mark.parametrize(
    ("gpus", "at_once", "insists", "share"),
    [
        (1, 64, None, 0),
        (1, 64, True, 0.125),
        (1, 2, None, 0.5),
        (4, 10, None, 0.333),
        (0, 2, None, 0),
    ],
)
def test_gpus_do_not_hold_trials_back(monkeypatch, gpus, at_once, insists, share):
    monkeypatch.setattr(Cluster, "supply", lambda *_: {"node": gpus})
    assert trial_gpu_share(Cluster(can_grow=False), config(gpus=insists), at_once) == share


@pytest.mark.slow
def test_a_users_network_on_several_actors_resumes_and_is_evaluated(
    session, tmp_path, cli, monkeypatch
):
    network = f"--network={ROOT / 'examples' / 'graph_network.py'}:make"
    train = "train", SIX_BUS, "--out", tmp_path, *flags(**TINY, trainers=2, miners=2, generations=2)
    save_round = RunFolder.save_round

    def stop_after_one(run, finished):
        save_round(run, finished)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(RunFolder, "save_round", stop_after_one)
        cli(*train, network, status=1)
    assert "give it again with --network" in cli(*train, "--resume", status=2)[1]
    assert "round 2:" in cli(*train, "--resume", network)[1]
    found = json.loads(cli("evaluate", tmp_path, network, "--samples=30", "--json")[0])
    assert found["network"] == "graph_network.py:make" and found["parameters"] > 1000
    assert found["test_sets"]["fresh"]["within_tolerance"] == 1
    assert {"voltage_pu", "generator_p_mw", "flow_mva"} < found["violation_by_kind"].keys()
    (tmp_path / "a.csv").write_text("load_scale\n0.9\n")
    solve = "solve", tmp_path, tmp_path / "a.csv", "--out", tmp_path / "b.csv", "--address=auto"
    assert "1 feasible" in cli(*solve, network)[1]


@pytest.mark.slow
def test_tune_searches_any_option_of_a_users_network(session, tmp_path, cli):
    network = f"{ROOT / 'examples' / 'graph_network.py'}:mlp"
    options = flags(
        **TINY | {"rounds": 1, "ascent_steps": 5}, labelers=1, network=network, trials=2
    )
    said = cli("tune", SIX_BUS, "--out", tmp_path, "--search=learning-rate=1e-7,3e-3", *options)[0]
    assert "learning_rate 0.003" in said
    assert pd.read_csv(tmp_path / "trials.csv").learning_rate.tolist() == [3e-3, 1e-7]
    assert "network" not in tomllib.loads((tmp_path / "best.toml").read_text())
    assert Solver.load(tmp_path, network=network).solve({"load_scale": 1}).status[0] == "feasible"


def test_two_trainers_match_one_and_two_miners_one(session, six_bus, six_bus_labels, models):
    settings = config(trainers=2, miners=2, optimiser="adam", ascent_steps=10, gpus=False)
    model, data = models["completion"], six_bus_labels
    batches = [data[:8], data[8:16], data[16:24]]
    with (
        Trainers(session, six_bus, settings) as trainers,
        Miners(session, six_bus, settings) as miners,
    ):
        together = trainers.fit(model, data, data, 10, 0)
        mined = [found.loads for found in miners.ascend_all(model, batches, 0)]
    alone = Trainer(six_bus, settings).fit(model, data, data, 10, 0)
    assert np.abs(alone.parameters - model.parameters).max() > 1e-3
    np.testing.assert_allclose(together.parameters, alone.parameters, atol=2e-5)
    np.testing.assert_allclose(
        mined, [found.loads for found in Miner(six_bus, settings).ascend_all(model, batches, 0)]
    )


@pytest.mark.slow
def test_label_resumes_after_a_full_disk_and_a_kill_with_the_same_rows(
    session, nodes, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr(label_module, "SHARD_ROWS", 20)
    arguments = (
        "label",
        "case9",
        "--samples",
        310,
        "--labeler",
        "ipopt",
        "--address",
        nodes.address,
    )
    cli(*arguments, "--out", tmp_path / "calm.parquet")
    out, write_part = tmp_path / "shards", datasets.write_part

    def fill_up(folder, name, table):
        if folder.names():
            raise OSError(errno.ENOSPC, "full")
        write_part(folder, name, table)

    with monkeypatch.context() as patched:
        patched.setattr(datasets, "write_part", fill_up)
        assert "No space left" in cli(*arguments, "--out", out, status=1)[1]
    small_shards = "import opf_ray.workflows.label as m; m.SHARD_ROWS = 20; import opf_ray.__main__"
    resumed = map(str, (*arguments, "--out", out, "--resume", "--labelers", 1))
    process = subprocess.Popen([sys.executable, "-c", small_shards, *resumed])
    wait_for((out / "part-000001.parquet").exists)
    kill_tree(process)
    assert not (out / "part-000015.parquet").exists()
    assert "other loads" in cli(*arguments, "--out", out, "--resume", "--seed", 1, status=2)[1]
    assert (
        "different grid"
        in cli("label", "case14", *arguments[2:], "--out", out, "--resume", status=2)[1]
    )
    assert "310 rows" in cli(*arguments, "--out", out, "--resume")[1]
    pd.testing.assert_frame_equal(
        pd.read_parquet(out), pd.read_parquet(tmp_path / "calm.parquet"), check_exact=True
    )


class Deadly(label_module.Packer):
    """Ends its worker once, in the third shard."""

    def __call__(self, labeler, index):
        mark = Path(self.digest)
        if index == 2 and not mark.exists():
            mark.touch()
            os._exit(1)
        return super().__call__(labeler, index)


@pytest.mark.parametrize("is_shared", [True, False])
def test_workers_make_the_same_shards_as_the_driver_would(
    session, six_bus, tmp_path, monkeypatch, is_shared
):
    written, write = [], Folder.write

    def watched(folder, name, content):
        if name.startswith("part-"):
            written.append(name)
        if is_shared or name.startswith("part-"):  # else workers do not find the driver's mark
            write(folder, name, content)

    monkeypatch.setattr(Folder, "write", watched)
    source = label_module.Source(six_bus, config(), samples=95, shard_rows=10)
    with LabelerPool(session, six_bus, config()) as pool:
        packer, out = Deadly(source, str(tmp_path / "mark")), Folder(tmp_path / "out")
        counts = label_module.write_shards(packer, 10, pool, out, lambda _: None)
    assert (counts["rows"], pool.failures, len(written)) == (95, 1, 0 if is_shared else 10)
    expected = ExactLabeler(six_bus).label(np.vstack([source.draw(k) for k in range(10)]))
    np.testing.assert_array_equal(datasets.read_dataset(out, six_bus).cost, expected.cost)


def test_half_finished_work_of_format_1_resumes(session, tmp_path, cli):
    labels, trained = (
        shutil.copytree(DATA / "format1" / name, tmp_path / name)
        for name in ("half_labeled", "half_trained")
    )
    stored = pd.read_parquet(labels)
    assert "1,003 rows" in cli("label", SIX_BUS, "--samples", 1003, "--out", labels, "--resume")[1]
    whole = pd.read_parquet(labels)
    pd.testing.assert_frame_equal(whole[1000:].reset_index(drop=True), stored)
    assert whole.cost.notna().sum() == len(whole.drop_duplicates()) == 1003

    err = cli("train", SIX_BUS, "--out", trained, "--resume")[1]
    assert "round 1" in err
    assert "round 0:" not in err
    assert len(pd.read_parquet(trained / "data")) > 16
    assert Solver.load(trained).solve({"load_scale": 1}).status[0] == "feasible"


@pytest.mark.slow
def test_a_solve_that_is_interrupted_and_then_loses_a_node_equals_a_local_one(
    session, nodes, tmp_path, cli, monkeypatch
):
    hours = pd.DataFrame({"hour": range(1500), "load_scale": np.linspace(0.6, 1.6, 1500)})
    hours.to_parquet(tmp_path / "hours.parquet")
    arguments = ("solve", STORED_RUN, tmp_path / "hours.parquet", "--outages", "all", "--extras")
    arguments += ("limits,origin", "--out")
    cli(*arguments, tmp_path / "local.parquet")
    arguments += (tmp_path / "spread.parquet", "--address", nodes.address)
    monkeypatch.setattr(spread, "VALUES_PER_PART", 4000)
    receive, spot = LabelerPool._answered, nodes.add(num_cpus=1)

    def stop_early(pool, worker, answer):
        if pool.rows_by_node.total() > 300:
            raise OSError(errno.ENOSPC, "full")
        receive(pool, worker, answer)

    monkeypatch.setattr(LabelerPool, "_answered", stop_early)
    cli(*arguments, status=1)
    assert "--resume" in cli(*arguments, status=2)[1]
    assert "other loads" in cli(*arguments, "--resume", "--optimal", status=2)[1]
    is_lost = threading.Event()

    def lose_the_node(pool, worker, answer):
        if worker.node == spot.node_id and not is_lost.is_set():
            is_lost.set()
            nodes.remove(spot)
        elif not is_lost.is_set():
            time.sleep(0.1)  # leave some work until its worker has started
        receive(pool, worker, answer)

    monkeypatch.setattr(LabelerPool, "_answered", lose_the_node)
    err = cli(*arguments, "--resume")[1]
    assert "19,500 rows" in err
    assert "its work is redone" in err
    found, expected = (pd.read_parquet(tmp_path / f"{n}.parquet") for n in ("spread", "local"))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert not (tmp_path / "spread.parquet.parts").exists()


def test_horizons_on_a_cluster_equal_local_ones(session, nodes, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(spread, "VALUES_PER_PART", 1)
    loads, stores = tmp_path / "hours.csv", tmp_path / "stores.csv"
    pd.DataFrame({"load_scale": 0.9 + 0.05 * np.sin(np.arange(150))}).to_csv(loads, index=False)
    stores.write_text("bus,power_mw,energy_mwh\n40,20,30\n")
    arguments = ("solve", STORED_RUN, loads, "--horizon", 12, "--ramp", 0.1, "--storage", stores)
    cli(*arguments, "--out", tmp_path / "local.csv")
    cli(*arguments, "--out", tmp_path / "spread.csv", "--address", nodes.address)
    local, apart = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("local", "spread"))
    assert set(local.status) == {"optimal"} and local.storage_1_p_mw.max() > 1
    pd.testing.assert_frame_equal(local, apart, check_exact=True)


def test_a_secure_solve_and_its_violations_equal_local_ones(
    session, nodes, tmp_path, cli, monkeypatch
):
    pd.DataFrame({"load_scale": np.linspace(0.6, 1.0, 20)}).to_csv(tmp_path / "in.csv", index=False)
    monkeypatch.setattr(spread, "VALUES_PER_SECURE_PART", 1000)
    for name, more in (("local", ()), ("spread", ("--address", nodes.address))):
        files = "--out", tmp_path / f"{name}.csv", "--violations", tmp_path / f"{name}_broken.csv"
        cli("solve", "case30", tmp_path / "in.csv", "--secure", "all", *files, *more)
    assert pd.read_csv(tmp_path / "local_broken.csv").scenario.max() == 20
    for name in ("{}.csv", "{}_broken.csv"):
        assert (tmp_path / name.format("local")).read_text() == (
            tmp_path / name.format("spread")
        ).read_text()


def test_a_commitment_with_reserves_equals_a_local_one(session, nodes, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(spread, "VALUES_PER_SECURE_PART", 1)
    monkeypatch.chdir(tmp_path)
    hours = pd.DataFrame({"year": [1, 2, 3] * 4, "load_scale": np.linspace(0.3, 0.9, 12)})
    hours.sort_values("year", kind="stable").to_csv("in.csv", index=False)
    Path("units.csv").write_text("gen,start_cost\ngen_2,50\ngen_4,20\n")
    Path("reserves.csv").write_text("name,direction,mw\nspin,up,30\n")
    arguments = "solve", SIX_BUS, "in.csv", "--horizon", 2, "--lookahead", 1, "--series", "year"
    arguments += "--commit", "units.csv", "--reserves", "reserves.csv", "--by", "year"
    cli(*arguments, "--out", "local.csv")
    assert "standard error" in cli(*arguments, "--out", "spread.csv", "--address", nodes.address)[1]
    assert Path("local.csv").read_text() == Path("spread.csv").read_text()
    assert set(pd.read_csv("local.csv").status) == {"feasible"}


def test_capacities_resume_and_equal_local_ones(session, nodes, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text("load_scale\n0.7\n0.9\n")
    arguments = "capacity", SIX_BUS, "in.csv", "--load-at", "all", "--out"
    cli(*arguments, "local.csv")
    arguments += "spread.csv", "--address", nodes.address
    with monkeypatch.context() as patch:
        patch.setattr(datasets, "read_part", lambda *_: 1 / 0)
        cli(*arguments, status=1)
    Path("spread.csv.parts", datasets.part_name(2)).unlink()
    assert "other loads" in cli(*arguments, "--resume", "--share", 0.5, status=2)[1]
    cli(*arguments, "--resume")
    assert Path("local.csv").read_text() == Path("spread.csv").read_text()


def test_a_run_remembers_its_controls_and_reserves(session, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("taps.csv").write_text("control,min,max\nbranch_4_tap_ratio,0.9,1.1\n")
    Path("reserves.csv").write_text("name,direction,mw\nspin,up,60\n")
    task = "--controls", "taps.csv", "--reserves", "reserves.csv"
    cli("label", SIX_BUS, *task, "--samples", 40, "--out", tmp_path / "labels")
    assert pd.read_parquet("labels").branch_4_tap_ratio.dropna().between(0.899, 1.101).all()
    refusal = cli("train", SIX_BUS, *task, *flags(**TINY), "--out", "run", status=2)[1]
    assert "leave out --mined-per-round" in refusal
    budget = flags(**TINY | {"rounds": 1, "validation_samples": 8, "mined_per_round": 0})
    cli("train", SIX_BUS, *task, *budget, "--data", "labels", "--out", tmp_path / "run")
    expected = Solver.exact(SIX_BUS).solve({"load_scale": 1}, controls=task[1], reserves=task[3])
    Path("taps.csv").unlink()
    found = Solver.load("run").solve({"load_scale": 1})
    assert found.cost == pytest.approx(expected.cost, rel=1e-3)
    assert {"branch_4_tap_ratio", "gen_1_spin_mw"} < set(found.to_pandas())


def test_label_takes_a_list_of_outages_and_a_schedule(session, tmp_path, cli):
    loads, listed, out = (tmp_path / name for name in ("loads.csv", "list.csv", "labels.parquet"))
    loads.write_text("load_scale,gen_2_schedule_p_mw\n0.9,30\n0.8,40\n")
    listed.write_text("outage\nbranch_2\ngen_3+branch_4\n")
    cli("label", "case30", "--loads", loads, "--outages", listed, "--out", out)
    expected = Solver.exact("case30").solve(loads, outages=listed).cost
    np.testing.assert_allclose(pd.read_parquet(out).cost, expected, rtol=1e-5)
    cli("label", "case30", "--samples", 20, "--outages", listed, "--out", tmp_path / "drawn.csv")
    drawn = pd.read_csv(tmp_path / "drawn.csv")
    assert (drawn.gen_3_in_service == drawn.branch_4_in_service).all()
    assert not drawn.gen_3_in_service.all()


def test_label_and_train_a_secure_and_soft_task(session, tmp_path, cli):
    (tmp_path / "list.csv").write_text("name,outage\nnorth,branch_2\nsouth,branch_4+gen_3\n")
    task, run = ("--secure", tmp_path / "list.csv", "--shed-price", 900), tmp_path / "run"
    cli("label", SIX_BUS, *task, "--samples", 40, "--out", tmp_path / "labels")
    budget = flags(**TINY | {"rounds": 1, "validation_samples": 8})
    cli("train", SIX_BUS, *task, *budget, "--data", tmp_path / "labels", "--out", run)
    assert pd.read_parquet(run / "history.parquet").further_rounds.notna().all()
    assert "already finished" in cli("train", SIX_BUS, "--out", run, "--resume")[1]
    error = cli("train", SIX_BUS, "--out", run, "--resume", "--secure", "all", status=2)[1]
    assert "a resumed run cannot change that" in error
    expected = Solver.exact(SIX_BUS).solve({"load_scale": 1}, secure=task[1], shed_price=900)
    (tmp_path / "list.csv").unlink()
    found = Solver.load(run).solve({"load_scale": 1})
    assert found.cost + found.penalty == pytest.approx(expected.cost + expected.penalty, rel=1e-4)
    assert found._table.security.names == ["north", "south"]


@pytest.fixture
def bucket(monkeypatch):
    from moto.server import ThreadedMotoServer

    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    query = f"?scheme=http&endpoint_override=127.0.0.1:{port}&region=us-east-1"
    query += "&allow_bucket_creation=true"
    Folder(f"s3://key:secret@runs{query}").filesystem.create_dir("runs")
    monkeypatch.setattr(locks, "LEASE_RENEWAL", 0.2)
    monkeypatch.setattr(locks, "LEASE_EXPIRY", 2)
    yield lambda path: f"s3://key:secret@runs/{path}{query}"
    server.stop()


@pytest.mark.slow
def test_label_train_and_evaluate_on_s3(session, bucket, tmp_path, cli):
    loads = pd.DataFrame(
        {"hour": range(40), "load_20_p_mw": np.linspace(10, 30, 40), "load_35_p_mw": [60, 75] * 20}
    )
    loads.to_csv(tmp_path / "loads.csv", index=False)
    cli(
        "label",
        SIX_BUS,
        "--loads",
        tmp_path / "loads.csv",
        "--out",
        bucket("labels"),
    )
    table = datasets.read_part(Folder(bucket("labels")), datasets.part_name(0))
    assert table["hour"].to_pylist() == [str(hour) for hour in range(40)]
    assert table["bus_35_lam_p"].null_count == 0

    err = cli(
        "train",
        SIX_BUS,
        "--data",
        bucket("labels"),
        "--out",
        bucket("run"),
        *flags(**TINY | {"rounds": 0}),
    )[1]
    assert "round 0: 40 labels" in err
    assert "written to s3://runs/run" in err
    assert "secret" not in err
    found = json.loads(cli("evaluate", bucket("run"), "--samples", 30, "--json")[0])
    assert found["test_sets"]["fresh"]["within_tolerance"] > 0.9
    assert found["attack_violation_mw"] >= found["test_sets"]["fresh"]["violation_mw_max"]


def test_an_output_over_the_copy_limit_arrives_whole_or_not_at_all(bucket, monkeypatch):
    from moto.s3.exceptions import InvalidRequest
    from moto.s3.models import S3Backend

    def refuse(*_, **__):
        raise InvalidRequest("PUT")

    monkeypatch.setattr(s3, "COPY_LIMIT", 2**20)
    monkeypatch.setattr(s3, "PART", 5 * 2**20)
    folder, content = Folder(bucket("large")), np.random.default_rng(0).bytes(11 * 2**20)
    monkeypatch.setattr(S3Backend, "copy_object", refuse)  # as AWS does, over its limit
    folder.write("whole", content)
    assert folder.read("whole") == content
    with pytest.raises(OSError, match="midway"), folder.writing("broken") as file:
        file.write(content)
        raise OSError("midway")
    monkeypatch.setattr(S3Backend, "upload_part_copy", refuse)
    with pytest.raises(OSError, match="could not be made") as refusal:
        folder.write("refused", content)
    folder.sweep()
    everything = folder.filesystem.get_file_info(fs.FileSelector(folder.path))
    kept, whole = sorted(info.base_name for info in everything)
    assert (whole, folder.read(kept)) == ("whole", content)
    assert kept in str(refusal.value)


def test_the_copy_of_a_large_file_trusts_the_given_certificates(bucket, monkeypatch):
    made = []
    monkeypatch.setattr("boto3.client", lambda _, **options: made.append(options))
    store = Folder(bucket("certified") + "&tls_ca_file_path=/etc/own.pem").filesystem
    with pytest.raises(OSError, match="could not be made"):
        s3.copy_in_parts(store, "a/b", "a/c")
    assert made[0]["verify"] == "/etc/own.pem"


def test_a_pool_leaves_other_jobs_requests_for_nodes_alone(session, six_bus):
    from ray.autoscaler.sdk import request_resources
    from ray.experimental.internal_kv import _internal_kv_get

    request_resources(num_cpus=77)
    theirs = _internal_kv_get(b"autoscaler_resource_request")
    try:
        with LabelerPool(session, six_bus, config(labelers=40), cpus=0.5, spared_cpus=0.5) as pool:
            assert pool.submit(draw(six_bus, 3)).result().is_solved.all()
        assert _internal_kv_get(b"autoscaler_resource_request") == theirs is not None
    finally:
        request_resources(bundles=[])


def test_a_lease_excludes_a_second_driver_and_a_dead_ones_expires(bucket):
    folder = Folder(bucket("leased"))
    with folder.lock(), pytest.raises(InputError, match="another opf-ray process"), folder.lock():
        pass
    folder.write(locks.LEASE, b"left by a killed driver")
    with folder.lock():
        assert folder.names() == []


@pytest.mark.slow
def test_a_submitted_job_ends_with_a_solver_that_loads(nodes, tmp_path):
    (tmp_path / "my grid.m").write_text(SIX_BUS.read_text())
    (tmp_path / "tiny.toml").write_text(
        "".join(f"{k} = {json.dumps(v)}\n" for k, v in TINY.items())
    )
    (tmp_path / ".gitignore").write_text("*\n")
    submit = (
        "submit",
        "--address",
        nodes.dashboard,
        "--",
        "train",
        "my grid.m",
        "--config",
        "tiny.toml",
        "--out",
        "a",
    )
    err = run(*submit, "--rounds", 1, "--debug", cwd=tmp_path)[1]
    out = Path(nodes.home["HOME"], "opf-ray-runs", "a")
    assert "round 1:" in err
    assert f"written to {out} on the cluster node" in err
    assert os.environ["RAY_AUTH_TOKEN"] not in err
    assert Solver.load(out).solve({"load_20_p_mw": [20]}).status[0] == "feasible"
    assert "already holds a run" in run(*submit, cwd=tmp_path, status=2)[1]
    assert "token" in run(*submit, cwd=tmp_path, status=2, env={"RAY_AUTH_TOKEN": "0" * 64})[1]


@pytest.mark.slow
def test_plain_ray_job_submit_with_the_papers_preset(nodes, tmp_path):
    train = ["opf-ray", "train", SIX_BUS, "--out", tmp_path, "--preset=paper", "--widths", "32"]
    train += flags(**TINY | {"rounds": 1, "ascent_steps": 300, "sampled_per_round": 0})
    subprocess.run(["ray", "job", "submit", "--address", nodes.dashboard, "--", *train], check=True)
    history = pd.read_parquet(tmp_path / "history.parquet")
    assert history.mined[1] > 0 == history.sampled[1]
    assert "voltage head" in repr(Solver.load(tmp_path))


@pytest.mark.slow
def test_a_whole_tune(session, tmp_path, cli):
    options = flags(**TINY | {"rounds": 1, "steps": 20, "ascent_steps": 5}, labelers=1)
    assert "best: trial" in cli("tune", SIX_BUS, "--out", tmp_path, "--trials", 2, *options)[0]
    trials = pd.read_csv(tmp_path / "trials.csv")
    assert trials.labels.tolist() == [90, 90]
    assert tomllib.loads((tmp_path / "best.toml").read_text())["xi"] == pytest.approx(trials.xi[0])
    assert Solver.load(tmp_path).solve({"load_scale": 1}).status[0] == "feasible"


@pytest.mark.slow
def test_tune_continues_after_a_kill(nodes, tmp_path):
    arguments = ("tune", SIX_BUS, "--out", tmp_path, "--address", nodes.address)
    process = start(*arguments, "--trials", 3, *flags(**TINY, head="voltage"))
    done = wait_for(
        lambda: (
            list(tmp_path.glob("trials/*/checkpoints/round-002.*")) or process.poll() is not None
        ),
        200,
    )
    assert process.poll() is None, process.communicate()[1]
    kill_tree(process)
    finished_before = done[0].with_name("round-001.safetensors")
    written = finished_before.stat().st_mtime_ns
    assert "best: trial" in run(*arguments, "--resume")[0]
    assert finished_before.stat().st_mtime_ns == written

    trials = pd.read_csv(tmp_path / "trials.csv")
    assert len(trials) == 3
    assert (trials.labels == 60 + 30 * trials.rounds).all()
    assert trials.score[0] == trials.score[trials.rounds == 2].min()
    best = config(**tomllib.loads((tmp_path / "best.toml").read_text()))
    assert (best.lambda_, best.xi) == (trials["lambda"][0], trials.xi[0])
    assert Solver.load(tmp_path).grid.n_bus == 6
    assert "Trials" in (tmp_path / "report.html").read_text()
