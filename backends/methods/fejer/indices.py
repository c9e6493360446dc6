"""Ways to choose the index y in the continuum <T(y), z - y> <= 0. Every feasible y gives a true cut."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gamec.backends.methods.fejer.cuts import Cuts
from gamec.backends.methods.fejer.operator import Operator, has_private_kinks
from gamec.backends.methods.fejer.projection import Empty, Space
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

if TYPE_CHECKING:
    from gamec.backends.subproblems.proximal import Subproblems

_CONTRACTION = 0.9  # of α |T(z) - T(y)| to |z - y|: below 1, the cut separates z
_OFF_THE_SET = 32 * EPSILON  # how far a computed index may be from feasible, beside its size
_MODEL_LIFE = 10  # steps for which a Jacobian by differences is reused
_LEAST_DAMPING = 1e-10


class Cut(NamedTuple):
    """normal @ (z - y) <= offset, give or take `doubt` for the rounding of the index."""

    normal: Floats
    y: Floats
    doubt: float = 0.0
    offset: float = 0.0

    @classmethod
    def plain(cls, field: Floats, index: Floats) -> Cut:
        return cls(field, index, _OFF_THE_SET * float(np.abs(field) @ np.abs(index)))


def _growth(ratio: float) -> int:
    """The ratio is about proportional to the step, so take the largest factor that keeps it well below the limit."""
    return next((factor for factor, most in ((8, 0.05), (2, 0.4)) if ratio < most), 1)


class NearIndex:
    """y = P(z - αT(z)), with α backtracked. The cut through y has the normal z - y - α(T(z) - T(y))."""

    def __init__(self, problem: Problem, operator: Operator) -> None:
        self._problem, self._operator, self._space = problem, operator, operator.space
        self.step: float | None = None
        self._has_proximal = not (len(operator.priced) or problem.program.semi_infinite) and has_private_kinks(problem)

    @cached_property
    def _subproblems(self) -> Subproblems:
        from gamec.backends.subproblems.proximal import Subproblems

        return Subproblems(self._problem)

    def cut(self, z: Floats, field: Floats, attempts: int = 60) -> Cut | None:
        """None if no step is short enough, as at a kink."""
        space = self._space
        pull = np.where(np.where(field > 0, z > space.lower, z < space.upper), field, 0.0) * space.units
        longest = 100 * space.length(np.maximum(1.0, np.abs(z))) / max(float(np.linalg.norm(pull)), 1e-200)
        step = min(self.step or 1.0, longest) if self.step or longest < 1e6 or not pull.any() else 1e-6 * longest
        for _ in range(attempts):
            trial = self._trial(z, field, step)
            ratio = np.inf if trial is None else space.length(trial[2]) / max(space.length(z - trial[0]), 1e-300)
            if trial is not None and ratio <= _CONTRACTION:
                self.step = step * _growth(ratio)
                outer, y, change = trial
                doubt = Cut.plain(step * field, y).doubt if self._operator.is_curved else 0.0
                offset = ((z - outer) / space.units**2 - step * field) @ (outer - y)
                return Cut((z - outer - change) / space.units**2, y, doubt, float(offset))
            step /= 2 if ratio < 8 or trial is None else 8
        return None

    def _trial(self, z: Floats, field: Floats, step: float) -> tuple[Floats, Floats, Floats] | None:
        """y before and after it is made feasible, and α(T(z) - T(y)).

        With kinks the step is proximal, and only the rivals' part of T is taken at z.
        """
        units, y = self._space.units, None
        if self._has_proximal and (units == 1).all():
            from gamec.backends.subproblems.proximal import SubproblemError

            try:
                y = self._subproblems.proximal(z, z, step, constraints="all")
                field = self._problem.deviation_field(z, y)
            except SubproblemError:
                self._has_proximal = False
        outer, y = self._operator.nearly_nearest(z - step * units**2 * field, z) if y is None else (y, y)
        there = None if y is None else self._operator(y)
        return None if outer is None or y is None or there is None else (outer, y, step * units**2 * (field - there))


class WorstIndex:
    """The y that breaks its inequality most, as in (5.2), on a linear model of T and within a trust region.

    With d = y - z and the Jacobian J, that is the least of <T(z), d> + d'Jd over the set: a convex programme.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space = operator, operator.space
        self._model: tuple[Space, Floats, Floats] | None = None
        self._age, self._damping = 0, 1e-2
        self.is_bent = False  # T was seen not to be monotone

    def cut(self, z: Floats, field: Floats) -> Cut | None:
        self._age += 1
        if self._model is None or self._age > _MODEL_LIFE:
            self._model, self._age = self._curvature(z, field), 0
        for _ in range(4):
            y = self._proposal(z, field)
            there = None if y is None else self._operator(y)
            if y is not None and there is not None:
                cut, promised = Cut.plain(there, y), field @ (z - y)
                if promised <= 4 * cut.doubt or there @ (z - y) >= 0.2 * promised:
                    self._damping = max(self._damping / 3, _LEAST_DAMPING)
                    return cut
            self._damping, self._age = min(self._damping * 10, 1e6), self._age + 2
        return None

    def _curvature(self, z: Floats, field: Floats) -> tuple[Space, Floats, Floats]:
        """The set in balanced units, and the eigenvalues and axes of J + J' along its equations."""
        slopes = self._operator.slopes(z, field)
        space = self._space.measured_in(self._operator.balanced_units(z, field, slopes))
        units = space.units[space.moving]
        scaled = (slopes + slopes.T)[np.ix_(space.moving, space.moving)] * units * units[:, None]
        values, axes = np.linalg.eigh(space.basis.T @ scaled @ space.basis)
        self.is_bent = bool(values.min(initial=0.0) < -1e-3 * max(values.max(initial=0.0), 1.0))
        return space, np.abs(values), space.basis @ axes

    def _proposal(self, z: Floats, field: Floats) -> Floats | None:
        assert self._model is not None
        operator, (space, values, axes) = self._operator, self._model
        basis, units, target = axes / np.sqrt(values + self._damping), space.units[space.moving], z.copy()
        target[space.moving] -= units * (basis @ (basis.T @ (units * field[space.moving])))
        try:
            y = operator.constraints.nearest(
                target, operator.tangents, space.shaped(basis), lambda _, __, rounds: rounds >= 4
            )
        except Empty:
            return None
        if y is None or np.abs((y - z) / np.maximum(1.0, np.abs(z))).max() > 1e3:
            return None
        return operator.feasible(y)


