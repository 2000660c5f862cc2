"""The utility of every choice in a life, as a function of the parameters.

An action's utility reads few columns, so it is computed once for each combination of them, which is a cell.
The mean of an outcome is link(z), where z is linear in the parameters and in half of the variance. A term
that reads it is any function of z, and is differentiated numerically.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._io.tables import plain_name
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.formulas import Expression
from mlirl.estimation.from_data.laws import TooManyStatesError
from mlirl.estimation.from_data.life.layers import Life
from mlirl.estimation.from_data.utility import MOST_FEATURES, Outcome, Terms, Utility, finite
from mlirl.tabular.ending import NoFiniteValuesError

STEP = 1e-4
SPARE = 2  # each layer's cell 0 pays nothing, and its cell 1 is that of the actions that are not open


class Linear(NamedTuple):
    """`design @ parameters + offset`, with a row for each cell."""

    design: Any
    offset: Floats


class MeanTerm(NamedTuple):
    """An expression in an outcome's mean, in some cells, times any parameter at `position`."""

    outcome: int
    cells: Integers
    position: int | None
    expression: Expression
    columns: dict[str, Any]


class Cells:
    """Attributes:
    index: for each layer, shape (actions, states): the cell of each choice, counted from `starts`.
    indices: z for each outcome. The column of a logarithm's sigma, at `variances`, is for sigma**2 / 2.
    sigmas: for each outcome, the position of its sigma by action, or -1.
    """

    def __init__(self, utility: Utility, life: Life) -> None:
        self.utility = utility
        self.index = [np.where(each.is_open, 0, 1).astype(np.int32) for each in life.layers]
        found = [self._number(life, action) for action in range(len(self.index[0]))]
        sizes = np.array([[len(next(iter(each.values()))) for each in by_layer] for by_layer in found])
        self.starts = np.append(0, (SPARE + sizes.sum(axis=0)).cumsum())
        firsts = SPARE + sizes.cumsum(axis=0) - sizes
        for period, layer in enumerate(life.layers):
            self.index[period][:, 1:] += (firsts[:, period, None] * layer.is_open[:, 1:]).astype(np.int32)
        self._position = {name: at for at, name in enumerate(utility.names)}
        self.terms: list[MeanTerm] = []
        self.transfers = np.zeros(self.starts[-1])
        self.sigmas = [np.full(len(found), -1) for _ in utility.outcomes]
        parts: list[list[tuple[Integers, Terms]]] = [[] for _ in range(1 + len(utility.outcomes))]
        for action, by_layer in enumerate(found):
            shifts = self.starts[:-1] + firsts[action] - (sizes[action].cumsum() - sizes[action])
            cells = np.arange(sizes[action].sum()) + shifts.repeat(sizes[action])
            if len(cells):
                codes = {name: np.concatenate([each[name] for each in by_layer]) for name in by_layer[0]}
                self._add(utility.situations(life.grid.frame(codes), action), action, cells, parts)
        self.linear, *self.indices = map(self._stacked, parts)
        self.linear.offset[self.starts[:-1] + 1] = -np.inf
        logged = [self.sigmas[at] for at, outcome in enumerate(utility.outcomes) if outcome.link == "log"]
        self.variances = np.setdiff1d(logged, -1).astype(np.int64)

    def _number(self, life: Life, action: int) -> list[dict[str, Any]]:
        """The action's cells in each layer."""
        read, found = self.utility.reads(action), []
        for layer, index in zip(life.layers, self.index, strict=True):
            is_open = layer.is_open[action, 1:]
            rows = slice(None) if is_open.all() else is_open
            codes = {name: layer.codes[name][rows] for name in read}
            if not read:  # One cell will do, and any column can stand for it.
                name = life.grid.states[0]
                found.append({name: layer.codes[name][is_open][:1]})
                continue
            index[action, 1:][is_open], cells = life.grid.distinct(codes, read)
            found.append(cells)
        return found

    def _add(self, situations: pd.DataFrame, action: int, cells: Integers, parts: list[list[Any]]) -> None:
        utility = self.utility
        parts[0].append((cells, terms := utility.terms(situations, action)))
        if action in utility.transfers:
            self.transfers[cells] = finite(utility.transfers[action], situations)
        for outcome in utility.outcomes_of(action):
            number, own = utility.outcomes.index(outcome), outcome.terms(situations, action)
            if outcome.link != "logit":
                self.sigmas[number][action] = self._position[own.names[-1]]
                own = own._replace(matrix=np.c_[own.matrix, np.full(len(cells), outcome.link == "log")])
            parts[1 + number].append((cells, own))
            for name, expression in terms.nonlinear:
                if utility.outcome_in(expression) is outcome:
                    read = {each: utility.grid.named([each]) for each in expression.columns}
                    columns = {each: situations[exact[0]].to_numpy() for each, exact in read.items() if exact}
                    position = self._position.get(name or "")
                    self.terms.append(MeanTerm(number, cells, position, expression, columns))
        if sum(each.matrix.size for part in parts for _, each in part) > MOST_FEATURES // 2:
            raise TooManyStatesError(
                "The formulas take too many different values over this life. Let each read fewer columns, or "
                "cap a stock, as in min(x, 10)."
            )

    def _stacked(self, parts: Sequence[tuple[Integers, Terms]]) -> Linear:
        size, count = self.starts[-1], np.zeros(self.starts[-1], dtype=np.int64)
        offset = np.zeros(size)
        for cells, terms in parts:
            count[cells], offset[cells] = len(terms.names), terms.offset
        bounds = np.append(0, count.cumsum())
        values, columns = np.zeros(bounds[-1]), np.zeros(bounds[-1], dtype=np.int32)
        for cells, terms in parts:
            for at, name in enumerate(terms.names):
                values[bounds[cells] + at] = terms.matrix[:, at]
                columns[bounds[cells] + at] = self._position[name]
        parts_of_matrix = values, columns, bounds.astype(np.int32)
        return Linear(sparse.csr_array(parts_of_matrix, shape=(size, len(self._position))), offset)

    def of(self, life: Life, states: Integers, action: Integers) -> Integers:
        """The cells of choices in the observed states."""
        table = np.zeros((len(life.state), len(self.index[0])), dtype=np.int64)
        for period, own in enumerate(life.observed):
            table[own] = self.starts[period] + self.index[period][:, life.state[own]].T
        return table[states, action]


