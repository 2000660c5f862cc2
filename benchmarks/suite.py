"""Does the reward work frozen? For each task: the run's policy, a new agent, and SAC on the true reward.

    python -m benchmarks.suite                          # every task, on the published seeds
    python -m benchmarks.suite dock oven --seeds 7      # some of them
    python -m benchmarks.suite orbit --variant gail --more-tasks FOLDER/open_tasks.py
    python -m benchmarks.suite --table                  # only print what has been measured

Finished runs are skipped and broken ones resumed. Start one process a core; they share out the runs.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import mlirl
from benchmarks.kept import SEEDS, Results, cell, retrained, trained
from benchmarks.suite_tasks import RUNS, VARIANTS, Task, tasks
from mlirl.rewards import Reward
from mlirl.rewards.network import RewardNetwork
from mlirl.runs import Run

RESULTS = Results("suite")
COLUMNS = {"policy": "Policy", "frozen": "Frozen reward", "moved": "Other dynamics", "true": "True reward"}
VERDICT = ("pay_share", "likeness", "straying", "reach", "trusted", "verdict")
NEW_SEED = 100  # added to a run's seed for its new agent


def measure(
    name: str, task: Task, variant: str, seed: int, columns: list[str], new_steps: int | None
) -> None:
    home, chosen = RUNS / variant / name / str(seed), VARIANTS[variant]
    learning: dict[str, Any] = {"algo": "ml_irl", "steps": task.steps} | chosen.learning
    learning |= {"env.transfer": True} if task.transfer else {}
    options = {
        "algo": learning.pop("algo"),
        "steps": learning.pop("steps"),
        "reward": "state_only",
        "seed": seed,
    }
    for column in columns:
        if column == "moved" and not task.moved:
            continue
        if column == "true":
            last = {"algo.candidates": 1, "algo.episodes": 1, "steps": new_steps or task.true_steps}
            run = trained(
                home / column, task.env, algo="expert", seed=seed, overrides=last, env_kwargs=task.dense
            )
            result = run.result
            if task.dense:  # It is scored like the others, by its successes.
                result |= mlirl.evaluate(run, task.env, env_kwargs=dict.fromkeys(task.dense, False))
                result["env_steps"] = run.result["env_steps"]
            zero, one = result["random_return"], task.demos(seed).return_mean
            result["normalized_score"] = (result["return_mean"] - zero) / (one - zero)
        else:
            folder = RUNS / (chosen.source or variant) / name / str(seed) / "policy"
            run = source = trained(folder, task.env, task.demos(seed), overrides=learning, **options)
            if column != "policy":
                source = with_constant_reward(source, home / "constant") if chosen.constant else source
                env, kwargs = task.moved if column == "moved" and task.moved else (None, None)
                anew = (
                    {"steps": task.new_steps}
                    | chosen.retraining
                    | ({"steps": new_steps} if new_steps else {})
                )
                run = retrained(
                    home / column, source, env, env_kwargs=kwargs, seed=seed + NEW_SEED, overrides=anew
                )
            result = run.result
        figures = {"score": result["normalized_score"], "return": result["return_mean"]}
        if column == "moved" and task.moved:
            env, kwargs = task.moved
            figures["old_policy"] = mlirl.evaluate(source, env, env_kwargs=kwargs)["normalized_score"]
        check = result.get("reward_check", {})
        figures |= {key: check[key] for key in VERDICT if check.get(key) is not None}
        RESULTS.keep(f"{variant} {name} {column} {seed}", figures | {"steps": result["env_steps"]})


def with_constant_reward(run: Run, folder: Path) -> Run:
    """A control for `replay_demos`: what do the demonstrated transitions teach by themselves?"""
    shutil.copytree(run.folder, folder, dirs_exist_ok=True)
    spaces, gamma = run.policy().spaces, run.experiment.gamma
    zero = RewardNetwork(spaces, gamma, model="linear", actions=False, width=1, activation="relu")
    Reward(zero).save(folder / "reward.npz")
    return mlirl.open_run(folder)


def _by_seed(entry: tuple[str, Any]) -> tuple[str, int]:
    run, _, seed = entry[0].rpartition(" ")
    return run, int(seed)


def print_table() -> None:
    rows: dict[tuple[str, str], dict[str, list[float]]] = {}
    for key, figures in sorted(RESULTS.read().items(), key=_by_seed):
        variant, name, column, _ = key.split()
        rows.setdefault((variant, name), {}).setdefault(column, []).append(figures["score"])
    print(f"| Variant | Task | {' | '.join(COLUMNS.values())} |\n" + "| --- " * (2 + len(COLUMNS)) + "|")
    for row, cells in rows.items():
        print("| " + " | ".join([*row, *(cell(cells.get(column, [])) for column in COLUMNS)]) + " |")
    learned = {key: run for key, run in RESULTS.read().items() if not VARIANTS[key.split()[0]].constant}
    judged = [run for key, run in learned.items() if " frozen " in key and "straying" in run]
    for label, runs in (
        ("under 0.5", [run for run in judged if run["score"] < 0.5]),
        ("over 0.8", [run for run in judged if run["score"] > 0.8]),
    ):
        print(f"Frozen rewards {label}: {sum(not run['trusted'] for run in runs)} of {len(runs)} flagged.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="TASK")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--variant", choices=VARIANTS, default="default")
    parser.add_argument("--columns", choices=COLUMNS, nargs="+", default=list(COLUMNS))
    parser.add_argument(
        "--more-tasks", type=Path, nargs="+", default=[], help="modules with TASKS and record()"
    )
    parser.add_argument("--new-steps", type=int, help="for each new agent, in place of the task's")
    parser.add_argument("--data", type=Path, help="the folder of other people's demonstrations")
    parser.add_argument("--table", action="store_true")
    arguments = parser.parse_args()
    known = tasks(arguments.more_tasks, arguments.data)
    if unknown := set(arguments.tasks) - set(known):
        parser.error(f"there is no task {', '.join(unknown)}; choose from {', '.join(known)}")
    for seed in () if arguments.table else arguments.seeds:
        for name in arguments.tasks or known:
            try:
                with FileLock(RUNS / f"{arguments.variant}-{name}-{seed}.lock", timeout=0):
                    measure(
                        name, known[name], arguments.variant, seed, arguments.columns, arguments.new_steps
                    )
            except Timeout:
                continue
    print_table()


if __name__ == "__main__":
    main()
