"""`mlirl train`: send a config to the deep side or to the exact one."""

import time
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from omegaconf import DictConfig

from mlirl._core.declaring import check_settings
from mlirl._core.errors import InputError
from mlirl.cli.job import begin_job, check_env, job_keys, job_overrides, print_summary, typed
from mlirl.cli.schema import is_tabular_only
from mlirl.cli.sweep import launch_jobs
from mlirl.runs.folder import claim, write_config, write_result, write_versions
from mlirl.runs.run import open_deep_run
from mlirl.settings import ALGORITHMS

EXACT_JOBS = ["solve", "nfxp", "ccp", "npl", "mpec", "ml_irl", "offline_ml_irl"]
EXACT_JOBS += ["hidden_state", "neural", "penalized"]


def main(arguments: list[str]) -> None:
    launch_jobs("train", job, arguments)


def job(config: DictConfig) -> None:
    started, folder = begin_job(config)
    if config.resume is None:
        with claim(folder, new=True):
            (_deep if config.env.kind == "control" else _exact)(config, folder, started)
        return
    from mlirl.training.completing import resume_run

    if not folder.samefile(Path.cwd()):
        with suppress(OSError):
            folder.rmdir()  # Hydra has made an empty folder, but the run goes on in its own.
    run, free = open_deep_run(config.resume), ("resume=", "steps=")
    given_before = run.facts.get("overrides", [])
    if new := [each for each in job_overrides() if not each.startswith(free) and each not in given_before]:
        raise InputError(f"A resumed run keeps the settings that it began with. Leave out {' '.join(new)}.")
    steps = config.steps if any(entry.startswith("steps=") for entry in job_overrides()) else None
    print_summary(resume_run(run, started, steps).result, run.folder, run.experiment.algo.name)


def _deep(config: DictConfig, folder: Path, started: float) -> None:
    from mlirl.training.completing import complete
    from mlirl.training.inputs import Inputs
    from mlirl.training.preparing import prepare_training

    if config.algo.name not in ALGORITHMS:
        raise InputError(
            f"algo={config.algo.name} needs a tabular model. Add env=zurcher, or env=tabular env.path=FILE."
        )
    if unread := [key for key in job_keys() if is_tabular_only(key)]:
        raise InputError(
            f"{unread[0]} is for tabular models, and this run would not read it. --help lists its own."
        )
    may_be_named = config.reward.features or config.reward.module or config.reward.model == "linear"
    if ALGORITHMS[config.algo.name].needs_simulator and not may_be_named:
        check_env(config.env)
    run = prepare_training(typed(config), folder, Inputs(), facts={"overrides": job_overrides()})
    print_summary(complete(run, started).result, folder, config.algo.name)


def _exact(config: DictConfig, folder: Path, started: float) -> None:
    if config.algo.name not in EXACT_JOBS:
        raise InputError(
            f"algo={config.algo.name} is for Gymnasium environments. With env={config.env.kind}, "
            f"choose from {', '.join(EXACT_JOBS)}."
        )
    if not config.demos.actions:
        raise InputError(f"algo={config.algo.name} cannot do without actions. Leave out demos.actions.")
    if config.demos.ranking is not None:
        raise InputError("A ranking is for episodes in a Gymnasium environment. Leave out demos.ranking.")
    check_settings(typed(config))
    module = "solve" if config.algo.name == "solve" else "estimate"
    result = import_module(f"mlirl.cli.{module}").run(config, folder)
    write_versions(folder)
    write_config(folder, asdict(typed(config)))
    write_result(folder, result, time.monotonic() - started)
