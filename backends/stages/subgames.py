"""Backward induction: an equilibrium of the subgame that each of many histories begins.

First-order conditions give a candidate. Then its movers search for a better move in turn, until none has one.
"""

from __future__ import annotations

import math
from collections import deque
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.core.verdict import Certificate
from gamec.backends.stages.dead_ends import DeadEnds
from gamec.backends.stages.elimination import Elimination
from gamec.backends.stages.implicit import Implicit, Work
from gamec.backends.stages.last_stage import LastStage
from gamec.backends.stages.lines import Tried
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.outlook import Ledger
from gamec.backends.stages.scan import Scan
from gamec.backends.stages.trials import choice_count, choices
from gamec.dsl.array_types import Bools, Floats, Ints

ALLOWANCE = 1.5e9  # of work, for one search of a whole game: a few seconds
_LEAST_OVERTIME = 3e7
_RESCUE_TRIALS = 500  # for one path of many
_DENSE = 120  # unknowns of the last stage, up to which many paths are solved together
_DENSE_FEW = 700  # and up to which a few are, for the slopes of an earlier stage
_ROUNDS, _SMOOTH_ROUNDS = 12, 4  # of best responses within a subgame
_TRIALS = 25  # about so many values of each variable are tried within a subgame
_SCATTERED = 12  # moves for each variable, of a mover who has several
_NESTED_CASES = 64  # choices of a mover's discrete variables that are all tried within a subgame
_SLOW_FAILURES = 3  # of the solvers that take one path at a time, in one search
RESCALINGS = (0.3, 0.1, 3.0, 1e-2, 30.0, 1e-4, 1e4, 1e-9, 1e9)  # of a guess outside the domain
_SLOW_WORK, _RESCUE_WORK, _AUTO_WORK = 1e6, 1e7, 1e8  # of one path alone: the usual, after a failure, and by `auto`
_LESSONS = 6
_FRESH_STARTS, _FRESH_PATHS = 16, 400  # of a mover in the last stage: for one path, and for all together
_NESTED_TRIALS = 6000  # within the subgame after one trial move
_FEW_STAGES = 6
_CAREFUL_TRIALS = 1e5  # for one subgame that decides a verdict
BLURRED = 1e-5  # in units: how well a search by values places a smooth peak
_SAME, DISTINCT = 1e-6, 1e-3  # in units
_DUST = 1e-13  # units
_LEAP = 1e3  # units
_SPREAD = 3  # units, of fresh starts along an open side
_OTHERS = 4  # equilibria of a subgame that are worth telling apart


