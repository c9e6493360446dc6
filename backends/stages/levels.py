"""A model with a leader as two levels: the followers' game, a game like any other, and the leader's problem."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy

from gamec.backends.certify.certificate import certify
from gamec.backends.certify.formulas import certify_players
from gamec.backends.core.scales import SIZE, Neighbourhood, typical_change
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.mcp.system import System, with_objective
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.conditions import Conditions
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import Program
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Constraint, Family, Model, Stages
from gamec.grammar.errors import GameError


def _leader_of(model: Model) -> Family:
    leader = next(family for family in model.families if family.kind == "leader" and family.layout.size)
    for constraint in model.constraints:
        if constraint.family is leader and constraint.semi_infinite:
            raise GameError("a leader's constraint must have finitely many rows; use a grid", constraint.place)
        if constraint.family is leader and constraint.is_read:
            message = f"dual({constraint.name}) reads a multiplier of the leader; make that price a var of the leader"
            raise GameError(message, constraint.place)
    return leader


def _without(model: Model, leader: Family, kind: Literal["leader", "player"]) -> Model:
    """The same numbering, but the leader wants nothing, and its rows always hold."""
    idle = replace(leader, kind=kind, objective=sympy.S.Zero)
    declarations = {d: replace(d, family=idle) if d.family is leader else d for d in model.declarations}

    def emptied(c: Constraint) -> Constraint:
        return replace(
            c, family=idle, expr=sympy.S.NegativeOne, is_equality=False, region=c.region and declarations[c.region]
        )

    return replace(
        model,
        families=[idle if family is leader else family for family in model.families],
        declarations=list(declarations.values()),
        constraints=[emptied(c) if c.family is leader else c for c in model.constraints],
        stages=Stages.single(model.size, len(model.stages.of_row)),
    )


class Levels:
    """`own` lists the leader's variables that can move, and `rows` its constraints."""

    def __init__(self, problem: Problem) -> None:
        self.problem, program = problem, problem.program
        self.family = _leader_of(problem.model)
        self.player, self.name = self.family.offset, problem.model.player_name(self.family.offset)
        self._is_own, self._is_own_row = problem.owner == self.player, program.row_owner == self.player
        self.own = np.flatnonzero(self._is_own & (problem.lower < problem.upper))
        self.rows = np.flatnonzero(self._is_own_row)
        if "leader's loss" not in program.cache:
            program.cache["leader's loss"] = Function(program.family_losses[problem.model.families.index(self.family)])
        self.objective: Function = program.cache["leader's loss"]
        self.followers = self._followers("leader")
        self.has_slopes = not (program.has_externs or program.semi_infinite)
        self.is_opaque = bool(self.followers.program.has_externs or program.semi_infinite)

    def _followers(self, kind: Literal["leader", "player"]) -> Problem:
        problem, cache, key = self.problem, self.problem.program.cache, f"followers of an idle {kind}"
        if key not in cache:
            cache[key] = Program(_without(problem.model, self.family, kind), problem.binding.data)
        return Problem(cache[key], problem.binding).with_bounds(problem.lower, problem.upper)

    @cached_property
    def _leaderless(self) -> Problem:
        return self._followers("player")

    @cached_property
    def followers_are_convex(self) -> bool:
        """Proved for every choice of the leader, so that their KKT conditions are sufficient."""
        return bool(convex_players(self.followers).all())

    def after(self, x: Floats, *, leaderless: bool = False) -> Problem:
        """The followers' game once the leader has played its part of x. Any method takes the `leaderless` form."""
        problem, is_own, game = self.problem, self._is_own, self._leaderless if leaderless else self.followers
        x = np.clip(x, problem.lower, problem.upper)
        return game.with_bounds(np.where(is_own, x, problem.lower), np.where(is_own, x, problem.upper))

    def certify_followers(self, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
        duals = None if duals is None else self.for_followers(duals)
        if self.is_opaque:
            return certify(self.after(x, leaderless=True), x, duals, settings)
        if duals is None:
            duals = self.multipliers(x, None)
        # The leader is not frozen: a follower whom it has made indifferent has a scale only if it varies too.
        return certify_players(self.followers, x, duals, settings)

    def multipliers(self, x: Floats, known: Floats | None) -> Floats:
        game = self.after(x)
        return find_multipliers(game, np.clip(x, game.lower, game.upper), known)

    def for_followers(self, duals: Floats) -> Floats:
        return np.where(self._is_own_row, 0.0, duals)

    def loss(self, x: Floats, duals: Floats) -> Floats:
        return self.objective(self.problem.binding, self.problem.inputs(x, duals))[..., 0]

    @cached_property
    def floor(self) -> float:
        """A bound on the leader's loss over the whole box, which an exact fit attains."""
        problem = self.problem
        ranges = Ranges(problem.binding, {problem.program.x: Interval(problem.lower, problem.upper)})
        return float(np.nan_to_num(ranges.take(self.objective.output).lo[0], nan=-np.inf, neginf=-np.inf))

    def rounding(self, x: Floats, duals: Floats) -> float:
        values = self.objective.plan.run(self.problem.binding, self.problem.inputs(x, duals))
        return float(output_error(self.objective, values, self.problem.binding)[0])

    def scale(self, x: Floats, duals: Floats) -> float:
        """The typical change in the leader's loss when everything moves a little: the followers move with it."""
        near, here = Neighbourhood(self.problem, x, duals), self.loss(x, duals)

        def changes(radii: Floats, rng: np.random.Generator) -> Floats:
            points, multipliers = near.sample(radii, rng)
            return np.abs(self.loss(self.problem.project(points), multipliers) - here).reshape(-1, 1)

        return SIZE * float(typical_change(changes)[0])

    def _conditions(self) -> Conditions:
        whole, program = self.problem.program, self.followers.program
        _ = program.conditions  # built first, so that the followers' kinks come before the leader's
        pairs = list(zip(self.problem.model.constraints, whole.constraint_rows, program.constraint_rows, strict=True))
        rows = g.stacked([own if c.family is self.family else theirs for c, own, theirs in pairs])
        inputs: dict[g.Node, g.Operand] = {whole.x: program.x.whole, whole.duals: program.duals.whole}
        return with_objective(self.followers, *g.substituted([rows, self.objective.output], inputs))

    @cached_property
    def system(self) -> System:
        """The leader's problem, with the followers' KKT conditions as its constraints."""
        cache = self.problem.program.cache
        if "leader's conditions" not in cache:
            cache["leader's conditions"] = self._conditions()
        return System(self.problem, cache["leader's conditions"], self._is_own, self._is_own_row)

    @cached_property
    def _common(self) -> int:
        """How many unknowns `system` has in common with the followers' own conditions, which may unroll recursions."""
        conditions = self.followers.program.conditions
        is_prefix = len(conditions.unknowns) == 2 + 2 * len(conditions.kinks)
        return conditions.size if is_prefix else conditions.spans[1].stop

    def to_followers(self, z: Floats) -> Floats:
        return z[: self._common]

    def from_followers(self, z: Floats) -> Floats:
        z = z[: self._common]
        return self.system.conditions.completed(np.pad(z, (0, self.system.size - len(z))), {}, self.problem.binding)
