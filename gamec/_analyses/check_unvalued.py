"""`check` for a model whose params lack values: what was found at stand-ins, less all that could depend on them."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from gamec._analyses.check import check
from gamec._derive.samples import point_of
from gamec._loading.unvalued import UnvaluedGame
from gamec._records.report import ReportRecord
from gamec.compiler.classify.facts import Finding
from gamec.compiler.classify.verdicts import Judgement
from gamec.compiler.closed_form.dependence import curvature_scale
from gamec.dsl.model import reach

Found = TypeVar("Found", Finding, Judgement)
_OF_CURVATURE = ("monotone", "strictly_monotone", "skew_symmetric", "potential", "quadratic")


def check_unvalued(game: UnvaluedGame) -> ReportRecord:
    """Raises GameError if the sets or the curvature depend on a missing value."""
    problem, point = game.example.problem, point_of(game.example)
    if structural := [name for name in game.names if name in problem.model.structural]:
        raise game.refusal(structural, ", and the model's sets, subscripts or conditions depend on it")
    if problem.model.stages.count > 1 or (scale := curvature_scale(problem, point, game.names)) is None:
        alone = [name for name in game.names if curvature_scale(problem, point, [name]) is None]
        raise game.refusal(alone, ", and concavity and the class of game may depend on it")
    report, listed = check(problem), ", ".join(game.names)
    unknown = Finding("unknown", f"it may depend on the value of {listed}")

    def general(found: Found) -> Found:
        """Numbers in a reason may be those of the stand-ins."""
        is_plain = scale == 1 and found.verdict != "refuted"
        reason = f"it {'holds' if found.verdict == 'proved' else 'fails'} for any {listed} that the assumptions allow"
        return found if is_plain or found.verdict == "unknown" else replace(found, reason=reason)

    findings = {name: general(found) if name in _OF_CURVATURE else unknown for name, found in report.findings.items()}
    is_bounded = np.isfinite(problem.lower).all() and np.isfinite(problem.upper).all()
    is_coercive = findings["quadratic"] and findings["strictly_monotone"]
    if is_settled := not _limits_hold(game) and report.findings["exists"] and bool(is_bounded or is_coercive):
        findings["exists"] = general(report.findings["exists"])
        if findings["strictly_monotone"] and report.findings["unique"]:
            findings["unique"] = general(report.findings["unique"])
    doubt = {"guaranteed": False, "reason": f"whether a theorem covers it may depend on the value of {listed}"}
    return replace(
        report,
        players={name: replace(general(found), shape=None) for name, found in report.players.items()},
        constraints={name: general(found) for name, found in report.constraints.items()},
        findings=findings,
        matrices=None,
        methods={name: m | doubt if m["guaranteed"] and not is_settled else m for name, m in report.methods.items()},
    )


def _limits_hold(game: UnvaluedGame) -> bool:
    """Whether a missing value is in a bound or a constraint, and so may leave nothing feasible."""
    model = game.example.problem.model
    bounds = [bound for d in model.declarations for bound in (d.lower, d.upper) if bound is not None]
    limits = [*bounds, *(constraint.expr for constraint in model.constraints)]
    return any(table.name in game.names for limit in limits for table in reach(limit))
