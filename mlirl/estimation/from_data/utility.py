"""Each action's utility and availability in any set of states, and the equations of outcomes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

from mlirl._core.errors import InputError
from mlirl._io.tables import plain_name
from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.formulas import Expression, Formula
from mlirl.estimation.from_data.grid import Codes, Grid, describe
from mlirl.estimation.from_data.laws import TooManyStatesError

MOST_FEATURES = 25 * 10**7
SIGMA = "sigma"

States: TypeAlias = pd.DataFrame | Codes


class Tables(NamedTuple):
    names: Sequence[str]
    features: Floats  # (states, actions, names)
    known: Floats  # (states, actions); -inf where an action is not open


class Terms(NamedTuple):
    """`matrix @ parameters + offset`, and the terms that read an outcome, with None as an offset's name."""

    names: list[str]
    matrix: Floats
    offset: Floats
    nonlinear: Sequence[tuple[str | None, Expression]] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """A column that is seen after some actions, such as a wage.

    Attributes:
        link: "" if it is normal about its formula, "log" if its logarithm is, "logit" if it is 0 or 1.
        formulas: by the number of each action after which it is seen.
        prefixes: of the parameters' names, likewise. Actions with the same prefix have one equation.
    """

    column: str
    link: str
    formulas: Mapping[int, Formula]
    prefixes: Mapping[int, str]

    @staticmethod
    def parse(text: str) -> tuple[str, str]:
        """The column and the link of "wage" or "log(wage)"."""
        match = re.fullmatch(r"\s*(?:np\.)?(log|logit)\((.+)\)\s*", str(text))
        return (match[2].strip(" `"), match[1]) if match else (str(text), "")

    def equation(self, action: int) -> int:
        """The action whose equation this one uses. If there is only one, any action may read its mean."""
        if action not in self.formulas and len({*self.prefixes.values()}) > 1:
            raise InputError(
                f"A utility reads {self.column} after an action that has no equation for it. Give that "
                "action one in outcomes, or take the term out."
            )
        return action if action in self.formulas else min(self.formulas)

    def terms(self, situations: pd.DataFrame, action: int) -> Terms:
        """The last name is that of the standard deviation, unless the outcome is 0 or 1."""
        own = self.equation(action)
        design = self.formulas[own](situations)
        names = [*design.names, *([] if self.link == "logit" else [SIGMA])]
        return Terms([f"{self.prefixes[own]}:{name}" for name in names], design.matrix, design.offset)

    def mean(self, index: Floats) -> Floats:
        """For a logarithm, `index` includes half of the variance."""
        return {"log": np.exp, "logit": expit, "": np.positive}[self.link](index)


