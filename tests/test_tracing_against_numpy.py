"""A traced function gives NumPy's value or refuses, and its Jacobian is the limit."""

import warnings

import numpy as np
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

import kalbound as kb

X = np.array([0.7, -1.3, 2.1])
INF = np.inf
with warnings.catch_warnings():
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    MATRIX = np.matrix([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]])
MASKED = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def evaluate(source, x=X):
    function = eval(f"lambda x: {source}", dict(globals()))
    with np.errstate(all="ignore"):
        return function, function(np.array(x))


def assert_as_numpy(source, x=X):
    function, wanted = evaluate(source, x)
    found = kb.trace(function)(x)
    assert np.shape(found) == np.shape(wanted)
    np.testing.assert_allclose(found, np.asarray(wanted, float), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "source",
    [
        "np.sum([x[0] > 0, x[1] > 0, x[2] > 0])",
        "np.mean([x[0] > 0, x[1] > 0, x[2] > 0])",
        "np.cumsum([x[0] > 0, x[1] > 0, x[2] > 0])",
        "(x[0] > 0) + (x[2] > 0)",
        "(x > 0) @ (x > 0)",
        "np.array([x[0] > 0, x[2] > 0], dtype=float) + (x[0] > 0)",
        "np.stack([x[0] > 0, x[1]])[0] + (x[0] > 0)",
        "np.prod(x > -5) + (x[0] > 0)",
        "np.any(x[:1])",
        "np.diff(x > 0)",
        "np.nan_to_num(np.log(x))",
        "np.nan_to_num([np.log(x[1]), 1 / (x[0] - 0.7), -1 / (x[0] - 0.7)], nan=5, posinf=7)",
        "np.interp(x, [-INF, 0, 1, INF], [1, 2, 3, 4])",
        "np.interp(x, [-INF, INF], [1, 1])",
        "np.interp(x, [-2, 0.7, 3], [-INF, 1, INF])",
        "MATRIX @ x",
        "(MATRIX @ x)[0]",
        "(x[0] * MATRIX) ** 2",
        "np.dot(MATRIX, x) * MATRIX",
        "MATRIX * x[:, None]",
        "x * np.ma.array([1, 2, 3])",
        "np.dot(MASKED, x)",
    ],
)
def test_numpys_value(source):
    assert_as_numpy(source)


@pytest.mark.parametrize(
    "source",
    [
        "np.add.reduce([x[0] > 0, x[1] > 0, x[2] > 0])",
        "x * MATRIX",
        "np.sum(x * MASKED)",
        "MASKED * x",
        "x[0] + MASKED[1]",
    ],
)
def test_a_refusal(source):
    with pytest.raises(kb.TraceError):
        kb.trace(evaluate(source)[0])(X)


# Every expression has three entries, of numbers or of conditions.
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ["+", "-", "*", "/", "<", ">=", "==", "!=", "&", "|", "^"]),
    *(f"np.{name}({{}}, {{}})" for name in ["minimum", "maximum", "logical_or", "cross"]),
    *(f"np.{name}({{}})" for name in ["abs", "square", "nan_to_num", "cumsum", "cumprod", "flip"]),
    *(f"np.{name}(1.0 * {{}})" for name in ["sin", "tanh", "sqrt", "log", "floor", "ceil", "sign"]),
    *(
        f"np.stack([np.{name}({argument})] * 3)"
        for name in ["sum", "mean", "prod", "max", "any", "all", "var", "linalg.norm"]
        for argument in ["{}", "list({})", "{}[:1]"]
    ),
    "np.where({}, {}, {})",
    "np.clip({}, {}, {})",
    "np.array([{}[0], {}[1], {}[2]])",
    "np.array(list({}), dtype=float)",
    "np.concatenate([np.diff({}), {}[:1]])",
    "(np.outer({}, {}) @ {})",
    "np.interp({}, [-INF, 0, 1, 1, 2], [3, 1, 2, -1, 0])",
    "({} % 0.75)",
    "({} // 0.75)",
    "({} ** 3)",
    "{}.astype(float)",
    "(~{})",
]
LEAVES = ["x", "x[::-1]", "(x > 0)", "(x < 1)", "np.array([2, 0.5, -1])", "(X > 0)"]
expressions = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.sampled_from(FORMS).flatmap(
        lambda form: st.tuples(*[inner] * form.count("{}")).map(lambda parts: form.format(*parts))
    ),
    max_leaves=6,
)


