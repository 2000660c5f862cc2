"""An underactuated machine, whose load must arrive without swinging."""

from typing import Any

import gymnasium as gym
import numpy as np

SECONDS, ROPE, GRAVITY = 0.1, 3.0, 9.81


class CraneEnv(gym.Env):
    """Drive a trolley along its rail, so that the load which hangs from it comes to rest over a mark."""

    observation_names = ("trolley (m)", "speed (m/s)", "swing (deg)", "swing rate (deg/s)", "mark (m)")

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
        self.action_space = gym.spaces.Box(-2, 2, (1,), np.float32)  # m/s^2

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._trolley, self._mark, self._swing = self.np_random.uniform([1, 1, -0.2], [9, 9, 0.2])
        self._speed = self._rate = 0.0
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        speed = self._speed + SECONDS * (np.clip(action[0], -2, 2) - 0.5 * self._speed)
        speed = (np.clip(self._trolley + SECONDS * speed, 0, 10) - self._trolley) / SECONDS
        pull = SECONDS * GRAVITY * np.sin(self._swing) + (speed - self._speed) * np.cos(self._swing)
        self._rate -= pull / ROPE + SECONDS * 0.05 * self._rate
        self._swing += SECONDS * self._rate
        self._trolley, self._speed = self._trolley + SECONDS * speed, speed
        load = self._trolley + ROPE * np.sin(self._swing)
        return self._observe(), float(np.exp(-abs(load - self._mark))), False, False, {}

    def _observe(self) -> np.ndarray:
        swing = np.degrees([self._swing, self._rate])
        return np.array([self._trolley, self._speed, *swing, self._mark], np.float32)


def expert(observation: np.ndarray) -> np.ndarray:
    trolley, speed, swing, rate, mark = observation
    return np.clip([1.2 * (mark - trolley) - 1.6 * speed + 0.1 * swing + 0.01 * rate], -2, 2)
