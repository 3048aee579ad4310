"""Checks the files that are to be written, before any work begins."""

import os
from collections.abc import Mapping
from typing import Any

from opf_ray.common.errors import InputError
from opf_ray.common.folder import Folder, Location
from opf_ray.storage.run import refuse_to_overwrite
from opf_ray.tables.writing.writer import check_table_path


def _refuse_to_replace(outputs: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
    """`outputs` go by their flags, and `inputs` by what they hold. Only paths count."""
    taken = {f"the {what}": Folder(path) for what, path in inputs.items() if _is_path(path)}
    for flag, location in outputs.items():
        if _is_path(location):
            for what, other in taken.items():
                # A folder of Parquet files is one table, which a further file would change.
                is_within = what == "the loads" and Folder.of_file(location)[0].is_same(other)
                if is_within or Folder(location).is_same(other):
                    raise InputError(f"{flag} would overwrite {what} in {other}")
            taken[f"what {flag} writes"] = Folder(location)


def check_outputs(outputs: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
    """Each must be writable, and replace no input, no other output and no part of a run."""
    _refuse_to_replace(outputs, inputs)
    for flag, location in outputs.items():
        if _is_path(location):
            refuse_to_overwrite(location, flag)
            folder, name = Folder.of_file(location)
            folder.try_writing(name)


def check_listings(
    listings: Mapping[str, Location], others: Mapping[str, Any], inputs: Mapping[str, Any]
) -> None:
    """Of the further tables of a solve, by their options' names, and its other outputs."""
    for location in listings.values():
        check_table_path(location)
    check_outputs({**others, **{f"--{name}": path for name, path in listings.items()}}, inputs)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike | Folder)
