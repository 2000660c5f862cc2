"""The values that each column can take, and the numbering of their combinations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.formulas import Expression
from mlirl.estimation.panel import UNKNOWN
from mlirl.estimation.panel_files import spelling

Codes = dict[str, Integers]  # for each column, positions among its levels
NEXT = "next_"
OFF_GRID = -2
# A column with more distinct values than this is continuous.
MOST_FRACTIONS, MOST_WHOLE_NUMBERS = 50, 200


@dataclass(frozen=True, eq=False)
class Grid:
    """A state's key is its place in the product of the state columns' levels.

    Attributes:
        levels: of each state column and of the action column. A bin's level is the mean of its data.
        edges: for a binned column, the values at which one bin gives way to the next.
        continuous: the columns that can take any number. Their levels are only those that were seen.
    """

    states: tuple[str, ...]
    action: str
    levels: Mapping[str, pd.Index]
    edges: Mapping[str, Floats]
    continuous: tuple[str, ...] = ()

    @property
    def has_keys(self) -> bool:
        return not self.continuous and math.prod(self.shape) * self.size(self.action) < 2**62

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(self.size, self.states))

    def of(self, name: str) -> pd.Index:
        """A column's levels. next_x has those of x."""
        return self.levels[name if name in self.levels else name.removeprefix(NEXT)]

    def size(self, name: str) -> int:
        return len(self.of(name))

    def named(self, names: Iterable[str]) -> list[str]:
        """The columns that an expression means by these names, which may differ in case and punctuation."""
        known = [*self.levels, *(NEXT + name for name in self.states)]
        exact = {plain_name(name): name for name in known} | dict(zip(known, known, strict=True))
        found = (exact.get(name, exact.get(plain_name(name))) for name in names)
        return [name for name in dict.fromkeys(found) if name is not None]

    def keys(self, codes: Codes, prefix: str = "") -> Integers:
        return self._place([prefix + name for name in self.states], codes)

    def distinct(self, codes: Codes, names: Sequence[str]) -> tuple[Integers, Codes]:
        """Each row's number among the combinations of `names`, and those combinations.

        An expression reads few columns, so millions of states need it computed on few rows.
        """
        names = list(names) or list(codes)[:1]
        shape, rows = [self.size(name) for name in names], len(codes[names[0]])
        if math.prod(shape) > 4 * rows + 4096:
            index, example = cells_of([codes[name] for name in names])
            return index, {name: codes[name][example] for name in names}
        place, number = self._place(names, codes), np.zeros(math.prod(shape), dtype=np.int64)
        number[place] = 1
        present = np.flatnonzero(number)
        number[present] = np.arange(len(present))
        return number.take(place), dict(zip(names, np.unravel_index(present, shape), strict=True))

    def values(self, expression: Expression, codes: Codes) -> Any:
        """An expression in each row of `codes`."""
        read = {each: self.named([each])[0] for each in expression.columns}
        values = expression.evaluate({each: self.of(name).take(codes[name]) for each, name in read.items()})
        return np.broadcast_to(np.asarray(values), len(next(iter(codes.values()))))

    def numbers(self, expression: Expression, codes: Codes) -> Floats:
        """The same as finite numbers, computed once for each combination that it reads."""
        index, cells = self.distinct(codes, self.named(expression.columns))
        try:
            numbers = self.values(expression, cells).astype(float)
        except ValueError:
            raise InputError(f"{expression.text} must give a number, or true or false.") from None
        if not np.isfinite(numbers).all():
            where = self.describe(cells, int(np.isfinite(numbers).argmin()))
            raise InputError(f"{expression.text} is not finite at {where}. Change the expression.")
        return numbers.take(index)

    def _place(self, names: Sequence[str], codes: Codes) -> Integers:
        place = codes[names[0]].astype(np.int64)
        for name in names[1:]:
            place *= self.size(name)
            place += codes[name]
        return place

    def codes(self, keys: Integers, prefix: str = "") -> Codes:
        parts = np.unravel_index(keys, self.shape)
        return {prefix + name: part for name, part in zip(self.states, parts, strict=True)}

    def frame(self, codes: Codes) -> pd.DataFrame:
        frame = pd.DataFrame({name: self.of(name).take(each) for name, each in codes.items()}, copy=False)
        frame.attrs["source"] = "The model's states"
        return frame

    def describe(self, codes: Codes, row: int) -> str:
        return describe(self.frame({name: each[row : row + 1] for name, each in codes.items()}), 0)

    def encode(self, name: str, values: Any) -> Integers:
        """Each value's level: -1 for an empty cell, and -2 for a value that the column does not have."""
        levels, column = self.of(name), pd.Series(values)
        if name == self.action:
            index, distinct = pd.factorize(column)
            known = {spelling(level): code for code, level in enumerate(levels)}
            return np.array([known.get(spelling(value), OFF_GRID) for value in distinct] + [UNKNOWN])[index]
        if not is_numeric(levels):
            codes = pd.Index(levels.astype(object)).get_indexer(column.astype(object))
            return np.where(column.isna(), UNKNOWN, np.where(codes < 0, OFF_GRID, codes))
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        points = levels.to_numpy(float)
        if (edges := self.edges.get(name if name in self.levels else name.removeprefix(NEXT))) is not None:
            codes, found = np.searchsorted(edges, numbers, side="right"), np.isfinite(numbers)
        else:
            codes = np.searchsorted((points[1:] + points[:-1]) / 2, numbers)
            found = np.isclose(points[codes], numbers, rtol=1e-6, atol=1e-9)
        return np.where(column.isna(), UNKNOWN, np.where(found, codes, OFF_GRID))


