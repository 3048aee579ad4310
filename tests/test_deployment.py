"""The files in cluster/, installation, the README's examples and the reproduction."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jsonschema
import pandas as pd
import pytest
import ray
import yaml
from ray.autoscaler._private.command_runner import DockerCommandRunner, SSHCommandRunner

from opf_ray import Solver
from opf_ray.cli.parser import build_parser

from helpers import ROOT, TINY, run

CLUSTER = ROOT / "cluster"
ISOLATED = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]


def test_the_launcher_file_meets_rays_schema():
    launcher = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())
    schema = Path(ray.__file__).parent / "autoscaler" / "ray-schema.json"
    jsonschema.validate(launcher, json.loads(schema.read_text()))
    groups = launcher["available_node_types"]
    assert groups["gpu"]["resources"]["GPU"] == 1
    assert groups["cpu"]["max_workers"] > groups["cpu"]["min_workers"]
    assert "--dashboard-host=127.0.0.1" in launcher["head_start_ray_commands"][-1]


def test_the_rayjob_runs_a_real_command_with_a_token_in_every_pod():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
    assert build_parser().parse_args(job["entrypoint"].split()[1:]).gpus
    cluster = job["rayClusterSpec"]
    assert cluster["rayVersion"] == ray.__version__
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    for pod in (job["submitterPodTemplate"], *(group["template"] for group in groups)):
        assert {"name": "RAY_AUTH_MODE", "value": "token"} in pod["spec"]["containers"][0]["env"]


def test_the_operator_finds_the_token_where_it_looks():
    """KubeRay reads the key `auth_token` of the secret in `authOptions`, from version 1.6."""
    text = (CLUSTER / "rayjob.yaml").read_text()
    job = yaml.safe_load(text)["spec"]
    auth = job["rayClusterSpec"]["authOptions"]
    assert auth["mode"] == "token"
    assert f"secret generic {auth['secretName']} --from-literal=auth_token=" in text
    _, token = job["submitterPodTemplate"]["spec"]["containers"][0]["env"]
    assert token["valueFrom"]["secretKeyRef"] == {"name": auth["secretName"], "key": "auth_token"}


def image():
    """The variables and the Debian packages that the Dockerfile gives its image."""
    text = (CLUSTER / "Dockerfile").read_text().replace("\\\n", " ")
    variables = shlex.split(re.search(r"^ENV (.*)", text, re.MULTILINE)[1])
    return variables, re.search(r"apt-get install ([^&]*)", text)[1].split()


def test_the_container_that_ray_starts_has_the_token_in_its_users_home_and_a_gpu():
    launcher, commands = yaml.safe_load((CLUSTER / "launcher.yaml").read_text()), []
    answers = {
        "command -v": "/usr/bin/docker",
        ".Config.Env": json.dumps(image()[0]),
        ".Runtimes": "nvidia-container-runtime",
        "meminfo": "MemAvailable: 8000000 kB",
    }

    def on_host(command, **_):
        commands.append(command)
        return next((text for part, text in answers.items() if part in command), "").encode()

    with mock.patch("ray.autoscaler._private.command_runner.SSHCommandRunner") as ssh:
        ssh.return_value.configure_mock(run=on_host, ssh_user="ubuntu", cluster_name="opf-ray")
        runner = DockerCommandRunner(launcher["docker"])
    runner.run_init(as_head=True, file_mounts=launcher["file_mounts"], sync_run_yet=True)
    (started,) = [command for command in commands if "docker run" in command]
    assert ":/home/ray/.ray/auth_token " in started
    # Ray gives no --gpus, so only the image can ask this runtime for a device.
    assert "--runtime=nvidia" in started
    assert "--gpus" in started or "NVIDIA_VISIBLE_DEVICES=all" in image()[0]


def test_the_head_has_the_programs_with_which_ray_sets_up_a_worker(tmp_path):
    launcher, process = yaml.safe_load((CLUSTER / "launcher.yaml").read_text()), mock.Mock()
    provider = mock.Mock(**{"internal_ip.return_value": "127.0.0.1"})
    runner = SSHCommandRunner("", "worker", provider, launcher["auth"], "opf-ray", process, True)
    runner.ssh_control_path = str(tmp_path)
    with mock.patch.object(runner, "_run_helper") as run_helper:
        runner.run("uptime")
        runner.run_rsync_up("a", "b")
    programs = {call.args[0][0] for call in run_helper.call_args_list}
    assert {{"ssh": "openssh-client"}.get(name, name) for name in programs} <= set(image()[1])
    assert "ssh" in programs


def test_ray_does_not_fill_in_its_old_machine_image():
    from ray.autoscaler._private.aws.config import DEFAULT_AMI, _check_ami

    launcher = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())
    _check_ami(launcher)
    for group in launcher["available_node_types"].values():
        assert group["node_config"]["ImageId"] not in DEFAULT_AMI.values()


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2")
def test_label_and_tune_make_an_autoscaling_cluster_grow_and_shrink(tmp_path):
    program = shlex.join([sys.executable, str(ROOT / "tests" / "autoscaling.py"), str(tmp_path)])
    subprocess.run([*ISOLATED, "bash", "-c", f"ip link set lo up && {program}"], check=True)
    for name, (before, most, after) in json.loads((tmp_path / "nodes.json").read_text()).items():
        assert before == after == 1 < most, name


def test_the_slurm_script_parses():
    assert subprocess.run(["bash", "-n", CLUSTER / "slurm.sh"]).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(
    os.geteuid() != 0 or not all(map(shutil.which, ("ip", "slurmctld", "slurmd", "munged"))),
    reason="needs root, iproute2, Slurm and munge",
)
def test_both_nodes_of_a_slurm_job_label_and_a_cancelled_job_resumes(tmp_path):
    script = ["bash", ROOT / "tests" / "slurm_nodes.sh", tmp_path, CLUSTER / "slurm.sh"]
    subprocess.run([*ISOLATED, *script], check=True)
    assert set((tmp_path / "labeled_on").read_text().split()) == {"node2", "node3"}
    before, after = (
        sorted((tmp_path / name).glob("part-*.parquet")) for name in ("at_cancel", "labels")
    )
    assert 0 < len(before) < len(after)
    assert all(
        part.read_bytes() == (tmp_path / "labels" / part.name).read_bytes() for part in before
    )
    labels = pd.concat(map(pd.read_parquet, after))
    assert len(labels.drop_duplicates()) == len(labels) == 8000


def test_the_readmes_examples(tmp_path):
    """As written, but for tiny budgets."""
    readme = (ROOT / "README.md").read_text()
    (tmp_path / "tiny.toml").write_text(
        "".join(f"{k} = {json.dumps(v)}\n" for k, v in (TINY | {"rounds": 0}).items())
    )
    usage = readme[readme.index("## Use") :]
    shell, python = (
        re.search(rf"```{kind}\n(.*?)```", usage, re.DOTALL)[1] for kind in ("sh", "python")
    )
    shell = re.sub(r"opf-ray train", "opf-ray train --config tiny.toml", shell)
    shell = re.sub(r"opf-ray evaluate", "opf-ray evaluate --samples 30", shell)
    for command in (["bash", "-ec", shell], [sys.executable, "-c", python]):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert "feasible" in done.stdout


@pytest.mark.slow
def test_reproduce_quickly_and_resume(tmp_path):
    arguments = ("reproduce", "--quick", "--cases", "case14", "--out", tmp_path)
    run(*arguments)
    results = pd.read_csv(tmp_path / "results.csv")
    assert len(results) == len(results.groupby(["method", "round", "test_set"])) == 7 * 4 * 2
    assert (results.groupby("round").labels.nunique() == 1).all()
    start = results[(results["round"] == 0) & (results.test_set == "paper")].set_index("method")
    assert start.violation_mw_mean["b2"] == start.violation_mw_mean["proposed"]
    (tmp_path / "parts" / "three-bus.json").unlink()
    assert "1 of 1: three-bus" in run(*arguments, "--resume")[1]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "results.csv"), results)


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2")
def test_training_on_separate_hosts_survives_a_cut_link(tmp_path):
    script = ["bash", ROOT / "tests" / "separate_hosts.sh", tmp_path]
    done = subprocess.run([*ISOLATED, *script], capture_output=True, text=True)
    print(done.stderr)
    assert done.returncode == 0
    assert "its work is redone" in done.stderr.partition("cut the link")[2]
    data = pd.read_parquet(tmp_path / "results" / "run" / "data")
    history = pd.read_parquet(tmp_path / "results" / "run" / "history.parquet")
    assert len(data.drop_duplicates()) == len(data) == 1000 + history.mined.sum()
    assert Solver.load(tmp_path / "results" / "run").grid.n_bus == 14
