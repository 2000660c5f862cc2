"""A run's inputs make one pass before learning starts: `read`, then `encode` and `fit` to the environment."""

import hashlib
import logging
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.centring import Centring, origin_of
from mlirl._core.declaring import declared
from mlirl._core.errors import InputError
from mlirl._core.images import has_images
from mlirl._core.memory import Memory
from mlirl._core.spaces import Features, Spaces, describe_space, make_env, usable
from mlirl.demos import Demonstrations, fit_to_env, load_demonstrations
from mlirl.demos.loading import LATE_OPTIONS, READING_OPTIONS
from mlirl.demos.ranking import RANKING_FILE, Ranking
from mlirl.demos.readers.rankings import read_ranking
from mlirl.demos.shipped import shipped_demonstrations
from mlirl.demos.tracks import TRACKS_ID, as_task
from mlirl.evaluation.names import observation_names
from mlirl.evaluation.outcome import REFERENCE_FILE
from mlirl.images.encoder import ENCODER_FILE, Encoder, encoded
from mlirl.images.fitting import encode_images
from mlirl.irl.offline.logged import TRANSITIONS_FILE, fit_transitions
from mlirl.rewards import Reward
from mlirl.runs.run import EnvFactory, Run
from mlirl.settings import ALGORITHMS, Experiment
from mlirl.settings.algorithms import GridMlIrl, NamedWeights
from mlirl.settings.requests import DemosSettings, Preset, RecordingColumns, TrainRequest
from mlirl.training.memory_selection import select_statistics
from mlirl.training.own_rewards import INITIAL_FILE, weighted_features, with_own_module

log = logging.getLogger(__name__)

TRACKS = Preset(name="tracks", id=TRACKS_ID, steps=6000, sac_steps=20_000)


@dataclass
class Inputs:
    """What a run learns from. An object that Python gives outranks the path or the id in the settings."""

    env: EnvFactory | None = None
    demos: Any = None  # as the user gave them, and `Demonstrations` once they are read
    ranking: Any = None  # as the user gave it, and a `Ranking` once it is read
    transitions: Any = None
    reward_module: Any = None
    features: Any = None
    encoder_module: Any = None
    encoder: Encoder | None = None
    initial_reward: Reward | None = None  # the user's own module, untrained
    frozen_reward: Reward | None = None  # for retraining
    reference: Demonstrations | None = None  # what the frozen reward was learned from

    def save(self, folder: Path) -> None:
        files = {
            ENCODER_FILE: self.encoder,
            "demonstrations.npz": self.demos,
            RANKING_FILE: self.ranking,
            TRANSITIONS_FILE: self.transitions,
            INITIAL_FILE: self.initial_reward,
            "reward.npz": self.frozen_reward,
            REFERENCE_FILE: self.reference,
        }
        for name, content in files.items():
            if content is not None:
                content.save(folder / name)

    def digests(self) -> dict[str, str]:
        """What tells these recordings from others in a report, whatever their files were called."""
        arrays = {
            name: [part for each in recording.episodes for part in (each.observations, each.actions)]
            for name, recording in (("demos", self.demos), ("transitions", self.transitions))
            if recording is not None
        }
        if self.ranking is not None:
            arrays["ranking"] = [self.ranking.sides, self.ranking.tied]
        digests = {name: hashlib.sha256() for name in arrays}
        for name, parts in arrays.items():
            for part in (part for part in parts if part is not None):
                digests[name].update(np.ascontiguousarray(part).tobytes())
        return {name: digest.hexdigest()[:8] for name, digest in digests.items()}


