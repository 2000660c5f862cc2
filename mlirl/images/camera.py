"""One image of an observation, as features."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mlirl._core.images import Frames, ImageFormat
from mlirl.images.objects import MEASURES, Array, Detector, library, measure

if TYPE_CHECKING:
    from mlirl._io.graph import Graph

LONGEST_SIDE = 96  # larger frames are averaged down before objects are sought
SCENE_SIDE = 16
BLOCK_VALUES = 2**19  # so many numbers become floats at a time


def shades(frames: Frames, size: tuple[int, int]) -> Array:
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
        images = shades(frames._replace(values=frames.values[:, -used:]), self.size)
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
