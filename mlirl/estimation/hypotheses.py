"""Likelihood-ratio tests between fits. Wald tests need one fit only, and are a method of `Estimate`."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, listed
from mlirl.estimation.model import ChoiceModel, Visits
from mlirl.estimation.newton import invert_information
from mlirl.estimation.result import Estimate


class LikelihoodRatio(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float


def likelihood_ratio_test(
    restricted: Estimate, *unrestricted: Estimate, degrees_of_freedom: int | None = None
) -> LikelihoodRatio:
    """Test a model against a wider one that was fitted to the same observations.

    Models that differ in their utilities are compared on the choices, since their transitions may be of
    different variables. With sampling weights or clusters, the statistic is divided by its mean design effect
    (Rao and Scott 1984), so the scale of the weights does not matter.

    Several unrestricted fits, each to its own part of the data, test whether the parts can be pooled.
    By default the degrees of freedom are the difference in the number of identified parameters, and models
    that cannot be seen to be nested are refused.
    """
    _check_alike(restricted, unrestricted)
    wider, pooling = unrestricted[0], len(unrestricted) > 1
    added = [name for name in _free(wider) if name not in _free(restricted)]
    same_moves = np.isclose(
        wider.log_likelihood.transitions, restricted.log_likelihood.transitions, rtol=1e-9
    )
    with_moves = (
        pooling or "hidden_states" in wider.details or not (added or same_moves or degrees_of_freedom)
    )
    if with_moves and not pooling and wider.details.get("states") != restricted.details.get("states"):
        raise InputError(
            "The fits have the same parameters and different states, so neither nests the other."
        )

    def size(fit: Estimate) -> int:
        return _identified(fit) + with_moves * fit.details.get("transition_parameters", 0)

    def log_likelihood(fit: Estimate) -> float:
        scale = 1 if pooling else (wider.mean_weight or 1) / (fit.mean_weight or 1)
        return scale * (fit.log_likelihood.total - (not with_moves) * fit.log_likelihood.transitions)

    counted = sum(map(size, unrestricted)) - size(restricted)
    degrees = counted if degrees_of_freedom is None else degrees_of_freedom
    if degrees < 1:
        raise InputError(
            "The unrestricted model has no more parameters than the restricted one. Give the restricted "
            "model first, or state degrees_of_freedom."
        )
    if degrees_of_freedom is None and not pooling:
        _check_nested(restricted, wider)
    statistic = 2 * (sum(map(log_likelihood, unrestricted)) - log_likelihood(restricted))
    if degrees_of_freedom is None and statistic < -1e-3 * (wider.mean_weight or 1):
        raise InputError(
            "The restricted model fits better than the unrestricted one, so it is not nested in it, or a fit "
            "stopped short of its maximum. Compare models that are not nested by score(), on other units."
        )
    statistic = max(statistic, 0.0)  # A model that nests the other can always do as well.
    effects = _design_effects(wider, [] if pooling else added, degrees)
    # Satterthwaite's approximation to a weighted sum of chi-squared variables.
    scale = (effects**2).sum() / effects.sum()
    p_value = chdtrc(effects.sum() / scale, statistic / scale)
    return LikelihoodRatio(float(statistic / effects.mean()), degrees, float(p_value))


def _check_alike(restricted: Estimate, unrestricted: tuple[Estimate, ...]) -> None:
    observations = sum(fit.observations for fit in unrestricted)
    if observations != restricted.observations:
        raise InputError(
            f"The restricted model scores {restricted.observations} observations and the unrestricted "
            f"{observations}. Fit both to the same data."
        )
    for fit in (restricted, *unrestricted):
        if fit.objective != "likelihood" or fit.method in ("ccp", "penalized", "neural"):
            raise InputError("A likelihood-ratio test needs fits at the maximum, with objective=likelihood.")
        if not (fit.converged or fit.unidentified):  # At a maximum at infinity the likelihood has settled.
            raise InputError("A fit did not converge, so it is not at its maximum. Raise max_iterations.")
        if fit.details.get("types") != restricted.details.get("types"):
            raise InputError(
                'The likelihood ratio between numbers of types is not chi-squared. Compare details["bic"].'
            )
        if fit.details.get("hidden_states") != restricted.details.get("hidden_states"):
            raise InputError(
                "The likelihood ratio between numbers of hidden states is not chi-squared. Use "
                "compare_with_observed or choose_hidden_states."
            )
        if (fit.mean_weight is None) != (restricted.mean_weight is None):
            raise InputError("One fit has weights and another has none. Fit all with the same weights.")
        if bool(fit.log_likelihood.outcomes) != bool(restricted.log_likelihood.outcomes):
            raise InputError(
                "One fit has outcome equations and another has none. Give all the same outcomes."
            )
    totals = [_choice_totals(fit) for fit in (restricted, *unrestricted)]
    if len(totals) == 2 and totals[0].size == totals[1].size and not np.allclose(totals[0], totals[1]):
        raise InputError("The fits score different choices or weights. Fit both to the same data.")


def _choice_totals(fit: Estimate) -> np.ndarray:
    """The actions' shares of the weighted choices, in rising order, if the fit keeps them."""
    totals = np.sort(fit.sample.counts.sum(axis=0)) if isinstance(fit.sample, Visits) else np.zeros(0)
    return totals / totals.sum()


