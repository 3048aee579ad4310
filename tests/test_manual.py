import os
import re
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from make_reference import TARGET, reference

from opf_ray.cli.parser import build_parser

from helpers import ROOT, SIX_BUS, STORED_RUN

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITHOUT_TRAINING = """
import sys
sys.modules.update(torch=None, ray=None)
import opf_ray
from opf_ray.cli import main
if sys.argv[1] == "python":
    opf_ray.train("case9", "run")
sys.exit(main(sys.argv[1:]))
"""


def test_the_reference_is_what_the_code_says():
    assert TARGET.read_text() == reference(), "run python docs/make_reference.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in titles
            ]


def test_the_short_help_hides_flags_that_still_work(capsys):
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            build_parser().parse_args(["train", flag])
        texts.append(capsys.readouterr().out)
    assert texts[0].count("\n  --") < 20 < 45 < texts[1].count("\n  --")
    assert "--ascent-rate" not in texts[0] and "--ascent-rate" in texts[1]


def test_the_requirements_for_solving_are_all_but_torch_and_ray():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = [
        line
        for line in (ROOT / "requirements-solve.txt").read_text().splitlines()
        if line[0] != "#"
    ]
    assert listed == [own for own in needed if not own.startswith(("torch", "ray", "aiohttp"))]


def test_without_torch_and_ray_solving_works_and_training_says_what_is_missing(tmp_path):
    def call(*arguments):
        return subprocess.run(
            [sys.executable, "-c", WITHOUT_TRAINING, *arguments],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    (tmp_path / "in.csv").write_text("load_scale\n1\n")
    solve = "solve", STORED_RUN, "in.csv", "--out", "out.csv"
    for arguments in ((*solve, "--screen", "all", "--report", "study.html"), ("inspect", SIX_BUS)):
        assert not (done := call(*arguments)).returncode, done.stderr
    for arguments in (
        ("train", "case9", "--out", "run"),
        (*solve, "--address", "auto"),
        ("label", "case9", "--samples", "5", "--out", "run"),
    ):
        assert (done := call(*arguments)).returncode == 2 and re.search(
            "needs (torch|ray).*pip install", done.stderr
        )
    assert "InputError: this needs torch and ray" in call("python").stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_tutorial_as_written(tmp_path, source):
    """The package alone is installed afresh; its dependencies are this environment's."""
    pip, target = [sys.executable, "-m", "pip", "-q"], tmp_path / "site"
    location, offline = f"git+file://{ROOT}", ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, ROOT], check=True)
        (location,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", *offline, "--target", target, location], check=True)
    paths = {"PYTHONPATH": str(target), "PATH": f"{target / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    elsewhere = {"cwd": tmp_path, "env": os.environ | paths}
    found = subprocess.check_output(
        [sys.executable, "-c", "import opf_ray; print(opf_ray.__file__)"], **elsewhere
    )
    assert found.decode().startswith(str(target))

    for language, code in re.findall(
        r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL
    ):
        subprocess.run(
            [*{"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language], code],
            check=True,
            **elsewhere,
        )
    year, fast = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("year", "fast"))
    stored, screened, secure = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("stored", "screened", "secure")
    )
    assert len(year) == 8760 and year.cost.notna().all()
    assert (fast.cost / year.cost)[year.status == "optimal"].to_numpy() == pytest.approx(
        1, rel=1e-3
    )
    assert (stored.cost + stored.penalty).sum() < (screened.cost + screened.penalty).sum()
    assert secure.secure.sum() > screened.secure.sum()
