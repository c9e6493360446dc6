"""The table of smooth built-in functions of one number. Every stage reads its facts from here.

exp, log, sqrt, sin and cos are the primitives, which a stage may know by name. Any other function is just its row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from typing import Any, Literal, cast

import numpy as np
import sympy

from gamec.dsl.terms import Expr, Term, Text

REALS, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)

Monotonicity = Literal["increasing", "decreasing", "increasing in magnitude", "decreasing in magnitude"]


class Apply(Term):
    """Apply(Text(name), argument). SymPy's own functions would rewrite exp(log(x)) and lose its domain."""

    @property
    def name(self) -> str:
        return str(self.args[0].name)

    @property
    def argument(self) -> Expr:
        return cast(Expr, self.args[1])


def apply(name: str, argument: Expr) -> Expr:
    return Apply(Text(name), argument)


@dataclass(frozen=True)
class Function:
    """Only the first two facts are needed. Leaving out another can cost a proof, but never makes one false."""

    python: str | None  # the ufunc, as np.exp or scipy.special.erf; without one an emitted module has the formula
    derivative: Callable[[Expr], Expr]
    domain: tuple[float, float] | None = None  # smooth between these ends but for its poles, and undefined beyond
    poles: str | None = None  # the function whose zeros they are
    range: tuple[float, float] = REALS  # encloses it where neither monotonicity nor a crest is known
    monotonicity: Monotonicity | None = None  # between poles
    crest: float | None = None  # of a sine wave
    exact_at: float = math.nan  # an argument at which the ufunc does not round
    curvature: Literal["convex", "concave"] | None = None  # with one, CVXPY is given the formula
    formula: Callable[[Expr], Expr] | None = None  # the same function in primitives and powers
    is_logarithm: bool = False  # to a base above 1
    latex: str | None = None  # by default its name, upright
    aliases: tuple[str, ...] = ()
    compute: Callable[[Any], Any] | None = None  # in the place of the ufunc, where that would underflow unnoticed
    error: int = 16  # units in the last place to which intervals trust its values; NumPy's own are within 4

    @cached_property
    def numpy(self) -> Callable[[Any], Any]:
        if self.compute:
            return self.compute
        module, _, name = str(self.python).rpartition(".")
        return getattr(np, name) if module == "np" else lambda u: getattr(import_module(module), name)(u)

    @property
    def is_entire(self) -> bool:
        """Smooth at every real number."""
        return self.domain == REALS and not self.poles

    @property
    def convex_formula(self) -> Callable[[Expr], Expr] | None:
        return self.formula if self.curvature else None


exp, log, sqrt, sin, cos = (partial(apply, name) for name in ("exp", "log", "sqrt", "sin", "cos"))
sinh, cosh, normpdf = (partial(apply, name) for name in ("sinh", "cosh", "normpdf"))
_PEAK = 1 / math.sqrt(2 * math.pi)
_TAIL_ERROR = 2048  # exp magnifies the rounding of u^2 / 2, which reaches 745 before the tail underflows
_increasing = partial(Function, domain=REALS, monotonicity="increasing", exact_at=0.0)
_logarithm = partial(_increasing, domain=POSITIVE, exact_at=1.0, curvature="concave", is_logarithm=True)


def _to_base(base: int) -> Function:
    return _logarithm(
        f"np.log{base}",
        lambda u: sympy.Float(1 / math.log(base)) / u,
        formula=lambda u: log(u) / log(sympy.Integer(base)),
        latex=rf"\log_{{{base}}}",
    )


def _normal_density(u: Any) -> Any:
    return np.exp(-0.5 * u * u) * _PEAK


def _normal_distribution(u: Any) -> Any:
    from scipy.special import erfcx

    tail = erfcx(np.abs(u) * math.sqrt(0.5)) * np.exp(-0.5 * u * u) / 2
    return np.where(u < 0, tail, 1 - tail)


FUNCTIONS: dict[str, Function] = {
    "exp": _increasing("np.exp", exp, range=POSITIVE, curvature="convex", latex=r"\exp"),
    "log": _logarithm("np.log", lambda u: 1 / u, latex=r"\log", aliases=("ln",)),
    "log2": _to_base(2),
    "log10": _to_base(10),
    "sqrt": _increasing("np.sqrt", lambda u: 1 / (2 * sqrt(u)), domain=POSITIVE, range=POSITIVE, curvature="concave"),
    "sin": Function("np.sin", cos, REALS, range=(-1, 1), crest=math.pi / 2, latex=r"\sin"),
    "cos": Function("np.cos", lambda u: -sin(u), REALS, range=(-1, 1), crest=0.0, latex=r"\cos"),
    "tan": _increasing("np.tan", lambda u: cos(u) ** -2, poles="cos", formula=lambda u: sin(u) / cos(u), latex=r"\tan"),
    "atan": _increasing("np.arctan", lambda u: 1 / (1 + u**2), latex=r"\arctan", aliases=("arctan",)),
    "sinh": _increasing("np.sinh", cosh, formula=lambda u: (exp(u) - exp(-u)) / 2, latex=r"\sinh"),
    "cosh": _increasing("np.cosh", sinh, monotonicity="increasing in magnitude", range=(1, math.inf),
                        curvature="convex", formula=lambda u: (exp(u) + exp(-u)) / 2, latex=r"\cosh"),
    "tanh": _increasing("np.tanh", lambda u: cosh(u) ** -2, range=(-1, 1), formula=lambda u: 2 / (1 + exp(-2 * u)) - 1,
                        latex=r"\tanh"),
    "asin": _increasing("np.arcsin", lambda u: 1 / sqrt(1 - u**2), domain=(-1, 1), latex=r"\arcsin",
                        aliases=("arcsin",)),
    "acos": Function("np.arccos", lambda u: -1 / sqrt(1 - u**2), (-1, 1), monotonicity="decreasing", exact_at=1.0,
                     latex=r"\arccos", aliases=("arccos",)),
    "asinh": _increasing("np.arcsinh", lambda u: 1 / sqrt(1 + u**2), formula=lambda u: log(u + sqrt(1 + u**2)),
                         aliases=("arcsinh",)),
    "erf": _increasing("scipy.special.erf", lambda u: 2 / math.sqrt(math.pi) * exp(-(u**2)), range=(-1, 1)),
    "normcdf": _increasing("scipy.special.ndtr", normpdf, range=(0, 1), compute=_normal_distribution,
                           error=_TAIL_ERROR),
    "normpdf": Function(None, lambda u: -u * normpdf(u), REALS, range=(0, 0.4), monotonicity="decreasing in magnitude",
                        formula=lambda u: _PEAK * exp(-(u**2) / 2), compute=_normal_density, error=_TAIL_ERROR),
}  # fmt: skip
