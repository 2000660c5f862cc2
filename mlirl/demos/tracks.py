"""Tracks of positions, such as those of pedestrians, vehicles or animals, as a task.

Each move is the action, so the dynamics are known and need no model. The tracks supply the rest: where
episodes start, how long they last, how far a step can go, and where the ground ends.
"""

import logging
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.spatial import KDTree

from mlirl._core.centring import Centring
from mlirl._core.errors import InputError
from mlirl._core.spaces import Features
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.episodes import Episode, check_columns_stated
from mlirl.demos.fields import side_by_side

log = logging.getLogger(__name__)

TRACKS_ID = "mlirl.demos.tracks:Tracks-v0"
MOST_COLUMNS = 6
MOST_STARTS = 200
LONGEST_EPISODE = 300
MARGIN = 0.15  # of the tracks' extent, on each side
GLITCH = 10.0  # times a long step
STAY = 0.5  # of the usual track's length, added at a destination
FARTHEST_ORIGIN = 100.0  # times the tracks' extent. Beyond it, float32 would blur short moves.


@dataclass(eq=False, repr=False, kw_only=True)
class Tracks(gym.Env[np.ndarray, np.ndarray]):
    """A point that moves by its action, within a box and up to a top speed. Its reward is 0.

    Args:
        starts: Where episodes begin, to within a step. `lengths` are their steps.
        reach: The longest move along each axis. Moves lie within the ellipse that these span.
        origin: A position is (the file's - `origin`) * `scale`. Only older runs have a scale.
        roaming: The share of episodes that begin anywhere in the box.
    """

    starts: Any
    lengths: Any
    low: Any
    high: Any
    reach: Any
    origin: Any
    scale: float = 1.0
    roaming: float = 0.0

    def __post_init__(self) -> None:
        self.starts, self.origin = np.array(self.starts, float), np.array(self.origin, float)
        self.low, self.high, self.reach = np.array([self.low, self.high, self.reach], np.float32)
        self.observation_space = gym.spaces.Box(self.low, self.high)
        self.action_space = gym.spaces.Box(-self.reach, self.reach)
        # The reward and the policy take over this centring, and so read positions in the file's units.
        is_apart = (self.origin == 0) | (abs(self.origin) > 2 * np.maximum(-self.low, self.high))
        if self.origin.any() and is_apart.all() and self.scale == 1:
            names = [f"position {axis}" for axis in range(len(self.low))]
            self.observation_space = Features(Centring({"box": [len(names)]}, self.origin.tolist(), names))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`options={"start": position}` begins there, and runs for as long as the longest track."""
        super().reset(seed=seed)
        index = self.np_random.integers(len(self.starts))
        start = self.starts[index] + self.np_random.uniform(-self.reach, self.reach)
        self._left = self.lengths[index]
        if self.roaming and self.np_random.random() < self.roaming:
            start = self.np_random.uniform(self.low, self.high)
        if options and "start" in options:
            start, self._left = np.asarray(options["start"]), max(self.lengths)
        self._position = start.clip(self.low, self.high).astype(np.float32)
        return self._position, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        move = np.asarray(action, np.float32) / max(1.0, float(np.linalg.norm(action / self.reach)))
        self._position = np.minimum(np.maximum(self._position + move, self.low), self.high)
        self._left -= 1
        return self._position, 0.0, False, self._left <= 0, {}


gym.register(TRACKS_ID.partition(":")[2], f"{__name__}:Tracks")


def as_task(demos: Demonstrations) -> tuple[Demonstrations, dict[str, Any]]:
    """The tracks with their moves as actions, and the arguments of the `Tracks` that they take place in."""
    check_columns_stated(demos)
    source, tracks = demos.source, _positions(demos)
    tracks, origin = _centred(tracks, source)
    tracks, reach = _within_reach(tracks, source)
    points = np.concatenate(tracks)
    margin = MARGIN * np.ptp(points, axis=0).clip(min=np.ptp(points, axis=0).max() / 3) + reach
    arrived = _end_at_destinations(tracks, reach)
    stay = int(STAY * min(np.median([len(track) for track in tracks]), LONGEST_EPISODE))
    episodes = []
    for track, stays in zip(tracks, arrived, strict=True):
        track = np.pad(track, ((0, stay * stays), (0, 0)), "edge")
        # In pieces, so that an agent is compared with the track where it is, and not an hour later.
        pieces = -(-(len(track) - 1) // (LONGEST_EPISODE + stay * stays))
        for rows in np.array_split(np.arange(len(track) - 1), pieces):
            piece = track[rows[0] : rows[-1] + 2]
            episodes.append(Episode(piece, np.diff(piece, axis=0).clip(-reach, reach)))
    log.info(
        f"{source} is read as {len(tracks):,} tracks, and each move is the action. "
        + (
            f"{arrived.sum():,} end at a shared destination, where they count as staying."
            if arrived.any()
            else "They share no destination."
        )
    )
    chosen = np.unique(np.linspace(0, len(episodes) - 1, MOST_STARTS).round().astype(int))
    arguments = {
        "starts": [episodes[index].observations[0] for index in chosen],
        "low": points.min(axis=0) - margin,
        "high": points.max(axis=0) + margin,
        "reach": reach,
        "origin": origin,
        "lengths": [len(episodes[index]) for index in chosen],
        "max_episode_steps": max(map(len, episodes)),
    }
    kwargs: dict[str, Any] = {name: np.asarray(values).tolist() for name, values in arguments.items()}
    names = demos.observation_names or (tuple("xyz"[: len(reach)]) if len(reach) <= 3 else None)
    return Demonstrations(episodes, source=source, end_flags="exact", observation_names=names), kwargs


def _positions(demos: Demonstrations) -> list[np.ndarray]:
    """Each episode's known rows, cut where a position is missing."""
    tracks, missing = [], 0
    for episode in demos.episodes:
        rows = episode.observations[: None if episode.last_observation_known else -1]
        rows = side_by_side(rows).astype(np.float64)
        lost = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        tracks += [part[index > 0 :] for index, part in enumerate(np.split(rows, lost))]
        missing += len(lost)
    if (width := tracks[0].shape[1]) > MOST_COLUMNS:
        raise InputError(
            f"{demos.source} has {width} numbers a row, too many for a position whose move is the action. "
            "Name the position with demos.columns.observations=[x,y], or give an environment to learn in."
        )
    if missing:
        log.info(f"{demos.source}: {missing:,} rows have no position, and the tracks are cut there.")
    return [track for track in tracks if len(track) > 1]


