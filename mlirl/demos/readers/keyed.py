"""Fields under names, as in D4RL, IQ-Learn, imitation and their kin, and the parts that a user names."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import (
    Fields,
    axes,
    columns_of,
    first_leaf,
    is_dense,
    is_picture,
    is_text,
    peek,
)
from mlirl.demos.options import LABELS, Reading, listing, parse
from mlirl.demos.readers.names import find_keys, trust

Content = Mapping[Any, Any]
Named = dict[str, Any]  # by field


def keys_of(content: Content, reading: Reading) -> Named:
    """The key of each field: the user's choice, else the usual name. Empty if there are no observations."""
    chosen = {field: _root_key(content, names[0]) for field, names in reading.columns.items() if names}
    keys = find_keys(key for key in content if key not in chosen.values())
    if "env_states" in content and not ("observations" in keys and axes(peek(content, keys["observations"]))):
        keys["observations"] = "env_states"  # ManiSkill's downloads hold only the simulator's states.
    if "observations" in chosen:
        keys.pop("next_observations", None)  # They would not have the chosen parts.
    keys = {field: key for field, key in keys.items() if field not in reading.columns} | chosen
    return keys if keys.get("observations") is not None else {}


def take(content: Content, keys: Named, reading: Reading, source: str) -> Named:
    """The values of each field. Text among keyed observations is left out, and pictures beside vectors."""
    values = {}
    for field, key in keys.items():
        if reading.columns.get(field):
            parts = [_part(content, choice, source) for choice in reading.columns[field]]
            values[field] = parts[0] if len(parts) == 1 else _side_by_side(parts)
        elif key not in content:
            raise InputError(f"{source} has no {key!r}, but the first entry has.")
        else:
            vectors = _numbers_only(content[key], str(key), Reading(source), images=False)
            images = reading.images or (isinstance(vectors, Mapping) and not vectors)
            values[field] = _numbers_only(content[key], str(key), reading, images)
    chosen = {_root_key(content, name) for names in reading.columns.values() for name in names}
    reading.ignore(key for key in content if key not in chosen and key not in keys.values())
    observations = values["observations"]
    if is_text(observations) or (isinstance(observations, Mapping) and not observations):
        raise InputError(
            f"{source} has text, or nothing, under {keys['observations']!r}. Save numbers and frames as "
            f"arrays, or give demos.columns.observations. Its keys are {listing(map(str, content))}."
        )
    return {field: part for field, part in values.items() if part is not None}


def read(content: Content, reading: Reading, source: str, by_episode: bool | None = None) -> Recording:
    """One mapping, whose values hold one row a step or one entry an episode."""
    keys = keys_of(content, reading) or {"observations": None}
    if all(key in content for key in ("obs", "acts", "indices")):
        values = take(content, keys | {"lengths": "indices"}, reading, source)
        values["lengths"] = np.diff(values["lengths"], prepend=0, append=len(values["actions"]))
        return replace(assemble(values, keys, reading, source, False), format="imitation-npz")
    values = take(content, keys, reading, source)
    is_block = Fields(**{field: values[field] for field in values.keys() - {"continues"}}).is_by_episode()
    demos = assemble(values, keys, reading, source, by_episode)
    if set(keys.values()) != {"obs", "actions", "rewards", "episode_starts"}:
        return replace(demos, format="iq-learn" if is_block else "d4rl")
    if np.ptp(demos.lengths):  # This library's recorder runs each episode until Gym's `done`.
        episodes = [replace(each, terminated=True) for each in demos.episodes]
        demos = replace(demos, episodes=episodes, end_flags="done")
    return replace(demos, format="stable-baselines")


def assemble(values: Named, keys: Named, reading: Reading, source: str, by_episode: bool | None) -> Recording:
    """Bring the fields that have several forms into one, and build the episodes."""
    steps = first_leaf(values.get("actions", values.get("rewards", values["observations"])))
    count = len(steps) if axes(steps) else -1
    has_few_labels = "episode" in reading.columns and np.size(values.get("episode", 0)) < count
    for field in ("last", "starts", *["episode"] * has_few_labels) if not by_episode else ():
        if field in values and (lengths := _as_lengths(values[field], count)) is not None:
            values["lengths"] = lengths
            del values[field]
    if "continues" in values and not _read_continues(values, values.pop("continues")):
        reading.ignore([keys["continues"]])
    for field in LABELS:
        if field in values and (by_episode or not _is_label(values[field], field, count)):
            if field in reading.columns and not by_episode:
                raise InputError(f"{source}: the {field} under {keys[field]!r} must be one value a step.")
            reading.ignore([keys[field]] * (not by_episode or field == "step"))
            del values[field]
    marks_success = "robomimic" in reading.conventions and keys.get("terminated") == "dones"
    return build(Fields(**values), source, "absent" if marks_success else trust(keys), reading, by_episode)


