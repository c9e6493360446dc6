"""Sends a model to the solver and the certificate for its kind."""

from __future__ import annotations

from gamec.backends.certify.certificate import certify
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.driver import Certifier, Observer, Outcome, drive
from gamec.backends.methods.running import begin, run_method
from gamec.compiler.problem.problem import Problem
from gamec.grammar.deadline import OutOfTime, time_limit
from gamec.grammar.errors import GameError


def solve(problem: Problem, name: str, settings: Settings, observer: Observer | None = None) -> Outcome:
    """Runs one method. The observer sees the start as iteration 0, if the method yields it, and then each step."""
    with time_limit(settings.time_limit):
        run = Run(problem, settings)
        try:
            return _by_kind(problem, name, settings, observer)
        except OutOfTime:  # before the method's first step: the driver reports the start, with nothing known of it
            return drive(run, name, iter(()), 0, certify)


def require_supported(problem: Problem) -> None:
    program = problem.program
    if (problem.is_discrete.any() or program.has_jumps) and (program.has_externs or program.semi_infinite):
        message = "whole numbers and conditions on variables do not go with externs or infinite constraints"
        raise GameError(message, file=problem.model.file)


def _by_kind(problem: Problem, name: str, settings: Settings, observer: Observer | None) -> Outcome:
    if name == "auto":
        require_supported(problem)
    if problem.program.is_staged:
        from gamec.backends.stages.solver import solve_stages

        return solve_stages(begin(problem, name, settings), observer)
    return run_method(problem, name, settings, observer)


def certifier(problem: Problem) -> Certifier:
    require_supported(problem)
    if problem.program.is_staged:
        from gamec.backends.stages.certify.certificate import certify_stages

        return certify_stages
    return certify