def _centred(tracks: list[np.ndarray], source: str) -> tuple[list[np.ndarray], np.ndarray]:
    if not any(np.ptp(track, axis=0).any() for track in tracks):
        raise InputError(f"Nothing moves in {source}. Name the position with demos.columns.observations.")
    points = np.concatenate(tracks)
    centre = points.mean(axis=0)
    origin = np.where(np.abs(centre) > FARTHEST_ORIGIN * np.ptp(points, axis=0).max(), centre, 0.0)
    if origin.any():
        log.info(f"To keep their detail, the reward and the policy centre positions on {origin.tolist()}.")
    return [track - origin for track in tracks], origin


def _within_reach(tracks: list[np.ndarray], source: str) -> tuple[list[np.ndarray], np.ndarray]:
    """Cut the tracks where they leap, as when a tracker swaps two ids, and find how far a step can go."""
    sizes = [np.linalg.norm(np.diff(track, axis=0), axis=1) for track in tracks]
    moving = np.concatenate(sizes)[np.concatenate(sizes) > 0]
    leaps = [np.flatnonzero(each > GLITCH * np.quantile(moving, 0.9)) + 1 for each in sizes]
    if count := sum(map(len, leaps)):
        log.info(f"{source}: {count:,} moves are over ten times a long step, and the tracks are cut there.")
    tracks = [part for parts in map(np.split, tracks, leaps) for part in parts if len(part) > 1]
    moves = np.concatenate([np.diff(track, axis=0) for track in tracks])
    moves = np.abs(moves[moves.any(axis=1)])
    shape = np.quantile(moves, 0.99, axis=0)
    shape = np.where(shape > 0, shape, moves.max(axis=0).clip(min=1e-3 * moves.max()))
    return tracks, shape * np.quantile(np.linalg.norm(moves / shape, axis=1), 0.99)


def _end_at_destinations(tracks: list[np.ndarray], reach: np.ndarray) -> np.ndarray:
    """A track's end is a destination if several tracks end there, and most that come near do."""
    ends = np.array([track[-1] for track in tracks]) / reach
    points = np.concatenate(tracks) / reach
    owners = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
    radius = max(2.0, 0.08 * float(np.linalg.norm(np.ptp(points, axis=0))))
    every = max(1, len(points) // 20_000)
    tree, arrived = KDTree(points[::every]), []
    for end in ends:
        passing = np.unique(owners[::every][tree.query_ball_point(end, radius)])
        ending = np.linalg.norm(ends[passing] - end, axis=1) < 1.5 * radius
        arrived.append(ending.sum() >= min(3, max(2, len(tracks))) and ending.mean() > 0.8)
    # Among tracks that wander, a few end together by chance.
    return np.array(arrived) & (np.mean(arrived) >= 0.4)
