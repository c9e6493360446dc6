"""Rigorous lower bounds on players' losses, by interval branch and bound, for all of them at once.

Row k of a batch holds each player's k-th box, since a player's loss reads no other player's part of w.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import scatter
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_MAX_VARIABLES = 5
_WORK = 3_000_000  # interval operations on single entries
_CALL_COST = 400  # an array operation costs as much as this many entries
_BATCH = 256
_FAR = 1e9


@dataclass
class _Boxes:
    """One row for each box, in the order of `who`. Columns are the player's variables, padded with zeros."""

    who: Ints
    lo: Floats
    hi: Floats
    bound: Floats
    slope: Floats  # how fast the bound improves as each side shrinks

    def where(self, chosen: Any) -> _Boxes:
        return _Boxes(self.who[chosen], self.lo[chosen], self.hi[chosen], self.bound[chosen], self.slope[chosen])

    def halved(self, chosen: Bools) -> _Boxes:
        index = np.repeat(np.arange(len(self.who)), 1 + chosen)
        boxes, firsts = self.where(index), np.flatnonzero(index[1:] == index[:-1])
        width = (self.hi - self.lo)[chosen]
        side = np.argmax(np.where(width > 0, width * self.slope[chosen], -1.0), axis=1)
        middle = Interval(boxes.lo[firsts, side], boxes.hi[firsts, side]).middle()
        boxes.hi[firsts, side] = boxes.lo[firsts + 1, side] = middle
        return boxes


def bound_losses(
    problem: Problem, x: Floats, duals: Floats, prices: Floats, players: Ints, targets: Floats
) -> tuple[Floats, Floats]:
    """A lower bound on each of the players' priced losses, or -inf; and x with the best moves that were found.

    `prices` follows the pairs of `Responses`. A player is done once its bound reaches its target or a move beats it.
    """
    lowest = np.full(len(players), -np.inf)
    sizes = problem.by_player((problem.lower < problem.upper).astype(np.float64))[players]
    chosen = np.flatnonzero((sizes <= _MAX_VARIABLES) & np.isfinite(targets))
    if problem.program.has_externs or not len(chosen):
        return lowest, x.copy()
    with np.errstate(all="ignore"):
        search = _BranchAndBound(problem, x, duals, prices, players[chosen], targets[chosen])
        try:
            lowest[chosen] = search.run()
        except RecursionError:
            return lowest, x.copy()
    return lowest, search.moves


