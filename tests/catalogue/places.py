"""Vehicles on maps: a town's streets, a rail with a hairpin, and a flat with a pillar."""

from typing import NamedTuple

import numpy as np
import shapely

import kalbound as kb

STEPS = 300


class Place(NamedTuple):
    shape: object  # Shapely's lines or polygon
    half_width: float | None  # None for an area
    route: np.ndarray  # the truth goes along it at a steady speed
    deviation: float  # of a fix
    q: float
    dt: float

    def moved(self, move):
        return self._replace(shape=shapely.transform(self.shape, move), route=move(self.route))

    def constraint(self):
        if self.half_width is None:
            return kb.Area(self.shape)
        return kb.Corridor(self.shape, self.half_width)

    def excess(self, x):
        return shapely.distance(self.shape, shapely.points(x[:, :2])) - (self.half_width or 0)

    def truth(self):
        line = shapely.LineString(self.route)
        shares = np.linspace(0.02, 0.98, STEPS + 1)
        return shapely.get_coordinates(line.interpolate(shares, normalized=True))


def arc(centre, radius, start, end, points):
    turns = np.radians(np.linspace(start, end, points))
    return np.add(centre, radius * np.c_[np.cos(turns), np.sin(turns)])


def town():
    """Its main road is drawn every metre or so, and has side streets and a crossing."""
    east = np.linspace(0, 400, 350)
    main = np.c_[east, 25 * np.sin(east / 60)]
    sides = [[main[k], main[k] + [10, 60]] for k in (70, 200)] + [[[300, -90], [280, 60]]]
    return Place(shapely.MultiLineString([main, *sides]), 2.0, main, 5.0, 0.3, 0.2)


def rail():
    line = np.vstack([[[-150, 0]], arc([0, 30], 30, -90, 90, 20), [[-150, 60]]])
    return Place(shapely.LineString(line), 0.0, line, 4.0, 1.0, 0.2)


def flat():
    outline = [[0, 0], [10, 0], [10, 2], [3, 2], [3, 5], [10, 5], [10, 9], [0, 9]]
    pillar = [[4, 6], [6, 6], [6, 8], [4, 8]]
    route = [[9.7, 0.3], [0.3, 0.3], [0.3, 8.7], [9.7, 8.7], [9.7, 5.3], [3.5, 5.5]]
    return Place(shapely.Polygon(outline, [pillar]), None, np.array(route), 0.6, 0.3, 0.15)


PLACES = {"town": town(), "rail": rail(), "flat": flat()}
