"""Slow simulators and memory.

python -m benchmarks.simulators speed      # steps a second, with copies and without; about a minute
python -m benchmarks.simulators copies     # Pendulum's score, with eight copies and with one
python -m benchmarks.simulators memory     # --more-tasks FILE --named NAME... takes a module's tasks
python -m benchmarks.simulators highway    # needs highway-env
"""

import argparse
import itertools
import tempfile
import time
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

import mlirl
from benchmarks import kept
from mlirl._core.spaces import make_env
from mlirl.demos import Demonstrations, record
from mlirl.training.pacing import SLOW_UTD_RATIO

STEP_SECONDS, HIGHWAY = 0.01, "highway_env:highway-fast-v0"
HIGHWAY_VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "cautious": {"recipe.reward.endings": False, "recipe.policy.expert_share": 0.0},
}
WARM_STEPS, TIMED_STEPS = 400, 800  # The second is for each copy.


class Slow(gym.Wrapper):
    def __init__(self, computes: bool) -> None:
        super().__init__(gym.make("Pendulum-v1"))
        self.computes = computes

    def step(self, action: Any) -> Any:
        until = time.thread_time() + STEP_SECONDS
        while self.computes and time.thread_time() < until:
            pass
        time.sleep(0 if self.computes else STEP_SECONDS)
        return self.env.step(action)


class Flash(gym.Env):
    """A point must go to a goal that lights up once, for three steps, among the first ten."""

    observation_space, action_space = gym.spaces.Box(-2, 2, (4,)), gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.place, self.goal = self.np_random.uniform(-1, 1, (2, 2))
        self.clock = -int(self.np_random.integers(8))
        return self._seen(), {}

    def step(self, action: Any) -> Any:
        self.place, self.clock = np.clip(self.place + 0.1 * action, -2, 2), self.clock + 1
        return self._seen(), float(np.linalg.norm(self.place - self.goal) < 0.2), False, False, {}

    def _seen(self) -> np.ndarray:
        return np.concatenate([self.place, self.goal * (0 <= self.clock < 3)], dtype=np.float32)

    def expert(self) -> np.ndarray:
        return np.clip(5 * (self.goal - self.place), -1, 1) * (self.clock >= 0)


gym.register("Flash-v0", lambda **_: Flash(), max_episode_steps=50)


def swing(observation: np.ndarray) -> np.ndarray:
    """Pump the pendulum's energy up to that of standing, and catch it at the top."""
    angle, speed = np.arctan2(observation[1], observation[0]), observation[2]
    lacking = 15 * (1 - observation[0]) - speed**2 / 2
    return np.clip([-10 * angle - 2 * speed if abs(angle) < 0.5 else np.copysign(1, speed) * lacking], -2, 2)


def drive(observation: np.ndarray) -> int:
    """Speed up on a free lane, else change to a freer one, else brake. It sees only the observation."""
    cars = observation[1:][observation[1:, 0] > 0]
    lane, lanes = round(3 * observation[0, 2]), 3 * (cars[:, 2] + observation[0, 2])
    metres = 200 * cars[:, 1] + 2.5 * np.minimum(80 * cars[:, 3], 0)  # to each car, 2.5 seconds from now

    def room(side: int) -> float:
        return min(metres[np.abs(lanes - lane - side) < 0.8], default=100) if 0 <= lane + side <= 2 else -100

    side = max((-1, 1), key=room)
    if room(0) > 25:
        return 3
    if room(0) > 2 and room(side) > max(room(0) + 10, 20):
        return 1 + side
    return 4 if room(0) < 15 else 1


def scripted(env: gym.Env, act: Any, episodes: int, seed: int) -> Demonstrations:
    return record(
        SimpleNamespace(predict=lambda seen, deterministic: (act(seen), None)), env, episodes, 1000 * seed
    )


