"""Guesses a potential from the form of the payoffs, and keeps a guess only if its gradient is the game's."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.lowering import Lowering
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.game import SymbolicGame, sign_of, summed
from gamec.compiler.symbolic.moves import unfixed
from gamec.compiler.symbolic.tables import Derived, is_recursive, lets_in
from gamec.dsl import terms as t
from gamec.dsl.model import Family, Frame, Table, reach, unknown_in
from gamec.grammar.errors import GameError

Degrees = dict[t.Expr, t.Expr]
_MOST_STEPS = 5000


class _NoClosedForm(Exception):
    pass


def potential(game: SymbolicGame) -> t.Expr | None:
    """A function to maximise if every player maximises, and else to minimise."""
    problem = game.problem
    if problem.program.has_externs or problem.program.is_read.any() or problem.program.is_staged:
        return None
    if problem.program.has_jumps:  # the test of a guess compares slopes, which do not show jumps
        return None
    sign = -1 if all(family.maximize for family in game.families) else 1
    for guess in () if game.model.is_system else _guesses(game, sign):
        if not _holds_fixed(guess) and _has_the_games_gradient(problem, sign * guess):
            return guess
    return None


def _guesses(game: SymbolicGame, sign: int) -> Iterator[t.Expr]:
    """Terms in a player's own variables alone add up. The others are common to all, or have a line integral."""
    objectives = {family: sign * sign_of(family) * family.objective for family in game.families}
    if len(distinct := set(objectives.values())) == 1 and not t.free_indices(common := distinct.pop()):
        yield common
    private, coupled = s.ZERO, {}
    for family, objective in objectives.items():
        kinds = [(term, _variables_in(game.moved(term, family))) for term in _terms(objective)]
        private += summed(sympy.Add(*(term for term, kind in kinds if kind == {"own"})), family.clauses)
        coupled[family] = [term for term, kind in kinds if len(kind) == 2]
    everything = [term for terms in coupled.values() for term in terms]
    closed = {term for term in everything if not t.free_indices(term) and not _holds_fixed(term)}
    curved = {term for term in closed if not _is_polynomial(term)}
    # Samples can miss a kink or a narrow bump, so such a term must be seen in the payoff of all who can change it.
    for family, terms in coupled.items():
        if any("own" in _variables_in(game.moved(term, family)) for term in curved.difference(terms)):
            return
    for shared in dict.fromkeys(map(frozenset, (closed, curved))):
        try:
            rests = {family: sympy.Add(*(e for e in terms if e not in shared)) for family, terms in coupled.items()}
            yield private + sympy.Add(*shared, *(_line_integral(game, rest, f) for f, rest in rests.items()))
        except _NoClosedForm:
            continue


def _holds_fixed(expr: t.Expr) -> bool:
    """If so its gradient is not that of the function which it spells."""
    parts = [expr, *(table.formula for table in lets_in([expr]))]
    return any(part.has(t.Fixed) for part in parts)


def _variables_in(moved: t.Expr) -> set[str]:
    tables = [table for table in reach(moved) if isinstance(table, Table) and table.kind == "var"]
    return {"own" if isinstance(table, Derived) else "rival" for table in tables}


def _terms(expr: t.Expr, depth: int = 4) -> list[t.Expr]:
    """Terms that add up to the expression, found by looking into sums, lets and constant multiples."""
    if expr.is_Add:
        return [term for operand in expr.args for term in _terms(operand, depth)]
    if isinstance(expr, t.SumOver):
        inner = s.fresh(expr)
        return [summed(term, inner.clauses) for term in _terms(inner.body, depth)]
    if isinstance(expr, t.Entry) and expr.table.kind == "let" and depth and not is_recursive(expr.table):
        terms = _terms(s.body_at(expr.table, expr.subscripts), depth - 1)
        return terms if len(terms) > 1 else [expr]
    varying = [factor for factor in expr.args if unknown_in(factor)] if expr.is_Mul else []
    if len(varying) == 1:
        constant = sympy.Mul(*(factor for factor in expr.args if factor is not varying[0]))
        return [constant * term for term in _terms(varying[0], depth)]
    return [expr]


def _line_integral(game: SymbolicGame, expr: t.Expr, family: Family) -> t.Expr:
    """From 0 to x: a part of the gradient that is homogeneous of degree d gives x * part / (d + 1)."""
    total = s.ZERO
    for declaration, slope in game.gradient(expr, family):
        parts = _Homogeneous().parts(slope)
        if any((degree + 1).is_zero for degree in parts):
            raise _NoClosedForm
        mean = sympy.Add(*(part / (degree + 1) for degree, part in parts.items()))
        total += summed(declaration.table.at(*declaration.subscripts) * mean, (*family.clauses, *declaration.clauses))
    return total


