"""Unobserved types, for any model that gives each unit's likelihood: a unit is of one type for life.

The search is EM, whose M-step is one scoring step for all types (Lange 1995). Where the likelihood is
concave it takes Newton's step instead, with the Hessian that Louis (1982) derives from the same quantities.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtrc, log_softmax, logsumexp

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers, flagged, listed, parameter_vector
from mlirl.estimation.inference import FirstStageNoise, Maximum, infer
from mlirl.estimation.newton import (
    Ascent,
    QuasiNewton,
    Step,
    differenced_information,
    invert_information,
    is_concave,
    maximize,
    newton_step,
    shortened,
)
from mlirl.estimation.result import Estimate
from mlirl.estimation.settings import FitOptions
from mlirl.tabular.ending import NoFiniteValuesError

STARTS, TRIAL_STEPS = 6, 15
SMALLEST_GROUP, MOST_GROUPS = 30, 20  # of units whose first states give them their own shares of types
LEAST_CURVATURE = 0.1  # where the likelihood is not concave, a step is at most ten of EM's
UNBOUNDED = 1e3  # a standard error, in utility, that marks a maximum at infinity


class TypeLikelihood(Protocol):
    """The likelihood of each unit if it were of the type whose free parameters are `theta`."""

    @property
    def theta(self) -> Floats: ...

    @property
    def log_likelihoods(self) -> Floats:
        """Shape (units,), without weights."""

    @property
    def scores(self) -> Floats:
        """Shape (units, parameters), without weights."""

    def at(self, theta: Floats) -> "TypeLikelihood":
        """The same at other parameters. It may raise `NoFiniteValuesError`."""

    def curvature(self, weights: Floats) -> tuple[Floats | None, Floats]:
        """For units with these weights: minus the Hessian, or None, and a positive stand-in for it."""


class Mixture(NamedTuple):
    """The unknowns are the types' parameters, then each group of units' log-odds of types 2, 3..."""

    weights: Floats
    positions: Integers  # (types, parameters): where each is among the unknowns
    groups: Integers  # of units that have the same shares
    ranges: Floats  # what turns each parameter into a difference in utility

    @property
    def utilities(self) -> int:
        return int(self.positions.max()) + 1


class MixturePoint:
    """The likelihood at one value of the unknowns. Derivatives are computed when first asked for."""

    def __init__(self, mixture: Mixture, theta: Floats, near: Sequence[TypeLikelihood]) -> None:
        self.mixture, self.theta, self.weights = mixture, theta, mixture.weights
        self.types: list[Any] = [each.at(theta[at]) for at, each in zip(mixture.positions, near, strict=True)]
        odds = theta[mixture.utilities :].reshape(-1, len(near) - 1)
        log_priors = log_softmax(np.c_[np.zeros(len(odds)), odds], axis=1)[mixture.groups]
        joint = np.transpose([each.log_likelihoods for each in self.types]) + log_priors
        by_unit = logsumexp(joint, axis=1)
        self.priors, self.posterior = np.exp(log_priors), np.exp(joint - by_unit[:, None])
        self.value = float(mixture.weights @ by_unit)
        self.ranges = np.ones(len(theta))
        self.ranges[mixture.positions] = mixture.ranges

    def moved(self, step: Floats) -> "MixturePoint":
        return MixturePoint(self.mixture, self.theta + step, self.types)

    def with_common(self, value: float, spread: float, near: Sequence[TypeLikelihood]) -> "MixturePoint":
        """With one more parameter, which all types share. `spread` is its entry in `ranges`."""
        mixture = self.mixture
        positions = np.c_[mixture.positions, np.full(len(near), mixture.utilities)]
        wider = mixture._replace(positions=positions, ranges=np.append(mixture.ranges, spread))
        return MixturePoint(wider, np.insert(self.theta, mixture.utilities, value), near)

    @property
    def members(self) -> Floats:
        """Shape (types, units): the weight of each unit in each type, which is never quite 0."""
        return self.weights * self.posterior.T + 1e-200

    def _scores_if_known(self, k: int) -> Floats:
        (units, types), mixture = self.priors.shape, self.mixture
        odds = mixture.utilities + mixture.groups[:, None] * (types - 1) + np.arange(types - 1)
        scores = np.zeros((units, len(self.theta)))
        np.put_along_axis(scores, odds, (np.arange(1, types) == k) - self.priors[:, 1:], axis=1)
        scores[:, mixture.positions[k]] = self.types[k].scores
        return scores

    @cached_property
    def scores(self) -> Floats:
        parts = (chances[:, None] * self._scores_if_known(k) for k, chances in enumerate(self.posterior.T))
        return sum(parts, np.zeros(1))

    @cached_property
    def gradient(self) -> Floats:
        return self.mixture.weights @ self.scores

    @cached_property
    def curvature(self) -> tuple[Floats | None, Floats]:
        """Minus the Hessian if the types give theirs, and the information that known types would give."""
        weights, odds = self.mixture.weights, slice(self.mixture.utilities, None)
        hessian, exact = (self.scores.T * weights) @ self.scores, True
        complete = np.zeros_like(hessian)
        for k, at in enumerate(self.mixture.positions):
            if_known, posterior = self._scores_if_known(k), weights * self.posterior[:, k]
            own, expected = self.types[k].curvature(posterior + 1e-200)
            exact = exact and own is not None
            hessian -= (if_known.T * posterior) @ if_known
            hessian[np.ix_(at, at)] += expected if own is None else own
            complete[np.ix_(at, at)] += expected
            complete[odds, odds] += (if_known[:, odds].T * weights * self.priors[:, k]) @ if_known[:, odds]
        hessian[odds, odds] += complete[odds, odds]
        return hessian if exact else None, complete

    @property
    def information(self) -> Floats:
        hessian, complete = self.curvature
        if hessian is None or is_concave(hessian, complete):
            return complete if hessian is None else hessian
        # EM crawls along a direction that is nearly flat or convex. Take each by the size of its curvature.
        scale = np.sqrt(np.diag(complete) + 1e-100)
        sizes, axes = np.linalg.eigh(complete / np.outer(scale, scale))
        axes, roots = axes[:, sizes > 1e-10], np.sqrt(sizes[sizes > 1e-10])
        inward, outward = axes / roots / scale[:, None], axes * roots * scale[:, None]
        shares, turns = np.linalg.eigh(inward.T @ hessian @ inward)
        return (outward @ turns * np.clip(np.abs(shares), LEAST_CURVATURE, 1)) @ (outward @ turns).T


def climb(point: Any, options: FitOptions) -> Ascent[Any]:
    """The maximum nearest to a `MixturePoint`, or to a point of one type that has the same attributes."""
    search = QuasiNewton() if point.curvature[0] is None else newton_step

    def direction(point: Any) -> Step:
        change, distance = search(point)
        return Step(shortened(change, point.ranges), distance)

    tolerance, most = options.tolerance * point.weights.mean() ** 0.5, options.max_iterations or 500
    return maximize(point, type(point).moved, direction=direction, tolerance=tolerance, max_iterations=most)


def search_types(
    pooled: TypeLikelihood, names: Sequence[str], options: FitOptions, *, weights: Floats, ranges: Floats
) -> Ascent[MixturePoint]:
    """Try several starts for a few steps each, and follow the best to its maximum.

    Args:
        pooled: the likelihood at the maximum for one type.
        names: of the free parameters. Those in `options.common` are the same for all types.
        weights: one for each unit.
        ranges: the spread of each parameter's variable, which bounds the steps.
    """
    parameter_vector([*names, *options.fixed], dict.fromkeys(options.common, 0.0))
    if set(names) <= set(options.common):
        raise InputError("Every parameter is common or fixed, so the types cannot differ. Free one.")
    if len(weights) < 2 * options.types:
        raise InputError(f"{options.types} types need {2 * options.types} or more units.")
    positions = type_positions(names, options.common, options.types)
    mixture = Mixture(weights, positions, np.zeros(len(weights), dtype=np.int64), ranges)
    steps = min(options.max_iterations or TRIAL_STEPS, TRIAL_STEPS)
    brief = replace(options, tolerance=max(options.tolerance, 1e-2), max_iterations=steps)
    trials = (climb(start, brief) for start in _starts(mixture, pooled, options.seed))
    best = max(trials, key=lambda trial: trial.point.value)
    last = climb(best.point, options)
    return Ascent(commonest_first(last.point), best.iterations + last.iterations, last.converged)


def first_state_groups(first: Integers, gap: Floats) -> np.ndarray:
    """Each common first state is a group. If there are too many, they go by a `gap` between two types."""
    _, index, sizes = np.unique(first, return_inverse=True, return_counts=True)
    common = np.argsort(-sizes, kind="stable")[: min(MOST_GROUPS, (sizes >= SMALLEST_GROUP).sum())]
    if len(common) >= len(sizes) / 2:
        return np.where(np.isin(index, common), index, -1)
    count = max(1, min(MOST_GROUPS // 4, len(first) // SMALLEST_GROUP))
    return np.searchsorted(np.quantile(gap[first], np.arange(1, count) / count), gap[first])


def with_shares_by_group(
    found: Ascent[MixturePoint], labels: Any, options: FitOptions
) -> Ascent[MixturePoint]:
    """Give each group of units shares of its own, if the likelihood ratio calls for it at the 1% level.

    Types choose differently, so in a process already under way they are first seen in different states
    (Wooldridge 2005).
    """
    point, mixture, groups = found.point, found.point.mixture, np.unique(labels, return_inverse=True)[1]
    if not groups.any():
        return found
    odds = point.theta[mixture.utilities :]
    theta = np.concatenate([point.theta, np.tile(odds, groups.max())])
    wider = climb(MixturePoint(mixture._replace(groups=groups), theta, point.types), options)
    ratio = 2 * (wider.point.value - point.value) / mixture.weights.mean()
    if chdtrc(groups.max() * len(odds), max(ratio, 0)) > 0.01:
        return found
    return Ascent(commonest_first(wider.point), found.iterations + wider.iterations, wider.converged)


def infer_types(
    found: Ascent[MixturePoint],
    pooled: TypeLikelihood,
    names: Sequence[str],
    options: FitOptions,
    *,
    labels: Sequence[str],
    weighted: bool,
    unidentified: Flags | bool = False,
    first_stage: FirstStageNoise | None = None,
    of_type: Callable[[int], dict[str, Any]] = lambda k: {},
    **facts: Any,
) -> Estimate:
    """As `infer`, for what `search_types` found. The bootstrap holds any first stage as it is.

    Args:
        names: all the model's parameters, with the fixed ones.
        unidentified: the free parameters that one type cannot identify.
        of_type: further fields for the fit of type k, such as its `policy` and `sample`.
        facts: `log_likelihood`, `observations`, `model`, and any more.
    """
    point, mixture, types = found.point, found.point.mixture, options.types
    weights, held = mixture.weights, np.array([name in options.fixed for name in names])
    places = type_positions(names, [*options.common, *options.fixed], types)
    reported = np.empty(places.max() + 1 + types, dtype=object)
    for k in range(types):
        own = places[0] != places[1]
        reported[places[k]] = np.where(own, [f"type{k + 1}:{name}" for name in names], names).tolist()
        reported[k - types] = f"share:type{k + 1}"

    def values_at(point: MixturePoint) -> Floats:
        values = np.zeros(len(reported))
        values[places] = parameter_vector(names, options.fixed)
        values[places[:, ~held]] = point.theta[mixture.positions]
        values[-types:] = np.average(point.priors, axis=0, weights=point.mixture.weights)
        return values

    def refit(units: Integers) -> Floats | None:
        resample = mixture._replace(weights=weights * np.bincount(units, minlength=len(weights)))
        again = climb(MixturePoint(resample, point.theta, point.types), replace(options, tolerance=1e-2))
        return values_at(again.point) if again.converged else None

    # The reported parameters include the fixed ones, and shares in place of log-odds.
    values, jacobian = values_at(point), np.zeros((len(reported), len(point.theta)))
    jacobian[places[:, ~held], mixture.positions] = 1
    for group in range(mixture.groups.max() + 1):
        members, at = mixture.groups == group, mixture.utilities + group * (types - 1)
        priors = point.priors[members][0]
        slopes = (np.diag(priors) - np.outer(priors, priors))[:, 1:]
        jacobian[-types:, at : at + types - 1] = slopes * weights[members].sum() / weights.sum()

    hessian, complete = point.curvature
    if hessian is None:
        steps = 1e-3 / np.sqrt(np.maximum(np.diag(complete) / weights.mean(), point.ranges**2))
        hessian = differenced_information(point, MixturePoint.moved, steps)
    concave, (inverse, flat) = is_concave(hessian, complete), invert_information(hessian)
    flat |= np.sqrt(np.abs(np.diag(inverse)) * weights.mean()) * point.ranges > UNBOUNDED
    flat &= concave  # Away from a maximum, the Hessian says nothing of identification.
    flat[mixture.positions] |= unidentified
    flat[mixture.utilities :] = flat[mixture.utilities :].all()  # One group may well be all of one type.
    lost = flagged(list(reported), np.abs(jacobian) @ flat > 0)

    bic, pooled_bic = (
        float(len(each.theta) * np.log(len(weights)) - 2 * value / weights.mean())
        for each, value in ((point, point.value), (pooled, weights @ pooled.log_likelihoods))
    )
    converged = found.converged and concave
    notes = {
        f"The data cannot identify {listed(lost)}: other values fit as well, or a type's choices are "
        "predicted with certainty. Use fewer types, or make some parameters common.": lost,
        "The fit did not converge. Raise max_iterations, or try another seed or fewer types.": not converged,
        f"The data give no sign of {types} types: one type has the better BIC ({pooled_bic:.1f} against "
        f"{bic:.1f}), so the estimates and their standard errors mean little.": pooled_bic < bic,
    }
    facts["warnings"] = [*(note for note, applies in notes.items() if applies), *facts.get("warnings", ())]
    details = {"types": types, "bic": bic, "bic_of_one_type": pooled_bic}
    details["shares_by_first_state"] = bool(mixture.groups.any())
    facts["details"] = details | facts.get("details", {})
    maximum = Maximum(
        parameters=dict(zip(reported.tolist(), values.tolist(), strict=True)),
        scores=point.scores * weights[:, None],
        inverse=inverse if concave else None,
        jacobian=jacobian,
        unidentified=flat,
        weights=weights if weighted else None,
        labels=labels,
        first_stage=first_stage,
        refit=refit,
    )
    fit = infer(maximum, options, method="em", converged=converged, iterations=found.iterations, **facts)
    if fit.covariance_method != "bootstrap":
        # Where shares differ by group, which groups were sampled is noise too.
        scale = weights if fit.covariance_method == "sandwich" else np.sqrt(weights)
        spread = (point.priors - values[-types:]) * scale[:, None] / weights.sum()
        fit.covariance[-types:, -types:] += spread.T @ spread
    each_type = [
        replace(
            fit,
            parameters={name: fit.parameters[each] for name, each in zip(names, reported[at], strict=True)},
            point=values[at],
            covariance=fit.covariance[np.ix_(at, at)],
            unidentified=flagged(names, np.isin(reported[at], lost)),
            inverse_information=None,
            draws=None,
            **of_type(k),
        )
        for k, at in enumerate(places)
    ]
    return replace(fit, types=tuple(each_type), unit_labels=tuple(labels), type_probabilities=point.posterior)


def type_positions(names: Sequence[str], common: Sequence[str], types: int) -> Integers:
    """Shape (types, names). Each type's own parameters come in turn, and then the common ones."""
    own = np.array([name not in common for name in names])
    of_own = own.cumsum() - 1 + own.sum() * np.arange(types)[:, None]
    return np.where(own, of_own, types * own.sum() + (~own).cumsum() - 1)


