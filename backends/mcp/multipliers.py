"""Finds the multipliers for a point that comes without them."""

from __future__ import annotations

import sys

import numpy as np

from gamec.backends.mcp.complementarity import Complementarity, Point
from gamec.backends.mcp.local import solve_within
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_PULLS = 2.0, 200.0  # beside the scaled slopes; the second overcomes a loss that curves steeply the wrong way


def find_multipliers(problem: Problem, x: Floats, known: Floats | None = None, held: Bools | None = None) -> Floats:
    """Those of the game with every player also drawn towards x: if x is an equilibrium, it solves that game too.

    `known` gives those that are `held`, by default the ones that dual(...) reads, and a guess for the rest.
    """
    duals = np.zeros(problem.rows) if known is None else np.nan_to_num(known)
    held = problem.program.is_read & (known is not None) if held is None else held
    if held.all() or problem.model.is_system:
        return duals
    system = Complementarity.of_game(problem.holding(x)).freezing(problem.size + np.flatnonzero(held), duals[held])
    start = system.start_at(x, duals)
    return duals if start is None else system.split(held_near(system, start))[1]


def held_near(system: Complementarity, start: Point, steps: int | None = None) -> Point:
    """The solution with every variable drawn towards the start, which has the multipliers that suit it."""
    for strength in _PULLS:
        system.rescale(start)
        system.pull_in_units(start.z[: system.strategies], strength)
        point, is_solved = solve_within(system, start, sys.maxsize if steps is None else steps)
        system.pull_towards(None)
        if is_solved or steps is not None:
            break
    return point


def balancing_multipliers(gradient: Floats, normals: Floats, is_free: Bools) -> Floats:
    """Those that come nearest to gradient + multipliers @ normals = 0; only the `is_free` ones may be negative.

    It raises a RuntimeError if the non-negative least squares do not converge.
    """
    from scipy.optimize import nnls

    size, lengths = np.abs(gradient).max(initial=0.0), np.linalg.norm(normals, axis=1)
    if not (size > 0 and len(normals)):
        return np.zeros(len(normals))
    lengths[lengths == 0] = 1.0
    scaled = normals / lengths[:, None]
    found: Floats = nnls(np.vstack([scaled, -scaled[is_free]]).T, -gradient / size, maxiter=50 * len(normals))[0]
    multipliers = found[: len(normals)]
    multipliers[is_free] -= found[len(normals) :]
    multipliers *= size / lengths
    return multipliers
