"""Which players' problems, and which constraint rows, are proved convex. False means only: not proved."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.convexity.feasible import within_rows
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import Program
from gamec.dsl.array_types import Bools, Floats

SOLVE_EFFORT = 0.1  # a solve waits for a proof less long than `check` does


def expansion_of(program: Program, name: str, roots: Callable[[], Sequence[g.Operand]], by: g.Input) -> Expansion:
    if (key := f"expansion of {name}") not in program.cache:
        program.cache[key] = Expansion(roots(), by)
    found: Expansion = program.cache[key]
    return found


def own_expansion(program: Program) -> Expansion:
    """Outputs: the losses, and the rows of `program.responses`, as functions of w."""
    return expansion_of(
        program, "responses", lambda: [program.responses.losses, program.responses.constraints], program.w
    )


def row_expansion(program: Program) -> Expansion:
    return expansion_of(program, "rows", lambda: [program.constraints], program.x)


def ranges_of(problem: Problem, at: Floats | None = None, duals: Floats | None = None) -> Ranges:
    """Own variables range over the box. So do the rivals', unless they are pinned `at` a point."""
    program, box = problem.program, Interval(problem.lower, problem.upper)
    multipliers = Interval(np.where(program.is_equality, -np.inf, 0.0), np.full(problem.rows, np.inf))
    boxes: dict[g.Node, Interval] = {program.w: box, program.x: box if at is None else Interval.point(at)}
    return Ranges(problem.binding, {**boxes, program.duals: multipliers if duals is None else Interval.point(duals)})


def proved_rows(prover: Prover, rows: g.Operand, is_equality: Bools) -> Bools:
    """Convex, or affine for an equality."""
    return np.where(is_equality, prover.expansion.degrees(rows) <= 1, prover.convex(rows, ~is_equality))


def convex_players(problem: Problem, at: Floats | None = None, duals: Floats | None = None) -> Bools:
    """Whose loss and inequalities are convex in its own variables, and equalities affine, wherever its rivals are.

    With `at` or `duals`, only where the rivals, the fixed(...) values or the multipliers are those given. With `at`,
    also only on the moves that meet the player's own affine rows, unless those are priced.
    """
    if "convex players" not in problem.cache:
        problem.cache["convex players"] = _proved_or_recalled(problem)
    proved: Bools = problem.cache["convex players"]
    if (at is not None or duals is not None) and not proved.all():
        ranges = ranges_of(problem, at, duals)
        if at is not None:
            ranges = within_rows(problem, own_expansion(problem.program), ranges, shared=False, at=at)
        return proved | _convex_players(problem, ranges, ~proved)
    return proved.copy()


def _proved_or_recalled(problem: Problem) -> Bools:
    """A linear-quadratic game keeps its proof while new params leave its second derivatives and its box alone."""
    program, hessian = problem.program, _constant_hessian(problem)
    last = program.cache.get("last convex proof")
    is_same_box = last and last[0] is problem.lower and last[1] is problem.upper
    if hessian is not None and last and is_same_box and np.array_equal(last[2], hessian):
        return np.ones(problem.players, dtype=bool)
    proved = _convex_players(problem, ranges_of(problem), np.ones(problem.players, dtype=bool))
    if hessian is not None and proved.all():
        program.cache["last convex proof"] = problem.lower, problem.upper, hessian
    return proved


def _constant_hessian(problem: Problem) -> Floats | None:
    """The entries of the KKT Jacobian, if they are constant, known already, and not mixed with those of fixed(...)."""
    program = problem.program
    if "conditions" not in vars(program) or program.has_kinks or not program.is_plain:
        return None
    if any(isinstance(node, g.Fixed) for node in program.conditions.plan.nodes):
        return None
    return problem.binding.derived.get((vars(program.conditions).get("jacobian"), "entries"))


def _convex_players(problem: Problem, ranges: Ranges, need: Bools) -> Bools:
    prover = Prover(own_expansion(problem.program), ranges, SOLVE_EFFORT)
    proved = need & convex_sets(problem, prover)
    return proved & prover.convex(prover.expansion.outputs[0], proved, hopeless=lambda: _seems_bent(problem, ranges))


def discrete_players(problem: Problem) -> Bools:
    """Who has a discrete variable that is not frozen."""
    return problem.owners_of(problem.is_discrete & (problem.lower < problem.upper))


def convex_sets(problem: Problem, prover: Prover) -> Bools:
    """Whose rows, shared or not, leave it a convex set of moves. The prover is on the own expansion."""
    program, rows, proved = problem.program, prover.expansion.outputs[1], ~discrete_players(problem)
    if prover.expansion.highest(rows.node) > 1:
        responses = program.responses
        proved[responses.players[~proved_rows(prover, rows, program.is_equality[responses.rows])]] = False
    if program.semi_infinite:
        from gamec.compiler.convexity.semi_infinite import convex_semi_infinite

        proved &= convex_semi_infinite(problem).players
    return proved


def _seems_bent(problem: Problem, ranges: Ranges) -> Bools:
    """Sampling spares the slow proofs where they cannot succeed."""
    from gamec.compiler.convexity.witnesses import loss_search

    box = ranges.boxes[problem.program.w]
    search = loss_search(problem.with_bounds(box.lo, box.hi), np.arange(problem.players), constrained=False)
    if search is None:
        return np.zeros(problem.players, dtype=bool)
    search.pinned = {
        node: box.lo for node, box in ranges.boxes.items() if box.lo is box.hi and node is not problem.program.w
    }
    return search.run(effort=0.1)


def affine_rows(problem: Problem) -> Bools:
    """Which rows are affine in all of x. A row that stands for infinitely many counts only if they all are."""
    expansion = row_expansion(problem.program)
    affine: Bools = expansion.degrees(expansion.outputs[0]) <= 1
    if problem.program.semi_infinite:
        from gamec.compiler.convexity.semi_infinite import convex_semi_infinite

        affine &= convex_semi_infinite(problem).affine
    return affine


def convex_rows(problem: Problem) -> Bools:
    """Which rows are convex in all of x on the box, or affine for an equality."""
    if "convex rows" not in problem.cache:
        program, expansion = problem.program, row_expansion(problem.program)
        proved = proved_rows(
            Prover(expansion, ranges_of(problem), SOLVE_EFFORT), expansion.outputs[0], program.is_equality
        )
        if program.semi_infinite:
            from gamec.compiler.convexity.semi_infinite import convex_semi_infinite

            proved &= convex_semi_infinite(problem).convex
        problem.cache["convex rows"] = proved
    found: Bools = problem.cache["convex rows"]
    return found.copy()


def concavity_warnings(problem: Problem) -> list[str]:
    """One line for each family in which some player's concavity is refuted."""
    from gamec.compiler.convexity.witnesses import loss_search

    stages = problem.model.stages
    moves_early = problem.owners_of(stages.of_variable < stages.count - 1)  # what counts then includes the reactions
    players, lines = np.flatnonzero(~convex_players(problem) & ~discrete_players(problem) & ~moves_early), []
    search = loss_search(problem, players) if len(players) and not problem.program.has_jumps else None
    if search is None:
        return []
    bent = np.flatnonzero(search.run(SOLVE_EFFORT))
    for family in problem.model.families:
        entries = bent[(players[bent] >= family.span.start) & (players[bent] < family.span.stop)]
        if (entry := next((k for k in entries[:3] if search.witness(k)), None)) is not None:
            name, shape = problem.model.player_name(int(players[entry])), "concave" if family.maximize else "convex"
            lines.append(f"the objective of {name} is not {shape} in its own variables; `gamec check` shows where")
    return lines
