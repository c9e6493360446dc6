"""Computes the values of graph nodes with NumPy. Inputs may carry leading axes, to evaluate many points at once.

Overflow is not a value. A step in which doubles overflow or underflow is done again in Wide numbers, and so are the
steps that read it, until the results fit in doubles again. The graph itself keeps the formula as it was written.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.wide import Wide, concatenate, narrow
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Table
from gamec.grammar.deadline import check_time

Values = dict[g.Node, Floats]
Externs = Mapping[str, Callable[..., float]]
COMPARISONS = {"<": np.less, "<=": np.less_equal, "==": np.equal}
_MATRIX_TERMS = 20_000  # from here a matrix product repays building the matrix
_CANCELLED = 1e-4  # of a sum: a smaller remainder has lost too many digits to the subtraction


class Computed(dict[g.Node, Floats]):
    """Values as doubles. `wide` also has those that doubles cannot hold, and is None if doubles did all the work."""

    wide: dict[g.Node, Wide] | None = None


class Widened(dict[g.Node, Any]):
    """A view of values in which all but the constants are Wide."""

    def __init__(self, values: Values) -> None:
        super().__init__(getattr(values, "wide", None) or {})
        self._values = values

    def __missing__(self, node: g.Node) -> Any:
        self[node] = self._values[node] if node.is_constant else Wide.of(self._values[node])
        return self[node]


def needed_wide(values: Values) -> bool:
    return getattr(values, "wide", None) is not None


def watching(faults: dict[str, int], underflow: bool) -> np.errstate:
    """Notes overflows in `faults`, and underflows if asked. Nothing warns or raises."""
    under: Any = "call" if underflow else "ignore"
    return np.errstate(over="call", under=under, invalid="ignore", divide="ignore", call=faults.__setitem__)


def is_steep(nodes: Iterable[g.Node]) -> bool:
    """Whether ordinary inputs can underflow. Elsewhere an underflow is a vanishing term, and not worth a second run."""
    return any(isinstance(node, g.Map) and not node.is_constant and node.kernel.is_steep for node in nodes)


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
    if isinstance(values, Wide):
        return values.summed(target, size)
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
    if isinstance(terms, Wide):
        return terms.summed(part.targets, size)
    total = np.zeros((*terms.shape[:-1], size))
    total[..., rows] = terms
    return total


def _linear(node: g.Linear, values: Values, binding: Binding) -> Floats:
    total: Any = None
    for part in node.parts:
        source = values[part.source.node]
        # Only slopes, along many directions from many points, have three axes. Values must not depend on their batch.
        copies = math.prod(source.shape[:-1]) if len(source.shape) > 2 else 1
        is_long = copies * part.source.size > _MATRIX_TERMS and node.size > 1
        if is_long and part.distinct_target is None and not isinstance(source, Wide):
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


def selected(flag: Floats, then: Floats, otherwise: Floats) -> Floats:
    return np.where(flag == 0, otherwise, np.where(np.isnan(flag), np.nan, then))


def compute(node: g.Node, values: Values, binding: Binding) -> Floats:
    """One node's value from its operands'."""
    check_time()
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
        return _extern(node, narrow(taken[0]), binding.externs[node.signature.name])
    if isinstance(node, g.Fixed):
        return taken[0]
    if isinstance(node, g.Comparison):
        left, right = taken
        return np.where(np.isnan(left) | np.isnan(right), np.nan, COMPARISONS[node.operator](left, right))
    if isinstance(node, g.Select):
        return selected(*taken)
    raise g.UnknownNode(node)


def _cancelled(node: g.Remainder, rest: Floats, values: Values) -> Any:
    total = node.parts[0].source
    return isinstance(total.node, g.Linear) and np.abs(rest) < _CANCELLED * np.abs(total.take(values[total.node]))


def _terms(operand: g.Operand, at: tuple[int, ...], values: Values, binding: Binding, sources: set[g.Node]) -> Wide:
    """What adds up to the operand's entry at[-1], at the point at[:-1]. An entry of `sources` is one term."""
    node, entry, pieces = operand.node, operand.positions[at[-1]], []
    is_sum = isinstance(node, g.Linear) and node not in sources
    for part in node.parts if isinstance(node, g.Linear) and is_sum else [g.Part(node.whole)]:
        source = Wide.of(part.source.take(values[part.source.node]) * binding.factors(part))
        pieces.append(source[(*at[len(at) - len(source.shape) : -1], part.targets == entry)])
    return concatenate(pieces)


