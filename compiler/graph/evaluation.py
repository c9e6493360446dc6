"""Computes the values of graph nodes with NumPy. Inputs may carry leading axes, to evaluate many points at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Table

Values = dict[g.Node, Floats]
Externs = Mapping[str, Callable[..., float]]
_MATRIX_TERMS = 20_000  # from here a matrix product repays building the matrix


class Binding:
    """Numbers for a graph's params, with everything that follows from them alone."""

    def __init__(self, data: Data, externs: Externs) -> None:
        self.data = data
        self.externs = externs
        self.constants: Values = {}
        self.derived: dict[object, Any] = {}  # dropped whenever a param changes

    def replacing(self, given: Mapping[Table, Floats]) -> Binding:
        binding = Binding(self.data.replacing(given), self.externs)
        for node, values in self.constants.items():
            if isinstance(node, g.Constant) and node.params.isdisjoint(given):
                binding.constants[node] = values
        return binding

    def constant(self, node: g.Node) -> Floats:
        if node not in self.constants:
            if isinstance(node, g.Literal):
                return node.values
            if isinstance(node, g.Constant):
                self.constants[node] = self.data.checked(node.expr, node.frame, node.place)
            else:
                with np.errstate(all="ignore"):
                    values = {operand.node: self.constant(operand.node) for operand in node.operands}
                    self.constants[node] = compute(node, values, self)
        return self.constants[node]

    def factors(self, part: g.Part) -> Any:
        """What each term of the part is multiplied by: an array, or one number."""
        if part.coefficient is None:
            return part.scale
        if part not in self.derived:
            values = part.coefficient.take(self.constant(part.coefficient.node))
            self.derived[part] = values if part.scale == 1 else part.scale * values
        return self.derived[part]

    def matrix(self, part: g.Part, size: int) -> tuple[Any, slice]:
        """The part as a matrix on a slice of its source: dense, for BLAS, where every entry is there."""
        if (part, size) not in self.derived:
            columns, factors = part.source.positions, g.widen(self.factors(part), part.source.size)
            low, width = columns.min(), np.ptp(columns) + 1
            if len(columns) >= size * width:
                matrix = np.bincount(part.targets * width + (columns - low), factors, size * width).reshape(size, width)
            else:
                from scipy.sparse import csr_array

                matrix = csr_array((factors, (part.targets, columns - low)), shape=(size, width))
            self.derived[part, size] = matrix, slice(low, low + width)
        return self.derived[part, size]  # type: ignore[no-any-return]


def scatter(values: Floats, target: Ints, size: int) -> Floats:
    """Adds up the last axis by target."""
    values = g.widen(values, len(target))
    if size == 1:
        return values.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]
    if values.ndim == 1:
        return np.bincount(target, values, size).astype(np.float64, copy=False)
    count = math.prod(values.shape[:-1])
    flat = (np.arange(count)[:, None] * size + target).ravel()
    return (
        np.bincount(flat, values.ravel(), count * size).astype(np.float64, copy=False).reshape(*values.shape[:-1], size)
    )


def add_part(part: g.Part, terms: Floats, size: int) -> Floats:
    """The sum of the given terms, by the part's targets."""
    rows = part.distinct_target
    if rows is None:
        return scatter(terms, part.targets, size)
    if part.source.size == size:
        return terms
    total = np.zeros((*terms.shape[:-1], size))
    total[..., rows] = terms
    return total


def _linear(node: g.Linear, values: Values, binding: Binding) -> Floats:
    total: Any = None
    for part in node.parts:
        source = values[part.source.node]
        if part.source.size > _MATRIX_TERMS and node.size > 1 and part.distinct_target is None:
            matrix, columns = binding.matrix(part, node.size)
            source = source[..., columns]
            term = (matrix @ source.reshape(-1, source.shape[-1]).T).T.reshape(*source.shape[:-1], node.size)
        else:
            terms = part.source.pick(source)
            term = add_part(
                part, terms * binding.factors(part) if part.coefficient or part.scale != 1 else terms, node.size
            )
        total = term if total is None else total + term
    return np.zeros(node.size) if total is None else g.widen(total, node.size)


