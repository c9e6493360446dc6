"""Best responses, proximal steps and projections, each by the quickest engine that is exact for it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gamec.backends.subproblems.refinement import refined
from gamec.backends.subproblems.separable import Separable
from gamec.compiler.cvx.forms import OutsideRules
from gamec.compiler.cvx.piece import (
    InfeasibleSubproblem,
    Instance,
    Piece,
    Solution,
    SubproblemError,
    UnboundedSubproblem,
)
from gamec.compiler.cvx.translation import Translation
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats, Ints

__all__ = ["InfeasibleSubproblem", "SubproblemError", "Subproblems", "UnboundedSubproblem"]

Scope = Literal["regions", "private", "all"]
Players = Sequence[int] | Ints | Bools | None
_SMALL = 100  # variables, up to which a local search gives a second opinion on Clarabel's refusal


class _Engines:
    """The ways to solve one Piece. Each is built when it is first needed."""

    def __init__(self, problem: Problem, piece: Piece) -> None:
        self.piece, self._problem = piece, problem
        self._convex: dict[bool, Any] = {}
        self._last: Solution | None = None

    @cached_property
    def _separable(self) -> Separable | None:
        if not self._problem.program.is_region[self.piece.row_numbers].all():
            return None
        try:
            translation = Translation(self.piece.w, [self.piece.objective], self._problem.binding, expand=False)
            return Separable(translation, self._problem.regions)
        except OutsideRules:
            return None

    def _convex_problems(self) -> Iterator[Any]:
        piece = self.piece
        for expand in (False, True):
            if expand not in self._convex:
                self._convex[expand] = None
                try:
                    translation = Translation(piece.w, [piece.objective, piece.rows], self._problem.binding, expand)
                    if not any(atom.kind == "square" for atom in translation.atoms):
                        self._convex.setdefault(True, None)
                    from gamec.compiler.cvx.problem import ConvexProblem

                    self._convex[expand] = ConvexProblem(translation, piece.is_equality)
                except OutsideRules:
                    continue
            if self._convex[expand] is not None:
                yield self._convex[expand]

    @cached_property
    def _local_search(self) -> Any:
        from gamec.backends.subproblems.local_search import LocalSearch

        return LocalSearch(self._problem, self.piece)

    def _checked(self, convex: Any, instance: Instance) -> Solution | None:
        """Clarabel can take a badly scaled problem for one with no solution. A KKT point refutes that."""
        try:
            return convex.solve(instance)  # type: ignore[no-any-return]
        except SubproblemError:
            with suppress(SubproblemError):
                found = self._local_search.solve(instance) if len(instance.start) <= _SMALL else None
                if found and (exact := refined(self._problem, instance, found)):
                    return exact
            raise

    def solve(self, instance: Instance) -> tuple[Solution, str]:
        try:
            if self._separable:
                return self._separable.solve(instance), "closed form"
        except OutsideRules:
            pass
        for convex in self._convex_problems():
            try:
                convex.load(instance)
            except OutsideRules:
                continue
            # A convex proximal problem has one solution, and Newton steps from the last one often reach it.
            exact = refined(self._problem, instance, self._last) if self._last and instance.is_proximal else None
            found = exact or self._checked(convex, instance)
            if found:
                self._last = exact or refined(self._problem, instance, found)
                return self._last or found, "cvxpy"
        return self._local_search.solve(instance), "scipy"


class Subproblems:
    """Results lie exactly within the bounds. `players` is a list of numbers or a mask; the others keep x.

    `constraints` is "regions" (boxes, simplices and balls), "private" (also each player's own rows, with its rivals
    at x) or "all" (also the shared rows, at w). The rows of continuum and countable constraints are never among them.

    `engine` names what solved the latest subproblem: "closed form", "cvxpy" or "scipy". The first two find a global
    minimum, the last a local one. Where there is none, a SubproblemError is raised.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.engine = "closed form"
        self._engines: dict[tuple[Any, ...], _Engines] = {}

    def best_response(
        self, x: Floats, duals: Floats | None = None, *, players: Players = None, constraints: Scope = "private"
    ) -> Floats:
        """The argmin over w of Φ(x, w)."""
        return self._solve(x, duals, None, 1.0, None, players, constraints)

    def proximal(
        self,
        x: Floats,
        centre: Floats,
        step: float,
        duals: Floats | None = None,
        *,
        multipliers: Floats | None = None,
        players: Players = None,
        constraints: Scope = "regions",
        metric: Floats | None = None,
    ) -> Floats:
        """The argmin of step * (Φ(x, w) + multipliers @ g) + |w - centre|^2 / 2, with one multiplier for every row.

        `metric` weights each variable's squared distance.
        """
        return self._solve(x, duals, centre, step, multipliers, players, constraints, metric)

    def project(self, x: Floats, duals: Floats | None = None) -> Floats:
        """The nearest point that meets every constraint, private ones too, with all the variables moving together."""
        return self._solve(x, duals, x, 0.0, None, None, "joint")

    def _solve(
        self,
        x: Floats,
        duals: Floats | None,
        centre: Floats | None,
        step: float,
        multipliers: Floats | None,
        players: Players,
        constraints: str,
        metric: Floats | None = None,
    ) -> Floats:
        problem, x = self.problem, np.asarray(x, dtype=float)
        engines = self._engines_for(
            players, constraints, multipliers, has_losses=step != 0, has_distance=centre is not None
        )
        piece = engines.piece
        lower, upper = np.where(piece.moves, problem.lower, x), np.where(piece.moves, problem.upper, x)
        centre = x if centre is None else np.where(piece.moves, centre, x)
        inputs = problem.inputs(x, duals) | {piece.scales: step * problem.weights, piece.centre: centre}
        inputs[piece.metric] = np.ones(problem.size) if metric is None else metric
        inputs[piece.prices] = np.zeros(problem.rows) if multipliers is None else step * np.asarray(multipliers)
        start = np.where(piece.moves, problem.project(centre), x)
        found, self.engine = engines.solve(Instance(piece, problem.binding, inputs, lower, upper, start))
        return found.w if self.engine == "closed form" else np.where(piece.moves, problem.project(found.w), x)

    def _engines_for(
        self, players: Players, constraints: str, multipliers: Floats | None, has_losses: bool, has_distance: bool
    ) -> _Engines:
        problem, program = self.problem, self.problem.program
        listed = np.zeros(problem.players, dtype=bool)
        listed[slice(None) if players is None else players] = True
        pricing = None if multipliers is None else bool(np.any(np.asarray(multipliers)[program.is_region]))
        key = (listed.tobytes(), constraints, pricing, has_losses, has_distance)
        if key not in self._engines:
            finite = np.ones(problem.rows, dtype=bool)
            for constraint in program.semi_infinite:
                finite[constraint.dual.span] = False
            private = program.is_region | (program.row_owner != SHARED)
            kept = (
                finite & {"regions": program.is_region, "private": private, "all": finite, "joint": finite}[constraints]
            )
            priced = (~program.is_region | bool(pricing)) & (pricing is not None)
            self._engines[key] = _Engines(
                problem, Piece(program, listed, kept, priced, has_losses, has_distance, is_joint=constraints == "joint")
            )
        return self._engines[key]
