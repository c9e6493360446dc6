"""Lists the integer and label indices of an infinite constraint, with each countable one cut to a prefix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.dsl import terms as t
from gamec.dsl.array_types import Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Constraint, Frame
from gamec.dsl.scope import located
from gamec.dsl.sets import check_size
from gamec.grammar.errors import GameError

_FAR = np.unique(np.round(np.logspace(1, 12, 89)).astype(np.intp))


@dataclass
class Members:
    frame: Frame
    origins: Ints  # which of the constraint's finite rows each belongs to
    depths: Ints  # the length of the shortest prefix that holds it
    prefix: int


class Unlisted:
    def __init__(self, data: Data, constraint: Constraint) -> None:
        self._data, self._constraint = data, constraint
        self.countable = [clause.args[0] for clause in constraint.semi_infinite if isinstance(clause, t.Countable)]
        ranges = [
            n for part in (constraint.expr, *constraint.semi_infinite) for n in t.walk(part) if isinstance(n, t.Between)
        ]
        if any(index.is_continuous for clause in ranges for index in t.free_indices(clause)):
            raise GameError(
                "the ends of a range cannot depend on an index that runs over an interval", constraint.place
            )
        # The work grows like this power of the prefix: a sum over 1..k adds one.
        self.growth = len(self.countable) + any(not t.free_indices(r).isdisjoint(self.countable) for r in ranges)

    def members(self, prefix: int, far: bool) -> Members:
        """With `far`, also some scattered members beyond the prefix, which show where the family tends."""
        steps = np.concatenate([np.arange(prefix), _FAR[prefix < _FAR] - 1 if far else _FAR[:0]])
        frame = self._constraint.frame
        origins, depths = np.arange(frame.size), np.zeros(frame.size, dtype=np.intp)
        with located(self._constraint.place), np.errstate(all="ignore"):
            for clause in self._constraint.semi_infinite:
                if isinstance(clause, t.Countable):
                    first = self._data.checked(clause.args[1], frame, self._constraint.place)
                    if not (np.isfinite(first) & (first == np.floor(first))).all():
                        raise GameError("a countable family must start at a whole number")
                    check_size(frame.size * len(steps))
                    parents, added = np.repeat(np.arange(frame.size), len(steps)), np.tile(steps, frame.size)
                    frame = frame.take(parents)
                    frame.columns[clause.args[0]] = first[parents] + added
                    origins, depths = origins[parents], np.maximum(depths[parents], added + 1)
                elif not isinstance(clause, t.Continuum):
                    frame, parents = self._data.expand(frame, [clause])
                    origins, depths = origins[parents], depths[parents]
        return Members(frame, origins, depths, prefix)
