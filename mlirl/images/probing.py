"""Random steps, to see what an environment's images look like and what its actions move."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.images import ImageFormat, is_image
from mlirl._core.observations import Keys, parts_of
from mlirl._core.spaces import Spaces, env_name
from mlirl.images.recordings import reduced

FIRST_SEED = 2**29  # far from those of training and of scoring
LONGEST_EPISODE = 50  # many starts show many goals
HOLDS = (1, 3, 10)  # steps for which an action is kept
GLANCE = 50  # steps, enough to tell the images' format


class Probe:
    """Keeps, for each image, its format and the episodes' newest frames. The reward is never read."""

    def __init__(self, env: gym.Env, rng: np.random.Generator) -> None:
        self._env, self._rng, self._spaces = env, rng, Spaces.of(env)
        self._parts = {keys: part for keys, part in parts_of(env.observation_space) if is_image(part)}
        self.steps, self.actions = 0, list[np.ndarray]()
        first = list(self._episodes(GLANCE))
        self.formats = {keys: ImageFormat.of([episode[keys] for episode in first]) for keys in self._parts}
        self.frames: dict[Keys, list[np.ndarray]] = {keys: [] for keys in self._parts}
        self.padded = {}
        for keys, form in self.formats.items():
            start = form.arranged(first[0][keys][:1]).values[0]
            self.padded[keys] = bool(start[0].min() == start[0].max() and start[-1].min() < start[-1].max())
        for episode in first:
            self._keep(episode)

    def go_on(self, steps: int) -> None:
        for episode in self._episodes(steps):
            self._keep(episode)

    def _keep(self, episode: dict[Keys, np.ndarray]) -> None:
        for keys, form in self.formats.items():
            self.frames[keys].append(reduced(form.arranged(episode[keys]), form))

    def _episodes(self, total: int) -> Iterator[dict[Keys, np.ndarray]]:
        while self.steps < total:
            seen = [copy.deepcopy(self._env.reset(seed=FIRST_SEED + int(self._rng.integers(2**28)))[0])]
            actions, hold, is_over = list[np.ndarray](), HOLDS[len(self.actions) % len(HOLDS)], False
            while not is_over and len(actions) < min(LONGEST_EPISODE, total - self.steps):
                actions.append(actions[-1] if len(actions) % hold else self._spaces.random_action(self._rng))
                observation, _, terminated, truncated, _ = self._env.step(self._spaces.decode(actions[-1]))
                seen.append(copy.deepcopy(observation))
                is_over = terminated or truncated
            self.steps += len(actions)
            self.actions.append(np.array(actions))
            yield {keys: self._images(seen, keys) for keys in self._parts}

    def _images(self, seen: list[Any], keys: Keys) -> np.ndarray:
        for key in keys:
            seen = [observation[key] for observation in seen]
        images, name, shape = np.stack(seen), env_name(self._env), self._parts[keys].shape
        if images.shape[1:] != shape:
            raise InputError(
                f"{name} gives images of shape {images.shape[1:]}, but its observation_space says {shape}. "
                "Make them agree."
            )
        if not np.isfinite([images.min(), images.max()]).all():
            raise InputError(f"{name} gives images with values that are not finite. Clip them.")
        return images
