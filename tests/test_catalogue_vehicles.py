"""The catalogue's laws, and the promises, for headings, quaternions and noise that follows them."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalbound as kb
from catalogue.choices import FORMS, HORIZON, KINDS, OPTIONS
from catalogue.pairwise import cover
from catalogue.vehicles import VEHICLES, journey, minus, turned

AXES = {
    "vehicle": VEHICLES,
    "kind": ("traced", "iterated", "unscented", "feasible_points", "bank"),
    "option": [name for name in OPTIONS if name not in ("soft", "matrix")],
    "form": FORMS,
    "schedule": ("run", "gaps"),
}
YAW = 2.9


def is_possible(choice):
    vehicle, option = choice.get("vehicle"), choice.get("option")
    is_curved = vehicle in ("gimbal", "car")
    return not (
        (option == "smooth" and choice.get("kind") == "bank")
        or (option == "anytime" and is_curved)
        or (option == "projected_transition" and vehicle in ("odometry", "box"))
        or (option == "look_ahead" and vehicle == "gimbal")  # its dynamics do not keep it level
    )


def build(choice, yaw=0.0):
    vehicle, guess, _, _ = journey(choice["vehicle"], yaw)
    kind = KINDS[choice["kind"]]
    return kind.cls(
        **vehicle.arguments,
        **kind.arguments,
        **(OPTIONS | HORIZON)[choice["option"]].arguments(None),
        x=guess,
        P=vehicle.deviations**2,
        constraints=vehicle.constraints,
        square_root=FORMS[choice["form"]],
    )


def run(choice, yaw=0.0):
    vehicle, guess, truth, zs = journey(choice["vehicle"], yaw)
    if choice["schedule"] == "gaps":
        zs = np.where(np.random.default_rng(0).random((len(zs), 1)) < 0.3, np.nan, zs)
    kf = build(choice, yaw)
    if KINDS[choice["kind"]].in_bank:
        inputs = {name: kb.per_step(values) for name, values in vehicle.inputs.items()}
        out = kb.FilterBank(kf, x=[guess, guess]).run([zs, zs], **inputs)
        out = kb.RunResult(x=out.x[1], P=out.P[1], status=out.status[1])
    else:
        out = (kf.smooth if choice["option"] == "smooth" else kf.run)(zs, **vehicle.inputs)
    return out, minus(kf.space, out.x, truth)


def mean_nees(errors, P):
    """Per direction that has any variance."""
    deviations = np.sqrt(np.einsum("tii->ti", P)).max(axis=0)
    values, vectors = np.linalg.eigh(P / np.outer(deviations, deviations))
    assert values.min() > -1e-9
    whitened = np.einsum("tij,ti->tj", vectors, errors / deviations)
    return np.mean(whitened[values > 1e-7] ** 2 / values[values > 1e-7])


HORIZON_AXES = AXES | {"option": HORIZON, "kind": ("traced", "iterated")}
CHOICES = cover(AXES, is_possible, 0) + cover(HORIZON_AXES, is_possible, 0)
EVERY_CHOICE = pytest.mark.parametrize("choice", CHOICES, ids=lambda c: "-".join(c.values()))


@EVERY_CHOICE
def test_the_laws_hold(choice):
    name, option = choice["vehicle"], (OPTIONS | HORIZON)[choice["option"]]
    vehicle = journey(name, 0.0)[0]
    out, errors = run(choice)
    assert not option.is_exact or vehicle.excess(out.x).max() <= 1e-9
    for part in vehicle.arguments.get("space", ()):
        own = out.x[:, part.index : part.index + 4]
        if isinstance(part, kb.Angle):
            assert ((own[:, 0] > -np.pi) & (own[:, 0] <= np.pi)).all()
        else:
            assert_allclose(np.linalg.norm(own, axis=1), 1, atol=1e-15)
    assert_array_equal(out.P, out.P.transpose(0, 2, 1))
    assert not (out.status & np.uint16(kb.Status.NOT_CONVERGED | kb.Status.OUTSIDE_RANGE)).any()
    # The restricted gain's P is far too large by design, and the constant biases are one draw.
    assert (0.3 if option.minds_P else 0) < mean_nees(errors[20:], out.P[20:]) < 2

    # Sigma points lie along the axes of the frame, so they agree only to the second order.
    other, other_errors = run(choice, YAW)
    deviations = np.sqrt(np.einsum("tii->ti", out.P)).max(axis=0)
    limit = 0.05 if KINDS[choice["kind"]].cls is kb.UnscentedKalmanFilter else 1e-3
    assert np.abs((turned(name, YAW, errors) - other_errors) / deviations).max() < limit
    assert_array_equal(other.status, out.status)


@EVERY_CHOICE
def test_the_promises_hold(choice):
    vehicle, guess, _, zs = journey(choice["vehicle"], YAW)
    zs, inputs = zs[:8], {name: kb.per_step(values[:8]) for name, values in vehicle.inputs.items()}
    stepped, split = build(choice, YAW), build(choice, YAW)
    whole = build(choice, YAW).run(zs, **inputs)
    bank = None if choice["option"] in HORIZON else kb.FilterBank(stepped, x=[guess])
    for k, z in enumerate(zs):
        own = {name: values[k] for name, values in vehicle.inputs.items()}
        stepped, bank = (
            pickle.loads(pickle.dumps((stepped, bank))) if k == 3 else (copy.copy(stepped), bank)
        )
        stepped.x, stepped.P = stepped.x, stepped.P
        with pytest.raises(ValueError, match="infinity"):
            stepped.step(z + np.inf, **own)
        assert_array_equal(stepped.step(z, **own), whole.x[k])
        assert_array_equal(stepped.P, whole.P[k])
        if bank is not None:
            assert_allclose(bank.step([z], **own)[0], whole.x[k], atol=1e-9)
            assert_allclose(bank.P[0], whole.P[k], atol=1e-9)
        split.predict(**own)
        assert_allclose(split.update(z, **(own if split.look_ahead else {})), whole.x[k], atol=1e-7)
