"""Several equilibria of one game: the result of `solve --all`."""

from __future__ import annotations

import time
from numbers import Integral

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord
from gamec.backends.all_equilibria.found import Group
from gamec.backends.all_equilibria.listing import Survey, survey
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Outcome, describe_success, sentence
from gamec.compiler.problem.program import SHARED
from gamec.grammar.errors import GameError

_SORT_KEYS = 200  # variables that decide the order of a listing; more would only slow it


def solve_all(game: CompiledGame, settings: Settings, max_solutions: int | None) -> EquilibriaRecord:
    if max_solutions is not None and not (isinstance(max_solutions, Integral) and max_solutions >= 1):
        raise GameError(f"max_solutions must be a whole number, 1 or more, not {max_solutions!r}")
    problem = game.runnable()
    run = Run(problem, settings)
    found = survey(run, max_solutions)
    groups = _shown(found.groups, max_solutions)
    seconds, results, continua = time.perf_counter() - run.began, list[ResultRecord](), []
    for group in groups:
        if group.is_continuum:
            continua.append(
                {"points": [len(results) + k for k in range(len(group.points))], "dimension": group.dimension}
            )
        for point in group.points:
            status, message = describe_success(problem, point)
            parts = [*filter(None, [message, *point.notes])]
            parts += ["This is one point of a continuum"] * group.is_continuum
            outcome = Outcome(status, found.method, point, " ".join(map(sentence, parts)), seconds=seconds)
            results.append(
                ResultRecord(problem, outcome, results[0].warnings) if results else game.result(problem, outcome)
            )
    message, is_complete = _summary(found, problem.model.is_system), found.proof is not None and not continua
    if not problem.model.is_system and (problem.program.row_owner == SHARED).any():
        message += (
            " Only normalized equilibria are counted: under shared constraints there may be other generalized ones."
        )
    return EquilibriaRecord(results, is_complete, continua, message, seconds, found.interrupted)


def _order(point: Certificate) -> list[float]:
    return [float(f"{value:.6e}") for value in np.round(point.x[:_SORT_KEYS], 12)]


def _shown(groups: list[Group], limit: int | None) -> list[Group]:
    """In the order of their variables. Under a limit each keeps one point, and continua share what is left."""
    spare = np.inf if limit is None else limit - len(groups)
    for group in groups:
        kept = 1 + int(min(spare, len(group.points) - 1))
        group.points, spare = sorted(group.points[:kept], key=_order), spare - (kept - 1)
    return sorted(groups, key=lambda group: _order(group.points[0]))


def _summary(found: Survey, is_system: bool) -> str:
    one, many = ("solution", "solutions") if is_system else ("equilibrium", "equilibria")
    continua = sum(group.is_continuum for group in found.groups)
    isolated = len(found.groups) - continua
    counts = [f"{isolated} {'isolated ' * bool(continua)}{one if isolated == 1 else many}"] * bool(isolated)
    if continua:
        counts.append(f"a continuum of {many}" if continua == 1 else f"{continua} sets of {many}, each a continuum")
    parts = [f"Found {' and '.join(counts) or f'no {one}'}"]
    if found.proof is None:
        parts.append("There may be others" if counts else "That does not prove that there is none")
    else:
        claim = "are no others" if continua else "are no others, so the list is complete" if counts else "is none"
        parts.append(f"There {claim}: {found.proof}")
    parts += ["Only a few points of a continuum are listed"] * bool(continua)
    return " ".join(map(sentence, [*parts, *found.remarks]))
