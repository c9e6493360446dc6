"""One-sided derivatives of a vector function of one number, by Richardson's extrapolation with error control."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gamec.dsl.array_types import Floats
from gamec.grammar.errors import GameError

FIRST_STEP = 2.0**-7  # of the number's size
_SHRINK = 4.0  # a power of 2, so that the steps stay exact
_ORDER = 4  # higher orders only magnify rounding
_EXACT = 1e-11  # a relative error at which shorter steps gain nothing
_ULPS = 8 * np.finfo(float).eps


class _Estimate(NamedTuple):
    slopes: Floats  # NaN where they did not settle
    errors: Floats


def one_sided_slope(
    function: Callable[[float], Floats | None],
    at_zero: Floats,
    step: float,
    *,
    noise: Floats,
    trusted: float,
    levels: int = 24,
) -> Floats:
    """The slope at 0 on the side of `step`; NaN where it does not settle to within `trusted`, as at a jump.

    `function` gives None, or raises a GameError, outside its domain. `noise` bounds the error of its values.
    """
    near = _extrapolate(function, at_zero, step, noise, trusted, levels)
    if abs(step) > FIRST_STEP / 1000:
        return near.slopes
    # A tiny number is often added to large ones, where only a longer step rises above their rounding.
    far = _extrapolate(function, at_zero, float(np.copysign(FIRST_STEP, step)), noise, trusted, levels)
    is_sharper = (far.errors < near.errors) & (np.abs(far.slopes - near.slopes) <= 2 * near.errors)
    return np.where(is_sharper, far.slopes, near.slopes)


def _extrapolate(
    function: Callable[[float], Floats | None], at_zero: Floats, step: float, noise: Floats, trusted: float, levels: int
) -> _Estimate:
    best, least = np.full(len(at_zero), np.nan), np.full(len(at_zero), np.inf)
    is_quiet = np.zeros(len(at_zero), dtype=bool)  # the doubt that is left is that of the values themselves
    previous: list[Floats] = []
    for width in step / _SHRINK ** np.arange(levels):
        try:
            values = function(float(width))
        except GameError:
            values = None
        if values is None:
            previous = []
            continue
        rise = np.where(values == at_zero, 0.0, values - at_zero)  # an infinite bound that stays so has no slope
        floor = (4 * noise + np.where(rise == 0, 0.0, _ULPS * np.abs(values))) / abs(width)
        row = [rise / width]
        for order, coarser in enumerate(previous[:_ORDER], start=1):
            row.append(row[-1] + (row[-1] - coarser) / (_SHRINK**order - 1))
            doubt = np.abs(row[-1] - coarser)
            better = doubt + floor < least
            best, least = np.where(better, row[-1], best), np.where(better, doubt + floor, least)
            is_quiet = np.where(better, doubt <= floor, is_quiet)
        previous = row
        if ((least <= _EXACT * np.abs(best)) | (least <= _SHRINK * floor)).all():
            break
    return _Estimate(np.where((least <= trusted * np.abs(best)) | is_quiet, best, np.nan), least)
