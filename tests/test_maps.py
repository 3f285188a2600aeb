"""The nearest point of a map, against brute force over its convex pieces."""

import itertools
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from reference import rows_of
from reference.maps import capsules, distance_to_lines, polygon, project_on_pieces, rows_on
from support import random_covariance

UTM = np.array([5e5, 5.4e6])
NETWORKS = {
    "junction": [[[-6, 0], [0, 0], [6, 1]], [[0, 0], [1, 6]], [[-3, 0], [-3, -5]]],
    "hairpin": [[[-6, -1], [4, -1], [5, 0], [4, 1], [-6, 1.2], [5, 4]]],
    "crossing": [[[-6, -5], [6, 5]], [[-6, 4], [6, -4], [0, -6], [0.5, 6]]],
    "repeated": [[[-5, 0], [-5, 0], [0, 2], [0, 2], [0, 2], [4, -3], [0, 2]]],
}


def box(left, bottom, right, top):
    return [[left, bottom], [right, bottom], [right, top], [left, top]]


def star():
    turns = np.arange(10) * np.pi / 5
    corners = np.resize([6, 1.5], 10)[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    return (corners,), [
        [[0, 0], a, b] for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)
    ]


# Each with convex parts whose union it is.
AREAS = {
    "star": star(),
    "ell": (
        ([[-4, 4], [-1, 4], [-1, -1], [5, -1], [5, -4], [0, -4], [-4, -4], [-4, 4]],),
        [box(-4, -4, -1, 4), box(-4, -4, 5, -1)],
    ),
    "courtyard": (
        (box(-5, -5, 5, 5), [box(-4, -4, -0.5, 4), box(0, -4, 4, 4)[::-1]]),
        [
            *(box(a, -5, b, 5) for a, b in [(-5, -4), (-0.5, 0), (4, 5)]),
            *(box(-5, a, 5, b) for a, b in [(-5, -4), (4, 5)]),
        ],
    ),
}
OTHERS = {
    "alone": [],
    "speed": [kb.Bounds([-np.inf, -np.inf, -0.5, -0.5], [np.inf, np.inf, 0.5, 0.5])],
    "cut": [kb.Inequality([1, 0.3, 0, 0], -1), kb.Bounds(-5.5, 5.5)],
    "equality": [kb.Equality([1, -2, 0.1, 0], 0.5)],
    "soft": [
        kb.Equality([1, 0, 1, 0], 2, variance=0.2),
        kb.Inequality([0, 1, 0, 1], 0, variance=0.5),
    ],
}


def build(name, origin=(0, 0), position=(0, 1), half_width=0.4):
    """Return the map there, and its pieces about zero."""
    if name in NETWORKS:
        lines = [np.add(line, origin) for line in NETWORKS[name]]
        return kb.Corridor(lines, half_width, position), capsules(NETWORKS[name], half_width)
    given, parts = AREAS[name]
    return kb.Area(*(np.add(rings, origin) for rings in given), position=position), [
        polygon(part) for part in parts
    ]


def estimates(count, *seed):
    """Many are long and thin."""
    rng = np.random.default_rng(zlib.crc32(repr(seed).encode()))
    for _ in range(count):
        yield (
            rng.normal(0, [4, 4, 1, 1]),
            random_covariance(rng, 4, 1) + 10 ** rng.uniform(-3, 0) * random_covariance(rng, 4),
        )


def brute_force(x, G, pieces, others, position=(0, 1)):
    choices = [piece and rows_on(piece, 4, position) for piece in pieces]
    return project_on_pieces(x, G, choices, rows_of(others, 4))


@pytest.mark.parametrize("others", OTHERS)
@pytest.mark.parametrize("name", [*NETWORKS, *AREAS])
def test_the_estimate_is_the_best_of_all_pieces(name, others):
    shape, pieces = build(name)
    for x, P in estimates(12, name, others):
        costs, points = brute_force(x, P, pieces, OTHERS[others])
        result = kb.constrain(x, P, [*OTHERS[others], shape])
        assert_allclose(result.x, points[costs.argmin()], atol=2e-5)
        named = [row.row for row in result.active if row.constraint == len(OTHERS[others])]
        if named and name in NETWORKS:
            assert costs[named] == pytest.approx([costs.min()], rel=1e-6)
        elif named:
            assert distance_to_lines(result.x[:2], shape.pieces[named]) < 1e-12
        assert result.status == kb.Status.OK


@pytest.mark.parametrize("name", [*NETWORKS, *AREAS])
@pytest.mark.parametrize("others", [[], [kb.Bounds([-np.inf, -0.5] * 2, [np.inf, 0.5] * 2)]])
def test_utm_coordinates_and_other_entries_change_nothing(name, others):
    shape, pieces = build(name, UTM, position=(2, 0))
    shift = np.array([UTM[1], 0, UTM[0], 0])
    for x, P in estimates(8, name):
        costs, points = brute_force(x, P, pieces, others, (2, 0))
        result = kb.constrain(x + shift, P, [shape, *others])
        assert_allclose(result.x - shift, points[costs.argmin()], atol=2e-5)
        # What is on the map to rounding stays where it is, even without a variance.
        again = kb.constrain(result.x, 0, [shape, *others])
        assert_array_equal(again.x, result.x)
        assert again.status == kb.Status.OK


@pytest.mark.parametrize("method", [kb.Projection("identity"), kb.RestrictedGain()])
@pytest.mark.parametrize("name", ["hairpin", "star"])
def test_the_metric_is_the_methods(name, method):
    shape, pieces = build(name)
    for x, P in estimates(6, name):
        costs, points = brute_force(x, np.eye(4), pieces, [])
        assert_allclose(kb.constrain(x, P, shape, method).x, points[costs.argmin()], atol=2e-5)