def _is_polynomial(expr: t.Expr) -> bool:
    try:
        parts = _Homogeneous().parts(expr)
        return all(degree.is_Integer and degree >= 0 for degree in parts)
    except _NoClosedForm:
        return False


class _Homogeneous:
    def __init__(self) -> None:
        self._steps = itertools.count()

    def parts(self, expr: t.Expr) -> Degrees:
        """The expression as a sum of homogeneous parts, by their degrees in all the variables."""
        if next(self._steps) > _MOST_STEPS:
            raise _NoClosedForm
        if unknown_in(expr) is None:
            return {s.ZERO: unfixed(expr)}
        if isinstance(expr, t.Entry) and not is_recursive(expr.table):
            found: dict[t.Expr, t.Expr] = (
                self.parts(s.body_at(expr.table, expr.subscripts)) if expr.table.kind == "let" else {s.ONE: expr}
            )
            keeps_name = len(found) == 1 and not isinstance(expr.table, Derived) and not _holds_fixed(expr)
            return dict.fromkeys(found, expr) if keeps_name else found
        if isinstance(expr, t.Fixed):
            return self.parts(expr.args[0])
        if expr.is_Add:
            return _collected([item for operand in expr.args for item in self.parts(operand).items()])
        if expr.is_Mul:
            return _product([self.parts(factor) for factor in expr.args])
        if expr.is_Pow and unknown_in(expr.exp) is None:
            return self._power(self.parts(expr.base), expr.exp)
        if isinstance(expr, t.SumOver):
            inner = s.fresh(expr)
            found = self.parts(inner.body)
            if all(t.free_indices(degree).isdisjoint(t.bound_indices(inner.clauses)) for degree in found):
                return {degree: summed(part, inner.clauses) for degree, part in found.items()}
        if isinstance(expr, t.Choice | t.Pick):
            sides = [self.parts(item) for item in expr.args[1:]]
            degrees = dict.fromkeys(degree for side in sides for degree in side)
            return {d: type(expr)(expr.args[0], *(side.get(d, s.ZERO) for side in sides)) for d in degrees}
        raise _NoClosedForm

    def _power(self, base: Degrees, exponent: t.Expr) -> Degrees:
        # A root of anything but one entry may hide a kink, as in ((x - y)^2)^0.5.
        if len(base) == 1 and (exponent.is_Integer or _is_monomial(*base.values())):
            return {degree * exponent: part**exponent for degree, part in base.items()}
        if not (exponent.is_Integer and 0 < exponent <= 4):
            raise _NoClosedForm
        return _product([base] * int(exponent))


def _is_monomial(expr: t.Expr) -> bool:
    varying = [factor for factor in sympy.Mul.make_args(expr) if unknown_in(factor)]
    return all(isinstance(factor, t.Entry) and factor.table.kind == "var" for factor in varying)


def _collected(items: list[tuple[t.Expr, t.Expr]]) -> Degrees:
    return {degree: sympy.Add(*(part for d, part in items if d == degree)) for degree in dict(items)}


def _product(factors: list[Degrees]) -> Degrees:
    total = {s.ZERO: s.ONE}
    for factor in factors:
        total = _collected([(d + e, a * b) for d, a in total.items() for e, b in factor.items()])
        if len(total) > 8:
            raise _NoClosedForm
    return total


def _has_the_games_gradient(problem: Problem, loss: t.Expr) -> bool:
    lowering = Lowering(problem.model, problem.binding.data)
    try:
        value = lowering.statement(loss, Frame(), problem.model.families[0].place)
        slopes = Function(gradient([(value, g.filled(1.0, 1))], lowering.x))
        points = _sample(problem, max(3, min(64, 20_000 // problem.size)))
        found = slopes(problem.binding, {lowering.x: points})
    except GameError:
        return False
    wanted = problem.field(points) / problem.weights[problem.owner]
    defined = np.isfinite(wanted).all(axis=1)
    found, size = found[defined], np.abs(wanted[defined])
    return len(size) >= 3 and bool((np.abs(found - wanted[defined]) <= 1e-9 * (size + np.median(size, axis=0))).all())


def _sample(problem: Problem, count: int) -> np.ndarray:
    """Points all over a finite box, and at distances from 0.1 to 1000 where it is open."""
    rng, lower, upper = np.random.default_rng(0), problem.lower, problem.upper
    shares, spans = rng.uniform(0.01, 0.99, (count, problem.size)), 10 ** rng.uniform(-1, 3, (count, 1))
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - spans)
    high = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + spans)
    return np.asarray(low + shares * (high - low))
