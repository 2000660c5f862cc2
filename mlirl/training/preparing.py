"""Check a run's inputs, then lay them in its folder. From then on the folder alone can carry the run."""

import json
import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlirl._core.declaring import check_settings
from mlirl._core.errors import InputError
from mlirl._core.spaces import Spaces, try_out
from mlirl.demos import Demonstrations, fit_to_env
from mlirl.demos.ranking import RANKING_FILE, Ranking
from mlirl.evaluation.names import check_names
from mlirl.evaluation.outcome import REFERENCE_FILE
from mlirl.evaluation.video import check_video
from mlirl.images.encoder import ENCODER_FILE, encoded
from mlirl.irl.needs import check_needs
from mlirl.irl.offline.logged import TRANSITIONS_FILE, RecordedSpaces, fit_transitions
from mlirl.rewards import Reward
from mlirl.runs.folder import write_versions
from mlirl.runs.run import EnvFactory, Run
from mlirl.settings import ALGORITHMS, Experiment
from mlirl.training.own_module import INITIAL_FILE, with_own_module
from mlirl.training.seeing import Sight, see

log = logging.getLogger(__name__)


def prepare(
    folder: Path,
    experiment: Experiment,
    *,
    demos: Demonstrations | None = None,
    ranking: Ranking | None = None,
    transitions: Demonstrations | None = None,
    reward: Reward | None = None,
    reference: Demonstrations | None = None,
    reward_module: Any = None,
    encoder_module: Any = None,
    env: EnvFactory | None = None,
    facts: dict[str, Any] | None = None,
) -> Run:
    """Nothing is written unless every check passes. The caller holds the folder's lock."""
    _check_experiment(experiment)
    _check_no_files_at_risk(folder)
    run = Run(folder, experiment, dict(facts or {}), env)
    has_env = env is not None or experiment.env_id is not None
    check_needs(experiment, demos, transitions, has_env)
    for asked, what in ((ranking is not None, "A ranking"), (experiment.error_bars, "error_bars=true")):
        if asked and (name := experiment.algo.name) not in ("ml_irl", "offline_ml_irl"):
            raise InputError(f"{what} is for algo=ml_irl and offline_ml_irl, not for {name}. Leave it out.")
    demos = demos if experiment.algo.needs_demos else None
    with run.make_env() if has_env else nullcontext() as pictured:
        if pictured is not None:
            try_out(pictured)
        if reward is not None:
            reward.check_fits(pictured)
            sight = Sight(reward.encoder, [demos, transitions]) if reward.encoder else None
        else:
            sight = see(experiment, pictured, [demos, transitions], encoder_module)
        if sight is not None:
            demos, transitions = sight.recordings
            run.facts["encoder"] = {
                "features": sight.encoder.names,
                "steps": sight.steps,
                "warnings": sight.warnings,
            }
        if pictured is not None:
            made = encoded(pictured, sight.encoder if sight else None)
        else:
            made = RecordedSpaces.of(experiment, transitions, demos)
            run.facts["recorded_spaces"] = Spaces.of(made).describe()
        check_names(experiment.watch.observation_names, Spaces.of(made).observation_size)
        if transitions is not None:
            transitions = fit_transitions(transitions, made)
        if experiment.algo.needs_demos and demos is not None:
            count, demos = len(demos), fit_to_env(demos, made)
            if ranking is not None:
                ranking, run.facts["ranked"] = _fit_ranking(ranking, count, demos), True
            run.facts["expert_return"] = demos.return_mean
            run.facts["demonstrations"] = len(demos.episodes)
            run.facts["demonstrated_actions"] = demos.has_actions
            run.experiment = _adapt_to_missing_actions(experiment, demos)
            run.experiment, untrained = with_own_module(run.experiment, Spaces.of(made), reward_module)
        else:
            demos = untrained = None
    check_separate_envs(run)
    if experiment.check and not (has_env and experiment.algo.needs_demos and experiment.algo.learns_reward):
        raise InputError(
            "check=true trains a new agent on a learned reward, so it needs an environment, and a rule that "
            "learns a reward. Leave it out."
        )
    write_versions(folder)
    if sight is not None:
        sight.encoder.save(folder / ENCODER_FILE)
    if demos is not None:
        demos.save(folder / "demonstrations.npz")
    if ranking is not None:
        ranking.save(folder / RANKING_FILE)
    if transitions is not None:
        transitions.save(folder / TRANSITIONS_FILE)
    if untrained is not None:
        untrained.save(folder / INITIAL_FILE)
    if reward is not None:
        reward.save(folder / "reward.npz")
    if reference is not None:
        reference.save(folder / REFERENCE_FILE)
    run.save()
    return run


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
    for name in ("demonstrations.npz", "policy.npz", "reward.npz", "transitions.npz"):
        if (folder / name).exists() and not (folder / "versions.json").exists():
            raise InputError(f"A run in {folder} would overwrite its {name}. Choose another folder.")


def _check_experiment(experiment: Experiment) -> None:
    check_settings(experiment)
    name = experiment.algo.name
    if type(experiment.algo) is not ALGORITHMS.get(name):
        raise InputError(f"algo.name cannot be changed to {name}. Choose the rule itself, with algo=NAME.")
    try:
        json.dumps(experiment.env_kwargs)
    except TypeError as error:
        raise InputError(
            "env_kwargs may hold only numbers, text, lists and dicts. "
            "Pass a function that builds the environment."
        ) from error
    if experiment.compute.device != "cpu":
        from mlirl.sac.compiler import prepare_device

        prepare_device(experiment.compute)
    if experiment.video:
        if experiment.env_id is None:
            raise InputError("A video needs an environment that is given by its id.")
        check_video(experiment.env_id, experiment.env_kwargs)


def _adapt_to_missing_actions(experiment: Experiment, demos: Demonstrations) -> Experiment:
    if experiment.algo.state_only:
        return replace(experiment, reward=replace(experiment.reward, actions=False))
    if demos.has_actions or not experiment.reward.actions:
        return experiment
    log.info("%s has no actions, so the reward will depend on the state only.", demos.source)
    return replace(experiment, reward=replace(experiment.reward, actions=False))
