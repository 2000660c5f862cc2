"""Find the fields in whatever a container holds: a table, named or bare arrays, tuples, or lists of those."""

import re
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import Lazy, check_nesting
from mlirl._io.tables import Table, natural_order, plain_name, table_of
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording, join
from mlirl.demos.fields import Fields, as_rows, axes, is_boxed, is_dense, is_text, peek, rows_differ
from mlirl.demos.options import NAME_THEM, Reading
from mlirl.demos.readers import keyed, libraries, tables
from mlirl.demos.readers.keyed import Content
from mlirl.demos.readers.names import find_keys, names_fields
from mlirl.demos.steps import in_axis_order

_WRAPPERS = (
    *("data", "episodes", "trajectories", "demos", "demonstrations", "steps", "transitions", "tracks"),
    *("paths", "rollouts", "frames", "features", "geometry"),
)
MOST_PARTS = 8
_BY_POSITION = "name the parts by position, as in demos.columns.observations=0 demos.columns.actions=1."


def read(content: Any, reading: Reading, source: str) -> Recording:
    if hasattr(content, "columns"):
        return replace(tables.read(_table_of_frame(content), reading), format="table")
    with understanding(content := _as_data(content), source):
        if demos := _read(content, reading, source, 0):
            return demos
        raise LookupError


