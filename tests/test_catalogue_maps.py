"""Laws that hold on maps, for every pair of a place, a filter, an option and other limits."""

import os

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import kalbound as kb
from catalogue.case import interacting
from catalogue.choices import HORIZON, INTERACTING, KINDS, OPTIONS
from catalogue.pairwise import cover
from catalogue.places import PLACES, STEPS
from reference import trajectory_by_piqp
from reference.maps import as_inequality
from support import assert_covariance

SEED = int(os.environ.get("KALBOUND_SEED", "0"))
LEFT_OUT = ("linearized_once", "projected_transition", "soft")
CHOSEN = {name: own for name, own in (OPTIONS | HORIZON).items() if name not in LEFT_OUT}
SPEED = kb.trace(lambda x: x[2] ** 2 + x[3] ** 2)
AXES = {
    "place": PLACES,
    "option": CHOSEN,
    "kind": ("linear", "traced", "unscented", "feasible_points", "bank", "interacting"),
    "others": ("none", "speed", "soft_speed"),
    "form": ("covariance", "square_root"),
}


def is_possible(choice):
    option, kind = choice.get("option"), choice.get("kind")
    if option == "horizon" and kind in ("unscented", "feasible_points", "bank", "interacting"):
        return False
    return not (option == "smooth" and kind in ("bank", "interacting"))


def straight(x, dt):
    return np.r_[x[:2] + dt * x[2:], x[2:]]


STRAIGHT = kb.trace(straight)


def drive(choice, place, noise, maps):
    kind, option = (KINDS | INTERACTING)[choice["kind"]], CHOSEN[choice["option"]]
    truth = place.truth()
    velocity = (truth[1] - truth[0]) / place.dt
    limit = 1.1 * velocity @ velocity
    others = {
        "none": [],
        "speed": [kb.NonlinearInequality(SPEED, limit)],
        "soft_speed": [kb.NonlinearInequality(SPEED, limit, variance=(0.1 * limit) ** 2)],
    }[choice["others"]]
    motion = kb.models.constant_velocity(axes=2, q=place.q)
    kf = kind.cls(
        **({"F": motion.F} if kind.functions == "matrices" else {"f": STRAIGHT}),
        Q=motion.Q,
        H=motion.H,
        R=place.deviation**2,
        x=np.r_[truth[0], velocity],
        P=place.deviation**2,
        constraints=[*maps, *others],
        square_root=choice["form"] == "square_root",
        **kind.arguments,
        # Only a map makes a budget go with a curved limit.
        **(option.arguments(np.ones(4)) if maps or choice["option"] != "anytime" else {}),
    )
    zs = truth[1:] + noise
    if kind.in_bank:
        out = kb.FilterBank(kf, x=[np.r_[truth[0], velocity]]).run([zs], dt=place.dt)
        return out.x[0], out.P[0], out.status[0]
    if kind.scales:
        kf = interacting(kf, kind.scales)
    out = (kf.smooth if option.smooths else kf.run)(zs, dt=place.dt)
    return out.x, out.P, out.status


@pytest.mark.parametrize(
    "choice", cover(AXES, is_possible, SEED), ids=lambda choice: "-".join(choice.values())
)
def test_the_laws_hold(choice):
    place = PLACES[choice["place"]]
    noise = np.random.default_rng(SEED).normal(0, place.deviation, (STEPS, 2))
    noise[100:105] = np.nan
    x, P, status = drive(choice, place, noise, [place.constraint()])
    assert place.excess(x).max() < 1e-9
    assert_covariance(P)
    expected = kb.Status.NO_MEASUREMENT | kb.Status.NO_GAIN | kb.Status.LOOK_AHEAD_DROPPED
    assert not (status & ~np.uint16(expected)).any()

    # A true map helps, but for the poor estimators of docs/methods.md.
    free = drive(choice, place, noise, [])[0]
    errors = [np.sqrt(np.mean((own[:, :2] - place.truth()[1:]) ** 2)) for own in (x, free)]
    is_poor = choice["kind"] == "feasible_points" or not CHOSEN[choice["option"]].minds_P
    is_poor |= choice["option"] in ("truncation_fed_back", "look_ahead")
    # With no room to cut a bend, the most probable trajectory slows down in it.
    slows_down = choice["option"] == "smooth" and place.half_width == 0
    assert errors[0] < (2 if is_poor or slows_down else 1.02) * errors[1]

    far = place.moved(lambda points: points + np.array([5e5, 5.4e6]))
    shifted = drive(choice, far, noise, [far.constraint()])[0]
    assert far.excess(shifted).max() < 1e-6
    if not is_poor:
        assert_allclose(shifted - [5e5, 5.4e6, 0, 0], x, atol=1e-2 * place.deviation)

    # The inner edges and corners of a map that is never reached hold nothing back.
    wide = shapely.buffer(place.shape, 30 * place.deviation, quad_segs=2)
    for idle in (kb.Area(wide), kb.Corridor(place.route, 30 * place.deviation)):
        assert_allclose(drive(choice, place, noise, [idle])[0], free, atol=1e-4 * place.deviation)


def convex_problem():
    motion = kb.models.constant_velocity(axes=2, q=0.5)
    model = {"F": motion.F(0.2), "Q": motion.Q(0.2), "H": motion.H, "R": np.eye(2)}
    zs = 3 * np.sin(np.arange(150)[:, None] / [9, 14]) + np.random.default_rng(0).normal(
        size=(150, 2)
    )
    return model | {"x": np.zeros(4), "P": np.eye(4)}, zs


