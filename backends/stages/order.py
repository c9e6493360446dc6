"""Who moves when, in terms of a path z = (strategies, multipliers, the last stage's kinks)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamec.backends.core.lengths import with_lengths
from gamec.backends.core.scales import measure
from gamec.backends.mcp.complementarity import Complementarity, multiplier_floor
from gamec.backends.mcp.units import model_units
from gamec.backends.stages.last_model import last_model
from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED, Program
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.grammar.errors import GameError

SAME, DISTINCT = 1e-6, 1e-3  # in units, between two paths
BLURRED = 1e-5  # in units: how well a search by values places a smooth peak
NEGLIGIBLE = 1e-4  # of its length: a smaller value says nothing of a variable's size
_DUST, _RUNAWAY = 1e-9, 1e15  # of a variable's usual size
_LARGEST_MATRIX = 2500  # unknowns
_MOST_CURVED_STAGES = 5  # nested differences leave too few digits beyond
_MOST_NESTED = 100  # discrete variables of the followers: `auto` is quicker for more
_LARGEST_LED = 600  # with one leader, whose search is quicker with sparse matrices


@dataclass(eq=False)
class Mover:
    """One player in one stage."""

    stage: int
    player: int
    own: Ints  # the variables that it can move there
    rows: Ints  # that limit its move: its own of this stage, and the shared ones


class Order:
    """`game` is the last stage, with every earlier move still free within its bounds."""

    def __init__(self, problem: Problem) -> None:
        self.problem, program, stages = problem, problem.program, problem.model.stages
        self.last = max(stages.count - 1, 1)  # leaders with no followers come before an empty stage
        self.is_early, self.is_early_row = stages.of_variable < self.last, stages.of_row < self.last
        self.is_one_leader = self.last == 1 and int(program.is_leader.sum()) == 1
        # Whole numbers stay put in Newton's method, and a condition on variables has no slope.
        self.has_slopes = not (program.has_externs or program.semi_infinite)
        if "last stage" not in program.cache:
            self._refuse()
            program.cache["last stage"] = Program(last_model(program, self.last), problem.binding.data)
        self.game = Problem(program.cache["last stage"], problem.binding).with_bounds(problem.lower, problem.upper)
        self.has_last_cases = bool(self.game.program.has_jumps or problem.is_discrete[~self.is_early].any())
        self.is_opaque = not self.game.program.is_explicit  # then `auto` solves it, one history at a time
        if self.is_one_leader and problem.is_discrete[~self.is_early].sum() > _MOST_NESTED:
            self.is_opaque, self.has_slopes = True, False
        inner = np.empty(0) if self.is_opaque else self.game.program.conditions.inner_lower
        self.known = problem.size + problem.rows  # the entries of z that the model's formulas can read
        self.lower = np.concatenate([problem.lower, multiplier_floor(program.is_equality), inner])
        self.upper = np.concatenate([problem.upper, np.full(problem.rows + len(inner), np.inf)])
        self.size = len(self.lower)
        self.stage_of: Ints = np.concatenate([stages.of_variable, stages.of_row, np.full(len(inner), self.last)])
        self.unknowns = [np.flatnonzero(self.stage_of == stage) for stage in range(self.last + 1)]
        self._variables = [at[at < problem.size] for at in self.unknowns]
        self._rows = [at[(at >= problem.size) & (at < self.known)] - problem.size for at in self.unknowns]
        self._movers: dict[int, list[Mover]] = {}
        self.is_discrete: Bools = np.pad(problem.is_discrete, (0, self.size - problem.size))
        if self.real_stages(0) >= _MOST_CURVED_STAGES and not self.is_linear_quadratic:
            needs = f"quadratic payoffs, affine constraints, no kinks and at most {_LARGEST_MATRIX} unknowns"
            message = f"this model has {self.last + 1} stages; more than {_MOST_CURVED_STAGES} need {needs}"
            raise GameError(message, file=problem.model.file)

    def _refuse(self) -> None:
        model = self.problem.model
        for constraint in model.constraints:
            is_leaders = constraint.family is not None and constraint.family.kind == "leader"
            if constraint.semi_infinite and self.is_early_row[constraint.dual.span].any():
                whose = "a leader's constraint" if is_leaders else "a constraint before the last stage"
                raise GameError(f"{whose} must have finitely many rows; use a grid", constraint.place)
            if is_leaders and constraint.is_read:
                advice = "make that price a var of the leader"
                raise GameError(f"dual({constraint.name}) reads a multiplier of the leader; {advice}", constraint.place)
        is_priced = self.problem.program.is_price[self.problem.owner][self.is_early].any()
        if not self.has_slopes and (self.last > 1 or is_priced):
            what = "more than two stages" if self.last > 1 else "a price that clears before the last stage"
            raise GameError(f"a model with {what} needs formulas, and finitely many constraints", file=model.file)

    def movers(self, stage: int) -> list[Mover]:
        """A price is not among them: it looks ahead to nothing."""
        if stage not in self._movers:
            problem, program = self.problem, self.problem.program
            moves = (problem.model.stages.of_variable == stage) & (problem.lower < problem.upper)
            variables, rows = np.flatnonzero(moves & ~program.is_price[problem.owner]), self.rows(stage)
            owners, row_owners = problem.owner[variables], program.row_owner[rows]
            # One leader whose variables are all frozen still has its pick of the followers' equilibria.
            players = np.flatnonzero(program.is_leader) if not stage and self.is_one_leader else np.unique(owners)
            self._movers[stage] = [
                Mover(stage, player, variables[owners == player], rows[np.isin(row_owners, (player, SHARED))])
                for player in players.tolist()
            ]
        return self._movers[stage]

    def variables(self, stage: int) -> Ints:
        return self._variables[stage]

    def rows(self, stage: int) -> Ints:
        return self._rows[stage]

    def is_all_discrete(self, stage: int) -> bool:
        """Then it has no first-order conditions."""
        at = self.variables(stage)
        return bool(len(at) and self.is_discrete[at].all())

    def real_stages(self, first: int) -> int:
        """How many stages have first-order conditions, from this one on and before the last."""
        if not self.problem.is_discrete.any():
            return max(self.last - first, 0)
        return sum(not self.is_all_discrete(stage) for stage in range(first, self.last))

    def rounded(self, z: Floats) -> Floats:
        if not self.problem.is_discrete.any():
            return z
        size = self.problem.size
        return np.concatenate([self.problem.rounded(z[..., :size]), z[..., size:]], axis=-1)

    def is_lone(self, mover: Mover) -> bool:
        return len(self.movers(mover.stage)) == 1

    def has_prices(self, stage: int) -> bool:
        """Whether the stage has unknowns that no player's best response settles."""
        program, rows = self.problem.program, self.rows(stage)
        is_common = (program.row_owner[rows] == SHARED).any() and len(self.movers(stage)) > 1
        is_price = program.is_price[program.owner[self.variables(stage)]]
        return bool(is_common or program.is_read[rows].any() or is_price.any())

    def name(self, mover: Mover) -> str:
        return self.problem.model.player_name(mover.player)

    def split(self, z: Floats) -> tuple[Floats, Floats]:
        return z[..., : self.problem.size], z[..., self.problem.size : self.known]

    def path(self, x: Floats, duals: Floats) -> Floats:
        z = np.concatenate([x, np.nan_to_num(duals)])
        return z if self.is_opaque else self.game.program.conditions.completed(z, {}, self.problem.binding)

    def held(self, z: Floats) -> Bools:
        """The regime: which unknowns are on a bound, or discrete."""
        held: Bools = (z == self.lower) | (z == self.upper) | self.is_discrete
        return held

    @cached_property
    def is_last_concave(self) -> bool:
        """Proved for every history, so that the last stage's KKT conditions are sufficient."""
        if self.is_opaque or self.is_discrete[self.variables(self.last)].any():
            return False
        return bool(convex_players(self.game)[self.problem.owner[~self.is_early]].all())

    @cached_property
    def is_linear_quadratic(self) -> bool:
        """And small enough for dense matrices."""
        program, largest = self.problem.program, _LARGEST_LED if self.is_one_leader else _LARGEST_MATRIX
        if not (self.has_slopes and program.is_continuous) or program.has_kinks or self.size > largest:
            return False
        if "is linear-quadratic" not in program.cache:
            z = g.Input(self.known, "z")
            x, duals = (z.whole.at(part) for part in np.split(np.arange(self.known), [program.x.size]))
            expansion = Expansion(
                g.substituted([program.losses, program.constraints], {program.x: x, program.duals: duals}), z
            )
            losses, rows = map(expansion.degrees, expansion.outputs)
            program.cache["is linear-quadratic"] = (losses <= 2).all() and (rows <= 1).all()
        return bool(program.cache["is linear-quadratic"])

    @cached_property
    def usual_sizes(self) -> Floats:
        """Of the variables, whatever the path; 0 where the model does not tell."""
        return model_units(self.problem) if self.has_slopes else np.zeros(self.problem.size)

    def has_run_away(self, z: Floats) -> bool:
        """As a player does who has no best move after this history."""
        return bool(((np.abs(self.split(z)[0]) > _RUNAWAY * self.usual_sizes) & (self.usual_sizes > 0)).any())

    def without_dust(self, z: Floats) -> Floats:
        """Near a degenerate point Newton's method leaves values so small that they would pass for the units."""
        x, duals = self.split(z)
        is_dust = (
            (np.abs(x) < _DUST * self.usual_sizes) & (x != 0) & (self.problem.lower <= 0) & (self.problem.upper >= 0)
        )
        return self.path(np.where(is_dust, 0.0, x), duals * self.problem.program.is_read) if is_dust.any() else z

    def lengths(self, z: Floats) -> Floats:
        """The unit that the model gives each entry of z near this point; 0 where it gives none."""
        lengths, (x, duals) = np.zeros(self.size), self.split(z)
        count, width = len(x), self.problem.upper - self.problem.lower
        games = [] if self.is_opaque else [self.game, *[self.problem] * self.has_slopes]
        for game in games:
            units = with_lengths(game, x, duals, measure(game, x, duals, game.constraints(x, duals)), 1.0).units
            lengths[:count] = np.where(units > 0, units, lengths[:count])
        lengths[:count] = np.where(lengths[:count] > 0, lengths[:count], np.where(np.isinf(width), np.abs(x), width))
        is_crushed = (lengths[:count] < _DUST * self.usual_sizes) & (x == 0) & ~self.is_early  # by a vast multiplier
        lengths[:count][is_crushed] = self.usual_sizes[is_crushed]
        if self.is_discrete.any():
            steps = np.maximum(self.problem.neighbour(x, 1) - x, x - self.problem.neighbour(x, -1))
            lengths[:count] = np.fmax(lengths[:count], steps)
        for game in games if self.size > count else ():
            system = Complementarity.of_game(game)
            if point := system.start_at(x, duals):
                system.rescale(point, np.where(lengths[:count] > 0, lengths[:count], 1.0))
                shared = self.size if game is self.game else self.known
                lengths[count:shared] = system.units[count:shared]
        return np.nan_to_num(lengths, posinf=0.0)


def magnitudes(values: Floats, lengths: Floats) -> Floats:
    """Each value's own size, or its length where that says nothing."""
    return np.where(np.abs(values) > NEGLIGIBLE * lengths, np.abs(values), lengths)
