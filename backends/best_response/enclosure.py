"""Encloses the blocks' costs over boxes of moves, and shows where an open side may be cut off."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.backends.best_response.deviations import Deviations, ranks_within
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Floats

HORIZON = 1e40  # units: an open side ends here, so that polynomials of degree 7 do not overflow
_SHELLS = np.concatenate([2.0 ** np.arange(-1, 10), 10.0 ** np.arange(3, 41)])  # radii, in units
_SHELL_WORK = 20_000_000
_CALL_COST = 400  # an array operation costs as much as this many entries


class Enclosure:
    """Row k of a batch holds each block's k-th box, since a block's loss reads no other block's part of w."""

    def __init__(self, deviations: Deviations) -> None:
        self.deviations, self._responses, problem = deviations, deviations.responses, deviations.problem
        # Any multipliers of the right sign give a bound on the feasible points; true ones make it tight.
        hints = np.nan_to_num(deviations.hints, posinf=0.0, neginf=0.0)
        self.multipliers = np.where(deviations.is_equality | deviations.is_priced, hints, np.maximum(hints, 0.0))
        inputs = deviations.inputs(deviations.x, self.multipliers)
        self._ranges = Ranges(problem.binding, {node: Interval.point(value) for node, value in inputs.items()})
        roots = (
            deviations.blocks.terms,
            self._responses.constraints,
            self._responses.gradient.output,
            deviations.blocks.flags,
        )
        self._moving = g.downstream(g.reachable(root.node for root in roots), [problem.program.w])
        sweeps = max((node.size for node in self._moving if isinstance(node, g.State)), default=1)
        self.overhead = sweeps * _CALL_COST * (sum(map(_operations, self._moving)) + 30)
        self.entries = sweeps * sum(_operations(n) * max([n.size, *(o.size for o in n.operands)]) for n in self._moving)
        # Outward rounding leaves even x itself this far from a cost of 0.
        self.width_at_x = np.nan_to_num(-self.least_cost(self._ranges), posinf=0.0, neginf=0.0).ravel()
        reach = HORIZON * np.maximum(deviations.units, np.abs(deviations.x))
        self.lower, self.upper = np.maximum(deviations.lower, -reach), np.minimum(deviations.upper, reach)

    def over(self, w: Interval) -> Ranges:
        self._ranges = self._ranges.moved({self.deviations.problem.program.w: w}, self._moving)
        return self._ranges

    def least_cost(self, ranges: Ranges, multipliers: Floats | None = None) -> Any:
        """With `multipliers`, of the Lagrangian, which is no more on the feasible points."""
        deviations, blocks = self.deviations, self.deviations.blocks
        multipliers = deviations.prices if multipliers is None else multipliers
        cost = iv.added(
            ranges.take(blocks.terms) - Interval.point(deviations.terms_at_x), blocks.of_terms, blocks.count
        )
        if len(paid := np.flatnonzero(multipliers)):
            before = Interval.point(np.where(deviations.is_priced, deviations.rows_at_x, 0.0)[paid])
            terms = (ranges.take(self._responses.constraints.at(paid)) - before) * Interval.point(multipliers[paid])
            cost = cost + iv.added(terms, blocks.of_pairs[paid], blocks.count)
        return cost.lo

    def is_infeasible(self, ranges: Ranges) -> Any:
        deviations, rows = self.deviations, ranges.take(self._responses.constraints)
        is_broken = (rows.lo > deviations.excused) | (deviations.is_equality & (rows.hi < -deviations.excused))
        return deviations.by_pairs(1.0 * (is_broken & ~deviations.is_priced)) > 0

    def may_jump(self, ranges: Ranges) -> Any:
        if not self.deviations.has_jumps.any():
            return self.deviations.has_jumps
        flags = ranges.take(self.deviations.blocks.flags)
        return self.deviations.by_comparisons(1.0 * (flags.lo < flags.hi)) > 0

    def slopes(self, ranges: Ranges) -> Interval:
        return ranges.take(self._responses.gradient.output)

    def shrink(self, blocks: Bools, targets: Floats) -> None:
        """Cuts these blocks' boxes down to a radius beyond which no move costs less than the target.

        A move is in the k-th shell if its longest step, in units, is between two radii. Taking each variable in turn as
        that step keeps the others short enough for its own term to show.
        """
        deviations, x, owner = self.deviations, self.deviations.x, self.deviations.owner
        blocks = blocks & deviations.with_variables(self.upper - self.lower > 2 * deviations.units)
        free = np.flatnonzero(deviations.free & blocks[owner])
        ranks = ranks_within(owner[free])
        if not len(free) or (ranks.max() + 1) * (self.overhead + len(_SHELLS) * self.entries) > _SHELL_WORK:
            return
        inner, outer = _SHELLS[:-1, None] * deviations.units, _SHELLS[1:, None] * deviations.units
        low, high = np.maximum(self.lower, x - outer), np.minimum(self.upper, x + outer)
        is_open = np.zeros((len(inner), deviations.count), dtype=bool)
        for rank in range(ranks.max() + 1):
            is_longest = np.isin(np.arange(len(x)), free[ranks == rank])
            for lo, hi in ((np.where(is_longest, x + inner, low), high), (low, np.where(is_longest, x - inner, high))):
                exists = deviations.by_block(1.0 * (is_longest & (lo <= hi))) > 0
                if exists.any():
                    ranges = self.over(Interval(np.where(lo <= hi, lo, x), np.where(lo <= hi, hi, x)))
                    is_open |= exists & ~((self.least_cost(ranges) >= targets) | self.is_infeasible(ranges))
        radii = np.where(is_open, _SHELLS[1:, None], _SHELLS[0]).max(axis=0)
        reach = np.where((blocks & ~is_open[-1])[owner], radii[owner] * deviations.units, np.inf)
        self.lower, self.upper = np.maximum(self.lower, x - reach), np.minimum(self.upper, x + reach)
        self.lower, self.upper = deviations.problem.rounded(np.array([self.lower, self.upper]))


def _operations(node: g.Node) -> int:
    return len(node.kernel.tape.steps) if isinstance(node, g.Map) else len(node.operands) + 1
