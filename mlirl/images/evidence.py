"""What tracks show about their causes. Each test is a ridge regression, judged on held-out episodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

AHEAD = 3  # steps, over which an action's effect rises above the noise of a track
FOLDS, BUMPS = 4, 100
CLEAR = 2.5  # standard errors, over episodes


class Course(NamedTuple):
    places: np.ndarray  # (T + 1, numbers)
    actions: np.ndarray | None


def noise_of(tracks: Sequence[np.ndarray]) -> float:
    """The deviation of white noise on smooth tracks, from third differences. Rare jumps do not count."""
    sizes = np.abs(np.concatenate([np.zeros(1), *(np.diff(track, 3) for track in tracks)]))
    return float(np.quantile(sizes, 0.68) / np.sqrt(20))


def is_steered(courses: Sequence[Course]) -> bool:
    """Whether random actions tell where the places go next, beyond their own past."""
    rows = [_moments(course) for course in courses if len(course.places) > AHEAD + 1]
    return _gain(rows, bent=False) > 0.03


def has_momentum(courses: Sequence[Course]) -> bool:
    """Whether the last move tells the next, beyond the place and the action."""
    rows = []
    for course in (course for course in courses if len(course.places) > AHEAD + 1):
        past, pushes, moves = _moments(course)
        place, move = np.hsplit(past, 2)
        rows.append((np.hstack([place, pushes]), move, moves))
    return _gain(rows, bent=False) > 0.3


def guidance(tested: Sequence[Course], known: Sequence[Course]) -> float:
    """How far the tested places tell what the demonstrator does, beyond the known ones."""
    rows = []
    for own, others in zip(tested, known, strict=True):
        if len(own.places) > AHEAD + 1:
            past, _, moves = _moments(others)
            rows.append(
                (past, _moments(own)[0], moves if own.actions is None else own.actions[1 : len(past) + 1])
            )
    # With too few episodes to tell, it is safer to keep an object than to lose it.
    return 1.0 if len(rows) < 2 * FOLDS else max(_gain(rows, bent=False), _gain(rows, bent=True))


def left_unexplained(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> float:
    """The share of the targets' variance that no smooth function of the inputs gives."""
    return float(_errors(inputs, [rows.reshape(len(rows), -1) for rows in targets], bent=True).mean())


def beyond_linear(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> list[np.ndarray]:
    designs = [np.column_stack([rows, np.ones(len(rows))]) for rows in inputs]
    law = np.linalg.lstsq(np.concatenate(designs), np.concatenate(targets), rcond=None)[0]
    return [target - design @ law for design, target in zip(designs, targets, strict=True)]


def _moments(course: Course) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step: its place and last move, the actions ahead, and the move that follows."""
    places, count = course.places, len(course.places) - AHEAD - 1
    now, pushes = places[1 : count + 1], np.empty((count, 0))
    if course.actions is not None:
        pushes = np.sum([(AHEAD - lag) * course.actions[1 + lag :][:count] for lag in range(AHEAD)], 0)
        # What a push does may depend on the place, as it does for anything that turns.
        pushes = np.hstack([pushes, (pushes[:, :, None] * now[:, None]).reshape(count, -1)])
    return np.hstack([now, now - places[:count]]), pushes, places[AHEAD + 1 :] - now


def _gain(rows: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], bent: bool) -> float:
    """The share of the error in the third of each triple that the second removes, beside the first.

    It is 0 if it could be chance.
    """
    if len(rows) < 2:
        return 0.0
    base, extra, targets = zip(*rows, strict=True)
    both = [np.hstack(pair) for pair in zip(base, extra, strict=True)]
    before, after = (_errors(inputs, targets, bent) for inputs in (base, both))
    gains = before - after
    is_clear = gains.mean() > CLEAR * gains.std() / np.sqrt(len(gains))
    return float(gains.mean() / before.mean()) if is_clear else 0.0


def _errors(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray], bent: bool) -> np.ndarray:
    """One for each episode, as a share of the targets' variance."""
    folds = np.concatenate([np.full(len(rows), index % FOLDS) for index, rows in enumerate(inputs)])
    # The targets share one scale, or an axis along which nothing moves would count by its noise.
    design, wanted = _standardized(np.concatenate(inputs), 0), _standardized(np.concatenate(targets), None)
    if bent:
        rng = np.random.default_rng(0)
        slopes = rng.normal(size=(design.shape[1], BUMPS)) * 1.5 / np.sqrt(design.shape[1])
        design = np.hstack([design, 0.3 * np.cos(design @ slopes + rng.uniform(0, 2 * np.pi, BUMPS))])
    design, errors = np.column_stack([design, np.ones(len(design))]), np.zeros_like(wanted)
    for fold in range(FOLDS):
        seen, held = design[folds != fold], folds == fold
        ridge = (1e-3 * len(seen) + 1e-9) * np.eye(design.shape[1])
        errors[held] = wanted[held] - design[held] @ np.linalg.solve(
            seen.T @ seen + ridge, seen.T @ wanted[~held]
        )
    # A few jumps would outweigh all the other steps.
    squares = np.square(errors)
    squares = np.minimum(squares, np.quantile(squares, 0.95, axis=0))
    return np.array([part.mean() for part in np.split(squares, np.cumsum([*map(len, inputs)])[:-1])])


def _standardized(values: np.ndarray, axis: int | None) -> np.ndarray:
    centred = values - values.mean(0)
    return (centred / (centred.std(axis) + 1e-6)).clip(-5, 5)
