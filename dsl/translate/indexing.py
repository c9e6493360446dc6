"""Translates sets, `for` clauses and the subscripts of declarations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.constants import Data
from gamec.dsl.labels import decode, encode, entry_name, is_text
from gamec.dsl.model import Frame, Model, reach, unknown_in
from gamec.dsl.scope import Deferred, Scope, located
from gamec.dsl.sets import MAX_ENTRIES, MAX_SUBSCRIPTS, IndexSet, Layout, first_occurrences
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place

_RANGE_END = "the end of a range"


@dataclass
class Heading:
    """The subscripts of a declaration."""

    scope: Scope
    clauses: list[t.Clause] = field(default_factory=list)
    subscripts: list[t.Expr] = field(default_factory=list)
    unnamed: list[t.Over] = field(default_factory=list)  # bare sets, as in c[F]

    @property
    def indices(self) -> tuple[t.Index, ...]:
        """The subscripts, where none is a label."""
        return t.bound_indices(self.clauses)


class Indexing(ABC):
    def __init__(self, model: Model, data: Data, folder: Path) -> None:
        self.model = model
        self.data = data
        self.folder = folder
        self.sets: dict[IndexSet, Place] = {}  # those that have names
        self.constants: set[str] = set()  # the names of the params, sets and lets

    @abstractmethod
    def value(self, node: s.Expr, scope: Scope) -> arrays.Array: ...

    @abstractmethod
    def condition(self, node: s.Expr, scope: Scope) -> t.Condition: ...

    def warn(self, message: str, place: Place) -> None:
        if f"{place}: {message}" not in self.model.warnings:
            self.model.warnings.append(f"{place}: {message}")

    def constant(self, node: s.Expr, scope: Scope, role: str) -> arrays.Array:
        """One number or label that decides the model's structure."""
        value = self.single(node, scope, role)
        self.make_structural(value.scalar, role, node.place)
        return value

    def single(self, node: s.Expr, scope: Scope, role: str) -> arrays.Array:
        value = self.value(node, scope)
        if value.axes:
            raise GameError(f"{role} must be a single value, but this is {value.describe()}", node.place)
        return value

    def make_structural(self, expr: t.Expr, role: str, place: Place) -> None:
        require_constant(expr, role, place)
        require_countable(expr, role, place)
        params = {table.name for table in reach(expr)}
        self.model.structural |= params
        self.model.deciding |= params if role != _RANGE_END else set()

    def key(self, node: s.Expr, scope: Scope, role: str) -> list[t.Expr]:
        """A label, or a tuple of them."""
        if isinstance(node, s.Collection) and node.bracket == "(":
            key = [item for part in node.items for item in self.key(part, scope, role)]
            if len(key) > MAX_SUBSCRIPTS:
                raise GameError(f"this tuple has {len(key)} parts; the limit is {MAX_SUBSCRIPTS}", node.place)
            return key
        if isinstance(node, s.Name) and type(bound := scope.find(node.name)) is tuple:
            return list(bound)
        return [self.constant(node, scope, role).scalar]

    def is_set(self, node: s.Expr, scope: Scope) -> bool:
        if isinstance(node, s.Name):
            return isinstance(scope.find(node.name), IndexSet)
        is_builder = isinstance(node, s.Comprehension) and node.name is None
        return is_builder or isinstance(node, s.Span) or (isinstance(node, s.Collection) and node.bracket == "{")

    def index_set(self, node: s.Expr, scope: Scope) -> IndexSet:
        with located(node.place):
            if isinstance(node, s.Name):
                found = scope.find(node.name)
                if found is None:
                    raise scope.unknown(node.name, node.place)
                if not isinstance(found, IndexSet):
                    raise GameError(f"'{node.name}' is not a set; for the numbers up to it write 1..{node.name}")
                return found
            if isinstance(node, s.Span):
                first, last = (self._whole_number(end, scope) for end in (node.first, node.last))
                written = (e.name if isinstance(e, s.Name) else v for e, v in ((node.first, first), (node.last, last)))
                members = IndexSet.range(first, last, "..".join(map(str, written)))
                members.ends = tuple(self.range_ends(node, scope))
                return members
            if isinstance(node, s.Collection) and node.bracket == "{":
                return self._listed(node, scope)
            if isinstance(node, s.Comprehension) and node.name is None:
                return self._built(node, scope)
            if isinstance(node, s.Call) and node.name.lower() == "read" and node.name not in scope:
                return self._read(node, scope)
            if isinstance(node, s.Collection) and node.bracket == "[":
                raise GameError("a list in [ ] is not a set: write {1, 2, 3} or 1..3")
            if isinstance(node, s.Chain):
                raise GameError("expected a set; to take part of one write {j for j in F if j not in G}")
            raise GameError("expected a set, such as F, 1..n or {north, south}")

    def known(self, node: s.Expr, scope: Scope, role: str) -> float:
        return self._settled(self.constant(node, scope, role).scalar, role, node.place)

    def _settled(self, expr: t.Expr, role: str, place: Place) -> float:
        if isinstance(expr, t.Text):
            return encode(expr.name)
        if free := t.free_indices(expr):
            name = min(index.name for index in free)
            hint = "write it with 'for', as in sum(x[k] for k in 1..t) or sum(x[k] for k in K if k != t)"
            raise GameError(f"{role} cannot depend on the index '{name}' here; {hint}", place)
        return float(self.data.checked(expr, Frame(), place)[0])

    def _whole_number(self, node: s.Expr, scope: Scope) -> int:
        value = self.known(node, scope, _RANGE_END)
        if np.isinf(value):
            raise GameError("only the 'for' of a constraint can run to inf", node.place)
        if isinstance(decode(value), float) and value == np.floor(value):
            raise GameError(f"the end of this range, {value:g}, is far past the limit of {MAX_ENTRIES:,}", node.place)
        if not isinstance(decode(value), int):
            raise GameError(f"the end of a range must be a whole number, not {decode(value)!r}", node.place)
        return int(value)

    def member(self, node: s.Expr, scope: Scope) -> list[t.Expr]:
        """One item between braces, where a bare name is a text label unless it is a running index."""
        if isinstance(node, s.Collection) and node.bracket == "(":
            return [label for item in node.items for label in self.member(item, scope)]
        if not isinstance(node, s.Name) or _is_index(scope.peek(node.name)):
            return self.key(node, scope, "a label")
        if node.name in self.constants or (node.name in scope and not isinstance(scope.peek(node.name), Deferred)):
            hint = f'write "{node.name}" to mean the text, or {node.name} + 0 for the value'
            self.warn(f"'{node.name}' here is a text label, but it is also a param or other name; {hint}", node.place)
        return [t.Text(node.name)]

    def _listed_keys(self, item: s.Expr, scope: Scope) -> list[tuple[float | str, ...]]:
        parts = item.items if isinstance(item, s.Collection) and item.bracket == "(" else [item]
        if all(isinstance(part, s.Number | s.Text) for part in parts):
            return [tuple(part.value for part in parts if isinstance(part, s.Number | s.Text))]
        if isinstance(item, s.Span):
            return [*self.index_set(item, scope).keys()]
        return [tuple(decode(self._settled(label, "a label", item.place)) for label in self.member(item, scope))]

    def _listed(self, node: s.Collection, scope: Scope) -> IndexSet:
        if len(node.items) == 1 and isinstance(node.items[0], s.Span):
            return self.index_set(node.items[0], scope)
        keys: dict[tuple[float | str, ...], None] = {}
        for item in node.items:
            for key in self._listed_keys(item, scope):
                if len(key) != len(next(iter(keys), key)):
                    raise GameError("the members of a set must be all labels, or all tuples of one length", item.place)
                if key in keys:
                    raise GameError(f"the set has {entry_name('', map(encode, key))[1:-1]} twice", item.place)
                keys[key] = None
        members = _with_whole_labels(IndexSet.of_keys("{...}", [*keys]))
        members.ends = None if any(isinstance(item, s.Span) for item in node.items) else ()
        return members

    def _built(self, node: s.Comprehension, scope: Scope) -> IndexSet:
        clauses, inner = self.clauses(node.clauses, scope)
        key = self.key(node.body, inner, "a label")
        if free := free_in(key, clauses):
            name = min(index.name for index in free)
            raise GameError(f"this set depends on the index '{name}'; put its condition on the 'for' that uses it")
        frame, _ = self.data.expand(Frame(), clauses)
        columns = tuple(self.data.checked(item, frame, node.place) for item in key)
        rows = first_occurrences(columns, frame.size)
        whole = next((c.set for c in clauses if isinstance(c, t.Over) and c.indices == tuple(key)), None)
        within = whole and (whole.within or whole)
        return _with_whole_labels(IndexSet("{...}", tuple(column[rows] for column in columns), within=within))

    def filtered_set(self, node: s.Expr, scope: Scope) -> list[t.Clause] | None:
        """The clauses of {j for j in F if ...} where that depends on an outer index, so that it is not one set."""
        if not isinstance(node, s.Comprehension) or node.name is not None:
            return None
        clauses, inner = self.clauses(node.clauses, scope)
        key = self.key(node.body, inner, "a label")
        return clauses if tuple(key) == t.bound_indices(clauses) and free_in(key, clauses) else None

    def texts(self, node: s.Call, scope: Scope) -> list[str]:
        """The arguments of read(...)."""
        texts = [decode(self.known(argument, scope, "an argument of read")) for argument in node.arguments]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise GameError('read takes a quoted file name and quoted column names: read("firms.csv", "firm")')
        from gamec.dsl.data.files import path_of

        self.model.data_files.add(path_of(self.folder, str(texts[0]))[0])
        return [str(text) for text in texts]

    def _read(self, node: s.Call, scope: Scope) -> IndexSet:
        from gamec.dsl.data.files import read_set

        file, *columns = self.texts(node, scope)
        return IndexSet.of_keys(file, read_set(self.folder, file, columns))

    def clauses(
        self, nodes: Sequence[s.Clause], scope: Scope, *, semi_infinite: bool = False
    ) -> tuple[list[t.Clause], Scope]:
        """The clauses, and the scope in which their indices are bound. Only a constraint's may be `semi_infinite`."""
        clauses: list[t.Clause] = []
        for node in nodes:
            if isinstance(node, s.Filter):
                clauses.append(t.Where(self.condition(node.condition, scope)))
            else:
                bound, scope = self._bind(node.pattern, node.collection, scope, semi_infinite)
                clauses.extend(bound)
        return clauses, scope

    def _bind(self, pattern: s.Expr, node: s.Expr, scope: Scope, semi_infinite: bool) -> tuple[list[t.Clause], Scope]:
        parts = pattern.items if isinstance(pattern, s.Collection) and pattern.bracket == "(" else [pattern]
        names = [part.name for part in parts if isinstance(part, s.Name)]
        if len(set(names)) != len(parts):
            raise GameError("expected a name, or distinct names in brackets like (i, j), before 'in'", pattern.place)
        clause = self._scalar_clause(t.Index(names[0]), node, scope, semi_infinite) if len(names) == 1 else None
        clauses = [clause] if clause is not None else self.filtered_set(node, scope)
        if clauses is None:
            members = self.index_set(node, scope)
            if not members.size and len(names) > 1:
                members = IndexSet(members.name, members.columns[:1] * len(names))
            indices = arrays.new_indices(members, (names * members.arity)[: members.arity])
            clauses = [t.Over(t.handle_of(members), *indices)]
        indices = t.bound_indices(clauses)
        if len(names) == 1 < len(indices):
            return clauses, scope.child({names[0]: indices})
        if len(names) != len(indices):
            raise GameError(f"the members of this set have {len(indices)} part(s), not {len(names)}", pattern.place)
        bound = {name: arrays.scalar(index, index.is_text) for name, index in zip(names, indices, strict=True)}
        return clauses, scope.child(bound)

    def _scalar_clause(self, index: t.Index, node: s.Expr, scope: Scope, semi_infinite: bool) -> t.Clause | None:
        """The clause for a collection that is not one fixed set, if this is one."""
        if isinstance(node, s.Collection) and node.bracket == "[":
            if len(node.items) != 2:
                raise GameError("this is neither a set nor an interval: write {1, 2, 3}, 1..3 or [0, 1]", node.place)
            if not semi_infinite:
                raise GameError("only a constraint can run over an interval; for a set write {1, 2}", node.place)
            index.is_continuous = True
            ends = [self.value(end, scope) for end in node.items]
            for end in ends:
                if end.axes or end.is_text:
                    raise GameError("the ends of an interval must be numbers", node.place)
                require_constant(end.scalar, "the end of an interval", node.place)
            return t.Continuum(index, *(end.scalar for end in ends))
        if isinstance(node, s.Span):
            first, last = self.range_ends(node, scope)
            if semi_infinite and not t.free_indices(last) and self._settled(last, "a range", node.place) == np.inf:
                if not t.free_indices(first):
                    self._whole_number(node.first, scope)
                return t.Countable(index, first)
            if t.free_indices(first) or t.free_indices(last):
                return t.Between(index, first, last)
        return None

    def range_ends(self, node: s.Span, scope: Scope) -> list[t.Expr]:
        ends = [self.constant(end, scope, _RANGE_END) for end in (node.first, node.last)]
        if any(end.is_text for end in ends):
            raise GameError("the ends of a range must be whole numbers, not text labels", node.place)
        return [end.scalar for end in ends]

    def heading(self, head: s.Head, scope: Scope, *, labels: bool = False) -> Heading:
        """With `labels`, a subscript may also be one label, as in var x[i, 1]."""
        heading = Heading(scope)
        for item in head.subscripts:
            node = item.item if isinstance(item, s.Filtered) else item
            if isinstance(node, s.Membership):
                clauses, heading.scope = self._bind(node.item, node.collection, heading.scope, semi_infinite=False)
                heading.clauses.extend(clauses)
                heading.subscripts.extend(t.bound_indices(clauses))
            elif labels and not self.is_set(node, heading.scope):
                heading.subscripts.extend(self.key(node, heading.scope, "a subscript"))
            else:
                if isinstance(node, s.Number):
                    raise GameError(f"expected a set; for that many entries write 1..{node.value:g}", node.place)
                if isinstance(node, s.Name) and (_is_index(scope.peek(node.name)) or _is_free_letter(node, scope)):
                    hint = "a player's own indices come first, all of them or none" if node.name in scope else None
                    raise GameError(f"'{node.name}' is not a set; {hint or f'write {node.name} in F'}", node.place)
                clause = self._unnamed(node, heading.scope)
                heading.clauses.append(clause)
                heading.subscripts.extend(clause.indices)
                heading.unnamed.extend([clause] if isinstance(clause, t.Over) else [])
            if isinstance(item, s.Filtered):
                heading.clauses.append(t.Where(self.condition(item.condition, heading.scope)))
        return heading

    def _unnamed(self, node: s.Expr, scope: Scope) -> t.Clause:
        if isinstance(node, s.Span) and (clause := self._scalar_clause(t.Index("k"), node, scope, False)) is not None:
            return clause
        members = self.index_set(node, scope)
        return t.Over(t.handle_of(members), *arrays.new_indices(members))

    def layout(self, clauses: Sequence[t.Clause]) -> Layout:
        """The layout of an array that has one entry for each row of the clauses."""
        if free := free_in([], clauses):
            raise GameError(f"these sets cannot depend on the index '{min(index.name for index in free)}' here")
        if (sets := t.plain_sets(clauses)) is not None:
            return Layout(sets)
        frame, _ = self.data.expand(Frame(), clauses)
        axes = [
            clause.set if isinstance(clause, t.Over) else ascending(frame.columns[clause.args[0]])
            for clause in clauses
            if clause.indices
        ]
        return Layout.covering(axes, tuple(frame.columns[i] for i in t.bound_indices(list(clauses))), frame.size)


