"""A reward of named weights: a user's features, a module of a few weights, or features beside a network."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as kinds
from torch import Tensor, nn

from mlirl._core.choices import counts_and_starts
from mlirl._core.errors import InputError, cause
from mlirl._core.spaces import Spaces
from mlirl._io.graph import Graph

Features = Callable[[Any, Any], Any]

FEW_WEIGHTS = 20  # A module with more is a network, whose weights mean nothing one by one.
NETWORK_DIRECTIONS = 40
BLOCK_ROWS = 8192


def unflattened(space: kinds.Space, rows: Tensor) -> Any:
    """Undo `gymnasium.spaces.flatten` on a batch."""
    if isinstance(space, kinds.Dict | kinds.Tuple):
        parts = list(space.values() if isinstance(space, kinds.Dict) else space)
        found = map(unflattened, parts, rows.split([kinds.flatdim(part) for part in parts], -1))
        return dict(zip(space.keys(), found, strict=True)) if isinstance(space, kinds.Dict) else tuple(found)
    if isinstance(space, kinds.Discrete | kinds.MultiDiscrete):
        counts, starts = counts_and_starts(space)
        groups = zip(rows.split(counts.tolist(), -1), starts.tolist(), strict=True)
        rows = torch.stack([group.argmax(-1) + start for group, start in groups], -1)
    return rows.reshape(-1, *space.shape or ())


def feature_columns(
    features: Features, spaces: Spaces, observations: Tensor, actions: Tensor
) -> dict[str, Tensor]:
    """Call the user's function on flat rows, and check what it returns."""
    given = unflattened(spaces.observation, observations), unflattened(spaces.action, actions)
    try:
        found = features(*given)
    except Exception as error:  # A user's own code can fail in any way.
        shapes = " and ".join(str(tuple(part.shape)) if torch.is_tensor(part) else "parts" for part in given)
        raise InputError(
            f"features fails on observations and actions of {shapes}: {cause(error)}. It gets torch tensors "
            "of many rows, so take a column as observations[..., 0]."
        ) from error
    if not isinstance(found, Mapping) or not found or not all(isinstance(name, str) for name in found):
        raise InputError("""features must return a dict by name, such as {"speed": observations[..., 8]}.""")
    columns, ones = {}, torch.ones_like(observations[:, 0])
    for name, values in found.items():
        if isinstance(values, int | float):
            values = values * ones
        if not torch.is_tensor(values) or values.shape not in (ones.shape, (*ones.shape, 1)):
            what = f"has the shape {tuple(values.shape)}" if torch.is_tensor(values) else "is no tensor"
            raise InputError(
                f"The feature {name} {what}, but must be a torch tensor of one number for each of "
                f"{len(ones)} rows. Sum over the last axis, or give each of its columns a name."
            )
        columns[name] = values.reshape(-1).float()
    return columns


class WeightedFeatures(nn.Module):
    """Weights times features, plus what the user's `own` module pays."""

    def __init__(self, features: Features, count: int, spaces: Spaces, own: nn.Module | None) -> None:
        super().__init__()
        self.features, self.spaces, self.own = features, spaces, own
        self.weights = nn.Parameter(torch.zeros(count))

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        columns = feature_columns(self.features, self.spaces, observations, actions)
        paid = (torch.stack(list(columns.values()), -1) * self.weights).sum(-1)
        return paid if self.own is None else paid + self.own(observations, actions).reshape(-1)


class Weights:
    """A saved reward as a function of one vector: the features' weights, and then the module's.

    The weights of the features are those with `labels` in the graph. A network moves only along the
    directions in which its output on a `sample` of flat observations and actions is most sensitive.
    """

    def __init__(self, graph: Graph, sample: tuple[Tensor, Tensor]) -> None:
        self.graph, self.labels, self._named = graph, [], None
        self._own = {str(at): about for at, about in enumerate(graph.weights) if about["learned"]}
        for key in [key for key, about in self._own.items() if "labels" in about]:
            self.labels, self._named, weights = self._own.pop(key)["labels"], key, {"value": 2 + int(key)}
            at, step = next(each for each in enumerate(graph.steps) if weights in each[1]["args"])
            self._features = Graph(graph.weights, graph.steps[:at], step["args"][0]["value"])
            self._features.load_state_dict(graph.state_dict())
        first = torch.cat([torch.zeros(0), *(getattr(graph, key).detach().flatten() for key in self._own)])
        self.names, self.start = weight_names(graph), np.zeros(len(self.labels))
        self._origin, self._directions = 0 * first, torch.eye(min(len(first), FEW_WEIGHTS))
        if len(first) <= FEW_WEIGHTS:
            self.start = np.append(self.start, first)
        else:
            some = [part[:: 1 + len(part) // 300] for part in sample]
            slopes = torch.func.jacrev(self._module, chunk_size=32)(first, *some)
            axes = torch.linalg.svd(slopes, full_matrices=False).Vh
            self._origin, self._directions = first, axes[:NETWORK_DIRECTIONS].T
            self.start = np.append(self.start, np.zeros(self._directions.shape[1]))

    @property
    def is_linear(self) -> bool:
        return not self._own

    @torch.no_grad()
    def features(self, observations: Tensor, actions: Tensor) -> np.ndarray:
        return self._features(observations, actions).numpy() if self.labels else np.zeros((len(actions), 0))

    def expansion(
        self, observations: Tensor, actions: Tensor, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reward's slopes in `theta`, and what is left of it beside `slopes @ theta`."""
        features = self.features(observations, actions)
        if self.is_linear:
            return features, np.zeros(len(features))
        own = torch.tensor(theta[len(self.labels) :], dtype=torch.float32)

        def paid(point: Tensor, *rows: Tensor) -> tuple[Tensor, Tensor]:
            return (self._module(self._origin + self._directions @ point, *rows),) * 2

        blocks = zip(observations.split(BLOCK_ROWS), actions.split(BLOCK_ROWS), strict=True)
        found = [torch.func.jacfwd(paid, has_aux=True)(own, *rows) for rows in blocks]
        slopes, values = (torch.cat(part).detach().double().numpy() for part in zip(*found, strict=True))
        return np.c_[features, slopes], values - slopes @ own.double().numpy()

    def tensors(self, theta: np.ndarray) -> dict[str, Tensor]:
        """What the graph's `load_state_dict` takes."""
        named, own = torch.tensor(theta, dtype=torch.float32).tensor_split([len(self.labels)])
        return self._split(self._origin + self._directions @ own) | (
            {self._named: named} if self._named else {}
        )

    def _split(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([math.prod(about["shape"]) for about in self._own.values()]) if self._own else ()
        shaped = (part.reshape(about["shape"]) for part, about in zip(parts, self._own.values(), strict=True))
        return dict(zip(self._own, shaped, strict=True))

    def _module(self, vector: Tensor, *rows: Tensor) -> Tensor:
        """The module's part alone, since the graph holds 0 for each feature's weight."""
        return torch.func.functional_call(self.graph, self._split(vector), rows).reshape(-1).float()


def weight_names(graph: Graph) -> list[str]:
    """The features, and then the weights of a module that has few."""
    learned = [about for about in graph.weights if about["learned"]]
    own = [
        (about["names"][0].removeprefix("own.module."), math.prod(about["shape"]))
        for about in learned
        if "labels" not in about
    ]
    own = own if sum(count for _, count in own) <= FEW_WEIGHTS else []
    numbered = (name if count == 1 else f"{name}[{index}]" for name, count in own for index in range(count))
    return [*(label for about in learned for label in about.get("labels", ())), *numbered]
