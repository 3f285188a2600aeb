"""Models as people write them, against the same function on numbers and its differences."""

import abc
import copy
import dataclasses
import enum
import functools
import importlib
import math
import pickle
import sys
import threading
import types
from math import atan2, cos, pi, sin
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import sympy
from numpy import zeros
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb

POINTS = np.random.default_rng(1).uniform(-4, 4, (12, 4))
BASE = np.eye(4)
ANCHORS = np.random.default_rng(2).uniform(-3, 3, (20, 2))


def assert_traces(function, points=POINTS):
    traced = kb.trace(function)
    for x in points:
        wanted = np.asarray(function(x.copy()), float)
        assert np.shape(traced(x)) == wanted.shape
        assert_allclose(traced(x), wanted, rtol=1e-11, atol=1e-12)
        slopes = [
            np.subtract(function(x + step), function(x - step), dtype=float).ravel() / 2e-6
            for step in 1e-6 * np.eye(len(x))
        ]
        assert_allclose(traced.jacobian(x), np.transpose(slopes), rtol=1e-6, atol=1e-7)
    return traced


def wrap_by_if(angle):
    if angle > pi:
        angle -= 2 * pi
    elif angle < -pi:
        angle += 2 * pi
    return angle


def wrap_by_remainder(angle):
    angle = angle % (2 * np.pi)
    if angle > np.pi:
        angle -= 2 * np.pi
    return angle


def wrap_by_while(angle):
    while angle > math.pi:
        angle -= 2.0 * math.pi
    while -math.pi >= angle:
        angle = angle + 2.0 * math.pi
    return angle


def turns(x, dt=0.1):
    px, py, heading, rate = x
    if abs(rate) < 1:
        return np.array([px + dt * cos(heading), py + dt * sin(heading), heading, rate])
    after = heading + rate * dt
    px += (sin(after) - sin(heading)) / rate
    py += (cos(heading) - cos(after)) / rate
    return np.array([px, py, wrap_by_if(after), rate])


def wraps_in_place(x):
    x *= 9
    while x[2] >= pi:
        x[2] -= 2 * pi
    while x[2] < -pi:
        x[2] += 2 * pi
    return x


def sees_anchors(x):
    z = []
    for ax, ay in ANCHORS:
        z.append(math.sqrt((ax - x[0]) ** 2 + (ay - x[1]) ** 2))
        z.append(wrap_by_if(atan2(ay - x[1], ax - x[0]) - x[2]))
    return np.array(z)


def fills_matrices(x):
    F, G, u = np.eye(4), np.identity(4) * 2, zeros((4, 1))
    F[0, 2] = F[1, 3] = x[0]
    G[:2, 2:] = [[math.cos(x[1]), 0], [1, x[2]]]
    u[1], u[2, 0] = x[3], x[2] > 0
    out = np.empty(4)
    out[:] = 1
    out += (F @ G @ (x.reshape(4, 1) + u)).ravel()
    return out


def fills_other_arrays(x):
    a, b, c = BASE.copy(), np.diag([1.0, 2, 3, 4]), np.array([[1, 0, 0, 0]] * 4, dtype=float)
    d, e, f = 2 * BASE, copy.deepcopy(BASE), np.zeros_like(x, dtype=float)
    a[0, 1], b[1, 2], c[2, 3], d[3, 0], e[0, 3], f[0] = x[0], x[1], x[2], x[3], x[0], x[1]
    np.fill_diagonal(c, x)
    return a @ b @ c @ d @ e @ f


def writes_through_views(x):
    a = np.zeros((2, 3))
    np.fill_diagonal(a, 2.0)
    flat, turned, same = np.ravel(a), np.transpose(a), np.asarray(a, dtype=float)
    flat[1], turned[2, 1], same[1, 0] = x[0], x[1], x[2]
    b = np.array(a)
    b[0, 0] = x[3]
    return np.concatenate([a, b])


def mixes_in_constants(x):
    A = np.zeros((4, 4))
    A[0, 1] = 0.5
    F = scipy.linalg.expm(A) + np.linalg.cholesky(4 * np.eye(4))
    F[3, 0] = x[1]
    F[np.eye(4) > 0] += x[np.ones(4).astype(int)]
    return F @ x + scipy.linalg.block_diag(np.eye(2), F[2:, :2]) @ x


