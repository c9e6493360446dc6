"""Turns a SymPy expression over a frame of indices into nodes of the array graph."""

from __future__ import annotations

import numpy as np
import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl import terms as t
from gamec.dsl.array_types import Ints
from gamec.dsl.constants import Data
from gamec.dsl.functions import Apply
from gamec.dsl.joins import check_nested_size, conjuncts
from gamec.dsl.model import Frame, Model, Table, unknown_in
from gamec.dsl.scope import located
from gamec.grammar.errors import GameError, Place

_LONG_SUM = 24  # terms: a longer sum is one array operation, not a kernel for SymPy
_LARGE_CROSS_PRODUCT = 100_000  # beyond this a sum over rivals is the total less one's own term


def _is_smooth(expr: t.Expr) -> bool:
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, Apply))


class Lowering:
    def __init__(self, model: Model, data: Data) -> None:
        self._model, self.data = model, data
        self.x = g.Input(model.size, "x")
        self.duals = g.Input(sum(constraint.dual.layout.size for constraint in model.constraints), "duals")
        self.states: dict[Table, g.State] = {}
        self._tables: dict[Table, Operand | None] = {}
        self._constant: dict[t.Expr, bool] = {}
        self._closed: dict[t.Expr, Operand] = {}
        self._places: list[Place] = []

    def statement(self, expr: t.Expr, frame: Frame, place: Place) -> Operand:
        """The expression's value for each row of the frame. Errors point at `place` unless they know better."""
        self._places.append(place)
        try:
            with located(place), np.errstate(all="ignore"):
                check_nested_size(expr)
                return self.lower(expr, frame)
        except RecursionError:
            raise GameError("definitions or operators nest too deeply", place) from None
        finally:
            self._places.pop()

    def is_constant(self, expr: t.Expr) -> bool:
        if expr not in self._constant:
            smooth = _is_smooth(expr)
            self._constant[expr] = all(map(self.is_constant, expr.args)) if smooth else unknown_in(expr) is None
        return self._constant[expr]

    def table(self, table: Table) -> Operand:
        """Every entry of a let."""
        if table not in self._tables:
            self._tables[table] = None
            value = self.statement(table.formula, table.frame, table.place)
            if table in self.states:
                self.states[table].define(value)
                value = self.states[table].whole
            if value.index is None and value.node.name is None:
                value.node.name = table.name
            self._tables[table] = value
        if self._tables[table] is None and table not in self.states:
            self.states[table] = g.State(table.layout.size)
        return self._tables[table] or self.states[table].whole

    def lower(self, expr: t.Expr, frame: Frame) -> Operand:
        if expr.is_Number or not frame.size:
            return g.filled(float(expr) if frame.size else 0.0, frame.size)
        if self.is_constant(expr):
            own = frame.only(t.free_indices(expr))
            if own.columns:
                return g.Constant(expr, own, self._places[-1]).whole
            return Operand(g.Constant(expr, Frame(), self._places[-1]), np.zeros(frame.size, dtype=np.intp))
        if isinstance(expr, t.Entry):
            table, positions = expr.table, self.data.locate(expr, frame)
            if table.kind == "let":
                return self.table(table).at(positions)
            return Operand(self.x if table.kind == "var" else self.duals, table.offset + positions)
        if (expr.is_Add or expr.is_Mul) and (value := self._with_gates(expr, frame)):
            return value
        if expr.is_Add and len(expr.args) > _LONG_SUM:
            return self._long_sum(expr.args, frame)
        if _is_smooth(expr):
            leaves: dict[t.Expr, int] = {}
            kernel = self._kernel(expr, leaves)
            return g.mapped(kernel, [self.lower(leaf, frame) for leaf in leaves], frame.size)
        if isinstance(expr, t.Choice | t.Pick):
            branches = self.data.branches(expr, frame)
            return g.summed(frame.size, [Part(self.lower(e, frame.take(rows)), rows) for e, rows in branches])
        # The rest is computed once for each value of the indices that it holds: sum(q) once for all the players.
        free = t.free_indices(expr)
        own, back = frame.distinct(free)
        if free:
            return self._shared(expr, own).at(back)
        if expr not in self._closed:
            self._closed[expr] = self._shared(expr, own)
        return self._closed[expr].at(back)

    def _joined(self, choice: t.Expr, frame: Frame) -> Operand | None:
        from gamec.compiler.graph.joining import joined

        return joined(choice, frame, self._model, self.data, lambda leaf: self.lower(leaf, frame))

    def _with_gates(self, expr: t.Expr, frame: Frame) -> Operand | None:
        """The sum, if it has terms like (x - k) * (if x > k then 1 else 0), which are continuous only as a whole."""
        terms, found = sympy.Add.make_args(expr), {}
        for term in terms:
            gates = [factor for factor in term.args if isinstance(factor, t.Flag | t.Switch)] if term.is_Mul else []
            if len(gates) == 1:
                flag, *levels = gates[0].args if isinstance(gates[0], t.Switch) else (*gates, sympy.S.One, sympy.S.Zero)
                rest = sympy.Mul(*(factor for factor in term.args if factor is not gates[0]))
                is_gate = all(map(self.is_constant, levels)) and not self.is_constant(rest)
                if is_gate and (value := self._joined(t.Switch(flag, *(rest * level for level in levels)), frame)):
                    found[term] = value
        if not found:
            return None
        others = self.lower(sympy.Add(*(term for term in terms if term not in found)), frame)
        return g.summed(frame.size, [*map(Part, found.values()), Part(others)])

    def _kernel(self, expr: t.Expr, leaves: dict[t.Expr, int], numbers: bool = False) -> t.Expr:
        """The smooth top of the expression, in Arguments that stand for `leaves`.

        With `numbers`, written numbers become leaves too, so that (x[1] - 1)^2 and (x[2] - 2)^2 share a kernel.
        """
        if expr.is_Number and not numbers:
            return expr
        if not _is_smooth(expr) or self.is_constant(expr) or (expr.is_Add and len(expr.args) > _LONG_SUM):
            return argument(leaves.setdefault(expr, len(leaves)))
        if isinstance(expr, Apply):
            return Apply(expr.args[0], self._kernel(expr.argument, leaves, numbers))
        if expr.is_Pow:
            base, exponent = self._kernel(expr.base, leaves, numbers), self._kernel(expr.exp, leaves)
            return sympy.Pow(base, exponent, evaluate=False)
        constants = [operand for operand in expr.args if self.is_constant(operand)]
        operands = [operand for operand in expr.args if not self.is_constant(operand)]
        operands += [expr.func(*constants)] if constants else []
        return expr.func(*(self._kernel(operand, leaves, numbers) for operand in operands))

    def _long_sum(self, terms: tuple[t.Expr, ...], frame: Frame) -> Operand:
        alike: dict[t.Expr, list[list[Operand]]] = {}
        for term in terms:
            leaves: dict[t.Expr, int] = {}
            kernel = self._kernel(term, leaves, numbers=True)
            alike.setdefault(kernel, []).append([self.lower(leaf, frame) for leaf in leaves])
        parts = []
        for kernel, rows in alike.items():
            target = np.tile(np.arange(frame.size), len(rows))
            operands = [g.stacked(column) for column in zip(*rows, strict=True)]
            parts.append(Part(g.mapped(kernel, operands, len(target)), target))
        return g.summed(frame.size, parts)

    def _shared(self, expr: t.Expr, frame: Frame) -> Operand:
        if isinstance(expr, t.Fixed):
            return g.Fixed(self.lower(expr.args[0], frame)).whole
        if isinstance(expr, t.Flag):
            return g.Comparison(expr.operator, *(self.lower(side, frame) for side in expr.args[1:])).whole
        if isinstance(expr, t.Switch):
            return self._joined(expr, frame) or g.Select(*(self.lower(each, frame) for each in expr.args)).whole
        if isinstance(expr, t.SumOver):
            return self._sum(expr, frame)
        if isinstance(expr, t.ExternCall):
            return self._extern(expr, frame)
        if isinstance(expr, t.Reduction):
            inner, parent = self.data.expand(frame, expr.clauses)
            terms = self.lower(expr.body, inner)
            return (
                _product(terms, parent, frame.size) if expr.kind == "prod" else _kink(expr.kind, terms, parent, frame)
            )
        kind = "abs" if isinstance(expr, t.Abs) else "max" if isinstance(expr, t.Greatest) else "min"
        terms = g.stacked([self.lower(item, frame) for item in expr.args])
        by_row = np.arange(terms.size).reshape(-1, frame.size).T.ravel()
        return g.Kink(kind, frame.size, terms.at(by_row), by_row % frame.size).whole

    def _sum(self, expr: t.SumOver, frame: Frame) -> Operand:
        clauses, bound = expr.clauses, set(t.bound_indices(expr.clauses))
        exclusion = _exclusion(clauses)
        unfiltered = clauses[:-1] if exclusion else clauses
        if (sets := t.plain_sets(unfiltered)) is not None and all(members.size > 1 for members in sets):
            factors = sympy.Mul.make_args(expr.body)
            outside = [f for f in factors if not f.is_Number and t.free_indices(f).isdisjoint(bound)]
            if outside:
                inside = sympy.Mul(*(factor for factor in factors if factor not in outside))
                return self.lower(sympy.Mul(*outside, t.SumOver(inside, *clauses)), frame)
            total = t.SumOver(expr.body, *unfiltered)
            is_shared = exclusion is not None and t.free_indices(total) != t.free_indices(expr)
            if exclusion and is_shared and frame.size * sets[0].size > _LARGE_CROSS_PRODUCT:
                own = t.SumOver(expr.body, *unfiltered, t.Where(t.Compare(t.Text("=="), *exclusion)))
                return g.Remainder.of(self.lower(total, frame), self.lower(own, frame)).whole
        inner, parent = self.data.expand(frame, clauses)
        split = [self._coefficient(term) for term in sympy.Add.make_args(expr.body)]
        if len(split) > 1 and any(_is_smooth(rest) for _, rest in split):
            split = [(sympy.S.One, expr.body)]
        parts = []
        for coefficient, rest in split:
            if coefficient.is_Number:
                parts.append(Part(self.lower(rest, inner), parent, scale=float(coefficient)))
            else:
                parts.append(Part(self.lower(rest, inner), parent, self.lower(coefficient, inner)))
        return g.summed(frame.size, parts)

    def _coefficient(self, term: t.Expr) -> tuple[t.Expr, t.Expr]:
        factors = sympy.Mul.make_args(term)
        constant = [factor for factor in factors if self.is_constant(factor)]
        return sympy.Mul(*constant), sympy.Mul(*(factor for factor in factors if factor not in constant))

    def _extern(self, expr: t.ExternCall, frame: Frame) -> Operand:
        operands, rows = [], []
        for packed in expr.args[1:]:
            inner, parent = self.data.expand(frame, packed.clauses)
            operands.append(self.lower(packed.body, inner))
            rows.append(parent)
        groups = np.concatenate([np.empty(0, dtype=np.intp), *rows])
        slots = np.repeat(np.arange(len(rows)), [len(parent) for parent in rows])
        order = np.argsort(groups, kind="stable")
        return g.Extern(
            expr.args[0].target, frame.size, g.stacked(operands).at(order), groups[order], slots[order]
        ).whole


