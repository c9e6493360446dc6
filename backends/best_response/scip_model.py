"""Writes entries of the graph as SCIP expressions in which every quantity is near 1, whatever the model's units.

SCIP's tolerances are absolute. So each variable is divided by its unit, and a sum's size is taken out of it before a
power, a quotient or a logarithm is applied.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gamec.backends.best_response.scip_choices import Choices
from gamec.backends.best_response.scip_terms import Atom, Sum, Untranslatable, number, total
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Values
from gamec.compiler.graph.kernels import NUMPY, argument, kernel_of
from gamec.compiler.intervals.arithmetic import ARITHMETIC, Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.dsl.functions import FUNCTIONS
from gamec.grammar.deadline import check_time, seconds_left

MOST_OPERATIONS = 4000  # larger problems do not close, and take long to say so
_TOLERANCE = 1e-7
_LARGEST = 1e13  # SCIP takes 1e20 for infinite and 1e-9 for 0, and its cuts are poor long before
_STEEPEST = 1e6  # of a function's argument: SCIP would not resolve a narrower feature
_SMALLEST = 1e-7
_LARGEST_EXPONENT = 12.0


def new_model() -> Any:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    # A tighter tolerance for its linear programmes would have their solver complain on the terminal.
    model.setParams({"numerics/feastol": _TOLERANCE, "constraints/nonlinear/tightenlpfeastol": False})
    return model


def optimize(model: Any, limits: dict[str, float]) -> str | None:
    """SCIP's status, or None if it broke down."""
    model.setParams({**limits, "limits/time": min(seconds_left(), 1e20)})
    try:
        model.optimize()
    except Exception:  # PySCIPOpt raises nothing narrower when the LP solver gives up
        return None
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    check_time()
    return str(model.getStatus())


class Translation:
    """Entries of the graph as sums of atoms. What the `inputs` do not change is a number, from `values`.

    A comparison that the `ranges` decide is a number too.
    """

    def __init__(
        self, model: Any, problem: Problem, values: Values, inputs: list[g.Node], ranges: Ranges | None = None
    ) -> None:
        import pyscipopt

        self._scip, self._binding, self._values, self._ranges = pyscipopt, problem.binding, values, ranges
        self._nodes = sorted(values, key=lambda node: node.serial)
        self._moving, self.choices = g.downstream(self._nodes, inputs), Choices(model, problem)
        self._branches = 0  # that are being translated, and may be undefined where they are not taken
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

    def assign(self, node: g.Node, entries: dict[int, Sum]) -> None:
        """Gives some of an input's entries, in place of any that it had."""
        stale = g.downstream(self._nodes, [node])
        self._known = {key: value for key, value in self._known.items() if key[0] not in stale}
        self._known.update({(node, k): value for k, value in entries.items()})

    def expression(self, value: Sum) -> Any:
        self.is_well_scaled &= value.size <= _LARGEST
        return value.expression()

    def at_least(self, value: Sum) -> Sum:
        """A new variable that is no less than the value."""
        size, model = value.size or 1.0, self.choices.model
        enclosure = value.times(1 / size).range
        variable = model.addVar(lb=enclosure.lo.item(), ub=enclosure.hi.item())
        model.addCons(self.expression(value.times(1 / size)) - variable <= 0)
        return self._atom(variable, enclosure, 1, size)

    def entry(self, operand: g.Operand, k: int | np.intp) -> Sum:
        key = operand.node, int(k if operand.index is None else operand.index[k])
        if key not in self._known:
            self._known[key] = self._translate(*key)
        return self._known[key]

    def _translate(self, node: g.Node, k: int) -> Sum:
        if node not in self._moving or isinstance(node, g.Input):
            return number(g.widen(self._values[node], node.size)[k])
        if isinstance(node, g.Map):
            return node.kernel.tape.run([self.entry(o, k) for o in node.operands], self._operations)[0]  # type: ignore[no-any-return]
        if isinstance(node, g.Linear):
            parts = []
            for part in node.parts:
                factors = g.widen(self._binding.factors(part), part.source.size)
                parts += [self.entry(part.source, t).times(factors[t]) for t in np.flatnonzero(part.targets == k)]
            return total(parts)
        if isinstance(node, g.Kink):
            return self._kink(node.kind, [self.entry(node.terms, t) for t in range(node.starts[k], node.starts[k + 1])])
        if isinstance(node, g.State | g.Fixed):
            return self.entry(node.operands[0], k)
        if isinstance(node, g.Comparison):
            if self._ranges and (flag := self._ranges.of(node)).lo[k] == flag.hi[k]:
                return number(flag.lo[k])
            left, right = (self.entry(side, k) for side in node.operands)
            return self.choices.compare(node.operator, total([left, right.times(-1.0)]))
        if isinstance(node, g.Select):
            return self._select(node, k)
        raise g.UnknownNode(node)

    def _select(self, node: g.Select, k: int) -> Sum:
        flag = self.entry(node.operands[0], k)
        if not flag.terms:
            return self.entry(node.operands[1 if flag.constant else 2], k)
        self._branches += 1
        then, otherwise = (self.entry(branch, k) for branch in node.operands[1:])
        self._branches -= 1
        return total([otherwise, self._product(flag, total([then, otherwise.times(-1.0)]))])

    def _note_domain(self, argument: Atom, *, is_open: bool) -> None:
        """SCIP keeps every argument in its domain, even in a branch that is not taken, and so would lose moves."""
        lowest = argument.range.lo.item()
        self.is_well_scaled &= not (self._branches and (lowest <= 0 if is_open else lowest < 0))

    def _atom(self, expr: Any, enclosure: Interval, operations: int, factor: float = 1.0) -> Sum:
        self.operations += 1
        if max(self.operations, operations) > MOST_OPERATIONS:
            raise Untranslatable
        return Sum(0.0, {Atom(expr, enclosure, operations): factor})

    def _normal(self, value: Sum) -> tuple[Atom, float]:
        """The value as an atom of size about 1, and the positive factor that was taken out."""
        size = value.size
        scaled = value.times(1 / size)
        enclosure = scaled.range
        self.is_well_scaled &= bool(abs(enclosure).hi.item() <= _LARGEST)
        return Atom(self.expression(scaled), enclosure, 1 + sum(atom.operations for atom in value.terms)), size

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
        if power < 0 or power != round(power):
            self._note_domain(a, is_open=power < 0)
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
            self._note_domain(a, is_open=True)
            logarithm = self._atom(self._scip.log(a.expr), ARITHMETIC["log"](a.range), a.operations + 1)
            return total([logarithm, number(math.log(size))])
        if name in ("exp", "sin", "cos"):
            self.is_well_scaled &= value.size <= _STEEPEST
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