def imports_inside(x):
    import math as m

    import numpy
    from numpy.linalg import inv

    y = numpy.ones(2)
    y[0] = m.exp(x[0] / 4)
    return inv([[9, x[1]], [x[2], 5]]) @ y


def joins_conditions(x):
    if (x[0] > 0 and not x[1] > 1) or -1 < x[2] < 1:
        return x[:2]
    return (x[3] if x[3] else 1.0, 2) if all(v < 3 for v in x) else [0, x[0] * x[1]]


def masks(x):
    x[x < 0] = 0.5
    x[x > 3] *= 2
    return x


def catches(x):
    try:
        return math.sqrt(x[0]) + math.acos(x[1] / 3)
    except ValueError:
        return x[2]


def clamp_in_place(v):
    if v[0] > 1:
        v[0] = 1
    return v[0]


def first_half_if_positive(v):
    return v[:2] if v[0] > 0 else v[2:]


def side_of(value):
    return 1 if value > 0 else 0


def has_helpers_that_share(x):
    first = clamp_in_place(x)
    first_half_if_positive(x)[1] = 7
    return x * first + BASE[side_of(x[2])]


def normalized(q):
    norm = np.linalg.norm(q)
    return np.array([1.0, 0]) if norm < 2 else q / norm


def checks_types(x):
    scale = 2 if isinstance(x[0], float) and np.isscalar(x[1]) else 3
    return np.array([float(x[0]), np.float64(x[1]) * scale], dtype=float).astype(float)


class Mode(enum.Enum):
    SLOW = 1
    FAST = 2


class Limits(NamedTuple):
    low: float
    high: float


@dataclasses.dataclass(frozen=True, slots=True)
class Turn:
    angle: float

    def __matmul__(self, v):
        R = np.eye(2)
        R[0, 1], R[1, 0] = -math.sin(self.angle), math.sin(self.angle)
        return R @ v


class Model(abc.ABC):
    @abc.abstractmethod
    def f(self, x): ...

    def drag(self, v):
        return math.tanh(v)


class Vehicle(Model):
    def __init__(self):
        self.mode, self.limits, self.mount = Mode.FAST, Limits(-1, 2), Turn(0.3)
        self.options = {"wrap": wrap_by_remainder, "more": types.SimpleNamespace(shape=math.cos)}

    @functools.cached_property
    def gain(self):
        return np.ones(2)

    @staticmethod
    def bend(v):
        return math.atan(v)

    def drag(self, v):
        return 2 * super().drag(v) if self.mode is Mode.FAST else 0

    def f(self, x):
        speed = min(max(self.drag(x[2]), self.limits.low), self.limits.high)
        rest = [self.options["wrap"](x[3]), self.options["more"].shape(Vehicle.bend(speed))]
        return np.r_[self.gain * (self.mount @ (Turn(x[3]) @ x[:2])), rest]

    __call__ = f


def closure_of(shape):
    return lambda x, other=math.cos: shape(x[0]) * other(x[1])


@pytest.mark.parametrize(
    "function",
    [
        turns,
        wraps_in_place,
        sees_anchors,
        fills_matrices,
        fills_other_arrays,
        writes_through_views,
        mixes_in_constants,
        imports_inside,
        joins_conditions,
        masks,
        catches,
        has_helpers_that_share,
        checks_types,
        Vehicle().f,
        Vehicle(),
        closure_of(math.sin),
        functools.partial(turns, dt=0.7),
        lambda x: [wrap_by_while(20 * v) for v in x],
        lambda x: [normalized(x[:2] + shift) for shift in ANCHORS],
        lambda x: [min(x), max(x[0], 1, x[1]), max(abs(v) for v in x), min(x, key=abs)],
        lambda x: np.sort(x[:3]) + sorted(x[:3])[1] + x[np.argmax(x[:3])] + int(x[0] > 0),
        lambda x: np.clip([math.sin(x[0]), x[1]], 0, 1) + np.logical_and([x[0], 0], 2),
        lambda x: [*np.round(x, 1), round(x[0]), *np.fmod(x, -1.5), *np.isclose(x, 1, atol=2)],
        lambda x: [math.log(abs(x[0]), 3), math.hypot(*x), math.dist(x[:2], x[2:]), math.fsum(x)],
        lambda x: [math.pow(2, x[0]), math.prod(x), math.isclose(x[0], x[1], rel_tol=0.5)],
    ],
)
def test_a_model(function):
    assert_traces(function)


