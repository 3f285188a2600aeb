"""`trace`, and the function that it returns."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any, overload

import numpy as np

from .._base.errors import TraceError, blame
from .._base.signature import Signature, signature_of
from .._base.storage import FORMAT, opened
from .._base.values import Array, reduce_with_state
from .._input.arrays import as_float64
from .._native import core
from .arguments import Layout, Shape
from .namespace import with_stand_in
from .recorder import record_function
from .symbols import symbols_in
from .tape import Recording

_MAX_GUESSES = 256


class Traced:
    """A NumPy function that the core evaluates and differentiates by itself. See `trace`."""

    def __init__(
        self, function: Callable[..., Any], examples: dict[str, Any] | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"trace needs a function, got {type(function).__name__}")
        self._function: Callable[..., Any] | None = function
        self._signature = signature_of(function)
        self._angles: tuple[int, ...] = ()
        self._shapes: dict[str, Shape] = {}  # of the inputs, as last seen
        self._sizes: set[int | None] = set()  # of the states it serves; None for no state
        self._recordings: dict[Layout, Recording] = {}
        self._programs: dict[tuple[Layout, int, tuple[str, ...]], core.Program] = {}
        self.__name__: str = getattr(function, "__name__", "function")
        self.__doc__ = getattr(function, "__doc__", None) or Traced.__doc__
        for name, example in (examples or {}).items():
            if name not in self._signature.names:
                raise TypeError(f"{self.__name__} has no argument {name!r}")
            self._shapes[name] = as_float64(example, name).shape
        if examples and set(self._signature.required) <= set(examples):
            self._recording(self._layout(self._shapes))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Evaluate the recorded operations."""
        for symbol in symbols_in([*args, *keywords.values()])[:1]:  # inside another trace
            copy = symbol.tape.replicate or with_stand_in
            return copy(self._source("be part of another trace"))(*args, **keywords)
        layout, inputs = self._flatten(args, keywords)
        values = self._compiled(layout, 0).evaluate(inputs, False)
        return values.reshape(self._recording(layout).shape)[()]

    def jacobian(self, *args: Any, **keywords: Any) -> Array:
        """Return the exact Jacobian by the first argument, of shape (outputs, n)."""
        layout, inputs = self._flatten(args, keywords)
        n = math.prod(layout[0][1]) if layout else 0
        rows = len(self._recording(layout).outputs)
        return self._compiled(layout, n).evaluate(inputs, True).reshape(rows, n)

    def _flatten(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Layout, Array]:
        names = self._signature.names
        given = {**dict(zip(names, args, strict=False)), **keywords}
        if len(given) < len(args) + len(keywords) or not set(self._signature.required) <= set(
            given
        ) <= set(names):
            raise TypeError(f"{self.__name__} takes the arguments ({', '.join(names)})")
        arrays = {
            name: as_float64(value, name) for name, value in given.items() if value is not None
        }
        layout = self._layout({name: array.shape for name, array in arrays.items()})
        return layout, np.concatenate([np.empty(0), *(arrays[name].ravel() for name, _ in layout)])

    def _layout(self, shapes: dict[str, Shape], n: int | None = None) -> Layout:
        names = self._signature.names
        shapes = shapes if n is None else {**shapes, names[0]: (n,)}
        return tuple((name, shapes[name]) for name in names if name in shapes)

    def _source(self, purpose: str) -> Callable[..., Any]:
        if self._function is None:
            raise TraceError(
                f"{self.__name__} was stored without its Python function, so it cannot {purpose}. "
                "Before storing it, use it once, or give examples: kb.trace(f, u=np.zeros(2))"
            )
        return self._function

    def _recording(self, layout: Layout) -> Recording:
        if layout not in self._recordings:
            function = self._source(f"be traced for the new shapes {dict(layout)}")
            self._recordings[layout] = record_function(function, self._signature, layout)
        return self._recordings[layout]

    def _compiled(self, layout: Layout, states: int, noisy: tuple[str, ...] = ()) -> core.Program:
        """Its Jacobian is by the first `states` entries, and by those of the `noisy` arguments."""
        key = (layout, states, noisy)
        if key not in self._programs:
            recording = self._recording(layout)
            sizes = [math.prod(shape) for _, shape in layout]
            is_noisy = np.repeat([name in noisy for name, _ in layout], np.array(sizes, int))
            entries = np.flatnonzero(is_noisy).astype(np.int32)
            self._programs[key] = core.Program(states, *recording[:5], entries)
        return self._programs[key]

    def _program(
        self, name: str, n: int | None, shapes: dict[str, Shape], noisy: tuple[str, ...]
    ) -> tuple[core.Program, Shape]:
        """Return the program that a filter runs as `name`, and the shape of its result."""
        layout = self._layout(shapes, n)
        try:
            program = self._compiled(layout, n or 0, noisy)
        except Exception as error:
            blame(error, f"in {name}")
            raise
        self._shapes.update(shapes)
        return program, self._recording(layout).shape

    def _prepare(self, n: int | None) -> None:
        """Trace for the likeliest calls. An input of unknown shape is taken for a number."""
        if self._function is None or n in self._sizes:
            return
        inputs = self._signature.names[n is not None :]
        required = {k: self._shapes.get(k, ()) for k in inputs if k in self._signature.required}
        try:
            self._recording(self._layout(required, n))
        except Exception as error:
            is_guess = any(name != "dt" and name not in self._shapes for name in required)
            if not is_guess or (isinstance(error, TraceError) and error.__cause__ is None):
                raise
        optional = {k: v for k, v in _default_shapes(self._function).items() if k in inputs}
        with contextlib.suppress(Exception):  # a default may be meant as a constant
            self._recording(self._layout({**optional, **required}, n))
        self._sizes.add(n)

    def _anticipate(self) -> None:
        """Trace for the calls that may come once the Python function is gone."""
        defaults = _default_shapes(self._function) if self._function else {}
        for n in self._sizes if self._function else ():
            inputs = self._signature.names[n is not None :]
            guesses: list[Shape | None] = [(), *((size,) for size in range(1, max(n or 0, 4) + 1))]
            choices = []
            for name in inputs:
                known = self._shapes.get(name, defaults.get(name, () if name == "dt" else None))
                absent: list[Shape | None] = [] if name in self._signature.required else [None]
                choices.append(absent + (guesses if known is None else [known]))
            for chosen in itertools.islice(itertools.product(*choices), _MAX_GUESSES):
                shapes = {k: v for k, v in zip(inputs, chosen, strict=True) if v is not None}
                with contextlib.suppress(Exception):  # most guesses are wrong
                    self._recording(self._layout(shapes, n))

    def __deepcopy__(self, _memo: Any = None) -> Traced:
        return self

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_with_state(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        self._anticipate()
        return {
            "format": FORMAT,
            "name": self.__name__,
            "signature": tuple(self._signature),
            "angles": self._angles,
            "shapes": dict(self._shapes),
            "recordings": {layout: tuple(fields) for layout, fields in self._recordings.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        with opened(state, "traced function") as stored:
            self._function = None
            self.__name__ = stored["name"]
            self._signature = Signature(*stored["signature"])
            self._angles, self._shapes = tuple(stored["angles"]), dict(stored["shapes"])
            self._sizes, self._programs = set(), {}
            self._recordings = {k: Recording(*v) for k, v in stored["recordings"].items()}
            for layout, recording in self._recordings.items():
                self._compiled(layout, 0)  # validates the operations
                inputs = sum(math.prod(shape) for _, shape in layout)
                if (inputs, math.prod(recording.shape)) != (
                    recording.inputs,
                    len(recording.outputs),
                ):
                    raise ValueError("invalid operation list: it does not match its shapes")

    def __repr__(self) -> str:
        return f"<traced {self.__name__}({', '.join(self._signature.names)})>"


def _default_shapes(function: Callable[..., Any]) -> dict[str, Shape]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        p.name: np.shape(p.default)
        for p in parameters
        if isinstance(p.default, (float, np.ndarray))
    }


@overload
def trace(function: Callable[..., Any], /, **examples: Any) -> Traced: ...
@overload
def trace(**examples: Any) -> Callable[[Callable[..., Any]], Traced]: ...
def trace(function: Callable[..., Any] | None = None, /, **examples: Any) -> Any:
    """Make a NumPy function native, with an exact Jacobian. It can be used as a decorator.

    Use the result for f, h, a nonlinear constraint, or a matrix such as Q(dt). The function is run
    on symbolic values once the shapes of its arguments are known: when a filter is built, or at the
    first call. `examples` give them sooner, as in `trace(f, x=np.zeros(4), dt=0.1)`.

    Values that the function captures are frozen then. What changes must be an input, by keyword.

    It may use `math`, write into arrays that it makes, call helpers, and branch on its arguments.
    It is then run several times, along up to 1024 paths, so it must have no side effects. A path
    that ends in `raise` or a failed `assert` gives NaN. What cannot be traced, such as a call into
    SciPy, raises a `TraceError` that names the line and what to write.
    """
    if function is None:
        return functools.partial(trace, **examples)
    return function if isinstance(function, Traced) else Traced(function, examples)
