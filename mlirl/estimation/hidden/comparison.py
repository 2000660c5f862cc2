"""Is there a hidden state at all, how many are there, and what does it cost to ignore one?"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mlirl._core.errors import InputError, TrainingError
from mlirl.estimation.hidden.buses import BusDynamics
from mlirl.estimation.hidden.dynamics import SensorDynamics
from mlirl.estimation.hidden.estimator import fit_hidden_state
from mlirl.estimation.hidden.policy import simulate, solve
from mlirl.estimation.hidden.result import HiddenFit
from mlirl.estimation.hidden.specification import HiddenOptions, Specification, behind_observations
from mlirl.estimation.inference import run_draws
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.settings import without_errors


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The hidden-state model against the fully observed one, both scored on the same observations.

    Attributes:
        observed: the fully observed fit.
        statistic: twice the gain in total log-likelihood, with any weights scaled to a mean of 1.
        shortfall: the gain as a share of the fully observed model's log-likelihood.
        null_statistics: the statistic on each panel simulated from `observed`.
    """

    observed: HiddenFit
    statistic: float
    shortfall: float
    null_statistics: np.ndarray

    @property
    def p_value(self) -> float | None:
        """From the parametric bootstrap, so never below 1 / (draws + 1). None without draws."""
        draws = len(self.null_statistics)
        return (1 + int((self.null_statistics >= self.statistic).sum())) / (1 + draws) if draws else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "observed": self.observed.to_dict(),
            "statistic": self.statistic,
            "shortfall": self.shortfall,
            "p_value": self.p_value,
            "null_statistics": self.null_statistics.tolist(),
        }


def compare_with_observed(fit: HiddenFit, *, draws: int = 0) -> Comparison:
    """Fit the fully observed model to the same panel, and test it with `draws` simulated panels.

    The usual chi-square law does not apply: with no hidden state, the chances of moving between hidden
    states are undefined. Each draw fits both models afresh, with the seed and workers of `fit.options`.
    """
    if draws < 0:
        raise InputError(f"The number of draws cannot be negative, but is {draws}.")
    observed, options, statistics = _observed_fit(fit), fit.options, []
    if draws:
        quick = replace(without_errors(options), tolerance=max(options.tolerance, 1e-2))
        draw = partial(_null_statistic, fit.specification, observed, quick)
        statistics = run_draws(draw, draws=draws, seed=options.seed, workers=options.workers)
    gain = _log_likelihood(fit) - _log_likelihood(observed)
    return Comparison(
        observed=replace(observed, method="fully_observed"),
        statistic=2 * gain,
        shortfall=gain / abs(_log_likelihood(observed) or math.inf),
        null_statistics=np.array([value for value in statistics if value is not None]),
    )


def _log_likelihood(fit: HiddenFit) -> float:
    return fit.log_likelihood.total / (fit.mean_weight or 1)


def _observed_fit(fit: HiddenFit) -> HiddenFit:
    specification = fit.specification.fully_observed()
    options = fit.options
    dynamics = fit.specification.dynamics
    if isinstance(dynamics, BusDynamics):  # Both must cut the same increments short.
        specification = replace(specification, dynamics=replace(dynamics, hidden_states=1))
    start, fixed = (
        {name: value for name, value in given.items() if name in specification.names}
        for given in (options.start, options.fixed)
    )
    options = replace(options, first_belief=(1.0,), burn_in=0, start=start, fixed=fixed)
    return fit_hidden_state(specification, fit.panel, options, rows=fit.known)


def _null_statistic(
    hidden: Specification, null: HiddenFit, options: HiddenOptions, seed: np.random.SeedSequence
) -> float | None:
    """The statistic on a panel from the fully observed model, with the gaps and weights of the real one."""
    like = null.panel
    drawn = null.histories(like.age[like.last] + 1, seed).panel
    rows = np.flatnonzero(drawn.first)[like.unit] + like.age
    panel = replace(like, state=drawn.state[rows], action=drawn.action[rows], increment=None)
    try:
        wide = fit_hidden_state(hidden, panel, options)
    except TrainingError:
        return None
    return 2 * (_log_likelihood(wide) - _log_likelihood(_observed_fit(wide)))


