"""Fields under names: D4RL, IQ-Learn, imitation, stable-baselines, d3rlpy, robomimic and their kin."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import Fields, axes
from mlirl.demos.options import Reading
from mlirl.demos.readers.lazy import Lazy, is_picture_or_text, is_text, peek
from mlirl.demos.readers.names import find_keys, trust
from mlirl.demos.readers.selection import root_key, select

_LABELS = ("episode", "agent", "step")


def keys_of(content: Mapping[Any, Any], reading: Reading) -> dict[str, Any]:
    """The key of each field: the user's choice, else the usual name. Empty if there are no observations."""
    chosen = {field: root_key(content, names[0]) for field, names in reading.columns.items() if names}
    taken = set(chosen.values())
    keys = find_keys(key for key in content if key not in taken)
    if "observations" in chosen:
        keys.pop("next_observations", None)  # They would not have the chosen parts.
    keys = {field: key for field, key in keys.items() if field not in reading.columns} | chosen
    return keys if keys.get("observations") is not None else {}


def take(content: Mapping[Any, Any], keys: dict[str, Any], reading: Reading, source: str) -> dict[str, Any]:
    """The values of each field. Text among keyed observations is left out, and pictures beside vectors."""
    values = {}
    for field, key in keys.items():
        if reading.columns.get(field):
            values[field] = select(content, reading.columns[field], source)
        elif key not in content:
            raise InputError(f"{source} has no {key!r}, but the first entry has.")
        else:
            images = reading.images or not _has_vectors(content[key])
            values[field] = _numbers_only(content[key], str(key), reading, images)
    return values


def unused_keys(content: Mapping[Any, Any], keys: dict[str, Any], reading: Reading) -> list[Any]:
    chosen = {root_key(content, name) for names in reading.columns.values() for name in names}
    used = chosen | set(keys.values())
    return [key for key in content if key not in used]


def read(content: Mapping[Any, Any], reading: Reading, source: str) -> Recording:
    """One mapping, whose values hold one row a step or one entry an episode."""
    keys = keys_of(content, reading)
    values, unused = take(content, keys, reading, source), unused_keys(content, keys, reading)
    if not isinstance(values["observations"], Mapping) and is_text(values["observations"]):
        raise InputError(f"{source} lists text or image files as observations. Save the frames as arrays.")
    if {"obs", "acts", "indices"} <= set(content):
        unused.remove("indices")
        values["lengths"] = np.diff(
            content["indices"].astype(np.int64), prepend=0, append=len(content["acts"])
        )
        reading.ignore(unused)
        return replace(assemble(values, keys, reading, source, by_episode=False), format="imitation-npz")
    reading.ignore(unused)
    by_episode = Fields(
        **{
            name: values.get(name)
            for name in ("observations", "actions", "rewards", "terminated", "truncated")
        }
    ).is_by_episode()
    hints = {} if by_episode else _hints(content, unused)
    demos = assemble(values, keys, reading, source, hints=hints)
    starts_alone = keys.get("starts") == "episode_starts" and keys.keys() <= {
        "observations",
        "actions",
        "rewards",
        "starts",
    }
    return replace(demos, format="iq-learn" if by_episode else "stable-baselines" if starts_alone else "d4rl")


def assemble(
    values: dict[str, Any],
    keys: dict[str, Any],
    reading: Reading,
    source: str,
    *,
    by_episode: bool | None = None,
    hints: dict[str, np.ndarray] | None = None,
) -> Recording:
    values = {field: part for field, part in values.items() if part is not None}
    steps = values.get("actions", values.get("rewards", values["observations"]))
    count = len(steps) if axes(steps) and not isinstance(steps, Mapping) else -1
    for field in ("last", "starts"):
        if not by_episode and field in values and (lengths := _as_lengths(values[field], count)) is not None:
            values["lengths"] = lengths
            del values[field]
    if "continues" in values and not _read_continues(values, values.pop("continues")):
        reading.ignore([keys["continues"]])
    for field in _LABELS:
        if field in values and (by_episode or not _is_label(values[field], field, count)):
            if not by_episode or field == "step":
                reading.ignore([keys[field]])
            del values[field]
    return build(Fields(**values, hints=hints or {}), source, trust(keys), reading, by_episode=by_episode)


