"""Backward induction over the layers of a life, and the derivatives of its choice probabilities.

    Q = u + gamma E[V'],    V = log sum exp Q,    dQ = du + gamma E[dV'],    dV = E_pi[dQ].

For counts w of choices, with n their sum in each state, minus the Hessian of sum w log pi is

    sum over states of m Cov_pi[dQ]  +  sum over choices of f d2u,    where f = m pi - w,

and m is n plus gamma times the f that flows in from the period before. So one pass forwards gives the
weights, and no second derivative of a value is ever formed. A stationary layer solves the same equations.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.from_data.life.layers import Life
from mlirl.estimation.from_data.life.payoffs import Payoffs
from mlirl.tabular.ending import NoFiniteValuesError

BLOCK = 4096  # states at a time, so that the arrays stay in the processor's cache
NEGLIGIBLE = 1e-10  # a weight in the Hessian, as a share of all the weight


class Slopes(NamedTuple):
    """One layer's derivatives, with a column for each parameter."""

    period: int
    utility: Floats  # by cell
    expected: Floats  # E[dV'], by post-decision state
    coming: Floats | None  # E[V'], if the last parameter is the discount
    value: Floats

    def of_choices(self, gamma: float, cells: np.ndarray, after: np.ndarray) -> Floats:
        """dQ."""
        slopes = self.expected.take(after, axis=0)
        slopes *= gamma
        slopes += self.utility.take(cells, axis=0)
        if self.coming is not None:
            slopes[..., -1] += self.coming[after]
        return slopes


