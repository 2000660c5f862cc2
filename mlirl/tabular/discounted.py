"""The discounted criterion: v* is the fixed point of (L v)(s) = max_a r(s, a) + gamma E[v(s') | s, a].

The bounds that stop value iteration need a discount, so at gamma = 1 each solver runs policy iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlirl._core.errors import InputError
from mlirl.tabular.bellman import ROUNDING, Backup, SpanRule, best_values, chosen, without_zeros
from mlirl.tabular.checks import check_any_discount, check_count, check_stopping, state_vector
from mlirl.tabular.ending import best_ending_policy
from mlirl.tabular.evaluation import policy_evaluation
from mlirl.tabular.linear import Evaluator
from mlirl.tabular.mdp import MDP, Matrix
from mlirl.tabular.solutions import Solution


def value_iteration(
    mdp: MDP,
    gamma: float,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 1_000_000,
    start: ArrayLike | None = None,
) -> Solution:
    """Repeat v <- L v from the values `start`, until gamma / (1 - gamma) span(L v - v) <= `tolerance`.

    The value is then within `tolerance` / 2 of the optimum, and the policy loses at most `tolerance`.
    """
    check_any_discount(gamma)
    check_stopping(tolerance, max_iterations)
    if gamma == 1:
        return best_ending_policy(mdp, max_iterations)
    backup, rule = Backup(without_zeros(mdp), gamma), SpanRule(gamma, tolerance)
    value, iterations, converged = _first_values(mdp, start), 0, False
    while not converged and iterations < max_iterations:
        previous, value = value, backup.best(value)
        converged = rule.met(value, previous)
        iterations += 1
    policy = backup.table(previous).argmax(axis=1)
    return Solution(value + rule.shift, policy, iterations, converged, rule.error_bound)


def policy_iteration(
    mdp: MDP, gamma: float, *, max_iterations: int = 10_000, start: ArrayLike | None = None
) -> Solution:
    """From the policy `start`, solve v = r_d + gamma P_d v and make d greedy for v, until d is stable."""
    check_any_discount(gamma)
    check_count("max_iterations", max_iterations)
    mdp = without_zeros(mdp)
    if gamma == 1:
        return best_ending_policy(mdp, max_iterations, start)
    return iterate_policies(mdp, gamma, start, max_iterations).solution(gamma)


def modified_policy_iteration(
    mdp: MDP,
    gamma: float,
    *,
    sweeps: int = 100,
    tolerance: float = 1e-8,
    max_iterations: int = 100_000,
    start: ArrayLike | None = None,
) -> Solution:
    """Follow each v <- L v with up to `sweeps` steps v <- r_d + gamma P_d v under the greedy policy d.

    Sweeps end early once they change little. The stopping rule and its guarantee are those of
    `value_iteration`, which is the case `sweeps=0`.
    """
    check_any_discount(gamma)
    check_count("sweeps", sweeps, least=0)
    check_stopping(tolerance, max_iterations)
    if gamma == 1:
        return best_ending_policy(mdp, max_iterations)
    mdp, rule = without_zeros(mdp), SpanRule(gamma, tolerance)
    backup, first_rows = Backup(mdp, gamma), np.arange(mdp.n_states) * mdp.n_actions
    value, swept_rows = _first_values(mdp, start), np.full(mdp.n_states, -1)
    for iteration in range(1, max_iterations + 1):
        q = backup.table(value)
        policy = q.argmax(axis=1)
        rows = first_rows + policy
        previous, value = value, q.ravel()[rows]
        if (converged := rule.met(value, previous)) or iteration == max_iterations:
            break
        changed = np.count_nonzero(rows != swept_rows)
        if changed:
            chain, rewards, swept_rows = mdp.transitions[rows], mdp.rewards.ravel()[rows], rows
        # The fewer states changed their action, the likelier that this policy is worth evaluating well.
        enough = max(0.05 * rule.span * changed / mdp.n_states, tolerance * (1 - gamma) / 2)
        value = _sweep(chain, rewards, gamma, value, sweeps, enough)
    return Solution(value + rule.shift, policy, iteration, converged, rule.error_bound)


def _first_values(mdp: MDP, start: ArrayLike | None) -> np.ndarray:
    return best_values(mdp.rewards) if start is None else state_vector(start, mdp.n_states, "start")


def _sweep(
    chain: Matrix, rewards: np.ndarray, gamma: float, value: np.ndarray, sweeps: int, enough: float
) -> np.ndarray:
    next_look = 1
    for sweep in range(sweeps):
        previous, value = value, chain @ value
        value *= gamma
        value += rewards
        if sweep == next_look:
            change = value - previous
            if change.max() - change.min() <= enough:
                break
            next_look += 2 + sweep // 3
    return value


def action_elimination(
    mdp: MDP, gamma: float, *, tolerance: float = 1e-8, max_iterations: int = 1_000_000
) -> Solution:
    """Value iteration that drops each action for good once its bounds prove it not optimal.

    With v_low <= v* <= v_high, action a is not optimal if r(s, a) + gamma E[v_high(s') | s, a] < v_low(s).
    If one action is left in every state, that policy is exactly optimal, and its exact value is returned.
    """
    check_any_discount(gamma)
    check_stopping(tolerance, max_iterations)
    if gamma == 1:
        return best_ending_policy(mdp, max_iterations)
    mdp, rule = without_zeros(mdp), SpanRule(gamma, tolerance)
    sieve = Sieve(mdp, gamma)
    iterations, converged = sieve.run(rule, max_iterations)
    policy, eliminated = sieve.policy(), mdp.allowed & ~sieve.survivors()
    value = policy_evaluation(mdp, policy, gamma) if sieve.decided else sieve.value + rule.shift
    error = 0.0 if sieve.decided else rule.error_bound
    return Solution(value, policy, iterations, converged, error, eliminated=eliminated)


class Sieve:
    """Value iteration over a shrinking list of state-action pairs."""

    def __init__(self, mdp: MDP, gamma: float) -> None:
        self._shape, self._gamma = mdp.rewards.shape, gamma
        self._rows, self._matrix = np.arange(mdp.rewards.size), mdp.transitions
        self._rewards = mdp.rewards.flatten()
        self._counts = np.full(mdp.n_states, mdp.n_actions)
        self._q = self._rewards
        self.value = best_values(mdp.rewards)
        self.decided = False

    def run(self, rule: SpanRule, max_iterations: int) -> tuple[int, bool]:
        """The steps taken, and whether they met `rule` or left one action in every state."""
        for iteration in range(1, max_iterations + 1):
            if self._step(rule) or self.decided:
                return iteration, True
        return max_iterations, False

    def _step(self, rule: SpanRule) -> bool:
        """One backup and one round of elimination. Returns whether `rule` is met."""
        q = self._matrix @ (self._gamma * self.value)
        q += self._rewards
        previous, self.value = self.value, np.maximum.reduceat(q, np.cumsum(self._counts) - self._counts)
        met = rule.met(self.value, previous)
        magnitude = np.abs(self.value)
        margin = 2 * rule.error_bound + ROUNDING * (magnitude + magnitude.mean()) / (1 - self._gamma)
        alive = q >= np.repeat(self.value - margin, self._counts)
        self._rewards[~alive] = -np.inf
        left = np.count_nonzero(alive)
        self.decided = left == len(self.value)
        # Copying rows costs several backups, so the dead ones are carried along until they are the majority.
        if 2 * left <= len(q) and not self.decided:
            kept = np.flatnonzero(alive)
            self._rows, self._matrix = self._rows[kept], self._matrix[kept]
            self._rewards, q = self._rewards[kept], q[kept]
            self._counts = np.bincount(self._rows // self._shape[1], minlength=self._shape[0])
        self._q = q
        return met

    def survivors(self) -> np.ndarray:
        """Shape (S, A): the actions that may still be optimal."""
        return self._table(self._rewards) > -np.inf

    def policy(self) -> np.ndarray:
        return self._table(self._q).argmax(axis=1)

    def _table(self, by_pair: np.ndarray) -> np.ndarray:
        table = np.full(self._shape, -np.inf)
        table.ravel()[self._rows] = by_pair
        return table


@dataclass(frozen=True, eq=False)
class LastPolicy:
    """The last policy evaluated: (I - gamma P) relative + level = r, with Bellman residual `residual`."""

    policy: np.ndarray
    relative: np.ndarray
    level: float
    residual: float
    iterations: int
    converged: bool

    def solution(self, gamma: float) -> Solution:
        value = self.relative + self.level / (1 - gamma)
        return Solution(value, self.policy, self.iterations, self.converged, self.residual / (1 - gamma))


def tie_margin(best: np.ndarray, level: float, gamma: float) -> np.ndarray:
    """By state, the advantage that rounding alone could produce."""
    magnitude = np.abs(best)
    return 8 * ROUNDING * (magnitude + (abs(level) / max(1 - gamma, 0.005) + min(magnitude.max(), 1.0)))


def iterate_policies(
    mdp: MDP,
    gamma: float,
    start: ArrayLike | None,
    max_iterations: int,
    check_chain: Callable[[Matrix], None] | None = None,
) -> LastPolicy:
    """Howard's loop, for the discounted and the average criterion: improve `start` until no state gains.

    A tie keeps the current action. The default start is the first rule of the best policy for two periods.
    """
    backup, evaluator, relative = Backup(mdp, gamma), Evaluator(gamma), None
    policy = (
        backup.table(best_values(mdp.rewards)).argmax(axis=1) if start is None else mdp.checked_policy(start)
    )
    if policy.ndim != 1:
        raise InputError("Policy iteration starts from one action a state, not from probabilities.")
    first_rows = np.arange(mdp.n_states) * mdp.n_actions
    # A policy about to be replaced needs no exact values. The slack at least halves each time, and ends at 0.
    slack = 0.01 * float(np.ptp(chosen(mdp.rewards, policy)))
    caution, iteration = 1.0, 1
    while True:
        rows = first_rows + policy
        chain, rewards = mdp.transitions[rows], mdp.rewards.ravel()[rows]
        if check_chain is not None:
            check_chain(chain)
        last = iteration == max_iterations
        relative, level = evaluator.relative(chain, rewards, relative, 0.0 if last else slack)
        q = backup.table(relative)
        best = best_values(q)
        advantage, margin = best - q.ravel()[rows], tie_margin(best, float(level), gamma)
        improvable = np.flatnonzero(advantage > caution * margin)
        if last or (evaluator.exact and not improvable.size):
            residual = float(np.abs(best - relative - level).max())
            return LastPolicy(policy, relative, float(level), residual, iteration, not improvable.size)
        if not improvable.size:
            slack = 0.0
            continue
        # Slow mixing magnifies rounding, which could otherwise make tied actions take turns for ever.
        if evaluator.exact and (advantage * max(1 - gamma, 1e-6) < margin).all():
            caution *= 2
        many = 4 * improvable.size > mdp.n_states
        policy[improvable] = q.argmax(axis=1)[improvable] if many else q[improvable].argmax(axis=1)
        slack = min(slack / 2, 0.01 * float(advantage.max()))
        iteration += 1
