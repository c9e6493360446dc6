"""An interior-point method with a fading proximal term, for many paths at once.

It only brings each path near a solution, from starts where Newton's method is lost. While the proximal term outweighs
any negative curvature the players move downhill, so it tends to their local optima and away from saddles.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.newton import Equations, solve_linear
from gamec.dsl.array_types import Bools, Floats

_STEPS = 24
_INSIDE = 0.02  # units from a bound, at the start
_FIRST_BARRIER, _FIRST_PULL = 1e-2, 0.3  # beside a row's terms
_FADING, _LINGERING = 0.5, 0.85  # after a step that was nearly whole, and after one that was cut
_TO_BOUNDARY = 0.97
_LONGEST = 3.0  # units, or times the value


def approach(equations: Equations, z: Floats, frozen: Bools | None = None) -> Floats:
    """`frozen` marks unknowns that stay where they are."""
    at, z = equations.unknowns, z.copy()
    held = np.broadcast_to(equations.is_discrete | (equations.lower == equations.upper), (len(z), len(at)))
    held = held if frozen is None else held | frozen
    units = np.minimum(np.maximum(np.abs(z[:, at]), equations.lengths), equations.upper - equations.lower)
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
        matrix[:, np.arange(len(at)), np.arange(len(at))] += (presses / room).sum(axis=0) + _FIRST_PULL * fade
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
