"""Follows a path from a trivial problem to the game, through its turning points.

With z = P(y) a smoothed projection on the box, the path is  (1 - t) F(z) + t (z - z0) + y - z = 0  from t = 1 to 0.
On a bounded set it reaches a solution from almost every z0, whether or not the game is monotone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps
from gamec.backends.mcp.linear import Singular
from gamec.dsl.array_types import Floats

_SMOOTHING = 0.3  # the width of the rounded corners at t = 1, in units
_ESCAPED = 1e10  # in units: the path is taken to go to infinity


class _Place(NamedTuple):
    point: Point
    correction: Floats  # Newton's step in y at constant t
    tangent: Floats  # (dy/dt, 1)


class _Path:
    def __init__(self, system: Complementarity, origin: Floats) -> None:
        self.system = system
        self.origin = origin / system.units
        self.lower, self.upper = system.lower / system.units, system.upper / system.units

    def _project(self, y: Floats, t: float) -> tuple[Floats, Floats, Floats]:
        """P(y), and its derivatives by y and by t."""
        width, bulges, tails, drift = 2 * _SMOOTHING * t, [], [], np.zeros(len(y))
        for side, bound in ((1.0, self.lower), (-1.0, self.upper)):
            distance = np.abs(y - bound)
            root = np.hypot(distance, width)
            bulges.append(side * width**2 / (2 * (root + distance)))
            tails.append(np.abs(bulges[-1]) / root)
            drift += side * _SMOOTHING * width / root
        low, high = tails
        slope = np.where(y < self.lower, low - high, np.where(y > self.upper, high - low, 1 - low - high))
        return np.clip(y, self.lower, self.upper) + sum(bulges), np.maximum(slope, 1e-30), drift

    def place(self, position: Floats) -> _Place | None:
        system, y, t = self.system, position[:-1], float(position[-1])
        z, slope, drift = self._project(y, t)
        point = system.at(np.clip(z * system.units, system.lower, system.upper)) if 0 < t < 1.5 else None
        if point is None:
            return None
        field, moving = system.weights * point.field, ~system.is_frozen
        try:
            factors = system.factorize(point, t - 1 + 1 / slope, share=1 - t)
            correction = factors.solve(-((1 - t) * field + t * (z - self.origin) + y - z) * moving, 1) / slope
            tangent = (factors.solve((field - z + self.origin + drift / slope) * moving, 1) - drift) / slope
        except Singular:
            return None
        return _Place(point, correction * moving, np.append(tangent * moving, 1.0))

    def correct(self, guess: Floats, direction: Floats, length: float) -> tuple[Floats, _Place, int] | None:
        """Back to the path, at right angles to the direction."""
        position, previous = guess, 0.6 * length
        for count in range(6):
            place = self.place(position)
            if place is None:
                return None
            step = np.append(place.correction, 0.0)
            step -= place.tangent * (direction @ step) / (direction @ place.tangent)
            size = float(np.linalg.norm(step))
            if not size <= previous:
                return None
            position, previous = position + step, 0.6 * size
            if size <= 1e-3 * min(length, position[-1]):
                return position, place, count
        return None


def homotopy(system: Complementarity, start: Point, *, steps: int = 2000) -> Steps:
    path = _Path(system, start.z)
    position = np.append(path.origin, 1.0)
    place = path.place(position)
    if place is None:
        return start, False
    direction, length, finish_at = -place.tangent / np.linalg.norm(place.tangent), 0.1, 0.05
    for _ in range(steps):
        length = min(length, 0.7 * position[-1] / max(-direction[-1], 1e-12))
        found = path.correct(position + length * direction, direction, length)
        turn = float(direction @ found[1].tangent / np.linalg.norm(found[1].tangent)) if found else 0.0
        if found is None or abs(turn) < 0.85:
            length /= 3
            if length < 1e-6 * position[-1]:
                break
            continue
        position, place, corrections = found
        direction = np.sign(turn) * place.tangent / np.linalg.norm(place.tangent)
        length *= 2.0 if corrections <= 2 and abs(turn) > 0.97 else 1.0
        yield place.point
        if position[-1] < finish_at:
            point, solved = yield from active_set(system, place.point, patience=2)
            if solved:
                return point, True
            finish_at = position[-1] / 5
        if position[-1] < 1e-13 or np.abs(position).max() > _ESCAPED:
            break
    return place.point, False
