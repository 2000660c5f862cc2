"""The functions of the state in which values are expanded, and their expectations after each action."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from mlirl.estimation.basics import Flags, Floats
from mlirl.estimation.weights.actions import Actions
from mlirl.estimation.weights.dynamics import Dynamics
from mlirl.estimation.weights.regression import draw, independent

Singles = NDArray[np.float32]

BLOCK = 2**22  # numbers in one block of work, which bounds the memory beside the tables
FEWEST_ROWS = 16_000  # in a block, since each column costs some calls whatever their number
CACHED = 2**16  # numbers that stay in the processor's cache


class Utility(Protocol):
    """A reward, as its expansion `features @ theta + known` around `theta`."""

    @property
    def is_linear(self) -> bool: ...

    def __call__(self, states: Floats, actions: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The features (rows, weights) and the known part (rows,), which is -inf for a closed action."""


@dataclass(frozen=True, eq=False)
class World:
    """A decision problem up to the weights of its reward. With a discount of 0 it needs no dynamics."""

    utility: Utility
    actions: Actions
    dynamics: Dynamics | None
    gamma: float
    terms: Utility | None = None  # what the basis takes in place of a costly utility

    def rewards(self, states: Floats, actions: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """The utility of several actions (states, alternatives, numbers) in each state."""
        shape, repeated = actions.shape[:2], np.repeat(states, actions.shape[1], axis=0)
        features, known = self.utility(repeated, actions.reshape(-1, actions.shape[2]), theta)
        return np.ascontiguousarray(features).reshape(*shape, features.shape[1]), known.reshape(shape)


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of the state, beside a constant.

    They are the state itself, the reward's features under the cloned policy, the clone's probabilities,
    the products of the state's coordinates along `axes`, and multiquadrics around `centres` in a space that
    `metric` stretches where the value bends. A basis that is blind to the choices gives wrong weights with
    tight errors.
    """

    world: World
    theta: Floats
    axes: Singles
    metric: Singles
    centres: Singles
    widths: Singles  # squared
    kept: Flags | slice = field(default_factory=lambda: slice(None))  # of the functions of the first kinds
    mean: Singles | float = 0.0
    scale: Singles | float = 1.0

    @classmethod
    def build(
        cls,
        world: World,
        theta: Floats,
        grid: Floats,
        slopes: Floats | None,
        hard: Floats,
        directions: int,
        centres: int,
        rng: np.random.Generator,
    ) -> "Basis":
        """`slopes` are an earlier value function's, by encoded column, in a sample of states.

        The centres are spread over the `hard` states.
        """
        encoded = world.actions.states(grid)
        size = encoded.shape[1]
        axes, metric = np.eye(size)[:, : size if size <= directions else 0], np.eye(size)
        if slopes is not None:
            sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)) + 1e-12 * np.eye(size))
            sizes, axes = np.maximum(sizes[::-1] / sizes[-1], 0), axes[:, ::-1]
            used = max((sizes > 3e-3).sum(), 3)
            metric = axes[:, :used] * np.maximum(sizes[:used], 3e-3) ** 0.25
            # Among many columns, the weakest directions are only the noise of the earlier fit.
            strong = max((sizes > 1e-6).sum(), 3) if size <= 2 * directions else used
            axes = axes[:, : min(directions, strong)]
        points, widths = _spread(world.actions.states(hard) @ metric, centres, rng)
        singles: list[Any] = [part.astype(np.float32) for part in (axes, metric, points, widths)]
        basis = cls(world, theta, *singles)
        basis = replace(basis, kept=independent(basis._plain(grid, encoded).T.astype(float)))
        values = basis.at(grid).astype(float)
        scale = np.where(values.std(axis=0) > 1e-6 * np.abs(values).max(axis=0), values.std(axis=0), np.inf)
        return replace(basis, mean=values.mean(axis=0).astype(np.float32), scale=scale.astype(np.float32))

    def __call__(self, states: Floats, chances: Floats) -> Singles:
        """The sum over the second axis of (rows, shocks, columns), weighted by `chances`."""
        rows, shocks = chances.shape
        flat, weights = states.reshape(rows * shocks, -1, order="F"), chances[:, None].astype(np.float32)
        encoded = self.world.actions.states(flat).astype(np.float32)
        plain = self._plain(flat, encoded).reshape(-1, shocks, rows)
        plain = np.einsum("ksn,sn->kn", plain, weights[:, 0].T.copy())[self.kept].T
        along, places = (
            (encoded @ each).reshape(shocks, rows, -1).swapaxes(0, 1).copy()
            for each in (self.axes, self.metric)
        )
        points = places.reshape(len(flat), -1)
        left = np.c_[points, (points**2).sum(axis=1), np.ones(len(points), np.float32)]
        right = np.c_[-2 * self.centres, np.ones_like(self.widths), (self.centres**2).sum(1) + self.widths].T
        first, second = np.triu_indices(along.shape[2])
        split, products = plain.shape[1] + len(first), first * along.shape[2] + second
        values = np.empty((rows, split + len(self.centres)), np.float32)
        values[:, : plain.shape[1]] = plain
        length = 1 + CACHED // (shocks * len(self.centres) + along.shape[2] ** 2 + 1)
        for start in range(0, rows, length):
            part = slice(start, start + length)
            moments = (along[part].transpose(0, 2, 1) * weights[part]) @ along[part]
            values[part, plain.shape[1] : split] = moments.reshape(len(moments), -1)[:, products]
            distances = left[start * shocks : (start + length) * shocks] @ right
            np.sqrt(np.abs(distances, out=distances), out=distances)
            values[part, split:] = (weights[part] @ distances.reshape(len(moments), shocks, -1))[:, 0]
            values[part] = (values[part] - self.mean * weights[part].sum(axis=2)) / self.scale
        return values

    def at(self, states: Floats) -> Singles:
        return self(states[:, None], np.ones((len(states), 1)))

    def expected(
        self, dynamics: Dynamics, states: Floats, actions: Floats, is_open: Flags, shocks: int
    ) -> Singles:
        """For each state and alternative: the chance that life goes on, then the basis times that chance."""
        later = np.zeros((*is_open.shape, 1 + np.size(self.mean)), np.float32)
        state, action = np.nonzero(is_open)
        shocks = shocks if dynamics.is_random else 1
        length = max(
            BLOCK // (shocks * 4 * (states.shape[1] + len(self.theta)) + later.shape[2]),
            FEWEST_ROWS // shocks,
        )
        for start in range(0, len(state), length):
            pairs = state[start : start + length], action[start : start + length]
            source, chances, reached = dynamics.branches(states[pairs[0]], actions[pairs], pairs[0], shocks)
            values = self(reached, chances)
            if len(source) > len(pairs[0]):
                values = np.add.reduceat(values, np.flatnonzero(np.diff(source, prepend=-1)))
            later[(*pairs, 0)], later[(*pairs, slice(1, None))] = np.bincount(source, chances.sum(1)), values
        return later

    def slopes(self, states: Floats, coefficients: Floats) -> Floats:
        """The value's gradient by encoded column. Indicators get the value's contrasts between levels."""
        encoder, size = self.world.actions.states, states.shape[1]
        moved = np.repeat(states[None], 1 + len(encoder.sources), axis=0)
        for column, values in enumerate(states.T):
            if (levels := encoder.levels.get(column)) is not None:
                moved[1 + column, :, column] = levels[(np.searchsorted(levels, values) + 1) % len(levels)]
                if len(levels) > 2:
                    indicators = np.flatnonzero(encoder.sources == column)[1:]
                    moved[1 + indicators, :, column] = levels[:, None]
            else:
                # Towards another state's value, which the features are sure to be defined on.
                towards = values + 0.3 * (np.roll(values, 1) - values)
                moved[1 + column, :, column] = towards if (values % 1).any() else towards.round()
        parts = np.array_split(moved.reshape(-1, size), 1 + 4 * moved.size // BLOCK)
        worth = np.concatenate([self.at(part) @ coefficients[1:] for part in parts]).reshape(len(moved), -1)
        slopes = (worth[1:] - worth[0]).T
        steps = (np.diagonal(moved[1:], axis1=0, axis2=2) - states) / encoder.scale
        slopes[:, :size] *= (steps**2 > 1e-5) / np.where(steps == 0, 1, steps)
        return slopes

    def _plain(self, states: Floats, encoded: Floats | Singles) -> Singles:
        """(functions, states). Each column stays contiguous throughout, which matters with many of them."""
        (actions, chances), utility = (
            self.world.actions.typical(encoded),
            self.world.terms or self.world.utility,
        )
        features, paid = zip(*(utility(states, each, self.theta) for each in actions), strict=True)
        is_open = np.isfinite(paid)
        known = np.where(is_open, paid, 0)
        parts = [encoded.T, features[0].T, known[0]]
        if len(actions) > 1:
            chances = chances * is_open
            chances /= np.maximum(chances.sum(axis=0), 1e-9)
            mixed = np.zeros(features[0].T.shape, np.float32)
            for chance, each in zip(chances, features, strict=True):
                mixed += np.multiply(each.T, chance, dtype=np.float32)
            parts += [mixed, (chances * known).sum(0), xlogy(chances, chances).sum(0), chances[1:], is_open]
        return np.vstack(parts, dtype=np.float32, casting="unsafe")


def _spread(points: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Centres by the seeding of k-means++, and for each the squared distance to its third nearest."""
    chosen: list[Floats] = []
    distances = np.ones(len(points))
    while len(chosen) < count and distances.max() > 1e-9:
        chosen.append(points[draw(distances / distances.sum(), np.asarray(rng.random()))])
        gaps = ((points - chosen[-1]) ** 2).sum(axis=1)
        distances = gaps if len(chosen) == 1 else np.minimum(distances, gaps)
    centres = np.reshape(chosen, (-1, points.shape[1]))
    if len(centres) < 4:
        return centres, np.ones(len(centres))
    lengths = (centres**2).sum(axis=1)
    apart = np.sort(lengths[:, None] + lengths - 2 * centres @ centres.T, axis=1)
    return centres, np.maximum(apart[:, 3], 1e-4 * (1 + lengths))
