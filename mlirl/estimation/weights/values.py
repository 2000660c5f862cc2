"""Soft values as linear combinations of basis functions, fitted by least-squares temporal differences.

With b the basis and B(s, a) = E[b(s') | s, a] under the model, Q(s, a) = r(s, a) + gamma B(s, a) w. For a
policy, w solves sum_s b(s) (b(s) w - E_a[Q(s, a) - log policy(a | s)]) = 0 over a grid of sampled states.
That is linear in the reward, so each feature gets its own w: its successor feature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.special import xlogy

from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.weights.actions import Alternatives
from mlirl.estimation.weights.basis import Basis, World
from mlirl.estimation.weights.regression import draw
from mlirl.tabular.ending import NoFiniteValuesError

RIDGE = 1e-7
IMPROVEMENTS, MOST_FAILURES = 30, 4
ROUGH_SHOCKS = 2  # where a value is needed only roughly
SETTLED = 1e-3  # the mean change in action probabilities at which a policy counts as optimal


class UnsettledError(Exception):
    """Policy iteration has failed too often on one grid."""


class Resolution(NamedTuple):
    states: int
    centres: int
    directions: int
    shocks: int


RESOLUTIONS = (
    Resolution(1500, 32, 24, 4),
    Resolution(3000, 80, 24, 8),
    Resolution(6000, 200, 24, 8),
    Resolution(12_000, 480, 32, 12),
)


class Table:
    """States with their alternatives, and what the basis is expected to be after each."""

    def __init__(
        self,
        world: World,
        basis: Basis | None,
        states: Floats,
        options: Alternatives,
        theta: Floats,
        shocks: int,
    ) -> None:
        self.world, self.states, self.options, self.shocks = world, states, options, shocks
        self._theta, self._rewards = theta, world.rewards(states, options.actions, theta)
        self.is_open = np.isfinite(self._rewards[1])
        self.later = np.zeros((*self.is_open.shape, 1), np.float32)
        if basis and world.dynamics:
            self.later = basis.expected(world.dynamics, states, options.actions, self.is_open, shocks)
        self.alive = self.later[:, :, 0].astype(float)

    @property
    def clone(self) -> Floats:
        chances = (self.options.clone + 1e-6) * self.is_open
        return chances / chances.sum(axis=1, keepdims=True)

    def rewards(self, theta: Floats) -> tuple[Floats, Floats]:
        """The features, and the rest of each alternative's logit."""
        if not (self.world.utility.is_linear or np.array_equal(theta, self._theta)):
            self._theta, self._rewards = theta, self.world.rewards(self.states, self.options.actions, theta)
        return self._rewards[0], self._rewards[1] + self.options.offset

    def ahead(self, coefficients: Floats) -> Floats:
        """The discounted next value of each alternative, for each column of `coefficients`."""
        # The constant is large where the discount is near 1, and single precision would drown the rest.
        coefficients = self.world.gamma * coefficients
        values, rest = np.multiply.outer(self.alive, coefficients[0]), coefficients.astype(np.float32)
        rest[0] = 0
        values += (self.later.reshape(self.alive.size, -1) @ rest).reshape(values.shape)
        return values

    def logits(self, theta: Floats, coefficients: Floats) -> Floats:
        features, known = self.rewards(theta)
        paid = (features.reshape(known.size, -1) @ theta).reshape(known.shape)
        return paid + known + self.ahead(coefficients)


class Equation(NamedTuple):
    """A policy's Bellman equation: its errors on the grid are to be orthogonal to the `tests`."""

    tests: Floats
    factors: Any

    def solve(self, flows: Floats) -> Floats:
        """From what each state of the grid pays, to the coefficients of its discounted sum."""
        return lu_solve(self.factors, self.tests.T @ flows, check_finite=False)

    def visits(self, pull: Floats) -> Floats:
        """How `pull @ solve(flows)` depends on each state's flow."""
        return self.tests @ lu_solve(self.factors, pull, trans=1, check_finite=False)


