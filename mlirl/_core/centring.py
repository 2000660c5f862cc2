"""Observations far from zero, such as map coordinates, centred in float64 before learning rounds them."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.observations import flatten_given, parts_of
from mlirl._core.spaces import Encoding, build_space

FARTHEST_MEAN = 1e5  # in deviations. There float32 still tells apart a hundredth of a deviation.


def origin_of(observations: np.ndarray) -> np.ndarray:
    """What to subtract before float32 can hold these flat observations. For most columns that is 0."""
    if observations.dtype != np.float64:
        return np.zeros(observations.shape[1])
    mean, deviation = observations.mean(axis=0), observations.std(axis=0)
    # A column that differs only by the rounding of float64 is a constant.
    is_far = (np.abs(mean) > np.maximum(FARTHEST_MEAN * deviation, 10)) & (deviation > 1e-12 * np.abs(mean))
    return np.where(is_far, mean, 0.0)


class PreciseBox(gym.spaces.Box):
    """An input that an export takes as float64."""


class Centring(Encoding):
    """An encoder that subtracts `origin`. A value nearer to 0 than to that has been centred, and passes.

    Args:
        observation: The space, as `describe_space` gives it.
        names: Those of the numbers of a flat observation.
    """

    def __init__(self, observation: dict[str, Any], origin: Sequence[float], names: Sequence[str]) -> None:
        self.about = {"observation": observation, "origin": list(origin), "names": list(names)}
        self.observation, self.origin = build_space(observation), np.array(origin, np.float64)
        self.names = [f"{name} {-at:+.10g}" if at else name for name, at in zip(names, origin, strict=True)]

    def __call__(self, given: Any, taker: str = "encoder") -> np.ndarray:
        is_flat = isinstance(given, np.ndarray) and given.ndim <= 2 and given.shape[-1:] == self.origin.shape
        rows = given if is_flat else flatten_given(self.observation, given, taker, np.float64)
        return self._centred(rows, self.origin).astype(np.float32)

    @staticmethod
    def _centred(rows: Any, origin: Any) -> Any:
        return rows - origin * (abs(rows - origin) < abs(rows))

    def on_tensors(self, batches: Sequence[Any], flatten_parts: Callable[..., Any]) -> Any:
        """For exports: a batch of each part."""
        import torch

        blocks = [
            batch.reshape(-1, gym.spaces.flatdim(part))
            if isinstance(part, gym.spaces.Box)
            else flatten_parts([("", part)], [batch]).double()
            for (_, part), batch in zip(parts_of(self.observation), batches, strict=True)
        ]
        return self._centred(torch.cat(blocks, -1), torch.from_numpy(self.origin)).float()

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """An entry for a file's header, and no arrays."""
        return {"centring": self.about}, {}
