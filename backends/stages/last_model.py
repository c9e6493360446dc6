"""The last stage as a model of its own, in which all move at once. Variables, rows and players keep their numbers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from gamec.compiler.problem.program import Program
from gamec.dsl import terms as t
from gamec.dsl.array_types import Bools
from gamec.dsl.model import Constraint, Declaration, Family, Model, Stages, Table
from gamec.dsl.sets import Layout


def last_model(program: Program, last: int) -> Model:
    """Earlier movers want nothing, and their rows always hold.

    What a player of the last stage chose earlier passes to one more player, so that it is data like any other move.
    """
    model, stages = program.model, program.model.stages
    moves_last = np.bincount(program.owner[stages.of_variable == last], minlength=program.players) > 0
    families = {
        family: family if moves_last[family.span].any() else replace(family, kind="player", objective=sympy.S.Zero)
        for family in model.families
    }
    history = Family("history", "player", model.families[0].place, (), (), Layout([]), offset=program.players)
    is_past = (stages.of_variable < last) & moves_last[program.owner]
    parts = {
        d: _split(replace(d, family=families[d.family]), is_past[d.positions], history) for d in model.declarations
    }

    def kept(c: Constraint) -> Constraint:
        region = parts[c.region][0] if c.region and parts[c.region][0].region != "box" else None
        c = replace(c, family=c.family and families[c.family], region=region)
        return _without_rows(c, stages.of_row[c.dual.span] < last)

    return replace(
        model,
        families=[*families.values(), *[history] * bool(is_past.any())],
        declarations=[part for pieces in parts.values() for part in pieces],
        constraints=[kept(constraint) for constraint in model.constraints],
        stages=Stages.single(model.size, len(stages.of_row)),
    )


def _marked(table: Table, marks: Bools, subscripts: tuple[t.Expr, ...]) -> t.Condition:
    flags = Table(f"{table.name}.earlier", "param", table.place, table.layout, data=marks.astype(np.float64))
    return t.Compare(t.Text(">"), flags.at(*subscripts), sympy.S.Zero)


def _split(declaration: Declaration, is_past: Bools, history: Family) -> list[Declaration]:
    if not is_past.any():
        return [declaration]
    family, clauses = declaration.family, declaration.clauses
    box = replace(declaration, region="box", extent=sympy.S.One)
    if is_past.all():
        return [replace(box, family=history, clauses=(*family.clauses, *clauses))]
    marks = np.zeros(declaration.table.layout.size, dtype=bool)
    marks[declaration.entries] = is_past
    past = _marked(declaration.table, marks, declaration.subscripts)

    def part(owner: Family, chosen: Bools, written: tuple[t.Clause, ...]) -> Declaration:
        rows = np.flatnonzero(chosen)
        return replace(box, family=owner, clauses=written, frame=box.frame.take(rows), entries=box.entries[rows])

    return [
        part(family, ~is_past, (*clauses, t.Where(t.Not(past)))),
        part(history, is_past, (*family.clauses, *clauses, t.Where(past))),
    ]


def _without_rows(constraint: Constraint, is_earlier: Bools) -> Constraint:
    if not is_earlier.any():
        return constraint
    if is_earlier.all() and not constraint.is_read:
        return replace(constraint, expr=sympy.S.NegativeOne, is_equality=False)
    # A row that holds with equality allows any multiplier, as one that later players read must be allowed.
    holding = sympy.S.Zero if constraint.is_equality or constraint.is_read else sympy.S.NegativeOne
    earlier = _marked(constraint.dual, is_earlier, constraint.dual.indices)
    return replace(constraint, expr=t.Choice(earlier, holding, constraint.expr))
