"""Moving-horizon estimation with CasADi and with do-mpc."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from .timing import Entry, stepping
from .workloads import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # of its own optional parts
    import do_mpc

_QUIET = {"print_header": False, "print_iteration": False, "print_status": False}


class Problem(NamedTuple):
    f: Callable[[Any], Any]  # on CasADi's symbols
    model: dict[str, Any]  # kalbound's, with full matrices
    lower: Array
    upper: Array
    zs: Array


def _window_solver(problem: Problem, steps: int, options: dict[str, Any]) -> Any:
    """Its parameters are the measurements, and the first state's prior mean and weight."""
    H, Q, R = (problem.model[name] for name in "HQR")
    m, n = H.shape
    X, Z = casadi.SX.sym("X", n, steps), casadi.SX.sym("Z", m, steps)
    mean, weight = casadi.SX.sym("mean", n), casadi.SX.sym("weight", n, n)
    terms = [(weight, X[:, 0] - mean)]
    terms += [(np.linalg.inv(R), Z[:, k] - casadi.mtimes(H, X[:, k])) for k in range(steps)]
    terms += [(np.linalg.inv(Q), X[:, k] - problem.f(X[:, k - 1])) for k in range(1, steps)]
    nlp = {
        "x": casadi.vec(X),
        "p": casadi.vertcat(casadi.vec(Z), mean, casadi.vec(weight)),
        "f": sum(casadi.bilin(W, error, error) for W, error in terms) / 2,
    }
    qp = {"print_iter": False, "print_header": False, "print_info": False}
    options = {**_QUIET, "print_time": False, "qpsol": "qrqp", "qpsol_options": qp, **options}
    return casadi.nlpsol("window", "sqpmethod", nlp, options)


def with_casadi(problem: Problem, windows: list[Array], **options: Any) -> Entry:
    """Only its solves are timed, from the step after the window has filled.

    The arrival costs are linearised on our `windows`, and each warm start is its own last answer.
    """
    steps, n = windows[-1].shape
    H, Q, R, x, P = (problem.model[name] for name in ("H", "Q", "R", "x", "P"))
    state = casadi.SX.sym("x", n)
    motion = casadi.Function(
        "f", [state], [problem.f(state), casadi.jacobian(problem.f(state), state)]
    )

    def predict(x: Array, P: Array, about: Array) -> tuple[Array, Array]:
        moved, F = (part.full() for part in motion(about))
        return moved.ravel() + F @ (x - about), F @ P @ F.T + Q

    solver, calls = _window_solver(problem, steps, options), []
    limits = {"lbx": np.tile(problem.lower, steps), "ubx": np.tile(problem.upper, steps)}
    guesses = {"x": windows[steps - 1].ravel(), "lam_x": np.zeros(steps * n)}
    x, P = predict(x, P, x)
    for k in range(steps, len(problem.zs)):
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + gain @ (problem.zs[k - steps] - H @ x), P - gain @ H @ P
        x, P = predict(x, P, windows[k - 1][0])
        newest = np.clip(motion(guesses["x"][-n:])[0].full().ravel(), problem.lower, problem.upper)
        call = limits | {
            "p": np.r_[problem.zs[k - steps + 1 : k + 1].ravel(), x, np.linalg.inv(P).ravel()],
            "x0": np.r_[guesses["x"][n:], newest],
            "lam_x0": np.r_[guesses["lam_x"][n:], guesses["lam_x"][-n:]],
        }
        calls.append({name: casadi.DM(value) for name, value in call.items()})
        answer = solver.call(calls[-1])
        guesses = {name: answer[name].full().ravel() for name in guesses}

    def work() -> Any:
        for call in calls:
            answer = solver.call(call)
        return answer["x"].full().ravel()[-n:]

    return Entry(lambda: work, len(calls))


def with_do_mpc(problem: Problem, steps: int) -> Entry:
    """Its arrival cost has a fixed weight, so its estimates differ a little from ours."""
    H, Q, R = (problem.model[name] for name in "HQR")
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", H.shape[1])
    model.set_meas("z", casadi.mtimes(H, x), meas_noise=True)
    model.set_rhs("x", problem.f(x), process_noise=True)
    model.setup()

    def make_step() -> Callable[[Array], Any]:
        estimator = do_mpc.estimator.MHE(model)
        estimator.set_param(n_horizon=steps, t_step=1.0, meas_from_data=True)
        estimator.settings.supress_ipopt_output()
        weights = (np.linalg.inv(own) for own in (problem.model["P"], R, Q))
        estimator.set_default_objective(**dict(zip(("P_x", "P_v", "P_w"), weights, strict=True)))
        estimator.bounds["lower", "_x", "x"] = problem.lower
        estimator.bounds["upper", "_x", "x"] = problem.upper
        estimator.setup()
        estimator.x0 = problem.model["x"]
        estimator.set_initial_guess()
        return lambda z: estimator.make_step(z[:, None])

    return stepping(make_step, problem.zs)
