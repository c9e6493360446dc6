"""Strict convexity: each variable lies in a part of the loss that is strictly convex, and the rest is convex."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from gamec.compiler.convexity.expansion import BEYOND, Step
from gamec.compiler.convexity.inlining import DEEP
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools


def strict_players(problem: Problem, prover: Prover, convex: Bools) -> Bools:
    """Of the players whose losses are `convex`. The prover is on the own expansion, and has proved that."""
    losses, covered = prover.expansion.outputs[0], problem.lower == problem.upper

    def open_players() -> Bools:
        return problem.by_player(~covered * 1.0) > 0

    with np.errstate(all="ignore"), suppress(RecursionError):
        _cover(prover, losses.at(np.flatnonzero(convex)), covered)
        for least in (BEYOND, BEYOND + 1):
            if len(players := np.flatnonzero(convex & open_players())):
                _, definite, keys = prover.hessians(losses.at(players), 1, least)
                covered[keys[definite[keys // problem.size]] % problem.size] = True
    return convex & ~open_players()


def _cover(prover: Prover, losses: g.Operand, covered: Bools) -> None:
    """Marks each variable that has a strictly convex term to itself, going down through sums of convex terms."""
    pending: dict[tuple[g.Node, int], Bools] = {}

    def visit(terms: g.Operand, sign: int, chosen: Bools) -> None:
        if chosen.any() and isinstance(terms.node, g.Linear | Step):
            pending.setdefault((terms.node, sign), np.zeros(terms.node.size, dtype=bool))[terms.positions[chosen]] = (
                True
            )

    visit(losses, 1, np.ones(losses.size, dtype=bool))
    while pending:
        node, sign = max(pending, key=lambda key: key[0].serial)
        convex = pending.pop((node, sign))
        for formula in prover.formulas(node, sign, DEEP) if isinstance(node, Step) or node.size < 1000 else []:
            if formula.variable and len(rows := np.flatnonzero(convex[formula.entries])):
                strict = rows[np.broadcast_to(formula.is_strict(prover.ranges, rows), len(rows))]
                covered[formula.variable.positions[strict]] = True
                convex[formula.entries[strict]] = False
        if not (convex := prover.by_terms(node, sign, convex)).any():
            continue
        for terms, weights, entries in prover.summands(node, convex):
            visit(terms, sign, convex[entries] & (weights.lo > 0))
            visit(terms, -sign, convex[entries] & (weights.hi < 0))
