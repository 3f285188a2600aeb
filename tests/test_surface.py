"""The public names: which they are, their help, and what importing them costs."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kalbound as kb
from support import corridor

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (kb, kb.models, kb.plot)
    for name in module.__all__
}


def in_new_process(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.strip()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_help_and_is_in_the_reference(name):
    item = PUBLIC[name]
    assert len(inspect.getdoc(item)) > 20
    for attribute, member in inspect.getmembers(item) if inspect.isclass(item) else ():
        if not attribute.startswith("_") and (callable(member) or isinstance(member, property)):
            assert inspect.getdoc(member), attribute
    assert name.split(".")[-1] in (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")


def test_reprs_say_what_the_object_is():
    kf = kb.KalmanFilter(**corridor())
    assert repr(kb.Bounds(0, [1, 2])) == "Bounds(lower=0.0, upper=[1.0, 2.0])"
    assert repr(kf).startswith("<KalmanFilter n=4, constraints=[Bounds], Projection(")
    assert repr(kb.FilterBank(kf, x=np.zeros((3, 4)))).startswith("<FilterBank of 3 tracks of <Kal")
    assert repr(kb.models.coordinated_turn().f) == "<traced f(x, dt)>"
    assert "x=<array of shape (9, 4)>" in repr(kf.run(np.zeros((9, 2))))
    assert "status=<Status.OK: 0>" in repr(kf.report)
    found = kb.fit(kf, np.sin(np.arange(18)).reshape(9, 2), learn={"R": "scale"})
    assert repr(found).startswith("FitResult(filter=<KalmanFilter n=4")


def test_importing_needs_numpy_alone():
    loaded = in_new_process("import sys, kalbound; print(*sys.modules)").split()
    assert not {"scipy", "matplotlib", "dask", "tqdm", "piqp", "pandas"} & set(loaded)


def test_the_portable_build_can_be_forced(monkeypatch):
    monkeypatch.setenv("KALBOUND_PORTABLE", "1")
    assert in_new_process("import kalbound; print(kalbound.instruction_set())") == "portable"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"kalbound\[progress\]"):
        kb.KalmanFilter(**corridor()).run(np.zeros((5, 2)), progress=True)
