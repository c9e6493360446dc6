"""A Jacobian's entries where slopes overflow or underflow on the way to them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gamec.compiler.graph.evaluation import Binding, Values, Widened, needed_wide, watching
from gamec.compiler.graph.wide import Wide, narrow, scaled
from gamec.dsl.array_types import Floats

if TYPE_CHECKING:
    from gamec.compiler.graph.jacobian import Jacobian

_CHAIN = 8  # auxiliaries defined through one another, but for recursions, whose states are doubles anyway
_MODERATE = 64  # bits: an auxiliary with slopes nearer to 1 keeps its unit


def safe_entries(
    jacobian: Jacobian, entries: Callable[[Values, Binding], Floats], values: Values, binding: Binding
) -> Floats:
    """In doubles if they suffice."""
    faults: dict[str, int] = {}
    if jacobian.is_steady or not needed_wide(values):
        with watching(faults, jacobian.is_steep):
            found = entries(values, binding)
        if jacobian.is_steady or not faults:
            return found
    with np.errstate(all="ignore"):
        wide = Wide.of(entries(Widened(values), binding))
        return narrow(_balanced(jacobian, wide) if jacobian.auxiliaries else wide)


def _balanced(jacobian: Jacobian, entries: Wide) -> Wide:
    """Measures each auxiliary in units of its largest slope. Eliminating it gives the same matrix in any unit."""
    (height, width), rows, columns = jacobian.shape, jacobian.rows, jacobian.columns
    defines = (rows >= height) & (rows - height != columns - width) & (entries.mantissa != 0)
    units = np.zeros(jacobian.width)
    for _ in range(_CHAIN):
        largest = np.full(jacobian.width, -np.inf)
        np.maximum.at(largest, rows[defines] - height + width, entries.exponent[defines] + units[columns[defines]])
        units = np.where(np.isfinite(largest) & (np.abs(largest) > _MODERATE), largest, 0.0)
    row_units = np.concatenate([np.zeros(height), units[width:]])
    return scaled(entries.mantissa, entries.exponent + units[columns] - row_units[rows])
