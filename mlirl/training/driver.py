"""Carry a prepared run to its end: learn, save, score."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym
import numpy as np

from mlirl._core.cpu import WithDenormals, flushing_denormals, using_threads
from mlirl._core.declaring import declared
from mlirl._core.errors import TrainingError, contained
from mlirl._core.memory import Memory
from mlirl._core.spaces import TRIAL_STEPS, Spaces
from mlirl.demos import Demonstrations, load_demonstrations, record
from mlirl.demos.ranking import AIMS_FILE, RANKING_FILE, Ranking
from mlirl.evaluation.outcome import REFERENCE_FILE, assess, unscored
from mlirl.evaluation.scoring import FiniteObservations, Scoring
from mlirl.evaluation.weights import plot_weights
from mlirl.images.encoder import encoded
from mlirl.irl.error_bars import with_error_bars
from mlirl.irl.method import Context, Method, SacMethod
from mlirl.irl.offline.logged import TRANSITIONS_FILE
from mlirl.irl.ranking.ranked import RankedDemonstrations
from mlirl.rewards.reward import load_network, load_reward
from mlirl.runs.folder import resume_override, write_result
from mlirl.runs.run import Run
from mlirl.sac.copies import Copies
from mlirl.sac.learner import SacLearner
from mlirl.sac.simulator import Simulator
from mlirl.settings import Experiment, Expert, Retrain
from mlirl.training.callbacks import Callback
from mlirl.training.health import Health
from mlirl.training.own_rewards import INITIAL_FILE
from mlirl.training.supervisor import Supervisor

log = logging.getLogger(__name__)

RECORDING_SEED = 20_000
# torch's allocators raise RuntimeError, and NumPy raises ValueError for a size past its index type.
_OUT_OF_MEMORY = re.compile(
    "can't allocate memory|not enough memory|out of memory|size calculation overflowed|array is too big"
    "|Maximum allowed (dimension|size) exceeded"
)
_SIZES = ("width", "batch_size", "n_step", "utd_ratio", "members", "model_width", "stretch")
_REPLAY = "recipe.policy.buffer_size"


def train_to_end(run: Run, started: float, callbacks: Sequence[Callback] = ()) -> dict[str, Any]:
    """Go on from the folder's checkpoint, if it has one. `started` is a reading of `time.monotonic`."""
    try:
        return _learn_and_score(run, started, callbacks)
    except (KeyboardInterrupt, SystemExit):
        log.warning("Interrupted. Go on with %s", resume_override(run.folder))
        raise
    except (MemoryError, RuntimeError, ValueError) as error:
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
            raise TrainingError(_memory_advice(run.experiment)) from error
        raise


def _learn_and_score(run: Run, started: float, callbacks: Sequence[Callback]) -> dict[str, Any]:
    experiment = run.experiment
    with ExitStack() as stack:
        stack.enter_context(using_threads(experiment.compute.threads))

        encoder = run.encoder()

        def make_env() -> gym.Env:
            return encoded(WithDenormals(stack.enter_context(run.make_env())), encoder)

        recorded = run.facts.get("recorded_spaces")  # These stand in where a run has no environment.
        scoring = None
        if recorded:
            spaces = replace(Spaces.from_description(recorded), encoder=encoder)
        else:
            # Learning's copies are in the middle of their episodes, so scoring has its own.
            workers = stack.enter_context(run.start_workers(encoder))
            scoring = Scoring(stack.enter_context(run.make_env()), encoder, workers)
            scoring.raw.count += TRIAL_STEPS + run.facts.get("probe_steps", 0)
            spaces = Spaces.of(scoring.env)
        context = Context(experiment, spaces, np.random.default_rng(experiment.seed), make_env)
        rule, context.recorded = experiment.algo, bool(recorded)
        if rule.needs_simulator:
            context.workers = stack.enter_context(run.start_workers(encoder))
        if rule.needs_demos:
            context.demos = _without_rewards(run.demonstrations())
            if run.facts.get("ranked"):
                ranking = Ranking.load(run.folder / RANKING_FILE)
                context.ranked = RankedDemonstrations(context.demos, ranking, spaces, experiment)
                context.demos = context.ranked.followed
        if rule.needs_demos and experiment.reward.model == "module":
            context.reward_graph = load_network(run.folder / INITIAL_FILE).layers
        if (run.folder / TRANSITIONS_FILE).is_file():
            context.transitions = run.as_learned(load_demonstrations(run.folder / TRANSITIONS_FILE))
        if isinstance(experiment.algo, Retrain):
            context.reward = load_reward(run.folder)
            if experiment.algo.replay_demos:
                context.demos = _without_rewards(load_demonstrations(run.folder / REFERENCE_FILE))
        method: Method = resolve_name(rule.builder)(context)
        if isinstance(method, SacMethod) and method.learner.agent.overlaps:
            # The update has the second core, on which torch's idle threads would spin.
            stack.enter_context(using_threads(experiment.compute.threads - 1))

        health = Health(experiment, context.demos if rule.needs_demos else None, _simulated_learner(method))
        supervisor = Supervisor(method, context.rng, experiment, run.folder, scoring, started, health)
        if scoring is not None and not supervisor.restored:
            with contained("A check of the demonstrations", health.failures):
                health.check_demonstrations(scoring.env)
        supervisor.run(callbacks)
        try:
            result = _finish(run, context, method, scoring)
            if context.ranked is not None:
                context.ranked.aims.save(run.folder / AIMS_FILE)
                with contained("The comparison with the ranking", result["warnings"]):
                    result["ranking"], doubts = context.ranked.report(load_network(run.folder / "reward.npz"))
                    result["warnings"] += doubts
            if about := run.facts.get("encoder"):
                result["env_steps"] += about["steps"]
                result["features"] = about["features"]
                result["warnings"] = [*about["warnings"], *result["warnings"]]
            if isinstance(encoder, Memory):
                result["memory"] = encoder.names[encoder.size :]
            if method.steps < experiment.steps:
                result["stopped_at"] = method.steps
            result["warnings"] = [*health.said.values(), *health.failures, *result["warnings"]]
            result = write_result(run.folder, result, supervisor.seconds)
        except OSError as error:
            advice = f"Make room, then finish with {resume_override(run.folder)}"
            raise TrainingError(f"Cannot write in {run.folder}: {error}. {advice}") from error
        except TrainingError as error:
            advice = f"What was learned is kept. Mend that, then finish with {resume_override(run.folder)}"
            raise TrainingError(f"{error} {advice}") from error
    supervisor.retire_checkpoint()
    return result


