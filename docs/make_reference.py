"""Writes reference.md from the docstrings and the command line's own help.

python docs/make_reference.py
"""

import argparse
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import opf_ray
import opf_ray.nn
from opf_ray.cli.parser import build_parser

TARGET = Path(__file__).with_name("reference.md")


def described(name: str, member: Any) -> Iterator[str]:
    call = ""
    if inspect.isroutine(member) or name.startswith("opf_ray.nn."):
        parameters = inspect.signature(member).parameters.values()
        plain = [own.replace(annotation=own.empty) for own in parameters if own.name != "self"]
        call = str(inspect.Signature(plain))
    yield f"**`{name}`**`{call}`" if call else f"**`{name}`**"
    if member.__doc__:
        yield inspect.cleandoc(member.__doc__)


def python_calls() -> Iterator[str]:
    for name in ("load_grid", "train", "Solver", "Result", "Grid", "InputError"):
        own = getattr(opf_ray, name)
        yield f"### {name}"
        yield from described(f"opf_ray.{name}", own)
        for member in vars(own) if name in ("Solver", "Result") else ():
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(own, member))


def torch_classes() -> Iterator[str]:
    yield from ("### opf_ray.nn", inspect.cleandoc(opf_ray.nn.__doc__ or ""))
    for name in opf_ray.nn.__all__:
        kind = getattr(opf_ray.nn, name)
        yield from described(f"opf_ray.nn.{name}", kind)
        for member in vars(kind):
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(kind, member))


def flags(parser: argparse.ArgumentParser) -> Iterator[str]:
    for action in parser._actions:
        if action.help != argparse.SUPPRESS and not action.dest.startswith("help"):
            value = action.metavar or ", ".join(action.choices or ())
            words = [
                ", ".join(action.option_strings),
                *([value] if isinstance(value, str) else value),
            ]
            yield f"| `{' '.join(filter(None, words))}` | {action.help} |"


def commands() -> Iterator[str]:
    (chosen,) = (own.choices for own in build_parser()._actions if own.nargs == argparse.PARSER)
    for name, parser in chosen.items():
        rows, about = list(flags(parser)), f"`{parser.usage}`: {parser.description}."
        if name == "tune":
            rows = [row for row in rows if row not in {*flags(chosen["train"])}]
            about += " It takes all that `train` does, and:"
        yield from (f"### {name}", about, "\n".join(["| Argument | Meaning |", "|---|---|", *rows]))


def reference() -> str:
    head = "# Reference", "`python docs/make_reference.py` makes this page from the code."
    python = "## Python", *python_calls(), *torch_classes()
    return "\n\n".join([*head, *python, "## Commands", *commands()]) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference())
