"""Zurcher's problem when he sees the mileage but not the condition of the engine.

A kept engine in condition s runs d more bins with chance increments[s, d], and moves to condition s' with
chance conditions[s, s']. A replacement costs RC and leads to mileage 0 and the first condition, "good".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl.envs.zurcher import KEEP, REPLACE, reward_features
from mlirl.estimation.bus import typical_parameters
from mlirl.estimation.hidden.dynamics import Dynamics, Tables
from mlirl.estimation.hidden.model import HiddenModel, checked_rows
from mlirl.estimation.hidden.specification import Specification
from mlirl.estimation.panel import Panel

MOST_CAPPED = 0.01  # the share of increments that may be cut short by default
_CONDITIONS = {2: ("good", "bad"), 3: ("good", "worn", "bad"), 4: ("good", "fair", "worn", "bad")}

# The truth of Table I in Chang, Garcia, Wang and Sun (2023).
PAPER_INCREMENTS = ((0.039, 0.333, 0.590, 0.038), (0.181, 0.757, 0.061, 0.001))
PAPER_CONDITIONS = ((0.949, 0.051), (0.012, 0.988))
PAPER_COSTS = (0.2, 1.2)
PAPER_RC = 9.24


@dataclass(frozen=True)
class BusDynamics(Dynamics):
    """The tables are increments[s, d] and conditions[s, s'].

    State 0 is that of a new engine, and the others follow by mean increment, highest first. To be called
    good, a new engine must run the most, as in the source papers, or else cost the least.
    """

    observations: int
    hidden_states: int
    max_increment: int
    actions: int = 2
    widens: bool = False  # `max_increment` was not asked for, and may rise to suit the data

    def __post_init__(self) -> None:
        self.check_sizes()
        if not 1 <= self.max_increment < self.observations:
            raise InputError(
                f"max_increment is {self.max_increment}; it must be from 1 to {self.observations - 1}."
            )

    @property
    def state_names(self) -> tuple[str, ...]:
        middle = (f"worn{index}" for index in range(1, self.hidden_states - 1))
        return _CONDITIONS.get(self.hidden_states, ("good", *middle, "bad")[: self.hidden_states])

    @property
    def suffixes(self) -> list[str]:
        return [f"_{name}" for name in self.state_names] if self.hidden_states > 1 else [""]

    def names(self) -> list[np.ndarray]:
        size, suffixes = self.hidden_states, self.suffixes
        increments = [[f"increment{s}_{d}" for d in range(self.max_increment + 1)] for s in suffixes]
        # With two conditions the chance of leaving one says nothing that the chance of staying does not.
        conditions = np.array(
            [[f"move{s}{t}" * (size > 2) for t in suffixes] for s in suffixes], dtype=object
        )
        np.fill_diagonal(conditions, [f"stay{s}" * (size > 1) for s in suffixes])
        return [np.array(increments, dtype=object), conditions]

    def symbols(self, panel: Panel) -> np.ndarray:
        """d for an increment of d; then "at least d", for a move into the last bin; then a replacement."""
        _, action, following = panel.moves()
        count = self.max_increment + 1
        at_end = following == self.observations - 1
        kept = np.minimum(self._increments(panel), self.max_increment) + count * at_end
        return np.where(action == REPLACE, 2 * count, kept)

    def matrices(self, tables: Tables, symbols: np.ndarray) -> np.ndarray:
        increments, conditions = tables
        renewal = np.zeros((1, *conditions.shape))
        renewal[0, :, 0] = 1
        return np.concatenate([(self._events() @ increments.T)[:, :, None] * conditions, renewal])[symbols]

    def pull_back(self, tables: Tables, symbols: np.ndarray, gradient: np.ndarray) -> Tables:
        increments, conditions = tables
        keeps = symbols < len(self._events())
        events, kept = self._events()[symbols[keeps]], gradient[keeps]
        return [
            (kept * conditions).sum(axis=2).T @ events,
            (kept * (events @ increments.T)[:, :, None]).sum(axis=0),
        ]

    def transitions(self, tables: Tables) -> np.ndarray:
        increments, conditions = tables
        mileage = np.arange(self.observations)
        law = np.zeros((len(mileage), self.hidden_states, 2, len(mileage), self.hidden_states))
        for d, chances in enumerate(increments.T):
            law[mileage, :, KEEP, np.minimum(mileage + d, mileage[-1])] += chances[:, None] * conditions
        law[:, :, REPLACE, 0, 0] = 1
        return law

    def relabel(self, tables: Tables, order: np.ndarray) -> Tables:
        return [tables[0][order], tables[1][order][:, order]]

    def sort_keys(self, tables: Tables) -> np.ndarray:
        return -tables[0] @ np.arange(self.max_increment + 1)

    def guess(self, generator: np.random.Generator) -> Tables:
        increments, conditions = super().guess(generator)
        # Conditions last for months. Starts that switch every month drift toward the model with one.
        persistence = generator.uniform(0.3, 0.95)
        return [increments, persistence * np.eye(self.hidden_states) + (1 - persistence) * conditions]

    def objection(self, tables: Tables, rewards: np.ndarray | None) -> str | None:
        runs_most = self.sort_keys(tables).argmin() == 0
        costs_least = rewards is not None and rewards[:, :, KEEP].sum(axis=0).argmax() == 0
        return None if runs_most or costs_least else "a new engine neither runs the most nor costs the least"

    def for_panel(self, panel: Panel) -> tuple[Dynamics, list[str]]:
        increments, cap = self._increments(panel), self.max_increment
        if self.widens:
            cap = max(cap, int(np.quantile(increments, 1 - MOST_CAPPED, method="higher")))
        capped, notes = np.flatnonzero(panel.moved)[increments > cap], []
        if capped.size:
            notes.append(
                f"Increments above {cap} were counted as {cap}: {capped.size} of {len(increments)}, up to "
                f"{increments.max()}, the first at {panel.place(capped[0])}. Raise max_increment for them."
            )
        return replace(self, max_increment=cap, widens=False), notes

    def readings(self) -> np.ndarray:
        """The condition shows in the increments, so one mileage says no more of it than another."""
        return np.zeros(self.observations, dtype=np.int64)

    def _events(self) -> np.ndarray:
        """Which increments each symbol of a kept engine covers."""
        count = self.max_increment + 1
        return np.concatenate([np.eye(count), np.triu(np.ones((count, count)))])

    def _increments(self, panel: Panel) -> np.ndarray:
        mileage, action, following = panel.moves()
        rows = np.flatnonzero(panel.moved)
        for move in np.flatnonzero((action == KEEP) & (following < mileage))[:1]:
            raise InputError(
                f"At {panel.place(rows[move] + 1)}, the model gives no probability to state "
                f"{following[move]}: the mileage fell from {mileage[move]} with no replacement. "
                "Check that record."
            )
        increments = following - mileage
        if panel.increment is not None:
            increments = np.where(following == self.observations - 1, increments, panel.increment[rows])
        return np.where(action == KEEP, increments, 0)


def bus_specification(
    *,
    states: int = 175,
    hidden_states: int = 2,
    max_increment: int | None = None,
    discount: float = 0.9999,
    temperature: float = 1.0,
    horizon: int | None = None,
    cost: str = "linear",
) -> Specification:
    """The bus model, for estimation. With one hidden state it is the fully observed model.

    Args:
        states: the number of mileage bins.
        max_increment: larger increments count as this one. By default it is 3, as in the source papers, or
            more where that would cut over 1% of the increments short.
        cost: the form of the cost of keeping, as in `BusModel`. Each condition has its own parameters.
    """
    cap = min(3, states - 1) if max_increment is None else max_increment
    dynamics = BusDynamics(states, hidden_states, cap, widens=max_increment is None)
    terms, shared = list(typical_parameters(cost))[1:], reward_features(states, cost)
    names = ["RC", *(term + suffix for term in terms for suffix in dynamics.suffixes)]
    by_condition = np.einsum("zak,st->zsakt", shared[..., 1:], np.eye(hidden_states))
    replacement = np.repeat(shared[:, None, :, :1], hidden_states, axis=1)
    features = np.concatenate([replacement, by_condition.reshape(states, hidden_states, 2, -1)], axis=3)
    preferences: dict[str, Any] = {"discount": discount, "temperature": temperature, "horizon": horizon}
    new = np.eye(hidden_states)[0]
    specification = Specification(
        dynamics, features, names, first_belief=new, skip_first_period=True, **preferences
    )
    observed = specification
    if hidden_states > 1:
        observed = bus_specification(
            states=states, hidden_states=1, max_increment=max_increment, cost=cost, **preferences
        )
    return replace(specification, observed=observed)


def bus_model(
    *,
    increments: Sequence[Sequence[float]] = PAPER_INCREMENTS,
    conditions: Sequence[Sequence[float]] = PAPER_CONDITIONS,
    costs: Sequence[float] = PAPER_COSTS,
    replacement_cost: float = PAPER_RC,
    states: int = 175,
    discount: float = 0.9999,
    temperature: float = 1.0,
    horizon: int | None = None,
) -> HiddenModel:
    """The bus model with given values and linear costs, by default the truth of the paper's Table I."""
    size = len(costs)
    tables = [
        checked_rows("increments", increments, size),
        checked_rows("conditions", conditions, size, size),
    ]
    specification = bus_specification(
        states=states,
        hidden_states=size,
        max_increment=tables[0].shape[1] - 1,
        discount=discount,
        temperature=temperature,
        horizon=horizon,
    )
    return specification.model(tables, np.array([replacement_cost, *costs], dtype=float))