class _BranchAndBound:
    def __init__(
        self, problem: Problem, x: Floats, duals: Floats, prices: Floats, players: Ints, targets: Floats
    ) -> None:
        program, responses = problem.program, problem.program.responses
        self._problem, self._responses, self._x, self._duals = problem, responses, x, duals
        self._players, self._targets = players, targets
        self._is_limit, self._is_equality = ~program.is_priced[responses.rows], program.is_equality[responses.rows]
        self._prices = np.where(self._is_limit, 0.0, prices)
        # Any multipliers of the right sign give a bound on the feasible points; true ones make it tight.
        hints = np.nan_to_num(duals[responses.rows], posinf=0.0, neginf=0.0)
        self._multipliers = np.where(self._is_limit, np.where(self._is_equality, hints, np.maximum(hints, 0.0)), prices)
        self._is_unlimited = self._count(self._is_limit) == 0
        self._columns = self._own_columns()
        inputs = {**problem.inputs(x, duals), responses.multipliers: self._multipliers}
        self._ranges = Ranges(problem.binding, {node: Interval.point(value) for node, value in inputs.items()})
        nodes = g.reachable([responses.losses.node, responses.constraints.node, responses.gradient.output.node])
        self._moving = g.downstream(nodes, [program.w])
        self._calls = sum(_operations(node) for node in self._moving) + 30
        self._entries = sum(
            _operations(node) * max([node.size, *(o.size for o in node.operands)]) for node in self._moving
        )
        if any(isinstance(node, g.State) for node in self._moving):
            sweeps = max(node.size for node in self._moving if isinstance(node, g.State))
            self._calls, self._entries = self._calls * sweeps, self._entries * sweeps
        self.moves, self._best = x.copy(), np.full(len(players), np.inf)

    def _count(self, pairs: Any) -> Any:
        return scatter(pairs * 1.0, self._responses.players, self._problem.players)[..., self._players]

    def _own_columns(self) -> Ints:
        """The positions of each player's free variables, padded with -1."""
        problem, number = self._problem, np.full(self._problem.players, -1)
        number[self._players] = np.arange(len(self._players))
        free = np.flatnonzero((problem.lower < problem.upper) & (number[problem.owner] >= 0))
        free = free[np.argsort(number[problem.owner[free]], kind="stable")]
        rank = _ranks(number[problem.owner[free]])
        columns = np.full((len(self._players), rank.max(initial=0) + 1), -1)
        columns[number[problem.owner[free]], rank] = free
        return columns

    def run(self) -> Floats:
        count, work = len(self._players), float(_WORK)
        lo, hi = (np.append(end, 0.0)[self._columns] for end in (self._problem.lower, self._problem.upper))
        boxes = _Boxes(np.arange(count), lo, hi, np.full(count, -np.inf), np.ones(lo.shape))
        lowest, batch = np.full(count, np.inf), int(np.clip(_WORK / 16 / self._entries, 2, _BATCH))
        while len(boxes.who):
            boxes = boxes.halved(np.ones(len(boxes.who), dtype=bool))
            while (few := 2 * np.bincount(boxes.who)[boxes.who] <= batch).any():
                boxes = boxes.halved(few)
            work -= self._calls * _CALL_COST + self._entries * np.bincount(boxes.who).max()
            if work < 0:
                break
            self._bound(boxes)
            is_closed = boxes.bound > self._targets[boxes.who]
            is_stuck = ~is_closed & ((boxes.hi - boxes.lo <= 1e-14 * np.abs(boxes.lo)) & (boxes.lo > -np.inf)).all(
                axis=1
            )
            is_stuck |= ~is_closed & (
                (boxes.lo > _FAR) & (boxes.hi == np.inf) | (boxes.hi < -_FAR) & (boxes.lo == -np.inf)
            ).any(axis=1)
            is_over = (self._best < self._targets) | (np.bincount(boxes.who, is_stuck, count) > 0)
            done = is_closed | is_over[boxes.who]
            np.minimum.at(lowest, boxes.who[done], boxes.bound[done])
            boxes = boxes.where(~done)
        np.minimum.at(lowest, boxes.who, boxes.bound)
        # x may miss its rows by a tolerance where no point meets them exactly: an empty set proves nothing.
        return np.where(lowest < np.inf, lowest, -np.inf)

    def _spread(self, boxes: _Boxes, values: Floats) -> Floats:
        ranks = _ranks(boxes.who)
        w = np.tile(np.append(self._x, 0.0), (ranks.max() + 1, 1))
        w[ranks[:, None], self._columns[boxes.who]] = values
        return w[:, :-1]

    def _over(self, boxes: _Boxes, span: Interval) -> Ranges:
        w = span.each(lambda end: self._spread(boxes, end))
        self._ranges = self._ranges.moved({self._problem.program.w: w}, self._moving)
        return self._ranges

    def _cost(self, ranges: Ranges, multipliers: Floats) -> Interval:
        cost = ranges.take(self._responses.losses)
        if len(paid := np.flatnonzero(multipliers)):
            terms = ranges.take(self._responses.constraints.at(paid)) * Interval.point(multipliers[paid])
            cost = cost + iv.added(terms, self._responses.players[paid], self._problem.players)
        return cost.at(self._players)

    def _bound(self, boxes: _Boxes) -> None:
        """The best of the plain enclosure and the Lagrangian's mean value form."""
        ranks, span = _ranks(boxes.who), Interval(boxes.lo, boxes.hi)

        def of_boxes(values: Any) -> Any:
            return np.broadcast_to(values, (ranks.max() + 1, len(self._players)))[ranks, boxes.who]

        ranges = self._over(boxes, span)
        plain, rows = of_boxes(self._cost(ranges, self._prices).lo), ranges.take(self._responses.constraints)
        is_outside = of_boxes(self._count(self._is_limit & ((rows.lo > 0) | (self._is_equality & (rows.hi < 0))))) > 0
        columns, shape = self._columns[boxes.who], (ranks.max() + 1, self._problem.size)
        slopes = ranges.take(self._responses.gradient.output)
        slopes = slopes.each(
            lambda end: np.where(columns < 0, 0.0, np.broadcast_to(end, shape)[ranks[:, None], columns])
        )
        is_regular = slopes.is_finite.all(axis=1)
        # Baumann's centre makes the form's lower end as high as can be; it is a corner where slopes keep their signs.
        share = np.where(slopes.lo >= 0, 0.0, np.where(slopes.hi <= 0, 1.0, slopes.lo / (slopes.lo - slopes.hi)))
        centre = np.where(
            share == 0, boxes.lo, np.where(share == 1, boxes.hi, boxes.lo + share * (boxes.hi - boxes.lo))
        )
        centre = np.where(np.isfinite(centre), np.clip(centre, boxes.lo, boxes.hi), span.middle())
        steps = slopes * (span - Interval.point(centre))
        fall = iv.sum_up(-steps.lo, np.zeros(centre.shape[1], dtype=np.intp), 1)[:, 0]
        at_centre = of_boxes(self._cost(self._over(boxes, Interval.point(centre)), self._multipliers).lo)
        by_slopes = np.where(is_regular, -iv.add_up(-at_centre, fall), -np.inf)
        boxes.bound = np.where(is_outside, np.inf, np.fmax(np.fmax(boxes.bound, plain), by_slopes))
        self._offer(boxes, centre)
        on_face = (is_regular & self._is_unlimited[boxes.who])[:, None]
        on_face = on_face & (((slopes.lo >= 0) & (centre == boxes.lo)) | ((slopes.hi <= 0) & (centre == boxes.hi)))
        boxes.lo, boxes.hi = np.where(on_face, centre, boxes.lo), np.where(on_face, centre, boxes.hi)
        boxes.slope = np.where(
            is_regular[:, None], abs(slopes).hi + 1e-3 * abs(slopes).hi.max(axis=1, keepdims=True) + 1e-300, 1.0
        )

    def _offer(self, boxes: _Boxes, points: Floats) -> None:
        problem, responses = self._problem, self._responses
        w = self._spread(boxes, points)
        w = problem.project(w) if problem.regions else w
        values = responses.plan.run(problem.binding, problem.inputs(self._x, self._duals, w))
        losses, rows = (
            np.broadcast_to(o.take(values[o.node]), (len(w), o.size)) for o in (responses.losses, responses.constraints)
        )
        costs = losses[:, self._players] + self._count(np.where(self._prices == 0, 0.0, self._prices * rows))
        meets = np.where(self._is_equality, rows == 0, rows <= 0) | problem.program.is_region[responses.rows]
        costs = np.where((self._count(self._is_limit & ~meets) == 0) & np.isfinite(costs), costs, np.inf)
        better = np.flatnonzero(costs.min(axis=0) < self._best)
        self._best[better] = costs.min(axis=0)[better]
        at, side = np.nonzero(self._columns[better] >= 0)
        positions = self._columns[better[at], side]
        self.moves[positions] = w[costs.argmin(axis=0)[better[at]], positions]


def _ranks(ascending: Ints) -> Ints:
    return np.arange(len(ascending)) - np.searchsorted(ascending, ascending)


def _operations(node: g.Node) -> int:
    return len(node.kernel.tape.steps) if isinstance(node, g.Map) else len(node.operands) + 1
