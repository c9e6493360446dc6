"""The class of a game. Sampling may refute a property and never proves one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps

import numpy as np

from gamec.compiler.classify import existence, identities
from gamec.compiler.classify import monotone as monotonicity
from gamec.compiler.classify.facts import Facts, Finding, Verdict
from gamec.compiler.classify.pieces import jacobian_on_pieces
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.convexity.players import (
    SOLVE_EFFORT,
    convex_players,
    convex_rows,
    own_expansion,
    ranges_of,
    row_expansion,
)
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.convexity.strict import strict_players
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED

__all__ = ["Classification", "Finding", "Verdict", "classify"]


def _of_payoffs(judge: Callable[[Classification], Finding]) -> cached_property[Finding]:
    """A finding that makes sense only for formulas in the strategies, played all at once."""

    @wraps(judge)
    def finding(self: Classification) -> Finding:
        with np.errstate(all="ignore"):
            try:
                return Finding(reason=self.facts.obstacle) if self.facts.obstacle else judge(self)
            except RecursionError:
                return Finding(reason="the formulas nest too deeply")

    return cached_property(finding)


class Classification:
    """Each finding is worked out when it is first read. F is `Problem.field`, on the boxes, simplices and balls."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.facts = Facts(problem)

    @cached_property
    def concave(self) -> Finding:
        """Every player's own problem is convex."""
        if convex_players(self._problem).all():
            return Finding("proved", "every player's problem is convex")
        return Finding(reason="some player's problem is not proved convex")

    @cached_property
    def _losses(self) -> tuple[bool, bool]:
        """Whether every loss is convex in its player's variables, and whether strictly."""
        problem = self._problem
        prover = Prover(own_expansion(problem.program), ranges_of(problem), SOLVE_EFFORT)
        convex = prover.convex(prover.expansion.outputs[0], np.ones(problem.players, dtype=bool))
        return bool(convex.all()), bool(convex.all() and strict_players(problem, prover, convex).all())

    @cached_property
    def slopes(self) -> Sparse | None:
        """An enclosure of F's Jacobian; with convex losses, of that between their own kinks."""
        if self.facts.jacobian is None and self.facts.has_kinks and self._losses[0]:
            return jacobian_on_pieces(self.facts)
        return self.facts.jacobian

    @cached_property
    def _jacobian(self) -> tuple[bool, bool]:
        return monotonicity.jacobian_definiteness(self.facts, self.slopes)

    @cached_property
    def _not_monotone(self) -> Finding | None:
        return monotonicity.refute_monotone(self.facts)

    @_of_payoffs
    def monotone(self) -> Finding:
        if self._not_monotone is not None:
            return self._not_monotone
        if self.skew_symmetric and self._losses[0]:
            return Finding("proved", "Φ is skew-symmetric and each payoff concave")
        if self._jacobian[0]:
            where = " between the players' own convex kinks" if self.facts.has_kinks else ""
            return Finding("proved", f"the Jacobian of F is positive semidefinite{where}")
        return self.facts.undecided("the Jacobian of F is not proved positive semidefinite")

    @_of_payoffs
    def strictly_monotone(self) -> Finding:
        if not self.monotone:
            return Finding(
                self.monotone.verdict, f"F is not {'proved ' * (self.monotone.verdict == 'unknown')}monotone"
            )
        if self.skew_symmetric and self._losses[1]:
            return Finding("proved", "Φ is skew-symmetric and each payoff strictly concave")
        if self._jacobian[1]:
            return Finding("proved", "the Jacobian of F is positive definite (Rosen's condition)")
        if monotonicity.is_skew_jacobian(self.facts):
            return Finding("refuted", "the Jacobian of F is skew")
        return Finding(reason="F is monotone, but its Jacobian is not proved positive definite")

    @_of_payoffs
    def skew_symmetric(self) -> Finding:
        """Antipin's Φ(w, w) - Φ(w, v) - Φ(v, w) + Φ(v, v) >= 0."""
        refuted = monotonicity.refute_skew_symmetric(self.facts)
        undecided = self.facts.undecided("the mixed second derivatives of Φ are not proved positive semidefinite")
        return refuted if refuted is not None else monotonicity.prove_skew_symmetric(self.facts) or undecided

    @_of_payoffs
    def skew_at_equilibria(self) -> Finding:
        """Antipin's weaker Φ(w, v*) <= Φ(w, w), for each equilibrium v*."""
        return Finding("proved") if self.skew_symmetric or monotonicity.holds_at_equilibria(self.facts) else Finding()

    @_of_payoffs
    def potential(self) -> Finding:
        """An exact potential of the weighted losses."""
        return identities.potential(self.facts)

    @_of_payoffs
    def constant_sum(self) -> Finding:
        """Of the payoffs without their weights."""
        return identities.constant_sum(self.facts)

    @property
    def zero_sum(self) -> Finding:
        """A constant changes no one's play, so a constant-sum game counts."""
        return self.constant_sum

    @_of_payoffs
    def quadratic(self) -> Finding:
        """F is affine."""
        return identities.quadratic(self.facts)

    @cached_property
    def _is_variational(self) -> bool:
        """The equilibria are the solutions of one variational inequality over a convex set."""
        facts = self.facts
        if existence.has_fixed_in_rows(facts) or existence.has_rivals_in_private_rows(facts):
            return False
        program = facts.program
        if program.is_price.any() and (program.row_owner == SHARED).any():
            return False  # shared rows do not bind the prices in them
        return bool(self.concave and convex_rows(self._problem).all())

    @cached_property
    def exists(self) -> Finding:
        """An equilibrium, or a solution of a system."""
        facts, program = self.facts, self._problem.program
        with np.errstate(all="ignore"):
            if (row := existence.is_surely_empty(facts)) is not None:
                return Finding("refuted", f"no point within the bounds meets {self._problem.row_name(row)}")
            if facts.discontinuity:
                return Finding(reason=facts.discontinuity)
            if program.semi_infinite:
                return Finding(reason="there are infinitely many constraints")
            if self._problem.model.is_system and not program.has_externs and not program.is_read.any():
                return (
                    Finding(reason="no point is proved to meet every constraint")
                    if existence.slack_rows(facts) is None
                    else Finding("proved", "a point meets every constraint")
                )
            return Finding(reason=facts.obstacle) if facts.obstacle else self._exists()

    def _exists(self) -> Finding:
        facts, program, ranges = self.facts, self._problem.program, ranges_of(self._problem)
        is_separate = not (program.row_owner == SHARED).any() and not existence.has_rivals_in_private_rows(facts)
        if not self._is_variational and not (is_separate and not facts.has_fixed and self.potential):
            return Finding(
                reason="a constraint is not proved convex, or holds a rival's variables"
                if self.concave
                else "concavity is not proved"
            )
        if not all(existence.is_continuous(expansion, ranges) for expansion in (facts.losses, row_expansion(program))):
            return Finding(reason="a payoff or a constraint may be undefined within the bounds")
        if existence.is_bounded(facts):
            reason = (
                "concave payoffs on a compact convex set (Rosen)"
                if self._is_variational
                else "a potential on a compact set"
            )
        elif self._is_variational and self._not_monotone is None and self._jacobian[1]:
            reason = "F is strongly monotone on a closed convex set"
        else:
            return Finding(reason="the feasible set is not proved bounded")
        if (slack := existence.slack_rows(facts)) is None:
            return Finding(reason="no point is proved feasible")
        return (
            Finding("proved", reason)
            if existence.has_multipliers(facts, slack)
            else Finding(reason="no point is proved strictly feasible")
        )

    @_of_payoffs
    def unique(self) -> Finding:
        """Of the strategies in a normalized equilibrium; multipliers may not be."""
        if self.exists.verdict == "refuted":
            return Finding("refuted", "there is no equilibrium")
        if not self.strictly_monotone:
            proved = "proved " * (self.strictly_monotone.verdict == "unknown")
            return Finding(reason=f"F is not {proved}strictly monotone; `gamec solve --all` looks for several")
        if not self._is_variational:
            return Finding(reason="F is strictly monotone, but the players are not proved to share one convex set")
        is_shared = (self._problem.program.row_owner == SHARED).any()
        if not self.exists:
            kind = " normalized equilibrium" if is_shared else ""
            return Finding(reason=f"there is at most one{kind}, as F is strictly monotone")
        others = ". Only the normalized equilibrium is unique: there may be other generalized ones" if is_shared else ""
        return Finding("proved", f"F is strictly monotone{others}")


def classify(problem: Problem) -> Classification:
    if "classification" not in problem.cache:
        problem.cache["classification"] = Classification(problem)
    found: Classification = problem.cache["classification"]
    return found
