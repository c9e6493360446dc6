"""Intervals on NumPy arrays, rounded outward. A result that is exact stays exact, so that 6 * 2 - 12 is 0.

An interval encloses the values at the points where an expression is defined. No lower end is +inf, no upper end
-inf, and none NaN. Callers silence NumPy's warnings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gamec.compiler.graph.evaluation import scatter
from gamec.dsl.array_types import Ints
from gamec.dsl.functions import FUNCTIONS, REALS, Function

EPS = 2.0**-52
_HUGE = float(np.finfo(np.float64).max)
_TINY = 1e-300  # near underflow a relative bound on rounding no longer holds
_POWER_ERROR = 16  # units in the last place; NumPy's own are within 4
_EXACT_SUM_TERMS = 300_000  # longer sums get the cheaper, wider bound


class Interval:
    __slots__ = ("hi", "lo")

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo, self.hi = lo, hi

    @classmethod
    def point(cls, values: Any) -> Interval:
        values = np.asarray(values, dtype=np.float64)
        return cls(values, values) if np.isfinite(values).all() else _tidy(values, values)

    def __neg__(self) -> Interval:
        lo = -self.hi
        return Interval(lo, lo if self.lo is self.hi else -self.lo)

    def __add__(self, other: Interval) -> Interval:
        return Interval(-add_up(-self.lo, -other.lo), add_up(self.hi, other.hi))

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        left, right = self._ends(), other._ends()
        depth = max(left.ndim, right.ndim) - 1
        left = left.reshape(len(left), 1, *(1,) * (depth + 1 - left.ndim), *left.shape[1:])
        right = right.reshape(1, len(right), *(1,) * (depth + 1 - right.ndim), *right.shape[1:])
        lo, hi = _products(left, right)
        return Interval(lo.min(axis=(0, 1)), hi.max(axis=(0, 1)))

    def __truediv__(self, other: Interval) -> Interval:
        return self * reciprocal(other)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), np.maximum(-self.lo, self.hi))

    def _ends(self) -> Any:
        return np.asarray(self.lo, dtype=np.float64)[None] if self.lo is self.hi else np.array([self.lo, self.hi])

    def each(self, change: Callable[[Any], Any]) -> Interval:
        """The same selection or reshaping of both ends."""
        lo = change(self.lo)
        return Interval(lo, lo if self.lo is self.hi else change(self.hi))

    def at(self, index: Any) -> Interval:
        return self.each(lambda end: end[..., index])

    def scaled(self, factor: float) -> Interval:
        return self if factor == 1 else -self if factor == -1 else self * Interval.point(factor)

    def meet(self, other: Interval) -> Interval:
        return Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))

    def hull(self) -> Interval:
        lo, hi = self.lo.min(keepdims=True), self.hi.max(keepdims=True)
        return Interval(lo, lo if lo == hi else hi)

    @property
    def is_finite(self) -> Any:
        return (self.lo > -np.inf) & (self.hi < np.inf)

    @property
    def excludes_zero(self) -> Any:
        return (self.lo > 0) | (self.hi < 0)

    @property
    def is_zero(self) -> Any:
        return (self.lo == 0) & (self.hi == 0)

    @property
    def is_integer(self) -> Any:
        return (self.lo == self.hi) & (self.lo == np.floor(self.lo))

    @property
    def holds_integer(self) -> Any:
        return np.ceil(self.lo) <= self.hi

    def middle(self) -> Any:
        """A point inside, also of an unbounded interval."""
        lo, hi = self.lo, self.hi
        endless = np.where(lo > -np.inf, lo + 1 + np.abs(lo), np.where(hi < np.inf, hi - 1 - np.abs(hi), 0.0))
        return np.clip(
            np.where(self.is_finite, lo / 2 + hi / 2, endless), np.maximum(lo, -_HUGE), np.minimum(hi, _HUGE)
        )


def whole(size: int) -> Interval:
    return Interval(np.full(size, -np.inf), np.full(size, np.inf))


def choose(mask: Any, chosen: Interval, otherwise: Interval) -> Interval:
    return Interval(np.where(mask, chosen.lo, otherwise.lo), np.where(mask, chosen.hi, otherwise.hi))


def joined(pieces: Sequence[Interval]) -> Interval:
    """End to end, along the last axis."""
    if len(pieces) == 1:
        return pieces[0]
    batch = np.broadcast_shapes(*(piece.lo.shape[:-1] for piece in pieces))

    def join(ends: list[Any]) -> Any:
        return np.concatenate(
            [e if e.shape[:-1] == batch else np.broadcast_to(e, (*batch, e.shape[-1])) for e in ends], -1
        )

    return Interval(join([piece.lo for piece in pieces]), join([piece.hi for piece in pieces]))


def _tidy(lo: Any, hi: Any) -> Interval:
    return Interval(np.minimum(np.fmax(lo, -np.inf), _HUGE), np.maximum(np.fmin(hi, np.inf), -_HUGE))


def add_up(a: Any, b: Any) -> Any:
    """a + b, rounded up, by Knuth's exact error of a sum."""
    total = a + b
    share = total - a
    is_short = ~((a - (total - share)) + (b - share) <= 0) & (total < np.inf)
    if not is_short.any():
        return total
    # Doubles of one sign are ordered as their bits are, and this is faster than nextafter.
    bits = np.asarray(total).view(np.int64)
    return (bits + is_short * np.sign(bits)).view(np.float64)


