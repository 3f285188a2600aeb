"""The models. Each is in its own natural units, about the origin."""

import numpy as np
from scipy.linalg import expm

from .model import STEPS, Chart, Model, Rows

INF = np.inf


def constant_velocity(axes, dt, acceleration):
    """The parts of a model with positions first, of which all are measured."""
    eye = np.eye(axes)
    return {
        "transition": np.kron([[1, dt], [0, 1]], eye),
        "sensor": np.eye(axes, 2 * axes),
        "noise": acceleration * np.repeat([dt**2 / 2, dt], axes),
        "G": acceleration * np.kron([[dt**2 / 2], [dt]], eye),
        "positions": tuple(range(axes)),
    }


def straight_road(degrees, dt):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return Model(
        **constant_velocity(2, dt, 1.0),
        x=[0, 0, 2 * cos, 2 * sin],
        sensor_deviation=1.0,
        deviation=1.0,
        equality=Rows(np.kron(np.eye(2), [sin, -cos]), [0, 0]),
    )


def turned(x, y, angle):
    return x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle)


RADIUS = 100.0


def round_the_circle(x):
    angle = 0.5 * (x[0] * x[3] - x[1] * x[2]) / RADIUS**2
    return np.array([*turned(x[0], x[1], angle), *turned(x[2], x[3], angle)])


def drive_round(x, rng):
    speed = np.hypot(x[2], x[3])
    return round_the_circle(
        x * np.repeat([1, 1 + (0.02 * (5 - speed) + rng.normal(0, 0.2)) / speed], 2)
    )


def circular_road():
    """The filter believes in straight lines, and its Q covers the turn."""
    return Model(
        **constant_velocity(2, 0.5, 0.5),
        x=[RADIUS, 0, 0, 5],
        sensor_deviation=2.0,
        deviation=2.0,
        equality=Rows(lambda x: np.array([np.sqrt(x[0] ** 2 + x[1] ** 2)]), [RADIUS]),
        noises=("full", "low_rank"),
        move=drive_round,
    )


def on_a_ring(x):
    """The squared radius, and the rate at which it changes."""
    return np.array([x[0] ** 2 + x[1] ** 2, x[0] * x[2] + x[1] * x[3]])


def roundabout():
    """The dynamics keep both the radius and the direction of travel."""

    def state(y):
        return np.array([*turned(RADIUS, 0, y[0]), *turned(0, y[1], y[0])])

    return Model(
        **constant_velocity(2, 0.5, 0.2) | {"transition": round_the_circle},
        x=[RADIUS, 0, 0, 5],
        sensor_deviation=1.0,
        deviation=1.0,
        equality=Rows(on_a_ring, [RADIUS**2, 0]),
        widest=5,
        chart=Chart(
            state,
            lambda x: np.array([np.arctan2(x[1], x[0]), (x[0] * x[3] - x[1] * x[2]) / RADIUS]),
            lambda y: np.array([y[0] + 0.5 * y[1] / RADIUS, y[1]]),
        ),
    )


def ship():
    """On the WGS84 ellipsoid, in Earth-centred coordinates, at 48 degrees north."""
    axes = np.array([6378137.0, 6378137.0, 6356752.314245])
    latitude, longitude = np.radians([48, -8])
    place = axes * [*turned(np.cos(latitude), 0, longitude), np.sin(latitude)]

    def level(x):
        return np.array([sum((x[i] / axes[i]) ** 2 for i in range(3))])

    def sail(x, rng):
        position = x[:3] + x[3:]
        position /= np.sqrt(level(position))
        up = position / axes**2 / np.linalg.norm(position / axes**2)
        velocity = x[3:] + rng.normal(0, 0.1, 3)
        return np.r_[position, velocity - up * (up @ velocity)]

    return Model(
        **constant_velocity(3, 1.0, 0.1) | {"positions": ()},
        x=[*place, *turned(0, 6, longitude), 0],
        sensor_deviation=3.0,
        deviation=3.0,
        equality=Rows(level, [1]),
        noises=("full", "low_rank"),
        move=sail,
    )


def runge_kutta(rate, dt):
    def step(x):
        k1 = rate(x)
        k2 = rate(x + dt / 2 * k1)
        k3 = rate(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))

    return step


