"""A mover's best moves by search, for many paths at once. The later stages are solved again after each trial."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from gamec.backends.stages.first_order.implicit import Work, noise_of
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.outlook import Ledger
from gamec.backends.stages.search import trials
from gamec.backends.stages.search.lines import GAIN_ULPS, Allowed, Lines, Tried
from gamec.compiler.graph.nodes import Comparison
from gamec.dsl.array_types import Bools, Floats, Ints

_ROW_ULPS = 16
_SPREAD, _SPREAD_TRIALS, _SMALL_GAME = (32, 2048), 1e5, 16  # moves; the trials within them; unknowns
_LEAST_SOLVED = 0.5
_RIDGE_NOISE = 3e5  # times rounding: a peak on a ridge is placed by differences of values
_UNMOVED = 3e-14  # in units, for each unit moved: a reaction this small is what solving again leaves
_MOST_BLUR = 1e-8  # in units, however far the move
_ROUNDS = 20  # each cuts an interval to an eighth, so that a kink is found to rounding
_AIMED_ROUNDS = 8  # after which a peak that has not been hit is taken for a cliff
_SWITCH_ROUNDS, _ROUGH_ROUNDS = 3, 2


class Later(Protocol):
    """What solves the later stages."""

    order: Order
    work: Work
    lengths: Floats
    limit: float  # on the work of the present search
    overtime: float
    last_ridge: int  # the last stage in which a mover has had to follow one

    def ledger(self, mover: Mover) -> Ledger: ...

    def extra_work(self) -> AbstractContextManager[None]: ...

    def trials_within(self, stage: int, depth: int) -> float: ...

    def settle(self, stage: int, z: Floats, depth: int) -> tuple[Floats, Bools]: ...


class Scan:
    """`is_valid` marks the paths that meet the mover's rows. From any other, every move that does is an improvement."""

    def __init__(self, later: Later, mover: Mover, paths: Floats, depth: int, is_valid: Bools | None = None) -> None:
        self.order = order = later.order
        self._later, self.mover, self._depth, self._work = later, mover, depth, later.work
        self._ledger = ledger = later.ledger(mover)
        self.paths, self.base = paths, ledger.at(paths, paths)
        is_defined = np.isfinite(self.base.terms).all(axis=1)
        is_met = self.base.meets_rows(GAIN_ULPS * _ROW_ULPS * noise_of(order, mover.stage))
        self.is_valid = is_defined & is_met if is_valid is None else is_valid
        self._excused = np.where(self.is_valid[:, None], self.base.excess, 0.0)
        self.is_starved = False  # the work ran out before most trials were solved
        self.archive: list[Tried] = []  # the trials that a verdict rests on: along each variable, and in each case

    @property
    def unsolved(self) -> list[Floats]:
        """Those after which the later stages could not be solved."""
        return [z for tried in self.archive for z in tried.z[~tried.is_solved]]

    @property
    def lengths(self) -> Floats:
        return self._later.lengths

    @property
    def _noise(self) -> float:
        has_ridge = self._later.last_ridge > self.mover.stage
        return max(noise_of(self.order, self.mover.stage + 1), _RIDGE_NOISE * has_ridge)

    def errors_of(self, tried: Tried) -> Floats:
        """The rounding error of each gain, without the later stages' own."""
        return tried.noise / (GAIN_ULPS * self._noise)

    def note_ridge(self) -> None:
        self._later.last_ridge = max(self._later.last_ridge, self.mover.stage)

    @property
    def is_spent(self) -> bool:
        return self._work.is_over(self._later.overtime)

    @property
    def _has_ties(self) -> bool:
        """A payoff may differ on a tie alone, and no slope beside it tells."""
        return any(
            isinstance(n, Comparison) and n.operator == "==" and not n.is_constant for n in self._ledger.plan.nodes
        )

    def _may_have_poles(self, z: Floats) -> Bools:
        """Between each path and the next, by intervals. The payoff at their ends may show no sign of one."""
        if not self._ledger.is_unbounded(z.min(axis=0)[None], z.max(axis=0)[None], self.paths[0])[0]:
            return np.zeros(len(z) - 1, dtype=bool)
        return self._ledger.is_unbounded(np.minimum(z[:-1], z[1:]), np.maximum(z[:-1], z[1:]), self.paths[0])

    def from_paths(self, paths: Floats, mover: Mover) -> Scan:
        return Scan(self._later, mover, paths, self._depth)

    def rely_on(self, tried: Tried) -> Tried:
        """Trials that a verdict needs. If the work ran out before most were solved, the scan is no evidence."""
        self.is_starved |= self.is_spent and bool(tried.is_solved.mean() < _LEAST_SOLVED)
        return tried

    def take_over(self, other: Scan) -> None:
        """What a scan from other paths tried counts here too, against this scan's only path."""
        self.is_starved |= other.is_starved
        self.archive += [self.judge(t.z, np.zeros(len(t.z), dtype=np.intp), t.is_solved) for t in other.archive]

    def judge(self, z: Floats, paths: Ints, is_solved: Bools, *, with_rows: bool = True) -> Tried:
        """Trials whose later stages are solved already, each against one of the paths."""
        base = self.paths[paths]
        units, own = np.maximum(np.abs(base), self._later.lengths), self.mover.own
        leaps = np.divide(
            np.abs(z - base)[:, own], units[:, own], where=units[:, own] > 0, out=np.zeros((len(z), len(own)))
        )
        blur = units * np.minimum(_UNMOVED * leaps.max(axis=1, keepdims=True, initial=1.0), _MOST_BLUR)
        cleaned = np.where(np.abs(z - base) <= blur, base, z)
        cleaned = np.where((np.abs(cleaned) <= blur) & (cleaned != base), 0.0, cleaned)
        cleaned = np.where(self.order.stage_of > self.mover.stage, cleaned, z)
        self._work.add(self._ledger.plan, len(z), times=4)
        account = self._ledger.at(cleaned, base)
        gain, errors = account.gain_over(self.base[paths])
        is_met = account.meets_rows(_ROW_ULPS * self._noise, self._excused[paths]) | (not with_rows)
        gain = np.where(is_solved & is_met, gain, np.nan)
        return Tried(
            z, gain, GAIN_ULPS * self._noise * errors, np.where(np.isnan(gain), np.inf, account.regime), is_solved
        )

    def judge_solved(self, z: Floats, *, with_rows: bool = True) -> Tried:
        """Whole paths, against the scan's only one."""
        return self.judge(z, np.zeros(len(z), dtype=np.intp), np.ones(len(z), dtype=bool), with_rows=with_rows)

    def attempt(self, z: Floats, paths: Ints, *, with_rows: bool = True) -> Tried:
        """z holds the moves, and a guess of the later stages."""
        if with_rows and len(self.mover.rows):
            z = trials.on_equations(self.order, self.mover, z, self.paths[paths], self.lengths)
        z = trials.allowed(self.order, self.mover, z.copy())
        found, is_solved = self._later.settle(self.mover.stage + 1, z, self._depth)
        return self.judge(np.where(is_solved[:, None], found, z), paths, is_solved, with_rows=with_rows)

    def scattered(self, count: int, rng: np.random.Generator) -> Tried:
        moves = trials.scattered(self.order, self.mover, self.paths, self._later.lengths, count, rng)
        paths = np.repeat(np.arange(len(self.paths)), count)
        z = self.paths[paths]
        z[:, self.mover.own] = moves.reshape(len(z), -1)
        return self.attempt(z, paths)

    def all_over(self, rng: np.random.Generator) -> Tried:
        """From the one path, as many moves as the work allows: a gain may need several variables to move far."""
        cost = self._later.trials_within(self.mover.stage + 1, self._depth) * (1 + self.order.size / _SMALL_GAME)
        count = int(np.clip(_SPREAD_TRIALS / (cost * len(self.order.movers(self.mover.stage))), *_SPREAD))
        tried = self.judge_solved(self.paths)
        for moves in np.array_split(trials.spread(self.order, self.mover, self.paths[0], self.lengths, count, rng), 4):
            z = np.repeat(self.paths, len(moves), axis=0)
            z[:, self.mover.own] = moves
            tried += self.attempt(z, np.zeros(len(z), dtype=np.intp))
            if self.is_spent:
                break
        return tried

    def along_variables(
        self,
        *,
        tiers: int = 1,
        hints: Floats | None = None,
        also: Floats | None = None,
        is_rough: bool = False,
        allowed: Allowed | None = None,
        is_enough: Callable[[Tried], bool] = lambda _: False,
    ) -> Tried:
        """The best move of each variable alone, path by path. More tiers look closer.

        The later stages start from `hints`, and the values in `also` are tried as well. A rough scan leaves the last
        digits to Newton's method, and none closes in on a gain that is `allowed` for its move. Once the trials show
        what `is_enough`, the scan only closes in on them roughly.
        """
        gain, regime = np.where(self.is_valid, 0.0, np.nan), np.where(self.is_valid, self.base.regime, np.inf)
        origins = Tried(self.paths, gain, np.zeros(len(gain)), regime, np.ones(len(gain), dtype=bool))
        limit, is_thorough, archive = self._later.limit, tiers > 1, list[Tried]()
        lines = Lines(self.order, self.mover.own, origins, self.attempt, archive if is_thorough else None)
        for tier in range(tiers):
            began = self._work.done
            values = trials.ladder(self.order, self.mover, self.paths, self._later.lengths, tier)
            if also is not None:
                values = np.concatenate([values, also[:, self.mover.own, None]], axis=2)
            lines.add_ladder(values.reshape(lines.count, -1), self.paths if hints is None else hints)
            if allowed and self._depth > 1:
                with self._later.extra_work():
                    lines.retry_gaining(allowed)
            if is_enough(lines.tried):
                is_rough, is_thorough = True, False
            if not is_thorough or self._work.is_over(limit - 3 * (self._work.done - began)):
                break
        if is_thorough:
            lines.retry_unsolved(lambda: not self._work.is_over(limit))
            self.rely_on(lines.tried)
        cost = self._later.trials_within(self.mover.stage + 1, self._depth)
        is_curved = self.order.has_slopes and not self.order.is_linear_quadratic
        for turn in range(_ROUGH_ROUNDS if is_rough else _ROUNDS):
            is_seeking = is_thorough and not self._work.is_over(limit)
            if is_thorough and turn >= (1 if allowed else _SWITCH_ROUNDS) and self.is_spent:
                break
            at_switches = turn < (1 if not is_seeking else _ROUNDS if self._has_ties else _SWITCH_ROUNDS)
            poles = self._may_have_poles if allowed and is_curved and turn < _SWITCH_ROUNDS else None
            if not lines.refine(
                6 if is_seeking else 2, at_switches, is_seeking, allowed, cost, aims=turn < _AIMED_ROUNDS, poles=poles
            ):
                break
        best = lines.best()
        self.archive += archive if is_thorough else []
        return best
