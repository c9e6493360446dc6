"""What `check` finds out about each stage."""

from __future__ import annotations

import numpy as np

from gamec._records.report import StageRecord
from gamec.backends.core.starts import first_point
from gamec.compiler.classify.facts import Finding
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError


def check_stages(problem: Problem) -> list[StageRecord]:
    if not problem.program.is_staged:
        return []
    model, stages = problem.model, problem.model.stages
    players, variables = np.array(model.player_names()), np.array(model.variable_names())
    rows = np.array([name for constraint in model.constraints for name in constraint.dual.names()], dtype=str)
    return [
        StageRecord(
            number,
            stages.name(stage),
            players[np.unique(problem.owner[stages.of_variable == stage])].tolist(),
            variables[stages.of_variable == stage].tolist(),
            rows[(stages.of_row == stage) & ~problem.program.is_region].tolist(),
            finding,
        )
        for stage, (number, finding) in enumerate(zip(stages.numbers, _concavity(problem), strict=True))
    ]


def _concavity(problem: Problem) -> list[Finding]:
    from gamec.backends.solve import require_supported
    from gamec.backends.stages.study import Study

    count = problem.model.stages.count
    try:
        require_supported(problem)
        with np.errstate(all="ignore"):
            study = Study(problem, first_point(problem, problem.start), np.zeros(problem.rows))
            return [study.concavity(stage) for stage in range(count)]
    except GameError as refusal:
        return [Finding("unknown", f"it cannot be solved: {refusal.message}")] * count
