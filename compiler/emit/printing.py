"""Prints expressions as NumPy code. Each index is an array of labels along an axis of its own: see runtime_arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gamec.compiler.emit.source import Identifiers, ascii_name, literal, tuple_of
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.game import SymbolicGame
from gamec.compiler.symbolic.printing import ATOM, POWER, PRODUCT, Printed, Printer, index_names
from gamec.compiler.symbolic.tables import Derived, lets_in
from gamec.dsl import terms as t
from gamec.dsl.functions import FUNCTIONS
from gamec.dsl.model import Table, unknown_in
from gamec.dsl.sets import IndexSet

_NUMPY = {"max": "maximum", "min": "minimum"}
_LONG_SUM = 100
_LARGE_SET = 1000  # a mask over pairs of members takes the square of this


def _is_unknown(node: t.Tree) -> bool:
    if isinstance(node, t.Entry):
        return isinstance(node.table, Derived) or unknown_in(node) is not None
    return isinstance(node, t.ExternCall)


class PythonPrinter(Printer):
    infinity, pi = "np.inf", "np.pi"

    def __init__(self, game: SymbolicGame, identifiers: Identifiers, is_convex: bool) -> None:
        super().__init__(game.model)
        self._logic, self._identifiers, self._is_convex = game.logic, identifiers, is_convex
        self.modules: dict[str, None] = {}  # those that the functions come from
        self.sets: dict[str, IndexSet] = {}
        self.tables: dict[Table, str] = {}
        self.statement: dict[tuple[str, ...], str] = {}  # the indices of the statement in hand, and their values
        self._depth = 0

    def identifier(self, table: Table) -> str:
        name = f"dual_{table.name}" if table.kind == "dual" else table.name
        if isinstance(table, Derived):
            is_one_of_several = table.family is not None and len(self.model.families) > 1
            name += f"_{table.role}" + (f"_{table.family.name}" if table.family and is_one_of_several else "")
        elif table.kind == "param" and self.model.params.get(name) is not table:
            name = f"{name}_{table.place.line}"
        return self.tables.setdefault(table, self._identifiers.of(table, name))

    def name_the_users_tables(self) -> None:
        """First, so that they keep their names; those that need no change go before those that do."""
        model = self.model
        lets = lets_in([*(family.objective for family in model.families), *(c.expr for c in model.constraints)])
        tables = [*model.params.values(), *model.variables, *model.values, *lets]
        for table in sorted(tables, key=lambda table: ascii_name(table.name) != table.name):
            self.identifier(table)
        for table in tables:
            for members in table.layout.axes:
                if members.name.isidentifier():
                    self._identifiers.of(members, members.name)

    def set(self, members: IndexSet) -> str:
        if members.is_range and not members.name.isidentifier():
            return self.members(members)
        name = self._identifiers.of(members, members.name if members.name.isidentifier() else "Keys")
        self.sets[name] = members
        return name

    def members(self, members: IndexSet) -> str:
        if members.is_range and members.size:
            return f"range({int(members.columns[0][0])}, {int(members.columns[0][-1]) + 1})"
        columns = [map(literal, column.tolist()) for column in members.columns]
        return tuple_of([self.key(key) for key in zip(*columns, strict=True)])

    def number(self, value: float) -> Printed:
        return Printed(literal(value))

    def label(self, text: str) -> str:
        return ascii(text)

    def _sum(self, expr: t.Expr) -> Printed:
        # Python's compiler recurses on a chain of additions.
        return (
            super()._sum(expr) if len(expr.args) <= _LONG_SUM else Printed(f"sum([{', '.join(map(self, expr.args))}])")
        )

    def power(self, base: t.Expr, exponent: t.Expr) -> Printed:
        return Printed(f"{self(base, ATOM)}**{self(exponent, ATOM)}", POWER)

    def function(self, name: str, arguments: Sequence[t.Expr]) -> Printed:
        if name == "fixed":
            return self.printed(arguments[0])
        row = FUNCTIONS.get(name)
        if row and row.convex_formula and self._is_convex:
            return self.printed(row.convex_formula(arguments[0]))
        if row and row.formula and not row.python:
            return self.printed(row.formula(arguments[0]))
        head, texts = str(row.python) if row else f"np.{_NUMPY.get(name, name)}", ", ".join(map(self, arguments))
        self.modules[head.rpartition(".")[0]] = None
        return Printed(f"{head}({texts})" if len(arguments) <= 2 else f"functools.reduce({head}, [{texts}])")

    def entry(self, table: Table, subscripts: Sequence[t.Expr]) -> str:
        return self.subscripted(self.identifier(table), subscripts)

    def pick(self, which: t.Expr, items: Sequence[t.Expr]) -> str:
        return f"pick({', '.join(map(self, (which, *items)))})"

    def choice(self, condition: t.Condition, then: t.Expr, otherwise: t.Expr) -> Printed:
        is_settled = not t.free_indices(condition) and not any(map(_is_unknown, t.walk(condition)))
        if is_settled and (verdict := self._logic.decide(condition, ())) is not None:
            return self.printed(then if verdict else otherwise)
        return Printed(f"np.where({self.condition(condition)}, {self(then)}, {self(otherwise)})")

    def share(self, whole: t.Expr, part: t.Expr) -> Printed:
        if isinstance(whole, t.Abs):
            return self.function("sign", [part])
        if isinstance(whole, t.NormOver):
            return Printed(f"{self(part, PRODUCT)} / np.maximum({self(whole)}, 1e-300)", PRODUCT)
        if isinstance(whole, t.Reduction):
            terms = s.fresh(whole)
            with self.axes(terms.clauses) as (indices, where):
                ties = f"sum_over(attains({self(terms.body)}, {self(whole)}), {', '.join(indices)}{where})"
        else:
            ties = self.bracket(" + ".join(f"attains({self(item)}, {self(whole)})" for item in whole.args))
        return Printed(f"attains({self(part)}, {self(whole)}) / {ties}", PRODUCT)

    def extern(self, call: t.ExternCall) -> str:
        signature = call.args[0].target
        arguments = [f"EXTERNS[{ascii(signature.name)}]"]
        for packed, shape in zip(call.args[1:], signature.shapes, strict=True):
            with self.axes(packed.clauses) as (indices, where):
                shaped = f", shape={tuple(map(int, shape))}" if shape else ""
                arguments.append(f"packed({', '.join([self(packed.body), *indices])}{where}{shaped})")
        return f"call({', '.join(arguments)})"

    def reduction(self, expr: t.Reduction) -> Printed:
        if any(isinstance(clause, t.Over) and not clause.set.size for clause in expr.clauses):
            return Printed("1.0" if expr.kind == "prod" else "0.0")
        if (difference := self._all_but_one(expr)) is not None:
            return self.printed(difference)
        if not t.free_indices(expr) and self._depth:
            depth, self._depth = self._depth, 0  # one number, so its indices may reuse the axes around it
            printed, self._depth = self.reduction(expr), depth
            return printed
        with self.axes(expr.clauses) as (indices, where):
            return Printed(f"{expr.kind}_over({', '.join([self(expr.body), *indices])}{where})")

    def _all_but_one(self, expr: t.Reduction) -> t.Expr | None:
        """A sum over each of many players' rivals, as the total less one term: its mask would be a huge square."""
        first, last = expr.clauses[0], expr.clauses[-1]
        if expr.kind != "sum" or len(expr.clauses) != 2 or not isinstance(first, t.Over) or first.set.size < _LARGE_SET:
            return None
        if not (isinstance(last.args[0], t.Compare) and last.args[0].operator == "!="):
            return None
        total, (left, own) = (
            t.SumOver(expr.body, first),
            s.eliminated([first, t.Where(s.negated(last.args[0]))], expr.body),
        )
        if t.bound_indices(left) or t.free_indices(total) == t.free_indices(expr):
            return None
        return total - s.guarded((left[0].args[0],), own)

    @contextmanager
    def axes(self, clauses: Sequence[t.Clause]) -> Iterator[tuple[list[str], str]]:
        """Lays the clauses' indices along new leading axes. Gives one index for each axis, and any `where=`."""
        before, count, outer = dict(self.indices), len(self._in_use), self._depth
        self._depth += sum(bool(clause.indices) for clause in clauses)
        indices, tests = list[str](), []
        for clause in clauses:
            axis = len(indices) - self._depth
            if isinstance(clause, t.Where):
                tests.append(clause.args[0])
            elif isinstance(clause, t.Over):
                indices.append(self._declare(clause.indices, f"each({self.set(clause.set)}, {axis})"))
            else:
                index, first, last = clause.args
                indices.append(self._declare([index], f"between({self(first)}, {self(last)}, {axis})"))
                tests += [s.compare(index, ">=", first), s.compare(index, "<=", last)]
        yield indices, f", where={self.condition(s.all_of(tests))}" if tests else ""
        self.indices, self._depth = before, outer
        del self._in_use[count:]

    def _declare(self, indices: Sequence[t.Index], value: str) -> str:
        names = next((known for known, v in self.statement.items() if v == value and self._are_free(known)), ())
        if not names:
            for index in indices:
                used = {name for known in (*self.statement, names) for name in known}
                options = index_names(ascii_name(index.name))
                names += (next(name for name in options if name not in used and self._are_free([name])),)
            self.statement[names] = value
            self._identifiers.indices.update(names)
        self._in_use += names
        self.indices.update(zip(indices, names, strict=True))
        return names[0]

    def _are_free(self, names: Sequence[str]) -> bool:
        return not any(name in self._in_use or name in self._identifiers.taken for name in names)

    def argument(self, index: t.Index) -> str:
        """A name for the index of a continuum or a countable family, which the caller gives."""
        self.indices[index] = self._identifiers.of(index, index.name)
        return self.indices[index]

    def condition(self, condition: t.Condition) -> str:
        if isinstance(condition, t.Member):
            return f"position({self.set(condition.args[0].target)}, {', '.join(map(self, condition.args[1:]))}) >= 0"
        if isinstance(condition, t.AllOf | t.AnyOf):
            word = " & " if isinstance(condition, t.AllOf) else " | "
            return word.join(self.bracket(self.condition(part)) for part in condition.args) or str(word == " & ")
        return super().condition(condition)

    def negation(self, text: str) -> str:
        return f"np.logical_not({text})"
