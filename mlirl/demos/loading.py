"""Read demonstrations from a file, a folder, a pattern of files, or what is in memory already."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import reading as errors_of
from mlirl._io.files import PathLike
from mlirl._io.tables import table_of
from mlirl._io.unpacking import extracted
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.ends import settle_ends, with_ends
from mlirl.demos.episodes import Recording
from mlirl.demos.options import Columns, Reading, chosen_axes, chosen_columns
from mlirl.demos.readers import folders, layouts, minari, tables
from mlirl.demos.readers.containers import sniff
from mlirl.demos.readers.files import read_file, read_pair
from mlirl.demos.review import realign, review


def load_demonstrations(
    path: Any,
    *,
    actions_path: PathLike | None = None,
    time_limit: int | None = None,
    ends: Literal["auto", "cut", "terminal"] = "auto",
    shifted: bool | None = None,
    columns: Columns | None = None,
    decimal: Literal[".", ","] | None = None,
    axes: str | Sequence[str] | None = None,
    images: bool = False,
) -> Demonstrations:
    """Read demonstrations in any known layout, without running code from the file.

    Args:
        path: A file, a folder, a pattern such as "takes/*.npz", a list of files, or the id of a Minari
            dataset on this machine. Or else a DataFrame, or the dicts, lists and tuples that a file may hold.
        actions_path: The actions, when `path` holds an array of states alone.
        time_limit: The steps after which the recorded environment timed out. By default the lengths show it.
        ends: "cut" or "terminal" says how every episode ended, whatever the file's flags say.
        shifted: Whether each state stands beside the action that led to it. By default the dynamics show it.
        columns: Where to find "episode", "agent", "step", "observations", "actions", "rewards",
            "next_observations", "terminated" or "truncated", if the names do not show it. Each is one or
            several of: a column or key, a path such as "obs/arm", a pattern of columns such as "joint_*",
            a part such as "data[0:3]", and positions such as "0:3".
        decimal: For text, the decimal mark, where the numbers do not show it.
        axes: The order of an array's axes, such as "step,episode,value". By default the data show it.
        images: Also read images that lie beside vectors, under keys of their own.
    """
    if time_limit is not None and time_limit < 1:
        raise InputError(f"The time limit must be 1 step or more, not {time_limit}.")
    if ends not in ("auto", "cut", "terminal") or decimal not in (None, ".", ","):
        raise InputError("`ends` must be auto, cut or terminal, and `decimal` a point or a comma.")
    is_path = isinstance(path, str | os.PathLike)
    source = Path(path).name or str(path) if is_path else "The recording"
    reading = Reading(
        source, chosen_columns(columns), chosen_axes(axes), time_limit, shifted, decimal, images
    )
    with errors_of(path if is_path else source):
        if actions_path is not None:
            demos = read_pair(Path(path).expanduser(), Path(actions_path).expanduser(), reading, source)
        else:
            demos = _read_path(Path(path).expanduser(), reading) if is_path else _read_object(path, reading)
        reading.name_ignored()
        is_own = demos.format in ("mlirl", "minari")
        if not is_own and demos.format != "f-irl":
            demos = realign(demos, shifted)
        if ends == "auto" or demos.end_flags == "unsplit":
            demos = settle_ends(demos, time_limit, stated=time_limit is not None)
        if ends != "auto":
            demos = replace(with_ends(demos, np.full(len(demos), ends == "terminal")), end_flags="exact")
        if not is_own:
            review(demos)
    return Demonstrations(**vars(demos))


def _read_path(path: Path, reading: Reading) -> Recording:
    if folder := minari.data_folder(path):
        return minari.read(folder, reading.source)
    if path.is_dir():
        return folders.read_folder(path, reading)
    if not path.exists() and re.search(r"[*?\[]", str(path)):
        found = folders.matching(path)
        files = [
            file
            for place in found
            for file in (place.rglob("*") if place.is_dir() else [place])
            if file.is_file()
        ]
        if not files:
            raise InputError(f"No file matches {path}. Check the pattern.")
        return folders.read_files(files, reading)
    if not path.exists() and re.search(r"^\w.*-v\d+$", str(path)):
        raise InputError(
            f"{path} is not a file, nor a Minari dataset on this machine. Try `minari download {path}`."
        )
    if sniff(path) == "zip":
        with extracted(path) as folder:
            return _read_path(folder, reading)
    return read_file(path, reading, reading.source)


def _read_object(content: Any, reading: Reading) -> Recording:
    if isinstance(content, Recording):
        return content
    if (
        isinstance(content, list | tuple)
        and content
        and all(isinstance(each, str | os.PathLike) for each in content)
    ):
        return folders.read_files([Path(each).expanduser() for each in content], reading)
    if hasattr(content, "columns"):
        columns = _columns(content)
        if not len(content):
            raise InputError("The table holds no steps. Record at least one episode.")
        return replace(tables.read(table_of(columns, len(content), reading.source), reading), format="table")
    if isinstance(content, list | tuple) and content and hasattr(content[0], "columns"):
        content = list(map(_columns, content))
    elif (
        isinstance(content, list)
        and content
        and hasattr(content[0], "__dict__")
        and not isinstance(content[0], Mapping | tuple)
    ):
        content = list(map(vars, content))  # Such as imitation's trajectories.
    return layouts.read(content, reading, reading.source)


def _columns(frame: Any) -> dict[str, np.ndarray]:
    """A DataFrame's columns, with the levels of its index that have names."""
    frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = {}
    for name, column in (frame.reset_index(levels) if levels else frame).items():
        if column.dtype.kind == "M":
            values = column.to_numpy("datetime64[us]")
        elif isinstance(column.dtype, np.dtype):
            values = column.to_numpy()
        else:
            values = column.to_numpy(object, na_value=None)
        columns["_".join(map(str, name)).strip("_") if isinstance(name, tuple) else str(name)] = values
    return columns
