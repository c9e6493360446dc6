"""A mixed complementarity problem: find z in a box where F(z) is 0, or presses against the bound that z is on."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from gamec.backends.mcp.linear import Factors, Matrix, Pattern
from gamec.backends.mcp.units import model_units
from gamec.compiler.graph.evaluation import Values
from gamec.compiler.graph.magnitudes import Magnitudes
from gamec.compiler.problem.conditions import Conditions, Inputs
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_HUGE = 1e150  # counts as infinite: a product of two would overflow
_LEAST_STAKE = 1e-6  # of its player's average
_CLOSE = 1e-4  # units from a bound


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
        self.evaluations = 0
        self._pull: tuple[Floats, Floats] | None = None
        self._all_scales: tuple[Floats, Floats] | None = None  # weights and units, the auxiliaries' too
        self._entry_scales: Floats | None = None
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

    @cached_property
    def least_units(self) -> Floats:
        """Of the strategies: the model's own, unless a caller who knows better sets them."""
        return model_units(self.problem)

    @property
    def is_affine(self) -> bool:
        return self.conditions.jacobian.is_affine

    @property
    def is_mostly_linear(self) -> bool:
        """Whether few variables have a curvature of their own, so that a wrong active set makes a step meaningless."""
        return bool(np.count_nonzero(self.conditions.jacobian.has_diagonal[: self.strategies]) < self.strategies / 4)

    def freezing(self, positions: Ints, values: Floats) -> Complementarity:
        """The same problem with some strategies or multipliers held at these values."""
        known = self.conditions.spans[1].stop
        lower, upper = self.lower[:known].copy(), self.upper[:known].copy()
        lower[positions] = upper[positions] = values
        frozen = Complementarity(self.problem, self.conditions, lower, upper, self.given)
        frozen.least_units = self.least_units
        return frozen

    def pull_towards(self, centre: Floats | None, strength: Floats | None = None) -> None:
        """Add strength * (x - centre) to the players' gradients: a proximal term."""
        self._pull = None if centre is None or strength is None else (centre, strength)

    def pull_in_units(self, centre: Floats, strength: float, scaling: Complementarity | None = None) -> None:
        """The same, with the strength beside the slopes of the scaled problem: this one, unless another is given."""
        scaling = scaling or self
        self.pull_towards(centre, strength / (scaling.weights * scaling.units)[: self.strategies])

    def pull_to_nearest(self, x: Floats) -> None:
        """A system has nothing to minimise, so ask for its solution that is relatively nearest to x."""
        self.pull_towards(x, 1 / np.maximum(self.least_units, np.abs(x)) ** 2)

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

    def rescale(self, point: Point, least: Floats | None = None, *, evenly: bool = False) -> None:
        """Choose units in which, at this point, the unknowns and the terms of each equation are about 1.

        `least` replaces `least_units` this once, and may go on to the multipliers. `evenly` gives each of a player's
        variables and rows at least its average stake, so that equal scaled products mean the usual central path.
        """
        jacobian, count, size = self.conditions.jacobian, self.strategies, self.size
        multipliers, least = self.conditions.spans[1], self.least_units if least is None else least
        units = np.abs(point.z)
        units[: len(least)] = np.maximum(units[: len(least)], least)
        units[:count] = np.minimum(units[:count], (self.upper - self.lower)[:count])
        magnitudes = Magnitudes(jacobian, self._lasting_entries(point, units))
        if size > multipliers.stop:
            units[multipliers.stop :][self._is_share] = 1.0
            levels, rows = self.conditions.levels
            np.maximum.at(units, levels, magnitudes.terms(units)[rows])
        sizes = magnitudes.terms(units)
        sizes[:size] += np.abs(point.field)
        if self._pull:
            sizes[:count] += self._pull[1] * units[:count]
        stakes, is_frozen = self._stakes(sizes[:count] * units[:count], evenly), self.is_frozen[:count]
        sizes[:count] = stakes / np.where(is_frozen, least[:count], units[:count])
        if multipliers.stop > count:
            # A multiplier's unit is the least that makes itself felt in some player's gradient.
            if evenly:
                with np.errstate(all="ignore"):
                    row_stakes = magnitudes.terms(units[:count] * stakes) / magnitudes.terms(units[:count])
                    smallest = row_stakes[multipliers] / sizes[multipliers]
            else:
                smallest = magnitudes.shortest_moves(np.where(is_frozen, 0.0, sizes[:count]))[multipliers]
            if (is_unfelt := ~np.isfinite(smallest)).any():
                row_sizes = sizes[multipliers][is_unfelt]
                smallest[is_unfelt] = np.median(stakes) / np.where(row_sizes > 0, row_sizes, 1.0)
            units[multipliers] = np.maximum(units[multipliers], smallest)
        units[:count][is_frozen] = least[:count][is_frozen]
        units = np.concatenate([units, sizes[size:]])
        units, weights = np.where(units > 0, units, 1.0), 1 / np.where(sizes > 1e-300, sizes, 1.0)
        self.units, self.weights = units[:size], weights[:size]
        self._all_scales, self._entry_scales, self._matrix = (weights, units), None, None

    @property
    def _is_share(self) -> Bools:
        """Among the unknowns after the multipliers: the weights of a kink's subgradient, which have no unit."""
        first = self.conditions.spans[1].stop
        is_share = np.ones(self.size - first, dtype=bool)
        is_share[self.conditions.levels[0] - first] = False
        return is_share

    def _lasting_entries(self, point: Point, units: Floats) -> Floats:
        """Without signs. The curvature of x log(x) just off its bound holds only over the distance to that bound."""
        jacobian, count, entries = self.conditions.jacobian, self.strategies, np.abs(self._entries(point))
        x = point.z[:count]
        room = np.minimum(x - self.lower[:count], self.upper[:count] - x) / np.maximum(units[:count], 1e-300)
        if not self.is_affine and (is_close := (room > 0) & (room < _CLOSE)).any():
            own = np.flatnonzero((jacobian.rows == jacobian.columns) & (jacobian.rows < count))
            entries[own] *= np.where(is_close, room / _CLOSE, 1.0)[jacobian.rows[own]]
        return entries

    def _stakes(self, stakes: Floats, evenly: bool) -> Floats:
        """A gradient that happens to vanish here takes its stake from the player's others, or from other players'."""
        owner, players = self.problem.owner, self.problem.players
        if players == len(stakes) and stakes.all():
            return stakes
        means = np.bincount(owner, stakes, players) / np.maximum(np.bincount(owner, stakes > 0, players), 1)
        if not means.all():
            means[means == 0] = np.median(means[means > 0]) if means.any() else 1.0
        return np.maximum(stakes, np.where(evenly | (stakes == 0), 1.0, _LEAST_STAKE) * means[owner])

    def factorize(self, point: Point, diagonal: Floats, *, share: float = 1.0, held: Bools | None = None) -> Factors:
        """Factors of share * J + diagonal, scaled. The rows `held` are those of the identity instead."""
        entries = self._entries(point)
        if self._matrix is None or self._matrix[0] is not entries:  # a constant Jacobian is one array throughout
            self._matrix = entries, self._pattern().matrix(self._scaled(entries))
        if self._pull:
            diagonal = diagonal.copy()
            diagonal[: self.strategies] += share * self._pull[1] * (self.units * self.weights)[: self.strategies]
        held = self.is_frozen if held is None else held | self.is_frozen
        return Factors(self._matrix[1], diagonal, share if abs(share) > 1e-12 else 1e-12, held)

    def _scaled(self, entries: Floats) -> Floats:
        if self._all_scales is None:
            return entries
        if self._entry_scales is None:
            self._entry_scales = self.conditions.jacobian.scales(*self._all_scales)
        return entries * self._entry_scales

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
            has_pivot = jacobian.has_diagonal.copy()
            has_pivot[: self.size] |= np.isfinite(self.lower) | np.isfinite(self.upper)
            cache["pattern"] = Pattern(
                jacobian.width, jacobian.rows, jacobian.columns, has_pivot, self.problem.owner, jacobian.auxiliaries
            )
        pattern = cache["pattern"]
        assert isinstance(pattern, Pattern)
        return pattern
