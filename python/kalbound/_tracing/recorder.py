"""Turns a function into a Recording: in one run if that will do, and otherwise by replaying it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._base.signature import Signature
from .arguments import Layout, call_with, inputs_on, outputs_of
from .namespace import with_stand_in
from .tape import Recording, Tape


def record_function(
    function: Callable[..., Any], signature: Signature, layout: Layout
) -> Recording:
    # Plain NumPy code needs no more than this, and sees its own objects and real float arrays.
    tape = Tape()
    try:
        result = call_with(with_stand_in(function), signature, layout, inputs_on(tape, layout))
        return tape.finish(*outputs_of(result, tape))
    except Exception as error:
        failure = error
    finally:
        tape.is_open = False

    # Imported here, to keep `import kalbound` quick.
    from .advice import explain
    from .replay import replay

    if tape.is_full:
        raise explain(failure, tape, function)
    return replay(function, signature, layout)
