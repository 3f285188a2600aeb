"""Writes the sample of the present storage format. Run it once, when FORMAT is raised.

A sample holds objects in mid-run, with what each gave next. Old samples are never rewritten.
"""

import datetime
import operator
import pickle
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.special

import kalbound as kb
from kalbound._base.storage import FORMAT


def spin(x, dt):
    turn = kb.models.quaternion_from_vector(dt * np.array([0.1, 0.2, 1]))
    return np.r_[x[0] + dt, kb.models.quaternion_product(x[1:], turn)]


def objects():
    cv, turn = kb.models.constant_velocity(), kb.models.coordinated_turn()
    linear = {**cv._asdict(), "R": [[0.3, 0.1], [0.1, 0.2]], "x": np.zeros(4), "P": 1}
    turning = {"f": turn.f, "Q": turn.Q, "R": 0.1, "x": [1, 1, 0.3, 0, 0.1], "P": 1}
    turning["h"] = kb.models.range_bearing_sensor([-1, 0])
    rows = [
        kb.Bounds(-1, 1),
        kb.Inequality([1, 1, 0, 0], 1),
        kb.Equality([0, 0, 1, -1], 0),
        kb.Equality([1, -1, 0, 0], 0, variance=2),
        scipy.optimize.LinearConstraint([1, 0, 1, 0], -1, 1.2),
    ]
    speed = kb.trace(lambda x: np.hypot(x[2], x[3]))
    curved = [kb.NonlinearInequality(speed, 0.4), kb.NonlinearEquality(speed, 0.3, variance=1)]
    yield kb.KalmanFilter(**linear, constraints=rows, look_ahead=1, gate=0.9999)
    yield kb.KalmanFilter(**linear, constraints=rows, method=kb.Truncation(), square_root=True)
    yield kb.KalmanFilter(
        **linear, constraints=rows, method=kb.RestrictedGain(), prediction="project"
    )
    yield kb.KalmanFilter(**linear, constraints=rows, method=kb.Projection(np.diag([1, 2, 3, 4])))
    yield kb.ExtendedKalmanFilter(**turning, constraints=curved, linearize="midpoint", iterations=2)
    yield kb.UnscentedKalmanFilter(**turning, constraints=kb.Bounds(-2, 2), feasible_points=True)
    # With so precise a sensor, these hold a root of their own accord.
    precise = linear | {"R": 1e-15}
    yield kb.KalmanFilter(**precise)
    yield kb.FilterBank(kb.KalmanFilter(**precise), x=np.zeros((2, 4)))
    spinning = {
        "f": kb.trace(spin),
        "h": kb.trace(lambda x: kb.models.rotate(x[1:], [1, 0, 0])[:2] + np.cos(x[0])),
        "Q": kb.trace(lambda x, dt: dt * (1 + x[0] ** 2)),
        "R": kb.trace(lambda x: 0.1 + x[1] ** 2),
        "x": [3, 0.1, 0, 0, 1],
        "P": 0.1,
        "space": [kb.Angle(0), kb.Quaternion(1)],
        "input_noise": {"dt": 1e-4},
    }
    yield kb.ExtendedKalmanFilter(
        **spinning, constraints=kb.Bounds([2, 0, -1, -1, -1], [4, 1, 1, 1, 1])
    )
    yield kb.FilterBank(kb.UnscentedKalmanFilter(**spinning), x=[spinning["x"]] * 2)
    horizon = {"method": kb.MovingHorizon(4)}
    yield kb.KalmanFilter(**linear, constraints=rows, **horizon)
    yield kb.ExtendedKalmanFilter(**turning, constraints=curved, **horizon)
    yield kb.ExtendedKalmanFilter(**spinning, **horizon)
    # A Python function that any release can import.
    yield kb.ExtendedKalmanFilter(
        f=turn.f, Q=turn.Q, h=operator.itemgetter(0, 1), R=0.1, x=turning["x"], P=1, **horizon
    )
    maps = [
        kb.Corridor([[[-1, 0], [1, 0.5], [1, 2]], [[0, 2], [0.5, -1]]], [0.1, 0.2]),
        kb.Area([[-2, -2], [2, -2], [2, 2], [-2, 2]], [[0.8, 0.8], [1.5, 0.8], [1, 1.2]]),
    ]
    yield kb.KalmanFilter(**linear, constraints=maps)
    yield kb.KalmanFilter(**linear, constraints=maps, **horizon)
    modes = [kb.KalmanFilter(**linear | {"R": R}, constraints=rows[:3]) for R in (0.1, 1)]
    yield kb.InteractingModels(modes, [[0.9, 0.1], [0.2, 0.8]])
    # What `fit` builds into traced functions, and into a plain one.
    walk = np.random.default_rng(1).normal(size=(2, 80, 2))
    for Q in (cv.Q, scipy.special.softmax):
        start = kb.KalmanFilter(**linear | {"Q": Q, "R": kb.trace(lambda r: r)})
        zs = walk[0].cumsum(axis=0) + walk[1]
        yield kb.fit(start, zs, learn={"Q": "scale", "r": 1.0}, dt=0.1).filter
    bank = kb.FilterBank(kb.KalmanFilter(**linear, constraints=rows[:1]), x=np.zeros((4, 4)))
    bank.remove([1])
    yield bank


def fusion_entry(rng):
    """Its next samples are late."""
    cv = kb.models.constant_velocity()
    kf = kb.KalmanFilter(
        **cv._asdict(), B=np.eye(4)[:, 2], R=1, x=np.zeros(4), P=1, constraints=kb.Bounds(-1, 1)
    )
    sensors = {"gps": {}, "speed": {"H": np.eye(4)[2:], "R": 0.1}}
    start, second = datetime.datetime(2026, 1, 1), datetime.timedelta(seconds=1)
    fusion = kb.Fusion(kf, sensors, time=start, max_delay=3)
    for k in range(6):
        fusion.set(time=start + k * second, u=0.1 * k)
        fusion.add("gps", rng.normal(1, 0.5, 2), time=start + k * second, R=1.0 + k)
    streams = {"speed": ([start + k * second for k in (2.5, 4.5, 6)], np.ones((3, 2)).tolist())}
    entry = {"stored": pickle.dumps(fusion, 4), "zs": streams, "x": fusion.x.tolist()}
    entry["last"], result = fusion.report.nis, fusion.run(streams)
    return {**entry, "next_x": result.x.tolist(), "next_P": result.P.tolist()}


def main():
    rng = np.random.default_rng(0)
    entries = []
    for item in objects():
        tracks = (len(item),) if isinstance(item, kb.FilterBank) else ()
        earlier, zs = rng.normal(1, 0.5, (2, *tracks, 6, 2))
        item.run(earlier, dt=0.1)
        entry = {"stored": pickle.dumps(item, 4), "zs": zs.tolist(), "x": item.x.tolist()}
        entry["last"] = item.ids.tolist() if tracks else item.report.nis
        result = item.run(zs, dt=0.1)
        entries.append({**entry, "next_x": result.x.tolist(), "next_P": result.P.tolist()})
    entries.append(fusion_entry(rng))
    with (Path(__file__).parent / f"format_{FORMAT}.pickle").open("xb") as file:
        pickle.dump(entries, file, 4)


if __name__ == "__main__":
    main()
