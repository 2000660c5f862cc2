"""Observations as a caller gives them, one or a batch, checked and made flat."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mlirl._core.choices import ChoiceSpace, counts_and_starts
from mlirl._core.errors import InputError

Keys = tuple[str | int, ...]


def children(space: spaces.Space) -> dict[Any, spaces.Space]:
    """The parts of a Dict by key, or of a Tuple by place. Any other space has none."""
    if isinstance(space, spaces.Tuple):
        return dict(enumerate(space.spaces))
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {}


def parts_of(space: spaces.Space, keys: Keys = ()) -> Iterator[tuple[Keys, spaces.Space]]:
    """The plain spaces within Dicts and Tuples, in the order of flattening, with the keys that reach each."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        yield keys, space
    for key, part in children(space).items():
        yield from parts_of(part, (*keys, key))


def numeric(space: spaces.Space) -> spaces.Space:
    """The space without the parts that hold no fixed count of numbers, such as MiniGrid's mission.

    What is left of a Tuple is keyed by its places, so that it still reads the environment's observations.
    """
    if not left_out(space):
        return space
    kept = [(key, numeric(part)) for key, part in children(space).items() if not left_out(numeric(part))]
    return spaces.Dict(kept) if kept else space


def left_out(space: spaces.Space) -> list[Keys]:
    return [keys for keys, part in parts_of(space) if not isinstance(part, spaces.Box | ChoiceSpace)]


def names_in(space: spaces.Space, within: Keys = ()) -> list[str]:
    """What the space alone tells of each number of a flat observation."""
    names = []
    for keys, part in parts_of(space, within):
        stem = " ".join(map(str, keys if keys and isinstance(keys[0], str) else ("observation", *keys)))
        size = math.prod(part.shape or ())
        each = [stem] if size == 1 and (keys or not part.shape) else [f"{stem} {i}" for i in range(size)]
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            components = zip(each, *counts_and_starts(part), strict=True)
            each = [
                f"{name} = {start + value}" for name, count, start in components for value in range(count)
            ]
        names += each
    return names


def flatten_given(space: spaces.Space, given: Any, taker: str, dtype: Any = np.float32) -> np.ndarray:
    """(size,) for one observation, or (rows, size) for a batch, as `gymnasium.spaces.flatten` orders them.

    A batch has its rows within each part, as a vector environment gives them, or is a list of dicts.
    """
    if isinstance(given, list) and given and isinstance(given[0], Mapping):
        return np.stack([flatten_given(space, one, taker, dtype) for one in given])
    blocks, rows = [], None
    for keys, part in parts_of(space):
        values, shape, where = part_at(given, keys, taker), part.shape or (), spelled(keys)
        if rows is None and shape in (values.shape, values.shape[1:]):
            rows = () if values.shape == shape else values.shape[:1]
        if rows is None or values.shape[: len(rows)] != rows or values.size != math.prod(rows + shape):
            wanted = (rows or ()) + shape
            raise InputError(f"The {taker} takes {where} of shape {wanted}, not {values.shape}.")
        values = values.reshape(*rows, math.prod(shape))
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            for index, (count, start) in enumerate(zip(*counts_and_starts(part), strict=True)):
                blocks.append(values[..., index, None] == start + np.arange(count))
                if not blocks[-1].any(-1).all():
                    raise InputError(f"The {taker} takes {where} in {part}; one lies outside.")
        else:
            blocks.append(values)
    return np.concatenate(blocks, -1, dtype=dtype)


def part_at(given: Any, keys: Keys, taker: str) -> np.ndarray:
    """The numbers that `keys` reach in an observation or a batch."""
    try:
        for key in keys:
            given = given[str(key) if isinstance(given, np.ndarray | np.void) and given.dtype.names else key]
        values = np.asarray(given)
        return values if values.dtype.kind in "biuf" else values.astype(np.float64)
    except (LookupError, TypeError, ValueError) as error:
        advice = "Pass them as the environment gives them."
        raise InputError(f"The {taker} finds no array of numbers in {spelled(keys)}. {advice}") from error


def spelled(keys: Keys) -> str:
    return "observations" + "".join(f"[{key!r}]" for key in keys)
