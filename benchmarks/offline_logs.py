"""Logs of mixed quality, and one short demonstration, for `benchmarks.offline_short`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mlirl
from benchmarks.kept import trained
from benchmarks.suite_tasks import Task
from mlirl._core.spaces import Spaces, make_env
from mlirl.demos import Demonstrations
from mlirl.irl.refitting import stretch
from mlirl.sac.policy import Policy
from mlirl.sac.replay import Replay
from mlirl.sac.simulator import Simulator

PART_STEPS, CLONING_STEPS = 20_000, 5000
# Deviations of the noise on a clone's actions, which span [-1, 1]. None is a uniformly random agent.
NOISES = (None, 0.6, 0.3, 0.15)
LOG_SEED = 1


def short_demonstration(task: Task, steps: int) -> Demonstrations:
    """The start of the first episode. The cut is no end."""
    whole = task.demos(LOG_SEED).episodes[0]
    return Demonstrations((stretch(whole, 0, min(steps, len(whole))),), end_flags="exact")


def mixed_log(task: Task, folder: Path) -> Path:
    """Five equal parts: SAC's first steps on the true reward, a random agent, and three noisy clones.

    The clones learn from the other episodes, so the log holds nothing of the short demonstration.
    """
    if (file := folder / "log.npz").is_file():
        return file
    demos, rng = task.demos(LOG_SEED), np.random.default_rng(0)
    others = replace(demos, episodes=demos.episodes[1:])
    clone = trained(folder / "clone", task.env, others, algo="bc", steps=CLONING_STEPS)
    options: dict[str, Any] = {"save_replay": True, "overrides": {"algo.candidates": 1, "algo.episodes": 1}}
    learner = trained(folder / "sac", task.env, algo="expert", steps=PART_STEPS, **options)
    episodes = list(mlirl.load_demonstrations(learner.folder / "transitions.npz").episodes)
    with clone.make_env() as env:
        for noise in NOISES:
            episodes += _noisy(clone.policy(), noise, Simulator(env, rng), rng).episodes
    Demonstrations(tuple(episodes), end_flags="exact").save(file)
    return file


def random_log(task: Task, folder: Path) -> Path:
    """As many steps of a uniformly random agent."""
    if not (file := folder / "random_log.npz").is_file():
        env, rng = make_env(task.env), np.random.default_rng(0)
        replay = Replay(Spaces.of(env), PART_STEPS * (1 + len(NOISES)))
        replay.extend(
            Simulator(env, rng).collect(lambda _: replay.spaces.random_action(rng), replay.capacity)
        )
        folder.mkdir(parents=True, exist_ok=True)
        replace(replay.to_demonstrations(), end_flags="exact").save(file)
    return file


def _noisy(
    policy: Policy, noise: float | None, simulator: Simulator, rng: np.random.Generator
) -> Demonstrations:
    def act(observation: np.ndarray) -> np.ndarray:
        if noise is None:
            return policy.spaces.random_action(rng)
        return np.clip(rng.normal(policy.act(observation), noise), -1, 1).astype(np.float32)

    replay = Replay(policy.spaces, PART_STEPS)
    replay.extend(simulator.collect(act, PART_STEPS))
    return replay.to_demonstrations()
