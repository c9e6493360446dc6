"""What can still be said of a payoff that is not proved concave on its whole box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.compiler.classify.reasons import explained
from gamec.compiler.convexity.feasible import within_rows
from gamec.compiler.convexity.players import own_expansion, ranges_of
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.convexity.pseudoconvex import Proof, Rule, Search
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools

_FORM = "apart from what the player cannot change, the payoff is"
_REASONS: dict[Rule, str] = {
    "logarithm": "a product whose logarithm is concave where its factors are positive",
    "elasticity": "a product whose logarithm is concave in that of the variable, where its factors are positive",
    "transform": "a concave term",
    "ratio": "a concave term over a positive affine one",
    "gainful ratio": "a concave term over a positive convex one, which serves where the first is positive",
    "costly ratio": "a concave term over a positive concave one, which serves where the first is negative",
}


@dataclass(frozen=True)
class Shape:
    name: str  # concave, log-concave or pseudo-concave
    reason: str
    is_private: bool = False  # concave, by the player's own constraints alone


def weaker_shapes(problem: Problem, need: Bools, effort: float) -> list[tuple[Bools, Shape]]:
    """Each shape with the players who are proved to have it."""
    expansion, ranges, found = own_expansion(problem.program), ranges_of(problem), []
    box, need = ranges, need.copy()
    for shared, whose in ((False, "its own"), (True, "its own and the shared")):
        if need.any() and (bounded := within_rows(problem, expansion, box, shared, None)) is not box:
            ranges, prover = bounded, Prover(expansion, bounded, effort)
            proved = need & prover.convex(expansion.outputs[0], need, hopeless=need.copy)
            steps = explained(problem, prover.reasons, maximize=bool((problem.signs[proved] < 0).all()))
            reason = f"on the moves that meet {whose} constraints, {steps}"
            found.append((proved, Shape("concave", reason, is_private=not shared)))
            need &= ~proved
    for each, where in [(box, ""), *([] if ranges is box else [(ranges, "on the moves that meet its constraints, ")])]:
        for proof in Search(problem, each).proofs(need):
            need[proof.players] = False
            found.append((np.isin(np.arange(problem.players), proof.players), _shape(proof, where)))
    return found


def _shape(proof: Proof, where: str) -> Shape:
    is_reversed = proof.rule in ("logarithm", "elasticity") and (proof.product.signs[proof.proved] > 0).any()
    is_direct = not (proof.product.transforms or is_reversed)
    name = "log-concave" if is_direct and proof.rule == "logarithm" else "pseudo-concave"
    return Shape(name, f"{where}{_FORM} {'' if is_direct else 'a rising function of '}{_REASONS[proof.rule]}")
