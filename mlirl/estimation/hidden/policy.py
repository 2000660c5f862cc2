"""The soft Bellman equation on beliefs, its solution, and the histories of agents who follow it.

    Q(z, x, a) = r(z, x, a) + discount * sum over z' of sigma(z' | z, x, a) V(z', lambda(z', z, x, a))
    V(z, x) = temperature * log sum over a of exp(Q(z, x, a) / temperature)

sigma is the chance of the next observation and lambda is Bayes' rule (Chang, Garcia, Wang and Sun 2023,
equations 2 to 6). V is interpolated between grid beliefs, which leaves an ordinary `ChoiceModel` whose
states, here called nodes, are pairs of an observation and a grid belief.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from mlirl._core.errors import InputError, TrainingError
from mlirl.estimation.hidden.grid import BeliefGrid
from mlirl.estimation.hidden.model import HiddenModel, checked_beliefs
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.panel import Panel, whole_numbers
from mlirl.estimation.simulate import RowSampler
from mlirl.tabular import MDP, soft_backward_induction

MAX_ENTRIES = 30_000_000
"""The most stored transition probabilities, and the most action values over a finite horizon."""


def on_grid(
    model: HiddenModel, resolution: int | None, features: np.ndarray, names: Sequence[str]
) -> tuple[BeliefGrid, ChoiceModel]:
    """The model on nodes, with `features[z, s, a, k]`. Its rewards are divided by the temperature."""
    grid = BeliefGrid(model.hidden_states, resolution, observations=model.observations)

    def on_nodes(table: np.ndarray) -> np.ndarray:
        averaged = np.einsum("gs,zs...->zg...", grid.points, table) / model.temperature
        return averaged.reshape(len(table) * len(grid), *table.shape[2:])

    allowed = np.repeat(model.allowed, len(grid), axis=0)
    rewards = np.where(allowed, on_nodes(np.where(np.isfinite(model.rewards), model.rewards, 0)), -np.inf)
    return grid, ChoiceModel(
        mdp=MDP(_moves(model, grid), rewards),
        features=on_nodes(features),
        names=names,
        gamma=model.discount,
        horizon=model.horizon,
        terminal=None if model.terminal_rewards is None else on_nodes(model.terminal_rewards),
    )


def _moves(model: HiddenModel, grid: BeliefGrid) -> sparse.csr_array:
    nodes = model.observations * len(grid)
    z, a, following = np.nonzero(model.transitions.any(axis=(1, 4)))
    entries = max(len(z) * grid.points.size, (model.horizon or 1) * nodes * model.actions)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"At resolution {grid.resolution} this model needs {entries:,} stored numbers; the "
            f"limit is {MAX_ENTRIES:,}. Lower the resolution."
        )
    # Many moves share a matrix (every mileage has the same increments), so update beliefs once for each.
    blocks, block_of = np.unique(model.transitions[z, :, a, following], axis=0, return_inverse=True)
    joint = grid.points @ blocks
    chance = joint.sum(axis=2, keepdims=True)
    posterior = (joint / np.where(chance > 0, chance, 1)).reshape(-1, model.hidden_states)
    corners, weights = (part.reshape(joint.shape) for part in grid.locate(posterior))
    probabilities = (weights * chance)[block_of.ravel()]
    columns = corners[block_of.ravel()] + (following * len(grid))[:, None, None]
    rows = ((z * len(grid))[:, None] + np.arange(len(grid))) * model.actions + a[:, None]
    kept = probabilities > 0
    cells = np.broadcast_to(rows[:, :, None], kept.shape)[kept], columns[kept]
    return sparse.csr_array((probabilities[kept], cells), shape=(nodes * model.actions, nodes))


def solve_on_grid(model: ChoiceModel, theta: np.ndarray, guess: np.ndarray | None = None) -> tuple[Any, Any]:
    """The values and log-probabilities at each node, or with a horizon at each period and node."""
    if model.horizon is not None:
        found = soft_backward_induction(
            model.at(theta), model.horizon, gamma=model.gamma, terminal=model.terminal
        )
        return found.value[:-1], found.log_policy
    solution = model.solve(theta, start=None if guess is None else guess - guess[0])
    if not solution.converged:
        raise TrainingError(
            "The Bellman equation on beliefs was not solved. Raise the temperature or lower the discount."
        )
    return solution.value, solution.log_policy


@dataclass(frozen=True, eq=False)
class BeliefPolicy:
    """The soft-optimal policy of a `HiddenModel`, at any belief.

    Each method takes n observations, beliefs of shape (n, hidden states), and with a horizon the
    period, counted from 0. One observation or one belief stands for all.
    """

    model: HiddenModel
    resolution: int
    # Of `solve_on_grid`. With a discount near 1, Q is about 1e4 times the differences that decide a
    # choice, so they are kept apart from the values.
    node_values: np.ndarray = field(repr=False)
    node_log_policy: np.ndarray = field(repr=False)

    @cached_property
    def grid(self) -> BeliefGrid:
        return BeliefGrid(self.model.hidden_states, self.resolution)

    def action_values(self, observations: object, beliefs: object, period: object = 0) -> np.ndarray:
        """Q, of shape (n, actions)."""
        reader, logits = self._read(observations, beliefs, period)
        return self.model.temperature * (logits + (reader @ self.node_values.ravel())[:, None])

    def values(self, observations: object, beliefs: object, period: object = 0) -> np.ndarray:
        """V, of shape (n,)."""
        action_values = self.action_values(observations, beliefs, period)
        return self.model.temperature * logsumexp(action_values / self.model.temperature, axis=1)

    def probabilities(self, observations: object, beliefs: object, period: object = 0) -> np.ndarray:
        """The chance of each action, of shape (n, actions)."""
        return softmax(self._read(observations, beliefs, period)[1], axis=1)

    @cached_property
    def _logits(self) -> np.ndarray:
        return np.nan_to_num(self.node_log_policy, neginf=0).reshape(-1, self.model.actions)

    def _read(self, observations: object, beliefs: object, period: object) -> tuple[Any, np.ndarray]:
        model = self.model
        z, periods = np.atleast_1d(np.asarray(observations)), np.atleast_1d(np.asarray(period))
        rows = np.atleast_2d(np.asarray(beliefs))
        count = max(len(z), len(rows), len(periods))
        _check_indices("observation", z, count, model.observations)
        _check_indices("period", periods, count, model.horizon or np.inf)
        z = np.broadcast_to(z, count)
        reader = reader_of(model, self.grid, z, checked_beliefs(rows, count, model.hidden_states), periods)
        return reader, np.where(model.allowed[z], reader @ self._logits, -np.inf)


def reader_of(
    model: HiddenModel, grid: BeliefGrid, z: np.ndarray, beliefs: np.ndarray, periods: np.ndarray
) -> sparse.csr_array:
    """The matrix that interpolates a function of the node, or with a horizon of the period and the node."""
    copies = z + periods * model.observations if model.horizon else z
    return grid.interpolation(copies, beliefs, (model.horizon or 1) * model.observations)


def _check_indices(name: str, indices: np.ndarray, count: int, limit: float) -> None:
    if indices.dtype.kind not in "iu" or indices.shape not in ((1,), (count,)):
        raise InputError(f"Give one {name} or {count} of them, as integers.")
    for index in indices[(indices < 0) | (indices >= limit)][:1]:
        raise InputError(f"The {name} {index} is outside the model, which has 0 to {limit - 1}.")


def solve(model: HiddenModel, *, resolution: int | None = None) -> BeliefPolicy:
    """Solve the soft Bellman equation on beliefs whose entries are multiples of 1 / resolution."""
    grid, nodes = on_grid(model, resolution, np.zeros((*model.rewards.shape, 0)), ())
    return BeliefPolicy(model, grid.resolution, *solve_on_grid(nodes, np.zeros(0)))


class Simulation(NamedTuple):
    """`panel` is what an estimator may see. The other two have one entry for each of its rows."""

    panel: Panel
    hidden_states: np.ndarray
    beliefs: np.ndarray


def simulate(
    policy: BeliefPolicy,
    *,
    units: int,
    periods: int | np.ndarray,
    first_belief: object,
    first_observation: int | np.ndarray = 0,
    seed: int | np.random.SeedSequence = 0,
) -> Simulation:
    """Draw each unit's first hidden state from its first belief, then follow the policy.

    `periods`, `first_belief` and `first_observation` are each one for all units, or one a unit.
    """
    model = policy.model
    if units < 1 or np.min(periods) < 1:
        raise InputError(f"Simulate at least one unit and one period, not {units} and {np.min(periods)}.")
    lengths = _per_unit("periods", periods, units)
    z = _per_unit("first_observation", first_observation, units)
    if model.horizon is not None and lengths.max() > model.horizon:
        raise InputError(f"The horizon is {model.horizon}, so {lengths.max()} periods cannot be simulated.")
    generator = np.random.default_rng(seed)
    belief = checked_beliefs(first_belief, units, model.hidden_states)
    s = _draw(belief, generator)
    move = RowSampler(model.transitions.reshape(model.rewards.size, -1))
    records = []
    for period in range(lengths.max()):
        a = _draw(policy.probabilities(z, belief, period), generator)
        records.append((z, a, s, belief))
        outcome = move(np.ravel_multi_index((z, s, a), model.rewards.shape), generator.random(units))
        following, s = np.divmod(outcome, model.hidden_states)
        joint = np.einsum("ni,nij->nj", belief, model.transitions[z, :, a, following])
        z, belief = following, joint / joint.sum(axis=1, keepdims=True)
    unit, period_of = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
    z, a, s, belief = (np.array(column)[period_of, unit] for column in zip(*records, strict=True))
    return Simulation(Panel(unit, period_of, z, a, tuple(map(str, range(units)))), s, belief)


def _per_unit(name: str, values: int | np.ndarray, units: int) -> np.ndarray:
    numbers = whole_numbers(name, np.atleast_1d(values))
    if len(numbers) not in (1, units):
        raise InputError(f"`{name}` has {len(numbers)} entries; give one, or one for each of {units} units.")
    return np.broadcast_to(numbers, units)


def _draw(chances: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return RowSampler(chances)(np.arange(len(chances)), generator.random(len(chances)))
