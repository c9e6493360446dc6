"""Writes a function in pieces with one kink at each breakpoint, where the pieces are proved to meet."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import Joined, argument, arguments_of, partials, rebuilt
from gamec.compiler.graph.nodes import Operand, Part
from gamec.compiler.graph.pieces import Pieces, U, Unreadable, readings
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.functions import FUNCTIONS, Apply
from gamec.dsl.model import Frame, Model, Table, reach, unknown_in

_ROUNDING = 8 * np.finfo(np.float64).eps  # of the terms that cancel: 0.1 * 3 meets 0.3
_MOST_TERMS = 400
Terms = list[tuple[float, t.Expr]]


def joined(
    choice: t.Expr, frame: Frame, model: Model, data: Data, lower: Callable[[t.Expr], Operand]
) -> Operand | None:
    """None where the choice may jump. Params whose values the proof needs come to decide the model's structure."""
    for pieces in readings(choice, frame, data):
        with suppress(Unreadable):
            common = sympy.Add(*set.intersection(*(set(sympy.Add.make_args(each)) for each in pieces.formulas)))
            formulas = [formula - common for formula in pieces.formulas]
            _check_domains(pieces, formulas)
            formulas, points = _continuous(pieces, formulas)
            slopes = [_slope(formula) for formula in formulas]
            steps = [
                sympy.S.Zero if _meet(pieces, *pair, point) else rebuilt(pair[1] - pair[0], {U: point})
                for pair, point in zip(pairwise(slopes), points, strict=True)
            ]
            used = {0}.union(*map(arguments_of, (common, *formulas, *points)))
            operands = [lower(leaf if k in used else sympy.S.Zero) for k, leaf in enumerate(pieces.leaves)]
            if any(slope.has(U) for slope in slopes):
                value = _clamped(formulas, points, operands)
                value = g.Map(Joined(len(operands) + 1, formulas, points, steps), [*operands, value]).whole
            else:
                value = _hinged(pieces, formulas, points, steps, operands)
            model.structural.update(table.name for k in pieces.decisive for table in reach(pieces.leaves[k]))
            return g.mapped(common + argument(len(operands)), [*operands, value], frame.size)
    return None


def _slope(formula: t.Expr) -> t.Expr:
    return partials(formula, {0}).get(U, sympy.S.Zero)


def _continuous(pieces: Pieces, every: list[t.Expr]) -> tuple[list[t.Expr], list[t.Expr]]:
    """The formulas and the breakpoints between them, less those at which nothing changes."""
    formulas, points = every[:1], []
    for point, on, above in zip(pieces.breakpoints, every[1::2], every[2::2], strict=True):
        if not (_meet(pieces, formulas[-1], above, point) and (on == above or _meet(pieces, formulas[-1], on, point))):
            raise Unreadable
        if above != formulas[-1]:
            formulas.append(above)
            points.append(point)
    return formulas, points


def _meet(pieces: Pieces, below: t.Expr, above: t.Expr, point: t.Expr) -> bool:
    """Whether the two are equal at the point, whatever the other variables are."""
    if below == above:
        return True
    alike: dict[t.Expr, list[float]] = {}
    for sign, formula in ((1, above), (-1, below)):
        for number, monomial in _terms(formula, point):
            alike.setdefault(monomial, []).append(sign * number)
    left: dict[t.Expr, list[t.Expr]] = {}
    for monomial, numbers in alike.items():
        if abs(math.fsum(numbers)) > _ROUNDING * math.fsum(map(abs, numbers)):
            factors = sympy.Mul.make_args(monomial)
            varying = sympy.Mul(*filter(pieces.varies, factors))
            constant = sympy.Mul(*(factor for factor in factors if not pieces.varies(factor)))
            left.setdefault(varying, []).extend(sympy.Float(number) * constant for number in numbers)
    for constants in left.values():
        values = np.array([pieces.values(constant, decides=False) for constant in constants])
        if (np.abs(values.sum(axis=0)) > _ROUNDING * np.abs(values).sum(axis=0)).any():
            return False
    pieces.decisive.update(k for constants in left.values() for constant in constants for k in arguments_of(constant))
    return True


def _terms(formula: t.Expr, point: t.Expr) -> Terms:
    """Multiplied out at the point, with no terms merged, so that their rounding can be told."""
    if formula == U:
        return _terms(point, point)
    if formula.is_Number:
        return [(float(formula), sympy.S.One)]
    if formula.is_Add:
        return [term for part in formula.args for term in _terms(part, point)]
    if formula.is_Mul or (_is_natural_power(formula) and formula.exp <= _MOST_TERMS):
        found: Terms = [(1.0, sympy.S.One)]
        for factor in formula.args if formula.is_Mul else [formula.base] * int(formula.exp):
            found = [(a * b, m * n) for b, n in _terms(factor, point) for a, m in found]
            if len(found) > _MOST_TERMS or not all(math.isfinite(number) for number, _ in found):
                raise Unreadable
        return found
    return [(1.0, rebuilt(formula, {U: point}))]


