"""A game as a variational inequality: the map T, and the set on which it is to be solved."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.starts import long_moves
from gamec.backends.methods.fejer.cuts import Constraints, Cuts, outside_space
from gamec.backends.methods.fejer.projection import DENSE_LIMIT, Space
from gamec.compiler.convexity.players import affine_rows, convex_rows
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_FEW_ROWS = 4
_PROBES = 6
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


def kinks_of(problem: Problem) -> list[g.Operand]:
    nodes = problem.program.loss_function.plan.nodes
    return [node.whole for node in nodes if isinstance(node, g.Kink) and not node.is_constant]


def has_private_kinks(problem: Problem) -> bool:
    """Whether the payoffs have kinks, and each holds one player's variables only."""
    program, kinks = problem.program, kinks_of(problem)
    if not kinks or (pattern := Jacobian(kinks, [program.x])).auxiliaries:
        return False
    pairs = np.unique(pattern.rows * program.players + program.owner[pattern.columns])
    return len(pairs) == len(np.unique(pattern.rows))


class Operator:
    """On a common set, z = x and T = F. Otherwise z = (x, multipliers), and T is the map of the KKT conditions."""

    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, (problem := run.problem)
        program = problem.program
        rows = np.flatnonzero(~program.is_region)
        is_cheap = problem.size <= DENSE_LIMIT or len(rows) <= _FEW_ROWS or bool(program.semi_infinite)
        self.priced = rows[:0] if is_cheap and has_common_set(problem) else rows
        self._stakes = np.where(program.row_owner < 0, 1.0, problem.weights[program.row_owner])[self.priced]
        self.space = Space(problem, np.where(program.is_equality[self.priced], -np.inf, 0.0))
        chosen = outside_space(problem, self.space)
        chosen[self.priced] = False
        self.constraints = Constraints(problem, chosen)
        self.constraints.hand_equations_to(self.space)
        self.tangents = Cuts(self.space, _TANGENT_LIFE)
        self._is_simple = len(self.priced) == len(rows)
        self.is_curved = not self._is_simple and (bool(program.semi_infinite) or not affine_rows(problem).all())
        nodes = program.loss_function.plan.nodes
        self._hides_domain = any(isinstance(node, g.Map) and node.kernel.hides_domain for node in nodes)

    def start_at(self, x: Floats) -> Floats:
        duals = self._run.settings.start_duals
        return self.space.clip(np.append(x, np.zeros(len(self.priced)) if duals is None else duals[self.priced]))

    def split(self, z: Floats) -> tuple[Floats, Floats | None]:
        if not len(self.priced):
            return z, None
        duals = np.zeros(self._problem.rows)
        duals[self.priced] = z[self._problem.size :]
        return z[: self._problem.size], duals

    def iterate(self, z: Floats, check: bool = False, is_step: bool = True) -> Iterate:
        return Iterate(*self.split(z), check=check, is_step=is_step)

    def __call__(self, z: Floats) -> Floats | None:
        """None outside the payoffs' domain."""
        problem, space, (x, duals) = self._problem, self.space, self.split(z)
        self._run.evaluations["payoff"] += 1
        if duals is None:
            field = problem.field(x)
        else:
            field = np.append(
                problem.stationarity(x, duals), -self._stakes * problem.constraints(x, duals)[self.priced]
            )
        is_pressed = (np.isposinf(field) & (z == space.lower)) | (np.isneginf(field) & (z == space.upper))
        field = np.where(is_pressed | (space.lower == space.upper), 0.0, field)
        if not np.abs(field).max() < 1e150 or (self._hides_domain and np.isnan(problem.losses(x, duals)).any()):
            return None
        return field

    def nearest(self, z: Floats) -> Floats | None:
        """The projection on the set; None if it could not be found."""
        return self.space.clip(z) if self._is_simple else self.constraints.nearest(z, self.tangents)

    def feasible(self, z: Floats) -> Floats | None:
        """Some point of the set close to z."""
        return self.space.clip(z) if self._is_simple else self.constraints.feasible(z, self.tangents)

    def nearly_nearest(self, target: Floats, z: Floats) -> tuple[Floats | None, Floats | None]:
        """The projection on a polyhedron around the set, and a feasible point as close to it as a step from z needs."""
        if not (self.is_curved and self._run.options["memory"]):
            return (point := self.nearest(target)), point
        length = self.space.length
        outer = self.constraints.nearest(
            target, self.tangents, is_enough=lambda y, depth, _: depth * length(target - y) <= 0.02 * length(z - y) ** 2
        )
        return outer, None if outer is None else self.feasible(outer)

    def slopes(self, z: Floats, field: Floats) -> Floats:
        """The dense Jacobian of T, by differences. It only steers the choice of indices."""
        slopes, extents = np.zeros((len(z), len(z))), long_moves(z, self.space.lower, self.space.upper)
        for j in self.space.moving:
            moved = z.copy()
            moved[j] += 1e-6 * extents[j] * (1 if z[j] + 1e-6 * extents[j] < self.space.upper[j] else -1)
            if moved[j] != z[j] and (there := self(moved)) is not None:
                slopes[:, j] = (there - field) / (moved[j] - z[j])
        return slopes

    def balanced_units(self, z: Floats, field: Floats, slopes: Floats | None = None) -> Floats:
        """Units in which T responds to each coordinate about equally: Ruiz's equilibration."""
        space, rng, extents = self.space, np.random.default_rng(0), long_moves(z, self.space.lower, self.space.upper)
        slopes = self.slopes(z, field) if slopes is None and space.is_dense else slopes
        # A slope that does not change still has a natural step: one that crosses the variable's range.
        steady = np.abs(field) / extents * np.where(np.where(field > 0, z == space.lower, z == space.upper), 0.01, 0.1)
        steady[self._problem.size :] = 0.0
        units = extents / np.sqrt(np.median(np.abs(field) * extents) or 1.0)
        for _ in range(8):
            if slopes is None:
                responses = self._sampled_responses(z, field, units * rng.standard_normal((_PROBES, len(z))))
            else:
                responses = np.linalg.norm(slopes * units, axis=1)
            felt = units * np.hypot(responses, steady * units)
            units = units / np.sqrt(np.where(felt > 0, felt, 1.0))
        return np.asarray(units)

    def _sampled_responses(self, z: Floats, field: Floats, moves: Floats) -> Floats:
        size = 1e-4 / np.abs(moves / long_moves(z, self.space.lower, self.space.upper))[:, self.space.moving].max()
        found = [self(np.clip(z + size * move, self.space.lower, self.space.upper)) for move in moves]
        changes = [(there - field) / size for there in found if there is not None]
        return np.linalg.norm(changes, axis=0) / np.sqrt(len(changes)) if changes else np.zeros(len(z))
