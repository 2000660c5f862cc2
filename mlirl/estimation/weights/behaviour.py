"""What an agent with given weights does: how often it takes each action, and what it expects at its start."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.weights.basis import World
from mlirl.estimation.weights.likelihood import centred
from mlirl.estimation.weights.regression import draw
from mlirl.estimation.weights.values import RESOLUTIONS, Agent, Resolution, Table, new_grid, normalised
from mlirl.tabular.ending import NoFiniteValuesError

UNITS, PERIODS, STATES = 300, 200, 10_000
FADING = 0.995  # The discount with which a change in one choice is followed into the long run.


def solved(
    world: World,
    seeds: Floats,
    theta: Floats,
    resolutions: tuple[Resolution, ...],
    agent: Agent | None = None,
) -> Agent:
    """The soft-optimal agent around `seeds`, through each of the resolutions in turn."""
    rng = np.random.default_rng(0)
    for resolution in resolutions:
        grid = new_grid(world, seeds, theta, resolution, [agent] if agent else [], rng)
        for _ in grid.ways(agent):
            with suppress(NoFiniteValuesError):
                first = grid.taking_over(agent) if agent else grid.evaluate(theta, grid.table.clone)
                agent = first.improved()
                break
        else:
            raise InputError("The values do not settle under this change. Try a smaller one.")
    assert agent is not None
    return agent


def table_at(agent: Agent, states: Floats) -> Table:
    """For discrete actions."""
    options = agent.grid.world.actions.alternatives(states, np.random.default_rng(0))
    return agent.grid.tabulate(states, options, agent.theta)


def lives(
    agent: Agent, states: Floats, rng: np.random.Generator
) -> Iterator[tuple[Integers, Floats, Integers]]:
    """For each period: the units that are left, their states, and their choices."""
    units, dynamics = np.arange(len(states)), agent.grid.world.dynamics
    while len(units):
        taken = draw(agent.chances(states, rng)[1], rng.random(len(units)))
        yield units, states, taken
        if dynamics is None:
            return
        states, goes_on = dynamics.step(states, taken[:, None].astype(float), rng)
        units, states = units[goes_on], states[goes_on]


class Behaviour:
    """Agents that begin in the states `start`: over their lives if these end, and otherwise in the long run.

    The states that they reach are simulated. Choices are then averaged over those with their own future
    sum as a control variate, which takes out most of the noise.
    """

    def __init__(self, world: World, seeds: Floats, start: Floats, theta: Floats, finest: int) -> None:
        rng, agent = np.random.default_rng(0), solved(world, seeds, theta, RESOLUTIONS[:2])
        periods = lives(agent, start[rng.integers(len(start), size=UNITS)], rng)
        visited = [states for _, states, _ in islice(periods, PERIODS)]
        if len(visited[-1]) < UNITS:
            visited += [states for _, states, _ in islice(periods, 4 * PERIODS)]
        self.ends = len(visited) < PERIODS or len(visited[-1]) < 0.02 * UNITS
        reached = np.concatenate(visited if self.ends else visited[len(visited) // 2 :])
        self._length, reached = len(reached) / UNITS if self.ends else 1, rng.permutation(reached)[:STATES]
        around = np.concatenate([rng.permutation(seeds)[: len(reached)], reached])
        self.agent = solved(world, around, theta, (RESOLUTIONS[max(finest, 2)],), agent)
        self._reached, self._here = table_at(self.agent, reached), self.agent.grid.basis_at(reached)
        self._start = self.agent.grid.basis_at(start).mean(axis=0)

    def welfare(self, theta: Floats) -> float:
        """The mean value at the start, to first order in the weights."""
        return float(self._start @ self.agent.coefficients @ np.append(theta, 1))

    def visits(self, agent: Agent) -> tuple[Floats, Floats]:
        """To each action, in a life or as a share, and their slopes in the weights, for an agent nearby."""
        grid, discount = agent.grid, 1.0 if self.ends else FADING
        sums = grid.equation(agent.policy, discount).solve(agent.policy)
        sums[0] *= self.ends  # A constant cancels where life goes on, and would only cost precision.
        chances = normalised(agent.logits(self._reached))[0]
        worth = np.eye(chances.shape[1]) + np.tensordot(self._reached.later, sums.astype(np.float32), 1)
        excess = ((chances[:, None] @ worth)[:, 0] - self._here @ sums).mean(axis=0)
        advantages = centred(agent.successor_features(self._reached), chances) * chances[:, :, None]
        slopes = np.tensordot(worth, advantages, ([0, 1], [0, 1])) / len(chances)
        return (self.ends * self._start @ sums + self._length * excess).clip(0), self._length * slopes