def _is_label(values: Any, field: str, count: int) -> bool:
    if field == "episode":
        return not isinstance(values, Mapping)
    if isinstance(values, Mapping) or not 1 <= axes(values) <= 2:
        return False
    column = np.asarray(values)
    whole = column.dtype.kind != "f" or field == "step" or (column == column.round()).all()
    return bool(column.size == len(column) == count and whole)


def _as_lengths(marks: Any, count: int) -> np.ndarray | None:
    """Episode lengths from the positions of their first or last rows. None if `marks` are flags."""
    if (
        isinstance(marks, Mapping)
        or not axes(marks)
        or axes(marks[0]) > 1
        or (axes(marks[0]) and len(marks[0]) > 1)
    ):
        return None
    positions = np.ravel(marks)
    if positions.dtype.kind not in "iuf" or (positions.max(initial=0) <= 1 and len(positions) > 1):
        return None
    positions = positions.astype(np.int64)
    # Counted from 0, an episode's last row is one before its end. Counted from 1, so is its first.
    positions += int(positions[-1] == count - 1) - int(positions[0] == 1 and positions[-1] < count - 1)
    return np.diff(np.union1d(positions, [0, count]))


def _read_continues(values: dict[str, Any], continues: Any) -> bool:
    """A mask of ones and zeros is the opposite of an end flag, or else marks the rows that are no padding."""
    if isinstance(continues, Mapping) or not axes(continues):
        return False
    ragged = axes(continues) > 1 and len({len(entry) for entry in continues}) > 1
    parts = [np.asarray(entry) for entry in continues] if ragged else [np.asarray(continues)]
    if any(part.dtype.kind not in "biuf" for part in parts):
        return False
    if not ragged and parts[0].ndim == 2 and parts[0].shape[1] > 1:
        valid = parts[0] != 0
        if (valid[:, 1:] <= valid[:, :-1]).all() and (~valid).sum(axis=1).max() > 1:
            return values.setdefault("lengths", lengths := valid.sum(axis=1)) is lengths
    ends = [part == 0 for part in parts]
    steps = values.get("actions", values["observations"])
    fit = (
        len(continues) == len(steps)
        and sum(part.sum() for part in ends) <= sum(part.size for part in ends) / 2
    )
    wide = parts[0].ndim == 2 and parts[0].shape[1] > 1 and axes(values["observations"]) < 3
    if "terminated" in values or wide or not fit:
        return False
    values["terminated"] = ends if ragged else ends[0]
    return True


def _hints(content: Mapping[Any, Any], unused: list[Any]) -> dict[str, np.ndarray]:
    hints = {}
    for key in unused[:50]:
        with suppress(InputError, ValueError):
            if (
                "info" not in str(key)
                and axes(seen := peek(content, key)) in (1, 2)
                and not isinstance(seen, Mapping)
            ):
                column = np.asarray(content[key]) if np.size(seen) == len(seen) else np.empty(0)
                if column.size and column.dtype.kind in "biufUS":
                    hints[str(key)] = column.ravel()
    return hints


def _has_vectors(values: Any) -> bool:
    if isinstance(values, Mapping):
        return any(_has_vectors(peek(values, key)) for key in values)
    return not is_picture_or_text(values)


def _numbers_only(values: Any, name: str, reading: Reading, images: bool) -> Any:
    if not isinstance(values, Mapping):
        return values
    kept = {}
    for key in values:
        if (is_text if images else is_picture_or_text)(peek(values, key)):
            reading.ignore([f"{name}/{key}"])
        elif (
            not isinstance(part := _numbers_only(values[key], f"{name}/{key}", reading, images), Mapping)
            or part
        ):
            kept[key] = part
    return kept


def with_groups_opened(content: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The members of groups such as "data" and "meta" beside the top level's, and "next" as next/KEY."""
    places: dict[Any, tuple[Mapping[Any, Any], Any]] = {}
    for key in content:
        if isinstance(group := peek(content, key), Mapping):
            places |= {f"next/{inner}" if key == "next" else inner: (group, inner) for inner in group}
        else:
            places[key] = content, key
    return Lazy(places, lambda name: places[name][0][places[name][1]], lambda name: peek(*places[name]))
