"""Rewrites a command so that it means the same on a cluster's head."""

import re
from itertools import pairwise
from pathlib import Path, PurePosixPath

from opf_ray.cli.parser import build_parser
from opf_ray.common.errors import InputError

LISTS = ("outages", "screen", "secure", "controls", "constraints", "reserves")
READ: tuple[str, ...] = ("grid", "run", "loads", "table", "data", "config", "costs", "boundary")
READ += ("storage", "commit", *LISTS)
WRITTEN = ("--out", "--template", "--report", "--violations", "--actions", "--binding")
# A job's working folder is deleted when it ends.
RESULTS = PurePosixPath("~/opf-ray-runs")


def for_cluster(given: list[str]) -> tuple[list[str], dict[str, Path]]:
    """The job's arguments, and the local files to ship, by the names that they get in the job."""
    given = given[1:] if given[:1] == ["--"] else given
    given = given[1:] if given[:1] == ["opf-ray"] else given
    if not given or given[0] == "submit":
        raise InputError(
            "name the command to run, as in: submit --address URL -- train case30 --out run"
        )
    parsed = build_parser().parse_args(given)
    renamed, files = {}, {}
    for role in READ:
        value = getattr(parsed, role, None)
        if value is None or "://" in value or (role in ("grid", "run") and _is_built_in(value)):
            continue
        if role in LISTS and not Path(value).suffix:
            continue
        path = Path(value).expanduser()
        if role in ("run", "grid") and (path / "model.safetensors").is_file():
            path /= "model.safetensors"
        if path.exists():
            renamed[value] = f"inputs/{role}/{path.resolve().name}"
            files[renamed[value]] = path
        elif role == "run":
            renamed[value] = _on_head(value)
        elif not Path(value).is_absolute():  # an absolute path may exist on the cluster
            raise InputError(f"{value}: no such file")

    outputs = [parsed.base, *parsed.variants] if parsed.command == "compare" else []
    for k, value in enumerate(outputs):
        if (path := Path(value).expanduser()).exists():
            renamed[value] = f"inputs/output_{k}/{path.name}"
            files[renamed[value]] = path
        else:
            renamed[value] = _on_head(value)

    source, _, function = (getattr(parsed, "network", None) or "").rpartition(":")
    if source.endswith(".py"):
        if not (path := Path(source).expanduser()).is_file():
            raise InputError(f"{source}: no such file")
        files[f"inputs/network/{path.name}"] = path
        renamed[parsed.network] = f"inputs/network/{path.name}:{function}"

    split = [
        part for word in given for part in (word.split("=", 1) if word.startswith("--") else [word])
    ]
    rewritten = [
        _on_head(word) if before in WRITTEN else renamed.get(word, word)
        for before, word in pairwise(split)
    ]
    return [split[0], *rewritten], files


def _is_built_in(name: str) -> bool:
    return bool(re.fullmatch(r"case\d+|pglib_opf_\w+", name)) and not Path(name).is_dir()


def _on_head(location: str) -> str:
    return location if "://" in location or location.startswith("~") else str(RESULTS / location)
