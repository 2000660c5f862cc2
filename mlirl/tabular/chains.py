"""The long run: a chain's recurrent classes, gain and bias, and a model's class (Puterman 1994, 8.3)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mlirl.tabular.linear import Evaluator
from mlirl.tabular.mdp import MDP, Matrix

# States examined before a search stops undecided, beyond a few passes over the model: some seconds.
_SEARCH_BUDGET = 300_000


def recurrent_classes(chain: Matrix) -> np.ndarray:
    """For each state, the number of its recurrent class, counted from 0; or -1 if it is transient."""
    graph = sparse.csr_array(chain != 0)
    count, component = connected_components(graph, connection="strong")
    origin = np.repeat(component, np.diff(graph.indptr))
    closed = np.ones(count, dtype=bool)
    closed[origin[origin != component[graph.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1)[component]


def gain_and_bias(mdp: MDP, policy: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A stationary policy's gain g = P* r and bias h, each of shape (S,), where P* is the limiting matrix.

    They solve (I - P) g = 0, g + (I - P) h = r and P* h = 0. The chain may be periodic or multichain.
    """
    chain, rewards = mdp.chain(policy)
    classes = recurrent_classes(chain)
    # An absorbing state's gain is its reward, and its bias is zero.
    gain, bias = np.where(classes >= 0, rewards, 0.0), np.zeros(mdp.n_states)
    transient, *groups = np.split(
        np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes + 1))[:-1]
    )
    for states in groups:
        if len(states) > 1:
            inner, evaluator = chain[states][:, states], Evaluator(1.0)
            relative, gain[states] = evaluator.relative(inner, rewards[states])
            stationary = evaluator.distribution(inner, np.full(len(states), 1 / len(states)))
            bias[states] = relative - stationary @ relative
    if transient.size:
        leaving = chain[transient]
        stopped = stopped_chain(leaving[:, transient], leaving @ (classes >= 0).astype(float))
        if len(groups) == 1:
            gain[transient] = gain[groups[0][0]]
        else:
            gain[transient] = _total_until_stopped(stopped, leaving @ gain)
        bias[transient] = _total_until_stopped(stopped, (rewards - gain)[transient] + leaving @ bias)
    return gain, bias


def stopped_chain(inner: Matrix, exits: np.ndarray) -> Matrix:
    """The chain on the transient states, with one last absorbing state in place of all recurrent ones."""
    if isinstance(inner, np.ndarray):
        return np.block([[inner, exits[:, None]], [np.zeros(len(exits)), 1.0]])
    return sparse.block_array(
        [[inner, sparse.csr_array(exits[:, None])], [None, sparse.eye_array(1)]]
    ).tocsr()


def _total_until_stopped(stopped: Matrix, flows: np.ndarray) -> np.ndarray:
    totals, _ = Evaluator(1.0).relative(stopped, np.append(flows, 0.0))
    return totals[:-1] - totals[-1]


@dataclass(frozen=True)
class Classification:
    """`None` means that the search ran out: telling unichain from multichain is NP-hard (Tsitsiklis 2007).

    Attributes:
        recurrent: every deterministic stationary policy has an irreducible chain.
        unichain: every such policy has one recurrent class, and perhaps transient states.
        communicating: every state can be reached from every other under some policy.
        weakly_communicating: the same, but for states that are transient under every policy.
    """

    recurrent: bool | None
    unichain: bool | None
    communicating: bool
    weakly_communicating: bool

    @property
    def multichain(self) -> bool | None:
        """Some stationary policy has several recurrent classes."""
        return None if self.unichain is None else not self.unichain


def classify(mdp: MDP) -> Classification:
    """Classify a model by which transitions are possible; rewards matter only where they forbid an action."""
    classes, traps = closed_classes(mdp), _Traps(mdp)
    communicating = bool((classes == 0).all())
    if classes.max() > 0 or traps.avoiding(mdp.allowed, np.flatnonzero(classes == 0)).any():
        return Classification(False, False, False, False)
    if any(recurrent_classes(mdp.chain(policy)[0]).max() > 0 for policy in _telling_policies(mdp)):
        return Classification(False, False, communicating, True)
    recurrent = communicating and _is_recurrent(mdp, traps)
    unichain = recurrent or _is_unichain(mdp, _Traps(mdp))
    return Classification(False if unichain is False else recurrent, unichain, communicating, True)


