"""Runs a command as a Ray job."""

import asyncio
import logging
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import aiohttp
from ray.exceptions import AuthenticationError
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

from opf_ray.common.errors import InputError
from opf_ray.distributed.guard import environment
from opf_ray.distributed.session import NO_TOKEN, PACKAGE

DROPPED = OSError, RuntimeError, aiohttp.ClientError
PATIENCE = 600  # seconds
MAX_UPLOAD = 100 * 2**20  # Ray's limit
# The files travel as a module. A working_dir would be deleted under the running job whenever
# a second node on the same machine unpacks it.
CARRIER = "opf_ray_job_files"
LAUNCH = f"import os, {CARRIER} as files; os.chdir(files.__path__[0]); import opf_ray.__main__"


def run_job(
    address: str, arguments: Sequence[str], files: Mapping[str, Path], say: Callable[[str], None]
) -> int:
    """Ship the package and `files`, stream the log, and return the exit status."""
    size = sum(
        f.stat().st_size for path in files.values() for f in (path, *path.rglob("*")) if f.is_file()
    )
    if size > MAX_UPLOAD:
        raise InputError(
            f"the named files take {size >> 20} MiB and a job can carry {MAX_UPLOAD >> 20}; "
            "put them where the cluster can read them, and name them by URI"
        )
    client = _client(address)
    # Private copies, so that no .gitignore can drop a file from the upload.
    with tempfile.TemporaryDirectory() as staging:
        package, carried = Path(staging, PACKAGE.name), Path(staging, CARRIER)
        shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
        carried.mkdir()
        (carried / "__init__.py").touch()
        for name, path in files.items():
            (carried / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if path.is_dir() else shutil.copyfile)(path, carried / name)
        job = client.submit_job(
            entrypoint=shlex.join(["python", "-u", "-c", LAUNCH, *arguments]),
            runtime_env={"py_modules": [str(package), str(carried)]},
        )
    say(f"submitted job {job}; it goes on if you leave, until `ray job stop {job}`\n")

    info = _followed(client, job, say)
    say(f"job {job}: {info.status.value.lower()}\n")
    if info.status == JobStatus.SUCCEEDED:
        return 0
    return 2 if info.driver_exit_code == 2 else 1


def _followed(client: JobSubmissionClient, job: str, say: Callable[[str], None]) -> JobDetails:
    """Says the log until the job has ended, however often the connection drops."""
    said, answered = 0, time.monotonic()

    def say_new(text: str, first: int = 0) -> None:
        nonlocal said
        if new := text[said - first :]:
            say(new)
            said += len(new)

    async def stream() -> None:
        received = 0  # each stream begins at the top
        async for text in client.tail_job_logs(job):
            say_new(text, received)
            received += len(text)

    while True:
        with suppress(*DROPPED):
            asyncio.run(stream())
        try:
            if (info := client.get_job_info(job)).status.is_terminal():
                say_new(client.get_job_logs(job))
                return info
            answered = time.monotonic()
        except DROPPED as error:
            if time.monotonic() - answered > PATIENCE:
                raise RuntimeError(
                    f"the dashboard has not answered for {PATIENCE} s, but job {job} may go on; "
                    f"`ray job logs --follow {job}` follows it"
                ) from error
        time.sleep(1)


def _client(address: str) -> JobSubmissionClient:
    if not address.startswith(("http://", "https://")):
        raise InputError(
            f"submit needs the dashboard's URL, such as http://127.0.0.1:8265, not {address!r}"
        )
    for name in (
        "ray.dashboard.modules.dashboard_sdk",
        "ray._private.runtime_env.packaging",
        "ray.dashboard.modules.job.sdk",
    ):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        # Ray would let these variables beat the address given.
        with environment({"RAY_ADDRESS": address, "RAY_API_SERVER_ADDRESS": address}):
            return JobSubmissionClient(address)
    except AuthenticationError:
        raise InputError(NO_TOKEN) from None
    except OSError:
        raise InputError(f"no Ray dashboard answers at {address}") from None
