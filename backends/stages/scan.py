"""A mover's best moves by search, for many paths at once. The later stages are solved again after each trial."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gamec.backends.stages import trials
from gamec.backends.stages.implicit import Work, noise_of
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.outlook import Ledger
from gamec.compiler.graph.nodes import Comparison
from gamec.dsl.array_types import Bools, Floats, Ints

GAIN_ULPS = 64  # rounding errors that the later stages' solution may put into a gain
_ROW_ULPS = 16
_UNMOVED = 3e-14  # in units, for each unit moved: a reaction this small is what solving again leaves
_MOST_BLUR = 1e-8  # in units, however far the move
_ROUNDS = 20  # each cuts an interval to an eighth, so that a kink is found to rounding
_SWITCH_ROUNDS, _ROUGH_ROUNDS = 3, 2
_NARROWEST = 1e-15


class Later(Protocol):
    """What solves the later stages."""

    order: Order
    work: Work
    lengths: Floats
    limit: float  # on the work of the present search
    overtime: float

    def ledger(self, mover: Mover) -> Ledger: ...

    def settle(self, stage: int, z: Floats, depth: int) -> tuple[Floats, Bools]: ...


@dataclass
class Tried:
    """Arrays have a row for each trial."""

    z: Floats
    gain: Floats  # NaN if the move breaks a row, or its outcome is unknown
    noise: Floats
    regime: Floats
    is_solved: Bools

    def __getitem__(self, chosen: Ints | Bools) -> Tried:
        return Tried(*(array[chosen] for array in vars(self).values()))

    def __add__(self, other: Tried) -> Tried:
        return Tried(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def surplus(self) -> Floats:
        """The gain beyond its error."""
        return np.nan_to_num(self.gain - self.noise, nan=-np.inf, neginf=-np.inf)


class Scan:
    """`is_valid` marks the paths that meet the mover's rows. From any other, every move that does is an improvement."""

    def __init__(self, later: Later, mover: Mover, paths: Floats, depth: int, is_valid: Bools | None = None) -> None:
        self.order = order = later.order
        self._later, self._mover, self._depth, self._work = later, mover, depth, later.work
        self._ledger = ledger = later.ledger(mover)
        self.paths, self.base = paths, ledger.at(paths, paths)
        self._noise = noise_of(order, mover.stage + 1)
        is_defined = np.isfinite(self.base.terms).all(axis=1)
        is_met = self.base.meets_rows(GAIN_ULPS * _ROW_ULPS * noise_of(order, mover.stage))
        self.is_valid = is_defined & is_met if is_valid is None else is_valid
        self._excused = np.where(self.is_valid[:, None], self.base.excess, 0.0)
        self.unsolved: list[Floats] = []  # trials after which the later stages could not be solved

    @property
    def _has_ties(self) -> bool:
        """A payoff may differ on a tie alone, and no slope beside it tells."""
        return any(
            isinstance(n, Comparison) and n.operator == "==" and not n.is_constant for n in self._ledger.plan.nodes
        )

    def from_paths(self, paths: Floats, mover: Mover) -> Scan:
        return Scan(self._later, mover, paths, self._depth)

    def judge(self, z: Floats, paths: Ints, is_solved: Bools, *, with_rows: bool = True) -> Tried:
        """Trials whose later stages are solved already, each against one of the paths."""
        base = self.paths[paths]
        units, own = np.maximum(np.abs(base), self._later.lengths), self._mover.own
        leaps = np.divide(
            np.abs(z - base)[:, own], units[:, own], where=units[:, own] > 0, out=np.zeros((len(z), len(own)))
        )
        blur = units * np.minimum(_UNMOVED * leaps.max(axis=1, keepdims=True, initial=1.0), _MOST_BLUR)
        cleaned = np.where(np.abs(z - base) <= blur, base, z)
        cleaned = np.where((np.abs(cleaned) <= blur) & (cleaned != base), 0.0, cleaned)
        cleaned = np.where(self.order.stage_of > self._mover.stage, cleaned, z)
        self._work.add(self._ledger.plan, len(z), times=4)
        account = self._ledger.at(cleaned, base)
        gain, errors = account.gain_over(self.base[paths])
        is_met = account.meets_rows(_ROW_ULPS * self._noise, self._excused[paths]) | (not with_rows)
        gain = np.where(is_solved & is_met, gain, np.nan)
        return Tried(
            z, gain, GAIN_ULPS * self._noise * errors, np.where(np.isnan(gain), np.inf, account.regime), is_solved
        )

    def attempt(self, z: Floats, paths: Ints, *, with_rows: bool = True) -> Tried:
        """z holds the moves, and a guess of the later stages."""
        found, is_solved = self._later.settle(
            self._mover.stage + 1, trials.allowed(self.order, self._mover, z.copy()), self._depth
        )
        return self.judge(np.where(is_solved[:, None], found, z), paths, is_solved, with_rows=with_rows)

    def scattered(self, count: int, rng: np.random.Generator) -> Tried:
        moves = trials.scattered(self.order, self._mover, self.paths, self._later.lengths, count, rng)
        paths = np.repeat(np.arange(len(self.paths)), count)
        z = self.paths[paths]
        z[:, self._mover.own] = moves.reshape(len(z), -1)
        return self.attempt(z, paths)

    def along_variables(
        self,
        *,
        tiers: int = 1,
        hints: Floats | None = None,
        also: Floats | None = None,
        is_rough: bool = False,
        allowed: Callable[[Floats], Floats] | None = None,
    ) -> Tried:
        """The best move of each variable alone, path by path. More tiers look closer.

        The later stages start from `hints`, and the values in `also` are tried as well. A rough scan leaves the last
        digits to Newton's method, and none closes in on a gain that is `allowed` for its move.
        """
        is_thorough, lines = tiers > 1, _Lines(self, self._mover.own, self.paths if hints is None else hints)
        limit = self._later.limit
        for tier in range(tiers):
            began = self._work.done
            values = trials.ladder(self.order, self._mover, self.paths, self._later.lengths, tier)
            if also is not None:
                values = np.concatenate([values, also[:, self._mover.own, None]], axis=2)
            lines.add_ladder(values.reshape(lines.count, -1))
            if self._work.is_over(limit - 3 * (self._work.done - began)):
                break
        if is_thorough:
            lines.retry_unsolved(lambda: not self._work.is_over(limit))
        for turn in range(_ROUGH_ROUNDS if is_rough else _ROUNDS):
            is_seeking = is_thorough and not self._work.is_over(limit)
            if is_thorough and turn >= _SWITCH_ROUNDS and self._work.is_over(self._later.overtime):
                break
            at_switches = turn < (1 if not is_seeking else _ROUNDS if self._has_ties else _SWITCH_ROUNDS)
            if not lines.refine(6 if is_seeking else 2, at_switches, is_seeking, allowed):
                break
        self.unsolved += list(lines.tried.z[~lines.tried.is_solved]) if is_thorough else []
        return lines.best()


