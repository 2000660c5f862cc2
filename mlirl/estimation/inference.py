"""From the maximum that an estimator found to an `Estimate` with its covariance.

With B the inverse of minus the Hessian and s each unit's score, the covariance is B ("hessian"),
B (sum of s s') B ("sandwich"), the inverse of that sum ("bhhh"), or that of refits to resampled units
("bootstrap"). With clusters, their sums of scores and whole clusters take the place of units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import Parallel, delayed

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers, flagged
from mlirl.estimation.newton import invert_information
from mlirl.estimation.result import Estimate

T = TypeVar("T")

FEW_CLUSTERS = 30


class FirstStageNoise(NamedTuple):
    """What each observation of a first stage, such as a transition, adds to the gradient through it."""

    influence: Floats  # (observations, unknowns), for a weight of 1
    weight: Floats
    unit: Integers  # -1 for an observation from outside the panel


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum:
    """What an estimator knows where it stopped. Derivatives are in the unknowns that it searched over.

    Attributes:
        parameters: all that are reported, by name, with the fixed ones.
        scores: shape (units, unknowns): each unit's term in the gradient, times its weight.
        information: minus the Hessian. Without it and `inverse`, there are no standard errors.
        inverse: B, if the estimator has its own. With `information` too, as for stacked stages, that is the
            variance of the gradient, and B need not be symmetric.
        jacobian: of the parameters in the unknowns. By default the unknowns are those not in `options.fixed`.
        unidentified: unknowns that the data cannot pin down, besides those flat in `information`.
        weights: each unit's sampling weight, if there are any.
        labels: each unit's name, by which its cluster is found.
        outer_product: of the scores of single choices, for "bhhh". By default that of the units.
        refit: for the bootstrap: the parameters' values for a resample of units, or None if the fit fails.
    """

    parameters: dict[str, float]
    scores: Floats
    information: Floats | None = None
    inverse: Floats | None = None
    jacobian: Floats | None = None
    unidentified: Flags | None = None
    weights: Floats | None = None
    labels: Sequence[str] = ()
    outer_product: Floats | None = None
    first_stage: FirstStageNoise | None = None
    refit: Callable[[Integers], Floats | None] | None = None


def infer(
    maximum: Maximum, options: Any, kind: Any = Estimate, /, *, withhold: bool = True, **facts: Any
) -> Any:
    """The `Estimate` at a maximum, with the standard errors that the `FitOptions` ask for.

    Args:
        kind: a subclass of `Estimate`, for a model that adds methods of its own.
        withhold: report NaN for a parameter that is not identified. `values` keeps where the search stopped.
        facts: the other fields: `method`, `log_likelihood`, `converged`, `iterations`, `observations`,
            `model`, and any more. The estimator's `warnings` say why a parameter is not identified.
    """
    names, values = list(maximum.parameters), np.array(list(maximum.parameters.values()), dtype=float)
    units, size = maximum.scores.shape
    jacobian = maximum.jacobian
    if jacobian is None:
        jacobian = np.eye(len(names))[:, [name not in options.fixed for name in names]]
    inverse, flat = maximum.inverse, np.zeros(size, dtype=bool)
    if inverse is None and maximum.information is not None:
        inverse, flat = invert_information(maximum.information)
    lost = np.abs(jacobian) @ (flat if maximum.unidentified is None else flat | maximum.unidentified) > 0

    method = covariance_method(options, weighted=maximum.weights is not None)
    clusters, warnings, draws = _clusters(maximum, options), list(facts.pop("warnings", ())), None
    count, estimated = int(clusters.max()) + 1, np.count_nonzero(jacobian, axis=1) > 0
    covariance = without(np.zeros((len(names), len(names))), estimated)
    if method == "bootstrap" and facts["converged"]:
        draws = bootstrap(maximum, clusters, options)
        if len(draws) > 1:
            covariance = np.cov(draws.T).reshape(covariance.shape) * np.outer(estimated, estimated)
        if failures := options.bootstrap_draws - len(draws):
            warnings.append(
                f"{failures} of {options.bootstrap_draws} bootstrap draws had no maximum and were left out, "
                "so the standard errors understate the uncertainty."
            )
    elif method not in ("bootstrap", "none") and inverse is not None:
        covariance = jacobian @ _covariance(method, maximum, inverse, clusters) @ jacobian.T
    if method in ("sandwich", "bootstrap") and count < FEW_CLUSTERS:
        warnings.append(
            f"The {method} standard errors rest on only {count} {'clusters' if count < units else 'units'}, "
            f"and with fewer than {FEW_CLUSTERS} they tend to be too small. Compare them with the Hessian's."
        )
    details = {"fixed": list(options.fixed), **facts.pop("details", {})}
    if count < units:
        details["clusters"] = count
    return kind(
        parameters=dict(zip(names, np.where(lost & withhold, np.nan, values).tolist(), strict=True)),
        point=values if withhold and lost.any() else None,
        covariance=without(covariance, lost),
        covariance_method=method,
        inverse_information=None if inverse is None else jacobian @ inverse @ jacobian.T,
        mean_weight=None if maximum.weights is None else float(maximum.weights.mean()),
        draws=draws,
        unidentified=flagged(names, lost),
        warnings=tuple(warnings),
        details=details,
        **{"units": units, **facts},
    )


def covariance_method(options: Any, *, weighted: bool) -> str:
    """The Hessian's errors hold only for a true likelihood of independent units."""
    plain = not weighted and options.cluster is None and options.objective == "likelihood"
    return (options.standard_errors or ("hessian" if plain else "sandwich")).replace("opg", "bhhh")


