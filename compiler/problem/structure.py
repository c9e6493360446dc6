"""Facts about a game's constraints and payoffs that can be read off its graph."""

from __future__ import annotations

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats


def has_rows(problem: Problem) -> bool:
    """Whether there are constraints beyond the boxes, simplices and balls."""
    return not problem.program.is_region.all()


def has_moving_sets(problem: Problem) -> bool:
    """Whether a constraint holds something that those whom it binds take as given."""
    program = problem.program
    if "moving sets" not in program.cache:
        nodes = g.reachable([program.constraints.node])
        moving = any(isinstance(node, g.Fixed | g.Extern) or node is program.duals for node in nodes)
        if not moving and has_rows(problem):
            pattern = Jacobian([program.constraints], [program.x])
            real = (pattern.rows < problem.rows) & (pattern.columns < problem.size)
            bound, holder = program.row_owner[pattern.rows[real]], program.owner[pattern.columns[real]]
            moving = bool(np.where(bound == SHARED, program.is_price[holder], bound != holder).any())
            # The pattern does not show whose moves a recursive let holds.
            moving |= bool(pattern.auxiliaries) and problem.players > 1 and _holds_state(problem)
        program.cache["moving sets"] = moving
    return bool(program.cache["moving sets"])


def _holds_state(problem: Problem) -> bool:
    private = problem.program.rows_of(shared=False)[0]
    return any(isinstance(node, g.State) for node in g.reachable([private.node]))


def discrete_rows(problem: Problem, x: Floats) -> Bools:
    """The rows that have no multiplier: they bind whole numbers alone, or those have switched the rest off."""
    program = problem.program
    if not problem.is_discrete.any():
        return np.zeros(problem.rows, dtype=bool)
    pattern = Jacobian([program.constraints], [program.x])
    rows, columns = pattern.rows[pattern.rows < problem.rows], pattern.columns[pattern.rows < problem.rows]
    is_real = np.append(~problem.is_discrete, np.ones(pattern.auxiliaries, dtype=bool))
    is_inside = is_real & np.append((problem.lower < x) & (x < problem.upper), is_real[problem.size :])

    def holding(chosen: Bools) -> Bools:
        return np.bincount(rows[chosen[columns]], minlength=problem.rows) > 0

    is_off = holding(~is_real) & ~holding(is_inside) & (program.row_owner != SHARED)
    return np.where(program.is_read, False, is_off | ~holding(is_real))


def row_weights(problem: Problem) -> Floats:
    """A private multiplier counts times its owner's weight."""
    owner = problem.program.row_owner
    return np.where(owner == SHARED, 1.0, problem.weights[owner])


def is_separable(problem: Problem) -> bool:
    """Whether Φ(v, w) is, but for a term in v alone, the same function of w for every v."""
    program = problem.program
    return program.x not in g.reachable([program.deviation_field.output.node])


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