class LevelIndex:
    """Indices well inside the cuts so far, which close in on a solution even where T jumps."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space = operator, operator.space
        self._cuts = Cuts(operator.space, 20 + 2 * operator.space.size)
        self._last: Floats | None = None
        self._margin = 0.0

    def cuts(self, z: Floats) -> list[Cut]:
        """That of the next index, and that of the point halfway to it from the feasible z, which cuts z off."""
        y = None if self._last is None else self._next(self._last)
        field = None if y is None else self._operator(y)
        if y is None or field is None:
            self._cuts.clear()
            y, field = z, self._operator(z)
            if field is None:
                return []
            self._margin = 0.1 * float(np.abs(field) @ np.maximum(1.0, np.abs(y)))
        self._last, found = y, [Cut.plain(field, y)]
        if y is not z and (halfway := self._operator((y + z) / 2)) is not None:
            found.append(Cut.plain(halfway, (y + z) / 2))
        for cut in found:
            self._cuts.add(cut.normal, cut.y)
        self._cuts.age()
        return found

    def _next(self, last: Floats) -> Floats | None:
        operator, space = self._operator, self._space
        least = 1e-15 * float((np.abs(self._cuts.normals) @ np.abs(last)).min()) + 1e-16 * self._margin
        self._margin *= 1.3
        while self._margin > least:
            try:
                y = operator.constraints.feasible(last, operator.tangents, self._cuts, self._margin)
            except Empty:
                y = None
            if y is not None and (y == last).all():
                return None
            if y is not None and space.length(y - last) <= 10 * space.length(np.maximum(1.0, np.abs(last))):
                for share in (1.0, 0.9, 0.5, 0.1):  # the edge of the set may be outside the domain
                    if operator(point := y if share == 1 else last + share * (y - last)) is not None:
                        return point
            self._margin /= 4
        return None
