"""The demonstrations that users hold."""

from dataclasses import dataclass, replace
from typing import Any

from mlirl._io.files import PathLike
from mlirl.demos.building import build
from mlirl.demos.ends import settle_ends
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import Fields
from mlirl.demos.readers import native
from mlirl.demos.review import review


@dataclass(frozen=True, eq=False, repr=False)
class Demonstrations(Recording):
    """Episodes, and the environment that they came from if it is known.

    Attributes:
        source: What messages call these episodes, usually a file's name.
        format: The layout that they were read from.
        end_flags: How far `Episode.terminated` can be trusted. "exact" is never changed. "given" is changed
            only at the environment's time limit. "done" does not tell time-outs from true ends.
            "unsplit" is "done" where an unflagged time-out may lie inside an episode.
            "absent" means that the recording does not say how its episodes ended.
        observation_names: What each number of an observation is called, if the file says.
        episode_names: Each episode's label in its table, or the name of its file. A ranking may use them.
    """

    @classmethod
    def from_arrays(
        cls,
        observations: Any,
        actions: Any = None,
        rewards: Any = None,
        *,
        next_observations: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        lengths: Any = None,
        env_id: str | None = None,
        env_kwargs: dict[str, Any] | None = None,
    ) -> "Demonstrations":
        """Build demonstrations from plain arrays, in either of two layouts.

        By episode: lists with one array an episode, or arrays of shape (episodes, T, dim). An episode has
        T + 1 observations, or T if the last is missing. The flags are one an episode or one a step.

        By step: arrays with one row a step. `lengths` or the flags mark where episodes end; with neither,
        the rows are one episode.

        Dict observations are a dict of such arrays, or one dict an episode or step.
        """
        fields = Fields(observations, actions, rewards, next_observations, terminated, truncated, lengths)
        demos = settle_ends(build(fields, "The recording", "given"))
        review(demos)
        return cls(**vars(replace(demos, env_id=env_id, env_kwargs=dict(env_kwargs or {}))))

    def save(self, path: PathLike) -> None:
        """Write our own format, an npz archive with no pickle in it."""
        native.write(self, path)
