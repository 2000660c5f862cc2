"""Drives a learning rule to its budget, and watches it from outside."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from mlirl._core.cpu import flushing_denormals
from mlirl._core.errors import InputError, TrainingError, cause, contained
from mlirl.demos.tracks import TRACKS_ID
from mlirl.evaluation.scoring import CURVE_POINTS, Scoring
from mlirl.runs.checkpoint import load_checkpoint, save_checkpoint
from mlirl.runs.curves import Curves, Row
from mlirl.runs.folder import CHECKPOINT, FINAL_STATE, resume_override
from mlirl.settings import Experiment
from mlirl.training.callbacks import Callback, Progress
from mlirl.training.health import Health

if TYPE_CHECKING:
    from mlirl.irl.method import Method

log = logging.getLogger(__name__)

CURVE_ROWS = 200


class Supervisor:
    """`scoring` gives the policy's true return, which goes to the curves and nowhere else."""

    def __init__(
        self,
        method: "Method",
        rng: np.random.Generator,
        experiment: Experiment,
        folder: Path,
        scoring: Scoring | None,
        started: float,
        health: Health,
    ) -> None:
        self.health = health
        self.method, self.rng, self.folder, self.scoring, self.started = method, rng, folder, scoring, started
        self.budget, self.watch = experiment.steps, experiment.watch
        self.has_reward = experiment.env_id != TRACKS_ID
        self.checkpoint, self.final_state = folder / CHECKPOINT, folder / FINAL_STATE
        self.rows: list[Row] = []
        self.restored = self.checkpoint.is_file() or self.final_state.is_file()
        if self.restored:
            self._restore(self.checkpoint if self.checkpoint.is_file() else self.final_state)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def _restore(self, file: Path) -> None:
        state = load_checkpoint(file)
        try:
            self.method.restore(state["method"])
            self.rng.bit_generator.state = state["rng"]
            self.rows, self.health.said = state["curves"], state["warnings"]
            self.started -= state["seconds"]
            if self.scoring:
                self.scoring.restore(state["scoring"])
        except (KeyError, ValueError, RuntimeError) as error:
            if isinstance(error, InputError | TrainingError):
                raise
            raise InputError(
                f"Cannot go on from {file}: {cause(error)}. The file is whole, so check that the environment "
                "and run.json are as they were."
            ) from error
        if self.method.steps < self.budget:
            self.health.said.pop("gap", None)  # It was said of an end that has now moved.
        log.info("Resuming at step %d of %d.", self.method.steps, self.budget)

    def _save(self, curves: Curves) -> None:
        state = {"method": self.method.state(), "rng": self.rng.bit_generator.state}
        watched = {"curves": self.rows, "warnings": self.health.said, "seconds": self.seconds}
        watched["scoring"] = self.scoring and self.scoring.state()
        save_checkpoint(self.checkpoint, state | watched)
        curves.write_csv()

    def retire_checkpoint(self) -> None:
        """Once the run has finished, keep its last state under another name, or remove it."""
        if self.checkpoint.is_file():
            self.checkpoint.replace(self.final_state)
        if not self.watch.keep_state:
            self.final_state.unlink(missing_ok=True)

    def run(self, callbacks: Sequence[Callback] = ()) -> None:
        try:
            with closing(Curves(self.folder, self.rows)) as curves, self._bar() as bar:
                self.rows = curves.rows
                self._loop(curves, bar, callbacks)
                curves.write_csv()
            self.health.check_updated(self.method.updates)
        except TrainingError as error:
            raise TrainingError(f"Stopped at step {self.method.steps}. {error}{self._kept()}") from error
        except OSError as error:
            advice = f"Make room, then go on with {resume_override(self.folder)}"
            raise TrainingError(f"Cannot write in {self.folder}: {error}.{self._kept()} {advice}") from error

    def _kept(self) -> str:
        return f" The last good checkpoint is kept in {self.checkpoint}." if self.checkpoint.is_file() else ""

    def _bar(self) -> tqdm:
        # In a log file each refresh is a line more, so there it is rare.
        interval = 0.5 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
        steps, hidden = self.method.steps, not self.watch.progress
        return tqdm(
            total=self.budget,
            initial=steps,
            unit="step",
            mininterval=interval,
            maxinterval=60,
            disable=hidden,
        )

    def _loop(self, curves: Curves, bar: tqdm, callbacks: Sequence[Callback]) -> None:
        method, interrupts, progress = self.method, _Interrupts(), Progress(self.method, self.budget)
        untrained, saved_at = method.updates, time.monotonic()
        self._pace = (method.steps, time.monotonic())
        with interrupts.listening():
            while method.steps < self.budget and not progress.stopped:
                before = method.steps
                with flushing_denormals():
                    method.advance()
                if not interrupts.hold and method.updates > untrained:
                    # The first update compiles. A signal in that long wait has nothing new to save.
                    interrupts.hold = True
                    if not bar.disable:
                        bar.unpause()
                self._watch(before, curves, bar, progress, callbacks)
                bar.update(method.steps - before)
                first = not self.checkpoint.is_file()
                last = method.steps >= self.budget or progress.stopped
                due = time.monotonic() - saved_at >= self.watch.checkpoint_seconds
                if first or last or due or interrupts.pending:
                    self._save(curves)
                    saved_at = time.monotonic()
                    if interrupts.pending:
                        log.info("Saved at step %d.", method.steps)
                        interrupts.deliver()

    def _watch(
        self, before: int, curves: Curves, bar: tqdm, progress: Progress, callbacks: Sequence[Callback]
    ) -> None:
        """Call the callbacks, and add a row to the curves if one is due."""
        points = self.watch.curve_points
        scored = self._crossed(before, CURVE_POINTS if points is None else points)
        row = self._row(scored) if scored or self._crossed(before, CURVE_ROWS) else {}
        if "evaluation/return" in row:
            bar.set_postfix_str(f"return {row['evaluation/return']:.0f}", refresh=False)
        for callback in callbacks:
            progress.metrics |= row or self.method.metrics()
            callback(progress)
        if row or progress.stopped:
            curves.add((row or self._row(scored=False)) | progress.logged)
            progress.logged.clear()
            with contained("A check of the run's health", self.health.failures):
                self.health.review(curves.rows)
            self._pace = (self.method.steps, time.monotonic())

    def _row(self, scored: bool) -> Row:
        steps, (then, since) = self.method.steps, self._pace
        row = {"steps": steps, "seconds": self.seconds, **self.method.metrics()}
        with contained("The distance from the demonstrations", self.health.failures):
            row |= self.health.figures()
        row["time/steps_per_second"] = (steps - then) / max(time.monotonic() - since, 1e-9)
        if scored and self.scoring and self.has_reward:
            with contained("An evaluation for the curves", self.health.failures):
                value = self.scoring.curve_point(self.method.policy(), self.watch, steps, self.budget)
                if value is not None:
                    row["evaluation/return"] = value
        return row

    def _crossed(self, before: int, marks: int) -> bool:
        """Whether the last iteration passed one of `marks` evenly spaced marks."""
        return self.method.steps * marks // self.budget > before * marks // self.budget


class _Interrupts:
    """Once `hold` is set, Ctrl-C and SIGTERM wait until the run has saved. A second Ctrl-C acts at once."""

    def __init__(self) -> None:
        self.hold = False
        self.pending: int | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._receive) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _receive(self, number: int, _frame: Any) -> None:
        # SIGTERM often comes twice: to the whole process group, and passed on by a parent.
        at_once = not self.hold or (self.pending is not None and number == signal.SIGINT)
        self.pending = number if at_once else self.pending or number
        if at_once:
            self.deliver()

    def deliver(self) -> None:
        if self.pending == signal.SIGINT:
            raise KeyboardInterrupt
        if self.pending is not None:
            raise SystemExit(128 + self.pending)
