"""A user's function, described for the extension."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from .._base.signature import Signature, signature_of
from .._native import core
from .._tracing import Traced

Function = Callable[..., Any]
Shape = tuple[int, ...]

# The function of the state that each of these matrices can be the Jacobian of.
FUNCTION_OF = {"F": "f", "H": "h"}


class Callback:
    """A function of the state and of inputs, or a matrix as a function of inputs alone.

    The extension reads every attribute, and borrows them: none may be replaced.
    """

    def __init__(
        self, function: Function, name: str, takes_state: bool, jacobian: Function | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        traced = function if isinstance(function, Traced) else None
        signature = _signature_of(function)
        if takes_state and not signature.is_first_positional:
            raise TypeError(f"{name} must take the state as its first argument")
        inputs = signature.names[takes_state:]
        self.function = function
        self.takes_state = takes_state
        self.gives_matrix = not takes_state
        # For Q(x) and R(x): the same function of the state, for a call that has no input x.
        self.of_state: Callback | None = None
        self.is_traced = traced is not None and jacobian is None
        self.angles = traced._angles if traced else ()
        # Of the inputs, as far as they are known.
        self.shapes: dict[str, Shape] = traced._shapes if traced else {}
        self.names = None if signature.takes_any and not traced else inputs
        self.required = tuple(own for own in signature.required if own in inputs)
        self.all_names = self.names
        self.jacobian: Callback | None = None
        if jacobian is not None:
            self.jacobian = other = Callback(jacobian, f"the Jacobian of {name}", True)
            self.required += other.required
            if self.names is None or other.names is None:
                self.all_names = None
            else:
                self.all_names = self.names + other.names

    def prepare(self, n: int) -> None:
        """Trace now if that is possible, so that faults show and captured values freeze early."""
        if not self.is_traced or not isinstance(self.function, Traced):
            return
        if self.of_state is None:
            self.function._prepare(n if self.takes_state else None)
            return
        for states in (None, n):
            with contextlib.suppress(Exception):  # only a call can tell which x is meant
                self.function._prepare(states)

    def program(
        self, name: str, n: int, shapes: dict[str, Shape], noisy: tuple[str, ...]
    ) -> tuple[core.Program, Shape]:
        assert isinstance(self.function, Traced)
        program, shape = self.function._program(
            name, n if self.takes_state else None, shapes, noisy
        )
        is_row = not self.gives_matrix and len(shape) == 2 and shape[0] == 1  # as from an np.matrix
        return program, shape[1:] if is_row else shape


def _signature_of(function: Function) -> Signature:
    """The `jacobian` of a traced function takes what that takes."""
    owner = getattr(function, "__self__", function)
    return owner._signature if isinstance(owner, Traced) else signature_of(function)


def is_of_state(function: Any) -> bool:
    """Whether it is a function whose first parameter is x."""
    if not callable(function):
        return False
    signature = _signature_of(function)
    return signature.is_first_positional and signature.names[:1] == signature.required[:1] == ("x",)


def as_input_noise(noises: Any) -> dict[str, Any]:
    """Return a copy of the dict, whose values may be marked."""
    if not isinstance(noises, Mapping) or not all(isinstance(name, str) for name in noises):
        raise TypeError(f"input_noise must be like dict(u=covariance), got {noises!r}")
    for name, covariance in noises.items():
        if callable(covariance):
            raise TypeError(
                f'input_noise["{name}"] must be an array: pass one that varies to each call'
            )
    return {name: value for name, value in noises.items() if value is not None}


def make_part(function: Function | None, matrix: Any, name: str) -> Any:
    """Return the setting for F, B, Q, H or R: None, a frozen array or a Callback."""
    if function is not None:
        jacobian = matrix
        if matrix is not None and not callable(matrix):
            jacobian = _Constant(core.frozen(matrix, name, 0.0))
        return Callback(function, FUNCTION_OF[name], True, jacobian)
    if callable(matrix):
        callback = Callback(matrix, name, False)
        if name in FUNCTION_OF and "x" in callback.required:
            raise TypeError(f"{name} takes x, so it is a Jacobian: give {FUNCTION_OF[name]} too")
        if name in ("Q", "R") and is_of_state(matrix):
            callback.of_state = Callback(matrix, name, True)
            callback.of_state.gives_matrix = True
        return callback
    return None if matrix is None else core.frozen(matrix, name, 0.0)


def replace_part(function: Function | None, matrix: Any, stored: Any, name: str) -> Any:
    """Like make_part, for one call. A function given for F alone is the stored f's Jacobian."""
    if function is None and isinstance(stored, Callback) and stored.takes_state:
        function = stored.function
    return make_part(function, matrix, name)


class _Constant:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __call__(self, _state: Any) -> Any:
        return self._value
