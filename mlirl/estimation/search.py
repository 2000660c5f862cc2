"""Run an estimator, then judge its answer by the exact objective, whatever it says of itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, flagged, listed
from mlirl.estimation.estimators import Geometry, Outcome, Stopping, ccp, next_step, nfxp, npl
from mlirl.estimation.likelihood import Expansion, Objective, exact_expansion
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.mpec import mpec
from mlirl.estimation.panel import Panel
from mlirl.estimation.settings import TOLERANCE, FitOptions
from mlirl.estimation.single_loop import exact_ml_irl, sampled_ml_irl
from mlirl.tabular.ending import NoFiniteValuesError, ending_policy, final_states

ESTIMATORS = {"nfxp": nfxp, "ccp": ccp, "npl": npl, "mpec": mpec, "ml_irl": exact_ml_irl}
# How many standard errors from the exact maximum an estimate may lie and still count as converged.
ACCEPTED_DISTANCE = {"exact": 1e-3, "sampled": 0.1}
LOWER_DISCOUNTS = (0.5, 0.9, 0.99, 0.999, 0.9999)


class Solution(NamedTuple):
    model: ChoiceModel  # stationary, and of the free parameters only
    outcome: Outcome
    exact: Expansion
    geometry: Geometry  # of the criterion that the estimator maximised
    distance: float
    saturated: Flags
    runaway: Flags
    converged: bool

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.model.names, self.outcome.theta.tolist(), strict=True))

    @property
    def unidentified(self) -> Flags:
        return self.geometry.flat | self.saturated | self.runaway


def check_method(method: str) -> None:
    if method not in ESTIMATORS:
        raise InputError(f"method={method} is not known. Choose from {', '.join(ESTIMATORS)}.")


def search(model: ChoiceModel, panel: Panel, method: str, options: FitOptions) -> Solution:
    """`panel` is located in `model`."""
    start = model.vector(options.start)[[name not in options.fixed for name in model.names]]
    model = model.stationary.fixing(options.fixed)
    objective = Objective.of(model, panel, options.objective)
    sampled, scale = options.gradients == "sampled", float(np.sqrt(panel.weights.mean()))
    stopping = Stopping(
        tolerance=options.tolerance * scale,
        max_iterations=options.max_iterations or (200 if sampled else 500),
        feature_ranges=np.ptp(model.features, axis=(0, 1)),
    )
    if model.gamma == 1:
        start = finite_start(model, objective, start, stopping)
    if sampled:
        outcome = sampled_ml_irl(
            model, objective, start, stopping, trajectories=options.trajectories, seed=options.seed
        )
    else:
        outcome = ESTIMATORS[method](model, objective, start, stopping)
    own = outcome.expansion
    exact = own if own and own.curvature is not None else exact_expansion(model, objective, outcome.theta)
    geometry = Geometry(own or exact)
    distance = geometry.step(geometry.point.gradient).distance / scale
    near = distance < max(10 * options.tolerance, ACCEPTED_DISTANCE[options.gradients])
    saturated = geometry.saturated
    if method in ("ccp", "mpec") or sampled or options.tolerance > TOLERANCE:
        # These stop too soon to tell a maximum at infinity from a finite one, so look ahead.
        closer = replace(stopping, tolerance=TOLERANCE * scale, max_iterations=100)
        ahead = nfxp(model, objective, outcome.theta, closer)
        if ahead.converged and ahead.expansion:
            saturated = saturated | Geometry(ahead.expansion).saturated
    at_maximum = near and not saturated.any() and geometry.inverse_curvature() is not None
    runaway = stopping.runaway(outcome.theta)
    converged = outcome.converged and at_maximum and not runaway.any()
    return Solution(model, outcome, exact, geometry, distance, saturated, runaway, converged)


def finite_start(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Floats:
    """Undiscounted, a reward near 0 makes wandering pay for ever. Fits with a discount lead out of that."""
    final = final_states(model.mdp)
    policy = ending_policy(model.mdp, final)  # refuses a model that cannot end
    # Under a discount, a final state with several actions would earn entropy for ever.
    idle = final[:, None] & (np.arange(model.mdp.n_actions) != policy[:, None])
    ending = model.mdp.with_rewards(np.where(idle, -np.inf, model.mdp.rewards))
    for gamma in LOWER_DISCOUNTS:
        try:
            model.solve(start)
            return start
        except NoFiniteValuesError:
            discounted = replace(model, mdp=ending, gamma=gamma)
            choices = Objective.counted(discounted, (objective.weights * ~idle).ravel())
            start = nfxp(discounted, choices, start, replace(stopping, tolerance=0.1)).theta
    model.solve(start)
    return start


def diagnose(solution: Solution, mean_weight: float) -> list[str]:
    model, geometry = solution.model, solution.geometry
    if solution.runaway.any():
        return [
            f"The fit did not converge: {listed(flagged(model.names, solution.runaway))} grew without bound. "
            "Try another estimation.start. On short panels the surrogate may have no maximum; "
            "use estimation.objective=likelihood there."
        ]
    warnings = []
    if geometry.flat.any():
        warnings.append(
            f"The data cannot identify {listed(flagged(model.names, geometry.flat))}: other values give "
            "the same choice probabilities in every observed state. Drop a feature, or hold one with "
            "estimation.fixed."
        )
    if solution.saturated.any():
        never = (geometry.point.objective.weights.sum(axis=0) == 0) & model.mdp.allowed.any(axis=0)
        cause = "some choices are predicted with certainty"
        if never.any():
            cause = f"action {model.actions[int(never.argmax())]} is never taken"
        warnings.append(
            f"The data cannot identify {listed(flagged(model.names, solution.saturated))}: {cause}, so the "
            "objective has no maximum and the fit did not converge. Add data, or use fewer parameters."
        )
    elif not solution.converged:
        warnings.append(
            f"The fit did not converge: after {solution.outcome.iterations} iterations the next step is "
            f"{solution.distance:.2g} standard errors long. Raise estimation.max_iterations, or try another "
            "estimation.start or estimator."
        )
    elif (
        geometry.point is not solution.exact
        and (gap := next_step(solution.exact).distance / mean_weight**0.5) > 1
    ):
        warnings.append(
            f"The CCP estimate lies {gap:.2g} standard errors from the maximum, so its first stage is poor. "
            "Prefer npl or nfxp on these data."
        )
    return warnings
