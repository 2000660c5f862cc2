"""An environment's spaces as the learners see them: flat observations, and actions in [-1, 1] or one-hot."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import entry_points
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from mlirl._core.choices import Choices, ChoiceSpace
from mlirl._core.errors import InputError, users_code
from mlirl._core.images import is_image
from mlirl._core.observations import left_out, numeric, parts_of

log = logging.getLogger(__name__)

FALLBACK_TIME_LIMIT = 1000
TRIAL_STEPS = 5
# Inputs that barely move in the data would otherwise be magnified without bound.
LEAST_SCALE_SHARE = 0.1
_MANY_AGENTS = (
    "is a game of several agents, and mlirl learns the reward of one. Wrap it in a gymnasium.Env that "
    "plays for the others, and give the episodes of that one agent."
)


def make_env(env_id: str, env_kwargs: Mapping[str, Any] | None = None) -> gym.Env:
    """Build an environment that the learners can use, or say why they cannot."""
    _route_mujoco_warnings()
    if env_id.startswith("pettingzoo"):
        raise InputError(f"{env_id} {_MANY_AGENTS}")
    advice = "Check env.id and env.kwargs; your own environment is named module:Id."
    with users_code(f"Cannot make the environment {env_id}", advice):
        _register_plugin(env_id)
        env = gym.make(env_id, **(env_kwargs or {}))
    return usable(env)


def _register_plugin(env_id: str) -> None:
    """A package such as MinAtar offers its ids through an entry point, which Gymnasium no longer loads."""
    namespace, slash, _ = env_id.rpartition(":")[2].partition("/")
    if slash and all(spec.namespace != namespace for spec in gym.registry.values()):
        for plugin in entry_points(group="gymnasium.envs", name=namespace):
            plugin.load()()


def try_out(env: gym.Env) -> float:
    """Refuse an environment that fails on its first steps, or whose observations do not fill their space.

    Returns the seconds that its quickest step took, which other work on the machine hardly changes.
    """
    own, name, rng = Spaces.of(env), env_name(env), np.random.default_rng(0)
    sizes, seconds, ends = set(), [], [True]
    advice = "Check env.kwargs, and your own environment with gymnasium.utils.env_checker.check_env."
    with users_code(f"{name} fails on its first reset or step", advice):
        for _ in range(TRIAL_STEPS):
            if any(ends):
                observation, info = env.reset(seed=0)
                sizes.add(own.flatten(observation).size)
            action = own.decode(own.random_action(rng, own.forbidden(info.get("action_mask"))))
            started = time.perf_counter()
            observation, reward, *ends, info = env.step(action)
            seconds.append(time.perf_counter() - started)
            float(reward)
            sizes.add(own.flatten(observation).size)
    if sizes := sizes - {own.observation_size}:
        raise InputError(
            f"{name} gives observations of {sizes.pop()} numbers, but its observation_space holds "
            f"{own.observation_size}. Make them agree."
        )
    return min(seconds)


def _route_mujoco_warnings() -> None:
    """Left alone, MuJoCo prints about Gymnasium's own models and writes a log file in the working folder."""
    import mujoco

    def warn(text: str) -> None:
        log.log(logging.DEBUG if "deprecated" in text else logging.WARNING, "MuJoCo: %s", text)

    if mujoco.get_mju_user_warning() is None:
        mujoco.set_mju_user_warning(warn)


def check_one_agent(env: Any) -> None:
    if hasattr(env, "possible_agents") and not isinstance(env, gym.Env):
        raise InputError(f"The PettingZoo environment {env} {_MANY_AGENTS}")


def usable(env: gym.Env) -> gym.Env:
    """Check an environment's spaces, and give it a time limit if it has none."""
    check_one_agent(env)
    if not isinstance(env, gym.Env):
        raise InputError(
            f"The environment is a {type(env).__name__}. It must be one gymnasium.Env, not vectorised."
        )
    Spaces.of(env)
    name = env_name(env)
    if time_limit(env) is None:
        _say_once(
            f"{name} has no time limit, so episodes are cut at {FALLBACK_TIME_LIMIT} steps. "
            "Set another with +env.kwargs.max_episode_steps=N."
        )
        env = gym.wrappers.TimeLimit(env, FALLBACK_TIME_LIMIT)
    if unread := ", ".join(".".join(map(str, keys)) for keys in left_out(env.observation_space)):
        _say_once(f"These parts of {name}'s observations are not numbers, and are left out: {unread}.")
        env.observation_space = numeric(env.observation_space)
    return env


@cache
def _say_once(message: str) -> None:
    log.info("%s", message)


def time_limit(env: gym.Env) -> int | None:
    """Of several limits, one within another, the shortest ends the episode."""
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)  # noqa: SLF001 (Gymnasium has no public name for it)
        env = env.env
    return min(limits, default=None)


def env_name(env: Any) -> str:
    """Also takes a vectorised environment, which has no `spec`."""
    spec = env.spec if isinstance(env, gym.Env) else None
    return spec.id if spec else type(env.unwrapped).__name__


