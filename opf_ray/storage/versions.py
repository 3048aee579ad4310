"""Every stored file names its kind and its format version."""

import json
from typing import Any

from opf_ray.common.errors import InputError

FORMAT = 6


def stamp(kind: str, **content: Any) -> str:
    """`content` may name an older format."""
    return json.dumps({"kind": f"opf-ray {kind}", "format": FORMAT, **content}, indent=1)


def unstamp(text: str | bytes | None, kind: str, where: object) -> dict[str, Any]:
    try:
        content = json.loads(text or "")
    except ValueError:
        content = None
    is_ours = isinstance(content, dict) and content.get("kind") == f"opf-ray {kind}"
    if not is_ours or not isinstance(content.get("format"), int):
        raise InputError(f"{where} is not an opf-ray {kind}, or is damaged")
    if content["format"] > FORMAT:
        raise InputError(
            f"{where} has format {content['format']}, and this opf-ray reads up to {FORMAT}; "
            "upgrade opf-ray"
        )
    return content
