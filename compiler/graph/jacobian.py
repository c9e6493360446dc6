"""Exact sparse Jacobians of the graph. The pattern is worked out once; each evaluation is gathers and products.

A sum that many entries read would make the matrix dense. It becomes an auxiliary unknown instead, with an
equation of its own, and so does each entry of a recursive let.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.branches import under_branches
from gamec.compiler.graph.evaluation import Binding, Values, is_steep, kink_slopes, selected
from gamec.compiler.graph.kernels import arguments_of
from gamec.compiler.graph.segments import Places, Segment
from gamec.compiler.graph.wide import narrow
from gamec.compiler.graph.wide_entries import safe_entries
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.sets import spread
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError

_FREE_FILL = 4000  # growth that is too small to be worth an auxiliary unknown
_MAX_GROUPS = 6


@dataclass(eq=False)
class _Block:
    """Some columns of one node's Jacobian, by row. With no `links` they are all 1."""

    size: int
    rows: Ints
    columns: Ints
    node: g.Node | None = None
    links: list[_Link] = field(default_factory=list)
    slots: Ints | None = None  # the nonzero that each product of the links adds to
    is_aligned: bool = False  # every link has just these nonzeros, in order
    is_steady: bool = True

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.rows, minlength=self.size)

    @cached_property
    def is_one_each(self) -> bool:
        return len(self.rows) == self.size and g.is_increasing(self.rows)

    def merge(self, width: int) -> None:
        """Put the nonzeros in order, each position once."""
        keys = self.rows * width + self.columns
        if g.is_increasing(keys):
            return
        if self.size * width <= 4 * len(keys):  # dense enough to count, which beats sorting
            is_used = np.zeros(self.size * width, dtype=bool)
            is_used[keys] = True
            self.slots = np.cumsum(is_used)[keys] - 1
            self.rows, self.columns = np.nonzero(is_used.reshape(self.size, width))
            return
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
        self.slots = np.empty(len(keys), dtype=np.intp)
        self.slots[order] = np.cumsum(is_first) - 1
        firsts = order[is_first]
        self.rows, self.columns = self.rows[firsts], self.columns[firsts]

    def gather(self, index: Ints | None) -> tuple[Ints | None, Ints | None]:
        """For the nonzeros of the rows at `index`: which of those rows each is in, and its position here."""
        if self.is_one_each:
            return None, index
        if index is None:
            return self.rows, None
        return spread((np.cumsum(self.counts) - self.counts)[index], self.counts[index])


@dataclass(eq=False)
class _Link:
    source: _Block
    which: int  # among the node's operands or parts that vary
    terms: Ints | None
    picks: Ints | None
    count: int


def _pick(array: Any, index: Ints | None) -> Any:
    return array if index is None else array[index]


def _edges(node: g.Node) -> list[tuple[g.Operand, Ints | None]]:
    """What the node's derivative flows through, each with the row that its entries add to."""
    return [] if isinstance(node, g.KinkSlope) and node.kink.kind != "norm" else g.edges(node)


