"""Finds the worst indices of an infinite constraint: quickly on a grid, or globally by branch and bound."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from gamec.backends.semi_infinite.family import Family, Indices, Position, ranks
from gamec.dsl.array_types import Bools, Floats, Ints

_GRID_WORK = 200_000
_GRID_SIDES = {1: 513, 2: 49, 3: 13, 4: 7}
_BOUND_WORK = 6_000_000  # entries of interval arithmetic that one search may spend
_BOUND_ROUNDS = 80
_MAX_SEEDS = 64
_FINEST = 2.0**-48
_NEARLY_ACTIVE = 1e-3
_UNDERFLOW = 1e-279  # below this, doubles lose their digits and a value is rounding error


@dataclass
class Peaks:
    """Local maxima of g over the index, the highest first."""

    indices: Indices
    values: Floats

    def __getitem__(self, chosen: Ints | Bools | slice) -> Peaks:
        return Peaks(self.indices[chosen], self.values[chosen])


@dataclass
class Survey:
    peaks: Peaks
    scales: Floats
    allowed: Floats
    is_proved: bool  # every index was covered by a bound within the tolerance

    @property
    def broken(self) -> Bools:
        return self.peaks.values > self.allowed


def peaks(family: Family, at: Position, depth: int | None = None, *, is_quick: bool = False) -> Peaks:
    """The highest few for each of the constraint's finite rows, among the members within a prefix of length `depth`."""
    most = int(np.clip(2 * family.problem.size + 2, 8, 64))
    if family.dimension:
        starts, radius, size = _grid_peaks(family, at, depth, most)
        seeds = family.seeds[slice(None) if depth is None else family.members.depths[family.seeds.members] <= depth]
        radii = np.concatenate([np.full(len(starts), radius), np.full(len(seeds), 1e-7)])
        return _merged(climb(family, at, starts + seeds, radii, 4e-16 * size if is_quick else 0.0))
    listed = np.arange(family.size) if depth is None else np.flatnonzero(family.members.depths <= depth)
    indices = Indices(listed, np.empty((len(listed), 0)))
    values = family.values(at, indices)
    chosen = _highest(values, family.rows[listed], most)
    others = np.flatnonzero(np.isin(listed, family.seeds.members)) if len(family.seeds) else chosen
    if len(above := np.flatnonzero(values > _UNDERFLOW)) > len(chosen):
        # Members may differ in size by many orders, and then the highest are not the farthest from holding.
        excess = values[above] / np.maximum(family.first_scales(at)[listed[above]], _UNDERFLOW)
        others = np.union1d(others, above[_highest(excess, family.rows[listed[above]], most)])
    chosen = np.concatenate([chosen, np.setdiff1d(others, chosen)])
    return Peaks(indices, values)[chosen]


def _highest(values: Floats, groups: Ints, most: int) -> Ints:
    if len(values) > 50 * most and groups[0] == groups[-1] and (groups == groups[0]).all():
        top = np.flatnonzero(values >= np.partition(values, -most)[-most])
        return top[np.argsort(-values[top], kind="stable")][:most]
    order = np.argsort(-values, kind="stable")
    return order[ranks(groups[order]) < most]


def _merged(found: Peaks, resolution: float = 1e-7) -> Peaks:
    """The highest of those that are at one place."""
    found = found[np.argsort(-found.values, kind="stable")]
    found = found[found.values > -np.inf]
    for shift in (0.25, 0.75):
        cells = np.column_stack([found.indices.members, np.floor(found.indices.u / resolution + shift)])
        found = found[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    return found


@cache
def grid(dimension: int, side: int) -> Floats:
    """A lattice of the unit cube; in many dimensions, as many scattered points as a square lattice has."""
    if dimension in _GRID_SIDES or not dimension:
        return np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dimension)))
    return np.clip(np.random.default_rng(0).uniform(-0.25, 1.25, (side**2, dimension)), 0, 1)


