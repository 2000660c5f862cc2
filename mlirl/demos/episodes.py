"""Episodes, and a recording of them: one by one, and end to end in a few arrays."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self, TypeVar, get_args

import numpy as np

from mlirl._core.errors import InputError

EndFlags = Literal["exact", "given", "done", "unsplit", "absent", "unmarked"]  # from the most trusted


@dataclass(frozen=True, eq=False, slots=True)
class Episode:
    """T steps of one recording.

    Attributes:
        observations: (T + 1, ...). Dict and Tuple observations are a structured array, one field a key.
        actions: (T, ...), or None if they were not recorded.
        rewards: (T,), or None. Learning never sees them.
        terminated: True if the task ended, False after a time-out or a cut.
        last_observation_known: False if the final observation was not recorded, and a stand-in has its place.
        dropped_reward: The reward of steps that were left out as incomplete. It counts toward the return.
    """

    observations: np.ndarray
    actions: np.ndarray | None = None
    rewards: np.ndarray | None = None
    terminated: bool = False
    _: KW_ONLY
    last_observation_known: bool = True
    dropped_reward: float = 0.0

    def __post_init__(self) -> None:
        for name in ("observations", "actions", "rewards"):
            values = getattr(self, name)
            if values is not None and not isinstance(values, np.ndarray):
                object.__setattr__(self, name, np.asarray(values))
        object.__setattr__(self, "terminated", bool(self.terminated))
        if self.observations.ndim == 0 or len(self.observations) < 2:
            raise InputError("An episode needs at least two observations: before and after a step.")
        for name, values in (("actions", self.actions), ("rewards", self.rewards)):
            if values is not None and values.shape[:1] != (len(self),):
                raise InputError(
                    f"An episode with {len(self) + 1} observations needs {len(self)} {name}, not "
                    f"{len(np.atleast_1d(values))}. Demonstrations.from_arrays takes episodes without "
                    "their last observation."
                )

    def __len__(self) -> int:
        """The number of steps, T."""
        return len(self.observations) - 1

    @property
    def total_reward(self) -> float | None:
        if self.rewards is None:
            return None
        return float(self.rewards.sum(dtype=np.float64)) + self.dropped_reward

    def part(self, start: int, stop: int, *, terminated: bool = False, known: bool = True) -> "Episode":
        """The steps from `start` to before `stop`. `known` is false if the next row does not follow them."""
        observations = self.observations[start : stop + 1]
        if not known:
            observations = np.concatenate([observations[:-1], observations[-2:-1]])
        actions, rewards = _rows_of(self, slice(start, stop))
        return Episode(observations, actions, rewards, terminated, last_observation_known=known)


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """The data of `Demonstrations`, which the readers build and mend without knowing of one another."""

    episodes: Sequence[Episode]
    env_id: str | None = None
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    source: str = "The recording"
    format: str = "arrays"
    end_flags: EndFlags = "given"
    observation_names: tuple[str, ...] | None = None
    episode_names: tuple[str, ...] | None = None
    action_range: Any = None
    assumed_columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "episodes", tuple(self.episodes))
        if not self.episodes:
            raise InputError(f"{self.source} holds no steps. Record at least one episode.")
        expected = _layout(self.episodes[0])
        for number, episode in enumerate(self.episodes, 1):
            if _layout(episode) != expected:
                raise InputError(
                    f"{self.source}: episode {number} has {_describe(episode)}, but episode 1 has "
                    f"{_describe(self.episodes[0])}. Keep recordings of different tasks apart."
                )
        # Names do not outlive a change of the observations' size.
        names = tuple(map(str, () if self.observation_names is None else self.observation_names))
        fit = len(names) == self.episodes[0].observations[0].size and not expected[1]
        object.__setattr__(self, "observation_names", names if fit else None)
        labels = tuple(self.episode_names or ())
        object.__setattr__(self, "episode_names", labels if len(labels) == len(self.episodes) else None)

    def __len__(self) -> int:
        return len(self.episodes)

    def __repr__(self) -> str:
        return f"Demonstrations({len(self)} episodes, {self.steps} steps, env_id={self.env_id!r})"

    @property
    def steps(self) -> int:
        return sum(map(len, self.episodes))

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(episode) for episode in self.episodes])

    @property
    def has_actions(self) -> bool:
        return self.episodes[0].actions is not None

    @property
    def return_mean(self) -> float | None:
        """The mean undiscounted return, or None without rewards or with some that are not numbers."""
        returns = [episode.total_reward for episode in self.episodes]
        mean = np.nan if None in returns else float(np.mean(np.array(returns)))
        return mean if np.isfinite(mean) else None

    def first(self, n: int) -> Self:
        """The first `n` episodes."""
        if not 1 <= n <= len(self):
            held = f"{self.source} holds {len(self)} episode{'s' * (len(self) > 1)}"
            raise InputError(f"{held}, but {n} were asked for. Set demos.episodes from 1 to {len(self)}.")
        return replace(self, episodes=self.episodes[:n], episode_names=(self.episode_names or ())[:n])


AnyRecording = TypeVar("AnyRecording", bound=Recording)


@dataclass(frozen=True)
class Packed:
    """N steps in E episodes: N + E observations, N actions and rewards, and E of everything else.

    Work on a million short episodes is then still a few array operations.
    """

    observations: np.ndarray
    actions: np.ndarray | None
    rewards: np.ndarray | None
    lengths: np.ndarray
    terminated: np.ndarray
    last_observation_known: np.ndarray
    dropped_reward: np.ndarray

    @classmethod
    def of(cls, episodes: Sequence[Episode]) -> "Packed":
        actions = [episode.actions for episode in episodes if episode.actions is not None]
        rewards = [episode.rewards for episode in episodes if episode.rewards is not None]
        return cls(
            np.concatenate([episode.observations for episode in episodes]),
            np.concatenate(actions) if actions else None,
            np.concatenate(rewards) if rewards else None,
            np.array([len(episode) for episode in episodes], np.int64),
            np.array([episode.terminated for episode in episodes], bool),
            np.array([episode.last_observation_known for episode in episodes], bool),
            np.array([episode.dropped_reward for episode in episodes], np.float64),
        )

    def episodes(self) -> list[Episode]:
        """Views of the arrays, one an episode. Episodes without a step are left out."""
        counts = {len(part) for part in (self.actions, self.rewards) if part is not None}
        counts.add(len(self.observations) - len(self.lengths))
        if self.lengths.min(initial=0) < 0 or counts != {self.lengths.sum()}:
            raise ValueError("the episode lengths do not add up to the number of steps")
        columns = (self.lengths, self.terminated, self.last_observation_known, self.dropped_reward)
        episodes, stop = [], 0
        for at, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            length, terminated, known, dropped = row
            start, stop = stop, stop + length
            if length:
                observations = self.observations[start + at : stop + at + 1]
                actions, rewards = _rows_of(self, slice(start, stop))
                rest = {"last_observation_known": known, "dropped_reward": dropped}
                episodes.append(Episode(observations, actions, rewards, terminated, **rest))
        return episodes


def _rows_of(holder: Episode | Packed, steps: slice) -> list[np.ndarray | None]:
    return [None if rows is None else rows[steps] for rows in (holder.actions, holder.rewards)]


def join(parts: Sequence[Recording], source: str) -> Recording:
    """The episodes of several recordings, whose flags are trusted no further than the weakest part's."""
    first, episodes = parts[0], list[Episode]()
    # A file of whole numbers alone looks discrete, though its neighbours show that it is not.
    widen = {_layout(part.episodes[0])[2] for part in parts} == {(), (1,)}
    for part in parts:
        own, names, wanted = part.episodes, _names(part), _names(first)
        if sorted(names) == sorted(wanted) and names != wanted:
            order = wanted if not part.observation_names else (slice(None), [*map(names.index, wanted)])
            own = [replace(each, observations=each.observations[order]) for each in own]
        elif names and wanted and names != wanted:
            raise InputError(
                f"{part.source} observes {', '.join(names)}, but {first.source} observes "
                f"{', '.join(wanted)}. Keep recordings of different tasks apart."
            )
        episodes += [replace(each, actions=np.c_[each.actions]) for each in own] if widen else own
        if _layout(episodes[-1]) != _layout(episodes[0]) or part.action_range != first.action_range:
            raise InputError(
                f"{part.source} has {_describe(episodes[-1])}, but {first.source} has "
                f"{_describe(episodes[0])}. Keep recordings of different tasks, or in other units, apart."
            )
    trust: EndFlags = max((part.end_flags for part in parts), key=get_args(EndFlags).index)
    trust = "absent" if trust == "unmarked" and len(parts) > 1 else trust
    assumed = max(part.assumed_columns for part in parts)
    return replace(first, episodes=episodes, source=source, end_flags=trust, assumed_columns=assumed)


def check_columns_stated(demos: Recording) -> None:
    """Without an environment to confirm them, a column such as a battery's level could pass for a state."""
    if names := ",".join(demos.assumed_columns):
        raise InputError(
            f"{demos.source} does not say which columns are observed. If all its other numbers are, give "
            f"demos.columns.observations=[{names}], or `mlirl demos convert --observation-columns {names}`."
        )


def _names(demos: Recording) -> list[str]:
    return list(demos.observation_names or demos.episodes[0].observations.dtype.names or ())


def _layout(episode: Episode) -> tuple[Any, ...]:
    observations, actions = episode.observations, episode.actions
    action_shape = None if actions is None else actions.shape[1:]
    return observations.shape[1:], observations.dtype.names, action_shape, episode.rewards is None


def _describe(episode: Episode) -> str:
    shape, keys, action_shape, no_rewards = _layout(episode)
    actions = "no actions" if action_shape is None else f"actions of shape {action_shape}"
    observations = f"keys {keys}" if keys else f"shape {shape}"
    return f"observations of {observations}, {actions} and {'no ' * no_rewards}rewards"
