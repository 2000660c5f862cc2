"""Whether named weights and their errors are right: `python -m benchmarks.weights`. It can be resumed.

Even seeds have the simulator and odd ones do not. `--more-tasks FILE` adds a module's `TASKS`, which map a
name to an id and its features, with its `record(id, path, episodes, seed)`, and its panel `fleet`.
"""

import logging
import resource
import shutil
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import log_softmax

import mlirl
from benchmarks import weight_models
from benchmarks.kept import QUIET, Results, options
from benchmarks.weight_models import GAMMA
from mlirl.estimation import estimate, model_from_data

RESULTS = Results("weights")
Figures = dict[str, Any]


def against(truth: dict[str, float], fit: dict[str, Any]) -> Figures:
    errors = [fit["standard_errors"][name] for name in truth]
    off = [(fit["parameters"][name] - truth[name]) / error for name, error in zip(truth, errors, strict=True)]
    return {"off": np.round(off, 2).tolist(), "first_error": errors[0]}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def train(env_id: str | None, demos: Any, seed: int, **more: Any) -> tuple[dict[str, Any], float]:
    shutil.rmtree(folder := RESULTS.runs / "run", ignore_errors=True)
    usual: dict[str, Any] = {"gamma": GAMMA, "seed": seed, "folder": folder, "overrides": QUIET}
    return timed(lambda: mlirl.train(env_id, demos, **usual | more).result)


def recorded(more: Any, env_id: str, seed: int, episodes: int = 100) -> mlirl.Demonstrations:
    if (name := env_id.removesuffix("-v0")) in weight_models.TASKS:
        return weight_models.TASKS[name].demonstrations(episodes, seed)
    more.record(env_id, file := RESULTS.runs / "demos.npz", episodes, 1000 * seed)
    return mlirl.load_demonstrations(file)


@cache
def _variant(kind: Any, name: str) -> Any:
    return type("Variant", (kind,), {"weights": kind.weights | {name: kind.weights[name] + 1e-3}})


def exact_errors(task: Any, demos: mlirl.Demonstrations) -> np.ndarray | None:
    """Those of the exact likelihood at the true weights, for a task that can give it."""
    states = np.concatenate([each.observations[:-1] for each in demos.episodes]).astype(float)
    actions = np.concatenate([np.asarray(each.actions) for each in demos.episodes])

    def log_chances(name: str | None) -> np.ndarray:
        if hasattr(task, "values"):
            values = (_variant(task.__class__, name) if name else task).values()(states)
            return log_softmax(values, axis=1)[np.arange(len(states)), actions]
        gain, spread = task.soft_optimum(
            {key: value + 1e-3 * (key == name) for key, value in task.weights.items()}
        )
        shocks = np.linalg.solve(spread, (actions + states @ gain.T).T)
        return -(shocks**2).sum(axis=0) / 2 - np.log(np.diag(spread)).sum()

    if not (hasattr(task, "values") or hasattr(task, "soft_optimum")):
        return None
    scores = (np.array([*map(log_chances, task.weights)]) - log_chances(None)) / 1e-3
    return np.diag(np.linalg.inv(scores @ scores.T)) ** 0.5


def control(more: Any, env_id: str, features: Any, seed: int) -> Figures:
    task, demos = gym.make(env_id).unwrapped, recorded(more, env_id, seed)
    result, seconds = train(None if seed % 2 else env_id, demos, seed, features=features)
    figures = against(task.weights, result) | {"seconds": seconds}  # type: ignore[attr-defined]
    if not seed % 2 and (exact := exact_errors(task, demos)) is not None:
        errors = [result["standard_errors"][name] for name in task.weights]  # type: ignore[attr-defined]
        figures["over_exact"] = np.round(errors / exact, 2).tolist()
    return figures


def fleet(more: Any, seed: int, units: int = 500, states: int = 21) -> Figures:
    frame, utility, truth = more.fleet(units, seed=seed, loadings=(0.5, -0.3, 0.2) + (0.0,) * (states - 4))
    columns = [name for name in frame if name not in ("unit", "period", "action")]
    fit, seconds = timed(
        lambda: estimate(model_from_data(frame, states=columns, utility=utility, gamma=GAMMA), frame)
    )
    return against(truth, fit.to_dict()) | {"seconds": seconds}


def growth(more: Any, seed: int, **size: int) -> Figures:
    """The memory is what the fit adds to the process's peak, so run one such study at a time."""
    before, figures = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, fleet(more, seed, **size)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return {"farthest": max(map(abs, figures["off"])), "seconds": figures["seconds"], "megabytes": megabytes}


def two_drivers(more: Any, seed: int) -> Figures:
    kinds = {"Driver-v0": 60, "BoldDriver-v0": 40}
    parts = [recorded(more, env_id, seed + count, count).episodes for env_id, count in kinds.items()]
    demos = mlirl.Demonstrations([*parts[0], *parts[1]])
    result = train("Driver-v0", demos, seed, features=more.driver_features, types=2)[0]
    truths = (gym.make(env_id).unwrapped.weights for env_id in kinds)  # type: ignore[attr-defined]
    off = [against(truth, fit)["off"] for truth, fit in zip(truths, result["types"], strict=True)]
    return {"share": result["types"][0]["share"], "farthest": float(np.abs(off).max())}


def default_run(more: Any, seed: int) -> Figures:
    return {"seconds": train("Carts-v0", recorded(more, "Carts-v0", seed), seed, steps=50_000)[1]}


def studies(more: Any) -> Iterator[tuple[str, Callable[[int], Figures]]]:
    tasks = {name.lower(): (f"{name}-v0", task.features) for name, task in weight_models.TASKS.items()}
    for name, (env_id, features) in (tasks | (more.TASKS if more else {})).items():
        yield name, partial(control, more, env_id, features)
    if more:
        yield from ((each.__name__, partial(each, more)) for each in (fleet, two_drivers, default_run))
        for name, size in {"usual": {}, "rows": {"units": 5000}, "states": {"states": 200}}.items():
            yield f"growth_{name}", partial(growth, more, **size)


def summary() -> None:
    groups: dict[str, list[Figures]] = {}
    for key, figures in RESULTS.read().items():
        name, seed = key.split("/")
        if "off" not in figures:
            print(key, figures)
            continue
        source = "recordings" if int(seed) % 2 or name == "fleet" else "simulator"
        for group in (f"{name}, {source}", f"{name}, all"):
            groups.setdefault(group, []).append(figures)
    for name, fits in sorted(groups.items()):
        off = np.abs([fit["off"] for fit in fits])
        ratios = [fit["over_exact"] for fit in fits if "over_exact" in fit]
        seconds = [fit["seconds"] for fit in fits if "seconds" in fit]
        print(
            f"{name:22} {len(fits):3} data sets, coverage {(off < 1.96).mean():.1%}, "
            f"farthest {off.max():.1f}, median {np.median(seconds):.1f} s",
            f"errors over exact {np.mean(ratios, axis=0).round(2)}" if ratios else "",
        )


def main() -> None:
    parser = options(__doc__, ())
    parser.add_argument("--studies", nargs="*", help="by default all")
    parser.set_defaults(seeds=range(100, 140))
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    for seed in given.seeds:
        for name, study in studies(given.more_tasks):
            once = name in ("two_drivers", "default_run") or name.startswith("growth")
            asked = (given.studies is None or name in given.studies) and not (once and seed != given.seeds[0])
            if asked and f"{name}/{seed}" not in RESULTS.read():
                RESULTS.keep(f"{name}/{seed}", study(seed))
    summary()


if __name__ == "__main__":
    main()
