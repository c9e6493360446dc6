"""Translates expressions and conditions of the syntax tree into SymPy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from gamec.dsl import arithmetic, arrays
from gamec.dsl import terms as t
from gamec.dsl.arrays import Array
from gamec.dsl.constants import Data
from gamec.dsl.labels import encode, is_known_text, is_text
from gamec.dsl.model import Model, Signature, Table
from gamec.dsl.scope import Deferred, ExternName, Scope, UserFunction, located
from gamec.dsl.sets import IndexSet, Layout
from gamec.dsl.switches import chosen
from gamec.dsl.translate import builtins
from gamec.dsl.translate.conditions import Conditions
from gamec.dsl.translate.indexing import require_constant
from gamec.dsl.translate.slicing import select
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place, raise_together
from gamec.grammar.hints import DECIMAL_COMMA

MAX_CALLS = 20_000
MAX_TERMS = 300_000


class Translator(Conditions):
    def __init__(self, model: Model, data: Data, folder: Path, dual: Callable[[s.Name, Scope], Array]) -> None:
        super().__init__(model, data, folder)
        self._dual = dual
        self.keeps_sizes = False  # whether size(F) stays a sum over F, rather than today's number
        self.tentative: list[Deferred] = []  # finished translations that may rest on a guess at a let's shape
        self._calling: list[s.Function] = []
        self._calls = self._terms = 0
        self._signatures: dict[tuple[Any, ...], Signature] = {}

    @contextmanager
    def outside_calls(self) -> Iterator[None]:
        """For a definition that a function happens to read first: it may call that function again."""
        calling, self._calling = self._calling, []
        try:
            yield
        finally:
            self._calling = calling

    def value(self, node: s.Expr, scope: Scope) -> Array:
        with located(node.place):
            match node:
                case s.Number():
                    return arrays.scalar(arithmetic.number(node.value))
                case s.Text():
                    return arrays.scalar(t.Text(node.value), is_text=True)
                case s.Name():
                    return self._name(node, scope)
                case s.Negated():
                    return arrays.entrywise(lambda value: -value, [self.numbers(node.operand, scope)], node.place)
                case s.Chain():
                    return self._chain(node, scope)
                case s.Subscript():
                    return self.subscripted(self.value(node.base, scope), node, scope)
                case s.Call():
                    return self._call(node, scope)
                case s.Comprehension(name="["):
                    clauses, inner = self.clauses(node.clauses, scope)
                    return arrays.comprehension(
                        self.value(node.body, inner), self.layout(clauses), t.bound_indices(clauses)
                    )
                case s.Comprehension(name=str(name)):
                    return self._reduction(name, node, scope)
                case s.IfElse():
                    return self._choice(node, scope)
                case s.Collection(bracket="["):
                    return self._list(node, scope)
                case s.Comparison() | s.Logic() | s.Membership():
                    raise GameError("expected a value, but this is a condition; write (if condition then 1 else 0)")
                case s.Collection(bracket="("):
                    raise GameError(f"expected a value, but this is a tuple; {DECIMAL_COMMA}, and a list as [1, 5]")
            raise GameError("expected a value, but this is a set or a slice")

    def numbers(self, node: s.Expr, scope: Scope) -> Array:
        value = self.value(node, scope)
        if value.is_text:
            entry = value.entry(arrays.run_over(value)[0])
            if isinstance(entry, t.Entry) and entry.table.why_text:
                raise GameError(f"'{entry.table.name}' is used as a number, but {entry.table.why_text}", node.place)
            raise GameError("this holds text labels, which cannot be used as numbers", node.place)
        return value

    def all_numbers(self, nodes: list[s.Expr], scope: Scope) -> list[Array]:
        """The values, or the errors of all of them together."""
        values, errors = [], []
        for node in nodes:
            try:
                values.append(self.numbers(node, scope))
            except GameError as error:
                errors.append(error)
                if len(errors) == 10:
                    break
        raise_together(errors)
        return values

    def number(self, node: s.Expr, scope: Scope, role: str) -> t.Expr:
        value = self.numbers(node, scope)
        if value.axes:
            raise GameError(f"{role} must be one number, but this is {value.describe()}; sum(...) it?", node.place)
        return value.scalar

    def _name(self, node: s.Name, scope: Scope) -> Array:
        found = scope.find(node.name)
        if found is None and node.name.lower() in builtins.CONSTANTS:
            return arrays.scalar(builtins.CONSTANTS[node.name.lower()])
        if isinstance(found, Array):
            return found
        if isinstance(found, IndexSet):
            raise GameError(f"'{node.name}' is a set, not a value; its number of members is size({node.name})")
        if type(found) is tuple:
            raise GameError(f"'{node.name}' is a tuple; name its parts, as in: for (i, j) in ...")
        if found is not None or (node.name.lower() in builtins.NAMES and not is_known_text(node.name)):
            raise GameError(f"'{node.name}' is a function; call it as {node.name}(...)")
        raise scope.unknown(node.name, node.place)

    def _chain(self, node: s.Chain, scope: Scope) -> Array:
        operands = self.all_numbers(node.operands, scope)
        if node.operators[0].symbol in "+-":
            negated = [False, *(operator.symbol == "-" for operator in node.operators)]

            def total(*terms: t.Expr) -> t.Expr:
                return arithmetic.add([-term if minus else term for term, minus in zip(terms, negated, strict=True)])

            return arrays.entrywise(total, operands, node.place)
        if len(operands) > 2 and all(operator.symbol == "*" for operator in node.operators):
            return arrays.entrywise(lambda *factors: arithmetic.multiply(factors), operands, node.place)
        result = operands[0]
        for operator, operand in zip(node.operators, operands[1:], strict=True):
            with located(operator.place):
                if operator.symbol == "@":
                    result = arrays.matrix_product(result, operand, operator.place)
                else:
                    result = arrays.entrywise(_BINARY[operator.symbol], [result, operand], operator.place)
        return result

    def subscripted(self, base: Array, node: s.Subscript, scope: Scope) -> Array:
        items: list[t.Expr | IndexSet | None] = []
        for item in node.items:
            if isinstance(item, s.Colon):
                items.append(None)
            elif self.is_set(item, scope):
                items.append(self.index_set(item, scope))
            else:
                items.extend(self.key(item, scope, "a subscript"))
        selected = select(base, items, node.place)
        if not selected.axes and isinstance(selected.scalar, t.Entry):
            self.data.sites.append((selected.scalar, node.place))
        return selected

    def _list(self, node: s.Collection, scope: Scope) -> Array:
        if len(node.items) == 1 and self.is_set(node.items[0], scope):
            raise GameError("a list cannot hold a set or a range; write [k for k in 1..n]")
        literal = _literal(node)
        if literal is None:
            return arrays.stack([self.value(item, scope) for item in node.items], node.place)
        layout = Layout([IndexSet.range(1, size, is_list=True) for size in literal.shape])
        table = Table("list", "param", node.place, layout, data=literal.ravel(), is_text=bool(is_text(literal).any()))
        return arrays.of_table(table, declared=0)

    def _choice(self, node: s.IfElse, scope: Scope) -> Array:
        condition = self.condition(node.condition, scope, may_vary=True)
        branches = [self.value(node.then, scope), self.value(node.otherwise, scope)]
        if any(branch.is_text for branch in branches):
            require_constant(condition, "a choice between labels", node.place)
        choice = arrays.entrywise(lambda a, b: chosen(condition, a, b), branches, node.place)
        return replace(choice, is_text=any(branch.is_text for branch in branches))

    def _reduction(self, name: str, node: s.Comprehension, scope: Scope) -> Array:
        fold = builtins.FOLDS.get(name.lower())
        if fold is None:
            takers = "sum, prod, min, max, norm and logsumexp"
            raise GameError(f"only {takers} take a 'for', not '{name}'; make an array with [ ]")
        clauses, inner = self.clauses(node.clauses, scope)
        body = self.numbers(node.body, inner)
        if not body.axes:
            return arrays.scalar(fold(body.scalar, clauses))
        return Array(body.axes, lambda key: fold(body.entry(key), [*clauses, *map(t.Where, body.mask(key))]))

    def _call(self, node: s.Call, scope: Scope) -> Array:
        found, name = scope.find(node.name), node.name.lower()
        if isinstance(found, UserFunction):
            return self._inline(found, [self._argument(a, scope) for a in node.arguments])
        if isinstance(found, ExternName):
            return self._extern(found.name, [self.numbers(a, scope) for a in node.arguments], node.place)
        if name not in builtins.NAMES:
            if found is None:
                raise scope.unknown(node.name, node.place, builtins.NAMES)
            raise GameError(f"'{node.name}' is not a function; write {node.name}[...] or {node.name} * (...)")
        if name == "read":
            raise GameError("read(...) must be the whole right side of a set or a param")
        if name == "dual":
            return self._multiplier(node, scope)
        if name == "size":
            if len(node.arguments) != 1:
                raise GameError("size takes one set")
            return self._size(node.arguments[0], scope)
        if name in builtins.REDUCTIONS and any(isinstance(a, s.Membership) for a in node.arguments):
            raise GameError(f"write {name}(e for j in F)")
        if name == "transpose":
            return builtins.call(name, [self.value(a, scope) for a in node.arguments], node.place)
        arguments = self.all_numbers(node.arguments, scope)
        for argument in arguments if name in builtins.ROUNDINGS else ():
            self.make_structural(argument.entry(arrays.run_over(argument)[0]), f"the argument of {name}", node.place)
        return builtins.call(name, arguments, node.place)

    def _argument(self, node: s.Expr, scope: Scope) -> Any:
        if isinstance(node, s.Name) and (found := scope.find(node.name)) is not None:
            return found
        return self.index_set(node, scope) if self.is_set(node, scope) else self.value(node, scope)

    def _size(self, node: s.Expr, scope: Scope) -> Array:
        if clauses := self.filtered_set(node, scope):
            return arrays.scalar(arrays.reduction(t.SumOver, sympy.S.One, clauses))
        if self.is_set(node, scope):
            members = self.index_set(node, scope)
            if not self.keeps_sizes:
                return arrays.scalar(sympy.Integer(members.size))
            return arrays.scalar(arrays.reduce_all(t.SumOver, Array((members,), lambda _: sympy.S.One)))
        return arrays.scalar(
            arrays.reduce_all(t.SumOver, replace(self.value(node, scope), entry=lambda _: sympy.S.One))
        )

    def _multiplier(self, node: s.Call, scope: Scope) -> Array:
        argument = node.arguments[0] if len(node.arguments) == 1 else None
        base = argument.base if isinstance(argument, s.Subscript) else argument
        if not isinstance(base, s.Name):
            raise GameError("dual takes the name of a constraint: dual(quota) or dual(budget[i])")
        array = self._dual(base, scope)
        return self.subscripted(array, argument, scope) if isinstance(argument, s.Subscript) else array

    def _inline(self, function: UserFunction, arguments: list[Any]) -> Array:
        statement = function.statement
        if len(arguments) != len(statement.parameters):
            raise GameError(f"{statement.name} takes {len(statement.parameters)} argument(s), not {len(arguments)}")
        if any(statement is caller for caller in self._calling):
            raise GameError(f"the function '{statement.name}' calls itself; for a recursion use let s[t in T] = ...")
        self._calls += 1
        if self._calls > MAX_CALLS:
            raise GameError(f"the model's functions expand to more than the limit of {MAX_CALLS:,} calls")
        self._calling.append(statement)
        try:
            names = {parameter.name: value for parameter, value in zip(statement.parameters, arguments, strict=True)}
            result = self.value(statement.body, function.scope.child(names))
        finally:
            self._calling.pop()
        # Terms are counted as they would be written out, which is what later stages pay for.
        terms = sum(1 for _ in islice(t.walk(result.entry(arrays.run_over(result)[0])), MAX_TERMS + 1))
        self._terms += terms
        if terms > MAX_TERMS or self._terms > 10 * MAX_TERMS:
            raise GameError(f"functions expand here to more than the limit of {MAX_TERMS:,} terms")
        return result

    def _extern(self, name: str, arguments: list[Array], place: Place) -> Array:
        shapes = tuple(
            (-1,) if array.mask(arrays.run_over(array)[0]) else tuple(axis.size for axis in array.axes)
            for array in arguments
        )
        signature = self._signatures.setdefault((name, shapes), Signature(name, shapes, place))
        packed = [arrays.reduce_all(t.Packed, array) for array in arguments]
        return arrays.scalar(t.ExternCall(t.handle_of(signature), *packed))


_BINARY: dict[str, Callable[[t.Expr, t.Expr], t.Expr]] = {
    "*": lambda a, b: arithmetic.multiply([a, b]),
    "/": arithmetic.divide,
    "^": arithmetic.power,
}


def _literal(node: s.Expr) -> Any:
    """The array of a list that holds only written numbers and labels, else None."""
    if isinstance(node, s.Number | s.Text):
        return encode(node.value)
    if not isinstance(node, s.Collection) or node.bracket != "[":
        return None
    items = [_literal(item) for item in node.items]
    if any(item is None for item in items):
        return None
    for item, written in zip(items, node.items, strict=True):
        if type(item) is not type(items[0]) or getattr(item, "shape", ()) != getattr(items[0], "shape", ()):
            sizes = f"this has {np.size(item)} item(s), the first has {np.size(items[0])}"
            raise GameError(f"the rows of a list must have one length: {sizes}", written.place)
    return np.array(items, dtype=np.float64)
