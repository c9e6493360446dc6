"""Best responses cycle where players enter and leave in turn. Newton's method then tries each set of those who stay."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.mcp.complementarity import Complementarity
from gamec.backends.mcp.local import solve_within
from gamec.dsl.array_types import Floats

_MOST_FACES = 64  # an eighth as many where each costs a certificate
_MOST_VARIABLES = 200
_FACE_STEPS = 25
_PLAIN_GAIN = 1e-6  # of a payoff: no tolerance excuses it


def on_faces(run: Run, seen: Floats) -> Iterator[Iterate]:
    """`seen` holds the points that best responses passed through. Each variable starts from its latest value."""
    problem, duals = run.problem, np.zeros(run.problem.rows)
    is_inside = (problem.lower < seen) & (seen < problem.upper)
    switching = np.flatnonzero(is_inside.any(axis=0) & ~is_inside.all(axis=0))
    latest = (len(seen) - 1 - np.argmax(chosen[::-1], axis=0) for chosen in (~is_inside, is_inside))
    bound, inside = (seen[rounds, np.arange(problem.size)] for rounds in latest)
    most = _MOST_FACES // 8 if problem.rows else _MOST_FACES
    if len(switching) > np.log2(most):
        patterns = run.rng.random((most, len(switching))) < is_inside[:, switching].mean(axis=0)
    else:
        patterns = np.array(list(product((True, False), repeat=len(switching))))
    for pattern in patterns if len(switching) and problem.size <= _MOST_VARIABLES else ():
        is_held = np.isin(np.arange(problem.size), switching[~pattern])
        system, x = Complementarity.of_game(problem.holding(bound, is_held)), np.where(is_held, bound, inside)
        system.least_units = np.where(inside != 0, np.abs(inside), system.least_units)
        if not (start := system.start_at(x, duals)):
            continue
        point, is_solved = solve_within(system, start, _FACE_STEPS, rounds=2)
        x, multipliers = system.split(point)
        # Without rows, the moves that were seen refute most faces at a fraction of a certificate's cost.
        losses = problem.losses(x, multipliers)
        gains = losses - np.fmin.reduce(problem.deviation_losses(x, np.vstack([seen, bound]), multipliers))
        if is_solved and (problem.rows or not (gains > _PLAIN_GAIN * np.abs(losses)).any()):
            run.tried.append("Newton on the faces that best responses visited")
            yield Iterate(x, multipliers, check=True)