def _is_label(values: Any, field: str, count: int) -> bool:
    column = np.asarray(values if 1 <= axes(values) <= 2 and not isinstance(values, Mapping) else [])
    whole = column.dtype.kind != "f" or field != "agent" or (column == column.round()).all()
    return bool(column.size == len(column) == count and whole)


def _as_lengths(marks: Any, count: int) -> np.ndarray | None:
    """Episode lengths from themselves, or from the positions of first or last rows. None for flags."""
    if isinstance(marks, Mapping) or not axes(marks) or np.size(marks[0]) > 1:
        return None
    positions = np.ravel(marks)
    if positions.dtype.kind not in "iuf" or (positions.max(initial=0) <= 1 and len(positions) > 1):
        return None
    positions = positions.astype(np.int64)
    if positions.sum() == count and positions.min() > 1:
        return positions
    # Counted from 0, an episode's last row is one before its end. Counted from 1, so is its first.
    positions += int(positions[-1] == count - 1) - int(positions[0] == 1 and positions[-1] < count - 1)
    return np.diff(np.union1d(positions, [0, count]))


def _read_continues(values: Named, continues: Any) -> bool:
    """A mask of ones and zeros is the opposite of an end flag, or else marks the rows that are no padding."""
    if isinstance(continues, Mapping) or not axes(continues):
        return False
    ragged = axes(continues) > 1 and len({len(entry) for entry in continues}) > 1
    parts = [np.asarray(entry) for entry in continues] if ragged else [np.asarray(continues)]
    if not all(map(is_dense, parts)):
        return False
    ends, is_block = [part == 0 for part in parts], parts[0].ndim == 2 and parts[0].shape[1] > 1
    is_padding = is_block and not ragged and (ends[0][:, 1:] >= ends[0][:, :-1]).all()
    if is_padding and ends[0].sum(axis=1).max() > 1:
        return values.setdefault("lengths", lengths := (~ends[0]).sum(axis=1)) is lengths
    is_rare = sum(part.sum() for part in ends) <= sum(part.size for part in ends) / 2
    fits = len(continues) == len(values["actions" if "actions" in values else "observations"])
    if "terminated" in values or not (is_rare and fits) or (is_block and axes(values["observations"]) < 3):
        return False
    values["terminated"] = ends if ragged else ends[0]
    return True


def _is_encoded(values: Any, name: str) -> bool:
    """Frames as rows of JPEG bytes, as ALOHA saves them."""
    is_bytes = is_dense(values) and values.dtype == np.uint8 and values.ndim == 2 and values.shape[1] > 256
    return is_bytes and bool(re.search(r"image|rgb|cam|jpe?g|png|colou?r|depth", name, re.IGNORECASE))


def _numbers_only(values: Any, name: str, reading: Reading, images: bool) -> Any:
    if isinstance(values, list) and values and isinstance(values[0], Mapping):
        reading.ignore(f"{name}/{key}" for key, part in values[0].items() if isinstance(part, str))
    if not isinstance(values, Mapping):
        return values
    kept = {}
    for key in values:
        seen, path = peek(values, key), f"{name}/{key}"
        if is_text(seen) or _is_encoded(seen, path) or (is_picture(seen) and not images):
            reading.ignore([path])
        elif not isinstance(part := _numbers_only(values[key], path, reading, images), Mapping) or part:
            kept[key] = part
    return kept


def _root_key(content: Content, choice: str) -> Any:
    """The key of `content` under which a choice such as "obs/arm" or "data[0:3]" lies, or None."""
    name = choice if choice in map(str, content) else parse(choice)[0]
    for wanted in (name, *(name[: found.start()] for found in re.finditer(r"[./]", name))):
        for same in (str, plain_name):
            if matches := [key for key in content if same(key) == same(wanted)]:
                return matches[0]
    return None


def _part(content: Any, choice: str, source: str) -> Any:
    if isinstance(content, list | tuple) and content and isinstance(content[0], Mapping):
        return [_part(entry, choice, source) for entry in content]
    key = _root_key(content, choice) if isinstance(content, Mapping) else None
    if key is None:
        there = f" The keys there are {listing(map(str, content))}." if isinstance(content, Mapping) else ""
        raise InputError(f"{source} has no {choice!r}.{there}")
    name, columns = (choice, None) if str(key) == choice else parse(choice)
    if plain_name(key) != plain_name(name):
        return _part(content[key], choice.strip()[len(str(key)) + 1 :], source)
    return columns_of(content[key], columns, f"{source}: {choice}")


def _side_by_side(parts: list[Any]) -> Any:
    depth = max(2, *map(axes, parts))
    if depth > 2 and not all(map(is_dense, parts)):
        return [_side_by_side(list(entries)) for entries in zip(*parts, strict=True)]
    arrays = [part if part.ndim == depth else part[..., None] for part in map(np.asarray, parts)]
    return np.concatenate(arrays, axis=-1)