def stacked(env: gym.Env, frames: int) -> gym.Env:
    """Unless it stacks as many already, as another environment of a run's may."""
    is_stacked = env.has_wrapper_attr("stack_size") and env.get_wrapper_attr("stack_size") == frames
    return env if frames == 1 or is_stacked else gym.wrappers.FrameStackObservation(env, frames)


class Encoding:
    """Turns an environment's observations into the flat features that are all a learner meets.

    Attributes:
        observation: The environment's space.
        names: Those of the features.
    """

    observation: spaces.Space
    names: list[str]

    def __call__(self, given: Any, taker: str = "encoder") -> np.ndarray:
        """(features,) for one observation, or (rows, features) for a batch. Features pass as they are."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, and networks are copied with their spaces.

    def step(self, observation: Any, before: Any = None, *, taker: str = "encoder") -> np.ndarray:
        """The features within an episode. `before` is the last call's result, or None at first."""
        return self(observation, taker)

    def along(self, observations: Any) -> np.ndarray:
        """(steps, features) for one episode's observations, in order from its first."""
        return self(observations)

    def stacking(self, env: gym.Env) -> gym.Env:
        """The environment, with its frames stacked if it gives them singly and the encoder takes stacks."""
        return env

    def check_fits(self, env: Any, what: str) -> None:
        _check_size(spaces.flatdim(self.observation), env, what)

    def _is_flat(self, given: Any, size: int) -> bool:
        rows = isinstance(given, np.ndarray) and given.ndim in (1, 2) and given.dtype.kind == "f"
        return rows and given.shape[-1] == size and given.shape != self.observation.shape


class Features(spaces.Box):
    """The space of what an encoder gives."""

    def __init__(self, encoder: Any) -> None:
        super().__init__(-np.inf, np.inf, (len(encoder.names),), np.float32)
        self.encoder = encoder


def _check_size(size: int, env: Any, what: str) -> None:
    space = numeric(env.observation_space)
    if spaces.flatdim(space) != size:
        gives = space.shape if is_image(space) else (spaces.flatdim(space),)
        raise InputError(
            f"The {what} takes observations of shape ({size},), but {env_name(env)} gives {gives}. "
            "Choose an environment with the same observations."
        )