def bob_on_a_rod():
    """A pendulum in Cartesian coordinates."""

    def rate(x):
        tension = (x[2] ** 2 + x[3] ** 2 - 9.81 * x[1]) / (x[0] ** 2 + x[1] ** 2)
        return np.array([x[2], x[3], -tension * x[0], -9.81 - tension * x[1]])

    return Model(
        x=[np.sin(1), -np.cos(1), 0, 0],
        transition=runge_kutta(rate, 0.01),
        sensor=np.eye(2, 4),
        sensor_deviation=0.02,
        deviation=[0.03, 0.03, 0.1, 0.1],
        noise=[0.001, 0.001, 0.01, 0.01],
        G=0.01 * np.eye(4, 2, -2),
        equality=Rows(on_a_ring, [1, 0]),
        widest=3,
    )


def pendulum():
    """A pendulum in its angle, which keeps its energy."""
    dt = 0.01

    def rate(x):
        return np.array([x[1], -9.81 * np.sin(x[0])])

    def energy(x):
        return np.array([x[1] ** 2 / 2 - 9.81 * np.cos(x[0])])

    return Model(
        x=[1, 0],
        transition=runge_kutta(rate, dt),
        sensor=lambda x: np.array([np.sin(x[0]), -np.cos(x[0])]),
        sensor_deviation=0.05,
        deviation=[0.05, 0.15],
        noise=[0.003, 0.01],
        G=[[0.01 * dt / 2], [0.01]],
        equality=Rows(energy, energy([1, 0])),
        widest=3,
    )


UNIT_LENGTH = Rows(lambda x: np.array([sum(entry * entry for entry in x)]), [1])


def unit_vector():
    """A heading as its cosine and sine, which starts on an axis."""
    return Model(
        x=[1, 0],
        transition=np.eye(2),
        sensor=np.eye(2),
        sensor_deviation=0.1,
        deviation=0.1,
        noise=0.01,
        G=[[0], [0.01]],
        equality=UNIT_LENGTH,
        chart=Chart(
            lambda y: np.array([np.cos(y[0]), np.sin(y[0])]),
            lambda x: np.array([np.arctan2(x[1], x[0])]),
            lambda y: y,
        ),
    )


def quaternion():
    """An attitude that turns at a known rate, seen through gravity and a magnetic field."""
    half = 0.01 * np.array([0.3, -0.2, 0.5])
    w, (a, b, c) = np.cos(np.linalg.norm(half)), half * np.sinc(np.linalg.norm(half) / np.pi)

    def down_and_north(q):
        w, x, y, z = q
        down = [2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z]
        north = [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)]
        return np.array([*down, *north])

    return Model(
        x=[1, 0, 0, 0],
        transition=np.array([[w, -a, -b, -c], [a, w, c, -b], [b, -c, w, a], [c, b, -a, w]]),
        sensor=down_and_north,
        sensor_deviation=0.1,
        deviation=0.03,
        noise=0.003,
        G=0.003 * np.eye(4, 3, -1),
        equality=UNIT_LENGTH,
        widest=3,
    )


def fractions(**limits):
    """Three shares that mix slowly. The last is close to nothing."""
    flow = np.array([[-2, 3, 5], [1.9, -3.1, 5], [0.1, 0.1, -10]])
    return Model(
        x=[0.6, 0.38, 0.02],
        transition=np.eye(3) + 0.002 * flow,
        sensor=np.eye(3),
        sensor_deviation=0.05,
        deviation=0.1,
        noise=0.003,
        G=0.003 * np.array([[1, 0], [-1, 1], [0, -1]]),
        equality=Rows(np.ones((1, 3)), [1]),
        **limits,
    )


def regression():
    """A cubic through precise data, with coefficients that cannot be negative."""
    t = np.random.default_rng(0).uniform(0, 2, (STEPS, 1, 1))
    return Model(
        x=[1, 0.5, 0.001, 0.2],
        transition=np.eye(4),
        sensor=t ** np.arange(4),
        sensor_deviation=0.01,
        deviation=1.0,
        noise=1e-3,
        G=[[1e-3], [0], [0], [0]],
        lower=0,
        widest=1e4,
    )


