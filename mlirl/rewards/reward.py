"""A frozen reward as a plain callable on arrays, its shaping potential, and their file."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Dict, Discrete, Tuple, flatdim
from numpy.typing import ArrayLike

from mlirl._core.centring import Centring
from mlirl._core.errors import InputError
from mlirl._core.memory import Memory
from mlirl._core.observations import flatten_given, parts_of
from mlirl._core.spaces import Spaces
from mlirl._core.transitions import Transitions
from mlirl._io.archives import read_archive, rebuilding, write_archive
from mlirl._io.files import PathLike
from mlirl.images.encoder import Encoder, with_encoder
from mlirl.rewards.potential import Potential

if TYPE_CHECKING:
    from torch import Tensor

    from mlirl.rewards.ensemble import Ensemble
    from mlirl.rewards.network import RewardNetwork

FORMAT_VERSION = 9
NO_ERROR_BARS = "This reward has no error bars. Learn it with error_bars=true."
_BARS, _POTENTIAL = "error_bars.", "potential."  # These begin the names of their arrays.


class Reward:
    """A learned reward. Get one from `load_reward` or from a run.

    A call gives the estimate of what the demonstrator wants. `shaping` gives a second part, which helps a
    new agent to learn sooner and cannot change what is best.
    """

    def __init__(
        self,
        network: "RewardNetwork",
        ensemble: "Ensemble | None" = None,
        potential: Potential | None = None,
    ) -> None:
        self._network, self._ensemble, self._potential = network, ensemble, potential

    def with_potential(self, potential: Potential | None) -> "Reward":
        """The same estimate with another potential. `None` takes the shaping away."""
        return Reward(self._network, self._ensemble, potential)

    @property
    def gamma(self) -> float:
        """The discount that it was learned with, and that `ending` and `shaping` assume."""
        return self._network.gamma

    @property
    def has_error_bars(self) -> bool:
        return self._ensemble is not None

    @property
    def has_potential(self) -> bool:
        return self._potential is not None

    @property
    def has_ramp(self) -> bool:
        """Whether the potential is a gait's, which rises with the likes of speed and has no finish."""
        return self._potential is not None and self._potential.is_ramp

    @property
    def prizes_an_end(self) -> bool:
        """Whether the expert's episodes had a usual end, for which `ending` pays more than for others."""
        return self._network.ending is not None and bool(self._network.ending.success > 0.5)

    @property
    def uses_actions(self) -> bool:
        return self._network.uses_actions

    @property
    def observation_size(self) -> int:
        return self._network.spaces.observation_size

    @property
    def encoder(self) -> Encoder | Memory | Centring | None:
        """For a reward on images: call it on observations for their features, which have `names`."""
        return self._network.spaces.encoder

    @property
    def memory(self) -> Memory | None:
        """If the reward depends on the past, `memory.along(observations)` gives what a call takes."""
        return self.encoder if isinstance(self.encoder, Memory) else None

    def __call__(
        self,
        observations: Any,
        actions: ArrayLike | None = None,
        next_observations: Any = None,
    ) -> Any:
        """The reward of one observation (a float), or of a batch of them (an array).

        Observations are as the environment gives them, or flat. Actions are in the environment's own units.
        Values are relative to the state after a termination, which pays 0. `next_observations` is not read;
        it gives all rewards one signature.
        """

        def estimate(rows: np.ndarray) -> np.ndarray:
            no_ends = np.zeros(len(rows), np.float32)
            return self._network.score(Transitions(rows, self._encode(actions, len(rows)), rows, no_ends))

        return self._on(observations, estimate)

    def std(self, observations: Any, actions: ArrayLike | None = None) -> Any:
        """How far the reward here would move if it were learned from other such episodes, in its own units.

        It takes what a call takes. The reward's scale, shift and shaping are not identified, and the bars
        leave them out. A reward that was learned without `error_bars=True` raises InputError.
        """
        if (ensemble := self._ensemble) is None:
            raise InputError(NO_ERROR_BARS)
        inputs = self._network.inputs
        return self._on(
            observations, lambda rows: ensemble.deviation(inputs(rows, self._encode(actions, len(rows))))
        )

    def reached(self) -> np.ndarray:
        """Flat observations that cover where the demonstrations and the learning agent went.

        Only a reward with error bars keeps them.
        """
        if self._ensemble is None:
            raise InputError(NO_ERROR_BARS)
        return self._ensemble.reached.numpy().copy()

    def ending(self, observations: Any) -> Any:
        """What to pay once, on top of the step's reward, when an episode terminates on this observation.

        It tells a landing from a crash, and is 0 for a reward that makes no such difference. It takes one
        observation or a batch. A time-out is not a termination.
        """
        return self._on(observations, self._network.end_bonus)

    def potential(self, observations: Any) -> Any:
        """How near an observation, or each of a batch, is to doing what the demonstrations do.

        It is in the units of a discounted return, and 0 for a reward that has no shaping.
        """
        if (potential := self._potential) is None:
            return self._on(observations, _zeros)
        return self._on(observations, lambda rows: potential(rows, self._network))

    def progress(self, observations: Any) -> Any:
        """A part of the potential: the share of the demonstrations' way, less a cost for straying."""
        return self._on(observations, _zeros if self._potential is None else self._potential.progress)

    def shaping(self, observations: Any, next_observations: Any, terminated: ArrayLike = False) -> Any:
        """`gamma * potential(next) - potential(now)`, with a potential of 0 after a termination."""
        ahead = np.logical_not(terminated) * self.potential(next_observations)
        return self.gamma * ahead - self.potential(observations)

    def _on(self, observations: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        """A function of flat rows: a float for one observation, and an array for a batch."""
        given = self._flatten(observations)
        values = function(np.atleast_2d(given))
        return values if given.ndim == 2 else float(values[0])

    def _flatten(self, given: Any) -> np.ndarray:
        if self.encoder is not None:
            return self.encoder(given, "reward")
        space = self._network.spaces.observation
        with suppress(TypeError, ValueError):
            values = np.asarray(given)
            flat = values.astype(np.float32, copy=False)
            # Two batches can have the shape of flat observations: a tuple of parts, and whole numbers.
            parts = isinstance(space, Tuple) and isinstance(given, tuple) and len(given) == len(space)
            numbers = isinstance(space, Discrete) and flat.ndim == 1 and values.dtype.kind in "iu"
            if flat.ndim in (1, 2) and flat.shape[-1] == self.observation_size:
                if parts or (numbers and np.abs(flat).sum() != 1):
                    with suppress(InputError):
                        return flatten_given(space, given, "reward")
                return flat
        return flatten_given(space, given, "reward")

    def _encode(self, actions: ArrayLike | None, rows: int) -> np.ndarray:
        spaces = self._network.spaces
        if not self.uses_actions:
            return np.empty((rows, 0), np.float32)
        if actions is None:
            raise InputError(
                "This reward depends on actions too. Pass them, or learn with reward=state_only."
            )
        wanted = (rows,) if isinstance(spaces.action, Discrete) else (rows, math.prod(spaces.action.shape))
        if np.size(actions) != np.prod(wanted) or (rows > 1 and np.shape(actions)[0] != rows):
            raise InputError(f"The reward takes actions of shape {wanted} here, not {np.shape(actions)}.")
        try:
            return spaces.encode(actions)
        except (TypeError, ValueError) as error:
            raise InputError(f"The reward takes actions in {spaces.action}; one lies outside.") from error

    def check_fits(self, env: Any) -> None:
        """Raise InputError, naming both shapes, unless the reward can score this environment."""
        self._network.spaces.check_fits(env, "reward", actions=self.uses_actions)
        spaces = self._network.spaces.observation, env.observation_space
        own, other = ([keys for keys, _ in parts_of(space)] for space in spaces)
        if isinstance(env.observation_space, Dict) and own != other and set(own) == set(other):
            order = ", ".join(".".join(map(str, keys)) for keys in own)
            raise InputError(
                f"The reward was learned on the keys {order}, and this environment has them in another "
                "order. Give its Dict space that order, as a list of pairs."
            )

    def save(self, path: PathLike) -> None:
        network = self._network
        header = {"spaces": network.spaces.describe(), "gamma": network.gamma, "shape": network.shape}
        arrays = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
        if network.shape["model"] == "module":
            header["graph"] = network.layers.description
        if self._ensemble is not None:
            header["error_bars"] = self._ensemble.shape
            arrays |= {_BARS + name: held.numpy() for name, held in self._ensemble.state_dict().items()}
        if self._potential is not None:
            header["potential"] = True
            arrays |= {_POTENTIAL + name: held for name, held in self._potential._asdict().items()}
        if self.encoder is not None:
            about, held = self.encoder.describe()
            header, arrays = header | about, arrays | held
        write_archive(path, "reward", FORMAT_VERSION, header, arrays)

    def export(self, path: PathLike) -> None:
        """Write the estimate to a file that ends in .onnx, or in .pt2 for `torch.export.load`.

        If it has an `ending`, the model also takes `next_observation` and `terminated`, and adds it.
        """
        from mlirl._io.exporting import export_module
        from mlirl.rewards.exported import ExportedReward

        module = ExportedReward(self._network)
        export_module(module, module.inputs, "reward", path)

    def module_weights(self) -> "dict[str, Tensor]":
        """For a reward learned on your own `torch.nn.Module`: what that module's `load_state_dict` takes."""
        if self._network.shape["model"] != "module":
            raise InputError("This reward is mlirl's own network. Use `export` to take it elsewhere.")
        graph = self._network.layers
        weights = zip(graph.weights, graph.tensors(), strict=True)
        return {name: tensor.detach().clone() for about, tensor in weights for name in about["names"]}


def _zeros(rows: np.ndarray) -> np.ndarray:
    return np.zeros(len(rows), np.float32)


def load_reward(path: PathLike) -> Reward:
    """Load a reward from its file, or from the run folder that holds it."""
    return Reward(*_load(Path(path) / "reward.npz" if Path(path).is_dir() else Path(path)))


def load_network(file: Path) -> "RewardNetwork":
    return _load(file)[0]


def _load(file: Path) -> "tuple[RewardNetwork, Ensemble | None, Potential | None]":
    import torch

    from mlirl._io.graph import Graph
    from mlirl.rewards.ensemble import Ensemble
    from mlirl.rewards.network import RewardNetwork

    header, arrays = read_archive(file, "reward", FORMAT_VERSION)
    with rebuilding("a reward", file):
        spaces = with_encoder(Spaces.from_description(header["spaces"]), header, arrays, file)
        # On the meta device a damaged header's sizes allocate nothing, and no random numbers are drawn.
        with torch.device("meta"):
            graph = Graph(**header["graph"]) if "graph" in header else None
            network = RewardNetwork(spaces, header["gamma"], graph=graph, **header["shape"])
            ensemble = Ensemble.blank(network, **header["error_bars"]) if "error_bars" in header else None
        potential = None
        if "potential" in header:
            potential = Potential(*(arrays.pop(_POTENTIAL + name) for name in Potential._fields))
        tensors = {name: torch.tensor(array) for name, array in arrays.items()}
        if ensemble is not None:
            bars = {name.removeprefix(_BARS): tensors.pop(name) for name in arrays if name.startswith(_BARS)}
            ensemble.load_state_dict(bars, assign=True)
        network.load_state_dict(tensors, assign=True)
        if graph is not None:
            network.layers.check(spaces.observation_size, flatdim(spaces.action))
        if potential is not None:
            potential(np.zeros((1, spaces.observation_size)), network)  # Arrays that do not fit fail here.
    return network, ensemble, potential
