"""What `check` finds out about a game before any solving."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec._analyses.stages import check_stages
from gamec._records.report import PROPERTIES, ReportRecord
from gamec.backends.methods import registry
from gamec.compiler.classify.classification import classify
from gamec.compiler.classify.verdicts import judge_constraints, judge_players
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.formulas import formulas

_MAX_MATRIX = 50  # variables; the JSON holds the matrices dense


def check(problem: Problem) -> ReportRecord:
    players, constraints, found = judge_players(problem), judge_constraints(problem), classify(problem)
    return ReportRecord(
        problem,
        players,
        constraints,
        findings={name: getattr(found, name) for name in PROPERTIES},
        matrices=_matrices(problem) if found.quadratic and problem.size <= _MAX_MATRIX else None,
        formulas=formulas(problem),
        methods={name: _assessment(name, problem) for name in registry.METHODS},
        stages=check_stages(problem),
    )


def _assessment(name: str, problem: Problem) -> dict[str, Any]:
    found = registry.assess(name, problem)
    verdicts = {"applies": bool(found.applies), "guaranteed": bool(found.guaranteed)}
    return {**verdicts, "reason": str(found), "assumes": found.assumes or None, "slow": found.slowness or None}


def _matrices(problem: Problem) -> dict[str, Any] | None:
    """F(x) = (B + C) x + d, where B holds each player's own block."""
    facts = classify(problem).facts
    with np.errstate(all="ignore"):
        whole = problem.with_bounds(np.full(problem.size, -np.inf), np.full(problem.size, np.inf))
        jacobian, offset = classify(whole).facts.jacobian, problem.field(np.zeros(problem.size))
        if jacobian is None or not (jacobian.values.is_finite.all() and np.isfinite(offset).all()):
            return None
        matrix, is_own = facts.dense(jacobian).middle(), problem.owner[:, None] == problem.owner
    return {
        "variables": problem.model.variable_names(),
        **{
            name: (values + 0.0).tolist()
            for name, values in (("B", matrix * is_own), ("C", matrix * ~is_own), ("d", offset))
        },
    }
