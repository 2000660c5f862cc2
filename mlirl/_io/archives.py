"""Pickle-free npz archives with a versioned JSON header, and the limits that every reader keeps to."""

import errno
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mlirl._core.errors import InputError
from mlirl._io import migrations
from mlirl._io.files import PathLike, atomic_write

MAX_UNPACKED_GIB = 16.0
MAX_NESTING = 32
MAX_HEADER_BYTES = 64 * 2**20
HEADER = "__header__"

ObjectReader = Callable[[IO[bytes]], Any]


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    compress: bool = False,
) -> None:
    """Atomically write `arrays` and a JSON `header`, which gains the keys "kind" and "version"."""
    text = json.dumps({**header, "kind": kind, "version": version}, default=lambda value: value.tolist())
    members = {HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    # numpy.savez would pickle an array of objects without a word.
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w", method) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: PathLike, kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays of an archive of this `kind`, in its newest version."""
    with open_npz(path) as members:
        header = read_header(members, path, kind, newest_version)
        arrays = {name: members[name] for name in members if name != HEADER}
        return migrations.archive(header, arrays)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Return the arrays of a file that `numpy.savez` wrote. Arrays of Python objects are refused."""
    with open_npz(path) as members:
        return {name: members[name] for name in members if name != HEADER}


def read_json(file: Path) -> dict[str, Any]:
    with reading(file):
        return dict(json.loads(file.read_bytes()))


class Lazy(Mapping[Any, Any]):
    """Reads each value once. `look` gives something of the same shape and type without reading it."""

    def __init__(self, keys: Iterable[Any], read: Callable[[Any], Any], look: Any = None) -> None:
        self._keys, self._read, self._look = dict.fromkeys(keys), read, look
        self._seen: dict[Any, Any] = {}

    def peek(self, key: Any) -> Any:
        return self._look(key) if self._look and key not in self._seen else self[key]

    def __getitem__(self, key: Any) -> Any:
        if key not in self._seen:
            if key not in self._keys:
                raise KeyError(key)
            self._seen[key] = self._read(key)
        return self._seen[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def stand_in(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array of this shape that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


@contextmanager
def open_npz(path: PathLike, objects: ObjectReader | None = None) -> Iterator[Lazy]:
    """The arrays of an npz file, each read when it is asked for. `objects` reads the pickled ones."""

    def read(name: str) -> np.ndarray:
        info = archive.getinfo(f"{name}.npy")
        with reading(path), archive.open(info) as stream:
            return read_npy(stream, info.file_size, f"{name!r} in {path}", objects)

    def look(name: str) -> np.ndarray:
        with reading(path), archive.open(f"{name}.npy") as stream:
            shape, dtype = _npy_header(stream)
        return members[name] if dtype.hasobject else stand_in(shape, dtype)

    with reading(path), Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not an npz archive. Check the path, or save it with numpy.savez.")
        check_unpacked_size(declared_size(Path(path)), path)
        with zipfile.ZipFile(file) as archive:
            members = Lazy((name[:-4] for name in archive.namelist() if name.endswith(".npy")), read, look)
            yield members


def declared_size(path: Path) -> int:
    """A file's bytes, or those that a zip file unpacks to."""
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(info.file_size for info in archive.infolist())


def read_header(members: Lazy, path: PathLike, kind: str, newest_version: int) -> dict[str, Any]:
    if HEADER not in members:
        raise InputError(f"{path} is not an mlirl {kind} file: it has no header. Check the path.")
    text = members[HEADER]
    if text.nbytes > MAX_HEADER_BYTES:
        raise InputError(f"The header of {path} is over the limit of {MAX_HEADER_BYTES // 2**20} MiB.")
    header: dict[str, Any] = json.loads(text.tobytes())
    check_containers(header, path)
    if header["kind"] != kind:
        raise InputError(f"{path} is a {header['kind']} file, not a {kind} file. Check the path.")
    if header["version"] > newest_version:
        raise InputError(
            f"{path} has version {header['version']} of the {kind} format, and this mlirl reads up to "
            f"version {newest_version}. Upgrade mlirl."
        )
    return header


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(stream) if first else npy.read_array_header_2_0(stream)
    return shape, dtype


def read_npy(stream: IO[bytes], size: int, place: str, objects: ObjectReader | None = None) -> np.ndarray:
    """Read one array from a stream of `size` bytes, without trusting the shape that it claims."""
    shape, dtype = _npy_header(stream)
    if dtype.hasobject:
        if objects is None:
            raise InputError(f"{place} holds pickled Python objects. Save arrays of numbers instead.")
        return objects(stream)
    if math.prod(shape) * dtype.itemsize != size - stream.tell():
        raise ValueError(f"an array of shape {shape} does not match its {size} bytes")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a parser makes of a missing or damaged file into one short message."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{path} is a folder. Name a file in it.") from error
    except ImportError as error:
        advice = "Install that, or all readers with: pip install 'mlirl[formats]'"
        raise InputError(f"Reading {path} needs {error.name or f'a package ({error})'}. {advice}") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory. Use a part of it.") from error
    except Exception as error:  # Zip, zlib, HDF5 and Arrow each fail in many ways of their own.
        # An invalid argument is a seek to where a damaged file points. The system's other errors are its own.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"{path} cannot be read: {os.strerror(error.errno or 0).lower()}.") from error
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"{path} is damaged or cut short ({cause}). Copy or save it again.") from error


