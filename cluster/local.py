"""A Ray cluster of several nodes on this machine, reachable on loopback only.

python cluster/local.py [CPUS_OF_NODE ...]      # Ctrl-C ends it
"""

import os
import secrets
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_dir
from ray._raylet import AuthenticationTokenLoader
from ray.cluster_utils import Cluster

from opf_ray.distributed import guard


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class LocalCluster:
    def __init__(self, home: dict[str, str]) -> None:
        self.home, self._cluster = home, Cluster()

    def start(self, cpus: int, **options: Any) -> None:
        port, self.metrics_port = free_port(), free_port()
        ports = {"dashboard_port": port, "metrics_export_port": self.metrics_port}
        self.add(num_cpus=cpus, include_dashboard=True, **ports, **options)
        self.address, self.dashboard = self._cluster.address, f"http://127.0.0.1:{port}"

    def add(self, **options: Any) -> Any:
        with guard.environment(self.home):
            return self._cluster.add_node(resources={"TPU": 0}, **options)

    def remove(self, node: Any) -> None:
        self._cluster.remove_node(node, allow_graceful=False)

    def shutdown(self) -> None:
        self._cluster.shutdown()


@contextmanager
def local_cluster(head_cpus: int, **head_options: Any) -> Iterator[LocalCluster]:
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    # The compiled solver must outlive the nodes' private home.
    settings = guard.QUIET | token | {"XDG_CACHE_HOME": user_cache_dir()}
    with guard.environment(settings), guard.on_loopback(), guard.private_home() as home:
        AuthenticationTokenLoader.instance().reset_cache()
        cluster = LocalCluster(home)
        try:
            cluster.start(head_cpus, **head_options)
            yield cluster
        finally:
            cluster.shutdown()


def main(cpus: list[int]) -> None:
    # Jobs run `python`, which must be this one.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with local_cluster(cpus[0]) as cluster, suppress(KeyboardInterrupt):
        for count in cpus[1:]:
            cluster.add(num_cpus=count)
        token = Path(cluster.home["HOME"], "token")  # the folder is readable by its owner alone
        token.write_text(os.environ["RAY_AUTH_TOKEN"])
        print(f"export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH={token}")
        print(f"opf-ray train case30 --address {cluster.address} --out runs/30")
        print(f"opf-ray submit --address {cluster.dashboard} -- train case30 --out $PWD/runs/job")
        print(
            "# A job's home folder is deleted with this cluster: give it an absolute --out.",
            flush=True,
        )
        signal.pause()


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [1, 1])
