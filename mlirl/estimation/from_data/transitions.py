"""From what the user says of the transitions, and the moves in a panel, to one law for each column."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl._io.tables.frames import open_table, to_frame
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.evidence import Frequencies
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.dependence import choose_law, steps_or_levels
from mlirl.estimation.from_data.grid import NEXT, Codes, Grid
from mlirl.estimation.from_data.laws import PROBABILITY, Law, Lookup, Rule, counted_law, given_law

# For a column: a rule, the names that its frequencies are counted by, a table, or a matrix over its levels.
Stated = dict[str, Expression | list[str] | pd.DataFrame | np.ndarray]
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".dta", ".parquet", ".feather", ".xlsx", ".xls")


class Fitted(NamedTuple):
    law: Law
    of_move: Integers | None = None  # for a law that was counted, each move's outcome

    def frequencies(self, of_path: Any = None) -> Frequencies:
        """Those of a law that was counted."""
        assert isinstance(self.law, Lookup) and self.of_move is not None
        return Frequencies(self.law.cell, self.law.chance, of_path, self.of_move)


def stated_transitions(given: Any, states: Sequence[str], action: str) -> Stated:
    """`given` is a table, or a mapping from columns to anything in `Stated` or the path of a table."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        table = _table(given, states, action)
        return {name: table for name in states if NEXT + name in table}
    stated: Stated = {}
    for name, each in given.items():
        if name not in states:
            raise InputError(f"transitions names {name}, but the state columns are {', '.join(states)}.")
        path = isinstance(each, os.PathLike) or (
            isinstance(each, str) and each.lower().endswith(TABLE_SUFFIXES)
        )
        if path or (isinstance(each, pd.DataFrame) and PROBABILITY in map(plain_name, each.columns)):
            found = stated_transitions(each, states, action)
            if name not in found:
                raise InputError(f"The table of transitions for {name} has no column {NEXT}{name}.")
            stated |= found
        elif np.ndim(each) == 2:
            stated[name] = np.asarray(each)
        elif isinstance(each, list | tuple):
            stated[name] = list(map(str, each))
        else:
            stated[name] = Expression(str(each))
    return stated


def _table(source: Any, states: Sequence[str], action: str) -> pd.DataFrame:
    if isinstance(source, np.ndarray | list):
        raise InputError("Give the transitions by column, as in transitions={'size': matrix}, or as a table.")
    advice = f"A table of transitions has the columns that matter, their {NEXT} columns, and {PROBABILITY}."
    table = open_table(source, [PROBABILITY], advice)
    known = {
        plain_name(name): name for name in (*states, action, *(NEXT + each for each in states), PROBABILITY)
    }
    if others := [name for name in table.names if name and plain_name(name) not in known]:
        raise InputError(f"{table.source} has {others[0]}, which is no state column. {advice}")
    if not any(NEXT + name in table for name in states):
        raise InputError(f"{table.source} has no column such as {NEXT}{states[0]}. {advice}")
    return to_frame(table, dict.fromkeys(known[plain_name(name)] for name in table.names if name))


def expressions(stated: Any) -> list[Expression]:
    """What a stated law computes from the columns."""
    if isinstance(stated, list):
        return [Expression(each if _is_expression(each) else f"`{each}`") for each in stated]
    return [stated] if isinstance(stated, Expression) else []


def _is_expression(text: str) -> bool:
    return any(sign in text for sign in "+-*/()<>=`")


def fit_laws(grid: Grid, stated: Stated, moves: Codes, weight: Floats) -> list[Fitted]:
    """In the order of the state columns, but with each law after those whose next values it reads."""
    fitted: list[Fitted] = []
    known, waiting = [*grid.states, grid.action], list(grid.states)
    while waiting:
        ready = [
            name
            for name in waiting
            if all({*grid.named(each.columns)} <= {*known} for each in expressions(stated.get(name)))
        ]
        if not ready:
            raise InputError(f"The transitions of {', '.join(waiting)} depend on their own next values.")
        fitted.append(fit_law(grid, ready[0], stated.get(ready[0]), moves, weight, known))
        known += [NEXT + name for name in fitted[-1].law.columns]
        waiting = [name for name in waiting if name not in fitted[-1].law.columns]
    return fitted


def fit_law(
    grid: Grid, column: str, stated: Any, moves: Codes, weight: Floats, known: Sequence[str]
) -> Fitted:
    if isinstance(stated, Expression):
        return Fitted(Rule(grid, column, stated))
    if isinstance(stated, np.ndarray):
        return Fitted(_from_matrix(grid, column, stated))
    if isinstance(stated, pd.DataFrame):
        return Fitted(given_law(grid, stated))
    if not len(weight):
        raise InputError(
            f"No unit is seen in two periods in a row, so the moves of {column} cannot be estimated. "
            f"Add a column {NEXT}{column}, or give its transitions."
        )
    if stated is None:
        parents, relative = choose_law(grid, column, known, moves)
    else:
        parents = [name if _is_expression(name) else grid.named([name])[0] for name in stated]
        # What an expression such as stock + order predicts is the level.
        relative = steps_or_levels(column, moves, moves[grid.action] * (grid.action in parents))
        relative &= not any(map(_is_expression, parents))
    return Fitted(*counted_law(grid, column, parents, moves, relative, weight))


def _from_matrix(grid: Grid, column: str, matrix: np.ndarray) -> Lookup:
    levels = grid.of(column)
    if matrix.shape != (len(levels),) * 2:
        raise InputError(
            f"The matrix for {column} has shape {matrix.shape}, but {column} has {len(levels)} levels: "
            f"{', '.join(map(str, levels[:12]))}. Give a row and a column for each, or list more in levels."
        )
    before, after = np.indices(matrix.shape).reshape(2, -1)
    table = grid.frame({column: before, NEXT + column: after}).assign(**{PROBABILITY: matrix.ravel()})
    table = table.set_axis(before)
    table.attrs["source"] = f"The matrix for {column}"
    return given_law(grid, table)