def describe(frame: pd.DataFrame, row: int) -> str:
    """Name a row for a message."""
    values = {name: column.iloc[row] for name, column in frame.items()}
    return ", ".join(
        f"{name}={each:{'g' if isinstance(each, float) else ''}}" for name, each in values.items()
    )


def cells_of(columns: Sequence[np.ndarray] | np.ndarray) -> tuple[Integers, Integers]:
    """Number the distinct combinations of `columns`. Returns each row's number, and a row for each number."""
    index, size = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        if column.dtype.kind == "i" and len(column) and np.ptp(column) < 2**20:
            codes, count = column - column.min(), int(np.ptp(column)) + 1
        else:
            codes, count = pd.factorize(column)[0], len(column)
        if size * count >= 2**62:
            index, size = pd.factorize(index)[0], len(column)
        index, size = index * count + codes, size * count
    index = pd.factorize(index)[0]
    example = np.zeros(index.max(initial=-1) + 1, dtype=np.int64)
    example[index] = np.arange(len(index))
    return index, example


def is_numeric(values: pd.Index | pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def observed_values(column: pd.Series) -> pd.Series:
    """A column without its empty cells, and as plain numbers if it holds nothing else."""
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not is_numeric(column.cat.categories):
            return column.cat.remove_unused_categories()
        column = column.astype(float)
    if column.dtype.kind in "Mm":
        return column
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if np.isnan(numbers).any():
        return column
    whole = (numbers == numbers.round()).all() and np.abs(numbers).max(initial=0) < 2**53
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def is_continuous(values: pd.Series) -> bool:
    most = MOST_WHOLE_NUMBERS if values.dtype.kind == "i" else MOST_FRACTIONS
    return bool(is_numeric(values) and values.nunique() > most)


def distinct_levels(name: str, values: pd.Series, *, exact: bool = False) -> pd.Index:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.CategoricalIndex(values.cat.categories, categories=values.cat.categories)
    if is_numeric(values):
        points = np.unique(values)
        # 0.1 + 0.2 is the level 0.3.
        apart = np.diff(points) > (1e-7 * np.abs(points[1:]) if values.dtype.kind == "f" and not exact else 0)
        return pd.Index(points[np.append(True, apart)])
    levels = sorted(values.unique(), key=str)
    seen: dict[str, object] = {}
    for level in levels:
        if (other := seen.setdefault(spelling(level), level)) != level:
            raise InputError(f"{name} has both {other!r} and {level!r}. Spell each of its values one way.")
    return pd.Index(levels, dtype=object)


def binned(
    name: str, values: pd.Series, bins: Any, conditions: Sequence[Expression]
) -> tuple[pd.Index, Floats]:
    """The levels and inner edges of a number of bins with equal shares of the data, or of given edges.

    A bin is split where one of the `conditions` on this column changes, so that it holds for whole bins.
    """
    if not is_numeric(values):
        raise InputError(f"{name} does not hold numbers only, so it cannot be binned.")
    numbers = values.to_numpy(float)
    if isinstance(bins, int | np.integer) and 2 <= bins <= 10_000:
        edges = np.unique(np.quantile(numbers, np.arange(1, bins) / bins, method="higher"))
        edges = edges[edges > numbers.min()]
    elif np.ndim(bins) == 1 and len(bins) > 2 and is_numeric(pd.Index(bins)) and (np.diff(bins) > 0).all():
        if not bins[0] <= numbers.min() <= numbers.max() <= bins[-1]:
            raise InputError(
                f"{name} runs from {numbers.min():g} to {numbers.max():g}, beyond the edges of its bins, "
                f"{bins[0]:g} and {bins[-1]:g}. Widen the outer ones."
            )
        edges = np.asarray(bins[1:-1], dtype=float)
    else:
        raise InputError(
            f"The bins of {name} must be a count from 2 to 10000, or three or more rising edges."
        )
    points = np.unique(numbers)
    for condition in conditions:
        if [*map(plain_name, condition.columns)] == [plain_name(name)]:
            holds = condition.numbers(pd.DataFrame({name: points})) != 0
            edges = np.union1d(edges, points[1:][np.diff(holds)])
    index = np.searchsorted(edges, numbers, side="right")
    counts, sums = (np.bincount(index, weights, len(edges) + 1) for weights in (None, numbers))
    # A bin without data stands at its middle.
    outer = np.r_[edges[:1] - np.diff(edges[:2]).sum() - 1e-9, edges, edges[-1:] + np.diff(edges[-2:]).sum()]
    middles = (outer[1:] + outer[:-1]) / 2 if len(edges) else sums
    return pd.Index(np.where(counts > 0, sums / np.maximum(counts, 1), middles)), edges
