"""Turn a user's own `torch.nn.Module` into a `Graph`, or say why it cannot be a reward."""

import inspect

import torch
from gymnasium.spaces import flatdim
from torch import Tensor, nn

from mlirl._core.errors import InputError, cause
from mlirl._core.spaces import Spaces
from mlirl._io.graph import Graph
from mlirl._io.modules import as_graph, build_module

__all__ = ["build_module", "trace", "working_call"]

# No size of a usual layer, so that a module which confuses rows with columns fails at once.
_ROWS = 37


class _Call(nn.Module):
    """Hands a module the inputs that it takes."""

    def __init__(self, module: nn.Module, style: str) -> None:
        super().__init__()
        self.module, self.style = module, style

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        if self.style == "apart":
            return self.module(observations, actions)
        return self.module(torch.cat([observations, actions], -1) if self.style == "joined" else observations)


def trace(module: nn.Module, spaces: Spaces, *, actions_known: bool, name: str = "") -> tuple[Graph, bool]:
    """The module's graph, and whether it reads actions."""
    name, inputs = name or type(module).__name__, _inputs(spaces)
    call, sizes = working_call(module, spaces, actions_known), [part.shape[1] for part in inputs]
    if call.style != "observations" and not actions_known:
        raise InputError(
            f"{name} reads actions, but this run's reward depends on the state only. Give it a forward() of "
            "observations alone, or use demonstrations and an algo that have actions."
        )
    graph = as_graph(call, inputs, name, lambda graph: graph.check(*sizes))
    if not list(graph.parameters()):
        raise InputError(f"{name} has no weights to learn. Keep them in a layer or a torch.nn.Parameter.")
    return graph, call.style != "observations"


def _inputs(spaces: Spaces) -> tuple[Tensor, ...]:
    sizes = spaces.observation_size, flatdim(spaces.action)
    return tuple(torch.rand(_ROWS, size, generator=torch.Generator().manual_seed(size)) for size in sizes)


def working_call(module: nn.Module, spaces: Spaces, actions_known: bool) -> _Call:
    """The module as a function of flat observations and actions, whichever of them it takes."""
    inputs = _inputs(spaces)
    name, signature = type(module).__name__, inspect.signature(module.forward).parameters.values()
    named = [one for one in signature if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    required = sum(one.default is one.empty for one in named)
    if required > 2:
        raise InputError(
            f"{name}.forward takes {required} arguments. Give it observations, and perhaps actions."
        )
    reads_actions = required == 2 or (len(named) > 1 and actions_known and named[1].name.startswith("a"))
    failures = []
    for style in ("apart",) if reads_actions else ("observations", "joined"):
        call = _Call(module, style)
        try:
            result = call(*inputs)
        except Exception as error:
            failures.append(error)
            continue
        if not torch.is_tensor(result) or result.shape not in ((_ROWS,), (_ROWS, 1)):
            given = tuple(result.shape) if torch.is_tensor(result) else f"a {type(result).__name__}"
            raise InputError(f"{name} returns {given} for {_ROWS} rows, but must return one number a row.")
        return call
    raise InputError(
        f"{name} fails on float32 rows of {inputs[0].shape[1]} numbers an observation and "
        f"{inputs[1].shape[1]} an action: {cause(failures[0])}. Size its first layer for the observation, "
        "or for both."
    ) from failures[0]
