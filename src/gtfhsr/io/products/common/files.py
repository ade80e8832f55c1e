"""A product's files, on the disk or in archives.

A member of an archive is a range of bytes. Its name is only ever compared, and never decides where anything is written.
"""

import gzip
import os
import re
import shutil
import struct
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, NamedTuple

from gtfhsr.errors import InputError
from gtfhsr.io.checks import MAX_TEXT_BYTES, wrap_read_errors
from gtfhsr.io.extents import Extent, stream_of
from gtfhsr.io.per_process import PerProcess
from gtfhsr.io.text import decode

MAX_FILES = 20_000  # in one folder or archive
MAX_DEPTH = 6  # of the folders that are searched; a Sentinel-2 band lies five down
MAX_UNPACKED_BYTES = 256 << 30
MAX_EXPANSION, ANY_EXPANSION_BYTES = 200, 1 << 30  # images do not pack better than this, but small masks may
ARCHIVE_NAME = r".*\.(zip|tar|tar\.gz|tgz)"
_ZIP_HEADER = struct.Struct("<26xHH")  # a member's; it ends in the lengths of the name and the extra field
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


class NotAsDeliveredError(InputError):
    """A file that has a product's name but not its layout. Named by itself, it is read as any other file."""


class File(ABC):
    path: PurePath  # within the archive, if it is in one
    label: str  # for messages
    on_disk: Path  # itself, or the outermost archive

    @property
    def name(self) -> str:
        return self.path.name

    def match(self, pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, self.name, re.IGNORECASE)

    def beside(self, pattern: str, up: int = 0) -> list["File"]:
        """The files with such names in its folder, or in the one that lies `up` levels higher."""
        return self._matching(pattern, self.path.parents[up], 0) if up < len(self.path.parents) else []

    def below(self, pattern: str) -> list["File"]:
        """The files with such names in its folder and the folders in that."""
        return self._matching(pattern, self.path.parent, MAX_DEPTH)

    def first_bytes(self, count: int) -> bytes:
        with wrap_read_errors(self.label), self.open() as stream:
            return stream.read(count)

    def text(self) -> str:
        if self.size > MAX_TEXT_BYTES:
            raise InputError(
                f"{self.label} is over {MAX_TEXT_BYTES >> 20} MiB, too large for metadata. Check the file."
            )
        if not self.size:
            raise InputError(f"{self.label} is empty. Download or unpack the product again.")
        return decode(self.first_bytes(self.size))[0]

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def open(self) -> Any:
        """A context that gives a stream, to be read from its start."""

    @abstractmethod
    def extent(self) -> Extent:
        """Unpacks a compressed member, once in each process."""

    @abstractmethod
    def _matching(self, pattern: str, folder: PurePath, depth: int) -> list["File"]: ...


class DiskFile(File):
    def __init__(self, path: Path, label: str | None = None) -> None:
        self.path = self.on_disk = path
        self.label = label or str(path)

    @property
    def size(self) -> int:
        return self.on_disk.stat().st_size

    def open(self) -> IO[bytes]:
        return self.on_disk.open("rb")

    def extent(self) -> Extent:
        return Extent(self.on_disk, 0, self.size)

    def _matching(self, pattern: str, folder: PurePath, depth: int) -> list[File]:
        return files_in(Path(folder), pattern, depth)


def files_in(folder: Path, pattern: str = ".*", depth: int = MAX_DEPTH) -> list[File]:
    """Without hidden files, such as the ._ twins that macOS leaves."""
    paths = (path for path in _walk(folder, depth) if re.fullmatch(pattern, path.name, re.IGNORECASE))
    return [DiskFile(path) for path in sorted(_limited(paths, str(folder))) if path.is_file()]


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    try:
        entries = [entry for entry in os.scandir(folder) if not entry.name.startswith(".")]
    except OSError:  # another user's folder
        return
    for entry in entries:
        if not entry.is_dir():
            yield Path(entry.path)
        elif depth:
            yield from _walk(Path(entry.path), depth - 1)


def _limited(items: Iterable[Any], label: str) -> list[Any]:
    listed = list(islice(items, MAX_FILES + 1))
    if len(listed) > MAX_FILES:
        raise InputError(f"{label} holds over {MAX_FILES} files. Name the folder or archive of one product.")
    return listed


class _Entry(NamedTuple):
    """A line of an archive's table of contents."""

    path: PurePosixPath
    size: int
    offset: int
    packed: zipfile.ZipInfo | None = None  # if it is compressed


class Member(File):
    """A file in an archive."""

    def __init__(self, archive: "Archive", entry: _Entry) -> None:
        self.archive, self.entry, self.packed = archive, entry, entry.packed
        self.path, self.on_disk = entry.path, archive.file.on_disk
        self.label = f"{self.name} in {archive.file.label}"
        self._copy = entry.packed and PerProcess(partial(_unpack_member, archive, entry.packed, self.label))

    @property
    def size(self) -> int:
        return self.entry.size

    def open(self) -> Any:
        return _zip_stream(self.archive, self.packed) if self.packed else stream_of(self.extent())

    def extent(self) -> Extent:
        if self._copy:
            return self._copy.get().extent
        whole = self.archive.extent()
        if self.entry.offset + self.size > whole.size:
            raise InputError(f"{self.archive.file.label} is truncated: it ends within {self.name}. Download it again.")
        return Extent(whole.path, whole.offset + self.entry.offset, self.size)

    def _matching(self, pattern: str, folder: PurePath, depth: int) -> list[File]:
        return [member for member in self.archive.members(pattern) if folder in member.path.parents[: depth + 1]]


