"""One block's global best response by SCIP's spatial branch and bound.

SCIP is not rigorous. Its bound holds to its own tolerances on the rescaled problem, and its moves are only candidates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gamec.backends.best_response.enclosure import HORIZON, Enclosure
from gamec.backends.best_response.scip_model import Translation, Untranslatable, number, total
from gamec.dsl.array_types import Floats, Ints
from gamec.grammar.deadline import check_time, seconds_left

RESOLUTION = 1e-6  # of a block's size: SCIP is asked to rule out gains above this
_OBJECTIVE = 100.0  # a block's size in SCIP's terms, which puts the resolution well above SCIP's tolerance
_TOLERANCE = 1e-7
_WIDEST = 1e6  # units: in a wider box SCIP only searches, and no further out than
_SEARCHED = 1e3
_MOST_VARIABLES = 400
_NODE_COST = 30  # operations that a node costs beside the expressions' own
_SEARCH_NODES = 50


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
        from pyscipopt import Model

        self._deviations, self._own, self._size = enclosure.deviations, own, size
        self._model, self._translation = Model(), Translation(enclosure.deviations)
        self._model.hideOutput()
        self._declare(enclosure.lower[own], enclosure.upper[own])
        self._add_objective(block)
        self._add_limits(block)

    def _declare(self, lower: Floats, upper: Floats) -> None:
        x, units = self._deviations.x[self._own], self._deviations.units[self._own]
        # A variable at 0 may have a tiny unit beside its box. Then the box is the better guide.
        self._is_whole = bool((upper - lower < np.where(x == 0, HORIZON / 10, _WIDEST) * units).all())
        if not self._is_whole:
            lower, upper = np.maximum(lower, x - _SEARCHED * units), np.minimum(upper, x + _SEARCHED * units)
        self._units = np.maximum(np.maximum(np.minimum(units, upper - lower), np.abs(x)), (upper - lower) / _SEARCHED)
        self._variables = []
        for j, unit, low, high in zip(self._own, self._units, lower / self._units, upper / self._units, strict=True):
            self._variables.append(self._model.addVar(lb=low, ub=high))
            self._translation.declare(int(j), self._variables[-1], float(unit), low, high)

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
        per_node = self._translation.operations + _NODE_COST
        nodes = max(1, int(work / per_node))
        settings: dict[str, Any] = {
            "limits/totalnodes": nodes if is_believed else min(nodes, _SEARCH_NODES),
            "limits/absgap": _OBJECTIVE * RESOLUTION / 2,
            "limits/time": min(seconds_left(), 1e20),
            "numerics/feastol": _TOLERANCE,
            "constraints/nonlinear/tightenlpfeastol": False,  # or the LP solver complains on the terminal
        }
        model.setParams(settings)
        model.setObjlimit(-_OBJECTIVE * RESOLUTION)
        try:
            model.optimize()
        except Exception:  # PySCIPOpt raises nothing narrower when the LP solver gives up
            return GlobalMove(work=work)
        if model.getStatus() == "userinterrupt":
            raise KeyboardInterrupt
        check_time()
        found = GlobalMove(work=per_node * (model.getNTotalNodes() + _SEARCH_NODES))
        if model.getNSols():
            best, found.move = model.getBestSol(), self._deviations.x.copy()
            found.move[self._own] = self._units * [best[variable] for variable in self._variables]
            found.move = np.clip(found.move, self._deviations.lower, self._deviations.upper)
        # Under an objective limit, "infeasible" means that nothing beats it.
        bound = 0.0 if model.getStatus() == "infeasible" else -model.getDualbound() / _OBJECTIVE
        if is_believed and bound < 1e15:
            found.upper = max(bound, RESOLUTION) * self._size
        return found
