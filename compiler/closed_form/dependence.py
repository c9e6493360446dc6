"""Whether a game's curvature depends on some of its params."""

from __future__ import annotations

from collections.abc import Collection

import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import ONE, Expr, NoClosedForm, groups, has_unknowns, names
from gamec.compiler.closed_form.game import Condition, ScalarGame
from gamec.compiler.closed_form.points import Cloud, Values
from gamec.compiler.closed_form.polynomials import Ring, factored, present
from gamec.compiler.closed_form.signs import Prover
from gamec.compiler.closed_form.translation import translate, ways_to_keep
from gamec.compiler.problem.problem import Problem


def curvature_scale(problem: Problem, point: Values, params: Collection[str]) -> Expr | None:
    """The factor, positive by the assumptions, through which alone these params enter any second derivative.

    It is 1 if they enter none. None if there is no such factor, or if that cannot be told.
    """
    for kept, _ in ways_to_keep(problem.model):
        try:
            game, algebra = translate(problem, point, kept, problem.model.structural)
            return _scale(game, algebra, frozenset(params))
        except NoClosedForm:
            continue
    return None


def _holds(expr: Expr, params: frozenset[str]) -> bool:
    return any(name.role == "param" and name.name in params for name in names(expr))


def _varying(slope: Expr) -> Expr:
    """Without its constant term."""
    ring = Ring([slope])
    top, bottom = ring.fraction(slope)
    moving = [k for k, atom in enumerate(ring.atoms) if has_unknowns(atom)]
    if not set(present(bottom)).isdisjoint(moving):
        return slope
    return ring.quotient(top - top.subs(dict.fromkeys(moving, 0)), bottom)


def _scale(game: ScalarGame, algebra: Algebra, params: frozenset[str]) -> Expr | None:
    slopes = [s for v in game.variables if (s := _varying(algebra.derivative(v.player.objective, v.name))) != 0]
    rows = [algebra.total(row.expr, row.label.group) if row.label.group else row.expr for row in game.rows]
    normals = [_varying(algebra.derivative(row, variable.name)) for row in rows for variable in game.variables]
    domain = [condition.expr for condition in game.domain if has_unknowns(condition.expr) or condition.relation == ">="]
    if any(_holds(expr, params) for expr in (*normals, *domain, *(player.weight for player in game.players))):
        return None
    limits = [*rows, *(bound for v in game.variables for bound in (v.lower, v.upper) if bound is not None)]
    is_quadratic = all(
        not has_unknowns(algebra.derivative(slope, variable.name)) for slope in slopes for variable in game.variables
    )
    if not is_quadratic and any(_holds(limit, params) for limit in limits):  # concavity may hold on part of the space
        return None
    scales = {sympy.Mul(*(f**count for f, count in factored(slope).factors if _holds(f, params))) for slope in slopes}
    scale, *others = scales or [ONE]
    if others or has_unknowns(scale) or groups(scale):
        return None
    prover = Prover([fact for _, facts in game.assumed for fact in facts], Cloud(algebra.point, {}))
    return next((sign * scale for sign in (1, -1) if prover.shows(Condition(sign * scale, ">")) is not None), None)
