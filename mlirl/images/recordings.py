"""The frames that an encoder is fitted to: recorded ones, in the environment's form, and random steps'."""

import copy
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from mlirl._core.errors import InputError
from mlirl._core.images import Frames, ImageFormat, OtherImages, is_image, picture_axis
from mlirl._core.observations import Keys, part_at, parts_of
from mlirl._core.spaces import Spaces, env_name
from mlirl.demos import Demonstrations
from mlirl.demos.fitting import Misfit, flatten_rows
from mlirl.images.camera import in_blocks, normalized, working_size
from mlirl.images.encoder import Encoder

log = logging.getLogger(__name__)

COLOUR_BINS = 6
FIRST_SEED = 2**29  # far from those of training and of scoring
LONGEST_EPISODE = 50  # many starts show many goals
ACTION_REPEATS = (1, 3, 10)  # steps for which an action is kept
FIRST_STEPS = 50  # enough to tell the images' format


@dataclass(frozen=True)
class RecordedImages:
    """One image of a recording, episode by episode. `own` is its format, and `wanted` the environment's."""

    episodes: list[np.ndarray]
    own: ImageFormat
    wanted: ImageFormat
    reversed_colours: bool = False

    def frames(self, episode: int) -> Frames:
        frames = self.own.arranged(self.episodes[episode])
        values = frames.values[:, :, : self.wanted.channels]
        return frames._replace(values=values[:, :, ::-1] if self.reversed_colours else values)

    def stacks(self, episode: int) -> Iterator[Frames]:
        """Blocks of rows. Other stacks are made anew, and the first frame stands for those before it."""
        frames, count = self.frames(episode), self.wanted.frames
        if count == self.own.frames:
            yield frames
            return
        places = _stacking(len(frames.values), count)
        for block in np.array_split(places, len(in_blocks(frames.values))):
            yield frames._replace(values=frames.values[block, -1])

    def newest(self, episode: int, rows: slice = slice(None)) -> np.ndarray:
        frames = self.frames(episode)
        return reduced(frames._replace(values=frames.values[rows]), self.wanted)


def reduced(frames: Frames, form: ImageFormat) -> np.ndarray:
    """Each stack's newest frame at the working size: uint8 of shape (rows, channels, height, width)."""
    blocks = (frames._replace(values=block) for block in in_blocks(frames.values[:, -1]))
    return np.concatenate(
        [np.rint(255 * normalized(block, working_size(form))).astype(np.uint8) for block in blocks]
    )


def recorded_images(
    demos: Demonstrations, space: spaces.Space, keys: Keys, wanted: ImageFormat, name: str
) -> RecordedImages:
    """`name` is the environment's. Refuses what cannot be converted with certainty."""
    episodes = _part(demos, space, keys, name)
    shape, place = episodes[0].shape[1:], f" under {'/'.join(map(str, keys))}" * bool(keys)
    try:
        if shape == (math.prod(wanted.shape),):
            episodes = [rows.reshape(-1, *wanted.shape) for rows in episodes]
        own = _format(episodes, wanted)
    except OtherImages as why:
        raise InputError(
            f"{demos.source} has observations of shape {shape}{why}{place}, but {name} gives {wanted}. "
            "Record them as the environment draws them: the same view, size, colours and range."
        ) from None
    if own != wanted:
        log.info(f"{demos.source} has {own}{place}. They are converted to those of {name}: {wanted}.")
    return RecordedImages(episodes, own, wanted)


def _format(episodes: list[np.ndarray], wanted: ImageFormat) -> ImageFormat:
    shape = episodes[0].shape[1:]
    if picture_axis(shape) is None:
        raise OtherImages
    own = wanted if shape == wanted.shape and len(shape) > 3 else ImageFormat.of(episodes)
    if shape == wanted.shape and (own.frames == 1 or wanted.frames == 1):
        own = wanted  # Lossy compression, for one, hides that frames move up.
    has_alpha = (own.channels, wanted.channels) == (4, 3)
    has_alpha = has_alpha and not np.ptp(own.arranged(episodes[0]).values[:, :, 3])
    if not wanted.has_size(own.size) or not (own.channels == wanted.channels or has_alpha):
        raise OtherImages
    low, high = wanted.range_of(*episodes)
    return replace(own, low=low, high=high)


