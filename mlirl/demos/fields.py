"""Loose arrays as a recording holds them, before they are cut into episodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.images import LEAST_SIDE, picture_axis

END_FLAGS = ("terminated", "truncated", "last")


@dataclass(frozen=True)
class Fields:
    """Each holds one entry an episode, or one row a step.

    `last` flags an end without saying of which kind. The fields after it are only read by step: `step` is a
    counter or a clock, and `hints` are the columns whose names say nothing.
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
    hints: Any = field(default_factory=dict)

    def given(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if values is not None and name != "hints"}

    def is_by_episode(self) -> bool:
        # Rewards and flags are one number a step, so they tell the layouts apart better than observations do.
        for values in (self.rewards, self.terminated, self.truncated):
            if axes(values) >= 2 and any(np.size(entry) > 1 for entry in values[:100]):
                return True
        if self.rewards is not None or axes(self.observations) < 2 or axes(self.actions) == 1:
            return False
        sizes = {
            len(entry) for entry in _first_leaf(self.observations)[:100] if not isinstance(entry, Mapping)
        }
        if self.has_a_frame_a_row():
            return False
        if axes(self.observations) >= 3:
            return sizes != {1}  # An axis of 1 is a vector environment's.
        # What remains is one vector a step, or one run of discrete observations an episode.
        first = _first_leaf(self.observations)[0]
        if isinstance(first, Mapping) or np.asarray(first).dtype.kind not in "iu":
            return False
        return len(sizes) > 1 or (self.actions is not None and len(first) == len(self.actions[0]) + 1 > 2)

    def has_a_frame_a_row(self) -> bool:
        """Whether each entry is an image or a short stack of them, and so no episode."""
        if axes(self.observations) < 3 or axes(self.actions) > 2 or axes(self.rewards) > 1:
            return False
        entry = _first_leaf(self.observations)[0]
        first = np.asarray(_first_leaf(entry))
        at = picture_axis(first.shape)
        if at is None or max(first.shape[:at], default=0) >= LEAST_SIDE:
            return False
        if first.dtype == np.uint8 or first.ndim > 2:
            return True
        # Floats by episode, step and value have the shape of grey frames. Then the other fields must tell.
        others = self.rewards if self.actions is None else self.actions
        return (
            isinstance(others, np.ndarray) and 0 < others[:1].size < LEAST_SIDE - 1 and others.dtype != object
        )


def axes(values: Any) -> int:
    """The number of axes down to a number, along first entries, so that ragged lists count too."""
    if isinstance(values, Mapping):
        return max(map(axes, map(getattr(values, "peek", values.__getitem__), values)), default=0)
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype.hasobject):
        return 1 + (axes(values[0]) if len(values) else 0)
    if isinstance(values, np.ndarray) and values.dtype.names:
        return max(axes(values[name]) for name in values.dtype.names)
    return int(np.ndim(values))


def as_flags(values: np.ndarray, name: str, place: str) -> np.ndarray:
    if values.size != len(values) or (values.dtype != bool and not ((values == 0) | (values == 1)).all()):
        raise InputError(f"{place}: the {name} flags must be one true or false a step.")
    return values.reshape(-1).astype(bool)


def _first_leaf(values: Any) -> Any:
    return _first_leaf(max(values.values(), key=axes)) if isinstance(values, Mapping) else values
