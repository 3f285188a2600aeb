"""Lines on a map: from GeoJSON to degrees, and from degrees to metres."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from _logs import Array, read_text

EARTH_RADIUS = 6_371_000.0
NOT_LINES = ("point", "multipoint", "polygon", "multipolygon")


def read_lines(path: Path) -> list[Array]:
    """Return each line of a GeoJSON file as rows of (longitude, latitude)."""
    try:
        lines = list(_lines_in(json.loads(read_text(path)), "$"))
    except json.JSONDecodeError as error:
        raise SystemExit(f"{path}: this is not JSON ({error})") from None
    except ValueError as error:
        raise SystemExit(f"{path}: {error}") from None
    if not lines:
        raise SystemExit(f"{path}: there is no LineString or MultiLineString with coordinates")
    return lines


def to_metres(degrees: Array, origin: Array) -> Array:
    """From (longitude, latitude) to (east, north). Good for some tens of kilometres."""
    offsets = np.subtract(degrees, origin, dtype=float)
    offsets[..., 0] -= 360 * np.round(offsets[..., 0] / 360)  # the short way round
    return np.radians(offsets) * EARTH_RADIUS * [np.cos(np.radians(origin[1])), 1.0]


def _lines_in(node: Any, where: str) -> Iterator[Array]:
    if node is None:
        return
    if not isinstance(node, dict):
        raise ValueError(f"{where} is not a GeoJSON object")
    kind = str(node.get("type")).strip().lower()
    if "geometry" in node:
        yield from _lines_in(node["geometry"], f"{where}.geometry")
    elif "features" in node or "geometries" in node:
        key = "features" if "features" in node else "geometries"
        for place, member in _items(node[key], f"{where}.{key}"):
            yield from _lines_in(member, place)
    elif kind == "linestring":
        yield from _line(node.get("coordinates"), f"{where}.coordinates")
    elif kind == "multilinestring":
        for place, part in _items(node.get("coordinates"), f"{where}.coordinates"):
            yield from _line(part, place)
    elif kind not in NOT_LINES:
        raise ValueError(f"{where} has no geometry, or an unknown type: {node.get('type')!r}")


def _items(value: Any, where: str) -> list[tuple[str, Any]]:
    if not isinstance(value, list):
        raise ValueError(f"{where} is missing, or is not a list")
    return [(f"{where}[{i}]", item) for i, item in enumerate(value)]


def _line(coordinates: Any, where: str) -> Iterator[Array]:
    """An empty line is as good as a null geometry."""
    points = [_point(point, place) for place, point in _items(coordinates, where)]
    if len(points) == 1:
        raise ValueError(f"{where} has one point, but a line needs two")
    if points:
        yield np.array(points)


def _point(point: Any, where: str) -> tuple[float, float]:
    try:
        # By way of text, so that true is not 1.
        longitude, latitude = (float(str(x)) for x in (point[:2] if type(point) is list else []))
    except ValueError:
        longitude = latitude = np.nan
    if np.isnan(longitude + latitude):
        raise ValueError(f"{where} is {json.dumps(point):.60}: a coordinate is missing")
    if not (abs(longitude) <= 360 and abs(latitude) <= 90):  # some maps count east from 0 to 360
        raise ValueError(
            f"{where} is {json.dumps(point):.60}, which cannot be [longitude, latitude] in "
            "degrees; export the map in WGS 84 (EPSG:4326)"
        )
    return longitude, latitude
