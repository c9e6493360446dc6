"""A game as a variational inequality: the map F, and the set on which it is to be solved."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.methods.fejer.cuts import Constraints, Cuts, outside_space
from gamec.backends.methods.fejer.projection import Space
from gamec.backends.methods.stepping.common import finite_slopes
from gamec.compiler.convexity.players import affine_rows, convex_rows
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_TANGENT_LIFE = 6


def has_common_set(problem: Problem) -> bool:
    """Whether the constraints are one convex set of all the strategies, as against sets that rivals or prices shift."""
    program = problem.program
    if program.is_region.all():
        return True
    nodes = program.constraint_function.plan.nodes
    if program.is_read.any() or any(isinstance(node, g.Fixed) for node in nodes):
        return False
    rows, columns = problem.constraint_matrix(np.ones(problem.size)).tocoo().coords
    owners, holders = program.row_owner[rows], program.owner[columns]
    if not np.where(owners < 0, ~program.is_price[holders], owners == holders).all():
        return False
    if program.semi_infinite:
        from gamec.backends.semi_infinite.family import families_of

        return all(family.is_common for family in families_of(problem))
    return bool(convex_rows(problem).all())


class Operator:
    """F, with each player's loss times its entry of `weights`. The projections need a common set."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, (problem := run.problem)
        program = problem.program
        self.weights = np.ones(problem.players)
        self.space = Space(problem, run.engines)
        self.constraints = Constraints(problem, outside_space(problem, self.space))
        if has_common_set(problem):
            self.constraints.hand_equations_to(self.space)
        self.tangents = Cuts(self.space, _TANGENT_LIFE)
        self._is_simple = bool(program.is_region.all())
        self.is_curved = not self._is_simple and (bool(program.semi_infinite) or not affine_rows(problem).all())
        nodes = program.loss_function.plan.nodes
        self._hides_domain = any(isinstance(node, g.Map) and node.kernel.hides_domain for node in nodes)

    def __call__(self, x: Floats) -> Floats | None:
        """None outside the payoffs' domain."""
        problem, duals = self._problem, self._run.settings.start_duals
        self._run.evaluations["payoff"] += 1
        field = np.where(problem.lower == problem.upper, 0.0, finite_slopes(problem, x, problem.field(x, duals)))
        if not np.abs(field).max() < 1e150 or (self._hides_domain and np.isnan(problem.losses(x, duals)).any()):
            return None
        return field * self.weights[problem.owner]

    def nearest(self, z: Floats) -> Floats | None:
        """The projection on the set; None if it could not be found."""
        return self.space.project(z) if self._is_simple else self.constraints.nearest(z, self.tangents)

    def feasible(self, z: Floats) -> Floats | None:
        """Some point of the set close to z."""
        return self.space.clip(z) if self._is_simple else self.constraints.feasible(z, self.tangents)

    def nearly_nearest(self, target: Floats, z: Floats) -> tuple[Floats | None, Floats | None]:
        """The projection on a polyhedron around the set, and a feasible point as close to it as a step from z needs."""
        if not (self.is_curved and self._run.options["memory"]):
            return (point := self.nearest(target)), point
        length = self.space.length
        outer = self.constraints.nearest(
            target, self.tangents, is_enough=lambda y, depth: depth * length(target - y) <= 0.02 * length(z - y) ** 2
        )
        return outer, None if outer is None else self.feasible(outer)
