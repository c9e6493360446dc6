"""Certifies a point from elsewhere."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gamec.backends.certify.certificate import certify_players
from gamec.backends.certify.doubts import doubt
from gamec.backends.core.settings import Settings
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Outcome, describe_success, sentence
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.solve import certifier
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import ADVICE, OutOfTime, time_limit, uncut
from gamec.grammar.errors import GameError

_LOOSER = 1000


def verify(problem: Problem, x: Floats, given: Floats, settings: Settings) -> Outcome:
    """`given` holds the point's multipliers, NaN where it has none."""
    began = time.perf_counter()
    try:
        with time_limit(settings.time_limit), uncut():
            return _verify(problem, x, given, settings)
    except OutOfTime as stop:
        found, message = Certificate.unfinished(problem, x, given), f"Not verified: {stop}. {ADVICE}."
        return Outcome(Status.NOT_CONVERGED, None, found, message, seconds=time.perf_counter() - began)


def _verify(problem: Problem, x: Floats, given: Floats, settings: Settings) -> Outcome:
    began = time.perf_counter()
    if (missing := problem.program.is_read & np.isnan(given)).any():
        name = problem.row_name(int(np.argmax(missing)))
        raise GameError(f'the model reads dual({name}), so the point must give it: "multipliers": {{"{name}": ...}}')
    with np.errstate(all="ignore"):
        best = None
        for duals in _multipliers_to_try(problem, x, given):
            found = certifier(problem)(problem, x, duals, settings)
            best = found if found.is_better_than(best) else best
            if found.accepted:
                break
        assert best is not None
        status, message = describe_success(problem, best) if best.accepted else _refusal(problem, best, settings)
        warning = doubt(problem, best) if best.accepted and settings.atol is None else None
    message = " ".join(map(sentence, filter(None, [message, *best.notes])))
    return Outcome(
        status, None, best, message, seconds=time.perf_counter() - began, warnings=[warning] if warning else []
    )


def _multipliers_to_try(problem: Problem, x: Floats, given: Floats) -> Iterator[Floats | None]:
    program, inside = problem.program, np.clip(x, problem.lower, problem.upper)
    has_prices = not np.isnan(given[program.is_priced]).any()
    if not program.is_plain:
        yield np.nan_to_num(given) if has_prices or program.is_read.any() else None
        return
    if has_prices:
        # A private multiplier is only a hint to the certificate, so a wrong one must not be passed on as it is.
        yield find_multipliers(problem, inside, given, held=program.is_priced)
    if (program.is_priced & ~program.is_read).any():
        yield find_multipliers(problem, inside, given, held=program.is_read)


def _refusal(problem: Problem, found: Certificate, settings: Settings) -> tuple[Status, str]:
    if found.is_undecided or (found.is_feasible and np.isnan(found.gap)):
        return Status.NOT_EQUILIBRIUM, f"Not verified: {found.fault}"
    message = f"Not {'feasible' if problem.model.is_system else 'an equilibrium'}: {found.fault}"
    if not problem.program.is_plain:
        return Status.NOT_EQUILIBRIUM, message
    looser = replace(settings, tol=_LOOSER * settings.tol)
    is_coupled = found.is_feasible and (problem.program.row_owner < 0).any()
    if looser.tol < 1e-4 and certify_players(problem, found.x, found.duals, looser).accepted:
        message += f". It passes at --tol {looser.tol:.3g}; was the point rounded?"
    elif is_coupled and certify_players(problem, found.x, found.duals, settings, normalized=False).accepted:
        message = (
            "This is a generalized equilibrium, but not the normalized one: no player gains within the shared "
            f"constraints, yet no common multipliers support the point. At the nearest ones, {found.fault}"
        )
    return Status.NOT_EQUILIBRIUM, message
