"""Rust's (1987) model of bus engines: its transitions, its first stage, and simulated fleets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import xlogy

from mlirl._core.errors import InputError
from mlirl.envs.zurcher import REPLACE, TYPICAL_INCREMENTS, TYPICAL_PARAMETERS, next_state, reward_features
from mlirl.estimation.model import ChoiceModel, FirstStage, Floats
from mlirl.estimation.panel import UNKNOWN, Integers, Panel
from mlirl.estimation.simulate import balanced_panel
from mlirl.tabular import MDP
from mlirl.tabular.checks import as_floats, check_count, check_discount

LARGEST_DENSE_GRID = 300


@dataclass(frozen=True, kw_only=True)
class BusModel:
    """Keep (action 0) or replace (action 1) an engine whose mileage moves up a grid by random increments.

    Attributes:
        cost: the form of the cost of keeping: linear, quadratic, cubic, sqrt or hyperbolic.
        skip_first_period: leave each bus's first month out of the choice likelihood, as Rust does.
    """

    states: int = 90
    gamma: float = 0.9999
    cost: str = "linear"
    skip_first_period: bool = True

    def __post_init__(self) -> None:
        check_count("states", self.states, 2)
        check_discount(self.gamma)
        typical_parameters(self.cost)

    def with_increments(self, increments: ArrayLike) -> ChoiceModel:
        """The choice model in which a bus travels 0, 1, 2... bins a month with these probabilities."""
        chances = _probabilities(increments)
        state, action, step = np.meshgrid(
            np.arange(self.states), [0, 1], np.flatnonzero(chances), indexing="ij"
        )
        cells = (2 * state + action).ravel(), next_state(state, action, step, self.states).ravel()
        matrix = sparse.coo_array((chances[step].ravel(), cells), shape=(2 * self.states, self.states))
        matrix = matrix.toarray() if self.states <= LARGEST_DENSE_GRID else matrix
        return ChoiceModel(
            mdp=MDP(matrix, np.zeros((self.states, 2))),
            features=reward_features(self.states, self.cost),
            names=tuple(TYPICAL_PARAMETERS[self.cost]),
            gamma=self.gamma,
            ordered=True,
            skip_first_period=self.skip_first_period,
        )

    def first_stage(self, panel: Panel) -> FirstStage:
        """Estimate the increments' probabilities by maximum likelihood."""
        panel.check_within(self.states, 2)
        if panel.increment is not None:
            panel = replace(panel, next_state=None)
        chances, log_likelihood = _increment_distribution(
            *self._increments(panel), panel.weights[panel.moved]
        )
        details = {"increments": chances.tolist(), "transition_parameters": len(chances) - 1}
        return FirstStage(self.with_increments(chances), log_likelihood, details)

    def simulate(
        self,
        *,
        buses: int,
        months: int,
        seed: int,
        parameters: Mapping[str, float] | None = None,
        increments: ArrayLike = TYPICAL_INCREMENTS,
    ) -> Panel:
        """A fleet of new buses, managed optimally. Parameters left out resemble Rust's group 4."""
        check_count("buses", buses)
        check_count("months", months)
        check_count("seed", seed, 0)
        chances, model = _probabilities(increments), self.with_increments(increments)
        theta = model.vector({**TYPICAL_PARAMETERS[self.cost], **(parameters or {})})
        hazard = model.solve(theta).policy[:, REPLACE]
        generator = np.random.default_rng(seed)
        steps = generator.choice(len(chances), size=(buses, months), p=chances)
        states, actions = np.empty((2, buses, months), dtype=np.int64)
        state = np.zeros(buses, dtype=np.int64)
        for month in range(months):
            states[:, month], actions[:, month] = state, generator.random(buses) < hazard[state]
            state = next_state(state, actions[:, month], steps[:, month], self.states)
        steps[:, -1] = UNKNOWN
        return balanced_panel(states, actions, steps)

    def _increments(self, panel: Panel) -> tuple[Integers, np.ndarray]:
        """The bins travelled in each move, and whether the top of the grid may have cut the move short."""
        rows = np.flatnonzero(panel.moved)
        if not rows.size:
            raise InputError("No bus has two periods, so the mileage increments cannot be estimated.")
        state, action, following = panel.moves()
        if panel.increment is not None:
            steps = panel.increment[rows]
            # Rust rounds a new engine's first increment up and its state down, so that move may be one out.
            excess = next_state(state, action, steps, self.states) - following
            wrong = (excess < 0) | (excess > action) | (steps > self.states)
            if wrong.any():
                row = rows[wrong.argmax()]
                raise InputError(
                    f"At {panel.place(row)}, an increment of {panel.increment[row]} does not lead from state "
                    f"{panel.state[row]} to {panel.following[row]} on a grid of {self.states}. Give the bins "
                    "travelled up to the next period, or leave the increments out."
                )
            return steps, np.zeros(len(rows), dtype=bool)
        steps = following - np.where(action == REPLACE, 0, state)
        if steps.min() < 0:
            row = rows[np.argmax(steps < 0)]
            raise InputError(
                f"At {panel.place(row)}, the engine is kept, yet the state falls from {panel.state[row]} to "
                f"{panel.following[row]}. Action 1, a replacement, belongs in the old engine's last period."
            )
        return steps, following == self.states - 1


def typical_parameters(cost: str) -> dict[str, float]:
    """Those of a form of the cost of keeping, with values like Rust's group 4."""
    if cost not in TYPICAL_PARAMETERS:
        raise InputError(f"cost={cost} is not known. Choose from {', '.join(TYPICAL_PARAMETERS)}.")
    return TYPICAL_PARAMETERS[cost]


def _increment_distribution(steps: Integers, censored: np.ndarray, weights: Floats) -> tuple[Floats, float]:
    """Kaplan and Meier's estimate (plain frequencies if nothing is censored), and its log-likelihood."""
    size = int(steps.max()) + 1
    exact, at_least = (np.bincount(steps[rows], weights[rows], size) for rows in (~censored, censored))
    longer = np.append(np.cumsum((exact + at_least)[:0:-1])[::-1], 0)
    stops = exact / np.where(exact > 0, exact + longer, 1)
    stops[-1] = 1
    reaches = np.concatenate([[1.0], np.cumprod(1 - stops[:-1])])
    chances = reaches * stops
    return chances, float(xlogy(exact, chances).sum() + xlogy(at_least, reaches).sum())


def _probabilities(increments: ArrayLike) -> Floats:
    chances = as_floats(increments, "increments")
    # Loose enough for figures copied from a table with four decimals.
    if chances.ndim != 1 or not (chances.min(initial=0) >= 0 and abs(chances.sum() - 1) < 1e-3):
        raise InputError(f"increments={chances.tolist()} must be probabilities that sum to one.")
    return chances / chances.sum()
