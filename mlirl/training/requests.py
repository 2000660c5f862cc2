"""From a request to a run. The command line and Python both come through here, holding the folder's lock."""

import logging
import time
from collections.abc import Collection, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from mlirl._core.declaring import assign, check_settings, declared
from mlirl._core.errors import InputError
from mlirl._core.images import has_images
from mlirl._core.spaces import make_env, usable
from mlirl.demos import Demonstrations, load_demonstrations
from mlirl.demos.ranking import AIMS_FILE, Ranking
from mlirl.demos.readers.rankings import read_ranking
from mlirl.demos.shipped import shipped_demonstrations
from mlirl.demos.tracks import TRACKS_ID
from mlirl.evaluation.outcome import REFERENCE_FILE, assess
from mlirl.evaluation.video import check_video
from mlirl.rewards.wrappers import check_caution
from mlirl.runs.folder import claim, write_result, write_versions
from mlirl.runs.run import EnvFactory, Run, open_run
from mlirl.settings.algorithms import Retrain
from mlirl.settings.experiment import CommonOptions, Compute, Experiment, TrainingOptions
from mlirl.settings.recipes import FIXED_REWARD_RECIPE, RECIPES
from mlirl.settings.requests import EvaluateRequest, Preset, RecordingColumns, TrainRequest
from mlirl.training.callbacks import Callback
from mlirl.training.preparing import prepare
from mlirl.training.without_simulator import TRACKS, are_tracks, as_own_logs, on_tracks

READING_OPTIONS = ("actions_path", "time_limit", "ends", "shifted", "decimal", "axes")

log = logging.getLogger(__name__)


def prepare_training(
    request: TrainRequest,
    folder: Path,
    *,
    demos: Demonstrations | None = None,
    ranking: Any = None,
    transitions: Demonstrations | None = None,
    env: EnvFactory | None = None,
    reward_module: Any = None,
    encoder_module: Any = None,
    facts: dict[str, Any] | None = None,
) -> Run:
    """The objects given stand in for the paths, the id and the module that the request would name."""
    check_settings(request)
    preset, needs_demos = request.env, request.algo.needs_demos
    demos = _demonstrations(request, demos, env) if needs_demos else None
    ranking = _ranking(request, ranking, demos)
    if demos is not None and request.demos.episodes is not None:
        demos = demos.first(request.demos.episodes)
    if transitions is None and request.transitions.path is not None:
        transitions = _load(request.transitions.path, preset, env)
    tracks = env is None and are_tracks(preset.id, demos, transitions)
    if tracks and preset.id is None:
        preset = replace(TRACKS, kwargs=preset.kwargs)
    learning_steps = preset.paper_steps if request.recipe.name == "paper" else preset.steps
    experiment = Experiment(
        env_id=preset.id,
        env_kwargs=dict(preset.kwargs),
        algo=request.algo,
        reward=request.reward,
        recipe=request.recipe,
        steps=request.steps or (learning_steps if needs_demos else preset.sac_steps),
        gamma=Experiment.gamma if request.gamma is None else request.gamma,
        compute=Compute(**_part(request, Compute)),
        **_part(request, TrainingOptions),
    )
    if tracks:
        experiment, demos, transitions = on_tracks(experiment, demos, transitions)
    elif request.algo.needs_transitions and transitions is None and demos and demos.has_actions:
        transitions = as_own_logs(demos)
    facts = {"env": preset.name, "sac_steps": preset.sac_steps} | (facts or {})
    return prepare(
        folder,
        experiment,
        demos=demos,
        ranking=ranking,
        transitions=transitions,
        reward_module=reward_module,
        encoder_module=encoder_module,
        env=env,
        facts=facts,
    )


def _part(request: Any, kind: type) -> dict[str, Any]:
    return {entry.name: getattr(request, entry.name) for entry in fields(kind)}


def _demonstrations(
    request: TrainRequest, demos: Demonstrations | None, env: EnvFactory | None
) -> Demonstrations | None:
    settings, preset = request.demos, request.env
    if demos is None:
        if settings.path is not None:
            path = Path(settings.path).expanduser()
        elif preset.demos is not None:
            path = shipped_demonstrations(preset.demos)
        else:
            return None
        options = {name: getattr(settings, name) for name in READING_OPTIONS}
        named = {
            name: given
            for name, given in _part(settings.columns, RecordingColumns).items()
            if given is not None
        }
        demos = _load(path, request.env, env, columns=named, **options)
    if not settings.actions:
        demos = replace(demos, episodes=[replace(episode, actions=None) for episode in demos.episodes])
    return demos


def _ranking(request: TrainRequest, given: Any, demos: Demonstrations | None) -> Ranking | None:
    if given is not None and request.demos.ranking is not None:
        raise InputError("There are two rankings. Give either ranking or demos.ranking.")
    if (given := request.demos.ranking if given is None else given) is None:
        return None
    if demos is None:
        raise InputError("A ranking orders demonstrations, and this run reads none. Leave it out.")
    return read_ranking(given, demos)


