"""Algorithms I to III as Chernov's §5 and §7 give them: golden sections, absolute thresholds, and no further moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gamec.backends.core.run import Finished, Iterate, Run, Stop
from gamec.backends.derivative_free.oracle import Oracle
from gamec.dsl.array_types import Floats
from gamec.grammar.errors import GameError

_STOP = 1e-7  # of ψ
_AT_ONCE = 1e-6  # ε: a trial that lowers ψ by more ends the iteration
_STABILISER = 1e-15  # times |x|^2, in algorithms II and III
_SIGMA = 1.0
_DIVISOR = 10.0
# The paper leaves these three open.
_FIRST_BETA = 0.7  # the point that its table 1 gives for test 3 implies this
_SECTION = 1e-8  # of the interval: its calls for each value of ψ, about 40, imply this
_TINY = 1e-300  # keeps the pseudo-gradient's denominators from 0
_GOLDEN = (math.sqrt(5) - 1) / 2
_IGNORED = ("total", "pattern", "starts", "regularise")


class _Point(NamedTuple):
    x: Floats
    replies: Floats
    gap: float
    merit: float  # with the penalty and the stabiliser


def golden_section(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The minimiser of a unimodal function, and its value there."""
    width, left, right = high - low, high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = function(left), function(right)
    while high - low > _SECTION * width and left < right:
        if at_left <= at_right:
            high, right, at_right = right, left, at_left
            at_left = function(left := high - _GOLDEN * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = function(right := low + _GOLDEN * (high - low))
    return (left, at_left) if at_left <= at_right else (right, at_right)


def _least(*points: _Point) -> _Point:
    return min(points, key=lambda point: point.merit)


class Printed:
    def __init__(self, run: Run) -> None:
        problem = run.problem
        if problem.size != problem.players or problem.rows or not np.isfinite(problem.upper - problem.lower).all():
            message = "printed=true needs one variable for each player, with finite bounds and no other constraint"
            raise GameError(message, file=problem.model.file)
        if ignored := [name for name in _IGNORED if name in run.settings.options]:
            raise GameError(f"the option {ignored[0]} has no effect with printed=true")
        self._run, self._problem, self._oracle = run, problem, Oracle(problem, run)
        self._beta, self._stabiliser = _FIRST_BETA, 0.0
        self._penalty: float | None = None  # None projects the trials instead

    def selective(self) -> Iterator[Iterate]:
        return self._iterates(self._selective_step)

    def steepest(self) -> Iterator[Iterate]:
        self._stabiliser = _STABILISER
        return self._iterates(self._steepest_step)

    def penalised(self) -> Iterator[Iterate]:
        self._stabiliser, self._penalty = _STABILISER, self._run.options["penalty"]
        return self._iterates(self._penalised_step)

    def _at(self, x: Floats) -> _Point:
        problem, inside = self._problem, self._problem.project(x)
        x, replies, gap = inside if self._penalty is None else x, inside.copy(), 0.0
        self._run.evaluations["gap"] += 1
        for player in range(problem.players):
            view = self._oracle.view(player, x)
            at = view.positions[0]
            reply, least = golden_section(
                lambda t, view=view: view.cost(np.array([t])),  # type: ignore[misc]
                problem.lower[at],
                problem.upper[at],
            )
            replies[at], gap = reply, gap + problem.weights[player] * max(view.cost(view.own) - least, 0.0)
        gap = math.inf if math.isnan(gap) else float(gap)
        charge = (self._penalty or 0.0) * float((x - inside) @ (x - inside))
        return _Point(x, replies, gap, gap + charge + self._stabiliser * float(x @ x))

    def _iterates(self, step: Callable[[_Point], _Point]) -> Iterator[Iterate]:
        run, given = self._run, self._run.given_start
        point, restarts = self._at(np.where(np.isnan(given), self._problem.upper, run.start)), set()
        if point.gap <= _STOP and np.isnan(given).all():
            point = self._at(self._problem.lower)
        yield Iterate(point.x, gap=point.gap, is_step=False)
        while point.gap > _STOP:
            if math.isinf(point.gap):
                raise Stop("a payoff has no value at the point; give a start")
            if (moved := step(point)).merit < point.merit:
                point = moved
            elif point.x.tobytes() in restarts:
                raise Stop("the restarts go round in a circle")
            else:
                restarts.add(point.x.tobytes())
                point, self._beta = self._at(point.x + run.options["restart"] * (point.replies - point.x)), _FIRST_BETA
            yield Iterate(point.x, gap=point.gap)
        yield Iterate(point.x, gap=point.gap, check=True, is_step=False)
        raise Finished(f"The algorithm stopped where the paper says, with a gap below {_STOP:g} (see --atol)")

    def _own_moves(self, point: _Point) -> Floats:
        return np.diag(point.replies - point.x)

    def _scan(self, point: _Point, stages: list[Callable[[_Point], list[Floats]]]) -> _Point:
        """Each stage gives trial points, knowing the best trial so far. A slight fall divides the short steps."""
        best = None
        for stage in stages:
            best = _least(*([best] if best else []), *map(self._at, stage(best or point)))
            if point.merit - best.merit > _AT_ONCE:
                return best
        self._beta /= _DIVISOR
        return best or point

    def _selective_step(self, point: _Point) -> _Point:
        x, whole, beta = point.x, point.replies - point.x, self._beta
        return self._scan(
            point,
            [
                lambda _: [x + whole],
                lambda _: list(x + self._own_moves(point)),
                lambda best: [x + beta * (best.x - x)],
                lambda _: [x - beta / 10 * whole],
            ],
        )

    def _penalised_step(self, point: _Point) -> _Point:
        x, whole, size = point.x, point.replies - point.x, len(point.x)
        length = self._beta * float(np.linalg.norm(whole))
        bisector = np.full(size, length / math.sqrt(size))
        short = [self._beta * whole, *(length * np.eye(size)), bisector, -bisector]
        return self._scan(point, [lambda _: [x + whole], lambda _: [x + move for move in short]])

    def _steepest_step(self, point: _Point) -> _Point:
        x, beta, moves = point.x, self._run.options["beta"], self._own_moves(point)
        rises = np.array([self._at(x + beta * move).merit - point.merit for move in moves])
        # Each difference is taken along its player's move, which may point against the axis.
        gradient = np.sign(np.diag(moves)) * rises / (beta * (np.abs(np.diag(moves)) + _TINY))
        whole = point.replies - x
        for direction in (-_SIGMA * gradient, _SIGMA * gradient, whole, -_SIGMA * whole):
            segment = self._problem.project(x + direction) - x
            if segment.any() and np.isfinite(segment).all():
                share, merit = golden_section(lambda t, d=segment: self._at(x + t * d).merit, 0.0, 1.0)  # type: ignore[misc]
                if merit < point.merit:
                    return self._at(x + share * segment)
        return point
