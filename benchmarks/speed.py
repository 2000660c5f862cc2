"""Simulator steps a second beside Stable-Baselines3 and SBX, a second core, and start-up.

    python -m benchmarks.speed                  # sac discrete cores startup
    python -m benchmarks.speed sac torch        # or any of them; `bf16`, `sbx` and `torch` run only if named

All have width 128, batch 128 and one critic update a step. Ours learn the reward too. The rounds alternate,
so that a change in the machine's load falls on every contender, and a ratio is the median of the rounds'.
The clock is processor time, except for `cores`, which needs an idle machine.
"""

import argparse
import copy
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from benchmarks.peers.launch import HERE, peer_python, use_one_core
from mlirl._core.spaces import Spaces, make_env
from mlirl._io.files import write_json
from mlirl.demos import fit_to_env, load_demonstrations, record
from mlirl.demos.shipped import shipped_demonstrations
from mlirl.evaluation.scoring import RandomPolicy
from mlirl.irl.method import Context
from mlirl.irl.ml_irl.rule import MlIrl
from mlirl.sac.kernels.sac import SacKernel
from mlirl.sac.objectives import WEIGHING
from mlirl.settings import Compute, Experiment
from mlirl.training.driver import cpu_settings

ENV_ID, DISCRETE_ID, SMALL_ID = "HalfCheetah-v5", "CartPole-v1", "Pendulum-v1"
DEFAULT_STEPS, PAPER_STEPS = 30_000, 9_000_000  # those of env=half_cheetah
WIDTH = BATCH = 128
ROUNDS, ROUND_SECONDS, CHUNK = 5, 0.8, 50
# A row that is drawn twice is scored once, so a nearly empty replay would flatter us.
ROWS_AT_START = DEFAULT_STEPS // 2
RESULTS = Path(__file__).parent / "results" / "speed.json"

EVERY_STEP, DEFAULT = "mlirl, actor on every step", "mlirl, default (actor on every second step)"


class Contest(NamedTuple):
    unit: str
    contenders: dict[str, Callable[[], float]]
    ratios: list[tuple[str, str]]
    rounds: int = ROUNDS


def learner(experiment: Experiment, env_id: str = ENV_ID) -> MlIrl:
    env, rng = make_env(env_id), np.random.default_rng(experiment.seed)
    if env_id == ENV_ID:
        demos = load_demonstrations(shipped_demonstrations("half_cheetah"))
    else:  # Whose steps they are makes no difference to speed.
        demos = record(RandomPolicy(Spaces.of(env)), env, 10, seed=0)
    return MlIrl(Context(experiment, Spaces.of(env), rng, lambda: env, fit_to_env(demos, env)))


def started(method: MlIrl) -> MlIrl:
    while not method.updates:
        method.advance()
    return method


