"""A pass that has no rule for a kind of node must say so, rather than guess a value, a slope or a range."""

import numpy as np
import pytest

from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.cvx.translation import Translation
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation
from gamec.compiler.graph.evaluation import Binding, Function, Plan
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.rounding import rounding_errors
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.kinks import lift

ONE, FIRST = np.ones(1), np.zeros(1, dtype=np.intp)


class Plain(g.Node):
    def __init__(self, operand):
        super().__init__(1, [operand])

    def rebuilt(self, change):
        return Plain(change(self.operands[0]))


class OfGroups(g.Grouped):
    def __init__(self, operand):
        super().__init__(1, operand, FIRST)

    def regrouped(self, size, terms, groups, rows):
        return OfGroups(terms)


def in_a_loop(x, node, binding):
    state = g.State(1)
    state.define(type(node)(state.whole).whole)
    return Function(state.whole)(binding, {})


PASSES = {
    "evaluation": lambda x, node, binding: Function(node.whole)(binding, {x: ONE}),
    "loops": in_a_loop,
    "gradient": lambda x, node, binding: gradient([(node.whole, g.filled(1.0, 1))], x),
    "jacobian": lambda x, node, binding: Jacobian([node.whole], [x]),
    "deviation": lambda x, node, binding: Deviation(x, g.Input(1, "w"), FIRST, 1, [(node.whole, FIRST)]),
    "rounding": lambda x, node, binding: rounding_errors(Plan([node]), {x: ONE, node: ONE}, binding),
    "ranges": lambda x, node, binding: Ranges(binding, {x: Interval.point(ONE)}).of(node),
    "kinks": lambda x, node, binding: lift([node.whole], [x]),
    "cvx": lambda x, node, binding: Translation(x, [node.whole], binding, expand=False),
    # The prover, the interval derivatives and the exact algebra read the graph only as an Expansion.
    "expansion": lambda x, node, binding: Expansion([node.whole], x),
    "expansion, later": lambda x, node, binding: Expansion([x.whole], x).adopt(node),
}


@pytest.mark.parametrize("kind", [Plain, OfGroups])
@pytest.mark.parametrize("name", PASSES)
def test_each_pass_refuses_a_node_that_it_does_not_know(name, kind):
    x = g.Input(1, "x")
    with pytest.raises(g.UnknownNode, match=kind.__name__):
        PASSES[name](x, kind(x.whole), Binding(None, {}))
