"""Algorithm 1 as the paper states it, with SAC and a neural reward, on a grid whose exact answer is known.

python -m benchmarks.as_written
"""

import csv
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import mlirl
from benchmarks.deep_against_exact import SEEDS, against_exact
from mlirl._io.files import write_json

STEPS = 30_000


def as_written() -> mlirl.Recipe:
    paper = mlirl.Recipe.paper()
    policy = replace(paper.policy, width=64, burst=20)
    reward = replace(paper.reward, discounted=True, plain_step=0.5, learning_rate=0.05, weight_decay=0.0)
    return replace(paper, improvement_episodes=1, rollouts=1, policy=policy, reward=reward)


def measure(seed: int, recipe: mlirl.Recipe) -> dict[str, float | list[float]]:
    with tempfile.TemporaryDirectory() as scratch:
        shares = against_exact(seed, recipe, Path(scratch), STEPS, mlirl.Compute())
        rows = csv.DictReader(Path(scratch, "curves.csv").read_text().splitlines())
        logged = np.array([float(row["imitation/log_likelihood"]) for row in rows])
    fifths = [round(float(part.mean()), 3) for part in np.array_split(logged, 5)]
    return shares._asdict() | {"logged_at_first": float(logged[0]), "logged_by_fifth": fifths}


def main() -> None:
    results = {str(seed): measure(seed, as_written()) for seed in SEEDS}
    print(*results.values(), sep="\n")
    write_json(Path(__file__).parent / "results" / "as_written.json", results)


if __name__ == "__main__":
    main()
