"""Rewrites each kink as complementarity, so that Newton's method sees only smooth equations.

t = max(a_k) becomes  theta_k >= 0 _|_ t - a_k >= 0,  sum(theta) = 1,  where theta is the subgradient.
t = norm(u) becomes  t y = u,  t >= 0 _|_ 1 - |y|^2 >= 0,  where y is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.branches import Liveness
from gamec.compiler.graph.evaluation import scatter
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Floats

_SMOOTH = (
    g.Input | g.Map | g.Linear | g.Fixed | g.State | g.Extern | g.Comparison | g.Select
)  # as far as is known, and between jumps


class LiftedKink:
    def __init__(self, kink: g.Kink) -> None:
        self.kink = kink
        count = kink.terms.size
        self._sign = -1.0 if kink.kind == "min" else 1.0
        self.groups = np.tile(kink.groups, 2) if kink.kind == "abs" else kink.groups
        self.level = g.Input(kink.size, "level")
        self.shares = g.Input(len(self.groups), "shares")
        self.slope = self.shares.whole
        if kink.kind == "abs":
            up, down = (self.shares.whole.at(np.arange(start, start + count)) for start in (0, count))
            self.slope = g.summed(count, [Part(up), Part(down, scale=-1.0)])
        is_norm = kink.kind == "norm"
        self.lower = np.repeat([0.0, -np.inf] if is_norm else [-np.inf, 0.0], [kink.size, self.shares.size])

    def equations(self) -> list[Operand]:
        """The rows that pair with `level` and with `shares`."""
        kink, shares, level = self.kink, self.shares.whole, self.level.whole.at(self.groups)
        a, b, c = map(argument, range(3))
        ones = g.filled(1.0, kink.size)
        if kink.kind == "norm":
            squares = Part(g.mapped(a**2, [shares], shares.size), self.groups, scale=-1.0)
            return [
                g.summed(kink.size, [Part(ones), squares]),
                g.mapped(a * b - c, [level, shares, kink.terms], shares.size),
            ]
        terms = g.stacked([kink.terms, g.mapped(-a, [kink.terms], kink.size)]) if kink.kind == "abs" else kink.terms
        total = g.summed(kink.size, [Part(ones, scale=self._sign), Part(shares, self.groups, scale=-self._sign)])
        return [total, g.mapped(int(self._sign) * (a - b), [level, terms], shares.size)]

    def exact(self, value: Floats, terms: Floats, shares: Floats | None, closeness: Floats | float) -> Floats:
        """The true level, with the true subgradient that is nearest to `shares`, where terms within `closeness` tie."""
        groups, size = self.groups, self.kink.size
        if self.kink.kind == "norm":
            shares = np.zeros(len(groups)) if shares is None else shares
            inside = shares / np.maximum(1.0, np.sqrt(scatter(shares**2, groups, size)))[groups]
            return np.concatenate([value, np.where((value > closeness)[groups], terms / value[groups], inside)])
        terms = np.concatenate([terms, -terms]) if self.kink.kind == "abs" else terms
        attained = np.abs(terms - value[groups]) <= np.broadcast_to(closeness, size)[groups]
        kept = np.where(attained, 1.0 if shares is None else np.maximum(shares, 0.0) + 1e-300, 0.0)
        return np.concatenate([value, kept / scatter(kept, groups, size)[groups]])


def lift(outputs: Sequence[Operand], unknowns: Sequence[g.Input]) -> tuple[list[Operand], list[LiftedKink]]:
    """The outputs in terms of new unknowns, followed by two blocks of equations for each kink."""
    nodes = g.reachable(output.node for output in outputs)
    varying = g.downstream(nodes, unknowns)
    live = Liveness(outputs)
    lifted = {node: LiftedKink(live.defined(node)) for node in nodes if isinstance(node, g.Kink) and node in varying}
    replacements: dict[g.Node, Operand] = {kink: own.level.whole for kink, own in lifted.items()}
    for node in nodes:
        if isinstance(node, g.KinkSlope) and node.kink in lifted:
            replacements[node] = lifted[node.kink].slope
        elif node in varying and not isinstance(node, _SMOOTH | g.Kink | g.KinkSlope):
            raise g.UnknownNode(node)
    equations = [row for own in lifted.values() for row in own.equations()]
    return g.substituted([*outputs, *equations], replacements) if lifted else list(outputs), list(lifted.values())
