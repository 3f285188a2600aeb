"""An aircraft flies straight and turns. Three interacting models beat each of them alone.

python examples/manoeuvres.py
"""

from __future__ import annotations

import copy

import matplotlib.pyplot as plt
import numpy as np

import kalbound as kb
from _compare import Array, make_parser, rms, save_picture

DEVIATION = 60.0  # of the radar's positions, in metres
RATE = np.radians(3)  # a standard turn, per second
LEGS = [(0, 60), (RATE, 30), (0, 50), (-RATE, 60), (0, 60)]  # the rate of turn, and the seconds
START = np.array([0, 0, 150.0, 0])
RUNS = 50


def turning(rate: float) -> Array:
    """One second of (x, y, vx, vy) at this rate of turn."""
    along, across = np.sinc(rate / np.pi), rate / 2 * np.sinc(rate / 2 / np.pi) ** 2
    cos, sin = np.cos(rate), np.sin(rate)
    return np.array(
        [[1, 0, along, -across], [0, 1, across, along], [0, 0, cos, -sin], [0, 0, sin, cos]]
    )


def fly() -> Array:
    states = [START]
    for rate, seconds in LEGS:
        for _ in range(seconds):
            states.append(turning(rate) @ states[-1])
    return np.array(states[1:])


def model(rate: float, q: float) -> kb.KalmanFilter:
    motion = kb.models.constant_velocity(axes=2, q=q)
    return kb.KalmanFilter(
        F=turning(rate), Q=motion.Q(1), H=motion.H, R=DEVIATION**2, x=START, P=[1e4, 1e4, 400, 400]
    )


def main() -> None:
    arguments = make_parser(__doc__, "manoeuvres.png").parse_args()
    truth, rng = fly(), np.random.default_rng(0)
    flights = truth[:, :2] + rng.normal(0, DEVIATION, (RUNS, len(truth), 2))
    rates = {"straight": 0, "left": RATE, "right": -RATE}
    filters = {name: model(rate, 0.5) for name, rate in rates.items()}
    imm = kb.InteractingModels(filters.values(), transition=0.01 + 0.97 * np.eye(3))

    def error(estimator: kb.KalmanFilter | kb.InteractingModels) -> float:
        found = np.array([copy.copy(estimator).run(zs, keep="x").x for zs in flights])
        return rms((found - truth)[..., :2].reshape(-1, 2))

    for name, kf in filters.items():
        tuned = min(error(model(rates[name], q)) for q in np.geomspace(1, 1e4, 13))
        print(f"{name:>11}: RMS error {error(kf):.0f} m, or {tuned:.0f} m with its best Q")
    print(f"interacting: RMS error {error(imm):.0f} m")

    out = imm.run(flights[0])
    track, shares = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")[1]
    kb.plot.track(out, measurements=flights[0], truth=truth, ax=track)
    shares.stackplot(np.arange(len(truth)), out.probabilities.T, labels=rates)
    shares.set(xlabel="time (s)", ylabel="probability", ylim=(0, 1))
    shares.legend(loc="lower left")
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
