"""The built-in functions, on arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import sympy

from gamec.dsl import arithmetic, arrays
from gamec.dsl import terms as t
from gamec.dsl.arrays import Array
from gamec.dsl.functions import FUNCTIONS
from gamec.dsl.model import unknown_in
from gamec.grammar.errors import GameError, Place
from gamec.grammar.hints import decimal_comma_hint

CONSTANTS = {"pi": sympy.Float(math.pi), "π": sympy.Float(math.pi), "inf": sympy.oo, "∞": sympy.oo}
REDUCTIONS: dict[str, type[t.Reduction]] = {"sum": t.SumOver, "prod": t.ProdOver, "min": t.MinOver, "max": t.MaxOver}


def _absolute(value: t.Expr) -> t.Expr:
    return abs(value) if value.is_Number else t.Abs(value)


def _fixed(value: t.Expr) -> t.Expr:
    return value if value.is_Number or isinstance(value, t.Fixed) else t.Fixed(value)


def _extreme(name: str, *values: t.Expr) -> t.Expr:
    if all(value.is_Number for value in values):
        return max(values) if name == "max" else min(values)
    return (t.Greatest if name == "max" else t.Least)(*values)


_ENTRYWISE: dict[str, Callable[[t.Expr], t.Expr]] = {
    **{word: partial(arithmetic.call, name) for name, row in FUNCTIONS.items() for word in (name, *row.aliases)},
    "abs": _absolute,
    "fixed": _fixed,
}
# These jump, so they are for constants only.
ROUNDINGS: dict[str, Callable[..., t.Expr]] = {
    "floor": arithmetic.floor,
    "ceil": lambda value: -arithmetic.floor(-value),
    "mod": arithmetic.remainder,
}
NAMES = (*_ENTRYWISE, *ROUNDINGS, *REDUCTIONS, "norm", "logsumexp", "transpose", "size", "dual", "read")


def call(name: str, arguments: Sequence[Array], place: Place) -> Array:
    if name in ("min", "max") and len(arguments) > 1:
        return arrays.entrywise(partial(_extreme, name), arguments, place)
    if name == "logsumexp" and len(arguments) > 1:
        return arrays.entrywise(_log_sum_of, arguments, place)
    if name == "logsumexp" and arguments:
        key, clauses = arrays.run_over(arguments[0])
        return arrays.scalar(_log_sum_over(arguments[0].entry(key), clauses))
    if name == "norm" and len(arguments) in (1, 2):
        return arrays.scalar(_norm(arguments, place))
    if name == "mod":
        if len(arguments) != 2:
            raise GameError(f"mod takes two arguments, not {len(arguments)}")
        return arrays.entrywise(ROUNDINGS[name], arguments, place)
    if len(arguments) != 1:
        hint = f"; write {name}(e for j in F) or {name}([a, b])" if name in REDUCTIONS else ""
        hint = hint or decimal_comma_hint(place)
        raise GameError(f"{name} takes one argument, not {len(arguments)}{hint}")
    (array,) = arguments
    if name in REDUCTIONS:
        return arrays.scalar(arrays.reduce_all(REDUCTIONS[name], array)) if array.axes else array
    if name == "transpose":
        return arrays.transpose(array)
    return arrays.entrywise(_ENTRYWISE.get(name) or ROUNDINGS[name], arguments, place)


def _log_sum_of(*values: t.Expr) -> t.Expr:
    top = sympy.S.Zero if any(map(unknown_in, values)) else _extreme("max", *values)
    return top + arithmetic.call("log", arithmetic.add([arithmetic.call("exp", value - top) for value in values]))


def _log_sum_over(body: t.Expr, clauses: Sequence[t.Clause]) -> t.Expr:
    """Only constants are shifted by their greatest: the graph widens its numbers where they would overflow."""
    if not clauses:
        return body
    top = sympy.S.Zero if unknown_in(body) else arrays.reduction(t.MaxOver, body, clauses)
    return top + arithmetic.call("log", arrays.reduction(t.SumOver, arithmetic.call("exp", body - top), clauses))


# What takes a `for`.
FOLDS: dict[str, Callable[[t.Expr, Sequence[t.Clause]], t.Expr]] = {
    **{name: partial(arrays.reduction, kind) for name, kind in {**REDUCTIONS, "norm": t.NormOver}.items()},
    "logsumexp": _log_sum_over,
}


def _norm(arguments: Sequence[Array], place: Place) -> t.Expr:
    array = arguments[0]
    order = sympy.Integer(2) if len(arguments) == 1 else None if arguments[1].axes else arguments[1].scalar
    if order not in (1, 2, sympy.oo):
        raise GameError("the order of a norm is 1, 2 or inf, written as a number")
    magnitudes = arrays.entrywise(_absolute, [array], place)
    if not array.axes:
        return magnitudes.scalar
    if order == 2:
        return arrays.reduce_all(t.NormOver, array)
    return arrays.reduce_all(t.SumOver if order == 1 else t.MaxOver, magnitudes)
