"""A user's own module as a camera. The run keeps it as plain data, and never changes its weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlirl._core.errors import InputError, cause
from mlirl._core.images import ImageFormat
from mlirl._core.observations import Keys
from mlirl._io.modules import as_graph, build_module
from mlirl.images.camera import Camera

MOST_FEATURES = 1024
_ROWS = 5  # no usual number of channels


class _Call(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, images: Tensor, unused: Tensor) -> Tensor:
        return self.module(images).flatten(1)


def own_cameras(
    source: Any, seed: int, formats: dict[Keys, ImageFormat], padded: dict[Keys, bool]
) -> dict[Keys, Camera]:
    module = build_module(source, seed, "encoder")
    return {keys: _camera(module, form, padded.get(keys, False)) for keys, form in formats.items()}


@torch.no_grad()
def _camera(module: nn.Module, form: ImageFormat, padded: bool) -> Camera:
    """It gets a whole stack as channels if it takes that, and otherwise each frame by itself."""
    name, call, failures = type(module).__name__, _Call(module), []
    for frames in dict.fromkeys((form.frames, 1)):
        shape = (frames * form.channels, *form.size)
        inputs = torch.rand(_ROWS, *shape, generator=torch.Generator().manual_seed(0)), torch.zeros(_ROWS, 1)
        try:
            rows, count = call(*inputs).shape
            break
        except Exception as error:  # A user's own code can fail in any way.
            failures.append(f"{(_ROWS, *shape)}: {cause(error)}")
    else:
        raise InputError(
            f"{name} must turn float32 images of shape (rows, channels, height, width) into a tensor of "
            f"features, but fails on {'; and on '.join(failures)}."
        )
    if rows != _ROWS or count > MOST_FEATURES:
        raise InputError(
            f"{name} returns {rows} rows of {count} features for {_ROWS} images, but must return one row an "
            f"image, of at most {MOST_FEATURES}. A few dozen work best."
        )
    graph = as_graph(call, inputs, name, lambda graph: graph.dry_run(2, shape, (1,))).requires_grad_(False)
    names, readout = [f"feature {index}" for index in range(count)], np.eye(count, dtype=np.float32)[None]
    if frames < form.frames:
        names += [f"{name} speed" for name in names]
        readout = np.kron(np.array([[[0, -1]], [[1, 1]]], np.float32), readout)
    limits = np.full(len(names), np.finfo(np.float32).max)
    return Camera(form, names, readout, limits, graph=graph, whole=frames > 1, padded=padded)