def _last_bit(values: Any) -> Any:
    """The lowest set bit of each significand: 2^52 for a power of two."""
    bits = np.asarray(values).view(np.int64) | (1 << 52)
    return (bits & -bits).astype(np.float64)


def _rounded(values: Any, exact: Any) -> tuple[Any, Any]:
    """The neighbours of correctly rounded values. A value that underflowed keeps its sign."""
    if exact.all():
        return values, values
    bits, rough = values.view(np.int64), ~exact
    inner, outer = (
        (bits - (rough & (values != 0))).view(np.float64),
        (bits + (rough & np.isfinite(values))).view(np.float64),
    )
    return np.minimum(inner, outer), np.maximum(inner, outer)


def _products(a: Any, b: Any) -> tuple[Any, Any]:
    zero = (a == 0) | (b == 0)
    values = np.where(zero, 0.0, a * b)
    bit_a, bit_b, size = _last_bit(a), _last_bit(b), np.abs(values)
    fits = (bit_a * bit_b >= 2.0**53) | (np.maximum(bit_a, bit_b) == 2.0**52)
    return _rounded(values, zero | (fits & (size > _TINY) & (size < np.inf)))


def reciprocal(x: Interval) -> Interval:
    ends = np.array([np.where(x.hi == 0, -0.0, x.hi), np.where(x.lo == 0, 0.0, x.lo)])
    values = 1 / ends
    size = np.abs(values)
    lo, hi = _rounded(values, np.isinf(ends) | ((_last_bit(ends) == 2.0**52) & (size > _TINY) & (size < np.inf)))
    signed = ((x.lo >= 0) & (x.hi > 0)) | ((x.hi <= 0) & (x.lo < 0))
    return Interval(np.where(signed, lo[0], -np.inf), np.where(signed, hi[1], np.inf))


