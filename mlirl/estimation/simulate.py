"""Drawing trajectories from a tabular model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.panel import Integers, Panel
from mlirl.tabular import MDP
from mlirl.tabular.checks import check_count, state_vector


class RowSampler:
    """Draws a column from each of many rows of a stochastic matrix, dense or sparse, in one search."""

    def __init__(self, matrix: Any) -> None:
        self._rows = sparse.csr_array(matrix)
        self._cumulative = np.concatenate([[0.0], np.cumsum(self._rows.data)])

    def __call__(self, rows: Integers, uniform: np.ndarray) -> Integers:
        first, end = self._rows.indptr[rows], self._rows.indptr[rows + 1]
        entries = np.searchsorted(self._cumulative, self._cumulative[first] + uniform, side="right") - 1
        return self._rows.indices[np.minimum(entries, end - 1)].astype(np.int64)


def simulate_panel(
    mdp: MDP, policy: ArrayLike, *, units: int, periods: int, seed: int, start: ArrayLike | None = None
) -> Panel:
    """Units that follow `policy`, from first states drawn with the weights `start` (by default, evenly).

    A `policy[t, s, a]` gives each period its own probabilities.
    """
    check_count("units", units)
    check_count("periods", periods)
    weights = np.ones(mdp.n_states) if start is None else state_vector(start, mdp.n_states, "start")
    if weights.min() < 0 or not weights.any():
        raise InputError("start must hold weights that are not negative, and not all zero.")
    by_period = np.ndim(policy) == 3
    tables = [mdp.checked_policy(each) for each in (np.asarray(policy) if by_period else [policy])]
    if by_period and len(tables) < periods:
        raise InputError(f"The policy covers {len(tables)} periods, not {periods}.")
    samplers = [RowSampler(table if table.ndim == 2 else np.eye(mdp.n_actions)[table]) for table in tables]
    move, generator = RowSampler(mdp.transitions), np.random.default_rng(seed)
    states, actions = np.empty((2, units, periods), dtype=np.int64)
    state = generator.choice(mdp.n_states, size=units, p=weights / weights.sum())
    for period in range(periods):
        choose = samplers[period if by_period else 0]
        states[:, period], actions[:, period] = state, choose(state, generator.random(units))
        state = move(state * mdp.n_actions + actions[:, period], generator.random(units))
    return balanced_panel(states, actions)


def balanced_panel(states: Integers, actions: Integers, increments: Integers | None = None) -> Panel:
    """A panel from arrays of shape (units, periods)."""
    unit, period = np.indices(states.shape).reshape(2, -1)
    labels = tuple(map(str, range(len(states))))
    steps = None if increments is None else increments.ravel()
    return Panel(unit, period, states.ravel(), actions.ravel(), labels, steps)
