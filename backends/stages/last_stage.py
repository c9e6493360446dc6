"""The last stage after one history: a game like any other, for the usual solvers and the usual certificate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from gamec.backends.certify.certificate import certify
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import central_point, nearby_points
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.homotopy import homotopy
from gamec.backends.mcp.local import solve_within
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.methods.running import run_method
from gamec.backends.stages.order import Order
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

STRICTER = 1e-2  # than the certificate, so that a search cannot profit from its tolerance
SOLVED = 1e-11
_NEARBY_TRIES = 14
_PATIENCE = 2  # failures, after which the slow solvers are left out
_MOST_STEPS = 150
_LEAST_STEPS = 12


class LastStage:
    def __init__(self, order: Order, run: Run) -> None:
        self._order, self._run, self.failures = order, run, 0
        self.strict = replace(run.settings, tol=run.settings.tol * (1.0 if order.is_opaque else STRICTER))

    def after(self, x: Floats) -> Problem:
        """The game once the earlier movers have played their part of x."""
        game, is_early = self._order.game, self._order.is_early
        x = np.clip(x, game.lower, game.upper)
        return game.with_bounds(np.where(is_early, x, game.lower), np.where(is_early, x, game.upper))

    def _own(self, duals: Floats) -> Floats:
        return np.where(self._order.is_early_row & ~self._order.problem.program.is_read, 0.0, duals)

    def certify(self, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
        """Multipliers that no formula reads are only hints: if they do not support the point, others are sought."""
        game, duals = self.after(x), None if duals is None else self._own(duals)
        inside = np.where(self._order.is_early, game.lower, x)
        found = certify(game, inside, duals, settings)
        if (
            found.accepted
            or duals is None
            or self._order.is_opaque
            or game.program.is_read.all()
            or game.program.has_jumps
            or not found.is_feasible
        ):
            return found
        again = certify(game, inside, find_multipliers(game, inside, duals), settings)
        return again if again.accepted else found

    def by_any_method(self, z: Floats) -> Certificate | None:
        x, duals = self._order.split(z)
        game, given = self.after(x), self.strict
        start, duals = np.clip(x, game.lower, game.upper), np.where(game.program.is_read, duals, 0.0)
        settings = Settings(given.tol, given.atol, seed=given.seed, start=start, options={"starts": 2})
        outcome = run_method(game, "auto", replace(settings, start_duals=duals if duals.any() else None))
        if outcome.interrupted:
            raise KeyboardInterrupt
        return outcome.certificate if outcome.certificate.accepted else None

    def system(self, z: Floats) -> Complementarity:
        order = self._order
        system = Complementarity.of_game(self.after(x := z[: order.problem.size]).holding(x))
        read = order.problem.size + np.flatnonzero(order.is_early_row & order.problem.program.is_read)
        return system.freezing(read, z[read]) if len(read) else system

    def by_newton(self, z: Floats, *, is_one_of_many: bool = False) -> Floats | None:
        """A point that meets the KKT conditions. z may lack its kinks."""
        point = self._solution(self.system(z), z, max(self.failures, 3 * _PATIENCE * is_one_of_many))
        self.failures += point is None
        return point.z.copy() if point else None

    def _solution(self, system: Complementarity, z: Floats, failures: int) -> Point | None:
        """Failing is slow, and common where some histories leave no equilibrium: patience wears thin."""
        start, steps = None, max(_LEAST_STEPS, _MOST_STEPS // (1 + failures))
        for start in islice(self._starts(system, z), 2 if failures < 3 * _PATIENCE else 1):
            if self._is_solution(start):
                return _polished(system, start)
            point, solved = solve_within(system, start, steps)
            if solved and self._is_solution(point):
                return point
        if start is None or failures >= _PATIENCE:
            return None
        system.rescale(start)
        point, solved = finished(homotopy(system, start, steps=80))
        return point if solved else None

    @cached_property
    def _unfrozen(self) -> Complementarity:
        return Complementarity.of_game(self._order.game)

    def _is_solution(self, point: Point) -> bool:
        """The earlier moves' terms count in each row's scale: they may be all that an indifferent player has."""
        self._unfrozen.rescale(point)
        at = self._order.unknowns[-1]
        residual = self._unfrozen.residual(point)[at[~self._order.is_discrete[at]]]
        return bool(np.abs(residual).max(initial=0.0) <= SOLVED)

    def _starts(self, system: Complementarity, z: Floats) -> Iterator[Point]:
        game, (x, duals) = system.problem, self._order.split(z)
        is_whole = len(z) >= system.size
        first = (
            system.at(np.clip(z[: system.size], system.lower, system.upper)) if is_whole else system.start_at(x, duals)
        )
        if first:
            yield first
        nearby = nearby_points(game, central_point(game), self._run.rng)
        for other in islice(nearby, _NEARBY_TRIES):
            if point := system.start_at(other, 0 * duals):
                yield point
                return


def _polished(system: Complementarity, start: Point) -> Point:
    """Where the players are indifferent, a Newton step on a residual of rounding size could break the tie."""
    system.rescale(start)
    point, _ = finished(active_set(system, start, steps=2))
    return point if (np.abs(point.z - start.z) <= 1e-9 * system.units).all() else start
