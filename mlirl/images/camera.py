"""One image of an observation, as features: where its objects are, and how they move.

A detector responds to a colour. What its response has above a floor is the object's heat, and the moments of
the heat are its place, its area and its shape. They change smoothly, by fractions of a pixel.

These functions take arrays, on which one frame is several times faster, and tensors, for exports.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlirl._core.images import Frames, ImageFormat

if TYPE_CHECKING:
    from mlirl._io.graph import Graph

Array = Any

MEASURES = ("x", "y", "area", "stretch", "slant", "spread")
X, Y, AREA, STRETCH, SLANT, SPREAD = range(len(MEASURES))
# Widths of blurs, in pixels.
NEAR, WIDE = 1.5, 3.0
TINY = 1e-6
HIDDEN_SHARE = 0.2  # of its usual area, below which an object is taken to be behind another
LONGEST_SIDE = 96  # larger frames are averaged down before objects are sought
SCENE_SIDE = 16
BLOCK_VALUES = 2**19  # so many numbers become floats at a time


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


def normalized(frames: Frames, size: tuple[int, int]) -> Array:
    """Float32 from 0 to 1, averaged down to `size`."""
    values = frames.values
    images = np.ascontiguousarray(values, np.float32) if isinstance(values, np.ndarray) else values
    return ((_pooled(images, size) - frames.low) / (frames.high - frames.low)).clip(0, 1)


def _pooled(images: Array, size: tuple[int, int]) -> Array:
    if tuple(images.shape[-2:]) == size:
        return images
    # Each new pixel takes the old ones by how far they overlap it.
    matrices = []
    for old, new in zip(images.shape[-2:], size, strict=True):
        reached = (np.arange(old + 1) * (new / old) - np.arange(new)[:, None]).clip(0, 1)
        matrices.append(library(images).asarray(np.diff(reached).astype(np.float32)))
    return matrices[0] @ images @ matrices[1].T


def working_size(form: ImageFormat) -> tuple[int, int]:
    times = -(-max(form.size) // LONGEST_SIDE)
    return max(4, form.size[0] // times), max(4, form.size[1] // times)


def coarse(frames: Array) -> Array:
    return _pooled(frames, (SCENE_SIDE, SCENE_SIDE)).reshape(-1, frames.shape[1] * SCENE_SIDE**2)


def in_blocks(values: np.ndarray) -> list[np.ndarray]:
    rows = max(1, BLOCK_VALUES // math.prod(values.shape[1:]))
    return [values[start : start + rows] for start in range(0, len(values), rows)]


@dataclass(eq=False)
class Camera:
    """Measures each of the newest frames, and combines the measures into places and speeds.

    Attributes:
        readout: (frames used, measures, features), the newest frame last.
        limits: The largest size of each feature. An object that jumps would have a huge speed.
        scene: Directions in the coarse frame, which are measured after the objects.
        graph: The user's own module, in place of objects and scene.
        whole: That module takes all frames at once, as channels.
        padded: Stacks begin with blank frames.
    """

    form: ImageFormat
    names: list[str]
    readout: np.ndarray
    limits: np.ndarray
    _: KW_ONLY
    detectors: Sequence[Detector] = ()
    scene: np.ndarray | None = None
    graph: "Graph | None" = None
    whole: bool = False
    padded: bool = False

    @property
    def size(self) -> tuple[int, int]:
        return working_size(self.form) if self.graph is None else self.form.size

    def __call__(self, frames: Frames) -> np.ndarray:
        """(rows, features). Only a block of rows is ever held as floats."""
        parts = (frames._replace(values=block) for block in in_blocks(frames.values))
        return np.concatenate([np.empty((0, len(self.names)), np.float32), *map(self.features, parts)])

    def features(self, frames: Frames) -> Array:
        used = self.form.frames if self.whole else len(self.readout)
        images = normalized(frames._replace(values=frames.values[:, -used:]), self.size)
        xp, readout = library(images), self.readout.reshape(-1, len(self.names))
        if self.padded and not self.whole:
            filled = [images[:, -1]]
            for index in reversed(range(used - 1)):
                shown = xp.amax(images[:, index], (1, 2, 3)) > xp.amin(images[:, index], (1, 2, 3))
                filled.insert(0, xp.where(shown[:, None, None, None], images[:, index], filled[0]))
            images = xp.stack(filled, 1)
        measures = self.measures(images.reshape(-1, self._planes, *self.size))
        features, limits = measures.reshape(-1, len(readout)) @ xp.asarray(readout), xp.asarray(self.limits)
        return xp.minimum(xp.maximum(features, -limits), limits)

    @property
    def _planes(self) -> int:
        return self.form.channels * (self.form.frames if self.whole else 1)

    def measures(self, frames: Array) -> Array:
        if self.graph is not None:
            import torch

            given = torch.as_tensor(frames).contiguous()
            result = self.graph(given, given.new_zeros(given.shape[0], 1)).float()
            return result.numpy() if isinstance(frames, np.ndarray) else result
        xp, count = library(frames), len(self.detectors) * len(MEASURES)
        parts = [measure(frames, self.detectors).reshape(-1, count)] if count else []
        if self.scene is not None:
            parts.append(coarse(frames) @ xp.asarray(self.scene))
        return xp.concatenate(parts, 1)

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values, and the arrays by name."""
        about = {"format": asdict(self.form), "names": self.names, "whole": self.whole, "padded": self.padded}
        detectors = [each._asdict() for each in self.detectors]
        arrays = {"readout": self.readout, "limits": self.limits}
        for index, each in enumerate(detectors):
            arrays |= {f"{name}.{index}": each.pop(name) for name in ("weights", "floor")}
        if self.scene is not None:
            arrays["scene"] = self.scene
        if self.graph is not None:
            about["graph"] = self.graph.description
            arrays |= {f"graph.{name}": tensor.numpy() for name, tensor in self.graph.state_dict().items()}
        return about | {"detectors": detectors}, arrays

    @classmethod
    def from_description(cls, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Camera":
        form = ImageFormat(**about["format"] | {"shape": tuple(about["format"]["shape"])})
        camera = cls(form, list(map(str, about["names"])), arrays["readout"], arrays["limits"])
        camera.scene, camera.whole, camera.padded = arrays.get("scene"), about["whole"], about["padded"]
        camera.detectors = [
            Detector(arrays[f"weights.{index}"], arrays[f"floor.{index}"], **rest)
            for index, rest in enumerate(about["detectors"])
        ]
        if "graph" in about:
            import torch

            from mlirl._io.graph import Graph

            with torch.device("meta"):  # A damaged header's sizes then allocate nothing.
                graph = Graph(**about["graph"])
            held = {name: torch.tensor(arrays[f"graph.{name}"]) for name in graph.state_dict()}
            graph.load_state_dict(held, assign=True)
            graph.dry_run(2, (camera._planes, *form.size), (1,))
            camera.graph = graph.requires_grad_(False)
        return camera