def kept_inputs(run: Run) -> dict[str, Any]:
    """The settings, by key, under which a new run reads the copies of its inputs that this one keeps."""
    folder, kept = run.folder.absolute(), dict[str, Any]()
    if "demonstrations" in run.facts:
        # The copy is already read, cut and stripped, so no option of the first reading applies to it.
        kept["demos"] = asdict(DemosSettings(path=str(folder / "demonstrations.npz")))
    if run.experiment.env_id == TRACKS_ID:
        kept["env.kwargs"] = run.experiment.env_kwargs
    for key, name in (("demos.ranking", RANKING_FILE), ("transitions.path", TRANSITIONS_FILE)):
        if (folder / name).is_file():
            kept[key] = str(folder / name)
    for key, name in (("images.encoder", ENCODER_FILE), ("reward.module", INITIAL_FILE)):
        if (folder / name).is_file():
            kept[key] = str(folder)
    return kept


def read(request: TrainRequest, inputs: Inputs) -> None:
    """Read the files that the request names, and keep the part of the demonstrations that it asks for."""
    settings, preset = request.demos, request.env
    late = {name: getattr(settings, name) for name in LATE_OPTIONS}
    if not request.algo.needs_demos:
        inputs.demos = None
    elif isinstance(inputs.demos, Demonstrations):
        unread = replace(settings, actions=True, episodes=None, ranking=None)
        for (key, _, value), (_, _, usual) in zip(declared(unread), declared(DemosSettings()), strict=False):
            if value != usual and key not in ("columns", *LATE_OPTIONS):
                raise InputError(
                    f"demos.{key} is for reading a file, and these demonstrations have been read already. "
                    "Give it to load_demonstrations, or pass the file."
                )
        inputs.demos = load_demonstrations(inputs.demos, **late)
    elif (source := settings.path if inputs.demos is None else inputs.demos) is not None or preset.demos:
        options = {name: getattr(settings, name) for name in READING_OPTIONS}
        named = {entry.name: getattr(settings.columns, entry.name) for entry in fields(RecordingColumns)}
        columns = {name: given for name, given in named.items() if given is not None}
        images = source is not None and _takes_images(preset, inputs.env)
        source = shipped_demonstrations(str(preset.demos)) if source is None else source
        source = Path(source).expanduser() if isinstance(source, str) else source
        inputs.demos = load_demonstrations(source, columns=columns, images=images, **options)
    logs = request.transitions.path if inputs.transitions is None else inputs.transitions
    if not isinstance(logs, Demonstrations | None):
        inputs.transitions = load_demonstrations(logs, images=_takes_images(preset, inputs.env))
    if inputs.transitions is not None and inputs.transitions.end_flags in ("absent", "unmarked"):
        inputs.transitions = load_demonstrations(inputs.transitions, **late)

    if inputs.ranking is not None and settings.ranking is not None:
        raise InputError("There are two rankings. Give either ranking or demos.ranking.")
    ranking = settings.ranking if inputs.ranking is None else inputs.ranking
    if inputs.demos is None:
        if ranking is not None:
            raise InputError("A ranking orders demonstrations, and this run reads none. Leave it out.")
        return
    if isinstance(ranking, str) and _is_a_runs_copy(Path(ranking)):
        inputs.ranking = Ranking.load(ranking)
    elif ranking is not None:
        inputs.ranking = read_ranking(ranking, inputs.demos)
    if settings.episodes is not None:
        inputs.demos = inputs.demos.first(settings.episodes)
    if not settings.actions:
        episodes = [replace(episode, actions=None) for episode in inputs.demos.episodes]
        inputs.demos = replace(inputs.demos, episodes=episodes)


def _is_a_runs_copy(file: Path) -> bool:
    return file.name == RANKING_FILE and (file.parent / "run.json").is_file()


def _takes_images(preset: Preset, factory: EnvFactory | None) -> bool:
    """Images among a file's keys may be huge, so they are read only for an environment that has some."""
    if factory is None and preset.id in (None, TRACKS_ID):
        return False
    with usable(factory()) if factory else make_env(str(preset.id), preset.kwargs) as env:
        space = env.observation_space
    return has_images(space)


def are_tracks(env_id: str | None, inputs: Inputs) -> bool:
    """Tracks are asked for by name, or are recordings with no environment and no actions at all."""
    if inputs.env is not None:
        return False
    if env_id is not None or inputs.demos is None:
        return env_id == TRACKS_ID
    return not inputs.demos.has_actions and not (inputs.transitions and inputs.transitions.has_actions)


