"""Reads an `if` on variables as a function of one expression u, in pieces between constant breakpoints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import sympy

from gamec.compiler.graph.kernels import argument, arguments_of, kernel_of
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.constants import Data
from gamec.dsl.functions import FUNCTIONS, Apply
from gamec.dsl.model import Frame, Table, reach, unknown_in

U = argument(0)
_MOST_BREAKPOINTS = 24
_LONG = 2000  # nodes of an expression; lets that read each other twice double it at each level
_LET_LEVELS = 3
_ZERO, _ONE = sympy.S.Zero, sympy.S.One


class Unreadable(Exception):
    """The choice is not known to be continuous, and stays a jump."""


class Pieces:
    """`formulas[2 * j]` holds just below `breakpoints[j]`, and the next one on it.

    All are in Arguments, which stand for `leaves`; the first is u. `decisive` gathers those whose values were used.
    """

    def __init__(self, choice: t.Expr, frame: Frame, data: Data) -> None:
        self._frame, self._data = frame, data
        self.decisive: set[int] = set()
        flag = choice
        while isinstance(flag, t.Switch):
            flag = flag.args[0]
        if not isinstance(flag, t.Flag):
            raise Unreadable
        self._find_direction(flag)
        self.leaves: list[t.Expr] = [self._direction]
        self._positions: dict[t.Expr, int] = {}
        self._pivot_value = U - self._abstract(self._direction - self._pivot, with_pivot=False)
        self._tests: dict[t.Expr, tuple[t.Expr, bool]] = {}  # each flag's breakpoint, and whether it holds above it
        choice = self._unfolded(choice)
        self._ranks = self._order([*dict.fromkeys(point for point, _ in self._tests.values())])
        self.breakpoints = [*{rank: point for point, rank in reversed(self._ranks.items())}.values()][::-1]
        self.formulas = [self._abstract(self._chosen(choice, k / 2)) for k in range(-1, 2 * len(self.breakpoints))]

    def _find_direction(self, flag: t.Flag) -> None:
        """u is the varying part of the first comparison, scaled so that one term, the pivot, stands alone in it."""
        terms = _split(flag.args[2] - flag.args[1])[0]
        if len(terms) == 1 and isinstance(size := next(iter(terms)), t.Abs):
            terms = _split(size.args[0])[0]
        plain = [term for term, factor in terms.items() if factor.is_Number or len(terms) == 1]
        if not plain:
            raise Unreadable
        self._pivot = min(plain, key=lambda term: (terms[term] not in (1, -1), not isinstance(term, t.Entry)))
        self._terms = {term: factor / terms[self._pivot] for term, factor in terms.items()} | {self._pivot: _ONE}
        self._direction = sympy.Add(*(term * factor for term, factor in self._terms.items()))

    def _along(self, expr: t.Expr) -> tuple[t.Expr, t.Expr] | None:
        """(a, b) if the expression is a u + b, for constants a and b."""
        terms, constant = _split(expr)
        if terms.keys() != self._terms.keys():
            return None
        scale = terms[self._pivot]
        return (scale, constant) if all((terms[k] - scale * f).is_zero for k, f in self._terms.items()) else None

    def _unfolded(self, expr: t.Expr) -> t.Expr:
        """With each magnitude of u written as a choice. Notes the flags that test u."""
        if isinstance(expr, t.Abs) and self._along(inner := expr.args[0]):
            expr = t.Switch(t.Flag(t.Text("<"), inner, _ZERO), -inner, inner)
        if not isinstance(expr, t.Flag):
            return _with_operands(expr, [*map(self._unfolded, expr.args)]) if _is_open(expr) else expr
        margin = expr.args[2] - expr.args[1]
        if line := self._along(margin):
            scale, constant = map(self._abstract, line)
            signs = np.sign(self.values(scale))
            if not (signs == signs[0]).all() or not signs[0]:
                raise Unreadable
            self._tests[expr] = -constant / scale, bool(signs[0] > 0)
            return expr
        for size in _split(margin)[0]:
            if isinstance(size, t.Abs) and self._along(inner := size.args[0]):
                sides = (expr.xreplace({size: side}) for side in (-inner, inner))
                return self._unfolded(t.Switch(t.Flag(t.Text("<"), inner, _ZERO), *sides))
        return expr

    def _order(self, points: list[t.Expr]) -> dict[t.Expr, int]:
        """The rank of each breakpoint, ascending. It must be the same for every member of the family."""
        if not 0 < len(points) <= _MOST_BREAKPOINTS:
            raise Unreadable
        values = np.array([self.values(point, decides=len(points) > 1) for point in points])
        order = np.argsort(values[:, 0], kind="stable")
        steps = np.diff(values[order], axis=0)
        if not ((steps > 0).all(axis=1) | (steps == 0).all(axis=1)).all():
            raise Unreadable
        ranks = np.cumsum([0, *(steps[:, 0] > 0)]).tolist()
        return {points[k]: rank for k, rank in zip(order, ranks, strict=True)}

    def _chosen(self, expr: t.Expr, place: float) -> t.Expr:
        """The expression where u is at the breakpoint of this rank, or between two."""
        if isinstance(expr, t.Flag) and expr in self._tests:
            point, holds_above = self._tests[expr]
            if place == self._ranks[point]:
                return _ZERO if expr.operator == "<" else _ONE
            return _ONE if expr.operator != "==" and (place > self._ranks[point]) == holds_above else _ZERO
        if isinstance(expr, t.Switch) and (flag := self._chosen(expr.args[0], place)).is_Number:
            return self._chosen(expr.args[2 if flag == 0 else 1], place)
        return _with_operands(expr, [self._chosen(part, place) for part in expr.args]) if _is_open(expr) else expr

    def _abstract(self, expr: t.Expr, with_pivot: bool = True) -> t.Expr:
        if with_pivot and expr == self._pivot:
            return self._pivot_value
        if with_pivot and (expr.is_Mul or expr.is_Pow) and (times := _multiplicity(expr, self._pivot)):
            return self._pivot_value**times * self._abstract(expr / self._pivot**times)
        if expr.is_Atom and not isinstance(expr, t.Index):
            if expr.is_infinite:
                raise Unreadable
            return expr
        if _is_open(expr) and not isinstance(expr, t.Switch):
            return _with_operands(expr, [self._abstract(part, with_pivot) for part in expr.args])
        if expr not in self._positions:
            self._positions[expr] = len(self.leaves)
            self.leaves.append(expr)
        return argument(self._positions[expr])

    def varies(self, formula: t.Expr) -> bool:
        return any(unknown_in(self.leaves[k]) for k in arguments_of(formula))

    def values(self, formula: t.Expr, *, decides: bool = True, at: t.Expr | None = None) -> Floats:
        """Of a formula in constants, and in u `at` a breakpoint, for each member of the family. They must be finite."""
        used = [k for k in arguments_of(formula) if k]
        self.decisive.update(used if decides else ())
        given = [self._data.evaluate(leaf, self._frame) if k in used else None for k, leaf in enumerate(self.leaves)]
        given[0] = None if at is None else self.values(at, decides=decides)
        found = np.broadcast_to(kernel_of(formula, len(given)).tape.run(given)[0], self._frame.size)
        if not np.isfinite(found).all():
            raise Unreadable
        return found


def readings(choice: t.Expr, frame: Frame, data: Data) -> Iterator[Pieces]:
    """As it is written, and then with ever more of its lets written out."""
    if not t.free_indices(choice).issubset(frame.columns):  # the index of a continuum has no values to test
        return
    for _ in range(_LET_LEVELS + 1):
        if sum(1 for _ in zip(t.walk(choice), range(_LONG), strict=False)) == _LONG:
            return
        with suppress(Unreadable):
            yield Pieces(choice, frame, data)
        choice, before = _with_lets(choice, frame, data), choice
        if choice == before:
            return


def _with_lets(expr: t.Expr, frame: Frame, data: Data) -> t.Expr:
    if not isinstance(expr, t.Entry):
        is_open = _is_open(expr) or isinstance(expr, t.Flag | t.Abs)
        return _with_operands(expr, [_with_lets(part, frame, data) for part in expr.args]) if is_open else expr
    table: Table = expr.table
    if table.kind != "let" or table in reach(table.formula):
        return expr
    sums = (node for node in t.walk(table.formula) if isinstance(node, t.Reduction))
    if any(not t.free_indices(expr).isdisjoint(t.bound_indices(each.clauses)) for each in sums):
        return expr  # a subscript would be captured
    data.locate(expr, frame)  # it must still exist
    return _renamed(table.formula, dict(zip(table.indices, expr.subscripts, strict=True)))


def _renamed(expr: t.Expr, subscripts: dict[t.Expr, t.Expr]) -> t.Expr:
    if expr in subscripts or not expr.args:
        return subscripts.get(expr, expr)
    return _with_operands(expr, [_renamed(part, subscripts) for part in expr.args])


def _multiplicity(product: t.Expr, pivot: t.Expr) -> int:
    """How often a product holds a pivot such as p q, which SymPy has merged into it."""
    if not (pivot.is_Mul or pivot.is_Pow):
        return 0
    held, wanted = (
        dict(factor.args if factor.is_Pow else (factor, _ONE) for factor in sympy.Mul.make_args(each))
        for each in (product, pivot)
    )
    pairs = [(held.get(base, _ZERO), exponent) for base, exponent in wanted.items()]
    return max(min(int(a) // int(b) if a.is_Integer and b.is_Integer else 0 for a, b in pairs), 0)


def _is_open(expr: t.Expr) -> bool:
    is_function = isinstance(expr, Apply) and expr.name in FUNCTIONS
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow or is_function or isinstance(expr, t.Switch))


def _with_operands(expr: t.Expr, operands: list[t.Expr]) -> t.Expr:
    if operands == list(expr.args):
        return expr
    return sympy.Pow(*operands, evaluate=False) if expr.is_Pow else expr.func(*operands)


def _split(expr: t.Expr) -> tuple[dict[t.Expr, t.Expr], t.Expr]:
    """The constant factor of each varying term, and the constant term."""
    terms: dict[t.Expr, t.Expr] = {}
    for term in sympy.Add.make_args(expr):
        factors = sympy.Mul.make_args(term)
        varying = sympy.Mul(*(factor for factor in factors if unknown_in(factor)))
        terms[varying] = terms.get(varying, _ZERO) + sympy.Mul(*(f for f in factors if not unknown_in(f)))
    constant = terms.pop(_ONE, _ZERO)
    return terms, constant
