"""One block's global best response by SCIP's spatial branch and bound.

SCIP is not rigorous. Its bound holds to its own tolerances on the rescaled problem, and its moves are only candidates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.backends.best_response.enclosure import Enclosure
from gamec.backends.best_response.scip_model import Translation, new_model, optimize
from gamec.backends.best_response.scip_terms import Untranslatable, number, total
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.array_types import Floats, Ints

RESOLUTION = 1e-6  # of a block's size: SCIP is asked to rule out gains above this
_OBJECTIVE = 100.0  # a block's size in SCIP's terms, which puts the resolution well above SCIP's tolerance
_WIDEST = 1e6  # units: in a wider box SCIP only searches
_SEARCHED = 1e3  # units: how far it then looks
_MOST_VARIABLES = 1000
_NODE_COST = 30  # operations that a node costs beside the expressions' own
_SEARCH_NODES = 50
_MOST_SEARCHED_OPERATIONS = 500  # beyond this one node of a search, which proves nothing, can take minutes


@dataclass
class GlobalMove:
    move: Floats | None = None  # the best that SCIP found, as a whole point
    upper: float = np.inf  # no move gains more
    work: float = 0.0


def respond_globally(enclosure: Enclosure, block: int, size: float, work: float) -> GlobalMove:
    """`work` is a budget of nodes times operations, which unlike time gives the same answer on every machine."""
    deviations = enclosure.deviations
    own = np.flatnonzero(deviations.free & (deviations.owner == block))
    if len(own) > _MOST_VARIABLES or not 0 < size < np.inf:
        return GlobalMove()
    try:
        problem = _ScipProblem(enclosure, block, own, size)
    except (Untranslatable, RecursionError, OverflowError, ZeroDivisionError):
        return GlobalMove(work=work / 100)
    return problem.solve(work)


class _ScipProblem:
    def __init__(self, enclosure: Enclosure, block: int, own: Ints, size: float) -> None:
        self._deviations, self._own, self._size, self._model = enclosure.deviations, own, size, new_model()
        problem, values = self._deviations.problem, self._deviations.values_at_x
        ranges = enclosure.over(Interval(enclosure.lower, enclosure.upper)) if problem.program.has_jumps else None
        self._translation = Translation(self._model, problem, values, [problem.program.w], ranges)
        self._declare(enclosure.lower[own], enclosure.upper[own])
        self._add_objective(block)
        self._add_limits(block)

    def _declare(self, lower: Floats, upper: Floats) -> None:
        x, units = self._deviations.x[self._own], self._deviations.units[self._own]
        self._is_whole = bool((upper - lower < _WIDEST * units).all())
        if not self._is_whole:
            lower, upper = np.maximum(lower, x - _SEARCHED * units), np.minimum(upper, x + _SEARCHED * units)
        units = np.maximum(np.maximum(np.minimum(units, upper - lower), np.abs(x)), (upper - lower) / _SEARCHED)
        boxes = zip(self._own.tolist(), lower.tolist(), upper.tolist(), units.tolist(), strict=True)
        entries = {box[0]: self._translation.choices.declare(*box) for box in boxes}
        self._translation.assign(self._deviations.problem.program.w, entries)

    def _add_objective(self, block: int) -> None:
        deviations, entry = self._deviations, self._translation.entry
        terms = np.flatnonzero(deviations.blocks.of_terms == block)
        parts = [total([entry(deviations.blocks.terms, k), number(-deviations.terms_at_x[k])]) for k in terms]
        for k in np.flatnonzero((deviations.blocks.of_pairs == block) & (deviations.prices != 0)):
            rise = total([entry(deviations.responses.constraints, k), number(-deviations.rows_at_x[k])])
            parts.append(rise.times(deviations.prices[k]))
        cost = self._model.addVar(lb=None)
        self._model.addCons(self._translation.expression(total(parts).times(_OBJECTIVE / self._size)) - cost <= 0)
        self._model.setObjective(cost)

    def _add_limits(self, block: int) -> None:
        deviations = self._deviations
        for k in np.flatnonzero((deviations.blocks.of_pairs == block) & ~deviations.is_priced):
            row = self._translation.entry(deviations.responses.constraints, k)
            if row.terms:
                size = deviations.scales.rows[deviations.responses.rows[k]] or row.size
                expr, excused = self._translation.expression(row.times(_OBJECTIVE / size)), deviations.excused[k]
                self._model.addCons(expr <= _OBJECTIVE * excused / size)
                if deviations.is_equality[k]:
                    self._model.addCons(expr >= -_OBJECTIVE * excused / size)

    def solve(self, work: float) -> GlobalMove:
        model, is_believed = self._model, self._is_whole and self._translation.is_well_scaled
        if not is_believed and self._translation.operations > _MOST_SEARCHED_OPERATIONS:
            return GlobalMove(work=work)
        per_node = self._translation.operations + _NODE_COST
        nodes = max(1, int(work / per_node))
        nodes = nodes if is_believed else min(nodes, _SEARCH_NODES * (10 if self._is_whole else 1))
        model.setObjlimit(-_OBJECTIVE * RESOLUTION)
        status = optimize(model, {"limits/totalnodes": nodes, "limits/absgap": _OBJECTIVE * RESOLUTION / 2})
        if status is None:
            return GlobalMove(work=work)
        found = GlobalMove(work=per_node * (model.getNTotalNodes() + _SEARCH_NODES))
        if model.getNSols():
            found.move = self._translation.choices.solution(self._deviations.x)
        # Under an objective limit, "infeasible" means that nothing beats it.
        bound = 0.0 if status == "infeasible" else -model.getDualbound() / _OBJECTIVE
        if is_believed and bound < 1e15:
            found.upper = max(bound, RESOLUTION) * self._size
        return found
