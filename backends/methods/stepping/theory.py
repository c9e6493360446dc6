"""The facts about a game on which the stepping methods' theorems rest."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.compiler.classify.classification import Finding, classify
from gamec.compiler.classify.weights import monotone_weights
from gamec.compiler.convexity.players import convex_rows
from gamec.compiler.graph.evaluation import Plan
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, has_rows, row_weights

_DENSE = 500  # unknowns, up to which dense eigenvalues are cheap enough for `check`


def doubt(finding: Finding, subject: str, quality: str) -> str:
    return f"{subject} is not {'' if finding.verdict == 'refuted' else 'proved '}{quality}"


def doubt_about_sets(problem: Problem) -> str | None:
    """Why the game may not be a variational inequality on one convex set."""
    if problem.program.is_read.any():
        return "a payoff reads a multiplier, and the game is not proved to be a convex saddle game"
    if has_moving_sets(problem):
        return "a player's feasible set moves with the others' strategies"
    if has_rows(problem) and not (convex_rows(problem) | problem.program.is_region).all():
        return "a constraint is not proved convex"
    return None


def doubt_about_monotonicity(problem: Problem) -> str | None:
    """Why the map of strategies and multipliers together may not be monotone."""
    if reason := doubt_about_sets(problem):
        return None if is_affine_and_monotone(problem) else reason
    return doubt(classify(problem).monotone, "the game", "monotone") if monotone_weights(problem) is None else None


def monotone_reason(problem: Problem) -> str:
    """Follows "the game is", where there is no doubt."""
    if doubt_about_sets(problem):
        return "monotone in its strategies and multipliers together"
    return "monotone" if classify(problem).monotone else "monotone once its payoffs are given weights"


def covered(problem: Problem, reason: str) -> Assessment:
    """Every theorem here needs a solution to exist."""
    if (exists := classify(problem).exists).verdict == "refuted":
        return Assessment(True, False, f"{reason}, but {exists.reason}")
    sought = "a solution" if problem.model.is_system else "an equilibrium"
    return Assessment(True, True, reason, assumes="" if exists else f"that {sought} exists")


def is_affine_and_monotone(problem: Problem) -> bool:
    """Covers saddle games with linear loads, whose blocks for the multipliers cancel."""
    program = problem.program
    if program.has_kinks or problem.size + problem.rows > _DENSE:
        return False
    outputs = [program.stationarity.output, program.constraints]
    jacobian = Jacobian(outputs, [program.x, program.duals])
    if not jacobian.is_affine:
        return False
    values = Plan(output.node for output in outputs).run(problem.binding, problem.inputs(np.zeros(problem.size)))
    matrix = jacobian.matrix(values, problem.binding).toarray()
    matrix[problem.size :] *= -row_weights(problem)[:, None]
    symmetric = matrix + matrix.T
    diagonal = np.diag(symmetric)
    if not np.isfinite(symmetric).all() or symmetric[diagonal <= 0].any():
        return False
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    return bool(np.linalg.eigvalsh(symmetric * np.outer(scale, scale))[0] >= -1e-14 * len(scale))
