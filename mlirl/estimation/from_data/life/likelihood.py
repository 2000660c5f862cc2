"""Each unit's likelihood of its choices and outcomes, in a life that is solved by periods.

An outcome's error is independent of the taste shocks, so given the type the two likelihoods multiply.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, log_softmax

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import cells_of
from mlirl.estimation.from_data.laws import Law
from mlirl.estimation.from_data.life.induction import Agent
from mlirl.estimation.from_data.life.layers import life_of
from mlirl.estimation.from_data.life.payoffs import Cells, Payoffs
from mlirl.estimation.from_data.reading import TablePanel
from mlirl.estimation.likelihood import centred, second_moment
from mlirl.estimation.newton import invert_information
from mlirl.tabular.ending import NoFiniteValuesError


class Regression(NamedTuple):
    """The rows in which an outcome is seen, with a column for each parameter at `positions`."""

    rows: Integers
    by_unit: Any  # sums over each unit's rows, with their weights
    link: str
    values: Floats  # their logarithms, if that is the link
    positions: Integers
    design: Floats
    offset: Floats
    sigma: Floats  # 1 for the parameter that is the row's standard deviation

    def log_densities(self, theta: Floats) -> Floats:
        index = self.design @ (theta := theta[self.positions]) + self.offset
        if self.link == "logit":
            return self.values * index - np.logaddexp(0, index)
        if not ((sigma := self.sigma @ theta) > 0).all():
            raise NoFiniteValuesError("An outcome's sigma must be above 0.")
        normal = -0.5 * ((self.values - index) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
        return normal - self.values * (self.link == "log")

    def derivatives(self, theta: Floats, weights: Floats | None = None) -> Any:
        """Each row's score, or with `weights` minus the Hessian and its expectation."""
        index, x, s = self.design @ (theta := theta[self.positions]) + self.offset, self.design, self.sigma
        if self.link == "logit":
            chance = expit(index)
            if weights is None:
                return x * (self.values - chance)[:, None]
            return ((x.T * weights * chance * (1 - chance)) @ x,) * 2
        error = (self.values - index) / (sigma := s @ theta)
        if weights is None:
            return x * (error / sigma)[:, None] + s * ((error**2 - 1) / sigma)[:, None]
        weights = weights / sigma**2
        plain, crossed = (x.T * weights) @ x, (x.T * 2 * weights * error) @ s
        bent, expected = np.diag(weights * (3 * error**2 - 1) @ s), np.diag(2 * weights @ s)
        return plain + crossed + crossed.T + bent, plain + expected


class Histories:
    """A panel, placed in the life that can follow from its states.

    Attributes:
        states: the distinct ones, which are the life's observed states.
        pair: for each row, its state times the number of actions, plus its action.
        weights: each unit's mean weight, and `relative` each row's over that.
        counts: of the choices that are scored, with a row for each unit and a column for each pair.
    """

    def __init__(self, description: Description, laws: Sequence[Law], panel: TablePanel) -> None:
        self.description, self.panel, states = description, panel, panel.values[list(description.grid.states)]
        self.state, example = cells_of([pd.factorize(column)[0] for _, column in states.items()])
        self.states = states.iloc[example].reset_index(drop=True)
        self.life = life_of(description, laws, self.states)
        self.cells = Cells(description.utility, self.life)
        self.shape = len(example), len(description.actions)
        self.pair = self.state * self.shape[1] + panel.action
        self.scored = panel.age >= description.skip_first_period
        if not self.scored.any():
            raise InputError("No choice is left to score. Set estimation.skip_first_period=false.")
        self.weights = panel.mean_weights
        self.relative = panel.weights / self.weights[panel.unit]
        self.counts = self.by_unit(self.scored * self.relative, self.pair, self.shape[0] * self.shape[1])
        self.regressions = list(map(self._regression, range(len(description.utility.outcomes))))

    def by_unit(self, values: Floats, columns: Integers, size: int, rows: Any = slice(None)) -> Any:
        cells = self.panel.unit[rows][values > 0], columns[values > 0]
        return sparse.csr_array((values[values > 0], cells), shape=(self.panel.units, size))

    def by_pair(self, weights: Floats, rows: Any = slice(None)) -> Any:
        return np.bincount(self.pair[rows], weights, self.counts.shape[1]).reshape(self.shape)

    def _regression(self, number: int) -> Regression:
        outcome, panel = self.description.utility.outcomes[number], self.panel
        values = panel.values[outcome.column].to_numpy()
        rows = np.flatnonzero(np.isin(panel.action, list(outcome.formulas)) & ~np.isnan(values))
        values, action = values[rows], panel.action[rows]
        need, valid = {
            "log": ("above 0", (values > 0) & (values < np.inf)),
            "logit": ("0 or 1", np.isin(values, [0, 1])),
            "": ("finite", np.isfinite(values)),
        }[outcome.link]
        if not valid.all():
            raise InputError(
                f"At {panel.place(rows[valid.argmin()])}, {outcome.column} is {values[valid.argmin()]:g}, "
                f"but its equation needs it {need}. Correct it, or leave it empty if it was not seen."
            )
        cells = self.cells.of(self.life, self.state[rows], action)
        design, offset = self.cells.indices[number]
        positions = np.unique(design.indices)
        sigma = self.cells.sigmas[number][action, None] == positions
        return Regression(
            rows=rows,
            by_unit=self.by_unit(self.relative[rows], np.arange(len(rows)), len(rows), rows),
            link=outcome.link,
            values=np.log(values) if outcome.link == "log" else values,
            positions=positions,
            design=design[cells][:, positions].toarray() * ~sigma,
            offset=offset[cells],
            sigma=sigma * 1.0,
        )


