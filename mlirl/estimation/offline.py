"""Estimation when the transitions are unknown (section 8 of Zeng, Hong and Garcia).

The transitions are estimated by their frequencies, and the agent may be charged
U(s, a) = penalty / sqrt(1 + N(s, a)) for relying on a pair that was seen only N times.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.special import entr

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Integers
from mlirl.estimation.evidence import Evidence, Frequencies, Paths, absorbing_groups
from mlirl.estimation.model import ChoiceModel, FirstStage, successors
from mlirl.estimation.panel import Panel, check_range, whole_numbers
from mlirl.tabular import MDP

# An unseen pair gets at most so many next states, which keeps a sparse model sparse.
GUESSED_SUCCESSORS = 32
# With fewer moves than this for each state, that none leads back is no sign that none can.
MOVES_TO_SHOW_AGEING = 5
# If two moves from one state agree this many times as often as any two do, each state has its own moves.
OWN_MOVES = 2
ADVICE = "Add moves (a next_state column, or transitions.path), or give the transitions."


@dataclass(frozen=True, eq=False)
class OfflineModel:
    """A choice model whose transitions come from data.

    Attributes:
        model: gives the features, the discount and the allowed actions. Its transitions are never read.
        moves: (states, actions, next states) from any behaviour. The panel's own moves are added to them.
        penalty: the demonstrator did not pay it, so any but 0 shifts the estimates.
        ends: the states in which a choice is the last, or [] for none. Without it, life is taken to end only
            where the moves and the model leave no other reading.
    """

    model: ChoiceModel
    _: KW_ONLY
    moves: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None
    penalty: float = 0.0
    ends: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.penalty < np.inf:
            raise InputError(f"penalty={self.penalty} must be a finite number, at least 0.")

    def first_stage(self, panel: Panel) -> FirstStage:
        self.model.check(panel)
        known, outside = self.model.mdp, self._checked_moves()
        state, action, following = np.concatenate([panel.moves(), outside], axis=1)
        weight = np.append(panel.weights[panel.moved], np.full(outside.shape[1], panel.weights.mean()))
        pairs = state * known.n_actions + action
        visits = np.bincount(pairs, minlength=known.rewards.size).reshape(known.rewards.shape)
        entries, of_move = np.unique(pairs * known.n_states + following, return_inverse=True)
        cell, target = np.divmod(entries, known.n_states)
        seen = Paths(cell, target, np.bincount(of_move, weight) / np.bincount(pairs, weight)[cell])

        idle = self._idle_states(state[state != following])
        unseen = (visits == 0) & known.allowed
        ageing = _never_return(state, following, known.n_states)
        ended = self._ended(panel, state, following, idle, ageing) & unseen & ~idle[:, None]
        guesses = _guesses((state, action, following), unseen, ended, idle, ageing)
        paths = Paths(*(np.concatenate(parts) for parts in zip(seen, *guesses, strict=True)))
        matrix = sparse.csr_array((paths.chance, paths[:2]), shape=(known.rewards.size, known.n_states))
        rewards = known.rewards - self.penalty * ~idle[:, None] / np.sqrt(1 + visits)
        mdp = MDP(matrix if known.is_sparse else matrix.toarray(), rewards)

        reached = np.isfinite(dijkstra(successors(mdp), indices=np.unique(panel.state), min_only=True))
        guessed = unseen & (reached & ~idle)[:, None] & ~(ended & (self.ends is not None))
        of_path = np.where(np.arange(len(paths.pair)) < len(cell), np.arange(len(paths.pair)), -1)
        evidence = Evidence(
            paths=paths,
            laws=[Frequencies(cell, seen.chance, of_path, of_move)],
            unit=np.append(panel.unit[panel.moved], np.full(outside.shape[1], -1)),
            weight=weight,
            moves=visits,
            guessed=guessed.astype(float),
            ended=ended & guessed,
            guess="each is guessed from the moves of other states",
            advice=ADVICE,
        )
        model = replace(self.model, mdp=mdp, evidence=evidence)
        details = {"penalty": self.penalty, "transitions_used": len(pairs), "unseen_pairs": int(unseen.sum())}
        fit = panel.weights[panel.moved] @ np.log(model.move_probabilities(panel))
        return FirstStage(model, float(fit), details)

    def blind_guesses(self, panel: Panel, fitted: ChoiceModel) -> Flags:
        """Shape (S, A): the pairs that borrow their action's usual moves, though each state has its own."""
        assert fitted.evidence is not None
        state, action, following = np.concatenate([panel.moves(), self._checked_moves()], axis=1)
        states, blind = fitted.mdp.n_states, np.zeros(fitted.mdp.n_actions, dtype=bool)
        for a in () if _never_return(state, following, states) else np.unique(action):
            origins, reached = state[action == a], following[action == a]
            borrowed = reached - origins if _on_a_scale(origins, reached) else reached
            by_chance = _matches(origins) * _matches(borrowed) / max(len(origins) * (len(origins) - 1), 1)
            blind[a] = _matches(origins * states + reached) > OWN_MOVES * by_chance
        return blind & (fitted.evidence.guessed > 0) & ~fitted.evidence.ended

    def _idle_states(self, left: Integers) -> Flags:
        """States that look final: one action, which earns nothing, and never seen to lead away."""
        known = self.model.mdp
        idle = (known.allowed.sum(axis=1) == 1) & (known.rewards.max(axis=1) == 0)
        idle[left] = False
        return idle & ~self.model.features.any(axis=(1, 2))

    def _ended(self, panel: Panel, state: Integers, following: Integers, idle: Flags, ageing: bool) -> Flags:
        """Shape (S, A): the choices after which life is over."""
        ended, states = np.zeros_like(self.model.mdp.allowed), np.arange(len(idle))
        if self.ends is not None:
            last = whole_numbers("ends", np.atleast_1d(self.ends))
            if (wrong := np.setdiff1d(last, np.setdiff1d(states, state[~idle[following]]))).size:
                cause = "a unit goes on from there" if wrong[0] in states else "the model has no such state"
                raise InputError(f"ends names state {wrong[0]}, but {cause}. Correct one of them.")
            ended[last] = True
            return ended
        if ageing:
            seen = np.union1d(panel.state, following)
            ended[np.setdiff1d(states, state)] = True
            last, spare = np.setdiff1d(seen[~idle[seen]], state), np.setdiff1d(states[~idle], seen)
            if (following >= state).all():  # The states are numbered by age.
                spare = spare[spare > last.max(initial=0)]
            if last.size and 2 * len(spare) > len(last):  # enough for a further period
                shown = ",".join(map(str, last[:200]))
                raise InputError(
                    f"No move ever leads back, and the panel never reaches {len(spare)} of the model's "
                    "states, so it may stop before life does. If life does end where the moves stop, say so "
                    f"with ends=[{shown}] (estimation.ends). If not, add the later moves."
                )
        if idle.any():
            ended[:, absorbing_groups(panel.action, panel)] = True
            ended.flat[absorbing_groups(panel.state * ended.shape[1] + panel.action, panel)] = True
        return ended

    def _checked_moves(self) -> Integers:
        if self.moves is None:
            return np.zeros((3, 0), dtype=np.int64)
        names, known = ("state", "action", "state"), self.model.mdp
        columns = [whole_numbers(name, values) for name, values in zip(names, self.moves, strict=True)]
        if len(set(map(len, columns))) > 1:
            raise InputError(f"The transitions' columns differ in length: {list(map(len, columns))}.")
        for name, values in zip(names, columns, strict=True):
            count = known.n_states if name == "state" else known.n_actions
            check_range(name, values, count, lambda row: f"transition {row + 1}")
        return np.stack(columns)


