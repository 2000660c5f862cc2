"""Minari datasets, through Minari's own storage classes.

`minari.load_dataset` is avoided. It refuses versions that it does not list, and builds the stored environment
when the spaces are missing, which would import whatever the file names.
"""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlirl._io.archives import check_containers, check_unpacked_size
from mlirl.demos.building import build
from mlirl.demos.episodes import Recording
from mlirl.demos.fields import Fields
from mlirl.demos.options import Reading
from mlirl.demos.readers import layouts
from mlirl.demos.readers.extras import needs_extra
from mlirl.demos.readers.hdf5 import check_hdf5_size, open_hdf5

MAIN_FILE = "main_data.hdf5"
NO_REWARDS = "rewards_are_placeholders"


def datasets_root() -> Path:
    return Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")


def data_folder(path: Path) -> Path | None:
    """The folder with the episodes, if `path` is a dataset's id, its folder, or a file at the top of it."""
    if not path.exists() and not path.is_absolute():
        path = datasets_root() / path
    if path.is_file():
        if path.name not in (MAIN_FILE, "metadata.json"):
            return None
        path = path.parent
    for folder in (path / "data", path):
        if (folder / MAIN_FILE).is_file() or (
            (folder / "metadata.json").is_file() and any((folder / "0").glob("part-*"))
        ):
            return folder
    return None


def read(folder: Path, source: str) -> Recording:
    listed = folder / "metadata.json"
    metadata = json.loads(listed.read_bytes()) if listed.is_file() else {}
    check_containers(metadata, listed)
    if "observation_space" in metadata and "action_space" in metadata:
        with needs_extra(f"The Minari dataset {source}"):
            demos = _read_storage(folder, metadata, source)
    else:  # Before version 0.5 the metadata were attributes of the HDF5 file.
        with open_hdf5(folder / MAIN_FILE) as groups:
            demos = layouts.read(groups, Reading(source), source)
    spec = json.loads(metadata.get("env_spec") or "{}")
    kwargs = {key: value for key, value in (spec.get("kwargs") or {}).items() if key != "render_mode"}
    return replace(demos, env_id=spec.get("id"), env_kwargs=kwargs, format="minari")


def _read_storage(folder: Path, metadata: dict[str, Any], source: str) -> Recording:
    from minari.dataset._storages import get_minari_storage
    from minari.dataset.minari_storage import is_image_space
    from minari.serialization import deserialize_space

    spaces = [deserialize_space(metadata[name]) for name in ("observation_space", "action_space")]
    frame_bytes = sum(math.prod(part.shape) for part in _leaf_spaces(spaces[0]) if is_image_space(part))
    check_unpacked_size(frame_bytes * metadata.get("total_steps", 0), source)
    # Minari keeps images as JPEG. Only its later releases can do otherwise, and take this argument.
    plain = {"jpeg_encoding": False} if frame_bytes and not metadata.get("jpeg_encoding", True) else {}
    data_format = metadata.get("data_format", "hdf5")
    storage = get_minari_storage(data_format)(folder, *spaces, **plain)
    count = metadata["total_episodes"]
    if data_format == "hdf5":
        check_hdf5_size(folder / MAIN_FILE)
        episodes = list(storage.get_episodes(range(count)))
    else:
        check_unpacked_size(sum(file.stat().st_size for file in folder.glob("*/*")), source)
        episodes = [
            _arrow_episode(folder / str(index), data_format, *spaces, **plain) for index in range(count)
        ]
    steps = sum(len(episode["rewards"]) for episode in episodes)
    if steps != metadata.get("total_steps", steps):
        raise ValueError(f"it lists {metadata['total_steps']} steps and holds {steps}")
    fields = Fields(
        [_keyed(episode["observations"]) for episode in episodes],
        [_keyed(episode["actions"]) for episode in episodes],
        None if metadata.get(NO_REWARDS) else [episode["rewards"] for episode in episodes],
        terminated=[bool(episode["terminations"][-1:].any()) for episode in episodes],
    )
    return build(fields, source, "given", by_episode=True)


def _arrow_episode(
    folder: Path, data_format: str, observation_space: Any, action_space: Any, **plain: bool
) -> dict[str, Any]:
    """Minari takes each record batch for an episode, which cuts long ones short. Here they are joined."""
    from minari.dataset._storages.arrow_storage import _decode_space
    from pyarrow import dataset

    names = ["observations", "actions", "rewards", "terminations"]
    files = dataset.dataset(folder, format=data_format, ignore_prefixes=["_", ".", "metadata.json"])
    table = files.to_table(columns=names, use_threads=False)
    table.validate(full=True)
    observations, actions, rewards, terminations = (table[name].combine_chunks() for name in names)
    # Every column but the observations has one row of padding.
    return {
        "observations": _decode_space(observation_space, observations, **plain),
        "actions": _decode_space(action_space, actions[:-1]),
        "rewards": rewards.to_numpy(zero_copy_only=False)[:-1],
        "terminations": terminations.to_numpy(zero_copy_only=False)[:-1],
    }


def _leaf_spaces(space: Any) -> Iterator[Any]:
    parts = getattr(space, "spaces", None)
    if parts is None:
        yield space
    else:
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from _leaf_spaces(part)


def _keyed(values: Any) -> Any:
    """A Tuple's parts under the keys 0, 1 and so on. Text, such as MiniGrid's mission, is left out."""
    if isinstance(values, tuple):
        values = dict(enumerate(values))
    if isinstance(values, dict):
        return {key: _keyed(part) for key, part in values.items() if not isinstance(part, list)}
    return values
