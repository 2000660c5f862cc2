"""How one column moves: by a rule, by given probabilities, or by frequencies in the data.

The transitions are the product of these laws, each of which may depend on the state, the action, and the
next values of the columns before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mlirl._core.errors import InputError
from mlirl._io.tables.frames import row_error
from mlirl.estimation.basics import Floats, Integers, ragged
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.grid import NEXT, OFF_GRID, Codes, Grid, cells_of, is_numeric

MOST_BRANCHES = 30_000_000
PROBABILITY = "probability"


class TooManyStatesError(InputError):
    """The states cannot all be listed."""


class Branches(NamedTuple):
    """What can happen in each of several situations. Branch i belongs to situation `source[i]`."""

    source: Integers
    codes: Codes  # of the next_ columns that the law sets
    chance: Floats
    guessed: NDArray[np.bool_]
    outcome: Integers | None = None  # for a law that was counted


@dataclass(frozen=True, eq=False)
class Rule:
    """The next value is an expression. One between two levels is split between them, keeping its mean."""

    grid: Grid
    column: str
    expression: Expression

    @property
    def columns(self) -> list[str]:
        return [self.column]

    @property
    def reads(self) -> list[str]:
        return self.grid.named(self.expression.columns)

    def __str__(self) -> str:
        return f"{self.column}: {self.expression.text}"

    def __call__(self, situations: Codes) -> Branches:
        levels, name = self.grid.of(self.column), NEXT + self.column
        rows = np.arange(len(next(iter(situations.values()))))
        if not is_numeric(levels):
            values = self.grid.values(self.expression, situations).astype(object)
            if ((codes := self.grid.encode(self.column, values)) < 0).any():
                raise InputError(
                    f"The rule for {self.column} gives {values[codes.argmin()]!r}, which is none of its "
                    f"values: {', '.join(map(str, levels[:12]))}."
                )
            return Branches(rows, {name: codes}, np.ones(len(rows)), np.zeros(len(rows), dtype=bool))
        numbers, points = self.grid.numbers(self.expression, situations), levels.to_numpy(float)
        position = np.interp(numbers, points, np.arange(len(points))).round(6)
        cut = ~np.isclose(numbers, np.clip(numbers, points[0], points[-1])) & (
            self.column not in self.grid.edges
        )
        below, part = np.floor(position).astype(np.int64), position % 1
        source = np.append(rows, rows[part > 0])
        codes = np.append(below, below[part > 0] + 1)
        return Branches(source, {name: codes}, np.append(1 - part, part[part > 0]), cut[source])


@dataclass(frozen=True, eq=False)
class Lookup:
    """A distribution of outcomes for each cell, which is a combination of the parents' values.

    Attributes:
        parents: columns, or expressions in them.
        points: shape (cells, parents).
        cell, outcomes, chance: for each outcome, sorted by cell. `outcomes` has shape (outcomes, columns).
        relative: for each cell, whether its outcomes are steps from the present level.
        counted: the law was estimated, so a cell that was never seen borrows the nearest that was.
    """

    grid: Grid
    columns: list[str]
    parents: Sequence[str]
    points: Floats
    cell: Integers
    outcomes: Integers
    chance: Floats
    relative: NDArray[np.bool_]
    counted: bool

    def __str__(self) -> str:
        what = "steps" if self.relative.all() else "steps or levels" if self.relative.any() else "levels"
        how = f"{what} counted" if self.counted else "given"
        return f"{', '.join(self.columns)}: {how}" + (
            f" by {', '.join(self.parents)}" if self.parents else ""
        )

    @cached_property
    def reads(self) -> list[str]:
        names = [
            each for name in self.parents for each in self.grid.named([name]) or Expression(name).columns
        ]
        return self.grid.named(names + self.columns * bool(self.relative.any()))

    @cached_property
    def _scale(self) -> Floats:
        # Any cell of the same action is nearer than one of another.
        spans = np.maximum(np.ptp(self.points, axis=0), 1e-9)
        return np.array([1e3 if name == self.grid.action else 1 for name in (*self.parents, "")]) / spans

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points * self._scale)

    def __call__(self, situations: Codes) -> Branches:
        points = coordinates(self.grid, self.parents, situations)
        index, first = cells_of(points.T)
        distance, cell = (each[index] for each in self._tree.query(points[first] * self._scale))
        if not self.counted and distance.any():
            where = self.grid.describe({name: situations[name] for name in self.parents}, distance.argmax())
            raise InputError(
                f"The transitions of {', '.join(self.columns)} have no rows for {where}. Add them."
            )
        bounds = np.searchsorted(self.cell, np.arange(len(self.points) + 1))
        counts = np.diff(bounds)[cell]
        if counts.sum() > MOST_BRANCHES:
            raise TooManyStatesError("The states have too many successors. Use fewer state columns or bins.")
        source, nth = ragged(counts)
        outcome = bounds[cell][source] + nth
        codes, guessed = {}, distance[source] > 0
        for name, values in zip(self.columns, self.outcomes.T, strict=True):
            reached = values[outcome]
            if self.relative.any():
                reached = reached + self.relative[cell][source] * situations[name][source]
            codes[NEXT + name] = np.clip(reached, 0, self.grid.size(name) - 1)
            guessed |= codes[NEXT + name] != reached
        return Branches(source, codes, self.chance[outcome], guessed, outcome if self.counted else None)


Law = Rule | Lookup


def coordinates(grid: Grid, parents: Sequence[str], situations: Codes) -> Floats:
    """Shape (situations, parents + 1). The last column is 0, so that a law without parents has a cell."""
    columns = [
        situations[name] if name in situations else grid.numbers(Expression(name), situations).round(9)
        for name in parents
    ]
    return np.transpose([*columns, np.zeros(len(next(iter(situations.values()))))])


def counted_law(
    grid: Grid, column: str, parents: Sequence[str], moves: Codes, relative: NDArray[np.bool_], weight: Floats
) -> tuple[Lookup, Integers]:
    """The frequencies in `moves`, and each move's outcome. `relative` says where to count steps."""
    points = coordinates(grid, parents, moves)
    cell, example = cells_of(points.T)
    size = grid.size(column)
    steps = moves[NEXT + column] - relative * moves[column]
    distinct, of_move = np.unique(cell * 2 * size + steps + size, return_inverse=True)
    cells, outcomes = np.divmod(distinct, 2 * size)
    chance = np.bincount(of_move, weight) / np.bincount(cell, weight)[cells]
    outcomes, by_cell = outcomes[:, None] - size, relative[example]
    return Lookup(grid, [column], parents, points[example], cells, outcomes, chance, by_cell, True), of_move


