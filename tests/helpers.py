"""What several test files need."""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from opf_ray import load_grid
from opf_ray.common.config import TrainConfig, validate
from opf_ray.labeling.ipopt import COLD
from opf_ray.labeling.labeler import ExactLabeler, nominal_optimum
from opf_ray.learning.network import initial_model
from opf_ray.learning.sampling import load_box, sample
from opf_ray.learning.trainer import Trainer
from opf_ray.readers.matlab import parse_case
from opf_ray.readers.matpower import compile_case

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SIX_BUS = DATA / "six_bus.m"
STORED_RUN = DATA / "format1" / "run"
TINY = {
    "initial_samples": 60,
    "validation_samples": 20,
    "mined_per_round": 10,
    "sampled_per_round": 20,
    "steps": 60,
    "ascent_steps": 20,
    "rounds": 2,
    "xi": 0,
}


def flags(**options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def config(**options):
    return validate(TrainConfig, options)


def box_of(grid):
    return load_box(grid, (0.8, 1.2), (0, 1.2))


def draw(grid, count, seed=0):
    return sample(grid, box_of(grid), count, "mixed", np.random.default_rng(seed))


def labeled(grid, count, seed=0):
    return ExactLabeler(grid).label(draw(grid, count, seed)).solved()


def fitted(grid, head, data, steps=200, **options):
    """A model trained in this process."""
    settings = config(head=head, batch_size=64, widths=(30, 33), **options)
    model = initial_model(grid, settings, box_of(grid), data)
    return Trainer(grid, settings).fit(model, data, data, steps, 0)


def by_ipopt(source, **reading):
    """The cost at nominal load; NaN without a solution."""
    grid = compile_case(source, "edited", "power") if type(source) is dict else source
    grid = load_grid(grid, **reading)
    cost = nominal_optimum(grid, "ipopt").cost[0]
    if np.isnan(cost):  # with no point strictly inside the bounds, rounding decides
        with mock.patch.dict(COLD, bound_relax_factor=1e-8):
            return nominal_optimum(grid, "ipopt").cost[0]
    return cost


def six_bus_case():
    return parse_case(SIX_BUS.read_text())


def start(*arguments, env=None, **popen):
    command = [sys.executable, "-m", "opf_ray", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | (env or {}), **pipes | popen)


def run(*arguments, status=0, **options):
    process = start(*arguments, **options)
    out, err = process.communicate()
    assert process.returncode == status, err
    return out, err


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def living(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if is_alive(process)]


def kill_tree(process):
    """As a power cut would: the driver, then everything that it started."""
    family = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    for member in family:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue
    process.communicate()
