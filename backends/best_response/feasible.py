"""A first feasible point where Newton's method reaches none, as when variables are discrete."""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.scip_model import Translation, new_model, optimize
from gamec.backends.best_response.scip_terms import Untranslatable, number
from gamec.backends.core.lengths import units_at
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Floats

_REACH = 1e3  # units along an open side
_NODES = 5000


def feasible_point(problem: Problem, x: Floats, player: int | None = None) -> Floats | None:
    """Near x, to SCIP's tolerance. With a player, only it moves, and only the rows that bind it count."""
    program, units = problem.program, units_at(problem, x, np.zeros(problem.rows))
    is_free = (problem.lower < problem.upper) & (player is None or problem.owner == player)
    lower, upper = np.maximum(problem.lower, x - _REACH * units), np.minimum(problem.upper, x + _REACH * units)
    model, values = new_model(), program.constraint_function.plan.run(problem.binding, problem.inputs(x))
    try:
        translation, entries = Translation(model, problem, values, [program.x]), dict(enumerate(map(number, x)))
        for j in np.flatnonzero(is_free).tolist():
            entries[j] = translation.choices.declare(j, lower[j], upper[j], units[j])
        translation.assign(program.x, entries)
        for k in np.flatnonzero(
            (player is None) | (program.row_owner == SHARED) | (program.row_owner == player)
        ).tolist():
            if (row := translation.entry(program.constraints, k)).terms:
                expr = translation.expression(row.times(1 / row.size))
                model.addCons(expr == 0 if program.is_equality[k] else expr <= 0)
    except (Untranslatable, RecursionError):
        return None
    is_found = optimize(model, {"limits/totalnodes": _NODES, "limits/solutions": 1}) and model.getNSols()
    return translation.choices.solution(x) if is_found else None
