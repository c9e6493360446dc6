"""Many sparse linear equations, factorized once: each projection on them then costs one solve."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import block_array, diags_array, eye_array

from gamec.backends.mcp.linear import Factors, Pattern
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

_REFINEMENTS = 4  # take out the regularisation that lets dependent equations be factorized
_ACROSS = 1e-9  # a normal with no larger share along the equations is one of theirs


class Flat:
    """The points with matrix @ z = levels. Distance is in `units`, and a variable with a unit of 0 stays."""

    def __init__(self, matrix: Any, levels: Floats, units: Floats) -> None:
        scaled = matrix @ diags_array(units)
        sizes = np.sqrt(scaled.power(2).sum(axis=1))
        self._shrink = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        self._matrix, self._levels, self._units = matrix, levels, units
        scaled = diags_array(self._shrink) @ scaled
        whole = block_array([[eye_array(len(units)), scaled.T], [-scaled, None]], format="coo")
        size, (rows, columns) = whole.shape[0], (each.astype(np.intp) for each in whole.coords)
        system = Pattern(size, rows, columns, np.arange(size) < len(units)).matrix(whole.data)
        self._factors = Factors(system, np.zeros(size), 1.0, np.zeros(size, dtype=bool))

    def _nearest_move(self, target: Floats, residual: Floats) -> Floats:
        check_time()
        return self._factors.solve(np.concatenate([target, residual]), _REFINEMENTS)[: len(target)]

    def nearest(self, z: Floats) -> Floats:
        return z + self._units * self._nearest_move(0 * z, self._shrink * (self._matrix @ z - self._levels))

    def along(self, normals: Floats) -> Floats:
        """In the units, each normal's part that lies along the equations."""
        rows = normals * self._units
        for row in rows:
            part = self._nearest_move(row, 0 * self._levels)
            row[:] = part if np.linalg.norm(part) > _ACROSS * np.linalg.norm(row) else 0.0
        return rows
