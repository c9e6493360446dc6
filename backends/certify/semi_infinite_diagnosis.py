"""Evidence that a game with continuum or countable constraints has no equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gamec.backends.certify.diagnosis import diagnose
from gamec.backends.certify.semi_infinite import coarse_sample
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.semi_infinite.family import Position, families_of
from gamec.backends.semi_infinite.sampled import sampled
from gamec.backends.semi_infinite.search import survey
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats


def diagnose_semi_infinite(problem: Problem, failed: Certificate) -> tuple[Status, str] | None:
    """Rows that conflict at some indices conflict for good. A ray must pass the rows that are worst far along it."""
    if not failed.is_feasible and "conflict" in problem.cache:
        return Status.INFEASIBLE, problem.cache["conflict"]
    points = [failed.x, *(_far_along(problem, failed) if failed.is_feasible else ())]
    families, samples = families_of(problem), []
    for family in families:
        indices = coarse_sample(family, 129 if family.size < 20 else 9)
        for x in points:
            indices += survey(family, Position(x, failed.duals), 0.0).peaks.indices
        at = Position(failed.x, failed.duals)
        samples.append(indices[np.isfinite(family.values(at, indices))])
    finite = sampled(problem, families, samples)
    found = diagnose(finite, replace(failed, duals=np.pad(failed.duals, (0, finite.rows - problem.rows))))
    if found and found[0] == Status.INFEASIBLE:
        problem.cache["conflict"] = found[1]
    return found


def _far_along(problem: Problem, failed: Certificate) -> Iterator[Floats]:
    """Far points in the directions that `diagnose` tries."""
    for player in np.argsort(-failed.gains, kind="stable")[:5]:
        move = np.where(problem.owner == player, failed.deviation - failed.x, 0.0)
        move[np.isfinite(np.where(move > 0, problem.upper, problem.lower))] = 0.0
        single = np.where(np.arange(problem.size) == np.argmax(np.abs(move)), move, 0.0)
        for direction in (single, move) if move.any() else ():
            yield failed.x + direction * (1e12 * (1 + np.abs(failed.x).max()) / np.abs(direction).max())
