"""Turn the fields' axes, and lay them end to end with one row a step, whether they came so or by episode.

The shapes decide the axes, so a shape means the same whatever the values are. The values can only object.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl.demos.fields import END_FLAGS, Fields, as_flags, as_rows, axes, blank, first_leaf, is_dense
from mlirl.demos.motion import rival_time_axis
from mlirl.demos.options import ALSO_AS_OPTIONS, AXES, LABELS, Reading

log = logging.getLogger(__name__)

Order = tuple[str, ...]
UPRIGHT, ON_ITS_SIDE = ("step", "value"), ("value", "step")


def in_axis_order(fields: Fields, source: str, reading: Reading | None, by_episode: bool) -> Fields:
    """The fields with their axes in the order episode, step, value."""
    observations, stated = first_leaf(fields.observations), reading and reading.axes
    other = first_leaf(fields.rewards if fields.actions is None else fields.actions)
    listed, shapes = not is_dense(observations), set()
    is_matlab = bool(reading and "matlab" in reading.conventions)
    if listed:  # Then each entry may be an episode on its side.
        if not (by_episode and len(observations) and all(is_dense(each) for each in observations)):
            return fields
        shapes = {each.shape for each in observations}
        observations, other = observations[0], other[0] if axes(other) and len(other) else None
        stated = stated and tuple(axis for axis in stated if axis != "episode")
    if not observations.size or observations.ndim < 2:
        return fields
    # A last axis of values may stand for several, as those of an image.
    if stated and len(stated) != len(observations.shape[: len(stated) if stated[-1] == "value" else None]):
        raise InputError(f"{source} has observations of shape {observations.shape}, but {len(stated)} axes.")
    other = other if is_dense(other) and other.ndim else None
    if stated:
        order: Order = stated
    elif len(shapes) > 1:  # Only the number of steps differs between episodes.
        order = ON_ITS_SIDE if observations.ndim == 2 and len({rows for rows, _ in shapes}) == 1 else UPRIGHT
    elif by_episode and not listed:
        order = _of_a_block(observations.shape, other, fields)
    else:
        order = _of_one_run(observations.shape, other, is_matlab)
    is_square = not (stated or listed or is_matlab) and getattr(other, "shape", ()) == observations.shape
    if is_square and order == ON_ITS_SIDE:
        raise InputError(
            f"{source} has observations and actions of shape {observations.shape}. If a row is an episode, "
            f"give demos.axes=[episode,step], and if a value, demos.axes=[value,step]. {ALSO_AS_OPTIONS}"
        )
    if not stated and len(shapes) < 2 and len(order) == observations.ndim:
        _check_against_values(observations, other, order, source)
    if order == tuple(axis for axis in AXES if axis in order):
        return fields
    if reading and not stated:
        reading.say(f"{reading.source} has its axes in the order {', '.join(order)}, going by their sizes.")
    return Fields(**{name: _turned(values, order, listed) for name, values in fields.given().items()})


def _is_wide(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[1] > max(20, 4 * shape[0])


def _of_one_run(shape: tuple[int, ...], other: np.ndarray | None, is_matlab: bool) -> Order:
    """Rows are steps, unless only the columns agree with the actions, or they are far more in MATLAB."""
    if other is None or len(shape) != 2:
        return ON_ITS_SIDE if is_matlab and _is_wide(shape) else UPRIGHT
    steps = other.size if other.shape[-1] == 1 else other.shape[-1]
    rows_fit, columns_fit = len(other) <= shape[0] <= 2 * len(other), 0 <= shape[1] - steps <= 1
    return ON_ITS_SIDE if columns_fit and (not rows_fit or _is_wide(shape)) else UPRIGHT


def _of_a_block(shape: tuple[int, ...], other: np.ndarray | None, fields: Fields) -> Order:
    """The actions have the observations' episodes, and their steps or one fewer."""
    for value in (2, 0, 1) if len(shape) == 3 else (2,):
        pair = [axis for axis in range(3) if axis != value]
        sizes = [shape[axis] for axis in pair]
        theirs = sizes if other is None else np.take(other.shape, pair) if other.ndim > 2 else other.shape
        extra = [int(own - size) for own, size in zip(sizes, theirs, strict=False)]
        if extra == [0, 0]:
            # Arrays that end in the values begin with the episodes, unless a vector environment wrote them.
            steps_first = sizes[0] > sizes[1] and (value != 2 or _has_flags_in_few_rows(fields))
        elif sorted(extra) == [0, 1] and sizes[extra.index(1)] > 2:
            steps_first = extra[0] == 1
        else:
            continue
        order = ["step", "episode"] if steps_first else ["episode", "step"]
        return (*order[:value], "value", *order[value:])[: len(shape)]
    return AXES[: len(shape)]


