"""The method of Vasiliev, Artemyeva and Antipin, "Regularized differential extraproximal method"."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.engines import ENGINE
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.settings import Option
from gamec.backends.methods.extraproximal.flow import INTEGRATORS, flow_unless_plain
from gamec.backends.methods.extraproximal.steps import Proximal, form_of
from gamec.backends.methods.stepping.common import Watch, start_in_domain
from gamec.backends.methods.stepping.conditioning import predicted_rate, with_slowness
from gamec.backends.methods.stepping.predictor_corrector import follow
from gamec.backends.methods.stepping.theory import covered, doubt, doubt_about_sets, is_affine_and_monotone
from gamec.compiler.classify.classification import classify
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError

SUMMARY = "predictor-corrector proximal steps, for saddle games; takes kinks, and finds the least-norm equilibrium"
OPTIONS = {
    "variant": Option("symmetric", "which unknowns are predicted", choices=("symmetric", "primal", "dual")),
    "integrator": Option("euler", "Euler's method, or an adaptive scheme of scipy.integrate", choices=INTEGRATORS),
    "dt": Option(1.0, "the time step of Euler's method", low=1e-6, high=1.0),
    "step": Option(None, "a constant β in the model's own units, in place of backtracking", float, is_open=True),
    "normal": Option(False, "find the equilibrium of least norm, by Tikhonov's regularisation"),
    "noise": Option(0.0, "the data's error δ: regularise, and stop at t(δ)"),
    "schedule": Option("staged", "α falls tenfold in stages, or as (t + 1)^-decay", choices=("staged", "printed")),
    "alpha": Option(None, "the first α, in the model's own units", float, is_open=True),
    "decay": Option(0.5, "the exponent of the printed schedule", high=1.0, is_open=True),
    "engine": ENGINE,
}
MAX_ITER = 20_000
_COVERED = {
    "separable": "it is a convex saddle game",
    "zero-sum": "the game is zero-sum and concave-convex",
    "potential": "the game has a convex potential",
    "general": "the game is concave and Φ is skew-symmetric",
}
_WEAKER = "the game is concave and meets Antipin's condition (3.3)"


def assess(problem: Problem) -> Assessment:
    found, form = classify(problem), form_of(problem)
    reason = doubt_about_sets(problem)
    if reason and form == "separable" and is_affine_and_monotone(problem):
        reason = None
    elif not reason and not found.concave:
        reason = doubt(found.concave, "a player's own problem", "convex")
    elif not reason and form == "general" and not found.skew_at_equilibria:
        reason = "no convex potential was found, " + doubt(found.skew_symmetric, "Φ", "skew-symmetric")
        reason += ", and Antipin's weaker condition (3.3) is not proved"
    if reason:
        return Assessment(True, False, reason)
    reason = _WEAKER if form == "general" and not found.skew_symmetric else _COVERED[form]
    is_explicit = form in ("general", "zero-sum") and not problem.program.has_kinks  # in the rivals' strategies
    return with_slowness(covered(problem, reason), problem, predicted_rate if is_explicit else None, MAX_ITER)


def iterate(run: Run) -> Iterator[Iterate]:
    options, given = run.options, run.settings.options
    is_regularised = bool(options["normal"] or options["noise"])
    for name, needs, has_effect in (
        ("dt", "integrator=euler", options["integrator"] == "euler"),
        ("schedule", "normal=true or noise", is_regularised),
        ("alpha", "normal=true or noise", is_regularised),
        ("decay", "schedule=printed", options["schedule"] == "printed"),
    ):
        if name in given and not has_effect:
            raise GameError(f"the option {name} has no effect without {needs}")
    process = Proximal(run)
    # Weights would change which equilibrium is the least, and could spoil the property that the theorem rests on.
    if is_regularised or assess(run.problem).guaranteed:
        process.weights = np.ones(run.problem.players)
    u = process.first(start_in_domain(run, run.problem.project))
    yield process.as_iterate(u, is_step=False)
    if is_regularised:
        from gamec.backends.methods.extraproximal.normal import Regulariser

        regulariser = Regulariser(process, u)
        yield from regulariser.staged(u) if run.options["schedule"] == "staged" else regulariser.printed(u)
    else:
        yield from follow(process, u, Watch(run, patience=300), flow_unless_plain(process))
