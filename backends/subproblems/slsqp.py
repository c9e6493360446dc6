"""SciPy's SLSQP, with constraints in the form that is used everywhere else: rows <= 0, or == 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gamec.dsl.array_types import Bools, Floats

Box = tuple[Floats, Floats]
_SUBPROBLEM_FAILED = (2, 4, 5, 6, 7)  # SLSQP's exit modes


class Smooth(NamedTuple):
    value: Callable[[Floats], Any]
    derivative: Callable[[Floats], Floats] | None  # None asks for differences


class Minimum(NamedTuple):
    x: Floats
    multipliers: Floats
    broke_down: bool  # its own quadratic programme failed, as it does on dependent rows


def slsqp(
    objective: Smooth,
    rows: Smooth,
    is_equality: Bools,
    box: Box,
    start: Floats,
    *,
    steps: int,
    accuracy: float = 1e-15,
    after_step: Callable[[Floats], None] | None = None,
) -> Minimum:
    from scipy.optimize import Bounds, minimize

    def negated(function: Callable[[Floats], Floats] | None, chosen: Bools) -> Any:
        return function and (lambda x: -function(x)[chosen])

    constraints = [
        {"type": kind, "fun": negated(rows.value, chosen), "jac": negated(rows.derivative, chosen)}
        for kind, chosen in (("eq", is_equality), ("ineq", ~is_equality))
        if chosen.any()
    ]
    found = minimize(
        objective.value, start, jac=objective.derivative or "3-point", method="SLSQP", bounds=Bounds(*box),
        constraints=constraints, callback=after_step, options={"maxiter": steps, "ftol": accuracy},
    )  # fmt: skip
    multipliers = np.zeros(len(is_equality))
    if len(found.get("multipliers", ())) == len(multipliers):
        multipliers[np.argsort(~is_equality, kind="stable")] = found.multipliers
    return Minimum(found.x, multipliers, found.get("status") in _SUBPROBLEM_FAILED)
