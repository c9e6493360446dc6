"""How the followers answer one choice of the leader, and what the leader gets from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.nearby import without_vanished
from gamec.backends.core.run import Run
from gamec.backends.core.starts import central_point
from gamec.backends.core.verdict import Certificate
from gamec.backends.stages.last_stage import SOLVED, STRICTER, LastStage
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.subgames import ALLOWANCE
from gamec.dsl.array_types import Floats

FAR = 1e12  # units: the leader goes no farther along a side that has no bound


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


class Care(IntEnum):
    """How each response is found. Each way is slower than the one before, and is used only if that misled."""

    NEWTON = 0  # it meets the followers' KKT conditions
    SEARCH = 1  # and a search finds no better move for any of them
    CERTIFICATE = 2


class Responses:
    def __init__(self, levels: Levels, run: Run, on_attempt: Callable[[Response | None], None]) -> None:
        self.levels, self._run, self._on_attempt = levels, run, on_attempt
        self.care = Care.CERTIFICATE if levels.is_opaque else Care.NEWTON
        self.last_stage = LastStage(levels.order, run)

    @property
    def is_careful(self) -> bool:
        return self.care > Care.NEWTON

    @property
    def failures(self) -> int:
        return self.last_stage.failures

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
        if (farthest := np.abs(z[own] / self.levels.units[own])[is_open].max(initial=0.0)) <= FAR:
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
        if self.care == Care.SEARCH:
            return self._by_search(found.z if found else z)
        if found and not self.passes(found) and found.certificate:
            found = self._newton(np.concatenate([found.certificate.deviation, found.duals]))
        return found if found and self.passes(found) else self._by_any_method(z)

    def passes(self, response: Response) -> bool:
        if response.certificate is None:
            settings = self.last_stage.strict if self.is_careful else self._run.settings
            response.certificate = self.last_stage.certify(response.x, response.duals, settings)
        return response.certificate.accepted

    def mended(self, response: Response) -> Response | None:
        """A certified one for the same choice: first with what has all but vanished set to 0."""
        problem, units = self.levels.problem, self.levels.units
        x = np.clip(without_vanished(response.x, units), problem.lower, problem.upper)
        found = self.described(np.concatenate([x, np.where(problem.program.is_read, response.duals, 0.0)]))
        return found if found and self.passes(found) else self._by_any_method(response.z)

    def _by_search(self, z: Floats) -> Response | None:
        order, subgames = self.levels.order, self.levels.subgames
        subgames.allow(ALLOWANCE)
        z = z if len(z) == order.size else order.path(*order.split(z))
        (found,), (is_solved,) = subgames.settle(order.last, z[None], 1, is_patient=False)
        return self.described(found) if is_solved else None

    def _by_any_method(self, z: Floats) -> Response | None:
        found = self.last_stage.by_any_method(z)
        response = self.described(np.concatenate([found.x, found.duals])) if found else None
        return response and replace(response, certificate=found)

    def described(self, z: Floats) -> Response | None:
        """None where the leader's objective or constraints are undefined."""
        levels, problem = self.levels, self.levels.problem
        x, duals = z[: problem.size], z[problem.size : problem.size + problem.rows]
        loss, excess = float(levels.loss(x, duals)), 0.0
        if len(levels.rows) and (violations := problem.violations(problem.constraints(x, duals))[levels.rows]).any():
            state = Feasibility(problem, x, duals, STRICTER * self._run.settings.tol)
            broken = violations > state.allowed[levels.rows]
            excess = float((violations / np.maximum(state.scales.rows[levels.rows], 1e-150))[broken].sum())
        return Response(z, x, duals, loss, excess) if np.isfinite(loss + excess) else None

    def _newton(self, z: Floats) -> Response | None:
        found = self.last_stage.by_newton(z)
        if found is None:
            return None
        # What is left of a flow that should be 0 would earn much under a huge toll.
        problem, x = self.levels.problem, found[: self.levels.problem.size]
        for bound in (problem.lower, problem.upper):
            is_on = ~self.levels.order.is_early & (np.abs(x - bound) <= SOLVED * self.levels.units)
            x[is_on] = bound[is_on]
        return self.described(found)
