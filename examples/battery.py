"""A cell's state of charge, between 0 and 1, from its voltage and current.

    python examples/battery.py 25degC_US06_Pan18650PF.mat C20_OCV_25degC.mat

The files are a drive cycle and a slow discharge from Phillip Kollmeyer's Panasonic 18650PF data.
The cell starts full, and the filter is told that it is half full. Needs SciPy to read them.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat

import kalbound as kb
from _compare import COLOURS, make_parser, rms, save_picture, steps_outside, three_ways
from _logs import Array, time_steps

CAPACITY = 2.9  # Ah
# A resistor and one RC pair: a least-squares fit to the same cell's pulse test.
R0, R1, TAU = 0.033, 0.026, 40.0  # ohm, ohm, s


def read_test(path: Path) -> list[Array]:
    fix = "in MATLAB, load it and save it again with save(name, 'meas', '-v7')"
    try:
        contents = loadmat(str(path), appendmat=False, simplify_cells=True)
    except NotImplementedError:
        raise SystemExit(f"{path}: SciPy cannot read MATLAB 7.3 (HDF5) files; {fix}") from None
    except Exception as error:  # a damaged file fails in many ways, from zlib.error to IndexError
        if isinstance(error, OSError) and error.strerror:
            raise SystemExit(f"{path}: {error.strerror}") from None
        raise SystemExit(f"{path}: not a readable MATLAB file ({error}); {fix}") from None
    names = ("Time", "Voltage", "Current", "Ah")
    try:
        return list(np.array([np.ravel(contents["meas"][name]) for name in names], float))
    except (LookupError, TypeError, ValueError):
        fields = ", ".join(names)
        raise SystemExit(f"{path}: expected a struct meas with {fields} of one length") from None


def make_filter(slow_discharge: Path) -> kb.ExtendedKalmanFilter:
    _, voltage, current, drawn = read_test(slow_discharge)
    charges = (1 + (drawn - drawn[0]) / CAPACITY)[current < 0][::-1]
    rest_voltages = voltage[current < 0][::-1]
    # Coarse, so that the table's slope is the cell's and not the voltmeter's last digit.
    grid = np.linspace(0, 1, 41)
    table = np.interp(grid, charges, rest_voltages)

    @kb.trace
    def f(x: Any, dt: Any, current: Any) -> Any:
        charge, lag = x
        decay = np.exp(-dt / TAU)
        return [charge + current * dt / (3600 * CAPACITY), decay * lag + (1 - decay) * R1 * current]

    @kb.trace
    def h(x: Any, current: Any) -> Any:
        return np.interp(x[0], grid, table) + x[1] + R0 * current

    Q = kb.trace(lambda dt: dt * np.array([1e-9, 1e-6]))
    return kb.ExtendedKalmanFilter(f=f, h=h, Q=Q, R=0.05**2, x=[0.5, 0], P=[0.3**2, 0.01**2])


def main() -> None:
    parser = make_parser(__doc__, "battery.png")
    parser.add_argument("drive_cycle", type=Path)
    parser.add_argument("slow_discharge", type=Path)
    arguments = parser.parse_args()
    times, voltage, current, drawn = read_test(arguments.drive_cycle)
    counted = 1 + drawn / CAPACITY
    limits = kb.Bounds([0, -np.inf], [1, np.inf])
    inputs = {"dt": time_steps(times, arguments.drive_cycle), "current": current}
    results = three_ways(make_filter(arguments.slow_discharge), limits, voltage, **inputs)

    panels = plt.subplots(2, sharex=True, figsize=(10, 6), layout="constrained")[1]
    panels[0].plot(times, counted, "k", lw=1, label="coulomb counter")
    for name, x in results.items():
        error, outside = 100 * (x[:, 0] - counted), steps_outside(x, limits)
        print(
            f"{name:>11}: RMS error {rms(error):.2f}% of capacity, {outside} steps outside [0, 1]"
        )
        panels[0].plot(times, x[:, 0], color=COLOURS[name], lw=1, label=name)
        panels[1].plot(times, error, color=COLOURS[name], lw=1)
    panels[0].axhline(1, color="tab:red", ls="--", lw=1)
    panels[0].set(ylabel="state of charge")
    panels[0].legend()
    panels[1].set(xlabel="time (s)", ylabel="error (% of capacity)")
    save_picture(arguments.output)


if __name__ == "__main__":
    main()
