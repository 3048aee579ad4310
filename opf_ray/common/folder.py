"""A local or remote folder whose files appear whole or not at all."""

import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Union

import pyarrow as pa
from pyarrow import fs

from opf_ray.common import locks, partials, s3
from opf_ray.common.errors import InputError, likely
from opf_ray.common.partials import PARTIAL

Location = Union[str, os.PathLike[str], "Folder"]


class Folder:
    def __init__(self, location: Location) -> None:
        self.path: str
        self.is_local: bool
        if isinstance(location, Folder):
            vars(self).update(vars(location))
            return
        text = os.fspath(location)
        if "://" in text:
            try:
                self.filesystem, self.path = fs.FileSystem.from_uri(text)
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"{text.partition('?')[0]}: {error}") from None
            self.path = self.path.rstrip("/")
            self.is_local = isinstance(self.filesystem, fs.LocalFileSystem)
        else:
            self.filesystem, self.path = (
                fs.LocalFileSystem(),
                os.path.abspath(Path(text).expanduser()),
            )
            self.is_local = True
        # A URI may hold credentials, so it is never shown as given.
        self._scheme = "" if self.is_local else text.partition("://")[0] + "://"

    @classmethod
    def of_file(cls, location: Location) -> tuple["Folder", str]:
        folder = cls(location)
        folder.path, name = os.path.split(folder.path)
        return folder, name

    def __str__(self) -> str:
        return self._scheme + self.path

    def in_full(self) -> str:
        """With the host's name inside a Ray job, where a local path is on some other machine."""
        elsewhere = self.is_local and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ
        return f"{self} on the cluster node {socket.gethostname()}" if elsewhere else str(self)

    def __truediv__(self, name: str) -> "Folder":
        child = Folder(self)
        child.path = self._at(name)
        return child

    def _at(self, name: str) -> str:
        return f"{self.path.rstrip('/')}/{name}"

    def has(self, name: str) -> bool:
        return self.filesystem.get_file_info(self._at(name)).type != fs.FileType.NotFound

    def is_same(self, other: "Folder") -> bool:
        if self.is_local and other.is_local:
            return os.path.realpath(self.path) == os.path.realpath(other.path)
        return str(self) == str(other)

    def is_folder(self, name: str) -> bool:
        return self.filesystem.get_file_info(self._at(name)).type == fs.FileType.Directory

    def names(self) -> list[str]:
        """Without unfinished files and locks."""
        if self.filesystem.get_file_info(self.path).type == fs.FileType.File:
            raise InputError(f"{self} is a file, not a folder")
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        names = (info.base_name for info in found)
        return sorted(
            name for name in names if name not in locks.NAMES and not name.endswith(PARTIAL)
        )

    def open(self, name: str) -> pa.NativeFile:
        if self.filesystem.get_file_info(self._at(name)).type != fs.FileType.File:
            raise InputError(f"{self / name}: no such file")
        return self.filesystem.open_input_file(self._at(name))

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        with self.writing(name) as file:
            file.write(content)

    @contextmanager
    def writing(self, name: str) -> Iterator[pa.NativeFile]:
        self.create()
        if self.is_folder(name):
            raise InputError(f"{self / name} is a folder, not a file")
        partial = self._at(partials.name_for(name))
        with ExitStack() as stack:
            yield from self._write_and_move(partial, name, stack)

    def _write_and_move(self, partial: str, name: str, stack: ExitStack) -> Iterator[pa.NativeFile]:
        try:
            if self.is_local:
                stack.enter_context(partials.in_use(partial))
            with self.filesystem.open_output_stream(partial, compression=None) as file:
                yield file
                size = file.tell()
            if self.is_local:
                with open(partial, "r+b") as written:
                    os.fsync(written.fileno())
            locks.require_leases(self)
        except BaseException as error:
            with suppress(OSError):
                self.filesystem.delete_file(partial)
            if isinstance(error, OSError) and error.errno and error.filename in (None, partial):
                raise OSError(error.errno, os.strerror(error.errno), str(self / name)) from error
            raise
        try:
            if self._needs_parts(size):
                s3.copy_in_parts(self.filesystem, partial, self._at(name))
                with suppress(OSError):
                    self.filesystem.delete_file(partial)
            else:
                self.filesystem.move(partial, self._at(name))
        except OSError as error:
            raise OSError(f"{error}; its content is whole in {self._scheme}{partial}") from error

    def try_writing(self, name: str) -> None:
        """Refuses a file that could not be written, and removes what killed writers left here."""
        missing = [
            str(p)
            for p in (Path(self.path), *Path(self.path).parents)
            if self.is_local and not os.path.lexists(p)
        ]
        partial = self._at(partials.name_for(name))
        try:
            self.create()
            if self.is_folder(name):
                raise InputError(f"{self / name} is a folder, not a file")
            self.filesystem.open_output_stream(partial, compression=None).close()
            with suppress(FileNotFoundError):  # another run may have taken it for abandoned
                self.filesystem.delete_file(partial)
            if self.is_local:
                partials.remove_abandoned(self.path, name)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
            raise InputError(f"{self / name} cannot be written: {cause}") from None
        finally:
            for folder in missing:
                with suppress(OSError):
                    os.rmdir(folder)

    def _needs_parts(self, size: int) -> bool:
        return self.filesystem.type_name == "s3" and size > s3.COPY_LIMIT

    def likely(self, name: str) -> str:
        """For a message about a name that is not here."""
        try:
            return likely(name, self.names())
        except (OSError, InputError):
            return ""

    def create(self) -> None:
        if self.is_local:
            try:
                os.makedirs(self.path, exist_ok=True)
            except (
                PermissionError,
                FileExistsError,
                NotADirectoryError,
                FileNotFoundError,
            ) as error:
                raise InputError(f"cannot create {self}: {error.strerror}") from None

    def remove(self, name: str) -> None:
        self.filesystem.delete_file(self._at(name))

    def delete(self) -> None:
        self.filesystem.delete_dir(self.path)

    def sweep(self) -> None:
        """Delete what killed writers left. A large upload is whole, and may be the only copy."""
        everything = fs.FileSelector(self.path, allow_not_found=True, recursive=True)
        for info in self.filesystem.get_file_info(everything):
            is_partial = info.base_name.startswith(".") and info.base_name.endswith(PARTIAL)
            if is_partial and not self._needs_parts(info.size or 0):
                with suppress(FileNotFoundError):
                    self.filesystem.delete_file(info.path)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Refuse if another driver is writing here. A killed driver's lock ends by itself."""
        is_new = self.is_local and not os.path.exists(self.path)
        self.create()
        try:
            with locks.held(self):
                self.sweep()
                yield
        except InputError:
            if is_new:
                with suppress(OSError):  # unless it is empty
                    os.rmdir(self.path)
            raise