def _guesses(
    moves: tuple[Integers, ...], unseen: Flags, ended: Flags, idle: Flags, ageing: bool
) -> list[Paths]:
    """Where the `unseen` pairs lead."""
    (state, action, following), (states, actions) = moves, unseen.shape
    pairs = np.arange(unseen.size).reshape(unseen.shape)
    staying = unseen & idle[:, None]
    # Without a final state, any future serves that is the same whatever the last choice.
    guesses = [_spread(pairs[ended], np.flatnonzero(idle)[:1] if idle.any() else following)]
    left = unseen & ~ended & ~staying
    if ageing:  # Where the action led from other states is the wrong age.
        onward = np.intersect1d(np.flatnonzero(left.any(axis=1)), state)
        guesses += [_spread(pairs[s, left[s]], following[state == s]) for s in onward]
        staying |= left & ~np.isin(np.arange(states), onward)[:, None]
    else:
        for a in np.unique(action):
            origins, reached = state[action == a], following[action == a]
            if _on_a_scale(origins, reached):
                pair, step, chance = _spread(pairs[left[:, a], a], reached - origins)
                guesses.append(Paths(pair, np.clip(pair // actions + step, 0, states - 1), chance))
            else:
                guesses.append(_spread(pairs[left[:, a], a], reached))
        staying |= left & ~np.isin(np.arange(actions), action)
    return [*guesses, Paths(pairs[staying], pairs[staying] // actions, np.ones(staying.sum()))]


def _never_return(state: Integers, following: Integers, states: int) -> bool:
    """Whether the moves show that time is part of the state. A state that is never left does not count."""
    onward = np.isin(state, state[state != following])
    few = len(state) < MOVES_TO_SHOW_AGEING * max(len(np.unique(state)), 5)
    if few or (state == following)[onward].any():
        return False
    graph = sparse.csr_array((np.ones(len(state)), (state, following)), shape=(states, states))
    return bool(connected_components(graph, connection="strong")[0] == states)


def _on_a_scale(state: Integers, following: Integers) -> bool:
    """Whether the states are numbered so that steps are more predictable than destinations."""
    return _entropy(following - state) < _entropy(following) - 1e-9


def _matches(values: Integers) -> float:
    """How many ordered pairs of the values are equal."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1))


def _entropy(values: Integers) -> float:
    return float(entr(np.unique(values, return_counts=True)[1] / len(values)).sum())


def _spread(pairs: Integers, successors: Integers) -> Paths:
    """Send each of `pairs` to the commonest `successors`, in proportion."""
    targets, counts = np.unique(successors, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:GUESSED_SUCCESSORS]
    chances = counts[common] / counts[common].sum()
    return Paths(
        np.repeat(pairs, len(common)), np.tile(targets[common], len(pairs)), np.tile(chances, len(pairs))
    )
