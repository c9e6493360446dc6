"""Each player's best response, by the first means that settles it: a tangent, intervals, SCIP, or else a search.

A gain is judged by the variables that must move to earn it. So each block is examined again with only its smaller
variables free, level by level.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gamec.backends.best_response.convex import LocalResponses
from gamec.backends.best_response.deviations import Deviations
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Gains
from gamec.compiler.graph.evaluation import scatter
from gamec.dsl.array_types import Bools, Floats

if TYPE_CHECKING:
    from gamec.backends.best_response.enclosure import Enclosure

_LEVEL = 1e3  # between the scales of one level and the next
_MOST_LEVELS = 8
_MOVED = 1e-6  # units: a variable that its convex block's best response moves less is not the one that gains
_AT_THRESHOLD = 1e-6  # units
_INTERVAL_VARIABLES = 3  # branch and bound seldom closes in more
_FEW_VARIABLES = 2
_SCIP_WORK = 400_000  # nodes times operations, for one block
_SCIP_BLOCKS = 6  # such budgets for a whole certificate


@dataclass
class Shapes:
    """What is proved of each player's problem at this point."""

    is_convex: Bools
    is_pseudoconvex: Bools  # a KKT point is a global optimum
    is_stationary: Bools


def best_responses(
    limited: Deviations,
    priced: Deviations,
    shapes: Shapes,
    players: Bools,
    settings: Settings,
    *,
    is_exhaustive: bool = False,
) -> Gains:
    """The gains of these players. They move as in `limited`, and meet first-order conditions as in `priced`.

    Any move that gains too much ends the work, unless it `is_exhaustive`, and so goes on to the best one.
    """
    owner, count = limited.owner, limited.count
    free = limited.free & players[limited.problem.owner]
    top = level = _Level(limited.only(free), priced.only(free), shapes, settings).settle()
    if is_exhaustive:
        top.exhaust()
    for _ in range(_MOST_LEVELS):
        largest = np.zeros(count)
        np.maximum.at(largest, owner[free], limited.magnitudes[free])
        free = free & (limited.magnitudes < largest[owner] / _LEVEL)
        if top.is_refuted.any() or not free.any():
            break
        if (unsettled := free & level.may_hide(free)[owner]).any():
            level = _Level(limited.only(unsettled), priced.only(unsettled), shapes, settings).settle()
            top.absorb(level)
    return top.by_player()


