"""The points that `--all` lists and that a leader chooses from: the players' KKT conditions, within some limits."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gamec.backends.mcp.complementarity import multiplier_floor
from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding, Values
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.conditions import Conditions
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats


def dense_matrix(jacobian: Jacobian, values: Values, binding: Binding) -> Floats:
    """`Jacobian.matrix` for small problems, where making a sparse array would take most of the time."""
    (height, width), columns = jacobian.shape, jacobian.width
    keys, size = jacobian.rows * columns + jacobian.columns, (height + jacobian.auxiliaries) * columns
    whole = np.bincount(keys, jacobian.entries(values, binding), size).astype(np.float64).reshape(-1, columns)
    if not jacobian.auxiliaries:
        return whole
    response = np.linalg.solve(whole[height:, width:], whole[height:, :width])
    return whole[:height, :width] - whole[:height, width:] @ response


def with_objective(problem: Problem, constraints: g.Operand, objective: g.Operand) -> Conditions:
    """The players' conditions on other constraint rows, with an objective as one row more."""
    program = problem.program
    rows = g.stacked([constraints, objective])
    return Conditions(program.x, program.duals, program.losses, program.stationarity.output, rows)


class Evaluation(NamedTuple):
    field: Floats
    loss: float
    values: Values


class System:
    """In z = (strategies, multipliers, kinks), each entry with its row of the field F.

    A paired entry is complementary to its row. A chosen one is free within its bounds. A limit is a constraint that
    binds no player: its multiplier is 0, and its row, the slack, must be 0 or at least 0.
    """

    def __init__(self, problem: Problem, conditions: Conditions, is_chosen: Bools, is_limit: Bools) -> None:
        self.problem, self.conditions, self.size = problem, conditions, conditions.size
        self.duals = conditions.spans[1]
        self.is_limit, self.is_equality = np.zeros(self.size, dtype=bool), np.zeros(self.size, dtype=bool)
        self.is_limit[self.duals] = is_limit
        self.is_equality[self.duals] = problem.program.is_equality
        floors = multiplier_floor(problem.program.is_equality)
        self.lower = np.concatenate([problem.lower, floors, conditions.inner_lower])
        self.upper = np.concatenate([_upper_bounds(problem), np.full(self.size - problem.size, np.inf)])
        self.lower[self.is_limit] = self.upper[self.is_limit] = 0.0
        self.is_paired = self.lower < self.upper
        self.is_paired[: problem.size] &= ~is_chosen
        self._has_objective = conditions.outputs[1].size > problem.rows
        self._rows = np.arange(self.size) + self._has_objective * (np.arange(self.size) >= self.duals.stop)

    @classmethod
    def of_game(cls, problem: Problem) -> System:
        is_system = problem.model.is_system
        return cls(
            problem, problem.program.conditions, np.full(problem.size, is_system), np.full(problem.rows, is_system)
        )

    def _split(self, rows: Floats) -> tuple[Floats, Floats]:
        return rows[self._rows], -rows[self.duals.stop] if self._has_objective else np.zeros(rows.shape[1:])

    def at(self, z: Floats) -> Evaluation:
        values = self.conditions.plan.run(self.problem.binding, self.conditions.inputs(z, {}))
        field, loss = self._split(self.conditions.residual(values))
        return Evaluation(field, float(loss), values)

    def slopes(self, at: Evaluation) -> tuple[Floats, Floats]:
        """The Jacobian of F, and the gradient of the objective."""
        return self._split(dense_matrix(self.conditions.jacobian, at.values, self.problem.binding))

    def rounding(self, at: Evaluation) -> Floats:
        return self._split(self.conditions.rounding(at.values, self.problem.binding))[0]

    @cached_property
    def is_linear_quadratic(self) -> bool:
        """Whether the formulas make F affine, and the objective quadratic."""
        conditions, z = self.conditions, g.Input(self.size, "z")
        if "degrees" not in conditions.solver_cache:
            spans = zip(conditions.unknowns, conditions.spans, strict=True)
            parts: dict[g.Node, g.Operand] = {node: z.whole.at(np.arange(self.size)[span]) for node, span in spans}
            expansion = Expansion(g.substituted(conditions.outputs, parts), z)
            conditions.solver_cache["degrees"] = np.concatenate([expansion.degrees(o) for o in expansion.outputs])
        field, loss = self._split(np.asarray(conditions.solver_cache["degrees"], dtype=np.float64))
        return bool((field[self.is_paired | self.is_limit] <= 1).all() and abs(loss) <= 2)


def _upper_bounds(problem: Problem) -> Floats:
    """Without those that a simplex implies, which would make each of its vertices degenerate."""
    upper = problem.upper.copy()
    for regions in problem.regions:
        at = regions.positions
        if regions.kind == "simplex":
            upper[at[(upper[at] >= regions.extents[regions.groups]) & (problem.lower[at] < upper[at])]] = np.inf
    return upper
