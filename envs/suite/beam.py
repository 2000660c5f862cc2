"""Balance by two removes, toward a mark that moves, with an end for a mistake."""

from typing import Any

import gymnasium as gym
import numpy as np

SECONDS, ROLL, STEEPEST = 0.05, 7.0, 0.4
HALF_LENGTH, SWAY, PACE = 100.0, 30.0, 0.7  # cm, cm and radians a second


class BeamEnv(gym.Env):
    """Tilt a beam to keep a ball on a mark that sways about a random place. The ball may roll off."""

    observation_names = ("ball (cm)", "ball speed (cm/s)", "tilt (rad)", "mark (cm)", "mark speed (cm/s)")

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
        self.action_space = gym.spaces.Box(-1.5, 1.5, (1,), np.float32)  # radians a second

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._ball, self._centre, self._phase = self.np_random.uniform([-60, -30, 0], [60, 30, 2 * np.pi])
        self._speed = self._tilt = 0.0
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        self._tilt = float(np.clip(self._tilt + SECONDS * np.clip(action[0], -1.5, 1.5), -STEEPEST, STEEPEST))
        self._speed += SECONDS * 100 * ROLL * np.sin(self._tilt)
        self._ball += SECONDS * self._speed
        self._phase += SECONDS * PACE
        seen = self._observe()
        return (
            seen,
            float(np.exp(-abs(seen[0] - seen[3]) / 20)),
            bool(abs(self._ball) > HALF_LENGTH),
            False,
            {},
        )

    def _observe(self) -> np.ndarray:
        mark = self._centre + SWAY * np.sin(self._phase), SWAY * PACE * np.cos(self._phase)
        return np.array([self._ball, self._speed, self._tilt, *mark], np.float32)


def expert(observation: np.ndarray) -> np.ndarray:
    ball, speed, tilt, mark, mark_speed = observation
    wanted = (6 * (mark - ball) + 4 * (mark_speed - speed)) / (100 * ROLL)
    return np.clip([10 * (np.clip(wanted, -0.25, 0.25) - tilt)], -1.5, 1.5)
