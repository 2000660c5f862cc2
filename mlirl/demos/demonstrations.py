"""The demonstrations that users hold, and mlirl's own format for them."""

from dataclasses import dataclass, replace
from typing import Any, get_args

from mlirl._io.archives import Npz, read_header, write_archive
from mlirl._io.files import PathLike
from mlirl.demos.building import build
from mlirl.demos.ends import as_stated
from mlirl.demos.episodes import EndFlags, Packed, Recording, check_columns_stated
from mlirl.demos.fields import Fields

KIND, VERSION = "demonstrations", 2
# What a header says of the recording, besides its environment.
FACTS = ("end_flags", "observation_names", "episode_names", "action_range")


@dataclass(frozen=True, eq=False, repr=False)
class Demonstrations(Recording):
    """Episodes, and the environment that they came from if it is known.

    Attributes:
        source: What messages call these episodes, usually a file's name.
        format: The layout that they were read from.
        end_flags: How far `Episode.terminated` can be trusted. "exact" is never changed. "given" is changed
            only at the environment's time limit. "done" does not tell time-outs from terminations.
            "unsplit" is "done" where an unflagged time-out may lie inside an episode. "absent" means that
            the recording does not say how its episodes ended, and "unmarked" not even where.
        observation_names: What each number of an observation is called, if the file says.
        episode_names: Each episode's label in its table, or the name of its file. A ranking may use them.
        action_range: The low and high values that stand for the bounds of the environment's actions.
        assumed_columns: A table's other numeric columns, if it names no observations. They stand for those
            only once an environment has confirmed their number and their bounds.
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
        demos = as_stated(build(fields, "The recording", "given", None))
        return cls(**vars(replace(demos, env_id=env_id, env_kwargs=dict(env_kwargs or {}))))

    def save(self, path: PathLike) -> None:
        """Write our own format, an npz archive with no pickle in it."""
        check_columns_stated(self)
        arrays = {name: array for name, array in vars(Packed.of(self.episodes)).items() if array is not None}
        header = {name: getattr(self, name) for name in ("env_id", "env_kwargs", *FACTS)}
        write_archive(path, KIND, VERSION, header | {"arrays": list(arrays)}, arrays)


def read_saved(members: Npz, source: str) -> Recording:
    header = read_header(members, KIND, VERSION)
    if header["end_flags"] not in get_args(EndFlags):
        raise ValueError(f"unknown end flags {header['end_flags']!r}")
    # The header lists the arrays, so that damage cannot pass for a recording without actions.
    arrays: dict[str, Any] = {"actions": None, "rewards": None}
    arrays |= {name: members[name] for name in header["arrays"]}
    facts = {name: header[name] for name in FACTS if name in header}
    episodes, kwargs = Packed(**arrays).episodes(), dict(header["env_kwargs"])
    return Recording(episodes, header["env_id"], kwargs, source=source, format="mlirl", **facts)
