"""A finite Markov decision process, with dense or sparse transitions."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.tabular.checks import as_floats

Matrix = Any  # a two-dimensional ndarray or a csr_array

# Loose enough for probabilities stored in single precision.
_ROW_SUM_TOLERANCE = 1e-6


class MDP:
    """Transition probabilities p(s' | s, a) and rewards r(s, a) over S states and A actions.

    Args:
        transitions: an array `P[s, a, s']`; or a matrix of shape (S * A, S), dense or sparse, whose row
            `s * A + a` is p(. | s, a); or a list of A sparse matrices of shape (S, S), one an action.
        rewards: `R[s, a]`, with `-inf` for an action that is not allowed. Its row of transitions is ignored.
            Or `R[s, a, s']`, which is replaced by its expectation.

    Attributes:
        transitions: always the (S * A, S) matrix, an ndarray or a `csr_array`. A dense array that needs
            no rescaling is shared with the caller and not copied, so leave it unchanged.
        rewards: shape (S, A).
        allowed: shape (S, A), true where the reward is finite.
    """

    def __init__(self, transitions: Any, rewards: ArrayLike) -> None:
        rewards = as_floats(rewards, "R")
        if rewards.ndim == 3 and rewards.size:
            transitions = _stacked(transitions, *rewards.shape[:2])
            rewards = expected(rewards, transitions)
        self.rewards = _checked_rewards(rewards)
        self.allowed = self.rewards > -np.inf
        self.n_states, self.n_actions = self.rewards.shape
        self.transitions: Matrix = _stochastic(_stacked(transitions, *self.rewards.shape), self.allowed)

    def __repr__(self) -> str:
        layout = "sparse" if self.is_sparse else "dense"
        return f"MDP({self.n_states} states, {self.n_actions} actions, {layout})"

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.transitions, np.ndarray)

    @property
    def uniform_policy(self) -> np.ndarray:
        """Shape (S, A): each allowed action is as likely as another."""
        return self.allowed / self.allowed.sum(axis=1, keepdims=True)

    def with_rewards(self, rewards: ArrayLike) -> "MDP":
        """The same transitions, shared and not checked again, under new rewards.

        An action that is not allowed here stays so, whatever its new reward.
        """
        rewards = as_floats(rewards, "R")
        if rewards.shape == (*self.rewards.shape, self.n_states):
            rewards = expected(rewards, self.transitions)
        if rewards.shape != self.rewards.shape:
            raise InputError(f"R has shape {rewards.shape}, but the model needs {self.rewards.shape}.")
        model = copy.copy(self)
        model.rewards = _checked_rewards(np.where(self.allowed, rewards, -np.inf))
        model.allowed = model.rewards > -np.inf
        return model

    def expect(self, values: np.ndarray) -> np.ndarray:
        """E[values(s') | s, a]: shape (S,) gives (S, A), and (S, K) gives (S, A, K)."""
        return (self.transitions @ values).reshape(self.rewards.shape + values.shape[1:])

    def action_values(self, values: np.ndarray, gamma: float) -> np.ndarray:
        """r(s, a) + gamma E[values(s') | s, a], shape (S, A)."""
        q = self.expect(gamma * values)
        q += self.rewards
        return q

    def chain(self, policy: ArrayLike) -> tuple[Matrix, np.ndarray]:
        """The (S, S) transitions and the (S,) rewards under a policy: S actions or (S, A) probabilities."""
        policy = self.checked_policy(policy)
        if policy.ndim == 1:
            rows = np.arange(self.n_states) * self.n_actions + policy
            return self.transitions[rows], self.rewards.ravel()[rows]
        rewards = (policy * np.where(self.allowed, self.rewards, 0.0)).sum(axis=1)
        if not self.is_sparse:
            return (policy[:, None, :] @ self.transitions.reshape(*policy.shape, -1))[:, 0], rewards
        pairs = np.arange(policy.size + 1, dtype=self.transitions.indptr.dtype)
        mixture = sparse.csr_array((policy.ravel(), pairs[:-1], pairs[:: self.n_actions].copy()))
        return mixture @ self.transitions, rewards

    def checked_policy(self, policy: ArrayLike) -> np.ndarray:
        """`policy` as S integer actions or (S, A) probabilities, or an `InputError` that names the state."""
        table = as_floats(policy, "The policy")
        if table.shape == (self.n_states,):
            known = (table >= 0) & (table < self.n_actions) & (table == np.floor(table))
            actions = np.where(known, table, 0).astype(np.intp)
            valid = known & self.allowed[np.arange(self.n_states), actions]
            if not valid.all():
                state = int(valid.argmin())
                raise InputError(f"The policy takes action {table[state]:g} in state {state}: not allowed.")
            return actions
        if table.shape != self.rewards.shape:
            raise InputError(
                f"The policy has shape {table.shape}. Give one action a state, ({self.n_states},), "
                f"or probabilities, {self.rewards.shape}."
            )
        sums = table.sum(axis=1)
        valid = (table >= 0).all(axis=1) & (np.abs(sums - 1) <= _ROW_SUM_TOLERANCE)
        if not valid.all():
            state = int(valid.argmin())
            raise InputError(f"The policy's row for state {state} is not a distribution: {table[state]}.")
        if table[~self.allowed].any():
            state, action = np.argwhere((table > 0) & ~self.allowed)[0]
            raise InputError(f"The policy takes action {action} in state {state}: not allowed.")
        return table / sums[:, None]


def expected(rewards: np.ndarray, transitions: Matrix) -> np.ndarray:
    """R[s, a, s'] as R[s, a]. The reward of a move that cannot happen is ignored, unless all are -inf."""
    if rewards.shape[2] != len(rewards):
        raise InputError(f"R has shape {rewards.shape}, but must be R[s, a] or R[s, a, s'].")
    by_pair, moves = rewards.reshape(-1, len(rewards)), sparse.coo_array(transitions)
    possible = moves.data > 0
    rows, chances = moves.row[possible], moves.data[possible]
    totals = np.bincount(rows, chances * by_pair[rows, moves.col[possible]], len(by_pair))
    sums = np.bincount(rows, chances, len(by_pair))
    means = np.where((by_pair == -np.inf).all(axis=1), -np.inf, totals / np.where(sums > 0, sums, 1))
    return means.reshape(rewards.shape[:2])


def _checked_rewards(data: ArrayLike) -> np.ndarray:
    rewards = np.array(as_floats(data, "R"), order="C")
    if rewards.ndim != 2 or rewards.size == 0:
        raise InputError(
            f"R has shape {rewards.shape}, but must be R[s, a] or R[s, a, s'], with at least one of each."
        )
    if not rewards.max() < np.inf:
        state, action = np.argwhere(~(rewards < np.inf))[0]
        raise InputError(
            f"R is {rewards[state, action]} at state {state}, action {action}. "
            "A reward is finite, or -inf for an action that is not allowed."
        )
    if rewards.min() == -np.inf and (stuck := np.flatnonzero(rewards.max(axis=1) == -np.inf)).size:
        raise InputError(
            f"No action is allowed in state {stuck[0]}: all its rewards are -inf. "
            "For a final state, allow one action that stays there with reward 0."
        )
    return rewards


def _stacked(transitions: Any, n_states: int, n_actions: int) -> Matrix:
    """Any accepted layout as the (S * A, S) matrix."""
    if isinstance(transitions, list | tuple) and any(map(sparse.issparse, transitions)):
        shapes = [np.shape(block) for block in transitions]
        if shapes != [(n_states, n_states)] * n_actions:
            raise InputError(
                f"R calls for {n_actions} matrices of shape {(n_states,) * 2}, but P has {shapes}."
            )
        by_action = sparse.vstack([sparse.csr_array(block) for block in transitions], format="csr")
        transitions = by_action[np.arange(n_states * n_actions).reshape(n_actions, -1).T.ravel()]
    if not sparse.issparse(transitions):
        transitions = as_floats(transitions, "P")
    cube, stacked = (n_states, n_actions, n_states), (n_states * n_actions, n_states)
    if transitions.shape not in (cube, stacked):
        swapped = transitions.shape == (n_actions, n_states, n_states)
        raise InputError(
            f"P has shape {transitions.shape}, but R has {n_states} states and {n_actions} actions, so P "
            f"must be {cube} or {stacked}."
            + (" Put the state first: P.transpose(1, 0, 2)." if swapped else "")
        )
    if not sparse.issparse(transitions):
        return transitions.reshape(stacked)
    matrix = sparse.csr_array(transitions.reshape(stacked))
    # SciPy does not check the indices of a matrix built from its parts, and would read outside memory.
    if matrix.indices.min(initial=0) < 0 or matrix.indices.max(initial=0) >= n_states:
        entry = np.argmax((matrix.indices < 0) | (matrix.indices >= n_states))
        state, action = divmod(int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, n_actions)
        raise InputError(
            f"P leads from state {state} under action {action} to state {matrix.indices[entry]}, "
            f"but the states are 0 to {n_states - 1}."
        )
    # Products are bound by memory traffic, so narrow indices are faster.
    index = np.int32 if max(matrix.nnz, stacked[0]) < 2**31 - 1 else np.int64
    parts = as_floats(matrix.data, "P").copy(), matrix.indices.astype(index), matrix.indptr.astype(index)
    matrix = sparse.csr_array(parts, shape=stacked)
    matrix.sum_duplicates()
    return matrix


def _stochastic(matrix: Matrix, allowed: np.ndarray) -> Matrix:
    """Check the rows of allowed actions and rescale them to sum to one. Invalid other rows are emptied."""
    used = allowed.ravel()
    if sparse.issparse(matrix):
        if not used.all():
            matrix.data[np.repeat(~used, np.diff(matrix.indptr))] = 0
        if not matrix.data.all():
            matrix.eliminate_zeros()
        entries = matrix.data
    else:
        entries = matrix = np.ascontiguousarray(matrix)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = matrix @ np.ones(matrix.shape[1])
    if entries.min(initial=0) >= 0 and ((np.abs(sums - 1) <= 1e-14) | (~used & (sums == 0))).all():
        return matrix
    if not sparse.issparse(matrix):
        entries = matrix = np.where(used[:, None], matrix, 0.0)
    sums[~used] = 1
    if not entries.min(initial=0) >= 0:
        cells = sparse.coo_array(matrix)
        first = np.argmin(cells.data >= 0)
        state, action = divmod(int(cells.row[first]), allowed.shape[1])
        raise InputError(
            f"P is {cells.data[first]:g} from state {state} under action {action} to state "
            f"{cells.col[first]}. A probability is from 0 to 1."
        )
    wrong = np.flatnonzero(~(np.abs(sums - 1) <= _ROW_SUM_TOLERANCE))
    if wrong.size:
        state, action = divmod(int(wrong[0]), allowed.shape[1])
        others = f" ({wrong.size} rows are wrong in all)" if wrong.size > 1 else ""
        raise InputError(
            f"P's row for state {state}, action {action} sums to {sums[wrong[0]]:.8g}, not 1{others}. "
            "Normalise it, or set its reward to -inf if the action is not allowed."
        )
    # A row that is short by 1e-7 would move values by 0.1% at a discount of 0.9999.
    entries /= np.repeat(sums, np.diff(matrix.indptr)) if sparse.issparse(matrix) else sums[:, None]
    return matrix
