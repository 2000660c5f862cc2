"""Twenty episodes of mixed quality, of which the best scores 0.6 or less, for `benchmarks.rankings`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import mlirl
from mlirl._core.spaces import Spaces
from mlirl.demos import Demonstrations, record
from mlirl.evaluation.scoring import RandomPolicy

EPISODES, BEST, RECORDING_SEED = 20, 0.6, 500
TRIES, LEARNER_STEPS = 200, 40_000


class Scripted:
    def __init__(self, act: Callable[[np.ndarray], np.ndarray]) -> None:
        self.act = act

    def predict(self, observation: np.ndarray, deterministic: bool) -> tuple[np.ndarray, None]:
        return np.clip(self.act(observation), -1, 1), None


def random_return(env: gym.Env) -> float:
    return record(RandomPolicy(Spaces.of(env)), env, EPISODES, RECORDING_SEED).return_mean or 0.0


def spread(tried: list[Demonstrations], zero: float, one: float) -> Demonstrations:
    """Of these single episodes, the ones whose scores lie nearest to even steps up to `BEST`, shuffled."""
    left = {at: ((each.return_mean or 0) - zero) / (one - zero) for at, each in enumerate(tried)}
    left, chosen = {at: score for at, score in left.items() if score <= BEST}, []
    for aim in np.linspace(BEST, 0.05, EPISODES):
        chosen.append(int(min(left, key=lambda at: abs(left[at] - aim))))
        del left[chosen[-1]]
    return replace(
        tried[0], episodes=[tried[at].episodes[0] for at in np.random.default_rng(0).permutation(chosen)]
    )


def erring(env: gym.Env, expert: Any, rng: np.random.Generator) -> Scripted:
    """The expert, with some share of its actions random and held for five steps."""
    share, shape, held = rng.uniform(0.1, 0.9), env.action_space.shape, list[Any]()

    def act(observation: np.ndarray) -> np.ndarray:
        if not held:
            held.extend(5 * [rng.uniform(-1, 1, shape) if rng.random() < share else None])
        return expert(observation, env) if (action := held.pop()) is None else action

    return Scripted(act)


def slow(env: gym.Env, expert: Any, rng: np.random.Generator) -> Scripted:
    """Orbit's expert, made to circle at a share of its speed. No episode shows the right speed."""
    speed = rng.uniform(0.05, 0.7)

    def act(observation: np.ndarray) -> np.ndarray:
        place, velocity = np.split(observation, 2)
        around = np.array([-place[1], place[0]]) / np.linalg.norm(place)
        outward = (1 - speed**2) * place / np.linalg.norm(place) / 4
        seen = np.concatenate([place, velocity + (1 - speed) * around * 4 / 3])
        return expert(seen, env) + outward + 0.05 * rng.standard_normal(2)

    return Scripted(act)


def scripted(env: gym.Env, expert: Any, flaw: Any) -> tuple[Demonstrations, float]:
    """The episodes of a flawed expert, and the return of the expert itself."""
    rng = np.random.default_rng(RECORDING_SEED)
    one = record(Scripted(lambda seen: expert(seen, env)), env, EPISODES, RECORDING_SEED).return_mean or 0.0
    tried = [record(flaw(env, expert, rng), env, 1, RECORDING_SEED + at) for at in range(TRIES)]
    return spread(tried, random_return(env), one), one


def half_learned(preset: str, folder: Path) -> tuple[Demonstrations, float]:
    """Episodes of SAC on its way up the true reward, and the return of the shipped expert."""
    shipped = mlirl.load_demonstrations(mlirl.shipped_demonstrations(preset))
    env, one, tried = gym.make(str(shipped.env_id)), shipped.return_mean or 0.0, list[Demonstrations]()

    def try_policy(progress: mlirl.Progress) -> None:
        if progress.steps % 500 == 0 and progress.steps > 3000:
            tried.append(record(progress.policy(), env, 1, RECORDING_SEED + len(tried)))
            if sum((each.return_mean or 0) > BEST * one for each in tried) > 2:
                progress.stop()

    watch = mlirl.Watch(episodes=1, curve_points=0, progress=False, keep_state=False)
    options: dict[str, Any] = {
        "algo": "expert",
        "steps": LEARNER_STEPS,
        "seed": RECORDING_SEED,
        "watch": watch,
    }
    once = {"algo.candidates": 1, "algo.episodes": 1}
    mlirl.train(preset, folder=folder, callbacks=try_policy, overrides=once, **options)
    return spread(tried, random_return(env), one), one
