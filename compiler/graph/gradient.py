"""Reverse-mode differentiation from graph to graph, so that a gradient can itself be differentiated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.branches import Liveness
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.grammar.errors import GameError


def product(left: Operand, right: Operand) -> Operand:
    return g.mapped(argument(0) * argument(1), [left, right], left.size)


def gradient(
    terms: Sequence[tuple[Operand, Operand]], by: g.Input, origin: Mapping[g.Node, Operand] | None = None
) -> Operand:
    """The gradient of the sum of weight * value over the (value, weight) pairs, with the weights held still.

    With `origin`, the result reads each node's original in its place: the gradient of Φ(v, ·) at w = v.
    """
    nodes = g.reachable(value.node for value, _ in terms)
    varying = g.downstream(nodes, [by], stop=(g.Fixed, g.Comparison))
    incoming: dict[g.Node, list[Part]] = {}

    def send(to: Operand, part: Part) -> None:
        if to.node in varying:
            part.target = to.index
            incoming.setdefault(to.node, []).append(part)

    def read(operand: Operand) -> Operand:
        return origin[operand.node].at(operand.index) if origin and operand.node in origin else operand

    live = Liveness([value for value, _ in terms], read)
    for value, weight in terms:
        send(value, Part(weight))
    costates = {node: g.State(node.size) for node in nodes if isinstance(node, g.State) and node in varying}
    for state, costate in costates.items():
        send(state.operands[0], Part(costate.whole))
    for node in reversed(nodes):
        if node is by or (node not in incoming and node not in costates):
            continue
        adjoint = g.summed(node.size, incoming.pop(node, []))
        if isinstance(node, g.State):
            costates[node].define(adjoint)
        elif isinstance(node, g.Linear):
            for part in node.parts:
                send(part.source, Part(adjoint.at(part.target), None, part.coefficient, part.scale))
        elif isinstance(node, g.Map):
            operands = [*map(read, node.operands), adjoint]
            moving = [k for k, operand in enumerate(node.operands) if operand.node in varying]
            for k, slope in zip(moving, node.kernel.slopes_by(moving), strict=True):
                if slope.is_Number:
                    send(node.operands[k], Part(adjoint, scale=float(slope)))
                else:
                    carried = g.mapped(slope * argument(node.kernel.arity), operands, node.size)
                    send(node.operands[k], Part(live.guard(node, carried)))
        elif isinstance(node, g.Select):
            (flag, then, otherwise), zeros = node.operands, g.filled(0.0, node.size)
            send(then, Part(live.guard(node, g.Select(read(flag), adjoint, zeros).whole)))
            send(otherwise, Part(live.guard(node, g.Select(read(flag), zeros, adjoint).whole)))
        elif isinstance(node, g.Kink):
            kink = g.Kink(node.kind, node.size, read(node.terms), node.groups) if origin else node
            carried = product(adjoint.at(node.groups), g.KinkSlope(kink).whole)
            send(node.terms, Part(live.guard(node, carried, node.groups)))
        elif isinstance(node, g.Extern):
            raise GameError(f"'{node.signature.name}' is a black box and has no derivative", node.signature.place)
        elif not isinstance(node, g.KinkSlope) or node.kink.kind == "norm":  # the others' slopes are piecewise constant
            raise g.UnknownNode(node)
    return g.summed(by.size, incoming.get(by, []))
