"""Arrays of numbers with a double's digits and an exponent of any size, so that exp(2000) / (1 + exp(2000)) is 1.

They follow NumPy's protocols for array types, and so run through the same code as doubles. Callers silence warnings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gamec.dsl.array_types import Floats, Ints

_ORDINARY = 1000  # a number with a smaller binary exponent is a double with all its digits
_BEYOND = 2200  # a shift by this many bits leaves 0 or infinity
_COUNTABLE = 2.0**52  # a larger exponent has lost its own last digits: only the number's logarithm is still known
_ENDLESS = 1e300  # exponents stop here, and then not even the logarithm is known
_LN2 = math.log(2)
_LN2_HEAD = float(np.float32(_LN2))  # so short that its multiples are exact
_LN2_TAIL = -1.904654299957768e-09


class Wide(NDArrayOperatorsMixin):
    """mantissa * 2^exponent. The mantissa's size is in [0.5, 1), or it is 0, infinite or NaN with the exponent 0."""

    def __init__(self, mantissa: Any, exponent: Any) -> None:
        self.mantissa, self.exponent = mantissa, exponent

    @classmethod
    def of(cls, values: Any) -> Wide:
        return values if isinstance(values, Wide) else scaled(values, 0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.mantissa))

    @property
    def size(self) -> int:
        return int(np.size(self.mantissa))

    @property
    def fits(self) -> bool:
        """Whether doubles hold all of it."""
        return bool((np.abs(self.exponent) < _ORDINARY).all())

    @property
    def order(self) -> Any:
        """The exponent, with zero below all others."""
        return np.where(self.mantissa == 0, -2 * _ENDLESS, self.exponent)

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.mantissa[index], self.exponent[index])

    def over(self, exponent: Any) -> Any:
        """As doubles, in units of 2^exponent."""
        return np.ldexp(self.mantissa, np.clip(self.exponent - exponent, -_BEYOND, _BEYOND).astype(np.int32))

    def summed(self, target: Ints, size: int) -> Wide:
        """Adds up the last axis by target."""
        batch, terms = self.shape[:-1], _broadcast(self, (*self.shape[:-1], len(target)))
        count = math.prod(batch)
        slots = np.arange(count).reshape(*batch, 1) * size + target
        top = np.full(count * size, -2 * _ENDLESS)
        np.maximum.at(top, slots.ravel(), terms.order.ravel())
        aligned = terms.over(top[slots]).ravel()
        total, gross = (np.bincount(slots.ravel(), each, count * size) for each in (aligned, np.abs(aligned)))
        return _sum(*(each.reshape(*batch, size) for each in (total, gross, top)))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduceat" and ufunc in (np.maximum, np.minimum, np.hypot):
            return _folded(ufunc, *inputs)
        if method != "__call__" or options:
            return NotImplemented
        operands = [Wide.of(operand) for operand in inputs]
        if ufunc in _UFUNCS:
            return _UFUNCS[ufunc](*operands)
        return _compared(ufunc, *operands) if ufunc in _COMPARISONS else _bounded(ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented


def narrow(values: Any) -> Floats:
    """The nearest doubles: infinite or zero beyond their range."""
    found: Floats = values.over(0.0) if isinstance(values, Wide) else values
    return found


def scaled(values: Any, exponent: Any) -> Wide:
    """values * 2^exponent, for doubles and whole exponents."""
    mantissa, shift = np.frexp(np.asarray(values, dtype=np.float64))
    exponent = np.where(np.isfinite(mantissa) & (mantissa != 0), np.clip(exponent + shift, -_ENDLESS, _ENDLESS), 0.0)
    return Wide(mantissa if mantissa.shape == exponent.shape else np.broadcast_to(mantissa, exponent.shape), exponent)


def _sum(total: Any, gross: Any, top: Any) -> Wide:
    """Terms whose digits are lost cannot be subtracted."""
    return scaled(np.where((top > _COUNTABLE) & (np.abs(total) < gross), np.nan, total), top)


def _add(a: Wide, b: Wide) -> Wide:
    top = np.maximum(a.order, b.order)
    left, right = a.over(top), b.over(top)
    return _sum(left + right, np.abs(left) + np.abs(right), top)


def _product(mantissa: Any, left: Any, right: Any) -> Wide:
    exponent = left + right
    is_lost = (np.maximum(np.abs(left), np.abs(right)) > _COUNTABLE) & (np.abs(exponent) <= _COUNTABLE)
    return scaled(np.where(is_lost, np.nan, mantissa), exponent)


def _exp(a: Wide) -> Wide:
    u = np.where(np.isfinite(a.mantissa), np.clip(narrow(a), -_ENDLESS, _ENDLESS), a.mantissa)
    doublings = np.where(np.isfinite(u) & (np.abs(u) > _ORDINARY * _LN2), np.rint(u / _LN2), 0.0)
    rest = (u - doublings * _LN2_HEAD) - doublings * _LN2_TAIL
    return scaled(np.exp(np.where(np.abs(doublings) > _COUNTABLE, 0.0, rest)), doublings)


def _split(a: Wide) -> tuple[Any, Any]:
    """A double and an even exponent, which is 0 if the double can hold it all."""
    exponent = np.where(np.abs(a.exponent) < _ORDINARY, 0.0, 2 * np.floor(a.exponent / 2))
    return a.over(exponent), np.where(np.abs(exponent) < _ENDLESS, exponent, np.nan)


def _logarithm(function: Any, a: Wide) -> Wide:
    digits, exponent = _split(a)
    return Wide.of(function(digits) + exponent * function(2.0))


def _power(base: Wide, power: Wide) -> Wide:
    p, (digits, exponent) = narrow(power), _split(base)
    plain = np.power(digits, p)
    is_special = ~np.isfinite(base.mantissa) | (base.mantissa == 0) | ~np.isfinite(p) | (p == 0)
    is_plain = is_special | ((exponent == 0) & (np.abs(np.log2(np.abs(plain))) < _ORDINARY))
    # The two parts of the binary logarithm are rounded apart, so that a whole power keeps every digit.
    coarse = np.where(np.isnan(exponent) & (np.abs(p) < 1), np.nan, np.clip(base.exponent * p, -_ENDLESS, _ENDLESS))
    fine = p * np.log2(np.abs(base.mantissa))
    whole = np.rint(coarse) + np.rint(fine)
    size = np.exp2((coarse - np.rint(coarse)) + (fine - np.rint(fine)))
    return scaled(np.where(is_plain, plain, np.power(np.sign(base.mantissa), p) * size), np.where(is_plain, 0.0, whole))


def _sqrt(a: Wide) -> Wide:
    half = np.floor(a.exponent / 2)
    return scaled(np.sqrt(a.over(2 * half)), half)


def _hyperbolic(function: Any, a: Wide) -> Wide:
    far = _exp(abs(a)) * (np.sign(function(a.mantissa)) / 2)
    return _where(np.abs(narrow(a)) > _ORDINARY * _LN2, far, _bounded(function, a))


def _bounded(function: Any, a: Wide) -> Wide:
    """A function that needs no more than doubles, except that it may be a multiple of a tiny argument."""
    is_tiny = (a.exponent < -_ORDINARY) & (function(0.0) == 0)
    shift = np.where(is_tiny, a.exponent + _ORDINARY / 2, 0.0)
    value = function(a.over(shift))
    return scaled(np.where(np.isinf(value) & np.isfinite(a.mantissa), np.nan, value), shift)


def _compared(comparison: Any, a: Wide, b: Wide) -> Any:
    top = np.maximum(a.order, b.order)
    return comparison(a.over(top), b.over(top))


def _where(mask: Any, chosen: Any, otherwise: Any) -> Wide:
    a, b = Wide.of(chosen), Wide.of(otherwise)
    return Wide(np.where(mask, a.mantissa, b.mantissa), np.where(mask, a.exponent, b.exponent))


def _folded(fold: Any, terms: Wide, starts: Ints) -> Wide:
    """The norm, greatest or least of each run of the last axis."""
    groups = np.repeat(np.arange(len(starts)), np.diff(starts, append=terms.shape[-1]))
    if fold is np.hypot:
        return _sqrt((terms * terms).summed(groups, len(starts)))
    sign, is_best, best = np.sign(terms.mantissa), np.True_, []
    for key in (sign, sign * np.where(np.isinf(terms.mantissa), 2 * _ENDLESS, terms.exponent), terms.mantissa):
        best.append(fold.reduceat(np.where(is_best, key, -np.inf if fold is np.maximum else np.inf), starts, axis=-1))
        is_best = is_best & (key == best[-1][..., groups])
    return scaled(np.where(np.isnan(best[0]), np.nan, best[2]), best[0] * best[1])


def _broadcast(a: Wide, shape: Any) -> Wide:
    return Wide(np.broadcast_to(a.mantissa, shape), np.broadcast_to(a.exponent, shape))


def concatenate(pieces: Sequence[Any], axis: int = 0) -> Wide:
    wide = [Wide.of(piece) for piece in pieces]
    return Wide(np.concatenate([w.mantissa for w in wide], axis), np.concatenate([w.exponent for w in wide], axis))


_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_UFUNCS: dict[Any, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda a, b: _add(a, -b),
    np.multiply: lambda a, b: _product(a.mantissa * b.mantissa, a.exponent, b.exponent),
    np.divide: lambda a, b: _product(a.mantissa / b.mantissa, a.exponent, -b.exponent),
    np.negative: lambda a: Wide(-a.mantissa, a.exponent),
    np.absolute: lambda a: Wide(np.abs(a.mantissa), a.exponent),
    np.maximum: lambda a, b: _where((a >= b) | np.isnan(a.mantissa), a, b),
    np.square: lambda a: a * a,
    np.power: _power,
    np.sqrt: _sqrt,
    np.exp: _exp,
    **{test: lambda a, test=test: test(a.mantissa) for test in (np.sign, np.isnan, np.isinf, np.isfinite)},
    **{function: partial(_logarithm, function) for function in (np.log, np.log2, np.log10)},
    **{function: partial(_hyperbolic, function) for function in (np.sinh, np.cosh)},
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.broadcast_to: _broadcast,
    np.concatenate: concatenate,
    np.bincount: lambda target, terms, size: terms.summed(target, size),
    np.all: lambda a: np.all(a.mantissa),
    np.median: lambda a: np.median(narrow(a)),
    np.nan_to_num: lambda a, **options: Wide(np.nan_to_num(a.mantissa, **options), a.exponent),
}