def _is_natural_power(expr: Any) -> bool:
    return bool(expr.is_Pow and expr.exp.is_Integer and expr.exp >= 0)


def _is_partial(expr: t.Tree) -> bool:
    """Whether this operation is undefined for some operands."""
    if isinstance(expr, Apply):
        return expr.name in FUNCTIONS and not FUNCTIONS[expr.name].is_entire
    return isinstance(expr, t.ExternCall) or (bool(expr.is_Pow) and not _is_natural_power(expr))


def _may_be_undefined(leaf: t.Expr) -> bool:
    lets = [table.formula for table in reach(leaf) if isinstance(table, Table) and table.kind == "let"]
    return any(_is_partial(node) and unknown_in(node) for expr in (leaf, *lets) for node in t.walk(expr))


def _check_domains(pieces: Pieces, formulas: list[t.Expr]) -> None:
    """Outside its own stretch a piece is computed at its end, where it must have a value and two slopes."""

    def risks(formula: t.Expr) -> Iterator[t.Expr]:
        yield from filter(_is_partial, t.walk(formula))
        yield from (argument(k) for k in arguments_of(formula) if k and _may_be_undefined(pieces.leaves[k]))

    everywhere = set.intersection(*(set(risks(formula)) for formula in formulas))
    for j, formula in enumerate(formulas):
        for risk in risks(formula):
            if not any(pieces.varies(argument(k)) for k in arguments_of(risk) if k):
                for point in pieces.breakpoints[max(j - 1, 0) // 2 : j // 2 + 1]:
                    for each in (risk, _slope(risk), _slope(_slope(risk))):
                        pieces.values(each, decides=risk.has(U), at=point)
            elif risk.has(U) or risk not in everywhere:
                raise Unreadable


def _kink(kind: str, first: Operand, second: Operand) -> Operand:
    by_entry = np.arange(2 * first.size).reshape(2, -1).T.ravel()
    return g.Kink(kind, first.size, g.stacked([first, second]).at(by_entry), by_entry % first.size).whole


def _total(values: Iterable[Operand], size: int) -> Operand:
    return g.summed(size, [Part(value) for value in values])


def _hinged(
    pieces: Pieces, formulas: list[t.Expr], points: list[t.Expr], steps: list[t.Expr], operands: Sequence[Operand]
) -> Operand:
    """Straight pieces: the flattest, which cancels least, and a hinge at each breakpoint that opens away from it."""
    size, slopes = operands[0].size, [_slope(formula) for formula in formulas]
    steepness = [np.inf if pieces.varies(s) else np.abs(pieces.values(s, decides=False)).max() for s in slopes]
    flattest = int(np.argmin(steepness))
    values = [g.mapped(formulas[flattest], operands, size)]
    for j, (point, step) in enumerate(zip(points, steps, strict=True)):
        beyond = g.mapped(U - point if j >= flattest else point - U, operands, size)
        hinge = _kink("max", beyond, g.filled(0.0, size))
        values.append(g.mapped(step * argument(len(operands)), [*operands, hinge], size))
    return _total(values, size)


def _clamped(formulas: list[t.Expr], points: list[t.Expr], operands: Sequence[Operand]) -> Operand:
    """Each piece at u clamped to its stretch, less its value at the end that faces the anchor.

    The anchor's clamp is exact, and the others' are off by the rounding of u, so it is the piece with a domain.
    """
    size, extra = operands[0].size, argument(len(operands))
    anchor = max(
        range(len(formulas)), key=lambda j: (any(map(_is_partial, t.walk(formulas[j]))), _slope(formulas[j]).has(U))
    )

    def at(formula: t.Expr, u: Operand) -> Operand:
        return g.mapped(formula, [u, *operands[1:]], size)

    def clamp(u: Operand, kind: str, point: t.Expr) -> tuple[Operand, Operand]:
        """u stopped at the point, and the point plus what is cut off."""
        kept = _kink(kind, u, at(point, u))
        cut = g.mapped(U - extra, [u, *operands[1:], kept], size)
        return kept, at(U + point, cut)

    inside, values = operands[0], []
    for kind, outward in (("max", range(anchor - 1, -1, -1)), ("min", range(anchor, len(points)))):
        if outward:
            inside, rest = clamp(inside, kind, points[outward[0]])
        for j in outward:
            formula, own = formulas[j + (kind == "min")], rest
            if j != outward[-1]:
                own, rest = clamp(rest, kind, points[j + outward.step])
            if formula.has(U):
                values.append(at(formula - rebuilt(formula, {U: points[j]}), own))
    return _total([at(formulas[anchor], inside), *values], size)