class Jacobian:
    """Rows: the outputs, then one equation for each auxiliary. Columns: the unknowns, then the auxiliaries."""

    def __init__(
        self,
        outputs: Sequence[g.Operand],
        unknowns: Sequence[g.Node],
        *,
        lift: bool = False,
        within: Sequence[g.Node] | None = None,
    ) -> None:
        nodes = within or g.reachable(output.node for output in outputs)
        self._varying = g.downstream(nodes, unknowns)
        self._lift, self.is_steep = lift, is_steep(nodes)
        self._guarded = under_branches(nodes)
        self._blocks: dict[g.Node, list[_Block]] = {}
        self._moving: dict[g.Node, tuple[int, ...]] = {}
        self._computed: list[_Block] = []
        self._auxiliaries: list[tuple[g.Operand | list[_Block], int]] = []
        self.is_affine = True
        self.width = 0
        for unknown in unknowns:
            self._blocks[unknown] = self._new_columns(unknown.size)
        self.shape = (sum(output.size for output in outputs), self.width)
        fan_out = _fan_out(nodes)
        for node in nodes:
            if node in self._varying and node not in self._blocks:
                self._add(node, fan_out.get(node, 1.0))
        self._assemble(outputs)

    def _new_columns(self, size: int) -> list[_Block]:
        self.width += size
        return [_Block(size, np.arange(size), np.arange(self.width - size, self.width))]

    def _make_auxiliary(self, node: g.Node, definition: g.Operand | list[_Block]) -> None:
        self._blocks[node] = self._new_columns(node.size)
        self._auxiliaries.append((definition, node.size))

    def _add(self, node: g.Node, fan_out: float) -> None:
        check_time()
        if isinstance(node, g.State):
            self._make_auxiliary(node, node.operands[0])
            return
        blocks = self._blocks[node] = self._combine(node)
        count = sum(len(block.rows) for block in blocks)
        if self._may_lift(node) and count * fan_out > 2 * (count + node.size * fan_out) + _FREE_FILL:
            self._make_auxiliary(node, blocks)

    def _may_lift(self, node: g.Node) -> bool:
        """An equation of its own must have slopes even where no branch that reads it is taken."""
        return self._lift and (node not in self._guarded or all(block.is_steady for block in self._blocks[node]))

    def _source(self, operand: g.Operand) -> list[_Block]:
        blocks = self._blocks[operand.node]
        if (
            self._may_lift(operand.node)
            and operand.index is not None
            and not all(block.is_one_each for block in blocks)
        ):
            grown = sum(block.counts[operand.index].sum() for block in blocks)
            if grown > 4 * (operand.size + sum(len(block.rows) for block in blocks)) + _FREE_FILL:
                self._make_auxiliary(operand.node, blocks)
        return self._blocks[operand.node]

    def _combine(self, node: g.Node) -> list[_Block]:
        pieces, moving = [], []
        for which, (operand, target) in enumerate(_edges(node)):
            if operand.node in self._varying:
                moving.append(which)
                for source in self._source(operand):
                    terms, picks = source.gather(operand.index)
                    if target is None:
                        rows = np.arange(operand.size) if terms is None else terms
                    else:
                        rows = _pick(target, terms)
                    link = _Link(source, len(moving) - 1, terms, picks, len(rows))
                    pieces.append(_Block(node.size, rows, _pick(source.columns, picks), node, [link]))
        self._moving[node] = tuple(moving)
        read = _slopes_read(node, moving)
        self.is_affine &= self._varying.isdisjoint(read)
        blocks = [_joined(group, self.width) for group in _by_columns([p for p in pieces if len(p.rows)])]
        for block in blocks:
            block.is_steady = all(n.is_constant for n in read) and all(link.source.is_steady for link in block.links)
        self._computed += blocks
        return blocks

    def _assemble(self, outputs: Sequence[g.Operand]) -> None:
        self._lift, start = False, 0
        self._outputs: list[_Block] = []
        rows = []
        for item, size in [*((output, output.size) for output in outputs), *self._auxiliaries]:
            if isinstance(item, g.Operand):
                is_whole = item.index is None and item.node in self._varying
                item = self._blocks[item.node] if is_whole else self._combine(g.Linear(size, [g.Part(item)]))
            self._outputs += item
            rows += [block.rows + start if start else block.rows for block in item]
            start += size
        self.auxiliaries = self.width - self.shape[1]
        own = np.arange(self.auxiliaries)
        self.rows: Ints = np.concatenate([*rows, self.shape[0] + own])
        self.columns: Ints = np.concatenate([*(block.columns for block in self._outputs), self.shape[1] + own])
        self._ends = np.cumsum([len(block) for block in rows]).tolist()
        self.is_steady = all(block.is_steady for block in self._outputs)
        # Whether an auxiliary is defined in terms of others.
        self.has_chains = ((self.rows >= self.shape[0]) & (self.columns >= self.shape[1])).sum() > self.auxiliaries

    @cached_property
    def segments(self) -> list[Segment]:
        """The entries in runs, without the -1 of each auxiliary. The outputs' runs come before the auxiliaries'."""
        total = len(self.rows) - self.auxiliaries
        is_small = total <= _FREE_FILL  # then fewer runs are quicker
        ends = [int(np.count_nonzero(self.rows[:total] < self.shape[0])), total] if is_small else self._ends
        spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False) if start < end]
        return [
            Segment(at, Places(self.rows[at]), Places(self.columns[at]), bool(self.rows[at.start] >= self.shape[0]))
            for at in spans
        ]

    @cached_property
    def row_counts(self) -> Floats:
        """How many entries each row has, without an auxiliary's own."""
        counts = np.zeros(self.shape[0] + self.auxiliaries)
        for segment in self.segments:
            segment.rows.add(counts, np.ones(segment.span.stop - segment.span.start))
        return counts

    def scales(self, by_row: Floats, by_column: Floats) -> Floats:
        """For each entry, its row's factor times its column's."""
        scales = np.empty(len(self.rows))
        for segment in self.segments:
            np.multiply(segment.rows.take(by_row), segment.columns.take(by_column), out=scales[segment.span])
        scales[len(scales) - self.auxiliaries :] = by_row[self.shape[0] :] * by_column[self.shape[1] :]
        return scales

    @cached_property
    def has_diagonal(self) -> Bools:
        return np.bincount(self.rows[self.rows == self.columns], minlength=self.width) > 0

    def entries(self, values: Values, binding: Binding) -> Floats:
        """The values at `rows` and `columns`. An auxiliary's equation is its definition less itself."""
        if (self, "entries") in binding.derived:
            return binding.derived[self, "entries"]  # type: ignore[no-any-return]
        return safe_entries(self, self._entries, values, binding)

    def _entries(self, values: Values, binding: Binding) -> Floats:
        found = dict(steady := binding.derived.setdefault(self, {}))
        node, slopes = None, []
        for block in self._computed:
            if block.node and block not in found:
                if block.node is not node:
                    node, slopes = block.node, _slopes(block.node, self._moving[block.node], values, binding)
                found[block] = _block_entries(block, slopes, found)
                if block.is_steady and not self.is_steady:
                    steady[block] = found[block]
        blocks = [found[block] if block.node else np.ones(block.size) for block in self._outputs]
        entries = np.concatenate([*blocks, np.full(self.auxiliaries, -1.0)])
        if self.is_steady:
            binding.derived[self, "entries"] = entries
        return entries

    def matrix(self, values: Values, binding: Binding) -> Any:
        """The plain Jacobian of the outputs by the unknowns, as a SciPy CSR array."""
        from scipy.sparse import csr_array

        height, width = self.shape
        shape = (height + self.auxiliaries, self.width)
        whole = csr_array((self.entries(values, binding), (self.rows, self.columns)), shape=shape)
        if not self.auxiliaries:
            return whole
        from scipy.sparse.linalg import splu

        response = splu(whole[height:, width:].tocsc()).solve(whole[height:, :width].toarray())
        return csr_array(whole[:height, :width] - whole[:height, width:] @ csr_array(response))