@contextmanager
def understanding(content: Any, source: str) -> Iterator[None]:
    """Arrays that do not go together fail in many ways. None of them means that the file is damaged."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        problem = f"{source} holds {describe(content)}, which is not a known layout."
        raise InputError(f"{problem} {NAME_THEM}") from error


def _table_of_frame(frame: Any) -> Table:
    from mlirl._io.tables.frames import open_table

    return open_table(frame, lambda _: True)


def _as_data(content: Any) -> Any:
    """Objects in memory, read as their pickles are: a DataFrame as its columns, others as attributes."""
    if hasattr(content, "columns"):
        table = _table_of_frame(content)
        return {name: table.cells(name) for name in table.names}
    if isinstance(content, deque) or (isinstance(content, list) and content and _is_object(content[0])):
        return list(map(_as_data, content))
    return vars(content) if _is_object(content) else content


def _is_object(content: Any) -> bool:
    return hasattr(content, "__dict__") and not isinstance(content, Mapping | Table | tuple | np.ndarray)


def _read(content: Any, reading: Reading, source: str, depth: int) -> Recording | None:
    check_nesting(depth, source)
    if isinstance(content, Table):
        return tables.read(content, reading)
    if isinstance(content, np.ndarray) and content.dtype.names:
        content = {name: content[name] for name in content.dtype.names}
    if isinstance(content, Mapping):
        return _read_mapping(libraries.in_plain_form(content, reading, source), reading, source, depth)
    content = content.tolist() if is_boxed(content) and content.ndim else content
    if isinstance(content, list | tuple) and content:
        return _read_list(content, reading, source, depth)
    return read_arrays(content, {}, reading, source) if _is_array(content) else None


def _read_mapping(content: Content, reading: Reading, source: str, depth: int) -> Recording | None:
    if keyed.keys_of(content, reading):
        return keyed.read(content, reading, source)
    if entries := libraries.d3rlpy_episodes(content, reading):
        demos = _read_records(entries, reading, source, depth)
        return demos and replace(demos, format="d3rlpy")
    seen = {key: peek(content, key) for key in content}
    flat = [key for key, values in seen.items() if not isinstance(values, Mapping) and axes(values) in (1, 2)]
    if names_fields(list(map(str, flat)), reading.columns):
        count = Counter(len(seen[key]) for key in flat).most_common(1)[0][0]
        kept = {str(key): key for key in flat if len(seen[key]) == count}
        reading.ignore(key for key in content if str(key) not in kept)
        table = table_of(Lazy(kept, lambda name: content[kept[name]]), count, source)
        return replace(tables.read(table, reading), format="table")
    entries = libraries.robomimic_episodes(content, reading) or _inner(content, seen, reading)
    demos = _read(entries, reading, source, depth + 1)
    if demos and demos.format == "cs285" and not any(isinstance(each, list) for each in seen.values()):
        return replace(demos, format="episode-groups")
    return demos


def _inner(content: Content, seen: dict[Any, Any], reading: Reading) -> Any:
    """What lies a level down: under one key, or as one entry an episode."""
    inner = [key for key, values in seen.items() if _is_container(values)]
    wrappers = [key for key in inner if plain_name(key) in _WRAPPERS]
    numbered = [key for key in inner if re.fullmatch(r"\D*\d+", str(key))]
    is_one = wrappers or (len(inner) == 1 and not numbered)
    # Entries such as "left" and "right" are episodes if they have fields, and unknown fields if not.
    named = [key for key in inner if isinstance(seen[key], Mapping) and _has_fields(seen[key], reading)]
    numbered.sort(key=lambda key: natural_order(str(key)))
    chosen = (wrappers or inner)[:1] if is_one else numbered or named
    reading.ignore(sorted(map(str, set(content) - set(chosen))))
    return content[chosen[0]] if is_one else [content[key] for key in chosen]


def _has_fields(content: Content, reading: Reading) -> bool:
    return bool(keyed.keys_of(content, reading)) or names_fields(list(map(str, content)), reading.columns)


def _is_container(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return bool(values.ndim > 1 or values.dtype.names or (is_boxed(values) and not is_text(values)))
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return isinstance(values[0] if is_list else values, Mapping) or (is_list and axes(values) > 1)


def _read_list(content: Sequence[Any], reading: Reading, source: str, depth: int) -> Recording | None:
    first = content[0]
    if all(isinstance(entry, Mapping) for entry in content):
        return _read_records(content, reading, source, depth)
    if _is_record(content) and not _is_record(first):
        return _read_tuple(content, reading, source)
    if _is_record(first):
        return _read_tuple(_transposed(content, source), reading, source)
    if isinstance(first, list | tuple | np.ndarray) and axes(first) and len(first):
        is_dict, is_tuple = isinstance(first[0], Mapping), _is_record(first[0])
        if is_dict or is_tuple:
            steps = [step for entry in content for step in entry]
            episode = np.repeat(np.arange(len(content)), [len(entry) for entry in content])
            if is_tuple:
                return _read_tuple(_transposed(steps, source), reading, source, episode)
            return _read_steps(steps, reading, source, episode)
    return read_arrays(content, {}, reading, source) if _is_array(content) else None


def _transposed(records: Sequence[Any], source: str) -> list[list[Any]]:
    for number, record in enumerate(records, 1):
        if not isinstance(record, list | tuple) or len(record) != len(records[0]):
            raise InputError(f"{source}: entry {number} lacks the {len(records[0])} parts of entry 1.")
    return [list(part) for part in zip(*records, strict=True)]


def _read_records(entries: Sequence[Content], reading: Reading, source: str, depth: int) -> Recording | None:
    """Each entry is a step or an episode."""
    if all(len(entry) == 1 for entry in entries) and isinstance(next(iter(entries[-1].values())), Mapping):
        kinds = Counter(next(iter(entry)) for entry in entries)  # As in TrajNet's {"track": ...} lines.
        kind = kinds.most_common(1)[0][0]
        if not find_keys([kind]).keys() & {"observations"}:
            reading.ignore(kinds.keys() - {kind})
            return _read([entry[kind] for entry in entries if kind in entry], reading, source, depth + 1)
    if len(entries) > 2 and not keyed.keys_of(entries[0], reading) and keyed.keys_of(entries[1], reading):
        reading.ignore(entries[0])  # A first line about the recording.
        entries = entries[1:]
    if "eps_id" in entries[0] and "obs" in entries[0] and axes(entries[0]["eps_id"]):
        return keyed.read(libraries.joined_batches(entries, reading, source), reading, source)
    keys = keyed.keys_of(entries[0], reading)
    if keys and _are_episodes(entries, keys):
        return replace(_read_entries(entries, reading, source), format="cs285")
    if keys or (names_fields(list(map(str, entries[0])), reading.columns) and _are_rows(entries)):
        return _read_steps(entries, reading, source, None)
    several = replace(reading, one_of_many=reading.one_of_many or len(entries) > 1)
    parts = []
    for number, entry in enumerate(entries, 1):
        if (part := _read(entry, several, f"{source}, entry {number}", depth + 1)) is None:
            return None
        parts.append(part)
    return join(parts, source)


def _are_episodes(entries: Sequence[Content], keys: dict[str, Any]) -> bool:
    """The rule is that for named arrays, with each key's values end to end."""
    whole = [each for each in entries[:100] if all(key in each for key in keys.values())] or entries[:1]
    named = {field: [peek(each, keys[field]) for each in whole] for field in keys.keys() - {"continues"}}
    # An episode's `reward` may be its total, and is then refused.
    is_long = axes(named.get("actions")) > 2 and len(named["actions"][0]) > 1
    return is_long or Fields(**named).is_by_episode()


