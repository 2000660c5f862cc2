"""Write a torch module that takes an environment's own observations, as ONNX or for `torch.export.load`."""

import io
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from mlirl._core.centring import Centring, PreciseBox
from mlirl._core.choices import counts_and_starts
from mlirl._core.errors import InputError
from mlirl._core.memory import Memory
from mlirl._core.observations import parts_of
from mlirl._core.spaces import Features, Spaces
from mlirl._io.files import PathLike, atomic_write, writing

Inputs = list[tuple[str, spaces.Space]]
FLAG: spaces.Space = spaces.Space((), np.bool_)


def inputs_of(own: Spaces, name: str = "observation") -> Inputs:
    """One named input for each part of an observation. A memory's features are one, until the export."""
    if isinstance(own.encoder, Memory):
        return [(name, Features(own.encoder))]
    parts = _parts(own.observation if own.encoder is None else own.encoder.observation, name)
    precise = isinstance(own.encoder, Centring)
    return [
        (key, PreciseBox(part.low, part.high) if precise and isinstance(part, spaces.Box) else part)
        for key, part in parts
    ]


def _parts(space: spaces.Space, name: str) -> Inputs:
    return [(".".join(map(str, (name, *keys))), part) for keys, part in parts_of(space)]


def flat_rows(own: Spaces, batches: Sequence[Tensor]) -> Tensor:
    """What the first layer reads, from a batch of each of those inputs."""
    if own.encoder is None or isinstance(own.encoder, Memory):
        return flatten_parts(inputs_of(own), batches)
    return own.encoder.on_tensors(batches, flatten_parts)


def flatten_parts(inputs: Inputs, batches: Sequence[Tensor]) -> Tensor:
    """`gymnasium.spaces.flatten`, on a batch of each part."""
    blocks = []
    for (_, space), batch in zip(inputs, batches, strict=True):
        rows = batch.reshape(-1, math.prod(space.shape or ()))
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            counts, starts = counts_and_starts(space)
            values = np.concatenate([start + np.arange(n) for n, start in zip(counts, starts, strict=True)])
            rows = rows[:, torch.tensor(np.repeat(np.arange(len(counts)), counts))] == torch.tensor(values)
        blocks.append(rows.float())
    return torch.cat(blocks, -1)


class _WithMemory(nn.Module):
    """Gives a module a memory's features, from the observations and a further input and output, `memory`.

    That is zeros at an episode's start. Afterwards it is the last features, followed by a 1.
    """

    def __init__(self, module: nn.Module, inputs: Inputs, memory: Memory) -> None:
        super().__init__()
        self.module, self._memory = module, memory
        self._groups = [
            (_parts(memory.observation, name), True)
            if isinstance(space, Features)
            else ([(name, space)], False)
            for name, space in inputs
        ]
        self.inputs = [one for group, _ in self._groups for one in group]
        self.inputs.append(("memory", spaces.Box(-np.inf, np.inf, (len(memory.names) + 1,))))

    def forward(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        memory, batches, arguments, states = self._memory, iter(given), [], [given[-1]]
        for group, is_observation in self._groups:
            parts = [next(batches) for _ in group]
            if is_observation:  # A next observation goes on from the memory of the one before.
                inner, before = memory.inner, states[-1]
                present = inner.on_tensors(parts, flatten_parts) if inner else flatten_parts(group, parts)
                parts = [memory.advance(present, before, before[:, -1:] > 0, torch)]
                states.append(torch.cat([parts[0], torch.ones_like(before[:, -1:])], -1))
            arguments += parts
        return self.module(*arguments), states[1]


def export_module(module: nn.Module, inputs: Inputs, output: str, path: PathLike) -> None:
    """`module.forward(*batches)` takes any number of rows of each of the `inputs`."""
    file = Path(path).expanduser()
    if (ending := file.suffix.lower()) not in (".onnx", ".pt2"):
        raise InputError(
            f"Cannot export to {file}. Name a file that ends in .onnx, or in .pt2 for torch.export."
        )
    if ending == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError('ONNX needs two more packages. In mlirl\'s folder, run: pip install ".[export]"')
    outputs = [output]
    if isinstance(first := inputs[0][1], Features):
        module = _WithMemory(module, inputs, first.encoder)
        inputs, outputs = module.inputs, [output, "next_memory"]
    examples = tuple(torch.zeros(2, *(space.shape or ()), dtype=_type(space)) for _, space in inputs)
    shapes = (tuple({0: torch.export.Dim("rows")} for _ in inputs),)
    content = io.BytesIO()
    with quietly():
        program = torch.export.export(module.eval(), examples, dynamic_shapes=shapes, strict=False)
        if ending == ".pt2":
            # Each node names the source files that it came from, and so the folders of this machine.
            for node in program.graph.nodes:
                node.meta.pop("stack_trace", None)
            torch.export.save(program, content)
        else:
            from onnxscript.ir.passes.common import ClearMetadataAndDocStringPass

            names = {"input_names": [name for name, _ in inputs], "output_names": outputs}
            model = torch.onnx.export(program, dynamic_shapes=shapes, dynamo=True, verbose=False, **names)  # type: ignore[arg-type]
            assert model is not None
            ClearMetadataAndDocStringPass()(model.model)
            content.write(model.model_proto.SerializeToString())
    with writing(file), atomic_write(file) as stream:
        stream.write(content.getvalue())


def _type(space: spaces.Space) -> torch.dtype:
    if isinstance(space, PreciseBox):
        return torch.float64
    return torch.bool if space is FLAG else torch.float32 if isinstance(space, spaces.Box) else torch.int64


@contextmanager
def quietly() -> Iterator[None]:
    """torch's exporters warn about their own insides, and print whole graphs when they fail."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
