"""Backward induction: an equilibrium of the subgame that each of many histories begins.

First-order conditions give a candidate. Then its movers search for a better move in turn, until none has one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.stages.dead_ends import DeadEnds
from gamec.backends.stages.first_order.implicit import Implicit, Work
from gamec.backends.stages.last_stage import LastStage
from gamec.backends.stages.linear_quadratic.elimination import Elimination
from gamec.backends.stages.linear_quadratic.induction import Induction
from gamec.backends.stages.order import DISTINCT, SAME, Mover, Order
from gamec.backends.stages.outlook import Ledger
from gamec.backends.stages.search.trials import choice_count, has_few_moves
from gamec.backends.stages.search.turns import NESTED_CASES, Turns
from gamec.dsl.array_types import Bools, Floats

ALLOWANCE = 1.5e9  # of work, for one search of a whole game: a few seconds
_LEAST_OVERTIME = 3e7
_CAP = 3  # times a search's work, beyond its overtime, for the trials that it cannot do without
_RESCUE_TRIALS = 500  # for one path of many
_DENSE = 120  # unknowns of the last stage, up to which many paths are solved together
_DENSE_FEW = 700  # and up to which a few are, for the slopes of an earlier stage
_TRIALS = 25  # about so many values of each variable are tried within a subgame
_SLOW_FAILURES = 3  # of the solvers that take one path at a time, in one search
RESCALINGS = (0.3, 0.1, 3.0, 1e-2, 30.0, 1e-4, 1e4, 1e-9, 1e9)  # of a guess outside the domain
_SLOW_WORK, _RESCUE_WORK, _AUTO_WORK = 1e6, 1e7, 1e8  # of one path alone: the usual, after a failure, and by `auto`
_NESTED_TRIALS = 6000  # within the subgame after one trial move
_FEW_STAGES = 6
_CAREFUL_TRIALS = 1e5  # for one subgame that decides a verdict
_DUST = 1e-13  # units
_OTHERS = 4  # equilibria of a subgame that are worth telling apart


class Subgames:
    """Arrays have a row for each path. `depth` counts the searches that may nest within one another."""

    def __init__(self, order: Order, run: Run) -> None:
        self.order, self.run, self.work = order, run, Work()
        self.last_stage = LastStage(order, run)
        self._ledgers: dict[Mover, Ledger] = {}
        self.lengths = np.zeros(order.size)
        self.elimination = Elimination(order, self.lengths, self.work) if order.is_linear_quadratic else None
        self.dead_ends, self.turns = DeadEnds(order, self.lengths), Turns(self)
        self.last_ridge = 0
        self._implicit: Implicit | None = None
        self.allow(ALLOWANCE)

    @cached_property
    def induction(self) -> Induction | None:
        return Induction.of(self.order, self.elimination, self.ledger) if self.elimination else None

    @property
    def takes_batches(self) -> bool:
        """Whether the last stage is solved for many paths at once."""
        return not self.order.is_opaque and len(self.order.unknowns[-1]) <= _DENSE

    def measure_at(self, z: Floats) -> None:
        """Takes the units of the variables from this path."""
        self.lengths[:], self._implicit = self.order.lengths(z), None

    def allow(self, work: float) -> None:
        """Begins a search. Past its limit, what Newton's method cannot solve stays unsolved."""
        self.limit, self._failures = self.work.done + work, 0
        self.overtime = self.limit + max(work, _LEAST_OVERTIME)  # for closing in on what has been found
        self.work.cap = self.overtime + max(_CAP * work, ALLOWANCE / 4)

    @contextmanager
    def extra_work(self) -> Iterator[None]:
        """For a few paths that matter, in the middle of a search that may have used up its own."""
        limits, cap = (self.limit, self.overtime), self.work.cap
        self.allow(ALLOWANCE / 4)
        try:
            yield
        finally:
            (self.limit, self.overtime), self.work.cap = limits, max(cap, self.work.cap)

    def ledger(self, mover: Mover) -> Ledger:
        if mover not in self._ledgers:
            self._ledgers[mover] = Ledger(self.order, mover)
        return self._ledgers[mover]

    def depth_needed(self, stage: int) -> int:
        """For every mover from this stage on to be searched."""
        if self.induction:
            return max(self.induction.first - stage, 0)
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
        is_listed = has_few_moves(self.order, mover, NESTED_CASES)
        return choice_count(self.order, mover) if is_listed else _TRIALS * len(mover.own)

    def distance(self, first: Floats, second: Floats) -> Floats:
        """Between the strategies, in units."""
        size = self.order.problem.size
        units = np.maximum(np.abs(first[..., :size]), np.maximum(self.lengths[:size], 1e-300))
        farthest: Floats = (np.abs(first[..., :size] - second[..., :size]) / units).max(axis=-1)
        return farthest

    def differ(self, first: Floats, second: Floats, by: float = SAME) -> Bools:
        return ~(self.distance(first, second) <= by)

    def stationary(self, stage: int, z: Floats, frozen: Bools | None = None) -> tuple[Floats, Bools]:
        """Paths that meet the first-order conditions from this stage on, and where they were found.

        Where induction gives the equilibrium itself, they are that.
        """
        order, size, z = self.order, len(self.order.unknowns[-1]), self.order.rounded(z)
        while stage < order.last and order.has_slopes and order.is_all_discrete(stage):
            stage, frozen = stage + 1, None
        if stage == order.last and (order.is_opaque or (size > _DENSE and len(z) > 1) or size > _DENSE_FEW):
            return self._one_by_one(z, np.zeros(len(z), dtype=bool), is_only_way=True)
        if self.induction and stage >= self.induction.first and frozen is None:
            return self.induction.paths(stage, z), np.asarray(np.isfinite(z).all(axis=1))
        if self.elimination and len(z):
            found, is_solved = self.elimination.solve(stage, z, frozen)
            return self._swept(stage, found, z), is_solved
        if not len(z) or (stage < order.last and (not order.has_slopes or size > _DENSE_FEW)):
            return z, np.zeros(len(z), dtype=bool)
        return self.by_newton(stage, z, frozen)

    def by_newton(
        self, stage: int, z: Floats, frozen: Bools | None = None, *, from_afar: bool = False
    ) -> tuple[Floats, Bools]:
        self._implicit = self._implicit or Implicit(self.order, self.lengths, self.work)
        found, is_solved = self._implicit.solve(stage, z, frozen, from_afar=from_afar)
        return self._swept(stage, found, z), is_solved

    def _swept(self, stage: int, found: Floats, start: Floats) -> Floats:
        """What rounding leaves of a 0 would pay a fixed cost, or break a row such as y <= 3 * x."""
        order = self.order
        if order.problem.program.is_continuous and not len(order.rows(stage)):
            return found
        is_dust = (np.abs(found) <= _DUST * self.lengths) & (order.lower <= 0) & (order.upper >= 0)
        return np.where(is_dust & (order.stage_of >= stage) & (found != start), 0.0, found)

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
        cost = _AUTO_WORK if needs_auto else _SLOW_WORK if is_only_way else _RESCUE_WORK
        for path in np.flatnonzero(~is_solved & np.isfinite(z).all(axis=1)):
            if self._failures >= _SLOW_FAILURES or (self.work.is_over(self.limit) and not is_only_way):
                break
            self.work.done += cost + 1e3 * order.size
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
            found, is_solved[at] = self.by_newton(stage, z[at], from_afar=True)
            z[at] = np.where(is_solved[at, None], found, z[at])
        # The limit on work ends only the rescue of failures: a stationary point must never pass unexamined for it.
        may_rescue = not self.work.is_over(self.limit) and (depth >= 0 or (stage == order.last and is_patient))
        may_rescue &= len(z) == 1 or _TRIALS * len(order.variables(stage)) <= _RESCUE_TRIALS
        # A concave last stage that fails most likely has no way to meet its rows, which no search will mend.
        may_rescue &= not (stage == order.last and len(order.rows(stage)) and len(z) > 1 and order.is_last_concave)
        at = np.flatnonzero(np.where(is_solved, min(depth, self.depth_needed(stage)) > 0, may_rescue & ~is_hopeless))
        if len(at):
            z[at], is_solved[at] = self.turns.play(stage, z[at], is_solved[at], depth, guess[at])
        if is_patient and stage == order.last:
            z[~is_hopeless], is_solved[~is_hopeless] = self._one_by_one(z[~is_hopeless], is_solved[~is_hopeless])
        return z, is_solved

    def confirmed(self, stage: int, z: Floats) -> Floats | None:
        """One path settled with care, whose last stage has passed the certificate."""
        order = self.order
        with self.extra_work():
            paths, (is_solved,) = self.settle(stage, z[None], self.depth_within(stage, _CAREFUL_TRIALS))
        z = paths.ravel()
        if is_solved:
            if (certificate := self.last_stage.certify(*order.split(z), self.last_stage.strict)).accepted:
                return z
            self.turns.learn_from(certificate)
        found = self.last_stage.by_any_method(z) if stage == order.last else None
        return np.where(order.stage_of == stage, order.path(found.x, found.duals), z) if found else None

    def other_equilibria(self, stage: int, z: Floats, restarts: int) -> Floats:
        """Those of the subgame, besides z, that fresh starts lead to. None is confirmed yet."""
        later = np.flatnonzero(self.order.problem.model.stages.of_variable >= stage)
        (starts,) = self.turns.fresh_starts(z[None], later, restarts)
        found, is_solved = self.settle(stage, starts, self.depth_within(stage, _CAREFUL_TRIALS / restarts))
        distinct = [z]
        for path in found[is_solved]:
            if len(distinct) <= _OTHERS and all(self.differ(path, old, DISTINCT) for old in distinct):
                distinct.append(path)
        return np.array(distinct)[1:]