def _fan_out(nodes: Sequence[g.Node]) -> dict[g.Node, float]:
    """About how many times each entry of a node is copied on its way to the outputs."""
    copies: dict[g.Node, float] = {}
    for node in reversed(nodes):
        for operand in node.operands:
            here = max(1.0, operand.size / max(operand.node.size, 1)) * copies.get(node, 1.0)
            copies[operand.node] = max(copies.get(operand.node, 1.0), here)
    return copies


def _slopes_read(node: g.Node, which: Sequence[int]) -> list[g.Node]:
    if isinstance(node, g.Map):
        return [node.operands[k].node for slope in node.kernel.slopes_by(which) for k in arguments_of(slope)]
    if isinstance(node, g.Select):
        return [node.operands[0].node]
    return (
        [operand.node for operand in node.operands] if isinstance(node, g.Grouped | g.KinkSlope | g.Comparison) else []
    )


def _slopes(node: g.Node, which: tuple[int, ...], values: Values, binding: Binding) -> list[Any]:
    if isinstance(node, g.Map):
        return node.kernel.slope_tape(which).run([operand.pick(values[operand.node]) for operand in node.operands])
    if isinstance(node, g.Linear):
        return [binding.factors(node.parts[k]) for k in which]
    if isinstance(node, g.Kink):
        return [kink_slopes(node, values[node], node.terms.take(values[node.terms.node]))]
    if isinstance(node, g.KinkSlope):
        length = values[node.kink][node.kink.groups]
        return [-values[node] / length, 1 / length]
    if isinstance(node, g.Extern):
        raise GameError(f"'{node.signature.name}' is a black box and has no derivative", node.signature.place)
    if isinstance(node, g.Fixed):
        return [1.0]
    if isinstance(node, g.Comparison):  # its entries stay in the pattern, which tells who can change what
        return [0.0] * len(which)
    if isinstance(node, g.Select):
        flag = narrow(node.operands[0].take(values[node.operands[0].node]))
        return [selected(flag, np.array(1.0 * (k == 1)), np.array(1.0 * (k == 2))) for k in which]
    raise g.UnknownNode(node)


