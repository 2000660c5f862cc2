"""Transitions in one ring of rows. It holds no reward: rows are scored when they are drawn."""

from bisect import bisect_left
from typing import Any

import numpy as np

from mlirl._core.spaces import Spaces
from mlirl._core.transitions import Transitions
from mlirl.demos import Demonstrations, Episode

_LINKED_AT_ONCE = 2**16
EARLIEST_STEPS = 2000


class Replay:
    """With several `copies` of a simulator, their rows take turns: an episode's steps lie so many apart."""

    def __init__(self, spaces: Spaces, capacity: int, copies: int = 1, masked: bool = False) -> None:
        self.spaces, self.copies = spaces, copies
        self.capacity = capacity
        self.added = 0
        self.rows = np.zeros((capacity, 2 * spaces.observation_size + spaces.action_size + 1), np.float32)
        self._earliest = self.rows[:0].copy()
        self._ends: list[int] = []
        self._leads_on = np.zeros(capacity, bool)  # whether its copy's next row is the episode's next step
        # The columns of an action that are forbidden, before the step and after it.
        self.masks: np.ndarray | None = np.zeros((capacity, 2, spaces.action_size), bool) if masked else None

    @classmethod
    def of(cls, demos: Demonstrations, spaces: Spaces) -> "Replay":
        """Demonstrations that fit the spaces, as rows. Missing actions read 0."""
        replay = cls(spaces, sum(len(episode.observations) - 1 for episode in demos.episodes))
        for episode in demos.episodes:
            steps = len(episode.observations) - 1
            blank = np.zeros((steps, spaces.action_size), np.float32)
            actions = blank if episode.actions is None else spaces.encode(episode.actions)
            terminated = (np.arange(steps) == steps - 1) & episode.terminated
            replay.extend(
                Transitions(episode.observations[:-1], actions, episode.observations[1:], terminated)
            )
        return replay

    @classmethod
    def holding(cls, spaces: Spaces, rows: Transitions) -> "Replay":
        replay = cls(spaces, len(rows.observations))
        replay.extend(rows)
        return replay

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def extend(self, new: Transitions, masks: np.ndarray | None = None) -> np.ndarray:
        """Add rows over the oldest ones, and return where they lie."""
        places = np.arange(self.added, self.added + len(new.observations)) % self.capacity
        self.rows[places] = np.column_stack(new)
        if self.added < EARLIEST_STEPS:
            self._earliest = np.vstack([self._earliest, self.rows[places[: EARLIEST_STEPS - self.added]]])
        if self.masks is not None and masks is not None:
            self.masks[places] = masks
        self._ends += (self.added + np.flatnonzero(new.terminated)).tolist()
        self.added += len(places)
        del self._ends[: bisect_left(self._ends, self.added - self.capacity)]
        self._link(self.latest(len(places) + self.copies))
        return places

    def _link(self, places: np.ndarray) -> None:
        gap = self.copies
        for start in range(0, len(places) - gap, _LINKED_AT_ONCE):
            part = places[start : start + _LINKED_AT_ONCE + gap]
            rows = self[part]
            joined = (rows.next_observations[:-gap] == rows.observations[gap:]).all(1)
            self._leads_on[part[:-gap]] = joined & (rows.terminated[:-gap] == 0)
        self._leads_on[places[-gap:]] = False

    def follow(self, places: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The places of `steps` consecutive steps from each of `places`, and which of them exist.

        Both have a new leading axis. Past an episode's last step, its place repeats.
        """
        chain, exists = [places], [np.ones(places.shape, bool)]
        for _ in range(steps - 1):
            exists.append(self._leads_on[chain[-1]])
            chain.append((chain[-1] + exists[-1] * self.copies) % self.capacity)
        return np.stack(chain), np.stack(exists)

    def latest(self, count: int | None = None) -> np.ndarray:
        """The places of the last `count` rows, or of all, oldest first."""
        return np.arange(self.added - self._span(count), self.added) % self.capacity

    def evenly(self, count: int) -> np.ndarray:
        """So many places, spread evenly from the oldest row to the newest."""
        return self.latest()[np.linspace(0, len(self) - 1, count).astype(int)]

    def earliest(self) -> Transitions:
        """The first steps, which show an untrained agent. They outlast their places in a full replay."""
        return self.split(self._earliest)

    def by_episode(self, count: int | None = None) -> np.ndarray:
        """The same places, one copy's after another's, so that an episode's steps follow one another."""
        places = self.latest(count)
        return np.concatenate([places[copy :: self.copies] for copy in range(self.copies)])

    def draw(
        self, rng: np.random.Generator, size: int | tuple[int, ...], last: int | None = None
    ) -> np.ndarray:
        """Places drawn uniformly from the `last` rows, or from all."""
        return rng.integers(self.added - self._span(last), self.added, size) % self.capacity

    def draw_recent(self, rng: np.random.Generator, size: tuple[int, ...], recency: float) -> np.ndarray:
        """Places whose age is a uniform share of the rows, to the power `recency`."""
        if recency == 1:
            return self.draw(rng, size)
        return (self.added - 1 - (len(self) * rng.random(size) ** recency).astype(int)) % self.capacity

    def ends(self) -> np.ndarray:
        """The places of the rows that are terminations."""
        return np.array(self._ends, np.int64) % self.capacity

    def continues(self, places: np.ndarray) -> np.ndarray:
        """Whether each of these rows is followed by its episode's next step."""
        return self._leads_on[places]

    def episode_steps(self) -> np.ndarray:
        """For each row, in the order of `by_episode`, how many of its episode come before it."""
        order = np.arange(len(self))
        begins = np.concatenate([[True], ~self._leads_on[self.by_episode()[:-1]]])
        return order - np.maximum.accumulate(order * begins)

    def split(self, rows: Any) -> Transitions:
        """Name the columns of rows taken from `self.rows`, as an array or a tensor."""
        observation, action = self.spaces.observation_size, self.spaces.action_size
        parts = rows[..., :observation], rows[..., observation : observation + action]
        return Transitions(*parts, rows[..., observation + action : -1], rows[..., -1])

    def __getitem__(self, places: np.ndarray) -> Transitions:
        return self.split(self.rows[places])

    def end_rate(self, last: int | None = None) -> float:
        """Terminations for each step, over the `last` rows or all."""
        span = self._span(last)
        return (len(self._ends) - bisect_left(self._ends, self.added - span)) / span

    def _span(self, last: int | None) -> int:
        return len(self) if last is None else min(last, len(self))

    def to_demonstrations(self) -> Demonstrations:
        """The rows as episodes, cut wherever one row does not lead to the next."""
        rows = self[self.by_episode()]
        jumps = ~self._leads_on[self.by_episode()[:-1]]
        episodes = [
            Episode(
                np.vstack([rows.observations[run], rows.next_observations[run[-1]]]),
                self.spaces.decode(rows.actions[run]),
                terminated=bool(rows.terminated[run[-1]]),
            )
            for run in np.split(np.arange(len(self)), np.flatnonzero(jumps) + 1)
        ]
        return Demonstrations(tuple(episodes))

    def state(self) -> dict[str, Any]:
        state = {"rows": self.rows[: len(self)], "added": self.added, "ends": np.array(self._ends, np.int64)}
        masks = False if self.masks is None else self.masks[: len(self)]
        return state | {"earliest": self._earliest, "masks": masks}

    def restore(self, state: dict[str, Any]) -> None:
        self.added, self._ends = state["added"], state["ends"].tolist()
        self.rows[: len(self)], self._earliest = state["rows"], state["earliest"]
        if self.masks is not None:
            self.masks[: len(self)] = state["masks"]
        self._link(self.latest())
