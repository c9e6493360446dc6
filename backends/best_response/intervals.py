"""Rigorous lower bounds on the blocks' costs, by interval branch and bound, for all of them at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamec.backends.best_response.deviations import ranks_within
from gamec.backends.best_response.enclosure import HORIZON, Enclosure
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.array_types import Bools, Floats, Ints

_WORK = 3_000_000  # interval operations on single entries
_MOST_WORK = 60_000_000  # for a game of many blocks, each of which needs some hundred boxes
_BOXES_EACH = 400
_BATCH = 256
_WIDE = 16.0  # a side whose ends differ by a larger factor is halved in its order of magnitude
_NEAR_ZERO = 1e-3  # units: what an end at 0 counts as for that, until the other end is as near
_LEAST = 1e-305


@dataclass
class _Boxes:
    """One row for each box, in the order of `who`. Columns are the block's variables, padded with zeros."""

    who: Ints
    lo: Floats
    hi: Floats
    bound: Floats
    slope: Floats  # how fast the bound improves as each side shrinks

    def where(self, chosen: Any) -> _Boxes:
        return _Boxes(self.who[chosen], self.lo[chosen], self.hi[chosen], self.bound[chosen], self.slope[chosen])

    def halved(self, chosen: Bools, cut: Callable[[Ints, Ints, Floats, Floats], tuple[Floats, Floats]]) -> _Boxes:
        index = np.repeat(np.arange(len(self.who)), 1 + chosen)
        boxes, firsts = self.where(index), np.flatnonzero(index[1:] == index[:-1])
        width = (self.hi - self.lo)[chosen]
        side = np.argmax(np.where(width > 0, width * self.slope[chosen], -1.0), axis=1)
        ends = cut(boxes.who[firsts], side, boxes.lo[firsts, side], boxes.hi[firsts, side])
        boxes.hi[firsts, side], boxes.lo[firsts + 1, side] = ends
        boxes.slope[firsts, side] = boxes.slope[firsts + 1, side] = boxes.slope[firsts, side] * 0.999
        return boxes


def _middle(lo: Floats, hi: Floats, units: Floats) -> Floats:
    """In order of magnitude where the ends are far apart in that, and also ever closer to an end at 0."""
    nearest, far = np.maximum(np.maximum(lo, -hi), 0.0), np.maximum(-lo, hi)
    near = np.maximum(nearest, np.where(far > _NEAR_ZERO * units, _NEAR_ZERO * units, _LEAST))
    by_magnitude = np.where((lo < 0) & (hi > 0), 0.0, np.sign(lo + hi) * np.sqrt(near) * np.sqrt(far))
    is_wide = (far > _WIDE * near) & ((far > _WIDE * units) | (far <= _NEAR_ZERO * units))
    return np.where(is_wide, by_magnitude, lo / 2 + hi / 2)


def bound_costs(enclosure: Enclosure, blocks: Bools, targets: Floats) -> tuple[Floats, Floats]:
    """A lower bound on the cost of each of these blocks, or -inf; and x with the best moves that were found.

    A block is done once its bound reaches its target or a move beats it.
    """
    lowest = np.full(len(blocks), -np.inf)
    search = _BranchAndBound(enclosure, np.flatnonzero(blocks), targets[blocks])
    lowest[blocks] = search.run()
    return lowest, search.moves


