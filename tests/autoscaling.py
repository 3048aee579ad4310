"""Counts the nodes before, during and after `label` and `tune`, under Ray's own autoscaler.

Its fake provider ends every Ray process that it can see, so this runs in a namespace of its own.
"""

import json
import os
import secrets
import socket
import sys
import time
from pathlib import Path

from opf_ray.distributed import guard

if os.getpid() > 20 or [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("this needs a PID and network namespace of its own")
os.environ.update(guard.QUIET | guard.LOOPBACK, RAY_AUTH_TOKEN=secrets.token_hex(32))


def configuration():
    from ray.autoscaler._private.fake_multi_node.node_provider import (
        FAKE_HEAD_NODE_ID,
        FakeMultiNodeProvider,
    )

    node = {"resources": {"CPU": 1, "TPU": 0}, "node_config": {}}
    switches = ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check")
    provider = dict.fromkeys((*switches, "launch_multiple"), True)
    # Under its own name, the provider would look for a file of defaults that Ray's wheel lacks.
    provider["module"] = f"{FakeMultiNodeProvider.__module__}.FakeMultiNodeProvider"
    commands = (
        "initialization",
        "setup",
        "head_setup",
        "worker_setup",
        "head_start_ray",
        "worker_start_ray",
    )
    return {
        "cluster_name": "fake",
        "max_workers": 2,
        "idle_timeout_minutes": 0.1,
        "provider": provider | {"type": "external", "head_node_id": FAKE_HEAD_NODE_ID},
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": node | {"max_workers": 0},
            "cpu": node | {"max_workers": 2},
        },
        **{name: {} for name in ("auth", "docker", "file_mounts")},
        **{f"{name}_commands": [] for name in commands},
        "cluster_synced_files": [],
        "upscaling_speed": 1.0,
    }


def main(out):
    import ray
    from ray.cluster_utils import AutoscalingCluster

    from helpers import SIX_BUS, TINY, flags, start, wait_for

    def count():
        return sum(node["Alive"] for node in ray.nodes())

    class Cluster(AutoscalingCluster):
        def _generate_config(self, *_, **__):
            return configuration()

    cluster = Cluster({"CPU": 1}, {}, autoscaler_v2=True)
    commands = {
        "label": ("case30", "--samples", 60_000, "--labelers", 3),
        "tune": (SIX_BUS, "--trials", 1, "--labelers", 4, *flags(**TINY | {"rounds": 1})),
    }
    cluster.start()
    ray.init("auto")
    counts = {}
    for name, arguments in commands.items():
        seen, process = [count()], start(name, *arguments, "--out", out / name, "--address", "auto")
        while process.poll() is None:
            seen.append(count())
            time.sleep(0.2)
        assert process.returncode == 0, process.communicate()[1]
        wait_for(lambda: count() == 1)
        counts[name] = seen[0], max(seen), count()
    (out / "nodes.json").write_text(json.dumps(counts))


with guard.private_home() as home, guard.environment(home):
    main(Path(sys.argv[1]))