class Subgames:
    """Arrays have a row for each path. `depth` counts the searches that may nest within one another."""

    def __init__(self, order: Order, run: Run) -> None:
        self.order, self.run, self.work = order, run, Work()
        self.last_stage = LastStage(order, run)
        self._ledgers: dict[Mover, Ledger] = {}
        self._rng = np.random.default_rng(0)
        self.lengths = np.zeros(order.size)
        self.elimination = Elimination(order, self.lengths, self.work) if order.is_linear_quadratic else None
        self.dead_ends = DeadEnds(order, self.lengths)
        self._implicit: Implicit | None = None
        self._lessons: deque[Floats] = deque(maxlen=_LESSONS)
        self.allow(ALLOWANCE)

    @property
    def takes_batches(self) -> bool:
        """Whether the last stage is solved for many paths at once."""
        return not self.order.is_opaque and len(self.order.unknowns[-1]) <= _DENSE

    def learn_from(self, certificate: Certificate) -> None:
        """A move in the last stage that gains, and that the search missed, is tried after every later history."""
        if certificate.is_feasible and not certificate.accepted and np.isfinite(certificate.deviation).all():
            self.remember(certificate.deviation)

    def remember(self, x: Floats) -> None:
        self._lessons.append(x)

    def measure_at(self, z: Floats) -> None:
        """Takes the units of the variables from this path."""
        self.lengths[:], self._implicit = self.order.lengths(z), None

    def allow(self, work: float) -> None:
        """Begins a search. Past its limit, what Newton's method cannot solve stays unsolved."""
        self.limit, self._failures = self.work.done + work, 0
        self.overtime = self.limit + max(work, _LEAST_OVERTIME)  # for closing in on what has been found
        self.work.cap = self.overtime + ALLOWANCE / 4

    def ledger(self, mover: Mover) -> Ledger:
        if mover not in self._ledgers:
            self._ledgers[mover] = Ledger(self.order, mover)
        return self._ledgers[mover]

    def depth_needed(self, stage: int) -> int:
        """For every mover from this stage on to be searched."""
        return self.order.last + 1 - stage - (self.order.is_last_concave or self.order.is_opaque)

    def depth_within(self, stage: int, trials: float) -> int:
        """The greatest depth at which solving one subgame takes about this many trials."""
        depth = 0
        while depth < self.depth_needed(stage) and self.trials_within(stage, depth + 1) <= trials:
            depth += 1
        return depth

    def trials_within(self, stage: int, depth: int) -> float:
        """About so many are made in solving one subgame."""
        searched = range(stage, stage + min(depth, self.depth_needed(stage)))
        return math.prod(max(1, sum(map(self._trials_of, self.order.movers(k)))) for k in searched)

    def depth_for_trials(self, stage: int) -> int:
        """At which the later stages are solved after a trial move in this one. All the early movers share the work."""
        order = self.order
        sharing = len(order.movers(stage)) if order.last <= _FEW_STAGES else self.early_movers * order.last
        return self.depth_within(stage + 1, _NESTED_TRIALS / max(sharing, 1))

    @property
    def early_movers(self) -> int:
        return max(1, sum(len(self.order.movers(stage)) for stage in range(self.order.last)))

    def _trials_of(self, mover: Mover) -> float:
        is_listed = self.has_few_moves(mover, _NESTED_CASES)
        return choice_count(self.order, mover) if is_listed else _TRIALS * len(mover.own)

    def has_few_moves(self, mover: Mover, most: int) -> bool:
        is_discrete = self.order.is_discrete[mover.own]
        return bool(len(is_discrete) and is_discrete.all() and choice_count(self.order, mover) <= most)

    def distance(self, first: Floats, second: Floats) -> Floats:
        """Between the strategies, in units."""
        size = self.order.problem.size
        units = np.maximum(np.abs(first[..., :size]), np.maximum(self.lengths[:size], 1e-300))
        farthest: Floats = (np.abs(first[..., :size] - second[..., :size]) / units).max(axis=-1)
        return farthest

    def differ(self, first: Floats, second: Floats, by: float = _SAME) -> Bools:
        return ~(self.distance(first, second) <= by)

    def stationary(self, stage: int, z: Floats, frozen: Bools | None = None) -> tuple[Floats, Bools]:
        """Paths that meet the first-order conditions from this stage on, and where they were found."""
        order, size, z = self.order, len(self.order.unknowns[-1]), self.order.rounded(z)
        while stage < order.last and order.has_slopes and order.is_all_discrete(stage):
            stage, frozen = stage + 1, None
        if stage == order.last and (order.is_opaque or (size > _DENSE and len(z) > 1) or size > _DENSE_FEW):
            return self._one_by_one(z, np.zeros(len(z), dtype=bool), is_only_way=True)
        if self.elimination and len(z):
            return self.elimination.solve(stage, z, frozen)
        if not len(z) or (stage < order.last and (not order.has_slopes or size > _DENSE_FEW)):
            return z, np.zeros(len(z), dtype=bool)
        return self._by_newton(stage, z, frozen)

    def _by_newton(
        self, stage: int, z: Floats, frozen: Bools | None = None, *, from_afar: bool = False
    ) -> tuple[Floats, Bools]:
        order = self.order
        self._implicit = self._implicit or Implicit(order, self.lengths, self.work)
        found, is_solved = self._implicit.solve(stage, z, frozen, from_afar=from_afar)
        if not order.problem.program.is_continuous:  # what rounding leaves of a 0 would pay a fixed cost
            is_dust = (np.abs(found) <= _DUST * self.lengths) & (order.lower == 0) & (order.stage_of >= stage)
            found = np.where(is_dust & (found != z), 0.0, found)
        return found, is_solved

    def in_domain(self, stage: int, z: Floats) -> Floats:
        """Where a payoff is undefined, as when the guess spends a stock that is gone, other sizes are tried."""
        order, problem, z = self.order, self.order.problem, z.copy()
        at, nearest = np.flatnonzero(problem.model.stages.of_variable >= stage), np.clip(0.0, order.lower, order.upper)
        outside = np.flatnonzero(~np.isfinite(problem.losses(*order.split(z)).sum(axis=1)))
        for share in RESCALINGS:
            if not len(outside):
                break
            trial = z[outside]
            trial[:, at] = np.clip(nearest + share * (trial - nearest), order.lower, order.upper)[:, at]
            is_inside = np.isfinite(problem.losses(*order.split(trial)).sum(axis=1))
            z[outside[is_inside]], outside = trial[is_inside], outside[~is_inside]
        return z

    def _one_by_one(self, z: Floats, is_solved: Bools, *, is_only_way: bool = False) -> tuple[Floats, Bools]:
        """The last stage by the solvers of simultaneous games, for as long as they succeed."""
        order, z, is_solved = self.order, z.copy(), is_solved.copy()
        needs_auto = order.is_opaque or (order.has_last_cases and not (is_only_way or order.is_last_concave))
        for path in np.flatnonzero(~is_solved & np.isfinite(z).all(axis=1)):
            if self._failures >= _SLOW_FAILURES or (self.work.is_over(self.limit) and not is_only_way):
                break
            self.work.done += (
                _AUTO_WORK if needs_auto else _SLOW_WORK if is_only_way else _RESCUE_WORK
            ) + 1e3 * order.size
            is_one_of_many = len(z) > 1 and not is_only_way
            found = None if needs_auto else self.last_stage.by_newton(z[path], is_one_of_many=is_one_of_many)
            if needs_auto:
                certificate = self.last_stage.by_any_method(z[path])
                found = order.path(certificate.x, certificate.duals) if certificate else None
            if found is not None:
                z[path, order.unknowns[-1]], is_solved[path] = found[order.unknowns[-1]], True
            self._failures += found is None
        return z, is_solved

    def settle(self, stage: int, z: Floats, depth: int, *, is_patient: bool = True) -> tuple[Floats, Bools]:
        """The paths with an equilibrium from this stage on, sought from z, and where one was found."""
        order = self.order
        if stage > order.last:
            return z, np.ones(len(z), dtype=bool)
        z = order.rounded(z if self.elimination or not order.has_slopes else self.in_domain(stage, z))
        found, is_solved = self.stationary(stage, z)
        guess, z = z, np.where(is_solved[:, None], found, z)
        if order.is_opaque:
            return z, is_solved
        is_hopeless = ~is_solved
        if len(failed := z[~is_solved]):
            is_undefined = ~np.isfinite(order.problem.losses(*order.split(failed)).sum(axis=1)) & (len(z) > 1)
            is_hopeless[~is_solved] = is_undefined | self.dead_ends(stage, failed)
        # Beside a jump the guess is often the equilibrium, though no stationary point.
        may_go_far = stage == order.last and self.takes_batches and not order.game.program.has_jumps
        if may_go_far and len(at := np.flatnonzero(~is_solved & ~is_hopeless)):
            found, is_solved[at] = self._by_newton(stage, z[at], from_afar=True)
            z[at] = np.where(is_solved[at, None], found, z[at])
        # The limit on work ends only the rescue of failures: a stationary point must never pass unexamined for it.
        may_rescue = not self.work.is_over(self.limit) and (depth >= 0 or (stage == order.last and is_patient))
        may_rescue &= len(z) == 1 or _TRIALS * len(order.variables(stage)) <= _RESCUE_TRIALS
        # A concave last stage that fails most likely has no way to meet its rows, which no search will mend.
        may_rescue &= not (stage == order.last and len(order.rows(stage)) and len(z) > 1 and order.is_last_concave)
        at = np.flatnonzero(np.where(is_solved, min(depth, self.depth_needed(stage)) > 0, may_rescue & ~is_hopeless))
        if len(at):
            z[at], is_solved[at] = self._in_turn(stage, z[at], is_solved[at], depth, guess[at])
        if is_patient and stage == order.last:
            z[~is_hopeless], is_solved[~is_hopeless] = self._one_by_one(z[~is_hopeless], is_solved[~is_hopeless])
        return z, is_solved

    def confirmed(self, stage: int, z: Floats) -> Floats | None:
        """One path settled with care, whose last stage has passed the certificate."""
        order, limits = self.order, (self.limit, self.overtime)
        self.allow(ALLOWANCE / 4)
        try:
            paths, (is_solved,) = self.settle(stage, z[None], self.depth_within(stage, _CAREFUL_TRIALS))
        finally:
            self.limit, self.overtime = limits
        z = paths.ravel()
        if is_solved:
            if (certificate := self.last_stage.certify(*order.split(z), self.last_stage.strict)).accepted:
                return z
            self.learn_from(certificate)
        found = self.last_stage.by_any_method(z) if stage == order.last else None
        return np.where(order.stage_of == stage, order.path(found.x, found.duals), z) if found else None

    def _fresh_starts(self, z: Floats, at: Ints, count: int) -> Floats:
        """For each path, so many with these variables drawn anew. Half are in corners, as equilibria often are."""
        lower, upper, units = (
            self.order.lower[at],
            self.order.upper[at],
            np.maximum(np.abs(z), self.lengths)[:, None, at],
        )
        low = np.where(np.isfinite(lower), lower, z[:, None, at] - _SPREAD * units)
        high = np.where(np.isfinite(upper), upper, z[:, None, at] + _SPREAD * units)
        shares = self._rng.random((count, len(at)))
        shares[::2], shares[:1], shares[2:3] = shares[::2].round(), 0.0, 1.0
        starts = np.repeat(z[:, None], count, axis=1)
        starts[:, :, at] = low + shares * (high - low)
        return starts

    def other_equilibria(self, stage: int, z: Floats, restarts: int) -> Floats:
        """Those of the subgame, besides z, that fresh starts lead to. None is confirmed yet."""
        order = self.order
        starts = self._fresh_starts(z[None], np.flatnonzero(order.problem.model.stages.of_variable >= stage), restarts)[
            0
        ]
        found, is_solved = self.settle(stage, starts, self.depth_within(stage, _CAREFUL_TRIALS / restarts))
        distinct = [z]
        for path in found[is_solved]:
            if len(distinct) <= _OTHERS and all(self.differ(path, old, DISTINCT) for old in distinct):
                distinct.append(path)
        return np.array(distinct)[1:]

    def _in_turn(self, stage: int, z: Floats, is_stationary: Bools, depth: int, guess: Floats) -> tuple[Floats, Bools]:
        is_solved, live, seen = (
            np.zeros(len(z), dtype=bool),
            np.arange(len(z)),
            [np.where(is_stationary[:, None], z, np.nan)],
        )
        tiers = 1 + (len(z) == 1 and not self.order.is_one_leader)
        for turn in range(_SMOOTH_ROUNDS if self._is_smooth(stage) else _ROUNDS):
            before = z[live]
            after, is_valid = self.respond(stage, before, depth, tiers, guess[live], is_first=not turn)
            if self.work.is_over(self.work.cap):  # then no trial was solved, which is no evidence
                break
            is_still = (after == before)[:, self.order.unknowns[stage]].all(axis=1)
            if self.is_one_line(stage) and not is_still.all():
                # No rival's answer can outdate the best move, but one at the end of the search may not be the best.
                found, is_found = self.stationary(stage, after)
                after = np.where((is_found & ~self.differ(found, after, BLURRED))[:, None], found, after)
                is_still = ~self.differ(before, after, _LEAP)
            is_exact = is_stationary[live] & ~self.differ(after, before)
            is_solved[live] = is_still & is_valid & (is_exact | self._search_suffices(stage))
            # A later stage that went elsewhere leaves this one's conditions to be met again.
            z[live], is_going = after, ~is_still | (is_valid & ~is_solved[live] & self.differ(after, before))
            # Values place a smooth peak to half the digits, and an earlier mover would gain by the other half.
            is_going |= is_solved[live] & ~is_exact & (not turn and len(self.order.variables(stage)) > 1)
            if not len(live := live[is_going]) or self.work.is_over(self.overtime):
                break
            z[live], is_stationary[live] = self.polish(stage, z[live], [old[live] for old in seen])
            seen.append(np.where(is_stationary[:, None], z, np.nan))
        return z, is_solved

    def _is_smooth(self, stage: int) -> bool:
        """Whether Newton's method must have the last word in this stage, so that a search need only find the basin."""
        order = self.order
        return stage == order.last and self.takes_batches and not (order.has_last_cases or self._search_suffices(stage))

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
        found, is_whole = self.settle(stage + 1, z, depth - 1)
        z, is_met = np.where(is_whole[:, None], found, z), np.ones(len(z), dtype=bool)
        for mover in (mover for mover in self.order.movers(stage) if len(mover.own)):
            scan = Scan(self, mover, z, depth - 1)
            scan.is_valid &= is_whole
            kinds, count = list[Tried](), len(mover.own)
            if not self.has_few_moves(mover, _NESTED_CASES):
                is_smooth = self._is_smooth(stage) and count > 1
                kinds += [scan.along_variables(tiers=tiers, also=guess, is_rough=is_smooth)]
                kinds += self._from_other_starts(mover, scan) if is_smooth and is_first else []
                kinds += [scan.scattered(_SCATTERED * count, self._rng)] if count > 1 else []
            if self.order.is_discrete[mover.own].any():
                kinds += [self.in_each_case(mover, scan, _NESTED_CASES)]
            best = _best_of_each(kinds, len(z))
            is_moving = best.surplus > np.where(scan.is_valid, 0.0, -np.inf)
            z, is_whole = np.where(is_moving[:, None], best.z, z), is_whole | is_moving
            is_met &= scan.is_valid | is_moving
        return z, is_whole & (is_met if self.order.movers(stage) else self._meets_rows(stage, z))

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
        count = min(_FRESH_STARTS, _FRESH_PATHS // len(paths))
        starts = np.concatenate([lessons, self._fresh_starts(paths, own, count)], axis=1)
        if not starts.size:
            return []
        numbers, z = np.repeat(np.arange(len(paths)), starts.shape[1]), starts.reshape(-1, self.order.size)
        return [scan.attempt(self._alone(mover, z, from_afar=True) if count else z, numbers)]

    def _alone(self, mover: Mover, z: Floats, *, from_afar: bool = False) -> Floats:
        """With the mover at a stationary point, where one is found, and its rivals held."""
        order = self.order
        is_own = np.isin(np.arange(order.size), np.concatenate([mover.own, order.problem.size + mover.rows]))
        if from_afar:
            is_own[order.known :] = True
            found, is_met = self._by_newton(mover.stage, z, ~is_own, from_afar=True)
        else:
            found, is_met = self.stationary(mover.stage, z, ~is_own)
        if order.has_prices(mover.stage) or not from_afar:
            is_own[order.problem.size : order.known] &= ~order.problem.program.is_priced
        return np.where(is_met[:, None] & (is_own | (order.stage_of > mover.stage)), found, z)

    def _meets_rows(self, stage: int, z: Floats) -> Bools:
        """For a stage whose variables are all frozen."""
        nobody = Mover(stage, 0, np.empty(0, dtype=np.intp), self.order.rows(stage))
        return Ledger(self.order, nobody).at(z, z).meets_rows(1e3)

    def polish(self, stage: int, z: Floats, refuted: list[Floats]) -> tuple[Floats, Bools]:
        """Newton's method after best responses, and where it was taken. It must not lead back to a refuted point.

        Failing that, the variables that are on kinks stay while the others meet their conditions.
        """
        found, is_taken = self.stationary(stage, z)
        for old in refuted:
            is_taken &= self.differ(found, old)
        if self._is_smooth(stage) and len(rest := np.flatnonzero(~is_taken)):
            found[rest], is_taken[rest] = self._by_newton(stage, z[rest], from_afar=True)
            for old in refuted:
                is_taken &= self.differ(found, old)
            return np.where(is_taken[:, None], found, z), is_taken
        z, at = np.where(is_taken[:, None], found, z), self.order.variables(stage)
        if len(at) > 1 and len(rest := np.flatnonzero(~is_taken)):
            frozen = self._on_kinks(stage, z[rest])
            if (is_partly := frozen[:, at].any(axis=1) & ~frozen[:, at].all(axis=1)).any():
                found, is_found = self.stationary(stage, z[rest[is_partly]], frozen[is_partly])
                z[rest[is_partly][is_found]] = found[is_found]
        return z, is_taken

    def _on_kinks(self, stage: int, z: Floats) -> Bools:
        """The variables across whose value the regime of the later stages changes."""
        on_kink = np.zeros(z.shape, dtype=bool)
        for mover in self.order.movers(stage):
            steps = _SAME * np.maximum(np.abs(z), self.lengths)[:, None, :] * np.eye(z.shape[1])[mover.own]
            sides = np.clip(z[:, None, :] + np.stack([steps, -steps]), self.order.lower, self.order.upper)
            found, is_solved = self.settle(stage + 1, sides.reshape(-1, z.shape[1]), 0)
            regimes = np.where(is_solved, self.ledger(mover).at(found, found).regime, np.inf).reshape(2, len(z), -1)
            on_kink[:, mover.own] = regimes[0] != regimes[1]
        return on_kink


def _best_of_each(kinds: list[Tried], paths: int) -> Tried:
    """Each kind has the same number of trials for every path, path by path."""
    tried, first = reduce(add, kinds), np.cumsum([0, *(len(kind.z) for kind in kinds)])
    places = np.hstack([np.arange(a, b).reshape(paths, -1) for a, b in pairwise(first)])
    return tried[places[np.arange(paths), tried.surplus[places].argmax(axis=1)]]