def chances_of_staying(mdp: MDP) -> np.ndarray:
    """p(s | s, a), shape (S, A)."""
    pairs = np.arange(mdp.rewards.size)
    return np.asarray(mdp.transitions[pairs, pairs // mdp.n_actions]).reshape(mdp.rewards.shape)


def closed_classes(mdp: MDP) -> np.ndarray:
    """For each state, the number of its communicating class that no action leaves; -1 if it is in none."""
    return recurrent_classes(mdp.chain(mdp.uniform_policy)[0])


class _Traps:
    """A trap is an (S, A) mask of actions that keep the process among the states that have one of them."""

    def __init__(self, mdp: MDP) -> None:
        self.successors = sparse.csr_array(mdp.transitions)
        self.arrivals = self.successors.tocsc()
        self.budget = _SEARCH_BUDGET + 3 * mdp.n_states

    def avoiding(self, trap: np.ndarray, states: np.ndarray | list[int]) -> np.ndarray:
        """The largest trap within `trap` that never visits `states`."""
        trap, n_actions = trap.copy(), trap.shape[1]
        trap[states] = False
        alive, options, lost = trap.ravel(), trap.sum(axis=1).tolist(), list(states)
        left = int(np.count_nonzero(trap))
        starts, sources = self.arrivals.indptr, self.arrivals.indices
        self.budget -= 5 + trap.size // 100
        while lost and left:
            state = lost.pop()
            pairs = sources[starts[state] : starts[state + 1]]
            pairs = pairs[alive[pairs]]
            alive[pairs] = False
            left -= len(pairs)
            self.budget -= 1 + len(pairs) // 20
            for source in (pairs // n_actions).tolist():
                options[source] -= 1
                if not options[source]:
                    lost.append(source)
        return trap


def _telling_policies(mdp: MDP) -> list[np.ndarray]:
    """Policies that often show a model to be multichain: the one that stays put most, and random ones."""
    staying, rng = chances_of_staying(mdp), np.random.default_rng(0)
    scores = [staying, *(rng.random(staying.shape) for _ in range(3))]
    return [np.where(mdp.allowed, score, -1).argmax(axis=1) for score in scores]


def _is_recurrent(mdp: MDP, traps: _Traps) -> bool | None:
    """Whether no state can be avoided for ever.

    A state that every action may lead to from an unavoidable state is unavoidable too, so it is
    enough to test one state of each component that no such sure step enters.
    """
    cells = traps.successors.tocoo()
    used = mdp.allowed.ravel()[cells.row]
    steps = (cells.row[used] // mdp.n_actions, cells.col[used])
    counts = sparse.csr_array((np.ones(used.sum()), steps), shape=(mdp.n_states,) * 2).tocoo()
    sure = counts.data == mdp.allowed.sum(axis=1)[counts.row]
    origins, ends = counts.row[sure], counts.col[sure]
    graph = sparse.csr_array((np.ones(len(ends)), (origins, ends)), shape=counts.shape)
    _, component = connected_components(graph, connection="strong")
    _, members = np.unique(component, return_index=True)
    for state in np.delete(members, component[ends[component[origins] != component[ends]]]):
        if traps.budget < 0:
            return None
        if traps.avoiding(mdp.allowed, [int(state)]).any():
            return False
    return True


def _is_unichain(mdp: MDP, traps: _Traps) -> bool | None:
    """Whether no two traps are disjoint.

    From each seed, grow a closed set by choosing actions, for as long as some trap lies outside it.
    A seed that fails is in neither trap of any such pair, so the rest of the search avoids it.
    """
    usable, starts, targets = mdp.allowed, traps.successors.indptr, traps.successors.indices
    for seed in np.argsort(-np.diff(traps.arrivals.indptr), kind="stable").tolist():
        if not usable[seed].any():
            continue
        without_seed = traps.avoiding(usable, [seed])
        if not without_seed.any():
            return True
        stack: list[tuple[frozenset[int], list[int], list[int], np.ndarray]]
        stack = [(frozenset([seed]), [seed], [], without_seed)]
        while stack:
            if traps.budget < 0:
                return None
            members, undecided, added, outside = stack.pop()
            outside = traps.avoiding(outside, added)
            if not outside.any():
                continue
            undecided = undecided + added
            if not undecided:
                return False
            members, state = members.union(added), undecided.pop()
            rows = state * mdp.n_actions + np.flatnonzero(usable[state])
            choices = {frozenset(targets[starts[row] : starts[row + 1]].tolist()) - members for row in rows}
            traps.budget -= len(rows)
            # An action that adds no state is at least as good as any other.
            for choice in sorted(choices, key=len, reverse=True) if all(choices) else [frozenset()]:
                stack.append((members, undecided, sorted(choice), outside))
        usable = without_seed
    return True
