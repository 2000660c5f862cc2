"""The names under which people save each field."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from mlirl._io.tables import plain_name
from mlirl.demos.building import Meaning


def _names(stems: str, endings: Iterable[str] = ("",)) -> tuple[str, ...]:
    return tuple(f"{stem}{ending}" for stem in stems.split() for ending in endings)


_ENDINGS = ("", "_id", "_ids", "_index", "_idx", "_number", "_num", "_no", "_name")
# Of several that a file has, the first counts. What lies under `next` is about the step, and so comes first.
_OBSERVATIONS = _names("observations observation obs states state ob obses obss")
_DONE = _names("next.done dones done is_done")
NAMES = {
    "observations": _OBSERVATIONS,
    "actions": _names("actions action acts act acs ac controls control ctrl"),
    "rewards": _names("next.reward rewards reward rews rew"),
    "next_observations": (
        *(pattern.format(name) for name in _OBSERVATIONS for pattern in ("next_{}", "{}_next", "new_{}")),
        "obs2",
    ),
    "terminated": (
        *_names("next.terminated terminated terminations termination terminateds is_terminated"),
        *("terminals", "terminal", "is_terminal", *_DONE),
    ),
    "truncated": (
        *_names("next.truncated truncated truncations truncation truncateds is_truncated"),
        *("timeouts", "timeout", "TimeLimit.truncated"),
    ),
    "lengths": _names("lengths episode_lengths traj_lengths path_lengths ep_lens seq_lens"),
    "episode": (
        *_names("episode ep eps trajectory traj rollout demo demonstration run trial", _ENDINGS),
        "episodes",
    ),
    "agent": (
        *_names("agent track ped pedestrian person vehicle animal individual player", _ENDINGS),
        *_names("robot env worker subject participant", _ENDINGS),
    ),
    "step": (
        *_names("step timestep step_id step_index step_number t frame frame_index frame_id period"),
        *_names("timesteps time time_s timestamp timestamps timestamp_ms datetime date"),
    ),
    "starts": _names("episode_starts episode_start is_first firsts first is_init"),
    "last": _names("episode_terminals is_last episode_ends episode_end end_of_episode dones_float ends"),
    # The opposite of `terminated`.
    "continues": _names("not_dones not_done masks mask nonterminal non_terminal discounts discount"),
}
# As in the equations. They count only where nothing has a longer name, and the actions are there too.
LETTERS = {
    "observations": ("s", "o", "x"),
    "actions": ("a", "u"),
    "rewards": ("r",),
    "next_observations": ("s_next", "next_s", "s2", "sp", "s_prime", "o2", "x_next"),
    "terminated": ("d",),
}
POSITIONS = ("positions", "position", "pos", "xy", "coordinates", "coords", "points", "qpos")
_AFFIXES = re.compile(r"^(expert|all|demo|train)|(buffer|buf|list|history|traj|seq|data|array|memory)$")


def find_keys(keys: Iterable[Any]) -> dict[str, Any]:
    """Which of `keys` holds each field."""
    return dict(_find_keys(tuple(keys)))


@lru_cache(maxsize=16)
def _find_keys(keys: tuple[Any, ...]) -> dict[str, Any]:
    by_name = {plain_name(key): key for key in keys}
    by_name = {_AFFIXES.sub("", name): key for name, key in by_name.items()} | by_name

    def matching(table: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
        plain = [(field, plain_name(name)) for field, names in table.items() for name in reversed(names)]
        return {field: by_name[name] for field, name in plain if name in by_name}

    found = matching(NAMES)
    if done := matching({"last": _DONE}).items() - {("last", found.get("terminated"))}:
        found = dict(done) | found  # Beside a flag of termination, `done` is true at every end.
    if "observations" not in found:
        letters = matching(LETTERS) | found
        if {"observations", "actions"} <= letters.keys() and "y" not in by_name:
            return letters
        found |= matching({"observations": POSITIONS})
    return found


def trust(keys: Mapping[str, Any]) -> Meaning:
    """What the flags under these names mean."""
    terminated = plain_name(keys.get("terminated"))
    if len({"isfirst", "islast", "isterminal"} & set(map(plain_name, keys.values()))) > 1:
        return "rlds"
    if keys.get("terminated") == "next.done":  # LeRobot sets it wherever a take was stopped.
        return "absent"
    if "terminat" in terminated or ("last" in keys and "truncated" not in keys):
        return "given"
    # By Gym's old convention, `done` or `terminal` is also true at a time-out.
    return "done" if "done" in terminated else "terminal"
