"""Translates `var` statements: which entries a variable has, who owns each, and its bounds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import is_text
from gamec.dsl.model import Constraint, Declaration, Family, Table
from gamec.dsl.scope import Scope, located
from gamec.dsl.sets import IndexSet, Layout, first_occurrences
from gamec.dsl.translate.builtins import CONSTANTS
from gamec.dsl.translate.definitions import fit, set_clauses
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.translate.indexing import Heading, ascending, require_constant
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError
from gamec.grammar.hints import decimal_comma_hint

_NO_LABELS = "a variable takes numbers: to pick one of K, write var pick[K] binary and subject to sum(pick) == 1"


@dataclass
class Written:
    """One name of a `var` statement, with its subscripts translated."""

    declaration: Declaration
    heading: Heading
    modifiers: list[tuple[s.Operator, s.Expr]]


def declare(
    translator: Translator, table: Table, head: s.Head, family: Family, scope: Scope
) -> tuple[Declaration, Heading]:
    with located(head.place):
        heading = translator.heading(head, scope, labels=True)
        frame, _ = translator.data.expand(family.frame, heading.clauses)
    return Declaration(table, family, head.place, tuple(heading.clauses), tuple(heading.subscripts), frame), heading


def lay_out(translator: Translator, table: Table, declarations: Sequence[Declaration]) -> None:
    """Give the variable the entries of all its declarations."""
    first = declarations[0]
    for other in declarations:
        if len(other.subscripts) != len(first.subscripts):
            counts = f"{len(first.subscripts)} subscript(s) at line {first.place.line} and {len(other.subscripts)} here"
            raise GameError(f"'{table.name}' has {counts}", other.place)
    keys = [[translator.data.checked(item, d.frame, d.place) for item in d.subscripts] for d in declarations]
    columns = tuple(np.concatenate(parts) if len(parts) > 1 else parts[0] for parts in zip(*keys, strict=True))
    count = sum(declaration.frame.size for declaration in declarations)
    if any((~is_text(c) & ((c != np.floor(c)) | (np.abs(c) >= 2**53))).any() for c in columns):
        raise GameError(f"the subscripts of '{table.name}' must be whole numbers or labels", first.place)
    distinct = first_occurrences(columns, count)
    if len(distinct) < count:
        raise _owned_twice(table, declarations, columns, int(np.setdiff1d(np.arange(count), distinct)[0]))
    table.layout = Layout.covering(_axes(declarations, columns), columns, count)
    for declaration, key in zip(declarations, keys, strict=True):
        declaration.entries = table.layout.locate(key, declaration.frame.size)


def _owned_twice(table: Table, declarations: Sequence[Declaration], columns: Sequence[Floats], row: int) -> GameError:
    ends = np.cumsum([declaration.frame.size for declaration in declarations])
    declaration = declarations[int(np.searchsorted(ends, row, side="right"))]
    entry = Layout([IndexSet("", tuple(columns))]).name_at(table.name, row) if columns else table.name
    missing = [index.name for index in declaration.family.indices if index not in declaration.subscripts]
    hint = f"; in a family each player needs its own: var {table.name}[{', '.join(missing)}]" if missing else ""
    if not missing and len(declarations) > 1:
        hint = "; variables are global, so give each its own name or subscript"
    return GameError(f"{entry} is declared more than once, but an entry belongs to one player{hint}", declaration.place)


def _sets_by_place(declaration: Declaration) -> dict[int, IndexSet]:
    """The sets whose indices stand, whole and in order, among the subscripts, by their first place."""
    subscripts = declaration.subscripts
    return {
        place: clause.set
        for clause in set_clauses([*declaration.family.clauses, *declaration.clauses])
        for place in range(len(subscripts))
        if subscripts[place : place + clause.set.arity] == clause.indices
    }


def _axes(declarations: Sequence[Declaration], columns: Sequence[Floats]) -> list[IndexSet]:
    sets = [_sets_by_place(declaration) for declaration in declarations]
    axes: list[IndexSet] = []
    place = 0
    while place < len(columns):
        named = [found[place] for found in sets if place in found]
        arity = max((members.arity for members in named), default=1)
        own = tuple(columns[place : place + arity])
        whole = [m for m in named if m.arity == arity and (m.locate(own) >= 0).all()]
        sources = {members.within or members for members in named}
        if whole and (len(named) == len(sets) and all(m is whole[0] for m in named) or any(whole[0].has_text)):
            axes.append(whole[0])
        elif len(sources) == 1 and len(named) == len(sets) and (arity > 1 or is_text(own[0]).any()):
            axes.extend(sources)  # the blocks hold parts of one set
        elif arity == 1 and not is_text(own[0]).any():
            axes.append(ascending(own[0]))
        else:
            rows = first_occurrences(own, len(own[0]))
            axes.append(IndexSet(f"the labels of {declarations[0].table.name}", tuple(c[rows] for c in own)))
        place += arity
    return axes


def bound(translator: Translator, written: Written) -> Constraint | None:
    """Fill in the bounds, start and stage. Returns the constraint of its simplex or ball, if it has one."""
    declaration, scope = written.declaration, written.heading.scope
    for operator, node in written.modifiers:
        word = operator.symbol
        if word in ("start", "stage"):
            _assign(translator, written, word, node)
        elif word in ("integer", "binary"):
            declaration.is_integer = True
        elif word in (">=", "<="):
            _assign(translator, written, "lower" if word == ">=" else "upper", node)
        elif word != "in":
            hint = "to fix it, write in [a, a]" if "=" in word else f"write {word}=, since a strict bound is never met"
            raise GameError(f"a bound is written with >=, <= or in; {hint}", operator.place)
        elif isinstance(node, s.Collection) and node.bracket == "[" and len(node.items) == 2:
            _assign(translator, written, "lower", node.items[0])
            _assign(translator, written, "upper", node.items[1])
        elif isinstance(node, s.Name | s.Call) and node.name.lower() in ("simplex", "ball"):
            arguments = node.arguments if isinstance(node, s.Call) else []
            if len(arguments) > 1 or declaration.region != "box":
                raise GameError("write simplex, simplex(total) or ball(radius), once", node.place)
            declaration.region = "simplex" if node.name.lower() == "simplex" else "ball"
            declaration.extent = translator.number(arguments[0], scope, "its size") if arguments else sympy.S.One
            require_constant(declaration.extent, "a bound", node.place)
            if not t.free_indices(declaration.extent).issubset(declaration.family.indices):
                raise GameError(f"the size of a {declaration.region} is one number for each player", node.place)
        elif isinstance(node, s.Span):
            _assign_range(translator, written, node)
        elif translator.is_set(node, scope):
            if declaration.listed is not None:
                raise GameError(f"'{declaration.table.name}' already has a list of values", node.place)
            declaration.listed = tuple(_listed(translator, node, scope))
        else:
            forms = "[low, high], 0..n, {a, b}, a set, simplex or ball(r)"
            raise GameError(f"after 'in' write {forms}{decimal_comma_hint(node.place)}", node.place)
    if any(operator.symbol == "binary" for operator, _ in written.modifiers):
        lower, upper, zero, one = declaration.lower, declaration.upper, sympy.S.Zero, sympy.S.One
        declaration.lower = zero if lower is None else t.Greatest(lower, zero)
        declaration.upper = one if upper is None else t.Least(upper, one)
    return None if declaration.region == "box" else _region_constraint(declaration)


def bound_price(
    translator: Translator, declaration: Declaration, modifiers: list[tuple[s.Operator, s.Expr]], scope: Scope
) -> None:
    for operator, node in modifiers:
        is_interval = isinstance(node, s.Collection) and node.bracket == "[" and len(node.items) == 2
        if operator.symbol in ("stage", "integer", "binary") or (operator.symbol == "in" and not is_interval):
            raise GameError(
                "a price takes only bounds and a start: clear p in [low, high] start s: ...", operator.place
            )
    heading = Heading(scope, list(declaration.family.clauses), list(declaration.subscripts))
    bound(translator, Written(declaration, heading, modifiers))


def _assign_range(translator: Translator, written: Written, node: s.Span) -> None:
    declaration = written.declaration
    declaration.is_integer = True
    _assign(translator, written, "lower", node.first)
    _assign(translator, written, "upper", node.last)
    # 0.5..3 could be meant as 0.5, 1.5, 2.5, or as an interval.
    for end in node[1:]:
        if isinstance(end, s.Number) and not end.value.is_integer():
            message = f"the end of a range must be a whole number, not {end.value:g}; an interval is [low, high]"
            raise GameError(message, end.place)


def _listed(translator: Translator, node: s.Expr, scope: Scope) -> Iterator[t.Packed]:
    """Between a variable's braces a name stands for its value, and numbers need not be whole."""
    if isinstance(node, s.Collection) and node.bracket == "{":
        for item in node.items:
            if isinstance(item, s.Name) and item.name not in scope and item.name.lower() not in CONSTANTS:
                raise GameError(f"unknown name '{item.name}'; {_NO_LABELS}", item.place)
            yield from _listed(translator, item, scope)
        return
    clauses: list[t.Clause] = []
    if isinstance(node, s.Comprehension) and node.name is None:
        clauses, scope = translator.clauses(node.clauses, scope)
        node = node.body
    elif translator.is_set(node, scope):
        member = s.Name(node.place, "member.of")
        clauses, scope = translator.clauses([s.Binding(node.place, member, node)], scope)
        if len(t.bound_indices(clauses)) > 1:
            raise GameError(f"this set holds tuples; {_NO_LABELS}", node.place)
        node = member
    value = translator.value(node, scope)
    if value.is_text:
        raise GameError(f"this holds text labels; {_NO_LABELS}", node.place)
    key, own = arrays.run_over(value)
    require_constant(value.entry(key), "a listed value", node.place)
    yield t.Packed(value.entry(key), *clauses, *own)


