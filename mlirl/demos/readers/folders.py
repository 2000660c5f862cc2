"""A folder or a pattern of files: a dataset in shards, one file an episode, or one file a field."""

import glob
import json
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from mlirl._core.errors import InputError
from mlirl._io.archives import check_unpacked_size
from mlirl._io.tables import natural_order
from mlirl.demos.episodes import Recording, join
from mlirl.demos.options import Reading, listing
from mlirl.demos.readers.arrow import Columns
from mlirl.demos.readers.containers import declared_size
from mlirl.demos.readers.files import read_columns, read_fields, read_file
from mlirl.demos.readers.names import find_keys

DATA_SUFFIXES = re.compile(
    r"\.(np[yz]|pkl|pickle|p|pth?|h5|hdf5?|mat|parquet|arrow|feather|(nd|geo)?jsonl?|[ct]sv|txt|dat|xlsx|gz|bz2|xz)",
    re.IGNORECASE,
)
_ABOUT = re.compile(
    r"(^|[\W_])(readme|licen[cs]e|notes?|meta(data)?|info|config|params|args|stats|summary|manifest)$",
    re.IGNORECASE,
)
_SHARD = re.compile(r"part[-._]\d+.*|.*-\d+-of-\d+.*")


def matching(pattern: Path) -> list[Path]:
    return [Path(name) for name in glob.glob(str(pattern), recursive=True)]  # noqa: PTH207


def read_folder(folder: Path, reading: Reading) -> Recording:
    if (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file():
        raise InputError(
            f"{folder} is a Zarr store. Save its state, action and episode_ends with numpy.savez."
        )
    if shards := _lerobot_shards(folder, reading) or _hugging_face_shards(folder):
        return read_columns(Columns(shards, reading.source), reading, reading.source)
    if (folder / "run.json").is_file() and (folder / "demonstrations.npz").is_file():
        return read_file(folder / "demonstrations.npz", reading, reading.source)
    files = [file for file in folder.rglob("*") if file.is_file()]
    files = [
        file
        for file in files
        if not any(part.startswith((".", "__")) for part in file.relative_to(folder).parts)
    ]
    data = [file for file in files if DATA_SUFFIXES.fullmatch(file.suffix) and not _ABOUT.search(file.stem)]
    if not data:
        held = listing(sorted({file.name for file in files})) or "nothing"
        raise InputError(f"{folder} is a folder with no recordings in it. It holds {held}.")
    # Each episode may have been saved twice, or with notes under the same name. The largest kind is the data.
    sizes: Counter[str] = Counter()
    for file in data:
        sizes[file.suffix] += file.stat().st_size
    data = list(
        {file.with_suffix(""): file for file in sorted(data, key=lambda file: sizes[file.suffix])}.values()
    )
    reading.ignore(sorted({re.sub(r"\d+", "*", file.name) for file in set(files) - set(data)}))
    return read_files(data, reading, folder)


def read_files(files: list[Path], reading: Reading, folder: Path | None = None) -> Recording:
    files = sorted(files, key=lambda file: natural_order(str(file)))
    check_unpacked_size(sum(map(declared_size, files)), reading.source)
    if len({file.parent for file in files}) == 1 and all(
        file.suffix in (".parquet", ".arrow") and _SHARD.fullmatch(file.stem) for file in files
    ):
        return read_columns(Columns(files, reading.source), reading, reading.source)
    groups = _by_field(files)
    taken = {file for group in groups for file in group.values()}
    reading.ignore(re.sub(r"\d+", "*", file.name) for file in files if file not in taken)
    several = replace(reading, one_of_many=len(groups) > 1)
    parts, size = [], 0
    for group in groups:
        file = group.get("observations") or group[""]
        source = str(file.relative_to(folder)) if folder else file.name
        parts.append(read_file(file, several, source) if "" in group else read_fields(group, several, source))
        size += sum(episode.observations.nbytes for episode in parts[-1].episodes)
        check_unpacked_size(size, reading.source)
    joined = join(parts, reading.source)
    if len(joined) != len(parts) or not all("" in group for group in groups):
        return joined
    return replace(joined, episode_names=tuple(group[""].stem for group in groups))


def _by_field(files: list[Path]) -> list[dict[str, Path]]:
    """Files such as 0_obs.npy and 0_actions.npy, under their fields. A file by itself has the field ""."""
    groups: dict[tuple[Path, str], dict[str, Path]] = {}
    for file in files:
        words = re.findall(r"[^\W\d_]+|\d+", file.stem)
        spans = [(start, start + size) for size in (2, 1) for start in range(len(words) - size + 1)]
        found = [
            (field, span)
            for span in spans
            if len(name := "".join(words[slice(*span)])) > 2
            for field in find_keys([name])
        ]
        field, (start, stop) = next(
            (each for each in found if each[0] not in ("episode", "agent", "step")), ("", (0, 0))
        )
        group = groups.setdefault((file.parent, " ".join(words[:start] + words[stop:])), {})
        if field in group:
            group = groups.setdefault((file, ""), {})
        group[field] = file
    named = [{field: file for field, file in group.items() if field} for group in groups.values()]
    if any("observations" in group and len(group) > 1 for group in named):
        return [group for group in named if "observations" in group]
    return [{"": file} for file in files]


def _lerobot_shards(folder: Path, reading: Reading) -> list[Path]:
    """Version 2 has one file an episode, and version 3 many episodes a file. Both lie under data/."""
    listed = folder / "meta" / "info.json"
    if not listed.is_file():
        return []
    for column, feature in json.loads(listed.read_bytes()).get("features", {}).items():
        names = feature.get("names")
        if isinstance(names, dict) and all(isinstance(part, list) for part in names.values()):
            names = [name for part in names.values() for name in part]
        if isinstance(names, list | dict) and [len(names)] == feature.get("shape"):
            reading.value_names[column] = list(map(str, names))
        if feature.get("dtype") == "video":
            reading.ignore([column])
    return sorted((folder / "data").rglob("*.parquet"), key=lambda file: natural_order(str(file)))


def _hugging_face_shards(folder: Path) -> list[Path]:
    """What `save_to_disk` wrote, in the order of its state.json."""
    if (folder / "dataset_dict.json").is_file():
        splits = json.loads((folder / "dataset_dict.json").read_bytes())["splits"]
        if len(splits) > 1:
            raise InputError(f"{folder} holds the splits {', '.join(splits)}. Name the folder of one.")
        folder = folder / Path(splits[0]).name
    listed = json.loads((folder / "state.json").read_bytes()) if (folder / "state.json").is_file() else {}
    entries = listed.get("_data_files", []) if isinstance(listed, dict) else []
    return [folder / Path(entry["filename"]).name for entry in entries]
