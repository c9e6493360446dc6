"""The certificate for models with externs. It is a search by values, so it is never a proof."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gamec.backends.certify.feasibility import Feasibility, feasibility
from gamec.backends.certify.rule import add_multipliers, decide, no_gains
from gamec.backends.certify.saturation import UNDERFLOW, saturation_fault
from gamec.backends.core.run import Stop
from gamec.backends.core.scales import Scales, reach
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.goal import share_of_tolerance
from gamec.backends.derivative_free.oracle import Oracle, View
from gamec.backends.derivative_free.response import Response
from gamec.backends.derivative_free.scales import player_scales
from gamec.backends.derivative_free.slopes import noise_level
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_ULPS = 4
_TIGHT = 1e-4  # of a row's scale
_ENDLESS = 1e11  # small moves


def certify_black_box(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    """If the calls run out or an extern fails, the point is not accepted, and its fault says why."""
    oracle = Oracle(problem)
    ledger, program = oracle.ledger, problem.program
    ledger.limit = settings.max_evals
    given = np.zeros(problem.rows) if duals is None else duals
    given = np.where(program.is_equality | program.is_priced, given, np.maximum(given, 0.0))
    blank = Scales(np.full(problem.players, np.nan), np.full(problem.rows, np.nan))
    found = Certificate.unmeasured(x, given, blank, np.nan, None)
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
        self.found = found = state.certificate(problem, self.found.x, self.found.duals)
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
            return feasibility(self._problem, found.x, found.duals, self._settings.tol, self._constraints_inside)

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
        wanted, noise = settings.tol * found.scales.players, self._loss_rounding(found)
        allowed, is_settled = wanted.copy(), np.ones(problem.players, dtype=bool)
        for player in range(problem.players):
            view = self._oracle.view(player, found.x, found.duals, priced)
            view.excuse_violations()
            paid = np.abs(found.duals * state.noise)[view.row_numbers] * view.price_factors
            noise[player] += paid[view.is_priced].sum()
            allowed[player] = max(wanted[player], _ULPS * noise[player])
            outcome = self._respond(view, wanted[player], noise[player])
            found.gains[player], found.deviation[view.positions], is_settled[player] = outcome
        gains = Gains(found.gains, found.deviation, found.scales.players, allowed - wanted, np.zeros_like(is_settled))
        if not is_settled.all():
            name = problem.model.player_name(int(np.argmin(is_settled)))
            gains.doubt = f"no better move was found for {name}, but the search for one did not come to an end"
        if not gains.exceed(settings.tol).any() or settings.atol is not None:
            is_flat = (found.scales.players < UNDERFLOW + 1e3 * noise)[problem.owner]
            losses = partial(problem.deviation_losses, found.x, duals=found.duals)
            gains.doubt = saturation_fault(problem, found.x, is_flat, losses) or gains.doubt
        add_multipliers(problem, gains, found.duals, state, priced, settings.tol)
        decide(problem, found, gains, settings)
        doubted = (found.gains > allowed) | ~is_settled
        if not found.accepted and doubted.any() and (found.gains <= found.scales.players).all():
            self._remark_on_noise(found, int(np.argmax(np.where(doubted, found.gains, -1.0))))
        if found.accepted and (is_blurred := allowed > np.maximum(100 * wanted, settings.atol or 0.0)).any():
            player = int(np.argmax(np.where(is_blurred, allowed, 0.0)))
            if found.scales.players[player] > 0 or allowed[player] > settings.tol:
                name = problem.model.player_name(player)
                found.notes.append(f"Rounding in the payoff of {name} hides gains below {allowed[player]:.2g}")

    def _loss_rounding(self, found: Certificate) -> Floats:
        function, binding = self._problem.program.loss_function, self._problem.binding
        values = function.plan.run(binding, self._problem.inputs(found.x, found.duals))
        return output_error(function, values, binding, exact_inputs=True)

    def _respond(self, view: View, wanted: float, rounding: float) -> tuple[float, Floats, bool]:
        """The player's gain, its best move, and whether the search came to an end."""
        if self._problem.program.is_leader[view.player]:
            return 0.0, view.own, True
        enough = share_of_tolerance(self._problem, self._settings, view.player, wanted)
        is_vector = len(view.space.frame(view.own)) > 1
        noise = max(rounding, noise_level(view.cost, view.space, view.own) if is_vector else 0.0)

        def search(cost: Callable[[Floats], float]) -> Response:
            return Response(cost, view.feasible, view.own, enough / 20, share=1e-5, noise=noise).globally(Memory())

        response, flat = search(view.cost), max(wanted, enough, _ULPS * rounding)
        length, gain = _open_length(view, response.w), response.gain
        at_half = response.at_own - view.cost((view.own + response.w) / 2) if length > 1 else 0.0
        if length > 1 and 0 < gain <= flat * length and abs(at_half - gain / 2) <= gain / 20:
            # A straight slope without end, too gentle to matter within a small move, is flat beyond that.
            response = search(lambda w: view.cost(w) + 2 * flat * max(_open_length(view, w) - 1, 0.0))
        elif length > _ENDLESS and at_half < 0.999 * gain:
            return np.inf, response.w, True
        return max(response.gain, 0.0), response.w, response.is_settled and noise <= max(flat, 100 * rounding)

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


def _open_length(view: View, w: Floats) -> float:
    """How many small moves w lies away, in directions without a bound."""
    move = w - view.own
    is_open = np.isinf(np.where(move > 0, view.space.upper, view.space.lower))
    return float(np.abs(move / reach(view.own))[is_open].max(initial=0.0))
