"""Maps as constraints: a network of roads, and an area."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.values import Array
from .._input.arrays import as_float64, as_integer, read_only
from .._input.shapes import as_lines, as_polygons, cut_into_lines
from .._native import core
from .constraints import MAP, Constraint


class Map(Constraint):
    """The base of the maps."""

    __slots__ = ("_ends", "_pieces", "_points")

    def _build(self, is_area: bool, lines: list[Array], values: Any, position: Any) -> None:
        entries = list(position) if np.iterable(position) else [position]
        pair = tuple(as_integer(i, "each entry of position", 0, core.MAX_SIZE) for i in entries)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"position must name two different entries of x, got {position!r}")
        self._points = read_only(np.ascontiguousarray(np.concatenate([np.empty((0, 2)), *lines])))
        self._ends = np.cumsum([len(line) for line in lines], dtype=np.intc)
        native = core.Map(is_area, self._points, self._ends, np.array(values, np.float64))
        self._pieces: Array | None = None  # made when it is first read
        self._block = (MAP, native, pair, None, None)

    @property
    def _lines(self) -> tuple[Array, ...]:
        return tuple(cut_into_lines(self._points, self._ends.tolist()))

    @property
    def position(self) -> tuple[int, int]:
        """The two entries of the state that lie on the map."""
        pair: tuple[int, int] = self._block[2]
        return pair

    @property
    def pieces(self) -> Array:
        """The two ends of each piece, of shape (pieces, 2, 2). A report's `row` counts these."""
        if self._pieces is None:
            paths = [self._path(line) for line in self._lines]
            starts, ends = (np.concatenate([p[cut] for p in paths]) for cut in np.s_[:-1, 1:])
            self._pieces = read_only(np.stack([starts, ends], axis=1))
        return self._pieces

    def _path(self, line: Array) -> Array:
        return line

    def locate(self, points: ArrayLike) -> tuple[Array, NDArray[np.int64]]:
        """Return each point's plain distance from the map, zero on it, and its nearest piece.

        `points` has shape (..., 2). One that is missing gets NaN and -1.
        """
        array = as_float64(points, "points", True)
        if array.shape[-1:] != (2,):
            raise ValueError(f"points must have shape (..., 2), got {array.shape}")
        distances, pieces = self._block[1].locate(np.ascontiguousarray(array))
        return distances.reshape(array.shape[:-1])[()], pieces.reshape(array.shape[:-1])[()]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._points)} points, position={self.position}>"


class Corridor(Map):
    """The position is within `half_width` of a road or rail network.

    lines: one polyline of shape (points, 2), or several, or GeoJSON, Shapely or GeoPandas lines.
        They are in the state's own units, and may cross.
    half_width: one number, or one for each line or feature. It may be zero.
    position: the two entries of the state that the lines' coordinates stand for.

    The estimate is the nearest point of the whole network in the method's metric. Its pieces are
    the segments, counted through all the lines.
    """

    __slots__ = ("_half_width",)
    _fields = ("lines", "half_width", "position")

    def __init__(self, lines: Any, half_width: ArrayLike, position: Sequence[int] = (0, 1)) -> None:
        polylines, sources, features = as_lines(lines, "lines")
        widths = as_float64(half_width, "half_width").copy()
        if widths.shape == (features,):
            widths = widths[sources]
        elif widths.shape not in ((), (len(polylines),)):
            raise ValueError(
                f"half_width must be a number, or one for each of the {len(polylines)} lines, "
                f"got shape {widths.shape}"
            )
        self._build(False, polylines, np.broadcast_to(widths, len(polylines)), position)
        self._half_width = read_only(widths) if widths.ndim > 0 else float(widths)

    @property
    def lines(self) -> tuple[Array, ...]:
        """The polylines."""
        return self._lines

    @property
    def half_width(self) -> float | Array:
        """How far from a line the position may be."""
        return self._half_width


class Area(Map):
    """The position is inside a polygon, convex or not, and in none of its holes.

    outline: its corners, of shape (points, 2), in either direction and in the state's own units. Or
        a GeoJSON, Shapely or GeoPandas polygon, with its holes. Several stand for their union.
    holes: more of the same, inside a single outline and apart from each other.
    position: the two entries of the state that the coordinates stand for.

    The estimate is the nearest point of the whole area in the method's metric. Its pieces are the
    edges, counted through each outline and then its holes.
    """

    __slots__ = ("_is_hole",)
    _fields = ("outline", "holes", "position")

    def __init__(self, outline: Any, holes: Any = (), position: Sequence[int] = (0, 1)) -> None:
        polygons = as_polygons(outline, "outline")
        cuts = as_polygons(() if holes is None else holes, "holes")
        if cuts and (len(polygons) > 1 or max(map(len, cuts)) > 1):
            raise ValueError(
                "holes= takes plain rings, for a single outline: give others as GeoJSON polygons"
            )
        if cuts and polygons:
            polygons[0] += [ring for (ring,) in cuts]
        self._is_hole = [place > 0 for rings in polygons for place in range(len(rings))]
        self._build(True, [ring for rings in polygons for ring in rings], self._is_hole, position)

    def _is_single(self) -> bool:
        return self._is_hole.count(False) == 1

    @property
    def outline(self) -> Any:
        """The outline's corners. If there are several, a GeoJSON MultiPolygon with their holes."""
        if self._is_single():
            return self._lines[0]
        polygons: list[list[Array]] = []
        for ring, is_hole in zip(self._lines, self._is_hole, strict=True):
            if not is_hole:
                polygons.append([])
            polygons[-1].append(ring)
        return {"type": "MultiPolygon", "coordinates": polygons}

    @property
    def holes(self) -> tuple[Array, ...]:
        """The holes of a single outline."""
        return self._lines[1:] if self._is_single() else ()

    def _path(self, line: Array) -> Array:
        return line if (line[0] == line[-1]).all() else np.vstack([line, line[0]])