def integer_power(x: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return integer_power(reciprocal(x) if exponent % 2 else reciprocal(abs(x)), -exponent)
    if exponent < 2:
        return x if exponent else Interval.point(np.ones_like(x.lo))
    base = x if exponent % 2 else abs(x)
    ends = np.array([base.lo, base.hi])
    lo = hi = size = np.abs(ends)
    for _ in range(exponent - 1):
        lo, hi = _products(lo, size)[0], _products(hi, size)[1]
    return Interval(np.where(ends[0] < 0, -hi[0], lo[0]), np.where(ends[1] < 0, -lo[1], hi[1]))


def _loosened(values: Any, exact: Any, error: int = _POWER_ERROR) -> Interval:
    """Around what a library function returned."""
    size = np.abs(values)
    inner = np.where(exact, size, np.maximum(np.minimum(size, _HUGE) * (1 - error * EPS) - _TINY, 0.0))
    outer = np.where(exact, size, size * (1 + error * EPS) + _TINY)
    negative = np.signbit(values)
    return _tidy(np.where(negative, -outer, inner), np.where(negative, -inner, outer))


def _positive_power(base: Interval, exponent: Interval) -> Interval:
    """On the part of the base that is not negative, where a power is monotone in each operand."""
    ends = [np.abs(np.maximum(end, 0.0)) for end in (base.lo, base.hi)]
    powers = [exponent.lo] if exponent.lo is exponent.hi else [exponent.lo, exponent.hi]
    corners = [_loosened(np.power(b, p), (b == 0) | (b == 1) | (p == 0) | (p == 1)) for b in ends for p in powers]
    return Interval(np.min([c.lo for c in corners], axis=0), np.max([c.hi for c in corners], axis=0))


def power(base: Interval, exponent: Interval) -> Interval:
    if np.size(exponent.lo) == 1 and exponent.is_integer.all() and abs(number := exponent.lo.item()) <= 8:
        return integer_power(base, int(number))
    above = _positive_power(base, exponent)
    reaches_below = (base.lo < 0) & exponent.holds_integer
    if not reaches_below.any():
        return above
    size = _positive_power(-base, exponent)
    below = choose(exponent.is_integer, choose(exponent.lo % 2 == 0, size, -size), Interval(-size.hi, size.hi))
    both = Interval(np.minimum(above.lo, below.lo), np.maximum(above.hi, below.hi))
    return choose(reaches_below, choose(base.hi < 0, below, both), above)


def _passes(x: Interval, phase: float, period: float) -> Any:
    """Whether the interval may hold phase + k * period for an integer k."""
    first, last = (x.lo - phase) / period, (x.hi - phase) / period
    return np.ceil(first - 8 * EPS * (1 + np.abs(first))) <= last + 8 * EPS * (1 + np.abs(last))


def _wave(function: Callable[[Any], Any], crest: float, x: Interval) -> Interval:
    ends = np.array([x.lo, x.hi])
    found = _loosened(function(ends), ends == 0)
    lo = np.where(_passes(x, crest + math.pi, 2 * math.pi), -1.0, np.maximum(found.lo.min(axis=0), -1.0))
    return Interval(lo, np.where(_passes(x, crest, 2 * math.pi), 1.0, np.minimum(found.hi.max(axis=0), 1.0)))


def _enclosure(function: Function, x: Interval) -> Interval:
    if function.crest is not None:
        return _wave(function.numpy, function.crest, x)
    if function.monotonicity is None:
        return Interval(*(np.full(np.broadcast(x.lo, x.hi).shape, float(end)) for end in function.range))
    least, most = function.domain or REALS
    x = abs(x) if function.monotonicity.endswith("in magnitude") else x
    ends = np.maximum(np.array([x.hi, x.lo] if function.monotonicity.startswith("decr") else [x.lo, x.hi]), least)
    ends = np.minimum(ends, most) if most < np.inf else ends
    values = _loosened(function.numpy(ends), ends == function.exact_at, function.error)
    found = Interval(np.maximum(values.lo[0], function.range[0]), np.minimum(values.hi[1], function.range[1]))
    return choose(_avoids_poles(function, x), found, Interval(*REALS)) if function.poles else found


def _avoids_poles(function: Function, x: Interval) -> Any:
    return ARITHMETIC[function.poles](x).excludes_zero if function.poles else np.True_


def is_smooth(function: Function, x: Interval, may_touch: Any = False) -> Any:
    """Where the interval holds no pole and lies inside the domain, or only reaches its ends if it `may_touch`."""
    if function.domain is None:
        return np.False_
    least, most = function.domain
    above = (x.lo > least) | ((x.lo == least) & (may_touch | (least == -np.inf)))
    below = (x.hi < most) | ((x.hi == most) & (may_touch | (most == np.inf)))
    return above & below & _avoids_poles(function, x)


def _monomial(factor: Interval, base: Interval, exponent: Interval) -> Interval:
    return factor * power(base, exponent)


# What `Tape.run` needs.
ARITHMETIC: dict[str, Callable[..., Interval]] = {
    "add": Interval.__add__,
    "subtract": Interval.__sub__,
    "multiply": Interval.__mul__,
    "divide": Interval.__truediv__,
    "square": lambda x: integer_power(x, 2),
    "power": power,
    "monomial": _monomial,
    "number": Interval.point,
    **{name: partial(_enclosure, function) for name, function in FUNCTIONS.items()},
}


def sum_up(values: Any, target: Ints, size: int) -> Any:
    """An upper bound on each target's sum; exact where that sum and its terms span few enough bits."""
    magnitude = scatter(np.abs(values), target, size)
    if values.size > _EXACT_SUM_TERMS:
        bound = scatter(values, target, size) + magnitude * (EPS * (np.bincount(target, minlength=size) + 2))
        return np.fmin(bound, np.inf)
    # Rump, Ogita and Oishi's extraction: the leading bits of the terms add up without error.
    heads = []
    for _ in range(2):
        anchor = np.ldexp(2.0, np.frexp(magnitude)[1])[..., target]
        head = (anchor + values) - anchor
        heads.append(np.where(magnitude < np.inf, scatter(head, target, size), np.inf))
        values = values - head
        magnitude = scatter(np.abs(values), target, size)
        if not magnitude.any():
            return heads[0] if len(heads) == 1 else np.fmin(add_up(*heads), np.inf)
    return np.fmin(add_up(heads[0], add_up(heads[1], 2 * magnitude)), np.inf)


def added(terms: Interval, target: Ints, size: int) -> Interval:
    """The sums of the last axis, by target."""
    return Interval(-sum_up(-terms.lo, target, size), sum_up(terms.hi, target, size))