def _check_nested(restricted: Estimate, wider: Estimate) -> None:
    advice = "If the first is a special case of the second, state degrees_of_freedom."
    discounts = [fit.details.get("gamma") for fit in (restricted, wider)]
    if discounts[0] != discounts[1] and GAMMA not in _free(wider):
        raise InputError(f"The fits have different discounts, {discounts[0]} and {discounts[1]}. {advice}")
    held = {name: wider.parameters[name] for name in wider.details.get("fixed", ())}
    dropped = [name for name in _free(restricted) if name not in _free(wider)]
    dropped += [name for name, value in held.items() if restricted.parameters.get(name, 0) != value]
    if dropped and not _spans(wider, restricted):
        raise InputError(
            f"The unrestricted model lacks {listed(sorted(set(dropped)))}, or holds it at another value, so "
            f"the models may not be nested. Compare them by score(), on other units. {advice}"
        )


def _spans(wider: Estimate, restricted: Estimate) -> bool:
    """Whether the wider model's terms can express the other's utility, as C(size) can express size."""
    models = wider.model, restricted.model
    if not all(isinstance(each, ChoiceModel) for each in models) or wider.types:
        return False
    allowed = wider.model.mdp.allowed
    if not np.array_equal(allowed, restricted.model.mdp.allowed):
        return False
    wide, narrow = (
        fit.model.fixing({name: fit.parameters[name] for name in fit.details["fixed"]})
        for fit in (wider, restricted)
    )
    terms = np.c_[wide.features[allowed], np.ones(allowed.sum())]
    targets = np.c_[narrow.features[allowed], narrow.mdp.rewards[allowed] - wide.mdp.rewards[allowed]]
    fitted = terms @ np.linalg.lstsq(terms, targets, rcond=None)[0]
    return bool((np.abs(fitted - targets) <= 1e-6 * np.abs(targets).max(axis=0)).all())


def _identified(fit: Estimate) -> int:
    """A direction in which the likelihood is flat is no degree of freedom."""
    if not (fit.converged and fit.undetermined) or fit.inverse_information is None:
        return len(_free(fit))
    inverse = fit.inverse_information
    return round(np.trace(inverse @ invert_information(inverse)[0]))


def _free(fit: Estimate) -> list[str]:
    """The last type's share follows from the others'."""
    names = list(fit.parameters)[: -1 if fit.types else None]
    return [name for name in names if name not in fit.details.get("fixed", ())]


def _design_effects(fit: Estimate, tested: list[str], degrees: int) -> np.ndarray:
    """The variances of the tested parameters, over those that the likelihood's curvature would give."""
    frequencies = fit.covariance_method in ("hessian", "bhhh")
    if frequencies or (fit.mean_weight is None and "clusters" not in fit.details):
        return np.ones(degrees)
    if len(tested) == degrees and fit.inverse_information is not None:
        block = np.ix_(*[[list(fit.parameters).index(name) for name in tested]] * 2)
        if np.isfinite(fit.covariance[block]).all():
            ratio = np.linalg.solve(fit.inverse_information[block], fit.covariance[block])
            return np.linalg.eigvals(ratio).real
    raise InputError(
        "With weights or clusters, the restricted model must be the unrestricted one less some of its "
        "parameters, and these need standard errors. Test other restrictions with fit.wald_test."
    )
