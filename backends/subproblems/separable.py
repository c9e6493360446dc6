"""Closed forms, for a linear or separable quadratic objective on boxes, simplices and balls."""

from __future__ import annotations

import numpy as np

from gamec.compiler.cvx.forms import OutsideRules
from gamec.compiler.cvx.piece import Instance, Solution, UnboundedSubproblem
from gamec.compiler.cvx.translation import Translation
from gamec.compiler.graph.evaluation import Plan, scatter
from gamec.compiler.problem.regions import Regions
from gamec.dsl.array_types import Floats

_CANCELLED = 8 * np.finfo(float).eps  # the share of its terms that rounding may leave of a 0


class Separable:
    def __init__(self, translation: Translation, regions: list[Regions]) -> None:
        self._terms = [translation.outputs[0].of_degree(degree) for degree in (1, 2)]
        pairs = self._terms[1].columns
        if translation.atoms or (pairs[0] != pairs[1]).any():
            raise OutsideRules("not a separable quadratic")
        self._plan = Plan(terms.coefficient.node for terms in self._terms)
        self._regions = regions

    def solve(self, instance: Instance) -> Solution:
        values, size = self._plan.run(instance.binding, instance.inputs), len(instance.start)
        totals = []
        for terms in self._terms:
            coefficients = terms.coefficient.take(values[terms.coefficient.node])
            if not np.isfinite(coefficients).all():
                raise OutsideRules("a coefficient that is not finite")
            total, bulk = (scatter(array, terms.columns[0], size) for array in (coefficients, np.abs(coefficients)))
            totals.append(np.where(np.abs(total) <= _CANCELLED * bulk, 0.0, total))
        arrays = (*totals, instance.lower, instance.upper, instance.start)
        with np.errstate(all="ignore"):
            w = _on_box(*arrays)
            for regions in self._regions:
                at = regions.positions
                w[at] = np.where(instance.piece.moves[at], _on_regions(regions, *(a[at] for a in arrays)), w[at])
        if not np.isfinite(w).all():
            name = instance.piece.program.model.variable_name(int(np.argmin(np.isfinite(w))))
            raise UnboundedSubproblem(f"a player can gain without limit by moving {name}: there is no best response")
        return Solution(np.clip(w, instance.lower, instance.upper), np.zeros(instance.piece.rows.size))


def _on_box(slope: Floats, curve: Floats, lower: Floats, upper: Floats, start: Floats) -> Floats:
    """The least point of slope * w + curve * w^2. Where all points tie it is the start."""
    rise = np.where(curve == 0, slope, slope + curve * (lower + upper))
    ends = np.where(rise > 0, lower, np.where((rise == 0) & (curve == 0), start, upper))
    return np.where(curve > 0, np.clip(-slope / (2 * curve), lower, upper), ends)


def _on_regions(regions: Regions, slope: Floats, curve: Floats, lower: Floats, upper: Floats, start: Floats) -> Floats:
    first = np.searchsorted(regions.groups, regions.groups)
    extents = regions.extents[regions.groups]
    if (curve < 0).any() or ((curve > 0) != (curve[first] > 0)).any():
        raise OutsideRules("some variables of a set are curved and some are not")
    w = start
    if (is_flat := curve == 0).any():
        if regions.kind == "simplex":
            w = _cheapest_first(regions, slope, lower, upper)
        elif ((lower == upper) | ((lower <= -extents) & (upper >= extents)))[is_flat].all():
            length = np.sqrt(regions.totals(np.where(lower < upper, slope, 0.0) ** 2))
            room = np.sqrt(np.maximum(extents**2 - regions.totals(np.where(lower < upper, 0.0, lower) ** 2), 0.0))
            w = np.where(length > 0, -slope * room / length, regions.project(start, lower, upper))
        else:
            raise OutsideRules("a ball cut by bounds")
    if is_flat.all():
        return w
    if (curve == curve[first]).all():
        return np.where(is_flat, w, regions.project(np.where(is_flat, start, -slope / (2 * curve)), lower, upper))
    return np.where(is_flat, w, _by_multiplier(regions, slope, np.where(is_flat, 1.0, curve), lower, upper))


def _cheapest_first(regions: Regions, slope: Floats, lower: Floats, upper: Floats) -> Floats:
    order = np.lexsort((slope, regions.groups))
    w, left = lower.copy(), regions.extents - scatter(lower, regions.groups, len(regions.extents))
    counts = regions.counts
    starts = np.cumsum(counts) - counts
    for rank in range(counts.max(initial=0)):
        sets = np.flatnonzero((counts > rank) & (left > 0))
        if not len(sets):
            break
        at = order[starts[sets] + rank]
        share = np.minimum(left[sets], upper[at] - lower[at])
        w[at] += share
        left[sets] -= share
    return w


def _by_multiplier(regions: Regions, slope: Floats, curve: Floats, lower: Floats, upper: Floats) -> Floats:
    """Bisects for each set's multiplier, then interpolates between the two ends so that a simplex's sum is exact."""
    extents, is_ball = regions.extents[regions.groups], regions.kind == "ball"

    def at(multiplier: Floats) -> tuple[Floats, Floats]:
        w = np.clip(
            -slope / (2 * (curve + multiplier)) if is_ball else -(slope + multiplier) / (2 * curve), lower, upper
        )
        return w, regions.totals(w**2) - extents**2 if is_ball else regions.totals(w) - extents

    high = regions.totals(np.abs(slope) + 2 * curve * extents) / (np.maximum(extents, 1e-150) if is_ball else 1.0)
    low = np.zeros(len(slope)) if is_ball else -high
    for _ in range(80):
        middle = (low + high) / 2
        too_much = at(middle)[1] > 0
        low, high = np.where(too_much, middle, low), np.where(too_much, high, middle)
    (more, excess), (less, lack) = at(low), at(high)
    return less if is_ball else less + (more - less) * np.where(excess > lack, -lack / (excess - lack), 0.0)
