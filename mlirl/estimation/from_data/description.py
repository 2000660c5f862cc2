"""What the user has said of a table, checked against it, and the first stage that counts its moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.grid import NEXT, Codes, Grid, describe
from mlirl.estimation.from_data.laws import Law, Lookup
from mlirl.estimation.from_data.reading import Reader, TablePanel, by_action, check_names
from mlirl.estimation.from_data.transitions import (
    Fitted,
    Stated,
    expressions,
    fit_law,
    fit_laws,
    stated_transitions,
)
from mlirl.estimation.from_data.utility import Utility
from mlirl.estimation.panel import Panel


class Clock(NamedTuple):
    """A column that moves by `step` in every period, as age does."""

    column: str
    origin: float
    step: float

    def periods(self, values: Any) -> Integers:
        """Counted from the origin."""
        return np.floor((np.asarray(values) - self.origin) / self.step + 1e-6).astype(np.int64)


class Transitions(NamedTuple):
    """The laws of motion, with the `rows` of the panel whose moves they were fitted to."""

    fitted: list[Fitted]
    rows: Flags
    log_likelihood: float

    @property
    def laws(self) -> list[Law]:
        return [each.law for each in self.fitted]

    @property
    def details(self) -> dict[str, Any]:
        counted = [law for law in self.laws if isinstance(law, Lookup) and law.counted]
        return {
            "transitions": [*map(str, self.laws)],
            "transition_parameters": sum(len(law.cell) - len(law.points) for law in counted),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Description:
    """States, actions and utilities as a table names them.

    Attributes:
        ends: life is over after a choice for which any of these holds. Some may read next_ columns.
        clock: the column by which every life ends, if there is one.
        static: it was built with a discount of 0, so it has no transitions.
        may_be_closed: an action with no condition in `available` is checked for being open everywhere.
        calendar: the table's first period and the step to the next, as numbers.
        length: the periods in the longest history.
    """

    reader: Reader
    utility: Utility
    stated: Stated
    ends: Sequence[Expression]
    gamma: float
    clock: Clock | None = None
    static: bool = False
    may_be_closed: bool = True
    calendar: tuple[float, float] = (0, 1)
    length: int = 1
    skip_first_period: bool = False

    @property
    def grid(self) -> Grid:
        return self.utility.grid

    @property
    def names(self) -> Sequence[str]:
        return self.utility.names

    @property
    def actions(self) -> pd.Index:
        return self.grid.of(self.grid.action)

    @property
    def continuous(self) -> tuple[str, ...]:
        return self.grid.continuous

    @property
    def why_unlisted(self) -> str:
        """For a message, if the grid has no keys."""
        return f"{self.continuous[0]} is continuous" if self.continuous else "there are too many"

    @property
    def unit_column(self) -> str:
        return self.reader.unit

    def panel(self, data: Any, *, loose: bool = False) -> TablePanel:
        """The table as a panel, which is checked against the model. See `Reader.panel`."""
        if isinstance(data, Panel) and not isinstance(data, TablePanel):
            raise InputError("A model from model_from_data is estimated on a table with the same columns.")
        if not isinstance(data, TablePanel):
            data = self.reader.panel(self.grid, self.reader.frame(data), loose=loose)
        self.check(data)
        return data

    def rows(self, data: Any) -> tuple[TablePanel, pd.DataFrame, pd.DataFrame]:
        """The panel, each row's state, and its next state, which is known where the panel has `moved`."""
        panel, states = self.panel(data, loose=True), list(self.grid.states)
        values = panel.values.reset_index(drop=True)
        return panel, values[states], values[[NEXT + name for name in states]].set_axis(states, axis=1)

    def check(self, panel: TablePanel) -> None:
        states = panel.values[list(self.grid.states)]
        if (barred := ~self.utility.is_open(states)[np.arange(len(panel)), panel.action]).any():
            row = int(barred.argmax())
            raise InputError(
                f"At {panel.place(row)}, {self.actions[panel.action[row]]} is chosen at "
                f"{describe(states, row)}, where it is not available. Correct the row or the condition."
            )
        if (goes_on := self.last_rows(panel) & ~panel.last).any():
            place = panel.place(int(goes_on.argmax()))
            raise InputError(
                f"By ends, life is over after {place}, yet the unit goes on. Correct one of them."
            )

    def endings(self, *, late: bool) -> list[Expression]:
        """The `ends` that are known once the choice is made, or the `late` ones, which read the move."""
        levels = {*self.grid.levels}
        return [each for each in self.ends if late != ({*self.grid.named(each.columns)} <= levels)]

    def ended(self, states: pd.DataFrame, action: Integers, following: pd.DataFrame | None = None) -> Flags:
        """Whether each choice is the last. Without `following`, ends that read the move do not count."""
        situations = states.reset_index(drop=True).assign(
            **{self.grid.action: self.actions.take(action).array}
        )
        if following is not None:
            situations = situations.join(following.reset_index(drop=True).add_prefix(NEXT))
        return holds(self.endings(late=False) if following is None else self.ends, situations)

    def last_rows(self, panel: TablePanel) -> Flags:
        early, late = (holds(self.endings(late=each), panel.values) for each in (False, True))
        return early | (late & panel.moved)

    def transitions(self, panel: TablePanel) -> Transitions:
        """Count the moves of each column for which the user gave no law."""
        if self.static:
            return Transitions([], np.zeros(len(panel), dtype=bool), 0.0)
        grid, rows = self.grid, panel.moved & ~holds(self.endings(late=False), panel.values)
        moves = grid.codes(panel.state[rows]) | grid.codes(panel.following[rows], NEXT)
        moves[grid.action], weight = panel.action[rows], panel.weights[rows]
        fitted = fit_laws(grid, self.stated, moves, weight)
        log_likelihood = sum(weight @ np.log(self._chances(each, moves, panel, rows)) for each in fitted)
        return Transitions(fitted, rows, float(log_likelihood))

    def changed(self, *, payoff: Any = None, available: Any = None) -> Any:
        """The same with a payoff added to some actions, or with new conditions for when they are open."""
        opened = {**self.utility.available, **by_action(self.grid, available, "available")}
        payoffs = by_action(self.grid, payoff, "payoff", self.reader.outcomes)
        return replace(self, utility=replace(self.utility, available=opened, payoffs=payoffs))

    def changed_laws(self, laws: Sequence[Law], transitions: Any) -> list[Law]:
        grid, laws = self.grid, list(laws)
        for name, stated in stated_transitions(transitions, grid.states, grid.action).items():
            if isinstance(stated, list):
                raise InputError(f"Give the new transitions of {name} as a rule, a matrix or a table.")
            if self.static:
                raise InputError("With gamma=0 there are no transitions. Give a payoff, or other states.")
            check_names(grid, expressions(stated), "transitions", [NEXT + each for each in grid.states])
            law = fit_law(grid, name, stated, {}, np.zeros(0), []).law
            at = max(index for index, old in enumerate(laws) if name in old.columns)
            if not {*law.reads} <= {*grid.levels}:
                laws.append(law)  # A rule such as "next_size + 1" acts on what the old laws gave.
            else:
                laws[at + (not {*laws[at].columns} <= {*law.columns}) : at + 1] = [law]
        return laws

    def _chances(self, fitted: Fitted, moves: Codes, panel: Panel, rows: Flags) -> Floats:
        """The probability that a law gives to each observed move, which must be above 0."""
        law, size = fitted.law, int(rows.sum())
        if fitted.of_move is not None and isinstance(law, Lookup):
            return law.chance[fitted.of_move]
        if not size or any(name in self.grid.edges for name in law.columns):
            return np.ones(size)  # Within a bin, a law for its mean need not hold.
        index, cells = self.grid.distinct(moves, [*{*law.reads, *(NEXT + name for name in law.columns)}])
        branches = law(cells)
        taken = np.all(
            [each == cells[name][branches.source] for name, each in branches.codes.items()], axis=0
        )
        chances = np.bincount(branches.source, branches.chance * taken).astype(float)[index]
        if not chances.all():
            at = int(chances.argmin())
            raise InputError(
                f"At {panel.place(np.flatnonzero(rows)[at])} is a move that the given transitions of "
                f"{', '.join(law.columns)} rule out: {self.grid.describe(moves, at)}. Correct one of them."
            )
        return chances


def holds(conditions: Sequence[Expression], situations: pd.DataFrame) -> Flags:
    """Where any of the conditions is true."""
    found = np.zeros(len(situations), dtype=bool)
    for condition in conditions:
        found |= condition.numbers(situations) != 0
    return found
