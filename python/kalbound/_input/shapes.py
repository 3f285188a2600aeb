"""Lines and polygons as people have them: arrays, GeoJSON, Shapely and GeoPandas."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.values import Array
from .._native import core
from .arrays import as_float64, is_gap


class Lines(NamedTuple):
    lines: list[Array]
    sources: list[int]  # for each, the number of the member or feature that it is from
    members: int


def cut_into_lines(points: Array, ends: list[int]) -> list[Array]:
    return [points[a:b] for a, b in itertools.pairwise([0, *ends])]


def is_geometry(value: Any) -> bool:
    if isinstance(value, (np.ndarray, list)):
        return False
    # First on the type, because a GeoDataFrame builds its GeoJSON each time that it is asked.
    has_interface = hasattr(type(value), "__geo_interface__")
    return has_interface or isinstance(value, Mapping) or hasattr(value, "__geo_interface__")


def _geometries(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the type and the coordinates of each single geometry that is not empty."""
    shape = getattr(value, "__geo_interface__", value)
    if shape is None:
        return
    if not isinstance(shape, Mapping) or not ("type" in shape or "geometry" in shape):
        raise TypeError(
            f"{name} must hold points or GeoJSON with a type, got {type(value).__name__}"
        )
    kind = shape.get("type", "Feature")
    if kind == "Feature":
        yield from _geometries(shape.get("geometry"), name)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for part in shape.get("features", shape.get("geometries")) or ():
            yield from _geometries(part, name)
    elif shape.get("coordinates") is None:
        raise ValueError(f"{name} holds a {kind} without coordinates")
    else:
        parts = shape["coordinates"] if kind.startswith("Multi") else [shape["coordinates"]]
        yield from ((kind.removeprefix("Multi"), part) for part in parts if len(part) > 0)


def _as_points(value: Any, name: str, may_have_heights: bool = False) -> Array:
    try:
        points = np.asarray(value, np.float64) if core.is_plain(value) else None
    except ValueError:  # only some points have a height, or worse
        points = None
    if points is None:
        given = [[*p][:2] if np.iterable(p) else p for p in value] if may_have_heights else value
        points = as_float64(given, name, True)
    if points.ndim == 2 and (points.shape[1] == 2 or (may_have_heights and points.shape[1] > 2)):
        return points if points.shape[1] == 2 else points[:, :2]
    if points.size > 0:
        raise ValueError(f"{name} must have shape (points, 2), got {points.shape}")
    return points.reshape(-1, 2)


def _members(value: Any, name: str) -> list[Any]:
    """Return the lines, rings or geometries of `value`, which may be a single one."""
    if is_geometry(value):
        return [value]
    if isinstance(value, (str, bytes)) or not np.iterable(value):
        raise TypeError(
            f"{name} must hold points, or be GeoJSON or a Shapely geometry, "
            f"got {type(value).__name__}"
        )
    if getattr(value, "ndim", None) == 2:
        return [value]
    members = list(value)
    first = next((member for member in members if not is_gap(member)), None)
    if first is None:
        return []
    is_point = not is_geometry(first) and not (np.iterable(first) and all(map(np.iterable, first)))
    return [members] if is_point else members


def _shapely_lines(value: Any) -> Lines | None:
    """As `as_lines`, or None unless all are Shapely's lines. Their GeoJSON takes far longer."""
    shapely = sys.modules.get("shapely")
    if shapely is None or not hasattr(shapely, "get_parts"):  # before version 2
        return None
    given = getattr(value, "geometry", value)  # of a GeoDataFrame
    if isinstance(given, shapely.Geometry):
        given = [given]
    elif not isinstance(given, (list, tuple)) and np.ndim(given) != 1:
        return None
    kinds = (shapely.LineString, shapely.MultiLineString)
    if not all(isinstance(member, kinds) or member is None for member in given):
        return None
    parts, sources = shapely.get_parts(np.array(given, object), return_index=True)
    counts, points = shapely.get_num_coordinates(parts), shapely.get_coordinates(parts)
    lines = cut_into_lines(points, np.cumsum(counts[counts > 0]).tolist())
    return Lines(lines, sources[counts > 0].tolist(), len(given))


def as_lines(value: Any, name: str) -> Lines:
    if found := _shapely_lines(value):
        return found
    members = _members(value, name)
    if len(members) == 1 and is_geometry(members[0]):
        shape = getattr(members[0], "__geo_interface__", members[0])
        is_collection = isinstance(shape, Mapping) and shape.get("type") == "FeatureCollection"
        members = list(shape.get("features") or ()) if is_collection else [shape]
    lines: list[Array] = []
    sources: list[int] = []
    for source, member in enumerate(members):
        is_array = member is not None and not is_geometry(member)
        parts = [("", member)] if is_array else _geometries(member, name)
        for kind, part in parts:
            if kind not in ("", "LineString", "LinearRing"):
                advice = (
                    "use kb.Area, or pass its boundary" if kind == "Polygon" else "leave it out"
                )
                raise ValueError(f"{name}[{source}] is a {kind} and no line: {advice}")
            lines.append(_as_points(part, f"line {len(lines)}", bool(kind)))
            sources.append(source)
    return Lines(lines, sources, len(members))


def as_polygons(value: Any, name: str) -> list[list[Array]]:
    """Return the rings of each polygon, with its outline first."""
    polygons = []
    for source, member in enumerate(_members(value, name)):
        own = name if member is value else f"{name}[{source}]"
        if member is not None and not is_geometry(member):
            polygons.append([_as_points(member, own)])
            continue
        for kind, part in _geometries(member, name):
            rings = [_as_points(r, own, True) for r in (part if kind == "Polygon" else [part])]
            if kind != "Polygon" and (kind == "Point" or (rings[0][0] != rings[0][-1]).any()):
                raise ValueError(f"{own} holds a {kind}, which is no polygon or closed ring")
            polygons.append(rings)
    return polygons
