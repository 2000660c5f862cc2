"""Fitting a life that is solved by periods: the search, the types, the discount and the standard errors."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, Floats, Integers, flagged, listed, parameter_vector
from mlirl.estimation.discount import Profile, profile
from mlirl.estimation.evidence import direct_response, with_unseen, worst_shifts
from mlirl.estimation.from_data.assumptions import check_open
from mlirl.estimation.from_data.description import Description, Transitions
from mlirl.estimation.from_data.laws import TooManyStatesError
from mlirl.estimation.from_data.life.layers import ADVICE, GUESS
from mlirl.estimation.from_data.life.likelihood import Histories, Likelihood
from mlirl.estimation.from_data.life.model import LifeModel, Sample
from mlirl.estimation.inference import FirstStageNoise, Maximum, infer
from mlirl.estimation.likelihood import second_moment
from mlirl.estimation.mixture import (
    UNBOUNDED,
    MixturePoint,
    climb,
    commonest_first,
    first_state_groups,
    infer_types,
    search_types,
    with_shares_by_group,
)
from mlirl.estimation.newton import (
    Ascent,
    invert_information,
    is_concave,
)
from mlirl.estimation.result import Estimate, LogLikelihood
from mlirl.estimation.settings import FitOptions, refuse_changed, without_errors

NEAR = 1.0  # standard errors from the maximum, within which the exact Hessian takes over
SHARP = 0.05  # a standard error of the discount that leaves no doubt that it is identified


class Point:
    """The likelihood of one type, with the attributes of a `MixturePoint`."""

    priors = 1.0

    def __init__(self, likelihood: Likelihood, weights: Floats) -> None:
        self.types, self.weights, self.theta = [likelihood], weights, likelihood.theta
        self.value, self.members = float(weights @ likelihood.log_likelihoods), weights[None]

    def moved(self, step: Floats) -> "Point":
        return Point(self.types[0].at(self.theta + step), self.weights)

    @property
    def ranges(self) -> Floats:
        return self.types[0].ranges / 4  # One type can take longer steps than a mixture.

    @cached_property
    def gradient(self) -> Floats:
        return self.weights @ self.types[0].scores

    @cached_property
    def curvature(self) -> tuple[Floats, Floats]:
        return self.types[0].curvature(self.weights)

    @property
    def information(self) -> Floats:
        return self.curvature[0 if is_concave(*self.curvature) else 1]


def fit_life(description: Description, data: Any, method: str, options: FitOptions) -> Estimate:
    """`estimate` for a life that ends, a model with outcomes, or a static logit."""
    user = "A model with outcomes" if description.utility.outcomes else "A model with gamma=0"
    honoured = {each.name for each in fields(options)} - {"objective", "gradients"}
    refuse_changed(options, " ".join(honoured), user)
    if method not in ("nfxp", "ml_irl") and not description.static:
        raise InputError(f"{user} cannot be estimated by {method}. Use nfxp.")
    if not (description.static or description.grid.has_keys):
        cause = description.why_unlisted
        raise TooManyStatesError(f"This model needs a list of its states, but {cause}. Give bins or levels.")
    if options.estimate_gamma and (description.static or GAMMA in description.names):
        raise InputError(f"To estimate the discount, start it above 0, and call no other parameter {GAMMA}.")
    panel = description.panel(data, loose=description.static)
    transitions = description.transitions(panel)
    if options.types > 1 and panel.last.all() and not description.utility.outcomes:
        raise InputError(f"{options.types} types need units that are seen in several periods each.")
    histories = Histories(description, transitions.laws, panel)
    weights = panel.unit_weights("Types") if options.types > 1 else histories.weights
    pooled = _climb(Point(_start(histories, options), weights), options, exactly=options.types == 1)
    found: Ascent[Any] = pooled if options.types == 1 else _types(pooled.point, options)
    names, asked, discount = list(description.names), options, None
    if options.estimate_gamma:
        found, discount = _with_discount(found.point, options)
        names, options = [*names, GAMMA], discount.applied(options)

    point, members = found.point, found.point.members
    description = replace(description, gamma=float(point.types[0].full[-1]))
    noise, at_guesses = _first_stage(point, transitions)
    facts: dict[str, Any] = {
        "log_likelihood": _parts(point, transitions),
        "observations": int(histories.scored.sum()),
        "details": {"gamma": description.gamma, "states": histories.life.size, **transitions.details},
        "model": LifeModel.of(description, transitions.laws, histories),
        "sample": Sample.of(histories, weights),
    }
    if options.types > 1:
        fit = infer_types(
            found,
            pooled.point.types[0],
            names,
            options,
            labels=panel.labels,
            weighted=panel.weight is not None,
            first_stage=noise,
            of_type=lambda k: {"sample": Sample.of(histories, members[k])},
            **facts,
        )
    else:
        fit = _infer(found, names, options, asked, noise, method=method, **facts)
    if fit.converged and description.may_be_closed:
        posterior = members / members.sum(axis=0)
        fitted: Any = sum(
            own[panel.unit, None] * np.exp(each.log_policy)[histories.state]
            for own, each in zip(posterior, point.types, strict=True)
        )
        check_open(description, histories.states.iloc[histories.state], panel.action, fitted)
    fit = _report_unseen(fit, point, at_guesses)
    return discount.reported(fit, withhold=True) if discount else fit


def _start(histories: Histories, options: FitOptions) -> Likelihood:
    """No utility, and least squares for the outcomes."""
    description, given = histories.description, options.start | options.fixed
    theta, stated = parameter_vector(description.names, given), np.isin(description.names, list(given))
    for outcome, each in zip(description.utility.outcomes, histories.regressions, strict=True):
        for action in np.setdiff1d(list(outcome.formulas), histories.panel.action[each.rows]):
            if [*outcome.prefixes.values()].count(outcome.prefixes[action]) == 1:
                raise InputError(
                    f"{outcome.column} is never seen after {description.actions[action]}. Drop that equation."
                )
        if each.link != "logit":
            own, unknown = theta[each.positions], ~stated[each.positions]
            left = each.values - each.offset - each.design @ own
            own += np.linalg.lstsq(each.design * unknown, left, rcond=None)[0]
            errors = each.values - each.offset - each.design @ own
            own += unknown * np.sqrt(errors**2 @ each.sigma / np.maximum(each.sigma.sum(axis=0), 1))
            if (each.sigma @ own <= 1e-9 * np.abs(each.values).max()).any():
                raise InputError(
                    f"The sigma of {outcome.column} must be above 0. If it is exact, make it a state."
                )
            theta[each.positions] = own
    free = np.flatnonzero(~np.isin(description.names, list(options.fixed)))
    return Likelihood(histories, np.append(theta, description.gamma), free)


def _remade(point: Any, gamma: float | None = None, *, freed: bool = False, exact: bool = False) -> Any:
    """The point with another discount, with the discount as one more unknown, or with the exact Hessian."""
    types = []
    for each in point.types:
        full = np.append(each.full[:-1], each.full[-1] if gamma is None else gamma)
        free = np.append(each.free, len(full) - 1) if freed else each.free
        types.append(replace(each, full=full, free=free, exact=exact, anchor=None))
    if isinstance(point, Point):
        return Point(types[0], point.weights)
    if freed:
        return point.with_common(types[0].full[-1], 50.0, types)
    return MixturePoint(point.mixture, point.theta, types)


def _climb(point: Any, options: FitOptions, *, exactly: bool = True) -> Ascent[Any]:
    """Fisher's scoring up to near the maximum, and then Newton's method."""
    tolerance, most = max(NEAR if exactly else 0.1, options.tolerance), min(options.max_iterations or 30, 30)
    rough = climb(point, replace(options, tolerance=tolerance, max_iterations=most))
    if not exactly:
        return rough
    last = climb(_remade(rough.point, exact=True), options)
    return last._replace(iterations=rough.iterations + last.iterations)


def _types(pooled: Point, options: FitOptions) -> Ascent[MixturePoint]:
    one, rough = pooled.types[0], replace(options, tolerance=max(options.tolerance, 0.05))
    histories = one.histories
    names = [histories.description.names[at] for at in one.free]
    # The starts are compared on action values that are linear about the pooled fit, and the best is solved.
    best = search_types(replace(one, anchor=one), names, rough, weights=pooled.weights, ranges=one.ranges)
    found = climb(_remade(best.point), rough)
    values = [each.agent.at_observed()[1] for each in found.point.types]
    first = histories.state[histories.panel.first]
    found = with_shares_by_group(found, first_state_groups(first, values[0] - values[1]), rough)
    last = climb(_remade(commonest_first(found.point), exact=True), options)
    return last._replace(iterations=found.iterations + last.iterations)


def _with_discount(point: Any, options: FitOptions) -> tuple[Ascent[Any], Profile]:
    """Free the discount. Unless that pins it down, the profile of the likelihood says what can be known."""
    brief = replace(options, max_iterations=min(options.max_iterations or 50, 50))
    joint, weight = _climb(_remade(point, freed=True), brief), point.weights.mean()
    inverse, flat = invert_information(joint.point.information)
    at = -1 if isinstance(point, Point) else point.mixture.utilities
    if joint.converged and not flat[at] and inverse[at, at] * weight < SHARP**2:
        return joint, Profile(joint.point.theta[at])

    def at_discount(near: Any, gamma: float) -> tuple[Any, float]:
        again = _climb(_remade(near, gamma), replace(options, tolerance=1e-3)).point
        return again, again.value

    given = point.types[0].full[-1]
    discount, best = profile(at_discount, {given: point}, given, weight)
    return _climb(_remade(best, freed=discount.interior), options), discount


def _infer(
    found: Ascent[Point], names: list[str], options: FitOptions, asked: FitOptions, noise: Any, **facts: Any
) -> Estimate:
    point, (one,) = found.point, found.point.types
    panel, description, free = one.histories.panel, one.histories.description, [names[at] for at in one.free]
    inverse, flat = invert_information(point.curvature[1])
    certain = ~flat & (np.sqrt(np.diag(inverse) * point.weights.mean()) * one.ranges > UNBOUNDED)
    concave = is_concave(*point.curvature)
    converged = found.converged and concave and not certain.any()
    stopped = not (converged or certain.any())
    notes = {
        f"The data cannot identify {listed(flagged(free, flat))}: other values give the same probabilities "
        "in every observed state. Drop a term, or hold one with the option fixed.": flat.any(),
        f"The data cannot identify {listed(flagged(free, certain))}: some choices are predicted with "
        "certainty, so the likelihood has no maximum. Add data, or use fewer parameters.": certain.any(),
        "The fit did not converge. Raise max_iterations, or try another start.": stopped,
    }

    def refit(units: Integers) -> Floats | None:
        """Each draw estimates the transitions again, so their noise is included."""
        start = dict(zip(description.names, one.full.tolist(), strict=False))
        quick = without_errors(asked, start=start)
        try:
            again = fit_life(replace(description, may_be_closed=False), panel.take(units), "nfxp", quick)
        except InputError:  # Such as an equation whose few rows were not drawn.
            return None
        return again.values if again.converged and len(again.unidentified) <= flat.sum() else None

    counts = one.histories.by_pair(panel.weights * one.histories.scored)
    maximum = Maximum(
        parameters=dict(zip(names, one.full.tolist(), strict=False)),
        scores=one.scores * point.weights[:, None],
        inverse=invert_information(point.information)[0] if concave or certain.any() else None,
        unidentified=flat | certain,
        weights=None if panel.weight is None else point.weights,
        labels=panel.labels,
        outer_product=None if one.histories.regressions else second_moment(one.choice_scores, counts),
        first_stage=noise,
        refit=refit,
    )
    warnings = [note for note, applies in notes.items() if applies]
    return infer(
        maximum, options, converged=converged, iterations=found.iterations, warnings=warnings, **facts
    )


def _parts(point: Any, transitions: Transitions) -> LogLikelihood:
    """With types, that of the choices is theirs alone, and that of the outcomes is given the choices."""
    by_type = np.transpose([each.log_likelihoods - each.of_outcomes for each in point.types])
    choices = float(point.weights @ logsumexp(by_type, axis=1, b=point.priors))
    outcomes = point.value - choices if point.types[0].histories.regressions else 0.0
    return LogLikelihood(choices, transitions.log_likelihood, outcomes)


def _first_stage(point: Any, transitions: Transitions) -> tuple[FirstStageNoise | None, Floats]:
    """`Evidence.noise` and `Evidence.at_guesses`, for a life that is solved by periods."""
    histories, size = point.types[0].histories, len(point.theta)
    layers, panel = histories.life.layers, histories.panel
    counted = {
        at: each.frequencies() for at, each in enumerate(transitions.fitted) if each.of_move is not None
    }
    used = {at for layer in layers for at in layer.outcomes or ()}
    gains = {at: np.zeros((len(law.cell) + 1, size)) for at, law in counted.items() if at in used}
    at_guesses = np.zeros((len(point.types), histories.life.guesses, size))
    if not (gains or at_guesses.size):
        return None, at_guesses
    for each, own, rows in zip(point.types, point.members, at_guesses, strict=True):
        agent, policy = each.agent, np.exp(each.log_policy)
        visits = (own @ histories.counts).reshape(histories.shape).sum(axis=1)
        spread = np.sqrt(np.cov(agent.at_observed()[1], aweights=visits, ddof=0))
        if isinstance(point, Point):
            direct = (visits[:, None] * policy)[:, :, None] * each.choice_scores
        else:
            direct = direct_response(policy, histories.counts, point.scores * own[:, None])
        for k in range(size):
            guessed = []
            for period, _, flows, passing in agent.flows(direct[:, :, k]):
                layer = layers[period]
                guessed.append(flows.ravel()[layer.guessed[0]] * layer.guessed[1])
                for at, outcomes in (layer.outcomes or {}).items() if layer.moves is not None else ():
                    gain = passing.repeat(np.diff(layer.moves.indptr)) * layer.moves.data
                    gain *= agent.gamma * agent.values[period + 1][layer.moves.indices]
                    gains[at][:, k] += np.bincount(outcomes + 1, gain, len(gains[at]))
            rows[:, k] = agent.gamma * spread * np.concatenate(guessed)
    weight = panel.weights[transitions.rows]
    parts = (counted[at].influence(own[1:], weight) for at, own in gains.items())
    influence = sum(parts, np.zeros((len(weight), size)))
    return FirstStageNoise(influence, weight, panel.unit[transitions.rows]), np.concatenate(at_guesses)


def _report_unseen(fit: Estimate, point: Any, at_guesses: Floats) -> Estimate:
    """Say which moves are guesses, and how far the estimates depend on them."""
    guessed, count = fit.model.guesses(fit.model.life), fit.model.life.guesses
    shifts = (
        worst_shifts(fit, at_guesses, invert_information(point.information)[0]) if at_guesses.size else {}
    )
    sentences = [
        f"The move after action {first}{f' and {count - 1} more' * (count > 1)} was never seen, or "
        f"would leave a column's levels, so {GUESS}."
        for first in guessed[: bool(shifts)]
    ]
    return with_unseen(
        fit, {"guessed_count": count, "guessed": guessed, "leaning": shifts}, sentences, ADVICE
    )