def describe_space(space: spaces.Space) -> dict[str, Any]:
    """An observation space's structure as plain data. Bounds do not matter for flattening."""
    if isinstance(space, spaces.Dict):
        return {"dict": [[key, describe_space(part)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"tuple": [describe_space(part) for part in space.spaces]}
    if isinstance(space, spaces.Discrete):
        return {"discrete": [int(space.n), int(space.start)]}
    if isinstance(space, spaces.MultiDiscrete):
        return {"multi_discrete": [space.nvec.tolist(), space.start.tolist()]}
    return {"box": list(space.shape or ())}


def build_space(description: Mapping[str, Any]) -> spaces.Space:
    ((kind, content),) = description.items()
    if kind == "dict":
        return spaces.Dict([(key, build_space(part)) for key, part in content])
    if kind == "tuple":
        return spaces.Tuple([build_space(part) for part in content])
    if kind == "discrete":
        return spaces.Discrete(content[0], start=content[1])
    if kind == "multi_discrete":
        return spaces.MultiDiscrete(content[0], start=content[1])
    return spaces.Box(-np.inf, np.inf, tuple(content))


@dataclass(frozen=True)
class Spaces:
    """Converts between an environment's observations and actions and the learners' vectors."""

    observation: spaces.Space
    action: spaces.Box | ChoiceSpace
    # For images. `observation` is then the space of its features, which are all that a learner meets.
    encoder: Any = None

    @classmethod
    def of(cls, env: Any) -> "Spaces":
        check_one_agent(env)
        name, action = env_name(env), env.action_space
        space = numeric(env.observation_space)
        for _, part in parts_of(space):
            if not isinstance(part, spaces.Box | ChoiceSpace):
                raise InputError(
                    f"{name} has {type(part).__name__} observations. Wrap it to give a fixed-size vector."
                )
        if not isinstance(action, spaces.Box | ChoiceSpace):
            raise InputError(
                f"{name} has {type(action).__name__} actions. Wrap it to take Box, Discrete, MultiDiscrete "
                "or MultiBinary ones."
            )
        if isinstance(action, spaces.Box) and not action.is_bounded():
            raise InputError(f"{name} has unbounded actions. Give its action_space finite limits.")
        return cls(build_space(describe_space(space)), action, getattr(space, "encoder", None))

    def describe(self) -> dict[str, Any]:
        if isinstance(self.action, spaces.Discrete):
            action = describe_space(self.action)
        elif isinstance(self.action, spaces.MultiDiscrete):
            action = describe_space(self.action) | {"dtype": np.dtype(self.action.dtype).name}
        elif isinstance(self.action, spaces.MultiBinary):
            action = {"multi_binary": list(self.action.shape)}
        else:
            action = {"low": self.action.low.tolist(), "high": self.action.high.tolist()}
            action["dtype"] = self.action.dtype.name
        return {"observation": describe_space(self.observation), "action": action}

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Spaces":
        content = description["action"]
        action: spaces.Box | ChoiceSpace
        if "discrete" in content:
            action = spaces.Discrete(content["discrete"][0], start=content["discrete"][1])
        elif "multi_discrete" in content:
            counts, starts = content["multi_discrete"]
            action = spaces.MultiDiscrete(counts, content["dtype"], start=starts)
        elif "multi_binary" in content:
            action = spaces.MultiBinary(content["multi_binary"])
        else:
            dtype = content.get("dtype", "float32")
            action = spaces.Box(
                np.array(content["low"], dtype), np.array(content["high"], dtype), dtype=dtype
            )
        return cls(build_space(description["observation"]), action)

    @cached_property
    def observation_size(self) -> int:
        return spaces.flatdim(self.observation)

    @cached_property
    def action_size(self) -> int:
        return self.choices.size if self.discrete else spaces.flatdim(self.action)

    @cached_property
    def discrete(self) -> bool:
        return isinstance(self.action, ChoiceSpace)

    @cached_property
    def choices(self) -> Choices:
        assert isinstance(self.action, ChoiceSpace)
        return Choices(self.action)

    @cached_property
    def action_groups(self) -> tuple[int, ...]:
        """The sizes of an encoded action's one-hot groups. A Box has none."""
        return self.choices.groups if self.discrete else ()

    @cached_property
    def log_choices(self) -> float:
        """The entropy of uniform discrete actions."""
        return sum(math.log(size) for size in self.action_groups)

    @cached_property
    def centre_and_reach(self) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self.action, spaces.Box)
        low, high = self.action.low.ravel(), self.action.high.ravel()
        return (high + low) / 2, (high - low) / 2

    def flatten(self, observation: Any) -> np.ndarray:
        if isinstance(self.observation, spaces.Box):
            return np.array(observation, np.float32).ravel()
        return np.asarray(spaces.flatten(self.observation, observation), np.float32)

    def encode(self, actions: Any) -> np.ndarray:
        """The environment's actions, one or many, as (rows, action_size)."""
        if self.discrete:
            return self.choices.encode(actions)
        centre, reach = self.centre_and_reach
        unit = (np.reshape(actions, (-1, self.action_size)) - centre) / np.where(reach > 0, reach, 1)
        return unit.clip(-1, 1).astype(np.float32)

    def decode(self, vectors: np.ndarray) -> Any:
        """Undo `encode`, for one vector or for rows of them."""
        if not isinstance(self.action, spaces.Box):
            return self.choices.decode(vectors)
        centre, reach = self.centre_and_reach
        actions = (centre + reach * vectors).reshape(vectors.shape[:-1] + self.action.shape)
        if self.action.dtype.kind != "f":
            actions = np.rint(actions)
        return np.asarray(
            np.minimum(np.maximum(actions, self.action.low), self.action.high), self.action.dtype
        )

    def forbidden(self, mask: Any) -> np.ndarray | None:
        """The columns of an encoded action that `info["action_mask"]` rules out. A Box has no mask."""
        return self.choices.forbidden(mask) if mask is not None and self.discrete else None

    def random_action(self, rng: np.random.Generator, forbidden: np.ndarray | None = None) -> np.ndarray:
        if forbidden is not None:
            return self.choices.best(rng.random(self.action_size), forbidden)
        if self.discrete:
            return self.choices.one_hot(np.array([rng.integers(size) for size in self.action_groups]))
        return rng.uniform(-1, 1, self.action_size).astype(np.float32)

    def check_fits(self, env: Any, what: str, *, actions: bool = True) -> None:
        """Refuse an environment that a policy or reward made for these spaces cannot read."""
        other, name = Spaces.of(env), env_name(env)
        if self.encoder is not None and other.encoder is None:
            self.encoder.check_fits(env, what)
        else:
            _check_size(self.observation_size, env, what)
        if actions and not self._has_the_actions_of(other):
            raise InputError(
                f"The {what} was made for the actions {self.action}, but {name} takes {other.action}. "
                "Choose an environment with the same actions; only a state-only reward does without."
            )

    def _has_the_actions_of(self, other: "Spaces") -> bool:
        if not (self.discrete and other.discrete):
            return (self.action_size, self.discrete) == (other.action_size, other.discrete)
        own, others = self.choices, other.choices
        return np.array_equal((own.counts, own.starts), (others.counts, others.starts))


def mean_and_scale(observations: np.ndarray, *others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What standardises these observations, in whatever units they come.

    A scale is at least a share of the range that they and `others` span, so that a column which they hold
    nearly still does not become huge when it moves.
    """
    mean, deviation = observations.mean(0, dtype=np.float64), observations.std(0, dtype=np.float64)
    low, high = (pick([pick(part, 0) for part in (observations, *others)], 0) for pick in (np.min, np.max))
    moves = high - low > 1e-6 * np.abs(mean) + 1e-30  # Dividing by less could overflow float32.
    scale = np.where(moves, np.maximum(deviation, LEAST_SCALE_SHARE * (high - low)), 1)
    return mean.astype(np.float32), scale.astype(np.float32)
