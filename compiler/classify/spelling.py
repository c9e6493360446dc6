"""One entry of the prover's graph, written with the user's names and labels."""

from __future__ import annotations

import numpy as np
import sympy

from gamec.compiler.convexity.expansion import Step
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.printing import ATOM, POWER, PRODUCT, SUM, Printed, Printer

_LISTED_TERMS = 4  # a longer run is written as its first and last
_MOST_NODES = 60  # more could not be read in a sentence


class TooLong(Exception):
    pass


class Speller:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._printer, self._visits = problem, Printer(problem.model), 0
        self._indexed = {table.name for table in problem.model.lets if table.layout.axes}

    def __call__(self, operand: g.Operand, row: int, binding: int = ATOM) -> str:
        """Raises TooLong."""
        printed = self._entry(operand.node, int(operand.positions[row]))
        return printed.text if printed.binding >= binding else f"({printed.text})"

    def _entry(self, node: g.Node, entry: int) -> Printed:
        self._visits += 1
        if self._visits > _MOST_NODES:
            raise TooLong
        if isinstance(node, g.Input):
            is_dual = node is self._problem.program.duals
            return Printed(
                f"dual({self._problem.row_name(entry)})" if is_dual else self._problem.model.variable_name(entry)
            )
        if isinstance(node, g.Constant):
            columns = node.frame.columns.items()
            self._printer.indices = {index: self._printer.value(column[entry]) for index, column in columns}
            return self._printer.printed(node.expr)
        if node.is_constant:
            return self._printer.printed(sympy.Float(self._problem.binding.constant(node)[entry]))
        if node.name and (isinstance(node, g.State) or node.name not in self._indexed):
            return Printed(node.name)
        if isinstance(node, g.Linear):
            return self._sum(node, entry)
        if isinstance(node, Step):
            return self._step(node, entry)
        if isinstance(node, g.Kink):
            terms = self._run([(node.terms, k) for k in range(node.starts[entry], node.starts[entry + 1])])
            return Printed(f"{node.kind}({', '.join(terms)})")
        raise TooLong

    def _run(self, entries: list[tuple[g.Operand, int]]) -> list[str]:
        if len(entries) <= _LISTED_TERMS:
            return [self(*item, SUM) for item in entries]
        return [self(*entries[0], SUM), "...", self(*entries[-1], SUM)]

    def _step(self, node: Step, entry: int) -> Printed:
        if node.operation == "product":
            return Printed(" * ".join(self(operand, entry, PRODUCT) for operand in node.operands), PRODUCT)
        if node.operation != "power":
            return Printed(f"{node.operation}({self(node.operands[0], entry, SUM)})")
        base, exponent = (self(operand, entry) for operand in node.operands)
        return Printed(f"(1 / {base})") if exponent == "(-1)" else Printed(f"{base}^{exponent}", POWER)

    def _sum(self, node: g.Linear, entry: int) -> Printed:
        runs = [(part, np.flatnonzero(part.targets == entry).tolist()) for part in node.parts]
        if sum(len(terms) for _, terms in runs) == 1:
            part, (term,) = next(run for run in runs if len(run[1]))
            if part.scale == 1 and part.coefficient is None:
                return self._entry(part.source.node, int(part.source.positions[term]))
        pieces = []
        for part, terms in runs:
            sign = "- " if part.scale < 0 else "+ "
            if len(terms) <= _LISTED_TERMS:
                pieces += [sign + self._term(part, k) for k in terms]
            else:
                pieces += [sign + self._term(part, terms[0]), f"{sign}...", sign + self._term(part, terms[-1])]
        text = " ".join(sorted(pieces, key=lambda piece: piece[0] == "-")) or "+ 0"
        return Printed(
            text[2:] if text[0] == "+" else f"-{text[2:]}", SUM if len(pieces) > 1 or text[0] == "-" else PRODUCT
        )

    def _term(self, part: g.Part, term: int) -> str:
        factors = [f"{abs(part.scale):g}"] * (abs(part.scale) != 1)
        factors += [self(operand, term, PRODUCT) for operand in (part.coefficient, part.source) if operand]
        return " * ".join(factor for factor in factors if factor != "1") or "1"
