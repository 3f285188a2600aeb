"""Time stamps in, and pandas out."""

import datetime
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal

import kalbound as kb
from support import corridor, corridor_measurements

# The clocks of Brussels go back an hour, one second after this.
START = pd.Timestamp("2026-10-25 00:59:59")
BRUSSELS = zoneinfo.ZoneInfo("Europe/Brussels")


def stopwatch(**arguments):
    """Its state is the time that has passed."""
    kf = kb.ExtendedKalmanFilter(f=kb.trace(lambda x, dt: x + dt), Q=0, H=1, R=1, x=0, P=0)
    return kb.Fusion(kf, {"tick": {}}, **arguments)


def zoned(index):
    return index.tz_localize("UTC").tz_convert(BRUSSELS)


# From an index of nanoseconds, with the finest step that it can hold.
FORMS = {
    "pandas": (lambda index: index, 1),
    "zoned pandas": (zoned, 1),
    "series": (lambda index: pd.Series(zoned(index), index=[7, 5, 3, 1]), 1),
    "datetime64": (lambda index: index.to_numpy(), 1),
    "milliseconds": (lambda index: index.to_numpy().astype("M8[ms]"), 10**6),
    "datetime": (lambda index: list(index.to_pydatetime()), 1000),
    "zoned datetime": (lambda index: list(zoned(index).to_pydatetime()), 1000),
}


@pytest.mark.parametrize("form", FORMS)
def test_no_digit_of_a_date_is_lost(form):
    convert, finest = FORMS[form]
    nanoseconds = np.array([0, finest, 3 * finest, 2 * 10**9 + finest])
    times = convert(START.as_unit("ns") + pd.to_timedelta(nanoseconds, unit="ns"))
    stamps, expected = list(times), np.cumsum(np.diff(nanoseconds, prepend=0) / 1e9)
    stepped, whole = stopwatch(time=stamps[0]), stopwatch()
    assert [stepped.add("tick", None, time=stamp)[0] for stamp in stamps] == expected.tolist()
    out = whole.run({"tick": (times, np.zeros(4))})
    assert_array_equal(out.x[:, 0], expected)
    for fusion in (stepped, whole, pickle.loads(pickle.dumps(whole))):
        assert (fusion.time, type(fusion.time)) == (stamps[-1], type(stamps[-1]))
    assert_array_equal(out.to_frame().index, pd.DatetimeIndex(stamps))
    assert str(out.to_frame().index.tz) == str(getattr(stamps[0], "tzinfo", None))


def test_kinds_of_date_mix_and_a_delay_may_be_a_timedelta():
    fusion = stopwatch(time=np.datetime64("2026-12-20"), max_delay=datetime.timedelta(seconds=2))
    fusion.add("tick", 0, time=datetime.datetime(2026, 12, 20, 0, 0, 3))
    fusion.add("tick", 0, time=pd.Timestamp("2026-12-20 01:00:01+01:00"))
    fusion.add("tick", 0, time=np.datetime64("2026-12-20T00:00:00.999999999"))
    assert (fusion.x[0], fusion.skipped) == (3, 1)
    assert fusion.at(datetime.date(2026, 12, 21))[0] == 86400


def test_seconds_may_be_integers_timedeltas_or_a_coordinate():
    fusion = stopwatch(time=1_800_000_000)
    assert fusion.add("tick", 0, time=np.int64(1_800_000_002))[0] == 2
    series = pd.Series([0, 0], index=pd.to_timedelta([250, 750], unit="ms"))
    assert stopwatch(time=0).run({"tick": series}).x[:, 0].tolist() == [0.25, 0.75]
    array = xarray.DataArray([0, 0], {"time": pd.date_range(START, periods=2, freq="5s")})
    assert stopwatch().run({"tick": array}).x[:, 0].tolist() == [0, 5]


