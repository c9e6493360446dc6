"""What each player's loss would be after a move of its own, with prices for the rows that it pays for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gamec.backends.core.scales import Scales
from gamec.backends.mcp.complementarity import Complementarity, multiplier_floor
from gamec.compiler.graph.evaluation import Values, scatter
from gamec.compiler.graph.nodes import Node
from gamec.compiler.graph.rounding import rounding_errors, usable
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_NEARLY_FEASIBLE = 1e-6
_ROUNDING = 1e-12
_PENALTY = 30.0


class Deviations:
    """Arrays over pairs follow `Responses`. A pair is either priced, or a constraint on its player."""

    def __init__(
        self,
        problem: Problem,
        x: Floats,
        duals: Floats,
        scales: Scales,
        priced_rows: Bools,
        is_convex: Bools | None = None,
    ) -> None:
        self.problem, self.x, self.scales = problem, x, scales
        self.responses = responses = problem.program.responses
        self.given = problem.inputs(x, duals)
        self.is_priced, self.is_equality = priced_rows[responses.rows], problem.program.is_equality[responses.rows]
        is_shared = problem.program.row_owner[responses.rows] < 0
        self.hints = duals[responses.rows] / np.where(is_shared, problem.weights[responses.players], 1.0)
        self.prices = np.where(self.is_priced, self.hints, 0.0)
        # Past a shared limit that has no price, a payoff that is not concave may mean nothing: a queue's pole is there.
        is_free_limit = is_shared & (self.prices == 0) & ~self.is_equality
        self.is_limit = ~self.is_priced | (
            False if is_convex is None else is_free_limit & ~is_convex[responses.players]
        )
        self.rows_at_x = self.evaluate(x)[1]
        self.cost_at_x = self.cost(x)

    def by_player(self, pairs: Floats) -> Floats:
        return scatter(pairs, self.responses.players, self.problem.players)

    def owners_of(self, pairs: Bools) -> Bools:
        return np.bincount(self.responses.players[pairs], minlength=self.problem.players) > 0

    def paid(self, multipliers: Floats, rows: Floats) -> Floats:
        return self.by_player(np.where(multipliers == 0, 0.0, multipliers * rows))

    def inputs(self, w: Floats, multipliers: Floats | None = None) -> dict[Node, Floats]:
        multipliers = self.prices if multipliers is None else multipliers
        return {**self.given, self.problem.program.w: w, self.responses.multipliers: multipliers}

    def _outputs(self, values: Values, w: Floats) -> tuple[Floats, Floats]:
        losses, rows = (
            np.broadcast_to(output.take(values[output.node]), (*w.shape[:-1], output.size))
            for output in (self.responses.losses, self.responses.constraints)
        )
        return losses, rows

    def evaluate(self, w: Floats) -> tuple[Floats, Floats]:
        """The losses and the pairs' constraint values."""
        return self._outputs(self.responses.plan.run(self.problem.binding, self.inputs(w)), w)

    def rounding(self, w: Floats, multipliers: Floats) -> Floats:
        """The error of each player's Lagrangian at w."""
        plan, binding = self.responses.plan, self.problem.binding
        errors = rounding_errors(plan, plan.run(binding, self.inputs(w)), binding, exact_inputs=True)
        losses, rows = self._outputs(errors, w)
        return usable(losses + self.paid(np.abs(multipliers), rows))

    def _violations(self, rows: Floats) -> Floats:
        return np.where(~self.is_limit, 0.0, np.where(self.is_equality, np.abs(rows), np.maximum(rows, 0.0)))

    def cost(self, w: Floats, noise: Floats | None = None) -> Floats:
        """The priced loss; infinite where it is undefined or w is not feasible. `noise` is the rows' rounding error."""
        losses, rows = self.evaluate(w)
        if rows.shape[-1]:
            # A solver's answer may be a hair outside. The charge outweighs what that earns, even at a rate of sqrt.
            scales = np.maximum(self.scales.rows[self.responses.rows], 1e-300)
            beyond = self._violations(rows) - self._violations(self.rows_at_x)
            beyond = np.maximum(beyond / scales - (_ROUNDING if noise is None else 16 * noise / scales), 0.0)
            beyond = self.by_player(np.where(beyond <= _NEARLY_FEASIBLE, beyond, np.nan))
            losses = losses + self.paid(self.prices, rows) + _PENALTY * self.scales.players * np.sqrt(beyond)
        return np.where(np.isnan(losses), np.inf, losses)

    def gradient(self, w: Floats, multipliers: Floats | None = None) -> Floats:
        return self.responses.gradient(self.problem.binding, self.inputs(w, multipliers))

    def gain(self, w: Floats) -> Floats:
        """What moving to w earns each player. Where rounding hides it in the values, it comes from the slopes."""
        plan, binding = self.responses.plan, self.problem.binding
        errors = rounding_errors(plan, plan.run(binding, self.inputs(w)), binding)
        cost = self.cost(w, usable(self._outputs(errors, w)[1]))
        direct = self.cost_at_x - cost
        noise = 2 * (self._rounding_at_x + self.rounding(w, self.prices))
        # An error bound as large as the values themselves explains nothing, and the gain stands.
        hidden = np.abs(direct) <= np.minimum(
            noise, 1e-3 * (np.abs(cost) + np.abs(self.cost_at_x) + self.scales.players)
        )
        if not hidden.any():
            return direct
        moved = w != self.x
        mean_slope = (self.gradient(self.x) + 4 * self.gradient((self.x + w) / 2) + self.gradient(w)) / 6
        by_slopes = self.problem.by_player(np.where(moved, mean_slope * (self.x - w), 0.0))
        return np.where(hidden, np.where(np.abs(by_slopes) <= 2 * noise, by_slopes, 0.0), direct)

    @cached_property
    def _rounding_at_x(self) -> Floats:
        return self.rounding(self.x, self.prices)

    def system(self, players: Bools, lower: Floats, upper: Floats) -> Complementarity:
        """The optimality conditions of these players' own problems, on this box."""
        moving, free = players[self.problem.owner], players[self.responses.players] & ~self.is_priced
        lower = np.concatenate(
            [np.where(moving, lower, self.x), np.where(free, multiplier_floor(self.is_equality), self.prices)]
        )
        upper = np.concatenate([np.where(moving, upper, self.x), np.where(free, np.inf, self.prices)])
        return Complementarity(self.problem, self.responses.conditions, lower, upper, self.given)
