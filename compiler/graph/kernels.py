"""Kernels: the scalar formula that a whole family shares, its derivatives, and a tape that runs them on arrays."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from gamec.dsl.functions import FUNCTIONS, REALS, Apply, apply
from gamec.dsl.terms import Expr, Term, split_quotient
from gamec.grammar.deadline import check_time

_EXPONENTIALS = ("exp", "sinh", "cosh", "normcdf", "normpdf")
_LOW_POWER = 8  # up to this, a power underflows only for a base below 1e-38


class Argument(sympy.Symbol):
    @property
    def position(self) -> int:
        return int(self.name[1:])


@cache
def argument(position: int) -> Expr:
    return Argument(f"a{position}")


class Monomial(Term):
    """Monomial(c, x, p) is c * x^p, and 0 where c is: the slope of x^0 at 0 must not be 0 * inf."""


def arguments_of(expr: Expr) -> list[int]:
    return sorted(symbol.position for symbol in expr.atoms(Argument))


def partials(expr: Expr, only: Container[int] | None = None) -> dict[Expr, Expr]:
    """The derivative by each Argument in the expression, or by those at the positions `only`."""
    if isinstance(expr, Argument):
        return {expr: sympy.S.One} if only is None or expr.position in only else {}
    terms: dict[Expr, list[Expr]] = {}
    for position, operand in enumerate(expr.args):
        if inner := partials(operand, only):
            outer = slope(expr, position)
            for symbol, derivative in inner.items():
                terms.setdefault(symbol, []).append(outer * derivative)
    return {symbol: sympy.Add(*parts) for symbol, parts in terms.items()}


def slope(expr: Expr, position: int) -> Expr:
    """The derivative of a sum, product, power or function by its operand at `position`."""
    if expr.is_Add:
        return sympy.S.One
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:position], *expr.args[position + 1 :])
    if isinstance(expr, Apply):
        return FUNCTIONS[expr.name].derivative(expr.argument)
    factor, base, exponent = expr.args if isinstance(expr, Monomial) else (sympy.S.One, *expr.args)
    role = position + 3 - len(expr.args)
    if role == 0:
        return sympy.Pow(base, exponent, evaluate=False)
    if role == 2:
        return expr * apply("log", base)
    if exponent.is_Number:
        return factor * exponent * sympy.Pow(base, exponent - 1, evaluate=bool(exponent.is_Integer or base.is_Atom))
    return Monomial(factor * exponent, base, exponent - 1)


def _monomial(factor: Any, base: Any, exponent: Any) -> Any:
    value = factor * np.power(base, exponent)
    return value if np.all(factor) else np.where(factor == 0, 0.0, value)


NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add, "subtract": np.subtract, "multiply": np.multiply, "divide": np.divide,
    "square": np.square, "power": np.power, "monomial": _monomial, "number": np.float64,
    **{name: function.numpy for name, function in FUNCTIONS.items()},
}  # fmt: skip


class Tape:
    """Straight-line code for some expressions. Registers hold the arguments, the numbers, then each step's result."""

    def __init__(self, outputs: Sequence[Expr], arity: int) -> None:
        numbers = {abs(n) if n.is_Rational else n for output in outputs for n in output.atoms(sympy.Number)}
        self.numbers = sorted({1.0, *(float(part) for n in numbers for part in _parts_of(n))})
        self.steps: list[tuple[str, tuple[int, ...]]] = []
        self._registers: dict[Any, int] = {argument(k): k for k in range(arity)}
        self._number_registers = {value: arity + k for k, value in enumerate(self.numbers)}
        self._first_step = arity + len(self.numbers)
        self.outputs = [self._emit(output) for output in outputs]

    def _step(self, operation: str, *operands: int) -> int:
        if (operation, operands) not in self._registers:
            self._registers[operation, operands] = self._first_step + len(self.steps)
            self.steps.append((operation, operands))
        return self._registers[operation, operands]

    def _emit(self, expr: Expr) -> int:
        if expr not in self._registers:
            self._registers[expr] = self._translate(expr)
        return self._registers[expr]

    def _translate(self, expr: Expr) -> int:
        if expr.is_Number:
            return self._number_registers[float(expr)]
        if isinstance(expr, Apply):
            return self._step(expr.name, self._emit(expr.argument))
        if expr.is_Add:
            total = self._emit(expr.args[0])
            for term in expr.args[1:]:
                negated = term.is_Mul and term.args[0] is sympy.S.NegativeOne and len(term.args) == 2
                total = self._step(
                    "subtract" if negated else "add", total, self._emit(term.args[1] if negated else term)
                )
            return total
        if expr.is_Mul or (expr.is_Pow and expr.exp is sympy.S.NegativeOne):
            above, below = split_quotient(expr)
            product = self._emit(above[0])
            for operation, factor in [*(("multiply", f) for f in above[1:]), *(("divide", f) for f in below)]:
                product = self._step(operation, product, self._emit(factor))
            return product
        if expr.is_Pow and expr.exp == 2:
            return self._step("square", self._emit(expr.base))
        return self._step("power" if expr.is_Pow else "monomial", *map(self._emit, expr.args))

    def run(self, arguments: Sequence[Any], operations: Mapping[str, Callable[..., Any]] = NUMPY) -> list[Any]:
        """The outputs, in any arithmetic that gives the operations of NUMPY."""
        registers = [*arguments, *(self.numbers if operations is NUMPY else map(operations["number"], self.numbers))]
        for operation, operands in self.steps:
            check_time()
            registers.append(operations[operation](*[registers[k] for k in operands]))
        return [registers[k] for k in self.outputs]


