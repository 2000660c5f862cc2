"""From a path to its recordings: a file, a library's dataset, or several of either, joined in order."""

import glob
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import InputError
from mlirl._io.archives import (
    HEADER,
    UnpackedSize,
    check_nesting,
    check_unpacked_size,
    declared_size,
    read_json,
)
from mlirl._io.archives import reading as errors_of
from mlirl._io.tables import Table, natural_order, table_of
from mlirl._io.unpacking import extracted, kind_of
from mlirl.demos.demonstrations import read_saved
from mlirl.demos.episodes import Recording, join
from mlirl.demos.fields import axes
from mlirl.demos.options import LABELS, Reading, listing
from mlirl.demos.readers import keyed, layouts, libraries, minari, tables
from mlirl.demos.readers.arrow import Columns
from mlirl.demos.readers.containers import open_content
from mlirl.demos.readers.names import find_keys, numeric_columns

_DATA = re.compile(
    r"(?i)\.(np[yz]|pkl|pickle|p|pth?|h5|hdf5?|mat|parquet|arrow|feather|(nd|geo)?jsonl?|gpx|[ct]sv|txt|dat"
    r"|xlsx|gz|bz2|xz)"
)
_ABOUT = re.compile(
    r"(?i)(^|[\W_])(readme|licen[cs]e|notes?|meta(data)?|info|config|params|args|stats|summary|manifest)$"
)
_SHARD = re.compile(r"(part[-._]\d+.*|.*-\d+-of-\d+.*)\.(parquet|arrow)")
# The file by which a folder is known as one dataset.
_LEROBOT, _SPLITS, _HUGGING_FACE, _RUN = "meta/info.json", "dataset_dict.json", "state.json", "run.json"
_SERIES = ("observations", "actions", "rewards", "step")
_PAIR = {"observations", "actions"}
# Beside the ML-IRL authors' NAME_states.npy.
COMPANIONS = {"rewards": "reward rewards", "next_observations": "next_states", "terminated": "dones"}


def read(path: Path, reading: Reading, source: str | None = None) -> Recording:
    source = source or reading.source
    if not path.exists() and (minari.datasets_root() / path).exists():
        path = minari.datasets_root() / path
    if folder := minari.data_folder(path):
        return minari.read(folder, source)
    if not path.exists() and re.search(r"[*?\[]", str(path)):
        found = sorted(glob.glob(str(path), recursive=True), key=natural_order)  # noqa: PTH207
        if not found:
            raise InputError(f"No file matches {path}. Check the pattern.")
        return read_several(list(map(Path, found)), reading)
    if not path.exists() and re.search(r"^\w.*-v\d+$", str(path)):
        raise InputError(f"{path} is no file, nor a Minari dataset here. Try `minari download {path}`.")
    if not path.is_dir() and kind_of(path) == "zip":
        with extracted(path) as folder:
            return read(folder, reading, source)
    kind = _dataset_kind(path)
    if kind == _LEROBOT:
        return _read_lerobot(path, reading, source)
    if kind == _SPLITS:
        splits = read_json(path / kind)["splits"]
        split = splits[0] if len(splits) == 1 and reading.split is None else reading.check_split(splits)
        return read(path / Path(split).name, reading, source)
    if kind == _HUGGING_FACE:
        shards = [path / Path(entry["filename"]).name for entry in read_json(path / kind)["_data_files"]]
        return _read_columns(Columns(shards, source), reading, source)
    if kind or not path.is_dir():
        return _read_file(path / "demonstrations.npz" if kind else path, reading, source)
    return read_several([path], reading, path)


def _dataset_kind(path: Path) -> str | None:
    if (path / ".zgroup").is_file() or (path / "zarr.json").is_file():
        raise InputError(f"{path} is a Zarr store. Save its state, action and episode_ends with numpy.savez.")
    beside = {_LEROBOT: "data", _SPLITS: "*", _HUGGING_FACE: "*.arrow", _RUN: "demonstrations.npz"}
    return next((kind for kind in beside if (path / kind).is_file() and any(path.glob(beside[kind]))), None)


def _contents(path: Path, reading: Reading, depth: int = 0) -> list[Path]:
    """The datasets and the files of data below a folder, with 2 before 10."""
    check_nesting(depth, path)
    if not path.is_dir() or _dataset_kind(path) or minari.data_folder(path):
        return [path]
    entries = [each for each in path.iterdir() if not each.name.startswith((".", "__"))]
    data = [each for each in entries if _DATA.fullmatch(each.suffix) and not _ABOUT.search(each.stem)]
    # Each episode may have been saved twice, or with notes under the same name. The largest kind is the data.
    sizes: Counter[str] = Counter()
    for file in data:
        sizes[file.suffix] += file.stat().st_size
    kept = {*{file.stem: file for file in sorted(data, key=lambda file: sizes[file.suffix])}.values()}
    kept |= {each for each in entries if each.is_dir()}
    reading.ignore(sorted({re.sub(r"\d+", "*", each.name) for each in entries if each not in kept}))
    ordered = sorted(kept, key=lambda each: natural_order(each.name))
    return [found for each in ordered for found in _contents(each, reading, depth + 1)]


