"""The demonstrations and the true-reward returns that come with the package."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from mlirl._core.errors import InputError

_FOLDER = Path(str(resources.files("mlirl.expert_data")))


def shipped_demonstrations(name: str) -> Path:
    """The file of the demonstrations shipped for a task, such as "half_cheetah"."""
    names = sorted(file.stem for file in _FOLDER.glob("*.npz"))
    if name not in names:
        raise InputError(
            f"No demonstrations are shipped for {name}, only for {', '.join(names)}. "
            "Give demos.path=FILE, or record some with algo=expert."
        )
    return _FOLDER / f"{name}.npz"


def true_reward_return(env_id: str | None, env_kwargs: dict[str, Any]) -> float | None:
    """What our SAC reaches on this environment's own reward, where that has been measured."""
    for entry in json.loads((_FOLDER / "true_reward_returns.json").read_bytes()):
        if (entry["env_id"], entry["env_kwargs"]) == (env_id, env_kwargs):
            return float(entry["return_mean"])
    return None