class _Lines:
    """A line is one variable of one path. The trials are kept sorted by line, and by value within each."""

    def __init__(self, scan: Scan, own: Ints, hints: Floats) -> None:
        self._scan, self._own, self._hints, self.count = scan, own, hints, len(own) * len(hints)
        self._line = np.arange(self.count)
        self._origin = self._value = scan.paths[:, own].ravel()
        paths = self._line // len(own)
        gain = np.where(scan.is_valid, 0.0, np.nan)
        regime = np.where(scan.is_valid, scan.base.regime, np.inf)
        self.tried = Tried(scan.paths, gain, np.zeros(len(gain)), regime, np.ones(len(gain), dtype=bool))[paths]

    def _attempt(self, line: Ints, values: Floats, hints: Floats) -> Tried:
        z, paths = hints.copy(), line // len(self._own)
        z[:, self._own] = self._scan.paths[paths][:, self._own]
        z[np.arange(len(z)), self._own[line % len(self._own)]] = values
        return self._scan.attempt(z, paths)

    def _add(self, line: Ints, values: Floats, hints: Callable[[Ints], Floats]) -> bool:
        values = self._scan.order.problem.nearest_values(self._own[line % len(self._own)], values)
        lines, known = np.concatenate([self._line, line]), np.concatenate([self._value, values])
        order = np.lexsort((known, lines))
        is_new = np.append(True, (np.diff(lines[order]) != 0) | (np.diff(known[order]) != 0))
        new = order[is_new & (order >= len(self._line))] - len(self._line)
        if not len(new):
            return False
        # The nearest come first, as the slow solvers take only so many.
        new = new[np.argsort(np.abs(values - self._origin[line])[new], kind="stable")]
        tried = self.tried + self._attempt(line[new], values[new], hints(new))
        lines, known = np.concatenate([self._line, line[new]]), np.concatenate([self._value, values[new]])
        order = np.lexsort((known, lines))
        self._line, self._value, self.tried = lines[order], known[order], tried[order]
        return True

    def _nearest_solved(self, line: Ints, values: Floats) -> Ints:
        """For each value, the trial next to it on the way from the origin, if the later stages were solved there."""
        solved = np.flatnonzero(self.tried.is_solved)
        order = np.lexsort((np.concatenate([self._value[solved], values]), np.concatenate([self._line[solved], line])))
        before = np.empty(len(order), dtype=np.intp)
        before[order] = np.cumsum(order < len(solved))
        nearest: Ints = solved[np.clip(before[len(solved) :] - (values >= self._origin[line]), 0, len(solved) - 1)]
        return nearest

    def add_ladder(self, values: Floats) -> None:
        line, flat = np.repeat(np.arange(self.count), values.shape[1]), values.ravel()
        if len(self._line) == self.count:
            self._add(line, flat, lambda new: self._hints[line[new] // len(self._own)])
        else:
            self._add(line, flat, lambda new: self.tried.z[self._nearest_solved(line[new], flat[new])])

    def retry_unsolved(self, may_go_on: Callable[[], bool]) -> None:
        """Newton's method may reach from a neighbour what it could not reach from afar."""
        while may_go_on() and len(failed := np.flatnonzero(~self.tried.is_solved)):
            line, values = self._line[failed], self._value[failed]
            again = self._attempt(line, values, self.tried.z[self._nearest_solved(line, values)])
            if not again.is_solved.any():
                return
            for name, array in vars(self.tried).items():
                array[failed] = getattr(again, name)

    def _leaders(self) -> Ints:
        """The best trial of each line."""
        order = np.lexsort((-self.tried.surplus, self._line))
        return order[np.searchsorted(self._line, np.arange(self.count))]

    def best(self) -> Tried:
        """A move that is as good but for rounding is taken if it is far shorter: a plateau must not lead far away."""
        tried, leaders, lengths = self.tried, self._leaders(), np.abs(self._value - self._origin[self._line])
        order = np.lexsort((lengths, ~(tried.gain >= tried.surplus[leaders][self._line]), self._line))
        nearest = order[np.searchsorted(self._line, np.arange(self.count))]
        return tried[np.where(2 * lengths[nearest] < lengths[leaders], nearest, leaders)]

    def refine(self, most: int, at_switches: bool, is_wary: bool, allowed: Callable[[Floats], Floats] | None) -> bool:
        """Tries values in the intervals of each line that promise most. Whether there were any."""
        tried, line, value, leaders = self.tried, self._line, self._value, self._leaders()
        width = np.where(np.diff(line) == 0, np.diff(value), np.nan)
        is_switch = tried.regime[1:] != tried.regime[:-1]
        hope = _hopes(tried, width, is_switch & is_wary)
        is_open = width > _NARROWEST * np.maximum(np.abs(value[1:]), np.abs(value[:-1]))
        positions = self._own[line[1:] % len(self._own)]
        middle = self._scan.order.problem.nearest_values(positions, (value[1:] + value[:-1]) / 2)
        is_open &= ~self._scan.order.is_discrete[positions] | ((value[:-1] < middle) & (middle < value[1:]))
        best = np.nan_to_num(tried.gain + tried.noise / GAIN_ULPS, nan=-np.inf, neginf=-np.inf)[leaders]
        is_promising = is_open & (hope > best[line[1:]])
        if allowed:
            passing = allowed(tried.z)
            is_promising &= hope > np.minimum(passing[1:], passing[:-1])
        is_beside_best = np.isin(np.arange(len(width)), np.concatenate([leaders, leaders - 1]))
        rank = np.where(is_promising, 2.0 + is_beside_best, 1.0 * (at_switches & is_open & is_switch))
        chosen = np.flatnonzero(rank)
        chosen = chosen[np.lexsort((-np.nan_to_num(hope[chosen], nan=-np.inf), -rank[chosen], line[chosen]))]
        chosen = chosen[np.arange(len(chosen)) - np.searchsorted(line[chosen], line[chosen]) < most]
        if not len(chosen):
            return False
        values = trials.between(self._scan.order, value[chosen], value[chosen + 1])
        ends = np.repeat(chosen + (tried.surplus[chosen + 1] > tried.surplus[chosen]), values.shape[1])
        return self._add(line[ends], values.ravel(), lambda new: tried.z[ends[new]])


def _hopes(tried: Tried, width: Floats, is_broken: Bools) -> Floats:
    """What a move in each interval might gain, going by the slopes on either side of it.

    Under a concave payoff the lesser of the two is a bound. Across a jump, or beside a peak, only the greater is safe.
    """
    gain, noise = tried.gain, tried.noise[1:] + tried.noise[:-1]
    rise = np.diff(gain)
    slopes = np.pad(np.nan_to_num(np.sign(rise) * np.maximum(np.abs(rise) - noise / GAIN_ULPS, 0.0) / width), 1)
    from_left = gain[:-1] - tried.noise[:-1] + np.maximum(slopes[:-2], 0.0) * width
    from_right = gain[1:] - tried.noise[1:] + np.maximum(-slopes[2:], 0.0) * width
    is_peak = (slopes[:-1] > 0) & (slopes[1:] < 0)
    hopes: Floats = np.where(
        is_broken | is_peak[1:] | is_peak[:-1], np.fmax(from_left, from_right), np.fmin(from_left, from_right)
    )
    return hopes
