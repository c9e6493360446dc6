"""Writes runs of statements: each expression after the indices, variables and lets that it needs."""

from __future__ import annotations

from collections.abc import Sequence

from gamec.compiler.emit.printing import PythonPrinter
from gamec.compiler.emit.source import tuple_of, wrapped
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.tables import Derived, is_recursive, lets_in, tables_in
from gamec.dsl import terms as t
from gamec.dsl.model import Declaration, Table, reach
from gamec.dsl.sets import IndexSet


class Block:
    def __init__(self, printer: PythonPrinter, indent: str = "    ") -> None:
        self.lines: list[str] = []
        self._printer, self._indent = printer, indent
        self._known: set[Table] = set()
        self._indices: dict[str, tuple[tuple[str, ...], str]] = {}

    def write(self, line: str) -> None:
        """The line, after the indices that were printed for it."""
        for names, value in self._printer.statement.items():
            if value.startswith("between") or any(self._indices.get(name) != (names, value) for name in names):
                self.lines.append(wrapped(f"{', '.join(names)} = {value}", self._indent))
                self._indices.update(dict.fromkeys(names, (names, value)))
        self._printer.statement = {}
        self.lines.append(wrapped(line, self._indent))

    def sets(self, sets: Sequence[IndexSet]) -> str:
        return "".join(f", {self._printer.set(members)}" for members in sets)

    def view(self, table: Table, vector: str) -> str:
        """The table's part of a vector."""
        start = self._start(table)
        return f"Table({vector}[{start}:{start + table.layout.size}]{self.sets(s.sets_of(table.layout))})"

    def _start(self, table: Table) -> int:
        """Continuum and countable constraints have no place among the module's multipliers."""
        absent = [c.dual for c in self._printer.model.constraints if c.semi_infinite and table.kind == "dual"]
        return table.offset - sum(dual.layout.size for dual in absent if dual.offset < table.offset)

    def prepare(self, exprs: Sequence[t.Tree]) -> None:
        """Defines the variables, multipliers and lets that the expressions read."""
        lets = lets_in(exprs)
        for table in tables_in([*exprs, *(let.formula for let in lets)]):
            if table.kind in ("var", "dual") and table not in self._known:
                self._known.add(table)
                vector = "duals" if table.kind == "dual" else "trial" if isinstance(table, Derived) else "point"
                value = self.view(table, vector) if table.layout.axes else f"{vector}[{self._start(table)}]"
                is_absent = not table.layout.axes and not table.layout.size
                self.write(f"{self._printer.identifier(table)} = {'np.nan' if is_absent else value}")
        for table in lets:
            self._let(table)

    def _let(self, table: Table) -> None:
        if table in self._known:
            return
        group = [table]
        if is_recursive(table):
            group += [
                other for other in lets_in([table.formula]) if other is not table and table in reach(other.formula)
            ]
        self._known.update(group)
        for needed in (
            lets_in([member.formula for member in group]) if is_recursive(table) else tables_in([table.formula])
        ):
            if needed.kind == "let":
                self._let(needed)
        if is_recursive(table):
            self._recursion(group)
        else:
            self.define(table)

    def define(self, table: Table) -> None:
        self.write(f"{self._printer.identifier(table)} = {self._tabulated(table, keep_scalar=True)}")

    def _tabulated(self, table: Table, keep_scalar: bool) -> str:
        sets = s.sets_of(table.layout)
        if not all(members.size for members in sets):
            return "Table([], ())"
        with self._printer.axes(s.clauses_of(table)):
            value = self._printer(table.formula)
        if sets or not keep_scalar:
            return f"tabulate({value}{self.sets(sets)})"
        return value if len(value) < 70 else f"({value})"

    def _recursion(self, group: list[Table]) -> None:
        names = [self._printer.identifier(table) for table in group]
        scalars = [f"{name} = {name}[()]" for name, table in zip(names, group, strict=True) if not table.indices]
        step = Block(self._printer, self._indent + "    ")
        for line in scalars:
            step.write(line)
        step.write(f"return [{', '.join(self._tabulated(table, keep_scalar=False) for table in group)}]")
        self.lines += ["", f"{self._indent}def sweep({', '.join(names)}):", *step.lines, ""]
        domains = [tuple_of([self._printer.set(members) for members in s.sets_of(table.layout)]) for table in group]
        for line in [f"[{', '.join(names)}] = recursion(sweep, {', '.join(domains)})", *scalars]:
            self.write(line)

    def entries(self, expr: t.Expr, sets: Sequence[IndexSet], indices: Sequence[t.Index]) -> str:
        """Code for the expression's values as a vector, for the next line that is written."""
        with self._printer.axes(s.over(sets, indices)):
            return f"entries({self._printer(expr)}{self.sets(sets)})"

    def put(self, vector: str, declaration: Declaration, expr: t.Expr, family_clauses: s.Context) -> None:
        """Sets the declaration's entries of a vector that has one for each variable."""
        table, printer = declaration.table, self._printer
        with printer.axes([*family_clauses, *declaration.clauses]) as (indices, where):
            key, value = tuple_of([printer(item) for item in declaration.subscripts]), printer(expr)
        if indices or table.layout.axes:
            self.write(f"{self.view(table, vector)}.put({key}, {value}{where})")
        else:
            self.write(f"{vector}[{table.offset}] = {value if len(value) < 70 else f'({value})'}")
