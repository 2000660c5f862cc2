"""A torch module as plain data: its weights, and a list of the arithmetic that it does with them.

Running the list calls only torch's own pure operators, so a file that holds one cannot run code. It needs
neither the module's class nor a pickle, and gradients flow through it as through the module.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from mlirl._io.archives import check_unpacked_size

# On sizes, and to pick one of an operator's several results.
SIZE_OPERATORS = {
    function.__name__: function
    for function in (operator.add, operator.sub, operator.mul, operator.floordiv, operator.getitem)
}
# Broken into core operators these would be slower, or have no finite gradient at 0.
_KEPT_WHOLE = {"linear.default", "linalg_vector_norm.default", "softplus.default", "sym_size.int"}
_TRIAL_ROWS = 1024


@cache
def pure_operator(name: str) -> Callable[..., Any] | None:
    """The ATen operator of this name, if it does arithmetic and nothing else."""
    packet, _, overload = name.partition(".")
    try:
        found = getattr(getattr(torch.ops.aten, packet), overload)
        tags = set(found.tags)
    except (AttributeError, TypeError):
        return None
    listed = name in _KEPT_WHOLE or tags & {torch.Tag.core, torch.Tag.pointwise}
    impure = tags & {torch.Tag.nondeterministic_seeded, torch.Tag.data_dependent_output}
    # Backward operators write where their index arguments say, unchecked.
    writes = packet.endswith("_") or overload.endswith("out") or "backward" in packet
    return found if listed and not impure and not writes else None


class Graph(nn.Module):
    """Values are numbered: observations 0, actions 1, then the weights, then the result of each step.

    Args:
        weights: For each, its `shape` and `dtype`, whether it is `learned`, and its `names` in the module.
        steps: For each, its `operator`, `args` and `kwargs`. {"value": n} stands for the value n.
        result: The number of the value that is returned.
    """

    def __init__(self, weights: list[dict[str, Any]], steps: list[dict[str, Any]], result: int) -> None:
        super().__init__()
        self.description = {"weights": weights, "steps": steps, "result": result}
        self.weights, self.steps, self.result = weights, steps, result
        for index, weight in enumerate(weights):
            tensor = torch.zeros(weight["shape"], dtype=_constant(weight["dtype"]))
            if weight["learned"]:
                self.register_parameter(str(index), nn.Parameter(tensor))
            else:
                self.register_buffer(str(index), tensor)

    def tensors(self) -> list[Tensor]:
        return [getattr(self, str(index)) for index in range(len(self.weights))]

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        values = [observations, actions, *self.tensors()]
        for step in self.steps:
            values.append(_run(step, values))
        return values[self.result]

    def check(self, observation_size: int, action_size: int) -> None:
        """Refuse a graph that is not a reward's."""
        if self.dry_run(_TRIAL_ROWS, (observation_size,), (action_size,)) not in ((), (1,)):
            raise ValueError("the result is not one number a row")

    def dry_run(self, rows: int, *shapes: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a row's result. On shapes alone, a damaged list fails here and allocates nothing."""
        inputs = [torch.empty(rows, *shape, device="meta") for shape in shapes]
        values: list[Any] = [*inputs, *(tensor.to("meta") for tensor in self.tensors())]
        for step in self.steps:
            values.append(_run(step, values))
        results = (part for value in values for part in (value if isinstance(value, Sequence) else [value]))
        check_unpacked_size(sum(part.nbytes for part in results if torch.is_tensor(part)), "The module")
        if values[self.result].shape[:1] != (rows,):
            raise ValueError("the result does not have the inputs' rows")
        return tuple(values[self.result].shape[1:])


def _run(step: dict[str, Any], values: list[Any]) -> Any:
    def resolve(argument: Any) -> Any:
        if isinstance(argument, list):
            return [resolve(part) for part in argument]
        if not isinstance(argument, dict):
            return argument
        if "value" in argument:
            return values[argument["value"]]
        return values[0].device if "device" in argument else _constant(argument["constant"])

    name, args = step["operator"], resolve(step["args"])
    if name in SIZE_OPERATORS:
        sizes = args[1:] if name == "getitem" else args
        if not all(
            isinstance(size, torch.SymInt) or (type(size) is int and abs(size) < 2**63) for size in sizes
        ):
            raise ValueError(f"{name} takes sizes")
        return SIZE_OPERATORS[name](*args)
    if (function := pure_operator(name)) is None:
        raise ValueError(f"{name} is not a pure operator")
    kwargs = {key: resolve(value) for key, value in step["kwargs"].items()}
    parts = (part for argument in args for part in (argument if isinstance(argument, list) else [argument]))
    if values[0].is_meta and not any(map(torch.is_tensor, parts)):
        kwargs["device"] = "meta"  # It makes a tensor from nothing.
    return function(*args, **kwargs)


def _constant(name: str) -> Any:
    found = vars(torch).get(name)
    if not isinstance(found, torch.dtype | torch.layout | torch.memory_format):
        raise ValueError(f"torch has no constant {name}")
    return found
