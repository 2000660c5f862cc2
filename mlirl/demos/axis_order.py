"""Bring arrays into the order episode, step, value, whichever order they were saved in."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl.demos.fields import Fields
from mlirl.demos.motion import roughness, unexplained
from mlirl.demos.options import AXES, Reading

log = logging.getLogger(__name__)

ROUGH, SMOOTH = 0.7, 0.45
FEWEST_STEPS = 8
Order = tuple[str, ...]


def in_axis_order(fields: Fields, source: str, reading: Reading | None, by_episode: bool | None) -> Fields:
    stated = reading.axes if reading else None
    observations, other = (
        fields.observations,
        fields.actions if fields.actions is not None else fields.rewards,
    )
    listed = not _is_plain(observations)
    if listed:  # Then each entry may be an episode on its side.
        if not isinstance(observations, list | tuple | np.ndarray) or not len(observations):
            return fields
        observations = observations[0]
        other = other[0] if isinstance(other, list | tuple | np.ndarray) and len(other) else None
        stated = stated and tuple(axis for axis in stated if axis != "episode")
        if not _is_plain(observations) or observations.ndim != 2 or by_episode is False:
            return fields
    if stated and len(stated) != observations.ndim:
        raise InputError(
            f"{source} has observations of shape {observations.shape}, but {len(stated)} axes were named."
        )
    order = stated or _shown_order(observations, other if _is_plain(other) else None, fields, listed)
    if order is None or order == tuple(axis for axis in AXES if axis in order):
        return fields
    if not stated:
        usual = ",".join(AXES[-len(order) :])
        (reading.say if reading else log.warning)(
            f"{reading.source if reading else source} has its axes in the order {', '.join(order)}, going by "
            "their sizes and by where the values change smoothly. "
            + (f"If not, give demos.axes=[{usual}]." if reading else "If not, pass a list of episodes.")
        )
    turn = _turner(order, observations.shape)
    turned = {
        name: [*map(turn, values)] if listed and np.iterable(values) else turn(values)
        for name, values in fields.given().items()
    }
    return replace(fields, **turned)


def _is_plain(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "biuf"


def _shown_order(
    observations: np.ndarray, other: np.ndarray | None, fields: Fields, listed: bool
) -> Order | None:
    shape = observations.shape

    def shared(axis: int, extra: int = 1) -> bool:
        """Whether the actions, or else the rewards, agree with the observations about this axis."""
        return other is None or other.ndim != len(shape) or 0 <= shape[axis] - other.shape[axis] <= extra

    def is_time(axis: int) -> bool:
        return shape[axis] >= FEWEST_STEPS and shared(axis) and roughness(observations, axis) < SMOOTH

    if not observations.size or observations.ndim not in (2, 3) or fields.has_a_frame_a_row():
        return None
    if observations.ndim == 2:
        if other is not None and other.ndim in (1, 2):
            upright = 0 <= shape[0] - len(other) <= max(1, len(other))
            on_side = 0 <= shape[1] - other.shape[-1] <= 1
            if not on_side or (not listed and np.ndim(fields.rewards) == 2 and len(fields.rewards) > 1):
                return None
            if not upright or (
                len(other) < shape[0] < shape[1] and not listed and _is_lone_block(fields, shape)
            ):
                return "value", "step"
        if observations.dtype.kind == "f" and shape[1] > max(20, 4 * shape[0]) and is_time(1):
            return ("value", "step") if roughness(observations, 0) > ROUGH else None
        return None
    if other is not None and other.ndim == 1:
        return None  # One matrix a step.
    time = 1
    if not shared(1) or (shape[1] > 1 and roughness(observations, 1) > ROUGH):
        sized = [axis for axis in (0, 2) if not shared(1) and shared(axis) and not shared(axis, 0)]
        time = next((axis for axis in (0, 2) if is_time(axis)), sized[0] if sized else 1)
        # A fast gait is smooth along no axis.
        if time == 1 and shape[0] > 4 * shape[1] > 4 and shared(0):
            along, across = (
                unexplained(observations[:-1, 0], after)
                for after in (observations[1:, 0], observations[:-1, 1])
            )
            time = 0 if along < 0.6 * across else 1
    first, second = (axis for axis in range(3) if axis != time)
    if not shared(first, 0) and shared(second, 0):
        first, second = second, first
    names = {first: "episode", time: "step", second: "value"}
    return tuple(names[axis] for axis in range(3))


def _is_lone_block(fields: Fields, shape: tuple[int, ...]) -> bool:
    """A few long rows, such as 3 by 200 beside 2 by 200, are no handful of steps with as many actions."""
    return shape[1] > 4 * shape[0] and np.asarray(fields.observations).dtype.kind == "f"


def _turner(order: Order, shape: tuple[int, ...]) -> Callable[[Any], Any]:
    def turn(values: Any) -> Any:
        if not _is_plain(values):
            return values
        own = order if values.ndim == len(order) else tuple(axis for axis in order if axis != "value")
        if values.ndim != len(own):
            return values
        if values.ndim == 2 and "episode" not in own and values.shape[1] == 1 < shape[1]:
            return values  # A column of one number a step is upright already.
        return values.transpose([own.index(axis) for axis in AXES if axis in own])

    return turn