def on_tracks(experiment: Experiment, inputs: Inputs) -> Experiment:
    """Make each move of the tracks an action, and return the experiment in the space that they cross."""
    if inputs.demos is None:
        raise InputError(
            "env=tracks is made from recorded positions. Give demos.path=FILE, "
            "and a rule that learns from it."
        )
    is_kept = inputs.demos.has_actions and "starts" in experiment.env_kwargs  # by an earlier run
    if inputs.demos.has_actions and not is_kept:
        log.info(f"The actions in {inputs.demos.source} are not read: on tracks each move is the action.")
    if experiment.algo.needs_transitions:
        log.info("A move leads to a known place, so no model is learned and no logs are read.")
        experiment, inputs.transitions = replace(experiment, algo=ALGORITHMS["ml_irl"]()), None
    inputs.demos, kwargs = (inputs.demos, experiment.env_kwargs) if is_kept else as_task(inputs.demos)
    if any(kwargs["origin"]) and _has_module(experiment, inputs):
        origin = ", ".join(f"{at:.8g}" for at in kwargs["origin"])
        raise InputError(
            "float32 cannot hold the detail of tracks so far from zero, and your own reward would read "
            f"other positions than the file's if they were centred. Subtract ({origin}) from the positions, "
            "and write the module for those."
        )
    if experiment.algo.name == "ml_irl" and len(kwargs["reach"]) <= 2:
        experiment = replace(experiment, algo=GridMlIrl())
    reward = replace(experiment.reward, actions=False)
    return replace(experiment, env_id=TRACKS_ID, env_kwargs=kwargs | experiment.env_kwargs, reward=reward)


def encode(run: Run, inputs: Inputs, env: gym.Env | None) -> None:
    """Where observations hold images, find the run's encoder, and turn the recordings into its features."""
    steps, warnings, recordings = 0, list[str](), [inputs.demos, inputs.transitions]
    if inputs.frozen_reward is not None:
        inputs.frozen_reward.check_fits(env)
        encoder = inputs.frozen_reward.encoder
        if isinstance(encoder, Memory):
            run.facts["memory"], encoder = encoder.describe()[0]["memory"], encoder.inner
        if isinstance(encoder, Centring):
            run.facts["centring"], encoder = encoder.about, None
        inputs.encoder = encoder
    elif result := encode_images(run.experiment, env, recordings, inputs.encoder_module):
        inputs.encoder, (inputs.demos, inputs.transitions), steps, warnings = result
    if inputs.encoder is not None:
        run.facts["encoder"] = {"features": inputs.encoder.names, "steps": steps, "warnings": warnings}


def fit(run: Run, inputs: Inputs, env: gym.Env) -> Spaces:
    """Bring the inputs into the form that learning takes, and return the spaces that it will see."""
    if inputs.transitions is not None:
        inputs.transitions = fit_transitions(inputs.transitions, env)
    if inputs.demos is None:
        return Spaces.of(_with_memory(run, inputs, env))
    count, demos = len(inputs.demos), fit_to_env(inputs.demos, env)
    inputs.demos = demos
    if inputs.ranking is not None:
        inputs.ranking, run.facts["ranked"] = _fit_ranking(inputs.ranking, count, demos), True
    run.facts["expert_return"] = demos.return_mean
    run.facts["demonstrations"] = len(demos)
    run.facts["demonstrated_actions"] = demos.has_actions

    experiment, env = run.experiment, _centred(run, inputs, env) or _with_memory(run, inputs, env)
    if experiment.algo.state_only or not (demos.has_actions or isinstance(experiment.algo, NamedWeights)):
        experiment = replace(experiment, reward=replace(experiment.reward, actions=False))
    spaces, module, weighted = Spaces.of(env), inputs.reward_module, None
    features, has_module = inputs.features or experiment.reward.features, _has_module(experiment, inputs)
    if isinstance(experiment.algo, NamedWeights) and (features or not has_module):
        weighted = partial(weighted_features, experiment, spaces, demos, _names(run, demos, env), features)
        named = getattr(features, "__qualname__", features if isinstance(features, str) else None)
        experiment = replace(experiment, reward=replace(experiment.reward, features=named))
    run.experiment, inputs.initial_reward = with_own_module(experiment, spaces, module, weighted)
    if inputs.initial_reward is not None:
        inputs.initial_reward.check_fits(env)
    return Spaces.of(env)