class Agent:
    """The soft-optimal behaviour under `payoffs`. `values[t]` holds V in layer t."""

    def __init__(self, life: Life, payoffs: Payoffs, gamma: float, guess: Floats | None = None) -> None:
        self.life, self.payoffs, self.gamma, self.index = life, payoffs, gamma, payoffs.cells.index
        self.values = [np.zeros(1)] * (len(life.layers) + 1)
        self._futures = [np.zeros(1)] * len(life.layers)
        if life.stationary:
            self._iterate(np.zeros(life.layers[0].size) if guess is None else guess)
        for period in () if life.stationary else reversed(range(len(life.layers))):
            self._back_up(period)
        if not np.isfinite(self.values[0]).all():
            raise NoFiniteValuesError("The values are not finite at these parameters.")

    def action_values(self, period: int, states: Any = slice(None)) -> Floats:
        """Q, with shape (actions, states)."""
        utility = self.payoffs.utility[self.payoffs.cells.starts[period] :]
        values = utility.take(columns(self.index[period], states))
        values += self._futures[period].take(columns(self.life.layers[period].after, states))
        return values

    def policy(self, period: int, states: Any = slice(None)) -> Floats:
        values = self.action_values(period, states)
        values -= self.values[period][states]
        return np.exp(values, out=values)

    def at_observed(self) -> tuple[Floats, Floats]:
        """The log-policy (states, actions) and the value in the observed states."""
        values = np.zeros(len(self.life.state))
        log_policy = np.zeros((len(self.life.state), len(self.index[0])))
        for period, own in enumerate(self.life.observed):
            if len(own):
                values[own] = self.values[period][self.life.state[own]]
                log_policy[own] = self.action_values(period, self.life.state[own]).T
        return log_policy - values[:, None], values

    def _back_up(self, period: int) -> None:
        layer = self.life.layers[period]
        self._futures[period] = self.gamma * layer.ahead(self.values[period + 1])
        self.values[period] = found = np.empty(layer.size)
        for first in range(0, layer.size, BLOCK):
            values = self.action_values(period, block := slice(first, first + BLOCK))
            values -= (best := values.max(axis=0))
            found[block] = best + np.log(np.exp(values, out=values).sum(axis=0))

    def _iterate(self, values: Floats) -> None:
        """Newton's method on Bellman's equation, which is policy iteration."""
        for _ in range(200):
            self.values[1] = values
            self._back_up(0)
            if np.abs(self.values[0] - values).max() <= 1e-13 * min(1 + np.abs(values).max(), 1e9):
                return
            values = values + self.resolvent(self.gamma).solve(self.values[0] - values)
        raise NoFiniteValuesError("The values are not finite. Use a discount below 1, or say when life ends.")

    def resolvent(self, discount: float) -> Any:
        """The factors of I - discount P for a stationary layer, where an ended life leads nowhere."""
        layer, policy = self.life.layers[0], self.policy(0)
        policy[:, 0] = 0
        chain = _choices(policy, layer.after, layer.size if layer.moves is None else layer.moves.shape[0])
        chain = chain if layer.moves is None else chain @ layer.moves
        try:
            return splu(sparse.csc_array(sparse.eye_array(layer.size) - discount * chain))
        except RuntimeError:
            raise NoFiniteValuesError("Some lives never end. Use a discount below 1, or give ends.") from None

    @cached_property
    def _discounted(self) -> Any:
        return self.resolvent(self.gamma)

    def slopes(self, free: Integers) -> Iterator[Slopes]:
        """From the last layer back, in the parameters at `free`. A position past them all is the discount."""
        size, life = len(self.payoffs.theta), self.life
        discounted, later = bool(len(free)) and free[-1] == size, np.zeros((1, len(free)))
        for period, layer in reversed(list(enumerate(life.layers))):
            utility = self.payoffs.slopes(period)
            utility = (np.pad(utility, ((0, 0), (0, 1))) if discounted else utility).take(free, axis=1)
            coming = layer.ahead(self.values[period + 1]) if discounted else None
            expected, value = (
                None if life.stationary else layer.ahead(later),
                np.empty((layer.size, len(free))),
            )
            for first in range(0, layer.size, BLOCK):
                policy = self.policy(period, block := slice(first, first + BLOCK))
                value[block] = _choices(policy, self.index[period][:, block], len(utility)) @ utility
                if expected is not None:
                    onward = _choices(self.gamma * policy, layer.after[:, block], len(expected))
                    value[block] += onward @ expected
                if coming is not None:
                    value[block, -1] += (policy * coming[layer.after[:, block]]).sum(axis=0)
            later = self._discounted.solve(value) if life.stationary else value
            yield Slopes(period, utility, layer.ahead(later) if expected is None else expected, coming, later)

    def action_slopes(self, free: Integers) -> Floats:
        """dQ in the observed states, with shape (states, actions, parameters)."""
        life, found = self.life, np.zeros((len(self.life.state), len(self.index[0]), len(free)))
        for slopes in self.slopes(free):
            if len(own := life.observed[slopes.period]):
                tables = self.index[slopes.period], life.layers[slopes.period].after
                found[own] = slopes.of_choices(self.gamma, *(each[:, life.state[own]].T for each in tables))
        return found

    def flows(self, direct: Floats) -> Iterator[tuple[int, Floats, Floats, Floats]]:
        """Carry flows on the observed states' choices, of shape (states, actions), forwards in time.

        Yields each period, the mass that has flowed into its states, the flows on all its choices, and the
        mass that they send to each post-decision state.
        """
        life, arrived = self.life, np.zeros(self.life.layers[0].size)
        for period, (layer, own) in enumerate(zip(life.layers, life.observed, strict=True)):
            size, states = len(self.values[period + 1]), life.state[own]
            if life.stationary:
                first = layer.onward(direct.T, size, layer.after[:, states])[1]
                arrived = self._discounted.solve(self.gamma * first, trans="T")
            arrived[0] = 0
            flows = self.policy(period) * arrived
            flows[:, states] += direct[own].T
            passing, onward = layer.onward(flows, size)
            yield period, arrived, flows, passing
            arrived = self.gamma * onward

    def information(self, free: Integers, counts: Floats) -> Floats:
        """Minus the Hessian of the log-likelihood of `counts` of the choices in the observed states."""
        life, cells = self.life, self.payoffs.cells
        visits, masses, passed, on_cells = counts.sum(axis=1), [], [], np.zeros(cells.starts[-1])
        residuals = np.exp(self.at_observed()[0]) * visits[:, None] - counts
        for period, arrived, flows, passing in self.flows(residuals):
            own, (first, end) = life.observed[period], cells.starts[period : period + 2]
            masses.append(arrived + np.bincount(life.state[own], visits[own], len(arrived)))
            passed.append(passing)
            if cells.terms:
                on_cells[first:end] = np.bincount(self.index[period].ravel(), flows.ravel(), end - first)
        total = np.pad(self.payoffs.curvature(on_cells), (0, 1))[np.ix_(free, free)]
        least = NEGLIGIBLE * visits.sum()
        for slopes in self.slopes(free):
            period, after = slopes.period, life.layers[slopes.period].after
            if slopes.coming is not None:
                total[-1] += (crossed := passed[period] @ slopes.expected)
                total[:, -1] += crossed
            matter = np.flatnonzero(np.abs(masses[period]) > least)
            for states in np.split(matter, range(BLOCK // 4, len(matter), BLOCK // 4)):
                weights = self.policy(period, states) * masses[period][states]
                action, at = np.nonzero(np.abs(weights) > least)
                state = states[at]
                gaps = slopes.of_choices(self.gamma, self.index[period][action, state], after[action, state])
                gaps -= slopes.value.take(state, axis=0)
                total += (gaps.T * weights[action, at]) @ gaps
        return total


def columns(table: np.ndarray, states: Any) -> np.ndarray:
    """As `table[:, states]`, which would lay the result out by columns and slow every sum over it."""
    return table[:, states] if isinstance(states, slice) else table.take(states, axis=1)


def _choices(policy: Floats, places: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each state, with each action's probability in its column."""
    actions, states = policy.shape
    bounds = np.arange(0, actions * states + 1, actions, dtype=np.int32)
    return sparse.csr_array((policy.T.ravel(), places.T.ravel(), bounds), shape=(states, size))
