"""A Program with numbers for its params: the NumPy callables that the methods work with."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gamec.compiler.graph.evaluation import Binding, Externs, scatter
from gamec.compiler.graph.nodes import Node, Operand
from gamec.compiler.problem.discrete import Allowed
from gamec.compiler.problem.program import Program
from gamec.compiler.problem.regions import Regions
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Declaration, Model, Table
from gamec.grammar.errors import GameError


class Problem:
    """Points may have leading axes. `duals` holds every multiplier, and matters only to models that use dual(...).

    `lower` and `upper` are the tightest box around the strategy sets. `start` is NaN where the model gives none.
    """

    def __init__(self, program: Program, binding: Binding) -> None:
        self.program, self.binding, self.model = program, binding, program.model
        self.size, self.players, self.rows, self.owner = (
            program.x.size,
            program.players,
            program.duals.size,
            program.owner,
        )
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.start = np.full(self.size, np.nan)
        self.regions: list[Regions] = []
        self.cache: dict[str, Any] = {}  # for analyses of these numbers and bounds
        for declaration in self.model.declarations:
            self._read_bounds(declaration)
        self.is_discrete = program.is_discrete
        if self.is_discrete.any():
            self._tighten_bounds()
        self.declared_box = self.lower, self.upper  # as it is before `with_bounds`
        self._check_constants()
        self.weights = self._constant(program.weights)
        if not (valid := (self.weights > 0) & np.isfinite(self.weights)).all():
            player = int(np.argmin(valid))
            message = f"the weight of {self.model.player_name(player)} must be positive and finite"
            raise GameError(message, self.model.family_of(player).place)

    @classmethod
    def compile(cls, model: Model, data: Data, externs: Externs | None = None) -> Problem:
        return cls(Program(model, data), Binding(data, externs or {}))

    def with_values(self, given: Mapping[Table, Floats]) -> Problem:
        """New values for params that do not decide the model's structure."""
        binding = self.binding.replacing(given)
        if not self.program.box_params.isdisjoint(given):
            problem = Problem(self.program, binding)
            problem.is_discrete = self.is_discrete
            return problem
        problem = self.with_bounds(*self.declared_box)
        problem.binding = binding
        problem._check_constants()
        return problem

    def with_bounds(self, lower: Floats, upper: Floats) -> Problem:
        """The same game on another box; equal bounds freeze a variable."""
        problem = copy.copy(self)
        problem.lower, problem.upper, problem.cache = lower, upper, {}
        return problem

    def with_losses(self, losses: Operand) -> Problem:
        """The same strategy sets and rows with other losses. The model's own formulas no longer describe them."""
        problem = self.with_bounds(self.lower, self.upper)
        problem.program = self.program.with_losses(losses)
        return problem

    def relaxed(self) -> Problem:
        """The same numbers, with every variable real."""
        problem = self.with_bounds(self.lower, self.upper)
        problem.is_discrete = np.zeros(self.size, dtype=bool)
        return problem

    def holding(self, x: Floats, held: Bools | None = None) -> Problem:
        """With these variables, by default the discrete ones, frozen at x."""
        held = self.is_discrete if held is None else held
        return self.with_bounds(np.where(held, x, self.lower), np.where(held, x, self.upper)) if held.any() else self

    def rounded(self, x: Floats) -> Floats:
        """Each discrete entry at its nearest allowed value within the bounds; the lower one of two."""
        if not self.is_discrete.any():
            return np.array(x, dtype=np.float64)
        inside = np.clip(x, self._allowed.at_least(self.lower), self._allowed.at_most(self.upper))
        below, above = self._allowed.at_most(inside), self._allowed.at_least(inside)
        with np.errstate(invalid="ignore"):
            return np.where(self.is_discrete, np.where(inside - below <= above - inside, below, above), x)

    def nearest_values(self, positions: Ints, values: Floats) -> Floats:
        """Like `rounded`, for one value of the variable at each position."""
        if len(at := np.flatnonzero(self.is_discrete[positions])):
            values, points = values.copy(), np.broadcast_to(values[at, None], (len(at), self.size))
            values[at] = self.rounded(points)[np.arange(len(at)), positions[at]]
        return values

    def neighbour(self, x: Floats, direction: int | Ints) -> Floats:
        """Each discrete entry at its next allowed value above, for 1, or below, for -1, if the bounds leave one."""
        if not self.is_discrete.any():
            return np.array(x, dtype=np.float64)
        above = self._allowed.at_least(np.maximum(np.nextafter(x, np.inf), self.lower))
        below = self._allowed.at_most(np.minimum(np.nextafter(x, -np.inf), self.upper))
        found = np.where(np.asarray(direction) > 0, above, below)
        is_there = np.isfinite(found) & (found >= self.lower) & (found <= self.upper)
        return np.where(self.is_discrete & is_there & (np.asarray(direction) != 0), found, x)

    def values_of(self, position: int) -> Floats | None:
        """The listed values of a variable that lie within its bounds, ascending; None if it has no list."""
        values = self._allowed.list_of(position) if self.is_discrete[position] else None
        return None if values is None else values[(values >= self.lower[position]) & (values <= self.upper[position])]

    def _tighten_bounds(self) -> None:
        self._allowed = Allowed(self.model, self.binding.data)
        lower, upper = self._allowed.tightened(self.lower, self.upper)
        for declaration in self.model.declarations:
            if (empty := (lower > upper)[declaration.positions]).any():
                j = int(declaration.positions[np.argmax(empty)])
                name, bounds = self.model.variable_name(j), f"[{self.lower[j]:g}, {self.upper[j]:g}]"
                raise GameError(f"no value that {name} may take lies within its bounds {bounds}", declaration.place)
        self.lower, self.upper = lower, upper

    def _check_constants(self) -> None:
        """So that a bad subscript or an overflow is an error now, and not in the middle of a run."""
        for node in self.program.constants:
            self.binding.constant(node)

    def _constant(self, operand: Operand) -> Floats:
        return operand.take(self.binding.constant(operand.node))

    def _read_bounds(self, declaration: Declaration) -> None:
        data, at, place = self.binding.data, declaration.positions, declaration.place
        for array, expr in (
            (self.lower, declaration.lower),
            (self.upper, declaration.upper),
            (self.start, declaration.start),
        ):
            if expr is not None:
                array[at] = data.checked(expr, declaration.frame, place)
        if declaration.region != "box":
            family = declaration.family
            extents = data.checked(declaration.extent, family.frame, place)
            if not (np.isfinite(extents) & (extents >= 0)).all():
                raise GameError(f"the size of a {declaration.region} must be finite and not negative", place)
            regions = Regions(declaration.region, at, self.owner[at] - family.offset, extents)
            self.regions.append(regions)
            self.lower[at] = np.maximum(self.lower[at], 0.0 if regions.kind == "simplex" else -extents[regions.groups])
            self.upper[at] = np.minimum(self.upper[at], extents[regions.groups])
        lower, upper = self.lower[at], self.upper[at]
        if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            row = int(np.argmax(empty))
            name = self.model.variable_name(int(at[row]))
            raise GameError(f"the bounds of {name} are empty: [{lower[row]:g}, {upper[row]:g}]", place)
        if np.isinf(self.start[at]).any():
            raise GameError("a start must be finite", place)

    def inputs(self, x: Floats, duals: Floats | None = None, w: Floats | None = None) -> dict[Node, Floats]:
        program = self.program
        return {
            program.x: x,
            program.duals: np.zeros(self.rows) if duals is None else duals,
            program.w: x if w is None else w,
        }

    def losses(self, x: Floats, duals: Floats | None = None) -> Floats:
        """Each player's loss, unweighted."""
        return self.program.loss_function(self.binding, self.inputs(x, duals))

    def deviation_losses(self, x: Floats, w: Floats, duals: Floats | None = None) -> Floats:
        """Each player's loss if it alone moves to its part of w. Φ(x, w) is `weights` times these."""
        return self.program.deviation_function(self.binding, self.inputs(x, duals, w))

    def field(self, x: Floats, duals: Floats | None = None) -> Floats:
        """F(x): each player's own gradient of its weighted loss; a subgradient at a kink."""
        return self.program.field(self.binding, self.inputs(x, duals))

    def deviation_field(self, x: Floats, w: Floats, duals: Floats | None = None) -> Floats:
        """The gradient of Φ(x, w) by w."""
        return self.program.deviation_field(self.binding, self.inputs(x, duals, w))

    def stationarity(self, x: Floats, duals: Floats) -> Floats:
        """Each player's own gradient of its weighted Lagrangian; a private multiplier counts times that weight."""
        return self.program.stationarity(self.binding, self.inputs(x, duals))

    def constraints(self, x: Floats, duals: Floats | None = None) -> Floats:
        """g(x) for every row, the equations of simplices and balls among them."""
        return self.program.constraint_function(self.binding, self.inputs(x, duals))

    def constraint_matrix(self, x: Floats, duals: Floats | None = None) -> Any:
        """The Jacobian of `constraints` by all of x, as a SciPy CSR array."""
        values = self.program.constraint_function.plan.run(self.binding, self.inputs(x, duals))
        return self.program.constraint_jacobian.matrix(values, self.binding)

    def violations(self, constraints: Floats) -> Floats:
        """How far each row is from holding; infinite where it is undefined."""
        excess = np.where(self.program.is_equality, np.abs(constraints), np.maximum(constraints, 0.0))
        return np.where(np.isnan(excess), np.inf, excess)

    def payoffs(self, x: Floats, duals: Floats | None = None) -> Floats:
        """Each objective as it is written."""
        return self.signs * self.losses(x, duals) + self._constant(self.program.payoff_offsets)

    def values(self, x: Floats, duals: Floats | None = None) -> list[Floats]:
        """The entries of each reported let."""
        found = self.program.value_plan.run(self.binding, self.inputs(x, duals))
        return [value.take(found[value.node]) for value in self.program.values]

    @cached_property
    def signs(self) -> Floats:
        return np.concatenate([np.full(f.layout.size, -1.0 if f.maximize else 1.0) for f in self.model.families])

    def by_player(self, values: Floats) -> Floats:
        """Sums a value for each variable over each player's variables."""
        return scatter(values, self.owner, self.players)

    def owners_of(self, chosen: Bools) -> Bools:
        """For each player, whether any of its variables is chosen."""
        return np.bincount(self.owner[chosen], minlength=self.players) > 0

    def project(self, x: Floats) -> Floats:
        """The nearest point of the boxes, simplices and balls."""
        result = np.clip(x, self.lower, self.upper)
        for regions in self.regions:
            at = regions.positions
            result[..., at] = regions.project(x[..., at], self.lower[at], self.upper[at])
        return result

    def row_name(self, row: int) -> str:
        dual = next(c.dual for c in self.model.constraints if row < c.dual.span.stop)
        return dual.layout.name_at(dual.name, row - dual.offset)
