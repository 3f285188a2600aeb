"""A daemon thread that is inside kalbound when the interpreter exits does no harm."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys, threading, time
import numpy as np
import kalbound as kb

def slowly(x, u=None):
    time.sleep(0.001)
    return x

class Slow:
    def __array__(self, dtype=None, copy=None):
        return slowly(np.ones(1))

class Lingering:
    # Keeps the interpreter shutting down until the thread has asked for the GIL.
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

model = dict(H=1, Q=1, R=1, x=0, P=1)
kf, ekf = kb.KalmanFilter(F=1, **model), kb.ExtendedKalmanFilter(f=slowly, **model)
bank = kb.FilterBank(kf, x=np.zeros((50_000, 1)))
zs, P = np.zeros(50_000), np.eye(300)
has_run = threading.Event()

def work():
    while True:
        {call}
        has_run.set()

threading.Thread(target=work, daemon=True).start()
assert has_run.wait(30)
time.sleep(0.01)
sys.modules["lingering"] = Lingering()
"""


@pytest.mark.parametrize(
    "call",
    [
        "kf.run(zs)",
        "kf.smooth(zs)",
        "bank.step(zs)",
        "bank.run(np.zeros((50_000, 3)))",
        "bank.distance(zs[:5])",
        "bank.ids",
        "kb.solve_qp(P, P[0])",
        "ekf.step(1.0, u=[1.0])",
        "ekf.run(zs[:20], u=[1.0])",
        "kf.step(1.0, H=[1], R=Slow())",
        "kb.constrain(2, 1, kb.NonlinearInequality(slowly, 1))",
    ],
)
def test_the_process_ends_with_status_zero(call):
    # In development mode, to free an object without the GIL is fatal every time.
    ended = subprocess.run(
        [sys.executable, "-X", "dev", "-c", PROGRAM.format(call=call)],
        capture_output=True,
        timeout=60,
    )
    assert (ended.returncode, ended.stderr) == (0, b"")
