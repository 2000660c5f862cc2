"""The levels beyond the data: the ages up to the end of life, and the stocks that a life can build up.

Levels that cannot be reached cost nothing, so it is enough to have all that might be.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats
from mlirl.estimation.formulas import Expression, quoted
from mlirl.estimation.from_data.description import Clock, holds
from mlirl.estimation.from_data.grid import NEXT, Grid, cells_of, is_numeric, observed_values
from mlirl.estimation.from_data.laws import Law, Lookup
from mlirl.estimation.from_data.reading import TablePanel
from mlirl.estimation.from_data.transitions import Stated

MOST_PERIODS = MOST_LEVELS = 10_000
HELD = 5  # rises that were expected, and not seen
MOST_PHASES = 12  # odd and even ages in two-yearly waves are two
# Without an end of life, stocks grow until the discount has fallen to this, if the states stay this few.
NEGLIGIBLE, FEW_STATES = 1e-3, 100_000
BEYOND = 3  # times a column's range, added to see whether its edge matters


def steady_steps(grid: Grid, panel: TablePanel, stated: Stated) -> dict[str, float]:
    """The columns that move by the same step in every period, by their rule or else in the data."""
    found = {}
    for name in numeric_columns(grid):
        rule, steps = stated.get(name), _steps(panel, name)
        if isinstance(rule, Expression) and grid.named(rule.columns) == [name]:
            steps = rule.numbers(panel.values) - panel.values[name].to_numpy()
            steps = steps[~panel.last] if (~panel.last).any() else steps
        if len(steps) and steps[0] and np.allclose(steps, steps[0]):
            found[name] = round(float(steps[0]), 9)
    return found


def with_clock(
    grid: Grid, stated: Stated, steps: dict[str, float], ends: Sequence[Expression]
) -> tuple[Grid, Stated, Clock | None]:
    """Find the steady column on which `ends` has a condition, and give it its levels up to there."""
    for name, step in steps.items():
        own = [each for each in ends if {*grid.named(each.columns)} in ({name}, {NEXT + name})]
        seen, rule = grid.of(name).to_numpy(float), stated.get(name)
        clock = Clock(name, float(seen[0 if step > 0 else -1]), step)
        periods = clock.periods(seen)
        phases, phase = np.unique(((seen - clock.origin) / step - periods).round(6), return_inverse=True)
        if not own or len(phases) > MOST_PHASES or isinstance(rule, np.ndarray | pd.DataFrame):
            continue
        lives = []
        for index, part in enumerate(phases):
            times = (clock.origin + step * (part + np.arange(MOST_PERIODS))).round(9)
            over = holds(own, pd.DataFrame({name: times, NEXT + name: times + step}))
            # The data may have one level after the last, as a next_ value.
            over[: max(periods[phase == index].max() - 1, 0)] = False
            if not over.any():
                raise InputError(
                    f"{' or '.join(each.text for each in own)} is not reached within {MOST_PERIODS:,} "
                    f"periods by every unit, as {name} moves in steps of {step:g}. Correct ends, or use >=."
                )
            lives.append(times[: over.argmax() + 2])
        levels = observed_values(pd.Series(np.union1d(np.concatenate(lives), seen.round(9))))
        continuous = tuple(each for each in grid.continuous if each != name)
        wider = replace(grid, levels={**grid.levels, name: pd.Index(levels)}, continuous=continuous)
        if not isinstance(rule, Expression):
            return wider, stated | {name: Expression(f"{quoted(name)} + {step:.9g}")}, clock
        living = pd.DataFrame({name: np.concatenate([life[:-2] for life in lives])})
        if grid.named(rule.columns) == [name] and np.allclose(rule.numbers(living), living[name] + step):
            return wider, stated, clock
    return grid, stated, None


def extended(
    grid: Grid, panel: TablePanel, stated: Stated, settled: Collection[str], clock: Clock | None, gamma: float
) -> Grid:
    """Widen each column that a rule or a count would carry past its levels, but for the `settled` ones."""
    if clock:
        periods = int(clock.periods(grid.of(clock.column)).max())
    else:
        periods = min(200, math.ceil(math.log(NEGLIGIBLE) / math.log(min(gamma, 0.999))))
    while True:
        levels, continuous = dict(grid.levels), list(grid.continuous)
        for name in numeric_columns(grid):
            rule = stated.get(name)
            if name in settled or isinstance(rule, np.ndarray | pd.DataFrame):
                continue
            if isinstance(rule, Expression):
                reached = _reach_of_rule(grid, panel, name, rule, periods)
            else:
                reached = _reach_of_count(grid, panel, name, periods, ends=clock is not None)
            if name in continuous and len(reached) and clock and (np.abs(_steps(panel, name)) <= 1).all():
                continuous = [each for each in continuous if each != name or levels[name].dtype.kind != "i"]
            if name not in continuous:
                levels[name] = _covering(levels[name], reached)
        wider = replace(grid, levels=levels, continuous=tuple(continuous))
        if clock or periods < 10 or math.prod(wider.shape) <= max(FEW_STATES, math.prod(grid.shape)):
            return wider
        periods //= 2


def beyond_the_data(law: Law, names: Collection[str]) -> dict[str, pd.Index]:
    """Wider levels for the law's column, if it is among `names` and moves by steps. They never cross 0."""
    if not (isinstance(law, Lookup) and law.relative.any() and (name := law.columns[0]) in names):
        return {}
    levels, steps = law.grid.of(name), law.outcomes[law.relative[law.cell]]
    low, high = float(levels[0]), float(levels[-1])
    reach = BEYOND * (high - low)
    wider = _covering(levels, np.array([low - reach * (steps.min() < 0), high + reach * (steps.max() > 0)]))
    wider = wider[((wider >= 0) | (low < 0)) & ((wider <= 0) | (high > 0))]
    return {name: wider} if len(wider) > len(levels) else {}


