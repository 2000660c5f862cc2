"""The paper's Table 1: six methods on five tasks at their defaults, and a new agent on each frozen reward.

    python -m benchmarks.table_1
    python -m benchmarks.table_1 --tasks hopper --seeds 1 --steps 2500    # a trial, which is not kept

Every cell gets one seed before any gets a second. A finished run is skipped and a broken one resumed.
Start one process a core, each with its own --tasks.
"""

import argparse
import json
from itertools import product
from typing import Any

from filelock import FileLock

from benchmarks.resumable import RESULTS, ROOT, retrained, trained
from mlirl._io.files import write_json

TASKS = ("hopper", "half_cheetah", "walker2d", "ant", "humanoid")
ALGOS = ("ml_irl", "bc", "gail", "airl", "f_irl", "iq_learn")
SEEDS = (1, 2, 3)
FROZEN_SEED = 1
RUNS = ROOT / "runs" / "table_1"


def measure(task: str, algo: str, seed: int, recipe: str | None, steps: int | None) -> dict[str, Any]:
    folder = RUNS / f"{task}_{algo}_{recipe or 'default'}_{steps or 'full'}_{seed}"
    run = trained(folder, task, algo=algo, recipe=recipe, steps=steps, seed=seed)
    figures = {key: run.result[key] for key in ("normalized_score", "return_mean", "env_steps", "seconds")}
    if seed == FROZEN_SEED and run.experiment.algo.learns_reward:
        new = retrained(folder / "evaluations" / "frozen", run, steps=steps, seed=seed).result
        figures |= {"frozen_score": new["normalized_score"], "frozen_seconds": new["seconds"]}
    return figures


def fill(name: str, cells: list[tuple[int, str, str]], recipe: str | None, steps: int | None) -> None:
    """Measure each (seed, task, algo). Only runs of full length go into the results' file `name`."""
    file = RESULTS / f"{name}.json"
    print("| Task | Method | Seed | Score | Frozen | Seconds |\n" + "| --- " * 6 + "|")
    for seed, task, algo in cells:
        figures = measure(task, algo, seed, recipe, steps)
        frozen = f"{figures['frozen_score']:.2f}" if "frozen_score" in figures else ""
        seconds = figures["seconds"] + figures.get("frozen_seconds", 0)
        score = figures["normalized_score"]
        print(f"| {task} | {algo} | {seed} | {score:.2f} | {frozen} | {seconds:.0f} |", flush=True)
        if steps is None:
            with FileLock(RUNS / "results.lock"):
                kept = json.loads(file.read_text()) if file.is_file() else {}
                write_json(file, dict(sorted((kept | {f"{task} {algo} {seed}": figures}).items())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--algos", nargs="+", choices=ALGOS, default=ALGOS)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--recipe", help="one for all methods, in place of each one's default")
    parser.add_argument("--steps", type=int, help="of every run, in place of the task's default")
    given = parser.parse_args()
    name = f"table_1_{given.recipe}" if given.recipe else "table_1"
    fill(name, list(product(given.seeds, given.tasks, given.algos)), given.recipe, given.steps)


if __name__ == "__main__":
    main()
