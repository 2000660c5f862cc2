"""An errand in two stages, of which the second ends the episode."""

from typing import Any

import gymnasium as gym
import numpy as np

SECONDS, REACH = 0.1, 0.4
DEPOT = np.array([2.0, 2.0])


class CourierEnv(gym.Env):
    """Fetch a parcel from wherever it lies, and bring it to the depot soon."""

    observation_names = ("x", "y", "x speed", "y speed", "parcel x", "parcel y", "carrying")

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (7,), np.float32)
        self.action_space = gym.spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._place, self._parcel = self.np_random.uniform(-2, 1, (2, 2))
        self._speed, self._carrying = np.zeros(2), False
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        self._speed += SECONDS * 3 * (1.5 * np.clip(action, -1, 1) - self._speed)
        self._place = np.clip(self._place + SECONDS * self._speed, -3, 3)
        fetched = not self._carrying and bool(np.linalg.norm(self._place - self._parcel) < REACH)
        self._carrying |= fetched
        if self._carrying:
            self._parcel = self._place
        delivered = bool(np.linalg.norm(self._parcel - DEPOT) < REACH)
        return self._observe(), 5.0 * fetched + 10.0 * delivered - 0.05, delivered, False, {}

    def _observe(self) -> np.ndarray:
        return np.array([*self._place, *self._speed, *self._parcel, self._carrying], np.float32)


def expert(observation: np.ndarray) -> np.ndarray:
    way = (DEPOT if observation[6] else observation[4:6]) - observation[:2] - 0.2 * observation[2:4]
    return way / max(0.3, np.abs(way).max())
