"""Notices prices that are determined only up to a common factor, as in an exchange economy."""

from __future__ import annotations

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_FACTORS = (2.0**20, 2.0**-20)  # far enough to pass a cap or a kink in money; powers of 2 add no rounding
_POINTS = 4
_EQUAL = 1e-9  # relative


def numeraire_warnings(problem: Problem) -> list[str]:
    if "numeraire" not in problem.cache:
        with np.errstate(all="ignore"):
            problem.cache["numeraire"] = _is_homogeneous(problem)
    if not problem.cache["numeraire"]:
        return []
    first = int(np.argmax(problem.program.is_price[problem.owner]))
    name, place = problem.model.variable_name(first), problem.model.family_of(int(problem.owner[first])).place
    message = "the prices are determined only up to a common factor, as multiplying them all changes nobody's choice"
    return [f"{place}: {message}; make one the numeraire, with --fix '{name}=1' or the bounds [1, 1]"]


def _is_homogeneous(problem: Problem) -> bool:
    """Whether scaling all the prices only scales each player's slopes and each constraint, at a few points."""
    program, lower, upper = problem.program, problem.lower, problem.upper
    is_price = program.is_price[problem.owner]
    if not (is_price.any() and program.is_plain) or program.is_read.any() or np.isfinite(upper[is_price]).any():
        return False
    rng = np.random.default_rng(0)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper - 1, 0.0))
    points = low + rng.uniform(0.1, 0.9, (_POINTS, problem.size)) * np.where(np.isfinite(upper), upper - low, 1.0)
    groups = np.concatenate([problem.owner, problem.players + np.arange(problem.rows)])

    def conditions(factors: Floats | float) -> Floats:
        x = np.where(is_price, factors * points, points)
        return np.concatenate([problem.field(x), problem.constraints(x)], axis=-1)

    def scales_by(scaled: Floats, factor: float) -> Bools:
        is_off = ~(np.abs(scaled - factor * plain) <= _EQUAL * np.abs(scaled)).all(axis=0)
        return ~np.bincount(groups, is_off).astype(bool)

    plain = conditions(1.0)
    for factor in _FACTORS:
        scaled = conditions(factor)
        if not np.any([scales_by(scaled, factor**degree) for degree in (-1, 0, 1)], axis=0).all():
            return False
    return not scales_by(conditions(rng.uniform(2, 3, problem.size)), 1.0).all()  # or the prices do not matter at all
