"""The certificate for models with externs. It is a search by values, so it is never a proof."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gamec.backends.best_response.saturation import saturation_fault
from gamec.backends.certify.black_box_gains import ULPS, Move, Responder
from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.rule import add_multipliers, decide, no_gains
from gamec.backends.core.run import Stop
from gamec.backends.core.scales import UNDERFLOW, unknown_scales
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains
from gamec.backends.derivative_free.oracle import Oracle, View
from gamec.backends.derivative_free.scales import player_scales
from gamec.backends.derivative_free.slopes import noise_level
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_TIGHT = 1e-4  # of a row's scale


def certify_black_box(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    """If the calls run out or an extern fails, the point is not accepted, and its fault says why."""
    oracle = Oracle(problem)
    ledger, program = oracle.ledger, problem.program
    ledger.limit = settings.max_evals
    given = np.zeros(problem.rows) if duals is None else duals
    given = np.where(program.is_equality | program.is_priced, given, np.maximum(given, 0.0))
    found = Certificate.unmeasured(x, given, unknown_scales(problem), np.nan, None)
    judge = _Judge(oracle, found, settings)
    with np.errstate(all="ignore"):
        try:
            with ledger.searching():
                judge.examine(has_prices=duals is not None)
        except Stop as stop:
            if ledger.is_searching:
                raise  # the run ends here, and asks again for its best point
            reason = "" if str(stop) == ledger.reported else f": {stop}"
            judge.found.fault = f"the check could not be finished{reason}"
    judge.found.extras["calls"] = ledger.calls
    return judge.found


class _Judge:
    def __init__(self, oracle: Oracle, found: Certificate, settings: Settings) -> None:
        self._oracle, self._problem, self.found, self._settings = oracle, oracle.problem, found, settings

    def examine(self, has_prices: bool) -> None:
        problem, program = self._problem, self._problem.program
        state = self._feasibility()
        self.found.scales, self.found.violation = state.scales, state.violation  # in case the calls run out here
        self.found = found = state.certificate()
        if found.fault:
            return
        if problem.model.is_system:
            decide(problem, found, no_gains(problem, found.x, is_proved=False), self._settings)
            return
        found.scales.players = np.full(problem.players, np.nan)
        found.scales.players = player_scales(self._oracle, found.x, found.duals)
        is_tight = ~program.is_region & ~program.is_read & (state.rows >= -_TIGHT * state.scales.rows - state.allowed)
        is_shared = program.is_priced & ~program.is_read
        if has_prices or not is_shared.any():
            self._measure_gains(found, state, program.is_priced)
        if is_shared.any() and not (has_prices and found.accepted):
            self._try_other_prices(state, is_tight, has_prices)
        elif found.accepted and is_tight.any() and not found.duals[~program.is_priced].any():
            found.duals = self._fitted(found.duals, is_tight & ~is_shared)

    def _feasibility(self) -> Feasibility:
        """No extern is called outside the strategy sets, here or when the point is reported."""
        oracle, found, ledger = self._oracle, self.found, self._oracle.ledger
        distance = np.abs(oracle.whole.project(found.x) - found.x) / oracle.whole.units(found.x)
        is_outside = (found.x < oracle.whole.lower) | (found.x > oracle.whole.upper)
        ledger.is_muted = bool(is_outside.any() or distance.max() > max(self._settings.tol, 1e-6))
        with ledger.muted(ledger.is_muted):
            return Feasibility(self._problem, found.x, found.duals, self._settings.tol, self._constraints_inside)

    def _constraints_inside(self, points: Floats, duals: Floats) -> Floats:
        """For the rows' scales: those that need an extern are taken at the nearest points of the strategy sets."""
        with self._oracle.ledger.muted(True):
            values = self._problem.constraints(points, duals)
        if not np.isnan(values).any():
            return values
        return np.where(np.isnan(values), self._problem.constraints(self._problem.project(points), duals), values)

    def _fitted(self, duals: Floats, sought: Bools) -> Floats:
        from gamec.backends.derivative_free.multipliers import fit_multipliers

        return fit_multipliers(self._oracle, self.found.x, duals, sought)

    def _try_other_prices(self, state: Feasibility, is_tight: Bools, has_prices: bool) -> None:
        program, first = self._problem.program, self.found
        duals = self._fitted(np.where(program.is_read, first.duals, 0.0), is_tight)
        second = replace(first, duals=duals, notes=[])
        self._measure_gains(second, state, program.is_priced)
        self.found = second if not has_prices or second.is_better_than(first) else first
        if not self.found.accepted and self._oracle.ledger.check_time is None:  # a run has no use for this remark
            unpriced = replace(second, notes=[])
            self._measure_gains(unpriced, state, program.is_read)
            if unpriced.accepted:
                self.found.notes.append(
                    "This is a generalized equilibrium, but not the normalized one: no player was found to gain "
                    "within the shared constraints, yet no common multipliers were found that support the point"
                )

    def _measure_gains(self, found: Certificate, state: Feasibility, priced: Bools) -> None:
        problem, settings = self._problem, self._settings
        found.gains, found.deviation, found.gap = np.full(problem.players, np.nan), found.x.copy(), np.nan
        sizes, noise = found.scales.players.copy(), self._loss_rounding(found)
        is_settled = np.ones(problem.players, dtype=bool)
        for player in range(problem.players):
            view = self._oracle.view(player, found.x, found.duals, priced)
            paid = np.abs(found.duals * state.noise)[view.row_numbers] * view.price_factors
            noise[player] += paid[view.is_priced].sum()
            move = self._respond(view, sizes[player], noise[player])
            found.gains[player], found.deviation[view.positions] = move.gain, move.w
            sizes[player], is_settled[player] = move.size, move.is_settled
        gains = Gains(found.gains, found.deviation, sizes, ULPS * noise, np.zeros_like(is_settled))
        wanted, allowed = settings.tol * sizes, gains.allowed(settings.tol)
        if not is_settled.all():
            name = problem.model.player_name(int(np.argmin(is_settled)))
            gains.doubt = f"no better move was found for {name}, but the search for one did not come to an end"
        if not gains.exceed(settings.tol).any() or settings.atol is not None:
            is_flat = (found.scales.players < UNDERFLOW + 1e3 * noise)[problem.owner]
            gains.doubt = saturation_fault(problem, found.x, is_flat, partial(self._rises, found)) or gains.doubt
        state.duals = found.duals
        add_multipliers(gains, state, priced)
        decide(problem, found, gains, settings)
        doubted = (found.gains > allowed) | ~is_settled
        if not found.accepted and doubted.any() and (found.gains <= found.scales.players).all():
            self._remark_on_noise(found, int(np.argmax(np.where(doubted, found.gains, -1.0))))
        if found.accepted and (is_blurred := allowed > np.maximum(100 * wanted, settings.atol or 0.0)).any():
            player = int(np.argmax(np.where(is_blurred, allowed, 0.0)))
            if sizes[player] > 0:
                name = problem.model.player_name(player)
                found.notes.append(f"Rounding in the payoff of {name} hides gains below {allowed[player]:.2g}")

    def _rises(self, found: Certificate, w: Floats) -> tuple[Floats, Floats]:
        here, there = (self._problem.deviation_losses(found.x, move, found.duals) for move in (found.x, w))
        return there - here, np.abs(here)

    def _loss_rounding(self, found: Certificate) -> Floats:
        function, binding = self._problem.program.loss_function, self._problem.binding
        values = function.plan.run(binding, self._problem.inputs(found.x, found.duals))
        return output_error(function, values, binding, exact_inputs=True)

    def _respond(self, view: View, size: float, rounding: float) -> Move:
        """No black box is known to be concave. So a gain from beyond a priced row is put to the test within it."""
        priced = Responder(view, self._settings, size, rounding)
        move = priced.best_move()
        if not (priced.exceeds(move) and view.is_priced.any()) or priced.exceeds(priced.local_gain()):
            return move
        within = self._oracle.view(view.player, view.x, view.duals, np.zeros(self._problem.rows, dtype=bool))
        return Responder(within, self._settings, size, rounding).best_move()

    def _remark_on_noise(self, found: Certificate, player: int) -> None:
        """Gains no larger than a simulation's own scatter cannot be removed by any method."""
        view = self._oracle.view(player, found.x, found.duals)
        noise, problem = noise_level(view.cost, view.space, view.own), self._problem
        if noise > self._settings.tol * found.scales.players[player] / 4 and (found.gains <= 10 * noise).all():
            advice = 10.0 ** np.ceil(np.log10(10 * noise * problem.weights.sum()))
            found.is_noisy = True
            found.notes.append(
                f"The payoff of {problem.model.player_name(player)} scatters by about {noise:.1g} between neighbouring "
                f"points: make it smoother, or allow for that with --atol {advice:g}"
            )
