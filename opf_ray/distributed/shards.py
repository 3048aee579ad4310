"""Shards that workers make whole: they draw, solve, encode, and write if they reach the folder."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from opf_ray.common.folder import PARTIAL, Folder
from opf_ray.common.progress import Advance
from opf_ray.distributed.requests import CHUNK_BYTES, Request, Task
from opf_ray.storage.datasets import part_name

MOST_SHARDS = 10_000  # in one chunk
# A worker's solver and a shard's number -> the file's content, and counts that include "rows".
Make = Callable[[Any, int], tuple[bytes, Counter[Any]]]


@dataclass
class Made:
    counts: Counter[Any] = field(default_factory=Counter)
    unwritten: dict[int, bytes] = field(default_factory=dict)


@contextmanager
def marked(folder: Folder) -> Iterator[str]:
    """The name of a file that shows a worker whether it sees this very folder."""
    name = f".{secrets.token_hex(16)}{PARTIAL}"
    folder.write(name, b"")
    try:
        yield name
    finally:
        with suppress(OSError):
            folder.remove(name)


class ShardsRequest(Request):
    """Its result: the counts, and the shards that ended every worker."""

    def __init__(
        self,
        make: Make,
        shards: Sequence[int],
        rows: int,
        folder: Folder,
        mark: str,
        advance: Advance,
    ) -> None:
        super().__init__(len(shards), MOST_SHARDS)
        self.rows_per_unit = rows
        self._make, self._shards, self._advance = make, shards, advance
        self._folder, self._mark = folder, mark
        self._counts, self._deadly = Counter[Any](), list[int]()

    def task(self, start: int, stop: int) -> Task:
        return partial(_make_shards, self._make, self._shards[start:stop], self._folder, self._mark)

    def receive(self, start: int, outcome: Made) -> int:
        for index, content in outcome.unwritten.items():
            self._folder.write(part_name(index), content)
        self._counts.update(outcome.counts)
        self._advance(outcome.counts["rows"])
        return outcome.counts["rows"]

    def give_up(self, unit: int) -> None:
        self._deadly.append(self._shards[unit])

    def result(self) -> tuple[Counter[Any], list[int]]:
        return self._counts, self._deadly


def _make_shards(
    make: Make, shards: Sequence[int], folder: Folder, mark: str, solver: Any
) -> tuple[int, Made]:
    made, done, writes = Made(), 0, _sees(folder, mark)
    for index in shards:
        content, counts = make(solver, index)
        made.counts.update(counts)
        done += 1
        if writes:
            try:
                folder.write(part_name(index), content)
                continue
            except (OSError, ValueError):  # perhaps only this node may not; the driver will tell
                writes = False
        made.unwritten[index] = content
        if sum(map(len, made.unwritten.values())) > CHUNK_BYTES:
            break
    return done, made


def _sees(folder: Folder, mark: str) -> bool:
    try:
        return folder.has(mark)
    except OSError:
        return False
