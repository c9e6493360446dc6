"""F between its kinks. Where only a convex loss's own kinks make F jump, the jumps cannot spoil monotonicity."""

from __future__ import annotations

import numpy as np

from gamec.compiler.classify.facts import Facts
from gamec.compiler.convexity.expansion import TooHard
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.convexity.players import ranges_of
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.structure import has_private_kinks
from gamec.dsl.array_types import Ints
from gamec.dsl.sets import spread

_MATRIX_WORK = 1_000_000  # nonzeros visited before a proof is given up


class _OnPieces(Derivatives):
    """Each kink's slope is held still, at any value that it can take."""

    def _edges(self, node: g.Node, entries: Ints, least: int = 1) -> list[tuple[Ints, g.Operand, Interval | None]]:
        if isinstance(node, g.KinkSlope):
            return []
        if not isinstance(node, g.Kink):
            return super()._edges(node, entries, least)
        rows, terms = spread(node.starts[entries], np.diff(node.starts)[entries])
        return [(rows, node.terms.at(terms), self._ranges.of(g.KinkSlope(node)).at(terms))]


def _norms_only_cost(facts: Facts) -> bool:
    """A norm's slope turns between its kinks too. That adds a semidefinite term if the loss rises with the norm."""
    losses, ranges = facts.program.deviation.outputs[0], ranges_of(facts.problem)
    for node in g.downstream(g.reachable([losses.node]), [facts.program.w], stop=g.Fixed):
        if isinstance(node, g.Kink) and node.kind == "norm":
            level = g.Input(node.size, "norm")
            slopes = gradient([(g.substituted([losses], {node: level.whole})[0], g.filled(1.0, losses.size))], level)
            if not (Ranges(ranges.binding, {**ranges.boxes, level: ranges.of(node)}).take(slopes).lo >= 0).all():
                return False
    return True


def jacobian_on_pieces(facts: Facts) -> Sparse | None:
    """An enclosure for every piece, less semidefinite terms. None unless each kink holds one player's variables."""
    if not (facts.is_sampled and has_private_kinks(facts.problem) and _norms_only_cost(facts)):
        return None
    try:
        found = _OnPieces(facts.field, ranges_of(facts.problem), Allowance(_MATRIX_WORK)).jacobian(
            facts.field.outputs[0]
        )
    except (TooHard, RecursionError):
        return None
    return found.where(facts.is_free[found.rows] & facts.is_free[found.columns])
