"""The projection on the cuts of a large system, where they are too many to hold as dense rows."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.core.starts import central_point
from gamec.backends.methods.fejer.cuts import Tangents
from gamec.backends.methods.fejer.projection import Empty
from gamec.backends.subproblems.quadratic import sparse_shortest_move
from gamec.compiler.convexity.players import affine_rows
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_IRRELEVANT = 1e9  # times the deepest violation: a cut so far off only spoils the solver's scaling


class SparseCuts:
    """The bounds and the linear rows for good, and the other rows' tangents from the last `memory` steps."""

    def __init__(self, problem: Problem, memory: int, engines: Engines) -> None:
        from scipy.sparse import eye_array, vstack

        self._engines = engines
        self._problem, self._is_kept = problem, affine_rows(problem).copy()
        for constraint in problem.program.semi_infinite:
            self._is_kept[constraint.dual.span] = False
        x, rows = central_point(problem), np.flatnonzero(self._is_kept)
        normals, limits = problem.constraint_matrix(x)[rows], -problem.constraints(0 * x)[rows]
        equations, identity = np.flatnonzero(problem.program.is_equality[rows]), eye_array(problem.size, format="csr")
        self._equations = normals[equations], limits[equations]
        others = np.flatnonzero(~problem.program.is_equality[rows])
        self._linear = (
            vstack([normals[others], identity, -identity], format="csr"),
            np.concatenate([limits[others], problem.upper, -problem.lower]),
        )
        self._recent: deque[tuple[Any, Floats]] = deque(maxlen=memory)

    def nearest(self, x: Floats, found: Tangents) -> Floats:
        from scipy.sparse import diags_array, vstack

        found = found[np.flatnonzero(~self._is_kept[found.rows])]
        self._recent.append((found.normals, found.normals @ x - found.values))
        parts = [self._equations, self._linear, *self._recent]
        normals, limits = vstack([part[0] for part in parts], format="csr"), np.concatenate([part[1] for part in parts])
        is_equation = np.arange(len(limits)) < len(self._equations[1])
        sizes = np.maximum(np.sqrt(normals.power(2).sum(axis=1)), 1e-300)
        slacks = (limits - normals @ x + 8 * EPSILON * (abs(normals) @ np.abs(x)) * ~is_equation) / sizes
        scale = np.where(is_equation, np.abs(slacks), -slacks).max()
        if not scale > 0:
            return x
        near = np.flatnonzero(slacks < _IRRELEVANT * scale)
        rows = (diags_array(1 / sizes) @ normals)[near]
        if (move := sparse_shortest_move(rows, slacks[near] / scale, int(is_equation.sum()), self._engines)) is None:
            raise Empty
        return self._problem.project(x + scale * move)
