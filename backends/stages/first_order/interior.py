"""An interior-point method with a fading proximal term, for many paths at once.

It only brings each path near a solution, from starts where Newton's method is lost. As the proximal term outweighs
any negative curvature the players move downhill, so it tends to their local optima and away from saddles.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.first_order.newton import Equations, solve_linear, units_at
from gamec.dsl.array_types import Bools, Floats

_STEPS = 24
_INSIDE = 0.02  # units from a bound, at the start
_FIRST_BARRIER, _FIRST_PULL = 1e-2, 0.3  # beside a row's terms
_FADING, _LINGERING = 0.5, 0.85  # after a step that was nearly whole, and after one that was cut
_MARGIN, _STEEPEST = 1.3, 1e12  # times a negative curvature; and the most that counts
_TO_BOUNDARY = 0.97
_LONGEST = 3.0  # units, or times the value


def approach(equations: Equations, z: Floats, frozen: Bools, lengths: Floats) -> Floats:
    """`frozen` marks unknowns that stay where they are."""
    at, z = equations.unknowns, z.copy()
    held = frozen | equations.is_discrete | (equations.lower == equations.upper)
    units = np.minimum(
        units_at(equations, z[:, at], equations.linearised(z), lengths), equations.upper - equations.lower
    )
    units = np.where(held, 1.0, units)
    lower, upper = np.where(held, -np.inf, equations.lower) / units, np.where(held, np.inf, equations.upper) / units
    v = last = np.clip(z[:, at] / units, lower + _INSIDE, upper - _INSIDE)
    signs, fade, weights = np.array([1.0, -1.0])[:, None, None], np.ones((len(z), 1)), None
    presses = _FIRST_BARRIER / np.stack([v - lower, upper - v])  # the multipliers of the bounds
    for _ in range(_STEPS):
        if not equations.may_go_on():
            break
        z[:, at] = v * units
        found, room = equations.linearised(z), np.stack([v - lower, upper - v])
        is_defined, jacobian = np.isfinite(found.field).all(axis=1, keepdims=True), found.jacobian * units[:, None, :]
        field, barrier = np.where(is_defined, found.field, 0.0), _FIRST_BARRIER * fade / room
        if weights is None:
            weights = 1 / np.maximum(np.abs(jacobian).sum(axis=2) + np.abs(field), 1e-300)
            weights = np.where(weights < 1e300, weights, 1.0)
        matrix = weights[:, :, None] * jacobian
        pull = _FIRST_PULL * fade + _convexifying(found.jacobian, np.where(held, 0.0, weights * units))
        matrix[:, np.arange(len(at)), np.arange(len(at))] += (presses / room).sum(axis=0) + pull
        right = np.where(held, 0.0, (signs * barrier).sum(axis=0) - weights * field)
        step = np.nan_to_num(solve_linear(np.nan_to_num(matrix), right[:, :, None], held, np.ones(v.shape))[:, :, 0])
        change = barrier - presses * (1 + signs * step / room)
        overshoot = np.maximum(-signs * step / room / _TO_BOUNDARY, np.abs(step) / (_LONGEST * (1 + np.abs(v))))
        length = 1 / overshoot.max(axis=(0, 2), initial=1.0)[:, None]
        presses = np.where(is_defined, np.maximum(presses + change, (1 - _TO_BOUNDARY) * presses), presses)
        v, last = np.where(is_defined, v + length * step, (v + last) / 2), np.where(is_defined, v, last)
        fade *= np.where(is_defined & (length > 0.5), _FADING, _LINGERING)
    z[:, at] = last * units
    return z


def _convexifying(jacobian: Floats, scales: Floats) -> Floats:
    """A proximal term that outweighs any negative curvature. The rows' slopes cancel from the symmetric part."""
    roots = np.sqrt(scales)
    symmetric = (jacobian + jacobian.transpose(0, 2, 1)) / 2 * roots[:, :, None] * roots[:, None, :]
    least = np.linalg.eigvalsh(np.clip(np.nan_to_num(symmetric), -_STEEPEST, _STEEPEST))[:, :1]
    return np.where(symmetric.any(axis=2), _MARGIN * np.maximum(-least, 0.0), 0.0)
