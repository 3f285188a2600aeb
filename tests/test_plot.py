"""What the pictures contain."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import kalbound as kb
from support import corridor, corridor_measurements


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def lines(axes, label):
    return [line for line in axes.lines if line.get_label() == label]


def test_a_run_shows_its_band_its_limits_and_the_steps_on_them():
    kf = kb.KalmanFilter(**corridor())
    result = kf.run(corridor_measurements(200))
    (panel,) = kb.plot.run(result, kf.constraints, states=2, names=["speed"])
    assert panel.get_ylabel() == "speed"
    assert_array_equal(lines(panel, "estimate")[0].get_ydata(), result.x[:, 2])
    assert [line.get_ydata()[0] for line in lines(panel, "limit")] == [-0.6, 0.6]
    marked = np.concatenate([line.get_xdata() for line in lines(panel, "on the limit")])
    assert_array_equal(np.sort(marked), np.flatnonzero(np.abs(result.x[:, 2]) == 0.6))
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (result.x[:, 2] + 2 * np.sqrt(result.P[:, 2, 2])).max()


def test_a_track_shows_the_region_of_linear_and_curved_constraints():
    outside_disc = kb.NonlinearInequality(lambda x: -np.hypot(x[0], x[1]), -0.5)
    kf = kb.KalmanFilter(**{**corridor(), "x": [0, 1, 0, 0]})
    kf.constraints = [*kf.constraints, outside_disc]
    panel = kb.plot.track(kf.run(corridor_measurements(200)), kf.constraints)
    outline = np.vstack([path.vertices for path in panel.collections[0].get_paths()])
    assert np.abs(outline).max() == pytest.approx(1, abs=0.01)
    assert np.hypot(*outline.T).min() == pytest.approx(0.5, abs=0.01)


def test_a_result_without_states_is_refused():
    with pytest.raises(ValueError, match="x kept"):
        kb.plot.run(kb.RunResult())


def test_a_map_is_drawn_in_the_order_of_the_axes():
    road = kb.Corridor([[-1, -2], [1, 2]], 0.3)
    result = kb.KalmanFilter(**corridor() | {"constraints": road}).run(corridor_measurements(50))
    (drawn,) = lines(kb.plot.track(result, road, states=(1, 0)), "map")
    assert_array_equal(drawn.get_xydata()[:2], [[-2, -1], [2, 1]])
    assert not lines(kb.plot.track(result, road, states=(0, 2)), "map")
    assert not lines(kb.plot.run(result, road)[0], "limit")


def band_of(panel, label, step):
    (band,) = (own for own in panel.collections if own.get_label() == label)
    across, up = band.get_paths()[0].vertices.T
    near = up[np.abs(across - step) < 1e-9]
    return near.min(), near.max()


def test_the_nis_is_shown_by_its_own_degrees_with_gaps_and_gated_steps():
    zs = corridor_measurements(40)
    zs[0, 0], zs[10], zs[12] = np.nan, np.nan, 50
    result = kb.KalmanFilter(**corridor(), gate=0.9999).run(zs)
    panel = kb.plot.nis(result, zs, window=5)
    used = np.delete(np.arange(40), [10, 12])
    assert_array_equal(lines(panel, "NIS")[0].get_xdata(), used)
    assert_array_equal(lines(panel, "NIS")[0].get_ydata()[:2], result.nis[:2] / [1, 2])
    assert_array_equal(lines(panel, "gated")[0].get_xydata(), [[12, result.nis[12] / 2]])
    means = dict(lines(panel, "mean of 5")[0].get_xydata())
    assert means[4] == pytest.approx(result.nis[:5].sum() / 9)
    assert means[13] == pytest.approx(result.nis[[7, 8, 9, 11, 13]].sum() / 10)
    # From a table of chi-square quantiles.
    assert band_of(panel, "95%", 0) == pytest.approx((0.000982, 5.024), rel=1e-3)
    assert band_of(panel, "95%", 39) == pytest.approx((0.0506 / 2, 7.378 / 2), rel=1e-3)
    assert band_of(panel, "the mean's band", 4) == pytest.approx((2.700 / 9, 19.02 / 9), rel=1e-3)
    assert band_of(panel, "the mean's band", 13) == pytest.approx((0.3247, 2.048), rel=1e-3)


def test_the_nis_of_a_fusion_is_shown_for_the_sensors_named():
    cv = kb.models.constant_velocity(axes=1)
    kf = kb.KalmanFilter(F=cv.F, Q=cv.Q, R=1, x=[0, 0], P=1)
    fusion = kb.Fusion(kf, {"place": {"H": cv.H}, "both": {"H": np.eye(2)}})
    result = fusion.run({"place": ([1, 3], [0.5, 1]), "both": ([2, 4], np.ones((2, 2)))})
    (dots,) = lines(kb.plot.nis(result, degrees={"both": 2}), "NIS")
    assert_array_equal(dots.get_xydata(), np.column_stack([[2, 4], result.nis[1::2] / 2]))
    with pytest.raises(ValueError, match="sources"):
        kb.plot.nis(result, degrees={"gps": 2})


@pytest.mark.parametrize(
    ("keep", "arguments", "message"),
    [
        ("x", {"degrees": 2}, "nis kept"),
        ("nis", {}, "either the measurements"),
        ("nis", {"measurements": np.ones((8, 2))}, "9 steps, but got 8"),
        ("nis", {"degrees": 1.5}, "number of entries"),
        ("nis", {"degrees": 2, "probability": 95}, "between 0 and 1"),
        ("nis", {"degrees": 2, "window": 0}, "window"),
    ],
)
def test_a_nis_without_a_band_is_refused(keep, arguments, message):
    result = kb.KalmanFilter(**corridor()).run(corridor_measurements(9), keep=keep)
    with pytest.raises((TypeError, ValueError), match=message):
        kb.plot.nis(result, **arguments)
