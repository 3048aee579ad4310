"""Starts an embedded Ray, or joins a cluster, for the length of one command."""

import logging
import os
import re
import secrets
import site
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray._raylet import AuthenticationTokenLoader
from ray.exceptions import AuthenticationError

from opf_ray.common.errors import InputError
from opf_ray.common.machine import usable_cpus
from opf_ray.distributed import guard

PACKAGE = Path(__file__).parents[1]
INSIDE_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"
NO_TOKEN = "the cluster refused the token; set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to its own"
INIT: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
# Ray keeps the first token that a process's connections used.
EMBEDDED_TOKEN = secrets.token_hex(32)


@dataclass(frozen=True)
class Cluster:
    can_grow: bool

    def supply(self, resource: str) -> dict[str, float]:
        """How much of a resource each living node has."""
        nodes = (node for node in ray.nodes() if node["Alive"])
        amounts = {node["NodeID"]: node["Resources"].get(resource, 0) for node in nodes}
        return {node: amount for node, amount in amounts.items() if amount}


@contextmanager
def connect(address: str | None) -> Iterator[Cluster]:
    """A Ray that the caller has already started is used as it is, and left running."""
    if ray.is_initialized():
        yield Cluster(can_grow=True)
        return
    embedded = address is None and INSIDE_JOB not in os.environ
    with ExitStack() as stack:
        stack.enter_context(guard.quiet())
        if embedded:
            _start(stack)
        else:
            _join(stack, address or "auto")
        yield Cluster(can_grow=not embedded)


def _start(stack: ExitStack) -> None:
    stack.enter_context(guard.on_loopback())
    stack.enter_context(
        guard.environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": EMBEDDED_TOKEN})
    )
    tokens = AuthenticationTokenLoader.instance()
    tokens.reset_cache()
    stack.callback(tokens.reset_cache)
    home = stack.enter_context(guard.private_home())
    stack.callback(ray.shutdown, wait_for_processes=True)
    # Only the head's own processes get the private home; workers find the user's credentials.
    workers = {name: str(Path.home()) for name in home}
    with guard.environment(home | {"PYTHONUSERBASE": site.getuserbase()}):
        ray.init(
            "local",
            num_cpus=usable_cpus(),
            resources={"TPU": 0},  # finding a TPU would query the metadata address too
            include_dashboard=False,
            runtime_env={"env_vars": workers},
            **INIT,
        )


def check_address(address: str) -> str | None:
    """Returns its host. Ray itself would retry for minutes."""
    if address == "auto" or ray.is_initialized():
        return None
    match = re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", address)
    if match is None or int(match[2]) > 65535:
        raise InputError(
            f"--address is HOST:PORT or auto, not {address!r}; "
            "a dashboard's URL goes with `opf-ray submit`"
        )
    try:
        socket.create_connection((match[1], int(match[2])), timeout=10).close()
    except OSError as error:
        raise InputError(f"no Ray cluster answers at {address}: {error}") from None
    return match[1]


def _join(stack: ExitStack, address: str) -> None:
    if check_address(address) in ("localhost", "127.0.0.1", "::1"):
        stack.enter_context(guard.on_loopback())
    shipped = (
        {}
        if INSIDE_JOB in os.environ
        else {"py_modules": [str(PACKAGE)], "excludes": ["__pycache__"]}
    )
    stack.callback(ray.shutdown)
    try:
        ray.init(address, runtime_env=shipped, **INIT)
    except AuthenticationError:
        raise InputError(NO_TOKEN) from None
    except ConnectionError as error:
        raise InputError(f"could not join a Ray cluster at {address}: {error}") from None
