"""One model with one choice of everything, and how it is written down for kalbound and run."""

import functools
import zlib
from typing import NamedTuple

import numpy as np

import kalbound as kb

from .choices import FORMS, HORIZON, INTERACTING, KINDS, OPTIONS, ORIGINS, SCHEDULES, UNITS
from .model import NOISES, STARTS, STEPS, jacobian
from .models import ALL_MODELS, DENSE, MODELS

AXES = {
    "model": MODELS,
    "option": OPTIONS,
    "kind": KINDS,
    "noise": NOISES,
    "start": STARTS,
    "schedule": SCHEDULES,
    "form": FORMS,
    "origin": ORIGINS,
    "units": UNITS,
}
HORIZON_AXES = AXES | {"option": HORIZON, "kind": ("linear", "traced", "iterated")}
INTERACTING_AXES = AXES | {
    "option": ("covariance", "gate", "projected_prediction", "truncation"),
    "kind": INTERACTING,
}
# The faster paths, which the pairs above would seldom meet.
BLOCK_AXES = AXES | {
    "model": ("compartments", "box_tracker", "lane"),
    "option": ("covariance", "matrix", "not_fed_back", "gate"),
    "kind": ("linear",),
    "schedule": ("run", "gaps"),
    "form": ("covariance",),
}
DENSE_AXES = AXES | {
    "model": DENSE,
    "option": ("covariance", "projected_prediction", "gate"),
    "kind": ("linear", "traced", "unscented"),
    "form": ("covariance",),
}


def is_possible(choice):
    model, option = ALL_MODELS.get(choice.get("model")), OPTIONS.get(choice.get("option"))
    kind = (KINDS | INTERACTING).get(choice.get("kind"))
    if (
        option
        and option.smooths
        and (choice.get("schedule") == "updates" or (kind and kind.in_bank))
    ):
        return False
    # A projection fails the law of collapse here too, with the same P and an honest NEES.
    if {"horizon", "bob_on_a_rod", "tiny", "tight"} <= set(choice.values()):
        return False
    if option and option.has_units and choice.get("units") == "mixed":
        return False
    # Python callbacks would take many seconds here. The pairs meet on the other models.
    is_long = choice.get("schedule") == "updates" or choice.get("option") in (
        "smooth",
        "look_ahead",
    )
    if model and model.is_curved and kind and kind.is_slow and is_long:
        return False
    return not model or (
        choice.get("noise", "full") in model.noises
        and (not option or option.suits(model))
        and (not kind or kind.functions != "matrices" or model.is_linear)
    )


class Frame(NamedTuple):
    """Another way to write a model: its state is (x + origin) / units."""

    origin: np.ndarray
    units: np.ndarray
    is_reworded: bool = False  # with the rows reversed, and limits that are never reached

    def to(self, x):
        return ((x.T + self.origin) / self.units).T if self.is_reworded else x

    def back(self, x):
        return (x.T * self.units - self.origin).T if self.is_reworded else x


class Result(NamedTuple):
    """After each step, in the model's own frame."""

    x: np.ndarray
    P: np.ndarray
    status: np.ndarray
    written: np.ndarray  # every state that was handed out, as it was


@functools.cache
def world(model, noise, seed):
    rng = np.random.default_rng([seed, zlib.crc32(f"{model} {noise}".encode())])
    return (*ALL_MODELS[model].simulate(noise, rng), rng.normal(size=ALL_MODELS[model].n))


def is_slow(choice):
    is_curved_window = choice["option"] in HORIZON and ALL_MODELS[choice["model"]].is_curved
    return (KINDS | INTERACTING)[choice["kind"]].is_slow or is_curved_window


