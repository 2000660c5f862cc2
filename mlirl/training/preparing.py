"""From a request to a run's folder, which from then on can carry the run alone.

The command line and Python both come through here, holding the folder's lock.
"""

import copy
import logging
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from mlirl._core.declaring import assign, check_settings, declared
from mlirl._core.errors import InputError
from mlirl._core.images import has_images
from mlirl._core.spaces import Spaces, env_name, try_out
from mlirl._io.files import is_json
from mlirl.demos import load_demonstrations
from mlirl.demos.episodes import check_columns_stated
from mlirl.demos.ranking import AIMS_FILE, RANKING_FILE
from mlirl.demos.tracks import TRACKS_ID
from mlirl.evaluation.names import check_names
from mlirl.evaluation.outcome import REFERENCE_FILE
from mlirl.evaluation.video import check_video
from mlirl.images.encoder import ENCODER_FILE, encoded
from mlirl.irl.needs import check_needs
from mlirl.irl.offline.logged import TRANSITIONS_FILE, RecordedSpaces
from mlirl.rewards.wrappers import check_caution
from mlirl.runs.folder import write_config, write_versions
from mlirl.runs.run import EnvFactory, Run
from mlirl.settings import ALGORITHMS, Compute, Experiment, Retrain
from mlirl.settings.algorithms import NamedWeights
from mlirl.settings.experiment import CommonOptions, TrainingOptions
from mlirl.settings.requests import DemosSettings, EvaluateRequest, TrainRequest
from mlirl.training.inputs import TRACKS, Inputs, are_tracks, encode, fit, on_tracks, read
from mlirl.training.own_rewards import STEPS, named_if_possible
from mlirl.training.pacing import for_slow_steps

log = logging.getLogger(__name__)

_WRITTEN = ["demonstrations.npz", "policy.npz", "reward.npz", "transitions.npz", "curves.csv", "tensorboard"]
_WRITTEN += [RANKING_FILE, AIMS_FILE, REFERENCE_FILE, TRANSITIONS_FILE, ENCODER_FILE, "policy.mp4"]


def prepare_training(
    request: TrainRequest, folder: Path, inputs: Inputs, facts: dict[str, Any] | None = None
) -> Run:
    """A run that learns from demonstrations, or an expert that learns from the true reward."""
    check_settings(request)
    config = _with_objects_named(request, inputs, folder)
    read(request, inputs)
    preset, tracks = request.env, are_tracks(request.env.id, inputs)
    if tracks and preset.id is None:
        preset = replace(TRACKS, kwargs=preset.kwargs)
    learning_steps = preset.paper_steps if request.recipe.name == "paper" else preset.steps
    experiment = Experiment(
        env_id=preset.id,
        env_kwargs=dict(preset.kwargs),
        transfer=preset.transfer,
        algo=request.algo,
        reward=request.reward,
        recipe=request.recipe,
        steps=request.steps or (learning_steps if request.algo.needs_demos else preset.sac_steps),
        gamma=Experiment.gamma if request.gamma is None else request.gamma,
        compute=Compute(**_part(request, Compute)),
        **_part(request, TrainingOptions),
    )
    has_actions = inputs.demos is not None and inputs.demos.has_actions
    if tracks:
        experiment = on_tracks(experiment, inputs)
    run, ranked = Run(folder, experiment, {}, inputs.env), inputs.ranking is not None
    experiment = named_if_possible(run, inputs.features, inputs.reward_module, ranked=ranked)
    if isinstance(experiment.algo, NamedWeights):
        experiment.steps = request.steps or STEPS
    elif request.algo.needs_transitions and inputs.transitions is None and has_actions and not tracks:
        log.warning(
            "With no transitions.path, the dynamics are learned from the demonstrations alone. "
            "The reward then says little about states and actions far from theirs."
        )
        inputs.transitions = inputs.demos
    facts = {"env": preset.name, "sac_steps": preset.sac_steps} | (facts or {})
    config = replace(config, env=preset, steps=experiment.steps, gamma=experiment.gamma)
    return prepare(folder, experiment, inputs=inputs, facts=facts, config=config)


