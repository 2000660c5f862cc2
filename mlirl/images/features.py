"""Fit a camera: of all that can be measured in the frames, keep the few things that matter.

Each test of what causes a track is a ridge regression, judged on held-out episodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from mlirl._core.images import ImageFormat
from mlirl.images.camera import (
    AREA,
    HIDDEN_SHARE,
    MEASURES,
    SLANT,
    SPREAD,
    STRETCH,
    Camera,
    Detector,
    X,
    Y,
    coarse,
    in_blocks,
    measure,
)
from mlirl.images.search import CLIP, Search

CLIPS = 64
SCENE_FEATURES = 10
LEAST_GAIN = 0.1
LEAST_REACH = 0.1  # pixels
SPEED_NOISE = 0.2  # a speed is taken over more frames until its noise is below this share
AHEAD = 3  # steps, over which an action's effect rises above the noise of a track
FOLDS, FOURIER_FEATURES = 4, 100
CLEAR = 2.5  # standard errors, over episodes


@dataclass
class Video:
    """An episode as one camera saw it."""

    frames: np.ndarray  # (T + 1, channels, height, width), uint8
    actions: np.ndarray | None  # as the learners encode them
    is_random: bool


class Trajectory(NamedTuple):
    places: np.ndarray  # (T + 1, numbers)
    actions: np.ndarray | None


class Fitted(NamedTuple):
    camera: Camera
    misses_speed: bool


class _Place(NamedTuple):
    name: str
    weights: np.ndarray  # on the measures
    moves: bool


def fit_camera(
    form: ImageFormat, videos: Sequence[Video], rng: np.random.Generator, padded: bool
) -> Fitted | None:
    """None if nothing in the frames changes."""
    search = Search(torch.from_numpy(_clips(videos, rng)))
    detectors, places = search.detectors, list[_Place]()
    measures = [np.empty((len(video.frames), 0)) for video in videos]
    if detectors:
        detectors = _relevant(search, _with_occlusion(detectors, videos), videos)
        detectors = _with_occlusion(detectors, videos)  # Some that hid others may be gone.
        measures = [rows.reshape(len(rows), -1) for rows in _measured(videos, detectors)]
        places = _object_places(measures, detectors)
    scene = _scene(videos) if not places or search.share_unexplained > 0.5 else None
    if scene is not None:
        views = [np.concatenate([coarse(block) @ scene for block in _blocks(video)]) for video in videos]
        # Scenery that merely drifts tells nothing, but a camera that the agent carries sees only scenery.
        if places and not is_controllable(_trajectories(videos, views, random=True)):
            scene = None
        else:
            measures = [np.hstack(pair) for pair in zip(measures, views, strict=True)]
            picks = np.eye(measures[0].shape[1])[-scene.shape[1] :]
            places = [place._replace(weights=np.pad(place.weights, (0, len(picks)))) for place in places]
            places += [_Place(f"scene {number}", pick, True) for number, pick in enumerate(picks, 1)]
    if not places:
        return None
    names, readout, limits = _readout(places, measures, form.frames)
    camera = Camera(form, names, readout, limits, detectors=detectors, scene=scene, padded=padded)
    tracks = [rows @ np.column_stack([place.weights for place in places]) for rows in measures]
    return Fitted(camera, form.frames == 1 and has_momentum(_trajectories(videos, tracks)))


def _clips(videos: Sequence[Video], rng: np.random.Generator) -> np.ndarray:
    """A third from the demonstrations, which show little of the picture, and often one object on another."""
    groups = [[video for video in videos if video.is_random == kind] for kind in (False, True, True)]
    groups = [group for group in groups if group]
    clips = []
    for index in range(CLIPS):
        group = groups[index % len(groups)]
        frames = group[rng.integers(len(group))].frames
        start = rng.integers(max(1, len(frames) - CLIP + 1))
        clips.append(frames[np.minimum(start + np.arange(CLIP), len(frames) - 1)])
    return np.stack(clips) / np.float32(255)


def _blocks(video: Video) -> Iterator[np.ndarray]:
    return (block / np.float32(255) for block in in_blocks(video.frames))


def _measured(videos: Sequence[Video], detectors: list[Detector]) -> list[np.ndarray]:
    return [
        np.concatenate([measure(block, detectors).astype(float) for block in _blocks(video)])
        for video in videos
    ]


def _trajectories(
    videos: Sequence[Video], tracks: Sequence[np.ndarray], random: bool | None = None
) -> list[Trajectory]:
    pairs = zip(videos, tracks, strict=True)
    return [Trajectory(track, video.actions) for video, track in pairs if random in (None, video.is_random)]


def _relevant(search: Search, detectors: list[Detector], videos: Sequence[Video]) -> list[Detector]:
    """What may be scenery or a phantom stays only if the actions move it, or if the demonstrator heeds it."""
    measures = _measured(videos, detectors)
    tried = [(video, rows) for video, rows in zip(videos, measures, strict=True) if video.is_random]
    if len(detectors) == 1 or not tried:
        return detectors

    def of(objects: np.ndarray | list[int], random: bool) -> list[Trajectory]:
        return _trajectories(
            videos, [rows[:, objects, :AREA].reshape(len(rows), -1) for rows in measures], random
        )

    def shows_last_action(index: int) -> bool:
        """A mark of the last action, such as an arrow, would teach the policy to copy itself."""
        actions = [video.actions for video, _ in tried if video.actions is not None]
        return any(
            left_unexplained(actions, [rows[1:, index, kind] for _, rows in tried]) < 0.5
            for kind in (X, Y, AREA)
        )

    areas = np.concatenate([rows[:, :, AREA] for _, rows in tried])
    steady = (np.abs(areas / [each.area for each in detectors] - 1) < 0.35).mean(0) > 0.75
    real = np.array([not shows_last_action(index) for index in range(len(detectors))])
    controllable = real & [is_controllable(of([index], random=True)) for index in range(len(detectors))]
    kept = steady & search.distinct
    if not (kept & controllable).any():
        kept[(2 * controllable + search.moving).argmax()] = True

    def gain_of(index: int) -> float:
        known, own = ([each.places for each in of(objects, random=True)] for objects in (kept, [index]))
        residuals = beyond_linear(known, own)
        if left_unexplained(known, residuals) < 0.3:
            return 0.0
        if steady[index] and is_controllable(_trajectories([video for video, _ in tried], residuals)):
            return 1.0
        return predictive_gain(of([index], random=False), of(kept, random=False))

    doubtful = np.flatnonzero(real & ~kept).tolist()
    while gains := {index: gain for index in doubtful if (gain := gain_of(index)) > LEAST_GAIN}:
        kept[max(gains, key=gains.__getitem__)] = True
        doubtful = [index for index in gains if not kept[index]]
    # A detector that ignores those before it needs them, whether they matter or not.
    needed = max((index for index in np.flatnonzero(kept) if detectors[index].apart), default=0)
    return [each._replace(silent=not kept[i]) for i, each in enumerate(detectors) if kept[i] or i < needed]


def _with_occlusion(detectors: list[Detector], videos: Sequence[Video]) -> list[Detector]:
    """An object that dwindles beside another is behind it, as a goal that has been reached.

    Otherwise it is taken to be where it usually dwindles, such as at the edge by which it leaves.
    """
    detectors = [detector._replace(behind=-1) for detector in detectors]
    measures = np.concatenate(_measured(videos, detectors))
    result, radii = [], np.sqrt(2 * np.median(measures[:, :, SPREAD], 0).clip(0))
    for index, detector in enumerate(detectors):
        share = measures[:, index, AREA] / detector.area
        dwindles = (share > HIDDEN_SHARE) & (np.minimum(share, np.roll(share, -1)) < 0.7)
        if len(fading := measures[dwindles, :, :AREA]) > 2:
            apart = np.median(np.linalg.norm(fading - fading[:, [index]], axis=-1), 0)
            apart[index], gone = np.inf, tuple(np.median(fading[:, index], 0).tolist())
            touches = apart.min() < radii[index] + radii[apart.argmin()] + 1
            detector = detector._replace(behind=int(apart.argmin()) if touches else -1, gone=gone)
        result.append(detector)
    return result


def _object_places(measures: list[np.ndarray], detectors: list[Detector]) -> list[_Place]:
    """Where each object is, and then whatever of its shape those places do not tell."""
    rows = np.concatenate(measures)
    picks = np.eye(rows.shape[1]).reshape(len(detectors), len(MEASURES), -1)
    shown = [(pick, each) for pick, each in zip(picks, detectors, strict=True) if not each.silent]
    places: list[_Place] = []
    for number, (pick, detector) in enumerate(shown, 1):
        whole = [episode[np.abs(episode @ pick[AREA] / detector.area - 1) < 0.2] for episode in measures]
        whole = [episode for episode in whole if len(episode)] or measures
        for axis in (X, Y):
            if np.ptp(np.quantile(np.concatenate(whole) @ pick[axis], [0.02, 0.98])) < 4 * LEAST_REACH:
                continue
            moves = np.quantile([np.ptp(episode @ pick[axis]) for episode in whole], 0.75) > 5 * LEAST_REACH
            place = _Place(f"object {number} {MEASURES[axis]}", pick[axis], bool(moves))
            places += _decorrelated(place, places, measures)
    for number, (pick, _) in enumerate(shown, 1):
        spread, area = np.median(rows @ pick[SPREAD]), np.quantile(rows @ pick[AREA], 0.9)
        for kind, least in ((STRETCH, 0.5 + 0.2 * spread), (SLANT, 0.5 + 0.2 * spread), (AREA, 0.4 * area)):
            values = [episode @ pick[kind] for episode in measures]
            size = np.ptp(np.quantile(np.concatenate(values), [0.15, 0.85])) / 2
            if size < least or noise_of(values) > 0.25 * size:
                continue
            known = np.column_stack([0 * pick[kind], *(place.weights for place in places)])
            if left_unexplained([episode @ known for episode in measures], values) > 0.15:
                places.append(_Place(f"object {number} {MEASURES[kind]}", pick[kind], kind != AREA))
    return places


def _decorrelated(place: _Place, earlier: list[_Place], measures: list[np.ndarray]) -> list[_Place]:
    """A part that rides on another, as a pole on its cart, is measured from that one."""
    rows = np.concatenate(measures)
    for other in earlier if place.moves else ():
        covariance = np.cov(rows @ place.weights, rows @ other.weights)
        if other.moves and covariance[0, 1] ** 2 > 0.8 * covariance[0, 0] * covariance[1, 1]:
            weights = place.weights - covariance[0, 1] / covariance[1, 1] * other.weights
            place = _Place(f"{place.name} offset", weights, True)
            if (rows @ weights).std() < 2 * noise_of([episode @ weights for episode in measures]) + 0.01:
                return []
    return [place]


def _scene(videos: Sequence[Video]) -> np.ndarray | None:
    """The leading principal components of the coarse frames, each scaled to a deviation of 1."""
    stride = -(-sum(len(video.frames) for video in videos) // 1000)
    rows = np.concatenate([coarse(video.frames[::stride] / np.float32(255)) for video in videos])
    _, sizes, directions = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
    count = int((sizes[:SCENE_FEATURES] > 0.03 * sizes[0] + 1e-3).sum())
    return directions[:count].T * (len(rows) ** 0.5 / sizes[:count]) if count else None


def _readout(
    places: list[_Place], measures: list[np.ndarray], frames: int
) -> tuple[list[str], np.ndarray, np.ndarray]:
    newest = np.eye(frames)[::-1]
    features = [(place.name, np.outer(newest[0], place.weights), np.inf) for place in places]
    used = 1
    for place in places if frames > 1 else ():
        tracks = [episode @ place.weights for episode in measures]
        moves, span = np.concatenate([np.diff(track) for track in tracks]), 1
        usual = np.quantile(np.abs(moves), 0.8)
        while span < frames - 1 and 2**0.5 * noise_of(tracks) / span > SPEED_NOISE * usual:
            span += 1
        if place.moves:
            weights, used = np.outer(newest[0] - newest[span], place.weights) / span, max(used, span + 1)
            features.append((f"{place.name} speed", weights, 2 * np.quantile(np.abs(moves), 0.995) + 0.1))
    names, matrices, limits = zip(*features, strict=True)
    readout, bounds = np.stack(matrices, -1)[-used:], np.minimum(limits, 1e30)
    return list(names), readout.astype(np.float32), bounds.astype(np.float32)


def noise_of(tracks: Sequence[np.ndarray]) -> float:
    """The deviation of white noise on smooth tracks, from third differences. Rare jumps do not count."""
    sizes = np.abs(np.concatenate([np.zeros(1), *(np.diff(track, 3) for track in tracks)]))
    return float(np.quantile(sizes, 0.68) / np.sqrt(20))


def is_controllable(trajectories: Sequence[Trajectory]) -> bool:
    """Whether random actions tell where the places go next, beyond their own past."""
    rows = [_regressors(trajectory) for trajectory in trajectories if len(trajectory.places) > AHEAD + 1]
    return _gain(rows, nonlinear=False) > 0.03


def has_momentum(trajectories: Sequence[Trajectory]) -> bool:
    """Whether the last move tells the next, beyond the place and the action."""
    rows = []
    for trajectory in (trajectory for trajectory in trajectories if len(trajectory.places) > AHEAD + 1):
        past, controls, moves = _regressors(trajectory)
        place, move = np.hsplit(past, 2)
        rows.append((np.hstack([place, controls]), move, moves))
    return _gain(rows, nonlinear=False) > 0.3


def predictive_gain(tested: Sequence[Trajectory], known: Sequence[Trajectory]) -> float:
    """How far the tested places tell what the demonstrator does, beyond the known ones."""
    rows = []
    for own, others in zip(tested, known, strict=True):
        if len(own.places) > AHEAD + 1:
            past, _, moves = _regressors(others)
            rows.append(
                (past, _regressors(own)[0], moves if own.actions is None else own.actions[1 : len(past) + 1])
            )
    # With too few episodes to tell, it is safer to keep an object than to lose it.
    return 1.0 if len(rows) < 2 * FOLDS else max(_gain(rows, nonlinear=False), _gain(rows, nonlinear=True))


def left_unexplained(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> float:
    """The share of the targets' variance that no smooth function of the inputs gives."""
    return float(_errors(inputs, [rows.reshape(len(rows), -1) for rows in targets], nonlinear=True).mean())


