"""Find objects in frames, and measure where they are.

A detector responds to a colour. What its response has above a floor is the object's heat, and the moments of
the heat are its place, its area and its shape. They change smoothly, by fractions of a pixel.

These functions take arrays, on which one frame is several times faster, and tensors, for exports.
"""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

Array = Any

MEASURES = ("x", "y", "area", "stretch", "slant", "spread")
X, Y, AREA, STRETCH, SLANT, SPREAD = range(len(MEASURES))
# Widths of blurs, in pixels.
NEAR, WIDE = 1.5, 3.0
TINY = 1e-6
HIDDEN_SHARE = 0.2  # of its usual area, below which an object is taken to be behind another


class Detector(NamedTuple):
    weights: np.ndarray  # on each channel, on the sum of their squares, and a constant
    floor: np.ndarray  # (height, width)
    local: bool  # it responds to contrast with the surroundings
    apart: bool  # it ignores what the detectors before it have found
    focused: bool  # it keeps to its strongest patch
    peak: float = 1.0  # the usual height of its heat
    area: float = 1.0  # the usual sum of it
    behind: int = -1  # the object whose place it has while it is hidden
    gone: tuple[float, float] = (0.0, 0.0)  # its place while it is not seen, and behind none
    silent: bool = False  # it gives no feature, and is there for those that ignore it


def library(values: Array) -> Any:
    return np if isinstance(values, np.ndarray) else sys.modules["torch"]


def colours(frames: Array) -> Array:
    """(rows, channels, height, width) with the two further channels that detectors weigh."""
    xp, squares = library(frames), (frames * frames).sum(1)[:, None]
    return xp.concatenate([frames, squares, xp.ones_like(squares)], 1)


def response(pixels: Array, weights: np.ndarray, local: bool) -> Array:
    channels, height, width = pixels.shape[1:]
    plain = library(pixels).asarray(weights[None]) @ pixels.reshape(-1, channels, height * width)
    plain = plain.reshape(-1, height, width)
    return plain - blur(plain, WIDE) if local else plain


def heat_of(detector: Detector, pixels: Array, free: Array) -> Array:
    floor = library(pixels).asarray(detector.floor)
    heat = (response(pixels, detector.weights, detector.local) - floor).clip(min=0)
    heat = heat * free if detector.apart else heat
    return focus(heat) if detector.focused else heat


def focus(heat: Array) -> Array:
    near = (2 * _of_peak(blur(heat, NEAR)) - 1).clip(min=0)
    near = near * near
    strongest = blur(near * near, WIDE)
    return heat * (5 * _of_peak(strongest) - 0.5).clip(0, 1)


def uncovered(heat: Array, peak: float, rim: float = NEAR) -> Array:
    """0 on the object and its rim, and 1 away from it."""
    return (1 - blur(heat, rim) * (40 / peak)).clip(min=0)


def moments(heat: Array) -> Array:
    """(rows, MEASURES), in pixels from the frame's centre, with y upward."""
    xp, powers = library(heat), _powers(*heat.shape[1:])
    sums = heat.reshape(-1, len(powers)) @ xp.asarray(powers)
    x, y, xx, yy, xy = (sums[:, 1:] / (sums[:, :1] + TINY)).T
    xx, yy, xy = xx - x * x, yy - y * y, xy - x * y
    return xp.stack([x, y, sums[:, 0], xx - yy, 2 * xy, xx + yy], 1)


def measure(frames: Array, detectors: Sequence[Detector]) -> Array:
    """(rows, detectors, MEASURES)."""
    xp, pixels, free, found = library(frames), colours(frames), 1.0, []
    for index, detector in enumerate(detectors):
        heat = heat_of(detector, pixels, free)
        if any(later.apart for later in detectors[index + 1 :]):
            free = free * uncovered(heat, detector.peak)
        found.append(moments(heat))
    for index, detector in enumerate(detectors):
        own, gone = found[index], xp.asarray(np.array(detector.gone, np.float32))
        other = gone if detector.behind < 0 else found[detector.behind][:, :AREA]
        seen = (own[:, AREA, None] / (HIDDEN_SHARE * detector.area)).clip(max=1)
        found[index] = xp.concatenate([other + seen * (own[:, :AREA] - other), own[:, AREA:]], 1)
    return xp.stack(found, 1)


def blur(maps: Array, width: float) -> Array:
    # Two small products are several times faster than a convolution.
    down, across = (library(maps).asarray(_gaussian(size, width)) for size in maps.shape[-2:])
    return down @ (maps @ across.T)


def _of_peak(maps: Array) -> Array:
    return maps / (library(maps).amax(maps, (1, 2))[:, None, None] + TINY)


@cache
def _gaussian(size: int, width: float) -> np.ndarray:
    apart = np.abs(np.arange(size)[:, None] - np.arange(size)) / width
    kernel = np.exp(-(apart**2) / 2) * (apart <= 3)
    return (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)


@cache
def _powers(height: int, width: int) -> np.ndarray:
    down, x = np.indices((height, width)).reshape(2, -1) - np.array([[height - 1], [width - 1]]) / 2
    return np.column_stack([np.ones_like(x), x, -down, x * x, down * down, -x * down]).astype(np.float32)
