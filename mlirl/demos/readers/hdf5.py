"""HDF5 and MATLAB files as nested mappings of arrays. Cells become lists, and version 7.3 is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import Lazy, UnpackedSize, check_nesting, check_unpacked_size, reading, stand_in
from mlirl.demos.fields import is_picture

_COMPRESSED = 15  # the type of a MATLAB variable


@contextmanager
def open_hdf5(path: Path, *, matlab: bool = False, skip_pictures: bool = True) -> Iterator["Group"]:
    """Holds the file to the limit on size, but for the pictures if they may never be read."""
    import h5py

    with h5py.File(path, "r") as file:
        declared = UnpackedSize(path)

        def count(name: bytes, info: Any) -> None:
            if info.type == h5py.h5o.TYPE_DATASET:
                member = h5py.h5d.open(file.id, name)
                if member.shape and not (skip_pictures and is_picture(member)):
                    declared.add(np.prod(member.shape, dtype=float) * member.dtype.itemsize)

        h5py.h5o.visit(file.id, count, info=True)
        yield Group(file, UnpackedSize(path), matlab, 1)


def check_hdf5(path: Path) -> None:
    """Hold a file to the limits, and to itself, before another library reads all of it."""
    with open_hdf5(path, skip_pictures=False) as root:
        pending = [root]
        while pending:
            group = pending.pop()
            pending += [member for member in map(group.peek, group) if isinstance(member, Group)]


class Group(Lazy):
    def __init__(self, group: Any, size: UnpackedSize, matlab: bool, depth: int) -> None:
        check_nesting(depth, size.place)
        self._group, self._size, self._matlab = group, size, matlab
        # Minari saves a Tuple's parts as _index_0, _index_1 and so on. MATLAB keeps its cells under #refs#.
        self._names = {name.removeprefix("_index_"): name for name in group if not name.startswith("#")}
        read = reading(size.place)(lambda key: self._value(self._open(key), depth))
        super().__init__(self._names, read, self._stand_in)

    def _stand_in(self, key: str) -> Any:
        member = self._open(key)
        if not hasattr(member, "dtype") or self._matlab:
            return self[key]
        return stand_in(member.shape or (), "S1" if member.dtype.hasobject else member.dtype)

    def _open(self, key: str) -> Any:
        import h5py

        name = self._names[key]
        if isinstance(self._group.get(name, getlink=True), h5py.ExternalLink):
            raise self._elsewhere(name)
        return self._group[name]

    def _value(self, member: Any, depth: int) -> Any:
        import h5py

        check_nesting(depth, self._size.place)
        if isinstance(member, h5py.Group):
            return Group(member, self._size, self._matlab, depth + 1)
        if member.external or member.is_virtual:
            raise self._elsewhere(member.name)
        self._size.add(max(member.nbytes, 1024))
        if not self._matlab:
            return member[()]
        values = np.asarray(member[()]).T
        if h5py.check_ref_dtype(member.dtype):
            return _as_list(values, lambda cell: self._value(member.file[cell], depth + 1))
        if member.attrs.get("MATLAB_empty") or member.attrs.get("MATLAB_object_decode"):
            return None
        return "text" if member.attrs.get("MATLAB_class") == b"char" else _without_row_axis(values)

    def _elsewhere(self, name: str) -> InputError:
        return InputError(f"{self._size.place} keeps {name!r} in another file. Copy the data into one file.")


def read_matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream:
        check_unpacked_size(_declared_size(stream), path)
        try:
            check_unpacked_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(stream)), path)
        except TypeError:  # An object has no shape.
            raise InputError(
                f"{path} holds a MATLAB table or object, which only MATLAB can open. "
                "Save it with writetable, or as table2struct(T, 'ToScalar', true)."
            ) from None
        content = loadmat(stream)
    return {name: _plain(value, path, 1) for name, value in content.items() if not name.startswith("__")}


def _declared_size(stream: IO[bytes]) -> int:
    """The sum of the variables' sizes. A compressed one states its own in its first eight bytes."""
    total, layout = 0, "<II" if stream.read(128)[126:] == b"IM" else ">II"
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(layout, tag)
        end = stream.tell() + size
        if kind == _COMPRESSED:
            size = struct.unpack(layout, zlib.decompressobj().decompress(stream.read(1024), 8))[1]
        total += size
        stream.seek(end)
    return total


def _plain(value: Any, path: Path, depth: int) -> Any:
    check_nesting(depth, path)
    if type(value) is not np.ndarray:  # Sparse matrices, function handles and objects.
        return None
    if names := value.dtype.names:
        entries = [{name: _plain(entry[name], path, depth + 1) for name in names} for entry in value.flat]
        return entries[0] if len(entries) == 1 else entries
    if value.dtype.hasobject:
        return _as_list(value, lambda entry: _plain(entry, path, depth + 1))
    return _without_row_axis(value)


def _as_list(cells: np.ndarray, read: Any) -> list[Any]:
    if cells.ndim == 2 and min(cells.shape) > 1:
        return [[read(cell) for cell in row] for row in cells]
    return [read(cell) for cell in cells.flat]


def _without_row_axis(values: np.ndarray) -> Any:
    """MATLAB has no arrays of fewer than two axes, so a number is 1 by 1 and a vector often 1 by n."""
    if values.size == 1:
        return values.item()
    return values[0] if values.ndim == 2 and len(values) == 1 else values