class Grid:
    """The states on which the Bellman equation is solved.

    Temporal differences may have no fixed point where the policy is sharp and the dynamics are certain. The
    grid then `minimises` the squared Bellman error instead, which has a solution but is biased by noise.
    """

    def __init__(self, table: Table, basis: Basis | None) -> None:
        self.table, self.basis, self.world = table, basis, table.world
        self.here = self.basis_at(table.states)
        self._ridge = np.diag(RIDGE * len(self.here) * (np.arange(self.here.shape[1]) > 0))
        self._gram = self.here.T @ self.here + self._ridge
        self.minimises, self.failures = False, 0

    def ways(self, before: "Agent | None") -> Iterator[None]:
        """Loop over the ways to solve, and leave once one works. One that failed `before` is skipped."""
        for self.minimises in (True,) if before and before.grid.minimises else (False, True):
            self.failures = 0
            yield

    def basis_at(self, states: Floats) -> Floats:
        constant = np.ones((len(states), 1))
        return np.c_[constant, self.basis.at(states)] if self.basis else constant

    def tabulate(self, states: Floats, options: Alternatives, theta: Floats) -> Table:
        return Table(self.world, self.basis, states, options, theta, self.table.shocks)

    def equation(self, policy: Floats, gamma: float) -> Equation:
        later = (policy[:, None].astype(np.float32) @ self.table.later)[:, 0].astype(float)
        later[:, 0] = (policy * self.table.alive).sum(axis=1)
        tests = self.here - gamma * later if self.minimises else self.here
        if self.minimises:
            matrix = tests.T @ tests + (1 - gamma) * self._ridge
        else:
            matrix = self._gram - gamma * (tests.T @ later)
        return Equation(tests, lu_factor(matrix, check_finite=False))

    def evaluate(self, theta: Floats, policy: Floats) -> "Agent":
        features, known = self.table.rewards(theta)
        rest = (policy * np.where(self.table.is_open, known, 0) - xlogy(policy, policy)).sum(axis=1)
        equation = self.equation(policy, self.world.gamma)
        sums = equation.solve(np.c_[(policy[:, None] @ features)[:, 0], rest])
        return Agent(self, theta, policy, equation, sums)

    def taking_over(self, agent: "Agent") -> "Agent":
        """The agent of a coarser grid, on this one."""
        values = agent.grid.basis_at(self.table.states) @ agent.value
        coefficients = np.linalg.solve(self._gram, self.here.T @ values).astype(float)
        return self.evaluate(agent.theta, normalised(self.table.logits(agent.theta, coefficients))[0])


@dataclass(frozen=True, eq=False)
class Agent:
    """A policy on a grid, and the coefficients of each feature's discounted sum, and then of the rest."""

    grid: Grid
    theta: Floats
    policy: Floats
    equation: Equation
    coefficients: Floats

    @property
    def value(self) -> Floats:
        return self.coefficients @ np.append(self.theta, 1)

    def at(self, theta: Floats) -> "Agent":
        """The same policy under other weights."""
        if self.grid.world.utility.is_linear:
            return replace(self, theta=theta)
        return self.grid.evaluate(theta, self.policy)

    def improved(self) -> "Agent":
        """The soft-optimal agent, by policy iteration."""
        agent, last, length = self, np.inf, 1.0
        for _ in range(IMPROVEMENTS):
            logits = self.grid.table.logits(self.theta, agent.value)
            if not np.isfinite(logits.max(axis=1)).all():
                break
            step = normalised(logits)[0] - agent.policy
            change = np.abs(step).sum(axis=1).mean() / 2
            if change < SETTLED / 100:
                return agent
            # Projection can make policy iteration cycle, which shorter steps end.
            length, last = length / 2 if change > 0.9 * last else min(1.5 * length, 1), change
            agent = self.grid.evaluate(self.theta, agent.policy + length * step)
            if change < SETTLED:
                return agent
        # A line search may try a shorter step, but not for ever.
        self.grid.failures += 1
        failure = NoFiniteValuesError if self.grid.failures < MOST_FAILURES else UnsettledError
        raise failure("No fixed point.")

    def successor_features(self, table: Table) -> Floats:
        """The slopes of the alternatives' logits in the weights."""
        return table.rewards(self.theta)[0] + table.ahead(self.coefficients[:, :-1])

    def logits(self, table: Table) -> Floats:
        return table.logits(self.theta, self.value)

    def hard_states(self, count: int, rng: np.random.Generator) -> Floats:
        """States of the grid, drawn by the size of their Bellman errors."""
        table = self.grid.table
        errors = np.abs(normalised(self.logits(table))[1] - self.grid.here @ self.value)
        return table.states[_sampled(errors + 0.1 * errors.mean(), count, rng)]

    def chances(self, states: Floats, rng: np.random.Generator, shocks: int = 0) -> tuple[Floats, Floats]:
        """Each state's alternatives, and the probability of each, by default under the grid's shocks."""
        grid, options = self.grid, self.grid.world.actions.alternatives(states, rng)
        table = Table(grid.world, grid.basis, states, options, self.theta, shocks or grid.table.shocks)
        return options.actions, normalised(self.logits(table))[0]