def test_the_smoother_finds_the_optimum_in_a_convex_area():
    model, zs = convex_problem()
    turns = np.arange(40) * np.pi / 20
    pond = kb.Area(2 * np.c_[np.cos(turns), np.sin(turns)])
    expected = trajectory_by_piqp(zs, **model, constraints=[as_inequality(pond, 4)])
    out = kb.KalmanFilter(**model, constraints=pond).smooth(zs)
    assert out.active.any()
    assert_allclose(out.x, expected, atol=1e-5)


def test_no_move_along_a_rail_improves_the_smoothed_trajectory():
    place, (model, _) = PLACES["rail"], convex_problem()
    zs = place.truth()[1:] + np.random.default_rng(0).normal(size=(STEPS, 2))
    model["x"] = np.r_[place.truth()[0], 0, 0]
    x = kb.KalmanFilter(**model, constraints=place.constraint()).smooth(zs).x
    along = shapely.line_locate_point(place.shape, shapely.points(x[:, :2]))
    whitener = np.linalg.inv(np.linalg.cholesky(model["Q"]))

    def cost(k, shift):
        near = x[k - 1 : k + 2].copy()
        near[1, :2] = shapely.get_coordinates(place.shape.interpolate(along[k] + shift))
        noises = (near[1:] - near[:-1] @ model["F"].T) @ whitener.T
        return (noises**2).sum() + ((zs[k] - near[1, :2]) ** 2).sum()

    assert all(cost(k, 0) < min(cost(k, -1e-5), cost(k, 1e-5)) for k in range(1, STEPS - 1))


@pytest.mark.parametrize(
    "options", [{}, {"method": kb.Truncation()}, {"method": kb.MovingHorizon(5)}, {"look_ahead": 3}]
)
def test_the_joints_of_a_straight_road_change_nothing(options):
    model, zs = convex_problem()
    road = kb.Corridor(np.linspace([-40, -30], [40, 30], 400), 0.5)
    strip = kb.Inequality([[-0.6, 0.8, 0, 0], [0.6, -0.8, 0, 0]], [0.5, 0.5])
    on_road, in_strip = (kb.KalmanFilter(**model, constraints=c, **options) for c in (road, strip))
    assert_allclose(on_road.smooth(zs).x, in_strip.smooth(zs).x, atol=1e-6)
    ours, expected = on_road.run(zs), in_strip.run(zs)
    assert_allclose(ours.x, expected.x, atol=1e-6)
    assert_allclose(ours.P, expected.P, atol=1e-6)


def test_a_window_stays_on_the_map_and_a_look_ahead_stops_before_its_end():
    model, _ = convex_problem()
    road = kb.Corridor([[-5, 0], [5, 0], [9, 3]], 0.3)
    horizon = kb.KalmanFilter(**model, constraints=road, method=kb.MovingHorizon(8))
    careful = kb.KalmanFilter(**model, constraints=road, look_ahead=4)
    for z in np.linspace([0, 0], [14, 1], 40):
        horizon.step(z)
        assert not road.locate(horizon.window[:, :2])[0].any()
        x = careful.step(z)
        assert road.locate(x[:2] + 0.2 * np.arange(5)[:, None] * x[2:])[0].max() < 1e-9
        assert careful.report.status == kb.Status.OK


def test_a_map_holds_beside_a_heading_a_quaternion_and_a_unit_vector():
    place = PLACES["town"]
    truth = place.truth()
    zs = truth[1:] + np.random.default_rng(0).normal(0, place.deviation, (STEPS, 2))
    common = {"H": np.eye(6)[4:], "R": place.deviation**2}
    road = kb.Corridor(place.shape, place.half_width, position=(4, 5))

    def by_quaternion(x):
        return np.r_[x[:4], x[4:] + 1.35 * kb.models.rotate(x[:4], [1, 0, 0])[:2]]

    def by_vector(x):
        return np.r_[x[:4], x[4:] + 1.35 * x[:2]]

    def by_angle(x):
        return np.r_[x[:4], x[4] + 1.35 * np.cos(x[0]), x[5] + 1.35 * np.sin(x[0])]

    unit = kb.NonlinearEquality(kb.trace(lambda x: x[0] ** 2 + x[1] ** 2), 1)
    along = kb.trace(lambda x: np.r_[0.002 * x[1] ** 2, 0.002 * x[0] ** 2, 0, 0, 0.01, 0.01])
    for f, start, own, others in [
        (
            by_quaternion,
            [1, 0, 0, 0.2],
            {"space": kb.Quaternion(0), "Q": [0, 0, 0.002, 0.01, 0.01]},
            [],
        ),
        (by_angle, [0.4, 0, 0, 0], {"space": kb.Angle(0), "Q": [0.002, 0, 0, 0, 0.01, 0.01]}, []),
        (by_vector, [0.92, 0.39, 0, 0], {"Q": along}, [unit]),
    ]:
        errors = []
        for maps in ([], [road]):
            kf = kb.ExtendedKalmanFilter(
                f=kb.trace(f),
                x=[*start, *truth[0]],
                P=0.05,
                constraints=maps + others,
                **common,
                **own,
            )
            runs = [kf.smooth(zs).x[:, 4:], kf.run(zs).x[:, 4:]]
            errors.append([np.sqrt(np.mean((run - truth[1:]) ** 2)) for run in runs])
        assert place.excess(np.vstack(runs)).max() < 1e-9
        assert (np.divide(*errors[::-1]) < [1.02, 0.95]).all()  # the smoother seldom leaves it
