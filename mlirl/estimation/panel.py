"""Observed choices: which unit took which action in which state, period by period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers, ragged

UNKNOWN = -1  # an increment or a next state that was not observed
_BY_ROW = ("period", "state", "action", "increment", "file_row", "next_state", "weight")


@dataclass(frozen=True, eq=False)
class Panel:
    """One row for each unit and period, sorted by unit and then period. Periods may be missing.

    Build one with `Panel.from_arrays`, which sorts and checks.

    Attributes:
        unit: the unit of each row, numbered from 0.
        period, state, action: integers, one a row.
        labels: each unit's name in the source.
        increment: for mileage data, the bins travelled from this row to the next (-1 in a unit's last row).
        file_row: for a panel that was read from a table, where each row stood.
        next_state: where each row led (-1 if unknown). It tells of the moves that no next row shows.
        weight: each row's sampling weight.
        first_period: for each unit, the periods from the panel's earliest to its own period 0.
    """

    unit: Integers
    period: Integers
    state: Integers
    action: Integers
    labels: tuple[str, ...]
    increment: Integers | None = None
    file_row: Integers | None = None
    next_state: Integers | None = None
    weight: Floats | None = None
    first_period: Integers | None = None

    @classmethod
    def from_arrays(
        cls,
        *,
        unit: ArrayLike,
        period: ArrayLike,
        state: ArrayLike,
        action: ArrayLike,
        increment: ArrayLike | None = None,
        next_state: ArrayLike | None = None,
        weight: ArrayLike | None = None,
    ) -> "Panel":
        """Take columns of equal length, with rows in any order. Units may be named by numbers or text."""
        given = {"period": period, "state": state, "action": action}
        optional = {"increment": increment, "next_state": next_state}
        columns = {name: values for name, values in optional.items() if values is not None} | given
        checked = {name: whole_numbers(name, values) for name, values in columns.items()}
        return _assemble(unit, checked if weight is None else checked | {"weight": np.asarray(weight, float)})

    def __post_init__(self) -> None:
        if self.weight is not None and not (valid := (self.weight > 0) & (self.weight < np.inf)).all():
            row = int(valid.argmin())
            raise InputError(
                f"At {self.place(row)}, the weight is {self.weight[row]:g}. Give a weight above 0, "
                "or leave the row out."
            )
        if self.next_state is not None:
            wrong = self.followed & (self.next_state != UNKNOWN) & (self.next_state != self.following)
            if wrong.any():
                raise InputError(
                    f"At {self.place(int(wrong.argmax()))}, the next state is not the state of the unit's "
                    "next period. Correct one of them, or begin a new unit there."
                )

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def units(self) -> int:
        return len(self.labels)

    @cached_property
    def first(self) -> Flags:
        """True in each unit's first row."""
        return np.diff(self.unit, prepend=-1) != 0

    @cached_property
    def last(self) -> Flags:
        """True in each unit's last row."""
        return np.roll(self.first, -1)

    @cached_property
    def age(self) -> Integers:
        """Periods since the unit's first."""
        return self.period - self.period[self.first][self.unit]

    @cached_property
    def time(self) -> Integers:
        """Periods since the panel's earliest."""
        if self.first_period is None:
            return self.period - self.period.min()
        return self.period + self.first_period[self.unit]

    @cached_property
    def followed(self) -> Flags:
        """True where the next row is the same unit's next period."""
        return ~self.last & (np.roll(self.period, -1) == self.period + 1)

    @cached_property
    def following(self) -> Integers:
        """The state that each row led to, or -1."""
        stated = UNKNOWN if self.next_state is None else self.next_state
        return np.where(self.followed, np.roll(self.state, -1), stated)

    @cached_property
    def moved(self) -> Flags:
        """True where it is known what a row led to."""
        return self.followed | (self.following != UNKNOWN)

    @cached_property
    def weights(self) -> Floats:
        """`weight`, or 1 for each row."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def mean_weights(self) -> Floats:
        """Each unit's mean weight."""
        return np.bincount(self.unit, self.weights) / np.bincount(self.unit)

    def unit_weights(self, user: str) -> Floats:
        """One weight for each unit, for a `user` whose likelihood is of whole histories."""
        weights = self.weights[self.first]
        if (varies := self.weights != weights[self.unit]).any():
            place = self.place(int(varies.argmax()))
            raise InputError(f"At {place} the weight changes. {user} need one weight a unit.")
        return weights

    def moves(self) -> tuple[Integers, Integers, Integers]:
        """The observed transitions, as (state, action, next state)."""
        return self.state[self.moved], self.action[self.moved], self.following[self.moved]

    def take(self, units: Sequence[int] | Integers) -> "Panel":
        """The panel of these units. One that is taken twice counts as two."""
        chosen = np.asarray(units, dtype=np.int64)
        unit, nth = ragged(np.bincount(self.unit)[chosen])
        rows = np.flatnonzero(self.first)[chosen][unit] + nth
        columns = {name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None}
        labels = tuple(self.labels[index] for index in chosen)
        first_period = (self.time - self.period)[self.first][chosen]
        return Panel(unit, labels=labels, first_period=first_period, **columns)

    def place(self, row: int) -> str:
        """Name a row for a message."""
        unit = f"unit {self.labels[self.unit[row]]}"
        if self.file_row is None:
            return f"{unit}, period {self.period[row]}"
        return f"row {self.file_row[row]} ({unit})"

    def check_within(self, states: int, actions: int) -> None:
        """Refuse a state or an action that the model does not have."""
        following = np.where(self.moved & ~self.followed, self.following, 0)
        limits = ("state", self.state, states), ("action", self.action, actions), ("state", following, states)
        for name, values, count in limits:
            check_range(name, values, count, self.place)


def episodes_as_panel(episodes: Any, source: str, *, keep_last_state: bool = False) -> Panel:
    """Recorded episodes as units. With `keep_last_state`, the state that ends each is its last next_state."""
    states, actions, following = [], [], []
    for episode in episodes:
        if episode.actions is None:
            raise InputError(f"{source} has no actions, which the tabular estimators need.")
        if episode.observations.size > len(episode) + 1 or episode.actions.size > len(episode):
            raise InputError(f"{source} must hold one whole number for each state and action, not vectors.")
        seen = episode.observations.ravel()
        states.append(seen[: len(episode)])
        actions.append(episode.actions.ravel())
        last = seen[-1] if keep_last_state and episode.last_observation_known else -1
        following.append(np.append(seen[1 : len(episode)], last))
    unit, period = ragged(np.array([len(part) for part in states]))
    return Panel.from_arrays(
        unit=unit,
        period=period,
        state=np.concatenate(states),
        action=np.concatenate(actions),
        next_state=np.concatenate(following) if keep_last_state else None,
    )


def check_range(name: str, values: Integers, count: int, place: Callable[[int], str]) -> None:
    """Refuse a "state" or an "action" that is not from 0 to `count` - 1. `place` names a row."""
    if not (outside := (values < 0) | (values >= count)).any():
        return
    row = int(outside.argmax())
    extent = "outside the grid of states" if name == "state" else "not among the model's actions"
    advice = f"Number the {name}s from 0"
    if name == "state" and values.min() >= 0:
        advice += f", or use a model with at least {values.max() + 1} states (env.states)"
    raise InputError(f"At {place(row)}, {name} {values[row]} is {extent}, 0 to {count - 1}. {advice}.")


def whole_numbers(name: str, values: ArrayLike) -> Integers:
    array = np.asarray(values)
    array = np.array(array.tolist()) if array.dtype == object and all(map(np.isscalar, array.flat)) else array
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"`{name}` must be one column of whole numbers; got {array.dtype} {array.shape}.")
    broken = np.flatnonzero(~np.isfinite(array) | (array != np.floor(array.astype(float))))
    if broken.size:
        raise InputError(f"`{name}` is {array[broken[0]]} at index {broken[0]}; it must be a whole number.")
    return array.astype(np.int64)


