"""The helpers and imports that an emitted module needs, and no others."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Set
from importlib import resources

_STANDARD = {
    "functools": "import functools",
    "itertools": "import itertools",
    "json": "import json",
    "re": "import re",
    "Callable": "from collections.abc import Callable",
}


def _names(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def names_in(source: str) -> set[str]:
    return _names(ast.parse(source))


class Helpers:
    """The definitions of one of the runtime modules beside this one."""

    def __init__(self, file: str) -> None:
        source = resources.files("gamec.compiler.emit").joinpath(file).read_text(encoding="utf-8")
        self._lines = re.sub(r"  # (type: ignore|fmt: skip).*", "", source).splitlines()
        body = ast.parse(source).body
        self._definitions = {node.name: node for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        self.names = list(self._definitions)

    def needed_for(self, used: Set[str]) -> str:
        """The source of those that are used, and of those that they use."""
        needed, pending = set[str](), set(used).intersection(self.names)
        while pending:
            needed.add(name := pending.pop())
            pending |= _names(self._definitions[name]).intersection(self.names) - needed
        nodes = [node for name, node in self._definitions.items() if name in needed]
        firsts = [min(part.lineno for part in (node, *node.decorator_list)) for node in nodes]
        return "\n\n\n".join("\n".join(self._lines[k - 1 : n.end_lineno]) for k, n in zip(firsts, nodes, strict=True))


def imports_for(used: Set[str], modules: Iterable[str]) -> str:
    """`modules` are those that the formulas call."""
    standard = [line for name, line in _STANDARD.items() if name in used]
    standard.append("from typing import Any" + ", NamedTuple" * ("NamedTuple" in used))
    libraries = ["import cvxpy as cp"] * ("cp" in used) + ["import numpy as np"]
    libraries += [f"import {module}" for module in modules if module != "np"]
    libraries += ["from scipy import optimize, sparse"] * ("sparse" in used)
    return "\n\n".join(["from __future__ import annotations", "\n".join(standard), "\n".join(libraries)])
