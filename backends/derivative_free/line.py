"""Minimises along a line in few evaluations, with kinks or without.

Steps come from a parabola or from two secants, whichever foretold the last value better. The search ends when the
secants show that a convex function could not fall much further.
"""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Callable
from typing import NamedTuple

_MAX_STEPS = 200
_FARTHEST = 1e12  # stands for an open end
_FINEST = 1e-15  # a relative interval with hardly a float inside


class _Side(NamedTuple):
    """The interval from the best point to a neighbour, with the steepest secants that bound the function there."""

    length: float  # with its sign
    inner: float  # the bound falls from the best point at this rate
    outer: float  # and from the neighbour at this one, to `drop` below the best value
    drop: float
    potential: float  # the most that could be gained in it
    corner: float  # the distance at which the two bounds meet, or NaN

    def bound(self, distance: float) -> float:
        bounds = (-self.inner * distance, self.outer * distance - self.drop)
        return max((bound for bound in bounds if math.isfinite(bound)), default=-math.inf)


class Line:
    """A function on [low, high], infinite at bad points, whose values may be wrong by `noise`."""

    def __init__(self, function: Callable[[float], float], low: float, high: float, noise: float = 0.0) -> None:
        self._function, self.low, self.high, self._noise = function, max(low, -_FARTHEST), min(high, _FARTHEST), noise
        self.points: list[float] = []
        self.values: dict[float, float] = {}
        self.best = math.nan

    def at(self, t: float) -> float:
        t = min(max(t, self.low), self.high)
        if t not in self.values:
            self.record(t, self._function(t))
        return self.values[t]

    def record(self, t: float, value: float) -> None:
        t = min(max(t, self.low), self.high)
        if t not in self.values:
            self.values[t] = value
            insort(self.points, t)
            if math.isnan(self.best) or value < self.values[self.best]:
                self.best = t

    def window(self, low: float, high: float) -> Line:
        """A part of the line, with the values that are known there."""
        part = Line(self.at, low, high, self._noise)
        for t in sorted((t for t in self.points if low <= t <= high), key=abs):
            part.at(t)
        return part

    def minimise(self, step: float, enough: Callable[[float], float]) -> bool:
        """From the best point so far. Whether it came within `enough(value)` of a local minimum."""
        trusts_parabola, history = True, [math.inf] * 3
        for _ in range(_MAX_STEPS):
            if (outwards := self._outwards(step)) is not None:
                self.at(outwards)
                continue
            best, value = self.best, self.values[self.best]
            if not math.isfinite(value):
                return False
            sides = {sign: side for sign in (-1, 1) if (side := self._side(sign))}
            precision = max(enough(value), 4 * self._noise)
            worst = max(sides.values(), key=lambda side: (side.potential, abs(side.length)), default=None)
            if worst is None or worst.potential <= precision:
                return True
            slope, bend = self._parabola()
            is_slow = worst.potential > history[-3] / 2
            history.append(math.inf if is_slow else worst.potential)
            move = worst.length / 2 if is_slow else _choose(sides, worst, slope, bend, precision, trusts_parabola)
            move = worst.length / 2 if best + move in self.values else move
            change = self.at(best + move) - value
            side = sides.get(1 if move > 0 else -1, worst)
            trusts_parabola = not abs(change - side.bound(abs(move))) < abs(change - move * (slope + bend * move))
        return False

    def _outwards(self, step: float) -> float | None:
        """The next point to try, while the best one lacks a neighbour."""
        best, points = self.best, self.points
        for sign, last, end in ((1, points[-1], self.high), (-1, points[0], self.low)):
            if best == last != end:
                behind = abs(best - points[-1 - sign if sign > 0 else 1]) if len(points) > 1 else 0.0
                slope, bend = self._parabola()
                blind = 8 * behind if len(points) > 2 else behind  # without a vertex to aim at
                ahead = -sign * slope / (2 * bend) if bend > 0 else blind
                move = min(max(ahead, 3 * behind if len(points) > 3 else 0.0), 1000 * behind)
                return best + sign * max(move, step if len(points) < 3 else behind / 100, 1e-14 * abs(best), 1e-300)
        return None

    def _side(self, sign: int) -> _Side | None:
        k, best = bisect_left(self.points, self.best), self.best
        if not 0 <= k + sign < len(self.points):
            return None
        near = self.points[k + sign]
        length = abs(near - best)
        if length <= _FINEST * max(abs(best), abs(near), 1.0):
            return None
        inner, outer = self._rise(k, -sign), self._rise(k + sign, sign)
        drop = self.values[best] - self.values[near] + outer * length
        corner, potential = math.nan, inner * length
        if not math.isfinite(inner):
            potential = abs(drop) if math.isfinite(drop) else math.inf
        elif 0 <= drop < math.inf and inner + outer > 0:
            corner = drop / (inner + outer)
            potential = inner * corner
        return _Side(near - best, inner, outer, drop, potential, corner)

    def _rise(self, k: int, sign: int) -> float:
        """The slope from point k to the next, at its steepest within the noise."""
        if not 0 <= k + sign < len(self.points):
            return math.inf
        here, there = self.points[k], self.points[k + sign]
        rise = (self.values[there] - self.values[here] + self._noise) / abs(there - here)
        return rise if math.isfinite(rise) else math.inf

    def _parabola(self) -> tuple[float, float]:
        """(s, b) such that the function changes by s t + b t² from the best point, by its two nearest neighbours."""
        k, best = bisect_left(self.points, self.best), self.best
        near = [t for t in self.points[max(k - 2, 0) : k + 3] if t != best and math.isfinite(self.values[t])]
        if len(near) < 2:
            return math.nan, math.nan
        a, b = sorted(near, key=lambda t: abs(t - best))[:2]
        first, second = ((self.values[t] - self.values[best]) / (t - best) for t in (a, b))
        bend = (second - first) / (b - a)
        return first - bend * (a - best), bend


def _choose(sides: dict[int, _Side], worst: _Side, slope: float, bend: float, precision: float, smooth: bool) -> float:
    length, sign = abs(worst.length), math.copysign(1.0, worst.length)
    if 0 < bend < math.inf and (smooth or math.isnan(worst.corner)):
        vertex, close = -slope / (2 * bend), math.sqrt(precision / bend) / 2
        side = sides.get(1 if vertex > 0 else -1)
        if side and close < abs(vertex) < 0.99 * abs(side.length):
            return vertex
        if close < length / 2 and (side is None or abs(vertex) <= close):
            return sign * close
    if math.isfinite(worst.corner):
        return sign * min(max(worst.corner, 1e-6 * length), 0.9 * length)
    return worst.length / (2 if len(sides) == 2 or math.isinf(worst.potential) else 100)
