"""What a trained run achieves: its scores, its reward's plots, its video."""

import logging
from pathlib import Path
from typing import Any

import gymnasium as gym

from mlirl._core.images import has_images
from mlirl.demos import Demonstrations, fit_to_env, load_demonstrations
from mlirl.demos.shipped import true_reward_return
from mlirl.demos.tracks import Tracks
from mlirl.evaluation.names import observation_names
from mlirl.evaluation.pixels import plot_pixels
from mlirl.evaluation.plots import plot_reward
from mlirl.evaluation.reward_check import check_reward
from mlirl.evaluation.reward_map import distances, write_map
from mlirl.evaluation.scoring import Score, score_policy
from mlirl.evaluation.video import record_video
from mlirl.images.encoder import encoded
from mlirl.rewards.reward import load_unsharpened
from mlirl.runs.run import Run

log = logging.getLogger(__name__)

# In a retraining's folder: what the reward was learned from. Only the reward check reads it.
REFERENCE_FILE = "reference.npz"


def assess(run: Run, env: gym.Env, folder: Path, seed: int = 0) -> dict[str, Any]:
    """Score the run's policy in `env`, and write the pictures that its settings ask for into `folder`."""
    experiment, policy = run.experiment, run.policy()
    pictured, env = env, encoded(env, policy.spaces.encoder)
    ground = env.unwrapped if isinstance(env.unwrapped, Tracks) else None
    if ground is not None:
        ground.roaming = 0.0  # Only learning begins away from the tracks' starts.
    score = score_policy(policy, env, experiment.watch.episodes, run.facts.get("expert_return"), seed)
    if has_images(env.observation_space):  # An older run has read them as vectors.
        score = score._replace(agent=fit_to_env(score.agent, env), random=fit_to_env(score.random, env))
    result = score.result
    shown = load_demonstrations(file) if (file := run.folder / REFERENCE_FILE).is_file() else None
    if ground is not None:
        result = _on_tracks(run, shown or run.demonstrations(), score, ground, folder)
    if reference := true_reward_return(experiment.env_id, experiment.env_kwargs):
        result |= {"true_reward_return": reference, "share_of_true_reward": result["return_mean"] / reference}
    if shown is not None:
        # A peak magnifies the small lead that the episodes a reward was fitted to have over any others.
        reward = load_unsharpened(run.folder / "reward.npz")
        check = check_reward(reward, experiment.gamma, shown, score.agent, score.random)
        result["reward_check"] = check
        if not check["trusted"]:
            log.warning("%s", check["reason"])
            result["warnings"] = [check["reason"]]
    if ground is None and experiment.watch.plots and (run.folder / "reward.npz").is_file():
        groups = {"demonstrations": run.demonstrations(), "agent": score.agent, "random": score.random}
        present = {name: group for name, group in groups.items() if group}
        result |= _plot(run, present, env, folder)
        if policy.spaces.encoder is not None:
            plot_pixels(run.reward(), policy, pictured, folder)
    if experiment.video and experiment.env_id:
        record_video(policy, experiment.env_id, experiment.env_kwargs, folder / "policy.mp4")
    return result


def unscored(run: Run) -> dict[str, Any]:
    """The same keys for a run with no environment. Its reward is plotted on the recordings alone."""
    result: dict[str, Any] = dict.fromkeys(("return_mean", "return_std", "random_return", "normalized_score"))
    result |= {"returns": [], "expert_return": run.facts.get("expert_return")}
    demos = run.demonstrations()
    if demos and run.experiment.watch.plots and (run.folder / "reward.npz").is_file():
        result |= _plot(run, {"demonstrations": demos}, None, run.folder)
    return result


def _on_tracks(
    run: Run, tracks: Demonstrations | None, score: Score, ground: Tracks, folder: Path
) -> dict[str, Any]:
    """Tracks have no true reward, so the agent is held against the tracks themselves."""
    result: dict[str, Any] = {key: [] if key == "returns" else None for key in score.result}
    groups = {"agent": score.agent}
    result["tracks"] = {}
    if tracks:
        result["tracks"] = distances(tracks, score.agent, score.random, ground)
        groups = {"tracks": tracks, **groups}
    if run.experiment.watch.plots and (run.folder / "reward.npz").is_file():
        write_map(run.reward(), groups, ground, folder)
    return result


def _plot(run: Run, groups: dict[str, Demonstrations], env: gym.Env | None, folder: Path) -> dict[str, Any]:
    demos = groups.get("demonstrations")
    names = run.experiment.watch.observation_names or None
    if names is None and env is not None and not (demos and demos.observation_names):
        names = observation_names(env)
    return plot_reward(run.reward(), groups, folder, observation_names=names)