def given_law(grid: Grid, table: pd.DataFrame) -> Lookup:
    """From a table with the columns that matter, the next_ columns that it sets, and their probability."""
    names = [name for name in table.columns if name != PROBABILITY]
    codes = {name: grid.encode(name, table[name]) for name in names}
    for name, each in codes.items():
        if (each < 0).any():
            at = int((each < 0).argmax())
            problem = (
                f"{table[name].iloc[at]}, which the model does not have" if each[at] == OFF_GRID else "empty"
            )
            raise row_error(table, at, f"{name} is {problem}. Correct it, or list it in the model's levels.")
    chance = pd.to_numeric(table[PROBABILITY], errors="coerce").to_numpy(float)
    if not (chance >= 0).all():
        raise row_error(table, int((chance >= 0).argmin()), "a probability must be a number from 0 to 1.")
    parents = [name for name in names if name in grid.levels]
    columns = [name.removeprefix(NEXT) for name in names if name not in parents]
    points = np.transpose([*(codes[name] for name in parents), np.zeros(len(table))])
    cell, example = cells_of(points.T)
    sums = np.bincount(cell, chance)
    # Loose enough for figures copied from a table with three decimals.
    if (wrong := np.abs(sums - 1) > 5e-3).any():
        where = (
            grid.describe({name: codes[name] for name in parents}, example[wrong.argmax()]) or "all states"
        )
        raise row_error(
            table, example[wrong.argmax()], f"the probabilities for {where} sum to {sums[wrong][0]:g}, not 1."
        )
    rows = np.argsort(cell, kind="stable")
    rows = rows[chance[rows] > 0]
    outcomes = np.transpose([codes[NEXT + name][rows] for name in columns])
    chance, absolute = (chance / sums[cell])[rows], np.zeros(len(example), dtype=bool)
    return Lookup(grid, columns, parents, points[example], cell[rows], outcomes, chance, absolute, False)
