"""Best responses in turn within one stage, for many paths at once."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from gamec.backends.core.verdict import Certificate
from gamec.backends.stages.order import BLURRED, DISTINCT, SAME, Mover
from gamec.backends.stages.outlook import LOOSELY, Ledger
from gamec.backends.stages.search.lines import Tried
from gamec.backends.stages.search.ridges import climb
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.search.trials import choices, has_few_moves
from gamec.dsl.array_types import Bools, Floats, Ints

if TYPE_CHECKING:
    from gamec.backends.stages.subgames import Subgames

NESTED_CASES = 64  # choices of a mover's discrete variables that are all tried within a subgame
_ROUNDS, _SMOOTH_ROUNDS = 12, 4
_SCATTERED = 12  # moves for each variable, of a mover who has several
_LESSONS, _LIKE = 6, 1e-2  # that are kept; and in units, how near two may be
_FRESH_STARTS, _FRESH_PATHS = 16, 400  # of a mover in the last stage: for one path, and for all together
_LEAP = 1e3  # units
_SPREAD = 3  # units, of fresh starts along an open side


class Turns:
    def __init__(self, later: Subgames) -> None:
        self._later, self.order, self._rng = later, later.order, np.random.default_rng(0)
        self._lessons: deque[Floats] = deque(maxlen=_LESSONS)

    def learn_from(self, certificate: Certificate) -> None:
        """A move in the last stage that gains, and that the search missed, is tried after every later history."""
        if certificate.is_feasible and not certificate.accepted and np.isfinite(certificate.deviation).all():
            self.remember(certificate.deviation)

    def remember(self, x: Floats) -> None:
        if all(self._later.differ(np.where(self.order.is_early, x, old), x, _LIKE) for old in self._lessons):
            self._lessons.append(x)

    def play(self, stage: int, z: Floats, is_stationary: Bools, depth: int, guess: Floats) -> tuple[Floats, Bools]:
        """Until nobody moves. Gives the paths, and where they are equilibria."""
        is_solved, live = np.zeros(len(z), dtype=bool), np.arange(len(z))
        seen = [np.where(is_stationary[:, None], z, np.nan)]
        has_ridges = any(len(mover.own) > 1 for mover in self.order.movers(stage))
        tiers = 1 + (len(z) == 1 and not self.order.is_one_leader)
        for turn in range(_SMOOTH_ROUNDS if self._is_smooth(stage) else _ROUNDS):
            before = z[live]
            after, is_valid = self.respond(stage, before, depth, tiers, guess[live], is_first=not turn)
            if self._later.work.is_over(self._later.work.cap):  # then no trial was solved, which is no evidence
                break
            is_still = (after == before)[:, self.order.unknowns[stage]].all(axis=1)
            if self.is_one_line(stage) and not is_still.all():
                # No rival's answer can outdate the best move, but one at the end of the search may not be the best.
                found, is_found = self._later.stationary(stage, after)
                after = np.where((is_found & ~self._later.differ(found, after, BLURRED))[:, None], found, after)
                is_still = ~self._later.differ(before, after, _LEAP)
            is_exact = is_stationary[live] & ~self._later.differ(after, before)
            is_solved[live] = is_still & is_valid & (is_exact | self._search_suffices(stage))
            # A later stage that went elsewhere leaves this one's conditions to be met again.
            z[live], is_going = after, ~is_still | (is_valid & ~is_solved[live] & self._later.differ(after, before))
            # Values place a smooth peak to half the digits, and an earlier mover would gain by the other half.
            is_rough = is_solved[live] & ~is_exact & (not turn and len(self.order.variables(stage)) > 1)
            is_going, is_solved[live] = is_going | is_rough, is_solved[live] & ~(is_rough & has_ridges)
            if not len(live := live[is_going]) or self._later.work.is_over(self._later.overtime):
                break
            z[live], is_stationary[live] = self.polish(stage, z[live], [old[live] for old in seen], depth)
            seen.append(np.where(is_stationary[:, None], z, np.nan))
        return z, is_solved

    def _is_smooth(self, stage: int) -> bool:
        """Whether Newton's method must have the last word in this stage, so that a search need only find the basin."""
        order = self.order
        return (
            stage == order.last
            and self._later.takes_batches
            and not (order.has_last_cases or self._search_suffices(stage))
        )

    def _has_edges(self, mover: Mover) -> bool:
        """A scan may step over a peak on a row, where it would find one on a bound."""
        order = self.order
        is_solvable = self._later.takes_batches and not (order.has_last_cases or order.has_prices(order.last))
        return mover.stage == order.last and len(mover.rows) > 0 and is_solvable and order.is_lone(mover)

    def is_one_line(self, stage: int) -> bool:
        return sum(len(mover.own) for mover in self.order.movers(stage)) == 1 and self._search_suffices(stage)

    def _search_suffices(self, stage: int) -> bool:
        """Whether a point from which no single variable can gain is an equilibrium, as one on a kink must be found."""
        order, program = self.order, self.order.problem.program
        if order.has_prices(stage) or (program.is_equality & ~program.is_region)[order.rows(stage)].any():
            return False
        return stage < order.last or all(len(mover.own) == 1 for mover in order.movers(stage))

    def respond(
        self, stage: int, z: Floats, depth: int, tiers: int, guess: Floats | None = None, *, is_first: bool = True
    ) -> tuple[Floats, Bools]:
        """Each mover in turn takes the best move that it finds. Also whether the paths then meet the stage's rows."""
        found, is_whole = self._later.settle(stage + 1, z, depth - 1)
        z, is_met = np.where(is_whole[:, None], found, z), np.ones(len(z), dtype=bool)
        for mover in (mover for mover in self.order.movers(stage) if len(mover.own)):
            scan = Scan(self._later, mover, z, depth - 1)
            scan.is_valid &= is_whole
            kinds, peaks, count = list[Tried](), list[Tried](), len(mover.own)
            if not has_few_moves(self.order, mover, NESTED_CASES):
                is_smooth = self._is_smooth(stage) and count > 1
                kinds += [scan.along_variables(tiers=tiers, also=guess, is_rough=is_smooth)]
                kinds += (
                    peaks := self._from_other_starts(mover, scan)
                    if is_first and (is_smooth or self._has_edges(mover))
                    else []
                )
                kinds += [scan.scattered(_SCATTERED * count, self._rng)] if count > 1 else []
            if self.order.is_discrete[mover.own].any():
                kinds += [self.in_each_case(mover, scan, NESTED_CASES)]
            best = _best_of_each(kinds, len(z))
            is_moving = best.surplus > np.where(scan.is_valid, 0.0, -np.inf)
            z, is_whole = np.where(is_moving[:, None], best.z, z), is_whole | is_moving
            is_met &= scan.is_valid | is_moving
            if peaks and self.order.is_lone(mover) and len(earlier := self.order.movers(stage - 1)) == 1:
                z = self._in_favour_of(earlier[0], z, np.where(is_moving, best.gain, 0.0), peaks[0])
        return z, is_whole & (is_met if self.order.movers(stage) else self._meets_rows(stage, z))

    def _in_favour_of(self, leader: Mover, z: Floats, gains: Floats, peaks: Tried) -> Floats:
        """Of the peaks that earn as much as each path did, as symmetry makes some do, the best for a lone leader."""
        is_tied = (peaks.gain + peaks.noise).reshape(len(z), -1) >= gains[:, None]
        paths = np.concatenate([z[:, None], peaks.z.reshape(len(z), -1, z.shape[1])], axis=1)
        account = self._later.ledger(leader).at(flat := paths.reshape(-1, z.shape[1]), flat)
        losses = np.where(account.meets_rows(LOOSELY), account.terms.sum(axis=1), np.inf).reshape(len(z), -1)
        # The path itself stays unless another is clearly better.
        losses[:, 0] -= SAME * np.abs(account.terms).sum(axis=1).reshape(len(z), -1)[:, 0]
        losses[:, 1:][~is_tied] = np.inf
        favourites: Floats = paths[np.arange(len(z)), np.argmin(np.nan_to_num(losses, nan=np.inf), axis=1)]
        return favourites

    def in_each_case(self, mover: Mover, scan: Scan, most: int) -> Tried:
        """For each path, choices of the mover's discrete variables, with its real ones at a stationary point."""
        order, z = self.order, choices(self.order, mover, scan.paths, most)
        paths, z = np.repeat(np.arange(len(z)), z.shape[1]), z.reshape(-1, order.size)
        return scan.attempt(z if order.is_discrete[mover.own].all() else self._alone(mover, z), paths)

    def _from_other_starts(self, mover: Mover, scan: Scan) -> list[Tried]:
        """Local optima of a mover in the last stage. They follow rows and ridges, as no single variable can."""
        paths, own = scan.paths, mover.own
        lessons = np.repeat(paths[:, None], len(self._lessons), axis=1)
        lessons[:, :, own] = np.array([move[own] for move in self._lessons]).reshape(-1, len(own))
        count = min(_FRESH_STARTS, 4 * len(own) ** 2, _FRESH_PATHS // len(paths))
        starts = np.concatenate([lessons, self.fresh_starts(paths, own, count)], axis=1)
        if not starts.size:
            return []
        numbers, z = np.repeat(np.arange(len(paths)), starts.shape[1]), starts.reshape(-1, self.order.size)
        if len(z) > 2 * _FRESH_PATHS:
            return [scan.attempt(z, numbers)]
        rows = mover.rows[~self.order.problem.program.is_priced[mover.rows]]
        z[:, self.order.problem.size + rows] = 0.0  # those of the present peak would pull every start back
        return [scan.attempt(self._alone(mover, z, from_afar=True), numbers)]

    def _alone(self, mover: Mover, z: Floats, *, from_afar: bool = False) -> Floats:
        """With the mover at a stationary point, where one is found, and its rivals held."""
        order = self.order
        is_own = np.isin(np.arange(order.size), np.concatenate([mover.own, order.problem.size + mover.rows]))
        if from_afar:
            is_own[order.known :] = True
            found, is_met = self._later.by_newton(mover.stage, z, ~is_own, from_afar=True)
        else:
            found, is_met = self._later.stationary(mover.stage, z, ~is_own)
        if order.has_prices(mover.stage) or not from_afar:
            is_own[order.problem.size : order.known] &= ~order.problem.program.is_priced
        return np.where(is_met[:, None] & (is_own | (order.stage_of > mover.stage)), found, z)

    def fresh_starts(self, z: Floats, at: Ints, count: int) -> Floats:
        """For each path, so many with these variables drawn anew. Half are in corners, as equilibria often are."""
        lower, upper = self.order.lower[at], self.order.upper[at]
        units = np.maximum(np.abs(z), self._later.lengths)[:, None, at]
        units = np.maximum(units, (np.arange(count)[:, None] % 4 < 3) * self.order.usual_sizes[at])
        low = np.where(np.isfinite(lower), lower, z[:, None, at] - _SPREAD * units)
        high = np.where(np.isfinite(upper), upper, z[:, None, at] + _SPREAD * units)
        shares = self._rng.random((count, len(at)))
        shares[::2], shares[:1], shares[2:3] = shares[::2].round(), 0.0, 1.0
        starts = np.repeat(z[:, None], count, axis=1)
        starts[:, :, at] = low + shares * (high - low)
        return starts

    def _meets_rows(self, stage: int, z: Floats) -> Bools:
        """For a stage whose variables are all frozen."""
        nobody = Mover(stage, 0, np.empty(0, dtype=np.intp), self.order.rows(stage))
        return Ledger(self.order, nobody).at(z, z).meets_rows(LOOSELY)

    def polish(
        self, stage: int, z: Floats, refuted: list[Floats], depth: int, exact: Sequence[Mover] = ()
    ) -> tuple[Floats, Bools]:
        """Newton's method after best responses, and where it was taken. It must not lead back to a refuted point.

        Failing that, the variables that are on kinks stay while the others meet their conditions, and then each mover
        follows the ridge that it may be on, unless its best response was `exact`.
        """
        found, is_taken = self._later.stationary(stage, z)
        for old in refuted:
            is_taken &= self._later.differ(found, old)
        if stage < self.order.last and self.order.has_last_cases and len(at := np.flatnonzero(is_taken)):
            # Newton's method holds the later stages in their case, which they may leave.
            is_taken[at] = ~self._later.differ(
                self._later.settle(stage + 1, found[at], depth - 1)[0], found[at], DISTINCT
            )
        if self._is_smooth(stage) and len(rest := np.flatnonzero(~is_taken)):
            found[rest], is_taken[rest] = self._later.by_newton(stage, z[rest], from_afar=True)
            for old in refuted:
                is_taken &= self._later.differ(found, old)
            return np.where(is_taken[:, None], found, z), is_taken
        z, at = np.where(is_taken[:, None], found, z), self.order.variables(stage)
        if len(at) > 1 and len(rest := np.flatnonzero(~is_taken)):
            frozen = self._on_kinks(stage, z[rest])
            if (is_partly := frozen[:, at].any(axis=1) & ~frozen[:, at].all(axis=1)).any():
                found, is_found = self._later.stationary(stage, z[rest[is_partly]], frozen[is_partly])
                z[rest[is_partly][is_found]] = found[is_found]
            for mover in (mover for mover in self.order.movers(stage) if len(mover.own) > 1 and mover not in exact):
                z[rest] = climb(Scan(self._later, mover, z[rest], depth - 1))
        return z, is_taken

    def _on_kinks(self, stage: int, z: Floats) -> Bools:
        """The variables across whose value the regime of the later stages changes."""
        on_kink = np.zeros(z.shape, dtype=bool)
        for mover in self.order.movers(stage):
            steps = SAME * np.maximum(np.abs(z), self._later.lengths)[:, None, :] * np.eye(z.shape[1])[mover.own]
            sides = np.clip(z[:, None, :] + np.stack([steps, -steps]), self.order.lower, self.order.upper)
            found, is_solved = self._later.settle(stage + 1, sides.reshape(-1, z.shape[1]), 0)
            regimes = np.where(is_solved, self._later.ledger(mover).at(found, found).regime, np.inf).reshape(
                2, len(z), -1
            )
            on_kink[:, mover.own] = regimes[0] != regimes[1]
        return on_kink


def _best_of_each(kinds: list[Tried], paths: int) -> Tried:
    """Each kind has the same number of trials for every path, path by path."""
    tried, first = reduce(add, kinds), np.cumsum([0, *(len(kind.z) for kind in kinds)])
    places = np.hstack([np.arange(a, b).reshape(paths, -1) for a, b in pairwise(first)])
    return tried[places[np.arange(paths), tried.surplus[places].argmax(axis=1)]]
