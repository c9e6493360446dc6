"""Decides whether a point is an equilibrium, knowing nothing of how it was found."""

from __future__ import annotations

from gamec.backends.certify.formulas import certify_players
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats


def certify(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    """For a game in which all move at once. `duals` holds the priced rows' multipliers, and hints for the others."""
    if problem.program.semi_infinite:
        from gamec.backends.certify.semi_infinite import certify_semi_infinite

        return certify_semi_infinite(problem, x, duals, settings)
    if problem.program.has_externs:
        from gamec.backends.certify.black_box import certify_black_box

        return certify_black_box(problem, x, duals, settings)
    return certify_players(problem, x, duals, settings)
