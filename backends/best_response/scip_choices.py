"""SCIP's variables: real, whole or listed, and the binaries that tell which side of a threshold a point is on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gamec.backends.best_response.scip_terms import Atom, Sum, Untranslatable, number, total
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ROUNDING = 1e-12  # of a difference's size: within this its range may reach 0
_WIDEST = 1e7  # times a difference's size: beyond this a binary's tolerance would span whole units of it


class Choices:
    def __init__(self, model: Any, problem: Problem) -> None:
        self.model, self._problem = model, problem
        self.variables: dict[int, Sum] = {}
        self._listed: dict[int, dict[float, Sum]] = {}
        self._sides: dict[object, tuple[Sum, Sum]] = {}

    def _new(self, lower: float, upper: float, *, is_whole: bool, unit: float = 1.0) -> Sum:
        variable = self.model.addVar(lb=lower, ub=upper, vtype="I" if is_whole else "C")
        return Sum(0.0, {Atom(variable, Interval(np.array([lower]), np.array([upper])), 1, is_whole): unit})

    def _binaries(self, count: int) -> list[Sum]:
        """Exactly one of them is 1."""
        flags = [self._new(0.0, 1.0, is_whole=True) for _ in range(count)] if count > 1 else [number(1)]
        if count > 1:
            self.model.addCons(total(flags).expression() == 1)
        return flags

    def declare(self, position: int, lower: float, upper: float, unit: float) -> Sum:
        """A real variable is `unit` times SCIP's."""
        if (listed := self._problem.values_of(position)) is not None:
            flags = self._listed[position] = dict(zip(listed.tolist(), self._binaries(len(listed)), strict=True))
            unit = float(np.abs(listed).max())
            value = self._new(listed[0] / unit, listed[-1] / unit, is_whole=False, unit=unit)
            chosen = total([flag.times(-each) for each, flag in flags.items()])
            self.model.addCons(total([value, chosen]).times(1 / unit).expression() == 0)
        elif self._problem.is_discrete[position]:
            value = self._new(math.ceil(lower), math.floor(upper), is_whole=True)
        else:
            value = self._new(lower / unit, upper / unit, is_whole=False, unit=unit)
        self.variables[position] = value
        return value

    def solution(self, x: Floats) -> Floats:
        """x with SCIP's best values for the declared variables."""
        best, found = self.model.getBestSol(), x.copy()
        for position, value in self.variables.items():
            found[position] = sum(unit * best[atom.expr] for atom, unit in value.terms.items())
        return self._problem.rounded(np.clip(found, self._problem.lower, self._problem.upper))

    def has_value(self, position: int, value: float) -> Sum:
        """1 where a discrete variable is at this value, else 0."""
        if position in self._listed:
            return self._listed[position][value]
        variable = self.variables[position]
        if (variable.range.lo.item(), variable.range.hi.item()) == (0, 1):
            return variable if value else total([number(1), variable.times(-1.0)])
        return self.compare("==", total([variable, number(-value)]))

    def compare(self, operator: str, difference: Sum) -> Sum:
        """1 where `difference operator 0`, else 0. Each of the three cases takes in its boundary, so none is lost."""
        below, level = self._signs(difference)
        return {"<": below, "==": level, "<=": total([below, level])}[operator]

    def _signs(self, difference: Sum) -> tuple[Sum, Sum]:
        if not difference.terms:
            return number(difference.constant < 0), number(difference.constant == 0)
        key, opposite = ((d.constant, frozenset(d.terms.items())) for d in (difference, difference.times(-1.0)))
        if opposite in self._sides:
            above, level = self._sides[opposite]
            return total([number(1), above.times(-1.0), level.times(-1.0)]), level
        if key not in self._sides:
            self._sides[key] = self._split(difference)
        return self._sides[key]

    def _split(self, difference: Sum) -> tuple[Sum, Sum]:
        size, low, high = difference.size, difference.range.lo.item(), difference.range.hi.item()
        if not high - low <= _WIDEST * size:
            raise Untranslatable
        cases, slack = [(low, 0.0), (0.0, 0.0), (0.0, high)], _ROUNDING * size
        if difference.is_whole:  # then a strict side starts a whole step away
            rest = difference.constant % 1
            cases = [(low, rest - 1), (1.0, 0.0) if rest else (0.0, 0.0), (rest or 1.0, high)]
        possible = [k for k, (a, b) in enumerate(cases) if max(a, low) <= min(b, high) + slack]
        flags = dict(zip(possible, self._binaries(len(possible)), strict=True))
        for side, sign in ((0, -1.0), (1, 1.0)):
            end = total([flag.times(-cases[k][side]) for k, flag in flags.items()])
            self.model.addCons(total([difference, end]).times(sign / size).expression() <= _ROUNDING)
        return flags.get(0, number(0)), flags.get(1, number(0))
