"""A real Ray cluster of several nodes on loopback, behind the product's own guard."""

import secrets
import socket
from contextlib import contextmanager

from opf_ray.distributed import guard


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class LocalCluster:
    def __init__(self, home):
        from ray.cluster_utils import Cluster

        self.home, self._cluster = home, Cluster()
        self.dashboard_port, self.metrics_port = free_port(), free_port()
        self.dashboard = f"http://127.0.0.1:{self.dashboard_port}"
        self.head = self.add(
            num_cpus=1,
            include_dashboard=True,
            dashboard_port=self.dashboard_port,
            metrics_export_port=self.metrics_port,
            _system_config={"health_check_period_ms": 1000, "metrics_report_interval_ms": 1000},
        )
        self.address = self._cluster.address

    def add(self, **options):
        with guard.environment(self.home):
            return self._cluster.add_node(object_store_memory=10**8, resources={"TPU": 0}, **options)

    def remove(self, node):
        self._cluster.remove_node(node, allow_graceful=False)

    def shutdown(self):
        self._cluster.shutdown()


@contextmanager
def local_cluster():
    from ray._raylet import AuthenticationTokenLoader

    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with guard.environment(guard.QUIET | token), guard.on_loopback(), guard.private_home() as home:
        AuthenticationTokenLoader.instance().reset_cache()
        cluster = LocalCluster(home)
        try:
            yield cluster
        finally:
            cluster.shutdown()
