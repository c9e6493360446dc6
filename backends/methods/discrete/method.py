"""Best responses in turn, with Newton's method within each case, and then a search of all the cases."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.best_response.feasible import feasible_point
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.status import Status
from gamec.backends.mcp.units import survey
from gamec.backends.methods.best_responses import Manner, in_turn
from gamec.backends.methods.discrete.cases import CaseNewton, case_starts
from gamec.backends.methods.discrete.complete import Profiles, is_finite_game
from gamec.backends.methods.discrete.ties import along_tie
from gamec.dsl.array_types import Floats

_PATIENCE = 8  # rounds of best responses without a smaller gap
_MOST_CASES = 256
_RESTARTS = 4
MIXING = (
    "The players may need to mix: to allow that, give each a list of choices and probabilities for them, as in "
    "var p[K] in simplex, and write the expected payoffs"
)


def iterate(run: Run) -> Iterator[Iterate]:
    problem, newton = run.problem, CaseNewton(run)
    yield Iterate(start := problem.rounded(run.start), is_step=False)
    yield from from_point(run, newton, start)
    if is_finite_game(problem):
        yield from _by_profiles(run)
    else:
        run.tried.append("Newton in each case")
        for x in case_starts(problem, start, _MOST_CASES):
            yield from newton(x, np.zeros(problem.rows))
    starts = run.options.get("starts")
    if run.evidence:
        return
    surveyed = survey(problem)
    for attempt in range(_RESTARTS if starts is None else starts):
        yield from from_point(run, newton, surveyed.restart(problem, run.rng, attempt))
    if not problem.model.is_system:
        run.notes.append(MIXING)


def from_point(run: Run, newton: CaseNewton, x: Floats) -> Iterator[Iterate]:
    problem, before = run.problem, run.certificate
    duals = np.zeros(problem.rows) if run.settings.start_duals is None else run.settings.start_duals
    run.tried.append("Newton")
    yield from newton(x, duals)
    if run.certificate is before or not (run.certificate and run.certificate.is_feasible):
        yield Iterate(x, duals, check=True, is_step=False)
    if not (run.certificate and run.certificate.is_feasible) and (inside := feasible_point(problem, x)) is not None:
        run.tried.append("a feasible point from SCIP")
        yield Iterate(inside, duals, check=True)
        yield from newton(inside, duals)
    manners = [Manner.PLAIN] if is_finite_game(problem) else [Manner.WITH_NEWTON, Manner.PLAIN]
    first = run.certificate
    for manner in [*manners, *[Manner.HEDGED] * problem.program.has_jumps] if first and first.is_feasible else ():
        if manner is Manner.HEDGED and run.certificate and run.certificate.is_feasible:
            yield from along_tie(run, run.certificate)
        yield from in_turn(run, newton, first, _PATIENCE, manner)


def _by_profiles(run: Run) -> Iterator[Iterate]:
    run.tried.append("a search of all profiles")
    profiles, is_settled = Profiles(run.problem, lambda: run.certificate), True
    for x in profiles.candidates():
        yield Iterate(x, np.zeros(run.problem.rows), check=True)
        is_settled &= run.certificate is not None and not run.certificate.is_undecided
    if profiles.proof and is_settled and profiles.has_feasible:
        run.evidence = Status.NO_EQUILIBRIUM, f"No equilibrium in pure strategies exists: {profiles.proof}. {MIXING}"
    elif profiles.proof and is_settled:
        run.evidence = Status.INFEASIBLE, f"No point is feasible: {profiles.proof}"