def free_in(exprs: Sequence[t.Expr], clauses: Sequence[t.Clause]) -> frozenset[t.Index]:
    """The indices that the expressions and clauses take from outside."""
    return frozenset().union(*map(t.free_indices, [*exprs, *clauses])).difference(t.bound_indices(list(clauses)))


def _is_index(meaning: object) -> bool:
    is_scalar = isinstance(meaning, arrays.Array) and not meaning.axes
    return type(meaning) is tuple or (isinstance(meaning, arrays.Array) and is_scalar and meaning.scalar.has(t.Index))


def _is_free_letter(node: s.Name, scope: Scope) -> bool:
    return node.name not in scope and len(node.name) == 1 and node.name.islower() and node.name.upper() not in scope


def ascending(values: Floats) -> IndexSet:
    distinct = np.unique(values)
    if len(distinct) and distinct[-1] - distinct[0] == len(distinct) - 1:
        return IndexSet.range(int(distinct[0]), int(distinct[-1]))
    return IndexSet("{...}", (distinct,))


def require_constant(expr: t.Tree, role: str, place: Place) -> None:
    if name := unknown_in(expr):
        hint = "; to test a variable, compare it in a value: if x > 0 then a else b" if role == "a condition" else ""
        hint = "; write it as a constraint with 'subject to'" if role == "a bound" else hint
        raise GameError(f"{role} must be constant, but this depends on '{name}'{hint}", place)


def require_countable(expr: t.Expr, role: str, place: Place) -> None:
    for index in t.free_indices(expr):
        if index.is_continuous:
            hint = f"for whole numbers write {index.name} in 1..2 or {index.name} in {{1, 2}}"
            message = f"'{index.name}' runs over every real number of an interval, so it cannot be in {role}"
            raise GameError(f"{message}; {hint}", place)


def _with_whole_labels(members: IndexSet) -> IndexSet:
    for column in members.columns:
        wrong = ~is_text(column) & ((column != np.floor(column)) | (np.abs(column) > 2**53))
        if wrong.any():
            raise GameError(f"a set holds whole numbers and text labels, not {column[wrong][0]:g}")
    return members
