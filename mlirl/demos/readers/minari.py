"""Minari datasets, through Minari's own storage classes.

`minari.load_dataset` is avoided. It refuses versions that it does not list, and builds the stored environment
when the spaces are missing, which would import whatever the file names.
"""

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.observations import parts_of
from mlirl._io.archives import check_containers, check_unpacked_size, read_json
from mlirl.demos.building import build
from mlirl.demos.demonstrations import FACTS
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import Fields
from mlirl.demos.readers.hdf5 import check_hdf5

MAIN_FILE = "main_data.hdf5"
NO_REWARDS = "rewards_are_placeholders"
_FLAGS = {"terminated": "terminations", "truncated": "truncations"}
BESIDES = "mlirl"  # the key of the metadata for what Minari has no place for


def datasets_root() -> Path:
    return Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")


def data_folder(path: Path) -> Path | None:
    """The folder with the episodes, if `path` is a dataset's folder or a file at the top of it."""
    path = path.parent if path.name in (MAIN_FILE, "metadata.json") else path
    for folder in (path / "data", path):
        has_episodes = (folder / MAIN_FILE).is_file() or any((folder / "0").glob("part-*"))
        if has_episodes and (folder / "metadata.json").is_file():
            return folder
    return None


def read(folder: Path, source: str) -> Recording:
    metadata = read_json(folder / "metadata.json")
    check_containers(metadata, folder)
    demos = _read_storage(folder, metadata, source)
    spec = json.loads(metadata.get("env_spec") or "{}")
    kwargs = {key: value for key, value in (spec.get("kwargs") or {}).items() if key != "render_mode"}
    if len(metadata.get(BESIDES, {}).get("dropped_rewards", ())) == len(demos):
        demos = _restored(demos, metadata[BESIDES])
    return replace(demos, env_id=spec.get("id"), env_kwargs=kwargs, format="minari")


def _read_storage(folder: Path, metadata: dict[str, Any], source: str) -> Recording:
    from minari.dataset._storages import get_minari_storage
    from minari.dataset.minari_storage import is_image_space
    from minari.serialization import deserialize_space

    spaces = [deserialize_space(metadata[name]) for name in ("observation_space", "action_space")]
    frame_bytes = sum(math.prod(part.shape or ()) for _, part in parts_of(spaces[0]) if is_image_space(part))
    check_unpacked_size(frame_bytes * metadata.get("total_steps", 0), source)
    data_format, is_jpeg = metadata.get("data_format", "hdf5"), bool(metadata.get("jpeg_encoding", True))
    storage = get_minari_storage(data_format)(folder, *spaces, jpeg_encoding=is_jpeg)
    numbers = range(metadata["total_episodes"])
    if data_format == "hdf5":
        check_hdf5(folder / MAIN_FILE)
        episodes = list(storage.get_episodes(numbers))
    else:
        check_unpacked_size(sum(file.stat().st_size for file in folder.glob("*/*")), source)
        episodes = [_arrow_episode(folder / str(number), data_format, storage) for number in numbers]
    steps = sum(len(episode["rewards"]) for episode in episodes)
    if steps != metadata.get("total_steps", steps):
        raise ValueError(f"it lists {metadata['total_steps']} steps and holds {steps}")
    names = ("observations", "actions", "rewards")[: 2 if metadata.get(NO_REWARDS) else 3]
    stored = {name: json.loads(metadata.get(f"{name[:-1]}_space", "{}")) for name in names}
    fields = {name: [_keyed(each[name], stored[name]) for each in episodes] for name in names}
    fields |= {name: [bool(each[key][-1:].any()) for each in episodes] for name, key in _FLAGS.items()}
    return build(Fields(**fields), source, "given", None, by_episode=True)


def _restored(demos: Recording, besides: dict[str, Any]) -> Recording:
    """Undo what `converting` did to fit a recording into Minari's layout."""
    pairs = zip(demos.episodes, besides["dropped_rewards"], strict=True)
    episodes = [replace(each, dropped_reward=left) for each, left in pairs]
    for index, action, reward in besides["unfinished"]:
        each: Any = episodes[index]
        if not each.terminated:
            actions = np.insert(each.actions, len(each), np.reshape(action, each.actions.shape[1:]), axis=0)
            rewards = None if reward is None else np.insert(each.rewards, len(each), reward)
            observations = np.concatenate([each.observations, each.observations[-1:]])
            each = replace(each, observations=observations, actions=actions, rewards=rewards)
        episodes[index] = replace(each, last_observation_known=False)
    return replace(demos, episodes=episodes, **{name: besides[name] for name in FACTS})


def _arrow_episode(folder: Path, data_format: str, storage: Any) -> dict[str, Any]:
    """Minari takes each record batch for an episode, which cuts long ones short. Here they are joined."""
    from minari.dataset._storages.arrow_storage import _decode_space
    from pyarrow import dataset

    files = dataset.dataset(folder, format=data_format, ignore_prefixes=["_", ".", "metadata.json"])
    table = files.to_table(["observations", "actions", "rewards", *_FLAGS.values()], use_threads=False)
    table.validate(full=True)
    # Every column but the observations has one row of padding.
    episode = {name: table[name][:-1].to_numpy() for name in table.column_names[2:]}
    for name, space in (("observations", storage.observation_space), ("actions", storage.action_space)):
        rows = table[name].combine_chunks()[: len(table) - (name == "actions")]
        episode[name] = _decode_space(space, rows, jpeg_encoding=storage.jpeg_encoding)
    return episode


def _keyed(values: Any, space: dict[str, Any]) -> Any:
    """Parts in the order of the stored space, a Tuple's under 0, 1... Text, as a mission, is left out."""
    if not isinstance(values, dict | tuple):
        return values
    parts = space["subspaces"] if isinstance(values, dict) else dict(enumerate(space["subspaces"]))
    return {key: _keyed(values[key], parts[key]) for key in parts if not isinstance(values[key], list)}
