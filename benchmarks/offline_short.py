"""Offline ML-IRL beside cloning, from one short demonstration and a log of 100,000 steps of mixed quality.

    python -m benchmarks.offline_short hopper half_cheetah --seeds 7
    python -m benchmarks.offline_short chase --random-log --reward state_only

A score is 0 for a random agent and 1 for the expert's whole episodes. A measured cell is skipped and a broken
run resumed.
"""

import argparse
from pathlib import Path
from typing import Any

from benchmarks import suite_tasks
from benchmarks.kept import SEEDS, Results, retrained, trained
from benchmarks.offline_logs import LOG_SEED, mixed_log, random_log, short_demonstration
from mlirl.runs.run import Run

RESULTS = Results("offline_short")
CLONING_STEPS = 5000
COLUMNS = ("offline", "frozen", "bc", "bc_on_log", "no_adoption")
COUNTS = ("return_mean", "adopted_steps")


def measure(name: str, task: suite_tasks.Task, seed: int, column: str, given: argparse.Namespace) -> Run:
    make_log = random_log if given.random_log else mixed_log
    log, demo = make_log(task, RESULTS.runs / name), short_demonstration(task, given.shown)
    folder = RESULTS.runs / name / f"{column}_{given.shown}_{given.steps or 'default'}_{seed}"
    if column == "frozen":
        return retrained(folder, measure(name, task, seed, "offline", given), steps=100_000, seed=seed)
    if column.startswith("bc"):
        return trained(
            folder, task.env, demo if column == "bc" else log, algo="bc", steps=CLONING_STEPS, seed=seed
        )
    changes = {"algo.adopted_share": 0.0} if column == "no_adoption" else {}
    options: dict[str, Any] = {"transitions": log, "steps": given.steps, "seed": seed, "overrides": changes}
    return trained(folder, task.env, demo, algo="offline_ml_irl", reward=given.reward, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", metavar="TASK", help="as `benchmarks.suite` names them")
    parser.add_argument("--more-tasks", type=Path, nargs="+", default=[], help="as for `benchmarks.suite`")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=COLUMNS)
    parser.add_argument("--shown", type=int, default=200, help="the demonstration's steps, at most")
    parser.add_argument("--steps", type=int, help="of offline learning, in place of the task's default")
    parser.add_argument("--random-log", action="store_true", help="in place of the mixed one")
    parser.add_argument("--reward", default="state_action", help="give a task one form only")
    given = parser.parse_args()
    suite_tasks.RUNS.mkdir(parents=True, exist_ok=True)
    tasks = suite_tasks.tasks(given.more_tasks, None)
    if unknown := set(given.tasks) - set(tasks):
        parser.error(f"there is no task {', '.join(unknown)}")
    for seed in given.seeds:
        for task in given.tasks:
            name = task + "_random_log" * given.random_log
            expert = tasks[task].demos(LOG_SEED).return_mean
            for column in given.columns:
                key = f"{name} shown={given.shown} steps={given.steps or 'default'} {column} {seed}"
                if key in RESULTS.read():
                    continue
                result = measure(name, tasks[task], seed, column, given).result
                score = (result["return_mean"] - result["random_return"]) / (expert - result["random_return"])
                counts = {name: round(result[name]) for name in COUNTS if name in result}
                RESULTS.keep(key, {"score": score} | counts)
    RESULTS.print()


if __name__ == "__main__":
    main()
