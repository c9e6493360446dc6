"""Scalar arithmetic on SymPy expressions that keeps every number within the range of a double."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy

from gamec.dsl.functions import FUNCTIONS, apply
from gamec.dsl.terms import Expr
from gamec.grammar.errors import GameError

_LARGEST_EXACT = 2**53  # doubles hold every integer up to here
_LARGEST_EXPANDED_POWER = 64  # SymPy raises a coefficient to an integer power exactly


def number(value: float) -> Expr:
    if math.isinf(value):
        return sympy.oo if value > 0 else -sympy.oo
    return sympy.Integer(int(value)) if value == int(value) and abs(value) <= _LARGEST_EXACT else sympy.Float(value)


def add(terms: Sequence[Expr]) -> Expr:
    return _checked(sympy.Add(*terms))


def multiply(factors: Sequence[Expr]) -> Expr:
    return _with_domains(_checked(sympy.Mul(*factors)), factors)


def divide(top: Expr, bottom: Expr) -> Expr:
    if bottom.is_Number and float(bottom) == 0:
        raise GameError("division by zero")
    return _with_domains(_checked(top / bottom), [top, bottom])


def power(base: Expr, exponent: Expr) -> Expr:
    if base.is_Number and exponent.is_Number:
        with np.errstate(all="ignore"):
            return _folded(float(np.power(float(base), float(exponent))), f"({base})^({exponent})", base, exponent)
    if base.is_Number and not base > 0:
        return sympy.Pow(base, exponent, evaluate=False)  # SymPy would bring in complex numbers
    if exponent.is_Number and not (exponent.is_Integer and abs(exponent) <= _LARGEST_EXPANDED_POWER):
        exponent = sympy.Float(float(exponent))
    # Left to itself SymPy splits (2 x)^p into 2^p x^p, which can overflow where the whole does not.
    if exponent.is_Integer:
        return _with_domains(_checked(base**exponent), [base])
    return sympy.Pow(base, exponent, evaluate=base.is_Atom)


def _with_domains(product: Expr, operands: Sequence[Expr]) -> Expr:
    """SymPy merges x^0.5 * x^1.5 into x^2, which a solver would follow to negative x. sqrt(x)^4 keeps it out."""
    roots = {f.base for operand in operands for f in sympy.Mul.make_args(operand) if _has_exponent(f, whole=False)}
    factors = sympy.Mul.make_args(product) if roots else ()
    merged = {
        f: apply("sqrt", f.base) ** int(2 * f.exp) for f in factors if _has_exponent(f, whole=True) and f.base in roots
    }
    return sympy.Mul(*(merged.get(factor, factor) for factor in factors)) if merged else product


def _has_exponent(factor: Expr, *, whole: bool) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Float and float(factor.exp).is_integer() == whole)


def call(name: str, argument: Expr) -> Expr:
    if not argument.is_Number:
        return apply(name, argument)
    with np.errstate(all="ignore"):
        return _folded(float(FUNCTIONS[name].numpy(float(argument))), f"{name}({float(argument):g})", argument)


def floor(value: Expr) -> Expr:
    if not value.is_Number:
        return apply("floor", value)
    return number(float(np.floor(float(value))))


def remainder(top: Expr, bottom: Expr) -> Expr:
    return add([top, -multiply([bottom, floor(divide(top, bottom))])])


def _folded(value: float, text: str, *operands: Expr) -> Expr:
    if math.isnan(value):
        raise GameError(f"{text} is not a real number")
    if math.isinf(value) and all(math.isfinite(operand) for operand in operands):
        raise GameError(f"{text} overflows: the largest number is about 1.8e308")
    return number(value)


def _checked(expr: Expr) -> Expr:
    if expr is sympy.nan or expr is sympy.zoo:
        raise GameError("this has no value, like inf - inf or 0 * inf")
    if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) > _LARGEST_EXACT:
        raise GameError("this exponent overflows")
    lead = expr.args[0] if expr.is_Mul or expr.is_Add else expr
    if lead.is_Float or (lead.is_Rational and max(abs(lead.p), lead.q) > _LARGEST_EXACT):
        value = float(lead.evalf())
        if math.isinf(value):
            raise GameError("this constant overflows: the largest number is about 1.8e308")
        if lead is expr:
            return number(value)
        if lead.is_Rational:
            return expr.func(number(value), *expr.args[1:])
    return expr