def _grid_peaks(family: Family, at: Position, depth: int | None, most: int) -> tuple[Indices, float, float]:
    """The peaks of a grid, its spacing, and a small size of g on it."""
    dimension, is_lattice = family.dimension, family.dimension in _GRID_SIDES
    affordable = int((_GRID_WORK / family.cost) ** (1 / (dimension if is_lattice else 2)))
    side = max(min(_GRID_SIDES.get(dimension, 32), affordable), 33 if dimension == 1 else 5)
    indices = family.for_all(grid(dimension, side))
    values = family.values(at, indices)
    is_peak = values > -np.inf
    if depth is not None:
        is_peak &= family.members.depths[indices.members] <= depth
    lattice = values.reshape((side,) * dimension + (family.size,)) if is_lattice else values
    for axis in range(dimension if is_lattice else 0):
        along, marks = np.moveaxis(lattice, axis, 0), np.moveaxis(is_peak.reshape(lattice.shape), axis, 0)
        marks[1:] &= along[1:] > along[:-1]
        marks[:-1] &= along[:-1] >= along[1:]
    chosen = np.flatnonzero(is_peak)
    chosen = chosen[_highest(values[chosen], family.rows[indices.members[chosen]], most if is_lattice else 6)]
    sizes = np.sort(np.abs(values[np.isfinite(values)]))
    return indices[chosen], 1 / (side - 1) if is_lattice else 0.5, float(sizes[len(sizes) // 5]) if len(sizes) else 0.0


@cache
def _stencil(dimension: int) -> tuple[Floats, float]:
    """Moves within the unit ball of the maximum norm, 0 first, and how far they narrow down a maximum."""
    if dimension <= 3:
        side = {1: 33, 2: 9, 3: 5}[dimension]
        moves, ratio = 2 * grid(dimension, side) - 1, 2 / (side - 1)
    else:
        axes = np.concatenate([size * np.eye(dimension) for size in (1, -1, 0.4, -0.4)])
        moves, ratio = (
            np.concatenate([axes, np.random.default_rng(0).uniform(-0.7, 0.7, (8 * dimension, dimension))]),
            0.5,
        )
    return np.concatenate([np.zeros((1, dimension)), moves]), ratio


def climb(family: Family, at: Position, starts: Indices, radii: Floats, flat: float = 0.0) -> Peaks:
    """Pattern search uphill from every start at once. It needs no derivative, so kinks do not stop it."""
    moves, ratio = _stencil(family.dimension)
    u, radii, values = starts.u.copy(), radii.copy(), np.full(len(starts), -np.inf)
    live, relief = np.arange(len(starts)), np.zeros(len(starts))
    for _ in range(30 + 20 * family.dimension):
        if not len(live):
            break
        trials = np.clip(u[live, None] + radii[live, None, None] * moves, 0, 1).reshape(-1, family.dimension)
        indices = Indices(np.repeat(starts.members[live], len(moves)), trials)
        found = family.values(at, indices).reshape(len(live), len(moves))
        best, each = found.argmax(axis=1), np.arange(len(live))
        reached = indices.u.reshape(len(live), len(moves), -1)[each, best]
        is_at_edge = np.abs(reached - u[live]).max(axis=1) > 0.99 * radii[live]
        u[live], values[live] = reached, found[each, best]
        radii[live] *= np.where(is_at_edge, 2.0, ratio)
        spread = values[live] - np.where(np.isfinite(found), found, np.inf).min(axis=1)
        relief[live] = np.fmax(relief[live], spread)
        is_level = ~(spread > 16 * flat + 1e-13 * relief[live] + 2e-16 * np.abs(values[live]))
        live = live[(radii[live] > _FINEST) & ~is_level & np.isfinite(values[live])]
    return Peaks(Indices(starts.members, u), values)


def allowance(family: Family, at: Position, found: Peaks, tol: float) -> tuple[Floats, Floats]:
    """The scale at each index, and the violation that is tolerated there."""
    scales = family.scales(at, found.indices, found.values)
    return scales, np.maximum(max(tol, 1e-14) * scales, family.noise(at, found.indices)) + _UNDERFLOW


def survey(family: Family, at: Position, tol: float) -> Survey:
    """The global search. Narrow peaks that it meets are kept as seeds for later quick searches."""
    found, is_proved = peaks(family, at), False
    if not family.dimension:
        found = _with_worst_by_scale(family, at, found, tol)
    scales, allowed = allowance(family, at, found, tol)
    if family.dimension and family.has_bounds and not (found.values > allowed).any():
        bounder = _Bounder(family, at, tol)
        is_proved = bounder.run() and not family.endless and not family.members.depths.any()
        # A violation stays as it was met: higher up, as at a pole, rounding or a larger scale may excuse it.
        found = _joined(_merged(_joined(found, bounder.narrow_peaks(found)), _FINEST), bounder.broken)
        found = found[np.argsort(-found.values, kind="stable")]
        scales, allowed = allowance(family, at, found, tol)
    return Survey(found, scales, allowed, is_proved)


def _joined(first: Peaks, second: Peaks) -> Peaks:
    return Peaks(first.indices + second.indices, np.concatenate([first.values, second.values]))


def _with_worst_by_scale(family: Family, at: Position, found: Peaks, tol: float) -> Peaks:
    """A member of tiny size may be badly broken, though others are higher."""
    indices = family.for_all(np.empty((1, 0)))
    everything = Peaks(indices, family.values(at, indices))
    above = everything[everything.values > 0]
    if not len(above.values):
        return found
    excess = above.values / np.maximum(allowance(family, at, above, tol)[1], 1e-300)
    worst = above[_highest(excess, family.rows[above.indices.members], 4)]
    family.seeds = worst.indices
    return _merged(_joined(found, worst))


class _Bounder:
    """Branch and bound on boxes of u, with the lesser of the interval bound and the mean-value bound."""

    def __init__(self, family: Family, at: Position, tol: float) -> None:
        self._family, self._at, self._tol = family, at, tol
        self._members = np.arange(family.size)
        self._low, self._high = np.zeros((family.size, family.dimension)), np.ones((family.size, family.dimension))
        self._met: list[tuple[Peaks, Floats]] = []
        self.broken = Peaks(family.none, np.empty(0))
        self._widest = max(256, _BOUND_WORK * family.size // (12 * family.cost))

    def run(self) -> bool:
        """Whether every box was closed. When they are too many, the highest are still followed."""
        family, is_whole, work = self._family, True, 0.0
        stakes = np.ones(self._low.shape)
        for _ in range(_BOUND_ROUNDS):
            self._split(stakes)
            work += np.bincount(self._members).max() * family.cost
            found = self._examine()
            if found is None:
                return False
            excess, stakes = found
            kept = np.flatnonzero(excess > 0)
            if len(kept) > (most := self._widest if work < _BOUND_WORK else 128):
                kept, is_whole = kept[np.argsort(-excess[kept], kind="stable")[: most // 2]], False
                self._widest = max(256, self._widest // 4)
            open_ = kept[(self._high - self._low)[kept].max(axis=1) > _FINEST]
            is_whole &= len(open_) == len(kept)
            if not len(open_):
                return is_whole
            self._members, self._low, self._high, stakes = (
                a[open_] for a in (self._members, self._low, self._high, stakes)
            )
        return False

    def _split(self, stakes: Floats) -> None:
        """Halves each box across the side that loosens its bound most; several times while the boxes are few."""
        while True:
            each, side = np.arange(len(stakes)), np.where(self._high - self._low > _FINEST, stakes, -1.0).argmax(axis=1)
            below, above, stakes = self._high.copy(), self._low.copy(), stakes.copy()
            below[each, side] = above[each, side] = (self._low + self._high)[each, side] / 2
            stakes[each, side] /= 2
            self._low, self._high = np.concatenate([self._low, above]), np.concatenate([below, self._high])
            self._members, stakes = np.tile(self._members, 2), np.tile(stakes, (2, 1))
            if len(stakes) >= 256 or (self._high - self._low).max() <= _FINEST:
                return

    def _examine(self) -> tuple[Floats, Floats] | None:
        """How far each box's bound is above the tolerance, and each side's share in that. None at a violation."""
        family, at, low, high = self._family, self._at, self._low, self._high
        upper, falls, rises = family.enclose(at, self._members, low, high)
        steepest = np.maximum(-falls, rises)
        is_smooth = np.asarray(np.isfinite(steepest).all(axis=1))
        # Where g is monotone along a side, its maximum is on one face.
        low[:] = np.where(is_smooth[:, None] & (falls >= 0), high, low)
        high[:] = np.where(is_smooth[:, None] & (rises <= 0), low, high)
        middle, widths = (low + high) / 2, high - low
        centres = Indices(self._members, middle.copy())
        found = Peaks(centres, family.values(at, centres))
        scales, allowed = allowance(family, at, found, self._tol)
        near = found.values > -_NEARLY_ACTIVE * scales
        self._met.append((found[near], widths[near].max(axis=1, initial=_FINEST)))
        if (broken := found.values > allowed).any():
            self.broken = found[broken][_highest(found.values[broken], self._members[broken], 1)]
            self._met = [(found[broken], widths[broken].max(axis=1, initial=_FINEST))]
            return None
        stakes = np.where(widths > 0, steepest * widths / 2, 0.0)
        is_usable = is_smooth & np.isfinite(found.values) & (centres.u == middle).all(axis=1)
        upper = np.where(is_usable, np.minimum(upper, found.values + stakes.sum(axis=1)), upper)
        # An infinite slope may hide a stretch where g is undefined, which an interval bound passes over.
        is_hiding = (np.isinf(stakes) & (widths > (1e-12 if family.dimension == 1 else 2.0**-8))).any(axis=1)
        excess = np.where(is_hiding & (upper > -np.inf), np.maximum(upper - allowed, 1e-300), upper - allowed)
        return np.nan_to_num(excess, nan=np.inf), np.where(
            is_smooth[:, None], stakes + 1e-300 * widths, widths * (1 + 999 * np.isinf(stakes))
        )

    def narrow_peaks(self, known: Peaks) -> Peaks:
        """The peaks above the highest centres that were met."""
        family = self._family
        met = Peaks(family.none, np.empty(0))
        for part, _ in self._met:
            met = _joined(met, part)
        radii = np.concatenate([np.empty(0), *(widths for _, widths in self._met)])
        order = np.argsort(-met.values, kind="stable")
        cells = np.column_stack([met.indices.members, np.floor(met.indices.u * 1024)])[order]
        order = order[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
        order = order[ranks(met.indices.members[order]) < _MAX_SEEDS // 2]
        found = _merged(climb(family, self._at, met.indices[order], radii[order]))
        is_new = np.array([not _is_known(found[k : k + 1], known) for k in range(len(found.values))], dtype=bool)
        seeds = found.indices[is_new] + family.seeds
        family.seeds = seeds[ranks(seeds.members) < _MAX_SEEDS]
        return found[is_new]


def _is_known(peak: Peaks, known: Peaks) -> bool:
    is_close = np.abs(known.indices.u - peak.indices.u).max(axis=1) < 1e-5
    is_as_high = known.values >= peak.values - 1e-3 * np.abs(peak.values) * (peak.values < 0)
    return bool((is_close & (known.indices.members == peak.indices.members) & (is_as_high | (peak.values <= 0))).any())
