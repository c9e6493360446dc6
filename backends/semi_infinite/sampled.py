"""Finite games that stand for one with infinite constraints: at chosen indices, or at indices that move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from gamec.backends.semi_infinite.family import Family, Indices
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import Program
from gamec.dsl import model as m
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import spell
from gamec.dsl.sets import IndexSet, Layout


def index_values(family: Family, indices: Indices, position: int) -> dict[str, float | str]:
    """The values of the constraint's own semi_infinite indices, by name."""
    columns = family.columns(indices[position : position + 1])
    values = {index: float(columns[index][0]) for index in t.bound_indices(family.constraint.semi_infinite)}
    return {i.name: v if i.is_continuous else spell(v) if i.is_text else int(v) for i, v in values.items()}


def describe_index(family: Family, indices: Indices, position: int) -> str:
    """As in `cap[2] at t = 0.25`."""
    values = index_values(family, indices, position)
    place = ", ".join(f"{name} = {v:.8g}" if isinstance(v, float) else f"{name} = {v}" for name, v in values.items())
    return f"{family.problem.row_name(int(family.rows[indices.members[position]]))} at {place}"


class _Rows(Layout):
    def __init__(self, family: Family, indices: Indices, columns: dict[t.Index, Floats]) -> None:
        super().__init__([IndexSet("indices", tuple(columns.values()))])
        self._family, self._indices = family, indices

    def name_at(self, name: str, position: int) -> str:
        return describe_index(self._family, self._indices, position)


class _Lenient(Binding):
    """The search has seen each chosen row's value, and exp(-1 / t) at t = 0 is no error."""

    def constant(self, node: g.Node) -> Floats:
        if isinstance(node, g.Constant) and node not in self.constants:
            with np.errstate(all="ignore"):
                self.constants[node] = self.data.evaluate(node.expr, node.frame)
        return super().constant(node)


class _Builder:
    """The model's own variables, players and rows keep their numbers, and new ones follow them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, old = problem, problem.model
        idle = partial(replace, expr=sympy.S.NegativeOne, semi_infinite=(), is_equality=False)
        constraints = [idle(c) if c.semi_infinite else c for c in old.constraints]
        self._model = replace(
            old,
            constraints=constraints,
            variables=[*old.variables],
            declarations=[*old.declarations],
            families=[*old.families],
        )

    def add_rows(self, family: Family, layout: Layout, names: Sequence[t.Index], expr: t.Expr) -> None:
        old, offset = family.constraint, sum(c.dual.layout.size for c in self._model.constraints)
        dual = m.Table(old.name, "dual", old.place, layout, tuple(names), offset=offset)
        self._model.constraints.append(m.Constraint(dual, old.family, (), expr, is_equality=False))

    def add_moving_rows(self, family: Family, indices: Indices) -> None:
        """A new player chooses the real indices so as to break these rows, and the others take them as given."""
        model, place, slot = self._model, family.constraint.place, t.Index("slot")
        slots = IndexSet.range(0, len(indices) - 1)
        columns = family.members.frame.take(indices.members).columns | {slot: slots.columns[0]}
        chooser = m.Family(
            "index", "player", place, (), (), Layout([]), maximize=True, weight=sympy.S.One, offset=model.players
        )
        reals: dict[t.Expr, t.Expr] = {}
        for clause in family.clauses:
            table = m.Table(clause.args[0].name, "var", place, Layout([slots]), offset=model.size)
            frame = m.Frame(slots.size, columns)
            declaration = m.Declaration(table, chooser, place, (), (slot,), frame, np.arange(slots.size))
            low, high = (end.xreplace(reals) for end in clause.args[1:])
            if clause.args[0] in family.endless:
                declaration.lower, declaration.upper, reals[clause.args[0]] = low, high, table.at(slot)
            else:
                declaration.lower, declaration.upper = sympy.S.Zero, sympy.S.One
                reals[clause.args[0]] = low + table.at(slot) * (high - low)
            model.variables.append(table)
            model.declarations.append(declaration)
        rows = _Rows(family, indices, columns)
        chooser.objective = t.SumOver(family.expr.xreplace(reals), t.Over(t.handle_of(rows.axes[0]), *columns))
        model.families.append(chooser)
        self.add_rows(family, rows, list(columns), family.expr.xreplace({i: t.Fixed(e) for i, e in reals.items()}))

    def finish(self) -> Problem:
        old = self._problem
        new = Problem(Program(self._model, old.binding.data), _Lenient(old.binding.data, old.binding.externs))
        new.lower[: old.size], new.upper[: old.size] = old.lower, old.upper
        return new


def sampled(problem: Problem, families: Sequence[Family], samples: Sequence[Indices], moving: bool = False) -> Problem:
    """The game with each family's rows at these indices only, after the model's own rows.

    With `moving`, the real indices are variables too, after the model's own, and start at `moving_start`.
    """
    builder = _Builder(problem)
    for family, indices in zip(families, samples, strict=True):
        if len(indices) and moving and family.dimension:
            builder.add_moving_rows(family, indices)
        elif len(indices):
            columns = family.columns(indices)
            builder.add_rows(family, _Rows(family, indices, columns), list(columns), family.expr)
    return builder.finish()


def moving_start(x: Floats, families: Sequence[Family], samples: Sequence[Indices]) -> Floats:
    parts = [x]
    for family, indices in zip(families, samples, strict=True):
        columns = family.columns(indices)
        reals = [clause.args[0] for clause in family.clauses]
        parts += [columns[index] if index in family.endless else indices.u[:, k] for k, index in enumerate(reals)]
    return np.concatenate(parts)


def by_family(problem: Problem, duals: Floats, samples: Sequence[Indices]) -> list[Floats]:
    """The multipliers of each family's sampled rows."""
    return np.split(duals, problem.rows + np.cumsum([0, *map(len, samples)]))[1:-1]
