"""NFXP, CCP and NPL: Newton steps on logit likelihoods, aware of directions on which the data are silent.

A direction is flat if it moves no choice probability in any observed state. It is saturated if the choices
that it moves are already predicted with certainty, so that the maximum lies at infinity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from mlirl.estimation.basics import Flags, Floats
from mlirl.estimation.likelihood import (
    Expansion,
    Objective,
    centred,
    exact_expansion,
    feature_values,
    second_moment,
)
from mlirl.estimation.model import ChoiceModel
from mlirl.estimation.newton import Step, maximize
from mlirl.tabular import soft_policy_step

FLAT = 1e-11  # eigenvalue of the regressors' correlation matrix
SATURATED = 1e-8  # information, as a share of what even odds would give
FROZEN = 1e-10  # the share at which steps stop, safely past SATURATED
RUNAWAY = 1e6  # a difference in reward, against taste shocks of scale 1
MAX_DEGREE = 4
LOGIT_ITERATIONS = 200


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """Stop once the next step is shorter than `tolerance` standard errors, or the reward runs away.

    `feature_ranges` turns parameters into differences in reward.
    """

    tolerance: float
    max_iterations: int
    feature_ranges: Floats | float = 0.0

    def runaway(self, theta: Floats) -> Flags:
        return np.abs(theta) * self.feature_ranges > RUNAWAY


class Outcome(NamedTuple):
    theta: Floats
    iterations: int
    converged: bool
    expansion: Expansion | None = None  # the estimator's own criterion at theta, if it has one to hand


class Geometry:
    """Coordinates in which a unit step moves the observed logits by one, in root mean square.

    Attributes:
        basis: shape (K, directions that are not flat).
        information: the Fisher information for each observation along each of them.
        flat: for each parameter, whether a flat direction moves it.
    """

    def __init__(self, point: Expansion) -> None:
        self.point = point
        shares = point.objective.visits[:, None] / point.objective.total
        allowed = np.isfinite(point.log_policy)
        even = allowed / allowed.sum(axis=1, keepdims=True)
        spread = second_moment(centred(point.action_slopes, even), shares * even)
        # A feature that shifts all actions alike leaves only rounding, which scaling must not magnify.
        moves = np.sqrt(np.diag(spread)) > 1e-9 * np.abs(point.action_slopes).max(axis=(0, 1))
        self._scale = np.sqrt(np.where(moves, np.diag(spread), 1.0))
        size, directions = np.linalg.eigh(spread * np.outer(moves / self._scale, moves / self._scale))
        kept = size > FLAT
        self.flat = _moved_by(directions[:, ~kept])
        basis = directions[:, kept] / np.sqrt(size[kept]) / self._scale[:, None]
        self.information, rotation = np.linalg.eigh(
            second_moment(point.scores @ basis, shares * point.policy)
        )
        self.basis = basis @ rotation
        logits = centred(np.where(allowed, point.log_policy, 0.0)[:, :, None], even)
        self._longest_step = max(5.0, float(np.sqrt(second_moment(logits, shares * even)[0, 0])))

    @property
    def saturated(self) -> Flags:
        """For each parameter, whether a saturated direction moves it."""
        directions = self.basis[:, self.information < SATURATED] * self._scale[:, None]
        return _moved_by(np.linalg.qr(directions)[0])

    def step(self, gradient: Floats) -> Step:
        """Newton's step (Fisher scoring where not concave), and its length in standard errors."""
        total = self.point.objective.total
        slope = gradient @ self.basis / total
        active = (self.information > FROZEN) | (np.abs(slope) > SATURATED)
        metric = self._concave_metric(active)
        if metric is None:
            metric = np.diag(np.maximum(self.information[active], FROZEN))
        move = np.linalg.solve(metric, slope[active])
        distance = float(np.sqrt(total * abs(move @ slope[active])))
        move /= max(1.0, float(np.linalg.norm(move)) / self._longest_step)
        return Step(self.basis[:, active] @ move, distance)

    def inverse_curvature(self) -> Floats | None:
        """Minus the inverse Hessian on the informative directions, or None if the point is no maximum."""
        active = self.information >= SATURATED
        exact = self.point.curvature is not None
        metric = self._concave_metric(active) if exact else np.diag(self.information[active])
        if metric is None:
            return None
        basis = self.basis[:, active]
        return basis @ np.linalg.solve(metric, basis.T) / self.point.objective.total

    def _concave_metric(self, active: Flags) -> Floats | None:
        if self.point.curvature is None:
            return None
        metric = self.basis[:, active].T @ self.point.curvature @ self.basis[:, active]
        metric /= self.point.objective.total
        return metric if np.linalg.eigvalsh(metric).min(initial=1) > FROZEN else None


def _moved_by(orthonormal: Floats) -> Flags:
    return (orthonormal**2).sum(axis=1) > 1e-6


def next_step(point: Expansion) -> Step:
    return Geometry(point).step(point.gradient)


