"""How the followers answer one choice of the leader, and what the leader gets from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import central_point, nearby_points
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps, finished
from gamec.backends.mcp.homotopy import homotopy
from gamec.backends.mcp.local import local_solution
from gamec.backends.methods.running import run_method
from gamec.backends.stages.levels import Levels
from gamec.dsl.array_types import Floats

_SOLVED = 1e-11
_STRICTER = 1e-2  # than the certificate, so that the search cannot profit from its tolerance
_NEARBY_TRIES = 14
_PATIENCE = 2  # failures, after which the slow solvers are left out
_MOST_STEPS = 150
_LEAST_STEPS = 12
FAR = 1e12  # the leader goes no farther along a side that has no bound


@dataclass(eq=False)
class Response:
    """z starts with the strategies and the multipliers, and goes on with the followers' kinks if it has them."""

    z: Floats
    x: Floats
    duals: Floats
    loss: float
    excess: float  # over the leader's constraints, in their scales; 0 if they hold
    certificate: Certificate | None = None  # the followers', once it is known

    @property
    def rank(self) -> tuple[float, float]:
        return self.excess, self.loss


class Responses:
    """Newton's method gives points that meet the followers' KKT conditions, which is quick and mostly enough.

    Where it is not, `is_careful` makes every response a certified solution of their game.
    """

    def __init__(self, levels: Levels, run: Run, on_attempt: Callable[[Response | None], None]) -> None:
        self.levels, self._run, self._on_attempt = levels, run, on_attempt
        self.is_careful, self.failures = levels.is_opaque, 0
        self._tol = run.settings.tol * (1.0 if self.levels.is_opaque else _STRICTER)

    def to(self, x: Floats, hint: Response | None = None, *, must_beat_hint: bool = False) -> Response | None:
        """To the leader's part of x, starting from the hint if there is one, or else from the rest of x."""
        z = np.concatenate([x, np.zeros(self.levels.problem.rows)]) if hint is None else hint.z.copy()
        z[self.levels.own] = x[self.levels.own]
        return self.near(z, hint if must_beat_hint else None)

    def near(self, z: Floats, rival: Response | None = None) -> Response | None:
        """The response at z if that is one, or else the one that is found from there."""
        found = self.quietly(self._within_reach(z), rival)
        self._on_attempt(found)
        return found

    def _within_reach(self, z: Floats) -> Floats:
        problem, own = self.levels.problem, self.levels.own
        is_open = np.isinf(np.where(z[own] > 0, problem.upper[own], problem.lower[own]))
        if (farthest := np.abs(z[own][is_open]).max(initial=0.0)) <= FAR:
            return z
        x = central_point(problem)
        x[own] = np.where(is_open, z[own] * (FAR / farthest), z[own])
        return np.concatenate([problem.project(x), np.zeros(problem.rows)])

    def quietly(self, z: Floats, rival: Response | None = None) -> Response | None:
        """A point that seems no better than the rival is not worth a certificate."""
        found = None if self.levels.is_opaque else self._newton(z)
        if not self.is_careful:
            return found
        if found and rival and not found.rank < rival.rank:
            return None
        if found and not self.passes(found) and found.certificate:
            found = self._newton(np.concatenate([found.certificate.deviation, found.duals]))
        return found if found and self.passes(found) else self._by_any_method(z)

    def passes(self, response: Response) -> bool:
        if response.certificate is None:
            settings = replace(self._run.settings, tol=self._tol if self.is_careful else self._run.settings.tol)
            response.certificate = self.levels.certify_followers(response.x, response.duals, settings)
        return response.certificate.accepted

    def _by_any_method(self, z: Floats) -> Response | None:
        x, given = z[: self.levels.problem.size], self._run.settings
        game = self.levels.after(x, leaderless=True)
        settings = Settings(self._tol, given.atol, seed=given.seed, options={"starts": 2})
        outcome = run_method(game, "auto", replace(settings, start=np.clip(x, game.lower, game.upper)))
        if outcome.interrupted:
            raise KeyboardInterrupt
        found = outcome.certificate
        response = self.described(np.concatenate([found.x, found.duals])) if found.accepted else None
        return response and replace(response, certificate=found)

    def described(self, z: Floats) -> Response | None:
        """None where the leader's objective or constraints are undefined."""
        levels, problem = self.levels, self.levels.problem
        x, duals = z[: problem.size], z[problem.size : problem.size + problem.rows]
        loss, excess = float(levels.loss(x, duals)), 0.0
        if len(levels.rows) and (violations := problem.violations(problem.constraints(x, duals))[levels.rows]).any():
            state = Feasibility(problem, x, duals, _STRICTER * self._run.settings.tol)
            broken = violations > state.allowed[levels.rows]
            excess = float((violations / np.maximum(state.scales.rows[levels.rows], 1e-150))[broken].sum())
        return Response(z, x, duals, loss, excess) if np.isfinite(loss + excess) else None

    def _newton(self, z: Floats) -> Response | None:
        system = Complementarity.of_game(self.levels.after(z[: self.levels.problem.size]))
        point = self._solution(system, z)
        self.failures += point is None
        return self.described(point.z) if point else None

    def _solution(self, system: Complementarity, z: Floats) -> Point | None:
        """Failing is slow, and common where some choices leave the followers no equilibrium: patience wears thin."""
        start, steps = None, max(_LEAST_STEPS, _MOST_STEPS // (1 + self.failures))
        for start in islice(self._starts(system, z), 2 if self.failures < 3 * _PATIENCE else 1):
            if self._is_solution(start):
                return _polished(system, start)
            point, solved = finished(_cut_short(local_solution(system, start), start, steps))
            if solved and self._is_solution(point):
                return point
        if start is None or self.failures >= _PATIENCE:
            return None
        system.rescale(start)
        point, solved = finished(homotopy(system, start, steps=80))
        return point if solved else None

    @cached_property
    def _unfrozen(self) -> Complementarity:
        return Complementarity.of_game(self.levels.followers)

    def _is_solution(self, point: Point) -> bool:
        """The leader's terms count in each row's scale: they may be all that an indifferent follower has."""
        self._unfrozen.rescale(point)
        residual = self._unfrozen.residual(point)
        residual[self.levels.own] = 0.0
        return bool(np.abs(residual).max() <= _SOLVED)

    def _starts(self, system: Complementarity, z: Floats) -> Iterator[Point]:
        game = system.problem
        x, duals = z[: game.size], z[game.size : game.size + game.rows]
        is_whole = len(z) >= system.size
        if (
            first := system.at(np.clip(z[: system.size], system.lower, system.upper))
            if is_whole
            else system.start_at(x, duals)
        ):
            yield first
        nearby = nearby_points(game, central_point(game), self._run.rng)
        for other in islice(nearby, _NEARBY_TRIES):
            if point := system.start_at(other, 0 * duals):
                yield point
                return


def _cut_short(steps: Steps, start: Point, count: int) -> Steps:
    try:
        for _ in range(count):
            yield next(steps)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    return start, False


def _polished(system: Complementarity, start: Point) -> Point:
    """Where the followers are indifferent, a Newton step on a residual of rounding size could break the tie."""
    system.rescale(start)
    point, _ = finished(active_set(system, start, steps=2))
    return point if (np.abs(point.z - start.z) <= 1e-9 * system.units).all() else start
