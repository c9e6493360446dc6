"""The certificate of a path: the last stage is an equilibrium, and no earlier mover gains, the reactions counted."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from gamec.backends.best_response.tangents import Slopes
from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.rule import add_multipliers, decide
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains
from gamec.backends.stages.certify.deviations import Examination, Finding
from gamec.backends.stages.certify.wording import explain, locate
from gamec.backends.stages.mpec.levels import MANY_MOVERS
from gamec.backends.stages.mpec.optimum import Optimum, own_multipliers
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats

_NEAR = 1e-3  # in units: Newton's method has then only polished a point, and not left it for another


def certify_stages(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    with np.errstate(all="ignore"):
        return Judge(Subgames(Order(problem), Run(problem, settings))).certify(problem, x, duals, settings)


class Judge:
    """`optima` may be handed a lone first mover's optimum, which the certificate would only find once more."""

    def __init__(self, subgames: Subgames, *, in_haste: bool = False) -> None:
        self._subgames, self._order, self._in_haste = subgames, subgames.order, in_haste
        self.optima: dict[Mover, Optimum] = {}
        self.refutation: Finding | None = None  # of the last point, if an early mover gained there
        self.warnings: list[str] = []  # about the last point that passed

    def certify(self, problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
        order, self.refutation = self._order, None
        found, state = self._last_stage(x, duals, settings)
        if found.accepted:
            self._early_stages(found, state, settings)
        elif found.is_feasible:
            found.gains[problem.owner[order.is_early]] *= np.where(
                self._moves_last[problem.owner[order.is_early]], 1, np.nan
            )
            found.fault = locate(order, order.last, found.fault)
        for optimum in self.optima.values():
            if optimum.failure:
                found.evidence, found.fault, found.notes = optimum.failure, found.fault or optimum.failure[1], []
        return found

    @property
    def _moves_last(self) -> Bools:
        return self._order.problem.owners_of(~self._order.is_early)

    def _last_stage(self, x: Floats, duals: Floats | None, settings: Settings) -> tuple[Certificate, Feasibility]:
        """Its certificate, with the bounds and rows of every stage."""
        order, problem = self._order, self._order.problem
        known = [o.best.certificate for o in self.optima.values() if o.best and np.array_equal(o.best.x, x)]
        found = copy.deepcopy(next(filter(None, known), None) or self._subgames.last_stage.certify(x, duals, settings))
        players = slice(problem.players)  # the last stage may have one more, who holds the history
        found.x, found.gains, found.scales.players = x, found.gains[players], found.scales.players[players]
        for name, values in vars(found.measured).items() if found.measured else ():
            if isinstance(values, np.ndarray) and name != "moves":
                setattr(found.measured, name, values[players].copy())
        if duals is not None:
            found.duals = np.where(order.is_early_row, np.nan_to_num(duals), found.duals)
        state = Feasibility(problem, x, found.duals, settings.tol)
        found.violation = max(found.violation, state.violation)
        found.scales.rows[order.is_early_row] = state.scales.rows[order.is_early_row]
        is_undefined = ~self._moves_last & ~np.isfinite(problem.losses(x, found.duals))
        name = problem.model.player_name(int(np.argmax(is_undefined)))
        if fault := state.fault or (
            found.accepted and is_undefined.any() and f"the payoff of {name} is undefined here"
        ):
            found.fault, found.is_feasible = fault, False
        return found, state

    def _early_stages(self, found: Certificate, state: Feasibility, settings: Settings) -> None:
        order, subgames, problem, gains = self._order, self._subgames, self._order.problem, found.measured
        assert gains is not None
        is_last_proved, z = found.proved, order.path(found.x, found.duals)
        subgames.measure_at(z)
        if subgames.elimination:
            subgames.elimination.eliminated(0, order.held(z))  # which serves every stage
        findings, rivalled = list[Finding](), list[int]()
        for stage in reversed(range(order.last)):
            z, is_stationary = self._with_multipliers(stage, z)
            found.duals[order.rows(stage)] = order.split(z)[1][order.rows(stage)]
            examination = Examination(
                subgames, stage, self._polished(stage + 1, z), self.optima, in_haste=self._in_haste
            )
            for mover in order.movers(stage):
                findings.append(examination.of(mover))
                is_one_enough = self._in_haste or len(order.movers(stage)) > MANY_MOVERS
                if is_one_enough and findings[-1].excess(settings.tol) > 1 and not settings.atol:
                    break
            self._check_prices(stage, found, gains, is_stationary, settings)
            if any(not finding.excess(settings.tol) <= 1 for finding in findings) and settings.atol is None:
                break
            if len(order.movers(stage)) > 1:
                is_seen = any(f.has_rival_equilibria for f in findings if f.mover.stage == stage)
                rivalled += [stage] if is_seen or examination.has_other_equilibria() else []
            if not is_stationary:
                self._multipliers_on_kink(stage, found, state)
        worst = _add(gains, findings, found.x, settings.tol)
        found.scales.players = np.where(problem.owners_of(order.is_early), gains.sizes, found.scales.players)
        found.notes = [] if found.by_gap else found.notes
        known, found.duals = found.duals, np.nan_to_num(found.duals)
        decide(problem, found, gains, settings).duals = known
        examined = {finding.mover for finding in findings}
        if not found.accepted:  # those who were not reached, and have no move in the last stage, have no known gain
            idle = {m.player for k in range(order.last) for m in order.movers(k)} - {m.player for m in examined}
            found.gains[[player for player in idle if not self._moves_last[player]]] = np.nan
        if found.accepted:
            self.warnings = explain(order, found, findings, rivalled, is_last_proved)
        elif worst:
            self.refutation = worst
            found.fault = locate(order, worst.mover.stage, found.fault, worst, found.x)
            if worst.is_unlimited:
                found.gains[worst.mover.player], found.gap, found.is_undecided = np.inf, np.inf, False

    def _polished(self, stage: int, z: Floats) -> Floats:
        """An early mover's payoff moves with the later stages' error to first order, so that must be taken out."""
        if self._order.is_opaque:
            return z
        self._subgames.allow(ALLOWANCE)
        found, is_solved = self._subgames.stationary(stage, z[None])
        return found[0] if is_solved[0] and not self._subgames.differ(found[0], z, _NEAR) else z

    def _with_multipliers(self, stage: int, z: Floats) -> tuple[Floats, bool]:
        """The path with those of this stage's rows, and whether its first-order conditions gave them."""
        order, rows = self._order, self._order.rows(stage)
        if not len(rows):
            return z, True
        is_read, at = order.problem.program.is_read[rows], order.problem.size + rows
        found, is_solved = self._subgames.stationary(stage, z[None])
        units = np.maximum(np.abs(z[at]), self._subgames.lengths[at])
        is_alike = (np.abs(found[0, at] - z[at]) <= _NEAR * units)[is_read].all()
        is_stationary = bool(is_solved[0] and is_alike and not self._subgames.differ(found[0], z, _NEAR))
        z = z.copy()
        z[at] = np.where(is_read, z[at], found[0, at] if is_stationary else 0.0)
        return z, is_stationary

    def _multipliers_on_kink(self, stage: int, found: Certificate, state: Feasibility) -> None:
        order, rows = self._order, self._order.rows(stage)
        tight = rows[(-state.rows <= state.allowed)[rows] & ~order.problem.program.is_read[rows]]
        found.duals[tight] = np.nan
        for mover, optimum in self.optima.items():
            if optimum.best and mover.stage == stage and np.array_equal(optimum.best.x, found.x):
                found.duals[mover.rows] = own_multipliers(optimum.levels, optimum.best)

    def _check_prices(
        self, stage: int, found: Certificate, gains: Gains, is_stationary: bool, settings: Settings
    ) -> None:
        """An early stage's markets must clear, and its shared rows have one multiplier for all whom they bind."""
        order, problem, program = self._order, self._order.problem, self._order.problem.program
        if not order.has_prices(stage):
            return
        state = Feasibility(problem, found.x, np.nan_to_num(found.duals), settings.tol)
        is_priced = program.is_priced & (problem.model.stages.of_row == stage)
        checked = replace(gains)
        add_multipliers(checked, state, is_priced)
        gains.slack_cost += checked.slack_cost
        gains.multiplier_fault, gains.is_sign_wrong = (
            checked.multiplier_fault,
            gains.is_sign_wrong or checked.is_sign_wrong,
        )
        is_tight = is_priced & (-state.rows <= state.allowed) & ((program.row_owner == SHARED) | program.is_read)
        if is_tight.any() and not is_stationary:
            row = problem.row_name(int(np.argmax(is_tight)))
            gains.doubt = locate(order, stage, f"no multiplier of {row} was found that supports every mover's choice")
        if len(
            prices := np.flatnonzero(program.is_price & problem.owners_of(problem.model.stages.of_variable == stage))
        ):
            state.use_lengths()
            tangent = Slopes(problem, found.x, state.duals).tangent(
                state.scales, state.rows, state.allowed, settings.tol
            )
            for name, values in (("amounts", tangent.upper), ("sizes", tangent.sizes), ("rounding", tangent.rounding)):
                getattr(gains, name)[prices] = values[prices]


def _add(gains: Gains, findings: list[Finding], x: Floats, tol: float) -> Finding | None:
    """A player's gain is that of the stage in which it is worst beside what is allowed. Returns the worst failure."""
    gains.moves, gains.upper = gains.moves.copy(), None
    excess = np.where(gains.sizes + gains.rounding > 0, gains.amounts / np.maximum(gains.allowed(tol), 1e-300), -1.0)
    chosen: dict[int, Finding] = {}
    for finding in findings:
        player = finding.mover.player
        gains.is_proved[player] &= finding.proof is not None
        gains.doubt = finding.doubt or gains.doubt
        if not finding.excess(tol) <= excess[player]:
            excess[player], chosen[player] = np.nan_to_num(finding.excess(tol), nan=np.inf), finding
            gains.amounts[player], gains.sizes[player], gains.rounding[player] = (
                finding.gain,
                finding.size,
                finding.rounding,
            )
    failures = [finding for finding in chosen.values() if not finding.excess(tol) <= 1]
    if failures:
        gains.moves = x.copy()
    for finding in failures:
        if finding.path is not None:
            gains.moves[finding.mover.own] = finding.path[finding.mover.own]
    return max(failures, key=lambda f: np.nan_to_num(f.gain / max(f.size, 1e-300), nan=-1.0), default=None)
