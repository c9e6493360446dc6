"""A quadratic game as matrices, and the two convex programmes of its d.c. decomposition."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.subproblems.projection import Polyhedron, is_polyhedral
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.nodes import Input
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import row_weights
from gamec.dsl.array_types import Floats

_LARGEST = 1500  # variables: the matrices are dense, and B is inverted
_DEFINITE = 1e-11  # the least eigenvalue, with a unit diagonal, that rounding cannot explain
_PULL = 1e-10  # towards the current point, which makes step 2 unique where B + C is singular


class NotQuadratic(Exception):
    """Says why the model is not of the form that the decomposition needs."""


class Response(NamedTuple):
    """Step 1 at a point y."""

    point: Floats  # the best responses
    residual: Floats  # (B + C) y + d + Aᵀλ
    tangent: Floats  # the gradient of λᵀ(A y - b)
    gains: Floats  # ψ(y), less the rows' part, by variable
    row_gains: Floats


@dataclass
class QuadraticGame:
    """Φ(y, w) = wᵀ B w / 2 + wᵀ (C y + d), but for a term in y alone.

    `own_rows` is the part of the polyhedron's matrix that those whom a row binds can move; the rest stays at y.
    """

    B: Floats
    C: Floats
    d: Floats
    polyhedron: Polyhedron
    own_rows: Floats
    engines: Engines | None = None

    def weighted(self, weights: Floats, engines: Engines | None = None) -> QuadraticGame:
        scale = weights[:, None]
        return QuadraticGame(scale * self.B, scale * self.C, weights * self.d, self.polyhedron, self.own_rows, engines)

    @cached_property
    def _total(self) -> Floats:
        return self.B + self.C

    @cached_property
    def _inverse(self) -> Floats:
        scale = np.outer(*2 * [np.diag(self.B) ** -0.5])
        return np.asarray(np.linalg.inv(self.B * scale) * scale)

    @cached_property
    def _hessian(self) -> Floats:
        """Of g: (B + C)ᵀ B⁻¹ (B + C)."""
        hessian = self._total.T @ self._inverse @ self._total
        return np.asarray((hessian + hessian.T) / 2 + _PULL * np.diag(np.diag(hessian) + np.diag(self.B)))

    def respond(self, y: Floats) -> Response:
        """Step 1. The λ that solves the dual programme is the multiplier of the best responses' own programme."""
        whole, field = self.polyhedron, self._total @ y + self.d
        slack = whole.limits - whole.matrix @ y
        own = whole._replace(matrix=self.own_rows, limits=slack + self.own_rows @ y)
        point, bounds, rows = own.descend(y, field, self.B, self.engines)
        residual = field + bounds + rows @ self.own_rows
        # g - h, written so that no large terms cancel.
        gains = residual * (self._inverse @ residual) / 2 + bounds * (point - y)
        return Response(point, residual, bounds + rows @ whole.matrix, gains, rows * slack)

    def improve(self, y: Floats, response: Response) -> Floats:
        """Step 2: minimises g less the tangent of h."""
        slopes = self._total.T @ (self._inverse @ response.residual) - response.tangent
        return self.polyhedron.descend(y, slopes, self._hessian, self.engines)[0]


def extract(problem: Problem) -> QuadraticGame:
    if "quadratic game" not in problem.cache:
        with np.errstate(all="ignore"):
            problem.cache["quadratic game"] = _extract(problem)
    game: QuadraticGame = problem.cache["quadratic game"]
    return game


def _matrix(problem: Problem, function: Function, unknowns: list[Input]) -> Floats:
    jacobian = Jacobian([function.output], unknowns)
    values = function.plan.run(problem.binding, problem.inputs(np.zeros(problem.size)))
    return np.asarray(jacobian.matrix(values, problem.binding).toarray())


def _extract(problem: Problem) -> QuadraticGame:
    program, size = problem.program, problem.size
    if max(size, problem.rows // 4) > _LARGEST:
        raise NotQuadratic(f"its matrices are dense, so it takes {_LARGEST} variables and {4 * _LARGEST} rows at most")
    if program.has_kinks:
        raise NotQuadratic("it needs quadratic payoffs and linear constraints, and the model has kinks")
    if not Jacobian([program.deviation_field.output], [program.w, program.x], lift=True).is_affine:
        raise NotQuadratic("it needs quadratic payoffs")
    if not is_polyhedral(problem):
        raise NotQuadratic("it needs linear constraints")
    own, cross = np.hsplit(_matrix(problem, program.deviation_field, [program.w, program.x]), 2)
    d, polyhedron = problem.field(np.zeros(size)), Polyhedron.of(problem)
    if not all(np.isfinite(part).all() for part in (own, cross, d, polyhedron.matrix, polyhedron.limits)):
        raise NotQuadratic("a coefficient is not finite")
    own_rows = polyhedron.matrix
    if problem.rows:
        own_rows = (_matrix(problem, program.stationarity, [program.duals]) / row_weights(problem)).T
    game = QuadraticGame((own + own.T) / 2, cross, d, polyhedron, own_rows)
    _fold_frozen(problem, game)
    _require_strict_convexity(problem, game.B)
    return game


def _fold_frozen(problem: Problem, game: QuadraticGame) -> None:
    """A variable that cannot move needs no curvature: it becomes data, with a square of its own."""
    frozen = np.flatnonzero(problem.lower == problem.upper)
    values, size = problem.lower[frozen], np.abs(np.diag(game.B)).max() or 1.0
    game.d = game.d + (game.B + game.C)[:, frozen] @ values
    for matrix in (game.B, game.C):
        matrix[frozen] = matrix[:, frozen] = 0.0
    game.B[frozen, frozen], game.d[frozen] = size, -size * values


def is_definite(matrix: Floats) -> bool:
    if not (np.diag(matrix) > 0).all():
        return False
    scale = np.diag(matrix) ** -0.5
    return len(matrix) < 2 or bool(np.linalg.eigvalsh((matrix + matrix.T) * np.outer(scale, scale))[0] > _DEFINITE)


def _require_strict_convexity(problem: Problem, own: Floats) -> None:
    for player in range(problem.players):
        at = np.flatnonzero(problem.owner == player)
        if not is_definite(own[np.ix_(at, at)]):
            name, shape = problem.model.player_name(player), "convex" if problem.signs[player] > 0 else "concave"
            raise NotQuadratic(f"the objective of {name} is not strictly {shape} in its own variables")