@contextmanager
def rebuilding(what: str, file: PathLike) -> Iterator[None]:
    """Around code that makes `what` from a file's arrays, which may be any that were readable."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{file} is damaged: its weights do not make {what}. Restore it from a copy."
        ) from error


def check_unpacked_size(size: float, place: object) -> None:
    try:
        limit = float(os.environ.get("MLIRL_MAX_UNPACKED_GIB", MAX_UNPACKED_GIB))
    except ValueError:
        raise InputError("MLIRL_MAX_UNPACKED_GIB must be a number, such as 64.") from None
    if size > limit * 2**30:
        raise InputError(
            f"{place} unpacks to {size / 2**30:.3g} GiB, over the limit of {limit:g} GiB. "
            "If that is right, raise MLIRL_MAX_UNPACKED_GIB."
        )
    if hasattr(os, "sysconf") and size > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise InputError(
            f"{place} unpacks to {size / 2**30:.3g} GiB, more than this machine's memory. Use a part of it."
        )


class UnpackedSize:
    """Adds up what is read from one place, and holds the sum to the limit."""

    def __init__(self, place: PathLike) -> None:
        self.place, self._size = place, 0.0

    def add(self, size: float) -> None:
        self._size += size
        check_unpacked_size(self._size, self.place)


def check_nesting(depth: int, place: object) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"{place} nests deeper than the limit of {MAX_NESTING} levels. Save plain arrays.")


def check_containers(content: Any, place: object) -> None:
    """Hold nested containers to both limits. A part counts each time that it is referred to."""
    measured: dict[int, tuple[int, int]] = {}

    def measure(value: Any, depth: int) -> tuple[int, int]:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.nbytes, 0
        if not isinstance(value, dict | list | tuple | np.ndarray):
            return (len(value) if isinstance(value, str | bytes) else 8), 0
        if id(value) not in measured:
            check_nesting(depth + 1, place)
            parts = value.values() if isinstance(value, dict) else getattr(value, "flat", value)
            size, height = 8, 0
            for part in parts:
                part_size, part_height = measure(part, depth + 1)
                size, height = size + part_size, max(height, part_height)
            measured[id(value)] = size, height + 1
        check_nesting(depth + measured[id(value)][1], place)
        return measured[id(value)]

    check_unpacked_size(measure(content, 0)[0], place)
