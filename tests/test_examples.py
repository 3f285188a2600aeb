"""The examples, run as a user runs them."""

import importlib
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from support import PUBLIC_DATA, needs_data

DATA = PUBLIC_DATA / "data"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs an example, and returns the numbers on each line that it prints, by the line's label."""

    def run_example(name, *arguments):
        picture = tmp_path / "picture.png"
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments), "--output", str(picture)])
        importlib.import_module(name).main()
        assert picture.stat().st_size > 10_000
        lines = [line.partition(":") for line in capsys.readouterr().out.splitlines()]
        return {
            " ".join(label.split()): [float(text) for text in re.findall(r"-?[\d.]*\d", rest)]
            for label, _, rest in lines
        }

    return run_example


def rail_files(name):
    return DATA / f"rail_gnss/{name}.csv", DATA / f"rail_gnss/{name}-path-calculation.geojson"


def test_the_simulated_train_stays_in_its_corridor(run):
    printed = run("rail")
    assert printed["free"][1] > 30
    assert printed["constrained"][1] == 2


@needs_data("data/rail_gnss")
@pytest.mark.parametrize(("name", "strays"), [("log_28876_L36-B", 3), ("log_29083_L36-A", 200)])
def test_the_real_trains_stay_in_their_corridors(run, name, strays):
    printed = run("rail", *rail_files(name), "--gate", 0.999)
    assert printed["free"][1] > strays
    assert printed["constrained"][1] == printed["constrained, gated"][1] == 2
    assert (printed["free, gated"][1] < 0.6 * printed["free"][1]) == (strays == 200)


@needs_data("data/uwb_labyrinth")
def test_the_room_helps_the_robot(run):
    folder = DATA / "uwb_labyrinth"
    printed = run("uwb", folder / "Indoor_UWB_Input.txt", folder / "Indoor_UWB_GT.txt")
    for start in ("from the centre", "from a bad guess"):
        free, clipped, ours = (
            printed[f"{start}, {way}"] for way in ("free", "clipped", "constrained")
        )
        assert ours[0] < clipped[0] < free[0]
        assert ours[1] == 0 < free[1]


@needs_data("data/battery_18650pf")
def test_the_charge_stays_between_empty_and_full(run):
    folder = DATA / "battery_18650pf"
    printed = run("battery", folder / "25degC_US06_Pan18650PF.mat", folder / "C20_OCV_25degC.mat")
    assert printed["constrained"][0] < printed["free"][0] < 3
    assert printed["constrained"][1] == 0 < printed["free"][1]


@needs_data("data/car_gps_imu")
def test_the_car_never_reverses(run):
    printed = run("car", DATA / "car_gps_imu/2014-03-26-000-Data.csv")
    assert printed["constrained"][0] < 1.5
    assert printed["constrained"][1] == 0 < printed["free"][1]


def test_no_side_slip_helps_the_simulated_car(run):
    printed = run("inertial")
    assert printed["constrained"][0] < printed["free"][0] / 2


@needs_data("data/kitti_imu_gps")
def test_no_side_slip_carries_the_real_car_through_outages(run):
    folder = DATA / "kitti_imu_gps"
    printed = run("inertial", folder / "KittiEquivBiasedImu.txt", folder / "KittiGps_converted.txt")
    # From an independent error-state filter in NumPy.
    assert printed["free"] == [pytest.approx(44.6, rel=0.1)]
    assert printed["constrained"] == [pytest.approx(10.8, rel=0.1)]


def test_a_gps_that_is_200_ms_late_changes_nothing():
    import inertial

    drive, no_slip = inertial.simulate(seconds=40), kb.models.no_side_slip(0.1)
    expected = inertial.follow(drive, no_slip)
    fusion = kb.Fusion(inertial.make_filter(drive, no_slip), {"gps": {}}, max_delay=0.25)
    waiting, compared = list(zip(drive.fix_times, drive.zs, strict=True)), 0
    for time, u in zip(drive.imu_times, drive.imu, strict=True):
        x = fusion.set(time=time, u=u)
        if waiting and waiting[0][0] + 0.2 <= time:
            stamp, fix = waiting.pop(0)
            caught_up = fusion.add("gps", fix, time=stamp)
            assert_array_equal([caught_up], expected.x[expected.time == time])
            compared += (caught_up != x).any()
    assert (compared, fusion.skipped) == (38, 0)


def test_boxes_keep_their_ids_and_a_positive_size(run):
    printed = run("boxes")
    assert printed["free"][2] < 0
    assert printed["constrained"] == [12, 12, 1]


def test_boxes_are_read_and_written_as_motchallenge_has_them(run, tmp_path):
    detections, tracks = tmp_path / "det.txt", tmp_path / "tracks.txt"
    # Two walkers, of whom the second is half hidden in frame 9. Nothing is seen in frame 5.
    seen = [(k, j) for k in range(1, 16) if k != 5 for j in (0, 1)]
    boxes = {(k, j): [100 + 3 * k + 300 * j, 50, 40, 120] for k, j in seen}
    rows = [[k, -1, *boxes[k, j], 0.3 if (k, j) == (9, 1) else 0.9, -1, -1, -1] for k, j in seen]
    np.savetxt(detections, rows, "%g", ",")
    assert run("boxes", detections, "--tracks", tracks)["constrained"][0] == 2
    written = np.loadtxt(tracks, delimiter=",")
    assert_array_equal(written[:, :2], [(k, j + 1) for k, j in seen[2:]])
    assert_allclose(written[:, 2:6], [boxes[key] for key in seen[2:]], atol=1.5)


def test_interacting_models_beat_each_of_their_models(run):
    printed = run("manoeuvres")
    alone = [error for name in ("straight", "left", "right") for error in printed[name]]
    assert printed["interacting"][0] < 0.75 * min(alone)


def test_the_papers_figures_are_drawn(run):
    assert run("paper", "--runs", 2)["restricted gain"][2] == 0
