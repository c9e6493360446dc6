"""Convexity of continuum and countable constraints, with their index as one more ranged constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.convexity.players import proved_rows, ranges_of
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation
from gamec.compiler.graph.lowering import Lowering
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED, Program
from gamec.dsl import terms as t
from gamec.dsl.array_types import Bools
from gamec.dsl.model import Constraint, Frame
from gamec.grammar.errors import GameError

_MAX_PAIRS = 100_000


@dataclass
class SemiInfiniteVerdicts:
    """For all the rows and players: True also for those that have nothing to do with such a constraint."""

    affine: Bools
    convex: Bools
    own_convex: Bools  # in the variables of each player whom the row binds
    players: Bools


class _OpenLowering(Lowering):
    """Lowers a constraint with each of its semi_infinite indices as an input."""

    def __init__(self, problem: Problem, constraint: Constraint) -> None:
        super().__init__(problem.model, problem.binding.data)
        self.x, self.duals = problem.program.x, problem.program.duals
        self.indices = {index: g.Input(1, index.name) for index in t.bound_indices(constraint.semi_infinite)}

    def is_constant(self, expr: t.Expr) -> bool:
        return t.free_indices(expr).isdisjoint(self.indices) and super().is_constant(expr)

    def lower(self, expr: t.Expr, frame: Frame) -> g.Operand:
        if isinstance(expr, t.Index) and expr in self.indices:
            return g.Operand(self.indices[expr], np.zeros(frame.size, dtype=np.intp))
        tests = (
            [expr.args[0]]
            if isinstance(expr, t.Choice | t.Pick)
            else expr.args[1:]
            if isinstance(expr, t.Entry | t.Reduction)
            else []
        )
        if any(not t.free_indices(test).isdisjoint(self.indices) for test in tests):
            raise GameError("the index decides the form of this constraint")
        return super().lower(expr, frame)


class _Family:
    """The structure of one constraint: jointly, and as each player sees it."""

    def __init__(self, problem: Problem, constraint: Constraint) -> None:
        program, lowering = problem.program, _OpenLowering(problem, constraint)
        rows = lowering.statement(constraint.expr, constraint.frame, constraint.place)
        self.indices, self.joint = lowering.indices, Expansion([rows], program.x)
        self.entries, self.players = _bound_players(program, constraint)
        moved = Deviation(program.x, program.w, program.owner, program.players, [(rows.at(self.entries), self.players)])
        self.own = Expansion(moved.outputs, program.w)


def _bound_players(program: Program, constraint: Constraint) -> tuple[np.ndarray, np.ndarray]:
    owners = program.row_owner[constraint.dual.span]
    if not (owners == SHARED).any():
        return np.arange(len(owners)), owners
    if len(owners) * program.players > _MAX_PAIRS:
        raise GameError("too many players share this constraint")
    return np.divmod(np.arange(len(owners) * program.players), program.players)


def _index_range(problem: Problem, constraint: Constraint, clause: t.Clause) -> Interval:
    ends = [-np.inf, np.inf]
    for k, end in enumerate(clause.args[1:]):
        if t.free_indices(end).isdisjoint(t.bound_indices(constraint.semi_infinite)):
            values = problem.binding.data.checked(end, constraint.frame, constraint.place)
            ends[k] = values.max() if k else values.min()
    return Interval(np.array(ends[:1]), np.array(ends[1:]))


def convex_semi_infinite(problem: Problem) -> SemiInfiniteVerdicts:
    if "convex semi_infinite" not in problem.cache:
        found = SemiInfiniteVerdicts(*(np.ones(size, dtype=bool) for size in (*[problem.rows] * 3, problem.players)))
        for constraint in problem.program.semi_infinite:
            if constraint.dual.layout.size:
                _judge(problem, constraint, found)
        problem.cache["convex semi_infinite"] = found
    verdicts: SemiInfiniteVerdicts = problem.cache["convex semi_infinite"]
    return verdicts


def _judge(problem: Problem, constraint: Constraint, found: SemiInfiniteVerdicts) -> None:
    program, span = problem.program, constraint.dual.span
    families = program.cache.setdefault("semi_infinite families", {})
    try:
        if constraint not in families:
            families[constraint] = _Family(problem, constraint)
    except GameError:
        found.affine[span] = found.convex[span] = found.own_convex[span] = False
        found.players[slice(None) if program.row_owner[span.start] == SHARED else program.row_owner[span]] = False
        return
    family: _Family = families[constraint]
    clauses = [clause for clause in constraint.semi_infinite if isinstance(clause, t.Continuum | t.Countable)]
    boxes: dict[g.Node, Interval] = {
        family.indices[clause.indices[0]]: _index_range(problem, constraint, clause) for clause in clauses
    }
    ranges, is_equality = Ranges(problem.binding, {**ranges_of(problem).boxes, **boxes}), program.is_equality[span]
    found.affine[span] = family.joint.degrees(family.joint.outputs[0]) <= 1
    found.convex[span] = proved_rows(Prover(family.joint, ranges), family.joint.outputs[0], is_equality)
    failed = ~proved_rows(Prover(family.own, ranges), family.own.outputs[0], is_equality[family.entries])
    found.players[family.players[failed]] = False
    found.own_convex[span.start + family.entries[failed]] = False