def moves_are_certain(grid: Grid, panel: TablePanel, stated: Stated) -> bool:
    """Whether each column has a rule, or its step or its next value follows from the action."""
    action = panel.action[panel.moved]
    for name in (each for each in grid.states if not isinstance(stated.get(each), Expression)):
        readings = [pd.factorize(panel.values[NEXT + name])[0][panel.moved]]
        readings += [_steps(panel, name)] if is_numeric(grid.of(name)) else []
        if all(len(cells_of([action, each])[1]) > len(np.unique(action)) for each in readings):
            return False
    return True


def numeric_columns(grid: Grid) -> list[str]:
    return [name for name in grid.states if is_numeric(grid.of(name)) and name not in grid.edges]


def _steps(panel: TablePanel, name: str) -> Floats:
    return (panel.values[NEXT + name].to_numpy(float) - panel.values[name].to_numpy(float))[panel.moved]


def _reach_of_count(grid: Grid, panel: TablePanel, name: str, periods: int, *, ends: bool) -> Floats:
    """A count stays or rises by one step. Without an end, only one that the action alone moves goes on."""
    steps, levels = _steps(panel, name).round(9), grid.of(name)
    rises = np.unique(steps[steps != 0])
    if len(rises) != 1 or (rises[0] < 0 and not steps.all()):
        return np.zeros(0)
    action, rose = panel.action[panel.moved], steps != 0
    rates = np.bincount(action, rose) / np.maximum(np.bincount(action), 1)
    at_top = panel.values[name].to_numpy()[panel.moved] == levels[-1]
    # A top level that units stay at, where others would have risen, is a real bound.
    if (not rose.all() and rates[action[at_top]].sum() > HELD) or not (ends or np.isin(rates, [0, 1]).all()):
        return np.zeros(0)
    return levels[-1 if rises[0] > 0 else 0] + rises[0] * np.array([1, periods])


def _reach_of_rule(grid: Grid, panel: TablePanel, name: str, rule: Expression, periods: int) -> Floats:
    """Apply the rule again and again to the least and the greatest value, beside the others as seen."""
    ends = grid.of(name)[[0, -1]].to_numpy(float)
    read = {each: grid.named([each])[0].removeprefix(NEXT) for each in rule.columns}
    others = [*{*read.values()} - {name, grid.action}]
    beside = panel.values[others].drop_duplicates() if others else panel.values.iloc[:1][[]]
    beside = beside.merge(pd.DataFrame({grid.action: grid.of(grid.action)}), how="cross")
    # Where the data show the column held at a bound that the rule would pass, that bound is real.
    moves = panel.values[panel.moved]
    held = [
        (sign * (rule.numbers(moves) - end) > 1e-9)[np.isclose(moves[NEXT + name], end)].any()
        for sign, end in zip((-1, 1), ends, strict=True)
    ]
    columns, found = {each: np.tile(beside.get(own, 0), 2) for each, own in read.items()}, [ends]
    for _ in range(0 if name in grid.continuous and grid.of(name).dtype.kind != "i" else periods):
        columns |= {each: ends.repeat(len(beside)) for each, own in read.items() if own == name}
        values = np.unique(np.asarray(rule.evaluate(columns), dtype=float))
        values = values[np.isfinite(values)]
        wider = np.where(held, ends, [values.min(initial=ends[0]), values.max(initial=ends[1])])
        found.append(values.clip(*wider))
        if (wider == ends).all() or np.ptp(wider) > 1e12:
            break
        ends = wider
    return np.concatenate(found)


def _covering(levels: pd.Index, values: Floats) -> pd.Index:
    """Levels that span the `values`. Whole numbers are also filled in between."""
    points = levels.to_numpy()
    if not len(values):
        return levels
    step = np.diff(points).mean() if len(points) > 1 else 1
    if levels.dtype.kind == "i" and (values == values.round()).all():
        whole = max(1, np.gcd.reduce(np.append(points, values.astype(np.int64)) - points[0]))
        if np.ptp(points) // whole < MOST_LEVELS:
            points, step = np.arange(points[0], points[-1] + 1, whole), whole
    below, above = (
        np.arange(1, min(math.ceil(gap / step - 1e-6), MOST_LEVELS) + 1)
        for gap in (points[0] - values.min(), values.max() - points[-1])
    )
    points = np.r_[points[0] - step * below[::-1], points, points[-1] + step * above]
    return pd.Index(observed_values(pd.Series(points)))
