"""Decoding of the text files that people bring."""

import codecs
import io
from pathlib import Path
from typing import BinaryIO

from opf_ray.common.errors import InputError, likely

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LEGACY = "cp1252"


def detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        return _encoding_of(file)


def _encoding_of(file: BinaryIO) -> str:
    """Follow a byte-order mark, then try UTF-16 and UTF-8. Anything else is `LEGACY`."""
    block = file.read(2**20)
    for mark, encoding in MARKS:
        if block.startswith(mark):
            return encoding
    even, odd = block[0::2].count(0), block[1::2].count(0)
    if max(even, odd) > len(block) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block:
            decoder.decode(block)
            block = file.read(2**20)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def existing_file(path: Path, max_bytes: int) -> Path:
    if not path.is_file():
        hint = likely(path.name, (own.name for own in path.parent.glob("*")))
        raise InputError(f"{path}: {'not a file' if path.exists() else f'no such file{hint}'}")
    size = path.stat().st_size
    if size > max_bytes:
        raise InputError(f"{path}: {size >> 20:,} MiB is over the limit of {max_bytes >> 20:,} MiB")
    return path


def decoded(content: bytes) -> str:
    """For files whose meaning lies in ASCII: other characters may be replaced."""
    text = io.TextIOWrapper(io.BytesIO(content), _encoding_of(io.BytesIO(content)), "replace")
    return text.read().lstrip("\ufeff")


def read_text(path: Path) -> str:
    return decoded(path.read_bytes())
