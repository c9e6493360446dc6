"""Semismooth Newton steps on the natural residual: fast near a solution, and exact on the bounds."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.complementarity import Complementarity, Point, Steps
from gamec.backends.mcp.linear import Singular
from gamec.dsl.array_types import Bools, Floats

_EXACT = 1e-15  # the rounding error of a scaled residual
_CLOSE = 1e-9  # counts as solved: further steps only polish
_NEAR = 1e-5  # from here on, steps are solved with iterative refinement
_CONTRACTION = 0.45  # halving is what a line search does against a bound that should be held
_PROGRESS = 0.8  # of the best residual
_TRIES, _AFFINE_TRIES = 12, 4  # of the line search; with constant slopes, a short step means a wrong active set


def active_set(
    system: Complementarity,
    point: Point,
    *,
    steps: int = 80,
    patience: int = 3,
    sides: Floats | None = None,
) -> Steps:
    """Gives up after `patience` steps that do not cut the best residual by a fifth, or by over half after a guess.

    `sides` is the first step's active set, if a better one is known: 1 on a lower bound, -1 on an upper one, else 0.
    """
    residual = system.residual(point)
    best, least, idle = point, float(np.linalg.norm(residual)), 0
    tries = _AFFINE_TRIES if system.is_affine else _TRIES
    is_guessed = sides is not None
    factors, was_held, worst = None, system.is_frozen, np.inf
    for _ in range(steps):
        held, aim, before, worst = system.held(point, residual), residual, worst, np.abs(residual).max()
        if worst <= _EXACT and not residual[held].any():
            return point, True
        is_low = point.field * system.weights > residual
        if sides is not None:
            held, is_low, sides = sides != 0, sides > 0, None
            distances = (point.z - np.where(is_low, system.lower, system.upper)) / system.units
            aim = np.where(held, distances, system.weights * point.field)
        # Far from the answer, the small error that regularisation leaves in a step does not matter.
        refinements = 3 if system.is_affine or worst < _NEAR else 0
        is_close = worst <= _CLOSE
        try:
            if not (factors and (is_close and before < _NEAR) and np.array_equal(held, was_held)):
                factors, was_held = system.linearized(point, held), held
            step = factors.solve(-aim, refinements)
        except Singular:
            break
        ends = np.where(is_low, system.lower, system.upper)[held]
        found = _search(
            system, point, residual, held, step, ends, 1 if is_close else tries, may_rise=idle == 0 and not is_close
        )
        if found is None:
            break
        point, residual = found
        yield point
        size = float(np.linalg.norm(residual))
        idle = 0 if size < (_CONTRACTION if is_guessed else _PROGRESS) * least else idle + 1
        if size < 0.999 * least or is_close:
            best, least = point, size
        if idle >= (1 if is_close else patience) or (is_close and np.abs(step).max() <= 1e-13):
            break
    return best, bool(np.abs(system.residual(best)).max() <= _CLOSE)


def _search(
    system: Complementarity,
    point: Point,
    residual: Floats,
    held: Bools,
    step: Floats,
    ends: Floats,
    tries: int,
    may_rise: bool,
) -> tuple[Point, Floats] | None:
    """A full step may raise the residual once: it often does so just before it finds the right bounds."""
    size, length = np.linalg.norm(residual), 1.0
    for _ in range(tries):
        z = np.clip(point.z + (length * system.units) * step, system.lower, system.upper)
        if length == 1:
            z[held] = ends
        trial = system.at(z)
        if trial is None and length == 1:  # undefined on a bound, as x log(x) is: stop just short of it
            trial = system.at(np.where((z == system.lower) | (z == system.upper), z + 0.01 * (point.z - z), z))
        if trial is not None:
            new = system.residual(trial)
            allowed = 3.0 if may_rise and length == 1 else 1 - 1e-4 * length
            if np.linalg.norm(new) < allowed * size or np.abs(new).max() <= _EXACT:
                return trial, new
        length *= 0.5 if length > 0.1 else 0.2
    return None
