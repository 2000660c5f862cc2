"""What the data hint at, and only the user can settle: when life ends, and when an action is not open."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.evidence import absorbing_groups
from mlirl.estimation.formulas import Expression, quoted
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import NEXT, cells_of, is_numeric
from mlirl.estimation.from_data.reading import TablePanel

FEW_LEVELS = FEW_COLUMNS = 12
BESIDE = 20  # expected choices, in the rows beside a region that show whether the fit is right near it


def check_ending(description: Description, panel: TablePanel, steps: dict[str, float], *, said: bool) -> None:
    """Refuse a table in which life seems to end. `steps` are those of its columns that move as age does.

    Once the user has `said` when it ends, only an action whose moves would all be guesses is asked about.
    """
    grid, rows = description.grid, ~description.last_rows(panel)
    parts, reasons, others = [], [], []
    if steps and not said and not description.clock:
        name = min(steps, key=lambda each: each == description.reader.period)
        column = panel.values[name]
        last = column.max() if steps[name] > 0 else column.min()
        rows &= (column != last).to_numpy()
        parts.append(f"{quoted(name)} {'>=' if steps[name] > 0 else '<='} {last:g}")
        reasons.append(f"{name} moves by {steps[name]:g} in every period, and the data stop at {last:g}")
        others.append(f"a later {name} in it if the panel stops before life does")
    listable = [name for name in grid.states if name not in (*grid.continuous, *grid.edges, *steps)]
    groupings = [[grid.action]] if not said or {*grid.states} - {*description.stated} else []
    if not said:
        groupings += [[NEXT + name] for name in listable if (panel.last & panel.moved).any()]
        groupings += [[name, *action] for action in ([], [grid.action]) for name in listable]
        groupings += [[*listable, grid.action]]
    vanished = []
    for names in groupings:
        group, example = cells_of([pd.factorize(panel.values[name])[0] for name in names])
        seen = rows & (panel.moved if names[0].startswith(NEXT) else True)
        for found in absorbing_groups(group, panel, rows=seen):
            values = panel.values.iloc[[example[found]]]
            vanished.append(" and ".join(f"{quoted(name)} == {values[name].tolist()[0]!r}" for name in names))
            rows &= group != found
    if vanished:
        reasons.insert(0, f"No unit is seen again after {' or '.join(vanished[:3])}")
    if parts or vanished:
        given = [each.text for each in description.ends] if said else []
        others += [] if said else ["ends=False if life never ends"]
        raise InputError(
            f"The estimates depend on when life ends. {'. '.join(reasons)}. Give "
            f'ends="{" or ".join(given + parts + vanished)}" if that is the last choice of a life'
            f"{''.join(f', or {each}' for each in others)} (env.ends on the command line)."
        )


def check_open(description: Description, states: pd.DataFrame, action: Integers, fitted: Floats) -> None:
    """Refuse a fit that expects an action often, in a region where nobody ever takes it.

    A poor fit also expects too much in places, but its errors grow by degrees. So the action must be about
    as common as the fit expects right up to the region's edge. `fitted` has a row for each of the `states`.
    """
    closed, first = {}, ""
    for number, label in enumerate(description.actions.tolist() if description.may_be_closed else ()):
        chances, parts = fitted[:, number], list[str]()
        while number not in description.utility.available:
            regions = list(_empty_regions(states, action == number, chances))
            expected, condition = max(regions, key=lambda region: round(region[0], 6), default=(0, ""))
            # The chance of never seeing what is expected n times is below exp(-n).
            if expected < 7 + np.log(1 + len(regions)) or condition in parts:
                break
            first = (
                first
                or f"{label} is never chosen where {condition}, but is expected there {expected:.0f} times"
            )
            parts, chances = [*parts, condition], chances * (Expression(condition).numbers(states) == 0)
            closed[label] = f"not ({' or '.join(parts)})"
    if closed:
        raise InputError(
            f"{first}. If it is not open there, the estimates are wrong: add available={closed}, or what you "
            f"know to hold. If it is open, add available={dict.fromkeys(closed, True)} (env.available on the "
            "command line)."
        )


def _empty_regions(states: pd.DataFrame, taken: Flags, fitted: Floats) -> Iterator[tuple[float, str]]:
    """Regions in which the action is never taken, with how often it is expected there. Simple ones first."""
    numbers = {quoted(str(name)): each.to_numpy(float) for name, each in states.items() if is_numeric(each)}
    levels = []
    for name, column in states.items():
        codes, distinct = pd.factorize(column)
        if len(distinct) <= FEW_LEVELS or not is_numeric(column):
            expected = np.bincount(codes, fitted) * (np.bincount(codes, taken) == 0)
            tests = [f"{quoted(str(name))} == {each!r}" for each in distinct.tolist()]
            levels += [(test, codes == code) for code, test in enumerate(tests) if len(tests) <= FEW_LEVELS]
            yield from zip(expected, tests, strict=True) if not is_numeric(column) else ()
    few = len(numbers) <= FEW_COLUMNS
    for (first, x), (second, y) in itertools.combinations(list(numbers.items()) if few else (), 2):
        numbers |= {f"{first} - {second}": x - y, f"{first} + {second}": x + y}
    for name, values in numbers.items():
        yield from _tails(name, values, taken, fitted)
    for (test, rows), name in itertools.product(levels if few else (), states):
        if (name := quoted(str(name))) in numbers:
            tails = _tails(name, numbers[name][rows], taken[rows], fitted[rows])
            yield from ((expected, f"{test} and {condition}") for expected, condition in tails)


def _tails(name: str, values: Floats, taken: Flags, fitted: Floats) -> Iterator[tuple[float, str]]:
    """The values below the least, and above the greatest, at which the action was taken."""
    for sign, symbol in ((1, "<"), (-1, ">")) if taken.any() else ():
        edge = (sign * values[taken]).min()
        beyond = sign * values < edge
        if (expected := fitted[beyond].sum()) > 7:
            inside, level = np.unique(sign * values[~beyond], return_inverse=True)
            totals = np.bincount(level, fitted[~beyond]).cumsum()
            near = min(int(np.searchsorted(totals, BESIDE)), len(inside) - 1)
            expected *= taken[~beyond][level <= near].sum() > 0.7 * totals[near]
        yield expected, f"{name} {symbol} {sign * edge:.15g}"
