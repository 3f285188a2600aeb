"""Masks, timedeltas, rows, sparse matrices and labelled arrays, against their plain equals."""

import collections
import datetime

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

import kalbound as kb
from support import assert_close, corridor, corridor_measurements

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

SECOND = np.timedelta64(1, "s")


def make(**changes):
    return kb.ExtendedKalmanFilter(**{**corridor(), **changes})


def make_bank(tracks):
    return kb.FilterBank(make(), x=np.zeros((tracks, 4)))


def masked(values):
    return np.ma.array(np.nan_to_num(values, nan=1e3), mask=np.isnan(values))


def clock(f=lambda x, dt: x + dt):
    """Its state is the sum of the time steps."""
    return kb.ExtendedKalmanFilter(f=f, F=None, H=1, Q=0, R=1, x=0, P=1)


class Rows:
    """The least that NumPy takes for a sequence."""

    def __init__(self, rows):
        self.rows = list(rows)

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.rows[index]


class Variable:
    """Like netCDF's, which hands NumPy a masked array."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


MASKED_FORMS = [
    list,
    collections.deque,
    Rows,
    Variable,
    lambda array: [collections.deque(row) for row in array],
    lambda array: da.from_array(array, chunks=2),
    lambda array: list(da.from_array(array, chunks=2)),
]


@pytest.mark.parametrize("form", MASKED_FORMS)
def test_a_mask_means_missing_in_any_container(form):
    zs = corridor_measurements(5)
    zs[1], zs[3, 0] = np.nan, np.nan
    assert_array_equal(make().run(form(masked(zs))).x, make().run(zs).x)
    assert_array_equal(make_bank(5).step(form(masked(zs))), make_bank(5).step(zs))


@pytest.mark.parametrize("form", MASKED_FORMS)
def test_a_mask_is_refused_where_nothing_can_be_missing(form):
    with pytest.raises(ValueError, match="R must not have masked entries"):
        make().step([1, 2], R=form(masked([[1, np.nan], [np.nan, 1]])))


def test_a_lazy_dask_run_sees_the_masks(rng):
    Z = np.where(rng.random((5, 6, 2)) < 0.3, np.nan, rng.normal(size=(5, 6, 2)))
    lazy = make_bank(5).run(da.from_array(masked(Z), chunks=(2, 4, 1)))
    assert_close(lazy.x.compute(), make_bank(5).run(Z).x)


@pytest.mark.parametrize("form", [lambda array: array, list, Variable, da.from_array])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_callback_gets_nan_for_a_masked_input(form, dtype):
    kf = clock(lambda x, u: x + np.nansum(u))
    u = masked([[1, np.nan], [np.nan, np.nan], [2, 4]]).astype(dtype)
    assert_array_equal(kf.run([None] * 3, u=form(u)).x[:, 0], [1, 1, 7])
    assert kf.predict(u=form(u[0])) == 8
    assert kf.predict(u=np.ma.masked) == 8


def test_an_input_that_is_no_array_reaches_a_callback_as_it_is():
    looped = []
    looped.append(looped)
    for value in (collections.deque([1.0]), {"a": 1}, "text", [[1], []], looped):
        seen = []
        clock(lambda x, log, seen=seen: seen.append(log) or x).predict(log=value)
        assert seen[0] is value


TIME_STEPS = [0.0, 1.5, 90.0]
AS_NUMPY = np.array([0, 1500, 90_000], "m8[ms]")


@pytest.mark.parametrize(
    "dt",
    [
        AS_NUMPY,
        AS_NUMPY.astype("m8[ns]"),
        AS_NUMPY.astype("m8[500ms]"),
        AS_NUMPY.tolist(),
        list(AS_NUMPY),
        collections.deque(AS_NUMPY),
        np.ma.array(AS_NUMPY),
        pd.Series(AS_NUMPY),
        pd.TimedeltaIndex(AS_NUMPY),
        list(pd.TimedeltaIndex(AS_NUMPY)),
        xr.DataArray(AS_NUMPY),
        [0.0, np.timedelta64(1_500_000_000, "ns"), 90.0],
        [0, np.timedelta64(1_500_000_000, "ns"), 90],
        [np.timedelta64(0), pd.Timedelta("1.5s"), datetime.timedelta(minutes=1.5)],
        np.array([0.0, np.timedelta64(1_500_000_000, "ns"), 90], object),
    ],
    ids=lambda dt: type(dt).__name__,
)
def test_a_timedelta_is_its_seconds(dt):
    times, traced = np.cumsum(TIME_STEPS), kb.trace(lambda x, dt: x + dt)
    for build in (clock, lambda: clock(traced)):
        assert_array_equal(build().run([None] * 3, dt=dt).x[:, 0], times)
        kf = build()
        assert_array_equal([kf.predict(dt=one)[0] for one in dt], times)
    bank = kb.FilterBank(clock(traced), x=np.zeros((3, 1)))
    assert_array_equal(bank.predict(dt=dt)[:, 0], TIME_STEPS)
    assert traced(0, dt=dt[1]) == 1.5


@pytest.mark.parametrize("wrap", [lambda f: f, kb.trace])
def test_the_edges_of_timedeltas(wrap):
    kf = clock(wrap(lambda x, dt: x + dt))
    assert kf.predict(dt=pd.Timedelta(1, "ns")) == 1e-9
    for dt, message in [
        (np.timedelta64(1, "M"), "dt is a timedelta64 that counts months"),
        ([1.0, np.timedelta64(1, "Y")], "months or years"),
        (np.timedelta64(5), "dt is a timedelta64 that has no unit"),
        ([np.timedelta64("NaT"), SECOND], "finite|NaN"),
        ([pd.NaT, pd.Timedelta("1s")], "finite|NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            kf.run([None, None], dt=dt)
    assert kf.x == 1e-9


def test_a_callback_gets_nan_for_nat():
    gaps = pd.Series(pd.to_datetime([0, 2, 5], unit="s")).diff()
    kf = clock(lambda x, dt: x + np.nan_to_num(dt, nan=100))
    assert_array_equal(kf.run([None] * 3, dt=gaps).x[:, 0], [100, 102, 105])
    assert [kf.predict(dt=dt)[0] for dt in gaps] == [205, 207, 210]
    assert clock(lambda x, dt: x + np.isnat(dt)).run([None] * 3, dt=gaps).x[-1] == 1


def test_rows_of_timedeltas_beside_rows_of_numbers():
    lags = [np.array([10**9, 2 * 10**9], "m8[ns]"), np.array([0.5, 0.25])]
    for wrap in (lambda f: f, kb.trace):
        kf = clock(wrap(lambda x, lags: x + np.sum(lags)))
        assert_array_equal(kf.run([None, None], lags=lags).x[:, 0], [3, 3.75])


def test_a_date_is_no_number():
    with pytest.raises(TypeError, match="datetime64"):
        clock().run([0.5, np.datetime64(5, "ns")], dt=1)


@pytest.mark.parametrize(
    ("dt", "seconds"),
    [
        (datetime.timedelta(seconds=2), lambda dt: dt.total_seconds()),
        (datetime.timedelta(seconds=2), lambda dt: dt.seconds + dt.microseconds / 1e6),
        (datetime.timedelta(seconds=2), lambda dt: min(dt, datetime.timedelta(1)).total_seconds()),
        (datetime.timedelta(seconds=2), lambda dt: (datetime.datetime(2020, 1, 1) + dt).second),
        (pd.Timedelta("2s"), lambda dt: dt / pd.Timedelta("1s")),
        (np.timedelta64(2000, "ms"), lambda dt: dt / SECOND),
        (np.timedelta64(2000, "ms"), lambda dt: (SECOND + dt) / SECOND - 1),
        (np.timedelta64(2000, "ms"), lambda dt: dt.astype(float) / 1000),
    ],
)
def test_a_callback_written_for_the_timedelta_itself_goes_on_working(dt, seconds):
    kf = clock(lambda x, dt: x + seconds(dt))
    assert kf.predict(dt=dt) == 2
    assert_array_equal(kf.run([None, None], dt=[dt, 2 * dt]).x[:, 0], [4, 8])


@pytest.mark.parametrize("dt", [pd.Timedelta("250ms"), np.timedelta64(250, "ms")])
def test_a_callback_can_use_a_timedelta_as_any_float(dt):
    def f(x, dt):
        x += np.array([[1, dt]]) @ [np.exp(-dt), dt**2 / 2] + dt * np.ones(1) + {0.25: 1}[dt]
        return x + np.clip(dt, 0, 0.1) + np.round(dt, 1) + (1 - dt) / dt + (dt > 0) + np.sqrt(dt)

    assert clock(f).predict(dt=dt) == clock(f).predict(dt=0.25)


def test_a_callback_can_still_divide_an_array_of_them_by_a_timedelta():
    assert clock(lambda x, lags: x + np.sum(lags / SECOND)).predict(lags=AS_NUMPY) == 91.5


def test_a_row_is_a_vector():
    expected = make(x=[0, 1, 0, 0], B=np.eye(4, 2)).step([3, 4], u=[1, 2])
    model = corridor()
    for wrap in (lambda f: f, kb.trace):
        kf = make(
            x=[[0, 1, 0, 0]],
            B=np.eye(4, 2),
            h=wrap(lambda x: x[None, :2]),
            H=None,
            constraints=kb.Bounds([model["constraints"][0].lower], [[1, 1, 0.6, 0.6]]),
        )
        assert_close(kf.step([[3, 4]], u=[[1, 2]]), expected)
    F = np.matrix(model["F"])
    assert_close(make(f=lambda x: F @ x, F=lambda x: F).step([3, 4]), make().step([3, 4]))
    zs = corridor_measurements(3)
    assert_array_equal(make().run(zs[:, None]).x, make().run(zs).x)
    assert_array_equal(make_bank(3).step(zs[:, None]), make_bank(3).step(zs))
    assert_array_equal(kb.constrain([[2, 0]], 1, kb.Bounds(-1, 1)).x, [1, 0])
    assert_close(kb.solve_qp(np.eye(2), [[-2, -2]], C=np.eye(2), d=[[1, 3]]).x, np.array([1, 2]))


def test_a_stored_row_of_limits_is_not_taken_for_one_step():
    zs, kf = corridor_measurements(9) + 2, make(constraints=kb.Bounds(upper=[[1, 1, 2, 2]]))
    x = np.vstack([kf.run(zs[:1]).x, kf.run(zs[1:]).x])
    assert_array_equal(x, make(constraints=kb.Bounds(upper=[1, 1, 2, 2])).run(zs).x)


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_sparse_matrices(sparse):
    circle = scipy.optimize.NonlinearConstraint(
        lambda x: x @ x, -np.inf, 1, jac=lambda x: sparse(2 * x[None])
    )
    assert_close(kb.constrain([3, 4], 1, circle).x, np.array([0.6, 0.8]), 1e-8)
    model = corridor()
    kf = make(F=sparse(model["F"]), Q=lambda: sparse(model["Q"]))
    assert_array_equal(kf.step([3, 4], H=sparse(model["H"])), make().step([3, 4]))


def test_xarray_in_a_bank_is_lazy_only_with_dask(rng):
    Z, R = rng.normal(size=(5, 6, 2)), rng.uniform(1, 2, (5, 1, 1)) * np.eye(2)
    bank, expected = make_bank(5), make_bank(5).run(Z, R=R).x
    lazy = bank.run(xr.DataArray(Z).chunk(dim_0=2), R=xr.DataArray(R))
    assert_close(lazy.x.compute(), expected)
    assert_array_equal(bank.run(xr.DataArray(Z), R=xr.DataArray(R)).x, expected)
    assert_array_equal(bank.x, expected[:, -1])