def _are_rows(entries: Sequence[Content]) -> bool:
    """Whether entries hold single values and vectors of one size, and not a series an episode."""
    series = [{plain_name(key): each[key] for key in each if axes(each[key])} for each in entries[:100]]
    sizes = {len(values) for each in series for values in list(each.values())[:1]}
    return len(sizes) <= 1 and not series[0].keys() & {"x", "lon", "longitude", "obs0", "t", "time"}


def _read_entries(entries: Sequence[Content], reading: Reading, source: str) -> Recording:
    """One mapping of arrays an episode."""
    entries = [libraries.in_plain_form(entry, reading, source) for entry in entries]
    keys = keyed.keys_of(entries[0], reading)
    if any(axes(peek(entries[0], keys[field])) for field in keys.keys() & {"episode", "starts", "lengths"}):
        return join([keyed.read(entry, reading, source) for entry in entries], source)  # Batches of episodes.
    taken = [keyed.take(entry, keys, reading, f"{source}, entry {at}") for at, entry in enumerate(entries, 1)]
    values = {field: [entry.get(field) for entry in taken] for field in taken[0]}
    return keyed.assemble(values, keys, reading, source, by_episode=True)


def _read_steps(steps: Sequence[Content], reading: Reading, source: str, episode: Any) -> Recording | None:
    """One mapping a step. Where some lack a value, or the values have names of their own, it is a table."""
    if isinstance(steps[0].get("next"), Mapping):
        steps = [libraries.in_plain_form(step, reading, source) for step in steps]
    names = dict.fromkeys(name for step in steps for name in step)
    listed = {name: [step.get(name) for step in steps] for name in names}
    listed |= {} if episode is None else {"episode": episode}
    columns, flat = libraries.in_plain_form(listed, reading, source), dict[str, Any]()
    keys = keyed.keys_of(columns, reading)
    if keys and not any(value is None for key in keys.values() if key in columns for value in columns[key]):
        return replace(keyed.read(columns, reading, source, by_episode=False), format="transitions")
    for name in columns:
        inner = next((value for value in columns[name] if value is not None), None)
        if isinstance(inner, Mapping):
            flat |= {f"{name}.{key}": [(value or {}).get(key) for value in columns[name]] for key in inner}
        else:
            flat.setdefault(str(name), columns[name])
    if not names_fields(list(flat), reading.columns):
        return None
    return replace(tables.read(table_of(flat, len(steps), source), reading), format="transitions")


def describe(content: Any, depth: int = 0) -> str:
    """What a container holds, with the shapes that tell a user which part is which."""
    if isinstance(content, np.ndarray) and not content.dtype.hasobject:
        return f"an array of shape {content.shape}" if not depth else str(content.shape)
    if isinstance(content, Mapping) and content:
        if depth > 2:
            return "{...}"
        shown = list(content)[: 20 // (1 + 2 * depth)]
        parts = [f"{str(key)[:30]!r}: {describe(peek(content, key), depth + 1)}" for key in shown]
        return "{" + ", ".join(parts) + ", ..." * (len(content) > len(parts)) + "}"
    if isinstance(content, list | tuple | np.ndarray) and axes(content) and len(content):
        first = f", first {describe(content[0], depth + 1)}" if depth < 3 else ""
        return f"a list of {len(content)}{first}"
    if isinstance(content, str | bytes):
        return "text"
    return "a number" if isinstance(content, int | float | np.number) else "nothing"


def _is_array(content: Any) -> bool:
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


def _is_record(content: Any) -> bool:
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


def _read_tuple(parts: Sequence[Any], reading: Reading, source: str, episode: Any = None) -> Recording:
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
