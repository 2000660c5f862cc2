"""Build a user's own `torch.nn.Module`, and turn it into a `Graph`."""

import copy
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor, nn
from torch.export.graph_signature import InputKind, OutputKind

from mlirl._core.errors import InputError, users_code
from mlirl._io.exporting import quietly
from mlirl._io.graph import SIZE_OPERATORS, Graph, pure_operator

_TRACEABLE = (
    "Its forward() must be torch arithmetic on any number of rows, with no NumPy, random draws, or `if` on a "
    "tensor's values (use torch.where)."
)


def build_module(source: Any, seed: int, role: str = "reward") -> nn.Module:
    """`source` is a module, something that makes one without arguments, or the "file:Name" of either."""
    advice = "Give a torch.nn.Module, or a class or function that makes one without arguments"
    problem = f"Cannot make the {role}'s module from {source!r}"
    with users_code(problem, f"{advice}; on the command line as file:Name."), torch.random.fork_rng([]):
        torch.manual_seed(seed)
        found = resolve_name(source) if isinstance(source, str) else source
        module = copy.deepcopy(found) if isinstance(found, nn.Module) else found()
    if not isinstance(module, nn.Module):
        raise InputError(
            f"{source!r} gives a {type(module).__name__}, but the {role} must be a torch.nn.Module."
        )
    return module.cpu().eval()


def as_graph(
    call: nn.Module, inputs: tuple[Tensor, ...], name: str, check: Callable[[Graph], object]
) -> Graph:
    """`call` takes the two `inputs` and holds the user's `module`. `check` is what loading will ask."""
    with users_code(f"{name} cannot be saved without its code", _TRACEABLE):
        with quietly():
            graph = _graph_of(_program_of(call, inputs), call)
            check(graph)
        for rows in (2, len(inputs[0])):
            some = [part[:rows] for part in inputs]
            torch.testing.assert_close(graph(*some), call(*some), rtol=1e-4, atol=1e-4, equal_nan=True)
    return graph


def _program_of(call: nn.Module, inputs: tuple[Tensor, ...]) -> torch.export.ExportedProgram:
    shapes = ({0: torch.export.Dim.DYNAMIC},) * 2
    try:
        program = torch.export.export(call, inputs, dynamic_shapes=shapes, strict=False)
    except Exception:  # The slower, strict tracer also follows len(rows).
        program = torch.export.export(call, inputs, dynamic_shapes=shapes, strict=True)
    table = torch.export.default_decompositions()
    for key in [key for key in table if pure_operator(_name(key))]:
        del table[key]
    return program.run_decompositions(table)


def _graph_of(program: torch.export.ExportedProgram, call: nn.Module) -> Graph:
    signature, nodes = program.graph_signature, list(program.graph.nodes)
    if any(output.kind != OutputKind.USER_OUTPUT for output in signature.output_specs):
        raise ValueError("it changes its inputs or its own state")
    held = [spec for spec in signature.input_specs if spec.kind != InputKind.USER_INPUT]
    numbers = {name: index for index, name in enumerate(signature.user_inputs)}
    named = call.state_dict(keep_vars=True)
    stored: dict[Any, Any] = {**program.constants, **dict(call.named_buffers()), **named}
    # A weight that two layers share has two names, and stays one weight.
    tensors = list({id(stored[spec.target]): stored[spec.target] for spec in held}.values())
    places = {id(tensor): 2 + index for index, tensor in enumerate(tensors)}
    numbers |= {spec.arg.name: places[id(stored[spec.target])] for spec in held}
    weights = [
        {
            "shape": list(tensor.shape),
            "dtype": _plain(tensor.dtype, numbers)["constant"],
            "learned": isinstance(tensor, nn.Parameter) and tensor.requires_grad,
            "names": [name.removeprefix("module.") for name, other in named.items() if other is tensor],
        }
        for tensor in tensors
    ]
    needed = {nodes[-1]}
    for node in reversed(nodes):
        needed.update(node.all_input_nodes if node in needed else ())
    steps: list[dict[str, Any]] = []
    for node in nodes:
        if node.op == "call_function" and node in needed:
            name = _name(node.target)
            if name not in SIZE_OPERATORS and not pure_operator(name):
                raise ValueError(f"it uses {name}")
            numbers[node.name] = 2 + len(weights) + len(steps)
            kwargs = {key: _plain(value, numbers) for key, value in node.kwargs.items()}
            steps.append({"operator": name, "args": _plain(node.args, numbers), "kwargs": kwargs})
    graph = Graph(weights, steps, numbers[signature.user_outputs[0]])
    graph.load_state_dict({str(index): tensor for index, tensor in enumerate(tensors)})
    return graph


def _name(target: Any) -> str:
    return str(target).removeprefix("aten.") if hasattr(target, "tags") else target.__name__


def _plain(argument: Any, numbers: dict[Any, int]) -> Any:
    if isinstance(argument, list | tuple):
        return [_plain(part, numbers) for part in argument]
    if isinstance(argument, torch.fx.Node):
        return {"value": numbers[argument.name]}
    if isinstance(argument, torch.device):
        return {"device": None}
    if isinstance(argument, torch.dtype | torch.layout | torch.memory_format):
        return {"constant": str(argument).removeprefix("torch.")}
    if argument is None or isinstance(argument, int | float | str):
        return argument
    raise ValueError(f"it uses the value {argument!r}")
