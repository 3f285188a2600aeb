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