@dataclass(frozen=True, eq=False)
class Payoffs:
    """The cells under the parameters `theta`. A unit of any transfer adds `per_money` to the utility."""

    cells: Cells
    theta: Floats
    per_money: float = 0.0

    @cached_property
    def indices(self) -> list[Floats]:
        halved = self.theta.copy()
        halved[self.cells.variances] **= 2
        halved[self.cells.variances] /= 2
        return [design @ halved + offset for design, offset in self.cells.indices]

    @cached_property
    def utility(self) -> Floats:
        utility = self.cells.linear.design @ self.theta + self.cells.linear.offset
        if self.cells.utility.transfers:
            utility += self.per_money * self.cells.transfers
        for term, values in zip(self.cells.terms, self._values, strict=True):
            utility[term.cells] += self._weight(term) * values
        return utility

    def means(self, outcome: int) -> Floats:
        return self.cells.utility.outcomes[outcome].mean(self.indices[outcome])

    def slopes(self, period: int) -> Floats:
        """The derivative of the utility in one layer's cells, with a column for each parameter."""
        first, end = self.cells.starts[period : period + 2]
        slopes = self.cells.linear.design[first:end].toarray()
        for (design, _), through in zip(self.cells.indices, self._through, strict=True):
            if through is not None:
                slopes += design[first:end].toarray() * through[first:end, None] * self._chain
        for term, values in zip(self.cells.terms, self._values, strict=True):
            if term.position is not None:
                own = slice(*np.searchsorted(term.cells, [first, end]))
                slopes[term.cells[own] - first, term.position] += values[own]
        return slopes

    def curvature(self, weights: Floats) -> Floats:
        """The sum over cells of their `weights` times the second derivative of the utility."""
        total = np.zeros((len(self.theta),) * 2)
        for term, (slope, bend) in zip(self.cells.terms, self._derivatives, strict=True):
            design, own = self.cells.indices[term.outcome].design[term.cells], weights[term.cells]
            first = (own * slope) @ design
            bent = (design.T @ design.multiply((own * bend)[:, None]).tocsr()).toarray()
            total += self._weight(term) * bent * np.outer(self._chain, self._chain)
            variances = self.cells.variances
            total[variances, variances] += self._weight(term) * first[variances]
            if term.position is not None:
                total[term.position] += first * self._chain
                total[:, term.position] += first * self._chain
        return total

    def _weight(self, term: MeanTerm) -> float:
        return 1.0 if term.position is None else self.theta[term.position]

    def _evaluate(self, term: MeanTerm, shift: Any = 0.0) -> Floats:
        outcome: Outcome = self.cells.utility.outcomes[term.outcome]
        with np.errstate(over="ignore"):
            mean = outcome.mean(self.indices[term.outcome][term.cells] + shift)
        names = [name for name in term.expression.columns if plain_name(name) == plain_name(outcome.column)]
        values = np.asarray(term.expression.evaluate(term.columns | dict.fromkeys(names, mean)), dtype=float)
        if not (np.abs(values) < 1e100).all():
            raise NoFiniteValuesError(
                f"{term.expression.text} is not finite in some state that can be reached. Change the term or "
                f"the equation of {outcome.column}, or cap a stock, as in min(x, 10)."
            )
        return values

    @cached_property
    def _values(self) -> list[Floats]:
        return [self._evaluate(term) for term in self.cells.terms]

    @cached_property
    def _derivatives(self) -> list[tuple[Floats, Floats]]:
        """Each term's first and second, in its outcome's z."""
        found = []
        for term, values in zip(self.cells.terms, self._values, strict=True):
            index = self.indices[term.outcome][term.cells]
            linked = self.cells.utility.outcomes[term.outcome].link
            step = STEP if linked else STEP * (np.abs(index) + 0.01 * np.abs(index).mean() + 1e-9)
            above, below = self._evaluate(term, step), self._evaluate(term, -step)
            found.append(((above - below) / (2 * step), (above - 2 * values + below) / step**2))
        return found

    @cached_property
    def _through(self) -> list[Any]:
        """For each outcome, the derivative of the utility in its z, or None if no utility reads it."""
        found: list[Any] = [None] * len(self.cells.indices)
        for term, (slope, _) in zip(self.cells.terms, self._derivatives, strict=True):
            own = np.bincount(term.cells, self._weight(term) * slope, self.cells.starts[-1])
            found[term.outcome] = own if found[term.outcome] is None else own + found[term.outcome]
        return found

    @cached_property
    def _chain(self) -> Floats:
        """The derivative of sigma**2 / 2 is sigma."""
        return np.where(np.isin(np.arange(len(self.theta)), self.cells.variances), self.theta, 1.0)
