"""The demonstrations that users hold, their summary, and mlirl's own format for them."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from mlirl._io.archives import Lazy, read_header, write_archive
from mlirl._io.files import PathLike
from mlirl.demos.building import build
from mlirl.demos.ends import as_stated
from mlirl.demos.episodes import EndFlags, Packed, Recording, check_columns_stated
from mlirl.demos.fields import Fields
from mlirl.demos.options import listing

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


def read_saved(members: Lazy, path: PathLike, source: str) -> Recording:
    header = read_header(members, path, KIND, VERSION)
    if header["end_flags"] not in get_args(EndFlags):
        raise ValueError(f"unknown end flags {header['end_flags']!r}")
    # The header lists the arrays, so that damage cannot pass for a recording without actions.
    arrays: dict[str, Any] = {"actions": None, "rewards": None}
    arrays |= {name: members[name] for name in header["arrays"]}
    facts = {name: header[name] for name in FACTS if name in header}
    episodes, kwargs = Packed(**arrays).episodes(), dict(header["env_kwargs"])
    return Recording(episodes, header["env_id"], kwargs, source=source, format="mlirl", **facts)


def summarize(demos: Demonstrations) -> dict[str, Any]:
    """Plain values for JSON. Shapes are those of one step; Dict observations have one shape a key."""
    first = demos.episodes[0]
    lengths = demos.lengths.tolist()
    returns = [episode.total_reward or 0.0 for episode in demos.episodes]
    mean = demos.return_mean
    return {
        "format": demos.format,
        "episodes": len(demos),
        "steps": sum(lengths),
        "terminated_episodes": sum(episode.terminated for episode in demos.episodes),
        "return_mean": mean,
        "return_std": None if mean is None else float(np.std(returns)),
        "length_min": min(lengths),
        "length_max": max(lengths),
        "observation_shape": _shape(first.observations),
        "action_shape": None if first.actions is None else _shape(first.actions),
        "observation_names": list(demos.observation_names) if demos.observation_names else None,
        "env_id": demos.env_id,
        "env_kwargs": demos.env_kwargs,
    }


def describe(demos: Demonstrations) -> str:
    facts = summarize(demos)
    shortest, longest, ended = facts["length_min"], facts["length_max"], facts["terminated_episodes"]
    span = longest if shortest == longest else f"{shortest} to {longest}"
    ends = f"{ended:,} terminated, {len(demos) - ended:,} timed out or cut"
    mean, deviation = facts["return_mean"], facts["return_std"]
    lines = {
        "format": demos.format,
        "environment": f"{demos.env_id} {demos.env_kwargs or ''}".strip() if demos.env_id else "not stated",
        "episodes": f"{len(demos):,}, of {span} steps",
        "steps": f"{demos.steps:,}",
        "ends": "not stated; give --env or --ends" if demos.end_flags in ("absent", "unmarked") else ends,
        "return": "not recorded" if mean is None else f"{mean:.6g}, deviation {deviation:.3g}",
        "observations": _values([episode.observations for episode in demos.episodes]),
        "names": listing(demos.observation_names or ()),
        "actions": _values([episode.actions for episode in demos.episodes]) if demos.has_actions else "none",
    }
    return "\n".join([demos.source, *(f"  {name:<14}{text}" for name, text in lines.items() if text)])


def _shape(rows: np.ndarray) -> Any:
    return {key: _shape(rows[key]) for key in rows.dtype.names} if rows.dtype.names else list(rows.shape[1:])


def _values(parts: list[Any]) -> str:
    if parts[0].dtype.names:
        return ", ".join(f"{key} {shape}" for key, shape in _shape(parts[0]).items())
    low, high = np.min([part.min() for part in parts]), np.max([part.max() for part in parts])
    span = f"from {low:.3g} to {high:.3g}" if np.isfinite([low, high]).all() else "some of them not finite"
    return f"{parts[0].dtype.name} of shape {parts[0].shape[1:]}, {span}"