def _kink(node: g.Kink, terms: Floats) -> Floats:
    if node.kind == "abs" or not node.size:
        return np.abs(terms)
    fold = {"max": np.maximum, "min": np.minimum, "norm": np.hypot}[node.kind]
    return fold.reduceat(np.abs(terms) if node.kind == "norm" else terms, node.starts[:-1], axis=-1)


def kink_slopes(kink: g.Kink, value: Floats, terms: Floats) -> Floats:
    if kink.kind == "abs":
        return np.sign(terms)
    value = value[..., kink.groups]
    if kink.kind == "norm":
        return np.where(value == 0, 0.0, terms / value)
    attained = (terms == value).astype(np.float64)
    shares: Floats = attained / scatter(attained, kink.groups, kink.size)[..., kink.groups]
    return shares


def _extern(node: g.Extern, terms: Floats, function: Callable[..., float]) -> Floats:
    """An entry with an undefined argument is undefined, and costs no call."""
    result = np.full((*terms.shape[:-1], node.size), np.nan)
    for *point, entry in np.argwhere(scatter(1.0 * np.isnan(terms), node.groups, node.size) == 0).tolist():
        own = slice(node.starts[entry], node.starts[entry + 1])
        numbers, slots = terms[tuple(point)][own], node.slots[own]
        arguments = [
            numbers[slots == k].reshape(shape) if shape else float(numbers[slots == k][0])
            for k, shape in enumerate(node.signature.shapes)
        ]
        result[(*point, entry)] = function(*arguments)
    return result


def compute(node: g.Node, values: Values, binding: Binding) -> Floats:
    """One node's value from its operands'."""
    if isinstance(node, g.Map):
        return g.widen(node.kernel.tape.run([o.pick(values[o.node]) for o in node.operands])[0], node.size)
    if isinstance(node, g.Linear):
        return _linear(node, values, binding)
    taken = [operand.take(values[operand.node]) for operand in node.operands]
    if isinstance(node, g.Kink):
        return _kink(node, taken[0])
    if isinstance(node, g.KinkSlope):
        return kink_slopes(node.kink, *taken)
    if isinstance(node, g.Extern):
        return _extern(node, taken[0], binding.externs[node.signature.name])
    if isinstance(node, g.Fixed):
        return taken[0]
    raise g.UnknownNode(node)


class Plan:
    """The order in which to compute some nodes. A step is a node, or a Loop of nodes that read each other."""

    def __init__(self, outputs: Iterable[g.Node]) -> None:
        self.nodes = g.reachable(outputs)
        self.constants = [node for node in self.nodes if node.is_constant]
        steps = [node for node in self.nodes if not node.is_constant and not isinstance(node, g.Input)]
        self.steps: Sequence[Any] = steps
        if any(isinstance(node, g.State) for node in steps):
            from gamec.compiler.graph.loops import with_loops

            self.steps = with_loops(steps)

    def run(self, binding: Binding, inputs: Mapping[g.Node, Floats]) -> Values:
        """The value of every node. What is undefined or overflows is NaN or infinite, and raises nothing."""
        if self not in binding.derived:
            binding.derived[self] = {node: binding.constant(node) for node in self.constants}
        values = {**binding.derived[self], **inputs}
        if not self.steps:
            return values
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for step in self.steps:
                if isinstance(step, g.Node):
                    values[step] = compute(step, values, binding)
                else:
                    step.run(values, binding)
        return values


class Function:
    """One operand as a function of the graph's inputs."""

    def __init__(self, output: g.Operand) -> None:
        self.output = output
        self.plan = Plan([output.node])

    def __call__(self, binding: Binding, inputs: Mapping[g.Node, Floats]) -> Floats:
        value = self.output.take(self.plan.run(binding, inputs)[self.output.node])
        batch = max((np.shape(array)[:-1] for array in inputs.values()), key=len, default=())
        return np.broadcast_to(value, (*batch, self.output.size)) if value.shape[:-1] != batch else value
