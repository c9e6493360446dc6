"""The same game with products replaced by their logarithms, whose slopes neither vanish nor overflow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gamec.compiler.convexity.players import convex_players, ranges_of
from gamec.compiler.convexity.products import log_loss
from gamec.compiler.convexity.pseudoconvex import Proof, Search, box_proofs
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats


def logarithmic(problem: Problem) -> Problem | None:
    """With the same variables, rows and bounds; None if no objective changes. It is for solving, not for reporting.

    Its equilibria are those of the game at which each changed product is positive. `original_duals` converts their
    multipliers. A player with a shared or a read row is left alone, as the size of that multiplier matters to others.
    """
    if not (proofs := _chosen(problem)):
        return None
    program, parts, is_kept = problem.program, [], np.ones(problem.players, dtype=bool)
    # The proofs read w for a player's own variables and x for all that it takes as given.
    inputs: dict[g.Node, g.Operand] = {program.w: program.x.whole, program.x: g.Fixed(program.x.whole).whole}
    losses = g.substituted([log_loss(proof.product.at(np.flatnonzero(proof.proved))) for proof in proofs], inputs)
    for proof, loss in zip(proofs, losses, strict=True):
        parts.append(g.Part(loss, proof.players))
        is_kept[proof.players] = False
    for family, loss in zip(problem.model.families, program.family_losses, strict=True):
        kept = np.flatnonzero(is_kept[family.span])
        parts.append(g.Part(loss.at(kept), kept + family.span.start))
    return problem.with_losses(g.summed(problem.players, parts))


def original_duals(problem: Problem, x: Floats, duals: Floats) -> Floats:
    """The game's own multipliers at x, from those of `logarithmic(problem)`: a changed player's, times its product."""
    rates, owner = np.ones(problem.players), problem.program.row_owner
    for proof in _chosen(problem):
        rates[proof.players] = np.abs(proof.rate(problem.binding, problem.inputs(x, duals)))[proof.proved]
    with np.errstate(all="ignore"):
        return np.where((owner == SHARED) | (duals == 0), duals, duals * rates[owner])


def _chosen(problem: Problem) -> list[Proof]:
    program = problem.program
    if "logarithms" not in problem.cache:
        proofs: list[Proof] = []
        is_free = np.full(problem.players, program.is_plain)
        if program.is_plain:
            is_free[program.responses.players[program.is_priced[program.responses.rows]]] = False
            proofs = [proof for proof in box_proofs(problem) if proof.rule == "logarithm"]
            proofs += _concave_products(problem, is_free & convex_players(problem))
        proofs = [replace(proof, proved=proof.proved & is_free[proof.product.players]) for proof in proofs]
        problem.cache["logarithms"] = [proof for proof in proofs if proof.proved.any()]
    found: list[Proof] = problem.cache["logarithms"]
    return found


def _concave_products(problem: Problem, need: Bools) -> list[Proof]:
    """Cobb-Douglas and CES payoffs, which are flat along rays, so that their own Hessians are singular."""
    ranges, proofs = ranges_of(problem), []
    for proof in Search(problem, ranges, quick=True).proofs(need, powers_only=True):
        if not proof.product.transforms:
            proofs.append(replace(proof, proved=proof.proved & (proof.product.signs < 0)))
    return proofs