@pytest.mark.parametrize(
    ("start", "stamp", "error", "message"),
    [
        (0.0, START, TypeError, "must be in seconds"),
        (START, 1.0, TypeError, "must be in dates"),
        (START, START.tz_localize("UTC"), TypeError, "no time zone"),
        (START.tz_localize("UTC").to_pydatetime(), START.to_pydatetime(), TypeError, "a time zone"),
        (0.0, np.nan, ValueError, "missing"),
        (START, pd.NaT, ValueError, "missing"),
        (START, np.datetime64("NaT", "ns"), ValueError, "missing"),
        (START, "2026-12-20", TypeError, "parse it first"),
        (START, datetime.datetime(9999, 1, 1), ValueError, "1678 to 2261"),
        (START, np.datetime64("9999-01-01T00:00:00"), ValueError, "1678 to 2261"),
    ],
)
def test_a_stamp_of_another_clock_is_refused(start, stamp, error, message):
    with pytest.raises(error, match=message):
        stopwatch(time=start).add("tick", 0, time=stamp)
    with pytest.raises(error, match=message):
        stopwatch(time=start).run({"tick": ([stamp], [0])})


def test_a_first_sample_that_fails_does_not_start_the_clock():
    fusion = stopwatch()
    with pytest.raises(ValueError, match="infinity"):
        fusion.add("tick", np.inf, time=5.0)
    assert fusion.time is None
    assert len(fusion.run({"tick": ([], [])}).x) == 0
    fusion.add("tick", 0, time=START)
    assert fusion.time == START


def test_a_frame_has_the_index_of_the_measurements():
    index = pd.date_range(START, periods=9, freq="100ms", tz="UTC", name="when")
    zs = pd.DataFrame(corridor_measurements(9), index=index)
    kf = kb.KalmanFilter(**corridor())
    for out in (kf.smooth(zs), pickle.loads(pickle.dumps(kf.run(zs)))):
        frame = out.to_frame(["e", "n", "ve", "vn"])
        assert frame.index.identical(index)
        assert_array_equal(frame[["e", "n", "ve", "vn"]], out.x)
        assert_array_equal(frame["ve_std"] ** 2, np.sqrt(out.P[:, 2, 2]) ** 2)
        assert list(frame)[8:] == ["nis", "log_likelihood", "status", "active"]
        assert_array_equal(frame["status"], out.status)
        assert list(vars(out)) == ["x", "P", "nis", "log_likelihood", "status", "active"]
    assert list(out.to_frame(std=False, status=False)) == ["x0", "x1", "x2", "x3"]
    assert list(kf.run(zs, keep="nis").to_frame()) == ["nis"]
    assert kf.run(zs.to_numpy()).to_frame().index.tolist() == list(range(9))
    with pytest.raises(ValueError, match="each of 4 states"):
        out.to_frame(["e", "n"])
    with pytest.raises(ValueError, match="must differ"):
        out.to_frame(["e", "n", "nis", "vn"])


def test_a_banks_frame_is_by_id_and_step():
    bank = kb.FilterBank(kb.KalmanFilter(**corridor()), x=np.zeros((3, 4)))
    bank.remove([0])
    Z = np.random.default_rng(0).normal(size=(2, 5, 2))
    out = bank.run(xarray.DataArray(Z, {"t": np.arange(5) / 10}, ("track", "t", "axis")))
    frame = out.to_frame()
    assert out.to_frame(index=list("abcde")).index[1] == (bank.ids[0], "b")
    for row, track in enumerate(bank.ids):
        assert_array_equal(frame.loc[track].iloc[:, :4], out.x[row])
        assert frame.loc[(track, 0.2), "nis"] == out.nis[row, 2]


def test_a_quaternion_has_the_deviations_of_a_rotation():
    kf = kb.ExtendedKalmanFilter(
        f=lambda x: x, Q=0, x=[0, 1, 0, 0, 0, 0], P=[1, 4, 9, 16, 25], space=kb.Quaternion(1)
    )
    row = kf.run([None]).to_frame(list("awxyzb"), status=False).iloc[0, 6:]
    assert list(row.index) == ["a_std", *(f"rotation_{axis}_std" for axis in "xyz"), "b_std"]
    assert row.tolist() == pytest.approx([1, 2, 3, 4, 5])