def without(covariance: Floats, unidentified: Flags) -> Floats:
    """Blank the rows and columns of the parameters that have no standard error."""
    return np.where(unidentified[:, None] | unidentified, np.nan, covariance)


def sandwich(inverse: Floats, scores: Floats) -> Floats:
    """The covariance that allows any dependence within a cluster. `scores` has one row for each."""
    if len(scores) < 2:
        raise InputError("Sandwich standard errors need at least two units. Use standard_errors=hessian.")
    influence = (scores - scores.mean(axis=0)) @ inverse.T
    return influence.T @ influence * len(scores) / (len(scores) - 1)


def _covariance(method: str, maximum: Maximum, inverse: Floats, clusters: Integers) -> Floats:
    scores, none = maximum.scores, np.zeros(0, dtype=np.int64)
    influence, weight, unit = maximum.first_stage or (scores[:0], np.zeros(0), none)
    if method == "sandwich":
        sums, inside = np.zeros((clusters.max() + 1, scores.shape[1])), unit >= 0
        influence = influence * weight[:, None]
        np.add.at(sums, clusters, scores)
        np.add.at(sums, clusters[unit[inside]], influence[inside])
        outside = influence[~inside] @ inverse.T
        return sandwich(inverse, sums) + outside.T @ outside
    if method == "bhhh":
        outer = (scores.T / (1 if maximum.weights is None else maximum.weights)) @ scores
        covariance = invert_information(outer if maximum.outer_product is None else maximum.outer_product)[0]
    elif maximum.inverse is None or maximum.information is None:
        covariance = inverse
    else:
        covariance = inverse @ maximum.information @ inverse.T
    # A transition is news given the choice before it, so its noise is independent of the choices'.
    return covariance + inverse @ (influence.T * weight) @ influence @ inverse.T


def _clusters(maximum: Maximum, options: Any) -> Integers:
    """Each unit's cluster, numbered from 0."""
    if options.cluster is None:
        return np.arange(len(maximum.scores))
    if not maximum.labels or isinstance(options.cluster, str):
        raise InputError("This model does not take clusters. Leave out cluster.")
    of_unit = {str(unit): str(group) for unit, group in dict(options.cluster).items()}
    if missing := [label for label in maximum.labels if label not in of_unit]:
        raise InputError(f"cluster does not name the cluster of unit {missing[0]}. Give one for every unit.")
    names, clusters = np.unique([of_unit[label] for label in maximum.labels], return_inverse=True)
    if len(names) < 2:
        raise InputError("All units are in one cluster. Standard errors need at least two.")
    return clusters


def bootstrap(maximum: Maximum, clusters: Integers, options: Any) -> Floats:
    """Resample whole clusters and fit again. Returns a row of parameters for each draw that gave one."""
    if maximum.refit is None:
        raise InputError("This fit has no bootstrap. Use standard_errors=sandwich.")
    if not clusters.any():
        raise InputError("The bootstrap needs at least 2 units. Use standard_errors=hessian.")
    members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])
    draw, workers = partial(_resampled, maximum.refit, members), getattr(options, "workers", 1)
    fits = run_draws(draw, draws=options.bootstrap_draws, seed=options.seed, workers=workers)
    return np.reshape([values for values in fits if values is not None], (-1, len(maximum.parameters)))


def _resampled(refit: Callable[[Integers], T], members: list[Integers], seed: np.random.SeedSequence) -> T:
    drawn = np.random.default_rng(seed).integers(len(members), size=len(members))
    return refit(np.concatenate([members[cluster] for cluster in drawn]))


def run_draws(draw: Callable[[np.random.SeedSequence], T], *, draws: int, seed: int, workers: int) -> list[T]:
    """Each draw has a seed of its own, so the number of processes changes nothing."""
    seeds = np.random.SeedSequence(seed).spawn(draws)
    # Large arrays are copied to the workers, since shared ones would be read-only.
    return Parallel(min(workers, draws), max_nbytes=None)(map(delayed(draw), seeds))
