"""Sweeps with `-m`, on any of Hydra's launchers: every job is tried, and the end says how each one fared."""

import logging
import os
import shlex
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from mlirl._core.checkout import let_workers_import_mlirl
from mlirl._core.errors import InputError, TrainingError
from mlirl.cli.console import configure_output, job_start, override, shown
from mlirl.cli.job import anchor_paths, job_folder, job_overrides, print_summary
from mlirl.cli.launch import launch
from mlirl.runs.run import open_deep_run
from mlirl.training import sweeps

log = logging.getLogger(__name__)

# The plugins' own defaults suit short jobs: Joblib hands several to one worker while another idles,
# and Slurm gives up at the first time limit.
LAUNCHER_DEFAULTS = {"batch_size": "1", "max_num_timeout": 20}


def launch_jobs(name: str, job: Callable[[DictConfig], None], arguments: list[str]) -> None:
    """Run one job, or a sweep of them."""
    _check_launcher(arguments)
    OmegaConf.register_new_resolver("folder_name", _folder_name, replace=True)
    task, Start.folder = _Task(job), None
    try:
        launch(name, task, arguments)
    except InputError:
        raise
    except (KeyboardInterrupt, SystemExit):
        if Start.folder is not None:
            _sum_up(Start.folder, task)
            print(f"The sweep was stopped. {_going_on(Start.folder)}", file=sys.stderr)
        raise
    except Exception as error:
        if Start.folder is None:
            raise
        _sum_up(Start.folder, task)
        advice = f"Jobs that it had submitted may still run. {_going_on(Start.folder)}"
        raise TrainingError(f"The launcher failed: {sweeps.launcher_cause(error)}\n{advice}") from error
    if Start.folder is not None and (failed := _sum_up(Start.folder, task)):
        kind = InputError if all(outcome.state == "refused" for outcome in failed) else TrainingError
        raise kind(f"{len(failed)} of the sweep's jobs failed. {_going_on(Start.folder)}")


class Start(Callback):
    """Hydra calls this in the launching process, when a sweep begins."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Start.folder = Path(config.hydra.sweep.dir).absolute()
        # Dying at once would leave Joblib's workers running.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        let_workers_import_mlirl()
        given = {entry.partition("=")[0].lstrip("+") for entry in config.hydra.overrides.hydra}
        launcher = config.hydra.launcher
        with read_write(launcher):
            for key, value in LAUNCHER_DEFAULTS.items():
                if launcher.get(key) in ("auto", 0) and f"hydra.launcher.{key}" not in given:
                    launcher[key] = value


@dataclass
class _Task:
    """What a launcher pickles for its workers. Hydra sends the schemas and resolvers along with it."""

    job: Callable[[DictConfig], None]
    token: str = field(default_factory=lambda: os.urandom(4).hex())

    def __call__(self, config: DictConfig) -> None:
        hydra = HydraConfig.get()
        if hydra.mode != RunMode.MULTIRUN:
            self.job(config)
            return
        job_start()  # A job's clock must not start with the process that launched it.
        configure_output()
        anchor_paths(config)
        folder, settings = job_folder(), OmegaConf.to_container(config, resolve=True)
        job = sweeps.Job(folder, job_overrides(), settings, lambda: self.job(config), lambda: _resume(folder))  # type: ignore[arg-type]
        outcome = sweeps.attempt(job, to_terminal=hydra.runtime.choices["hydra/launcher"] == "basic")
        log.info("%s: %s%s", shown(folder), outcome.state, outcome.reason and f". {outcome.reason}")
        sweeps.write_outcome(self.outcomes(Path(hydra.runtime.cwd, hydra.sweep.dir)), hydra.job.num, outcome)

    def outcomes(self, sweep: Path) -> Path:
        return sweep / f".outcomes-{self.token}"


def _resume(folder: Path) -> None:
    from mlirl.training.completing import resume_run

    run = resume_run(open_deep_run(folder), job_start())
    print_summary(run.result, folder, run.experiment.algo.name)


def _folder_name(*, _root_: DictConfig) -> str:
    return sweeps.folder_name(OmegaConf.to_container(_root_.hydra.overrides.task))  # type: ignore[arg-type]


def _check_launcher(arguments: list[str]) -> None:
    for plugin in ("joblib", "submitit"):
        wanted = any(argument.startswith(f"hydra/launcher={plugin}") for argument in arguments)
        if wanted and not (
            find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{plugin}_launcher")
        ):
            raise InputError(
                f"The {plugin} launcher is not installed. In mlirl's checkout: pip install '.[sweeps]'"
            )


def _sum_up(sweep: Path, task: _Task) -> list[sweeps.Outcome]:
    """Print the count of each outcome and every failure, and return the failures."""
    outcomes = sweeps.read_outcomes(task.outcomes(sweep))
    failed = [outcome for outcome in outcomes if outcome.failed]
    print(f"\nSweep in {shown(sweep)}: {sweeps.tally(outcomes)}.", flush=True)
    for outcome in failed:
        print(f"failed: {shlex.join(outcome.overrides)}\n  {outcome.reason}", file=sys.stderr)
    return failed


def _going_on(sweep: Path) -> str:
    return (
        f"To go on, repeat the command with {override('hydra.sweep.dir', sweep)}; finished jobs are skipped."
    )