def _exclusion(clauses: tuple[t.Clause, ...]) -> tuple[t.Expr, t.Expr] | None:
    """(j, i) if the clauses end with `if j != i`, for a bound j and an outer i."""
    if isinstance(clauses[-1], t.Where) and len(tests := conjuncts(clauses[-1].args[0])) == 1:
        (test,), bound = tests, t.bound_indices(clauses)
        if isinstance(test, t.Compare) and test.operator == "!=":
            for own, outer in (test.args[1:], test.args[:0:-1]):
                if own in bound and t.free_indices(outer).isdisjoint(bound):
                    return own, outer
    return None


def _kink(kind: str, terms: Operand, groups: Ints, frame: Frame) -> Operand:
    occupied, compact = np.unique(groups, return_inverse=True)
    if len(occupied) < frame.size and kind != "norm":
        raise GameError(f"this takes the {kind} of no terms")
    return g.summed(frame.size, [Part(g.Kink(kind, len(occupied), terms, compact).whole, occupied)])


def _product(terms: Operand, groups: Ints, size: int) -> Operand:
    """Multiplies neighbours in rounds, so that derivatives need no division and the depth is logarithmic."""
    finished = [Part(g.filled(1.0, len(empty := np.setdiff1d(np.arange(size), groups))), empty)]
    while len(groups):
        counts = np.bincount(groups, minlength=size)[groups]
        rank = np.arange(len(groups)) - np.searchsorted(groups, groups)
        finished.append(Part(terms.at(np.flatnonzero(counts == 1)), groups[counts == 1]))
        kept = np.flatnonzero((rank % 2 == 0) & (counts > 1))
        paired = rank[kept] + 1 < counts[kept]
        left = kept[paired]
        pairs = g.mapped(argument(0) * argument(1), [terms.at(left), terms.at(left + 1)], len(left))
        odd = Part(terms.at(kept[~paired]), np.flatnonzero(~paired))
        terms, groups = g.summed(len(kept), [Part(pairs, np.flatnonzero(paired)), odd]), groups[kept]
    return g.summed(size, finished)
