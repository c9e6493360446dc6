"""A mover just before the last stage, called the leader here, and that stage's players, its followers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gamec.backends.core.scales import SIZE, Neighbourhood, typical_change
from gamec.backends.core.starts import long_moves
from gamec.backends.mcp.system import System, with_objective
from gamec.backends.stages.order import Mover, Order, magnitudes
from gamec.backends.stages.outlook import Outlook
from gamec.backends.stages.subgames import Subgames
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.conditions import Conditions
from gamec.dsl.array_types import Floats

MANY_MOVERS = 12  # in one stage: beyond it, the joint problem of each would take too long
_ULPS = 8
_UNIT_DECADES = 3  # the search copes with a unit that is this far off, so a rough one will do


def has_joint_form(order: Order, mover: Mover) -> bool:
    """Whether the mover's problem is a plain optimum over the last stage's equilibria."""
    program = order.problem.program
    is_price = program.is_price[program.owner[order.variables(mover.stage)]].any()
    takes_given = Outlook.of(order, mover.stage).has_given or program.is_read[order.is_early_row].any() or is_price
    has_cases = program.has_jumps or order.has_last_cases or order.is_discrete[mover.own].any()
    is_few = len(order.movers(mover.stage)) <= MANY_MOVERS
    return mover.stage == order.last - 1 and is_few and not (takes_given or has_cases)


class Levels:
    """Every other early variable is frozen where the path z has it. `units` follows the variables."""

    def __init__(self, subgames: Subgames, mover: Mover, z: Floats) -> None:
        self.subgames, self.order, self.mover = subgames, subgames.order, mover
        order, whole, x = self.order, self.order.problem, self.order.split(z)[0]
        self.player, self.name, self.own, self.rows = mover.player, order.name(mover), mover.own, mover.rows
        is_frozen = order.is_early & ~np.isin(np.arange(whole.size), mover.own)
        box = np.where(is_frozen, x, whole.lower), np.where(is_frozen, x, whole.upper)
        self.problem, self.has_slopes, self.is_opaque = whole.with_bounds(*box), order.has_slopes, order.is_opaque
        sizes = magnitudes(x, subgames.lengths[: whole.size])
        powers = np.round(np.log10(np.where(sizes > 0, sizes, 1.0)) / _UNIT_DECADES)
        self.units: Floats = 10.0 ** (_UNIT_DECADES * np.where(np.abs(powers) > 1, powers, 0.0))
        if (key := f"loss of player {self.player}") not in whole.program.cache:
            family = whole.model.family_of(self.player)
            losses = whole.program.family_losses[whole.model.families.index(family)]
            whole.program.cache[key] = Function(losses.at(np.array([self.player - family.offset])))
        self.objective: Function = whole.program.cache[key]

    def loss(self, x: Floats, duals: Floats) -> Floats:
        return self.objective(self.problem.binding, self.problem.inputs(x, duals))[..., 0]

    @cached_property
    def floor(self) -> float:
        """A bound on the leader's loss over the whole box, which an exact fit attains."""
        problem = self.problem
        ranges = Ranges(problem.binding, {problem.program.x: Interval(problem.lower, problem.upper)})
        return float(np.nan_to_num(ranges.take(self.objective.output).lo[0], nan=-np.inf, neginf=-np.inf))

    def room(self, z: Floats) -> float:
        """The most that the loss could fall from here. A large rounding error leaves that open."""
        binding, inputs = self.problem.binding, self.problem.inputs(*self.order.split(z))
        error = output_error(self.objective, self.objective.plan.run(binding, inputs), binding)[0]
        return float(self.objective(binding, inputs)[0] - self.floor + _ULPS * error)

    def scale(self, x: Floats, duals: Floats) -> float:
        """The typical change in the leader's loss when everything moves a little: the followers move with it."""
        units = long_moves(x, self.problem.lower, self.problem.upper, self.units) * (
            self.problem.lower < self.problem.upper
        )
        near, here = Neighbourhood(self.problem, x, duals, units), self.loss(x, duals)

        def changes(radii: Floats, rng: np.random.Generator) -> Floats:
            points, multipliers = near.sample(radii, rng)
            return np.abs(self.loss(self.problem.project(points), multipliers) - here).reshape(-1, 1)

        return SIZE * float(typical_change(changes)[0])

    def _conditions(self) -> Conditions:
        whole, game = self.problem.program, self.order.game
        program, count = game.program, self.problem.rows
        _ = program.conditions  # built first, so that the followers' kinks come before the leader's
        # Of the other early rows, an equation reads 0 == 0 and an inequality -1 <= 0.
        source = np.where(np.isin(np.arange(count), self.rows), 0, np.where(self.order.is_early_row, 2, 1))
        choices = [whole.constraints, program.constraints, g.Literal(np.where(whole.is_equality, 0.0, -1.0)).whole]
        picks = [np.flatnonzero(source == k) for k in range(len(choices))]
        rows = g.summed(count, [g.Part(choice.at(at), at) for choice, at in zip(choices, picks, strict=True)])
        inputs: dict[g.Node, g.Operand] = {whole.x: program.x.whole, whole.duals: program.duals.whole}
        return with_objective(game, *g.substituted([rows, self.objective.output], inputs))

    @cached_property
    def system(self) -> System:
        """The leader's problem, with the followers' KKT conditions as its constraints."""
        cache, key = self.problem.program.cache, f"joint conditions of player {self.player}"
        if key not in cache:
            cache[key] = self._conditions()
        return System(self.problem, cache[key], self.order.is_early, self.order.is_early_row)

    @cached_property
    def _common(self) -> int:
        """How many unknowns `system` has in common with the followers' own conditions, which may unroll recursions."""
        conditions = self.order.game.program.conditions
        is_prefix = len(conditions.unknowns) == 2 + 2 * len(conditions.kinks)
        return conditions.size if is_prefix and self.system.size >= conditions.size else conditions.spans[1].stop

    def to_followers(self, z: Floats) -> Floats:
        return z[: self._common]

    def from_followers(self, z: Floats) -> Floats:
        z = np.pad(z[: self._common], (0, self.system.size - min(len(z), self._common)))
        z[self.system.is_limit] = 0.0
        return self.system.conditions.completed(z, {}, self.problem.binding)