def _with_objects_named(request: TrainRequest, inputs: Inputs, folder: Path) -> TrainRequest:
    """An object from Python has no path, so config.yaml names the copy that the folder will keep."""
    named = copy.deepcopy(request)
    if inputs.demos is not None:  # The copy has been read already.
        named.demos = DemosSettings(ranking=request.demos.ranking)
    for key, given, copied in (
        ("demos.path", inputs.demos, folder / "demonstrations.npz"),
        ("demos.ranking", inputs.ranking, folder / RANKING_FILE),
        ("transitions.path", inputs.transitions, folder / TRANSITIONS_FILE),
        ("reward.module", inputs.features or inputs.reward_module, folder),
        ("images.encoder", inputs.encoder_module, folder),
    ):
        if given is not None:
            assign(named, {key: str(copied.absolute())})
    return named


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
    algo = Retrain(caution=request.caution, shaping=request.shaping, replay_demos=request.replay_demos)
    experiment = replace(moved(request, run), algo=algo, recipe=request.recipe, steps=steps, **options)
    if experiment.env_id == TRACKS_ID:  # From the tracks' starts alone, it would stall on the first peak.
        experiment.env_kwargs = {"roaming": 0.5} | experiment.env_kwargs
    # A report tells frozen rewards apart by these, without the folders that they came from.
    learned_by = {"algo": source.algo.name, "env_id": source.env_id, "experiment": asdict(source)}
    learned_by["demonstrations"] = run.facts.get("demonstrations")
    learned_by |= {key: run.facts[key] for key in ("digests", "env_name") if key in run.facts}
    known = {
        "expert_return": run.facts.get("expert_return"),
        "source": run.facts.get("source", learned_by),
        "env": preset.name if preset else run.facts.get("env"),
    }
    earlier = run.folder / (AIMS_FILE if run.facts.get("ranked") else REFERENCE_FILE)
    shown = load_demonstrations(earlier) if earlier.is_file() else run.demonstrations()
    facts, reward = known | (facts or {}), run.reward()
    check_caution(reward, request.caution)
    if request.replay_demos and (run.facts.get("ranked") or not (shown and shown.has_actions)):
        raise InputError("replay_demos=true needs demonstrations with actions, and no ranking. Leave it out.")
    inputs = Inputs(env=env, frozen_reward=reward, reference=shown)
    config = replace(request, run=str(run.folder.resolve()), steps=steps)
    return prepare(folder, experiment, inputs=inputs, facts=facts, config=config)


def prepare(
    folder: Path,
    experiment: Experiment,
    *,
    inputs: Inputs | None = None,
    facts: dict[str, Any] | None = None,
    config: TrainRequest | EvaluateRequest | None = None,
) -> Run:
    """Check everything, and only then write. `config` is the request that would repeat the run."""
    inputs = inputs or Inputs()
    run = Run(folder, experiment, dict(facts or {}), inputs.env)
    has_env = inputs.env is not None or experiment.env_id is not None
    _check_experiment(experiment)
    _check_no_files_at_risk(folder)
    check_needs(experiment, inputs.demos, inputs.transitions, has_env)
    _check_options(experiment, inputs, has_env)
    with run.make_env() if has_env else nullcontext() as env:
        if env is not None and (chosen := for_slow_steps(run, try_out(env))):
            run.experiment, config = copy.deepcopy((experiment, config))
            nested = {key.replace("n_envs", "compute.n_envs"): new for key, new in chosen.items()}
            assign(run.experiment, nested)
            if config is not None:
                assign(config, chosen)
        # Features differ by seed, so recordings of images are known by their frames.
        frames = inputs.digests() if env is None or has_images(env.observation_space) else {}
        encode(run, inputs, env)
        if env is not None:
            seen = encoded(env, inputs.encoder)
        else:
            names = inputs.demos and inputs.demos.observation_names
            for recording in filter(None, (inputs.demos, inputs.transitions)):
                if recording is inputs.demos or recording.assumed_columns != names:
                    check_columns_stated(recording)
            seen = RecordedSpaces.of(experiment, inputs.transitions, inputs.demos)
        check_names(experiment.watch.observation_names, Spaces.of(seen).observation_size)
        spaces = fit(run, inputs, seen)
        if env is None:
            run.facts["recorded_spaces"] = spaces.describe()
        elif experiment.env_id is None:
            run.facts["env_name"] = env_name(env)
    run.facts["digests"] = inputs.digests() if inputs.encoder is None else frames
    check_separate_envs(run)
    write_versions(folder)
    inputs.save(folder)
    if config is not None:
        write_config(folder, asdict(config))
    run.save()  # It comes last, so its presence marks a run that can be resumed.
    return run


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


