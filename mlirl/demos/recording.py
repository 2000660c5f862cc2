"""Record demonstrations from a policy."""

import copy
import json
from typing import Any, Protocol

import gymnasium
import numpy as np
from gymnasium import spaces

from mlirl._core.choices import ChoiceSpace
from mlirl._core.errors import InputError
from mlirl._core.images import has_images
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.episodes import Episode
from mlirl.demos.values import structured

# An environment without a time limit, under a policy that never finishes, would otherwise fill the memory.
MAX_EPISODE_STEPS = 1_000_000


class Predictor(Protocol):
    def predict(self, observation: Any, /, *, deterministic: bool) -> tuple[Any, Any]: ...


def record(
    policy: Predictor, env: gymnasium.Env, episodes: int, seed: int, *, deterministic: bool = True
) -> Demonstrations:
    """Run `policy`, which has Stable-Baselines3's `predict`. Episode i is reset with `seed + i`."""
    if episodes < 1 or seed < 0:
        raise InputError(
            f"Recording needs 1 episode or more and a seed of 0 or more, not {episodes} and {seed}."
        )
    recorded = [_episode(policy, env, seed + index, deterministic) for index in range(episodes)]
    env_id, kwargs = (env.spec.id, env.spec.kwargs) if env.spec else (None, {})
    kwargs = {key: value for key, value in kwargs.items() if key != "render_mode" and _is_json(value)}
    return Demonstrations(recorded, env_id, kwargs, format="mlirl", end_flags="exact")


def _episode(policy: Predictor, env: gymnasium.Env, seed: int, deterministic: bool) -> Episode:
    images = has_images(env.observation_space)

    def flat(observation: Any) -> np.ndarray:
        if images:  # They keep their shape and type, a quarter of the size of floats.
            return _as_given(env.observation_space, observation)[0, ...]
        return np.array(spaces.flatten(env.observation_space, observation), np.float32)

    observation, _ = env.reset(seed=seed)
    observations, rewards = [flat(observation)], []
    actions: list[Any] = []
    discrete = isinstance(env.action_space, spaces.Discrete)
    terminated = truncated = False
    while not (terminated or truncated) and len(actions) < MAX_EPISODE_STEPS:
        action, _ = policy.predict(observation, deterministic=deterministic)
        # Environments use a discrete action as a dict key, which an array cannot be.
        action = int(np.asarray(action).item()) if discrete else action
        actions.append(copy.copy(action))
        observation, reward, terminated, truncated, _ = env.step(action)
        observations.append(flat(observation))
        rewards.append(float(reward))
    taken = np.array(actions, np.int64 if isinstance(env.action_space, ChoiceSpace) else np.float32)
    taken = taken if discrete else taken.reshape(len(actions), -1)
    return Episode(np.stack(observations), taken, np.array(rewards), terminated)


def _as_given(space: spaces.Space, observation: Any) -> np.ndarray:
    """A copy, as one row."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return np.array([observation])
    parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
    return structured({str(key): _as_given(part, observation[key]) for key, part in parts}, "Observations")


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
