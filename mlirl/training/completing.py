"""What is done with a run's folder: complete it, give it more steps, or score it again."""

import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mlirl._core.declaring import check_settings
from mlirl._core.errors import InputError
from mlirl.evaluation.outcome import assess
from mlirl.evaluation.scoring import Scoring
from mlirl.evaluation.video import check_video
from mlirl.runs.folder import (
    CHECKPOINT,
    FINAL_STATE,
    claim,
    set_config_steps,
    write_config,
    write_result,
    write_versions,
)
from mlirl.runs.run import EnvFactory, Run, open_deep_run
from mlirl.settings import RECIPES, Expert, Retrain
from mlirl.settings.recipes import FIXED_REWARD_RECIPE
from mlirl.settings.requests import EvaluateRequest
from mlirl.training.callbacks import Callback
from mlirl.training.preparing import check_separate_envs, inherit, moved, prepare_retraining

log = logging.getLogger(__name__)

_LARGE_INPUTS = (FINAL_STATE, "logged_transitions.npz")
# What a run makes from its final policy and reward, or is exported from them.
_DERIVED = ("*.onnx", "*.pt2", "reward_*.png", "reward_map.npz", "policy.mp4", "transitions.npz", "aims.npz")


def complete(run: Run, started: float, callbacks: Sequence[Callback] = ()) -> Run:
    """Bring a prepared run to its end. `started` is a reading of `time.monotonic`."""
    if not run.finished:
        from mlirl.training.driver import train_to_end  # Bad input is refused without waiting for torch.

        train_to_end(run, started, callbacks)
    if run.experiment.check and "reward_check" not in run.result:
        _check_reward(run)
    return run


def _check_reward(run: Run) -> None:
    """Retrain in a folder inside the run's, and copy the verdict into the run's result."""
    started, result = time.monotonic(), run.result
    folder = run.folder / "evaluations" / f"check-{result['env_steps']}"
    begun = (folder / "run.json").is_file()
    log.info("Training a new agent on the frozen reward, in %s.", folder)
    with claim(folder, new=not begun):
        if begun:
            new = open_deep_run(folder, env=run.env_factory)
        else:
            request = EvaluateRequest(
                retrain=True, seed=run.experiment.seed, recipe=RECIPES[FIXED_REWARD_RECIPE]()
            )
            inherit(request, run, ())
            new = prepare_retraining(request, run, folder, run.env_factory)
        judged = complete(new, started).result
    result |= {"reward_check": judged["reward_check"], "frozen_score": judged["normalized_score"]}
    result["scoring_steps"] = result.get("scoring_steps", 0) + judged["env_steps"] + judged["scoring_steps"]
    result["warnings"] += [] if judged["reward_check"]["trusted"] else [judged["reward_check"]["reason"]]
    write_result(run.folder, result, result["seconds"] + judged["seconds"])


def resume_run(run: Run, started: float, steps: int | None = None, callbacks: Sequence[Callback] = ()) -> Run:
    """`steps` is the new total. A finished run that gets none is returned as it is."""
    with claim(run.folder, new=False):
        # Another process may have changed it before the lock.
        run = open_deep_run(run.folder, env=run.env_factory)
        spent = run.result.get("stopped_at", run.experiment.steps) if run.finished else run.experiment.steps
        if steps is not None and steps != spent:
            check_settings(replace(run.experiment, steps=steps))
            if steps < spent:
                raise InputError(f"steps is the new total, and this run has {spent} already. Give more.")
            _check_env(run)
            _extend(run, spent, steps)
        elif not run.finished:
            _check_env(run)
        return complete(run, started, callbacks)


def _check_env(run: Run) -> None:
    if "recorded_spaces" not in run.facts:
        run.make_env().close()
        check_separate_envs(run)


def _extend(run: Run, spent: int, steps: int) -> None:
    """A kill between any two of these changes leaves a run that can be resumed."""
    folder = run.folder
    retraining = isinstance(run.experiment.algo, Retrain)
    has_state = (folder / FINAL_STATE).is_file() or (folder / CHECKPOINT).is_file()
    if run.finished:
        earlier = folder / "earlier" / str(spent)
        try:
            earlier.mkdir(parents=True, exist_ok=True)
            for file in sorted(folder.iterdir(), key=lambda file: file.name == "result.json"):
                if file.is_file() and file.name not in _LARGE_INPUTS and not file.name.startswith("."):
                    shutil.copy2(file, earlier)
        except OSError as error:
            raise InputError(f"Cannot keep the run's results in {earlier}: {error.strerror}.") from error
        # The result goes after what was derived, or a kill could leave that beside a later policy.
        # A retraining's reward is its input, and an expert's demonstrations are its output.
        outputs = ["result.json", "policy.npz", *["reward.npz"] * (not retraining)]
        outputs += ["demonstrations.npz"] * isinstance(run.experiment.algo, Expert)
        for pattern in (*_DERIVED, *outputs):
            for file in folder.glob(pattern):
                if file.is_file():
                    file.unlink()
        log.info("What the run had learned after %d steps is kept in %s.", spent, earlier)
        if not has_state:
            log.warning(
                "The run kept no %s, so it learns all %d steps anew from its seed.", FINAL_STATE, steps
            )
    run.experiment = replace(run.experiment, steps=steps)
    run.save()
    set_config_steps(folder, steps)


def rescore(
    request: EvaluateRequest, run: Run, folder: Path, started: float, env: EnvFactory | None = None
) -> dict[str, Any]:
    """Score the run's policy again, and write the result into `folder`."""
    for key in ("steps", "caution", "shaping", "replay_demos"):
        if getattr(request, key) != getattr(EvaluateRequest, key):
            raise InputError(f"{key} is for training a new agent. Add retrain=true, or leave it out.")
    experiment, env_steps = moved(request, run), run.result["env_steps"]
    if experiment.video and experiment.env_id:
        check_video(experiment.env_id, experiment.env_kwargs)
    placed = Run(run.folder, experiment, run.facts, env)
    encoder = run.policy().spaces.encoder
    with placed.start_workers(encoder) as workers, placed.make_env() as made:
        result = assess(placed, Scoring(made, encoder, workers), folder, experiment.seed)
    write_versions(folder)
    write_config(folder, asdict(replace(request, run=str(run.folder.resolve()))))
    return write_result(folder, result | {"env_steps": env_steps}, time.monotonic() - started)
