"""What a move of its own would cost each player, block by block, with multipliers for the rows that it pays for."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from gamec.backends.core.scales import SMALL_MOVE, UNDERFLOW, Scales
from gamec.backends.mcp.complementarity import Complementarity, multiplier_floor
from gamec.backends.mcp.local import solve_within
from gamec.backends.mcp.multipliers import held_near
from gamec.compiler.graph.evaluation import Values, scatter
from gamec.compiler.graph.nodes import Node
from gamec.compiler.graph.rounding import EPSILON, output_error, rounding_errors, usable
from gamec.compiler.problem.blocks import blocks_of
from gamec.compiler.problem.cases import case_responses
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

SLOPE_ULPS = 64  # a slope within so many rounding errors of 0 is 0: Newton's method gets no nearer
_NEARLY_FEASIBLE = 1e-6  # of a row's scale
_ROW_ULPS = 16
_PENALTY = 30.0
_TRUSTED_NOISE = 1e-6  # of a size: a larger rounding error, as next to a pole, excuses no more
_UNEXPLAINED = 1e-3  # of the terms: an error bound as large as this says nothing, and a gain stands
_DWARFING = 1e5  # times the payoffs' scales


def dwarfing(problem: Problem, duals: Floats, scales: Scales) -> Bools:
    """The multipliers whose terms are so large that, where they cancel, they take the payoff's slopes with them."""
    owners = problem.program.row_owner
    stakes = np.where(owners < 0, problem.weights @ scales.players, scales.players[owners])
    return np.abs(duals) * scales.rows > _DWARFING * np.where(stakes > 0, stakes, np.inf)


