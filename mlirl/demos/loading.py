"""Read demonstrations from a file, a folder, a pattern of files, or what is in memory already.

There is one pass. `readers` find the fields, `building` cuts them into episodes, and `ends` says how
those ended. `fitting` then holds them against an environment.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import reading as errors_of
from mlirl._io.files import PathLike
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.ends import align, as_stated
from mlirl.demos.episodes import Recording, join
from mlirl.demos.options import AUTORESETS, ENDS, Columns, Reading, chosen_axes, chosen_columns, listing
from mlirl.demos.readers import files, layouts

log = logging.getLogger(__name__)

LATE_OPTIONS = ("time_limit", "ends", "action_range")  # These also apply to what has been read already.
READING_OPTIONS = (*LATE_OPTIONS, "actions_path", "shifted", "autoreset", "split", "decimal", "axes")


def load_demonstrations(
    path: Any,
    *,
    actions_path: PathLike | None = None,
    time_limit: int | None = None,
    ends: Literal["auto", "cut", "terminal", "early"] = "auto",
    shifted: bool | None = None,
    autoreset: Literal["next_step", "same_step", "flag_first"] | None = None,
    action_range: Sequence[Any] | None = None,
    split: str | None = None,
    columns: Columns | None = None,
    decimal: Literal[".", ","] | None = None,
    axes: str | Sequence[str] | None = None,
    images: bool = False,
) -> Demonstrations:
    """Read demonstrations in any known layout, without running code from the file.

    Args:
        path: A file, a folder, a pattern such as "takes/*.npz", or the id of a Minari dataset on this
            machine. Or else a DataFrame, `Demonstrations`, or the dicts, lists and tuples that a file may
            hold. A list of paths or of `Demonstrations` is joined in its order.
        actions_path: The actions, when `path` holds an array of states alone.
        time_limit: The steps after which the recorded environment timed out.
        ends: How the episodes ended, whatever the flags say: all were "cut", all are "terminal", or those
            that end "early", before the time limit, are terminal.
        shifted: Whether each state stands beside the action that led to it.
        autoreset: In a vector environment's log, whether the row after an end flag only resets
            ("next_step") or begins an episode ("same_step"), or the flagged row does ("flag_first").
        action_range: The low and high values that stand for the bounds of the environment's actions, each a
            number or one for each component.
        split: The part of a robomimic, LeRobot or Hugging Face dataset to read, such as "train".
        columns: Where to find "episode", "agent", "step", "observations", "actions", "rewards",
            "next_observations", "terminated" or "truncated", if the names do not show it. Each is one or
            several of: a column or key, a path such as "obs/arm", a pattern of columns such as "joint_*",
            a part such as "data[0:3]", and positions such as "0:3".
        decimal: For text, the decimal mark, where the numbers do not show it.
        axes: The order of an array's axes, such as "step,episode,value". By default their sizes show it.
        images: Also read images that lie beside vectors, under keys of their own.
    """
    if time_limit is not None and time_limit < 1:
        raise InputError(f"The time limit must be 1 step or more, not {time_limit}.")
    choices = {"ends": (ends, ENDS), "autoreset": (autoreset, AUTORESETS), "decimal": (decimal, ".,")}
    for name, (value, allowed) in choices.items():
        if value not in (None, *allowed):
            raise InputError(f"{name} is {value!r}, but must be one of {listing(map(repr, allowed))}.")
    is_path = isinstance(path, str | os.PathLike)
    source = Path(path).name or str(path) if is_path else "The recording"
    options = (time_limit, shifted, decimal, images, autoreset, split)
    reading = Reading(source, chosen_columns(columns), chosen_axes(axes), *options)
    with errors_of(path if is_path else source):
        if actions_path is not None:
            demos = files.read_pair(Path(path).expanduser(), Path(actions_path).expanduser(), reading)
        else:
            demos = files.read(Path(path).expanduser(), reading) if is_path else _read_object(path, reading)
    if split is not None and "split" not in reading.conventions:
        raise InputError(f"{source} has no splits. Leave demos.split out.")
    if reading.ignored:
        log.info(f"Not read from {source}: {listing(reading.ignored)}.")
    # What is in our own form has been aligned before.
    if shifted or not (isinstance(demos, Demonstrations) or demos.format in ("mlirl", "minari")):
        demos = align(demos, reading)
    demos = as_stated(demos, time_limit, ends, conventions=reading.conventions)
    if action_range is not None and len(action_range):
        demos = replace(demos, action_range=_checked_range(action_range))
    return Demonstrations(**vars(demos))


def _read_object(content: Any, reading: Reading) -> Recording:
    listed = list(content) if isinstance(content, list | tuple) else [content]
    if listed and all(isinstance(each, Recording) for each in listed):
        return listed[0] if len(listed) == 1 else join(listed, reading.source)
    if listed and all(isinstance(each, str | os.PathLike) for each in listed):
        return files.read_several([Path(each).expanduser() for each in listed], reading)
    return layouts.read(content, reading, reading.source)


def _checked_range(action_range: Sequence[Any]) -> list[Any]:
    try:
        low, high = np.broadcast_arrays(*(np.array(end, np.float64) for end in action_range))
        if np.isfinite([low, high]).all() and (low < high).all():
            return [low.tolist(), high.tolist()]
    except (TypeError, ValueError):
        pass
    raise InputError(f"demos.action_range is {list(action_range)}, but must be [low,high] with low < high.")