def _starts(mixture: Mixture, pooled: TypeLikelihood, seed: int) -> Iterator[MixturePoint]:
    """Split the units by their scores: first where these vary most beyond what one type would give."""
    weights, types = mixture.weights, len(mixture.positions)
    inverse = invert_information(pooled.curvature(weights)[1])[0]
    sizes, axes = np.linalg.eigh(inverse * np.outer(mixture.ranges, mixture.ranges))
    whitened = pooled.scores / np.where(mixture.ranges > 0, mixture.ranges, 1) @ (axes * np.abs(sizes) ** 0.5)
    widest = np.linalg.eigh(whitened.T @ whitened)[1].T[::-1][:2]
    others = np.random.default_rng(seed).normal(size=(STARTS - len(widest), len(sizes)))
    shared = (mixture.positions == mixture.positions[0]).all(axis=0)
    for direction in (*widest, *others):
        theta = np.zeros(mixture.utilities + types - 1)
        parts = np.array_split(np.argsort(whitened @ direction), types)
        for at, units in zip(mixture.positions, parts, strict=True):
            step = inverse @ np.average(pooled.scores[units], axis=0, weights=weights[units]) * weights.sum()
            theta[at] = pooled.theta + shortened(step, mixture.ranges) * ~shared
        for _ in range(20):
            with suppress(NoFiniteValuesError):
                yield MixturePoint(mixture, theta, [pooled] * types)
                break
            theta[mixture.positions] = (theta[mixture.positions] + pooled.theta) / 2


def commonest_first(point: MixturePoint) -> MixturePoint:
    mixture, theta = point.mixture, point.theta.copy()
    order = np.argsort(-mixture.weights @ point.priors, kind="stable")
    theta[mixture.positions] = point.theta[mixture.positions[order]]
    odds = point.theta[mixture.utilities :].reshape(-1, len(order) - 1)
    odds = np.c_[np.zeros(len(odds)), odds][:, order]
    theta[mixture.utilities :] = (odds[:, 1:] - odds[:, :1]).ravel()
    return MixturePoint(mixture, theta, [point.types[k] for k in order])
