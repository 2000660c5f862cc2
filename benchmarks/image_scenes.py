"""Tasks drawn as 48 x 48 frames, on backgrounds of several kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.ndimage import gaussian_filter

SIZE = 48
RED, GREEN, BLUE, WHITE = (0.9, 0.25, 0.2), (0.2, 0.75, 0.3), (0.2, 0.35, 0.9), (1.0, 1.0, 1.0)
BACKGROUNDS = ("plain", "texture", "noise", "scrolling", "tinted")
_ROWS, _COLUMNS = np.mgrid[:SIZE, :SIZE].astype(np.float32)
_POINTS = ((_COLUMNS + 0.5) - 1j * (_ROWS + 0.5) - SIZE / 2 * (1 - 1j)).astype(np.complex64)


class Stroke(NamedTuple):
    """A line with round ends, in pixels from the centre. A disc begins where it ends."""

    start: complex
    end: complex
    radius: float
    colour: tuple[float, float, float]

    def cover(self) -> np.ndarray:
        offsets, line = _POINTS - complex(self.start), complex(self.end - self.start)
        if line:
            offsets = offsets - line * (offsets / line).real.clip(0, 1)
        return (self.radius + 0.5 - np.abs(offsets)).clip(0, 1)[..., None]


def disc(place: np.ndarray, reach: float, radius: float, colour: tuple[float, float, float]) -> Stroke:
    centre = complex(*place) * (SIZE / 2 - radius) / reach
    return Stroke(centre, centre, radius, colour)


def pendulum(state: np.ndarray) -> list[Stroke]:
    return [Stroke(0, 11 * complex(-state[1], state[0]), 1.1, RED)]  # The size in Gymnasium's own picture.


def puck(state: np.ndarray) -> list[Stroke]:
    return [disc(state[:2], 3, 2.5, RED)]


def chase(state: np.ndarray) -> list[Stroke]:
    return [disc(state[4:6], 4, 3, GREEN), disc(state[:2], 4, 2, RED)]


class Painted(gym.ObservationWrapper):
    """Shows a task's state as a picture. Only the scripted expert reads `state`."""

    def __init__(
        self, env: gym.Env, strokes: Callable[[np.ndarray], list[Stroke]], background: str, grey: bool = False
    ) -> None:
        super().__init__(env)
        self.strokes, self.background, self.grey = strokes, background, grey
        self.observation_space = gym.spaces.Box(0, 255, (SIZE, SIZE, *(3,) * (not grey)), np.uint8)
        rough = gaussian_filter(np.random.default_rng(0).normal(size=(SIZE, SIZE, 3)), (2, 2, 0), mode="wrap")
        self._texture: np.ndarray = (0.75 + 0.08 * rough / rough.std()).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        self._rng = np.random.default_rng(seed)
        self._tint, self._shift = self._rng.uniform(0.6, 1, 3), self._rng.integers(SIZE)
        return super().reset(seed=seed, options=options)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        self.state, self._shift = observation, self._shift + 1
        frame = np.ones_like(self._texture) if self.background == "plain" else self._texture
        if self.background == "scrolling":
            frame = np.roll(frame, self._shift, 1)
        elif self.background == "tinted":
            frame = frame * self._tint
        for stroke in self.strokes(observation):
            frame = frame + stroke.cover() * (np.array(stroke.colour, np.float32) - frame)
        if self.background == "noise":
            frame = frame + self._rng.normal(0, 0.08, frame.shape)
        frame = frame @ np.array([0.3, 0.59, 0.11]) if self.grey else frame
        return np.rint(255 * frame.clip(0, 1)).astype(np.uint8)