@seed(1)
@given(st.lists(expressions, min_size=3, max_size=3))
def test_random_expressions(sources):
    for source in sources:
        # Adding a condition shows whether the result is a number or a condition.
        for whole in (source, f"{source} + (x < 5)"):
            try:
                _, wanted = evaluate(whole)
            except TypeError:  # NumPy refuses
                continue
            if np.isfinite(wanted).all():
                try:
                    assert_as_numpy(whole)
                except kb.TraceError:
                    continue


@pytest.mark.parametrize(
    "source",
    [
        "1 / (1 + np.exp(-1000 * x))",
        "(1 + np.exp(-1000 * x)) ** -0.5",
        "1 / (1 + 10 ** (-1000 * x))",
        "2 / (np.expm1(-2000 * x) + 2) - 1",
        "1 / np.cosh(1000 * x) ** 2",
        "x / np.sinh(1000 * x)",
        "np.exp(-np.exp(-1000 * x))",
        "np.tanh(np.exp(-1000 * x))",
        "np.arctan(np.sinh(1000 * x))",
        "np.log1p(np.exp(1000 * x))",
        "np.log1p(1 / (1 + np.exp(-1000 * x)))",
    ],
)
def test_a_saturated_function_is_level(source):
    traced = kb.trace(evaluate(source)[0])
    # Near -0.705 the exponential is still finite, and its slope is not.
    for x in (-1, -0.705, -0.353, -0.307, -1e6):
        assert abs(traced.jacobian([x])[0, 0]) < 1e-60


@pytest.mark.parametrize(
    ("source", "slope"),
    [
        ("x * np.sqrt(x)", 0),
        ("np.sin(x) * x**0.3", 0),
        ("x * np.linalg.norm(x)", 0),
        ("x * (2 + np.cbrt(x))", 2),
        ("x * np.sqrt(x) * np.sqrt(x)", 0),
        ("x / (4 + np.sqrt(x))", 0.25),
        ("x * np.arccos(1 - x)", 0),
        ("np.exp(-1 / x**2)", 0),
    ],
)
def test_a_zero_factor_tames_a_steep_one(source, slope):
    assert kb.trace(evaluate(source)[0]).jacobian([0.0])[0, 0] == slope


@pytest.mark.parametrize(
    "source",
    [
        "np.sqrt(x)",
        "np.cbrt(x) * np.cbrt(x)",
        "(x + 1) * np.sqrt(x)",
        "np.sqrt(x) / (1 + np.sqrt(x))",
        "1 / (1 + np.exp(x) / np.sqrt(x))",
        "1 / (1 + np.exp(-np.log(x) / 2))",
    ],
)
def test_an_infinite_slope_is_not_hidden(source):
    assert not np.isfinite(kb.trace(evaluate(source)[0]).jacobian([0.0])[0, 0])


def test_a_filter_takes_the_row_that_a_matrix_product_gives():
    kf = kb.ExtendedKalmanFilter(f=kb.trace(lambda x: MATRIX @ x), x=X, P=1, Q=0)
    assert kf.predict() == pytest.approx(np.asarray(MATRIX) @ X)


def test_a_bank_steps_through_a_saturated_function():
    f = kb.trace(lambda x: x + 1 / (1 + np.exp(-1000 * x)))
    kf = kb.ExtendedKalmanFilter(f=f, H=1, x=[-1], P=1, Q=0, R=1)
    bank = kb.FilterBank(kf, x=np.full((9, 1), -1.0))
    assert bank.step(np.full((9, 1), -3.0)) == pytest.approx(-2)


@pytest.mark.parametrize(
    "source",
    [
        "np.ones((900, 900)) @ x",
        "np.dot(x, np.ones((900, 900)))",
        "np.einsum('ij,j', np.ones((2000, 900)), x)",
        "np.tensordot(np.ones((900, 900)), x, 1)",
        "np.outer(x, np.ones(2000))",
        "np.kron(x, np.ones(2000))",
        "x * np.ones((2000, 1))",
        "np.convolve(x, np.ones(5000))",
    ],
)
def test_an_oversized_trace_is_refused_before_it_is_recorded(source):
    function, _ = evaluate(source, np.ones(900))
    tapes = []
    with pytest.raises(kb.TraceError, match="at most 1000000 operations"):
        kb.trace(lambda x: tapes.append(x[0].tape) or function(x), x=np.ones(900))
    assert len(tapes[0].operations) < 10_000
