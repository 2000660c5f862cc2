"""The tasks and the variants of `benchmarks.suite`."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from mlirl.envs import suite

import mlirl
from mlirl.demos import Demonstrations, record
from mlirl.presets import PRESETS

RUNS = Path(__file__).parents[1] / "runs" / "suite"
EPISODES, SEED_STRIDE = 20, 1000
TURNED = {"turn": 1.57, "push": 3}
# The Ant's joint angles, and the rates of all its angles.
DEGREES = np.where(np.isin(np.arange(27), np.r_[5:13, 16:27]), np.degrees(1), 1)

LONG = 300_000
RUNNERS = {"half_cheetah": "HalfCheetah", "hopper": "Hopper", "walker2d": "Walker2d"}
RUNNING = 100_000  # a new agent's steps on a MuJoCo body

WIDTH = "recipe.policy.width"


class Variant(NamedTuple):
    """What differs from a task's defaults, in learning the reward and in training a new agent on it."""

    learning: dict[str, Any] = {}  # noqa: RUF012
    retraining: dict[str, Any] = {}  # noqa: RUF012
    source: str | None = None  # the variant whose learned rewards it shares
    constant: bool = False  # The new agent gets a constant in the reward's place.


SMALL: dict[str, Any] = {"steps": 30_000, WIDTH: 64}
FLOAT32 = {"precision": "float32"}
VARIANTS = {
    "default": Variant(),
    "short": Variant({"steps": 40_000}, {"steps": 40_000}),
    "medium": Variant({"steps": 60_000}, {"steps": 150_000}),
    "small": Variant(SMALL, SMALL),
    "float32": Variant(SMALL | FLOAT32, SMALL | FLOAT32),
    "no_shaping": Variant(SMALL, SMALL | {"shaping": False}, "small"),
    "replay_demos": Variant(SMALL, SMALL | {"replay_demos": True}, "small"),
    "constant": Variant(SMALL, SMALL | {"replay_demos": True}, "small", constant=True),
    **{algo: Variant(SMALL | {"algo": algo}, SMALL) for algo in ("gail", "airl", "f_irl", "iq_learn")},
    # Each leaves one part out of the small run.
    **{
        f"no_{key.rpartition('.')[2]}": Variant(SMALL | {f"recipe.{key}": off}, SMALL)
        for key, off in {
            "reward.match_exogenous": False,
            "reward.saturation": 0.0,
            "reward.gradient_penalty": 0.0,
            "reward.history_share": 0.0,
            "reward.endings": False,
            "policy.cloning": 0.0,
            "policy.expert_share": 0.0,
        }.items()
    },
}


class Task(NamedTuple):
    env: Any  # a preset, an id or a function
    demos: Callable[[int], Demonstrations]  # from the seed, unless they are recorded already
    steps: int | None = 100_000  # None is the preset's
    new_steps: int = 60_000
    moved: tuple[Any, dict[str, Any] | None] | None = (
        None  # an environment with other dynamics, and its kwargs
    )
    true_steps: int = 100_000
    transfer: bool = False  # as the presets of Custom-Ant have it
    dense: dict[str, bool] | None = None  # the kwargs that give a hand-shaped reward for the true one


def tasks(more: list[Path], data: Path | None) -> dict[str, Task]:
    known = {name: Task(task.env_id, partial(_scripted, task)) for name, task in suite.TASKS.items()}
    for file in more:
        sys.path.append(str(file.parent))
        module = import_module(file.stem)
        for name, (env_id, _) in module.TASKS.items():
            moved = (env_id, TURNED) if name in ("orbit", "ponds") else None
            dense = {"dense": True} if name.replace("_", "-") in getattr(module, "ARMS", ()) else None
            known[name] = Task(env_id, partial(_recorded_by, module, name), moved=moved, dense=dense)
    for name, body in RUNNERS.items():
        known[name] = Task(name, partial(_shipped, name), None, RUNNING, true_steps=LONG)
        if data is not None:
            load = partial(_loaded, data / f"cs285_{body}-v4.pkl")
            known[f"cs285_{name}"] = Task(f"{body}-v4", load, 100_000, RUNNING)
    for name in ("ant", "humanoid"):
        known[name] = Task(name, partial(_shipped, name), None, 2 * RUNNING, true_steps=LONG)
    anew = PRESETS["disabled_ant"].sac_steps
    known["ant_transfer"] = Task("custom_ant", _ant_demo, None, anew, ("disabled_ant", None))
    known["ant_data_transfer"] = Task("disabled_ant", _ant_demo, None)
    custom, disabled = (partial(_in_degrees, body) for body in ("CustomAnt", "DisabledAnt"))
    known["ant_degrees"] = Task(custom, _ant_demo_in_degrees, 60_000, anew, (disabled, None), transfer=True)
    return known


def _scripted(task: suite.Task, seed: int) -> Demonstrations:
    return record(task, gym.make(task.env_id), EPISODES, SEED_STRIDE * seed)


def _recorded_by(module: Any, name: str, seed: int) -> Demonstrations:
    file = RUNS / f"{name}-{seed}.npz"
    if not file.is_file() and hasattr(module, "save"):
        module.save(name, file)
    elif not file.is_file():
        module.record(*module.TASKS[name], file, seed=SEED_STRIDE * seed)
    return mlirl.load_demonstrations(file)


def _loaded(file: Path, seed: int) -> Demonstrations:
    return mlirl.load_demonstrations(file)


def _shipped(name: str, seed: int) -> Demonstrations:
    return _loaded(mlirl.shipped_demonstrations(name), seed)


def _ant_demo(seed: int) -> Demonstrations:
    return _shipped("custom_ant", seed).first(1)


def _in_degrees(body: str) -> gym.Env:
    env = gym.make(f"mlirl.envs:{body}-v0")
    return gym.wrappers.TransformObservation(env, lambda seen: seen * DEGREES, env.observation_space)


def _ant_demo_in_degrees(seed: int) -> Demonstrations:
    (episode,) = _ant_demo(seed).episodes
    return Demonstrations((replace(episode, observations=episode.observations * DEGREES),))
