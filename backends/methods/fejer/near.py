"""The near index of the continuum <F(y), z - y> <= 0: a short step from z. It needs F and projections alone."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gamec.backends.methods.fejer.cuts import Cuts
from gamec.backends.methods.fejer.operator import Operator
from gamec.backends.methods.fejer.projection import Empty
from gamec.backends.subproblems.proximal import SubproblemError, Subproblems
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_private_kinks
from gamec.dsl.array_types import Floats

_CONTRACTION = 0.9  # of α |F(z) - F(y)| to |z - y|: below 1, the cut separates z
_OFF_THE_SET = 32 * EPSILON  # how far a computed index may be from feasible, beside its size
_HALVINGS = 60


class Cut(NamedTuple):
    """normal @ (z - y) <= offset, give or take `doubt` for the rounding of the index."""

    normal: Floats
    y: Floats
    doubt: float = 0.0
    offset: float = 0.0


def _growth(ratio: float) -> int:
    """The ratio is about proportional to the step, so take the largest factor that keeps it well below the limit."""
    return next((factor for factor, most in ((8, 0.05), (2, 0.4)) if ratio < most), 1)


class NearIndex:
    """y = P(z - αF(z)), with α backtracked. The cut through y has the normal z - y - α(F(z) - F(y))."""

    def __init__(self, problem: Problem, operator: Operator, inside: Floats) -> None:
        self._problem, self._operator, self._space = problem, operator, operator.space
        self.step: float | None = None
        self.inside = inside  # the latest feasible point where F is defined
        self._narrow_rows = 0
        self._has_proximal = not problem.program.semi_infinite and has_private_kinks(problem)

    @cached_property
    def _subproblems(self) -> Subproblems:
        return Subproblems(self._problem, self._space.engines)

    def advance(self, z: Floats, cuts: Cuts, factor: float) -> tuple[Floats, Floats]:
        """The next point and the index. Each is z if there is none."""
        cut, nearest, tangents = None, z, self._operator.tangents
        if self._narrow_rows != (known := self._operator.constraints.narrow_rows):
            self._narrow_rows = known
            cuts.clear()
        try:
            if (cut := self._separating(z)) and cut.normal.any():
                size = np.abs(cut.normal).max()
                # The newest cut is taken as it is: alone, it cannot form a narrow wedge that rounding misplaces.
                cuts.add(cut.normal / size, cut.y, -cut.offset / size, doubt=cut.doubt / size)
            if cut and cut.normal.any() and not cuts.memory:
                nearest = self._printed(z, cut, factor)
            else:
                nearest = cuts.nearest(z, tangents)
                nearest = nearest if factor == 1 else self._space.clip(z + factor * (nearest - z))
        except Empty:
            cuts.clear()
        cuts.age()
        tangents.age()
        return nearest, z if cut is None else cut.y

    def _printed(self, z: Floats, cut: Cut, factor: float) -> Floats:
        """(5.6): the step (5.2) on one cut, then the projection on the set."""
        direction = cut.normal * self._space.units**2
        moved = z - factor * max(float(cut.normal @ (z - cut.y)), 0.0) / float(cut.normal @ direction) * direction
        nearest = self._operator.nearest(moved)
        return self._space.clip(moved) if nearest is None else nearest

    def _separating(self, z: Floats) -> Cut | None:
        """Where z is outside the domain, the cut comes from the nearest point towards it that cuts it off."""
        outside, probe, found = z, z, None
        for _ in range(40):
            field = self._operator(probe)
            if field is None:
                outside = probe
            elif (found := self._cut(probe, field)) is None:
                return None
            else:
                self.inside = found.y
                if probe is z or found.normal @ (z - found.y) > 0:
                    return found
            probe = (outside + self.inside) / 2
        return found

    def _cut(self, z: Floats, field: Floats) -> Cut | None:
        """None if no step is short enough, as at a kink."""
        space = self._space
        pull = np.where(np.where(field > 0, z > space.lower, z < space.upper), field, 0.0) * space.units
        longest = 100 * space.length(np.maximum(1.0, np.abs(z))) / max(float(np.linalg.norm(pull)), 1e-200)
        step = min(self.step or 1.0, longest) if self.step or longest < 1e6 or not pull.any() else 1e-6 * longest
        for _ in range(_HALVINGS):
            trial = self._trial(z, field, step)
            ratio = np.inf if trial is None else space.length(trial[2]) / max(space.length(z - trial[0]), 1e-300)
            if trial is not None and ratio <= _CONTRACTION:
                self.step = step * _growth(ratio)
                outer, y, change = trial
                doubt = _OFF_THE_SET * step * float(np.abs(field) @ np.abs(y)) if self._operator.is_curved else 0.0
                offset = ((z - outer) / space.units**2 - step * field) @ (outer - y)
                return Cut((z - outer - change) / space.units**2, y, doubt, float(offset))
            step /= 2 if ratio < 8 or trial is None else 8
        return None

    def _trial(self, z: Floats, field: Floats, step: float) -> tuple[Floats, Floats, Floats] | None:
        """y before and after it is made feasible, and α(F(z) - F(y)).

        With kinks the step is proximal, and only the rivals' part of F is taken at z.
        """
        units, y = self._space.units, None
        if self._has_proximal:
            weights = self._operator.weights[self._problem.owner]
            try:
                y = self._subproblems.proximal(z, z, step, constraints="all", metric=1 / (weights * units**2))
                field = weights * self._problem.deviation_field(z, y)
            except SubproblemError:
                self._has_proximal = False
        outer, y = self._operator.nearly_nearest(z - step * units**2 * field, z) if y is None else (y, y)
        there = None if y is None else self._operator(y)
        return None if outer is None or y is None or there is None else (outer, y, step * units**2 * (field - there))
