"""Prints the model's expressions as a .game file would write them. LaTeX and Python override what differs."""

from __future__ import annotations

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import sympy

from gamec.compiler.symbolic.tables import Derived, Share, lets_in
from gamec.dsl import terms as t
from gamec.dsl.functions import Apply
from gamec.dsl.labels import decode
from gamec.dsl.model import Family, Model, Table
from gamec.dsl.sets import IndexSet
from gamec.dsl.switches import as_condition

CHOICE, SUM, PRODUCT, POWER, ATOM = range(5)
_LISTED = 6
_RANKS = {"param": 1, "dual": 2, "let": 4, "var": 5}


class Printed(NamedTuple):
    text: str
    binding: int = ATOM


def index_names(wanted: str) -> Iterator[str]:
    """The name, then letters near it, then numbered forms of it."""
    letters = "ijklmnrstuabcdefghpq"
    start = letters.find(wanted) + 1 if len(wanted) == 1 else 0
    numbered = (f"{wanted}{k}" for k in itertools.count(2))
    return itertools.chain([wanted], (letters[start:] + letters[:start])[:8] if len(wanted) == 1 else "", numbered)


def _rank(factor: t.Expr) -> int:
    """Where a factor stands in a product: numbers, data, multipliers, brackets, variables, and sums last."""
    base = factor.base if factor.is_Pow else factor
    if isinstance(base, t.Entry):
        return _RANKS[base.table.kind]
    return 0 if base.is_Atom else 3 if base.is_Add else 7 if isinstance(base, t.Reduction) else 6


