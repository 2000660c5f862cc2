"""The discounted criterion as a pair of linear programs, for positive state weights alpha.

    primal:  min alpha . v   such that  v(s) - gamma sum_s' p(s' | s, a) v(s') >= r(s, a)
    dual:    max r . x       such that  sum_a x(j, a) - gamma sum_s,a p(j | s, a) x(s, a) = alpha(j),  x >= 0

A basis is a deterministic policy, and the optimal one is the same for every alpha. It is found by the simplex
method with block pivots: every state's best column enters at once, which visits the same bases as policy
iteration (Puterman 1994, 6.9). HiGHS is the independent alternative. v and x are computed from the basis at
full precision, since HiGHS drops small coefficients and works to 1e-9 at best.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.tabular.bellman import SpanRule, best_values, without_zeros
from mlirl.tabular.checks import check_any_discount, state_vector
from mlirl.tabular.discounted import Sieve, policy_iteration
from mlirl.tabular.evaluation import occupancy, policy_evaluation
from mlirl.tabular.linear import Evaluator
from mlirl.tabular.mdp import MDP
from mlirl.tabular.solutions import Solution

_ELIMINATION_BACKUPS = 200
_MANY_STATES = 10_000


def linear_program(
    mdp: MDP, gamma: float, *, weights: ArrayLike | None = None, eliminate: bool = False, highs: bool = False
) -> Solution:
    """Solve the primal program. `weights` is alpha, uniform by default.

    With `highs`, a general solver finds the basis: far slower, but a check that shares nothing with the other
    solvers. With `eliminate`, action elimination first removes constraints that cannot bind.
    """
    return _solve(mdp, gamma, weights, eliminate, highs, dual=False)


def dual_linear_program(
    mdp: MDP, gamma: float, *, weights: ArrayLike | None = None, eliminate: bool = False, highs: bool = False
) -> Solution:
    """Solve the dual program; x is the result's `occupancy`. The options are those of `linear_program`."""
    return _solve(mdp, gamma, weights, eliminate, highs, dual=True)


def _solve(
    mdp: MDP, gamma: float, weights: ArrayLike | None, eliminate: bool, highs: bool, dual: bool
) -> Solution:
    check_any_discount(gamma)
    n = mdp.n_states
    alpha = np.full(n, 1 / n) if weights is None else state_vector(weights, n, "weights")
    if alpha.min() < 0:
        raise InputError(f"weights is {alpha.min():g} in state {alpha.argmin()}; it cannot be negative.")
    if gamma == 1 and (highs or eliminate):
        raise InputError("gamma=1 is out of range for highs and eliminate. Leave them out.")
    mdp = without_zeros(mdp)
    if eliminate:
        sieve = Sieve(mdp, gamma)
        sieve.run(SpanRule(gamma, tolerance=0.0), _ELIMINATION_BACKUPS)
        mdp = mdp.with_rewards(np.where(sieve.survivors(), mdp.rewards, -np.inf))
    best = _by_highs(mdp, gamma, dual) if highs else policy_iteration(mdp, gamma)
    if gamma == 1:
        return replace(best, occupancy=occupancy(mdp, best.policy, gamma, alpha))
    # On a small model, the checks in `occupancy` would cost as much as the solve.
    basis, visits = np.arange(n) * mdp.n_actions + best.policy, np.zeros(mdp.rewards.shape)
    visits.ravel()[basis] = Evaluator(gamma).distribution(mdp.transitions[basis], alpha) / (1 - gamma)
    return replace(best, occupancy=visits)


def _by_highs(mdp: MDP, gamma: float, dual: bool) -> Solution:
    from scipy.optimize import linprog  # slow to import, and only needed here

    n, rows = mdp.n_states, np.flatnonzero(mdp.allowed)
    if n > _MANY_STATES:
        logging.getLogger(__name__).warning(
            "HiGHS can take hours on %d states. Without highs, the answer is the same.", n
        )
    own_state = sparse.csr_array((np.ones(len(rows)), rows // mdp.n_actions, np.arange(len(rows) + 1)))
    matrix = own_state - gamma * sparse.csr_array(mdp.transitions[rows])
    # HiGHS's tolerances are absolute, so it is given weights of 1 and rewards of typical size 1.
    rewards = mdp.rewards.ravel()[rows]
    rewards = rewards / (np.median(np.abs(rewards[rewards != 0])) if rewards.any() else 1.0)
    program: dict[str, Any]
    if dual:
        program = {"c": -rewards, "A_eq": matrix.T, "b_eq": np.ones(n), "bounds": (0, None)}
    else:
        program = {"c": np.ones(n), "A_ub": -matrix, "b_ub": -rewards, "bounds": (None, None)}
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": False}
    result = linprog(**program, method="highs-ipm", options=options)
    if not result.success:
        result = linprog(**program, method="highs-ds")
    if not result.success:
        raise InputError(
            f"HiGHS could not solve the linear program at gamma={gamma}: {result.message} "
            "Leave out highs, to cope with a discount near 1 and with rewards of very different sizes."
        )
    visits = np.full(mdp.rewards.shape, -np.inf)
    visits.ravel()[rows] = result.x if dual else -result.ineqlin.marginals
    policy = visits.argmax(axis=1)
    value = policy_evaluation(mdp, policy, gamma)
    residual = float(np.abs(best_values(mdp.action_values(value, gamma)) - value).max())
    return Solution(value, policy, int(result.nit), True, residual / (1 - gamma))
