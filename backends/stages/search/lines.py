"""The trials of a scan, kept in order along each variable so that their neighbours say where to look next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from gamec.backends.stages.order import Order
from gamec.backends.stages.search import trials
from gamec.dsl.array_types import Bools, Floats, Ints

GAIN_ULPS = 64  # rounding errors that the later stages' solution may put into a gain
_NARROWEST = 1e-15
_AROUND = np.array([-3e-2, -1e-4, 1e-4, 3e-2])  # of an interval, from the place of a peak
_RETRIED = 12
_ORDERED = 2000  # trials, up to which the slow solvers may get a share of them

Allowed = Callable[[Floats], Floats]  # the gain that would pass, for each of these paths
Poles = Callable[[Floats], Bools]  # whether there may be one between each of these paths and the next


@dataclass
class Tried:
    """Arrays have a row for each trial."""

    z: Floats
    gain: Floats  # NaN if the move breaks a row, or its outcome is unknown
    noise: Floats
    regime: Floats
    is_solved: Bools

    def __getitem__(self, chosen: Ints | Bools) -> Tried:
        return Tried(self.z[chosen], self.gain[chosen], self.noise[chosen], self.regime[chosen], self.is_solved[chosen])

    def __add__(self, other: Tried) -> Tried:
        return Tried(*(np.concatenate([getattr(self, each.name), getattr(other, each.name)]) for each in fields(self)))

    @cached_property
    def surplus(self) -> Floats:
        """The gain beyond its error."""
        surplus: Floats = np.fmax(self.gain - self.noise, -np.inf)
        return surplus


def _keys(line: Ints, values: Floats) -> NDArray[np.complex128]:
    """NumPy orders complex numbers by their real parts first, and is quick where they are nearly in order."""
    return np.column_stack([line, values]).view(np.complex128).ravel()


class Lines:
    """A line is one variable of one path. The trials are sorted by line, and by value within each.

    `attempt` takes moves, with a guess of the later stages, and the numbers of their paths. If there is an `archive`,
    the trials of each finished line are added to it.
    """

    def __init__(
        self,
        order: Order,
        own: Ints,
        origins: Tried,
        attempt: Callable[[Floats, Ints], Tried],
        archive: list[Tried] | None,
    ) -> None:
        self._order, self._own, self._paths, self._attempt_moves = order, own, origins.z, attempt
        self.count = len(own) * len(origins.z)
        self._line = np.arange(self.count)
        self._origin = self._value = origins.z[:, own].ravel()
        self.tried = origins[self._line // len(own)]
        self._finished: list[tuple[Ints, Tried]] = []  # lines with nothing left to look at, and their best trials
        self._archive = archive

    def _attempt(self, line: Ints, values: Floats, hints: Floats) -> Tried:
        z, paths = hints, line // len(self._own)
        z[:, self._own] = self._paths[:, self._own][paths]
        z[np.arange(len(z)), self._own[line % len(self._own)]] = values
        return self._attempt_moves(z, paths)

    def _add(self, line: Ints, values: Floats, hints: Callable[[Ints], Floats]) -> bool:
        if self._order.is_discrete[self._own].any():
            values = self._order.problem.nearest_values(self._own[line % len(self._own)], values)
        keys, known = _keys(np.concatenate([self._line, line]), np.concatenate([self._value, values])), len(self._line)
        order = np.argsort(keys, kind="stable")
        order = order[np.append(True, keys[order[1:]] != keys[order[:-1]])]
        if not len(new := order[order >= known] - known):
            return False
        if len(new) <= _ORDERED:  # the nearest come first, as the slow solvers take only so many
            new = new[np.argsort(np.abs(values - self._origin[line])[new], kind="stable")]
        places = np.arange(len(keys))
        places[known + new] = known + np.arange(len(new))
        self.tried = (self.tried + self._attempt(line[new], values[new], hints(new)))[places[order]]
        self._line, self._value = keys.real[order].astype(np.intp), keys.imag[order]
        return True

    def _nearest_solved(self, line: Ints, values: Floats) -> Ints:
        """For each value, the trial next to it on the way from the origin, if the later stages were solved there."""
        solved = np.flatnonzero(self.tried.is_solved)
        before = np.searchsorted(_keys(self._line[solved], self._value[solved]), _keys(line, values), side="right")
        nearest: Ints = solved[np.clip(before - (values >= self._origin[line]), 0, len(solved) - 1)]
        return nearest

    def add_ladder(self, values: Floats, hints: Floats) -> None:
        """The first ladder starts the later stages from `hints`, and any other from the nearest trial."""
        line, flat = np.repeat(np.arange(self.count), values.shape[1]), np.sort(values, axis=1).ravel()
        if len(self._line) == self.count:
            self._add(line, flat, lambda new: hints[line[new] // len(self._own)])
        else:
            self._add(line, flat, lambda new: self.tried.z[self._nearest_solved(line[new], flat[new])])

    def retry_unsolved(self, may_go_on: Callable[[], bool]) -> None:
        """Newton's method may reach from a neighbour what it could not reach from afar."""
        used = np.full(len(self._line), -1)
        while may_go_on() and len(failed := np.flatnonzero(~self.tried.is_solved)):
            neighbours = self._nearest_solved(self._line[failed], self._value[failed])
            is_new = neighbours != used[failed]
            if not len(failed := failed[is_new]):
                return
            used[failed] = neighbours[is_new]
            self._again(failed, self.tried.z[used[failed]])

    def retry_gaining(self, allowed: Allowed) -> None:
        """Later movers who were searched in haste may have stopped short. From there they go on."""
        gaining = np.flatnonzero(self.tried.surplus > allowed(self.tried.z))
        if len(gaining := gaining[np.argsort(-self.tried.surplus[gaining])[:_RETRIED]]):
            self._again(gaining, self.tried.z[gaining])

    def _again(self, chosen: Ints, hints: Floats) -> None:
        places = np.arange(len(self._line))
        places[chosen] = len(places) + np.arange(len(chosen))
        self.tried = (self.tried + self._attempt(self._line[chosen], self._value[chosen], hints))[places]

    def _first_of_each(self, scores: Floats) -> Ints:
        """For each trial, the first one on its line that has the highest score."""
        scores = np.fmax(scores, -np.inf)
        is_first = np.append(True, self._line[1:] != self._line[:-1])
        starts, groups = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        is_top = scores == np.maximum.reduceat(scores, starts)[groups]
        firsts: Ints = np.minimum.reduceat(np.where(is_top, np.arange(len(scores)), len(scores)), starts)[groups]
        return firsts

    def _retire(self, is_done: Bools) -> None:
        """A move that is as good but for rounding is taken if it is far shorter: a plateau must not lead far away."""
        tried, lengths = self.tried, np.abs(self._value - self._origin[self._line])
        leaders = self._first_of_each(tried.surplus)
        nearest = self._first_of_each(np.where(tried.gain >= tried.surplus[leaders], -lengths, -np.inf))
        is_shorter = (2 * lengths[nearest] < lengths[leaders]) & np.isfinite(tried.gain[nearest])
        best = np.flatnonzero(is_done & (np.where(is_shorter, nearest, leaders) == np.arange(len(lengths))))
        self._finished.append((self._line[best], tried[best]))
        if self._archive is not None:
            self._archive.append(tried[is_done])
        self.tried, self._line, self._value = tried[~is_done], self._line[~is_done], self._value[~is_done]

    def best(self) -> Tried:
        """Of each line, in order. It ends the scan."""
        if len(self._line):
            self._retire(np.ones(len(self._line), dtype=bool))
        lines, tried = zip(*self._finished, strict=True)
        best: Tried = reduce(add, tried)[np.argsort(np.concatenate(lines))]
        return best

    def _promising(
        self, most: int, at_switches: bool, is_wary: bool, allowed: Allowed | None, poles: Poles | None
    ) -> Ints:
        """The intervals of each line that promise most, by their left ends."""
        tried, line, value = self.tried, self._line, self._value
        leaders, width = self._first_of_each(tried.surplus), np.where(np.diff(line) == 0, np.diff(value), np.nan)
        is_switch = tried.regime[1:] != tried.regime[:-1]
        hope = _hopes(tried, width, is_switch & is_wary)
        if poles:  # one at 0, as of a share, is on a rung already
            is_inside = np.isfinite(tried.gain[1:] + tried.gain[:-1]) & (value[1:] * value[:-1] != 0) & (width > 0)
            is_switch = is_switch | (is_inside & poles(tried.z))
        is_open = width > _NARROWEST * np.maximum(np.abs(value[1:]), np.abs(value[:-1]))
        if self._order.is_discrete[self._own].any():
            positions = self._own[line[1:] % len(self._own)]
            middle = self._order.problem.nearest_values(positions, (value[1:] + value[:-1]) / 2)
            is_open &= ~self._order.is_discrete[positions] | ((value[:-1] < middle) & (middle < value[1:]))
        is_promising = is_open & (hope > np.fmax(tried.gain + tried.noise / GAIN_ULPS, -np.inf)[leaders[1:]])
        if allowed:
            passing = allowed(tried.z)
            is_promising &= hope > np.minimum(passing[1:], passing[:-1])
        chosen = np.flatnonzero(is_promising | (at_switches & is_open & is_switch))
        is_beside_best = (leaders[chosen] == chosen) | (leaders[chosen] == chosen + 1)
        rank = is_promising[chosen] * (1.0 + is_beside_best)
        chosen = chosen[np.lexsort((-np.fmax(hope[chosen], -np.inf), -rank, line[chosen]))]
        return np.sort(chosen[np.arange(len(chosen)) - np.searchsorted(line[chosen], line[chosen]) < most])

    def _aimed(self, chosen: Ints, values: Floats) -> Floats:
        """Most values go where the secants put a peak: where they meet on a kink, or else at a parabola's vertex."""
        at = np.clip(chosen[:, None] + np.arange(-1, 3), 0, len(self._line) - 1)
        x, is_switch = self._value[at], np.diff(self.tried.regime[at]) != 0
        widths = np.diff(x)
        left, across, right = (np.diff(self.tried.gain[at]) / widths).T
        outer, reach = np.where(across > 0, right, left), np.where(across > 0, 1.0, -1.0)
        reach *= (1 + np.where(across > 0, widths[:, 2], widths[:, 0]) / widths[:, 1]) / 2
        shares = np.where(is_switch[:, 1], (across - right) / (left - right), 0.5 + reach * across / (across - outer))
        is_peak = (left > 0) & (right < 0) & (shares >= 0) & (shares <= 1) & ~is_switch[:, 0] & ~is_switch[:, 2]
        is_peak &= self._line[at[:, 0]] == self._line[at[:, 3]]
        spread = np.tile(np.linspace(0, 1, values.shape[1] - len(_AROUND) + 2)[1:-1], (len(x), 1))
        shares = np.hstack([np.clip(shares[:, None] + _AROUND, 0.0, 1.0), spread])
        return np.where(is_peak[:, None], x[:, 1:2] + shares * widths[:, 1:2], values)

    def refine(
        self,
        most: int,
        at_switches: bool,
        is_wary: bool,
        allowed: Allowed | None,
        cost: float,
        *,
        aims: bool,
        poles: Poles | None,
    ) -> bool:
        """Tries values in the most promising intervals, and says whether there were any. `cost` is a trial's."""
        if not len(chosen := self._promising(most, at_switches, is_wary, allowed, poles)):
            return False
        tried, line = self.tried, self._line
        values = trials.between(self._order, self._value[chosen], self._value[chosen + 1], cost)
        values = self._aimed(chosen, values) if aims else values
        ends = np.repeat(chosen + (tried.surplus[chosen + 1] > tried.surplus[chosen]), values.shape[1])
        if (is_done := np.bincount(line[chosen], minlength=self.count)[line] == 0).any():
            self._retire(is_done)
        return self._add(line[ends], values.ravel(), lambda new: tried.z[ends[new]])


def _hopes(tried: Tried, width: Floats, is_broken: Bools) -> Floats:
    """What a move in each interval might gain, going by the slopes on either side of it.

    Under a concave payoff the lesser of the two is a bound. Across a jump, or beside a peak, only the greater is safe.
    """
    gain, noise = tried.gain, tried.noise[1:] + tried.noise[:-1]
    rise = np.diff(gain)
    slopes = np.zeros(len(rise) + 2)
    slopes[1:-1] = np.sign(rise) * np.maximum(np.abs(rise) - noise / GAIN_ULPS, 0.0) / width
    slopes[np.isnan(slopes)] = 0.0
    from_left = gain[:-1] - tried.noise[:-1] + np.maximum(slopes[:-2], 0.0) * width
    from_right = gain[1:] - tried.noise[1:] + np.maximum(-slopes[2:], 0.0) * width
    is_peak = (slopes[:-1] > 0) & (slopes[1:] < 0)
    hopes: Floats = np.where(
        is_broken | is_peak[1:] | is_peak[:-1], np.fmax(from_left, from_right), np.fmin(from_left, from_right)
    )
    return hopes
