"""Both experiments of Gupta and Hauser's section 7: their three figures, and a Monte Carlo table.

python examples/paper.py
"""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np

from _compare import make_parser, save_picture
from problems import FIRST_EXPERIMENT, METHODS, SECOND_EXPERIMENT, T, make_filter, monte_carlo

EXPERIMENTS = {"Experiment 1": FIRST_EXPERIMENT, "Experiment 2": SECOND_EXPERIMENT}
DRAWN = {"free": "tab:orange", "W = P^-1": "tab:blue", "restricted gain": "tab:green"}


def draw() -> None:
    masked, *panels = plt.subplots(3, sharex=True, figsize=(10, 9), layout="constrained")[1]
    times = T * np.arange(1, 101)
    for (title, problem), panel in zip(EXPERIMENTS.items(), panels, strict=True):
        truth, zs = problem.simulate(np.random.default_rng(1))
        noisy = masked if problem is FIRST_EXPERIMENT else panel
        noisy.plot(times, zs[:, -1], ".", color="0.5", ms=4, label="measured")
        for shown in {noisy, panel}:
            shown.plot(times, truth, "k", lw=1, label="truth")
        for method, colour in DRAWN.items():
            x = make_filter(problem, method).run(zs).x[:, problem.scored]
            panel.plot(times, x, color=colour, lw=1.2, label=method)
        panel.hlines([-1, 1], times[0], times[-1], "tab:red", ":")
        panel.set(title=title, ylabel="position (m)")
    masked.set(title="Experiment 1: the noise masks the curve", ylabel="position (m)")
    panels[-1].set_xlabel("time")
    panels[-1].legend(ncols=5, loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)


def main() -> None:
    parser = make_parser(__doc__, "paper.png")
    parser.add_argument("--runs", type=int, default=200, help="of the Monte Carlo table")
    arguments = parser.parse_args()
    for title, problem in EXPERIMENTS.items():
        print(f"{title}: RMSE of the sine component over {arguments.runs} runs")
        for method in METHODS:
            trials = monte_carlo(problem, method, arguments.runs)
            outside = np.mean(np.abs(trials.estimates) > 1)
            error = f"{trials.rmse:.3f} +- {trials.standard_error:.3f}"
            print(f"{method:>22}: {error}, {outside:.0%} outside")
    draw()
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
