"""Experience from a Gymnasium environment, in a form that can be resumed in mid-episode."""

import logging
from collections.abc import Callable
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from mlirl._core.errors import TrainingError
from mlirl._core.spaces import Spaces, env_name, time_limit
from mlirl.sac.replay import Transitions

log = logging.getLogger(__name__)

Act = Callable[[np.ndarray], np.ndarray]

# Training draws its reset seeds from above this, and evaluation counts up from far below.
FIRST_TRAINING_SEED = 2**30


class Experience(Protocol):
    """Where an agent's transitions come from: a simulator, or a model of one."""

    spaces: Spaces
    horizon: int
    env_steps: int

    def collect(self, act: Act, steps: int) -> Transitions: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


class Simulator:
    """Steps an environment, and drops its reward.

    A `twin_share` of the episodes repeat the seed of the one before, which shows what actions do not change.
    """

    def __init__(self, env: gym.Env, rng: np.random.Generator, twin_share: float = 0.0) -> None:
        self.env, self.twin_share = env, twin_share
        self.spaces = Spaces.of(env)
        self.horizon = time_limit(env) or 0
        self.env_steps = 0
        self._rng, self._seed = rng, 0
        self.begin_episode()

    def begin_episode(self, seed: int | None = None) -> None:
        if not seed and self.twin_share and self._rng.random() < self.twin_share:
            seed = self._seed
        self._seed = seed or int(self._rng.integers(FIRST_TRAINING_SEED, 2 * FIRST_TRAINING_SEED))
        self._observation = self.spaces.flatten(self.env.reset(seed=self._seed)[0])
        self._episode_actions: list[np.ndarray] = []

    @property
    def episode_steps(self) -> int:
        return len(self._episode_actions)

    def _step(self, action: np.ndarray) -> tuple[np.ndarray, bool, bool]:
        observation, _, terminated, truncated, _ = self.env.step(self.spaces.decode(action))
        return self.spaces.flatten(observation), terminated, truncated

    def collect(self, act: Act, steps: int, episodes: int | None = None) -> Transitions:
        """Take `steps` steps, or fewer if `episodes` end before."""
        rows: list[tuple[Any, ...]] = []
        ended = 0
        while len(rows) < steps and ended != episodes:
            action = act(self._observation)
            following, terminated, truncated = self._step(action)
            rows.append((self._observation, action, following, terminated))
            if terminated or truncated:
                ended += 1
                self.begin_episode()
            else:
                self._observation = following
                self._episode_actions.append(action)
        self.env_steps += len(rows)
        new = Transitions(*(np.array(column, np.float32) for column in zip(*rows, strict=True)))
        if not np.isfinite(new.next_observations).all():
            raise TrainingError(f"{env_name(self.env)} gave an observation that is not finite.")
        return new

    def state(self) -> dict[str, Any]:
        actions = np.array(self._episode_actions, np.float32)
        return {"env_steps": self.env_steps, "seed": self._seed, "actions": actions, "at": self._observation}

    def restore(self, state: dict[str, Any]) -> None:
        """Replay the episode from its seed: that reaches any simulator's inner state without a pickle."""
        self.env_steps = state["env_steps"]
        self.begin_episode(state["seed"])
        for action in state["actions"]:
            self._observation, terminated, truncated = Simulator._step(self, action)
            self._episode_actions.append(action)
            if terminated or truncated:
                break
        if not np.array_equal(self._observation, state["at"]):
            log.warning(
                "%s does not repeat an episode from its seed, so the run goes on from a new episode and will "
                "differ from an unbroken one. Draw the environment's randomness from self.np_random.",
                env_name(self.env),
            )
            self.begin_episode()
