"""Trips between origins and destinations, by several kinds of traveller, and their likelihood.

A utility has an entry for each move for the first kind of traveller, then for the second, and so on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mlirl._core.errors import InputError
from mlirl.estimation.basics import Floats, Integers
from mlirl.estimation.network.values import Expectations, Graph, Journeys

MOST_MEMBERS = 20_000_000
_OVERHEAD = 2000  # of one factorisation, in the time that a move takes


class Part(NamedTuple):
    """What one factorisation solves: the `pair` of each of `rows`, on a graph of the utility's `moves`."""

    rows: Integers
    pair: Integers
    moves: Integers
    journeys: Journeys


class Stretches(NamedTuple):
    """Where a path of nodes leaves open which of some parallel links it took.

    The ways through each stretch lead from one of `origins` to the last vertex of `graph`. Their summed
    exp(utility) is what a value is, so the same solver gives it.
    """

    graph: Graph
    moves: Integers
    rows: Integers
    origins: Integers


@dataclass(frozen=True, eq=False)
class Demand:
    """`weights` travellers go from each origin to its destination. `kinds` are their rows in `travellers`."""

    graph: Graph
    origins: Integers
    destinations: Integers
    weights: Floats
    kinds: Integers
    travellers: Any

    def expect(self, utility: Floats, features: Floats | None = None) -> Expectations:
        """What the travellers do, with `values` and `totals` by row."""
        return self._summed(self._parts, utility, features)

    @cached_property
    def _parts(self) -> list[Part]:
        rows = np.flatnonzero((self.weights > 0) & (self.origins != self.destinations))
        size, leaves, enters = self.graph
        kinds = np.unique(self.kinds[rows])
        copies, copy = np.unique(self.kinds[rows] * size + self.destinations[rows], return_inverse=True)
        if len(kinds) < 2 or len(copies) * len(leaves) > _OVERHEAD * min(len(kinds), 2500):
            rows = rows[np.argsort(self.kinds[rows], kind="stable")]
            groups = np.split(rows, np.searchsorted(self.kinds[rows], kinds))[1:]
            return [
                self._part(self.graph, kind * len(leaves) + np.arange(len(leaves)), own, self.origins[own])
                for kind, own in zip(kinds, groups, strict=True)
            ]
        # Many kinds on a small network are solved at once: each kind and destination has a copy of the
        # network, and all those destinations are one vertex.
        goals, last = copies % size, len(copies) * size
        owner, move = np.nonzero(leaves != goals[:, None])
        heads = np.where(enters[move] == goals[owner], last, owner * size + enters[move])
        graph = Graph(last + 1, owner * size + leaves[move], heads)
        moves = copies[owner] // size * len(leaves)
        return [self._part(graph, moves + move, rows, copy * size + self.origins[rows])]

    def _part(self, graph: Graph, moves: Integers, rows: Integers, origins: Integers) -> Part:
        goals = self.destinations[rows] if graph is self.graph else graph.size - 1
        keys, pair = np.unique(goals * graph.size + origins, return_inverse=True)
        travellers = np.bincount(pair, self.weights[rows]).astype(float)
        return Part(rows, pair, moves, Journeys(graph, keys % graph.size, keys // graph.size, travellers))

    def _summed(self, parts: list[Part], utility: Floats, features: Floats | None) -> Expectations:
        features = np.empty((len(utility), 0)) if features is None else features
        values, flows = np.zeros(len(self.origins)), np.zeros(len(utility))
        totals, information = np.zeros((len(values), features.shape[1])), np.zeros(features.shape[1:] * 2)
        for rows, pair, moves, journeys in parts:
            found = journeys.expect(utility[moves], features[moves])
            np.add.at(values, rows, found.values[pair])
            np.add.at(totals, rows, found.totals[pair])
            np.add.at(flows, moves, found.flows)
            information += found.information
        return Expectations(values, flows, totals, information)


@dataclass(frozen=True, eq=False)
class Trips(Demand):
    """A demand whose routes were seen. A route's probability is exp(its utility - V).

    Attributes:
        counts: the trips that each row stands for. `weights` are these times any sampling weights.
        moves: `moves[row, move]` counts the times that it made a move, outside its `stretches`.
        lengths: each row's number of choices.
        labels: gives each row's value in a column of its table, or else its name.
    """

    counts: Integers
    moves: sparse.csr_array
    stretches: Stretches
    lengths: Integers
    labels: Callable[[str | None], list[str]]
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def members(self) -> Integers:
        """Each trip's row."""
        if len(self) > MOST_MEMBERS:
            raise InputError(f"This takes at most {MOST_MEMBERS:,} trips. Call their counts weight instead.")
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def counted(self, counts: Integers) -> "Trips":
        return replace(self, counts=counts, weights=self.weights / np.maximum(self.counts, 1) * counts)

    def take(self, trips: Any) -> "Trips":
        """Some of the `members`, perhaps with repeats."""
        return self.counted(np.bincount(self.members[trips], minlength=len(self.counts)))

    def choosing(self) -> "Trips":
        trips = self.counted(self.counts * ((self.origins != self.destinations) & (self.weights > 0)))
        if not len(trips):
            raise InputError(
                "No trip makes a choice: each has one link, or ends on the link where it starts."
            )
        return trips

    def observed(self, utility: Floats, features: Floats | None = None) -> Expectations:
        """As `expect`, but given the routes that were seen. `values` are their utilities."""
        values, flows, totals, information = self._summed(self._open_parts, utility, features)
        totals += 0 if features is None else self.moves @ features
        return Expectations(values + self.moves @ utility, flows + self._flows, totals, information)

    def log_likelihood(self, utility: Floats) -> float:
        expected = sum(
            self.weights[p.rows] @ p.journeys.values(utility[p.moves])[p.pair] for p in self._parts
        )
        return float(self.weights @ self.observed(utility).values - expected)

    @cached_property
    def _flows(self) -> Floats:
        return self.weights @ self.moves

    @cached_property
    def _open_parts(self) -> list[Part]:
        graph, moves, rows, origins = self.stretches
        kept = self.weights[rows] > 0
        return [self._part(graph, moves, rows[kept], origins[kept])] if kept.any() else []
