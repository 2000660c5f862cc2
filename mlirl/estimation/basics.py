"""Array types, and parameters by name, as every estimator uses them."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from mlirl._core.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

GAMMA = "gamma"  # the name of an estimated discount


def parameter_vector(names: Sequence[str], parameters: Mapping[str, float]) -> Floats:
    """Parameters by name as a vector, with 0 for those left out."""
    for name, value in parameters.items():
        if name not in names:
            raise InputError(f"The model has no parameter {name}. It has {listed(names)}.")
        if not np.isfinite(value):
            raise InputError(f"The parameter {name} is {value}; it must be finite.")
    return np.array([parameters.get(name, 0.0) for name in names], dtype=float)


def flagged(names: Sequence[str], flags: Flags) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=True) if flag)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def ragged(counts: Integers) -> tuple[Integers, Integers]:
    """For counts [2, 1]: the owners [0, 0, 1], and the places [0, 1, 0] among each one's entries."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