def _simulated_learner(method: Method) -> SacLearner | None:
    if isinstance(method, SacMethod) and isinstance(method.learner.experience, Simulator | Copies):
        return method.learner
    return None


def _finish(run: Run, context: Context, method: Method, scoring: Scoring | None) -> dict[str, Any]:
    experiment, policy = run.experiment, method.final_policy()
    if scoring is not None and policy.spaces.discrete:
        policy.masked = scoring.env.reset(seed=RECORDING_SEED)[1].get("action_mask") is not None
    policy.save(run.folder / "policy.npz")
    with flushing_denormals():
        reward = with_error_bars(context, method) if experiment.error_bars else method.reward()
        if reward is not None:
            method.shaped(reward).save(run.folder / "reward.npz")
    method.save_more(run.folder)
    if scoring is None:
        return _with_results(unscored(run), run, method)
    if isinstance(experiment.algo, Expert):
        recorded = record(policy, FiniteObservations(scoring.raw), experiment.algo.episodes, RECORDING_SEED)
        recorded.save(run.folder / "demonstrations.npz")
        run.facts["expert_return"] = recorded.return_mean
        run.save()
    if experiment.save_replay and isinstance(method, SacMethod):
        replay = method.learner.replay.to_demonstrations()
        if isinstance(memory := policy.spaces.encoder, Memory):
            seen = [replace(one, observations=one.observations[:, : memory.size]) for one in replay.episodes]
            replay = replace(replay, episodes=seen)
        about: dict[str, Any] = {"env_id": experiment.env_id, "env_kwargs": experiment.env_kwargs}
        replace(replay, end_flags="exact", **about).save(run.folder / "transitions.npz")
    return _with_results(assess(run, scoring, run.folder, 0, method.env_steps), run, method)


def _with_results(scores: dict[str, Any], run: Run, method: Method) -> dict[str, Any]:
    own = method.results()
    warnings = [*own.get("warnings", ()), *scores["warnings"]]
    result: dict[str, Any] = scores | own | {"env_steps": method.env_steps, "warnings": warnings}
    if "parameters" in result and run.experiment.watch.plots:
        with contained("Plotting the weights", result["warnings"]):
            plot_weights(result, run.folder)
    return result


def _without_rewards(demos: Demonstrations | None) -> Demonstrations:
    if demos is None:
        raise TrainingError("The run's demonstrations.npz is gone. Restore it from a copy.")
    blind = [replace(episode, rewards=None, dropped_reward=0.0) for episode in demos.episodes]
    return replace(demos, episodes=blind)


def _memory_advice(experiment: Experiment) -> str:
    """Blame the size that is furthest above its default, or else the replay."""
    policy = experiment.recipe.policy
    rows = min(policy.buffer_size, experiment.steps)
    suspects = [(max(1.0, rows / type(policy).buffer_size), _REPLAY, f"to below {rows}")]
    for key, entry, value in declared(experiment):
        if entry.name in _SIZES:
            default: Any = entry.default
            suspects.append(((value or 1) / (default or 1), key, f"from {value}"))
    _, key, how = max(suspects, key=lambda suspect: suspect[0])
    return f"The run does not fit in memory. Lower {key} {how}, in a new run."


@contextmanager
def cpu_settings(threads: int) -> Iterator[None]:
    """Both of the settings under which a run learns, for those who time a part of it."""
    with using_threads(threads), flushing_denormals():
        yield