class _BranchAndBound:
    def __init__(self, enclosure: Enclosure, blocks: Ints, targets: Floats) -> None:
        self._enclosure, self._deviations, self._blocks, self._targets = (
            enclosure,
            enclosure.deviations,
            blocks,
            targets,
        )
        self._is_unlimited = ~self._deviations.with_pairs(~self._deviations.is_priced)[blocks]
        self._columns = self._own_columns()
        self._units = np.append(self._deviations.units, 1.0)[self._columns]
        self._is_discrete = np.append(self._deviations.problem.is_discrete, False)[self._columns]
        self.moves, self._best = self._deviations.x.copy(), np.full(len(blocks), np.inf)

    def _own_columns(self) -> Ints:
        """The positions of each block's free variables, padded with -1."""
        owner, number = self._deviations.owner, np.full(self._deviations.count, -1)
        number[self._blocks] = np.arange(len(self._blocks))
        free = np.flatnonzero(self._deviations.free & (number[owner] >= 0))
        free = free[np.argsort(number[owner[free]], kind="stable")]
        rank = ranks_within(number[owner[free]])
        columns = np.full((len(self._blocks), rank.max(initial=0) + 1), -1)
        columns[number[owner[free]], rank] = free
        return columns

    def run(self) -> Floats:
        enclosure, count = self._enclosure, len(self._blocks)
        work = float(np.clip(_BOXES_EACH * enclosure.entries, _WORK, _MOST_WORK))
        lo, hi = (np.append(end, 0.0)[self._columns] for end in (enclosure.lower, enclosure.upper))
        boxes = _Boxes(
            np.arange(count), lo, hi, np.full(count, -np.inf), self._first(lo, hi, np.arange(count)) / self._units
        )
        lowest, batch = np.full(count, np.inf), int(np.clip(_WORK / 16 / enclosure.entries, 4, _BATCH))
        while len(boxes.who):
            boxes = boxes.halved(np.ones(len(boxes.who), dtype=bool), self._cut)
            while (few := 2 * np.bincount(boxes.who)[boxes.who] <= batch).any():
                boxes = boxes.halved(few, self._cut)
            work -= enclosure.overhead + enclosure.entries * np.bincount(boxes.who).max()
            if work < 0:
                break
            self._bound(boxes)
            is_closed = boxes.bound >= self._targets[boxes.who]
            is_stuck = ~is_closed & (boxes.hi - boxes.lo <= 1e-14 * np.abs(boxes.lo)).all(axis=1)
            is_over = (self._best < self._targets) | (np.bincount(boxes.who, is_stuck, count) > 0)
            done = is_closed | is_over[boxes.who]
            np.minimum.at(lowest, boxes.who[done], boxes.bound[done])
            boxes = boxes.where(~done)
        np.minimum.at(lowest, boxes.who, boxes.bound)
        # Where no box holds a feasible move, the enclosure has lost x itself, and proves nothing.
        return np.where(lowest < np.inf, lowest, -np.inf)

    def _first(self, lo: Floats, hi: Floats, who: Ints) -> Floats:
        """Weights that have a discrete variable with few values halved before any other."""
        return np.where(self._is_discrete[who] & (hi - lo <= _WIDE * self._units[who]), HORIZON**2, 1.0)

    def _cut(self, who: Ints, side: Ints, lo: Floats, hi: Floats) -> tuple[Floats, Floats]:
        """Where the lower half ends and the upper one starts: at the next values, for a discrete variable."""
        problem, positions = self._deviations.problem, self._columns[who, side]
        end = start = _middle(lo, hi, self._units[who, side])
        if (is_discrete := self._is_discrete[who, side] & (lo < hi)).any():
            end, start = np.where(is_discrete, np.floor(end), end), np.where(is_discrete, np.floor(end) + 1, end)
            for position in np.unique(positions[is_discrete]).tolist():
                if (listed := problem.values_of(position)) is not None:
                    own = is_discrete & (positions == position)
                    at = np.clip(np.searchsorted(listed, (lo / 2 + hi / 2)[own], side="right"), 1, len(listed) - 1)
                    end[own], start[own] = listed[at - 1], listed[at]
        return np.clip(end, lo, hi), np.clip(start, lo, hi)

    def _spread(self, boxes: _Boxes, values: Floats) -> Floats:
        ranks = ranks_within(boxes.who)
        w = np.tile(np.append(self._deviations.x, 0.0), (ranks.max() + 1, 1))
        w[ranks[:, None], self._columns[boxes.who]] = values
        return w[:, :-1]

    def _bound(self, boxes: _Boxes) -> None:
        """The best of the plain enclosure and the Lagrangian's mean value form."""
        enclosure, ranks, span = self._enclosure, ranks_within(boxes.who), Interval(boxes.lo, boxes.hi)

        def of_boxes(values: Any) -> Any:
            return np.broadcast_to(values, (ranks.max() + 1, self._deviations.count))[ranks, self._blocks[boxes.who]]

        ranges = enclosure.over(span.each(lambda end: self._spread(boxes, end)))
        plain, is_outside = of_boxes(enclosure.least_cost(ranges)), of_boxes(enclosure.is_infeasible(ranges))
        columns, shape = self._columns[boxes.who], (ranks.max() + 1, len(self.moves))
        slopes = enclosure.slopes(ranges).each(
            lambda end: np.where(columns < 0, 0.0, np.broadcast_to(end, shape)[ranks[:, None], columns])
        )
        is_regular = slopes.is_finite.all(axis=1) & ~of_boxes(enclosure.may_jump(ranges))
        # Baumann's centre makes the form's lower end as high as can be; it is a corner where slopes keep their signs.
        share = np.where(slopes.lo >= 0, 0.0, np.where(slopes.hi <= 0, 1.0, slopes.lo / (slopes.lo - slopes.hi)))
        centre = np.where(share == 1, boxes.hi, boxes.lo + share * (boxes.hi - boxes.lo))
        centre = np.where(np.isfinite(centre), np.clip(centre, boxes.lo, boxes.hi), span.middle())
        steps = slopes * (span - Interval.point(centre))
        fall = iv.sum_up(-steps.lo, np.zeros(centre.shape[1], dtype=np.intp), 1)[:, 0]
        points = self._spread(boxes, centre)
        at_centre = of_boxes(enclosure.least_cost(enclosure.over(Interval.point(points)), enclosure.multipliers))
        by_slopes = np.where(is_regular, -iv.add_up(-at_centre, fall), -np.inf)
        boxes.bound = np.where(is_outside, np.inf, np.fmax(np.fmax(boxes.bound, plain), by_slopes))
        self._offer(points)
        on_face = (is_regular & self._is_unlimited[boxes.who])[:, None]
        on_face = on_face & (((slopes.lo >= 0) & (centre == boxes.lo)) | ((slopes.hi <= 0) & (centre == boxes.hi)))
        boxes.lo, boxes.hi = np.where(on_face, centre, boxes.lo), np.where(on_face, centre, boxes.hi)
        units = self._units[boxes.who]
        steepness = abs(slopes).hi * units
        steepness = steepness + 1e-3 * steepness.max(axis=1, keepdims=True) + 1e-300
        boxes.slope = np.where(is_regular[:, None], steepness, 1.0) / units * self._first(boxes.lo, boxes.hi, boxes.who)

    def _offer(self, points: Floats) -> None:
        w = self._deviations.project(points)
        costs = self._deviations.cost(w)[:, self._blocks]
        better = np.flatnonzero(costs.min(axis=0) < self._best)
        self._best[better] = costs.min(axis=0)[better]
        at, side = np.nonzero(self._columns[better] >= 0)
        positions = self._columns[better[at], side]
        self.moves[positions] = w[costs.argmin(axis=0)[better[at]], positions]