def in_colours_of(images: RecordedImages, drawn: Sequence[np.ndarray], source: str) -> RecordedImages:
    """Mend frames saved as blue, green, red. `drawn` holds the environment's own, `reduced`."""
    if images.wanted.channels != 3:
        return images
    count = len(images.episodes)
    recorded = [images.newest(episode, slice(0, 50, 10)) for episode in range(0, count, -(-count // 20))]
    own, wanted = _palette(recorded), _palette([frames[:50:10] for frames in drawn])
    if np.square(own.T - wanted).sum() >= 0.25 * np.square(own - wanted).sum():
        return images
    log.info(f"{source} has red and blue exchanged, going by the environment. That is undone.")
    return replace(images, reversed_colours=True)


def _palette(videos: Sequence[np.ndarray]) -> np.ndarray:
    """Roots of the colours' shares, so that a small object counts beside the background."""
    bins = (np.concatenate(videos).swapaxes(0, 1).reshape(3, -1) // math.ceil(256 / COLOUR_BINS)).astype(int)
    counts = np.bincount(np.ravel_multi_index(tuple(bins), (COLOUR_BINS,) * 3), minlength=COLOUR_BINS**3)
    return np.sqrt(counts / counts.sum()).reshape((COLOUR_BINS,) * 3)


def as_features(
    demos: Demonstrations, encoder: Encoder, images: Mapping[Keys, RecordedImages], name: str
) -> Demonstrations:
    columns = []
    for keys, part in encoder.parts:
        if (camera := encoder.cameras.get(keys)) is not None:
            stacks = map(images[keys].stacks, range(len(demos)))
            columns.append([np.concatenate([*map(camera, blocks)]) for blocks in stacks])
        else:
            episodes = _part(demos, encoder.observation, keys, name)
            columns.append([_vectors(rows, part, keys, demos, name) for rows in episodes])
    pairs = zip(demos.episodes, zip(*columns, strict=True), strict=True)
    return replace(demos, episodes=[replace(each, observations=np.hstack(parts)) for each, parts in pairs])


def _vectors(
    rows: np.ndarray, part: spaces.Space, keys: Keys, demos: Demonstrations, name: str
) -> np.ndarray:
    shape = part.shape or ()
    # FrameStackObservation stacks every part of a Dict.
    if shape and rows[0].size == math.prod(shape[1:]) and rows.shape[1:] == shape[1:]:
        rows = rows[_stacking(len(rows), shape[0])]
    try:
        return flatten_rows(part, rows)
    except Misfit as misfit:
        raise InputError(
            f"{demos.source} has {misfit} under {'/'.join(map(str, keys))}, but {name} gives the shape "
            f"{shape}. Choose the environment that it was recorded on."
        ) from None


def _stacking(rows: int, frames: int) -> np.ndarray:
    return (np.arange(rows)[:, None] + np.arange(1 - frames, 1)).clip(0)


def _part(demos: Demonstrations, space: spaces.Space, keys: Keys, name: str) -> list[np.ndarray]:
    episodes, parts = [episode.observations for episode in demos.episodes], dict(parts_of(space))
    if not episodes[0].dtype.names and episodes[0].shape[1:] == (spaces.flatdim(space),):
        sizes = [*map(spaces.flatdim, parts.values())]
        start = sum(sizes[: list(parts).index(keys)])
        return [rows[:, start : start + spaces.flatdim(parts[keys])] for rows in episodes]
    for key in map(str, keys):
        if (names := episodes[0].dtype.names) and key in names:
            episodes = [rows[key] for rows in episodes]
        elif names or len(parts) > 1:
            has = f"the keys {', '.join(names)}" if names else f"the shape {episodes[0].shape[1:]}"
            raise InputError(
                f"The observations of {demos.source} have {has}, but {name} gives {key!r} of shape "
                f"{parts[keys].shape}. Record every key; in Python, read them with "
                "load_demonstrations(FILE, images=True)."
            )
    if names := episodes[0].dtype.names:
        pictures = [key for key in names if picture_axis(episodes[0][key].shape[1:]) is not None]
        if len(pictures) != 1:
            raise InputError(
                f"The observations of {demos.source} have the keys {', '.join(names)}, but {name} gives one "
                f"array of shape {parts[keys].shape}. Name its key with demos.columns.observations."
            )
        episodes = [rows[pictures[0]] for rows in episodes]
    return episodes


def recorded_space(observations: np.ndarray, scalar: tuple[int, ...] = (1,)) -> spaces.Space:
    """The space that a recording shows, where there is no environment. `scalar` is a lone number's shape."""
    if keys := observations.dtype.names:
        return spaces.Dict([(key, recorded_space(observations[key], scalar)) for key in keys])
    shape = observations.shape[1:] or scalar
    if observations.dtype == np.uint8:
        return spaces.Box(0, 255, shape, np.uint8)
    return spaces.Box(-np.inf, np.inf, shape)


def recorded_formats(demos: Demonstrations, space: spaces.Space) -> dict[Keys, ImageFormat]:
    images = (keys for keys, part in parts_of(space) if is_image(part))
    return {keys: ImageFormat.of(_part(demos, space, keys, demos.source)) for keys in images}


class RandomRollouts:
    """Keeps, for each image, its format and the episodes' newest frames. The reward is never read."""

    def __init__(self, env: gym.Env, rng: np.random.Generator) -> None:
        self._env, self._rng, self._spaces = env, rng, Spaces.of(env)
        self._parts = {keys: part for keys, part in parts_of(env.observation_space) if is_image(part)}
        self.steps, self.actions = 0, list[np.ndarray]()
        first = list(self._episodes(FIRST_STEPS))
        self.formats = {keys: ImageFormat.of([episode[keys] for episode in first]) for keys in self._parts}
        self.frames: dict[Keys, list[np.ndarray]] = {keys: [] for keys in self._parts}
        self.padded = {}
        for keys, form in self.formats.items():
            start = form.arranged(first[0][keys][:1]).values[0]
            self.padded[keys] = bool(start[0].min() == start[0].max() and start[-1].min() < start[-1].max())
        for episode in first:
            self._keep(episode)

    def extend(self, steps: int) -> None:
        for episode in self._episodes(steps):
            self._keep(episode)

    def _keep(self, episode: dict[Keys, np.ndarray]) -> None:
        for keys, form in self.formats.items():
            self.frames[keys].append(reduced(form.arranged(episode[keys]), form))

    def _episodes(self, total: int) -> Iterator[dict[Keys, np.ndarray]]:
        while self.steps < total:
            observation, info = self._env.reset(seed=FIRST_SEED + int(self._rng.integers(2**28)))
            seen = [copy.deepcopy(observation)]
            actions, hold, is_over = (
                list[np.ndarray](),
                ACTION_REPEATS[len(self.actions) % len(ACTION_REPEATS)],
                False,
            )
            while not is_over and len(actions) < min(LONGEST_EPISODE, total - self.steps):
                forbidden = self._spaces.forbidden(info.get("action_mask"))
                holds = len(actions) % hold and (forbidden is None or not actions[-1] @ forbidden)
                actions.append(actions[-1] if holds else self._spaces.random_action(self._rng, forbidden))
                observation, _, terminated, truncated, info = self._env.step(self._spaces.decode(actions[-1]))
                seen.append(copy.deepcopy(observation))
                is_over = terminated or truncated
            self.steps += len(actions)
            self.actions.append(np.array(actions))
            yield {keys: self._images(seen, keys) for keys in self._parts}

    def _images(self, seen: list[Any], keys: Keys) -> np.ndarray:
        images = np.stack([part_at(observation, keys, "encoder") for observation in seen])
        name, shape = env_name(self._env), self._parts[keys].shape
        if images.shape[1:] != shape:
            raise InputError(
                f"{name} gives images of shape {images.shape[1:]}, but its observation_space says {shape}. "
                "Make them agree."
            )
        if not np.isfinite([images.min(), images.max()]).all():
            raise InputError(f"{name} gives images with values that are not finite. Clip them.")
        return images
