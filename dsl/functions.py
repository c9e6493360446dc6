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

    python: str  # the ufunc, as np.exp or scipy.special.erf; intervals trust it to 16 units in the last place
    derivative: Callable[[Expr], Expr]
    domain: tuple[float, float] | None = None  # smooth between these ends but for its poles, and undefined beyond
    poles: str | None = None  # the function whose zeros they are
    range: tuple[float, float] = REALS  # encloses it where neither monotonicity nor a crest is known
    monotonicity: Literal["increasing", "decreasing", "increasing in magnitude"] | None = None  # between poles
    crest: float | None = None  # of a sine wave
    exact_at: float = math.nan  # an argument at which the ufunc does not round
    curvature: Literal["convex", "concave"] | None = None  # with one, CVXPY is given the formula
    formula: Callable[[Expr], Expr] | None = None  # the same function in primitives and powers
    is_logarithm: bool = False  # to a base above 1
    latex: str | None = None  # by default its name, upright
    aliases: tuple[str, ...] = ()

    @cached_property
    def numpy(self) -> Callable[[Any], Any]:
        module, _, name = self.python.rpartition(".")
        return getattr(np, name) if module == "np" else lambda u: getattr(import_module(module), name)(u)

    @property
    def is_entire(self) -> bool:
        """Smooth at every real number."""
        return self.domain == REALS and not self.poles

    @property
    def convex_formula(self) -> Callable[[Expr], Expr] | None:
        return self.formula if self.curvature else None


exp, log, sqrt, sin, cos = (partial(apply, name) for name in ("exp", "log", "sqrt", "sin", "cos"))
sinh, cosh = partial(apply, "sinh"), partial(apply, "cosh")
_increasing = partial(Function, domain=REALS, monotonicity="increasing", exact_at=0.0)
_logarithm = partial(_increasing, domain=POSITIVE, exact_at=1.0, curvature="concave", is_logarithm=True)


def _to_base(base: int) -> Function:
    return _logarithm(
        f"np.log{base}",
        lambda u: sympy.Float(1 / math.log(base)) / u,
        formula=lambda u: log(u) / log(sympy.Integer(base)),
        latex=rf"\log_{{{base}}}",
    )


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
}  # fmt: skip
