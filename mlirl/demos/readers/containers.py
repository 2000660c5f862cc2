"""Open a file by what its first bytes say it is, whatever its name."""

import io
import json
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io import pickled_objects
from mlirl._io.archives import (
    MAX_NESTING,
    check_nesting,
    check_unpacked_size,
    declared_size,
    open_npz,
    read_npy,
)
from mlirl._io.archives import reading as errors_of
from mlirl._io.tables import Table, read_table, read_text, table_of
from mlirl._io.unpacking import decompressed, kind_of
from mlirl.demos.options import NAME_THEM, Reading
from mlirl.demos.readers.arrow import Columns
from mlirl.demos.readers.hdf5 import open_hdf5, read_matlab
from mlirl.demos.readers.names import is_header

_REFUSED = {
    rb"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with `git lfs pull`.",
    rb"\x28\xb5\x2f\xfd|.{257}ustar|7z\xbc\xaf|Rar!": "is a packed file. Unpack it first.",
    rb"#ROSBAG|\x89MCAP|SQLite format 3": "is a ROS bag or a database. Export its topics or tables as CSV.",
    rb"\x89PNG|\xff\xd8\xff|GIF8|.{4}ftyp|RIFF": "is a picture or a video. mlirl learns from vectors.",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|html)": "is XML or a web page. Export its table as CSV.",
}
_ARROW = ("parquet", "feather", "arrow stream")
GROWTH = 4  # A number takes this many times the room in Python that it does as text.
_JSON = re.compile(r"""\s*(\{\s*["'}]|\[\s*([\[{"\]]|-?\d[\d.eE+-]*\s*[,\]]))""")
_ASIDES = re.compile(r"^[ \t]*(//|```).*", re.MULTILINE)
_SPACE = re.compile(r"\s*")
_GPX = re.compile(r"\s*(<[?!][^<]*)*<(\w+:)?gpx\b")
_ADVICE = f"A table of steps has the columns episode, step, obs_0, obs_1..., action_0... {NAME_THEM}"


def _kind_of_text(path: Path) -> str:
    with path.open("rb") as stream:
        head = stream.read(4096)
    if _GPX.match(head.replace(b"\0", b"").decode("ascii", "ignore")):
        return "gpx"
    for start, problem in _REFUSED.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(f"{path} {problem}")
    return "json" if _JSON.match(_ASIDES.sub("", read_text(path, 4096))) else "text"


@contextmanager
def open_content(packed: Path, reading: Reading) -> Iterator[tuple[str, Any]]:
    """A file's kind and content. The arrays of npz, HDF5 and Parquet files are read when asked for."""

    def objects(stream: IO[bytes]) -> Any:
        content = pickled_objects.read_objects(io.BytesIO(stream.read()), path.name)
        return content.item() if isinstance(content, np.ndarray) and content.ndim == 0 else content

    with errors_of(packed), decompressed(packed) as path, path.open("rb") as stream, ExitStack() as stack:
        if (kind := kind_of(path)) == "text":
            kind = _kind_of_text(path)
        if kind == "sb3":
            raise InputError(
                f"{path} is a Stable-Baselines3 model. Record from it with `mlirl demos record`."
            )
        if kind == "zip":
            raise InputError(f"{path} is a zip file inside another packed file. Unpack it first.")
        if kind not in ("hdf5", "matlab", *_ARROW):  # These may hold pictures that are never read.
            check_unpacked_size(declared_size(path), packed)
        readers: dict[str, Callable[[], Any]] = {
            "npz": lambda: stack.enter_context(open_npz(path, objects)),
            "npy": lambda: read_npy(stream, path.stat().st_size, path.name, objects),
            "pickle": lambda: objects(stream),
            "torch": lambda: pickled_objects.read_zip(zipfile.ZipFile(stream), path.name),
            "legacy torch": lambda: pickled_objects.read_legacy(io.BytesIO(stream.read()), path.name),
            "json": lambda: _read_json(path),
            "gpx": lambda: _read_gpx(path),
            "hdf5": lambda: stack.enter_context(open_hdf5(path, matlab=kind == "matlab")),
            "matlab": lambda: readers["hdf5"]() if stream.read(8) == b"MATLAB 7" else read_matlab(path),
            **dict.fromkeys(_ARROW, lambda: Columns([path], path.name)),
        }
        yield kind, readers[kind]() if kind in readers else _read_table(path, kind, reading)


def _read_table(path: Path, kind: str, reading: Reading) -> Table:
    accepts = partial(is_header, chosen=reading.columns)
    if kind != "text":
        from mlirl._io.tables.frames import open_table

        return open_table(path, accepts, advice=_ADVICE)
    decimal = {"decimal": reading.decimal, "decimal_advice": "Say which with demos.decimal, or --decimal."}
    return read_table(path, accepts, advice=_ADVICE, or_numbers=True, **decimal)


def _read_json(path: Path) -> Any:
    """JSON Lines come as a list of their lines."""
    check_unpacked_size(GROWTH * path.stat().st_size, path)
    text = read_text(path)
    text = _ASIDES.sub("", text) if "//" in text or "```" in text else text
    decoder, values, at = json.JSONDecoder(), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except RecursionError:
        check_nesting(MAX_NESTING + 1, path)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON, or is cut short. {error}.") from None
    content, depth = values, 0
    while isinstance(content, list | dict) and content:
        content, depth = next(iter(content.values() if isinstance(content, dict) else content)), depth + 1
        check_nesting(depth, path)
    return _as_columns(values[0]) if len(values) == 1 else values


def _as_columns(content: Any) -> Any:
    """What pandas' `to_json` writes by default, or with orient="split", as one list a column."""
    if not isinstance(content, dict) or not content:
        return content
    if {"columns", "data"} <= content.keys() <= {"columns", "data", "index"}:
        return dict(zip(content["columns"], map(list, zip(*content["data"], strict=True)), strict=True))
    for column in content.values():
        is_numbered = isinstance(column, dict) and column and all(map(str.isdigit, column))
        if not is_numbered or any(isinstance(cell, dict) for cell in column.values()):
            return content
    return {name: list(column.values()) for name, column in content.items()}


def _read_gpx(path: Path) -> Table:
    """Each segment of a track, and each route, is an episode. Without times, each point is a step."""
    check_unpacked_size(GROWTH * path.stat().st_size, path)
    if "<!ENTITY" in (text := read_text(path)):
        raise InputError(f"{path} defines XML entities, which GPX has no use for. Export it again.")
    root = ElementTree.fromstring(text.lstrip())
    runs = [run.findall("{*}trkpt") for run in root.iterfind("{*}trk/{*}trkseg")]
    runs = runs or [run.findall("{*}rtept") for run in root.iterfind("{*}rte")]
    if not (points := [point for run in runs for point in run]):
        raise InputError(f"{path} holds no track or route. Export the recorded track, not its waypoints.")
    columns: dict[str, Any] = {"episode": [number for number, run in enumerate(runs, 1) for _ in run]}
    columns |= {axis: [point.get(axis) for point in points] for axis in ("lon", "lat")}
    for name in ("time", "ele"):
        if any(cells := [point.findtext(f"{{*}}{name}") for point in points]):
            columns[name] = cells
    columns.setdefault("time", list(range(len(points))))
    return table_of(columns, len(points), path.name)
