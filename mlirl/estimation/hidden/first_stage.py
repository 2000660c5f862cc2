"""The first stage: the hidden dynamics that make the observations likeliest, given the actions."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mlirl.estimation.hidden.filtering import ObservationLikelihood
from mlirl.estimation.newton import lbfgs

_EM_STEPS = 5
_SEARCH_ROWS = 40_000
_FINALISTS = 3
_ROUGH, _FINE, _CONVERGED = 5e-2, 1e-5, 1e-2  # distances to a peak, in standard errors
_SAME_PEAK, _CONTENDER = 0.1, 10.0  # gaps in log-likelihood
_NEVER_USED = 1e-4
_LOG_LIKELIHOOD = attrgetter("log_likelihood")


class Peak(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    converged: bool


class Search(NamedTuple):
    """Rough peaks, highest first, and how many of the random starts reached the first."""

    peaks: list[Peak]
    starts: int
    starts_at_best: int


def search_dynamics(likelihood: ObservationLikelihood, *, starts: int, seed: int) -> Search:
    generator = np.random.default_rng(seed)
    guess = likelihood.guess(generator)
    # At a guess every parameter is positive, so a step that fails here fails everywhere in the family.
    value = likelihood.beliefs(guess)[1]
    if not likelihood.dynamics.names() or likelihood.dynamics.hidden_states == 1:
        return Search([Peak(guess, value, False)], 1, 1)  # the likelihood is concave
    # Part of a large panel is enough to find the local maxima; the whole of it ranks and climbs the highest.
    panel, subsample = likelihood.panel, likelihood
    if len(panel) > 2 * _SEARCH_ROWS:
        count = max(panel.units * _SEARCH_ROWS // len(panel), 1)
        subsample = likelihood.take(generator.choice(panel.units, count, replace=False))
    peaks = [_climb(subsample, subsample.guess(generator), _ROUGH) for _ in range(starts)]
    # Random starts often find the right states under the wrong labels.
    leader = max(peaks, key=_LOG_LIKELIHOOD)
    relabelled = [_climb(subsample, point, _ROUGH) for _, _, point in subsample.swaps(leader.point)]
    ranked = sorted(peaks + relabelled, key=_LOG_LIKELIHOOD, reverse=True)
    at_best = sum(peak.log_likelihood > ranked[0].log_likelihood - _SAME_PEAK for peak in peaks)
    return Search(ranked, starts, int(at_best))


def highest_peak(likelihood: ObservationLikelihood, ranked: list[Peak]) -> Peak:
    """Climb to the top of the few rough peaks that could be the highest, and return the one that is."""
    finalists = ranked[:1]
    for peak in ranked[1:]:
        is_new = peak.log_likelihood < finalists[-1].log_likelihood - _SAME_PEAK
        if is_new and peak.log_likelihood > ranked[0].log_likelihood - _CONTENDER:
            finalists.append(peak)
    return max(
        (refit_dynamics(likelihood, peak.point) for peak in finalists[:_FINALISTS]), key=_LOG_LIKELIHOOD
    )


def refit_dynamics(likelihood: ObservationLikelihood, start: np.ndarray) -> Peak:
    """Climb from one point to its peak, and put the hidden states in their stated order."""
    if not len(start):
        return Peak(start, likelihood.beliefs(start)[1], True)
    # Rounding error in the sum over a large panel hides the last digits of the slope.
    tolerance, first = min(_FINE * max(len(likelihood.panel) / 10_000, 1), 3e-3), None
    if likelihood.opening is not None and likelihood.mode == "per_unit":
        # This peak can lie on a kink, where some units change their first state. Settle those first.
        start = _climb(likelihood, start, _ROUGH).point
        first = likelihood.held_first(start)
    peak = _climb(likelihood, start, tolerance, first)
    return peak._replace(point=_in_order(likelihood, _with_exact_zeros(likelihood, peak.point, first)))


def _with_exact_zeros(
    likelihood: ObservationLikelihood, point: np.ndarray, first: np.ndarray | None
) -> np.ndarray:
    """Finish the approach to the boundary. A row that the data never visit becomes uniform."""
    uses = likelihood.uses(point, weighted=False)
    weights = np.where(uses < _NEVER_USED, 0, point)
    point = likelihood.normalised(np.where(likelihood.row_sums(weights) > 0, weights, 1))
    value = likelihood.evaluate(point, first)[0].sum()
    # An entry that some history needs is used at least once.
    for entry in np.flatnonzero((uses >= _NEVER_USED) & (uses < 0.5) & (point < 0.01)):
        trial = likelihood.normalised(point * (np.arange(len(point)) != entry))
        if likelihood.evaluate(trial, first)[0].sum() > value - 1e-5:
            point = trial
    return point


def _climb(
    likelihood: ObservationLikelihood, start: np.ndarray, tolerance: float, first: np.ndarray | None = None
) -> Peak:
    """A few steps of EM, and then L-BFGS in roots u, where a row's probabilities are u^2 / sum(u^2).

    A probability of zero is then an ordinary stationary point, where logits would run off for ever.
    With each row's length at 2 sqrt(visits), the information of the complete data is the identity.
    """
    point = likelihood.normalised(start + 1e-4)  # Neither method can leave an exact zero.
    for _ in range(_EM_STEPS):
        uses = likelihood.uses(point)
        point = likelihood.normalised(uses + 1e-3)

    def at(roots: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = likelihood.row_sums(roots**2)
        point = roots**2 / lengths
        by_unit, gradient = likelihood.evaluate(point, first)
        return by_unit.sum(), 2 * roots / lengths * (gradient - likelihood.row_sums(point * gradient))

    roots = 2 * np.sqrt(point * (likelihood.row_sums(uses) + 1))
    top, _, converged = lbfgs(at, roots, tolerance, 1000, _CONVERGED)
    return Peak(likelihood.normalised(top.theta**2), top.value, converged)


def _in_order(likelihood: ObservationLikelihood, point: np.ndarray) -> np.ndarray:
    """Sort the states whose labels the likelihood cannot tell apart. A known first belief pins others."""
    value = likelihood.evaluate(point)[0].sum()
    for _ in range(likelihood.dynamics.hidden_states**2):
        keys = likelihood.dynamics.sort_keys(likelihood.tables(point))
        for i, j, swapped in likelihood.swaps(point):
            if keys[i] > keys[j] and likelihood.evaluate(swapped)[0].sum() > value - 1e-6:
                point = swapped
                break
        else:
            break
    return point