@dataclass(frozen=True, eq=False, kw_only=True)
class Utility:
    """Each mapping is by the action's number.

    Attributes:
        shared: for each parameter that several actions have, what it multiplies in each.
        payoffs: known additions to the utility.
        transfers: additions in money. They count only in a life that is solved by periods.
        names: of all the parameters, those of the outcomes last.
    """

    grid: Grid
    formulas: Mapping[int, Formula]
    shared: Mapping[str, Mapping[int, Expression]]
    available: Mapping[int, Expression]
    payoffs: Mapping[int, Expression]
    outcomes: Sequence[Outcome]
    transfers: Mapping[int, Expression] = field(default_factory=dict)
    names: Sequence[str] = ()

    def settled(self, seen: pd.DataFrame) -> "Utility":
        """With its names. Formulas take their categories and centres from these states."""
        is_open, own, of_outcomes = self.is_open(seen), list[str](), list[str]()
        for action in self.formulas:
            terms = self.terms(self.situations(seen[is_open[:, action]], action), action)
            names = [*terms.names, *(name for name, _ in terms.nonlinear if name)]
            own += [name for name in names if name not in self.shared]
        for outcome in self.outcomes:
            for prefix in dict.fromkeys(outcome.prefixes.values()):
                actions = [action for action, each in outcome.prefixes.items() if each == prefix]
                rows = pd.concat([self.situations(seen[is_open[:, each]], each) for each in actions])
                of_outcomes += outcome.terms(rows, actions[0]).names
        if len({*(names := [*own, *self.shared, *of_outcomes])}) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"Two parameters would be called {twice}. Rename a column or an action.")
        return replace(self, names=names)

    def situations(self, states: pd.DataFrame, action: int) -> pd.DataFrame:
        """The states with a column for the action."""
        label = self.grid.of(self.grid.action).take(np.full(len(states), action))
        return states.assign(**{self.grid.action: label.array})

    def reads(self, action: int) -> list[str]:
        """The state columns on which an action's utility and outcomes depend."""
        parts = self._parts(action) + [
            each.formulas[each.equation(action)] for each in self.outcomes_of(action)
        ]
        names = self.grid.named(name for part in parts for name in part.columns)
        return [name for name in names if name != self.grid.action]

    def outcomes_of(self, action: int) -> list[Outcome]:
        """Those that are seen after an action, or that its utility reads."""
        read = {plain_name(name) for part in self._parts(action) for name in part.columns}
        return [each for each in self.outcomes if action in each.formulas or plain_name(each.column) in read]

    def _parts(self, action: int) -> list[Any]:
        by_action = self.formulas, *self.shared.values(), self.payoffs, self.transfers
        return [each[action] for each in by_action if action in each]

    def outcome_in(self, expression: Expression) -> Outcome | None:
        read = {*map(plain_name, expression.columns)}
        found = [each for each in self.outcomes if plain_name(each.column) in read]
        if len(found) > 1:
            raise InputError(
                f"{expression.text} reads {found[0].column} and {found[1].column}, but a term may read one "
                "outcome. Make a column of their combination, and give it an equation."
            )
        return found[0] if found else None

    def is_open(self, states: States) -> Flags:
        """Shape (states, actions)."""
        size = len(states[self.grid.states[0]])
        found = np.ones((self.grid.size(self.grid.action), size), dtype=bool)
        for action, condition in self.available.items():
            if isinstance(states, pd.DataFrame):
                found[action] = finite(condition, self.situations(states, action)) != 0
            else:
                found[action] = self.grid.numbers(
                    condition, states | {self.grid.action: np.full(size, action)}
                )
        if not found.any(axis=0).all():
            frame = states if isinstance(states, pd.DataFrame) else self.grid.frame(states)
            where = describe(frame, int(found.any(axis=0).argmin()))
            raise InputError(f"No action is available at {where}. Leave one open there.")
        return found.T

    def terms(self, situations: pd.DataFrame, action: int) -> Terms:
        """An action's utility where it is open."""
        label, size = self.grid.of(self.grid.action)[action], len(situations)
        names, blocks, offset, nonlinear = [], [np.zeros((size, 0))], np.zeros(size), []
        if formula := self.formulas.get(action):
            design = formula(situations)
            names = [f"{label}:{name}" for name in design.names]
            blocks = [design.matrix]
            offset = design.offset
            nonlinear = [(name and f"{label}:{name}", each) for name, each in formula.nonlinear]
        for name, by_action in (*self.shared.items(), (None, self.payoffs)):
            if (expression := by_action.get(action)) is None:
                continue
            if self.outcome_in(expression):
                nonlinear.append((name, expression))
            elif name is None:
                offset = offset + finite(expression, situations)
            else:
                names.append(name)
                blocks.append(finite(expression, situations)[:, None])
        return Terms(names, np.hstack(blocks), offset, nonlinear)

    def tables(self, keys: Integers) -> Tables:
        return self.tables_at(self.grid.frame(self.grid.codes(keys)))

    def tables_at(self, states: pd.DataFrame) -> Tables:
        """For a model without outcomes, whose utility is linear in its parameters."""
        is_open, position = self.is_open(states), {name: at for at, name in enumerate(self.names)}
        if is_open.size * len(position) > MOST_FEATURES:
            raise TooManyStatesError(
                f"{len(states)} states and {len(position)} parameters are too many. Use fewer of either."
            )
        features, known = np.zeros((*is_open.shape, len(position))), np.where(is_open, 0.0, -np.inf)
        for action, rows in enumerate(map(np.flatnonzero, is_open.T)):
            some = states if len(rows) == len(states) else states.iloc[rows]
            terms = self.terms(self.situations(some, action), action)
            features[rows[:, None], action, [position[name] for name in terms.names]] = terms.matrix
            known[rows, action] = terms.offset
        return Tables(self.names, features, known)


def finite(expression: Expression, situations: pd.DataFrame) -> Floats:
    values = expression.numbers(situations)
    if not np.isfinite(values).all():
        where = describe(situations, int(np.isfinite(values).argmin()))
        raise InputError(f"{expression.text} is not finite at {where}. Change the expression.")
    return values