@pytest.mark.parametrize("names", [("junction", "star"), ("ell", "courtyard"), ("star", "ell")])
def test_two_maps_hold_together(names):
    (first, these), (second, those) = build(names[0]), build(names[1])
    choices = [rows_on(a, 4).join(rows_on(b, 4)) for a, b in itertools.product(these, those)]
    for x, P in estimates(6, names):
        costs, points = project_on_pieces(x, P, choices, rows_of([], 4))
        assert_allclose(kb.constrain(x, P, [first, second]).x, points[costs.argmin()], atol=2e-5)


def test_a_long_thin_uncertainty_chooses_the_farther_road():
    roads = kb.Corridor([[[-50, 2], [50, 2]], [[10, -50], [10, 50]]], 0.5)
    assert kb.constrain([0, 0], 1, roads).active == (kb.ActiveRow(0, 0),)
    result = kb.constrain([0, 0], [100, 0.01], roads)
    assert (result.x.tolist(), result.active) == ([9.5, 0], (kb.ActiveRow(0, 1),))
    assert result.multipliers == pytest.approx([0.095])
    assert_array_equal(result.P, np.diag([100, 0.01]))


def test_a_corner_is_one_row_of_the_report_on_either_path():
    room = kb.Area(box(0, 0, 1, 1))
    for others in ([], [kb.Equality([0, 0, 1], 0)]):
        result = kb.constrain([4, 5, 0], 1, [room, *others])
        assert result.x == pytest.approx([1, 1, 0])
        assert result.active[0] in (kb.ActiveRow(0, 1), kb.ActiveRow(0, 2))
        assert result.multipliers[0] == pytest.approx(5)


def test_a_singular_covariance_moves_along_its_range_if_that_meets_the_map():
    roads = kb.Corridor([[[-50, 2], [-20, 2]], [[30, -50], [30, 50]], [[0, 0.6], [1, 0.6]]], 0.5)
    along_x = kb.constrain([0, 0], [1, 0], roads)
    assert (along_x.x.tolist(), along_x.status) == ([29.5, 0], kb.Status.OK)
    pinned = kb.constrain([0, 0], 0, roads)
    assert (pinned.x, pinned.status) == (pytest.approx([0, 0.1]), kb.Status.OUTSIDE_RANGE)


def test_a_rail_of_no_width_holds_the_position_on_its_line():
    rail = kb.Corridor(np.add(NETWORKS["hairpin"][0], UTM), 0)
    for others in ([], OTHERS["speed"]):
        for x, P in estimates(20, "rail"):
            result = kb.constrain(x + np.r_[UTM, 0, 0], P, [rail, *others])
            assert distance_to_lines(result.x[:2], rail.lines) < 1e-7


def test_a_nonlinear_limit_does_not_hide_the_cheaper_road():
    """Without the map the estimate leaves the pond to the north, but the road is to the south."""
    pond = kb.NonlinearInequality(kb.trace(lambda x: -np.hypot(x[0], x[1])), -5)
    roads = kb.Corridor([[[-9, 7], [9, 7]], [[-9, -5.5], [9, -5.5]]], 0.25)
    assert kb.constrain([0, 0.1], 1, [pond, roads]).x == pytest.approx([0, -5.25])


def test_a_map_that_the_other_constraints_exclude_is_infeasible():
    shape, _ = build("junction")
    with pytest.raises(kb.InfeasibleError, match="every piece") as caught:
        kb.constrain([0, 0], 1, [kb.Bounds(lower=[20, 0]), shape])
    assert caught.value.rows == ((0, 0), (1, 1))


def test_the_index_finds_what_a_scan_of_a_large_map_finds():
    rng = np.random.default_rng(0)
    line = np.cumsum(rng.normal(size=(3000, 2)), axis=0)
    rail = kb.Corridor(line, 0)
    for point in rng.normal(line.mean(axis=0), 30, (40, 2)):
        root = rng.normal(size=(2, 2))
        white = np.linalg.inv(root)
        moved = kb.constrain(point, root @ root.T, rail).x - point
        least = distance_to_lines(white @ point, [line @ white.T])
        assert np.linalg.norm(white @ moved) == pytest.approx(least, rel=1e-7)
        distance, piece = rail.locate(point)
        assert distance == pytest.approx(distance_to_lines(point, [line]))
        assert distance == pytest.approx(distance_to_lines(point, [rail.pieces[piece]]))


def test_a_circle_that_crosses_a_long_line_gives_the_nearest_crossing():
    line = np.linspace([-9, 3], [9, 3], 200)
    circle = kb.NonlinearEquality(kb.trace(lambda x: x[0] ** 2 + x[1] ** 2), 25)
    for east in (-0.3, 0.2, 8):
        x = kb.constrain([east, 0], 1, [kb.Corridor(line, 0), circle]).x
        assert x == pytest.approx([4 * np.sign(east), 3])


def test_a_truncation_on_a_junction_keeps_the_spread_along_both_roads():
    roads = kb.Corridor([[[0, 0], [200, 0]], [[100, 0], [100, 80]]], 3)
    assert kb.constrain([98, 2.5], [25, 1], roads, kb.Truncation()).P[0, 0] == 25
    assert kb.constrain([98, 20], [25, 1], roads, kb.Truncation()).P[0, 0] < 3


def test_the_line_of_a_wings_wall_is_no_wall_in_the_hall():
    floor = kb.Area([box(0, 0, 50, 100), box(50, 20, 100, 80)])
    for x in ([30, 79.9], [30, 80], [40, 20.3]):
        result = kb.constrain(x, 1, floor, kb.Truncation())
        assert_allclose([result.x, np.diag(result.P)], [x, [1, 1]], atol=1e-12)