def ours(
    policy_delay: int = 2, env_id: str = ENV_ID, compute: Compute | None = None, kernels: bool = True
) -> Callable[[], object]:
    experiment = Experiment(steps=10 * DEFAULT_STEPS, compute=compute or Compute())
    policy = experiment.recipe.policy
    policy.width, policy.batch_size, policy.policy_delay = WIDTH, BATCH, policy_delay
    policy.utd_ratio, policy.random_steps = 1.0, ROWS_AT_START
    usual, experiment.recipe.improvement_steps = experiment.recipe.improvement_steps, ROWS_AT_START
    method = learner(experiment, env_id)
    method.learner.agent.uses_kernels &= kernels
    method.advance()
    method.learner.recipe.improvement_steps = usual
    started(method)

    def take_chunk() -> None:
        for _ in range(CHUNK // usual):
            method.advance()

    return take_chunk


def update_alone(width: int) -> dict[str, Callable[[], object]]:
    """One burst of a learner's updates in each precision, from the same weights on the same transitions."""
    experiment = Experiment(steps=DEFAULT_STEPS)
    experiment.recipe.policy.width, experiment.recipe.policy.utd_ratio = width, 1.0
    method = learner(experiment)
    while method.steps < ROWS_AT_START:  # Speed depends on how many units are active, which training settles.
        method.advance()
    agent = method.learner.agent
    with mock.patch.object(agent, "kernel", wraps=agent.kernel) as watched:
        method.advance()
    state, columns = watched.call_args.args
    bursts: dict[str, Callable[[], object]] = {}
    for name, bf16 in (("float32", False), ("bf16", True)):
        kernel = SacKernel.of(agent.spaces, agent.settings, bf16, **WEIGHING)
        assert kernel, "this processor lacks AVX512-BF16"
        bursts[f"{name}, width {width}"] = partial(lambda run: run(copy.deepcopy(state), columns), kernel)
    return bursts


def sbx(stack: ExitStack, burst: int) -> Callable[[], float]:
    arguments = map(str, (HERE / "sbx_sac.py", WIDTH, BATCH, burst, CHUNK, ROUND_SECONDS))
    pipe = subprocess.PIPE
    child = stack.enter_context(
        subprocess.Popen([peer_python("sbx"), *arguments], stdin=pipe, stdout=pipe, text=True)
    )

    def measure() -> float:
        assert child.stdin and child.stdout
        print(file=child.stdin, flush=True)
        return float(child.stdout.readline())

    measure()
    return measure


def sb3(name: str, env_id: str, **settings: float) -> Callable[[], object]:
    import stable_baselines3

    arch = {"net_arch": [WIDTH, WIDTH]}
    model = getattr(stable_baselines3, name)(
        "MlpPolicy", make_env(env_id), batch_size=BATCH, policy_kwargs=arch, device="cpu", **settings
    )
    model.learn(150)
    return lambda: model.learn(CHUNK, reset_num_timesteps=False)


def arithmetic_limit() -> Callable[[], object]:
    """The default update's products between hidden layers, as full matrices, and nothing else."""
    left, right, out = torch.randn(3, BATCH, WIDTH)
    # Two steps: targets 4 and next actions 2; two critic steps 12; the actor's step 3, through the critics 4.
    products = (4 + 2 + 12 + 3 + 4) * CHUNK // 2
    return lambda: [torch.mm(left, right, out=out) for _ in range(products)]


def pace(
    take_chunk: Callable[[], object],
    seconds: float = ROUND_SECONDS,
    clock: Callable[[], float] = time.process_time,
) -> float:
    start, steps = clock(), 0
    while clock() - start < seconds:
        take_chunk()
        steps += CHUNK
    return steps / (clock() - start)


@contextmanager
def nothing_cached() -> Iterator[None]:
    before = dict(os.environ)
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(XDG_CACHE_HOME=folder, TORCHINDUCTOR_CACHE_DIR=folder)
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def start_up(env_id: str) -> float:
    """A new process's seconds to its first update, with imports and builds."""
    code = f"from benchmarks.speed import *; started(learner(Experiment(), {env_id!r}))"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with nothing_cached():
        subprocess.run([sys.executable, "-c", code], check=True, cwd=HERE.parents[1])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def sac_contest(_: ExitStack) -> Contest:
    peer, bound = "Stable-Baselines3 SAC", "The default's hidden-layer products alone"
    contenders: dict[str, Callable[[], float]] = {
        peer: partial(pace, sb3("SAC", ENV_ID, ent_coef=0.02)),
        EVERY_STEP: partial(pace, ours(1)),
        DEFAULT: partial(pace, ours(2)),
        bound: partial(pace, arithmetic_limit()),
    }
    return Contest("Steps a second", contenders, [(EVERY_STEP, peer), (DEFAULT, peer), (DEFAULT, bound)])


def bf16_contest(_: ExitStack) -> Contest:
    bursts = update_alone(WIDTH) | update_alone(2 * WIDTH)
    contenders: dict[str, Callable[[], float]] = {name: partial(pace, each) for name, each in bursts.items()}
    ratios = [(f"bf16, width {width}", f"float32, width {width}") for width in (WIDTH, 2 * WIDTH)]
    return Contest("Updates a second", contenders, ratios)


def sbx_contest(stack: ExitStack) -> Contest:
    peer = "SBX SAC, updating in bursts of 50 as we do"
    contenders: dict[str, Callable[[], float]] = {
        peer: sbx(stack, CHUNK),
        EVERY_STEP: partial(pace, ours(1)),
        DEFAULT: partial(pace, ours(2)),
    }
    return Contest("Steps a second", contenders, [(EVERY_STEP, peer), (DEFAULT, peer)])


def torch_contest(_: ExitStack) -> Contest:
    peer, compiled, eager = "Stable-Baselines3 SAC", "mlirl on torch.compile", "mlirl with compile=false"
    contenders: dict[str, Callable[[], float]] = {
        peer: partial(pace, sb3("SAC", ENV_ID, ent_coef=0.02)),
        compiled: partial(pace, ours(kernels=False)),
        eager: partial(pace, ours(compute=Compute(compile=False))),
    }
    return Contest("Steps a second", contenders, [(compiled, peer), (eager, peer)], rounds=3)


def discrete_contest(_: ExitStack) -> Contest:
    peer = "Stable-Baselines3 DQN"
    contenders: dict[str, Callable[[], float]] = {
        peer: partial(pace, sb3("DQN", DISCRETE_ID, train_freq=1)),
        EVERY_STEP: partial(pace, ours(1, DISCRETE_ID)),
        DEFAULT: partial(pace, ours(2, DISCRETE_ID)),
    }
    return Contest("Steps a second", contenders, [(EVERY_STEP, peer), (DEFAULT, peer)])


def cores_contest(_: ExitStack) -> Contest:
    contenders: dict[str, Callable[[], float]] = {
        f"threads={threads}": partial(pace, ours(compute=Compute(threads=threads)), 1.5, time.perf_counter)
        for threads in (1, 2)
    }
    return Contest("Steps a second", contenders, [("threads=2", "threads=1")])


def startup_contest(_: ExitStack) -> Contest:
    contenders: dict[str, Callable[[], float]] = {
        name: partial(start_up, name) for name in (SMALL_ID, DISCRETE_ID)
    }
    return Contest("Seconds to the first update", contenders, [(DISCRETE_ID, SMALL_ID)], rounds=2)


CONTESTS = {
    "sac": sac_contest,
    "discrete": discrete_contest,
    "cores": cores_contest,
    "startup": startup_contest,
    "bf16": bf16_contest,
    "sbx": sbx_contest,
    "torch": torch_contest,
}


def hold(name: str) -> dict[str, list[float]]:
    with cpu_settings(1), ExitStack() as stack:
        if name != "cores" and hasattr(os, "sched_setaffinity"):
            stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            use_one_core()
        contest = CONTESTS[name](stack)
        figures: dict[str, list[float]] = {who: [] for who in contest.contenders}
        for _ in range(contest.rounds):
            for who, measure in contest.contenders.items():
                figures[who].append(measure())
    print(f"\n| {name} | {contest.unit} (range) |\n| --- | --- |")
    for who, values in figures.items():
        print(f"| {who} | {np.median(values):.4g} ({min(values):.4g} to {max(values):.4g}) |")
    for own, other in contest.ratios:
        print(f"{np.median(np.divide(figures[own], figures[other])):.2f}: {own}, over {other}", flush=True)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("contests", nargs="*", default=list(CONTESTS)[:-3], help=", ".join(CONTESTS))
    chosen = parser.parse_args().contests
    if unknown := set(chosen) - set(CONTESTS):
        parser.error(f"there is no contest {unknown.pop()}; choose from {', '.join(CONTESTS)}")
    for name in chosen:
        figures = hold(name)
        write_json(RESULTS, (json.loads(RESULTS.read_text()) if RESULTS.is_file() else {}) | {name: figures})


if __name__ == "__main__":
    main()
