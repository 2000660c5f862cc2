"""A model of where a state and an action lead, fitted to recorded or simulated transitions.

A numeric column moves to a mean plus a scale times a shock with the residuals' own distribution. A column of
few values, and the end of an episode, follow logits. Expectations are sums over fixed shocks that all actions
share, so that comparing two actions involves next to no sampling noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.weights.regression import Classifier, Encoder, Regression, Regressors, draw

MOST_LEVELS = 8  # A column with no more values than this is categorical,
MOST_ROUNDED = 200  # and one with no more than this stays on its values.
MOST_BRANCHES = 8  # for a state and an action, on average; further categorical columns are sampled
LEAST_CHANCE = 1e-3
QUANTILES = 192  # Every number of shocks in use divides it.
SHOCK_SETS = 251

Rule = Callable[[Floats, Floats, Floats], Floats]  # (states, actions, next states so far) to next values


class Transitions(NamedTuple):
    """`actions` has a column for each of an action's numbers. `following` is NaN where it was not seen."""

    states: Floats
    actions: Floats
    following: Floats
    ended: Flags

    def take(self, rows: np.ndarray) -> "Transitions":
        return Transitions(*(part[rows] for part in self))

    def joined(self, other: "Transitions") -> "Transitions":
        return Transitions._make(map(np.concatenate, zip(self, other, strict=True)))

    @property
    def seen(self) -> Flags:
        return np.asarray(np.isfinite(self.following).all(axis=1))


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known of the transitions beforehand. Keys are columns of the state.

    Attributes:
        levels: the values of columns that are categorical however many they have.
        rules: next values that need no estimate.
        chances: likewise, each level's probability.
        parents: all that a column's next value may depend on, as columns of (state, action).
        ends: which moves (states, actions, next states) are the last. Without it, that is estimated.
    """

    levels: Mapping[int, Floats] = field(default_factory=dict)
    rules: Mapping[int, Rule] = field(default_factory=dict)
    chances: Mapping[int, Callable[[Floats, Floats], Floats]] = field(default_factory=dict)
    parents: Mapping[int, list[int]] = field(default_factory=dict)
    ends: Callable[[Floats, Floats, Floats], Flags] | None = None


class Branches(NamedTuple):
    """Branch b leaves pair `source[b]` for `states[b]`. The `chances` leave out episodes that end."""

    source: Integers
    chances: Floats  # (branches, shocks)
    states: Floats  # (branches, shocks, columns)


@dataclass(frozen=True, eq=False)
class LocationScale:
    """A number as `mean + scale * shock`."""

    mean: Regression
    scale: Regression
    least_scale: float

    @classmethod
    def fit(cls, regressors: Regressors, target: Floats, own: int | None = None) -> "LocationScale":
        mean = regressors.least_squares(target, own=own)
        size = np.abs(target - mean(regressors.inputs))
        least = max(0.1 * size.mean(), 1e-12)
        if size.max() < 0.02 * target.std():
            return cls(mean, regressors.refit([()], size), least)
        scale = regressors.least_squares(size, most=4)
        if len(scale.terms) > 1:
            weights = np.maximum(scale(regressors.inputs), 4 * least) ** -2.0
            mean = regressors.least_squares(target, weights, own=own)
            scale = regressors.refit(scale.terms, np.abs(target - mean(regressors.inputs)))
        return cls(mean, scale, least)

    def __call__(self, inputs: Floats) -> tuple[Floats, Floats]:
        return self.mean(inputs), np.maximum(self.scale(inputs), self.least_scale)

    def redrawn(self, *which: Any) -> "LocationScale":
        return replace(self, mean=self.mean.redrawn(*which), scale=self.scale.redrawn(*which))


@dataclass(frozen=True, eq=False)
class Numeric:
    """The law of a numeric column.

    Attributes:
        resets: the value to which each of some actions always leads.
        wraps: whether the column leaves by one bound and returns by the other, as an angle does.
        levels: the values that it keeps to, if it is a count or the like.
    """

    law: LocationScale
    low: float
    high: float
    resets: dict[float, float]
    wraps: bool
    levels: Floats | None

    def __call__(self, inputs: Floats, actions: Floats, shocks: Floats, uniform: Floats) -> Floats:
        """The next values, of shape (shocks, pairs)."""
        mean, scale = self.law(inputs)
        values = mean + scale * shocks
        if self.wraps:
            values = self.low + (values - self.low) % (self.high - self.low)
        values = values.clip(self.low, self.high)
        if self.levels is not None:
            # Rounding at random keeps the mean.
            place = np.interp(values, self.levels, np.arange(len(self.levels)))
            values = self.levels[np.minimum(place + uniform, len(self.levels) - 1).astype(int)]
        for action, value in self.resets.items():
            values[:, actions[:, 0] == action] = value
        return values


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The law of each column, and of the end of an episode.

    Attributes:
        states, actions: encode the regressions' inputs, which are a state, an action and the next values of
            the `branching` columns, in that order.
        ending: its inputs are the next state, if that was seen at every end, then the state and the action.
        categorical: the laws of the columns with few values. Expectations go through every outcome of the
            `branching` ones, and sample the others.
        quantiles: (numeric columns, QUANTILES) of independent shocks, which `mixing` correlates.
    """

    states: Encoder
    actions: Encoder
    knowledge: Knowledge
    ending: Regression | None
    categorical: dict[int, Classifier | None]
    branching: list[int]
    numeric: dict[int, Numeric]
    quantiles: Floats
    mixing: Floats
    is_random: bool
    _drawn: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def branches(self, states: Floats, actions: Floats, labels: Integers, shocks: int) -> Branches:
        """Where each pair may lead. Pairs with the same label meet the same shocks."""
        source, chance = np.arange(len(states)), np.ones(len(states))
        inputs, following = self.inputs(states, actions), states
        for column in self.branching:
            chances = self._chances(column, inputs, states[source], actions[source])
            chances = np.where(chances > LEAST_CHANCE, chances, 0)
            row, level = np.nonzero(chances)
            source, chance = source[row], chance[row] * chances[row, level] / chances.sum(axis=1)[row]
            following = following[row]
            following[:, column] = self.states.levels[column][level]
            inputs = _with_level(inputs[row], level, chances.shape[1])
        states, actions, sets = states[source], actions[source], labels[source] % SHOCK_SETS
        mixed, uniform = self._shocks(shocks)
        # The pairs lie along the last axis, since NumPy is slow along a short one.
        reached = np.repeat(following.T[:, None], shocks, axis=1)
        for (column, law), noise in zip(self.numeric.items(), mixed, strict=True):
            rounding = uniform[column] if law.levels is None else uniform[column, ::-1][:, sets]
            reached[column] = law(inputs, actions, noise.take(sets, axis=1), rounding)
        for column in self.categorical.keys() - self.branching:
            chances = self._chances(column, inputs, states, actions)
            reached[column] = self.states.levels[column][draw(chances, uniform[column][:, sets])]
        for column, rule in self.knowledge.rules.items():
            reached[column] = rule(*_flat(states, actions, reached)).reshape(shocks, -1)
        alive = self._survival(states, actions, reached).reshape(shocks, -1)
        return Branches(source, (chance / shocks * alive).T, reached.T)

    def step(self, states: Floats, actions: Floats, rng: np.random.Generator) -> tuple[Floats, Flags]:
        """One random next state for each pair, and whether the episode goes on."""
        shocks = 8 if self.is_random else 1
        labels = rng.integers(SHOCK_SETS, size=len(states))
        source, chances, reached = self.branches(states, actions, labels, shocks)
        source, chances = np.repeat(source, shocks), chances.ravel()
        order = np.lexsort((rng.exponential(size=len(chances)) / np.maximum(chances, 1e-12), source))
        picked = order[np.searchsorted(source, np.arange(len(states)))]
        return reached[np.divmod(picked, shocks)], rng.random(len(states)) < np.bincount(source, chances)

    def inputs(self, states: Floats, actions: Floats) -> Floats:
        return np.vstack([self.states(states).T, self.actions(actions).T]).T

    def _shocks(self, count: int) -> tuple[Floats, Floats]:
        """Latin hypercubes (columns, count, SHOCK_SETS): the numeric columns' shocks, and uniform numbers."""
        if count not in self._drawn:
            rng, size = np.random.default_rng(count), len(self.states.mean)
            ranks, others = rng.random((2, size, SHOCK_SETS, count)).argsort(axis=-1).swapaxes(2, 3)
            nodes = self.quantiles.reshape(-1, count, QUANTILES // count).mean(axis=2)
            # Means of strata lack the variance within them.
            nodes *= (self.quantiles.std(axis=1) / np.maximum(nodes.std(axis=1), 1e-9))[:, None]
            mixed = np.tensordot(self.mixing, np.take_along_axis(nodes[..., None], ranks[: len(nodes)], 1), 1)
            self._drawn[count] = mixed, (others + rng.random((size, 1, SHOCK_SETS))) / count
        return self._drawn[count]

    def _survival(self, states: Floats, actions: Floats, reached: Floats) -> Floats | Flags:
        if self.knowledge.ends is not None:
            return ~self.knowledge.ends(*_flat(states, actions, reached))
        if self.ending is None:
            return np.ones(reached.shape[1:])
        states, actions, following = _flat(states, actions, reached)
        inputs = self.inputs(states, actions)
        if len(self.ending.low) > inputs.shape[1]:
            inputs = np.c_[self.states(following), inputs]
        return expit(-self.ending(inputs))

    def redrawn(self, *which: Any) -> "Dynamics":
        """A model that another sample of transitions might have given."""
        return replace(
            self,
            ending=self.ending and self.ending.redrawn(*which),
            categorical={column: law and law.redrawn(*which) for column, law in self.categorical.items()},
            numeric={
                column: replace(law, law=law.law.redrawn(*which)) for column, law in self.numeric.items()
            },
        )

    def _chances(self, column: int, inputs: Floats, states: Floats, actions: Floats) -> Floats:
        law, given = self.categorical[column], self.knowledge.chances.get(column)
        return given(states, actions) if given else law(inputs)  # type: ignore[misc]


def _flat(states: Floats, actions: Floats, reached: Floats) -> tuple[Floats, Floats, Floats]:
    """A row for each shock and pair, from `reached` (columns, shocks, pairs)."""
    times = reached.shape[1], 1
    return np.tile(states, times), np.tile(actions, times), reached.reshape(len(reached), -1).T


def _with_level(inputs: Floats, level: Integers, count: int) -> Floats:
    return np.vstack([inputs.T, np.arange(count > 1 and count == 2, count)[:, None] == level]).T


def state_encoder(states: Floats, knowledge: Knowledge) -> Encoder:
    distinct = {column: np.unique(values) for column, values in enumerate(states.T)}
    few = {column: values for column, values in distinct.items() if len(values) <= MOST_LEVELS}
    few = {column: values for column, values in few.items() if column not in knowledge.rules}
    return Encoder.of(states, few | dict(knowledge.levels))


def fit_dynamics(moves: Transitions, states: Encoder, actions: Encoder, knowledge: Knowledge) -> Dynamics:
    model = Dynamics(states, actions, knowledge, None, {}, [], {}, np.zeros((0, QUANTILES)), np.eye(0), False)
    inputs, size = model.inputs(moves.states, moves.actions), moves.states.shape[1]
    sources = np.append(states.sources, size + actions.sources)
    always = tuple(np.flatnonzero(sources >= size)[:24].tolist())
    if knowledge.ends is None and moves.ended.any():
        rows = moves.seen | moves.ended
        causes = np.c_[states(moves.following), inputs] if moves.seen[rows].all() else inputs
        model = replace(model, ending=Regressors(causes[rows]).logit(moves.ended[rows], most=20))
    inputs, moves = inputs[moves.seen], moves.take(moves.seen)
    if not len(inputs):
        return model

    def visible(column: int) -> Floats:
        if column not in knowledge.parents:
            return inputs
        shown = np.isin(sources, knowledge.parents[column])
        return inputs * np.pad(shown, (0, inputs.shape[1] - len(shown)))

    width = 1.0
    for column in _by_need(moves, states, knowledge):
        levels = states.levels[column]
        level = np.searchsorted(levels, moves.following[:, column]).clip(max=len(levels) - 1)
        model.categorical[column] = None
        if column not in knowledge.chances:
            model.categorical[column] = Classifier.fit(visible(column), level, len(levels), always)
        chances = model._chances(column, inputs, moves.states, moves.actions)  # noqa: SLF001
        outcomes = (chances > LEAST_CHANCE).sum(axis=1).mean()
        if width * outcomes <= MOST_BRANCHES or not model.branching:
            model.branching.append(column)
            width, inputs = width * outcomes, _with_level(inputs, level, len(levels))

    shared, residuals = Regressors(inputs, always), []
    for column in sorted(set(range(size)) - states.levels.keys() - knowledge.rules.keys()):
        regressors = Regressors(visible(column), always) if column in knowledge.parents else shared
        model.numeric[column], shocks = _fit_numeric(regressors, moves, column, bool(actions.levels))
        residuals.append(shocks)
    quantiles, mixing = _shock_law(np.reshape(residuals, (-1, len(inputs))))
    noisy = [
        10 * law.law.least_scale > 2e-3 * states.scale[column] or law.levels is not None
        for column, law in model.numeric.items()
    ]
    is_random = any(noisy) or len(model.branching) < len(model.categorical)
    return replace(model, quantiles=quantiles, mixing=mixing, is_random=is_random)


def _by_need(moves: Transitions, states: Encoder, knowledge: Knowledge) -> list[int]:
    """The categorical columns. Those that actions move most come first, since sampling would blur that."""
    actions = moves.actions - moves.actions.mean(axis=0)

    def dependence(column: int) -> float:
        changes = moves.following[:, column] - moves.states[:, column]
        return float(np.abs(changes @ actions).sum() / (changes.std() + 1e-12))

    return sorted(states.levels.keys() - knowledge.rules.keys(), key=dependence, reverse=True)


def _fit_numeric(
    regressors: Regressors, moves: Transitions, column: int, discrete: bool
) -> tuple[Numeric, Floats]:
    """A column's law, and each transition's shock, which is NaN after a reset."""
    before, after, actions = moves.states[:, column], moves.following[:, column], moves.actions[:, 0]
    resets = {}
    for action in np.unique(actions) if discrete else ():
        rows = actions == action
        if np.ptp(after[rows]) == 0 < np.ptp(after[~rows].tolist() or 0) and len(np.unique(before[rows])) > 2:
            resets[float(action)] = float(after[rows][0])
    rows = ~np.isin(actions, list(resets))
    levels = np.unique(np.append(before, after))
    low, high = levels[0], levels[-1]
    if resets:
        regressors = Regressors(regressors.inputs[rows], regressors.always)
        before, after = before[rows], after[rows]

    span, steps = high - low, after - before
    turns = np.round(steps / span)
    is_dense = len(levels) > MOST_ROUNDED or 3 * len(levels) > len(after)
    wraps = is_dense and (turns != 0).sum() >= 5 and np.abs(steps - turns * span).max() < 0.3 * span
    # Values that pile up on a bound were cut off there.
    floor, ceiling = (after == bound for bound in (low, high))
    floor, ceiling = (at & is_dense & (at.sum() >= 3) & (at.mean() < 0.6) for at in (floor, ceiling))
    if wraps:
        after = after - turns * span
    if (floor | ceiling).any() and (floor | ceiling).mean() < 0.8:
        law, after = _fit_censored(regressors, after, 1.0 * ceiling - floor, column)
    else:
        law = LocationScale.fit(regressors, after, column)
    if is_dense and not wraps:
        # A column keeps its sign, which a logarithm may need.
        low = low if floor.any() or low == 0 else max(low - span, low / 2) if low > 0 else low - span
        high = high if ceiling.any() else high + span
    mean, scale = law(regressors.inputs)
    shocks = np.full(len(rows), np.nan)
    shocks[rows] = (after - mean) / scale
    if not is_dense and len(steps := np.unique(np.diff(levels).round(9))) == 1 and (after >= before).all():
        levels = np.append(levels, high + steps[0] * np.arange(1, len(levels)))  # A count may go on.
        high = levels[-1]
    return Numeric(law, low, high, resets, wraps, None if is_dense else levels), shocks


def _fit_censored(
    regressors: Regressors, target: Floats, sides: Floats, own: int
) -> tuple[LocationScale, Floats]:
    """Stochastic EM, which draws what a value would have been if not cut off on one of its `sides`."""
    cut, inputs = sides != 0, regressors.inputs
    law = LocationScale.fit(Regressors(inputs[~cut], regressors.always), target[~cut], own)
    log_uniform, filled = np.log(np.random.default_rng(0).random(cut.sum())), target.copy()
    for round_ in range(8):
        mean, scale = law(inputs[cut])
        deviation = scale * np.sqrt(np.pi / 2)
        beyond = log_ndtr(sides[cut] * (mean - target[cut]) / deviation)
        filled[cut] = mean - sides[cut] * deviation * ndtri_exp(beyond + log_uniform)
        if round_ % 4 == 3:
            law = LocationScale.fit(regressors, filled, own)
        else:
            refitted = regressors.refit(law.mean.terms, filled)
            scaled = regressors.refit(law.scale.terms, np.abs(filled - refitted(inputs)))
            law = replace(law, mean=refitted, scale=scaled)
    return law, filled


def _shock_law(residuals: Floats) -> tuple[Floats, Floats]:
    """Quantiles of independent shocks, and the matrix that gives them the significant correlations."""
    if not len(residuals):
        return np.zeros((0, QUANTILES)), np.eye(0)
    seen = np.isfinite(residuals)
    centred = np.nan_to_num(residuals - np.nanmean(residuals, axis=1, keepdims=True))
    lengths = np.maximum(np.linalg.norm(centred, axis=1), 1e-9)
    correlation = centred @ centred.T / np.outer(lengths, lengths)
    correlation[np.abs(correlation) < 5 / np.sqrt(centred.shape[1])] = 0
    np.fill_diagonal(correlation, 1)
    ridge = max(1e-3 - np.linalg.eigvalsh(correlation)[0], 0)
    lower = np.linalg.cholesky((correlation + ridge * np.eye(len(correlation))) / (1 + ridge))
    mixing = lower * lengths[:, None] / lengths
    points = (np.arange(8 * QUANTILES) + 0.5) / (8 * QUANTILES)
    independent = zip(np.linalg.solve(mixing, centred), seen, strict=True)
    quantiles = np.array([np.quantile(shocks[rows], points) for shocks, rows in independent])
    quantiles = quantiles.reshape(-1, QUANTILES, 8).mean(axis=2)
    return quantiles - quantiles.mean(axis=1, keepdims=True), mixing
