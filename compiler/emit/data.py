"""The data of an emitted module: sets, params, and the layout and bounds of its vectors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from gamec.compiler.emit.blocks import Block
from gamec.compiler.emit.printing import PythonPrinter
from gamec.compiler.emit.source import literal, wrapped
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.game import SymbolicGame
from gamec.compiler.symbolic.tables import family_clauses, is_recursive, tables_in
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import is_text
from gamec.dsl.model import Constraint, Declaration, Family, Table
from gamec.dsl.sets import Layout
from gamec.grammar.errors import GameError

_WRITTEN_OUT = 50


def _nested(values: Floats) -> str:
    items = map(literal, values.tolist()) if values.ndim == 1 else map(_nested, values)
    return f"[{', '.join(items)}]"


class Params:
    """`numbers` go at the top of the module. `labelled` attaches their sets, and computes those that have a formula."""

    def __init__(self, problem: Problem, printer: PythonPrinter) -> None:
        self._model, self._data, self._printer = problem.model, problem.binding.data, printer
        self.numbers: list[str] = []
        self.labelled = Block(printer, "")
        self._done: set[Table] = set()
        self.add(self._model.params.values())

    def add(self, tables: Iterable[Table]) -> None:
        for table in tables:
            if table.kind == "param" and table not in self._done:
                self._done.add(table)
                if self._keeps_formula(table):
                    self.add(tables_in([table.formula]))
                    self.labelled.define(table)
                else:
                    self._write_out(table)

    def _keeps_formula(self, table: Table) -> bool:
        """So that it follows the params which it reads, or because its numbers would fill pages."""
        if table.body is None or table.is_text or is_recursive(table):
            return False
        read = tables_in([table.body])
        is_derived = any(other in self._model.params.values() for other in read)
        if any(other.kind != "param" for other in read) or not (
            is_derived or (not read and table.layout.size > _WRITTEN_OUT)
        ):
            return False
        try:
            return np.array_equal(self._data.checked(table.body, table.frame, table.place), self._data.values(table))
        except GameError:
            return False

    def _write_out(self, table: Table) -> None:
        name, values, sets = self._printer.identifier(table), self._data.values(table), s.sets_of(table.layout)
        has_text = bool(is_text(values).any())
        note = "  # decides sets or conditions: emit again to change it" if table.name in self._model.structural else ""
        if not sets:
            number = literal(values[0]) if len(values) else "np.nan"
            self.numbers.append(f"{name} = {number}{'.0' if number.lstrip('-').isdigit() else ''}{note}")
            return
        rows = _nested(values.reshape([members.size for members in sets]))
        self.numbers.append(wrapped(f"{name} = np.array({rows}, dtype={'object' if has_text else 'float'})") + note)
        self.labelled.write(f"{name} = Table({name}{self.labelled.sets(sets)})")


def _bounds(declaration: Declaration) -> dict[str, t.Expr]:
    lower, upper, extent = declaration.lower, declaration.upper, declaration.extent
    if declaration.region != "box":
        floor = sympy.S.Zero if declaration.region == "simplex" else -extent
        lower = floor if lower is None else t.Greatest(lower, floor)
        upper = extent if upper is None else t.Least(upper, extent)
    return {name: bound for name, bound in (("LOWER", lower), ("UPPER", upper)) if bound is not None}


def layout_lines(game: SymbolicGame, printer: PythonPrinter) -> list[str]:
    """The names, bounds and owners of the entries of the module's vectors."""
    block, model, problem = Block(printer, ""), game.model, game.problem

    def names(items: Iterable[tuple[str, Layout]]) -> str:
        calls = [f"*labels({ascii(name)}{block.sets(s.sets_of(layout))})" for name, layout in items if layout.size]
        return f"[{', '.join(calls)}]"

    rows = [constraint for constraint in game.constraints if not constraint.semi_infinite]
    block.write(f"VARIABLES = {names((table.name, table.layout) for table in model.variables)}")
    block.write(f"PLAYERS = {names((family.name, family.layout) for family in game.families)}")
    block.write(f"CONSTRAINTS = {names((c.name, c.dual.layout) for c in rows)}")
    for name, flags in (("IS_EQUALITY", [c.is_equality for c in rows]), ("IS_SHARED", list(map(game.is_shared, rows)))):
        block.write(
            f"{name} = np.repeat({flags}, {[c.dual.layout.size for c in rows]})"
            if rows
            else f"{name} = np.zeros(0, bool)"
        )
    block.write("LOWER, UPPER = np.full(len(VARIABLES), -np.inf), np.full(len(VARIABLES), np.inf)")
    block.write("OWNER = np.zeros(len(VARIABLES), dtype=int)  # a position in PLAYERS")
    block.write("ROW_OWNER = np.zeros(len(CONSTRAINTS), dtype=int)  # the same, for a row that is not shared")
    block.write("WEIGHTS = np.ones(len(PLAYERS))")
    for family in game.families:
        _describe_family(game, family, rows, block, printer)
    declared = Problem(problem.program, problem.binding)
    for position in np.flatnonzero((declared.lower != problem.lower) | (declared.upper != problem.upper)):
        low, high = literal(problem.lower[position]), literal(problem.upper[position])
        block.write(f"LOWER[{position}], UPPER[{position}] = {low}, {high}")
    return block.lines


def _describe_family(
    game: SymbolicGame, family: Family, rows: list[Constraint], block: Block, printer: PythonPrinter
) -> None:
    sets, clauses = s.sets_of(family.layout), family_clauses(family)
    block.prepare([family.weight])
    if family.weight != 1:
        block.write(
            f"WEIGHTS[{family.span.start}:{family.span.stop}] = {block.entries(family.weight, sets, family.indices)}"
        )
    number = sympy.Integer(family.offset)
    if sets:
        numbers = Table(f"{family.name}_number", "let", family.place, family.layout)
        values = f"np.arange({family.span.start}, {family.span.stop})"
        block.write(f"{printer.identifier(numbers)} = Table({values}{block.sets(sets)})")
        number = numbers.at(*family.indices)
    for c, start in zip(rows, np.cumsum([0, *(c.dual.layout.size for c in rows)]), strict=False):
        if c.family is family and number != 0:
            owners = block.entries(number, s.sets_of(c.dual.layout), c.dual.indices)
            block.write(f"ROW_OWNER[{start}:{start + c.dual.layout.size}] = {owners}")
    for declaration in game.declarations(family):
        bounds = _bounds(declaration)
        block.prepare([*bounds.values(), *declaration.clauses, *declaration.subscripts])
        for vector, expr in (bounds | ({"OWNER": number} if number != 0 else {})).items():
            block.put(vector, declaration, expr, clauses)