def compartments():
    """A dose passes from the gut to the blood and the tissue, and decays to nothing."""
    rates = np.array([[-5, 0, 0], [5, -3, 1], [0, 1, -1]])
    return Model(
        x=[10, 0.1, 0.1],
        transition=np.eye(3) + 0.02 * rates,
        sensor=np.array([[0, 1.0, 0]]),
        sensor_deviation=0.1,
        deviation=[2, 0.2, 0.2],
        noise=0.01,
        G=[[0], [0.01], [0]],
        lower=0,
    )


def box_tracker():
    """A centre, a width and a height in pixels, and their rates, which have limits."""
    return Model(
        **constant_velocity(4, 1.0, 0.05) | {"positions": (0, 1)},
        x=[300, 200, 400, 800, 2, -1, 0, 0],
        sensor_deviation=3.0,
        deviation=[10, 10, 10, 10, 2, 2, 0.5, 0.5],
        lower=[-INF, -INF, 0, 0, -3, -3, -0.3, -0.3],
        upper=[INF, INF, INF, INF, 3, 3, 0.3, 0.3],
    )


def range_only_robot():
    """It circles a pillar in a room, close to a wall, and hears three beacons."""
    beacons = [(-8, -7), (8, -7), (0, 9)]
    cos, sin = np.cos(0.02), np.sin(0.02)
    return Model(
        x=[2.05, 0],
        transition=np.array([[cos, -sin], [sin, cos]]),
        sensor=lambda x: np.array([np.sqrt((x[0] - a) ** 2 + (x[1] - b) ** 2) for a, b in beacons]),
        sensor_deviation=0.3,
        deviation=0.3,
        noise=0.02,
        G=[[0.02], [0.01]],
        inequality=Rows(lambda x: np.array([-(x[0] ** 2) - x[1] ** 2]), [-4]),
        lower=[-3, -3],
        upper=[2.1, 3],
        positions=(0, 1),
        widest=3,
    )


def lane():
    """A car between two slanted kerbs, which steers back to the middle."""
    normal = np.array([0.6, -0.8])
    parts = constant_velocity(2, 0.1, 0.5)
    parts["transition"][2:] -= np.kron([[0.1, 0.1]], np.outer(normal, normal))
    return Model(
        **parts,
        x=[0, 0, 8, 6],
        sensor_deviation=1.0,
        deviation=1.0,
        inequality=Rows(np.array([[*normal, 0, 0], [*-normal, 0, 0]]), [0.5, 0.5]),
    )


def rod(**limits):
    """Heat spreads along 26 cells, and every fourth has a thermometer. One end starts cold."""
    differences = np.diff(np.eye(26), axis=0)
    return Model(
        x=np.linspace(0.02, 2, 26),
        transition=expm(-0.05 * differences.T @ differences),
        sensor=np.eye(26)[::4],
        sensor_deviation=0.1,
        deviation=0.3,
        noise=0.02,
        G=0.02 * np.eye(26)[:, 1::5],
        widest=1e4,
        **limits,
    )


MODELS = {
    "straight_road": straight_road(30, 0.1),
    "steep_road": straight_road(70, 1.0),
    "road_due_north": straight_road(90, 0.1),
    "road_nearly_east": straight_road(0.001, 1.0),
    "circular_road": circular_road(),
    "roundabout": roundabout(),
    "ship": ship(),
    "pendulum": pendulum(),
    "bob_on_a_rod": bob_on_a_rod(),
    "unit_vector": unit_vector(),
    "quaternion": quaternion(),
    "fractions": fractions(),
    "bounded_fractions": fractions(lower=0, upper=1),
    "regression": regression(),
    "compartments": compartments(),
    "box_tracker": box_tracker(),
    "range_only_robot": range_only_robot(),
    "lane": lane(),
}
# Their steps are matrix products. They are slow, and so meet only some of the options.
DENSE = {
    "rod_above_freezing": rod(lower=0),
    "insulated_rod": rod(equality=Rows(np.ones((1, 26)), [26 * 1.01])),
}
ALL_MODELS = MODELS | DENSE