def steps_a_second(demos: Demonstrations, computes: bool, n_envs: int, utd_ratio: float) -> float:
    """Of a default run, once it updates."""
    marks: list[tuple[int, float]] = []
    brief = {"recipe.policy.random_steps": WARM_STEPS // 2, "recipe.policy.utd_ratio": utd_ratio}
    with tempfile.TemporaryDirectory() as folder:

        def mark(progress: Any) -> None:
            marks.append((progress.steps, time.perf_counter()))
            if progress.steps >= WARM_STEPS + TIMED_STEPS * n_envs:
                raise StopIteration  # Scoring would take longer than the timing did.

        with suppress(StopIteration):
            mlirl.train(
                partial(Slow, computes),
                demos,
                n_envs=n_envs,
                folder=folder,
                callbacks=mark,
                overrides=kept.QUIET | brief,
            )
    (first, started), *_, (last, ended) = (entry for entry in marks if entry[0] >= WARM_STEPS)
    return (last - first) / (ended - started)


def speed(results: kept.Results, _: argparse.Namespace) -> None:
    demos = scripted(gym.make("Pendulum-v1"), swing, 20, 0)
    # Both sides take the updates a step that the copies get by default.
    for name, computes, copies, utd_ratio in (
        ("waits", False, 8, 1.0),
        ("computes", True, 2, SLOW_UTD_RATIO),
    ):
        one, many = (steps_a_second(demos, computes, n_envs, utd_ratio) for n_envs in (1, copies))
        results.keep(
            f"speed/{name}", {"one": one, "copies": copies, "with_copies": many, "ratio": many / one}
        )


def copies(results: kept.Results, options: argparse.Namespace) -> None:
    """A wait changes nothing that is learned, so these runs have only the settings that it would bring."""
    for seed, (n_envs, utd_ratio) in itertools.product(
        options.seeds, ((8, 1.0), (1, 1.0), (1, SLOW_UTD_RATIO))
    ):
        demos, key = (
            scripted(gym.make("Pendulum-v1"), swing, 20, seed),
            f"copies/{n_envs}-utd{utd_ratio:g}/{seed}",
        )
        slow = {"recipe.policy.utd_ratio": utd_ratio, "n_envs": n_envs, "watch.episodes": 20}
        run = kept.trained(
            results.runs / key, "Pendulum-v1", demos, steps=options.steps or 10_000, seed=seed, overrides=slow
        )
        results.keep(key, {"steps": run.result["env_steps"], "policy": run.result["normalized_score"]})


def memory(results: kept.Results, options: argparse.Namespace) -> None:
    for task, seed in itertools.product(options.tasks, options.seeds):
        key, demos = f"memory/{task}/{seed}", results.runs / f"{task}-{seed}.npz"
        if task == "flash":
            env_id, env = "Flash-v0", gym.make("Flash-v0")
            scripted(env, lambda _, own=env.unwrapped: own.expert(), 20, seed).save(demos)
        else:
            env_id, expert = options.more_tasks.TASKS[task]
            options.more_tasks.record(env_id, expert, demos, seed=1000 * seed)
        shared = {"steps": options.steps or 20_000, "overrides": {"watch.episodes": 50}}
        run = kept.trained(results.runs / key, env_id, demos, seed=seed, **shared)
        new = kept.retrained(results.runs / key / "new", run, seed=seed + 100, **shared)
        scores = {"policy": run.result["normalized_score"], "new_agent": new.result["normalized_score"]}
        results.keep(key, scores | {"steps": run.result["env_steps"], "memory": run.result.get("memory")})


def highway(results: kept.Results, options: argparse.Namespace) -> None:
    for seed, variant in itertools.product(options.seeds, options.variants):
        key, demos = f"highway/{variant}/{seed}", results.runs / f"highway-{seed}.npz"
        if not demos.is_file():
            scripted(make_env(HIGHWAY), drive, 30, seed).save(demos)
        steps, overrides = options.steps or 6000, HIGHWAY_VARIANTS[variant]
        run = kept.trained(
            results.runs / key, HIGHWAY, demos, steps=steps, seed=seed, n_envs=1, overrides=overrides
        )
        names = ("env_steps", "scoring_steps", "return_mean", "expert_return", "normalized_score")
        results.keep(key, {name: run.result[name] for name in names})


def main() -> None:
    parts = {part.__name__: part for part in (speed, copies, memory, highway)}
    parser = kept.options(__doc__, ["flash"])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--named", nargs="+", dest="tasks", help="tasks of that module, in place of ours")
    parser.add_argument(
        "--variants", nargs="+", choices=HIGHWAY_VARIANTS, default=["default"], help="of highway"
    )
    options, results = parser.parse_args(), kept.Results("simulators")
    parts[options.part](results, options)
    results.print()


if __name__ == "__main__":
    main()
