"""The states that can be reached, period by period, and where each choice leads.

A choice leads to a post-decision state, which holds what is certain of the next state and what the
uncertain laws read. Only the step from there to the next state needs a matrix, and certain moves need none.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Flags, Floats, Integers
from mlirl.estimation.from_data.description import Description
from mlirl.estimation.from_data.grid import NEXT, Codes, Grid
from mlirl.estimation.from_data.laws import Law, TooManyStatesError

log = logging.getLogger(__name__)

END = -1  # in place of a key
MOST_PAIRS = 100_000_000  # of a state and an action or a successor, in a life that ends
MOST_STATES = 500_000  # in a model that does not
GUESS = "each moves as the nearest state that was seen did, within the levels of each column"
ADVICE = "To settle it, give available, levels or transitions."


class Step(NamedTuple):
    """One period's moves. Branch i leads from the post-decision state `source[i]` to the key `following[i]`.

    Post-decision state 0 is the end of life. If all moves are certain, each has one branch.
    """

    is_open: Flags  # (actions, states)
    after: Integers  # (actions, states): the post-decision state
    guessed: Flags  # (actions, states): a certain move is a guess
    source: Integers
    following: Integers
    chance: Floats
    doubtful: Flags  # the branch is a guess
    outcomes: dict[int, Integers]  # by the position of a counted law, the outcome that each branch takes


class Layer(NamedTuple):
    """One period's states. State 0 is that of a life that is over: it has one action, and stays so.

    Attributes:
        codes: the columns of the other states.
        after: shape (actions, states): a row of `moves`, or without `moves` a state of the next layer.
        guessed: the flat positions in `after` of the moves that are guesses, and the chance that each is.
        outcomes: by the position of a counted law, the outcome of each entry of `moves`, or -1.
    """

    codes: Codes
    is_open: Flags
    after: np.ndarray
    moves: Any = None
    guessed: tuple[Integers, Floats] = (np.zeros(0, dtype=np.int64), np.zeros(0))
    outcomes: dict[int, Integers] | None = None

    @property
    def size(self) -> int:
        return self.after.shape[1]

    def ahead(self, values: Floats) -> Floats:
        """From values of the next states to their means in each post-decision state."""
        return values if self.moves is None else self.moves @ values

    def onward(self, flows: Floats, size: int, after: Any = None) -> tuple[Any, Any]:
        """Where flows on the choices arrive: in the post-decision states, and in the `size` next states."""
        after = self.after if after is None else after
        size = size if self.moves is None else self.moves.shape[0]
        passing = np.bincount(after.ravel(), flows.ravel(), size)
        return passing, passing if self.moves is None else passing @ self.moves


@dataclass(frozen=True, eq=False)
class Life:
    """All the states that can follow from some observed ones.

    Attributes:
        layers: each leads to the next. If the life is `stationary`, its only layer leads to itself.
        period, state: where each observed state is, as a layer and a number in it.
    """

    grid: Grid
    layers: list[Layer]
    period: Integers
    state: Integers
    stationary: bool = False

    @property
    def size(self) -> int:
        return sum(layer.size - 1 for layer in self.layers)

    @cached_property
    def observed(self) -> list[Integers]:
        """For each layer, which of the observed states are in it."""
        order = np.argsort(self.period, kind="stable")
        return np.split(order, np.searchsorted(self.period[order], np.arange(1, len(self.layers))))

    @property
    def guesses(self) -> int:
        return sum(len(layer.guessed[0]) for layer in self.layers)


def life_of(description: Description, laws: Sequence[Law], states: pd.DataFrame) -> Life:
    """All that can follow from `states`."""
    grid, clock = description.grid, description.clock
    if description.static:
        return _static(description, states)
    codes = {name: grid.encode(name, states[name]) for name in grid.states}
    if outside := [name for name, each in codes.items() if (each < 0).any()]:
        raise InputError(f"A value of {outside[0]} is not among the model's levels. List it in levels.")
    origins = grid.keys(codes)
    if not clock:
        keys = reachable(description, laws, np.unique(origins))
        step = step_from(description, laws, keys)
        layer = _layer(grid, keys, step, pd.Index(keys).get_indexer(step.following) + 1, len(keys) + 1)
        return Life(grid, [layer], 0 * origins, pd.Index(keys).get_indexer(origins) + 1, stationary=True)

    period_of_level = clock.periods(grid.of(clock.column))
    period = period_of_level[codes[clock.column]]
    first, last = period.min(), period_of_level.max()
    keys, state, layers, pairs = np.unique(origins[period == first]), np.zeros_like(origins), [], 0
    for now in range(first, last + 1):
        state[period == now] = np.searchsorted(keys, origins[period == now]) + 1
        step = step_from(description, laws, keys)
        following, index = np.unique(np.r_[step.following, origins[period == now + 1]], return_inverse=True)
        layers.append(_layer(grid, keys, step, index[: len(step.following)], len(following)))
        if (period_of_level[layers[-1].codes[clock.column]] != now).any():
            raise InputError(f"{clock.column} must move by {clock.step:g} in every period, until life ends.")
        pairs += (added := layers[-1].after.size + (0 if layers[-1].moves is None else len(step.chance)))
        # While the layers grow, each that is left holds at least as much as this one.
        if pairs + added * (last - now - 2) * (len(following) > len(keys)) > MOST_PAIRS:
            raise TooManyStatesError(
                f"This life has over {MOST_PAIRS:,} pairs of a state and an action or a successor: "
                f"{len(keys):,} states at period {now - first + 1} alone. Use fewer state columns, end life "
                'sooner, or cap a stock, as in transitions={"x": "min(x + (action == 1), 10)"}.'
            )
        keys = following[1:]
        if not len(keys) and now >= period.max():
            break
    else:
        raise InputError(f"By ends, some lives go on past {clock.column}'s last level. Correct it.")
    return Life(grid, layers, period - first, state)


def warn_of_guesses(count: int, example: str) -> None:
    log.warning(
        f"This takes {count} more guesses at moves that were never seen, or that leave a column's levels, "
        f"such as after action {example}."
    )


def _static(description: Description, states: pd.DataFrame) -> Life:
    grid, codes = description.grid, {}
    levels = dict(grid.levels)
    for name in grid.states:
        codes[name], levels[name] = pd.factorize(states[name])
    is_open = _with_end(description.utility.is_open(states).T)
    layer = Layer(codes, is_open, np.zeros(is_open.shape, dtype=np.int32))
    rows = np.arange(len(states))
    return Life(Grid(grid.states, grid.action, levels, {}), [layer], 0 * rows, rows + 1)


def _with_end(is_open: Flags) -> Flags:
    return np.c_[np.arange(len(is_open)) == 0, is_open]


def _layer(grid: Grid, keys: Integers, step: Step, following: Integers, size: int) -> Layer:
    after = np.pad(step.after, ((0, 0), (1, 0)))
    chance: np.ndarray = np.pad(step.guessed, ((0, 0), (1, 0))) if step.guessed.any() else np.zeros(0)
    if step.doubtful.any():
        doubt = np.bincount(step.source, step.chance * step.doubtful)[after]
        chance = np.maximum(doubt, chance) if chance.size else doubt
    moves = None
    if len(following) == step.source[-1] + 1:
        after = following[after]
    else:
        bounds = np.searchsorted(step.source, np.arange(step.source[-1] + 2))
        moves = sparse.csr_array((step.chance, following, bounds), shape=(len(bounds) - 1, size))
    codes: dict[str, Any] = {
        name: each.astype(np.int16 if grid.size(name) < 2**15 else np.int32)
        for name, each in grid.codes(keys).items()
    }
    guessed = np.flatnonzero(chance), chance.ravel()[np.flatnonzero(chance)].astype(float)
    return Layer(codes, _with_end(step.is_open), after.astype(np.int32), moves, guessed, step.outcomes)


def reachable(description: Description, laws: Sequence[Law], origins: Integers) -> Integers:
    """The keys of all states that can follow from `origins`, which come first."""
    keys = frontier = origins
    while frontier.size:
        frontier = np.setdiff1d(step_from(description, laws, frontier).following, np.append(keys, END))
        keys = np.append(keys, frontier)
        if len(keys) > MOST_STATES:
            raise TooManyStatesError(
                f"The model has over {MOST_STATES:,} states, the most for this estimator. Use fewer columns."
            )
    return keys


def step_from(description: Description, laws: Sequence[Law], keys: Integers) -> Step:
    grid, states = description.grid, description.grid.codes(keys)
    is_open = description.utility.is_open(states).T
    action, state = np.nonzero(is_open)
    pairs = {name: codes.take(state) for name, codes in states.items()} | {grid.action: action}
    if description.static or (ended := _ended(description, pairs, late=False)).all():
        ended = np.ones(len(action), dtype=bool)
    if ended.any():
        pairs, state = {name: codes[~ended] for name, codes in pairs.items()}, state[~ended]
    after = np.zeros(is_open.shape, dtype=np.int64)
    guessed = np.zeros_like(is_open)
    action = pairs[grid.action]
    if not len(state):
        end = np.array([END])
        return Step(is_open, after, guessed, 0 * end, end, np.ones(1), np.zeros(1, bool), {})

    uncertain: dict[int, Law] = {}
    for position, law in enumerate(laws):
        own = {*(NEXT + name for name in law.columns)}
        waits = any(
            {NEXT + name for name in each.columns} & {*law.reads, *own} or own & {*each.reads}
            for each in uncertain.values()
        )
        if not waits:
            index, cells = grid.distinct(pairs, law.reads)
            branches = law(cells)
        if waits or (branches.chance < 1).any():
            uncertain[position] = law
            continue
        pairs |= {name: codes.take(index) for name, codes in branches.codes.items()}
        if branches.guessed.any():
            guessed[action, state] |= branches.guessed[index]

    late = description.endings(late=True)
    read = {name for each in late for name in grid.named(each.columns)}
    read |= {name for law in uncertain.values() for name in law.reads} | {NEXT + name for name in grid.states}
    index, situations = grid.distinct(pairs, [name for name in pairs if name in read])
    after[action, state] = index + 1
    source = np.arange(index.max() + 1)
    chance = np.ones(len(source))
    doubtful = np.zeros(len(source), dtype=bool)
    outcomes = dict[int, Integers]()
    for position, law in uncertain.items():
        rows, codes, odds, borrowed, outcome = law(situations)
        situations = {name: each[rows] for name, each in situations.items()} | codes
        source, chance, doubtful = source[rows], chance[rows] * odds, doubtful[rows] | borrowed
        outcomes = {other: each[rows] for other, each in outcomes.items()}
        outcomes |= {} if outcome is None else {position: outcome}
    following = np.where(_ended(description, situations, late=True), END, grid.keys(situations, NEXT))
    order = np.argsort(source, kind="stable")
    return Step(
        is_open,
        after,
        guessed,
        np.append(0, source[order] + 1),
        np.append(END, following[order]),
        np.append(1, chance[order]),
        np.append(False, doubtful[order]),
        {position: np.append(-1, each[order]) for position, each in outcomes.items()},
    )


def _ended(description: Description, situations: Codes, *, late: bool) -> Flags:
    grid, found = description.grid, np.zeros(len(next(iter(situations.values()))), dtype=bool)
    for condition in description.endings(late=late):
        found |= grid.numbers(condition, situations) != 0
    return found