UNARY = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p log2 log10 "
    "sqrt fabs floor ceil trunc degrees radians isnan isinf isfinite"
)


@pytest.mark.parametrize("name", UNARY.split())
def test_a_function_of_math(name):
    shift = {"acosh": 2, "log": 1, "log2": 1, "log10": 1, "sqrt": 1}.get(name, 0)
    function = getattr(math, name)
    assert_traces(lambda x: function(x[0] + shift), np.array([[-0.7], [0.4]]))


@pytest.mark.parametrize(
    "function",
    [
        math.copysign,
        math.fmod,
        math.remainder,
        math.atan2,
        min,
        max,
        lambda a, b: round(a / b) if b else 0,
        lambda a, b: wrap_by_while(a * pi),
    ],
)
def test_ties_and_signs(function):
    traced = kb.trace(lambda x: function(x[0], x[1]))
    for a in (-5, -3, -2, -1, 0, 1, 2, 3, 4, 5, 7):
        for b in (-2, 2):
            assert traced([a, b]) == function(a, b)


def test_min_and_max_keep_pythons_nan_and_the_slope_at_a_limit():
    def clamp(x):
        return [max(0, min(x[0], 1)), min(max(x[0], 0), 1)]

    traced = kb.trace(clamp)
    assert_array_equal(traced([np.nan]), clamp([np.nan]))
    assert_array_equal([traced.jacobian([0]), traced.jacobian([1])], np.ones((2, 2, 1)))


def test_ten_independent_ifs():
    def f(x):
        for i in range(10):
            if x[i] > 0:
                x[i] = 0
        return x

    traced = assert_traces(f, np.random.default_rng(3).normal(size=(3, 10)))
    (recording,) = traced.__getstate__()["recordings"].values()
    assert len(recording[1]) < 50


def test_a_condition_is_decided_once():
    def f(x):
        total = 0
        for i in range(12):
            if x[0] > x[1]:
                total += x[2]
            if not x[1] < x[0] or x[0] <= x[1]:
                total += 1
            if x[3] < i / 2 - 3:  # 13 cases, and not 2**12
                total *= 0.9
        return total

    assert_traces(f, POINTS[:4])


def test_a_case_that_only_nan_reaches_may_be_left_out():
    def f(x):
        if x[0] >= 0:
            scale = 2
        if x[0] < 0:
            scale = 3
        if x[1] > x[2]:
            return scale * x
        if x[1] <= x[2]:
            return -scale * x

    assert np.isnan(assert_traces(f)([np.nan, 1, 2, 3])).all()


def test_a_branch_that_raises_gives_nan_and_stops_a_filter():
    def h(x):
        assert x[0] < 10
        if x[0] <= 0:
            raise ValueError(f"behind the camera: {x[0]:.2f}")
        return 1 / x

    traced = assert_traces(h, np.array([[0.5], [9.0]]))
    assert np.isnan([traced([-1]), traced([11])]).all()
    kf = kb.ExtendedKalmanFilter(F=1, h=traced, Q=0, R=1, x=[-1], P=1)
    with pytest.raises(ValueError, match="h returned NaN"):
        kf.update(1.0)


def test_a_function_that_always_raises_keeps_its_error():
    def f(x):
        raise KeyError("left" if x[0] > 0 else "right")

    with pytest.raises(KeyError, match="left"):
        kb.trace(f, x=[0.0])


def test_a_time_step_is_checked_only_on_its_branch():
    F = kb.models.constant_velocity(axes=1).F
    traced = kb.trace(lambda x, dt: F(dt) @ x if x[0] > 0 else x)
    assert_array_equal([traced([1, 2], dt=3), traced([-1, 2], dt=-3)], [[7, 2], [-1, 2]])
    with pytest.raises(ValueError, match="negative"):
        traced([1, 2], dt=-3)


def test_a_traced_function_inside_another_branches_too():
    inner = kb.trace(turns)
    outer = kb.trace(lambda x: inner(inner(x)))
    assert_allclose([outer(x) for x in POINTS], [turns(turns(x)) for x in POINTS], rtol=1e-12)


