"""A run's whole state in one atomic, pickle-free file."""

from pathlib import Path
from typing import Any

import numpy as np

from mlirl._core.errors import TrainingError
from mlirl._io import migrations
from mlirl._io.archives import read_archive, write_archive

FORMAT_VERSION = 2
_ARRAY = "__array__"


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """`state` is nested dicts of arrays and JSON values."""
    arrays: dict[str, np.ndarray] = {}

    def pack(value: Any, keys: str = "") -> Any:
        if isinstance(value, dict):
            return {key: pack(part, f"{keys}/{key}") for key, part in value.items()}
        if not isinstance(value, np.ndarray):
            return value
        # The extremes reveal any NaN or infinity without a copy the size of the replay.
        if value.size and not np.isfinite([value.min(), value.max()]).all():
            key = f"recipe.{'reward' if 'reward' in keys else 'policy'}.learning_rate"
            raise TrainingError(f"The weights are no longer finite. Try a lower {key}.")
        name = str(len(arrays))
        arrays[name] = value
        return {_ARRAY: name}

    write_archive(path, "checkpoint", FORMAT_VERSION, {"state": pack(state)}, arrays)


def load_checkpoint(path: Path) -> dict[str, Any]:
    header, arrays = read_archive(path, "checkpoint", FORMAT_VERSION)

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if _ARRAY in value:
            return arrays[value[_ARRAY]]
        return {key: unpack(part) for key, part in value.items()}

    return migrations.checkpoint(unpack(header["state"]), header["version"])
