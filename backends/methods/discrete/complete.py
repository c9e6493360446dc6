"""Finds every pure equilibrium of a game in whole numbers: by trying each profile, or else by equilibrium cuts.

The cuts follow Dragotto and Scatamacchia, "The ZERO Regrets Algorithm". A master problem holds all the players'
constraints. Whenever a player can improve on its solution, the master learns that no player may envy that move.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gamec.backends.best_response.enumeration import combinations, value_counts
from gamec.backends.best_response.scip_model import Translation, new_model, optimize
from gamec.backends.best_response.scip_terms import Sum, Untranslatable, number, total
from gamec.backends.core.verdict import Certificate
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

_PROFILE_WORK = 40_000_000  # entries of the graph that trying every profile may compute
_MOST_PROFILES = 2_000_000
_LENIENCE = 1e-6  # relative: what the certificate may still accept is never ruled out beforehand
_WIDEST = 1e6  # of a variable in the master problem
_MOST_MASTERS = 2000
_NODES = 200_000  # for all the master problems together


def is_finite_game(problem: Problem) -> bool:
    return bool(np.isfinite(value_counts(problem, problem.lower < problem.upper)).all())


class Profiles:
    """`candidates` holds every equilibrium. Once it has ended, `proof` says why, or is None if it gave up."""

    def __init__(self, problem: Problem, last_certificate: Callable[[], Certificate | None]) -> None:
        self._problem, self._last_certificate = problem, last_certificate
        self._free = problem.lower < problem.upper
        self.proof: str | None = None
        self.has_feasible = False

    def candidates(self) -> Iterator[Floats]:
        """Each must be certified before the next is asked for."""
        problem, program = self._problem, self._problem.program
        nodes = g.reachable([program.losses.node, program.constraints.node])
        count, work = np.prod(value_counts(problem, self._free)), sum(node.size for node in nodes)
        is_direct = not any(isinstance(node, g.Fixed) for node in nodes)  # a move's payoff is then a profile's
        if is_direct and count <= min(_MOST_PROFILES, _PROFILE_WORK / work):
            yield from self._by_table(work)
            return
        try:
            yield from self._by_cuts()
        except (Untranslatable, RecursionError):
            return

    def _by_table(self, work: int) -> Iterator[Floats]:
        problem, owners = self._problem, self._problem.program.row_owner
        batches = combinations(
            problem, problem.lower, np.zeros(problem.size, dtype=np.intp), self._free, 1 + 10**6 // work
        )
        profiles = np.concatenate(list(batches))
        losses, holds, surely = [], [], []
        for part in np.array_split(profiles, 1 + len(profiles) * work // 10**6):
            check_time()
            losses.append(np.nan_to_num(problem.losses(part), nan=np.inf, posinf=np.inf, neginf=np.inf))
            rows = np.nan_to_num(problem.constraints(part), nan=np.inf, posinf=np.inf)
            violations, sizes = problem.violations(rows), np.abs(np.where(np.isfinite(rows), rows, 0.0)).max(axis=0)
            holds.append((violations <= _LENIENCE * sizes + 16 * EPSILON).all(axis=1))
            surely.append(violations == 0)
        table, is_met = np.concatenate(losses), np.concatenate(surely)
        is_candidate = np.concatenate(holds) & np.isfinite(table).all(axis=1)
        self.has_feasible = bool(is_candidate.any())
        shape = value_counts(problem, self._free)[self._free].astype(int)[::-1]  # the first variable runs fastest
        for player in np.unique(problem.owner[self._free]).tolist():
            own = np.where(is_met[:, np.isin(owners, (player, -1))].all(axis=1), table[:, player], np.inf).reshape(
                shape
            )
            best = own.min(axis=tuple(np.flatnonzero((problem.owner[self._free] == player)[::-1])), keepdims=True)
            slack = _LENIENCE * np.abs(table[:, player][np.isfinite(table[:, player])]).max(initial=0.0)
            is_candidate &= (table[:, player].reshape(shape) <= best + slack).ravel()
        yield from profiles[is_candidate]
        self.proof = "every profile was tried"

    def _by_cuts(self) -> Iterator[Floats]:
        master, nodes = Master(self._problem, self._problem.lower, self._problem.upper), _NODES
        master.add_losses()
        for _ in range(_MOST_MASTERS):
            x, is_exhausted, used = master.solve(nodes)
            nodes -= used
            if x is None:
                if is_exhausted and master.is_believed:
                    self.proof = "SCIP found that equilibrium cuts leave no other profile"
                return
            yield x
            found = self._last_certificate()
            self.has_feasible |= found is not None and found.is_feasible
            if found is not None and found.measured is not None:
                for player in np.flatnonzero(self._problem.owners_of(found.deviation != x)).tolist():
                    master.add_cut(player, found.deviation)
            master.exclude(x)


class Master:
    """All the players' variables and constraints, as one problem for SCIP."""

    def __init__(self, problem: Problem, lower: Floats, upper: Floats) -> None:
        program, self._problem, self._model = problem.program, problem, new_model()
        if not (upper - lower <= _WIDEST)[problem.is_discrete].all() or program.is_read.any():
            raise Untranslatable
        self._responses = responses = program.responses
        values = responses.plan.run(problem.binding, problem.inputs(lower))
        self._translation = translation = Translation(self._model, problem, values, [program.x, program.w])
        self._start, self._variables = lower, [number(value) for value in lower]
        for j in np.flatnonzero(lower < upper).tolist():
            unit = max(abs(lower[j]), abs(upper[j]))
            self._variables[j] = translation.choices.declare(j, lower[j], upper[j], unit)
        translation.assign(program.x, dict(enumerate(self._variables)))
        translation.assign(program.w, dict(enumerate(self._variables)))
        self._losses: list[Sum] = []
        for k in np.unique(responses.rows, return_index=True)[1].tolist():
            self._require(
                translation.entry(responses.constraints, k), is_equality=program.is_equality[responses.rows[k]]
            )

    @property
    def is_believed(self) -> bool:
        return self._translation.is_well_scaled

    def _require(self, value: Sum, *, is_equality: bool = False, lenience: float = 0.0) -> None:
        expr = self._translation.expression(value.times(1 / (value.size or 1.0)))
        self._model.addCons(expr == 0 if is_equality else expr <= lenience)

    def add_losses(self) -> None:
        """Each as a variable that every cut shares. Their sum is the objective, which finds equilibria early."""
        for player in range(self._problem.players):
            self._translation.operations = 0
            loss = self._translation.entry(self._responses.losses, player)
            self._losses.append(self._translation.at_least(loss))
        self._model.setObjective(total([loss.times(1 / (loss.size or 1.0)) for loss in self._losses]).expression())

    def add_cut(self, player: int, move: Floats) -> None:
        """The player does at least as well as by this move, wherever the move is open to it."""
        translation, responses, program = self._translation, self._responses, self._problem.program
        translation.operations = 0
        translation.assign(program.w, {j: number(value) for j, value in enumerate(move)})
        regret = total([self._losses[player], translation.entry(responses.losses, player).times(-1.0)])
        barred = []
        for k in np.flatnonzero(responses.players == player).tolist():
            if (row := translation.entry(responses.constraints, k)).terms:
                holds = translation.choices.compare("==" if program.is_equality[responses.rows[k]] else "<=", row)
                barred.append(total([number(1), holds.times(-1.0)]))
        excuse = total(barred).times(-max(regret.range.hi.item(), 0.0)) if barred else number(0)
        self._require(total([regret, excuse]), lenience=_LENIENCE)

    def exclude(self, x: Floats) -> None:
        choices = self._translation.choices
        matches = [choices.has_value(j, x[j]) for j in choices.variables]
        self._model.addCons(total(matches).expression() <= len(matches) - 1)

    def solve(self, nodes: int) -> tuple[Floats | None, bool, int]:
        """A solution, whether there is certainly none, and the nodes that it took."""
        model = self._model
        status = optimize(model, {"limits/totalnodes": max(nodes, 0), "limits/solutions": 1})
        x = self._translation.choices.solution(self._start) if status and model.getNSols() else None
        used = model.getNTotalNodes() if status else nodes
        model.freeTransform()
        return x, status == "infeasible", used
