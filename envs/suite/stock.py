"""An economic choice under chance, with discrete actions that take effect late."""

from typing import Any

import gymnasium as gym
import numpy as np

CRATE, STORE, YEAR = 4, 80, 50
MARGIN, HOLDING = 1.0, 0.08


class StockEnv(gym.Env):
    """Order up to four crates a week, which come two weeks later, for a demand that follows the seasons."""

    observation_names = ("stock", "due next week", "due in two weeks", "season cosine", "season sine")

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-1, STORE, (5,), np.float32)
        self.action_space = gym.spaces.Discrete(5)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._stock, self._week = self.np_random.integers([30, YEAR])
        self._due = (0, 0)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        self._stock, self._due = min(STORE, self._stock + self._due[0]), (self._due[1], CRATE * int(action))
        sold = min(self._stock, self.np_random.poisson(_demand(2 * np.pi * self._week / YEAR)))
        self._stock, self._week = self._stock - sold, self._week + 1
        return self._observe(), float(MARGIN * sold - HOLDING * self._stock), False, False, {}

    def _observe(self) -> np.ndarray:
        season = 2 * np.pi * self._week / YEAR
        return np.array([self._stock, *self._due, np.cos(season), np.sin(season)], np.float32)


def _demand(season: float) -> float:
    return 7 + 5 * np.sin(season)


def expert(observation: np.ndarray) -> int:
    """Order up to three weeks' demand and a margin for chance."""
    demand = 3 * _demand(np.arctan2(observation[4], observation[3]) + 2 * np.pi / YEAR)
    return int(np.clip(np.round((demand + 1.4 * np.sqrt(demand) - observation[:3].sum()) / CRATE), 0, 4))
