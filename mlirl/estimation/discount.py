"""Estimating the discount, by the profile of the likelihood.

Choices alone do not identify it (Rust 1994; Magnac and Thesmar 2002): something must move the future
without moving today's utility. The profile shows whether anything does, where a Hessian could not.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mlirl.estimation.basics import GAMMA
from mlirl.estimation.result import Estimate
from mlirl.estimation.settings import FitOptions

GRID = (0.0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.99, 0.9999)
# Half of chi-squared's 95% point, with one degree of freedom.
REJECTED = 1.9207


class Profile(NamedTuple):
    """What the data say of the discount. It is estimated if `interior`, and otherwise held."""

    gamma: float
    identified: bool = True
    interior: bool = True
    log_likelihoods: Sequence[tuple[float, float]] = ()
    warnings: Sequence[str] = ()

    def applied(self, options: FitOptions) -> FitOptions:
        """The options with the discount as a parameter that all types share, or that is fixed."""
        fixed = {**options.fixed} if self.interior else {**options.fixed, GAMMA: self.gamma}
        return replace(options, fixed=fixed, common=[*options.common, GAMMA])

    def reported(self, fit: Estimate, *, withhold: bool) -> Estimate:
        """Add the profile to a fit that has the parameter gamma."""
        details = {**fit.details, "fixed": [name for name in fit.details["fixed"] if name != GAMMA]}
        if self.log_likelihoods:
            details["gamma_profile"] = self.log_likelihoods
        fit = replace(fit, details=details, warnings=(*fit.warnings, *self.warnings))
        if not self.interior:
            at = list(fit.parameters).index(GAMMA)
            fit.covariance[at, at] = np.nan
        if self.identified:
            return fit
        parameters = {**fit.parameters, GAMMA: np.nan if withhold else self.gamma}
        return replace(fit, parameters=parameters, point=fit.values, unidentified=(*fit.unidentified, GAMMA))


def profile(
    refit: Callable[[Any, float], tuple[Any, float]], fits: dict[float, Any], given: float, mean_weight: float
) -> tuple[Profile, Any]:
    """The discount with the highest log-likelihood, and its fit. If the data cannot choose, it is `given`.

    Args:
        refit: from a nearby fit and a discount to the fit under that discount, and its log-likelihood.
        fits: one or more to start from, by their discounts.
    """

    def nearest(gamma: float) -> Any:
        return fits[min(fits, key=lambda other: abs(other - gamma))]

    @cache
    def log_likelihood(gamma: float) -> float:
        fits[gamma], value = refit(nearest(gamma), gamma)
        return value

    found = _maximum(log_likelihood, given, REJECTED * mean_weight)
    return found, nearest(found.gamma)


def _maximum(value: Callable[[float], float], given: float, critical: float) -> Profile:
    from scipy.optimize import minimize_scalar  # slow to import, and only needed here

    curve, at = [(gamma, value(gamma)) for gamma in GRID], int(np.argmax([value(each) for each in GRID]))
    bounds = GRID[max(at - 1, 0)], GRID[min(at + 1, len(GRID) - 1)]
    found = minimize_scalar(lambda gamma: -value(float(gamma)), bounds=bounds, options={"xatol": 1e-6})
    best = max(GRID[at], float(found.x), key=value)
    low, high = (value(best) - value(gamma) < critical for gamma in (GRID[0], GRID[-1]))
    if low and high:
        warning = (
            f"The data cannot identify {GAMMA}: they reject neither {GRID[0]:g} nor {GRID[-1]:g}. The other "
            f"parameters are for {GAMMA}={given:g}. It takes a state that moves the future but not "
            "today's utility."
        )
        return Profile(given, False, False, curve, [warning])
    interior = min(best - GRID[0], GRID[-1] - best) > 1e-5
    warnings = []
    if not interior:
        warnings = [
            f"The likelihood is highest at {GAMMA}={best:.4g}, the end of its range. It has no standard "
            "error there, and the others' take it as known."
        ]
    elif low or high:
        warnings = [
            f"The data identify {GAMMA} weakly: they do not reject {GRID[0] if low else GRID[-1]:g}, "
            "so normal intervals are only a rough guide."
        ]
    return Profile(best, True, interior, curve, warnings)
