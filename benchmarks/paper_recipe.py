"""`recipe=paper` at the authors' steps, on Hopper (three seeds) and HalfCheetah (one), with frozen scores.

    python -m benchmarks.paper_recipe
    python -m benchmarks.paper_recipe --steps 7000    # a trial, which is not kept

A measured run is skipped and a broken one resumed. Start one process a core; they share out the runs.
"""

import argparse

from benchmarks.table_1 import fill, print_table

RUNS = ((1, "half_cheetah"), (1, "hopper"), (2, "hopper"), (3, "hopper"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=sorted({task for _, task in RUNS}))
    parser.add_argument("--steps", type=int, help="of every run, in place of the authors'")
    given = parser.parse_args()
    cells = [(seed, task, "ml_irl") for seed, task in RUNS if not given.tasks or task in given.tasks]
    fill(cells, "paper", given.steps)
    print_table("paper")


if __name__ == "__main__":
    main()
