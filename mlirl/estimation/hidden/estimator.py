"""The two-stage maximum-likelihood estimator of Chang, Garcia, Wang and Sun (2023).

The reward's standard errors include the error of the dynamics. With H1 and H2 the information of the two
stages, and C the derivative of the second stage's score in the dynamics, the errors are
d dynamics = H1^-1 s1  and  d reward = H2^-1 (s2 + C d dynamics)  for scores s1 and s2
(Murphy and Topel 1985). Second derivatives are differences of the analytic gradients.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mlirl._core.errors import InputError, TrainingError
from mlirl.estimation.basics import flagged, listed, parameter_vector
from mlirl.estimation.hidden.filtering import ObservationLikelihood
from mlirl.estimation.hidden.first_stage import Peak, highest_peak, refit_dynamics, search_dynamics
from mlirl.estimation.hidden.policy import BeliefPolicy, on_grid
from mlirl.estimation.hidden.result import HiddenFit
from mlirl.estimation.hidden.second_stage import ChoiceLikelihood, check_choices, fit_reward, scored_rows
from mlirl.estimation.hidden.specification import HiddenOptions, Specification
from mlirl.estimation.inference import Maximum, infer, without
from mlirl.estimation.newton import differenced_information, invert_information, newton_step
from mlirl.estimation.result import LogLikelihood

_STEP = 1e-4
_FLAT = 1e-6
_SETTLED = 0.01  # a share of the rows


class Stages:
    """Both likelihoods at their peaks: beliefs are filtered at `peak`, and the reward is fitted from `start`.

    Attributes:
        unbounded: among the free parameters of the reward, those along which the likelihood rises for ever.
        values: all the reward's parameters, then every entry of the tables.
    """

    def __init__(
        self,
        specification: Specification,
        observations: ObservationLikelihood,
        peak: Peak,
        options: HiddenOptions,
        start: np.ndarray,
    ) -> None:
        self.specification = specification
        self.observations = observations
        self.peak = peak
        self.options = options
        self.free = np.array([name not in options.fixed for name in specification.names])
        self.choices = ChoiceLikelihood(specification, observations, peak.point, options)
        self.reward = fit_reward(self.choices, start[self.free], options)
        point, self.parameters = self.reward.point, start.copy()
        self.parameters[self.free] = point.theta
        self.values = np.concatenate([self.parameters, peak.point])
        self.log_likelihood = self.choices.log_likelihood_of_moves + point.value
        # On a slope that flattens for ever the gain vanishes, but the step stays about one logit long.
        step = np.abs(newton_step(point).change) * point.reach
        self.unbounded = (step > max(0.1, 100 * options.tolerance)) & self.reward.converged
        self.converged = bool(peak.converged and self.reward.converged and not self.unbounded.any())


def fit_hidden_state(
    specification: Specification, panel: Any, options: HiddenOptions | None = None, *, rows: Any = True
) -> HiddenFit:
    """Estimate the dynamics from the observations, then the reward from the choices. `estimate` calls this.

    Args:
        panel: a DataFrame, the path of a table, or a `Panel`, whose states are the observations.
        rows: to compare models across gaps, the rows that another fit has `known`. No others count.
    """
    specification, panel = specification.for_data(panel)
    options, panel = options or HiddenOptions(), replace(panel, next_state=None)
    if options.first_belief is None:
        options = replace(options, first_belief=specification.first_belief)
    check_choices(specification, panel)
    if not panel.followed.any():
        raise InputError(
            "Every unit has one period, which shows nothing of the dynamics. Give longer histories."
        )
    dynamics, notes = specification.dynamics.for_panel(panel)
    specification, names = replace(specification, dynamics=dynamics), specification.names
    start = parameter_vector(names, {**options.start, **options.fixed})
    # A grid that is too large is refused before the first stage spends any time.
    guess = specification.model(dynamics.guess(np.random.default_rng(0)), start)
    on_grid(guess, options.resolution, specification.features, names)
    observations = ObservationLikelihood(dynamics, panel, options.first_belief, options.burn_in)
    if options.burn_in and observations.mode == "shared":
        raise InputError("A burn-in hides the periods that show a shared first belief. Use one or the other.")
    if (options.burn_in or 0) >= panel.age.max():
        raise InputError(f"No history is longer than the burn-in of {options.burn_in} moves. Lower it.")
    search = search_dynamics(observations, starts=options.starts, seed=options.seed)
    if search.starts_at_best < 2 <= search.starts:
        notes.append("No two starts reached the best dynamics, so better ones may exist. Raise `starts`.")

    def finish(peaks: list[Peak], rows: Any) -> Stages:
        peak = highest_peak(observations, peaks)
        # Which rows can count depends on the dynamics, and those that cannot had biased them.
        settled, dropped = observations, 1.0
        while dropped > _SETTLED:
            before, settled = settled.counted.sum(), settled.settled(peak.point, rows)
            if dropped := 1 - settled.counted.sum() / before:
                peak = refit_dynamics(settled, peak.point)
        return Stages(specification, settled, peak, options, start)

    # The answer is the highest peak at which the labels mean what they say.
    stages = finish(search.peaks, rows)
    rewards = specification.rewards(stages.parameters)
    if objection := dynamics.objection(observations.tables(stages.peak.point), rewards):
        proper = [
            each for each in search.peaks if not dynamics.objection(observations.tables(each.point), None)
        ]
        if options.highest_peak or not proper:
            notes.insert(0, f"In this fit {objection}, so read the labels with care.")
        else:
            highest, stages = stages, finish(proper, stages.observations.known)
            same_rows = np.array_equal(highest.observations.known, stages.observations.known)
            gap = highest.log_likelihood - stages.log_likelihood
            if gap > 0.05 or not same_rows:
                higher = f"{gap:.1f} higher" if same_rows else "higher"
                note = f"Another peak is {higher} in log-likelihood, but there {objection}."
                notes.insert(0, f"{note} Set highest_peak to take it.")
    return _result(stages, notes, {"starts": search.starts, "starts_at_best": search.starts_at_best})


def _result(stages: Stages, notes: list[str], details: dict[str, Any]) -> HiddenFit:
    specification, observations, options = stages.specification, stages.observations, stages.options
    panel, choices, point = observations.panel, stages.choices, stages.reward.point
    names = np.array([*specification.names, *observations.names], dtype=object)
    reported, scale = names != "", float(panel.weights[panel.first].mean())
    directions = _free_directions(stages.peak.point, observations.row_of)
    scores = np.zeros((panel.units, len(point.theta) + directions.shape[1]))
    curvature: dict[str, Any] = {"scores": scores}
    curvature["unidentified"] = np.pad(stages.unbounded, (0, directions.shape[1]))
    # The bootstrap's draws would stay put along a flat direction, so it needs the curvature too.
    if options.standard_errors != "none":
        curvature = _curvature(stages, directions, scale)
    maximum = Maximum(
        parameters=dict(zip(names[reported], stages.values[reported].tolist(), strict=True)),
        jacobian=block_diag(np.eye(len(stages.free))[:, stages.free], directions)[reported],
        weights=None if panel.weight is None else panel.weights[panel.first],
        labels=panel.labels,
        refit=partial(_refit, specification, observations, stages.values, options, reported),
        **curvature,
    )
    tables = observations.tables(stages.peak.point)
    model = specification.model(tables, stages.parameters)
    fit = infer(
        maximum,
        options,
        HiddenFit,
        withhold=specification.from_table,
        method="hidden_state",
        log_likelihood=LogLikelihood(scale * point.value, scale * choices.log_likelihood_of_moves),
        converged=stages.converged,
        iterations=stages.reward.iterations,
        observations=len(scored_rows(specification, panel, choices.beliefs)),
        details={
            "gamma": specification.discount,
            "hidden_states": model.hidden_states,
            "first_belief": observations.mode,
            "burn_in": options.burn_in or 0,
            "rows_of_unknown_belief": int((~observations.known).sum()),
            "resolution": choices.grid.resolution,
            "optimizer": options.optimizer,
            "transition_parameters": int(observations.free_parameters),
            **details,
        },
        model=model,
        policy=BeliefPolicy(model, choices.grid.resolution, *point.solution),
        tables=tables,
        beliefs=choices.beliefs,
        free_parameters=int(stages.free.sum() + observations.free_parameters),
        panel=panel,
        specification=specification,
        options=options,
    )
    on_boundary = np.append(np.zeros_like(stages.free), ~directions.any(axis=1))[reported]
    warnings = _convergence_warnings(stages)
    if fit.unidentified:
        warnings.append(f"The data do not identify {listed(fit.unidentified)}: other values fit as well.")
    if on_boundary.any() and options.standard_errors != "none":
        extreme = listed(flagged(list(fit.parameters), on_boundary))
        warnings.append(f"Estimated at 0 or 1, and so given no standard error: {extreme}.")
    return replace(
        fit, covariance=without(fit.covariance, on_boundary), warnings=(*warnings, *notes, *fit.warnings)
    )


def _convergence_warnings(stages: Stages) -> list[str]:
    warnings = []
    if not stages.peak.converged:
        warnings.append("The dynamics did not converge. Try more starts, or fewer hidden states.")
    if stages.unbounded.any():
        names = listed(flagged(stages.choices.nodes.names, stages.unbounded))
        warnings.append(
            f"The reward did not converge: the likelihood rises without limit in {names}. "
            "Some action is never taken, or is predicted perfectly; add data or fix a parameter."
        )
    elif not stages.reward.converged:
        advice = "Raise max_iterations" + ", or use scoring" * (stages.options.optimizer != "scoring")
        warnings.append(f"The reward did not converge in {stages.reward.iterations} iterations. {advice}.")
    return warnings


def _refit(
    specification: Specification,
    observations: ObservationLikelihood,
    values: np.ndarray,
    options: HiddenOptions,
    reported: np.ndarray,
    units: np.ndarray,
) -> np.ndarray | None:
    """Both stages on a resample of the units, from the estimate."""
    resample, (start, point) = observations.resampled(units), np.split(values, [len(specification.names)])
    try:
        stages = Stages(specification, resample, refit_dynamics(resample, point), options, start)
    except TrainingError:
        return None
    return stages.values[reported] if stages.converged else None


def _free_directions(point: np.ndarray, row_of: np.ndarray) -> np.ndarray:
    """Columns that scale one positive entry and charge the change to the largest of its row."""
    columns = []
    for row in np.unique(row_of):
        entries = np.flatnonzero((row_of == row) & (point > 0))
        largest = entries[point[entries].argmax()]
        for entry in entries[entries != largest]:
            columns.append(np.zeros(len(point)))
            columns[-1][[entry, largest]] = point[entry], -point[entry]
    return np.reshape(columns, (len(columns), len(point))).T


def _curvature(stages: Stages, directions: np.ndarray, scale: float) -> dict[str, Any]:
    """The fields of `Maximum`, in the free parameters and the `directions`. `scale` is the mean weight."""
    observations, peak, point = stages.observations, stages.peak.point, stages.reward.point
    held, count = observations.held_first(peak), directions.shape[1]
    first, cross = np.empty((count, count)), np.empty((len(point.theta), count))
    first_scores = np.empty((observations.panel.units, count))
    for index, step in enumerate(_STEP * directions.T):
        above, above_gradient = observations.evaluate(peak + step, held)
        below, below_gradient = observations.evaluate(peak - step, held)
        first[index] = (below_gradient - above_gradient) @ directions / (2 * _STEP)
        first_scores[:, index] = (above - below) / (2 * _STEP)
        moved = ChoiceLikelihood(stages.specification, observations, peak + step, stages.options, held)
        cross[:, index] = (moved.at(point.theta, point).gradient - point.gradient) / _STEP
    # Differences leave rounding error where a likelihood is exactly flat, and would blur those directions.
    flat = np.diag(first) < _FLAT
    first[flat] = first[:, flat] = 0
    first, second = (first + first.T) / 2, point.information
    if not invert_information(second, tolerance=_FLAT)[1].any():
        second = differenced_information(point, stages.choices.moved, _STEP / point.reach)

    first_inverse, first_flat = invert_information(first, tolerance=_FLAT)
    second_inverse, second_flat = invert_information(second, tolerance=_FLAT)
    response, inverse = second_inverse @ cross, block_diag(second_inverse, first_inverse)
    inverse[: len(second), len(second) :] = response @ first_inverse
    # A reward parameter that moves with undetermined dynamics is itself undetermined.
    second_flat |= np.abs(response[:, first_flat]).sum(axis=1) > 1e-4 * np.sqrt(np.diag(second_inverse))
    return {
        "scores": scale * np.hstack([point.unit_scores, first_scores]),
        "information": scale * block_diag(second, first),
        "inverse": inverse / scale,
        "unidentified": np.concatenate([second_flat | stages.unbounded, first_flat]),
    }