def moved(request: EvaluateRequest, run: Run) -> Experiment:
    """The run's experiment, in the request's environment and under its options."""
    place = {} if request.env is None else {"env_id": request.env.id, "env_kwargs": dict(request.env.kwargs)}
    changes: dict[str, Any] = place | _part(request, CommonOptions)
    return replace(run.experiment, compute=Compute(**_part(request, Compute)), **changes)


def _part(request: Any, kind: type) -> dict[str, Any]:
    return {entry.name: getattr(request, entry.name) for entry in fields(kind)}


def check_separate_envs(run: Run) -> None:
    """Scoring in the learner's own environment would reset it in the middle of an episode."""
    if run.env_factory is not None and run.experiment.algo.needs_simulator:
        with run.make_env() as first, run.make_env() as second:
            if first.unwrapped is second.unwrapped:
                raise InputError(
                    "The function gives the same environment on each call, but learning and scoring each "
                    "need their own. Build it inside the function: lambda: gymnasium.make(ID)."
                )


def _check_no_files_at_risk(folder: Path) -> None:
    # versions.json is written first, so with it these files are those of a start that was killed.
    for name in _WRITTEN:
        if (folder / name).exists() and not (folder / "versions.json").exists():
            raise InputError(f"A run in {folder} would overwrite its {name}. Choose another folder.")


def _check_experiment(experiment: Experiment) -> None:
    check_settings(experiment)
    name = experiment.algo.name
    if type(experiment.algo) is not ALGORITHMS.get(name):
        raise InputError(f"algo.name cannot be changed to {name}. Choose the rule itself, with algo=NAME.")
    if not is_json(experiment.env_kwargs):
        raise InputError(
            "env_kwargs may hold only Python's numbers, text, lists, and dicts whose keys are text. "
            "Pass a function that builds the environment."
        )
    if experiment.compute.device != "cpu":
        from mlirl.sac.compiler import prepare_device

        prepare_device(experiment.compute)
    if experiment.video:
        if experiment.env_id is None:
            raise InputError("A video needs an environment that is given by its id.")
        check_video(experiment.env_id, experiment.env_kwargs)


def _check_options(experiment: Experiment, inputs: Inputs, has_env: bool) -> None:
    rule = experiment.algo
    for asked, what in (
        (inputs.ranking is not None, "A ranking"),
        (experiment.error_bars, "error_bars=true"),
    ):
        if asked and rule.name not in ("ml_irl", "offline_ml_irl"):
            raise InputError(f"{what} is for algo=ml_irl and offline_ml_irl, not {rule.name}. Leave it out.")
    if experiment.check and not (has_env and rule.needs_demos and rule.learns_reward):
        raise InputError(
            "check=true trains a new agent on a learned reward, so it needs an environment, and a rule that "
            "learns a reward. Leave it out."
        )