def _exponents(expr: Expr) -> list[Expr]:
    own = [expr.args[-1]] if expr.is_Pow or isinstance(expr, Monomial) else []
    return own + [exponent for operand in expr.args for exponent in _exponents(operand)]


def _parts_of(number: Expr) -> tuple[Any, ...]:
    return (number, -number, number.p, -number.p, number.q) if number.is_Rational else (number,)


class Kernel:
    """An expression in the Arguments 0 to arity - 1. Equal formulas share one Kernel: see `kernel_of`."""

    def __init__(self, expr: Expr, arity: int) -> None:
        self.expr = expr
        self.arity = arity
        self._slopes: dict[int, Expr] = {}
        self._slope_tapes: dict[tuple[int, ...], Tape] = {}

    @cached_property
    def tape(self) -> Tape:
        return Tape([self.expr], self.arity)

    @cached_property
    def hides_domain(self) -> bool:
        """Whether its slopes may be finite where it is undefined, as a logarithm's are. A root's are not."""
        return any(
            name in FUNCTIONS and name != "sqrt" and FUNCTIONS[name].domain != REALS for name, _ in self.tape.steps
        )

    @cached_property
    def is_steep(self) -> bool:
        """Whether it holds an exponential, or a power that may be high."""
        exponents = _exponents(self.expr)
        return any(name in _EXPONENTIALS for name, _ in self.tape.steps) or any(
            not exponent.is_Number or abs(float(exponent)) > _LOW_POWER for exponent in exponents
        )

    @cached_property
    def slopes(self) -> list[Expr]:
        return self.slopes_by(range(self.arity))

    def slopes_by(self, positions: Sequence[int]) -> list[Expr]:
        if missing := set(positions).difference(self._slopes):
            found = partials(self.expr, missing)
            self._slopes.update({k: found.get(argument(k), sympy.S.Zero) for k in missing})
        return [self._slopes[k] for k in positions]

    def slope_tape(self, positions: tuple[int, ...]) -> Tape:
        if positions not in self._slope_tapes:
            self._slope_tapes[positions] = Tape(self.slopes_by(positions), self.arity)
        return self._slope_tapes[positions]


class Joined(Kernel):
    """Returns its last operand, the function's value. The others tell the prover what its pieces are.

    `steps[j]` is the rise of the slope at `breakpoints[j]`. The first operand is u.
    """

    def __init__(self, arity: int, formulas: list[Expr], breakpoints: list[Expr], steps: list[Expr]) -> None:
        super().__init__(argument(arity - 1), arity)
        self.formulas, self.breakpoints, self.steps = formulas, breakpoints, steps


@lru_cache(maxsize=4096)
def kernel_of(expr: Expr, arity: int) -> Kernel:
    return Kernel(expr, arity)


@lru_cache(maxsize=4096)
def compacted(expr: Expr) -> tuple[Expr, list[int]]:
    """The expression with its Arguments renumbered from 0, and their old numbers."""
    used = arguments_of(expr)
    renaming = {argument(old): argument(new) for new, old in enumerate(used) if old != new}
    return (rebuilt(expr, renaming) if renaming else expr), used


def rebuilt(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Like `xreplace`, but a power keeps its form."""
    if expr in replacements or expr.is_Atom:
        return replacements.get(expr, expr)
    operands = [rebuilt(operand, replacements) for operand in expr.args]
    return sympy.Pow(*operands, evaluate=False) if expr.is_Pow else expr.func(*operands)
