"""Writes one block's problem as SCIP expressions in which every quantity is near 1, whatever the model's units.

SCIP's tolerances are absolute. So each variable is divided by its unit, and a sum's size is taken out of it before a
power, a quotient or a logarithm is applied.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import NUMPY, argument, kernel_of
from gamec.compiler.intervals.arithmetic import ARITHMETIC, Interval
from gamec.dsl.functions import FUNCTIONS

MOST_OPERATIONS = 4000  # larger problems do not close, and take long to say so
_LARGEST = 1e13  # SCIP takes 1e20 for infinite and 1e-9 for 0, and its cuts are poor long before
_SMALLEST = 1e-7
_LARGEST_EXPONENT = 12.0


class Untranslatable(Exception):
    pass


@dataclass(eq=False)
class _Atom:
    expr: Any
    range: Interval
    operations: int  # counted as a tree, which is what SCIP is given


@dataclass
class Sum:
    constant: float
    terms: dict[_Atom, float]

    @property
    def size(self) -> float:
        return max([abs(self.constant), *map(abs, self.terms.values())])

    @property
    def range(self) -> Interval:
        ends = np.array([(c * atom.range.lo.item(), c * atom.range.hi.item()) for atom, c in self.terms.items()])
        ends = np.sort(ends.reshape(-1, 2), axis=1).sum(axis=0) + self.constant
        return Interval(np.fmax(ends[:1], -np.inf), np.fmin(ends[1:], np.inf))

    def times(self, factor: float) -> Sum:
        return Sum(self.constant * factor, {atom: c * factor for atom, c in self.terms.items() if c * factor})


def total(parts: list[Sum]) -> Sum:
    terms: dict[_Atom, float] = {}
    for part in parts:
        for atom, coefficient in part.terms.items():
            terms[atom] = terms.get(atom, 0.0) + coefficient
    return Sum(sum(part.constant for part in parts), {atom: c for atom, c in terms.items() if c})


def number(value: Any) -> Sum:
    return Sum(float(value), {})


class Translation:
    """Entries of the graph as sums of atoms. What the block's variables do not change is a number."""

    def __init__(self, deviations: Deviations) -> None:
        import pyscipopt

        self._scip, self._deviations, self._w = pyscipopt, deviations, deviations.problem.program.w
        self._moving = g.downstream(deviations.blocks.plan.nodes, [self._w])
        self._known: dict[tuple[g.Node, int], Sum] = {}
        self._operations: dict[str, Callable[..., Sum]] = {
            "number": number,
            "add": lambda a, b: total([a, b]),
            "subtract": lambda a, b: total([a, b.times(-1.0)]),
            "multiply": self._product,
            "divide": lambda a, b: self._product(a, self._power(b, number(-1))),
            "square": lambda a: self._power(a, number(2)),
            "power": self._power,
            "monomial": lambda c, a, p: self._product(c, self._power(a, p)),
            **{name: partial(self._function, name) for name in FUNCTIONS},
        }
        self.operations = 0
        self.is_well_scaled = True  # so that a bound from SCIP can be believed

    def declare(self, position: int, variable: Any, unit: float, lower: float, upper: float) -> None:
        """The entry of w is `unit` times SCIP's variable, which lies between these bounds."""
        self._known[self._w, position] = self._atom(variable, Interval(np.array([lower]), np.array([upper])), 1, unit)

    def expression(self, value: Sum) -> Any:
        if not all(map(math.isfinite, [value.constant, *value.terms.values()])):
            raise Untranslatable
        self.is_well_scaled &= value.size <= _LARGEST
        polynomial = self._scip.quicksum(
            c * a.expr for a, c in value.terms.items() if isinstance(a.expr, self._scip.Expr)
        )
        others = [c * a.expr for a, c in value.terms.items() if not isinstance(a.expr, self._scip.Expr)]
        return reduce(lambda left, right: left + right, [*others, polynomial + value.constant])

    def entry(self, operand: g.Operand, k: int | np.intp) -> Sum:
        key = operand.node, int(k if operand.index is None else operand.index[k])
        if key not in self._known:
            self._known[key] = self._translate(*key)
        return self._known[key]

    def _translate(self, node: g.Node, k: int) -> Sum:
        if node not in self._moving or node is self._w:
            return number(g.widen(self._deviations.values_at_x[node], node.size)[k])
        if isinstance(node, g.Map):
            return node.kernel.tape.run([self.entry(o, k) for o in node.operands], self._operations)[0]  # type: ignore[no-any-return]
        if isinstance(node, g.Linear):
            binding, parts = self._deviations.problem.binding, []
            for part in node.parts:
                factors = g.widen(binding.factors(part), part.source.size)
                parts += [self.entry(part.source, t).times(factors[t]) for t in np.flatnonzero(part.targets == k)]
            return total(parts)
        if isinstance(node, g.Kink):
            return self._kink(node.kind, [self.entry(node.terms, t) for t in range(node.starts[k], node.starts[k + 1])])
        if isinstance(node, g.State):
            return self.entry(node.operands[0], k)
        raise g.UnknownNode(node)

    def _atom(self, expr: Any, enclosure: Interval, operations: int, factor: float = 1.0) -> Sum:
        self.operations += 1
        if max(self.operations, operations) > MOST_OPERATIONS:
            raise Untranslatable
        return Sum(0.0, {_Atom(expr, enclosure, operations): factor})

    def _normal(self, value: Sum) -> tuple[_Atom, float]:
        """The value as an atom of size about 1, and the positive factor that was taken out."""
        size = value.size
        scaled = value.times(1 / size)
        enclosure = scaled.range
        self.is_well_scaled &= bool(abs(enclosure).hi.item() <= _LARGEST)
        return _Atom(self.expression(scaled), enclosure, 1 + sum(atom.operations for atom in value.terms)), size

    def _product(self, left: Sum, right: Sum) -> Sum:
        if not (left.terms and right.terms):
            return left.times(right.constant) if left.terms else right.times(left.constant)
        (a, a_size), (b, b_size) = self._normal(left), self._normal(right)
        expr = self._unexpanded(a.expr, 1) * self._unexpanded(b.expr, 1)
        return self._atom(expr, a.range * b.range, a.operations + b.operations, a_size * b_size)

    def _unexpanded(self, expr: Any, most: int) -> Any:
        """SCIP does best on quadratics that are multiplied out. Higher degrees would grow without end."""
        is_high = isinstance(expr, self._scip.Expr) and expr.degree() > most
        return self._scip.scip.buildGenExprObj(expr) if is_high else expr

    def _power(self, base: Sum, exponent: Sum) -> Sum:
        if exponent.terms:
            return self._function("exp", self._product(exponent, self._function("log", base)))
        power = exponent.constant
        if not base.terms or power in (0, 1):
            return base if power == 1 else number(np.power(base.constant, power))
        a, size = self._normal(base)
        if power < 0:
            self.is_well_scaled &= bool(abs(a.range).lo.item() >= _SMALLEST or abs(a.range).lo.item() == 0)
        expr = self._unexpanded(a.expr, 1 if power == 2 else 0) ** power
        enclosure = ARITHMETIC["power"](a.range, Interval.point(np.array([power])))
        return self._atom(expr, enclosure, a.operations + 1, float(np.power(size, power)))

    def _function(self, name: str, value: Sum) -> Sum:
        if not value.terms:
            return number(NUMPY[name](value.constant))
        if name == "sqrt":
            return self._power(value, number(0.5))
        if name == "log":
            a, size = self._normal(value)
            logarithm = self._atom(self._scip.log(a.expr), ARITHMETIC["log"](a.range), a.operations + 1)
            return total([logarithm, number(math.log(size))])
        if name in ("exp", "sin", "cos"):
            highest = value.range.hi.item()
            shift = highest - np.clip(highest, 0.0, _LARGEST_EXPONENT) if name == "exp" and highest < np.inf else 0.0
            value = total([value, number(-shift)])
            self.is_well_scaled &= bool(shift <= 0 or value.range.lo.item() > math.log(_SMALLEST))
            operations = 1 + sum(atom.operations for atom in value.terms)
            expr = getattr(self._scip, name)(self.expression(value))
            return self._atom(expr, ARITHMETIC[name](value.range), operations, float(np.exp(shift)))
        if (formula := FUNCTIONS[name].formula) is None:
            raise Untranslatable
        return kernel_of(formula(argument(0)), 1).tape.run([value], self._operations)[0]  # type: ignore[no-any-return]

    def _magnitude(self, value: Sum) -> Sum:
        if not value.terms:
            return number(abs(value.constant))
        a, size = self._normal(value)
        return self._atom(abs(a.expr), abs(a.range), a.operations + 1, size)

    def _kink(self, kind: str, terms: list[Sum]) -> Sum:
        if kind == "abs":
            return self._magnitude(terms[0])
        if kind == "norm":
            return self._power(total([self._power(term, number(2)) for term in terms]), number(0.5))
        while len(terms) > 1:  # in rounds, since each pair names its terms twice
            spreads = [
                self._magnitude(total([a, b.times(-1.0)])) for a, b in zip(terms[::2], terms[1::2], strict=False)
            ]
            pairs = zip(terms[::2], terms[1::2], spreads, strict=False)
            extremes = [
                total([a, b, spread.times(1.0 if kind == "max" else -1.0)]).times(0.5) for a, b, spread in pairs
            ]
            terms = extremes + terms[2 * len(extremes) :]
        return terms[0]