def _remainder(node: g.Remainder, rest: Wide, values: Values, binding: Binding) -> Wide:
    """Where the terms taken away dwarf the others, adds those others up instead."""
    (total, some), rest = (part.source for part in node.parts), Wide(rest.mantissa.copy(), rest.exponent.copy())
    for at in map(tuple, np.argwhere(_cancelled(node, rest, values))):  # type: ignore[arg-type]
        terms = _terms(total, at, values, binding, set())
        own = _terms(some, at, values, binding, {operand.node for operand in total.node.operands})
        is_kept = np.ones(terms.size, dtype=bool)
        for k in range(own.size):
            is_kept[np.flatnonzero(is_kept & (terms == own[k]))[:1]] = False
        if (~is_kept).sum() == own.size:
            others = terms[is_kept].summed(np.zeros(is_kept.sum(), dtype=np.intp), 1)
            rest.mantissa[at], rest.exponent[at] = others.mantissa[0], others.exponent[0]
    return rest


def _is_spoilt(node: g.Linear, values: Values) -> bool:
    """Long sums do not report their overflow, and a subtraction does not report its loss of digits."""
    if isinstance(node, g.Remainder) and np.any(_cancelled(node, values[node], values)):
        return True
    return bool(np.isinf(values[node]).any())


def _compute_wide(node: g.Node, values: Computed, binding: Binding) -> None:
    widened = Widened(values)
    with np.errstate(all="ignore"):
        found = Wide.of(compute(node, widened, binding))
        if isinstance(node, g.Remainder):
            found = _remainder(node, found, widened, binding)
        values[node] = narrow(found)
    values.wide = values.wide or {}
    if not found.fits:
        values.wide[node] = found


def run_steps(steps: Iterable[Any], values: Computed, binding: Binding, steep: bool) -> None:
    """Computes each node or Loop into `values`."""
    faults: dict[str, int] = {}
    with watching(faults, steep):
        for step in steps:
            if not isinstance(step, g.Node):
                step.run(values, binding)
                faults.clear()
                continue
            if values.wide:
                values.wide.pop(step, None)
                if any(operand.node in values.wide for operand in step.operands):
                    _compute_wide(step, values, binding)
                    continue
            values[step] = compute(step, values, binding)
            if faults or (steep and isinstance(step, g.Linear) and _is_spoilt(step, values)):
                if not isinstance(step, g.Extern):
                    _compute_wide(step, values, binding)
                faults.clear()


class Plan:
    """The order in which to compute some nodes. A step is a node, or a Loop of nodes that read each other."""

    def __init__(self, outputs: Iterable[g.Node]) -> None:
        self.nodes = g.reachable(outputs)
        self.constants = [node for node in self.nodes if node.is_constant]
        steps = [node for node in self.nodes if not node.is_constant and not isinstance(node, g.Input)]
        self.steps: Sequence[Any] = steps
        self.is_steep = is_steep(steps)
        if any(isinstance(node, g.State) for node in steps):
            from gamec.compiler.graph.loops import with_loops

            self.steps = with_loops(steps)

    def run(self, binding: Binding, inputs: Mapping[g.Node, Floats]) -> Computed:
        """The value of every node. What is undefined is NaN, what is itself too large infinite, and nothing raises."""
        if self not in binding.derived:
            binding.derived[self] = {node: binding.constant(node) for node in self.constants}
        values = Computed(binding.derived[self])
        values.update(inputs)
        if self.steps:
            run_steps(self.steps, values, binding, self.is_steep)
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
