"""Start peers in environments of their own, since they pin other versions of our dependencies."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from mlirl import Demonstrations
from mlirl.evaluation.scoring import EVALUATION_SEED

HERE = Path(__file__).parent
PACKAGES = {"sbx": "sbx-rl", "imitation": "imitation 'numpy<2'"}


def peer_python(name: str) -> str:
    python = HERE.parents[1] / ".peers" / name / "bin" / "python"
    if not python.is_file():
        pip = f".peers/{name}/bin/pip install"
        sys.exit(
            f"Install {name} first:\n  python -m venv .peers/{name}\n  {pip} torch==2.13.0\n"
            f"  {pip} {PACKAGES[name]} 'gymnasium[mujoco]'"
        )
    return str(python)


def use_one_core() -> None:
    """Children inherit this, and JAX has no other way to be held to one."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def train_imitation(env_id: str, demos: Demonstrations, episodes: int, **job: Any) -> list[dict[str, float]]:
    """Steps, seconds of learning and the return on our evaluation starts, at the end or at ten times."""
    parts: dict[str, Any] = {
        "obs": [episode.observations[:-1] for episode in demos.episodes],
        "acts": [episode.actions for episode in demos.episodes],
        "next_obs": [episode.observations[1:] for episode in demos.episodes],
        # The package marks time-outs as ends too.
        "dones": [np.arange(len(episode)) == len(episode) - 1 for episode in demos.episodes],
    }
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "demonstrations.npz")
        np.savez(file, allow_pickle=False, **{name: np.concatenate(part) for name, part in parts.items()})
        starts = list(range(EVALUATION_SEED, EVALUATION_SEED + episodes))
        job = {"tuned": None, "generator": "ppo", "steps": 10**9, "seconds": 10**9, **job}
        job |= {"env_id": env_id, "demonstrations": file, "evaluation_seeds": starts}
        command = [peer_python("imitation"), str(HERE / "imitation_learner.py"), json.dumps(job)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if done.returncode:
        sys.exit(f"imitation failed:\n{done.stderr[-2000:]}")
    return [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
