"""The unit that a model gives each of its variables, found before any step is taken.

The anchor is the point of the box that is nearest to 0. A variable's unit is the distance from it at which the variable
changes some equation by its share of what that equation is at the anchor, or at which its own slope turns. Distances
are searched by decades, for all variables at once, so rescaling a variable, a row or a payoff changes nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.backends.core.starts import central_point, restart_point
from gamec.compiler.graph.evaluation import Values, scatter
from gamec.compiler.graph.magnitudes import Magnitudes
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_ROUNDS = 40
_FIRST_STRIDE, _LONGEST_STRIDE, _LAST_STRIDE = 1.0, 6.0, 0.3  # decades
_TOO_SHORT, _TOO_LONG = -0.7, 0.4  # decades by which a variable's terms may miss their share
_FURTHEST = 18.0  # decades from 1: a search that gets there has found no unit
_RETREATS = (-1, -3, 3, -6, 6, -9, 9, -12, 12)  # decades to try while no probe has been inside the domain
_WITHIN_REACH = 0.1  # of a slope: if the way back to the anchor changes it by this much, its root is not far
_AT_ROOT = 5.0  # the same, for a slope that has no value at the anchor to be compared with
_DWARFED = 1e-2  # of its share
_CALM = 3.0  # times a slope at the anchor
_LEVELLED = 1e-2  # of a slope at the anchor
_HOPS = 3  # through equations that have no constant
_TOLERATED = 2.0  # decades by which the usual start may miss the unit


@dataclass
class Survey:
    units: Floats
    start: Floats  # the central point, but for the variables to whose scale that is foreign

    def restart(self, problem: Problem, rng: np.random.Generator, attempt: int, decades: int = 3) -> Floats:
        return problem.rounded(restart_point(problem, rng, attempt, decades, self.start, self.units))


@dataclass
class _Probe:
    z: Floats
    values: Values
    field: Floats


def model_units(problem: Problem) -> Floats:
    """Those of the game on its declared box, found once for each set of params."""
    key, derived = (problem.program, "units"), problem.binding.derived
    if key not in derived:
        derived[key] = survey(problem.with_bounds(*problem.declared_box)).units
    return derived[key]  # type: ignore[no-any-return]


def survey(problem: Problem) -> Survey:
    with np.errstate(all="ignore"):
        found = _Search(problem).run()
    if problem.lower is problem.declared_box[0] and problem.upper is problem.declared_box[1]:
        problem.binding.derived[problem.program, "units"] = found.units
    return found


class _Strides:
    """In decades. They double while a variable keeps its direction, and halve when it turns, as in a bisection."""

    def __init__(self, count: int) -> None:
        self._sizes, self._last, self._streaks = np.full(count, _FIRST_STRIDE), np.zeros(count), np.zeros(count)
        self.has_turned: Bools = np.zeros(count, dtype=bool)

    def towards(self, wanted: Floats) -> Floats:
        turns, goes_on = wanted * self._last < 0, wanted * self._last > 0
        self.has_turned |= turns
        self._streaks = np.where(turns, 0.0, self._streaks + goes_on)
        # Two strides after a turn lead out of the old bracket, which the other variables must have moved.
        grows = goes_on & (~self.has_turned | (self._streaks >= 2))
        self._sizes = np.minimum(self._sizes * np.where(turns, 0.5, np.where(grows, 2.0, 1.0)), _LONGEST_STRIDE)
        moves = np.where(self._sizes < _LAST_STRIDE, 0.0, np.clip(wanted, -self._sizes, self._sizes))
        self._last = np.where(moves == 0, np.where(turns, 0.0, self._last), moves)
        return moves

    def take_back(self, moves: Floats) -> None:
        self._sizes, self._last = np.where(moves == 0, self._sizes, np.abs(moves) / 2), np.zeros(len(moves))


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._conditions, count = problem, problem.program.conditions, problem.size
        lower, upper, self._centre = problem.lower, problem.upper, central_point(problem)
        self._anchor, self._is_sought = np.clip(0.0, lower, upper), lower < upper
        self._known = np.where(self._anchor == 0, 1.0, np.abs(self._anchor))  # for those that are not sought
        for regions in problem.regions:
            at, extents = regions.positions, regions.extents[regions.groups]
            self._anchor[at], self._is_sought[at] = self._centre[at], False
            self._known[at] = np.where(extents > 0, extents, 1.0)
        self._home = home = self._probe(self._anchor)
        slopes = home.field[:count]
        is_down = (self._anchor == upper) | ((self._anchor > lower) & (slopes > 0))
        self._direction = np.where(is_down, -1.0, 1.0) * self._is_sought
        self._room = np.where(is_down, self._anchor - lower, upper - self._anchor) / 2
        self._is_drawn = self._is_sought & ~(slopes * self._direction >= 0)
        self._constants = np.abs(home.field)
        if self._conditions.size > count + problem.rows:
            levels, rows = self._conditions.levels
            self._constants[rows] += np.abs(home.z[levels])
        self._constants[:count][lower == upper] = 0.0

    def _probe(self, x: Floats) -> _Probe:
        conditions, binding = self._conditions, self._problem.binding
        z = conditions.completed(np.concatenate([x, np.zeros(self._problem.rows)]), {}, binding)
        values = conditions.plan.run(binding, conditions.inputs(z, {}))
        return _Probe(z, values, conditions.residual(values))

    def _entries(self, probe: _Probe) -> Floats:
        entries = self._conditions.jacobian.entries(probe.values, self._problem.binding)
        return entries if np.isfinite(entries.sum()) else np.nan_to_num(entries, posinf=1e150, neginf=-1e150)

    def _limits(self, magnitudes: Magnitudes, terms: Floats) -> Floats:
        limits: Floats = np.minimum(magnitudes.shortest_moves(terms)[: self._problem.size], self._room)
        return limits

    def run(self) -> Survey:
        jacobian, usual = self._conditions.jacobian, np.abs(self._centre - self._anchor)
        first = np.where(usual > 0, usual, np.minimum(1.0, self._room))
        if jacobian.is_affine:
            magnitudes = Magnitudes(jacobian, np.abs(self._entries(self._home)))
            lengths = self._limits(magnitudes, self._constants)
            is_steep = np.zeros(len(usual), dtype=bool)
        elif found := self._by_decades(np.where(self._is_sought, first, 1.0)):
            magnitudes, lengths, is_steep = found
        else:
            return Survey(np.where(self._is_sought, first, self._known), self._centre)
        units = self._completed(magnitudes, np.where(self._is_sought, lengths, self._known), first)
        is_foreign = self._is_sought & (usual > 0) & (is_steep | (np.abs(np.log10(usual / units)) > _TOLERATED))
        return Survey(units, np.where(is_foreign, self._anchor + self._direction * units, self._centre))

    def _by_decades(self, distances: Floats) -> tuple[Magnitudes, Floats, Bools] | None:
        """The slopes at the end, each length or infinity, and whether the first distance was far too long."""
        if not (inside := self._first_inside(distances)):
            return None
        (distances, probe), strides = inside, _Strides(self._problem.size)
        magnitudes, limits, wanted, is_near = self._judged(probe, distances)
        is_steep = distances > 10**_TOLERATED * limits
        for _ in range(_ROUNDS):
            moves = strides.towards(np.where(np.abs(np.log10(distances)) > _FURTHEST, 0.0, wanted))
            if not moves.any():
                break
            trial = np.where(moves == 0, distances, np.minimum(distances * 10**moves, self._room))
            if self._conditions.is_defined((moved := self._probe(self._anchor + self._direction * trial)).values):
                distances, probe = trial, moved
                magnitudes, limits, wanted, is_near = self._judged(probe, distances)
            else:
                strides.take_back(moves)
        distances = np.where(self._is_drawn & (np.log10(distances) < -_FURTHEST), limits, distances)
        is_found = (np.abs(np.log10(distances)) <= _FURTHEST) & (np.isfinite(limits) | is_near | strides.has_turned)
        if (is_small := is_near & (distances < 10**_TOO_SHORT * limits)).any():
            # A slope may have turned because of the others, while this variable is still too small to be felt.
            felt = self._limits(magnitudes, np.abs(probe.field) + magnitudes.terms(distances)[: len(probe.field)])
            distances = np.where(is_small, np.maximum(distances, np.minimum(felt, limits)), distances)
        return magnitudes, np.where(is_found, distances, np.inf), is_steep

    def _first_inside(self, distances: Floats) -> tuple[Floats, _Probe] | None:
        for decades in (0, *_RETREATS):
            trial = np.where(self._is_sought, np.minimum(distances * 10.0**decades, 2 * self._room), 1.0)
            if self._conditions.is_defined((probe := self._probe(self._anchor + self._direction * trial)).values):
                return trial, probe
        return None

    def _judged(self, probe: _Probe, distances: Floats) -> tuple[Magnitudes, Floats, Floats, Bools]:
        """The slopes; the lengths by them; the decades to move by; whether a variable's own slope has just turned."""
        jacobian, count, entries = self._conditions.jacobian, self._problem.size, self._entries(probe)
        magnitudes = Magnitudes(jacobian, np.abs(entries))
        limits = self._limits(magnitudes, self._constants)
        if (distances > 10**_TOO_LONG * limits).any():
            # Terms that pass through several sums may cancel. A slope that has hardly changed objects to none of them.
            is_calm = np.abs(probe.field - self._home.field) <= _CALM * self._constants
            is_calm[count:] = False
            objected = self._limits(magnitudes, np.where(is_calm, 0.0, self._constants))
            limits = np.maximum(limits, np.minimum(distances, objected))
        excess, outwards = np.log10(distances / limits), probe.field[:count] * self._direction
        change = Magnitudes(jacobian, entries).terms(self._direction * distances)[:count] * self._direction
        has_passed = self._is_drawn & ~(outwards < 0)
        is_regular = np.isfinite(self._constants[:count])
        is_near = has_passed & (change > np.where(is_regular, _WITHIN_REACH, _AT_ROOT) * outwards)
        if (has_passed & (~is_near | (excess < _TOO_SHORT))).any():
            # One that the others dwarf waits for them, unless it is its own effect that has died away.
            is_dwarfed = has_passed & (distances < _DWARFED * self._shares(magnitudes, distances))
            is_spent = is_regular & (excess < _TOO_SHORT) & (change < _WITHIN_REACH * self._constants[:count])
            is_near = np.where(is_dwarfed, ~is_spent, is_near)
        is_levelled = (excess < _TOO_SHORT) & (np.abs(outwards) < _LEVELLED * self._constants[:count])
        is_beyond = ~is_near & (has_passed | (is_levelled & is_regular & self._is_drawn))
        may_grow = ~is_near & (np.isfinite(limits) | (self._is_drawn & (change != 0)))
        wanted = np.where((excess > _TOO_LONG) | ((excess < _TOO_SHORT) & may_grow), -excess, 0.0)
        wanted[is_beyond | ~np.isfinite(outwards)] = -np.inf
        return magnitudes, limits, np.where(self._is_sought, wanted, 0.0), is_near

    def _shares(self, magnitudes: Magnitudes, distances: Floats) -> Floats:
        """The distance at which each variable has its share of some slope's terms; 0 if it has no terms."""
        terms = magnitudes.terms(np.where(self._is_sought, distances, 0.0))[: len(distances)]
        terms[self._problem.program.is_price[self._problem.owner]] = 0.0  # a price's equation is a constraint
        return np.nan_to_num(magnitudes.shortest_moves(terms)[: len(distances)], posinf=0.0)

    def _completed(self, magnitudes: Magnitudes, lengths: Floats, otherwise: Floats) -> Floats:
        """A variable that nothing draws off the anchor is as large as those tied to it, up to its own length."""
        problem, count, field = self._problem, self._problem.size, self._home.field
        is_driven = (self._is_drawn | ~self._is_sought) & np.isfinite(lengths)
        if is_driven.all():
            return lengths
        rows = field[count : count + problem.rows]
        broken = np.where(problem.program.is_equality, np.abs(rows), np.maximum(-rows, 0.0))
        is_driven |= np.isfinite(magnitudes.shortest_moves(np.pad(broken, (count, 0)))[:count]) & np.isfinite(lengths)
        units, size = np.where(is_driven, lengths, np.inf), len(field)
        is_void = self._constants == 0
        is_void[:count] &= self._is_sought
        for _ in range(_HOPS if is_void.any() else 0):
            terms = magnitudes.terms(np.where(np.isfinite(units) & self._is_sought, units, 0.0))
            shares = np.where(is_void, (terms * self._conditions.jacobian.row_counts)[:size], 0.0)
            units = np.where(np.isinf(units), magnitudes.shortest_moves(shares)[:count], units)
        slopes = np.where(self._is_sought, self._constants[:count], 0.0)
        stakes = _typical(
            np.minimum(units, lengths) * np.where(np.isinf(units), 0.0, slopes), problem.owner, problem.players
        )
        units = np.fmin(np.where(np.isinf(units) & np.isfinite(slopes), stakes / slopes, units), lengths)
        tables = np.repeat(
            *zip(*enumerate(table.span.stop - table.span.start for table in problem.model.variables), strict=True)
        )
        units = np.where(
            np.isinf(units), _typical(np.where(self._is_sought, units, 0.0), tables, tables.max() + 1), units
        )
        return np.where(units > 0, np.minimum(units, np.where(self._is_sought, self._room, np.inf)), otherwise)


def _typical(sizes: Floats, groups: Ints, count: int) -> Floats:
    """For each entry, the geometric mean of the positive, finite sizes in its group; NaN if there are none."""
    is_known = (sizes > 0) & np.isfinite(sizes)
    logarithms = scatter(np.log(np.where(is_known, sizes, 1.0)), groups, count)
    typical: Floats = np.exp(logarithms / np.bincount(groups[is_known], minlength=count))[groups]
    return typical