def test_a_stored_filter_with_branches_runs_as_the_callbacks_do():
    def Q(dt):
        noise = np.eye(4)
        noise[3, 3] = max(dt, 0.1) if dt < 1 else 1
        return noise / 100

    def filter_of(wrap):
        return kb.ExtendedKalmanFilter(f=wrap(turns), Q=wrap(Q), H=BASE, R=1, x=POINTS[0], P=1)

    stored = pickle.loads(pickle.dumps(filter_of(kb.trace)))
    wanted = filter_of(lambda function: function).run(POINTS, dt=0.2)
    assert_allclose(stored.run(POINTS, dt=0.2).x, wanted.x, atol=1e-8)


def test_plain_numpy_is_run_once_on_its_own_objects():
    calls = []
    traced = kb.trace(lambda x: calls.append(np.eye(2).dtype) or 2 * x)
    assert_array_equal(traced([1, 2]), [2, 4])
    assert calls == [np.float64]


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6])
def test_linear_algebra_pivots_for_every_value(n, rng):
    b = rng.normal(size=(n, 2))

    def f(x):
        A = x.reshape(n, n)
        parts = np.linalg.solve(A, b), np.linalg.solve(A, A[0]), np.linalg.inv(A)
        return np.concatenate([*map(np.ravel, parts), [np.linalg.det(A)]])

    orders = [rng.permutation(n) for _ in range(4)]
    matrices = [
        np.eye(n)[order] + noise * rng.normal(size=(n, n)) for order in orders for noise in (0, 0.1)
    ]
    assert_traces(f, np.reshape(matrices, (-1, n * n)))


def test_a_fixed_matrix_solves_for_a_traced_vector():
    assert_traces(lambda x: np.linalg.solve(BASE[::-1] + 0.1, x), POINTS[:2])


@pytest.mark.parametrize(
    "A", [[[0, 1, 2], [0, 3, 5], [0, 1, 7]], [[1, 2, 3], [2, 4, 1], [4, 8, 0]]]
)
def test_a_singular_matrix_has_the_slope_of_its_determinant_and_no_inverse(A):
    det = kb.trace(lambda x: np.linalg.det(x))
    assert det(A) == 0
    assert_array_equal(det.jacobian(A).reshape(3, 3), np.array(sympy.Matrix(A).adjugate().T, float))
    assert not np.isfinite(kb.trace(lambda x: np.linalg.inv(x))(A)).all()


def test_a_singular_matrix_can_be_caught():
    def f(x):
        try:
            return np.linalg.inv(x.reshape(2, 2))
        except np.linalg.LinAlgError:
            return np.eye(2)

    assert_array_equal(assert_traces(f, POINTS[:2])([1, 2, 2, 4]), np.eye(2))


ELSEWHERE = """
import math
import numpy as np
from math import cos

def rot(angle):
    R = np.eye(2)
    R[0, 0], R[0, 1] = cos(angle), -math.sin(angle)
    return R if angle > 0 else R.T
"""


@pytest.fixture
def utils(tmp_path, monkeypatch):
    (tmp_path / "model_utils.py").write_text(ELSEWHERE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("model_utils")
    del sys.modules["model_utils"]


def test_helpers_from_another_module(utils):
    def f(x):
        from model_utils import rot

        return utils.rot(x[0]) @ rot(x[1]) @ x[2:]

    assert_traces(f)


def test_nothing_is_patched_during_a_trace_or_after(utils):
    vehicle = Vehicle()
    owners = [np, np.linalg, math, utils, sys.modules["builtins"], Vehicle, vehicle]

    def contents():
        return [dict(vars(owner)) for owner in owners] + [dict(globals())]

    vehicle.f(POINTS[0])  # fills its cache
    before, seen = contents(), []

    def look():
        now = contents()
        is_same = all(b[name] is a[name] for a, b in zip(before, now, strict=True) for name in a)
        seen.append((is_same, utils.rot(1.0).dtype))

    @functools.lru_cache(maxsize=0)  # which the trace calls as it is
    def look_from_another_thread():
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()

    def f(x):
        y = utils.rot(x[0]) @ vehicle.f(x)[:2]
        look_from_another_thread()
        return y

    kb.trace(f, x=POINTS[0])
    look()
    assert len(seen) > 2
    assert set(seen) == {(True, np.dtype(float))}
    assert Model.__subclasses__() == [Vehicle]
