"""Runs a named method on a game in which all players move at once."""

from __future__ import annotations

from gamec.backends.certify.certificate import certify
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings, read_options
from gamec.backends.driver import EXACT_METHODS, Observer, Outcome, drive
from gamec.backends.methods import registry
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError


def begin(problem: Problem, name: str, settings: Settings) -> Run:
    """A run of the method, if it takes this model and these options."""
    run = Run(problem, settings, read_options(name, registry.load(name).OPTIONS, settings.options))
    assessment = registry.assess(name, problem)
    if not assessment.applies:
        others = ", ".join(registry.applicable(problem))
        raise GameError(
            f"{name} cannot take this model: {assessment.reason}. These can: {others}", file=problem.model.file
        )
    if not assessment.guaranteed and name not in EXACT_METHODS:
        run.warnings.append(f"the convergence theorem of {name} does not cover this model: {assessment.reason}")
    return run


def run_method(problem: Problem, name: str, settings: Settings, observer: Observer | None = None) -> Outcome:
    run, method = begin(problem, name, settings), registry.load(name)
    return drive(run, name, method.iterate(run), method.MAX_ITER, certify, observer)