class _Level:
    """Arrays follow the blocks."""

    def __init__(self, limited: Deviations, priced: Deviations, shapes: Shapes, settings: Settings) -> None:
        self._limited, self._priced, self._settings = limited, priced, settings
        player, self._blocks = limited.blocks.player, limited.with_variables(limited.free)
        self._is_convex, self._is_pseudoconvex = shapes.is_convex[player], shapes.is_pseudoconvex[player]
        self._is_stationary = shapes.is_stationary[player] | ~self._blocks
        self._is_discrete = ~limited.with_variables(limited.free & ~limited.problem.is_discrete) & self._blocks
        # First-order conditions say nothing of whole numbers, nor of a player who stands at a threshold.
        self._is_stationary |= self._is_discrete
        if limited.has_jumps.any():
            self._is_stationary |= limited.is_at_threshold(limited.x, _AT_THRESHOLD)
        self.sizes, self.rounding = limited.sizes, limited.faked
        self.gains, self.moves = np.zeros(limited.count), limited.x.copy()
        self.upper = np.where(self._blocks, np.inf, 0.0)
        self.is_proved, self.is_doubted = ~self._blocks, np.zeros(limited.count, dtype=bool)
        self.has_used_scip = False

    @property
    def _allowed(self) -> Floats:
        return self._settings.tol * self.sizes + self.rounding

    @property
    def _enough(self) -> Floats:
        """A gain that settles the verdict, so that no larger one need be sought."""
        weights = self._limited.problem.weights[self._limited.blocks.player]
        return np.maximum(self._allowed, (self._settings.atol or 0.0) / weights)

    @property
    def is_refuted(self) -> Bools:
        return self.gains > self._enough

    def settle(self) -> _Level:
        self._by_newton()
        is_open = ~self.is_proved & np.isfinite(self.gains) & ~(self._is_convex & self.is_refuted.any())
        if (is_open & self._is_discrete).any():
            is_open &= ~self._discretely(is_open & self._is_discrete)
        if is_open.any():
            self._globally(is_open)
        return self

    def exhaust(self) -> None:
        """A search may only creep along a constraint, or stop in the first basin that is better."""
        from gamec.backends.best_response.enclosure import Enclosure
        from gamec.backends.best_response.search import MoveSearch

        blocks = self.is_refuted & ~self.is_proved & ~self._is_convex & np.isfinite(self.gains)
        if blocks.any():
            limited = self._limited.only(self._limited.free & blocks[self._limited.owner])
            self._search, enclosure = MoveSearch(limited), Enclosure(limited)
            enclosure.shrink(blocks, -self._allowed)
            self._by_scip(enclosure, blocks, to_the_last=True)
            self._search.all_over()
            self._adopt()

    def _discretely(self, blocks: Bools) -> Bools:
        """For whole numbers alone, an exact method is quicker than a search. Gives the blocks that it settled."""
        from gamec.backends.best_response.enclosure import Enclosure
        from gamec.backends.best_response.enumeration import enumerate_moves
        from gamec.backends.best_response.search import MoveSearch

        limited = self._limited.only(self._limited.free & blocks[self._limited.owner])
        self._search = MoveSearch(limited)
        is_enumerated, moves = enumerate_moves(limited, blocks)
        self._adopt(moves, is_enumerated)
        self.upper, self.is_proved = np.where(is_enumerated, self.gains, self.upper), self.is_proved | is_enumerated
        # Intervals are rigorous, and take the few variables of a wide range.
        if (many := blocks & ~is_enumerated & (limited.by_block(1.0 * limited.free) > _INTERVAL_VARIABLES)).any():
            enclosure = Enclosure(limited)
            enclosure.shrink(many, -self._allowed)
            self._by_scip(enclosure, many, to_the_last=True)
        return blocks & (self.is_proved | self.is_refuted)

    def _by_newton(self) -> None:
        limited, is_bounded = self._limited, self._is_convex | self._is_pseudoconvex
        blocks = self._blocks & (is_bounded | ~self._is_stationary)
        if not blocks.any():
            return
        local = LocalResponses(self._priced, self._allowed, self._is_convex, self._is_pseudoconvex)
        local.solve(blocks)
        is_limited = limited.with_pairs(self._priced.is_priced & ~limited.is_priced)
        self.moves = local.moves
        self.gains = np.where(is_limited, np.fmax(limited.gain(local.moves), 0.0), local.gains)
        self._is_stationary = self._is_stationary | (local.local <= self._enough)
        # Where shared rows limit a player, their common multipliers must still support it to first order.
        unsupported = np.where(is_limited & ~self._is_stationary, np.nan_to_num(local.local, posinf=0.0), 0.0)
        self.gains = np.where(unsupported > self.gains, np.fmax(unsupported, local.gains), self.gains)
        self.is_doubted = is_limited & ~self._is_stationary
        self.upper = np.where(blocks & self._is_convex, local.upper, self.upper)
        is_closed = np.fmax(local.upper, np.where(self._is_convex, 0.0, local.local)) <= self._allowed
        self.upper = np.where(blocks & is_bounded & is_closed, local.upper, self.upper)
        self.is_proved |= blocks & is_bounded & (self.upper <= self.gains * (1 + 1e-6) + self._allowed)

    def _globally(self, blocks: Bools) -> None:
        from gamec.backends.best_response.enclosure import Enclosure
        from gamec.backends.best_response.search import MoveSearch

        limited = self._limited.only(self._limited.free & blocks[self._limited.owner])
        self._search = MoveSearch(limited)
        self._search.along_lines(is_thorough=not self._is_convex[blocks].all())
        self._adopt()
        if not self.is_refuted.any():
            enclosure = Enclosure(limited)
            self.rounding = self.rounding + np.where(blocks, 2 * enclosure.width_at_x, 0.0)
            counts = limited.by_block(1.0 * limited.free)
            enclosure.shrink(blocks & (counts > 1), -self._allowed)
            self._by_intervals(enclosure, blocks & (counts <= _INTERVAL_VARIABLES))
            enclosure.shrink(blocks & (counts == 1) & ~self.is_proved, -self._allowed)
            self._by_scip(enclosure, blocks & ~self.is_proved)
            # A search is evidence only at a stationary point, or in few dimensions, where a row may be degenerate.
            is_few = (counts <= _FEW_VARIABLES) & limited.with_pairs(~limited.is_priced)
            is_few &= ~limited.with_pairs(~limited.is_priced & limited.is_equality)
            self.is_doubted |= blocks & ~self.is_proved & ~self._is_stationary & ~is_few
        if not self.is_refuted.any() and not self.is_proved.all():
            self._search.all_over()
            self._adopt()

    def _adopt(self, w: Floats | None = None, blocks: Bools | None = None) -> None:
        search = self._search
        if w is not None and blocks is not None:
            search.offer(w)
            search.polish(w, blocks)
        better = search.gains > self.gains
        self.gains = np.where(better, search.gains, self.gains)
        self.moves = np.where(better[self._limited.owner], search.moves, self.moves)
        # A bound that a true move has beaten is wrong.
        is_beaten = better & (self.gains > self.upper + self._allowed)
        self.upper, self.is_proved = np.where(is_beaten, np.inf, self.upper), self.is_proved & ~is_beaten

    def _by_intervals(self, enclosure: Enclosure, blocks: Bools) -> None:
        from gamec.backends.best_response.intervals import bound_costs

        if blocks.any():
            lowest, moves = bound_costs(enclosure, blocks, -self._allowed)
            self.upper = np.where(blocks, np.fmin(self.upper, np.maximum(-lowest, 0.0)), self.upper)
            self.is_proved |= blocks & (self.upper <= self._allowed)
            self._adopt(moves, blocks & ~self.is_proved)

    def _by_scip(self, enclosure: Enclosure, blocks: Bools, *, to_the_last: bool = False) -> None:
        from gamec.backends.best_response.scip import RESOLUTION, respond_globally

        limited, work = self._limited, float(_SCIP_BLOCKS * _SCIP_WORK)
        sizes = np.where(self.sizes > 0, self.sizes, limited.by_block(np.where(limited.free, limited.magnitudes, 0.0)))
        for block in np.flatnonzero(blocks).tolist():
            if (self.is_refuted.any() and not to_the_last) or work <= 0:
                return
            found = respond_globally(enclosure, block, sizes[block], min(work, _SCIP_WORK))
            work -= found.work
            self.upper[block] = min(self.upper[block], found.upper)
            if found.move is not None and (limited.has_jumps[block] or limited.evaluate(found.move)[0][block] < 0):
                self._adopt(found.move, np.arange(limited.count) == block)
            # Below SCIP's resolution, it is stationarity that rules out a gain.
            is_closed = self.upper[block] <= 2 * RESOLUTION * sizes[block] + self._allowed[block]
            if is_closed and self._is_stationary[block] and self.gains[block] <= self._allowed[block]:
                self.is_proved[block], self.has_used_scip = True, True
                self.rounding[block] += self.upper[block]

    def may_hide(self, free: Bools) -> Bools:
        """Where a gain too small for this level might be too large for these smaller variables."""
        limited = self._limited
        allowed = self._settings.tol * limited.only(free).sizes
        has_moved = limited.with_variables(free & (np.abs(self.moves - limited.x) > _MOVED * limited.units))
        return (
            self._blocks
            & (self.upper > allowed)
            & (has_moved | ~((self._is_convex | self._is_pseudoconvex) & self.is_proved))
        )

    def absorb(self, lower: _Level) -> None:
        """Takes over a lower level's refutations and, where convexity does not vouch for it, its lack of proof."""
        taken = lower.gains > lower._allowed
        for name in ("gains", "sizes", "rounding"):
            setattr(self, name, np.where(taken, getattr(lower, name), getattr(self, name)))
        self.moves = np.where(taken[self._limited.owner], lower.moves, self.moves)
        self.is_proved &= ~taken & (lower.is_proved | self._is_convex | self._is_pseudoconvex)
        self.has_used_scip |= lower.has_used_scip

    def by_player(self) -> Gains:
        """A block that gains too much is not excused by its player's other blocks."""
        limited, problem = self._limited, self._limited.problem

        def total(values: Floats | Bools) -> Floats:
            return scatter(values.astype(np.float64), limited.blocks.player, problem.players)

        amounts = np.where(self.is_proved, np.maximum(self.upper, self.gains), self.gains)
        is_excess = ~(amounts <= self._allowed)
        is_beside = ~is_excess & (total(is_excess) > 0)[limited.blocks.player]
        sizes, rounding = np.where(is_beside, 0.0, self.sizes), np.where(is_beside, amounts, self.rounding)
        moves = np.where(is_beside[limited.owner], limited.x, self.moves)
        gains = Gains(total(amounts), moves, total(sizes), total(rounding), total(~self.is_proved) == 0)
        gains.upper, gains.rests_on_scip = total(self.upper), self.has_used_scip
        if self.is_doubted.any():
            name = problem.model.player_name(int(limited.blocks.player[np.argmax(self.is_doubted)]))
            gains.doubt = f"no better move was found for {name}, but its strategy could not be shown to be optimal"
        return gains
