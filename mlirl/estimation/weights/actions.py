"""The alternatives that a choice is compared with, and a first-stage policy cloned from the choices."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.weights.dynamics import LocationScale
from mlirl.estimation.weights.regression import Classifier, Encoder, Regressors

EDGE = 1e-9


class Alternatives(NamedTuple):
    """A policy is the softmax of action values plus `offset`."""

    actions: Floats  # (states, alternatives, numbers in an action)
    offset: Floats  # (states, alternatives)
    clone: Floats  # (states, alternatives): the first-stage policy


@dataclass(frozen=True, eq=False)
class DiscreteActions:
    """Actions numbered from 0."""

    states: Encoder
    encoder: Encoder
    clone: Classifier
    size = 0  # continuous dimensions

    @classmethod
    def fit(cls, encoder: Encoder, states: Floats, actions: Floats, count: int) -> "DiscreteActions":
        clone = Classifier.fit(encoder(states), actions[:, 0].astype(int), count)
        levels = np.arange(count, dtype=float)
        return cls(encoder, Encoder.of(levels[:, None], {0: levels}), clone)

    @property
    def points(self) -> int:
        return self.clone.count

    def alternatives(self, states: Floats, *_: object, **__: object) -> Alternatives:
        clone = self.clone(self.states(states))
        actions = np.broadcast_to(self.encoder.levels[0][:, None], (*clone.shape, 1))
        return Alternatives(actions, np.zeros(clone.shape), clone)

    def around(self, states: Floats, actions: Floats) -> tuple[Alternatives, Integers]:
        """The alternatives to recorded actions, and the place of each of those among them."""
        return self.alternatives(states), actions[:, 0].astype(np.int64)

    def typical(self, encoded: np.ndarray) -> tuple[Floats, Floats]:
        """A few actions (commonest first, states, numbers), and their cloned chances."""
        common = self.clone.order[::-1][:4]
        actions = np.broadcast_to(common[:, None, None].astype(float), (len(common), len(encoded), 1))
        return actions, self.clone(encoded).T[common]


@dataclass(frozen=True, eq=False)
class ContinuousActions:
    """Actions in a box. An integral over them is a sum over a shifted lattice, bent to fit the clone.

    Where the lattice passes through a recorded action, that action is a logit choice among the lattice's
    points, with minus the clone's log-density as an offset. This holds exactly for any number of points
    (McFadden's sampling of alternatives).
    """

    states: Encoder
    encoder: Encoder
    clone: list[LocationScale]  # each number of an action, given the state and the numbers before it
    low: Floats
    high: Floats

    @classmethod
    def fit(cls, encoder: Encoder, states: Floats, actions: Floats, low: Floats, high: Floats) -> Self:
        own = Encoder.of(actions, {})
        inputs, before = encoder(states), own(actions)
        clone = [
            LocationScale.fit(Regressors(np.c_[inputs, before[:, :index]]), values)
            for index, values in enumerate(actions.T)
        ]
        return cls(encoder, own, clone, low, high)

    @property
    def size(self) -> int:
        return len(self.clone)

    @property
    def points(self) -> int:
        return 17 if self.size <= 3 else 23 if self.size <= 10 else 43

    @property
    def _widening(self) -> float:
        """A logistic's scale over the clone's mean absolute deviation."""
        return 0.72 * (1 + 0.5 / self.size)

    def alternatives(self, states: Floats, rng: np.random.Generator, more: bool = False) -> Alternatives:
        points = 2 * self.points - 3 if more and self.size > 1 else self.points
        return self._lattice(states, rng.random((len(states), self.size)), points)

    def around(self, states: Floats, actions: Floats) -> tuple[Alternatives, Integers]:
        inputs, uniform = np.c_[self.states(states), self.encoder(actions)], np.zeros(actions.shape)
        for index, values in enumerate(actions.T):
            mean, scale, below, within = self._marginal(index, inputs)
            uniform[:, index] = (expit((values - mean) / scale) - below) / within
        found = self._lattice(states, uniform.clip(EDGE, 1 - EDGE), self.points, actions)
        return found, np.zeros(len(states), dtype=np.int64)

    def typical(self, encoded: np.ndarray) -> tuple[Floats, Floats]:
        return np.broadcast_to(self.encoder.mean, (1, len(encoded), self.size)), np.ones((1, len(encoded)))

    def _marginal(self, index: int, inputs: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """A logistic, whose tails keep importance weights small, and its mass below and within the box."""
        law, low, high = self.clone[index], self.low[index], self.high[index]
        mean, scale = law(inputs)
        scale = self._widening * np.maximum(scale, max(5 * law.least_scale, 1e-4 * (high - low)))
        mean = mean.clip(low, high)
        below = expit((low - mean) / scale)
        return mean, scale, below, np.maximum(expit((high - mean) / scale) - below, EDGE)

    def _lattice(
        self, states: Floats, shift: Floats, points: int, first: Floats | None = None
    ) -> Alternatives:
        uniform = ((shift[:, None] + _korobov(points, self.size)) % 1).reshape(-1, self.size)
        known = np.repeat(self.states(states).T, points, axis=1)
        inputs = np.vstack([known, np.zeros(uniform.shape[::-1])]).T
        actions, offset = np.zeros(uniform.shape), np.full(len(uniform), -np.log(points))
        normal = np.zeros(len(uniform))  # the clone's own log-density, up to a constant
        for index in range(self.size):
            mean, scale, below, within = self._marginal(index, inputs)
            values = mean + scale * logit((below + within * uniform[:, index]).clip(EDGE, 1 - EDGE))
            if first is not None:
                values[::points] = first[:, index]
            actions[:, index] = values = values.clip(self.low[index], self.high[index])
            standard = (values - mean) / scale
            offset -= 2 * log_expit(standard) - standard - np.log(scale * within)
            normal -= (standard * self._widening) ** 2 / np.pi + np.log(scale)
            inputs[:, len(known) + index] = (values - self.encoder.mean[index]) / self.encoder.scale[index]
        clone = softmax((normal + offset).reshape(len(states), points), axis=1)
        return Alternatives(actions.reshape(*clone.shape, -1), offset.reshape(clone.shape), clone)


Actions = DiscreteActions | ContinuousActions


@cache
def _korobov(points: int, size: int) -> Floats:
    """Of the lattices with the generator (1, g, g^2, ...), the one whose points lie farthest apart."""

    def lattice(generator: int) -> Integers:
        return np.outer(np.arange(points), [pow(generator, power, points) for power in range(size)]) % points

    def evenness(generator: int) -> float:
        fractions = lattice(generator) / points
        return float(np.prod(1 + 3 * (fractions**2 - fractions + 1 / 6), axis=1).mean())

    return lattice(min(range(1, points), key=evenness)) / points
