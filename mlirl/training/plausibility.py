"""Could this environment have produced these demonstrations? Each check returns its finding, or None.

They only ever lead to warnings: learning from another body's recordings is a legitimate use.
"""

import itertools
from collections.abc import Iterable

import gymnasium as gym
import numpy as np

from mlirl._core.spaces import Spaces, mean_and_scale
from mlirl.demos import Demonstrations
from mlirl.sac.replay import Replay

RESETS = 100
RESET_SEED = 30_000
ROUNDING = 0.01  # recordings are often saved with few digits
QUERIES = 300
KNOWN_ROWS = 20_000
FEWEST_COMPARED = 30
FEWEST_OUTLIERS = 10
OUTLIER = 6.0  # in standard errors
OUTLIER_SHARE = 0.08  # matching recordings reach 0.01


def outside_bounds(demos: Demonstrations, env: gym.Env) -> str | None:
    box = gym.spaces.flatten_space(env.observation_space)
    assert isinstance(box, gym.spaces.Box)
    low, high = box.low.astype(float), box.high.astype(float)
    low, high = low - ROUNDING * (1 + np.abs(low)), high + ROUNDING * (1 + np.abs(high))
    outside = sum(((run.observations < low) | (run.observations > high)).sum(0) for run in demos.episodes)
    shares = np.asarray(outside) / (demos.steps + len(demos))
    if shares.max() <= 0.01:
        return None
    columns = _named(np.flatnonzero(shares > 0.01))
    return f"up to {shares.max():.0%} of their values in {columns} lie outside its observation space"


def unlikely_starts(demos: Demonstrations, env: gym.Env) -> str | None:
    spaces, shown = Spaces.of(env), np.stack([episode.observations[0] for episode in demos.episodes])
    resets = (spaces.flatten(env.reset(seed=seed)[0]) for seed in itertools.count(RESET_SEED))
    known: list[np.ndarray] = []

    def strays(starts: np.ndarray) -> np.ndarray:
        low, high = np.min(known, 0), np.max(known, 0)
        margin = (high - low) / 2 + ROUNDING * (1 + np.maximum(np.abs(low), np.abs(high)))
        return (starts < low - margin) | (starts > high + margin)

    # A reset may be slow, and further ones only widen the range.
    while len(known) < RESETS:
        known += itertools.islice(resets, 5)
        if (stray := strays(shown)).any(1).mean() <= 0.5:
            return None
    if strays(np.stack(list(itertools.islice(resets, RESETS)))).any(1).mean() > 0.02:
        return None  # The environment starts in more ways than a sample shows.
    columns = _named(np.flatnonzero(stray.any(0)))
    return (
        f"{stray.any(1).sum()} of their {len(demos)} episodes start far from any of its resets, in {columns}"
    )


def other_dynamics(demos: Replay, replay: Replay, use_actions: bool) -> str | None:
    scores = prediction_errors(demos, replay, use_actions)
    if len(scores) < FEWEST_COMPARED:
        return None
    # A linear fit says nothing about flags and one-hot columns, which jump.
    flags = np.isin(replay[replay.latest(KNOWN_ROWS)].observations, (0, 1)).all(0)
    shares = (scores > OUTLIER).mean(0) * ~flags
    most = max(OUTLIER_SHARE, FEWEST_OUTLIERS / len(scores))
    if shares.max() > most:
        shares *= shares > most + 2 * _own_outliers(replay, use_actions)
    if shares.max() <= most:
        return None
    return (
        f"of {len(scores)} steps in situations that the agent has met too, {shares.max():.0%} lead "
        f"somewhere else in {_named(np.flatnonzero(shares > OUTLIER_SHARE))}"
    )


def _own_outliers(replay: Replay, use_actions: bool) -> np.ndarray:
    """The shares of the agent's steps that its other half fails to predict, as where state is hidden."""
    parts = np.array_split(replay.latest(2 * KNOWN_ROWS), 2)
    halves = [Replay.holding(replay.spaces, replay[places]) for places in parts]
    both = np.concatenate([prediction_errors(halves[at], halves[1 - at], use_actions) for at in (0, 1)])
    return (both > OUTLIER).sum(0) / max(len(both), FEWEST_COMPARED)


def prediction_errors(demos: Replay, replay: Replay, use_actions: bool) -> np.ndarray:
    """How far demonstrated steps land from a prediction, in standard errors: (steps, observation columns).

    The prediction is a linear fit to the agent's nearest steps, so its residuals cover noise and curvature.
    Steps at which the fit would extrapolate are left out: they say nothing about the environment.
    """
    rng = np.random.default_rng(0)  # Not the run's own, since watching must not change what is learned.

    def sample(source: Replay, most: int, ends: bool) -> tuple[np.ndarray, np.ndarray]:
        rows = source[rng.choice(len(source), min(most, len(source)), replace=False)]
        inputs = np.hstack([rows.observations, rows.actions]) if use_actions else rows.observations
        kept = ends | (rows.terminated == 0)
        return inputs[kept], (rows.next_observations - rows.observations)[kept]

    known, moves = sample(replay, KNOWN_ROWS, ends=True)
    size = known.shape[1]
    # A recording's last observation may be a stand-in. Each fit costs size**3, so wide tasks get fewer.
    asked, shown = sample(demos, min(QUERIES, max(FEWEST_COMPARED, 10**9 // size**3)), ends=False)
    neighbours = 20 + 4 * size
    if len(known) < 4 * neighbours:
        return np.empty((0, moves.shape[1]))
    mean, scale = mean_and_scale(known)
    known, asked = (known - mean) / scale, (asked - mean) / scale
    lengths, ridge = np.square(known).sum(1), 1e-6 * np.eye(size + 1)
    floor = ROUNDING * (moves.std(0) + 0.1 * scale[: moves.shape[1]])
    scores = []
    for point, move in zip(asked, shown, strict=True):
        near = np.argpartition(lengths - 2 * known @ point, neighbours)[:neighbours]
        design = np.column_stack([np.ones(neighbours), known[near] - point])
        # This comes first: only for a point among its neighbours does the ridge outweigh rounding.
        if not _surrounded(design[:, 1 : 1 + moves.shape[1]]):
            continue
        inverse = np.linalg.inv(design.T @ design + ridge)
        if 0 <= (leverage := inverse[0, 0]) < 1:
            fit = inverse @ (design.T @ moves[near])
            errors = np.square(design @ fit - moves[near])
            # Contacts are rare and large. What has happened to the agent here too is no outlier.
            variance = np.maximum(errors.sum(0) / (neighbours - size - 1), errors.max(0) / 4)
            scores.append(np.abs(move - fit[0]) / (np.sqrt(variance * (1 + leverage)) + floor))
    return np.reshape(scores, (-1, moves.shape[1]))


def _surrounded(offsets: np.ndarray) -> bool:
    """Whether neighbours lie on both sides in every column. Beyond them may be a joint's limit, or a wall."""
    low, high = np.quantile(offsets, [0.05, 0.95], axis=0)
    return bool(((low <= 5 * ROUNDING) & (high >= -5 * ROUNDING)).all())


def _named(columns: Iterable[int]) -> str:
    numbers = [str(column) for column in columns]
    listed = ", ".join(numbers[:6]) + (", ..." if len(numbers) > 6 else "")
    return f"observation column{'s' * (len(numbers) > 1)} {listed} (counted from 0)"