def _block_entries(block: _Block, slopes: list[Any], found: dict[_Block, Floats]) -> Floats:
    check_time()
    products: list[Floats] = []
    for link in block.links:
        slope = slopes[link.which]
        product = slope if getattr(slope, "size", 1) == 1 else _pick(slope, link.terms)
        if link.source.node:
            carried = _pick(found[link.source], link.picks)
            product = carried if isinstance(product, float) and product == 1 else product * carried
            if isinstance(block.node, g.Select | g.Comparison):  # 0 times a slope that is undefined
                product = np.where((slope if np.size(slope) == 1 else _pick(slope, link.terms)) == 0, 0.0, product)
        products.append(product if getattr(product, "shape", ()) == (link.count,) else np.ones(link.count) * product)
    if block.is_aligned:
        return reduce(np.add, products)
    joined = products[0] if len(products) == 1 else np.concatenate(products)
    return joined if block.slots is None else np.bincount(block.slots, joined, len(block.rows))  # type: ignore[return-value]


def _by_columns(pieces: list[_Block]) -> list[list[_Block]]:
    """Groups whose columns do not overlap. Large ones are kept apart, which spares sorting them together."""
    if sum(len(piece.rows) for piece in pieces) <= _FREE_FILL:
        return [pieces] if pieces else []
    groups: list[list[_Block]] = []
    end = -1
    for low, piece in sorted(((piece.columns.min(), piece) for piece in pieces), key=lambda pair: pair[0]):
        if low > end:
            groups.append([])
        groups[-1].append(piece)
        end = max(end, piece.columns.max())
    return groups if len(groups) <= _MAX_GROUPS else [pieces]


def _joined(pieces: list[_Block], width: int) -> _Block:
    block, links = pieces[0], [link for piece in pieces for link in piece.links]
    block.is_aligned = g.is_increasing(block.rows) and all(
        np.array_equal(piece.rows, block.rows) and np.array_equal(piece.columns, block.columns) for piece in pieces[1:]
    )
    if not block.is_aligned:
        if len(pieces) > 1:
            block.rows = np.concatenate([piece.rows for piece in pieces])
            block.columns = np.concatenate([piece.columns for piece in pieces])
        block.merge(width)
    block.links = links
    return block
