"""Runs that a later command skips if they are finished, and resumes if they were broken off."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mlirl
from mlirl.runs.run import Run

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
QUIET = mlirl.Watch(curve_points=0, progress=False, plots=False, keep_state=False)


def _finished(begin: Callable[..., Run], folder: Path, *arguments: Any, **options: Any) -> Run:
    if (folder / "run.json").is_file():
        return mlirl.resume(folder)
    return begin(*arguments, folder=folder, **{"watch": QUIET} | options)


trained, retrained = partial(_finished, mlirl.train), partial(_finished, mlirl.retrain)
