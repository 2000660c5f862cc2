"""The optimiser of every likelihood: Newton's method with a backtracking line search.

A point is any object with `theta`, `value` and `gradient`, and for the default direction `information`:
minus the Hessian, or a stand-in such as Fisher's information or the outer product of the scores. The line
search reads only the `value` of most points that it rejects, so derivatives may be lazy properties.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mlirl.estimation.basics import Flags, Floats
from mlirl.tabular.ending import NoFiniteValuesError

P = TypeVar("P", bound=Any)

MOST_HALVINGS = 40
MEMORY = 30  # the steps that L-BFGS remembers


class Step(NamedTuple):
    change: Floats
    distance: float  # to the maximum, in standard errors


class Ascent(NamedTuple, Generic[P]):
    point: P
    iterations: int
    converged: bool


def invert_information(information: Floats, *, tolerance: float = 1e-10) -> tuple[Floats, Flags]:
    """Invert an information matrix on the directions in which it is positive.

    Returns the generalised inverse, and which parameters move along the other directions and so have no
    standard error. `tolerance` applies to the matrix scaled to a unit diagonal, so units do not matter.
    """
    diagonal = np.diag(information)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    curvature, directions = np.linalg.eigh(information / np.outer(scale, scale))
    curved = curvature > tolerance
    inverse = (directions[:, curved] / curvature[curved]) @ directions[:, curved].T
    return inverse / np.outer(scale, scale), (directions[:, ~curved] ** 2).sum(axis=1) > 1e-6


def is_concave(hessian: Floats, information: Floats) -> bool:
    """Whether minus the Hessian has no negative direction, on the scale of Fisher's `information`."""
    scale = np.sqrt(np.diag(information) + 1e-100)
    return bool(np.linalg.eigvalsh(hessian / np.outer(scale, scale)).min(initial=0) > -1e-7)


def newton_step(point: Any) -> Step:
    """The step to the top of the quadratic approximation. It leaves flat directions alone."""
    change = invert_information(point.information)[0] @ point.gradient
    return Step(change, float(np.sqrt(abs(change @ point.gradient))))


class QuasiNewton:
    """The BFGS direction, where the Hessian is costly. Use a new one for each search.

    It starts from the matrix `inverse`, or else from the first point's `information`, which may be rough.
    Given a number instead, for unknowns that are all on that scale, it is L-BFGS and forms no matrix.
    """

    def __init__(self, inverse: Floats | float | None = None) -> None:
        self.inverse, self._limited = inverse, isinstance(inverse, float)
        self._last: tuple[Floats, Floats] | None = None
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=MEMORY if self._limited else None)

    def __call__(self, point: Any) -> Step:
        if self.inverse is None:
            self.inverse = invert_information(point.information)[0]
        if self._last is not None:
            step, fall = point.theta - self._last[0], self._last[1] - point.gradient
            if (curvature := step @ fall) > 0:
                self._pairs.append((step, fall, curvature))
                self.inverse = curvature / (fall @ fall) if self._limited else self.inverse
            elif self._limited:  # The slope grew, as it does on the way down from a saddle.
                self.inverse = 4 * self.inverse
        self._last = point.theta, point.gradient
        # The two-loop recursion (Nocedal 1980).
        change, shares = point.gradient, []
        for step, fall, curvature in reversed(self._pairs):
            shares.append(step @ change / curvature)
            change = change - shares[-1] * fall
        change = np.dot(self.inverse, change)
        for (step, fall, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            change = change + (share - fall @ change / curvature) * step
        return Step(change, float(np.sqrt(abs(change @ point.gradient))))


def maximize(
    point: P,
    move: Callable[[P, Floats], P],
    *,
    tolerance: float,
    max_iterations: int,
    direction: Callable[[P], Step] = newton_step,
    abandon: Callable[[P], Any] = lambda point: False,
) -> Ascent[P]:
    """Climb from `point` until the maximum is less than `tolerance` standard errors away.

    Args:
        move: gives the point at `point.theta + step`, and may start its solver from `point`. Where the
            likelihood does not exist it raises `NoFiniteValuesError`, or gives the value -inf.
        abandon: true at a point from which there is no use in going on.
    """
    for iteration in range(max_iterations + 1):
        step = direction(point)
        if step.distance < tolerance:
            return Ascent(point, iteration, True)
        if iteration == max_iterations or abandon(point):
            break
        if (better := line_search(point, step.change, move)) is None:
            break
        point = better
    return Ascent(point, iteration, False)


class Slope(NamedTuple):
    theta: Floats
    value: float
    gradient: Floats


def lbfgs(
    function: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    tolerance: float,
    limit: int,
    flat: float,
) -> Ascent[Slope]:
    """Maximise a `function` that gives its value and gradient, in unknowns of about one standard error.

    On a large sample rounding can end the search early, so a gradient below `flat` counts as converged too.
    """

    def move(point: Slope, step: Floats) -> Slope:
        return Slope(point.theta + step, *function(point.theta + step))

    first = Slope(start, *function(start))
    found = maximize(first, move, direction=QuasiNewton(1.0), tolerance=tolerance, max_iterations=limit)
    return found._replace(converged=found.converged or np.abs(found.point.gradient).max() < flat)


def line_search(point: P, step: Floats, move: Callable[[P, Floats], P]) -> P | None:
    """The first of step, step / 2, step / 4... that gains a tenth of what the gradient promises."""
    rounding = 1e-9 * (1 + abs(point.value))
    for _ in range(MOST_HALVINGS):
        with suppress(NoFiniteValuesError):
            trial, promise = move(point, step), point.gradient @ step
            gain = trial.value - point.value
            if gain > max(0.1 * promise, rounding):
                return trial
            # Near the maximum gains drown in rounding, and only the slope shows that a step went too far
            # (Hager and Zhang 2005).
            if gain >= 0.1 * promise - rounding and trial.gradient @ step >= -0.8 * promise:
                return trial
        step = step / 2
    return None


def finite_log_likelihood(log_likelihood: Callable[[Floats], float], utility: Floats) -> float:
    """-inf where the values are not finite."""
    with suppress(NoFiniteValuesError):
        return log_likelihood(utility)
    return -np.inf


def shortened(step: Floats, ranges: Floats, longest: float = 5.0) -> Floats:
    """Scale a step so that no term moves a utility by over `longest`. `ranges` are the terms' spreads."""
    return step / max(1.0, float((np.abs(step) * ranges).max(initial=0)) / longest)


def differenced_information(point: P, move: Callable[[P, Floats], P], steps: Floats) -> Floats:
    """Minus the Hessian, by central differences of the gradient. 0.001 standard errors are good `steps`."""
    rows = [move(point, -step).gradient - move(point, step).gradient for step in np.diag(steps)]
    information = np.reshape(rows, (len(steps), len(steps))) / (2 * steps[:, None])
    return (information + information.T) / 2
