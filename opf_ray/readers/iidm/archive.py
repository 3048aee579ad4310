"""The XML files of a zip archive, and of the archives within it."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from opf_ray.common.archives import check_unpacked_size
from opf_ray.common.errors import InputError
from opf_ray.common.text import decoded
from opf_ray.grid.checks import MAX_FILE_BYTES

MAX_UNPACKED, DEEPEST, HEAD_BYTES = 16 * MAX_FILE_BYTES, 2, 2**16
SUFFIXES = (".xml", ".rdf", ".xiidm", ".iidm")
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)


class Member(NamedTuple):
    """Its content is unpacked only on request."""

    archive: zipfile.ZipFile
    info: zipfile.ZipInfo
    head: str

    @property
    def name(self) -> str:
        return PurePosixPath(self.info.filename).name

    @property
    def profiles(self) -> str:
        return " ".join(re.findall(r"Model\.profile\s*>([^<]+)", self.head))

    def header(self, field: str) -> str:
        return "".join(re.findall(rf"Model\.{field}\s*>([^<]+)", self.head)).strip()

    @property
    def is_boundary(self) -> bool:
        return "Boundary" in self.profiles

    def read(self) -> bytes:
        try:
            return self.archive.read(self.info)
        except ZIP_FAULTS as error:
            raise InputError(f"{self.name} cannot be unpacked ({error})") from None


def members_of(path: Path) -> list[Member]:
    try:
        return list(_members(zipfile.ZipFile(io.BytesIO(path.read_bytes())), [], DEEPEST))
    except InputError:
        raise
    except ZIP_FAULTS as error:
        raise InputError(f"not a readable CGMES archive ({error})") from None


def _members(
    archive: zipfile.ZipFile, counted: list[zipfile.ZipInfo], depth: int
) -> Iterator[Member]:
    """`counted` gathers all that would be unpacked."""
    wanted = [
        info
        for info in archive.infolist()
        if info.filename.lower().endswith((*SUFFIXES, ".zip"))
        and not PurePosixPath(info.filename).name.startswith(".")  # macOS adds such files
    ]
    counted += wanted
    check_unpacked_size(wanted, MAX_UNPACKED)
    check_unpacked_size(counted, MAX_UNPACKED)
    for info in wanted:
        if not info.filename.lower().endswith(".zip"):
            with archive.open(info) as file:
                yield Member(archive, info, decoded(file.read(HEAD_BYTES)))
        elif depth:
            inner = zipfile.ZipFile(io.BytesIO(archive.read(info)))
            yield from _members(inner, counted, depth - 1)


def boundary_sets_beside(path: Path) -> Iterator[tuple[Path, list[Member]]]:
    """The archives in its folder that hold nothing else."""
    for other in sorted(path.parent.glob("*.[zZ][iI][pP]")):
        try:
            if other != path and other.is_file() and other.stat().st_size < MAX_FILE_BYTES // 16:
                members = members_of(other)
                if members and all(member.is_boundary for member in members):
                    yield other, members
        except InputError:
            continue
