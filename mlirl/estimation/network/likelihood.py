"""The likelihood of trips and its maximum. It is a logit over whole paths, so it is concave."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats
from mlirl.estimation.network.demand import Trips
from mlirl.estimation.network.values import Journeys
from mlirl.estimation.newton import Ascent, QuasiNewton, Step, finite_log_likelihood, maximize
from mlirl.tabular.ending import NoFiniteValuesError

# With less information than this, a direction's standard error is over 1,000 utils on a typical move.
_UNINFORMED = 1e-6
_SAMPLED_DESTINATIONS = 64


class Point:
    """The likelihood of `trips` under the utility `features @ theta + offset`, with features of size near 1.

    The scores and the information cost a solve for each parameter, so only a `curved` point has them.
    """

    def __init__(self, trips: Trips, features: Floats, offset: Floats, theta: Floats, curved: bool = True):
        self.trips, self.features, self.offset, self.theta = trips, features, offset, theta
        utility, terms = features @ theta + offset, features if curved else None
        self._expected, seen = trips.expect(utility, terms), trips.observed(utility, terms)
        self.value = float(trips.weights @ (seen.values - self._expected.values))
        self.gradient = (seen.flows - self._expected.flows) @ features
        self.scores = seen.totals - self._expected.totals  # of one trip in each row
        self._information = self._expected.information - seen.information

    @cached_property
    def _axes(self) -> tuple[Floats, Floats, Flags]:
        """The information's eigenvalues and eigenvectors, and which of them are more than rounding."""
        curvature, directions = np.linalg.eigh(self._information)
        # The information is a difference of second moments, and carries their rounding.
        moments = self.trips.weights @ self._expected.totals**2 + self._expected.flows @ self.features**2
        floor = _UNINFORMED * mean_weight(self.trips) + 1e-12 * (np.sqrt(moments) @ np.abs(directions)) ** 2
        # Only paths that leave parallel links open can bend the likelihood upwards.
        return np.maximum(np.abs(curvature), floor), directions, np.abs(curvature) > floor

    @property
    def unidentified(self) -> Flags:
        _, directions, informed = self._axes
        return (directions[:, ~informed] ** 2).sum(axis=1) > 1e-6

    @property
    def covariance(self) -> Floats:
        curvature, directions, informed = self._axes
        return (directions * informed / curvature) @ directions.T

    def moved(self, step: Floats, curved: bool = True) -> "Point":
        return Point(self.trips, self.features, self.offset, self.theta + step, curved)

    def step(self) -> Step:
        """Newton's step, cut short where it would more than double the utilities."""
        (curvature, directions, informed), scale = self._axes, mean_weight(self.trips)
        slope = self.gradient @ directions
        move = np.where(informed | (np.abs(slope) > 1e-3 * scale), slope / curvature, 0.0)
        change = np.abs(self.features @ (directions @ move)).max()
        longest = np.abs(self.features @ self.theta).max()
        # A short step leaves an error of about its length times its change in utility, and `climb` takes it.
        distance = np.sqrt(move @ slope / scale) * (change if change < 1e-2 else 1)
        return Step(directions @ move / max(1.0, change / max(5.0, longest)), float(distance))

    def climb(self, tolerance: float, limit: int) -> Ascent["Point"]:
        found = maximize(self, Point.moved, tolerance=tolerance, max_iterations=limit, direction=Point.step)
        last, step = found.point, found.point.step().change * found.converged
        last.theta, last.value = last.theta + step, last.value + float(last.gradient @ step) / 2
        return found


def mean_weight(trips: Trips) -> float:
    return float(trips.weights.sum() / len(trips))


def approach(trips: Trips, features: Floats, offset: Floats, theta: Floats) -> tuple[Point, int]:
    """A start for Newton's method, and the steps that led to it.

    With many destinations, Newton's steps on a sample of them and then BFGS steps on all are cheaper.
    """
    goals = np.unique(trips.destinations[trips.counts > 0])
    if len(goals) > 2 * _SAMPLED_DESTINATIONS:
        some = trips.counted(
            trips.counts * np.isin(trips.destinations, goals[:: len(goals) // _SAMPLED_DESTINATIONS])
        )
        with suppress(NoFiniteValuesError):
            rough, steps, _ = Point(some, features, offset, theta).climb(0.2, 50)
            bfgs = QuasiNewton(rough.covariance * len(some) / len(trips))
            near, more, _ = maximize(
                Point(trips, features, offset, rough.theta, curved=False),
                lambda point, step: point.moved(step, curved=False),
                tolerance=0.03 * np.sqrt(mean_weight(trips)),
                max_iterations=20,
                direction=bfgs,
            )
            return near.moved(bfgs(near).change), steps + more
    return Point(trips, features, offset, theta), 0


def is_finite(trips: Trips, utility: Floats) -> bool:
    return finite_log_likelihood(trips.log_likelihood, utility) > -np.inf


def finite_start(trips: Trips, features: Floats, offset: Floats) -> Floats:
    """Parameters under which moves cost more than the choice among them is worth, so no loop pays."""
    from scipy.optimize import minimize  # slow to import

    rows = trips.counts > 0
    used = Journeys(trips.graph, trips.origins[rows], trips.destinations[rows], trips.weights[rows]).used
    graph, kinds = trips.graph.keeping(used), len(offset) // len(used)
    terms, known, component = features[np.tile(used, kinds)], offset[np.tile(used, kinds)], graph.components()
    looping = np.tile(component[graph.leaves] == component[graph.enters], kinds)
    costs = np.tile(np.log(np.bincount(graph.leaves)[graph.leaves]) + 0.5, kinds)

    def shortfall(theta: Floats, wanted: Floats) -> tuple[float, Floats]:
        excess = np.maximum(terms @ theta + known + wanted, 0) * looping
        return excess @ excess / 2, excess @ terms

    theta = np.linalg.lstsq(terms, -costs - known, rcond=1e-9)[0]
    for doubling in range(12):
        if is_finite(trips, features @ theta + offset):
            return theta
        if theta.size:
            theta = minimize(shortfall, theta, (costs * 2**doubling,), "L-BFGS-B", jac=True).x
    if is_finite(trips, offset):
        return 0 * theta
    raise InputError(
        "The values have no finite solution at any parameters tried: it pays to drive in loops for ever. "
        "Give the utility a term that can make every move costly, such as the constant in '1 + km', "
        "and check any offset or fixed parameter."
    )
