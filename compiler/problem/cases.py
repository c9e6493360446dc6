"""The players' own problems within one case: each comparison is given, and a move must stay on its side of it."""

from __future__ import annotations

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Values
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.kernels import argument
from gamec.compiler.problem.blocks import blocks_of
from gamec.compiler.problem.conditions import Conditions
from gamec.compiler.problem.program import Program
from gamec.dsl.array_types import Bools, Floats


class CaseResponses:
    """Like `Responses.conditions`, with one more row for each of the blocks' flags, after those of the pairs."""

    def __init__(self, program: Program) -> None:
        responses, self._blocks = program.responses, blocks_of(program)
        count, nodes = self._blocks.flags.size, g.reachable([self._blocks.flags.node])
        moving = g.downstream(nodes, [program.w])
        self._given = {n: g.Input(n.size, "flag") for n in nodes if isinstance(n, g.Comparison) and n in moving}
        self._signs = g.Input(count, "side")
        losses, rows, left, right = g.substituted(
            [responses.losses, responses.constraints, *self._blocks.sides],
            {node: given.whole for node, given in self._given.items()},
        )
        sign, a, b = map(argument, range(3))
        rows = g.stacked([rows, g.mapped(sign * (a - b), [self._signs.whole, left, right], count)])
        multipliers = g.Input(rows.size, "multipliers")
        slopes = gradient([(losses, g.filled(1.0, losses.size)), (rows, multipliers.whole)], program.w)
        self.conditions = Conditions(program.w, multipliers, losses, slopes, rows)

    def case_of(self, values: Values) -> tuple[dict[g.Node, Floats], Bools]:
        """The inputs that fix the case of a point, from the blocks' plan there, and which new rows are equalities."""
        flags, left, right = (o.take(values[o.node]) for o in (self._blocks.flags, *self._blocks.sides))
        is_tie = self._blocks.operators == "=="
        signs = np.where(np.where(is_tie, left < right, flags == 1), 1.0, -1.0)
        return {self._signs: signs, **{given: values[node] for node, given in self._given.items()}}, is_tie & (
            flags == 1
        )


def case_responses(program: Program) -> CaseResponses:
    if "case responses" not in program.cache:
        program.cache["case responses"] = CaseResponses(program)
    found: CaseResponses = program.cache["case responses"]
    return found
