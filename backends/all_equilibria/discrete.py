"""`--all` for whole numbers and jumps."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gamec.backends.all_equilibria.found import Collection, Group
from gamec.backends.certify.certificate import certify
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.units import survey
from gamec.backends.methods.discrete.cases import CaseNewton, case_starts
from gamec.backends.methods.discrete.complete import Profiles, is_finite_game
from gamec.backends.methods.discrete.method import from_point

_MOST_CASES = 1024
_FEW_CASES = 32  # from each of which best responses are followed too
_IDLE_RESTARTS, _MOST_RESTARTS = 8, 60
_SAME = 1e-5  # of a real variable's unit


def list_discrete(run: Run, collection: Collection) -> str | None:
    """Fills the collection. Gives the reason why it is complete, if that is proved."""
    problem = run.problem
    if is_finite_game(problem) and (proof := _by_profiles(run, collection)):
        return proof
    newton, zero = CaseNewton(run), np.zeros(problem.rows)
    starts = list(case_starts(problem, problem.rounded(run.start), _MOST_CASES))
    for x in starts:
        _collect(run, collection, newton(x, zero))
    for x in starts if problem.program.has_jumps and len(starts) <= _FEW_CASES else ():
        _collect(run, collection, from_point(run, CaseNewton(run), x))
    idle, surveyed = 0, survey(problem)
    for attempt in range(_MOST_RESTARTS):
        x = surveyed.restart(problem, run.rng, attempt)
        idle = 0 if _collect(run, collection, from_point(run, CaseNewton(run), x)) else idle + 1
        if idle >= _IDLE_RESTARTS:
            break
    return None


def _by_profiles(run: Run, collection: Collection) -> str | None:
    profiles, is_settled = Profiles(run.problem, lambda: run.certificate), True
    for x in profiles.candidates():
        run.check_time()
        run.certificate = found = certify(run.problem, x, np.zeros(run.problem.rows), run.settings)
        is_settled &= found.proved if found.accepted else not found.is_undecided
        if found.accepted and collection.limit is not None and len(collection.groups) >= collection.limit:
            raise Stop(f"the limit of {collection.limit} was reached, and there are more")
        if found.accepted:
            collection.groups.append(Group([found]))
    return profiles.proof if is_settled else None


def _collect(run: Run, collection: Collection, iterates: Iterable[Iterate]) -> bool:
    """Certifies as the driver would. Whether a new equilibrium came of it."""
    for iterate in iterates:
        run.check_time()
        if iterate.check:
            run.certificate = found = certify(run.problem, iterate.x, iterate.duals, run.settings)
            if found.accepted:
                return _add(run, collection, found)
    return False


def _add(run: Run, collection: Collection, found: Certificate) -> bool:
    problem = run.problem
    for group in collection.groups:
        other = group.points[0]
        reach = np.where(problem.is_discrete, 0.0, _SAME * np.maximum(found.scales.units, other.scales.units))
        if (np.abs(found.x - other.x) <= reach).all():
            return False
        between = (found.x + share * (other.x - found.x) for share in (0.5, 0.19, 0.83))
        is_same_case = (found.x == other.x)[problem.is_discrete].all()
        if is_same_case and all(certify(problem, x, None, run.settings).accepted for x in between):
            collection.extend(group, found)
            return False
    collection.add(Group([found]))
    return True
