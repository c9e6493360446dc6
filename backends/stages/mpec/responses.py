"""How the followers answer one choice of the leader, and what the leader gets from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.nearby import without_vanished
from gamec.backends.core.run import Run
from gamec.backends.core.starts import central_point
from gamec.backends.core.verdict import Certificate
from gamec.backends.stages.last_stage import SOLVED, STRICTER, LastStage
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.order import DISTINCT
from gamec.backends.stages.subgames import ALLOWANCE
from gamec.dsl.array_types import Floats

FAR = 1e12  # units: the leader goes no farther along a side that has no bound
_SEARCHED = 24  # variables of the followers, up to which a search of their moves is quicker than a certificate
_GROSS = 1e-5  # of a row's scale
_Item = TypeVar("_Item")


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

    @property
    def is_certified(self) -> bool:
        return self.certificate is not None and self.certificate.accepted


class Care(IntEnum):
    """How each response is found. Each way is slower than the one before, and is used only if that misled."""

    NEWTON = 0  # it meets the followers' KKT conditions
    SEARCH = 1  # and a search finds no better move for any of them
    CERTIFICATE = 2


class Responses:
    """`failures` counts the choices after which no equilibrium was found."""

    def __init__(
        self, levels: Levels, run: Run, on_attempt: Callable[[Response | None], None], care: Care = Care.NEWTON
    ) -> None:
        self.levels, self._run, self._on_attempt = levels, run, on_attempt
        self.care, self.failures = Care.CERTIFICATE if levels.is_opaque else care, 0
        self.last_stage = LastStage(levels.order, run)
        self._takes_batches = levels.subgames.takes_batches
        self._row_scales: Floats | None = None

    @property
    def is_careful(self) -> bool:
        return self.care > Care.NEWTON

    @property
    def is_batched(self) -> bool:
        """Whether many choices cost little more than one."""
        return self._takes_batches and self.care < Care.CERTIFICATE

    @property
    def can_search(self) -> bool:
        order = self.levels.order
        return self._takes_batches and len(order.variables(order.last)) <= _SEARCHED

    def give_up_batches(self) -> None:
        self._takes_batches, self.failures = False, 0

    def batches(self, items: list[_Item]) -> list[list[_Item]]:
        return [items] if self.is_batched and items else [[item] for item in items]

    def to(self, x: Floats, hint: Response) -> Response | None:
        return self.near(self._start(x, hint))

    def to_each(
        self, choices: Sequence[tuple[Floats, Response | None]], rival: Response | None = None
    ) -> list[Response | None]:
        """To the leader's part of each x, starting from its hint if it has one, or else from the rest of x."""
        starts = [self._start(x, hint) for x, hint in choices]
        if not (self.is_batched and starts):
            return [self.near(z, rival) for z in starts]
        z = np.array([self.whole(self._within_reach(start)) for start in starts])
        found = self._settled(z, self.is_careful and rival is None, rival)
        self.failures += 0 if rival else found.count(None)
        if self.is_careful and rival:
            better = [response.z for response in found if response and response.rank < rival.rank]
            found = self._settled(np.array(better), True) if better else [None]
        for response in found:
            self._on_attempt(response)
        return found

    def _start(self, x: Floats, hint: Response | None) -> Floats:
        z = np.concatenate([x, np.zeros(self.levels.problem.rows)]) if hint is None else hint.z.copy()
        z[self.levels.own] = x[self.levels.own]
        return z

    def whole(self, z: Floats) -> Floats:
        order = self.levels.order
        return z if len(z) == order.size else order.path(*order.split(z))

    def stay(self, responses: Sequence[Response]) -> bool:
        """Whether a search of the followers' moves leaves each of these as it is."""
        found = self._settled(np.array([self.whole(r.z) for r in responses]), True) if responses else []
        differ = self.levels.subgames.differ
        return not any(new and differ(new.x, old.x, DISTINCT) for new, old in zip(found, responses, strict=True))

    def near(self, z: Floats, rival: Response | None = None) -> Response | None:
        """The response at z if that is one, or else the one that is found from there."""
        found = self.quietly(self._within_reach(z), rival)
        self.failures += found is None and rival is None
        self._on_attempt(found)
        return found

    def beyond_reach(self, z: Floats) -> Floats:
        """The leader's variables that are too far along an open side, and 0 for all others."""
        problem, x = self.levels.problem, z[: self.levels.problem.size]
        is_open = np.isinf(np.where(x > 0, problem.upper, problem.lower))
        return np.where(is_open & self.levels.order.is_early & (np.abs(x) > FAR * self.levels.units), x, 0.0)

    def _within_reach(self, z: Floats) -> Floats:
        problem, own = self.levels.problem, self.levels.own
        if not (farthest := np.abs(self.beyond_reach(z) / self.levels.units).max()):
            return z
        x, is_open = central_point(problem), np.isinf(np.where(z[own] > 0, problem.upper[own], problem.lower[own]))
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
            return self._settled(self.whole(found.z if found else z)[None], True)[0]
        if found and not self.passes(found) and found.certificate:
            found = self._newton(np.concatenate([found.certificate.deviation, found.duals]))
        return found if found and self.passes(found) else self._by_any_method(z)

    def passes(self, response: Response) -> bool:
        if response.certificate is None:
            settings = self.last_stage.strict if self.is_careful else self._run.settings
            response.certificate = self.last_stage.certify(response.x, response.duals, settings)
            self.levels.subgames.turns.learn_from(response.certificate)
        return response.is_certified

    def mended(self, response: Response) -> Iterator[Response]:
        """Certified ones close by: with what has all but vanished set to 0, or after the move that rounding allows."""
        problem, refusal, differ = self.levels.problem, response.certificate, self.levels.subgames.differ
        swept = np.clip(without_vanished(response.x, self.levels.units), problem.lower, problem.upper)
        moved = refusal.deviation if refusal and refusal.is_feasible else response.x
        if differ(moved, response.x, DISTINCT):
            return
        for x in (swept, moved):
            found = self.described(np.concatenate([x, np.where(problem.program.is_read, response.duals, 0.0)]))
            if found and (x != response.x).any() and self.passes(found):
                yield found
        if found := self._by_any_method(response.z):
            yield found

    def _settled(self, z: Floats, is_searched: bool, rival: Response | None = None) -> list[Response | None]:
        """None where no equilibrium was found, or none that beats the rival."""
        subgames = self.levels.subgames
        subgames.allow(ALLOWANCE)
        found, is_solved = subgames.settle(self.levels.order.last, z, 1 if is_searched else -1, is_patient=False)
        if rival and not rival.excess:
            is_solved = is_solved & (self.levels.loss(*self.levels.order.split(found)) < rival.loss)
        return [self._on_bounds(path) if solved else None for path, solved in zip(found, is_solved, strict=True)]

    def _by_any_method(self, z: Floats) -> Response | None:
        found = self.last_stage.by_any_method(z)
        response = self.described(np.concatenate([found.x, found.duals])) if found else None
        return response and replace(response, certificate=found)

    def described(self, z: Floats) -> Response | None:
        """None where the leader's objective or constraints are undefined."""
        levels, problem = self.levels, self.levels.problem
        x, duals = z[: problem.size], z[problem.size : problem.size + problem.rows]
        loss, excess = float(levels.loss(x, duals)), self._excess(x, duals) if len(levels.rows) else 0.0
        return Response(z, x, duals, loss, excess) if np.isfinite(loss + excess) else None

    def _excess(self, x: Floats, duals: Floats) -> float:
        """Measuring the rows' scales is slow, so a gross violation is judged by the first that were measured."""
        problem, rows = self.levels.problem, self.levels.rows
        if not (violations := problem.violations(problem.constraints(x, duals))[rows]).any():
            return 0.0
        gross = _GROSS * np.abs(x / self.levels.units).max(initial=1.0) ** 2
        if self._row_scales is not None and (violations > gross * self._row_scales).any():
            return float((violations / self._row_scales).sum())
        state = Feasibility(problem, x, duals, STRICTER * self._run.settings.tol)
        scales = np.maximum(state.scales.rows[rows], 1e-150)
        if self._row_scales is None and (scales > 1e-150).all():
            self._row_scales = scales
        return float((violations / scales)[violations > state.allowed[rows]].sum())

    def _newton(self, z: Floats) -> Response | None:
        found = self.last_stage.by_newton(z, is_one_of_many=self._takes_batches)
        if found is not None:
            return self._on_bounds(found)
        return self._settled(self.whole(z)[None], False)[0] if self._takes_batches else None

    def _on_bounds(self, z: Floats) -> Response | None:
        """What is left of a flow that should be 0 would earn much under a huge toll."""
        problem, x = self.levels.problem, z[: self.levels.problem.size]
        for bound in (problem.lower, problem.upper):
            is_on = ~self.levels.order.is_early & (np.abs(x - bound) <= SOLVED * self.levels.units)
            x[is_on] = bound[is_on]
        return self.described(z)
