"""Refuses a zip archive that is too large, before any of it is unpacked."""

import zipfile
from collections.abc import Iterable

from opf_ray.common.errors import InputError

# XML with any data in it packs to a tenth or a fiftieth, and blanks to a thousandth.
MOST_RATIO, HARMLESS_BYTES = 400, 2**24


def check_unpacked_size(members: Iterable[zipfile.ZipInfo], most: int, advice: str = "") -> None:
    """`zipfile` reads no more of a member than the size that is checked here."""
    members = list(members)
    unpacked = sum(member.file_size for member in members)
    if unpacked > most:
        raise InputError(f"it unpacks to over {most >> 30} GiB{advice}")
    packed = sum(member.compress_size for member in members)
    if unpacked > max(MOST_RATIO * packed, HARMLESS_BYTES):
        raise InputError(
            f"it unpacks to {unpacked >> 20:,} MiB, over {MOST_RATIO} times its size, "
            "so it holds padding and not data"
        )
