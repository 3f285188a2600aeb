"""Maps as people give them, and the errors for those that are none."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

import kalbound as kb

A, B = [[0, 0], [4, 0], [4, 3]], [[9, 9], [9, 12]]
SQUARE, HOLE = [[0, 0], [9, 0], [9, 9], [0, 9]], [[2, 2], [4, 2], [3, 4]]
FAR = [[20, 0], [29, 0], [29, 9]]


def feature(kind, coordinates):
    return {"type": "Feature", "geometry": kind and {"type": kind, "coordinates": coordinates}}


def collection(*features):
    return {"type": "FeatureCollection", "features": list(features)}


class Table:
    """As a GeoDataFrame presents itself."""

    __geo_interface__ = collection(feature("LineString", A), feature("LineString", B))


@pytest.mark.parametrize(
    "lines",
    [
        [A, B],
        (np.array(A, np.float32), pd.DataFrame(B)),
        (line for line in (A, B)),
        shapely.MultiLineString([A, B]),
        np.array([shapely.LineString(A), None, shapely.LineString(), shapely.LineString(B)]),
        shapely.GeometryCollection([shapely.LineString(A), shapely.LineString(B)]),
        collection(
            feature("MultiLineString", [[[0, 0, 7], [4, 0], [4, 3, 7]]]),
            feature(None, None),
            feature("LineString", [[9, 9, 1], [9, 12, 1]]),
        ),
        Table(),
    ],
)
def test_lines_come_in_any_form(lines):
    road = kb.Corridor(lines, 1)
    assert road.pieces.tolist() == [A[:2], A[1:], B]
    assert_array_equal(pickle.loads(pickle.dumps(road)).pieces, road.pieces)


@pytest.mark.parametrize("line", [A, np.array(A), pd.DataFrame(A), shapely.LineString(A)])
def test_one_line_needs_no_list(line):
    assert kb.Corridor(line, 1).pieces.tolist() == [A[:2], A[1:]]


def test_each_line_or_feature_may_have_its_own_width():
    by_feature = collection(feature("MultiLineString", [A[:2], A[1:]]), feature("LineString", B))
    by_geometry = [shapely.MultiLineString([A[:2], A[1:]]), shapely.LineString(B)]
    for road in (kb.Corridor(lines, [1, 2]) for lines in ([A, B], by_feature, by_geometry)):
        distances, pieces = road.locate([[2, -3], [12, 10], [4, 2], [np.nan, 0]])
        assert_array_equal(distances, [2, 1, 0, np.nan])
        assert pieces.tolist() == [0, 2, 1, -1]


def test_widths_go_with_the_features_though_some_have_no_geometry():
    both = feature("MultiLineString", [A, B])
    assert kb.Corridor(collection(feature(None, None), both), [1, 2]).half_width.tolist() == [2, 2]
    assert kb.Corridor([shapely.LineString(A), None], [1, np.nan]).half_width.tolist() == [1]


def test_a_line_that_stands_still_is_a_disc():
    disc = kb.Corridor([[1, 1], [1, 1]], 2)
    for turn in np.linspace(0, 7, 30):
        x = kb.constrain(1 + 5 * np.array([np.cos(turn), np.sin(turn)]), 1, disc).x
        assert 1.96 < np.hypot(*(x - 1)) <= 2 + 1e-15


@pytest.mark.parametrize(
    "arguments",
    [
        (SQUARE, [HOLE]),
        (SQUARE[::-1], HOLE),
        (shapely.Polygon(SQUARE, [HOLE]),),
        (shapely.Polygon(SQUARE), [shapely.Polygon(HOLE)]),
        (shapely.LinearRing(SQUARE), shapely.MultiPolygon([shapely.Polygon(HOLE)])),
        (shapely.MultiPolygon([shapely.Polygon(FAR), shapely.Polygon(SQUARE, [HOLE])]),),
        (collection(feature(None, None), feature("Polygon", [SQUARE, HOLE])),),
    ],
)
def test_areas_come_in_any_form(arguments):
    area = kb.Area(*arguments)
    for own in (area, pickle.loads(pickle.dumps(area))):
        assert own.locate([[1, 1], [3, 2.25], [-1, 5]])[0].tolist() == [0, 0.25, 1]


def test_an_area_agrees_with_shapely():
    rng = np.random.default_rng(0)
    lake = shapely.union_all(shapely.buffer(shapely.points(rng.uniform(0, 12, (75, 2))), 1))
    assert sum(len(part.interiors) for part in shapely.get_parts(lake)) > 0
    points = rng.uniform(-2, 14, (2000, 2))
    expected = shapely.distance(lake, shapely.points(points))
    assert kb.Area(lake).locate(points)[0] == pytest.approx(expected, abs=1e-12)


def test_rooms_that_touch_or_overlap_are_one_and_their_shared_edges_no_walls():
    rooms = kb.Area([shapely.box(0, 0, 4, 4), shapely.box(4, 0, 8, 4), shapely.box(7, 0, 12, 4)])
    hall = kb.Area(shapely.box(0, 0, 12, 4))
    for x in ([4, 2], [7.5, 1], [3.9, 5]):
        ours, whole = (kb.constrain(x, 1, area, kb.Truncation()) for area in (rooms, hall))
        assert ours.x == pytest.approx(whole.x)


def test_a_hole_may_touch_at_a_point_and_a_ring_close_to_rounding():
    assert kb.Area(SQUARE, [[0, 4], [3, 2], [3, 6]]).locate([2, 4])[0] == pytest.approx(1)
    turns = np.linspace(0, 2 * np.pi, 50)
    assert kb.Area(np.c_[np.cos(turns), np.sin(turns)]).locate([0, 0])[0] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kb.Corridor([], 1), "the map is empty"),
        (lambda: kb.Corridor(collection(feature(None, None)), 1), "the map is empty"),
        (lambda: kb.Area(shapely.Polygon()), "the map is empty"),
        (lambda: kb.Corridor([A, [[0, 0], [1, np.nan]]], 1), r"point 1 of line 1 is \(1, nan\)"),
        (lambda: kb.Corridor(feature("LineString", [[0, 0], [None, 1]]), 1), "point 1 of line 0"),
        (lambda: kb.Area(SQUARE, [HOLE, [[5, 5], [6, 5], [np.inf, 6]]]), "point 2 of hole 1"),
        (lambda: kb.Corridor([A, B[:1]], 1), "line 1 needs at least 2 points"),
        (lambda: kb.Corridor(np.zeros((5, 3)), 1), r"shape \(points, 2\), got \(5, 3\)"),
        (lambda: kb.Corridor(A, -1), "half_width must be finite and not negative"),
        (lambda: kb.Corridor([A, B], [1, 2, 3]), "one for each of the 2 lines"),
        (lambda: kb.Corridor(shapely.Polygon(SQUARE), 1), "use kb.Area"),
        (lambda: kb.Area(shapely.LineString(A)), "no polygon or closed ring"),
        (lambda: kb.Corridor(A, 1, position=(1, 1)), "two different entries"),
        (
            lambda: kb.Area([[0, 0], [2, 2], [2, 0], [0, 2]]),
            r"the outline crosses itself at \(1, 1\): its edge from point 2 .* point 0",
        ),
        (
            lambda: kb.Area([[0, 0], [1, 1], [2, 2], [2, 0], [1, 1], [0, 2]]),
            r"crosses or touches itself at \(1, 1\)",
        ),
        (lambda: kb.Area([[0, 0], [1, 0], [2, 0]]), "runs along itself"),
        (lambda: kb.Area([[0, 0], [1, 0], [1, 0], [0, 0]]), "3 different points"),
        (lambda: kb.Area(SQUARE, [[8, 4], [12, 4], [8, 6]]), "hole 0 crosses the outline"),
        (lambda: kb.Area(SQUARE, [[0, 4], [3, 4], [0, 6]]), "hole 0 runs along the outline"),
        (lambda: kb.Area(SQUARE, [HOLE, FAR]), "hole 1 lies outside its outline"),
        (lambda: kb.Area(SQUARE, [[[1, 1], [8, 1], [1, 8]], HOLE]), "hole 1 .* in another hole"),
        (lambda: kb.constrain([0, 0], 1, kb.Corridor(A, 1, (0, 2))), r"which has 2, got \(0, 2\)"),
        (
            lambda: kb.KalmanFilter(x=[0, 0], P=1, space=kb.Angle(1), constraints=kb.Area(SQUARE)),
            "must not be an Angle",
        ),
        (
            lambda: kb.KalmanFilter(
                x=[0, 0], P=1, prediction="transition", constraints=kb.Area(SQUARE)
            ),
            "equalities only",
        ),
    ],
)
def test_a_faulty_map_gets_an_error_that_says_where(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_map_holds_a_copy():
    line = np.array(A, float)
    road = kb.Corridor(line, 1)
    line += 100
    assert road.locate([2, 0])[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        road.lines[0][0] = 1