def read_several(paths: list[Path], reading: Reading, folder: Path | None = None) -> Recording:
    found = list(dict.fromkeys(each for path in paths for each in _contents(path, reading)))
    if not found:
        held = listing(reading.ignored) or "nothing"
        raise InputError(f"{paths[0]} is a folder with no recordings in it. It holds {held}.")
    check_unpacked_size(sum(declared_size(each) for each in found if each.is_file()), reading.source)
    if len({each.parent for each in found}) == 1 and all(_SHARD.fullmatch(each.name) for each in found):
        return _read_columns(Columns(found, reading.source), reading, reading.source)
    groups = _by_field(found)
    taken = {file for group in groups for file in group.values()}
    reading.ignore(re.sub(r"\d+", "*", file.name) for file in found if file not in taken)
    several, parts, size = replace(reading, one_of_many=len(groups) > 1), [], UnpackedSize(reading.source)
    for group in groups:
        file = group.get("observations") or group[""]
        source = str(file.relative_to(folder)) if folder else file.name
        with errors_of(file):
            parts.append(read(file, several, source) if "" in group else _read_fields(group, several, source))
        size.add(sum(episode.observations.nbytes for episode in parts[-1].episodes))
    joined = join(parts, reading.source)
    if len(parts) == 1 < len(joined) or not all("" in group for group in groups):
        return joined
    return replace(joined, episode_names=tuple(group[""].stem for group in groups))


def _by_field(files: list[Path]) -> list[dict[str, Path]]:
    """Files such as 0_obs.npy and 0_actions.npy, under their fields. A file by itself has the field ""."""
    groups: dict[tuple[Path, str], dict[str, Path]] = {}
    for file in files:
        words = re.findall(r"[^\W\d_]+|\d+", file.stem)
        spans = [(start, start + size) for size in (2, 1) for start in range(len(words) - size + 1)]
        names = {span: name for span in spans if len(name := "".join(words[slice(*span)])) > 2}
        found = [(field, span) for span, name in names.items() for field in find_keys([name])]
        fields = (each for each in found if each[0] not in LABELS and file.is_file())
        field, (start, stop) = next(fields, ("", (0, 0)))
        group = groups.setdefault((file.parent, " ".join(words[:start] + words[stop:])), {})
        if field in group:
            group = groups.setdefault((file, ""), {})
        group[field] = file
    named = [{field: file for field, file in group.items() if field} for group in groups.values()]
    if any("observations" in group and len(group) > 1 for group in named):
        return [group for group in named if "observations" in group]
    return [{"": file} for file in files]


def _read_lerobot(folder: Path, reading: Reading, source: str) -> Recording:
    """Version 2 has one file an episode, and version 3 many episodes a file. Both lie under data/."""
    info = read_json(folder / _LEROBOT) if (folder / _LEROBOT).stat().st_size else {}
    value_names = {}
    for column, feature in info.get("features", {}).items():
        if [len(names := _flat_names(feature.get("names") or []))] == feature.get("shape"):
            value_names[column] = names
        if feature.get("dtype") == "video":
            reading.ignore([column])
    # Observations are put in one order by their names. Steps of another length or meaning cannot be joined.
    for fact, value in {"fps": info.get("fps"), "actions": value_names.get("action")}.items():
        if value and reading.agreed.setdefault(fact, value) != value:
            raise InputError(f"{source} has the {fact} {value}, unlike the others. Keep them apart.")
    shards = sorted((folder / "data").rglob("*.parquet"), key=lambda file: natural_order(str(file)))
    if not shards:
        raise InputError(f"{folder} has no Parquet files under data/. Download them too.")
    demos = _read_columns(Columns(shards, source), replace(reading, value_names=value_names), source)
    if reading.split is None:
        return demos
    splits = info.get("splits", {})
    chosen = range(*map(int, splits[reading.check_split(splits)].split(":")))
    labels = demos.episode_names or map(str, range(len(demos)))
    kept = {name: each for name, each in zip(labels, demos.episodes, strict=True) if int(name) in chosen}
    return replace(demos, episodes=list(kept.values()), episode_names=tuple(kept))


