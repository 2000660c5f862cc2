"""Pickled tensors and DataFrames, and PyTorch's files, as arrays, without PyTorch, pandas or Arrow."""

import io
import zipfile
from itertools import pairwise
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.pickles import StandIns, Unfinished, read_pickle

_STORED_AS = {
    **{"Double": "f8", "Float": "f4", "Half": "f2", "BFloat16": "u2", "Bool": "b1"},
    **{"Long": "i8", "Int": "i4", "Short": "i2", "Char": "i1", "Byte": "u1"},
}


def read_objects(stream: io.BytesIO, source: str) -> Any:
    """A recorder may append one pickle an episode or a step to the same file. They come as a list."""
    data, contents = stream.getvalue(), list[Any]()
    while not contents or data[stream.tell() : stream.tell() + 1] == data[:1]:
        contents.append(read_pickle(stream, source, more=STAND_INS))
    return contents[0] if len(contents) == 1 else contents


def read_zip(archive: zipfile.ZipFile, source: str) -> Any:
    folder = next(name.removesuffix("data.pkl") for name in archive.namelist() if name.endswith("/data.pkl"))
    big = f"{folder}byteorder" in archive.namelist() and archive.read(f"{folder}byteorder") == b"big"
    storages: dict[str, np.ndarray] = {}

    def storage(identity: Any) -> np.ndarray:
        key = _key(identity)
        if key not in storages:
            stored = _stored_as(identity, source).newbyteorder(">" if big else "<")
            storages[key] = _decode(archive.read(f"{folder}data/{key}"), stored)
        return storages[key]

    return read_pickle(io.BytesIO(archive.read(f"{folder}data.pkl")), source, storage)


def read_legacy(stream: io.BytesIO, source: str) -> Any:
    """Five pickles (magic, version, system, content, storage keys), then each storage's length and bytes."""
    room = len(stream.getvalue())
    unfilled: dict[str, tuple[np.ndarray, np.dtype]] = {}

    def storage(identity: Any) -> np.ndarray:
        nonlocal room
        key, count, view = _key(identity), int(identity[4]), identity[5]
        if key not in unfilled:
            stored = _stored_as(identity, source)
            room -= abs(count) * stored.itemsize
            if room < 0:
                raise ValueError("its tensors are larger than the file")
            unfilled[key] = np.zeros(count, _decode(b"", stored).dtype), stored
        return unfilled[key][0] if view is None else unfilled[key][0][view[1] : view[1] + view[2]]

    for _ in range(3):
        read_pickle(stream, source)
    content = read_pickle(stream, source, storage)
    for key in read_pickle(stream, source):
        values, stored = unfilled.pop(str(key))
        data = stream.read(int.from_bytes(stream.read(8), "little") * stored.itemsize)
        if len(data) != len(values) * stored.itemsize:
            raise ValueError("a tensor has the wrong length")
        values[:] = _decode(data, stored)
    if unfilled:
        raise ValueError("a tensor has no data")
    return content


def _key(identity: Any) -> str:
    if identity[0] != "storage" or not isinstance(identity[2], str):
        raise ValueError("it refers to something that is not a tensor")
    return identity[2]


def _stored_as(identity: Any, source: str) -> np.dtype:
    kind = identity[1].text.rpartition(".")[2].removesuffix("Storage")
    if kind not in _STORED_AS:
        raise InputError(f"{source} holds a tensor of type {kind}. Save real or whole numbers.")
    return np.dtype(_STORED_AS[kind])


def _decode(data: bytes, stored: np.dtype) -> np.ndarray:
    values = np.frombuffer(data, stored)
    if (stored.kind, stored.itemsize) == ("u", 2):  # A bfloat16 is the upper half of a float32.
        return (values.astype(np.uint32) << 16).view(np.float32)
    return values


def _values(array: Any) -> Any:
    """pandas' extension arrays arrive as the dicts of their attributes."""
    if isinstance(array, dict) and "_mask" in array:
        return np.where(array["_mask"], np.nan, array["_data"])
    if isinstance(array, dict):
        return next(array[name] for name in ("_pa_array", "_data", "_ndarray") if name in array)
    return array


def _backed(state: Any) -> Any:
    """Dates, text or categories: a type, and an array of values or of codes."""
    values = next(part for part in state[:2] if isinstance(part, np.ndarray))
    kind = next((part for part in state[:2] if isinstance(part, dict)), {})
    if "categories" not in kind:
        return values
    return np.append(np.asarray(kind["categories"]["values"], object), np.array([None]))[values]


def _arrow_text(parts: Any) -> np.ndarray:
    kind, count, _, offset, buffers = parts[:5]
    if kind not in ("string", "large_string"):
        raise InputError("A pickled DataFrame has a column of an Arrow type. Save it with to_parquet.")
    ends = np.frombuffer(buffers[1], "<i4" if kind == "string" else "<i8")[offset:][: count + 1].tolist()
    if ends != sorted(ends):
        raise ValueError("a column of text is damaged")
    return np.array([bytes(buffers[2][start:stop]).decode() for start, stop in pairwise(ends)], object)


def _index(_: Any, parts: dict[str, Any]) -> dict[str, Any]:
    """An index's labels, and those of its levels that have names and so belong among the columns."""
    if "levels" in parts:
        levels = zip(parts["names"], parts["levels"], parts["codes"], strict=True)
        named = {name: np.asarray(level["values"])[codes] for name, level, codes in levels if name}
        return {"values": None, "named": named}
    if "data" not in parts:
        return {"values": range(parts["start"], parts["stop"], parts["step"]), "named": {}}
    values = _values(parts["data"])
    return {"values": values, "named": {parts["name"]: values} if parts.get("name") else {}}


def _frame(blocks: Any, axes: Any, *_: Any) -> dict[Any, Any]:
    names, columns = axes[0]["values"], dict[int, Any]()
    if names is None:
        raise InputError("A pickled DataFrame has several levels of column names. Join them into one.")
    for values, places in blocks:
        rows = values if getattr(values, "ndim", 1) == 2 else [values]
        places = range(len(names))[places] if isinstance(places, slice) else places
        columns |= dict(zip(map(int, places), rows, strict=True))
    return axes[1]["named"] | {names[place]: columns[place] for place in sorted(columns)}


STAND_INS: StandIns = {
    # A tensor inside an ordinary pickle is a whole legacy file.
    "torch.storage._load_from_bytes": lambda data: read_legacy(io.BytesIO(data), "A pickled tensor"),
    "pandas.core.internals.managers.BlockManager": _frame,
    "pandas._libs.internals._unpickle_block": lambda values, places, *_: (_values(values), places),
    "pandas._libs.arrays.__pyx_unpickle_NDArrayBacked": lambda *_: Unfinished(_backed),
    "pandas.core.indexes.base._new_Index": _index,
    "pandas.core.indexes.datetimes._new_DatetimeIndex": _index,
    "pyarrow.lib._restore_array": _arrow_text,
    "pyarrow.lib.chunked_array": lambda chunks, *_: np.concatenate(chunks),
    "pyarrow.lib.type_for_alias": lambda name: name,
    "pyarrow.lib.py_buffer": lambda data: data,
    "builtins.slice": slice,
    **dict.fromkeys(("pandas.StringDtype", "pandas.core.arrays.string_.StringDtype"), lambda *_: None),
}