def _has_flags_in_few_rows(fields: Fields) -> bool:
    """If the rows were episodes, flags would stand at their ends, or in most of them before padding."""
    marks = (fields.terminated, fields.truncated, fields.starts)
    flags = [each for each in marks if is_dense(each) and each.ndim > 1]
    ended = np.any([each.reshape(len(each), -1) for each in flags], axis=0) if flags else np.zeros((1, 1))
    return bool(ended[:, :-1].any() and ended.any(axis=1).mean() < 0.5)


def _check_against_values(observations: np.ndarray, other: Any, order: Order, source: str) -> None:
    shape, step = observations.shape, order.index("step")
    if len(shape) == 2 and (step or other is not None or not _is_wide(shape)):
        return
    rivals = [axis for axis, size in enumerate(shape) if other is None or size in other.shape]
    if (rival := rival_time_axis(observations, step, [axis for axis in rivals if axis != step])) is not None:
        swapped = list(order)
        swapped[step], swapped[rival] = order[rival], "step"
        raise InputError(
            f"{source} has observations of shape {shape}, which stands for {', '.join(order)}, but they "
            f"change more smoothly along the axis of {shape[rival]}. If that holds the steps, give "
            f"demos.axes=[{','.join(swapped)}], and if not, demos.axes=[{','.join(order)}]. {ALSO_AS_OPTIONS}"
        )


def _turned(values: Any, order: Order, listed: bool) -> Any:
    if isinstance(values, Mapping):
        return {key: _turned(part, order, listed) for key, part in values.items()}
    if listed and np.iterable(values):
        return [_turned(entry, order, False) for entry in values]
    if not is_dense(values) or (order == ON_ITS_SIDE and values.shape[1:] == (1,)):
        return values  # A column of one number a step is upright already.
    own = order if values.ndim >= len(order) else tuple(axis for axis in order if axis != "value")
    moved = [own.index(axis) for axis in AXES if axis in own]
    return np.moveaxis(values, moved, range(len(own))) if values.ndim >= len(own) else values


@dataclass
class Steps:
    """N steps in the R runs that a file sets apart. A run may hold padding, or several episodes.

    Attributes:
        rows: N observations, and N actions, rewards and next observations where they were recorded.
        flags: (N,) under each name in `END_FLAGS`.
        stops: (R,), where each run ends.
        last: (R, ...), the observation after each run, or a stand-in where it is not `known`.
        marked: False if the one run is just all of a file's rows.
        is_last, terminated: (N,), where episodes end and how. `building` settles these and the next two.
        dropped: (N,), the rows that are no steps.
        closes: (N,), the dropped rows whose observation is their episode's last.
    """

    rows: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]
    stops: np.ndarray
    last: np.ndarray
    known: np.ndarray
    marked: bool = True

    def __post_init__(self) -> None:
        self.observations, self.lengths = self.rows["observations"], np.diff(self.stops, prepend=0)
        self.at_stop = np.zeros(len(self.observations), bool)
        self.flags = {name: self.flags.get(name, self.at_stop).copy() for name in END_FLAGS}
        self.ended = np.logical_or.reduce([*self.flags.values()])
        self.at_stop[self.stops - 1] = True
        self.is_last, self.terminated = self.ended | self.at_stop, self.flags["terminated"]
        self.dropped, self.closes = np.zeros_like(self.ended), np.zeros_like(self.ended)

    def last_rows(self) -> np.ndarray:
        return np.flatnonzero(self.is_last & ~self.dropped)


