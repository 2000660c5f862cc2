"""Fields without names: bare arrays of states and actions, and tuples such as (state, action, reward)."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables import table_of
from mlirl.demos.axes import in_axis_order
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import Fields, as_rows, axes, is_dense, rows_differ
from mlirl.demos.options import Reading
from mlirl.demos.readers import keyed, tables
from mlirl.demos.readers.lazy import is_text

MOST_PARTS = 8
_BY_POSITION = "name the parts by position, as in demos.columns.observations=0 demos.columns.actions=1."


def is_array(content: Any) -> bool:
    if is_dense(content) or not isinstance(content, list | tuple | np.ndarray):
        return is_dense(content) and content.ndim >= 2
    return axes(content) >= 2 and not is_text(content) and all(axes(entry) for entry in content)


def read_arrays(states: Any, others: dict[str, Any], reading: Reading, source: str) -> Recording:
    """One row a step, or one entry an episode. `others` holds further fields, from files of their own."""
    single = axes(states) == 1 or (axes(states) == 2 and len({len(row) for row in states[:100]}) == 1)
    single = single and "episode" not in (reading.axes or ())

    given = {"observations": states, **others}
    for name, values in given.items():
        rows = partial(as_rows, what=f"{source}: the {name}")
        given[name] = rows(values) if single or is_dense(values) else list(map(rows, values))
    fields = Fields(**given)
    if reading.columns and not others:
        values = in_axis_order(fields, source, reading, not single).observations
        return _read_chosen(values, single, replace(reading, axes=None), source)
    if not others:
        reading.say(
            f"{reading.source} holds states alone. Name their actions' file with demos.actions_path or "
            "--actions, or their columns as in demos.columns.observations=0:3 demos.columns.actions=3:5."
        )
    return replace(build(fields, source, "terminal", reading, by_episode=not single), format="f-irl")


def _read_chosen(values: Any, single: bool, reading: Reading, source: str) -> Recording:
    if single:
        table = table_of({str(index): column for index, column in enumerate(values.T)}, len(values), source)
        return replace(tables.read(table, reading), format="table")
    if "observations" not in reading.columns:
        raise InputError(f"Name the observations in {source} too, as in demos.columns.observations=0:3.")
    return replace(keyed.read({"": values}, reading, source, by_episode=True), format="f-irl")


def is_record(content: Any) -> bool:
    """Whether a sequence holds different things, as against rows or episodes of one kind."""
    parts: list[Any] = list(content[: MOST_PARTS + 1]) if isinstance(content, list | tuple) else []
    if not 2 <= len(parts) <= MOST_PARTS:
        return False
    is_tuple, kinds = isinstance(content, tuple), set(map(_kind, parts))
    if kinds == {(0, 0)}:  # Discrete states and actions, but not a point such as (x, y).
        is_discrete = all(isinstance(part, int | np.integer) for part in parts[:2])
        return is_discrete and (isinstance(parts[-1], bool | np.bool_) or (is_tuple and len(parts) > 2))
    if len(kinds) > 1:  # Unless they are episodes of shape (values, steps), as in a MATLAB cell array.
        shapes: list[tuple[int, ...]] = [getattr(part, "shape", ()) for part in parts]
        return not all(len(shape) == 2 and shape[0] == shapes[0][0] < shape[1] for shape in shapes)
    is_pair = is_tuple and len(parts) <= 3 and not isinstance(parts[0], Mapping | tuple)
    return is_pair and 0 <= len(parts[0]) - len(parts[1]) <= 1


def _kind(part: Any) -> tuple[int, int]:
    depth = axes(part)
    while axes(part) > 1 and not isinstance(part, Mapping) and len(part):
        part = part[0]
    if isinstance(part, Mapping):
        return -1, 0
    # Episodes of discrete states differ in length and in nothing else.
    whole = depth == 1 and len(part) > MOST_PARTS and isinstance(part[0], int | np.integer)
    return depth, len(part) if axes(part) and not whole else 0


def read_tuple(parts: Sequence[Any], reading: Reading, source: str, episode: Any = None) -> Recording:
    """`parts` each hold one row a step, or one entry an episode. Users name them by position, from 0."""
    content = {str(position): part for position, part in enumerate(parts)}
    if "observations" not in reading.columns:
        keys = _roles(content, source)
        told = ", ".join(f"{field} ({key})" for key, field in sorted(zip(keys.values(), keys, strict=True)))
        reading.say(f"{reading.source} has no names, so its parts are read as {told}. If not, {_BY_POSITION}")
        reading = replace(reading, columns={field: [key] for field, key in keys.items()} | reading.columns)
    if episode is not None:
        content["episode"] = episode
    return replace(keyed.read(content, reading, source, None if episode is None else False), format="tuples")


def _roles(content: dict[str, Any], source: str) -> dict[str, str]:
    """State, action, reward, terminated and truncated, in this order, with a next state among them."""
    nested = Fields(content["0"], content["1"]).is_by_episode() and not isinstance(content["0"], Mapping)
    rest = {}
    for key, values in content.items():
        sample = values[0] if nested and axes(values) > 1 else values if axes(values) else [values]
        with suppress(InputError):  # Such as for the info dicts.
            rest[key] = as_rows(sample if isinstance(sample, Mapping) else sample[:5000], source)
    keys, first = {"observations": "0"}, rest.pop("0", np.empty((0, 0)))
    layout = (first.shape, first.dtype.names)
    alike = [key for key, part in rest.items() if (part.shape, part.dtype.names) == layout]
    following = [key for key in alike if 2 * rows_differ(rest[key][:-1], first[1:]).sum() < len(first) - 1]
    # Shuffled transitions do not follow one another, but keep the next state in its usual place.
    following += [key for key in ("3", "2") if key in alike and (first[0].size > 1 or len(content) > 4)]
    others = [key for key, part in rest.items() if key not in following[:1] and not part.dtype.names]
    keys |= {role: at[0] for role, at in (("next_observations", following), ("actions", others)) if at}
    scalars = [key for key in others[1:] if rest[key].size == len(rest[key])]
    for key in scalars:
        part, is_flag = rest[key], np.isin(rest[key], (0, 1)).all()
        if part.dtype != bool and "rewards" not in keys and (key == scalars[0] or not is_flag):
            if len(scalars) == 1 and is_flag and np.ptp(part) and key > keys.get("next_observations", ""):
                raise InputError(
                    f"{source}: part {key} of its tuples is 0 or 1, so it may be a reward or an end flag. "
                    f"Give demos.columns.rewards={key} or demos.columns.terminated={key}, and {_BY_POSITION}"
                )
            keys["rewards"] = key
        elif is_flag and "truncated" not in keys:
            inverted = part.dtype != bool and part.mean() > 0.5 and not nested
            ends = keys.keys() & {"terminated", "continues"}
            keys["truncated" if ends else "continues" if inverted else "terminated"] = key
    return keys