def climb(
    point: Expansion, stopping: Stopping, move: Callable[[Expansion, Floats], Expansion] = Expansion.moved
) -> Outcome:
    """Maximise the pseudo-likelihood at `point`, or with a `move` that solves the model, the exact one."""
    point, iterations, converged = maximize(
        point,
        move,
        direction=next_step,
        tolerance=stopping.tolerance,
        max_iterations=stopping.max_iterations,
        abandon=lambda point: stopping.runaway(point.theta).any(),
    )
    return Outcome(point.theta, iterations, converged, point)


def nfxp(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Outcome:
    """The nested fixed point estimator (Rust 1987): solve the model exactly at each trial."""

    def solve_again(point: Expansion, step: Floats) -> Expansion:
        return exact_expansion(model, objective, point.theta + step, guess=point.values + point.slopes @ step)

    return climb(exact_expansion(model, objective, start), stopping, solve_again)


def ccp(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Outcome:
    """The two-step estimator of Hotz and Miller (1993), in its pseudo-likelihood form."""
    policy = smoothed_frequencies(model, objective)
    return climb(pseudo_likelihood(model, objective, start, policy), stopping)


def npl(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Outcome:
    """Nested pseudo-likelihood (Aguirregabiria and Mira 2002): repeat CCP on its own fitted probabilities."""
    theta, policy = start, smoothed_frequencies(model, objective)
    inner = replace(stopping, tolerance=stopping.tolerance / 10, max_iterations=LOGIT_ITERATIONS)
    damping, last_shift = 1.0, np.zeros_like(policy)
    for iteration in range(1, stopping.max_iterations + 1):
        point = pseudo_likelihood(model, objective, theta, policy)
        distance = next_step(point).distance
        if distance < stopping.tolerance and np.abs(point.policy - policy).max() < stopping.tolerance:
            return Outcome(theta, iteration, True)
        step = climb(point, inner).theta - theta
        # On small samples the plain iteration can swing about its fixed point for ever.
        shift = objective.visits[:, None] * (point.moved(step).policy - point.policy)
        swings = np.vdot(shift, last_shift) < -0.5 * np.vdot(last_shift, last_shift)
        damping, last_shift = damping / 2 if swings else min(1.0, 1.1 * damping), shift
        point = point.moved(damping * step)
        theta, policy = point.theta, point.policy
        if stopping.runaway(theta).any():
            break
    return Outcome(theta, iteration, False)


def pseudo_likelihood(model: ChoiceModel, objective: Objective, theta: Floats, policy: Floats) -> Expansion:
    """The objective of an agent who chooses well today, and expects to follow `policy` afterwards."""
    response = soft_policy_step(model.at(theta), policy, model.gamma)
    return Expansion(
        objective, theta, response.log_policy, response.relative_value, *feature_values(model, policy)
    )


def smoothed_frequencies(model: ChoiceModel, objective: Objective) -> Floats:
    """Each state's observed choice shares, shrunk towards a smooth fit by the amount that predicts best.

    Raw shares are 0 or undefined in thinly observed states. The shrinkage fades as a state's data grow
    unless the smooth fit is right, so the result is consistent either way.
    """
    counts, visits = objective.weights, objective.visits[:, None]
    smooth = np.maximum(_polynomial_logit(model, objective), 1e-12) * model.mdp.allowed
    smooth /= smooth.sum(axis=1, keepdims=True)
    states, actions = np.nonzero(counts)
    seen = counts[states, actions]
    held_out = np.minimum(seen, 1)

    def leave_one_out(strength: float) -> float:
        rest = seen - held_out + strength * smooth[states, actions]
        return float(seen @ np.log(rest / (visits[states, 0] - held_out + strength)))

    strength = max(np.logspace(0, 6, 25), key=leave_one_out)
    return (counts + strength * smooth) / (visits + strength)


def _polynomial_logit(model: ChoiceModel, objective: Objective) -> Floats:
    """A logit in powers of the state, of the degree that Akaike's criterion picks; constant if unordered."""
    states, actions = objective.weights.shape
    observed = np.flatnonzero(objective.visits)
    # Held level outside the observed range, where a polynomial would run wild.
    position = np.interp(np.arange(states), [observed[0], max(observed[-1], observed[0] + 1)], [-1, 1])
    even = log_softmax(np.where(model.mdp.allowed, 0.0, -np.inf), axis=1)
    choices = Objective(objective.weights, np.zeros(states), objective.starts)
    fits, rough = [], Stopping(tolerance=1e-3, max_iterations=LOGIT_ITERATIONS)
    for degree in range(MAX_DEGREE + 1 if model.ordered else 1):
        basis = np.polynomial.legendre.legvander(position, degree)
        regressors = np.einsum("sd,ab->sabd", basis, np.eye(actions)[:, 1:]).reshape(states, actions, -1)
        size = regressors.shape[2]
        no_future = np.zeros(states), np.zeros((states, size))
        origin = Expansion(choices, np.zeros(size), even, *no_future, regressors)
        fits.append(origin.moved(climb(origin, rough).theta))
    return max(fits, key=lambda fit: fit.value - len(fit.theta)).policy
