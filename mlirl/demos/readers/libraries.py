"""What particular libraries mean by their keys, rewritten as plain named fields."""

import base64
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import Lazy, check_unpacked_size
from mlirl._io.pickles import read_pickle
from mlirl.demos.fields import END_FLAGS, axes, peek
from mlirl.demos.options import Reading
from mlirl.demos.readers.names import find_keys

TIMED_OUT = "TimeLimit.truncated"


def in_plain_form(content: Mapping[Any, Any], reading: Reading, source: str) -> Mapping[Any, Any]:
    if all(key in content for key in ("pos", "full", "n_envs", "dones")):
        return _replay_buffer(content, reading)
    if "eps_id" in content and "obs" in content and axes(peek(content, "eps_id")):
        return joined_batches([content], reading, source)
    if _is_group(content, "next"):  # TorchRL. The flags beside `next` are those before the step.
        has_flags = find_keys(content["next"]).keys() & END_FLAGS
        earlier = [key for key in content if has_flags and find_keys([key]).keys() & END_FLAGS]
        return _opened([("", content), ("next/", content["next"])], ["next", *earlier])
    if _is_group(content, "data") and _is_group(content, "meta") and "actions" in find_keys(content["data"]):
        return _opened([("", content["meta"]), ("", content["data"])])  # Diffusion Policy.
    infos: Any = content.get("infos", content.get("info")) if isinstance(content, dict) else None
    if isinstance(infos, list | tuple | np.ndarray) and axes(infos):  # Gym puts a time-out into the info.
        infos = {TIMED_OUT: [isinstance(info, Mapping) and bool(info.get(TIMED_OUT)) for info in infos]}
    done: Any = content.get(find_keys(content).get("terminated")) if isinstance(infos, Mapping) else None
    if axes(done) == 1 and np.shape(infos.get(TIMED_OUT)) == np.shape(done):
        return {TIMED_OUT: infos[TIMED_OUT], **content}
    return own_step_of_chunks(content, reading)


def _is_group(content: Mapping[Any, Any], key: str) -> bool:
    return key in content and isinstance(peek(content, key), Mapping)


def _opened(groups: Sequence[tuple[str, Mapping[Any, Any]]], without: Sequence[Any] = ()) -> Lazy:
    """The members of several groups side by side, each group's under its prefix."""
    places = {f"{prefix}{key}": (group, key) for prefix, group in groups for key in group}
    names = [name for name in places if name not in without]
    return Lazy(names, lambda name: places[name][0][places[name][1]], lambda name: peek(*places[name]))


def _replay_buffer(content: Mapping[Any, Any], reading: Reading) -> dict[str, Any]:
    """Stable-Baselines3's is a ring of shape (size, environments, ...), with actions scaled to [-1, 1]."""
    size, position = len(content["dones"]), int(content["pos"])
    # To save memory, each next observation may stand in the following row, which overwrites the oldest.
    shares_rows = bool(content.get("optimize_memory_usage"))
    rows = np.arange(position + shares_rows - size if content["full"] else 0, position) % size

    def by_environment(values: Any, rows: np.ndarray = rows) -> Any:
        if isinstance(values, Mapping):
            return {key: by_environment(part, rows) for key, part in values.items()}
        return np.concatenate(values[rows].swapaxes(0, 1))

    names = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
    fields = {name: by_environment(content[name]) for name in names if content.get(name) is not None}
    if shares_rows:
        fields["next_observations"] = by_environment(content["observations"], (rows + 1) % size)
    space = content["action_space"]
    space = space if isinstance(space, Mapping) else vars(space)
    if "low" in space:
        low, high = np.ravel(space["low"]), np.ravel(space["high"])
        fields["actions"] = low + (fields["actions"] + 1) / 2 * (high - low)
        reading.say(f"{reading.source} is a replay buffer, so its actions are scaled back from [-1, 1].")
    return fields | {"lengths": np.full(int(content["n_envs"]), len(rows))}


