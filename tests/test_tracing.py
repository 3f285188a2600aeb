"""Traced functions: values against NumPy, Jacobians against SymPy and differences."""

import pickle

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from support import assert_close

X = np.array([0.3, -0.7, 1.2, 0.5])
MATRIX = np.arange(12.0).reshape(3, 4) / 7


def unpacks(x):
    a, b, *rest = x
    return [a * b, *rest]


def assigns(x):
    y = x.copy()
    y[0] += x[1] ** 2
    y[2:] *= 3
    z = np.zeros_like(x)
    z[1::2] = y[:2]
    return y + z


def rotates(x):
    c, s = np.cos(x[0]), np.sin(x[0])
    return np.clip(np.array([[c, -s], [s, c]]) @ x[1:3], -1, 0.2)


FUNCTIONS = [
    unpacks,
    assigns,
    rotates,
    lambda x: -x + 2 * x[::-1] - x / (1 + x[0]) + 1 / x,
    lambda x: [x[0] ** 2, x[2] ** 1.7, 2 ** x[1], x[2] ** x[3], x[1] ** -3, x[0] ** 0.5],
    lambda x: np.stack([x[:2], x[2:]]).T.ravel(),
    lambda x: np.concatenate([x[[3, 0]], [1.0], np.hstack([x[1], x[2]]), np.r_[x[0], 2]]),
    lambda x: MATRIX @ x + np.dot(MATRIX, x) + x.dot(MATRIX.T),
    lambda x: [np.sum(x), x.sum(), sum(x), np.mean(x), np.prod(x), x @ x, np.max(x), x.min()],
    lambda x: np.outer(x, x).sum(axis=0) + np.cumsum(x) + np.diag(x) @ x,
    lambda x: np.cross(x[:3], x[1:]) + np.cross([0, 0, 1], x[:3]),
    lambda x: [np.linalg.norm(x), np.linalg.norm(x, 1), np.linalg.norm([x[0], 2.0])],
    lambda x: np.linalg.norm(MATRIX - x, axis=1),
    lambda x: (
        np.sin(x) + np.cos(x) * np.tan(x) + np.arctan(x) + np.arcsin(x / 2) * np.arccos(x / 2)
    ),
    lambda x: (
        np.sinh(x) * np.cosh(x) + np.tanh(x) + np.arcsinh(x) * np.arccosh(x + 2) + np.arctanh(x / 2)
    ),
    lambda x: np.arctan2(x, x[::-1]) + np.hypot(x, x[0]) + np.arctan2(1.0, x),
    lambda x: np.exp(x) + np.log(x + 1) + np.sqrt(x + 1) + np.log1p(x) * np.expm1(x) + np.cbrt(x),
    lambda x: np.abs(x) + abs(x[1]) + np.minimum(x, 0.4) * np.maximum(x, x[0] / 2) + np.sign(x),
    lambda x: np.clip(x, -0.5, [1, 1, 1, 0.4]) + x.clip(0, 1),
    lambda x: (
        np.where(x > 0.4, x**2, -x) + np.where((x[0] < 1) & ~(x[1] >= 0), 1, x) + (x != 0) * x
    ),
    lambda x: np.interp(x, [-0.5, 0, 0.4, 1], [1, 3, 2, 5]),
    lambda x: np.polyval([1, -2, 3], x) + np.polyval(x, 0.5),
    lambda x: (x * 10 + np.pi) % (2 * np.pi) + np.sinc(x) + np.degrees(x),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_what_models_are_written_with(function):
    traced = kb.trace(function)
    assert_close(traced(X), np.array(function(X.copy())), 1e-14)
    steps = 1e-6 * np.eye(4)
    differences = [(np.array(function(X + step)) - function(X - step)) / 2e-6 for step in steps]
    assert_close(traced.jacobian(X), np.transpose(differences), 1e-8)


# Each is written once, for NumPy and for SymPy alike, and is smooth everywhere.
UNARY = [
    lambda m, a: m.sin(a),
    lambda m, a: m.cos(a),
    lambda m, a: m.tanh(a),
    lambda m, a: m.exp(m.sin(a)),
    lambda m, a: m.log(1 + a * a),
    lambda m, a: m.sqrt(1 + a * a),
    lambda m, a: a**3,
    lambda m, a: -a,
]
BINARY = [
    lambda m, a, b: a + b,
    lambda m, a, b: a - b,
    lambda m, a, b: a * b,
    lambda m, a, b: a / (2 + m.cos(b)),
    lambda m, a, b: (2 + m.sin(a)) ** m.cos(b),
    lambda m, a, b: (sympy.atan2 if m is sympy else m.arctan2)(a, 2 + m.sin(b)),
]
leaves = st.sampled_from(
    [lambda x, j=j: x[j] for j in range(3)] + [lambda x, c=c: c + 0 * x[0] for c in (0, 1, -1, 2)]
)
expressions = st.recursive(
    leaves.map(lambda leaf: (leaf,)),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


def evaluate(expression, module, x):
    rule, *operands = expression
    return rule(module, *(evaluate(own, module, x) for own in operands)) if operands else rule(x)


@given(expressions, st.integers(0, 1000))
def test_random_expressions(expression, seed):
    x = np.random.default_rng(seed).uniform(-1, 1, 3)
    traced = kb.trace(lambda y: evaluate(expression, np, y))
    symbols = sympy.symbols("x:3", real=True)
    exact = evaluate(expression, sympy, symbols)
    point = dict(zip(symbols, map(sympy.Float, x), strict=True))
    gradient = [float(exact.diff(symbol).xreplace(point)) for symbol in symbols]
    assume(np.abs(gradient).max() < 1e3)
    assert_allclose(traced(x), evaluate(expression, np, x), rtol=1e-11, atol=1e-13)
    assert_allclose(traced.jacobian(x)[0], gradient, rtol=1e-9, atol=1e-11)


def test_the_branch_not_taken_leaks_no_nan():
    traced = kb.trace(lambda x: np.where(x > 0, np.sqrt(x) + np.log(x) + 1 / x, 2 * x))
    assert_array_equal(traced.jacobian([0.0, -1.0]), 2 * np.eye(2))


def test_a_norm_has_a_finite_slope_at_zero():
    assert_array_equal(kb.trace(np.linalg.norm).jacobian([0.0, 0.0]), [[0, 0]])


def test_captured_values_are_frozen():
    gain = np.array([2.0])
    traced = kb.trace(lambda x: gain * x, x=[0.0])
    gain[0] = 5
    assert traced([1.0]) == 2


def test_as_a_decorator_with_inputs_and_inside_another_trace():
    @kb.trace
    def move(x, dt, u=0.0):
        return x + dt * u

    assert_array_equal(move([1, 2], dt=2, u=[1, -1]), [3, 0])
    assert_array_equal(move([1, 2], dt=2), [1, 2])
    assert_array_equal(
        kb.trace(lambda x: move(x, dt=x[0], u=1.0)).jacobian([1, 2]), [[2, 0], [1, 1]]
    )


def test_a_traced_filter_is_stored_without_the_python_function(rng):
    kf = kb.ExtendedKalmanFilter(
        f=kb.trace(lambda x, dt, u: x + dt * np.sin(u)),
        h=kb.trace(lambda x: x @ x),
        Q=kb.trace(lambda dt: dt * np.eye(2)),
        R=1,
        x=[1, 2],
        P=1,
    )
    other = pickle.loads(pickle.dumps(kf))
    inputs = {"dt": rng.random(5), "u": rng.normal(size=(5, 2))}
    assert_array_equal(other.run(np.ones(5), **inputs).x, kf.run(np.ones(5), **inputs).x)


@pytest.mark.parametrize("column", range(2))
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_stored_operation_list_is_validated(column, value):
    state = kb.trace(lambda x: np.sin(x) * x, x=X).__getstate__()
    (recording,) = state["recordings"].values()
    recording[1][-1, column] = value
    with pytest.raises(pickle.UnpicklingError, match="invalid operation list"):
        kb.Traced.__new__(kb.Traced).__setstate__(state)


@pytest.mark.parametrize(
    "is_number",
    [np.isscalar, lambda v: isinstance(v, (int, float)), lambda v: isinstance(v, np.floating)],
)
def test_a_traced_value_passes_for_a_number(is_number):
    assert kb.trace(lambda x: x * (2 if is_number(x[0]) and not is_number(x) else 3))([1.0]) == 2