def from_steps(fields: Fields, source: str) -> Steps:
    """The observations may also hold each episode's last one. With `lengths`, flags may be one an episode."""
    given = fields.given()
    if labels := [np.ravel(values) for name in ("episode", "agent") if axes(values := given.pop(name, None))]:
        given["episode"] = joint_codes(*labels)
    counter = given.pop("step", None)
    given |= {name: [given[name]] for name in (*END_FLAGS, "lengths") if axes(given.get(name, [])) == 0}
    rows = {name: as_rows(values, f"{source}: the {name}") for name, values in given.items()}
    lengths = rows.pop("lengths").astype(np.int64).ravel() if "lengths" in rows else None
    rows |= {name: as_flags(rows[name], name, source) for name in (*END_FLAGS, "starts") if name in rows}
    runs = 1 if lengths is None else len(lengths)
    whole = {name: rows.pop(name) for name in END_FLAGS if len(rows.get(name, ())) == runs}
    count = _count(rows, lengths, source)
    if axes(counter) and np.size(counter) == count and np.asarray(counter).dtype.kind in "iuf":
        rows["step"] = np.ravel(counter).astype(np.float64)
    marked = lengths is not None or bool(whole or rows.keys() & {"episode", "starts"})
    stops = _stops(rows, count) if lengths is None else np.cumsum(lengths)
    flags = {name: rows[name] for name in END_FLAGS if name in rows}
    rows = {name: values for name, values in rows.items() if name not in (*END_FLAGS, *LABELS, "starts")}
    for name, values in whole.items():
        flags[name] = np.zeros(count, bool)
        flags[name][stops - 1] = values
    observations = rows["observations"]
    if known := len(observations) != count:
        stops = np.unique(np.concatenate([stops, *(np.flatnonzero(each) + 1 for each in flags.values())]))
        if len(observations) != count + len(stops):
            raise InputError(
                f"{source} has {len(observations)} observations for {count} steps in {len(stops)} episodes. "
                f"It needs {count}, or {count + len(stops)} with each episode's last."
            )
        rows.pop("next_observations", None)
        rows["observations"] = np.delete(observations, stops + np.arange(len(stops)), axis=0)
    last = observations[stops + np.arange(len(stops)) if known else stops - 1]
    return Steps(rows, flags, stops, last, np.full(len(stops), known), marked or len(stops) > 1)


