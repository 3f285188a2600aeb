"""What cannot be traced is refused with the user's line, and with what to write."""

import inspect
import itertools
import linecache
import math
import random

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import kalbound as kb

X = np.array([0.3, -0.7, 1.2, 0.5])
TABLE = interp1d([-9, 0, 9], [1, 2, 4])
SHARED = np.eye(4)
GAIN = 2.0
TICKS = itertools.count()
HISTORY = []
RNG = np.random.default_rng(0)
calls = 0


def rotates(x):
    turn = Rotation.from_rotvec(x[:3])  # here
    return turn.apply(x[1:])


def exponentiates(x):
    A = np.zeros((2, 2))
    A[0, 1] = x[0]
    return expm(A)  # here


def fills_integers(x):
    y = np.zeros(4, int)
    y[0] = x[1]  # here
    return y


def fills_float32(x):
    y = np.zeros(4, np.float32)
    y += x  # here
    return y


def swallows(x):
    try:
        return SHARED[int(x[0])]  # here
    except TypeError:
        return SHARED[0]


def catches_division(x):
    try:
        return 1 / float(x[0])  # here
    except ZeroDivisionError:
        return 0


def changes_shape(x):
    if x[0] > 0:  # here
        return x
    return x[:2]


def fails_on_a_branch(x):
    if x[0] > 0:
        return x[7]  # here
    return x[0]


def halves(x):
    while x[0] > 1:  # here
        x[0] /= 2
    return x


def counts_turns(x):
    angle, turns = x[0], 0
    while angle > math.pi:  # here
        angle -= 2 * math.pi
        turns += 1
    return turns


def branches_too_often(x):
    return sum(1 if np.sin(k * x[0]) > 0 else 0 for k in range(1, 12))  # here


def counts_calls(x):
    global calls
    calls += 1  # here
    return math.sin(x[0]) * calls


def remembers(x):
    y = math.sin(x[0])
    HISTORY.append(y)  # here
    return y


def writes_into_a_global(x):
    SHARED[0, 2] = x[0]  # here
    return SHARED @ x


def ticks_on_a_rare_branch(x):  # here
    return x + next(TICKS) if x[0] > 100 else x


def tells_the_difference(x):  # here
    return math.sin(x[0]) * (2 if type(GAIN) is float else 3)


def asks_for_identity(x):
    is_far = float(x[0]) > 100
    return x if is_far is True else -x  # here


class Latch:
    gain = 1

    def f(self, x):
        if x[0] > 100:
            self.gain = 2  # here
        return self.gain * x

    def f_and_reset(self, x):
        y = self.f(x) * self.gain
        self.gain = 1
        return y


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (rotates, "Rotation.*rotation matrix"),
        (lambda x: Rotation.from_euler("z", x[0]).as_matrix(), "Rotation"),
        (lambda x: Rotation.from_quat(x).as_matrix(), "Rotation"),
        (lambda x: TABLE(x[0]), r"np\.interp"),
        (exponentiates, "expm.*series"),
        (lambda x: solve_ivp(lambda t, y: -y, (0, 1), x).y[:, -1], "Runge-Kutta"),
        (fills_integers, "dtype=float"),
        (fills_float32, r"float32.*np\.zeros"),
        (swallows, r"np\.interp"),
        (catches_division, "write an `if`"),
        (changes_shape, r"\(4,\) and \(2,\).*np\.where"),
        (lambda x: x[x > 0], r"np\.where"),
        (fails_on_a_branch, "IndexError.*correct it"),
        (halves, "more than 100 decisions.*`for`"),
        (counts_turns, "more than 100 decisions"),
        (branches_too_often, r"more than 1024 paths.*np\.where"),
        (counts_calls, "changes `calls`.*local variable"),
        (remembers, "changes `HISTORY`"),
        (writes_into_a_global, r"changes `SHARED`.*\.copy\(\)"),
        (Latch().f, "changes `gain`"),
        (ticks_on_a_rare_branch, "not do the same each time"),
        (tells_the_difference, "other results on numbers"),
        (lambda x: math.sin(x[0]) + np.random.normal(), "Q or R"),
        (lambda x: math.sin(x[0]) + RNG.normal(), "Q or R"),
        (lambda x: math.sin(x[0]) * (random.random() < 0.999), "Q or R"),
        (lambda x: (math.sin(x[0]) > 0) + (math.cos(x[0]) > 0), r"1\.0 \* \(a > b\)"),
        (lambda x: (x.tolist()[0] > 9) + (x.item(1) > 9) + max(x), r"1\.0 \* \(a > b\)"),
        (asks_for_identity, "write `if test:`"),
        (lambda x: np.arange(4)[x > 0].sum(), r"np\.where"),
        (lambda x: math.erf(x[0]), r"math\.erf.*arithmetic"),
        (lambda x: np.linalg.cholesky(np.diag(x)), "arithmetic"),
        (lambda x: np.linalg.inv(x[0] * np.eye(13)), "12 by 12.*blocks"),
        (lambda x: np.linalg.det(x[0] * np.eye(9)), "8 by 8.*blocks"),
        (lambda x: x * 1j, "real numbers"),
        (lambda x: None, "return floats"),
    ],
)
def test_a_refusal_names_the_line_and_what_to_write(function, advice):
    lines, first = inspect.getsourcelines(function)
    line = first + next((i for i, text in enumerate(lines) if "# here" in text), 0)
    with pytest.raises(kb.TraceError) as caught:
        kb.trace(function)(X)
    message, source = str(caught.value).split("\n")
    assert message.startswith(f"{__file__}, line {line}: ")
    assert source.strip() == linecache.getline(__file__, line).strip()
    caught.match(f": .*{advice}.*\n")


def test_a_branch_that_was_only_tried_changes_nothing():
    latch = Latch()
    for function in (latch.f, remembers, writes_into_a_global):
        with pytest.raises(kb.TraceError):
            kb.trace(function)(X)
    assert (latch.gain, HISTORY, SHARED.tolist()) == (1, [], np.eye(4).tolist())


def test_a_change_that_is_undone_does_not_leak_between_a_helpers_paths():
    latch = Latch()
    latch.gain = 1
    with pytest.raises(kb.TraceError, match="changes `gain`"):
        kb.trace(latch.f_and_reset)(X)


def test_a_loop_is_not_read_from_a_source_that_has_changed(tmp_path):
    source = "def f(x):\n    while x[0] > 1:\n        x[0] -= 2\n    return x\n"
    (tmp_path / "stale.py").write_text(source.replace("2", "3"))
    namespace = {}
    exec(compile(source, tmp_path / "stale.py", "exec"), namespace)
    with pytest.raises(kb.TraceError, match="decisions"):
        kb.trace(namespace["f"])(X)


def test_a_wrong_guess_of_an_inputs_shape_is_not_a_refusal():
    def f(x, u):
        return x + u[1] if x[0] > 0 else u

    kf = kb.ExtendedKalmanFilter(f=kb.trace(f), Q=0, x=[1, 2], P=1)
    assert kf.predict(u=[3, 4]).tolist() == [5, 6]
