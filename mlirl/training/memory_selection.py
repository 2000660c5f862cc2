"""Which statistics of the past predict the expert's actions in held-out episodes, if any do.

The past also betrays the previous action, which smooth behaviour repeats, so almost any task would seem to
need memory (de Haan, Jayaraman and Levine 2019). A statistic that follows the agent's movement must therefore
tell more than that action does, and the simulator must show that its observations leave that movement out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from scipy.linalg import cho_factor, lapack

from mlirl._core.memory import KINDS, Memory, Statistic
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations
from mlirl.sac.simulator import Simulator

MOST_STEPS, MOST_EPISODES, ROWS, FEWEST_ROWS, FOLDS = 20_000, 200, 600, 50, 5
MOST_PAIRS, MOST_ROUNDS, LONGEST_LAG = 1000, 8, 4
AMPLE = 15  # episodes
# The kernel: its length on standardised inputs, the weights of its linear part and of a cue, its ridge.
LENGTH, LINEAR, CUE, RIDGE = 4.0, 3.0, 0.3, 0.003
LEAST_WEIGHT = 0.1  # of an input that tells nothing by itself, beside the one that tells most
# Shares of the held-out error that a further statistic may leave: to count, to count much, and to count
# where the previous action is known.
HELPS, HELPS_MUCH, BEYOND_COPYING = 0.8, 0.6, 0.75
STANDARD_ERRORS = 1.8  # by which the folds must agree on that
NEGLIGIBLE_ERROR, HIDDEN = 0.01, 0.4  # as shares of a variance
CUES = ("last", "first")  # The previous action may betray these, but they are its cause.
MOVEMENT = ("change", "earlier", "average")
PROBE_STEPS, UNFITTED = 30, 0.05  # in each of the simulator's trial episodes; a share of a variance
_Episodes = list[tuple[np.ndarray, np.ndarray]]


class _Steps(NamedTuple):
    features: np.ndarray
    previous_actions: np.ndarray
    actions: np.ndarray
    folds: np.ndarray


def select_statistics(
    demos: Demonstrations | None, env: gym.Env, forced: bool = False
) -> tuple[list[Statistic], int]:
    """The statistics, and the steps of `env` that were spent. `demos` are fitted to it.

    If they show no need, `forced` gives two statistics of every input.
    """
    spaces, chosen, spent = Spaces.of(env), [], 0
    if demos:
        episodes = _episodes(demos, spaces)
        seen = np.concatenate([observations for observations, _ in episodes])
        candidates, smooth = list(_candidates(seen)), np.diff(seen, axis=0).var(0) < seen.var(0)
        movement = {one for one in candidates if one.kind in MOVEMENT and smooth[one.column]}
        chosen = _select(episodes, candidates, spaces)
        # The kernel fits sharp rules poorly, and movement may only have stood in for such a rule.
        if movement.intersection(chosen):
            simulator = Simulator(env, np.random.default_rng(0))
            if not _hides_movement(simulator):
                chosen = _select(episodes, [one for one in candidates if one not in movement], spaces)
            spent = simulator.env_steps
    if forced and not chosen:
        inputs = range(spaces.observation_size)
        chosen = [Statistic(kind, at, at) for kind in ("last", "change") for at in inputs]
    return chosen, spent


def _hides_movement(simulator: Simulator) -> bool:
    """Whether, under random actions, some input's next change depends on the changes before it."""
    rng, spaces = np.random.default_rng(0), simulator.spaces
    parts = []
    for _ in range(ROWS // PROBE_STEPS):
        parts.append(simulator.collect(lambda _: spaces.random_action(rng, simulator.forbidden), PROBE_STEPS))
        simulator.begin_episode()
    seen, actions, after, _ = map(np.concatenate, zip(*parts, strict=True))
    changes, later = after - seen, 1 + np.flatnonzero((seen[1:] == after[:-1]).all(1))
    if len(later) < FEWEST_ROWS:
        return True
    steps = _Steps(seen[later], actions[later - 1], _standardized(changes[later]), later // PROBE_STEPS)
    known, past = [actions[later], seen[later]], changes[later - 1]
    without, told = (_Fit(known, given, steps).by_column for given in (past[:, :0], past))
    return bool((told < HELPS_MUCH * np.minimum(without, 1) - UNFITTED).any())


def _select(episodes: _Episodes, candidates: list[Statistic], spaces: Spaces) -> list[Statistic]:
    """Forward selection."""
    if not candidates or sum(len(actions) - 1 for _, actions in episodes) < FEWEST_ROWS:
        return []
    memory = Memory(spaces.observation, [""] * spaces.observation_size, candidates)
    steps = _sample(episodes, memory)
    present, past = np.split(steps.features, [memory.size], 1)
    fit, chosen = _Fit([present], past[:, :0], steps), list[int]()
    varying = np.flatnonzero(np.ptp(past, axis=0)).tolist()
    for _ in range(MOST_ROUNDS):
        left = {at: memory.statistics[at] for at in varying if at not in chosen}
        passed = []
        for kind, added in _additions(left, fit.scores(past)):
            if kind in CUES and len(episodes) < FOLDS:
                continue  # Folds then share episodes, and a cue would tell which episode a step is from.
            before, after, weight = past[:, chosen], past[:, chosen + added], CUE if kind in CUES else 1.0
            tried = _Fit([present], after, steps, weight)
            if not tried.beats(fit, HELPS):
                continue
            much = tried.error < HELPS_MUCH * fit.error
            if kind in CUES:
                # It may only have lent weight to its input, as a second copy of that would.
                copies = np.hstack([before, present.take([left[at].column for at in added], 1)])
                holds = tried.beats(_Fit([present], copies, steps, weight), HELPS)
            elif kind == "change" and not _are_hidden(past[:, added], present) and len(episodes) < AMPLE:
                holds = False  # A few episodes leave the present's own fit poor enough for copying to help.
            elif kind == "change" and much and fit.error > HELPS and _are_hidden(past[:, added], present):
                holds = True  # The present tells next to nothing, and the last action may tell velocities.
            else:
                known = [steps.previous_actions, present]
                holds = _Fit(known, after, steps).beats(_Fit(known, before, steps), BEYOND_COPYING)
            if holds:  # Of those that help much, the earliest kind depends least on how the agent moves.
                passed.append((KINDS.index(kind) if much else len(KINDS), tried.error, added, tried))
        if not passed:
            break
        *_, added, fit = min(passed, key=lambda entry: entry[:2])
        chosen += added
    return [memory.statistics[at] for at in chosen]


def _additions(left: dict[int, Statistic], scores: np.ndarray) -> Iterator[tuple[str, list[int]]]:
    """What is worth a try: the most promising statistic of each kind, alone and with those like it."""
    for kind in KINDS:
        if not (own := [at for at, statistic in left.items() if statistic.kind == kind]):
            continue
        best = own[scores[own].argmax()]
        gate, lag, good = left[best].gate, left[best].lag, [at for at in own if scores[at] > scores[best] / 2]
        if kind == "change":  # A new agent needs all velocities, even if the expert heeds only some.
            yield kind, own
        elif kind != "earlier":
            yield kind, [best]
        elif lag > 1 and good:
            columns = {left[at].column for at in good if left[at].lag == lag}
            yield kind, [at for at in own if left[at].column in columns and left[at].lag <= lag]
        if kind in CUES:  # A cue may have several numbers, as a goal has.
            alike = [at for at in good if left[at].gate == gate]
            if kind == "last" and gate == left[best].column:
                alike = [at for at in own if left[at].gate == left[at].column]
            if len(alike) > 1:
                yield kind, alike


def _are_hidden(changes: np.ndarray, present: np.ndarray) -> bool:
    """Where the observation holds a velocity, some input's change is nearly linear in it."""
    inputs, wanted = _standardized(present), _standardized(changes)
    return bool((wanted - inputs @ np.linalg.lstsq(inputs, wanted, rcond=None)[0]).var(0).min() > HIDDEN)


def _episodes(demos: Demonstrations, spaces: Spaces) -> _Episodes:
    """Observations and actions. Where there are no actions, the move that follows stands for one."""
    episodes, longest = [], MOST_STEPS // min(len(demos), FOLDS)
    stride = -(-len(demos) // min(MOST_EPISODES, max(FOLDS, len(demos) * MOST_STEPS // demos.steps)))
    for episode in demos.episodes[::stride]:
        seen, taken = episode.observations[: longest + 1], episode.actions
        episodes.append(
            (seen[:-1], np.diff(seen, axis=0) if taken is None else spaces.encode(taken[:longest]))
        )
    return episodes


def _candidates(observations: np.ndarray) -> Iterator[Statistic]:
    moving = np.flatnonzero(np.ptp(observations, axis=0) > 0).tolist()
    rests = np.quantile(observations, 0.5, axis=0, method="nearest")
    signals = {}  # the inputs that mostly rest, with how far they may stray while they do
    for column in moving:
        yield from (Statistic(kind, column) for kind in ("first", "change", "highest", "lowest", "average"))
        yield from (Statistic("earlier", column, lag=lag) for lag in range(1, LONGEST_LAG + 1))
        yield Statistic("total", column, rest=float(rests[column]))
        away = np.abs(observations[:, column] - rests[column])
        for share, most_away in ((0.5, 0.2), (0.001, 0.7)):  # with noise, and without
            if (away > share * away.max()).mean() < most_away:
                signals[column] = float(share * away.max())
    # One input may flag the steps at which another matters.
    flagged = [at for at in moving if at not in signals] if len(moving) * len(signals) <= MOST_PAIRS else []
    for gate, margin in signals.items():
        yield from (Statistic("last", at, gate, float(rests[gate]), margin) for at in (gate, *flagged))


def _sample(episodes: _Episodes, memory: Memory) -> _Steps:
    """Half are drawn by how much the action changes, since memory may matter at one step of many."""
    lengths = np.array([len(actions) for _, actions in episodes])
    starts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    observations, actions = map(np.concatenate, zip(*episodes, strict=True))
    later = np.setdiff1d(np.arange(len(actions)), starts)  # A first step has no past.
    changes = np.square(actions[later] - actions[later - 1]).sum(1, dtype=float)
    chances = changes + changes.mean() + 1e-12
    kept = np.random.default_rng(0).choice(later, min(ROWS, len(later)), False, chances / chances.sum())
    owners = owners[kept]
    times = kept - starts[owners]
    features, latest = (np.zeros((rows, len(memory.names)), np.float32) for rows in (len(kept), len(starts)))
    for time in range(times.max() + 1):
        latest = memory.advance(observations[starts + np.minimum(time, lengths - 1)], latest, time > 0)
        features[times == time] = latest[owners[times == time]]
    folds = owners if len(starts) >= FOLDS else kept * 2 * FOLDS // len(actions)
    return _Steps(features, actions[kept - 1], actions[kept], folds)


def _standardized(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)


def _products(blocks: list[np.ndarray], targets: np.ndarray | None = None) -> np.ndarray:
    """Each block of columns weighs the same, so that one cue is not lost among many inputs.

    With `targets`, a column weighs more the more alike they are between its neighbouring values.
    """
    scaled = []
    for block in map(_standardized, blocks):
        weights = block.any(0).astype(float)
        if targets is not None and weights.any():
            orders = block.T.argsort(kind="stable")
            jumps = np.array([np.square(np.diff(targets[order], axis=0)).mean() for order in orders])
            telling = weights * np.maximum(1 - jumps / (2 * targets.var(0).mean() + 1e-12), 1e-6)
            weights *= LEAST_WEIGHT + telling / telling.max()
        scaled.append(block * np.sqrt(weights / max(weights.sum(), 1e-12)))
    inputs = np.hstack(scaled, dtype=float)
    return inputs @ inputs.T


class _Fit:
    """Kernel ridge regression of the actions, whose residuals on each held-out fold have a closed form."""

    def __init__(
        self, blocks: list[np.ndarray], past: np.ndarray, steps: _Steps, weight: float = 1.0
    ) -> None:
        from scipy.stats import rankdata  # It would add a third to the start of every command.

        targets, folds = steps.actions, steps.folds
        # Ranks resolve the small range in which an expert holds a balance.
        ranks = [rankdata(block, axis=0) for block in blocks]
        near = _products(ranks, targets) + weight * _products([past], targets)
        self._apart = np.sqrt(np.maximum(near.diagonal()[:, None] + near.diagonal() - 2 * near, 0))
        self._others = folds[:, None] != folds
        kernel = (
            np.exp(-self._apart / LENGTH) + LINEAR * _products([*blocks, past]) + RIDGE * np.eye(len(folds))
        )
        inverse = np.triu(lapack.dpotri(cho_factor(kernel)[0])[0])
        self._residual_of = inverse = inverse + np.triu(inverse, 1).T
        for fold in np.unique(folds):
            own = np.flatnonzero(folds == fold)
            inverse[own] = np.linalg.inv(inverse[np.ix_(own, own)]) @ inverse[own]
        self._residuals = self._residual_of @ (targets - targets.mean(0))
        self.by_column = np.square(self._residuals).mean(0)
        squares = np.square(self._residuals).mean(1) / (targets.var(0).mean() + 1e-12)
        self.error, self.by_fold = float(squares.mean()) + NEGLIGIBLE_ERROR, np.bincount(folds, squares)

    def beats(self, other: "_Fit", share: float) -> bool:
        """Whether its error is below that share of the other's, and not by the luck of a few folds."""
        gains = other.by_fold - self.by_fold
        agree = any(each.sum() > STANDARD_ERRORS * np.linalg.norm(each) for each in (gains, np.sign(gains)))
        return agree and self.error < share * other.error

    def scores(self, candidates: np.ndarray) -> np.ndarray:
        """For each, in standard errors: how far its new part goes with the residuals of similar steps."""
        pairs = np.exp(-self._apart) * self._others * (self._residuals @ self._residuals.T)
        pairs = pairs.astype(np.float32)
        new = self._residual_of.astype(np.float32) @ _standardized(candidates)
        variances = 2 * (np.square(new) * (np.square(pairs) @ np.square(new))).sum(0)
        return (new * (pairs @ new)).sum(0) / np.sqrt(variances + 1e-30)
