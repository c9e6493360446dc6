"""Certifies a point from elsewhere."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gamec.backends.certify.formulas import certify_players
from gamec.backends.certify.nearby import printed_precision, solution_within, without_vanished
from gamec.backends.core.settings import Settings
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Outcome, describe_success, sentence
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.solve import certifier, solve
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import ADVICE, OutOfTime, time_limit, uncut
from gamec.grammar.errors import GameError

_LOOSER = 1000
_ALL_BUT = 1e-4  # the tolerance that a point rounded to six digits meets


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
        if not best.accepted:
            best = _to_its_digits(problem, best, settings) or best
        status, message = describe_success(problem, best) if best.accepted else _refusal(problem, best, settings)
    message = " ".join(map(sentence, filter(None, [message, *best.notes])))
    return Outcome(status, None, best, message, seconds=time.perf_counter() - began)


def _multipliers_to_try(problem: Problem, x: Floats, given: Floats) -> Iterator[Floats | None]:
    program, inside = problem.program, np.clip(x, problem.lower, problem.upper)
    has_prices = not np.isnan(given[program.is_priced]).any()
    if not program.is_explicit:
        yield np.nan_to_num(given) if has_prices or program.is_read.any() else None
        return
    if has_prices:
        # A private multiplier is only a hint to the certificate, so a wrong one must not be passed on as it is.
        yield find_multipliers(problem, inside, given, held=program.is_priced)
    if (program.is_priced & ~program.is_read).any():
        yield find_multipliers(problem, inside, given, held=program.is_read)


def _to_its_digits(problem: Problem, refused: Certificate, settings: Settings) -> Certificate | None:
    """The certificate of an equilibrium that rounds to the refused point, reported at that point."""
    x, printed = refused.x, printed_precision(refused.x)
    if (np.maximum(problem.lower - x, x - problem.upper) > printed).any():
        return None
    for near, duals in _nearby(problem, refused, np.maximum(printed, settings.tol * np.abs(x)), settings):
        if (near != x).any() and (found := certifier(problem)(problem, near, duals, settings)).accepted:
            j = int(np.argmax(np.abs(near - x) / np.maximum(np.abs(x), 1e-300)))
            example = f"{problem.model.variable_name(j)} = {near[j]:.15g}"
            note = (
                f"The point passes to its printed digits: the gains are those of one that rounds to it, with {example}"
            )
            return replace(found, x=x, violation=refused.violation, notes=[note, *found.notes])
    return None


def _nearby(
    problem: Problem, refused: Certificate, radius: Floats, settings: Settings
) -> Iterator[tuple[Floats, Floats]]:
    x, inside = refused.x, np.clip(refused.x, problem.lower, problem.upper)
    if problem.program.is_explicit:
        yield solution_within(problem, x, refused.duals, radius)
        return
    # Other kinds have no cheap Newton step, so they are solved again only if they all but passed.
    gains, width = refused.measured, problem.upper - problem.lower
    if problem.program.has_externs:
        cleaned = without_vanished(inside, np.where(np.isfinite(width), width, 0.0))
        yield np.clip(cleaned, problem.lower, problem.upper), refused.duals
    if gains is None:
        is_near = refused.violation <= _ALL_BUT * max(refused.scales.rows.max(initial=0.0), np.abs(x).max())
    else:
        is_near = not refused.is_undecided and not (gains.exceed(_ALL_BUT) & np.isfinite(gains.amounts)).any()
    if is_near and (radius > 1e-14 * np.abs(x)).any():
        outcome = solve(
            problem, "auto", replace(settings, start=inside, start_duals=refused.duals, options={"starts": 0})
        )
        if outcome.interrupted:
            raise KeyboardInterrupt
        if outcome.certificate.accepted:
            near = np.clip(outcome.certificate.x, x - radius, x + radius)
            yield np.clip(near, problem.lower, problem.upper), outcome.certificate.duals


def _refusal(problem: Problem, found: Certificate, settings: Settings) -> tuple[Status, str]:
    if found.is_undecided or (found.is_feasible and np.isnan(found.gap)):
        return Status.NOT_EQUILIBRIUM, f"Not verified: {found.fault}"
    message = f"Not {'feasible' if problem.model.is_system else 'an equilibrium'}: {found.fault}"
    if not problem.program.is_explicit:
        return Status.NOT_EQUILIBRIUM, message
    looser = replace(settings, tol=_LOOSER * settings.tol)
    is_coupled = found.is_feasible and (problem.program.row_owner < 0).any()
    if looser.tol < 1e-4 and certify_players(problem, found.x, found.duals, looser).accepted:
        message += f". It passes at --tol {looser.tol:.3g}"
    elif is_coupled and certify_players(problem, found.x, found.duals, settings, normalized=False).accepted:
        message = (
            "This is a generalized equilibrium, but not the normalized one: no player gains within the shared "
            f"constraints, yet no common multipliers support the point. At the nearest ones, {found.fault}"
        )
    return Status.NOT_EQUILIBRIUM, message
