"""Fitting a tabular choice model: the first stage, the search, and how far the answer can be trusted."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.basics import GAMMA, Floats, Integers
from mlirl.estimation.discount import profile
from mlirl.estimation.estimators import Geometry
from mlirl.estimation.evidence import (
    Sensitivity,
    direct_response,
    material_shift,
    may_rest_on_guesses,
    report_unseen,
    sensitivity,
)
from mlirl.estimation.inference import Maximum, infer
from mlirl.estimation.likelihood import (
    Expansion,
    Objective,
    agent_visits,
    exact_expansion,
    second_moment,
    unit_gradients,
)
from mlirl.estimation.mixture import (
    MixturePoint,
    climb,
    first_state_groups,
    infer_types,
    search_types,
    with_shares_by_group,
)
from mlirl.estimation.model import ChoiceModel, FirstStage, Specification, Visits
from mlirl.estimation.newton import Ascent, invert_information
from mlirl.estimation.offline import OfflineModel
from mlirl.estimation.panel import Panel
from mlirl.estimation.result import Estimate, LogLikelihood
from mlirl.estimation.search import check_method, diagnose, search
from mlirl.estimation.settings import FitOptions, without_errors
from mlirl.tabular import MDP
from mlirl.tabular.ending import NoFiniteValuesError

MOST_SHOWN = 200  # moves in a message


def fit_panel(specification: Specification, panel: Panel, method: str, options: FitOptions) -> Estimate:
    """`estimate` for a tabular model, with its warnings in the fit only."""
    check_method(method)
    if options.gradients == "sampled" and method != "ml_irl":
        raise InputError(f"gradients=sampled is for ml_irl; {method} uses exact gradients.")
    stage = specification.first_stage(panel)
    if options.estimate_gamma and GAMMA in stage.model.names:
        raise InputError(f"The estimated discount is called {GAMMA}. Rename the parameter of that name.")
    if options.estimate_gamma and options.objective != "likelihood":
        raise InputError("estimate_gamma needs objective=likelihood.")
    if options.types > 1:
        fit = _fit_types(stage, panel, method, options)
    else:
        fit = _fit_one_type(specification, stage, panel, method, options)
    if isinstance(specification, OfflineModel) and may_rest_on_guesses(fit):
        _check_blind_guesses(specification, stage, panel, options)
    return fit


def _fit_one_type(
    specification: Specification, stage: FirstStage, panel: Panel, method: str, options: FitOptions
) -> Estimate:
    model, rows, asked, discount = stage.model, stage.model.located(panel), options, None
    if options.estimate_gamma:

        def at_discount(start: dict[str, float], gamma: float) -> tuple[dict[str, float], float]:
            found = search(replace(model, gamma=gamma), rows, "nfxp", without_errors(asked, start=start))
            return found.parameters if found.converged else start, found.exact.value

        discount, start = profile(at_discount, {0.0: asked.start}, model.gamma, panel.weights.mean())
        model, options = replace(model, gamma=discount.gamma), replace(options, start=start)
    solution = search(model, rows, method, options)
    free, geometry, unidentified = solution.model, solution.geometry, solution.unidentified
    found = {**options.fixed, **solution.parameters}
    parameters = {name: float(found[name]) for name in model.names}
    if discount and discount.interior:
        free = model.with_discount_feature(model.vector(found)).fixing(options.fixed)
        point = exact_expansion(free, solution.exact.objective, np.append(solution.outcome.theta, 0))
        geometry = Geometry(replace(point, curvature=None))
        unidentified = np.append(unidentified, False) | geometry.flat
    if discount:
        parameters[GAMMA], options = model.gamma, discount.applied(options)

    def refit(units: Integers) -> Floats | None:
        """Each draw estimates the transitions again, so their noise is included."""
        sample, quick = panel.take(units), without_errors(asked, start=found)
        again = _fit_one_type(specification, specification.first_stage(sample), sample, method, quick)
        lost = np.isin(free.names, again.unidentified)[: len(solution.unidentified)]
        return again.values if again.converged and not (lost & ~solution.unidentified).any() else None

    point, inverse, by_type = geometry.point, geometry.inverse_curvature(), []
    # The surrogate depends on the transitions in a second way, so only the bootstrap gives their noise.
    if model.evidence and inverse is not None and inverse.size and options.objective == "likelihood":
        direct = (point.objective.visits[:, None] * point.policy)[:, :, None] * point.scores
        by_type = [sensitivity(free.mdp, free.gamma, point.policy, point.values, direct)]
    maximum = Maximum(
        parameters=parameters,
        scores=unit_gradients(free, rows, options.objective, point.scores, point.slopes),
        inverse=inverse,
        unidentified=unidentified,
        weights=None if panel.weight is None else panel.mean_weights,
        labels=panel.labels,
        outer_product=second_moment(point.scores, point.objective.weights),
        first_stage=model.evidence.noise(by_type, model.gamma) if model.evidence and by_type else None,
        refit=refit,
    )
    counts, exact = Objective.of(free, rows, "likelihood"), solution.exact
    details = {"objective_value": exact.value, "gamma": model.gamma, "gradients": options.gradients}
    fit = infer(
        maximum,
        options,
        withhold=model.from_table,
        method=method,
        log_likelihood=LogLikelihood(counts.choice_term(exact.log_policy), stage.log_likelihood),
        converged=solution.converged,
        iterations=solution.outcome.iterations,
        objective=options.objective,
        warnings=diagnose(solution, panel.weights.mean()),
        details=details | stage.details,
        **model.fitted(rows, counts.weights, exact.policy),
    )
    fit = report_unseen(fit, rows, by_type, inverse)
    return discount.reported(fit, withhold=model.from_table) if discount else fit


def _check_blind_guesses(model: OfflineModel, stage: FirstStage, panel: Panel, options: FitOptions) -> None:
    """Refuse a fit that changes if units stay put, where nothing foretells their move."""
    blind, mdp = model.blind_guesses(panel, stage.model), stage.model.mdp
    if not blind.any():
        return
    states, actions = np.nonzero(blind)
    loops = sparse.csr_array((np.ones(len(states)), (np.flatnonzero(blind), states)), mdp.transitions.shape)
    staying = sparse.diags_array(1.0 - blind.ravel()) @ mdp.transitions + loops
    rival = stage._replace(model=replace(stage.model, mdp=MDP(staying, mdp.rewards), evidence=None))
    plain, shift = FitOptions(fixed=options.fixed, cluster=options.cluster), ""
    with suppress(NoFiniteValuesError):  # Without a discount, nobody can stay for ever.
        shift = material_shift(*(_fit_one_type(model, each, panel, "nfxp", plain) for each in (stage, rival)))
    if shift:
        shown = tuple(each[:MOST_SHOWN].tolist() for each in (states, actions, states))
        raise InputError(
            f"No move was seen after action {actions[0]} in state {states[0]}, and other states' moves do "
            f"not foretell it. If units stay put after such choices, {shift}. If the states lie on a scale, "
            "number them along it. Otherwise add the missing moves (transitions.path on the command line). "
            f"For staying put, add moves={shown}."
        )


class OneType:
    """Each unit's likelihood in `model`. A last entry of `theta` beyond the model's names is the discount.

    `counts` has a row for each unit, and a column for each state and action of the stationary model.
    """

    def __init__(
        self, model: ChoiceModel, counts: sparse.csr_array, theta: Floats, guess: Any = None
    ) -> None:
        self.utility, self.discounted = theta[: len(model.names)], len(theta) > len(model.names)
        if self.discounted and not 0 <= theta[-1] < 1:
            raise NoFiniteValuesError(f"The discount {theta[-1]} is out of range.")
        self.model = replace(model, gamma=float(theta[-1])) if self.discounted else model
        self.counts, self.theta = counts, theta
        self.solution = self.model.stationary.solve(self.utility, start=guess)
        self.log_likelihoods = counts @ self.solution.log_policy.ravel()

    def at(self, theta: Floats) -> "OneType":
        return OneType(self.model, self.counts, theta, self.solution.relative_value)

    def objective(self, weights: Floats) -> Objective:
        return Objective.counted(self.model.stationary, weights @ self.counts)

    @cached_property
    def expansion(self) -> Expansion:
        model = self.model.with_discount_feature(self.utility) if self.discounted else self.model.stationary
        theta = np.append(self.utility, [0.0] * self.discounted)
        objective = self.objective(np.ones(self.counts.shape[0]))
        return exact_expansion(model, objective, theta, guess=self.solution.relative_value)

    @cached_property
    def scores(self) -> Floats:
        return self.counts @ self.expansion.scores.reshape(-1, len(self.theta))

    def curvature(self, weights: Floats) -> tuple[Floats | None, Floats]:
        objective, point = self.objective(weights), self.expansion
        expected = second_moment(point.scores, objective.visits[:, None] * point.policy)
        if self.discounted:  # The discount's feature gives the first derivative only.
            return None, expected
        visits = agent_visits(self.model.stationary, objective, point.policy)
        return second_moment(point.scores, visits), expected

    def sensitivity(self, unit_scores: Floats) -> Sensitivity:
        policy, model = self.solution.policy, self.model.stationary
        direct = direct_response(policy, self.counts, unit_scores)
        return sensitivity(model.mdp, model.gamma, policy, self.solution.relative_value, direct)


def _fit_types(stage: FirstStage, panel: Panel, method: str, options: FitOptions) -> Estimate:
    if method not in ("nfxp", "ml_irl") or (options.objective, options.gradients) != ("likelihood", "exact"):
        raise InputError(
            "Types are fitted by EM on the exact likelihood. Leave out method, objective and gradients."
        )
    if panel.last.all():
        raise InputError(f"{options.types} types need units that are seen in several periods each.")
    model, rows, weights = stage.model, stage.model.located(panel), panel.unit_weights("Types")
    one = search(model, rows, "nfxp", options)
    free, scored, pairs = model.fixing(options.fixed), model.scored_rows(rows), one.model.mdp.rewards.size
    cells = rows.unit[scored], (rows.state * model.mdp.n_actions + rows.action)[scored]
    counts = sparse.csr_array((np.ones(scored.sum()), cells), shape=(rows.units, pairs))
    pooled, ranges = OneType(free, counts, one.outcome.theta), np.ptp(one.model.features, axis=(0, 1))
    found = search_types(pooled, free.names, options, weights=weights, ranges=ranges)
    gap = np.subtract(*(each.solution.relative_value for each in found.point.types[:2]))
    found = with_shares_by_group(found, first_state_groups(rows.state[rows.first], gap), options)
    names, unidentified, discount = list(model.names), one.unidentified, None
    if options.estimate_gamma:

        def at_discount(near: Ascent[MixturePoint], gamma: float) -> tuple[Ascent[MixturePoint], float]:
            agents = [OneType(replace(free, gamma=gamma), counts, pooled.theta)] * options.types
            again = climb(MixturePoint(near.point.mixture, near.point.theta, agents), options)
            return again, again.point.value

        discount, found = profile(at_discount, {model.gamma: found}, model.gamma, weights.mean())
        model, options = replace(model, gamma=discount.gamma), discount.applied(options)
        names.append(GAMMA)
        if discount.interior:
            found = found._replace(point=found.point.with_common(discount.gamma, 1.0, found.point.types))
            unidentified = np.append(unidentified, False)

    point, members, by_type = found.point, found.point.members, []
    if model.evidence and found.converged:
        weighted = (point.scores * own[:, None] for own in members)
        by_type = list(map(OneType.sensitivity, point.types, weighted))
    samples = [Visits.of(rows, pooled.objective(own).weights, own) for own in members]
    policies = [each.solution.policy for each in point.types]
    # Over all types, the chance of an action in a state is the mean over the units that are seen there.
    visits = np.array([each.counts.sum(axis=1, keepdims=True) + 1e-200 for each in samples])
    mean_policy = (visits * policies).sum(axis=0) / visits.sum(axis=0)
    fit = infer_types(
        found,
        pooled,
        names,
        options,
        labels=panel.labels,
        weighted=panel.weight is not None,
        unidentified=unidentified,
        first_stage=model.evidence.noise(by_type, model.gamma) if model.evidence and by_type else None,
        of_type=lambda k: {"policy": model.by_period(policies[k]), "sample": samples[k]},
        withhold=model.from_table,
        log_likelihood=LogLikelihood(point.value, stage.log_likelihood),
        details={"gamma": model.gamma, **stage.details},
        **model.fitted(rows, pooled.objective(weights).weights, mean_policy),
    )
    fit = report_unseen(fit, rows, by_type, invert_information(point.information)[0] if by_type else None)
    return discount.reported(fit, withhold=model.from_table) if discount else fit
