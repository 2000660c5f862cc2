"""Record demonstrations from a policy, such as a saved Stable-Baselines3 model."""

import copy
import inspect
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import gymnasium
import numpy as np
from gymnasium import spaces

from mlirl._core.choices import ChoiceSpace
from mlirl._core.errors import InputError
from mlirl._core.images import has_images
from mlirl._core.observations import children, numeric
from mlirl._core.spaces import check_one_agent
from mlirl._io.archives import reading
from mlirl._io.files import PathLike, is_json
from mlirl.demos.demonstrations import Demonstrations
from mlirl.demos.episodes import Episode
from mlirl.demos.fields import structured

# An environment without a time limit, under a policy that never finishes, would otherwise fill the memory.
MAX_EPISODE_STEPS = 1_000_000
# Schedules are pickled functions, which often fail on another Python version, and acting needs none of them.
_NOT_NEEDED = ("lr_schedule", "learning_rate", "clip_range", "clip_range_vf", "exploration_schedule")


class Predictor(Protocol):
    def predict(self, observation: Any, /, *, deterministic: bool) -> tuple[Any, Any]: ...


class Step(NamedTuple):
    action: Any  # that led here; None at the reset
    observation: Any
    reward: float = 0.0
    terminated: bool = False


def play(policy: Predictor, env: gymnasium.Env, seed: int, deterministic: bool = True) -> Iterator[Step]:
    """One episode. A `predict` that names `state` or `action_masks` gets them, as in sb3-contrib."""
    named = list(inspect.signature(policy.predict).parameters)[1:]  # The first is the observation.
    observation, info = env.reset(seed=seed)
    yield Step(None, observation)
    state = None
    for _ in range(MAX_EPISODE_STEPS):
        known = {"state": state, "action_masks": info.get("action_mask")}
        wanted = {key: value for key, value in known.items() if key in named}
        action, state = policy.predict(observation, deterministic=deterministic, **wanted)
        # Environments use a discrete action as a dict key, which an array cannot be.
        action = int(np.asarray(action).item()) if isinstance(env.action_space, spaces.Discrete) else action
        taken = copy.copy(action)
        observation, reward, terminated, truncated, info = env.step(action)
        yield Step(taken, observation, float(reward), terminated)
        if terminated or truncated:
            return


def record(
    policy: Predictor, env: gymnasium.Env, episodes: int, seed: int, *, deterministic: bool = True
) -> Demonstrations:
    """Run `policy`, which has Stable-Baselines3's `predict`. Episode i is reset with `seed + i`."""
    check_one_agent(env)
    if episodes < 1 or seed < 0:
        raise InputError(f"Record 1 episode or more, with a seed of 0 or more, not {episodes} and {seed}.")
    recorded = [_episode(policy, env, seed + index, deterministic) for index in range(episodes)]
    env_id, kwargs = (env.spec.id, env.spec.kwargs) if env.spec else (None, {})
    kwargs = {key: value for key, value in kwargs.items() if key != "render_mode" and is_json(value)}
    return Demonstrations(recorded, env_id, kwargs, format="mlirl", end_flags="exact")


def _episode(policy: Predictor, env: gymnasium.Env, seed: int, deterministic: bool) -> Episode:
    space = numeric(env.observation_space)
    images = has_images(space)

    def flat(observation: Any) -> np.ndarray:
        if images:  # They keep their shape and type, a quarter of the size of floats.
            return _as_given(space, observation)[0, ...]
        row = np.asarray(spaces.flatten(space, observation))
        return row.astype(np.float64 if row.dtype == np.float64 else np.float32)

    played = play(policy, env, seed, deterministic)
    steps = (step._replace(observation=flat(step.observation)) for step in played)
    actions, observations, rewards, ends = zip(*steps, strict=True)
    is_choice, dtype = isinstance(env.action_space, ChoiceSpace), env.action_space.dtype
    taken = np.array(actions[1:], np.int64 if is_choice else np.result_type(dtype, np.float32))
    taken = taken if isinstance(env.action_space, spaces.Discrete) else taken.reshape(len(taken), -1)
    return Episode(np.stack(observations), taken, np.array(rewards[1:]), ends[-1])


def _as_given(space: spaces.Space, observation: Any) -> np.ndarray:
    """A copy, as one row."""
    if not (parts := children(space).items()):
        return np.array([observation])
    return structured({str(key): _as_given(part, observation[key]) for key, part in parts}, "Observations")


class SavedModel:
    """Acts as a Stable-Baselines3 model did. Unlike every reader, this runs code from the file."""

    def __init__(self, path: Path, env: gymnasium.Env, *, vec_normalize: PathLike | None, seed: int) -> None:
        import torch
        from stable_baselines3.common.save_util import load_from_zip_file

        with reading(path):
            data, weights, _ = load_from_zip_file(path, True, dict.fromkeys(_NOT_NEEDED), device="cpu")
            if not data or "policy_class" not in data:
                raise InputError(f"{path} is no Stable-Baselines3 model, or its package is missing.")
            # Spaces from the older Gym cannot be unpickled without it, and the environment's then stand in.
            spaces = [_saved_space(data, name, env, path) for name in ("observation_space", "action_space")]
            options = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
            self._policy = data["policy_class"](*spaces, lambda _: 0.0, **options)
            self._policy.load_state_dict(weights["policy"])
        if hasattr(self._policy, "lstm_actor"):
            raise InputError(f"{path} is a recurrent policy. Record it from Python, passing its state along.")
        self._normalizer = None
        if vec_normalize is None and _was_normalized(data, spaces[0]):
            raise InputError(
                f"{path} was trained under VecNormalize, and cannot act without its statistics. Give their "
                "file with --vec-normalize FILE, or --vec-normalize none if only rewards were normalised."
            )
        if vec_normalize is not None and str(vec_normalize) != "none":
            with reading(vec_normalize):
                self._normalizer = pickle.loads(Path(vec_normalize).read_bytes()).normalize_obs
        torch.manual_seed(seed)

    def predict(self, observation: Any, /, *, deterministic: bool) -> tuple[Any, Any]:
        seen = observation if self._normalizer is None else self._normalizer(observation)
        return self._policy.predict(seen, deterministic=deterministic)


def _saved_space(data: dict[str, Any], name: str, env: gymnasium.Env, path: Path) -> gymnasium.Space:
    saved, own = data.get(name), getattr(env, name)
    if not isinstance(saved, gymnasium.Space):
        return own
    if type(saved) is not type(own) or gymnasium.spaces.flatdim(saved) != gymnasium.spaces.flatdim(own):
        raise InputError(
            f"{path} has the {name.replace('_', ' ')} {saved}, but the environment has {own}. "
            "Give --env the environment that the model was trained on."
        )
    return saved


def _was_normalized(data: dict[str, Any], space: gymnasium.Space) -> bool:
    """On-policy models keep an original observation only under VecNormalize. Others always keep one."""
    seen, original = data.get("_last_obs", ()), data.get("_last_original_obs")
    if original is None or "buffer_size" not in data:
        return original is not None
    is_box = isinstance(space, gymnasium.spaces.Box)
    return is_box and space.contains(original[0]) and not space.contains(seen[0].astype(space.dtype))