class Archive:
    """A zip, a tar or a gzipped tar."""

    def __init__(self, file: File, kind: str) -> None:
        self.file, self.kind = file, kind
        self._copy = PerProcess(partial(_gunzip, file))
        self._entries: list[_Entry] | None = None
        # One object for each member, so that it is unpacked once. Weak, so that its copy goes with its last user.
        self._members: weakref.WeakValueDictionary[PurePath, Member] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.file, self.kind)

    @classmethod
    def of(cls, file: File) -> "Archive | None":
        start = file.first_bytes(262)
        if start.startswith(b"PK\3\4") or file.match(r".*\.zip"):
            return cls(file, "zip")
        if start.startswith(b"\x1f\x8b"):
            return cls(file, "tar.gz") if file.match(ARCHIVE_NAME) else None
        return cls(file, "tar") if start[257:] == b"ustar" or file.match(ARCHIVE_NAME) else None

    def extent(self) -> Extent:
        return self._copy.get().extent if self.kind == "tar.gz" else self.file.extent()

    def members(self, pattern: str = ".*") -> list[File]:
        if self._entries is None:
            with wrap_read_errors(self.file.label), stream_of(self.extent()) as stream:
                listed = (_zip_entries if self.kind == "zip" else _tar_entries)(self.file.label, stream)
                latest = {entry.path: entry for entry in listed if not entry.path.name.startswith(".")}
            self._entries = [latest[path] for path in sorted(latest)]
        entries = (entry for entry in self._entries if re.fullmatch(pattern, entry.path.name, re.IGNORECASE))
        return [self._members.setdefault(entry.path, Member(self, entry)) for entry in entries]


def _tar_entries(label: str, stream: IO[bytes]) -> Iterator[_Entry]:
    try:
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            entries = _limited(tar, label)
    except tarfile.TarError as error:
        raise InputError(f"{label} is truncated, or is no tar archive ({error}). Download it again.") from error
    for entry in entries:
        if entry.isreg() and not entry.issparse():  # links are not followed
            yield _Entry(PurePosixPath(entry.name), entry.size, entry.offset_data)


def _zip_entries(label: str, stream: IO[bytes]) -> Iterator[_Entry]:
    for entry in _limited((entry for entry in zipfile.ZipFile(stream).infolist() if not entry.is_dir()), label):
        if entry.flag_bits & 1 or entry.compress_type not in _ZIP_METHODS:
            raise InputError(f"{label} is encrypted, or packed by a rare method. Unpack it, and name the folder.")
        stream.seek(entry.header_offset)
        start = entry.header_offset + _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(stream.read(_ZIP_HEADER.size)))
        packed = None if entry.compress_type == zipfile.ZIP_STORED else entry
        yield _Entry(PurePosixPath(entry.filename.replace("\\", "/")), entry.file_size, start, packed)


@contextmanager
def _zip_stream(archive: Archive, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with stream_of(archive.extent()) as whole, zipfile.ZipFile(whole).open(entry) as stream:
        yield stream


class _Copy:
    """A stream in a temporary file. On Linux that has no name, so that not even a killed process leaves it behind."""

    def __init__(self, label: str, stream: Any, packed_size: int, size: int = 0) -> None:
        folder = tempfile.gettempdir()
        limit = min(max(MAX_EXPANSION * packed_size, ANY_EXPANSION_BYTES), MAX_UNPACKED_BYTES)
        free = shutil.disk_usage(folder).free

        def check(needed: int) -> None:
            if needed > limit:
                raise InputError(
                    f"{label} unpacks to more than its limit of {limit / 2**30:.0f} GiB. If that is its true size, "
                    "unpack it yourself and name the folder."
                )
            if needed > free:
                raise InputError(
                    f"{label} is compressed, and {folder} has no room to unpack it. Set TMPDIR to a folder with "
                    "more space, or unpack it yourself and name the folder."
                )

        check(size)
        nameless = Path("/proc/self/fd").is_dir()
        file = tempfile.TemporaryFile() if nameless else tempfile.NamedTemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        try:
            while block := stream.read(1 << 20):
                check(file.tell() + len(block))
                file.write(block)
            file.flush()
        except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"{label} is truncated or damaged ({error}). Download it again.") from error
        self.extent = Extent(Path(f"/proc/self/fd/{file.fileno()}" if nameless else file.name), 0, file.tell())


def _unpack_member(archive: Archive, entry: zipfile.ZipInfo, label: str) -> _Copy:
    with wrap_read_errors(label), _zip_stream(archive, entry) as stream:
        return _Copy(label, stream, entry.compress_size, entry.file_size)


def _gunzip(file: File) -> _Copy:
    with wrap_read_errors(file.label), file.open() as packed, gzip.open(packed) as stream:
        return _Copy(file.label, stream, file.size)