def _load(path: Any, preset: Preset, env: EnvFactory | None, **options: Any) -> Demonstrations:
    """Images among a file's keys may be huge, so they are read only for an environment that has some."""
    demos = load_demonstrations(path, **options)
    keyed = demos.episodes[0].observations.dtype.names and demos.format not in ("mlirl", "minari")
    if keyed and (env or preset.id not in (None, TRACKS_ID)):
        with usable(env()) if env else make_env(str(preset.id), preset.kwargs) as made:
            if has_images(made.observation_space):
                return load_demonstrations(path, images=True, **options)
    return demos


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
            new = open_run(folder, env=run.env_factory)
        else:
            request = EvaluateRequest(
                retrain=True, seed=run.experiment.seed, recipe=RECIPES[FIXED_REWARD_RECIPE]()
            )
            inherit(request, run, ())
            new = prepare_retraining(request, run, folder, run.env_factory)
        judged = complete(new, started).result
    result |= {"reward_check": judged["reward_check"], "frozen_score": judged["normalized_score"]}
    result["warnings"] += [] if judged["reward_check"]["trusted"] else [judged["reward_check"]["reason"]]
    write_result(run.folder, result, result["seconds"] + judged["seconds"])


def inherit(request: EvaluateRequest, run: Run, given: Collection[str]) -> None:
    """Take from the run each compute and watch setting that the user did not give."""
    check_settings(request)
    theirs = {key: value for key, _, value in declared(run.experiment.compute)}
    theirs |= {key: value for key, _, value in declared(run.experiment.watch, "watch.")}
    if not request.retrain:
        del theirs["watch.episodes"]
    if request.env is not None:
        del theirs["watch.observation_names"]
    defaults = {key: value for key, _, value in declared(EvaluateRequest())}
    untouched = {
        key for key, _, value in declared(request) if key not in given and value == defaults.get(key)
    }
    assign(request, {key: value for key, value in theirs.items() if key in untouched})
    request.episodes = request.watch.episodes = request.episodes or request.watch.episodes


def _moved(request: EvaluateRequest, run: Run) -> Experiment:
    """The run's experiment, in the request's environment and under its options."""
    place = {} if request.env is None else {"env_id": request.env.id, "env_kwargs": dict(request.env.kwargs)}
    changes: dict[str, Any] = place | _part(request, CommonOptions)
    return replace(run.experiment, compute=Compute(**_part(request, Compute)), **changes)


def rescore(
    request: EvaluateRequest, run: Run, folder: Path, started: float, env: EnvFactory | None = None
) -> dict[str, Any]:
    """Score the run's policy again, and write the result into `folder`."""
    if request.steps is not None:
        raise InputError("steps is the budget of a new agent. Add retrain=true, or leave it out.")
    if request.caution:
        raise InputError("caution changes what a new agent is paid. Add retrain=true, or leave it out.")
    experiment, env_steps = _moved(request, run), run.result["env_steps"]
    if experiment.video and experiment.env_id:
        check_video(experiment.env_id, experiment.env_kwargs)
    moved = Run(run.folder, experiment, run.facts, env)
    with moved.make_env() as made:
        result = assess(moved, made, folder, experiment.seed)
    write_versions(folder)
    return write_result(folder, result | {"env_steps": env_steps}, time.monotonic() - started)


def prepare_retraining(
    request: EvaluateRequest,
    run: Run,
    folder: Path,
    env: EnvFactory | None = None,
    facts: dict[str, Any] | None = None,
) -> Run:
    """A new agent on the run's frozen reward. It is the same SAC whichever recipe learned the reward."""
    source, preset = run.experiment, request.env
    steps = request.steps or (preset.sac_steps if preset else run.facts.get("sac_steps", source.steps))
    # Options that only learning a reward has, such as save_replay, go back to their defaults.
    options = _part(TrainingOptions(), TrainingOptions) | _part(request, CommonOptions)
    options["images"] = source.images
    algo = Retrain(caution=request.caution)
    experiment = replace(_moved(request, run), algo=algo, recipe=request.recipe, steps=steps, **options)
    if experiment.env_id == TRACKS_ID:  # From the tracks' starts alone, it would stall on the first peak.
        experiment.env_kwargs = {"roaming": 0.5} | experiment.env_kwargs
    # A report tells frozen rewards apart by these, without the folders that they came from.
    learned_by = {"algo": source.algo.name, "env_id": source.env_id, "experiment": asdict(source)}
    learned_by["demonstrations"] = run.facts.get("demonstrations")
    known = {
        "expert_return": run.facts.get("expert_return"),
        "source": run.facts.get("source", learned_by),
        "env": preset.name if preset else run.facts.get("env"),
    }
    earlier = run.folder / (AIMS_FILE if run.facts.get("ranked") else REFERENCE_FILE)
    shown = load_demonstrations(earlier) if earlier.is_file() else run.demonstrations()
    facts, reward = known | (facts or {}), run.reward()
    check_caution(reward, request.caution)
    return prepare(folder, experiment, reward=reward, reference=shown, env=env, facts=facts)
