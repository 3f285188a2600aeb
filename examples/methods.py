"""Error and mean NEES of every method on five problems: the table in docs/methods.md.

python examples/methods.py [RUNS]
"""

from __future__ import annotations

import argparse

import numpy as np

import problems

PROBLEMS = {
    "Experiment 1": problems.FIRST_EXPERIMENT,
    "Experiment 2": problems.SECOND_EXPERIMENT,
    "Road vehicle": problems.ROAD_VEHICLE,
    "Batch reactor": problems.BATCH_REACTOR,
    "Positive noise": problems.POSITIVE_NOISE,
}


def describe(problem: problems.Problem, method: str, runs: int) -> str:
    trials = problems.monte_carlo(problem, method, runs)
    # The reactor starts from a bad guess, and what matters is whether a filter recovers.
    error = np.median(trials.errors[:, -1]) if problem is problems.BATCH_REACTOR else trials.rmse
    return f"{error:.3g} ({float(f'{trials.nees.mean():.2g}'):g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=int, nargs="?", default=200)
    runs = parser.parse_args().runs
    print("| Error (mean NEES) |", " | ".join(PROBLEMS), "|")
    print("|---" * (len(PROBLEMS) + 1) + "|")
    for method in problems.WITH_HORIZON:
        cells = [describe(problem, method, runs) for problem in PROBLEMS.values()]
        print("|", " | ".join([method, *cells]), "|")


if __name__ == "__main__":
    main()
