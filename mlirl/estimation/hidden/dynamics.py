"""Families of hidden dynamics. A member of one is a few tables whose rows are probability vectors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mlirl.estimation.hidden.model import checked_rows, checked_transitions
from mlirl.estimation.panel import Panel
from mlirl.tabular.checks import check_count

Tables = list[np.ndarray]


class Dynamics(ABC):
    """What the estimator needs of a family. Every table is two-dimensional, and its rows sum to 1."""

    observations: int
    hidden_states: int
    actions: int

    @abstractmethod
    def names(self) -> list[np.ndarray]:
        """The name of each entry of each table, or "" for one that is not reported."""

    @abstractmethod
    def symbols(self, panel: Panel) -> np.ndarray:
        """A number for each of `panel.moves()`. Moves with the same number have the same matrix."""

    @abstractmethod
    def matrices(self, tables: Tables, symbols: np.ndarray) -> np.ndarray:
        """The chance of seeing `symbols[k]` and moving from s to s', indexed [k, s, s']."""

    @abstractmethod
    def pull_back(self, tables: Tables, symbols: np.ndarray, gradient: np.ndarray) -> Tables:
        """Turn a gradient in `matrices` into one in the tables."""

    @abstractmethod
    def transitions(self, tables: Tables) -> np.ndarray:
        """P(z', s' | z, s, a), indexed [z, s, a, z', s']."""

    @abstractmethod
    def relabel(self, tables: Tables, order: np.ndarray) -> Tables:
        """The tables in which state i is the former state order[i]."""

    @abstractmethod
    def sort_keys(self, tables: Tables) -> np.ndarray:
        """A number for each hidden state. States whose labels could be exchanged come out in rising order."""

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.hidden_states)))

    def guess(self, generator: np.random.Generator) -> Tables:
        """A random starting point."""
        return [generator.dirichlet(np.ones(names.shape[1]), len(names)) for names in self.names()]

    def objection(self, tables: Tables, rewards: np.ndarray | None) -> str | None:
        """Why the labels would not mean what they say at this peak, if so. Rewards may excuse it."""
        return None

    def for_panel(self, panel: Panel) -> tuple["Dynamics", list[str]]:
        """The family that fits this panel, and what the user should know about how it reads it."""
        return self, []

    def readings(self) -> np.ndarray:
        """For each observation, a number for what it shows of the hidden state."""
        return np.arange(self.observations)

    def describe(self, reading: int) -> str:
        return f"z={reading}"

    def fully_observed(self) -> "Dynamics":
        """The family of someone who takes the observation for the state."""
        return FreeDynamics(self.observations, 1, self.actions, depends_on_observation=True)

    def check_sizes(self) -> None:
        for name in ("observations", "hidden_states", "actions"):
            check_count(name, getattr(self, name))


class Factor(NamedTuple):
    """A table, and which of its entries enters each P(z', s' | z, s, a)."""

    names: np.ndarray
    entries: np.ndarray  # broadcasts to [z, s, a, z', s']; -1 where the factor is 1


def factor(pattern: str, shape: tuple[int, ...], given: int) -> Factor:
    """A table over the axes [z, s, a, z', s'] of `shape`, with a row for each value of the first `given`."""
    names = np.array([pattern.format(*index) for index in np.ndindex(*shape)], dtype=object)
    return Factor(names.reshape(np.prod(shape[:given]), -1), np.arange(len(names)).reshape(shape))


def state_moves(pattern: str, hidden_states: int, actions: int) -> Factor:
    """P(s' | s, a), with the rows of one action together. `pattern` takes a, s and s'."""
    names, entries = factor(pattern, (actions, hidden_states, hidden_states), 2)
    return Factor(names, entries.transpose(1, 0, 2)[None, :, :, None, :])


class ProductDynamics(Dynamics):
    """P(z', s' | z, s, a) is a known array times one entry of each of the `factors`."""

    @property
    @abstractmethod
    def factors(self) -> list[Factor]: ...

    @property
    def known(self) -> np.ndarray:
        return np.ones((1,) * 5)

    def names(self) -> list[np.ndarray]:
        return [each.names for each in self.factors]

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        """That of the law, but with one origin z if it does not matter."""
        least = (1, self.hidden_states, self.actions, self.observations, self.hidden_states)
        return np.broadcast_shapes(least, self.known.shape, *(each.entries.shape for each in self.factors))

    def symbols(self, panel: Panel) -> np.ndarray:
        z, a, following = panel.moves()
        return (z % self._shape[0] * self.actions + a) * self.observations + following

    def _at(self, array: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        z, a, following = np.unravel_index(symbols, (self._shape[0], self.actions, self.observations))
        return np.broadcast_to(array, self._shape)[z, :, a, following]

    def _terms(self, tables: Tables, symbols: np.ndarray) -> list[np.ndarray]:
        """The value of each factor, and last the known array."""
        pairs = zip(tables, self.factors, strict=True)
        terms = [np.append(table, 1.0)[self._at(each.entries, symbols)] for table, each in pairs]
        return [*terms, self._at(self.known, symbols)]

    def matrices(self, tables: Tables, symbols: np.ndarray) -> np.ndarray:
        return reduce(np.multiply, self._terms(tables, symbols))

    def pull_back(self, tables: Tables, symbols: np.ndarray, gradient: np.ndarray) -> Tables:
        terms, gradients = self._terms(tables, symbols), []
        for at, (names, entries) in enumerate(self.factors):
            others = reduce(np.multiply, terms[:at] + terms[at + 1 :], gradient)
            sums = np.bincount(self._at(entries, symbols).ravel() + 1, others.ravel(), names.size + 1)
            gradients.append(sums[1:].reshape(names.shape))
        return gradients

    def transitions(self, tables: Tables) -> np.ndarray:
        terms = (
            np.append(table, 1.0)[each.entries] for table, each in zip(tables, self.factors, strict=True)
        )
        return np.broadcast_to(reduce(np.multiply, terms, self.known), (self.observations, *self._shape[1:]))

    def relabel(self, tables: Tables, order: np.ndarray) -> Tables:
        relabelled = [table.copy() for table in tables]
        for table, (_, entries) in zip(relabelled, self.factors, strict=True):
            former = entries[:, order % entries.shape[1]][..., order % entries.shape[4]]
            entries = np.broadcast_to(entries, former.shape)
            table.flat[entries[entries >= 0]] = table.flat[former[entries >= 0]]
        return relabelled

    def sort_keys(self, tables: Tables) -> np.ndarray:
        """By the mean reading of the first sensor, the second table. Without one, the labels are kept."""
        return tables[1] @ np.arange(tables[1].shape[1]) if len(tables) > 1 else np.arange(self.hidden_states)


@dataclass(frozen=True)
class FreeDynamics(ProductDynamics):
    """Every P(z', s' | s, a) is a parameter, or with `depends_on_observation` every P(z', s' | z, s, a).

    Exchangeable states are ordered by their mean next observation, lowest first.
    """

    observations: int
    hidden_states: int
    actions: int
    depends_on_observation: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self.check_sizes()

    @cached_property
    def factors(self) -> list[Factor]:
        origins, given = (self.observations, "z={0} ") if self.depends_on_observation else (1, "")
        shape = origins, self.hidden_states, self.actions, self.observations, self.hidden_states
        return [factor("P(z'={3} s'={4} | " + given + "s={1} a={2})", shape, 3)]

    def sort_keys(self, tables: Tables) -> np.ndarray:
        return np.einsum("zsayt,y->s", tables[0].reshape(self._shape), np.arange(self.observations))


@dataclass(frozen=True, eq=False)
class SensorDynamics(ProductDynamics):
    """The state moves by P(s' | s, a), and a sensor then reads it by P(z | s).

    The sensor is estimated unless it is given, indexed [s, z]. Exchangeable states are ordered by their
    mean reading, lowest first.
    """

    observations: int
    hidden_states: int
    actions: int
    sensor: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.check_sizes()
        if self.sensor is not None:
            shape = (self.hidden_states, self.observations)
            object.__setattr__(self, "sensor", checked_rows("sensor", self.sensor, *shape))

    @cached_property
    def factors(self) -> list[Factor]:
        moves = state_moves("P(s'={2} | s={1} a={0})", self.hidden_states, self.actions)
        names, entries = factor("P(z={1} | s={0})", (self.hidden_states, self.observations), 1)
        return [moves, Factor(names, entries.T[None, None, None])] if self.sensor is None else [moves]

    @property
    def known(self) -> np.ndarray:
        return super().known if self.sensor is None else self.sensor.T[None, None, None]


class KnownDynamics(ProductDynamics):
    """P(z', s' | z, s, a) is given, indexed [z, s, a, z', s']. Its labels are kept."""

    def __init__(self, transitions: np.ndarray) -> None:
        self._law = checked_transitions(transitions)
        self.observations, self.hidden_states, self.actions = self._law.shape[:3]

    def stored(self) -> dict[str, np.ndarray]:
        return {"transitions": self._law}

    @property
    def factors(self) -> list[Factor]:
        return []

    @property
    def known(self) -> np.ndarray:
        return self._law
