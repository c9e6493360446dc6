"""Sums of SCIP's expressions, whose coefficients stay outside them so that they can be rescaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from gamec.compiler.intervals.arithmetic import Interval

_INFINITE = 1e19  # SCIP refuses a coefficient from 1e20 on


class Untranslatable(Exception):
    pass


@dataclass(eq=False)
class Atom:
    expr: Any
    range: Interval
    operations: int  # counted as a tree, which is what SCIP is given
    is_whole: bool = False


@dataclass
class Sum:
    constant: float
    terms: dict[Atom, float]

    @property
    def size(self) -> float:
        return max([abs(self.constant), *map(abs, self.terms.values())])

    @property
    def range(self) -> Interval:
        ends = np.array([(c * atom.range.lo.item(), c * atom.range.hi.item()) for atom, c in self.terms.items()])
        ends = np.sort(ends.reshape(-1, 2), axis=1).sum(axis=0) + self.constant
        return Interval(np.fmax(ends[:1], -np.inf), np.fmin(ends[1:], np.inf))

    @property
    def is_whole(self) -> bool:
        """Whether it changes by whole numbers only."""
        return all(atom.is_whole and c == math.floor(c) for atom, c in self.terms.items())

    def expression(self) -> Any:
        from pyscipopt import Expr, quicksum

        if not all(abs(c) < _INFINITE for c in (self.constant, *self.terms.values())):
            raise Untranslatable
        polynomial = quicksum(c * atom.expr for atom, c in self.terms.items() if isinstance(atom.expr, Expr))
        others = [c * atom.expr for atom, c in self.terms.items() if not isinstance(atom.expr, Expr)]
        return reduce(lambda left, right: left + right, [*others, polynomial + self.constant])

    def times(self, factor: float) -> Sum:
        return Sum(
            float(self.constant * factor), {atom: float(c * factor) for atom, c in self.terms.items() if c * factor}
        )


def total(parts: list[Sum]) -> Sum:
    terms: dict[Atom, float] = {}
    for part in parts:
        for atom, coefficient in part.terms.items():
            terms[atom] = terms.get(atom, 0.0) + coefficient
    return Sum(sum(part.constant for part in parts), {atom: c for atom, c in terms.items() if c})


def number(value: Any) -> Sum:
    return Sum(float(value), {})
