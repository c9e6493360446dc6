"""Joins the pieces of an enumeration into connected sets of solutions, and picks a few points of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gamec.backends.exact.enumeration import Enumeration, Piece, touch
from gamec.backends.exact.polyhedra import Exact, rank
from gamec.dsl.array_types import Floats

_PROBED_COORDINATES = 3


@dataclass(eq=False)
class Component:
    """`dimension` counts strategies alone: a point whose multipliers are not unique is one equilibrium."""

    dimension: int
    points: list[Floats]  # of z
    pieces: list[Piece]


def add_piece(components: list[Component], enumeration: Enumeration, piece: Piece) -> None:
    """The list is valid after each call, so that an enumeration may stop anywhere."""
    polyhedron = piece.polyhedron
    polyhedron.tighten()
    dimension = rank(polyhedron.table[: enumeration.strategies, 1:])
    points = list(_landmarks(enumeration, piece)) if dimension else [polyhedron.point(enumeration.dimension)]
    new = Component(dimension, [enumeration.point(t) for t in points], [piece])
    joined = [old for old in components if _meet(old, new, enumeration.system.problem.size)]
    for old in reversed(joined):
        new = Component(max(old.dimension, new.dimension), old.points + new.points, old.pieces + new.pieces)
    components[:] = [*(old for old in components if old not in joined), new]


def _meet(old: Component, new: Component, size: int) -> bool:
    if not old.dimension and not new.dimension:
        return bool((old.points[0][:size] == new.points[0][:size]).all())
    return any(touch(piece, new.pieces[0]) for piece in old.pieces)


def _landmarks(enumeration: Enumeration, piece: Piece) -> Iterator[Exact]:
    """Where a few strategies are least and greatest, and the mean of those points."""
    polyhedron, count, ends = piece.polyhedron, enumeration.dimension, []
    varying = np.flatnonzero(polyhedron.table[: enumeration.strategies, 1:].astype(bool).any(axis=1))
    for row in varying[:: -(-len(varying) // _PROBED_COORDINATES)].tolist():
        for sign in (-1, 1):
            ray, end = polyhedron.climb(row, sign), polyhedron.point(count)
            if ray is not None:
                end = end + ray[:count] * (max(1, abs(end[row])) / Fraction(abs(ray[row])))
            ends.append(end)
    yield from ends
    distinct = {tuple(end) for end in ends}
    yield np.array([sum(column) / len(distinct) for column in zip(*distinct, strict=True)], dtype=object)
