"""Entropy-regularised control at temperature T.

    V(s) = T log sum_a exp(Q(s, a) / T),    Q = r + gamma P V,    pi(a | s) = exp((Q(s, a) - V(s)) / T).

These are also the logit choice probabilities under Gumbel shocks of scale T and mean zero.
With a discount near 1, V is about 1 / (1 - gamma) times the differences that decide a choice,
so everything here works on V less a constant. At gamma = 1 the model must end (see `ending`).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from mlirl.tabular.bellman import ROUNDING, SpanRule, best_values
from mlirl.tabular.checks import check_any_discount, check_positive, check_stopping, state_vector
from mlirl.tabular.ending import Lifetime, NoFiniteValuesError, ending_policy, final_states
from mlirl.tabular.finite import prepare_periods
from mlirl.tabular.linear import Evaluator
from mlirl.tabular.mdp import MDP
from mlirl.tabular.solutions import FiniteSolution


@dataclass(frozen=True, eq=False)
class SoftSolution:
    """A soft value and the policy that is soft-greedy for it.

    Attributes:
        value: V, shape (S,).
        relative_value: V - V[0], at full precision.
        policy: probabilities, shape (S, A); 0 for an action that is not allowed.
        log_policy: their logarithms, exact even where a probability underflows; `-inf` if not allowed.
        error_bound: no entry of `value` is further than this from the optimum, rounding apart.
    """

    value: np.ndarray
    relative_value: np.ndarray
    policy: np.ndarray
    log_policy: np.ndarray
    iterations: int
    converged: bool
    error_bound: float


def soft_value_iteration(
    mdp: MDP,
    gamma: float,
    *,
    temperature: float = 1.0,
    tolerance: float = 1e-8,
    max_iterations: int = 1_000_000,
    start: ArrayLike | None = None,
) -> SoftSolution:
    """Apply the soft Bellman operator from the values `start` until V is within `tolerance` of optimal."""
    check_any_discount(gamma)
    check_positive("temperature", temperature)
    check_stopping(tolerance, max_iterations)
    if gamma == 1:
        options: dict[str, Any] = {"tolerance": tolerance, "max_iterations": max_iterations, "start": start}
        return soft_policy_iteration(mdp, gamma, temperature=temperature, **options)
    relative, rule = state_vector(start, mdp.n_states, "start"), SpanRule(gamma, tolerance)
    iterations, converged = 0, False
    while not converged and iterations < max_iterations:
        updated, _ = _soft_maximum(mdp.action_values(relative, gamma), temperature)
        converged = rule.met(updated, relative)
        relative = updated - updated.max()
        iterations += 1
    _, log_policy = _soft_maximum(mdp.action_values(relative, gamma), temperature)
    value, policy = relative + (updated.max() + rule.shift), np.exp(log_policy)
    return SoftSolution(
        value, relative - relative[0], policy, log_policy, iterations, converged, rule.error_bound
    )


def soft_policy_step(mdp: MDP, policy: ArrayLike, gamma: float, *, temperature: float = 1.0) -> SoftSolution:
    """Evaluate `policy` exactly, entropy included, and improve it once.

    The result's `value` is that of the given policy; its `policy` is the improved one.
    """
    check_any_discount(gamma)
    check_positive("temperature", temperature)
    return _iterate(mdp, mdp.checked_policy(policy), gamma, temperature, tolerance=1e-8, max_iterations=1)


def soft_policy_iteration(
    mdp: MDP,
    gamma: float,
    *,
    temperature: float = 1.0,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    start: ArrayLike | None = None,
) -> SoftSolution:
    """Repeat `soft_policy_step`, which is Newton's method on the soft Bellman equation.

    `start` is a guess at the values, such as the `relative_value` of a nearby model.
    """
    check_any_discount(gamma)
    check_positive("temperature", temperature)
    check_stopping(tolerance, max_iterations)
    guess = state_vector(start, mdp.n_states, "start")
    policy = np.exp(_soft_maximum(mdp.action_values(guess, gamma), temperature)[1])
    if gamma == 1:
        if start is not None:
            with suppress(NoFiniteValuesError):  # which may be the guess's fault
                return _iterate(mdp, policy, gamma, temperature, tolerance, max_iterations)
        policy = ending_policy(mdp, final_states(mdp))
    return _iterate(mdp, policy, gamma, temperature, tolerance, max_iterations)


def soft_backward_induction(
    mdp: MDP | Sequence[MDP],
    horizon: int,
    *,
    gamma: float = 1.0,
    terminal: ArrayLike | None = None,
    temperature: float = 1.0,
) -> FiniteSolution:
    """The logit probabilities, shape (T, S, A), of `horizon` decisions in one model or one model a period."""
    check_positive("temperature", temperature)
    periods, value = prepare_periods(mdp, horizon, gamma, terminal)
    log_policy = np.full((horizon, value.shape[1], max(model.n_actions for model in periods)), -np.inf)
    for t in reversed(range(horizon)):
        q = periods[t].action_values(value[t + 1], gamma)
        value[t], log_policy[t, :, : q.shape[1]] = _soft_maximum(q, temperature)
    return FiniteSolution(value, np.exp(log_policy), log_policy)


def _iterate(
    mdp: MDP, policy: np.ndarray, gamma: float, temperature: float, tolerance: float, max_iterations: int
) -> SoftSolution:
    final, evaluator = final_states(mdp) if gamma == 1 else None, Evaluator(gamma)
    relative, iterations, converged = np.zeros(mdp.n_states), 0, False
    while not converged and iterations < max_iterations:
        chain, flows = mdp.chain(policy)
        if policy.ndim == 2:
            flows = flows + temperature * entr(policy).sum(axis=1)
        if final is None:
            (relative, level), horizon = evaluator.relative(chain, flows, relative), 1 / (1 - gamma)
        else:
            life = Lifetime(chain, final, improved=iterations > 0)
            relative, horizon = life.total(flows), life.longest
        updated, log_policy = _soft_maximum(mdp.action_values(relative, gamma), temperature)
        policy = np.exp(log_policy)
        # Measured against one more step of the old policy, so that the linear solver's error cancels.
        improvement = updated - flows - gamma * (chain @ relative)
        if final is not None:
            improvement[final] = 0
        noise = 4 * ROUNDING * (np.abs(updated) + np.abs(flows) + chain @ np.abs(relative) + temperature)
        converged = bool((improvement <= tolerance / horizon + noise).all())
        iterations += 1
    if final is None:
        offset, error = float(level) / (1 - gamma), float(np.abs(updated - relative - level).max()) * horizon
    else:
        offset, error = 0.0, float(np.abs(improvement).max()) * horizon if converged else np.inf
    return SoftSolution(
        relative + offset, relative - relative[0], policy, log_policy, iterations, converged, error
    )


def _soft_maximum(q: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """The soft maximum over actions, and the log-probabilities that attain it."""
    best = best_values(q)
    shifted = (q - best[:, None]) / temperature
    log_total = np.log(np.exp(shifted) @ np.ones(q.shape[1]))
    return best + temperature * log_total, shifted - log_total[:, None]