def _names(run: Run, demos: Demonstrations | None, env: gym.Env) -> Sequence[str]:
    own = run.experiment.watch.observation_names
    return own or (demos and demos.observation_names) or observation_names(env)


def _has_module(experiment: Experiment, inputs: Inputs) -> bool:
    return inputs.reward_module is not None or experiment.reward.module is not None


def _centred(run: Run, inputs: Inputs, env: gym.Env) -> gym.Env | None:
    """Centre what float32 would round away. The folder keeps the demonstrations as they were recorded."""
    experiment, demos = run.experiment, inputs.demos
    if demos is None or demos.episodes[0].observations.dtype != np.float64:  # as `fit_to_env` leaves them
        return None
    origin = origin_of(np.concatenate([episode.observations for episode in demos.episodes]))
    names = _names(run, demos, env)
    far = ", ".join(f"{name} near {at:.8g}" for name, at in zip(names, origin, strict=True) if at)
    has_own_reward = _has_module(experiment, inputs) or inputs.features or experiment.reward.features
    if experiment.memory or inputs.encoder or has_own_reward:
        raise InputError(
            f"float32 cannot hold the detail of {far}, and a run with a memory, images or your own reward "
            "does not centre it. Subtract that offset in the environment and in the demonstrations."
        )
    log.info("To keep its detail in float32, the policy and the reward first centre %s.", far)
    centring = Centring(describe_space(Spaces.of(env).observation), origin.tolist(), names)
    run.facts["centring"] = centring.about
    return encoded(env, centring)


def _with_memory(run: Run, inputs: Inputs, env: gym.Env) -> gym.Env:
    """Decide what the run remembers. The folder keeps the demonstrations as they were seen, without it."""
    experiment, demos = run.experiment, inputs.demos
    if experiment.algo.needs_transitions or experiment.env_id == TRACKS_ID:
        if experiment.memory:
            raise InputError("memory=true is not for tracks, or for learned dynamics. Leave it out.")
        return env
    # The user's own module or features have been written for the observations.
    is_own = _has_module(experiment, inputs) or isinstance(experiment.algo, NamedWeights)
    is_open = demos is not None and not is_own
    if not (is_open if experiment.memory is None else experiment.memory):
        return env
    statistics, spent = select_statistics(demos, env, forced=bool(experiment.memory))
    run.facts |= {"probe_steps": spent} if spent else {}
    if not statistics:
        return env
    space = inputs.encoder.observation if inputs.encoder else env.observation_space
    memory = Memory(space, _names(run, demos, env), statistics, inputs.encoder)
    run.facts["memory"] = memory.describe()[0]["memory"]
    remembered = textwrap.shorten(", ".join(memory.names[memory.size :]), 200, placeholder=" ...")
    log.info("The policy and the reward remember %s. memory=false leaves that out.", remembered)
    seen = gym.Wrapper(env)
    seen.observation_space = Features(memory)
    return seen


def _fit_ranking(ranking: Ranking, count: int, fitted: Demonstrations) -> Ranking:
    if len(fitted) != count:
        raise InputError(
            f"In this environment the {count} episodes of {fitted.source} become {len(fitted)}, so the "
            "ranking's numbers are unclear. Give demos.time_limit, or remove episodes of a single step."
        )
    ranking = ranking.within([*map(len, fitted.episodes)])
    if ranking.tied.all():
        raise InputError(
            "The ranking calls no episode in use better than another. Add to it, or leave it out."
        )
    return ranking