def normalised(logits: Floats) -> tuple[Floats, Floats]:
    """The softmax and the log-sum-exp of each row."""
    across = np.ascontiguousarray(logits.T)  # NumPy is slow to reduce a short last axis.
    top = across.max(axis=0)
    chances = np.exp(across - top)
    total = chances.sum(axis=0)
    return np.ascontiguousarray((chances / total).T), top + np.log(total)


def _sampled(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Without replacement, and all if there are too few."""
    return np.argsort(rng.exponential(size=len(weights)) / (weights + 1e-300))[:count]


def new_grid(
    world: World,
    seeds: Floats,
    theta: Floats,
    resolution: Resolution,
    agents: Sequence[Agent],
    rng: np.random.Generator,
) -> Grid:
    """A grid for the values at `seeds`. Coarser `agents` show where they go, and where their values bend."""
    states, basis = seeds[:1], None
    if world.dynamics:
        some = seeds[rng.permutation(len(seeds))[:400]]
        slopes = [each.grid.basis.slopes(some, each.value) for each in agents if each.grid.basis]
        # There must be several states for each function, of which every column and feature brings one.
        size = len(world.actions.states.sources)
        count = resolution.states * max(size + len(theta), 150) // 150
        count = max(count, 3 * min(resolution.directions, size) ** 2) // max(len(agents), 1)
        guides: Sequence[Agent | None] = [*agents] or [None]
        states = np.concatenate([_explore(world, seeds, count, theta, each, rng) for each in guides])
        bends = np.concatenate(slopes) if slopes else None
        # Centres go where the coarser values miss the Bellman equation most.
        hard = np.concatenate([each.hard_states(3 * resolution.centres, rng) for each in agents] or [states])
        basis = Basis.build(world, theta, states, bends, hard, resolution.directions, resolution.centres, rng)
    options = world.actions.alternatives(states, rng, more=True)
    # The value jumps where an episode ends, which takes more shocks to locate.
    jumps = world.dynamics and world.dynamics.ending and not world.actions.size
    return Grid(Table(world, basis, states, options, theta, resolution.shocks * (4 if jumps else 1)), basis)


def _explore(
    world: World, seeds: Floats, count: int, theta: Floats, agent: Agent | None, rng: np.random.Generator
) -> Floats:
    """States that the values at `seeds` depend on: they, and where the agent goes after a lapse in them."""
    assert world.dynamics is not None
    horizon = float(np.clip(0.5 / (1.001 - world.gamma), 2, 25))
    # Outlying states weigh most in the likelihood, and would be the last to be covered.
    weights = 0.5 + (world.actions.states(seeds) ** 2).mean(axis=1).clip(max=9)
    found = [seeds[_sampled(weights, count // 3, rng)]]
    while (missing := count - sum(map(len, found))) > 0:
        states = rng.choice(seeds, int(1.3 * missing / (1 + 0.3 * horizon)) + 50, p=weights / weights.sum())
        lapses = rng.choice([0.0, 0.1, 0.5], len(states))
        for age in range(int(4 * horizon)):
            if agent and age and len(states) > 30:  # For a few stragglers the clone is far quicker.
                actions, chances = agent.chances(states, rng, ROUGH_SHOCKS)
            else:
                table = Table(world, None, states, world.actions.alternatives(states, rng), theta, 0)
                actions, chances = table.options.actions, table.clone
            even = (chances > 0) / (chances > 0).sum(axis=1, keepdims=True)
            chances = chances + (even - chances) * (lapses[:, None] if age else 1)
            taken = actions[np.arange(len(states)), draw(chances, rng.random(len(states)))]
            following, goes_on = world.dynamics.step(states, taken, rng)
            found.append(following[goes_on] if goes_on.any() else states)
            stays = goes_on & (rng.random(len(states)) < (1 - 1 / horizon if age else 0.3))
            states, lapses = following[stays], lapses[stays]
            if len(states) < 8:
                break
    return rng.permutation(np.concatenate(found))[:count]
