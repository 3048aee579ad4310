"""What Ray would do by itself, and must not. No Ray is started here."""

from types import SimpleNamespace
from unittest import mock

import aiohttp
import pytest
from ray._private import ray_constants, worker
from ray.job_submission import JobStatus

from opf_ray.distributed import guard, jobs, session


def test_uv_run_uploads_no_working_folder(monkeypatch):
    monkeypatch.setattr(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)  # as at import
    hook = "ray._private.runtime_env.uv_runtime_env_hook"
    monkeypatch.setattr(f"{hook}._get_uv_run_cmdline", lambda: ["uv", "run", "a.py"])
    monkeypatch.setattr(f"{hook}.hook", lambda environment: {"working_dir": "."})
    monkeypatch.setattr(session.ray, "is_initialized", lambda: False)
    monkeypatch.setattr(session, "_start", lambda stack: None)
    assert worker._maybe_modify_runtime_env({}, False) == {"working_dir": "."}
    with session.connect(None):
        assert worker._maybe_modify_runtime_env({}, False) == {}


def test_collectives_of_an_embedded_ray_keep_to_loopback(monkeypatch):
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "eth0")
    found = guard.collective_settings("127.0.0.1")
    assert found["NCCL_SOCKET_IFNAME"] == f"={found['GLOO_SOCKET_IFNAME']}" != "=eth0"


def flaky_client(statuses):
    async def tail(job):
        yield "round 0\n"
        raise aiohttp.ServerDisconnectedError

    infos = [s if isinstance(s, Exception) else SimpleNamespace(status=s) for s in statuses]
    client = mock.Mock(tail_job_logs=tail)
    client.get_job_info.side_effect = infos
    client.get_job_logs.return_value = "round 0\nround 1\n"
    return client


def test_submit_outlives_its_log_connection(monkeypatch):
    client, said = flaky_client([JobStatus.RUNNING, ConnectionError(), JobStatus.SUCCEEDED]), []
    monkeypatch.setattr(jobs, "_client", lambda address: client)
    monkeypatch.setattr(jobs.time, "sleep", lambda seconds: None)
    assert jobs.run_job("http://127.0.0.1:1", ["train"], {}, said.append) == 0
    assert said[1:3] == ["round 0\n", "round 1\n"]


def test_submit_says_that_a_job_may_go_on_when_the_dashboard_is_gone(monkeypatch):
    monkeypatch.setattr(jobs, "_client", lambda address: flaky_client([ConnectionError()]))
    monkeypatch.setattr(jobs, "PATIENCE", -1)
    with pytest.raises(RuntimeError, match="may go on"):
        jobs.run_job("http://127.0.0.1:1", ["train"], {}, print)