@dataclass(frozen=True, eq=False)
class Likelihood:
    """One type's, as `mixture.TypeLikelihood` asks for it.

    Attributes:
        full: all the parameters, and then the discount.
        free: the positions of those that are searched over.
        exact: `curvature` includes how later behaviour responds, which is only worth it near the maximum.
        guess: at the values, for a stationary life.
        anchor: if given, the action values are taken as linear about it, so that nothing need be solved.
    """

    histories: Histories
    full: Floats
    free: Integers
    exact: bool = False
    guess: Floats | None = None
    anchor: "Likelihood | None" = None

    @property
    def theta(self) -> Floats:
        return self.full[self.free]

    def at(self, theta: Floats) -> "Likelihood":
        full = self.full.copy()
        full[self.free] = theta
        solved = vars(self).get("agent")
        return replace(self, full=full, guess=solved.values[0] if solved else self.guess)

    @cached_property
    def agent(self) -> Agent:
        if not 0 <= self.full[-1] <= 1:
            raise NoFiniteValuesError(f"The discount {self.full[-1]} is out of range.")
        payoffs = Payoffs(self.histories.cells, self.full[:-1])
        return Agent(self.histories.life, payoffs, float(self.full[-1]), self.guess)

    @cached_property
    def log_policy(self) -> Floats:
        if self.anchor:
            shifts = self.anchor.choice_scores @ (self.theta - self.anchor.theta)
            return log_softmax(self.anchor.log_policy + shifts, axis=1)
        return self.agent.at_observed()[0]

    @cached_property
    def of_outcomes(self) -> Floats:
        parts = (each.by_unit @ each.log_densities(self.full) for each in self.histories.regressions)
        return sum(parts, np.zeros(self.histories.panel.units))

    @cached_property
    def log_likelihoods(self) -> Floats:
        return self.of_outcomes + self.histories.counts @ self.log_policy.ravel()

    @cached_property
    def choice_scores(self) -> Floats:
        """The derivative of the log-policy, with shape (states, actions, parameters)."""
        if self.anchor:
            return centred(self.anchor.choice_scores, np.exp(self.log_policy))
        slopes, is_open = self.agent.action_slopes(self.free), np.isfinite(self.log_policy)[:, :, None]
        scores = centred(slopes, np.exp(self.log_policy)) * is_open
        # A term that shifts all actions alike leaves only rounding, which scaling must not magnify.
        return scores * (np.abs(scores).max(axis=(0, 1)) > 1e-9 * np.abs(slopes).max(axis=(0, 1)))

    @cached_property
    def scores(self) -> Floats:
        histories = self.histories
        scores = histories.counts @ self.choice_scores.reshape(histories.counts.shape[1], -1)
        for each in histories.regressions:
            scores += each.by_unit @ each.derivatives(self.full) @ self._among_free(each)
        return scores

    @property
    def ranges(self) -> Floats:
        """How far each parameter moves a choice's log-odds, or an outcome in standard deviations."""
        ranges = np.abs(self.choice_scores).max(axis=(0, 1))
        for each in self.histories.regressions:
            sigma = 1.0 if each.link == "logit" else each.sigma @ self.full[each.positions, None]
            own = ((np.abs(each.design) + 10 * each.sigma) / sigma).max(axis=0, initial=0)
            ranges = np.maximum(ranges, own @ self._among_free(each))
        return ranges

    def _among_free(self, regression: Regression) -> Floats:
        return 1.0 * (regression.positions[:, None] == self.free)

    def curvature(self, weights: Floats) -> tuple[Floats, Floats]:
        """Minus the Hessian for units with these weights, and Fisher's information."""
        histories = self.histories
        counts = (weights @ histories.counts).reshape(histories.shape)
        expected = second_moment(
            self.choice_scores, counts.sum(axis=1, keepdims=True) * np.exp(self.log_policy)
        )
        hessian = self.agent.information(self.free, counts) if self.exact else expected
        for each in histories.regressions:
            (own, mean), among = each.derivatives(self.full, weights @ each.by_unit), self._among_free(each)
            hessian, expected = hessian + among.T @ own @ among, expected + among.T @ mean @ among
        inverse, flat = invert_information(expected)
        if flat.any():  # Along a direction that moves no probability, the Hessian is only rounding.
            hessian = expected @ inverse @ hessian @ inverse @ expected
        return hessian, expected
