"""Dependencies run one way, as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "python/kalbound"
PYTHON_ROOMS = ["_native", "_base", "_input", "_tracing", "_model", "_filter", "_estimators"]


def imports_of(path):
    """Our modules that it imports, inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if not isinstance(node, ast.ImportFrom) or node.level == 0:
            continue
        base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
        for alias in node.names:
            places = [base / f"{alias.name}.py", base.with_suffix(".py"), base / "__init__.py"]
            if alias.name != "_core":
                yield next(place for place in places if place.exists())


MODULES = {path: set(imports_of(path)) for path in sorted(PACKAGE.rglob("*.py"))}


def python_rank(path):
    room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    return PYTHON_ROOMS.index(room) if room in PYTHON_ROOMS else len(PYTHON_ROOMS)


def test_the_python_modules_have_no_cycle():
    assert len(list(graphlib.TopologicalSorter(MODULES).static_order())) == len(MODULES) > 20


@pytest.mark.parametrize("room", PYTHON_ROOMS)
def test_a_python_room_imports_only_earlier_ones(room):
    own = [path for path in MODULES if python_rank(path) == PYTHON_ROOMS.index(room)]
    assert own
    assert not [(a, b) for a in own for b in MODULES[a] if python_rank(b) > python_rank(a)]


CPP = ROOT / "cpp"
CPP_ROOMS = ["linalg", "tracing", "solvers", "model", "filter", "estimators"]
SOURCES = sorted(CPP.glob("src/**/*.[ch]pp"))
HEADERS = sorted(CPP.glob("include/**/*.hpp"))
# An installed header is in the room of the source file of its name, unless it has none.
WITHOUT_SOURCE = {"solution": "solvers", "callable": "model", "kalbound": "estimators"}


def includes_of(path):
    names = re.findall(r'#include "(.*)"', path.read_text("utf-8"))
    return [CPP / ("include" if name.startswith("kalbound/") else "src") / name for name in names]


def cpp_rank(path):
    if path in HEADERS and path.stem in WITHOUT_SOURCE:
        return CPP_ROOMS.index(WITHOUT_SOURCE[path.stem])
    if path in HEADERS:
        (path,) = (source for source in SOURCES if source.name == f"{path.stem}.cpp")
    return CPP_ROOMS.index(path.relative_to(CPP / "src").parts[0])


@pytest.mark.parametrize("room", CPP_ROOMS)
def test_a_cpp_room_includes_only_earlier_ones(room):
    own = [path for path in SOURCES + HEADERS if cpp_rank(path) == CPP_ROOMS.index(room)]
    assert own
    assert not [(a, b) for a in own for b in includes_of(a) if cpp_rank(b) > cpp_rank(a)]


def test_the_installed_headers_need_no_others():
    assert {other for path in HEADERS for other in includes_of(path)} <= set(HEADERS)
