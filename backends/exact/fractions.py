"""Reads an affine system's coefficients back as the fractions that its author wrote."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from gamec.backends.exact.polyhedra import Exact, whole_multiple
from gamec.backends.mcp.system import System
from gamec.dsl.array_types import Floats

_PROBE = 2.0**200  # so far along an axis that constant terms vanish in rounding, and dividing by it is exact
_CLOSE = 1e-13  # the relative error that a few operations leave in a coefficient
_SIMPLE = 1e-3  # the chance that a random number would pass for a simple fraction
_DEBRIS = 1e-12  # beside its row, a coefficient that may be a rounded 0


@lru_cache(maxsize=4096)
def simple_fraction(value: float, error: float) -> Fraction | None:
    """A fraction or a short decimal within the error, if there is one that is too simple to be there by chance."""
    if abs(value) <= error:
        return Fraction(0)
    if value.is_integer() and abs(value) < 2**53:
        return Fraction(value)
    limit = max(1, int((_SIMPLE / max(error, 1e-16 * abs(value), 1e-300)) ** 0.5))
    for candidate in (Fraction(f"{value:.9e}"), Fraction(value).limit_denominator(min(limit, 10**9))):
        if abs(float(candidate) - value) <= error:
            return candidate
    return None


def _fractions(values: Floats, errors: Floats) -> tuple[Exact, Floats]:
    """Also gives the size of each entry that had to be taken as it was rounded."""
    exact, rounded = np.zeros(values.shape, dtype=object), np.zeros(values.shape)
    for at in zip(*np.nonzero(values), strict=True):
        simple = simple_fraction(float(values[at]), float(errors[at]))
        exact[at] = Fraction(values[at]) if simple is None else simple
        rounded[at] = abs(values[at]) if simple is None else 0.0
    return exact, rounded


@dataclass
class Coefficients:
    """In the coordinates t of the entries that can move: each measured from a bound, where it has one."""

    origin: Exact  # z = origin + ways * t
    ways: Exact
    widths: Exact  # 0 where t has no upper limit
    field: Exact  # a row for each entry of z: the constant, then the slopes by t
    is_rounded: bool
    has_debris: bool  # a coefficient may be what rounding left of a 0

    def in_coordinates(self, rows: Exact) -> Exact:
        """Rows that act on (1, z), as rows that act on (1, t)."""
        moving, placed = np.flatnonzero(self.ways), np.flatnonzero(self.origin)
        constants = rows[:, 0] + rows[:, 1 + placed] @ self.origin[placed]
        return np.column_stack([constants, rows[:, 1 + moving] * self.ways[moving]])

    def point(self, t: Exact) -> Floats:
        z, moving = self.origin.copy(), np.flatnonzero(self.ways)
        z[moving] += self.ways[moving] * t
        return z.astype(np.float64)


def read_coefficients(system: System) -> Coefficients | None:
    """None if some are not finite."""
    at_zero, matters = system.at(np.zeros(system.size)), (system.is_paired | system.is_limit)[:, None]
    values = np.where(matters, np.column_stack([at_zero.field, system.slopes(at_zero)[0]]), 0.0)
    if not (np.abs(values) < 1e150).all():
        return None
    far = [system.rounding(system.at(_PROBE * axis)) / _PROBE for axis in np.eye(system.size)]
    errors = np.maximum(4 * np.column_stack([system.rounding(at_zero), *far]), _CLOSE * np.abs(values))
    rows, rounded = _fractions(values, errors)
    has_lower, has_upper = np.isfinite(system.lower), np.isfinite(system.upper)
    bounds = np.where([has_lower, has_upper], [system.lower, system.upper], 0.0)
    (lower, upper), rounded_bounds = _fractions(bounds, np.zeros(bounds.shape))
    ways = np.where(system.lower == system.upper, 0, np.where(has_upper & ~has_lower, -1, 1)).astype(object)
    has_debris = ((rounded > 0) & (rounded < _DEBRIS * np.abs(values).max(axis=1, keepdims=True))).any()
    is_rounded = bool(rounded.any() or rounded_bounds.any())
    origin, widths = np.where(has_lower, lower, upper), np.where(has_lower & has_upper, upper - lower, 0)
    found = Coefficients(origin, ways, widths, rows, is_rounded, bool(has_debris))
    found.field = found.in_coordinates(rows)
    return found


def read_objective(system: System, coefficients: Coefficients) -> tuple[Exact, bool] | None:
    """A symmetric integer matrix that, on (1, t), ranks points as the objective does; and whether it was rounded."""
    values = np.zeros((system.size + 1, system.size + 1))
    values[0, 1:] = values[1:, 0] = system.slopes(system.at(np.zeros(system.size)))[1]
    values[1:, 1:] = [system.slopes(system.at(_PROBE * axis))[1] / _PROBE for axis in np.eye(system.size)]
    if not (np.abs(values) < 1e150).all():
        return None
    values[1:, 1:][np.abs(values[1:, 1:]) <= 1e9 * np.abs(values[0]).max() / _PROBE] = 0.0
    exact, rounded = _fractions(values, _CLOSE * np.abs(values))
    form = coefficients.in_coordinates(coefficients.in_coordinates(exact + exact.T).T)
    return whole_multiple(form.ravel()).reshape(form.shape), bool(rounded.any())
