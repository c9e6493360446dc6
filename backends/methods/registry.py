"""The table of methods. Each is one module, imported only when it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Protocol, cast

from gamec.backends.core.assessment import Assessment
from gamec.grammar.errors import GameError, did_you_mean

if TYPE_CHECKING:
    from gamec.backends.core.run import Iterate, Run
    from gamec.backends.core.settings import Option
    from gamec.compiler.problem.problem import Problem

_MODULES = {
    "auto": "auto",
    "newton": "newton",
    "fejer": "fejer.method",
    "extragradient": "extragradient",
    "extraproximal": "extraproximal.method",
    "dc": "dc.method",
    "scan": "chernov.scan",
    "quasi-steepest": "chernov.quasi_steepest",
    "penalty-scan": "chernov.penalty_scan",
    "relaxation": "relaxation",
    "rosen": "rosen",
}
METHODS = tuple(_MODULES)


class Method(Protocol):
    SUMMARY: str
    OPTIONS: Mapping[str, Option]
    MAX_ITER: int

    def assess(self, problem: Problem) -> Assessment: ...

    def iterate(self, run: Run) -> Iterator[Iterate]: ...


def load(name: str) -> Method:
    if name not in METHODS:
        hint = did_you_mean(str(name), METHODS) or f"; the methods are {', '.join(METHODS)}"
        raise GameError(f"unknown method '{name}'{hint}")
    return cast(Method, import_module(f"gamec.backends.methods.{_MODULES[name]}"))


def assess(name: str, problem: Problem) -> Assessment:
    if problem.program.is_leader.any() and name != "auto":
        return Assessment(False, False, "the model has a leader")
    return load(name).assess(problem)


def applicable(problem: Problem) -> list[str]:
    return [name for name in METHODS if assess(name, problem).applies]
