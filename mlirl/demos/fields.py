"""Loose arrays as a recording holds them, before they are cut into episodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.images import LEAST_SIDE, picture_axis

END_FLAGS = ("terminated", "truncated", "last")
USUAL_STACK = 4  # frames, or channels


@dataclass(frozen=True)
class Fields:
    """Each holds one entry an episode, or one row a step.

    `last` flags an end without saying of which kind. The fields after it are only read by step, and `step`
    is a counter or a clock.
    """

    observations: Any
    actions: Any = None
    rewards: Any = None
    next_observations: Any = None
    terminated: Any = None
    truncated: Any = None
    lengths: Any = None
    last: Any = None
    starts: Any = None
    episode: Any = None
    agent: Any = None
    step: Any = None

    def given(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def is_by_episode(self) -> bool:
        """Going by shapes and types alone."""
        # Rewards and flags are one number a step, so they tell the layouts apart better than observations do.
        for values in map(first_leaf, (self.rewards, self.terminated, self.truncated)):
            if axes(values) >= 2 and any(np.size(entry) > 1 for entry in values[:100]):
                return len(values) > 1 or axes(self.observations) > 2 or len(self.observations) == 1
        if self.rewards is not None or axes(self.observations) < 2 or axes(self.actions) == 1:
            return False
        entries = first_leaf(self.observations)
        sizes = {len(first_leaf(entry)) for entry in entries[:100]}
        if axes(self.observations) >= 3:
            # An axis of 1 is a vector environment's.
            return len(sizes) > 1 or (sizes != {1} and not self._has_a_frame_a_row(entries))
        # What remains is one vector a step, or one series of single numbers an episode.
        if len(sizes) != 1:
            return len(sizes) > 1
        size, actions = min(sizes), self._first_actions()
        is_discrete = np.asarray(first_leaf(entries[0])).dtype.kind in "iu"
        is_long = size > max(20, len(entries)) and 0 <= size - actions <= 1
        if isinstance(entries, list) and (is_long or axes(self.actions) > 2 or len(entries) + actions == 1):
            return True
        return is_discrete and (is_long or size == actions + 1 > 2)

    def _first_actions(self) -> int:
        return len(first_leaf(self.actions)[0]) if axes(self.actions) > 1 else 0

    def _has_a_frame_a_row(self, entries: Any) -> bool:
        """Whether each entry is an image or a short stack of them, and so no episode."""
        first = np.asarray(first_leaf(entries[0]))
        at = picture_axis(first.shape)
        if at is None or axes(self.actions) > 2 or max(first.shape[:at], default=0) >= LEAST_SIDE:
            return False
        has_its_actions = len(first) > USUAL_STACK and 0 <= len(first) - self._first_actions() <= 1
        if has_its_actions or (first.ndim == 4 and isinstance(entries, list)):
            return False
        # Floats by episode, step and value have the shape of grey frames. Then the actions must tell.
        return first.dtype == np.uint8 or first.ndim > 2 or self.actions is not None


def axes(values: Any) -> int:
    """The number of axes down to a number, along first entries, so that ragged lists count too."""
    if isinstance(values, Mapping):
        return max((axes(peek(values, key)) for key in values), default=0)
    if isinstance(values, np.ndarray) and values.dtype.names:
        return max(axes(values[name]) for name in values.dtype.names)
    if isinstance(values, list | tuple) or (is_boxed(values) and values.ndim):
        return 1 + (axes(values[0]) if len(values) else 0)
    return int(np.ndim(values))


def is_boxed(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.hasobject


def is_dense(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "biuf"


def is_picture(values: Any) -> bool:
    """Colour or depth frames, with the channels first, last or absent."""
    shape = getattr(values, "shape", None) or ()
    if len(shape) < 3 or (side := sorted(shape[-3:])[1]) < 8:
        return False
    return values.dtype == np.uint8 or (len(shape) > 3 and min(shape[-3:]) <= 4 and side >= 32)


def is_text(values: Any) -> bool:
    while isinstance(values, list | tuple | np.ndarray) and getattr(values, "ndim", True) and len(values):
        values = values[0]
    return isinstance(values, str | bytes)


def first_leaf(values: Any) -> Any:
    """Of keyed values, the part with the most axes."""
    is_keyed = isinstance(values, Mapping) and len(values)
    return first_leaf(max((peek(values, key) for key in values), key=axes)) if is_keyed else values


def peek(content: Mapping[Any, Any], key: Any) -> Any:
    """A value, or something of its shape and type where it has not been read yet."""
    return content.peek(key) if hasattr(content, "peek") else content[key]


def as_flags(values: np.ndarray, name: str, place: str) -> np.ndarray:
    if values.size != len(values) or (values.dtype != bool and not ((values == 0) | (values == 1)).all()):
        raise InputError(f"{place}: the {name} flags must be one true or false a step.")
    return values.reshape(-1).astype(bool)


def as_rows(values: Any, what: str) -> np.ndarray:
    """An array with one row a step. A dict of arrays, or a list of dicts, becomes a structured array."""
    if isinstance(values, Mapping):
        return structured({str(key): as_rows(part, f"{what}[{key!r}]") for key, part in values.items()}, what)
    values = values.tolist() if is_boxed(values) else values
    if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        if not all(isinstance(row, Mapping) and row.keys() == values[0].keys() for row in values):
            raise InputError(f"{what} do not have the same keys at every step.")
        keys = [key for key, part in values[0].items() if not isinstance(part, str)]
        return as_rows({key: [row[key] for row in values] for key in keys}, what)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(
            f"{what} do not have the same shape at every step. Was the (observation, info) pair that "
            "reset() returns saved whole?"
        ) from None
    if (array.dtype.kind not in "biuf" and not array.dtype.names) or array.ndim == 0:
        raise InputError(f"{what} must be numbers, with one row a step, and no text or null.")
    return array


def structured(parts: Mapping[str, np.ndarray], what: str) -> np.ndarray:
    counts = {len(part) for part in parts.values()}
    if len(counts) != 1:
        raise InputError(f"{what} need the same number of rows under each key, not {sorted(counts)}.")
    array = np.empty(counts.pop(), [(key, part.dtype, part.shape[1:]) for key, part in parts.items()])
    for key, part in parts.items():
        array[key] = part
    return array


def leaves(array: np.ndarray) -> list[np.ndarray]:
    """The plain arrays inside a structured one, or a plain array itself."""
    if array.dtype.names is None:
        return [array]
    return [leaf for name in array.dtype.names for leaf in leaves(array[name])]


def side_by_side(array: np.ndarray) -> np.ndarray:
    """(rows, numbers), with the parts of a structured array in their order."""
    parts = [leaf.reshape(len(array), -1) for leaf in leaves(array)]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def columns_of(values: Any, columns: slice | None, what: str) -> Any:
    """A range of the last axis, or all of it."""
    if columns is None:
        return values
    if not is_dense(values) and axes(values) > 2:
        return [columns_of(entry, columns, what) for entry in values]
    values = np.asarray(values.tolist() if is_boxed(values) else values)
    width = values.shape[-1] if values.ndim > 1 else 1
    if values.ndim < 2 or not range(width)[columns] or (columns.stop or 0) > width:
        raise InputError(f"{what} lies outside the {width} columns that there are. They count from 0.")
    return values[..., columns]


def rows_differ(left: np.ndarray, right: np.ndarray, *, tolerance: float = 0.0) -> np.ndarray:
    """Which rows differ by more than `tolerance`. Works in blocks to keep temporaries small."""
    differ = np.zeros(len(left), bool)
    for one, other in zip(leaves(left), leaves(right), strict=True):
        # Where the types differ, one of the two may have been rounded to float32.
        relative = 0.0 if one.dtype == other.dtype == np.float64 else tolerance / 10
        for start in range(0, len(one), 2**16):
            a, b = one[start : start + 2**16], other[start : start + 2**16]
            unequal = a != b
            if tolerance and unequal.any():
                unequal = ~np.isclose(a, b, rtol=relative, atol=tolerance, equal_nan=True)
            differ[start : start + 2**16] |= unequal.reshape(len(a), -1).any(axis=1)
    return differ


def blank(rows: np.ndarray) -> np.ndarray:
    """Which rows hold nothing but zeros and NaN."""
    filled = [((leaf != 0) & (leaf == leaf)).any(axis=tuple(range(1, leaf.ndim))) for leaf in leaves(rows)]
    return ~np.logical_or.reduce(filled)