def ranks_within(groups: Ints) -> Ints:
    """How many earlier entries are of the same group."""
    order, ranks = np.argsort(groups, kind="stable"), np.empty(len(groups), dtype=np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


class Deviations:
    """Moves from x, with the rivals at `rivals`, or else at x too. Only the variables that are `free` move.

    Costs and gains follow the blocks. Arrays over pairs follow `Responses`: a pair is priced, or it limits its player.
    """

    def __init__(
        self, problem: Problem, x: Floats, duals: Floats, scales: Scales, is_priced: Bools, rivals: Floats | None = None
    ) -> None:
        self.problem, self.x, self.scales, self.is_priced = problem, x, scales, is_priced
        self.responses = responses = problem.program.responses
        self.blocks = blocks = blocks_of(problem.program)
        self.owner, self.count = blocks.owner, blocks.count
        self.given = problem.inputs(x if rivals is None else rivals, duals)
        self.is_equality = problem.program.is_equality[responses.rows]
        is_shared = problem.program.row_owner[responses.rows] < 0
        self.hints = duals[responses.rows] / np.where(is_shared, problem.weights[responses.players], 1.0)
        self.prices = np.where(is_priced, self.hints, 0.0)
        self._is_degenerate = dwarfing(problem, duals, scales)[responses.rows] & ~is_priced
        self.hints[self._is_degenerate] = 0.0
        self.values_at_x = self._run(x)
        terms, self.rows_at_x = self._outputs(self.values_at_x, x)
        self.terms_at_x = usable(terms)
        # Moves may miss a row by as much as x does, unless x is only somewhere to start.
        self.excused = self._violations(self.rows_at_x) if rivals is None else np.zeros(len(is_priced))
        width = problem.upper - problem.lower
        self.units = np.where(scales.units > 0, scales.units, np.where((width > 0) & (width < np.inf), width, 1.0))
        for regions in problem.regions:
            self.units[regions.positions] = regions.extents[regions.groups] + 1e-300
        self.free, self.lower, self.upper = width > 0, problem.lower, problem.upper
        self.has_jumps = np.bincount(blocks.of_flags, minlength=self.count) > 0
        if self.has_jumps.any() and rivals is None:
            self._charge_true_case(duals)

    def _charge_true_case(self, duals: Floats) -> None:
        """On a threshold, a sum added up in another order may fall on the other side. The point's own counts."""
        problem, blocks = self.problem, self.blocks
        excess = problem.losses(self.x, duals) - problem.deviation_losses(self.x, self.x, duals)
        for player in np.flatnonzero(np.abs(excess) > _TRUSTED_NOISE * self.scales.players).tolist():
            terms = np.flatnonzero((self.has_jumps & (blocks.player == player))[blocks.of_terms])
            self.terms_at_x[terms[:1]] += excess[player]

    def only(self, free: Bools) -> Deviations:
        """With just these variables free."""
        some = copy.copy(self)
        some.free, some.lower, some.upper = free, np.where(free, self.lower, self.x), np.where(free, self.upper, self.x)
        return some

    def by_block(self, variables: Floats) -> Floats:
        return scatter(variables, self.owner, self.count)

    def by_pairs(self, pairs: Floats) -> Floats:
        return scatter(pairs, self.blocks.of_pairs, self.count)

    def by_comparisons(self, flags: Floats) -> Floats:
        return scatter(flags, self.blocks.of_flags, self.count)

    def flags(self, w: Floats) -> Floats:
        """The comparisons that a move can switch. An equality is 2 beyond its tie, so that passing over one shows."""
        values, output = self._run(w), self.blocks.flags
        flags = output.take(values[output.node])
        if (is_equality := self.blocks.operators == "==").any():
            left, right = (side.take(values[side.node]) for side in self.blocks.sides)
            flags = flags + 2.0 * (is_equality & (left > right))
        return np.broadcast_to(flags, (*w.shape[:-1], output.size))

    def _ties(self, w: Floats, closeness: float) -> Floats:
        """1 for the comparisons that a move of so many units could switch, to judge by a longer one."""
        moves = (
            np.random.default_rng(0).uniform(-1, 1, (4, len(w))) * self.units * (self.free & ~self.problem.is_discrete)
        )
        values = self._run(np.vstack([w, w + 1e-3 * moves]))
        left, right = (np.broadcast_to(side.take(values[side.node]), (5, side.size)) for side in self.blocks.sides)
        gaps = left - right
        reach = np.fmax.reduce(np.abs(gaps[1:] - gaps[0])) / 1e-3
        return np.where((np.abs(gaps[0]) <= closeness * reach) & (reach > 0), 1.0, 0.0)

    def is_at_threshold(self, w: Floats, closeness: float) -> Bools:
        return self.has_jumps & (self.by_comparisons(self._ties(w, closeness)) > 0)

    def moves_a_threshold(self, closeness: float) -> Bools:
        """The real variables of which a move by so many units, one way or the other, would switch a comparison."""
        suspects = np.flatnonzero(
            self.free & ~self.problem.is_discrete & self.is_at_threshold(self.x, closeness)[self.owner]
        )
        found, ranks = np.zeros(len(self.x), dtype=bool), ranks_within(self.owner[suspects])
        for rank in range(ranks.max(initial=-1) + 1):
            is_moved = np.isin(np.arange(len(self.x)), suspects[ranks == rank])
            flags = self.flags(self.x + np.array([[0.0], [-10], [10]]) * closeness * self.units * is_moved)
            found |= is_moved & (self.by_comparisons(1.0 * (flags != flags[0]).any(axis=0)) > 0)[self.owner]
        return found

    def with_variables(self, chosen: Bools) -> Bools:
        return np.bincount(self.owner[chosen], minlength=self.count) > 0

    def with_pairs(self, chosen: Bools) -> Bools:
        return np.bincount(self.blocks.of_pairs[chosen], minlength=self.count) > 0

    @property
    def sizes(self) -> Floats:
        """What `tol` multiplies, for a move of each block's free variables."""
        return self.by_block(np.where(self.free, self.scales.variables, 0.0))

    @cached_property
    def magnitudes(self) -> Floats:
        """Like the variables' scales, but by the model's unit for one at 0. They order moves, and excuse none."""
        scales, largest = self.scales, np.zeros(self.count)
        np.maximum.at(largest, self.owner, scales.variables)
        modelled = scales.slopes * scales.units
        return np.maximum(scales.variables, np.minimum(modelled, np.where(largest > 0, largest, np.inf)[self.owner]))

    def project(self, w: Floats) -> Floats:
        return np.where(self.free, self.problem.rounded(self.problem.project(w)), self.x)

    def paid(self, multipliers: Floats, rows: Floats) -> Floats:
        return self.by_pairs(np.where(multipliers == 0, 0.0, multipliers * rows))

    def inputs(self, w: Floats, multipliers: Floats | None = None) -> dict[Node, Floats]:
        multipliers = self.prices if multipliers is None else multipliers
        return {**self.given, self.problem.program.w: w, self.responses.multipliers: multipliers}

    def _run(self, w: Floats) -> Values:
        return self.blocks.plan.run(self.problem.binding, self.inputs(w))

    def _outputs(self, values: Values, w: Floats) -> tuple[Floats, Floats]:
        terms, rows = (
            np.broadcast_to(output.take(values[output.node]), (*w.shape[:-1], output.size))
            for output in (self.blocks.terms, self.responses.constraints)
        )
        return terms, rows

    def _by_terms(self, terms: Floats) -> Floats:
        return scatter(terms, self.blocks.of_terms, self.count)

    def evaluate(self, w: Floats) -> tuple[Floats, Floats]:
        """How much each block's loss rises, and the pairs' constraint values. A term that stays put cancels exactly."""
        terms, rows = self._outputs(self._run(w), w)
        return self._by_terms(terms - self.terms_at_x), rows

    def rises_by_player(self, w: Floats) -> tuple[Floats, Floats]:
        """How much each player's loss rises, and the size of the terms that change."""
        terms = self._outputs(self._run(w), w)[0]
        players, count = self.blocks.player[self.blocks.of_terms], self.problem.players
        sizes = np.where(terms != self.terms_at_x, np.abs(self.terms_at_x), 0.0)
        return scatter(terms - self.terms_at_x, players, count), scatter(sizes, players, count)

    def rounding(self, w: Floats, multipliers: Floats) -> Floats:
        """The error of the rise in each block's Lagrangian."""
        values = self._run(w)
        errors = rounding_errors(self.blocks.plan, values, self.problem.binding, exact_inputs=True)
        (terms, rows), (terms_before, rows_before) = self._outputs(errors, w), self._errors_at_x
        has_moved = self.with_variables(w != self.x)
        total = self._by_terms(terms + terms_before) + self.paid(np.abs(multipliers), rows + rows_before)
        return np.where(has_moved, usable(total), 0.0)

    @cached_property
    def _errors_at_x(self) -> tuple[Floats, Floats]:
        errors = rounding_errors(self.blocks.plan, self.values_at_x, self.problem.binding, exact_inputs=True)
        return self._outputs(errors, self.x)

    @cached_property
    def is_linear(self) -> Bools:
        """For each variable, whether no move changes its slope, but at a kink."""
        conditions, count = self.responses.conditions, self.problem.size
        rows, columns = conditions.jacobian.rows, conditions.jacobian.columns
        curved = (rows < count) & ((columns < count) | (columns >= conditions.size))
        return (np.bincount(rows[curved], minlength=count) < 1) & ~self.problem.is_discrete

    @cached_property
    def slope_noise(self) -> Floats:
        """The error of each slope at x, if x and the multipliers are as near to the truth as doubles can be."""
        function, binding = self.responses.gradient, self.problem.binding
        noise = output_error(function, function.plan.run(binding, self.inputs(self.x)), binding)
        return np.minimum(SLOPE_ULPS * noise, _TRUSTED_NOISE * self.scales.slopes)

    @property
    def faked(self) -> Floats:
        """The gain that rounding alone can fake: from the last digit of x, and from errors in the slopes."""
        digits = 8 * EPSILON * np.abs(usable(self.gradient(self.x)) * self.x)
        faked = self.by_block(np.where(self.free, digits + self.slope_noise * SMALL_MOVE * np.abs(self.x), 0.0))
        return np.minimum(faked, _TRUSTED_NOISE * self.sizes) + UNDERFLOW

    def _violations(self, rows: Floats) -> Floats:
        return np.where(self.is_priced, 0.0, np.where(self.is_equality, np.abs(rows), np.maximum(rows, 0.0)))

    def cost(self, w: Floats) -> Floats:
        """The rise in the priced loss; infinite where that is undefined or w is not feasible."""
        values = self._run(w)
        terms, rows = self._outputs(values, w)
        costs = self._by_terms(terms - self.terms_at_x)
        if self.is_linear.any():  # along a line, however long, a slope within its rounding error earns nothing
            costs = costs + self.by_block(np.where(self.is_linear, self.slope_noise, 0.0) * np.abs(w - self.x))
        if self.is_priced.any():
            costs = costs + self.paid(self.prices, rows - usable(self.rows_at_x))
        beyond = np.maximum(self._violations(rows) - self.excused, 0.0)
        if beyond.any():
            # A solver's answer may be a hair outside. The charge outweighs what that earns, even at a rate of sqrt.
            scales = self.scales.rows[self.responses.rows]
            errors = rounding_errors(self.blocks.plan, values, self.problem.binding) if w.ndim == 1 else None
            noise = _ROW_ULPS * (EPSILON * scales if errors is None else usable(self._outputs(errors, w)[1]))
            noise = np.where(self._is_degenerate, 0.0, noise)  # with no multiplier, even a last digit earns much
            share = np.where(beyond > noise, (beyond - noise) / np.maximum(scales, noise / EPSILON / 1e3), 0.0)
            share = self.by_pairs(np.where(share <= _NEARLY_FEASIBLE, share, np.nan))
            charge = _PENALTY * (self.sizes + np.abs(costs)) * np.sqrt(share)
            costs = costs + np.where(share == 0, 0.0, charge) + self.paid(np.abs(self.hints), beyond)
        return np.where(np.isnan(costs), np.inf, costs)

    def gradient(self, w: Floats, multipliers: Floats | None = None) -> Floats:
        return self.responses.gradient(self.problem.binding, self.inputs(w, multipliers))

    def gain(self, w: Floats) -> Floats:
        """What moving to w earns each block. Where rounding hides it in the values, it comes from the slopes."""
        direct, noise = -self.cost(w), 2 * self.rounding(w, self.prices)
        terms = self._by_terms(2 * np.abs(self.terms_at_x)) + np.abs(direct) + self.sizes
        if self.has_jumps.any():  # staying out at 0 ties with entering, where the revenue just covers a fixed cost
            terms = terms + self.has_jumps * self._by_terms(np.abs(usable(self._outputs(self._run(w), w)[0])))
        hidden = np.abs(direct) <= np.minimum(noise, _UNEXPLAINED * terms)
        if not (hidden & (noise > 0)).any():
            return direct
        mean_slope = (self.gradient(self.x) + 4 * self.gradient((self.x + w) / 2) + self.gradient(w)) / 6
        earned = mean_slope * (self.x - w) - self.slope_noise * np.abs(w - self.x)
        # Far away, or across a jump, three slopes say nothing of the way between them.
        is_far = self.with_variables(~self.is_linear & (np.abs(w - self.x) > self.units))
        is_far |= self.has_jumps | self.with_variables(self.problem.is_discrete & (w != self.x))
        by_slopes = self.by_block(np.where(w != self.x, earned, 0.0)) - self._charged(w)
        return np.where(hidden, np.where((np.abs(by_slopes) <= 2 * noise) & ~is_far, by_slopes, 0.0), direct)

    def _charged(self, w: Floats) -> Floats:
        """What leaving the rows by their rounding error could earn."""
        if self.is_priced.all():
            return np.zeros(self.count)
        beyond = np.maximum(self._violations(self.evaluate(w)[1]) - self.excused, 0.0)
        return self.paid(np.abs(self.hints), beyond + usable(self._errors_at_x[1]) * ~self.is_priced)

    def solution_from(self, w: Floats, blocks: Bools, steps: int) -> Floats | None:
        """Where Newton's method takes these blocks from w, within its case."""
        system = self.system(blocks, case=w)
        start = system.start_at(w, np.pad(self.hints, (0, system.conditions.unknowns[1].size - len(self.hints))))
        if start is None:
            return None
        is_binding = self.evaluate(w)[1] >= -_NEARLY_FEASIBLE * self.scales.rows[self.responses.rows]
        if (is_binding & blocks[self.blocks.of_pairs] & ~self.is_priced).any():
            # With the multipliers of another point, the first steps could leave the basin of w.
            start = system.at(held_near(system, start, steps).z) or start
        return solve_within(system, start, steps, rounds=2)[0].z[: len(w)]

    def system(
        self, blocks: Bools, lower: Floats | None = None, upper: Floats | None = None, case: Floats | None = None
    ) -> Complementarity:
        """The optimality conditions of these blocks' own problems, on their box or on this one.

        The discrete variables stay as they are in x, or in the point `case`, whose comparisons then hold too.
        """
        moving, is_sought = blocks[self.owner], blocks[self.blocks.of_pairs] & ~self.is_priced
        held = self.x if case is None else np.where(moving, case, self.x)
        moving = moving & ~self.problem.is_discrete
        lowest = np.where(moving, self.lower if lower is None else lower, held)
        highest = np.where(moving, self.upper if upper is None else upper, held)
        conditions, given, is_equality, prices = self.responses.conditions, self.given, self.is_equality, self.prices
        if case is not None and self.has_jumps.any():
            within = case_responses(self.problem.program)
            flags, is_tie = within.case_of(self._run(case))
            conditions, given = within.conditions, {**given, **flags}
            is_equality, prices = np.append(is_equality, is_tie), np.append(prices, np.zeros(len(is_tie)))
            is_sought = np.append(is_sought, blocks[self.blocks.of_flags])
        lowest = np.concatenate([lowest, np.where(is_sought, multiplier_floor(is_equality), prices)])
        highest = np.concatenate([highest, np.where(is_sought, np.inf, prices)])
        system = Complementarity(self.problem, conditions, lowest, highest, given)
        system.least_units = self.units
        return system