def _is_negative(term: t.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _negative(term: t.Expr) -> t.Expr:
    """-term, with a bracket left as it is."""
    number, rest = term.as_coeff_Mul()
    return (
        rest if number == -1 else -term if rest == 1 else sympy.Mul(-number, *sympy.Mul.make_args(rest), evaluate=False)
    )


def _qualified_lets(model: Model) -> dict[Table, str]:
    """A name for each let. One that is local to a block takes the block's name too, if it would be ambiguous."""
    lets = lets_in([*(family.objective for family in model.families), *(c.expr for c in model.constraints)])
    counts = Counter(table.name for table in {*lets, *model.values, *model.variables, *model.params.values()})
    names = {}
    for table in lets:
        start = (table.place.line, table.place.column)
        blocks = [family.name for family in model.families if (family.place.line, family.place.column) < start]
        is_ambiguous = counts[table.name] > 1 and table not in model.values and blocks
        names[table] = f"{blocks[-1]}.{table.name}" if is_ambiguous else table.name
    return names


class Printer:
    times, infinity, pi = " * ", "inf", "pi"
    operators: dict[str, str] = {}
    words = {"and": " and ", "or": " or ", "in": " in "}

    def __init__(self, model: Model) -> None:
        self.model = model
        self.indices: dict[t.Index, str] = {}
        self._taken = {*model.params, *(table.name for table in (*model.variables, *model.values)), *model.externs}
        self._in_use: list[str] = []
        self._qualified = _qualified_lets(model)
        self._taken |= {table.name for table in self._qualified}

    def __call__(self, expr: t.Expr, binding: int = CHOICE) -> str:
        printed = self.printed(expr)
        return printed.text if printed.binding >= binding else self.bracket(printed.text)

    def printed(self, expr: t.Expr) -> Printed:
        if isinstance(expr, t.Index | t.Text):
            return Printed(self.indices[expr] if isinstance(expr, t.Index) else self.label(expr.name))
        if (expr.is_Number or expr.is_Mul) and _is_negative(expr):
            return Printed("-" + self(_negative(expr), PRODUCT), SUM)
        if expr.is_Mul or (expr.is_Rational and expr.q != 1) or (expr.is_Pow and expr.exp.is_Number and expr.exp < 0):
            return self._product(expr)
        if expr.is_Number:
            value = float(expr)
            return (
                Printed(self.infinity if math.isinf(value) else self.pi)
                if value in (math.inf, math.pi)
                else self.number(value)
            )
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Pow:
            return self.power(expr.base, expr.exp)
        return self._term(expr)

    def _term(self, expr: t.Expr) -> Printed:
        match expr:
            case t.Entry() if expr.table.is_slice and len(expr.subscripts) == 1:
                return self.printed(expr.subscripts[0])
            case t.Entry():
                return Printed(self.entry(expr.table, expr.subscripts))
            case Apply():
                return self.function(expr.name, [expr.argument])
            case t.Abs() | t.Greatest() | t.Least() | t.Fixed():
                name = {t.Abs: "abs", t.Greatest: "max", t.Least: "min", t.Fixed: "fixed"}[type(expr)]
                return self.function(name, expr.args)
            case t.Choice():
                return self.choice(*expr.args)
            case t.Switch():
                return self.choice(as_condition(expr.args[0]), *expr.args[1:])
            case t.Flag():
                return self.choice(as_condition(expr), sympy.S.One, sympy.S.Zero)
            case t.Pick():
                return Printed(self.pick(expr.args[0], expr.args[1:]))
            case t.ExternCall():
                return Printed(self.extern(expr))
            case Share():
                return self.share(*expr.args)
            case t.Reduction():
                return self.reduction(expr) if expr.clauses else self.printed(expr.body)
        raise TypeError(f"no rule prints {type(expr).__name__}")

    def _sum(self, expr: t.Expr) -> Printed:
        terms = []
        for term in expr.args:
            is_negative = _is_negative(term)
            rank = 9 if term.is_Number and is_negative else max(map(_rank, sympy.Mul.make_args(term)))
            rank = 8 if term.is_Number and any(isinstance(other, t.Index) for other in expr.args) else rank
            terms.append((is_negative, rank, self(_negative(term) if is_negative else term, PRODUCT)))
        text = "".join(f" {'-' if is_negative else '+'} {text}" for is_negative, _, text in sorted(terms))
        return Printed(text[3:] if text[1] == "+" else "-" + text[3:], SUM)

    def _product(self, expr: t.Expr) -> Printed:
        above, below = [], []
        for factor in sympy.Mul.make_args(expr):
            if factor.is_Rational:
                above += [sympy.Integer(factor.p)] if factor.p != 1 else []
                below += [sympy.Integer(factor.q)] if factor.q != 1 else []
            elif factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append(factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False))
            elif not (factor.is_Number and float(factor) == 1):
                above.append(factor)
        above, below = (sorted(side, key=_rank) for side in (above or [sympy.S.One], below))
        return self.quotient(above, below) if below else Printed(self.factors(above), PRODUCT)

    def factors(self, factors: Sequence[t.Expr]) -> str:
        return self.times.join(self(factor, POWER) for factor in factors)

    def quotient(self, above: Sequence[t.Expr], below: Sequence[t.Expr]) -> Printed:
        bottom = self.factors(below)
        return Printed(f"{self.factors(above)} / {self.bracket(bottom) if len(below) > 1 else bottom}", PRODUCT)

    def bracket(self, text: str) -> str:
        return f"({text})"

    def number(self, value: float) -> Printed:
        return Printed(f"{value:.15g}")

    def label(self, text: str) -> str:
        return json.dumps(text, ensure_ascii=False)

    def value(self, code: float) -> str:
        label = decode(code)
        return self.label(label) if isinstance(label, str) else self(sympy.Float(label))

    def name(self, name: str) -> str:
        return name

    def power(self, base: t.Expr, exponent: t.Expr) -> Printed:
        return Printed(f"{self(base, ATOM)}^{self(exponent, ATOM)}", POWER)

    def function(self, name: str, arguments: Sequence[t.Expr]) -> Printed:
        return Printed(f"{name}({', '.join(map(self, arguments))})")

    def subscripted(self, head: str, subscripts: Sequence[t.Expr]) -> str:
        return f"{head}[{', '.join(map(self, subscripts))}]" if subscripts else head

    def player(self, family: Family, subscripts: Sequence[t.Expr]) -> str:
        return self.subscripted(self.name(family.name), subscripts)

    def entry(self, table: Table, subscripts: Sequence[t.Expr]) -> str:
        name = self._qualified.get(table.origin or table if isinstance(table, Derived) else table, table.name)
        if isinstance(table, Derived):
            if table.family is None:
                return self.trial(name, subscripts, "")
            player = self.player(table.family, subscripts[: len(table.family.indices)])
            key = [subscripts[place] for place in table.places]
            if table.role == "costate":
                return self.derivative(self.lagrangian(player), self.subscripted(self.name(name), key))
            return self.trial(name, key, player)
        if table.kind == "dual":
            return self.multiplier(table.name, subscripts)
        if table.kind == "param" and self.model.params.get(table.name) is not table and table.data is not None:
            shown = table.data if len(table.data) <= _LISTED + 2 else table.data[:3]
            items = [*map(self.value, shown), *(["..."] if len(shown) < len(table.data) else [])]
            return self.subscripted(self.listed(items), subscripts)
        return self.subscripted(self.name(name), subscripts)

    def trial(self, name: str, subscripts: Sequence[t.Expr], player: str) -> str:
        return self.subscripted(f"{name}'" + (f"{{{player}}}" if player else ""), subscripts)

    def multiplier(self, name: str, subscripts: Sequence[t.Expr]) -> str:
        return f"dual({self.subscripted(name, subscripts)})"

    def lagrangian(self, player: str) -> str:
        return f"L{{{player}}}"

    def derivative(self, top: str, bottom: str) -> str:
        return f"d({top}, {bottom})"

    def listed(self, items: Sequence[str]) -> str:
        return f"[{', '.join(items)}]"

    def pick(self, which: t.Expr, items: Sequence[t.Expr]) -> str:
        return self.subscripted(self.listed([self(item) for item in items]), [which])

    def choice(self, condition: t.Condition, then: t.Expr, otherwise: t.Expr) -> Printed:
        return Printed(f"if {self.condition(condition)} then {self(then, SUM)} else {self(otherwise)}", CHOICE)

    def share(self, whole: t.Expr, part: t.Expr) -> Printed:
        if isinstance(whole, t.Abs):
            return self.function("sign", [part])
        if isinstance(whole, t.NormOver):
            return self.quotient([part], [whole])
        return Printed(self.derivative(self(whole), self(part, ATOM)))

    def extern(self, call: t.ExternCall) -> str:
        return self.name(call.args[0].target.name) + self.bracket(", ".join(map(self, call.args[1:])))

    def reduction(self, expr: t.Reduction) -> Printed:
        with self.binding(expr.clauses):
            inside = f"{self(expr.body, SUM)} {self.clauses(expr.clauses)}"
        return Printed(f"[{inside}]" if expr.kind == "array" else f"{expr.kind}({inside})")

    @contextmanager
    def binding(self, clauses: Sequence[t.Clause]) -> Iterator[None]:
        """Gives the clauses' indices names that nothing in sight has."""
        before, count = dict(self.indices), len(self._in_use)
        for index in t.bound_indices(list(clauses)):
            name = next(n for n in index_names(index.name) if n not in self._taken and n not in self._in_use)
            self._in_use.append(name)
            self.indices[index] = self.name(name)
        try:
            yield
        finally:
            self.indices = before
            del self._in_use[count:]

    def clauses(self, clauses: Sequence[t.Clause]) -> str:
        text = ""
        for before, clause in zip((None, *clauses), clauses, strict=False):
            if isinstance(clause, t.Where):
                text += (" and " if isinstance(before, t.Where) else " if ") + self._nested(clause.args[0], t.AnyOf)
            else:
                text += (", " if before and before.indices else " for ") + self.clause(clause)
        return text[1:]

    def clause(self, clause: t.Clause) -> str:
        if isinstance(clause, t.Over):
            return self.membership(clause.indices, clause.set)
        index, first, *last = (self(item, SUM) for item in clause.args)
        if isinstance(clause, t.Continuum):
            return index + self.words["in"] + self.listed([first, *last])
        return index + self.words["in"] + self.span(first, last[0] if last else self.infinity)

    def span(self, first: str, last: str) -> str:
        return f"{first}..{last}"

    def braces(self, text: str) -> str:
        return f"{{{text}}}"

    def key(self, items: Sequence[str]) -> str:
        return items[0] if len(items) == 1 else f"({', '.join(items)})"

    def membership(self, key: Sequence[t.Expr], members: IndexSet) -> str:
        return self.key([self(item, SUM) for item in key]) + self.words["in"] + self.set(members)

    def set(self, members: IndexSet) -> str:
        if members.name.isidentifier():
            return self.name(members.name)
        if members.is_range and members.size:
            ends = members.name.split("..")
            numbers = [self.value(members.columns[0][k]) for k in (0, -1)]
            named = [self.name(e) if e.isidentifier() else n for e, n in zip(ends, numbers, strict=False)]
            return self.span(*(named if len(ends) == 2 else numbers))
        rows = range(members.size) if members.size <= _LISTED else (0, 1, 2, -1)
        items = [self.key([self.value(column[row]) for column in members.columns]) for row in rows]
        return self.braces(", ".join(items if members.size <= _LISTED else [*items[:3], "...", items[3]]))

    def condition(self, condition: t.Condition) -> str:
        if isinstance(condition, t.Compare):
            left, right = condition.args[1:]
            if condition.operator in ("==", "!=") and not t.free_indices(left) and t.free_indices(right):
                left, right = right, left
            return self.relation(self(left, SUM), condition.operator, self(right, SUM))
        if isinstance(condition, t.Member):
            return self.membership(condition.args[1:], condition.args[0].target)
        if isinstance(condition, t.Not):
            return self.negation(self.condition(condition.args[0]))
        word = self.words["and" if isinstance(condition, t.AllOf) else "or"]
        return word.join(self._nested(part, (t.AllOf, t.AnyOf)) for part in condition.args)

    def _nested(self, condition: t.Condition, kinds: type | tuple[type, ...]) -> str:
        text = self.condition(condition)
        return self.bracket(text) if isinstance(condition, kinds) else text

    def relation(self, left: str, operator: str, right: str) -> str:
        return f"{left} {self.operators.get(operator, operator)} {right}"

    def negation(self, text: str) -> str:
        return f"not ({text})"

    def prose(self, words: str) -> str:
        """Words of ours, between formulas."""
        return words

    def quantified(self, text: str, clauses: Sequence[t.Clause]) -> str:
        return f"{text}   {self.clauses(clauses)}" if clauses else text

    def symbol(self, name: str) -> str:
        """Phi or Psi."""
        return name
