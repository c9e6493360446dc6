"""The gap ψ from payoff values alone, and its values along one direction."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.core.scales import SIZE
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.goal import Goal
from gamec.backends.derivative_free.line import Line
from gamec.backends.derivative_free.oracle import Oracle, View
from gamec.backends.derivative_free.response import Response
from gamec.backends.derivative_free.sets import FeasibleSet
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Floats, Ints

_STRAIGHT = 1e-3  # of a player's gain: a payoff that sags less on the way to the best response is not strictly concave
_ROUNDING = 1e-14  # of a scale, which is about a tenth of the terms
_PULLED_PRECISION = 1e-3  # a regularised gap is followed this much further down than the true one


class Pull(NamedTuple):
    """The regularisation of §4: each loss gains the sum of strengths * (w - centre)^2 over its own variables."""

    centre: Floats
    strengths: Floats
    stride: float  # a weak pull makes the responses far longer than the way to the equilibrium, by this share
    weights: Floats  # of the players in the regularised gap, which even out their scales


@dataclass
class Point:
    x: Floats
    replies: Floats  # y(x)
    gains: Floats
    costs: Floats
    gap: float
    merit: float  # what the method lowers: the gap, with any penalty
    stride: float = 1.0

    @property
    def towards_replies(self) -> Floats:
        return self.stride * (self.replies - self.x)


class Scanner:
    """Computes ψ. Each best response starts from the last, and is only as precise as the gap at hand needs."""

    def __init__(self, run: Run, penalty: float | None = None, share: float = 1e-3) -> None:
        self.run, self.oracle, self._penalty, self._share = run, Oracle(run.problem, run), penalty, share
        self.goal = Goal(run, self.oracle)
        self._memories = [Memory() for _ in range(run.problem.players)]
        self.looks_everywhere = False  # once a payoff has shown itself not to be concave
        self.pull: Pull | None = None
        self._is_shared = run.problem.program.row_owner == SHARED
        self._joint = self.oracle.joint_set() if self._is_shared.any() else None

    def is_flat_for_someone(self, point: Point) -> bool:
        """Whether some payoff is linear on the way to its best response, which then jumps as the rivals move."""
        sags, gains = np.zeros(len(point.gains)), np.zeros(len(point.gains))
        for player in range(len(gains)):
            view = self.oracle.view(player, point.x)
            reply = point.replies[view.positions]
            own, middle, best = (view.loss(w) for w in (view.own, (view.own + reply) / 2, reply))
            sags[player], gains[player] = abs((own + best) / 2 - middle), own - best
        return bool((sags < _STRAIGHT * gains).any())

    def pull_towards(self, point: Point) -> None:
        """As weakly as the gap is small, so that responses stay a fair part of a unit long and do not jump."""
        problem, scales = self.run.problem, SIZE * self.goal.scales
        scales = np.where(scales > 0, scales, scales.max() or point.gap)
        weights = problem.weights if self._joint else 1 / scales
        share = min(1.0, float(weights @ point.gains / (weights @ scales)))
        strengths = share * scales[problem.owner] / self.oracle.whole.units(point.x) ** 2
        self.pull = Pull(point.x, strengths, share, weights)

    def project(self, x: Floats) -> Floats | None:
        """Onto the strategy sets, by turns where a player's constraints hold its rivals' variables."""
        x = self.oracle.whole.project(x)
        if self._joint:
            return self._joint.restore(x)
        bound = [player for player, pairs in enumerate(self.oracle.pairs) if len(pairs)]
        for _ in range(20):
            before = x
            for player in bound:
                view = self.oracle.view(player, x)
                if (w := view.feasible.restore(view.own)) is not None:
                    x = x.copy()
                    x[view.positions] = w
            if np.array_equal(x, before):
                break
        views = (self.oracle.view(player, x) for player in bound)
        return x if all(view.feasible.restore(view.own) is not None for view in views) else None

    def evaluate(self, x: Floats, near: Point | None = None, bar: float = math.inf) -> Point:
        """At x, projected unless there is a penalty. It gives up, with an infinite merit, on passing the bar."""
        problem, inside = self.run.problem, self.project(x)
        point = Point(x, x.copy(), np.zeros(problem.players), np.zeros(problem.players), math.inf, math.inf)
        point.stride, weights = (self.pull.stride, self.pull.weights) if self.pull else (1.0, problem.weights)
        if inside is None:
            return point
        charge = 0.0
        if self._penalty is None or np.abs(x - inside).max() <= 1e-14 * np.abs(x).max():
            point.x = inside
        elif (charge := self._penalty * float((x - inside) @ (x - inside))) >= bar:
            return point
        self.run.evaluations["gap"] += 1
        order = range(problem.players) if near is None else np.argsort(near.gains, kind="stable").tolist()
        if self._joint:
            self._respond_jointly(point, near)
        for player in () if self._joint else order:
            self._respond(player, point, near)
            if not weights @ point.gains + charge < bar:
                return point
        point.gap = float(weights @ point.gains)
        point.merit = point.gap + charge
        return point

    def _respond(self, player: int, point: Point, near: Point | None) -> None:
        view = self.oracle.view(player, point.x)
        if near is not None and math.isinf(view.cost(view.own)):
            point.gains[player] = math.inf
            return
        precision, noise = self._precision(player), self._noise()[player]
        response = Response(self._cost(view), view.feasible, view.own, precision, share=self._share, noise=noise)
        self._search(response, self._memories[player], view.positions, near)
        # Outside its set a player may do better than by any reply, which must not count as progress.
        point.replies[view.positions], point.gains[player] = response.w, max(response.gain, 0.0)
        point.costs[player] = response.at_own

    def _respond_jointly(self, point: Point, near: Point | None) -> None:
        """With shared rows y(x) minimises Φ(x, ·) on the joint set, so ψ is 0 just at variational equilibria."""
        problem, oracle = self.run.problem, self.oracle
        views = [oracle.view(player, point.x) for player in range(problem.players)]
        costs, bound = [self._cost(view) for view in views], [view for view in views if not view.is_priced.all()]

        def total(w: Floats) -> float:
            return float(problem.weights @ [cost(w[view.positions]) for cost, view in zip(costs, views, strict=True)])

        def rows(w: Floats) -> Floats:
            own = (view.rows(w[view.positions])[~view.is_priced] for view in bound)
            return np.concatenate([oracle.constraints(w)[self._is_shared], *own])

        if math.isinf(total(point.x)):
            point.gains[:] = math.inf
            return
        kinds = [problem.program.is_equality[self._is_shared], *(view.feasible.is_equality for view in bound)]
        feasible = FeasibleSet(oracle.whole, rows, np.concatenate(kinds), oracle.has_dear_rows)
        precision = float(problem.weights @ [self._precision(view.player) for view in views])
        response = Response(
            total, feasible, point.x, precision, share=self._share, noise=float(problem.weights @ self._noise())
        )
        self._search(response, self._memories[0], np.arange(problem.size), near)
        # Only the sum is known without multipliers, so each player is given a share of it by its scale.
        scales = self.goal.scales if self.goal.scales.any() else np.ones(problem.players)
        point.replies, point.gains = response.w, max(response.gain, 0.0) * scales / (problem.weights @ scales)
        point.costs = np.array([view.loss(view.own) for view in views])

    def _search(self, response: Response, memory: Memory, positions: Ints, near: Point | None) -> None:
        if self.pull:  # its curvature is known, and too slight for differences to measure
            factors = self.run.problem.weights[self.run.problem.owner] if self._joint else 1.0
            memory = Memory(np.diag((2 * factors * self.pull.strengths)[positions]))
        response.locally(memory, None if near is None else near.replies[positions])
        if self.looks_everywhere:
            response.globally(memory)

    def _cost(self, view: View) -> Callable[[Floats], float]:
        if self.pull is None:
            return view.cost
        centre, strengths = self.pull.centre[view.positions], self.pull.strengths[view.positions]
        return lambda w: view.cost(w) + float(strengths @ (w - centre) ** 2)

    def _noise(self) -> Floats:
        """Near a mixed equilibrium a payoff's terms cancel, and their rounding would pass for a kink."""
        return self.goal.scales * (_ROUNDING if self.pull else 0.0)

    def _precision(self, player: int) -> float:
        return self.goal.precision(player) * (_PULLED_PRECISION if self.pull else 1.0)

    def step(self, point: Point, direction: Floats, t: float, bar: float | None = None) -> Point:
        if not (t * direction).any():
            return point
        return self.evaluate(point.x + t * direction, point, point.merit if bar is None else bar)

    def line_search(self, point: Point, direction: Floats, first: float = 1.0, farthest: float = 1.0) -> Point:
        """The least merit on the segment from x to x + farthest * direction."""
        found = {0.0: point}

        def merit(t: float) -> float:
            if t not in found:
                found[t] = self.step(point, direction, t, math.inf)
            return found[t].merit

        def enough(value: float) -> float:
            return math.inf if len(found) > 24 else max(1e-3 * point.merit, 0.05 * min(value, point.merit - value))

        line = Line(merit, 0.0, farthest)
        for t in (0.0, first, first / 2):
            line.at(t)
        line.minimise(first, enough)
        return found[line.best]

    def own_directions(self, point: Point) -> list[Floats]:
        """Each player's move to its best response, the one who gains most first."""
        owner, whole = self.run.problem.owner, point.towards_replies
        moves = (np.where(owner == player, whole, 0.0) for player in np.argsort(-point.gains, kind="stable"))
        return [move for move in moves if move.any()]

    def basis(self, point: Point) -> Floats:
        """A basis of the moves from x, each about as long as the way to the best responses."""
        space = self.oracle.whole
        x = space.project(point.x)
        return space.frame(x) * float(np.linalg.norm(point.towards_replies / space.units(x)))
