"""Estimation as a constrained program (Su and Judd 2012): Bellman's equation binds the unknown values."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from mlirl.estimation.basics import Floats
from mlirl.estimation.estimators import Geometry, Outcome, Stopping, ccp, next_step
from mlirl.estimation.likelihood import Expansion, Objective, exact_expansion
from mlirl.estimation.model import ChoiceModel
from mlirl.tabular.ending import NoFiniteValuesError, final_states

RESTARTS, LONGEST_SEARCH = 5, 100


class Program:
    """The unknowns are x = (z, g, v[1:]), with theta = start + basis z and V = v + g / (1 - gamma), v[0] = 0.

    Splitting off the level g keeps the constraint v + g = logsumexp(Q) well conditioned as gamma nears 1.
    Q is linear in x, so both Hessians are weighted sums of each state's covariance of dQ / dx.
    """

    def __init__(self, model: ChoiceModel, objective: Objective, start: Floats, basis: Floats) -> None:
        states, actions = model.mdp.rewards.shape
        self.objective, self.rewards = objective, model.at(start).rewards
        features = (model.features @ basis).reshape(states * actions, basis.shape[1])
        future = model.gamma * sparse.csc_array(model.mdp.transitions)[:, 1:]
        if model.gamma == 1:  # No entropy is earned after the end.
            entropy = logsumexp(self.rewards, axis=1) * final_states(model.mdp)
            self.rewards = self.rewards - entropy[:, None]
        self.q_slopes = sparse.hstack([features, np.zeros((states * actions, 1)), future], format="csr")
        level, relative = np.ones((states, 1)), sparse.eye_array(states, format="csc")[:, 1:]
        self.value_slopes = sparse.hstack([np.zeros((states, basis.shape[1])), level, relative], format="csr")
        self.by_state = sparse.kron(sparse.eye_array(states), np.ones((1, actions)), format="csr")

    def loss(self, x: Floats) -> float:
        q = self._q(x)
        choices = self.objective.choice_term(q - logsumexp(q, axis=1, keepdims=True))
        return -float(choices + self.objective.innovations @ (self.value_slopes @ x)) / self.objective.total

    def loss_gradient(self, x: Floats) -> Floats:
        residuals = self.objective.weights - self.objective.visits[:, None] * softmax(self._q(x), axis=1)
        gradient = residuals.ravel() @ self.q_slopes + self.objective.innovations @ self.value_slopes
        return -gradient / self.objective.total

    def loss_hessian(self, x: Floats) -> Any:
        return self.bellman_hessian(x, self.objective.visits / self.objective.total)

    def bellman(self, x: Floats) -> Floats:
        return logsumexp(self._q(x), axis=1) - self.value_slopes @ x

    def bellman_jacobian(self, x: Floats) -> Any:
        return self.by_state @ self._weighted_slopes(x) - self.value_slopes

    def bellman_hessian(self, x: Floats, multipliers: Floats) -> Any:
        weighted = self._weighted_slopes(x)
        means = self.by_state @ weighted
        second = self.q_slopes.T @ weighted.multiply(np.repeat(multipliers, self.rewards.shape[1])[:, None])
        return second - means.T @ means.multiply(multipliers[:, None])

    def _q(self, x: Floats) -> Floats:
        return self.rewards + (self.q_slopes @ x).reshape(self.rewards.shape)

    def _weighted_slopes(self, x: Floats) -> Any:
        return self.q_slopes.multiply(softmax(self._q(x), axis=1).reshape(-1, 1)).tocsr()


def mpec(model: ChoiceModel, objective: Objective, start: Floats, stopping: Stopping) -> Outcome:
    """Solve the program from the better of `start` and the CCP estimate, as Su and Judd advise.

    Where a poor start makes it pay never to end, values are of order 1 / (1 - gamma), and the program
    crawls. A search that stalls so begins again from the exact values at its parameters.
    """
    origin = exact_expansion(model, objective, start)
    with suppress(NoFiniteValuesError):
        rough = ccp(model, objective, start, replace(stopping, tolerance=0.1, max_iterations=20)).theta
        if (candidate := exact_expansion(model, objective, rough)).value > origin.value:
            origin = candidate
    iterations = 0
    for _ in range(RESTARTS):
        budget = replace(stopping, max_iterations=min(LONGEST_SEARCH, stopping.max_iterations - iterations))
        outcome = _search(model, objective, origin, budget)
        iterations += outcome.iterations
        if stopping.runaway(outcome.theta).any():
            break
        origin = exact_expansion(model, objective, outcome.theta)
        if next_step(origin).distance < max(stopping.tolerance, 1e-4):
            return Outcome(outcome.theta, iterations, True, origin)
        if iterations >= stopping.max_iterations:
            break
    return Outcome(outcome.theta, iterations, outcome.converged)


def _search(model: ChoiceModel, objective: Objective, origin: Expansion, stopping: Stopping) -> Outcome:
    """SciPy's trust-region SQP, with exact sparse first and second derivatives."""
    from scipy.optimize import NonlinearConstraint, minimize  # slow to import, and only needed here

    start, basis = origin.theta, Geometry(origin).basis
    program = Program(model, objective, start, basis)
    x = np.concatenate([np.zeros(basis.shape[1] + 1), origin.values[1:]])
    x[basis.shape[1]] = program.bellman(x)[0]
    bellman = NonlinearConstraint(
        program.bellman, 0, 0, jac=program.bellman_jacobian, hess=program.bellman_hessian
    )

    def parameters(x: Floats) -> Floats:
        return start + basis @ x[: basis.shape[1]]

    with warnings.catch_warnings():
        # The caller checks the answer against the exact gradient, and says so if it falls short.
        warnings.filterwarnings("ignore", category=UserWarning, module="scipy.optimize")
        result = minimize(
            program.loss,
            x,
            jac=program.loss_gradient,
            hess=program.loss_hessian,
            constraints=bellman,
            method="trust-constr",
            callback=lambda x, _: stopping.runaway(parameters(x)).any(),
            options={
                "maxiter": stopping.max_iterations,
                "gtol": 1e-6 * stopping.tolerance,
                "xtol": 1e-10,
                # The loss is a mean, so SciPy's default penalty would dwarf it and force tiny steps.
                # The surrogate's term in V needs more, or it pays to break the constraint.
                "initial_constr_penalty": 1e-6 + np.abs(objective.innovations).sum() / objective.total,
                "initial_tr_radius": 10.0,
            },
        )
    return Outcome(parameters(result.x), result.nit, result.nit < stopping.max_iterations)
