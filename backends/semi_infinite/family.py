"""One continuum or countable constraint as a function g(x, index), with its slopes and its bounds over boxes.

An index is a member, which fixes every integer and label, and a point u of the unit cube for the real numbers.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gamec.backends.core.scales import SIZE, Neighbourhood, typical_change
from gamec.backends.semi_infinite.members import Members, Unlisted
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation
from gamec.compiler.graph.evaluation import Binding, Function
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.lowering import Lowering
from gamec.compiler.graph.rounding import rounding_errors, usable
from gamec.compiler.problem.problem import Problem
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.functions import apply
from gamec.dsl.model import Constraint, Frame
from gamec.grammar.errors import GameError

FARTHEST = 1e12  # where an endless interval is cut off
_ENTRIES_AT_ONCE = 2_000_000
_PILOT, _LONGEST_PREFIX = 16, 100_000
_NUDGE = 2.0**-40
_MOVES = 5
_ULPS = 4


@dataclass
class Indices:
    members: Ints
    u: Floats  # one row for each

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, chosen: Any) -> Indices:
        return Indices(self.members[chosen], self.u[chosen])

    def __add__(self, other: Indices) -> Indices:
        return Indices(np.concatenate([self.members, other.members]), np.concatenate([self.u, other.u]))

    def distinct(self) -> Indices:
        return self[np.sort(np.unique(np.column_stack([self.members, self.u]), axis=0, return_index=True)[1])]


@dataclass
class Position:
    """Where the constraint is looked at. With `w`, each row's owner has moved to its part of w."""

    x: Floats
    duals: Floats | None = None
    w: Floats | None = None


