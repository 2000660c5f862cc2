"""Flight toward a goal that differs in every episode, and that can be tried only once."""

from typing import Any

import gymnasium as gym
import numpy as np

SECONDS, GRAVITY, DRAG = 0.1, 9.81, 0.002
DISTANCE, HOOP = 100.0, 2.0


class GliderEnv(gym.Env):
    """Steer by lift, through gusts, to a hoop 100 m away. Passing it or touching the ground is the end."""

    observation_names = ("distance (m)", "height (m)", "speed (m/s)", "climb (rad)", "hoop's height (m)")

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
        self.action_space = gym.spaces.Box(0, 2, (1,), np.float32)  # lift over weight

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._height, self._climb, self._hoop = self.np_random.uniform([25, -0.2, 5], [35, 0.2, 25])
        self._x, self._speed = 0.0, 20.0
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        turn = GRAVITY * (np.clip(action[0], 0, 2) - np.cos(self._climb)) / self._speed
        self._climb += SECONDS * turn + 0.005 * self.np_random.standard_normal()
        self._speed -= SECONDS * (GRAVITY * np.sin(self._climb) + DRAG * self._speed**2)
        self._x += SECONDS * self._speed * np.cos(self._climb)
        self._height += SECONDS * self._speed * np.sin(self._climb)
        ended = bool(self._x >= DISTANCE or self._height <= 0 or self._speed < 5)
        through = self._x >= DISTANCE and abs(self._height - self._hoop) < HOOP
        return self._observe(), float(through), ended, False, {}

    def _observe(self) -> np.ndarray:
        return np.array([self._x, self._height, self._speed, self._climb, self._hoop], np.float32)


def expert(observation: np.ndarray) -> np.ndarray:
    x, height, speed, climb, hoop = observation
    wanted = np.arctan2(hoop - height, max(DISTANCE - x, 10))
    return np.clip([np.cos(climb) + 3 * speed * (wanted - climb) / GRAVITY], 0, 2)
