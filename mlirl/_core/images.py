"""How an array holds pictures: which axes are the picture's, how many frames it stacks, and its range."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mlirl._core.observations import parts_of

# Smaller grids are read as vectors. A matrix of floats needs more to pass for a picture.
LEAST_SIDE, LEAST_FLOAT_SIDE = 16, 24
USUAL_RANGES = ((0.0, 1.0), (-1.0, 1.0), (0.0, 255.0))


class OtherImages(Exception):
    """Images cannot be converted with certainty. The text says why, if their shape does not."""


def picture_axis(shape: tuple[int, ...]) -> int | None:
    """The axis of the height, which that of the width follows."""
    sides = [min(pair) for pair in itertools.pairwise(shape)]
    return len(sides) - 1 - int(np.argmax(sides[::-1])) if max(sides, default=0) >= LEAST_SIDE else None


def is_image(space: spaces.Space) -> bool:
    if not isinstance(space, spaces.Box) or picture_axis(space.shape) is None:
        return False
    if len(space.shape) > 2 or space.dtype == np.uint8:
        return True
    shades = (space.low == 0).all() and float(space.high.min()) == float(space.high.max()) in (1, 255)
    return bool(shades) and min(space.shape) >= LEAST_FLOAT_SIDE


def has_images(space: spaces.Space) -> bool:
    return any(is_image(part) for _, part in parts_of(space))


class Frames(NamedTuple):
    """Images in one order of axes, and still in the type that they came in."""

    values: Any  # (rows, frames, channels, height, width), the newest frame last
    low: float
    high: float


@dataclass(frozen=True)
class ImageFormat:
    shape: tuple[int, ...]
    frames: int = 1
    newest_first: bool = False
    low: float = 0.0
    high: float = 255.0

    @classmethod
    def of(cls, episodes: list[np.ndarray]) -> "ImageFormat":
        """From consecutive observations: three planes may be colours, or frames that move up each step."""
        shape, sample = episodes[0].shape[1:], [episode[:30] for episode in episodes[:8]]
        stride = max(1, max(shape) // 128)
        planes = [_planes(rows)[..., ::stride, ::stride].astype(np.float32) for rows in sample]
        count = planes[0].shape[1]

        def differ(later: slice, earlier: slice) -> float:
            return sum(float(np.abs(rows[1:, later] - rows[:-1, earlier]).mean()) for rows in planes)

        frames, newest_first = shape[0] if len(shape) > 3 and picture_axis(shape) else 1, False
        moved = differ(slice(None), slice(None))
        for size in (size for size in range(count // 2, 0, -1) if count % size == 0):
            older, newer = slice(-size), slice(size, None)
            for first, ends in enumerate([(older, newer), (newer, older)]):
                if differ(*ends) < 0.25 * moved:
                    frames, newest_first = count // size, bool(first)
        least, most = min(float(rows.min()) for rows in planes), max(float(rows.max()) for rows in planes)
        usual = (pair for pair in USUAL_RANGES if _within(least, most, *pair))
        return cls(shape, frames, newest_first, *next(usual, (least, max(most, least + 1))))

    @property
    def size(self) -> tuple[int, int]:
        at = picture_axis(self.shape)
        assert at is not None
        return self.shape[at], self.shape[at + 1]

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // math.prod(self.size) // self.frames

    def arranged(self, rows: Any) -> Frames:
        """Rows of exactly this format, as an array or a tensor."""
        values = _planes(rows).reshape(-1, self.frames, self.channels, *self.size)
        return Frames(
            values[:, list(range(self.frames))[::-1]] if self.newest_first else values, self.low, self.high
        )

    def read(self, given: np.ndarray) -> tuple[Frames, bool]:
        """One observation or a batch, in any order of axes and range that is certain. True for a batch."""
        is_batch = self._is_batch(given.shape)
        rows = given if is_batch else given[None]
        own = ImageFormat(rows.shape[1:], self.frames, self.newest_first, *self.range_of(given))
        return own.arranged(rows), is_batch

    def _is_batch(self, shape: tuple[int, ...]) -> bool:
        if self.shape in (shape, shape[1:]):
            return shape != self.shape
        for is_batch in (False, True):
            if self.takes(shape[is_batch:]):
                return is_batch
        raise OtherImages

    def takes(self, shape: tuple[int, ...]) -> bool:
        if (at := picture_axis(shape)) is None or not self.has_size(shape[at : at + 2]):
            return False
        others = [size for size in shape[:at] + shape[at + 2 :] if size > 1]
        if shape[at + 2 :] == (3,) and self.channels == 1 and self.shape[-1] != 3:
            return False  # Three planes at the end are more likely colours than frames.
        wanted = ([self.frames, self.channels], [self.frames * self.channels])
        return others in [[size for size in sizes if size > 1] for sizes in wanted]

    def has_size(self, size: tuple[int, ...]) -> bool:
        """A whole multiple is the same picture drawn more finely. Any other size may be another crop."""
        times = size[0] // self.size[0]
        return tuple(size) == (times * self.size[0], times * self.size[1])

    def range_of(self, *images: np.ndarray) -> tuple[float, float]:
        """The values that stand for this format's `low` and `high` in those images."""
        own, kind = (self.low, self.high), images[0].dtype.kind
        if (images[0].dtype == np.uint8 and self.high == 255) or not images[0].size:
            return own
        least = float(np.min([part.min() for part in images]))
        most = float(np.max([part.max() for part in images]))
        if self.high == 255 and kind in "fb" and most < 4:
            if _within(least, most, 0, 1):
                return 0.0, 1.0
        elif _within(least, most, *own):
            return own
        elif own in USUAL_RANGES and least >= 0 and 4 < most <= 255:
            return 0.0, 255.0
        elif kind == "f" and np.isfinite([least, most]).all():
            # The environment's own frames must pass, also when their noise has a rare large value.
            low, high = np.quantile(images[0].ravel()[:100_000], [0.02, 0.98])
            if own not in USUAL_RANGES or (_within(low, high, *own) and most <= 4):
                return own
        raise OtherImages(f" with values from {least:.3g} to {most:.3g}")

    def __str__(self) -> str:
        stack = f", a stack of {self.frames} frames" * (self.frames > 1)
        return f"images of shape {self.shape}{stack}, with values from {self.low:g} to {self.high:g}"


def _planes(rows: Any) -> Any:
    """(rows, planes, height, width), by methods that arrays and tensors share."""
    shape = tuple(rows.shape[1:])
    at = picture_axis(shape)
    assert at is not None
    before, size, after = math.prod(shape[:at]), shape[at : at + 2], math.prod(shape[at + 2 :])
    return rows.reshape(-1, before, math.prod(size), after).swapaxes(2, 3).reshape(-1, before * after, *size)


def _within(least: float, most: float, low: float, high: float) -> bool:
    slack = 0.45 * (high - low)  # Noise is often added without clipping.
    return low - slack <= least and most <= high + slack
