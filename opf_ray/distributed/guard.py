"""Settings without which a Ray head contacts the outside world.

Left alone, a head queries the cloud metadata addresses even with usage statistics off, posts a
report that says they are off, and binds the machine's routable address.
"""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def private_home() -> Iterator[dict[str, str]]:
    """The variables that give a head a home in which it skips the metadata query."""
    with tempfile.TemporaryDirectory(prefix="opf-ray-") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        yield {"HOME": home, "USERPROFILE": home}


@contextmanager
def on_loopback() -> Iterator[None]:
    """Ray reads this switch at import, which may already have happened."""
    from ray._private import ray_constants

    before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        with environment(LOOPBACK):
            yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before