def joint_codes(*labels: np.ndarray) -> np.ndarray:
    """One number, counted from 0, for each combination of labels. Those of another length are left out."""
    codes = np.zeros(len(labels[0]), np.int64)
    for own in (np.unique(values, return_inverse=True)[1] for values in labels if len(values) == len(codes)):
        codes = np.unique(codes * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return codes


def _count(rows: dict[str, np.ndarray], lengths: np.ndarray | None, source: str) -> int:
    counts = {name: len(values) for name, values in rows.items() if name != "observations"}
    steps = next(iter(counts.values()), len(rows["observations"]) - 1 if lengths is None else lengths.sum())
    _check_counts(counts, source)
    if steps <= 0:
        raise InputError(f"{source} holds no steps. Record at least one episode.")
    if lengths is not None and (lengths.sum() != steps or lengths.min() < 1):
        raise InputError(f"{source} has {steps} steps, but its episode lengths add up to {lengths.sum()}.")
    return int(steps)


def _check_counts(counts: Mapping[str, int], place: str) -> None:
    for (one, count), (other, differing) in pairwise(counts.items()):
        if count != differing:
            raise InputError(f"{place} has {count} {one} but {differing} {other}. Save one of each a step.")


def _stops(rows: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Where the labels change, a counter starts again or skips, or a start is flagged. Sorts `rows`."""
    if "episode" in rows and len(rows["observations"]) == count:
        codes, order = rows["episode"], None
        if np.count_nonzero(np.diff(codes)) > codes.max():
            order = np.argsort(codes, kind="stable")
        if "step" in rows and (np.diff(rows["step"])[np.diff(codes) == 0] < 0).any():
            in_time = np.lexsort((rows["step"], codes))
            if (np.diff(rows["step"][in_time]) != 0)[np.diff(codes[in_time]) == 0].all():
                order = in_time
        rows.update({} if order is None else {name: values[order] for name, values in rows.items()})
    is_last = np.roll(rows.get("starts", np.zeros(count, bool)), -1)
    if "episode" in rows:
        is_last[:-1] |= np.diff(rows["episode"]) != 0
    advances = np.diff(rows.get("step", []))
    if np.count_nonzero(advances > 0) > count / 2:
        is_last[:-1] |= advances != 1 if np.count_nonzero(advances == 1) > count / 2 else advances < 0
    is_last[-1] = True
    return np.flatnonzero(is_last) + 1


def from_episodes(fields: Fields, source: str) -> Steps:
    columns = {name: _entries(values) for name, values in fields.given().items() if name not in LABELS}
    count = len(columns["observations"])
    for name, values in columns.items():
        if (found := len(values) if axes(values) else 0) != count:
            raise InputError(f"{source} has observations for {count} episodes but {name} for {found or 1}.")
    entries = ({name: values[index] for name, values in columns.items()} for index in range(count))
    runs = [run for at, entry in enumerate(entries, 1) if (run := _run(entry, f"{source}, episode {at}"))]
    if not runs:
        raise InputError(f"{source} holds no steps. Record at least one episode.")
    if len(runs) < count:
        log.info(f"{source}: {count - len(runs)} of its {count} episodes hold no step, and are left out.")
    tables, lasts, are_known, paddings = zip(*runs, strict=True)
    if beyond := sum(paddings):
        log.info(f"{source}: {beyond:,} rows of padding beyond the stated lengths are left out.")

    def joined(name: str, parts: list[np.ndarray]) -> np.ndarray:
        if len({(part.shape[1:], frozenset(part.dtype.names or ())) for part in parts}) > 1:
            raise InputError(f"{source}: the {name} differ in shape between episodes. Keep tasks apart.")
        keys = list(parts[0].dtype.names or ())
        return np.concatenate([part[keys] for part in parts] if keys else parts)

    rows = {name: joined(name, [each[name] for each in tables]) for name in tables[0]}
    stops = np.cumsum([len(each["observations"]) for each in tables])
    flags = {name: rows.pop(name) for name in END_FLAGS if name in rows}
    last, known = joined("observations", list(lasts)), np.array(are_known)
    starts = np.setdiff1d(np.flatnonzero(rows.pop("starts", [])), [0, *stops])  # of episodes within an entry
    at = np.searchsorted(stops, starts)
    last, known = np.insert(last, at, rows["observations"][starts - 1], axis=0), np.insert(known, at, False)
    return Steps(rows, flags, np.insert(stops, at, starts), last, known)


def _run(entry: dict[str, Any], place: str) -> tuple[dict[str, np.ndarray], np.ndarray, bool, int] | None:
    """One entry's steps, its last observation, whether that is known, and the rows beyond its length."""
    length = int(np.ravel(entry.pop("lengths"))[0]) if "lengths" in entry else None
    single = [name for name in END_FLAGS if name in entry and np.size(entry[name]) == 1]
    whole = {name: bool(np.ravel(entry.pop(name))[0]) for name in single}
    rows = {name: as_rows(values, f"{place}: the {name}") for name, values in entry.items()}
    observations = rows.pop("observations")
    steps = held = len(next(iter(rows.values()))) if rows else len(observations) - 1
    last_known = len(observations) == steps + 1
    counts = {name: len(values) for name, values in rows.items()}
    _check_counts(counts | {"observations": steps if last_known else len(observations)}, place)
    if length is not None:
        # With observations alone, a length may count their rows and not the steps between them.
        beyond = observations[length : length + 1]
        steps = min(steps, length - (not rows and beyond.size > 1 and bool(blank(beyond).all())))
    if steps <= 0:
        return None
    for name in rows.keys() & END_FLAGS:
        rows[name] = as_flags(rows[name], name, place)
        # A flag that is true from the first step on describes the whole episode.
        if rows[name].all():
            whole[name] = True
    rows |= {name: (np.arange(steps) == steps - 1) & value for name, value in whole.items()}
    kept = {name: values[:steps] for name, values in {"observations": observations, **rows}.items()}
    return kept, observations[: steps + last_known][-1:], last_known, held - steps


def _entries(values: Any) -> Any:
    """A dict of per-episode values as one dict an episode."""
    if isinstance(values, Mapping):
        parts = {key: _entries(part) for key, part in values.items()}
        return [dict(zip(parts, episode, strict=True)) for episode in zip(*parts.values(), strict=True)]
    return values
