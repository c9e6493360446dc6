"""Runs a named method on a game in which all players move at once."""

from __future__ import annotations

from collections.abc import Iterator

from gamec.backends.certify.certificate import certify
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Settings, read_options
from gamec.backends.driver import Observer, Outcome, drive
from gamec.backends.methods import registry
from gamec.compiler.cvx.piece import SubproblemError
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError

_CLAIM_NO_THEOREM = ("auto", "newton")


def begin(problem: Problem, name: str, settings: Settings) -> Run:
    """A run of the method, if it takes this model and these options."""
    run = Run(problem, settings, read_options(name, registry.load(name).OPTIONS, settings.options))
    assessment = registry.assess(name, problem)
    if not assessment.applies:
        others = ", ".join(other for other in registry.METHODS if registry.assess(other, problem).applies)
        advice = f"These can: {others}" if others else "No method can"
        raise GameError(f"{name} cannot take this model: {assessment.reason}. {advice}", file=problem.model.file)
    if not assessment.guaranteed and name not in _CLAIM_NO_THEOREM:
        run.warnings.append(f"the convergence theorem of {name} does not cover this model: {assessment.reason}")
    if assessment.slowness:
        run.is_slow = True
        run.warnings.append(f"{name} may be too slow: {assessment.slowness}")
    run.engines.insists_on_cvxpy = run.options.get("engine") == "cvxpy"
    return run


def run_method(problem: Problem, name: str, settings: Settings, observer: Observer | None = None) -> Outcome:
    run, method = begin(problem, name, settings), registry.load(name)
    outcome = drive(run, name, _guarded(run, method.iterate(run)), method.MAX_ITER, certify, observer)
    if "engine" in method.OPTIONS and (run.engines.counts or run.engines.insists_on_cvxpy):
        outcome.certificate.extras = {**outcome.certificate.extras, "engines": dict(run.engines.counts)}
        outcome.message += f" {run.engines}."
    return outcome


def _guarded(run: Run, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """Ends the run where a subproblem has no solution. The last point is certified first, which may show why."""
    last = None
    try:
        for last in iterates:
            yield last
    except SubproblemError as error:
        yield Iterate(last.x if last else run.start, last.duals if last else None, check=True, is_step=False)
        raise Stop(str(error)) from None