def _assemble(unit: ArrayLike, columns: dict[str, np.ndarray]) -> Panel:
    """Sort rows into a panel, and refuse a period that is repeated."""
    names = np.asarray(unit)
    lengths = {"unit": names.size} | {name: len(values) for name, values in columns.items()}
    if names.ndim != 1 or len(set(lengths.values())) > 1:
        raise InputError(f"The panel's columns must be flat and of one length; they have {lengths} rows.")
    if not names.size:
        raise InputError("The panel has no rows.")
    labels, codes = np.unique(names.astype(str) if names.dtype == object else names, return_inverse=True)
    order = np.lexsort((columns["period"], codes))
    rows = {name: values[order] for name, values in columns.items()}
    codes = codes[order].astype(np.int64)
    same_unit = np.diff(codes) == 0

    repeated = np.flatnonzero(same_unit & (np.diff(rows["period"]) == 0))
    if repeated.size:
        at = repeated[0]
        raise InputError(
            f"Period {rows['period'][at]} of unit {labels[codes[at]]} is repeated, in index {order[at]} and "
            f"index {order[at + 1]}. Keep one row for each unit and period."
        )
    consecutive = same_unit & (np.diff(rows["period"]) == 1)
    if same_unit.any() and not consecutive.any():
        raise InputError("No unit has two periods in a row. Number the periods in steps of 1.")

    increment = rows.get("increment")
    if increment is not None:
        followed = np.append(consecutive, False)
        negative = np.flatnonzero(followed & (increment < 0))
        if negative.size:
            raise InputError(
                f"The increment at index {order[negative[0]]} is negative. It is the bins "
                "travelled up to the next period, so only a unit's last row may lack one."
            )
        rows["increment"] = np.where(followed, increment, UNKNOWN)
    return Panel(codes, labels=tuple(map(str, labels)), **rows)
