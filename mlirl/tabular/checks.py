"""Refusals shared by the solvers. Each names the place at fault."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlirl._core.errors import InputError


def as_floats(data: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array.astype(np.float64, copy=False)


def state_vector(data: ArrayLike | None, n_states: int, name: str) -> np.ndarray:
    """One finite number a state; zeros for `None`."""
    if data is None:
        return np.zeros(n_states)
    vector = as_floats(data, name)
    if vector.shape != (n_states,):
        raise InputError(f"{name} has shape {vector.shape}, but the model has {n_states} states.")
    if not np.isfinite(vector).all():
        state = int(np.argmin(np.isfinite(vector)))
        raise InputError(f"{name} is {vector[state]} in state {state}; it must be finite.")
    return vector


def check_discount(gamma: float) -> None:
    if isinstance(gamma, Real) and 0 <= float(gamma) < 1:
        return
    hint = " Without discounting, use an average-reward or finite-horizon solver." if gamma == 1 else ""
    raise InputError(f"The discount gamma={gamma} is out of range: it must be at least 0 and below 1.{hint}")


def check_any_discount(gamma: float) -> None:
    """For solvers that take a discount of 1 where the model ends."""
    if not (isinstance(gamma, Real) and 0 <= float(gamma) <= 1):
        raise InputError(f"The discount gamma={gamma} is out of range: it must be from 0 to 1.")


def check_positive(name: str, value: float) -> None:
    if not (isinstance(value, Real) and 0 < value < math.inf):
        raise InputError(f"{name}={value} must be a finite number above 0.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value} must be a whole number, at least {least}.")


def check_stopping(tolerance: float, max_iterations: int) -> None:
    check_positive("tolerance", tolerance)
    check_count("max_iterations", max_iterations)
