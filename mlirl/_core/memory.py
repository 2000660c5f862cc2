"""A summary of an episode so far, as further numbers of its observation.

Each number is a simple running statistic of one input. Unlike the state of a recurrent network that was
fitted to the demonstrations, it keeps its meaning when a new agent goes where they never did.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mlirl._core.errors import InputError
from mlirl._core.observations import flatten_given, numeric
from mlirl._core.spaces import Encoding, build_space, describe_space

KINDS = ("last", "first", "highest", "lowest", "change", "earlier", "total", "average")
AVERAGE_RATE = 0.2


class Statistic(NamedTuple):
    """Of one input's values in the episode so far.

    "last" is the value at the last step when the input `gate` lay more than `margin` from `rest`. "total"
    sums the value less `rest`. "earlier" is the value `lag` steps ago, and needs the shorter lags beside it.
    """

    kind: str
    column: int
    gate: int = 0
    rest: float = 0.0
    margin: float = 0.0
    lag: int = 1

    def name(self, names: Sequence[str]) -> str:
        name = names[self.column]
        if self.kind == "last" and self.gate != self.column:
            name += f" seen with {names[self.gate]}"
        return f"{name}, {self.lag} back" if self.kind == "earlier" else f"{self.kind}({name})"


class Memory(Encoding):
    """An encoder with state. Its features are the present observation, flat, and then the statistics.

    They are also all of its state: a step's features follow from its observation and the features before.
    `inner` is the encoder of images, if the observations hold any.
    """

    def __init__(
        self,
        observation: gym.Space,
        present: Sequence[str],
        statistics: Sequence[Statistic],
        inner: Any = None,
    ) -> None:
        self.observation, self.inner = build_space(describe_space(numeric(observation))), inner
        self.statistics = sorted(statistics, key=lambda statistic: KINDS.index(statistic.kind))
        self.size = len(present)
        self.names = [*present, *(statistic.name(present) for statistic in self.statistics)]
        places = {statistic: self.size + at for at, statistic in enumerate(self.statistics)}

        def source(one: Statistic) -> int:
            """The feature of the step before that it goes on from."""
            if one.kind in ("change", "earlier"):
                return places[one._replace(lag=one.lag - 1)] if one.lag > 1 else one.column
            return places[one]

        self._groups = []
        for kind, group in groupby(self.statistics, lambda statistic: statistic.kind):
            rows = [(source(one), one.column, one.gate, one.rest, one.margin) for one in group]
            *indices, rests, margins = map(np.array, zip(*rows, strict=True))
            self._groups.append((kind, (*indices, rests.astype(np.float32), margins.astype(np.float32))))

    def advance(self, present: Any, before: Any, started: Any, library: Any = np) -> Any:
        """The features, in NumPy or torch. Where an episode has not `started`, `before` does not count."""
        blocks = [present]
        for kind, numbers in self._groups:
            sources, columns, gates, rests, margins = map(library.asarray, numbers)
            now = present[..., columns]
            held = library.where(started, before[..., sources], now)
            if kind == "change":
                held = now - held
            elif kind == "last":
                held = library.where(abs(present[..., gates] - rests) > margins, now, held)
            elif kind == "highest":
                held = library.maximum(held, now)
            elif kind == "lowest":
                held = library.minimum(held, now)
            elif kind == "total":
                held = held * started + now - rests
            elif kind == "average":
                held = held + AVERAGE_RATE * (now - held)
            blocks.append(held)
        return library.concatenate(blocks, -1)

    def step(
        self, observation: Any, before: Any = None, episode_start: Any = None, taker: str = "memory"
    ) -> Any:
        """The features of an observation or a batch. `before` is the last call's result, or None at first."""
        if self._is_flat(observation, len(self.names)):
            return np.asarray(observation, np.float32)
        present = self._flatten(observation, taker)
        shape = (*present.shape[:-1], len(self.names))
        if before is None:
            return self.advance(present, np.zeros(shape, np.float32), False)
        if np.shape(before) != shape:
            raise InputError(f"The {taker} takes a state of shape {shape} here, not {np.shape(before)}.")
        started = True if episode_start is None else np.logical_not(episode_start).reshape(*shape[:-1], -1)
        return self.advance(present, np.asarray(before, np.float32), started)

    def along(self, observations: Any) -> np.ndarray:
        """(steps, features) for one episode's observations, in order from its first."""
        features = [np.zeros(len(self.names), np.float32)]
        for step, present in enumerate(np.atleast_2d(self._flatten(observations, "memory"))):
            features.append(self.advance(present, features[-1], step > 0))
        return np.stack(features[1:])

    def __call__(self, given: Any, taker: str = "memory") -> np.ndarray:
        """Features pass as they are. An observation alone is not enough."""
        if not self._is_flat(given, len(self.names)):
            raise InputError(
                f"The {taker} depends on the episode so far, so it takes {len(self.names)} features. Pass "
                "reward.memory.along(observations) for an episode, or use the wrapper LearnedReward."
            )
        return np.asarray(given, np.float32)

    def _flatten(self, given: Any, taker: str) -> np.ndarray:
        if self._is_flat(given, self.size):
            return given.astype(np.float32)
        return self.inner(given, taker) if self.inner else flatten_given(self.observation, given, taker)

    def stacking(self, env: gym.Env) -> gym.Env:
        return self.inner.stacking(env) if self.inner else env

    def check_fits(self, env: Any, what: str) -> None:
        if self.inner:
            self.inner.check_fits(env, what)
        else:
            super().check_fits(env, what)

    def describe(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Entries for a file's header, and the arrays of the inner encoder."""
        header, arrays = self.inner.describe() if self.inner else ({}, {})
        about = {"observation": describe_space(self.observation), "present": self.names[: self.size]}
        return header | {"memory": about | {"statistics": self.statistics}}, arrays

    @classmethod
    def from_description(cls, about: dict[str, Any], inner: Any) -> "Memory":
        statistics = [Statistic(*entry) for entry in about["statistics"]]
        memory = cls(build_space(about["observation"]), about["present"], statistics, inner)
        memory.along(np.zeros((2, memory.size)))  # A damaged file fails here.
        return memory