def ranks(groups: Ints) -> Ints:
    """How many earlier entries each entry's group has."""
    order = np.argsort(groups, kind="stable")
    result = np.empty(len(groups), dtype=np.intp)
    result[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return result


class _Lowering(Lowering):
    """A real index is an operand with an entry for each member, and its column in a frame holds member numbers."""

    reals: dict[t.Index, g.Operand]

    def is_constant(self, expr: t.Expr) -> bool:
        return super().is_constant(expr) and not any(index.is_continuous for index in t.free_indices(expr))

    def lower(self, expr: t.Expr, frame: Frame) -> g.Operand:
        if isinstance(expr, t.Index) and expr.is_continuous and frame.size:
            return self.reals[expr].at(frame.columns[expr].astype(np.intp))
        return super().lower(expr, frame)


class Family:
    """The inequalities sign * expr <= 0. An equality is two families."""

    def __init__(self, problem: Problem, constraint: Constraint, sign: int, members: Members) -> None:
        self.problem, self.constraint, self.members, self.size = problem, constraint, members, members.frame.size
        self.expr = sign * constraint.expr
        self.clauses = [clause for clause in constraint.semi_infinite if isinstance(clause, t.Continuum)]
        self.dimension = len(self.clauses)
        self.rows: Ints = constraint.dual.offset + members.origins
        self.is_private = bool((problem.program.row_owner[self.rows] >= 0).all())
        self.endless: list[t.Index] = []
        self._binding = Binding(problem.binding.data, problem.binding.externs)
        self._lowering = lowering = _Lowering(problem.model, problem.binding.data)
        self._w = g.Input(problem.size, "w")
        self._u = [g.Input(self.size, "u") for _ in self.clauses]
        numbers = np.arange(self.size, dtype=np.float64)
        self._frame = Frame(self.size, members.frame.columns | {clause.args[0]: numbers for clause in self.clauses})
        lowering.reals = {}
        self._lengths: list[g.Operand] = []
        for clause, u in zip(self.clauses, self._u, strict=True):
            lowering.reals[clause.args[0]] = self._real(clause, u)
        self._function = Function(lowering.statement(self.expr, self._frame, constraint.place))
        for node in self._function.plan.constants:
            self._binding.constant(node)
        self.cost = sum(node.size for node in self._function.plan.nodes if node.size >= self.size) + 1
        self._first_scales: Floats | None = None
        self.seeds = self.none  # narrow peaks that a global search has met

    def _real(self, clause: t.Continuum, u: g.Input) -> g.Operand:
        low, high = (self._lowering.statement(end, self._frame, self.constraint.place) for end in clause.args[1:])
        a, b, share = map(argument, range(3))
        formula = a + share * (b - a)
        if low.node.is_constant and high.node.is_constant:
            ends = [end.take(self._binding.constant(end.node)) for end in (low, high)]
            if np.isinf(ends).any():
                self.endless.append(clause.args[0])
                low, high = (g.Literal(np.arcsinh(np.clip(end, -FARTHEST, FARTHEST))).whole for end in ends)
                formula = apply("sinh", formula)
            if (ends[0] > ends[1]).all() and self.size:
                message = f"the interval [{ends[0][0]:g}, {ends[1][0]:g}] is empty; write the smaller end first"
                raise GameError(message, self.constraint.place)
            if (ends[0] <= ends[1]).all():
                return g.mapped(formula, [low, high, u.whole], self.size)
        self._lengths.append(g.mapped(b - a, [low, high], self.size))
        return g.mapped(formula, [low, high, u.whole], self.size)

    @property
    def none(self) -> Indices:
        return Indices(np.empty(0, dtype=np.intp), np.empty((0, self.dimension)))

    def for_all(self, u: Floats) -> Indices:
        """Each of these points with every member; the members change fastest."""
        return Indices(np.tile(np.arange(self.size), len(u)), np.repeat(u, self.size, axis=0))

    @cached_property
    def deviating(self) -> Family:
        """The same private rows after their owners' own moves to `Position.w`."""
        program = self.problem.program
        roots = [(self._function.output, program.row_owner[self.rows])]
        moved = Deviation(self._lowering.x, self._w, program.owner, program.players, roots).outputs[0]
        family = copy.copy(self)
        family._function = Function(moved)
        family.__dict__.pop("_slopes", None)
        return family

    def _inputs(self, at: Position) -> dict[g.Node, Floats]:
        duals = np.zeros(self.problem.rows) if at.duals is None else at.duals
        return {self._lowering.x: at.x, self._lowering.duals: duals, self._w: at.x if at.w is None else at.w}

    def _layers(self, members: Ints, most: int | None = None) -> Iterator[tuple[Any, Any, Ints, int]]:
        """Packs indices into arrays with a column for each member: which indices, their places, and the height."""
        count, most = len(members), most or max(1, _ENTRIES_AT_ONCE // self.cost)
        if not self.dimension:
            layers = np.zeros(count, dtype=np.intp)
        else:
            layers = np.arange(count) if self.size == 1 else ranks(members)
        height = int(layers.max(initial=-1)) + 1
        for first in range(0, height, most):
            chosen = slice(None) if height <= most else np.flatnonzero((layers >= first) & (layers < first + most))
            yield chosen, layers[chosen] - first, members[chosen], min(most, height - first)

    def _packed(self, u: Floats, layers: Ints, members: Ints, height: int) -> dict[g.Node, Floats]:
        packed = np.full((self.dimension, height, self.size), 0.5)
        packed[:, layers, members] = u.T
        return dict(zip(self._u, packed, strict=True))

    def _evaluate(self, function: Function, at: Position, indices: Indices, noise: bool = False) -> Floats:
        result, output = np.empty(len(indices)), function.output
        if not self.dimension and not noise:
            return function(self._binding, self._inputs(at))[indices.members]
        for chosen, layers, members, height in self._layers(indices.members):
            inputs = self._inputs(at) | self._packed(indices.u[chosen], layers, members, height)
            values: dict[g.Node, Floats] = function.plan.run(self._binding, inputs)
            if noise:
                values = rounding_errors(function.plan, values, self._binding, exact_inputs=True)
            result[chosen] = np.broadcast_to(output.take(values[output.node]), (height, self.size))[layers, members]
        return result

    @cached_property
    def _length_functions(self) -> list[Function]:
        return [Function(length) for length in self._lengths]

    def values(self, at: Position, indices: Indices) -> Floats:
        """+inf where g is undefined, -inf where an interval is empty. An index at a lone 0/0 is moved off it."""
        values = self._evaluate(self._function, at, indices)
        if len(bad := np.flatnonzero(~np.isfinite(values))) and self.dimension:
            moved = Indices(indices.members[bad], indices.u[bad] + np.where(indices.u[bad] < 0.5, _NUDGE, -_NUDGE))
            values[bad] = self._evaluate(self._function, at, moved)
            indices.u[bad] = np.where(np.isfinite(values[bad, None]), moved.u, indices.u[bad])
        values[np.isnan(values)] = np.inf
        for length in self._length_functions:
            values[self._evaluate(length, at, indices) < 0] = -np.inf
        return values

    def noise(self, at: Position, indices: Indices) -> Floats:
        """The rounding error of computing g."""
        return _ULPS * usable(self._evaluate(self._function, at, indices, noise=True))

    def scales(self, at: Position, indices: Indices, values: Floats) -> Floats:
        """The typical change that a small move makes to g, as `scales.measure` has it for a finite row."""
        point, is_known = at.x if at.w is None else at.w, np.isfinite(values)
        near = Neighbourhood(self.problem, np.clip(point, self.problem.lower, self.problem.upper), np.empty(0))

        def changes(radii: Floats, rng: np.random.Generator) -> Floats:
            places = [Position(at.x + moved - point, at.duals, moved) for moved in near.sample(radii, rng)[0]]
            return np.where(
                is_known, np.abs([self._evaluate(self._function, p, indices) - values for p in places]), 0.0
            )

        return SIZE * typical_change(changes, _MOVES, 1)

    def first_scales(self, at: Position) -> Floats:
        """Every member's scale at the first point that was asked about: enough to compare their sizes."""
        if self._first_scales is None:
            indices = self.for_all(np.full((1, self.dimension), 0.5))
            self._first_scales = self.scales(at, indices, self.values(at, indices))
        return self._first_scales

    def tangents(self, at: Position, indices: Indices) -> Any:
        """The gradients by x, as the rows of a SciPy CSR array."""
        from scipy.sparse import vstack

        if self._steady_tangents is not None:
            return self._steady_tangents[indices.members]
        blocks, order = [], []
        for chosen, layers, members, _ in self._layers(indices.members, most=1):
            packed = {node: u[0] for node, u in self._packed(indices.u[chosen], layers, members, 1).items()}
            values = self._function.plan.run(self._binding, self._inputs(at) | packed)
            blocks.append(self._jacobian.matrix(values, self._binding)[members])
            order.append(np.arange(len(indices))[chosen])
        return blocks[0] if len(blocks) == 1 else vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]

    @cached_property
    def _steady_tangents(self) -> Any:
        if self.dimension or not self._jacobian.is_steady:
            return None
        values = self._function.plan.run(self._binding, self._inputs(Position(np.zeros(self.problem.size))))
        return self._jacobian.matrix(values, self._binding)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian([self._function.output], [self._lowering.x])

    @cached_property
    def is_common(self) -> bool:
        """Whether the rows are one set for all: no rival's variable, fixed(...) or dual(...) shifts them."""
        program, (members, columns) = self.problem.program, self.pattern()
        if any(isinstance(node, g.Fixed) or node is self._lowering.duals for node in self._function.plan.nodes):
            return False
        owners, holders = program.row_owner[self.rows[members]], program.owner[columns]
        return bool(np.where(owners < 0, ~program.is_price[holders], owners == holders).all())

    def pattern(self) -> tuple[Ints, Ints]:
        """Each member with each variable that it holds."""
        indices = self.for_all(np.full((1, self.dimension), 0.5))
        members, columns = self.tangents(Position(np.ones(self.problem.size)), indices).tocoo().coords
        return members, columns

    @cached_property
    def _slopes(self) -> list[g.Operand] | None:
        """The derivatives by u, if they tell the whole of how g changes with it."""
        nodes = self._function.plan.nodes
        varying = g.downstream(nodes, self._u)
        if any(isinstance(node, g.Extern) or (isinstance(node, g.Fixed) and node in varying) for node in nodes):
            return None
        return [gradient([(self._function.output, g.filled(1.0, self.size))], u) for u in self._u]

    @property
    def has_bounds(self) -> bool:
        return self._slopes is not None

    def enclose(self, at: Position, members: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """Over each box of u: an upper bound on g, and lower and upper bounds on its slopes."""
        from gamec.compiler.intervals.arithmetic import Interval
        from gamec.compiler.intervals.ranges import Ranges

        assert self._slopes is not None
        upper, slopes = np.empty(len(members)), np.empty((2, *low.shape))
        points = {node: Interval.point(value) for node, value in self._inputs(at).items()}
        for chosen, layers, columns, height in self._layers(members, max(1, _ENTRIES_AT_ONCE // (8 * self.cost))):
            lows, highs = (self._packed(ends[chosen], layers, columns, height) for ends in (low, high))
            ranges = Ranges(self._binding, points | {u: Interval(lows[u], highs[u]) for u in self._u})
            found = [ranges.take(operand) for operand in (self._function.output, *self._slopes, *self._lengths)]
            ends = np.array(
                [[np.broadcast_to(e, (height, self.size))[layers, columns] for e in (f.lo, f.hi)] for f in found]
            )
            is_empty = (ends[1 + self.dimension :, 1] < 0).any(axis=0)
            upper[chosen] = np.where(is_empty, -np.inf, ends[0, 1])
            slopes[:, chosen] = ends[1 : 1 + self.dimension].transpose(1, 2, 0)
            # A slope must not lead the search to a face of the box that is outside the index set.
            is_cut = np.asarray((ends[1 + self.dimension :, 0] < 0).any(axis=0))
            size = np.abs(slopes[:, chosen]).max(axis=0)
            slopes[:, chosen] = np.where(is_cut[:, None], np.array([-size, size]), slopes[:, chosen])
        return upper, slopes[0], slopes[1]

    def columns(self, indices: Indices) -> dict[t.Index, Floats]:
        """The value of each of the model's indices."""
        nowhere = Position(np.zeros(self.problem.size))
        reals = {
            index: self._evaluate(Function(real), nowhere, indices) for index, real in self._lowering.reals.items()
        }
        return self.members.frame.take(indices.members).columns | reals


def families_of(problem: Problem) -> list[Family]:
    if "families" not in problem.cache:
        found = [
            _with_prefix(problem, constraint, sign)
            for constraint in problem.program.semi_infinite
            for sign in ((1, -1) if constraint.is_equality else (1,))
            if constraint.dual.layout.size
        ]
        problem.cache["families"] = [family for family in found if family.size]
    families: list[Family] = problem.cache["families"]
    return families


def _with_prefix(problem: Problem, constraint: Constraint, sign: int) -> Family:
    """A countable index runs as far as a fixed amount of work allows, and stops short of overflow."""
    clauses = Unlisted(problem.binding.data, constraint)
    pilot = Family(problem, constraint, sign, clauses.members(_PILOT, far=False))
    if not clauses.countable:
        return pilot
    work = 20_000 if pilot.dimension else 2_000_000
    prefix = int(np.clip(_PILOT * (work / pilot.cost) ** (1 / clauses.growth), _PILOT, _LONGEST_PREFIX))
    prefix = prefix if prefix < 100 else int(str(prefix)[0]) * 10 ** (len(str(prefix)) - 1)
    far = clauses.growth == len(clauses.countable) <= 2
    while prefix >= _PILOT:
        try:
            return Family(problem, constraint, sign, clauses.members(prefix, far))
        except GameError as error:
            if "overflows" not in error.message:
                raise
        prefix, far = prefix if far else prefix // 2, False
    return pilot