def _assign(translator: Translator, written: Written, part: str, node: s.Expr) -> None:
    declaration, heading = written.declaration, written.heading
    role = "bound" if part in ("lower", "upper") else part
    if getattr(declaration, part) is not None:
        raise GameError(f"'{declaration.table.name}' already has this {role}", node.place)
    value, axes = translator.numbers(node, heading.scope), declaration.table.layout.axes
    own = [heading.unnamed, set_clauses(heading.clauses)]
    players = [clause.set for clause in set_clauses(declaration.family.clauses)]
    with located(node.place):
        if len(value.axes) == len(axes) and [a.size for a in value.axes] not in ([c.set.size for c in o] for o in own):
            expr = arrays.on_axes(value, axes, node.place).entry(declaration.subscripts)
        else:
            expr = fit(value, own, node.place)
            if any(axis in players and all(axis is not c.set for c in own[1]) for axis in value.axes):
                message = "this array is over the players, but is paired with each player's own entries by position"
                translator.warn(f"{message}; for one value a player, subscript it", node.place)
    require_constant(expr, f"a {role}", node.place)
    if part == "stage":
        translator.make_structural(expr, "a stage", node.place)
    setattr(declaration, part, expr)


def _region_constraint(declaration: Declaration) -> Constraint:
    family, table = declaration.family, declaration.table
    entry = table.at(*declaration.subscripts)
    if declaration.region == "simplex":
        if not declaration.clauses:
            hint = f"var {table.name}[{'i, ' if family.indices else ''}K] in simplex"
            raise GameError(f"a simplex needs several entries of one variable: {hint}", declaration.place)
        counts = np.bincount(family.members(declaration.frame) - family.offset, minlength=family.layout.size)
        if not counts.all():
            name = family.layout.name_at(family.name, int(np.argmin(counts)))
            raise GameError(f"the simplex of '{name}' is empty: it has no entry of '{table.name}'", declaration.place)
        expr = arrays.reduction(t.SumOver, entry, declaration.clauses) - declaration.extent
    else:
        expr = arrays.reduction(t.SumOver, entry**2, declaration.clauses) - declaration.extent**2
    dual = Table(f"{table.name}.{declaration.region}", "dual", declaration.place, family.layout, family.indices)
    return Constraint(dual, family, (), expr, declaration.region == "simplex", region=declaration)


def single_entry_lint(declarations: Sequence[Declaration], head: s.Head) -> str | None:
    """The warning for `var x[4]` or `var x[i, n]`, which were most likely written for that many entries."""
    if len(declarations) > 1:
        return None
    params = {k.table.name for k in declarations[0].subscripts if isinstance(k, t.Entry) and not k.table.is_text}
    for node in head.subscripts:
        if (isinstance(node, s.Number) and node.value > 1) or (isinstance(node, s.Name) and node.name in params):
            count = node.name if isinstance(node, s.Name) else f"{node.value:g}"
            return f"the subscript {count} declares one entry of '{head.name}'; for {count} entries write 1..{count}"
    return None