def beyond_linear(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> list[np.ndarray]:
    designs = [np.column_stack([rows, np.ones(len(rows))]) for rows in inputs]
    law = np.linalg.lstsq(np.concatenate(designs), np.concatenate(targets), rcond=None)[0]
    return [target - design @ law for design, target in zip(designs, targets, strict=True)]


def _regressors(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step: its place and last move, the actions ahead, and the move that follows."""
    places, count = trajectory.places, len(trajectory.places) - AHEAD - 1
    now, controls = places[1 : count + 1], np.empty((count, 0))
    if trajectory.actions is not None:
        controls = np.sum([(AHEAD - lag) * trajectory.actions[1 + lag :][:count] for lag in range(AHEAD)], 0)
        # What an action does may depend on the place, as it does for anything that turns.
        controls = np.hstack([controls, (controls[:, :, None] * now[:, None]).reshape(count, -1)])
    return np.hstack([now, now - places[:count]]), controls, places[AHEAD + 1 :] - now


def _gain(rows: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], nonlinear: bool) -> float:
    """The share of the error in the third of each triple that the second removes, beside the first.

    It is 0 if it could be chance.
    """
    if len(rows) < 2:
        return 0.0
    base, extra, targets = zip(*rows, strict=True)
    both = [np.hstack(pair) for pair in zip(base, extra, strict=True)]
    before, after = (_errors(inputs, targets, nonlinear) for inputs in (base, both))
    gains = before - after
    is_clear = gains.mean() > CLEAR * gains.std() / np.sqrt(len(gains))
    return float(gains.mean() / before.mean()) if is_clear else 0.0


def _errors(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray], nonlinear: bool) -> np.ndarray:
    """One for each episode, as a share of the targets' variance."""
    folds = np.concatenate([np.full(len(rows), index % FOLDS) for index, rows in enumerate(inputs)])
    # The targets share one scale, or an axis along which nothing moves would count by its noise.
    design, wanted = _standardized(np.concatenate(inputs), 0), _standardized(np.concatenate(targets), None)
    if nonlinear:
        rng = np.random.default_rng(0)
        slopes = rng.normal(size=(design.shape[1], FOURIER_FEATURES)) * 1.5 / np.sqrt(design.shape[1])
        design = np.hstack(
            [design, 0.3 * np.cos(design @ slopes + rng.uniform(0, 2 * np.pi, FOURIER_FEATURES))]
        )
    design, errors = np.column_stack([design, np.ones(len(design))]), np.zeros_like(wanted)
    for fold in range(FOLDS):
        seen, held = design[folds != fold], folds == fold
        ridge = (1e-3 * len(seen) + 1e-9) * np.eye(design.shape[1])
        weights = np.linalg.solve(seen.T @ seen + ridge, seen.T @ wanted[~held])
        errors[held] = wanted[held] - design[held] @ weights
    # A few jumps would outweigh all the other steps.
    squares = np.square(errors)
    squares = np.minimum(squares, np.quantile(squares, 0.95, axis=0))
    return np.array([part.mean() for part in np.split(squares, np.cumsum([*map(len, inputs)])[:-1])])


def _standardized(values: np.ndarray, axis: int | None) -> np.ndarray:
    centred = values - values.mean(0)
    return (centred / (centred.std(axis) + 1e-6)).clip(-5, 5)