def joined_batches(batches: Sequence[Mapping[Any, Any]], reading: Reading, source: str) -> dict[str, Any]:
    """RLlib's episodes go on from batch to batch, under their `eps_id`."""
    keys = list(find_keys(batches[0]).values())
    reading.ignore(key for key in batches[0] if key not in keys)
    if lacking := [key for key in keys for batch in batches if key not in batch]:
        raise InputError(f"{source} has {lacking[0]!r} in some of its batches only. Keep recordings apart.")
    return {key: [row for each in batches for row in _unpacked(each[key], source)] for key in keys}


def _unpacked(values: Any, what: str) -> Any:
    """RLlib packs observations as base64 of an LZ4 frame of a pickle."""
    if not isinstance(values, str):
        return values
    import pyarrow

    stream, data = pyarrow.input_stream(pyarrow.py_buffer(base64.b64decode(values)), "lz4"), io.BytesIO()
    while data.write(stream.read(2**20)):
        check_unpacked_size(data.tell(), what)
    data.seek(0)
    return read_pickle(data, what)


def own_step_of_chunks(content: Mapping[Any, Any], reading: Reading) -> Mapping[Any, Any]:
    """Beside KEY_is_pad, LeRobot's KEY holds several steps a row. Any before the start are pads."""
    own = {}
    for key in (key for key in content if f"{key}_is_pad" in content):
        if (pads := np.asarray(content[f"{key}_is_pad"])).ndim == 2:
            own[key] = int(pads.argmin(axis=1).max())
            reading.say(f"{reading.source} has chunks of steps in {key}. Each row's own step is read.")
    if not own:
        return content
    names = [key for key in content if not str(key).endswith("_is_pad")]
    return Lazy(names, lambda key: np.asarray(content[key])[:, own[key]] if key in own else content[key])


def robomimic_episodes(content: Mapping[Any, Any], reading: Reading) -> list[Mapping[Any, Any]]:
    """The groups data/demo_N, or those that a split under `mask` lists."""
    names = list(content["data"]) if _is_group(content, "data") else []
    if not names or not all(re.fullmatch(r"demo_\d+", str(name)) for name in names):
        return []
    # Its `dones` mark success, or just the last step.
    reading.conventions.add("robomimic")
    if "mask" in content and reading.split is not None:
        listed = np.asarray(content["mask"][reading.check_split(content["mask"])]).astype(str)
        if missing := set(listed) - set(names):
            raise InputError(f"{reading.source} lists {min(missing)} in its split, but does not hold it.")
        names = listed.tolist()
    elif _is_group(content, "mask"):
        reading.say(f"All episodes are read. demos.split chooses among {', '.join(content['mask'])}.")
    reading.ignore(key for key in content if key != "data" and (key != "mask" or reading.split is None))
    return [content["data"][name] for name in sorted(names, key=lambda name: int(name[5:]))]


def d3rlpy_episodes(content: Mapping[Any, Any], reading: Reading) -> list[Mapping[Any, Any]]:
    """The keys observations_0, actions_0, observations_1..., with observations_0_1 for a tuple's part."""
    episodes: dict[int, dict[str, dict[int, Any]]] = {}
    matches = {key: re.fullmatch(r"(\D+?)[_ -]?(\d+)(?:_(\d+))?", str(key)) for key in content}
    for key, found in matches.items():
        if found:
            episodes.setdefault(int(found[2]), {}).setdefault(found[1], {})[int(found[3] or -1)] = key
    first = next(iter(episodes.values()), {})
    name = find_keys(first).get("observations")
    # One number a step under obs_0, obs_1... is a table.
    if name is None or (axes(peek(content, min(first[name].values()))) < 2 and "num_episodes" not in content):
        return []
    reading.ignore(key for key in content if not matches[key] and key != "num_episodes")

    def value(parts: dict[int, Any]) -> Any:
        return content[parts[-1]] if -1 in parts else {part: content[parts[part]] for part in sorted(parts)}

    return [{field: value(parts) for field, parts in each.items()} for _, each in sorted(episodes.items())]
