"""A mixed complementarity problem: find z in a box where F(z) is 0, or presses against the bound that z is on."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gamec.backends.mcp.linear import Factors, Matrix, Pattern
from gamec.compiler.graph.evaluation import Values
from gamec.compiler.problem.conditions import Conditions, Inputs
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_HUGE = 1e150  # counts as infinite: a product of two would overflow
_AUXILIARY_DEPTH = 3  # sums within sums through which sizes are passed on


@dataclass
class Point:
    z: Floats
    field: Floats
    values: Values
    entries: Floats | None = None


# A solver yields the point after each step, and returns its last point and whether that solves the problem.
Steps: TypeAlias = Generator[Point, None, tuple[Point, bool]]


def finished(steps: Steps) -> tuple[Point, bool]:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]


def cut_short(steps: Steps, start: Point, count: int) -> Steps:
    try:
        for _ in range(count):
            yield next(steps)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    return start, False


def multiplier_floor(is_equality: Bools) -> Floats:
    return np.where(is_equality, -np.inf, 0.0)


class Complementarity:
    """The solvers work in scaled terms: steps in multiples of `units`, and F times `weights`. Call `rescale` first."""

    def __init__(self, problem: Problem, conditions: Conditions, lower: Floats, upper: Floats, given: Inputs) -> None:
        self.problem, self.conditions, self.given = problem, conditions, given
        self.size, self.strategies = conditions.size, problem.size
        self.lower = np.concatenate([lower, conditions.inner_lower])
        self.upper = np.concatenate([upper, np.full(self.size - len(upper), np.inf)])
        self.is_frozen = self.lower == self.upper
        self._has_frozen = bool(self.is_frozen.any())
        self.units = self.weights = np.ones(self.size)
        self.least_units: Floats | None = None  # of the strategies, where better ones than 1 are known
        self.evaluations = 0
        self._pull: tuple[Floats, Floats] | None = None
        self._entry_scales: Floats | float = 1.0
        self._matrix: tuple[Floats, Matrix] | None = None

    @classmethod
    def of_rows(
        cls, problem: Problem, conditions: Conditions, box: tuple[Floats, Floats], is_equality: Bools, given: Inputs
    ) -> Complementarity:
        """With the strategies in the box, and a multiplier of the right sign for each row."""
        lower = np.concatenate([box[0], multiplier_floor(is_equality)])
        return cls(problem, conditions, lower, np.concatenate([box[1], np.full(len(is_equality), np.inf)]), given)

    @classmethod
    def of_game(cls, problem: Problem) -> Complementarity:
        program = problem.program
        return cls.of_rows(problem, program.conditions, (problem.lower, problem.upper), program.is_equality, {})

    @property
    def is_affine(self) -> bool:
        return self.conditions.jacobian.is_affine

    def freezing(self, positions: Ints, values: Floats) -> Complementarity:
        """The same problem with some strategies or multipliers held at these values."""
        known = self.conditions.spans[1].stop
        lower, upper = self.lower[:known].copy(), self.upper[:known].copy()
        lower[positions] = upper[positions] = values
        return Complementarity(self.problem, self.conditions, lower, upper, self.given)

    def pull_towards(self, centre: Floats | None, strength: Floats | None = None) -> None:
        """Add strength * (x - centre) to the players' gradients: a proximal term."""
        self._pull = None if centre is None or strength is None else (centre, strength)

    def pull_in_units(self, centre: Floats, strength: float, scaling: Complementarity | None = None) -> None:
        """The same, with the strength beside the slopes of the scaled problem: this one, unless another is given."""
        scaling = scaling or self
        self.pull_towards(centre, strength / (scaling.weights * scaling.units)[: self.strategies])

    def pull_to_nearest(self, x: Floats) -> None:
        """A system has nothing to minimise, so ask for its solution that is relatively nearest to x."""
        self.pull_towards(x, 1 / np.maximum(1.0, np.abs(x)) ** 2)

    def split(self, point: Point) -> tuple[Floats, Floats]:
        """The strategies and the multipliers."""
        return point.z[self.conditions.spans[0]], point.z[self.conditions.spans[1]]

    def start_at(self, x: Floats, multipliers: Floats) -> Point | None:
        z = np.concatenate([x, multipliers])
        z = np.clip(z, self.lower[: len(z)], self.upper[: len(z)])
        return self.at(self.conditions.completed(z, self.given, self.problem.binding))

    def at(self, z: Floats) -> Point | None:
        """None outside the domain of the payoffs and constraints."""
        conditions = self.conditions
        self.evaluations += 1
        values = conditions.plan.run(self.problem.binding, conditions.inputs(z, self.given))
        field = conditions.residual(values)
        if self._pull:
            field[: self.strategies] += self._pull[1] * (z[: self.strategies] - self._pull[0])
        if self._has_frozen:
            field[self.is_frozen] = 0.0
        if not np.abs(field).max() < _HUGE:
            # An infinite slope is fine where it only presses a variable against its bound.
            pressed = ((field > 0) & (z == self.lower)) | ((field < 0) & (z == self.upper))
            if not (pressed | (np.abs(field) < _HUGE)).all():
                return None
            field[~(np.abs(field) < _HUGE)] = np.sign(field[~(np.abs(field) < _HUGE)])
        return Point(z, field, values) if conditions.is_defined(values) else None

    def residual(self, point: Point) -> Floats:
        """The natural residual, scaled: 0 exactly at a solution."""
        z, units = point.z, self.units
        pressed: Floats = np.maximum(self.weights * point.field, (z - self.upper) / units)
        np.minimum(pressed, (z - self.lower) / units, out=pressed)
        return pressed

    def _entries(self, point: Point) -> Floats:
        if point.entries is None:
            entries = self.conditions.jacobian.entries(point.values, self.problem.binding)
            is_known = self._matrix is not None and self._matrix[0] is entries
            point.entries = (
                entries if is_known or np.isfinite(entries.sum()) else np.where(np.abs(entries) < _HUGE, entries, 0.0)
            )
        return point.entries

    def rescale(self, point: Point, least: Floats | None = None) -> None:
        """Choose units in which, at this point, the unknowns and the terms of each equation are about 1.

        `least` gives the strategies' smallest units, which are otherwise 1.
        """
        jacobian, count, size = self.conditions.jacobian, self.strategies, self.size
        rows, columns, entries = jacobian.rows, jacobian.columns, np.abs(self._entries(point))
        entries[len(entries) - jacobian.auxiliaries :] = 0.0
        multipliers = self.conditions.spans[1]
        rounds = _AUXILIARY_DEPTH if jacobian.has_chains else min(jacobian.auxiliaries, 1)
        units = np.zeros(jacobian.width)
        least = self.least_units if least is None else least
        floors = 1.0 if least is None else np.concatenate([least, np.full(size - count, least.min())])
        units[:size] = np.minimum(np.maximum(floors, np.abs(point.z)), self.upper - self.lower)
        units[multipliers] = np.abs(point.z[multipliers])
        # The curvature of x log(x) just off its bound holds only over the distance to that bound.
        room = np.minimum(point.z - self.lower, self.upper - point.z)[:count] / np.maximum(units[:count], 1e-300)
        if (is_close := (room > 0) & (room < 1e-4)).any():
            own = np.flatnonzero((rows == columns) & (rows < count))
            entries[own] *= np.where(is_close, 1e4 * room, 1.0)[rows[own]]
        for _ in range(rounds + 1):
            sizes = np.bincount(rows, entries * units[columns], jacobian.width).astype(np.float64)
            units[size:] = sizes[size:]
        sizes[:size] += np.abs(point.field)
        if self._pull:
            sizes[:count] += self._pull[1] * units[:count]
        units[:count][self.is_frozen[:count]] = 1.0
        sizes[:count] = self._with_floor(sizes[:count] * units[:count]) / units[:count]
        if multipliers.stop > count:
            # A multiplier's unit is the least that makes itself felt in some player's gradient.
            felt = np.zeros(jacobian.width)
            felt[:count] = np.where(self.is_frozen[:count], 0.0, 1 / sizes[:count])
            later = np.flatnonzero(columns >= count)
            later_rows, later_columns, later_entries = rows[later], columns[later], entries[later]
            later_entries *= np.bincount(later_rows, minlength=jacobian.width)[later_rows]  # they add up
            for _ in range(rounds + 1):
                felt[count:size] = 0.0
                np.maximum.at(felt, later_columns, felt[later_rows] * later_entries)
            fallback = np.median(sizes[:count] * units[:count]) / np.where(
                sizes[multipliers] > 0, sizes[multipliers], 1.0
            )
            smallest = np.divide(1.0, felt[multipliers], out=fallback, where=felt[multipliers] > 0)
            units[multipliers] = np.maximum(units[multipliers], smallest)
        units, weights = np.where(units > 0, units, 1.0), 1 / np.where(sizes > 1e-300, sizes, 1.0)
        self.units, self.weights, self._entry_scales = units[:size], weights[:size], weights[rows] * units[columns]
        self._matrix = None

    def _with_floor(self, sizes: Floats) -> Floats:
        """A gradient that happens to vanish here takes its size from the player's others, or from other players'."""
        owner = self.problem.owner
        largest = np.zeros(self.problem.players)
        np.maximum.at(largest, owner, sizes)
        if not largest.all():
            largest[largest == 0] = np.median(largest[largest > 0]) if largest.any() else 1.0
        return np.where(sizes > 0, np.maximum(sizes, 1e-6 * largest[owner]), largest[owner])

    def factorize(self, point: Point, diagonal: Floats, *, share: float = 1.0, held: Bools | None = None) -> Factors:
        """Factors of share * J + diagonal, scaled. The rows `held` are those of the identity instead."""
        entries = self._entries(point)
        if self._matrix is None or self._matrix[0] is not entries:  # a constant Jacobian is one array throughout
            self._matrix = entries, self._pattern().matrix(entries * self._entry_scales)
        if self._pull:
            diagonal = diagonal.copy()
            diagonal[: self.strategies] += share * self._pull[1] * (self.units * self.weights)[: self.strategies]
        held = self.is_frozen if held is None else held | self.is_frozen
        return Factors(self._matrix[1], diagonal, share if abs(share) > 1e-12 else 1e-12, held)

    def held(self, point: Point, residual: Floats) -> Bools:
        """The active set: where the natural residual is the distance to a bound, rather than F."""
        held: Bools = residual != self.weights * point.field
        return held

    def linearized(self, point: Point, held: Bools) -> Factors:
        """Of the natural residual's Jacobian: the matrix of a semismooth Newton step."""
        return self.factorize(point, np.zeros(self.size), held=held)

    def _pattern(self) -> Pattern:
        cache, jacobian = self.conditions.solver_cache, self.conditions.jacobian
        if "pattern" not in cache:
            has_pivot = np.zeros(jacobian.width, dtype=bool)
            has_pivot[: self.size] = np.isfinite(self.lower) | np.isfinite(self.upper)
            has_pivot[jacobian.rows[jacobian.rows == jacobian.columns]] = True
            cache["pattern"] = Pattern(jacobian.width, jacobian.rows, jacobian.columns, has_pivot)
        pattern = cache["pattern"]
        assert isinstance(pattern, Pattern)
        return pattern
