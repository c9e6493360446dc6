"""Best responses, proximal steps and projections, each by the quickest engine that is exact for it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.subproblems.refinement import refined
from gamec.backends.subproblems.separable import Separable
from gamec.compiler.convexity.players import convex_players, convex_rows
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
_FEW = 20  # variables, up to which a local search costs no more than Newton steps
_ROUNDING = 1e-12  # of an objective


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

    @cached_property
    def _is_convex(self) -> bool:
        """Proved so wherever the rivals are, so that any point that meets the optimality conditions is a minimum."""
        problem, piece = self._problem, self.piece
        if not piece.has_derivatives or problem.program.has_externs:
            return False
        has_shared = (problem.program.row_owner == SHARED).any() or piece.is_joint
        return bool(
            convex_players(problem)[problem.owners_of(piece.moves)].all()
            and (not has_shared or convex_rows(problem).all())
        )

    def _by_newton(self, instance: Instance) -> Solution | None:
        """All the players at once, from the last solution if that is near."""
        found = refined(self._problem, instance, self._last) if self._last else None
        first = Solution(instance.start, np.zeros(self.piece.rows.size))
        self._last = found or refined(self._problem, instance, first, is_near=False)
        return self._last

    def _by_cvxpy(self, instance: Instance, may_refine: bool) -> tuple[Solution, str] | None:
        for convex in self._convex_problems():
            try:
                convex.load(instance)
            except OutsideRules:
                continue
            if not may_refine:
                found = convex.solve(instance)
            elif self._last and instance.is_proximal and (found := self._by_newton(instance)):
                return found, "newton"  # these numbers make the problem convex, if others might not
            elif found := self._checked(convex, instance):
                self._last = refined(self._problem, instance, found)
                self._last = self._last or refined(self._problem, instance, found, is_near=False)
                if self._last:
                    return self._last, "cvxpy and newton"
            if found:
                return found, "cvxpy"
        return None

    def _in_closed_form(self, instance: Instance) -> Solution | None:
        with suppress(OutsideRules):
            return self._separable.solve(instance) if self._separable else None
        return None

    def solve(self, instance: Instance, insists_on_cvxpy: bool) -> tuple[Solution, str]:
        if insists_on_cvxpy and (answer := self._by_cvxpy(instance, may_refine=False)):
            return answer
        if found := self._in_closed_form(instance):
            return found, "closed form"
        is_unique = instance.is_proximal and self._is_convex
        if is_unique and (found := self._by_newton(instance)):
            return found, "newton"
        if not insists_on_cvxpy and (answer := self._by_cvxpy(instance, may_refine=True)):
            return answer
        # A local search promises no more than a stationary point that is lower than the start.
        is_worth_it = len(instance.start) > _FEW and not is_unique and (self._is_convex or instance.is_proximal)
        if is_worth_it and (found := self._by_newton(instance)):
            (before, rows), after = instance.evaluate(instance.start), instance.evaluate(found.w)[0]
            if self._is_convex or instance.violation(rows) > 0 or not after > before + _ROUNDING * abs(before):
                return found, "newton"
        return self._local_search.solve(instance), "scipy"


class Subproblems:
    """Results lie exactly within the bounds. `players` is a list of numbers or a mask; the others keep x.

    `constraints` is "regions" (boxes, simplices and balls), "private" (also each player's own rows, with its rivals
    at x) or "all" (also the shared rows, at w). The rows of continuum and countable constraints are never among them.

    `engine` names what solved the latest subproblem, as in `Engines`. The minimum is global if the subproblem is
    convex, and may otherwise be local. Where there is none, a SubproblemError is raised.
    """

    def __init__(self, problem: Problem, engines: Engines | None = None) -> None:
        self.problem, self._tally = problem, engines or Engines()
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
        instance = Instance(piece, problem.binding, inputs, lower, upper, start)
        found, self.engine = engines.solve(instance, self._tally.insists_on_cvxpy)
        self._tally.record(self.engine)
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
