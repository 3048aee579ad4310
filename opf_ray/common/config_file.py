"""Options from a TOML file."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from opf_ray.common.config import (
    CapacityConfig,
    Config,
    ReproduceConfig,
    SolveConfig,
    TuneConfig,
    by_field_name,
)
from opf_ray.common.errors import InputError
from opf_ray.common.text import existing_file, read_text

MAX_FILE_BYTES = 2**20


def gather(file: str | PathLike[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a TOML file, overridden by those given directly."""
    stored: dict[str, Any] = {}
    if file is not None:
        try:
            stored = tomllib.loads(read_text(existing_file(Path(file), MAX_FILE_BYTES)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{file}: {error}") from None
        except RecursionError:
            raise InputError(f"{file}: it is nested too deeply; options are plain values") from None
    return by_field_name(stored) | by_field_name(options)


def options_for(
    kind: type[Config], file: str | PathLike[str] | None, options: dict[str, Any]
) -> dict[str, Any]:
    """One file can serve every command: each skips the options that only others take."""
    kinds = (TuneConfig, ReproduceConfig, SolveConfig, CapacityConfig)
    others = {name for other in kinds for name in other.model_fields} - kind.model_fields.keys()
    stored = {name: value for name, value in gather(file, {}).items() if name not in others}
    return stored | gather(None, options)
