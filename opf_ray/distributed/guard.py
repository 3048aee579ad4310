"""Settings without which a Ray head contacts the outside world.

Left alone, a head queries the cloud metadata addresses even with usage statistics off, posts a
report that says they are off, and binds the machine's routable address.
"""

import ipaddress
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import psutil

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


def quiet() -> AbstractContextManager[None]:
    """Under `uv run`, Ray would also upload the whole working folder."""
    return _switched_off("RAY_ENABLE_UV_RUN_RUNTIME_ENV", QUIET)


def on_loopback() -> AbstractContextManager[None]:
    return _switched_off("ENABLE_RAY_CLUSTER", LOOPBACK)


@contextmanager
def _switched_off(constant: str, variables: Mapping[str, str]) -> Iterator[None]:
    """Ray reads such a switch at import, which may already have happened."""
    from ray._private import ray_constants

    before = getattr(ray_constants, constant)
    setattr(ray_constants, constant, False)
    try:
        with environment(variables):
            yield
    finally:
        setattr(ray_constants, constant, before)


def collective_settings(address: str) -> dict[str, str]:
    """Keeps gloo and NCCL to this node's address. Only on a real network may a user choose."""
    is_local = ipaddress.ip_address(address).is_loopback
    settings = {"NCCL_IB_DISABLE": "1"} if is_local else {}
    for interface, addresses in psutil.net_if_addrs().items():
        if any(known.address == address for known in addresses):
            settings |= {"GLOO_SOCKET_IFNAME": interface, "NCCL_SOCKET_IFNAME": f"={interface}"}
    return {name: value for name, value in settings.items() if is_local or name not in os.environ}
