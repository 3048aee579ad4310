import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from platformdirs import user_cache_dir

from opf_ray import Solver, load_grid
from opf_ray.cli import main
from opf_ray.distributed import guard

from browsing import browser, opened, study  # noqa: F401
from helpers import SIX_BUS, fitted, labeled

# Before anything imports Ray or an AWS library. Whoever starts a head adds its private home.
os.environ.update(guard.QUIET | guard.LOOPBACK, AWS_EC2_METADATA_DISABLED="true")
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["XDG_CACHE_HOME"] = user_cache_dir()  # a private home must not mean compiling again
for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
    os.environ.pop(name, None)
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def six_bus():
    return load_grid(SIX_BUS)


@pytest.fixture(scope="session")
def six_bus_labels(six_bus):
    return labeled(six_bus, 150)


@pytest.fixture(scope="session")
def models(six_bus, six_bus_labels):
    models = {head: fitted(six_bus, head, six_bus_labels) for head in ("voltage", "completion")}
    return models | {"features": fitted(six_bus, "completion", six_bus_labels, features=3)}


@pytest.fixture(scope="session")
def solver(six_bus, models):
    return Solver(six_bus, models["completion"])


@pytest.fixture(scope="session")
def case30():
    grid = load_grid("case30")
    data = labeled(grid, 150)
    return grid, data, fitted(grid, "completion", data, 300)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def call(*arguments, status=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == status, err
        return out, err

    return call