class Case:
    def __init__(self, choice, seed=0):
        self.choice, self.seed = choice, seed
        self.model = model = ALL_MODELS[choice["model"]]
        self.kind = (KINDS | INTERACTING)[choice["kind"]]
        self.option = (OPTIONS | HORIZON)[choice["option"]]
        self.Q = model.Q(choice["noise"])
        self.truth, zs, draw = world(choice["model"], choice["noise"], seed)
        self.zs = zs.copy()
        if choice["schedule"] == "gaps":
            self.zs[np.random.default_rng(seed).random(zs.shape) < 0.2] = np.nan
            self.zs[500:510] = np.nan
        spread = {"tight": 1e-4, "usual": 1, "wide": model.widest}[choice["start"]]
        deviation = np.full(model.n, model.deviation)
        self.x = model.x + min(spread, 1) * deviation * draw
        self.P = np.diag((spread * deviation) ** 2)

        self.own_frame = Frame(np.zeros(model.n), np.ones(model.n))
        origin = np.zeros(model.n)
        origin[list(model.positions)] = np.resize(ORIGINS[choice["origin"]], len(model.positions))
        self.other_frame = Frame(origin, np.resize(UNITS[choice["units"]], model.n) * 1.0, True)

    def _function(self, function):
        """Return the function and its Jacobian, as this kind of filter takes them."""
        if self.kind.functions == "callbacks":
            return function, lambda x: jacobian(function, x)
        return (function if self.kind.functions == "differenced" else kb.trace(function)), None

    def _rows(self, rows, frame, straight, curved):
        order = slice(None, None, -1 if frame.is_reworded else 1)
        variance = self.option.variance
        if variance:
            slopes = jacobian(rows.value, np.array(self.model.x, float))
            variance = (variance * ((slopes * self.model.deviation) ** 2).sum(axis=1))[order]
        if not rows.is_curved:
            limit = rows.limit + rows.value(frame.origin)
            return straight((rows.rows * frame.units)[order], limit[order], variance=variance)
        function, derivative = self._function(lambda x: rows.value(frame.back(x))[order])
        return curved(function, np.asarray(rows.limit)[order], derivative, variance=variance)

    def constraints(self, frame):
        model, found = self.model, []
        if model.equality:
            found.append(self._rows(model.equality, frame, kb.Equality, kb.NonlinearEquality))
        if model.inequality:
            found.append(self._rows(model.inequality, frame, kb.Inequality, kb.NonlinearInequality))
        lower, upper = (frame.to(np.full(model.n, limit)) for limit in (model.lower, model.upper))
        if np.isfinite([lower, upper]).any():
            variance = self.option.variance
            variance = variance and variance * (model.deviation / frame.units) ** 2
            found.append(kb.Bounds(lower, upper, variance=variance))
        if frame.is_reworded and self.option.takes_inequalities:
            found += [kb.Bounds(-1e20, 1e20), kb.Inequality(frame.units, 1e15)]
        return found[:: -1 if frame.is_reworded else 1]

    def _parts(self, frame):
        """Return the filter's f, F, h and H, the keywords of a prediction, and the measurements."""
        model, units, origin = self.model, frame.units, frame.origin
        parts, moving, zs = {}, {}, self.zs
        if self.kind.functions == "matrices":
            parts["F"] = model.transition * units / units[:, None]
            parts["B"], moving["u"] = (origin - model.transition @ origin) / units, 1.0
        else:
            parts["f"], parts["F"] = self._function(lambda x: frame.to(model.f(frame.back(x))))
        if callable(model.sensor):
            parts["h"], parts["H"] = self._function(lambda x: model.sensor(frame.back(x)))
        else:
            parts["H"], zs = model.sensor * units, zs + model.sensor @ origin
        return parts, moving, zs

    def free(self):
        """The plainest filter, or smoother, on the same data without the constraints."""
        plain = {"kind": "traced", "option": "smooth" if self.option.smooths else "covariance"}
        plain["schedule"] = "gaps" if self.choice["schedule"] == "gaps" else "run"
        return Case(self.choice | plain, self.seed).run(self.own_frame, is_free=True)

    def run(self, frame, is_free=False):
        parts, moving, zs = self._parts(frame)
        sensing = {"H": parts.pop("H")} if np.ndim(parts["H"]) == 3 else {}
        squares = np.outer(frame.units, frame.units)
        kf = self.kind.cls(
            x=frame.to(self.x),
            P=self.P / squares,
            Q=self.Q / squares,
            R=self.model.sensor_deviation**2,
            square_root=FORMS[self.choice["form"]],
            constraints=() if is_free else self.constraints(frame),
            **parts,
            **self.kind.arguments,
            **self.option.arguments(frame.units),
        )
        x, P, status, written = self._drive(kf, frame.to(self.x), zs, moving, sensing)
        return Result(frame.back(x.T).T, P * squares, status, written)

    def _drive(self, kf, start, zs, moving, sensing):
        looks_ahead = kf.look_ahead > 0
        if self.kind.in_bank:
            kf = OneTrack(kf, start)
        if self.kind.scales:
            kf = interacting(kf, self.kind.scales)
        if self.choice["schedule"] != "updates":
            out = (kf.smooth if self.option.smooths else kf.run)(zs, **moving, **sensing)
            return Result(out.x, out.P, out.status, out.x)
        x, P, status, written = [], [], np.zeros(STEPS, int), []
        for k, z in enumerate(zs):
            written.append(kf.predict(**moving))
            own = {name: series[k] for name, series in sensing.items()}
            if looks_ahead:
                own |= moving
            for part in np.where(np.arange(len(z)) % 2 == [[0], [1]], z, np.nan):
                written.append(kf.update(part, **own))
                status[k] |= kf.report.status
            x.append(kf.x)
            P.append(kf.P)
        return Result(np.array(x), np.array(P), status, np.array(written))


def interacting(kf, scales):
    imm = kb.InteractingModels([kf, kf], [[0.95, 0.05], [0.05, 0.95]])
    for own, scale in zip(imm.filters, scales, strict=True):
        own.Q = scaled(kf.Q, scale)
    return imm


def scaled(Q, scale):
    return kb.trace(lambda dt: scale * Q(dt)) if callable(Q) else scale * Q


class OneTrack:
    """The first track of a bank, with the calls of a filter."""

    def __init__(self, kf, start):
        self.bank = kb.FilterBank(kf, x=[start, start])

    x = property(lambda self: self.bank.x[0])
    P = property(lambda self: self.bank.P[0])
    status = property(lambda self: self.bank.status[0])
    report = property(lambda self: self)

    def predict(self, **keywords):
        return self.bank.predict(**keywords)[0]

    def update(self, z, **keywords):
        return self.bank.update([z, z], **keywords)[0]

    def run(self, zs, **keywords):
        out = self.bank.run(np.array([zs, zs]), **keywords)
        return Result(out.x[0], out.P[0], out.status[0], out.x[0])
