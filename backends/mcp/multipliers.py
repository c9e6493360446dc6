"""Finds the multipliers for a point that comes without them."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.complementarity import Complementarity, finished
from gamec.backends.mcp.local import local_solution
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats


def find_multipliers(problem: Problem, x: Floats, known: Floats | None = None, held: Bools | None = None) -> Floats:
    """Those of the game with every player also drawn towards x: if x is an equilibrium, it solves that game too.

    `known` gives those that are `held`, by default the ones that dual(...) reads, and a guess for the rest.
    """
    duals = np.zeros(problem.rows) if known is None else np.nan_to_num(known)
    held = problem.program.is_read & (known is not None) if held is None else held
    if held.all() or problem.model.is_system:
        return duals
    system = Complementarity.of_game(problem).freezing(problem.size + np.flatnonzero(held), duals[held])
    start = system.start_at(x, duals)
    if start is None:
        return duals
    system.rescale(start)
    system.pull_towards(x, 2 / (system.weights * system.units)[: problem.size])
    point, _ = finished(local_solution(system, start))
    return point.z[system.conditions.spans[1]]
