"""A finite horizon of T decisions: u_T is the terminal reward, and u_t = max_a r_t + gamma P_t u_(t+1)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.tabular.bellman import chosen
from mlirl.tabular.checks import check_any_discount, check_count, state_vector
from mlirl.tabular.mdp import MDP
from mlirl.tabular.solutions import FiniteSolution

_MOST_ENTRIES = 2 * 10**9


def backward_induction(
    mdp: MDP | Sequence[MDP], horizon: int, *, gamma: float = 1.0, terminal: ArrayLike | None = None
) -> FiniteSolution:
    """The best policy for `horizon` decisions, in one model or in one model a period."""
    periods, value = prepare_periods(mdp, horizon, gamma, terminal)
    policy = np.empty((horizon, value.shape[1]), dtype=np.intp)
    for t in reversed(range(horizon)):
        q = periods[t].action_values(value[t + 1], gamma)
        policy[t] = q.argmax(axis=1)
        value[t] = chosen(q, policy[t])
    return FiniteSolution(value, policy)


def finite_horizon_evaluation(
    mdp: MDP | Sequence[MDP],
    policy: Sequence[ArrayLike] | np.ndarray,
    *,
    gamma: float = 1.0,
    terminal: ArrayLike | None = None,
) -> np.ndarray:
    """The values, shape (T + 1, S), of T decision rules, each S actions or (S, A) probabilities."""
    periods, value = prepare_periods(mdp, len(policy), gamma, terminal)
    for t in reversed(range(len(policy))):
        try:
            chain, rewards = periods[t].chain(policy[t])
        except InputError as error:
            raise InputError(f"Period {t}: {error}") from None
        value[t] = rewards + gamma * (chain @ value[t + 1])
    return value


def unrolled(mdp: MDP, horizon: int, *, gamma: float = 1.0, terminal: ArrayLike | None = None) -> MDP:
    """The same problem as one stationary model: state `t * S + s` is s in period t, and the last is final.

    The terminal reward, discounted by `gamma`, joins the last period's.
    """
    terminal = prepare_periods(mdp, horizon, gamma, terminal)[1][-1]
    n_states, n_actions = mdp.rewards.shape
    blocks = [sparse.csr_array(mdp.transitions)] * (horizon - 1)
    ending = sparse.csr_array(np.ones(((n_states + 1) * n_actions, 1)))
    first_period = sparse.csr_array(((horizon * n_states + 1) * n_actions, n_states))
    transitions = sparse.hstack([first_period, sparse.block_diag([*blocks, ending])], format="csr")
    rewards = [mdp.rewards] * (horizon - 1) + [mdp.action_values(terminal, gamma)]
    return MDP(transitions, np.vstack([*rewards, np.where(np.arange(n_actions), -np.inf, 0.0)]))


def prepare_periods(
    mdp: MDP | Sequence[MDP], horizon: int, gamma: float, terminal: ArrayLike | None
) -> tuple[list[MDP], np.ndarray]:
    """Each period's model, and a table of values with its last row filled in."""
    check_any_discount(gamma)
    check_count("horizon", horizon)
    if isinstance(mdp, MDP) and horizon * mdp.n_states > _MOST_ENTRIES:
        raise InputError(
            f"A value for each of {mdp.n_states} states in {horizon} periods would take over 16 GB. "
            "Shorten the horizon, or use an infinite-horizon solver."
        )
    periods = [mdp] * horizon if isinstance(mdp, MDP) else list(mdp)
    if len(periods) != horizon:
        raise InputError(f"{horizon} decisions need {horizon} models, one a period, not {len(periods)}.")
    n_states = periods[0].n_states
    for t, model in enumerate(periods):
        if model.n_states != n_states:
            raise InputError(f"Period {t} has {model.n_states} states, but period 0 has {n_states}.")
    value = np.empty((horizon + 1, n_states))
    value[-1] = state_vector(terminal, n_states, "terminal")
    return periods, value