def _flat_names(names: Any) -> list[str]:
    """Converters wrap the list of names in dicts or lists, or give each name with its position."""
    if isinstance(names, dict):
        is_indexed = all(isinstance(place, int) for place in names.values())
        names = sorted(names, key=names.__getitem__) if is_indexed else list(names.values())
    return [name for part in names for name in _flat_names(part)] if isinstance(names, list) else [str(names)]


def _read_file(path: Path, reading: Reading, source: str) -> Recording:
    with open_content(path, reading) as (kind, content):
        reading.conventions.add(kind)
        if kind == "npz" and HEADER in content:
            return read_saved(content, path, source)
        if isinstance(content, Columns):
            with layouts.understanding(content, source):
                return _read_columns(content, reading, source)
        if isinstance(content, Table) and _is_headerless(content) and not reading.columns:
            values = _numbers_of(content)[0]
            content = tables.as_headerless_tracks(values, reading, source) or values
        demos = layouts.read(content, reading, source)
    return replace(demos, format=kind) if kind in ("json", "matlab", "gpx") else demos


def _read_columns(columns: Columns, reading: Reading, source: str) -> Recording:
    """Parquet or Arrow, with one row a step or one an episode."""
    content = libraries.own_step_of_chunks(columns, reading)
    keys = keyed.keys_of(columns, reading)
    depths = {field: columns.depth(key) for field, key in keys.items() if key is not None}
    # In a row that is an episode, every field is a list, and the rewards or steps are more than one.
    if content is columns and depths and min(depths.get(field, 1) for field in _SERIES) > 0:
        has_many = "rewards" in depths and np.size(columns[keys["rewards"]][0]) > 1
        if has_many or "step" in depths or depths["observations"] > 1 or keys.get("actions") == "acts":
            return replace(keyed.read(columns, reading, source, by_episode=True), format="imitation-arrow")
    if keys and columns.schema.field(keys["observations"]).type.num_fields and not depths["observations"]:
        return replace(keyed.read(content, reading, source), format="parquet")  # Keyed observations.
    demos = tables.read(table_of(content, columns.rows, source), reading)
    return replace(demos, format="lerobot" if "episode_index" in columns else "parquet")


def read_pair(states: Path, actions: Path, reading: Reading) -> Recording:
    files = {"observations": states, "actions": actions}
    for field, words in COMPANIONS.items() if states.stem.endswith("_states") else ():
        beside = [states.with_stem(states.stem.removesuffix("states") + word) for word in words.split()]
        if companion := next(filter(Path.is_file, beside), None):
            reading.say(f"{companion.name} is read with {states.name}.")
            files[field] = companion
    return _read_fields(files, reading, reading.source)


def _read_fields(files: Mapping[str, Path], reading: Reading, source: str) -> Recording:
    """One file a field. A table of observations may also hold the labels of its rows."""
    values, names = dict[str, Any](), None
    for field, path in files.items():
        with open_content(path, replace(reading, columns={})) as (kind, content):
            if isinstance(content, Columns):
                content = table_of(content, content.rows, path.name)
            if isinstance(table := content, Table):
                content, columns, labels = _numbers_of(table)
                reading.ignore(set(table.names) - {*columns, *labels.values()})
                if field == "observations" and not _is_headerless(table):
                    names = tuple(columns)
                    for label, name in labels.items():
                        values[label] = table.numbers(name) if label == "step" else table.labels(name)[0]
            if isinstance(content, Mapping) and len(content) == 1:
                content = content[next(iter(content))]
            if isinstance(content, Mapping) or not axes(content):
                raise InputError(f"{path} holds {layouts.describe(content)}. Only one array can be paired.")
        values[field] = content
        if field == "observations" and "torch" in kind and axes(content) > 2 and {*files} == _PAIR:
            reading.conventions.add("f-irl")  # It saves states s1..sT beside actions a0..aT-1.
    with layouts.understanding(dict(values), source):
        if values.keys() <= {*_PAIR, *COMPANIONS}:
            demos = layouts.read_arrays(values.pop("observations"), values, reading, source)
        else:
            demos = keyed.read(values, replace(reading, columns={}), source)
    return replace(demos, format="f-irl", observation_names=names)


def _is_headerless(table: Table) -> bool:
    names = [name for name in table.names if name]
    return names == [str(number) for number in range(len(names))]


def _numbers_of(table: Table) -> tuple[np.ndarray, list[str], dict[str, str]]:
    """A table's values, their columns, and the columns that label its rows."""
    labels = {field: name for field, name in find_keys(table.names).items() if field in LABELS}
    names = [name for name in table.names if name and name not in labels.values()]
    if not (names := names if _is_headerless(table) else numeric_columns(table, names)):
        raise InputError(f"{table.source} has no column of numbers among {', '.join(table.names)}.")
    return np.column_stack([table.numbers(name) for name in names]), names, labels