@dataclass(frozen=True, eq=False)
class Selection:
    """Fits with different numbers of hidden states. They have no standard errors."""

    fits: tuple[HiddenFit, ...]

    @property
    def best(self) -> HiddenFit:
        """The fit with the lowest BIC."""
        return self.fits[int(np.argmin([row["bic"] for row in self.table()]))]

    def table(self) -> list[dict[str, Any]]:
        return [
            {
                "hidden_states": fit.model.hidden_states,
                "free_parameters": fit.free_parameters,
                "log_likelihood": _log_likelihood(fit),
                "aic": 2 * fit.free_parameters - 2 * _log_likelihood(fit),
                "bic": math.log(fit.observations) * fit.free_parameters - 2 * _log_likelihood(fit),
                "converged": fit.converged,
            }
            for fit in self.fits
        ]


def choose_hidden_states(
    candidates: Iterable[Specification], panel: Any, options: HiddenOptions | None = None
) -> Selection:
    """Fit each candidate to the same rows, and rank them by the Bayesian information criterion."""
    specifications = list(candidates)
    if len({specification.skip_first_period for specification in specifications}) != 1:
        raise InputError(
            "Give at least one candidate, and let all score the same choices (skip_first_period)."
        )
    options = without_errors(options or HiddenOptions())
    fits = [fit_hidden_state(specification, panel, options) for specification in specifications]
    # After a gap, one model may know the belief sooner than another.
    while (rows := np.all([fit.known for fit in fits], axis=0)).sum() < max(fit.known.sum() for fit in fits):
        for at, fit in enumerate(fits):
            if fit.known.sum() != rows.sum():
                fits[at] = fit_hidden_state(fit.specification, fit.panel, options, rows=rows)
    return Selection(tuple(fits))


@dataclass(frozen=True, eq=False)
class NoiseStudy:
    """The largest error of each model, "observed" and "hidden", at each level of `noise`.

    `reward_errors` are in the parameters, and `transition_errors` in P(s' | s, a).
    """

    noise: np.ndarray
    reward_errors: dict[str, np.ndarray]
    transition_errors: dict[str, np.ndarray]


def noise_study(
    model: ChoiceModel,
    parameters: Mapping[str, float],
    *,
    noise: Sequence[float] = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25),
    units: int = 2000,
    periods: int = 50,
    seed: int = 0,
) -> NoiseStudy:
    """Hide the state of a small fully observed model behind a sensor, simulate, and fit with and without it.

    The sensor names a wrong state, each as likely as another, with probability `noise`. Each unit's first
    reading comes from the same sensor, with all states equally likely beforehand. This is section 6 of
    Chang, Garcia and Wang (2022).
    """
    states, actions = model.mdp.rewards.shape
    if states < 2 or not len(noise) or not all(0 <= level <= 1 for level in noise):
        raise InputError(f"A noise study needs two states or more and levels in [0, 1], not {list(noise)}.")
    truth = model.vector(parameters)
    moves = sparse.csr_array(model.mdp.transitions).toarray().reshape(states, actions, states)
    # Any law will do for an action that is not allowed.
    moves = np.where(model.mdp.allowed[:, :, None], moves, 1 / states)
    hidden = behind_observations(model, SensorDynamics(states, states, actions))
    readings = np.arange(units) % states
    options = HiddenOptions(standard_errors="none", starts=4, seed=seed)
    errors = np.empty((2, 2, len(noise)))
    for index, level in enumerate(noise):
        sensor = np.where(np.eye(states), 1 - level, level / (states - 1))
        policy = solve(hidden.model([moves.transpose(1, 0, 2).reshape(-1, states), sensor], truth))
        first = sensor[readings]
        panel = simulate(
            policy, units=units, periods=periods, first_belief=first, first_observation=readings, seed=seed
        ).panel
        naive = fit_hidden_state(hidden.fully_observed(), panel, options)
        aware = fit_hidden_state(hidden, panel, replace(options, first_belief=first))
        fitted_moves = (naive.model.transitions[:, 0, :, :, 0], aware.model.transitions[0].sum(axis=2))
        for row, (fit, fitted) in enumerate(zip((naive, aware), fitted_moves, strict=True)):
            errors[0, row, index] = np.abs(fit.values[: len(truth)] - truth).max()
            errors[1, row, index] = np.abs(fitted - moves)[model.mdp.allowed].max()
    rewards, transitions = ({"observed": part[0], "hidden": part[1]} for part in errors)
    return NoiseStudy(np.array(noise, dtype=float), rewards, transitions)
