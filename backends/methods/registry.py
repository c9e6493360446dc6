"""The table of methods, and of the features of a model that each takes. Whatever a row leaves out is refused."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

from gamec.backends.core.assessment import Assessment
from gamec.compiler.problem.program import SHARED, Program
from gamec.dsl.model import Signature, reach
from gamec.grammar.errors import GameError, did_you_mean

if TYPE_CHECKING:
    from gamec.backends.core.run import Iterate, Run
    from gamec.backends.core.settings import Option
    from gamec.compiler.problem.problem import Problem


class Feature(NamedTuple):
    is_in: Callable[[Program], object]
    refusal: str  # follows "METHOD cannot take this model: "


def _has_black_box(program: Program) -> bool:
    semi_infinite = (item for constraint in program.semi_infinite for item in reach(constraint.expr))
    return program.has_externs or any(isinstance(item, Signature) for item in semi_infinite)


# A refusal names the first of these that the method does not take.
FEATURES = {
    "whole numbers": Feature(lambda p: p.is_discrete.any(), "it needs real variables, and the model has discrete ones"),
    "jumps": Feature(lambda p: p.has_jumps, "it needs continuous formulas, and a condition on variables may jump"),
    "stages": Feature(lambda p: p.is_staged and p.model.stages.is_written, "the players move in stages"),
    "leader": Feature(lambda p: p.is_leader.any(), "the model has a leader"),
    "system": Feature(lambda p: p.model.is_system, "it needs players, and this is a system of constraints"),
    "semi-infinite": Feature(lambda p: p.semi_infinite, "it needs finitely many constraints"),
    "black-box": Feature(_has_black_box, "it needs derivatives, and a black box has none"),
    "market": Feature(lambda p: p.is_price.any(), "a price that clears a market has no best response"),
    "shared": Feature(lambda p: (p.row_owner == SHARED).any(), "it finds no multipliers for shared constraints"),
    "dual": Feature(lambda p: p.is_read.any(), "it does not compute the multipliers that dual(...) reads"),
    "kinks": Feature(lambda p: p.has_kinks, "it needs smooth formulas, and the model has kinks"),
}


class Row(NamedTuple):
    module: str  # within this package; it is imported only when it is asked for
    takes: set[str]


METHODS = {
    "auto": Row("auto", set(FEATURES)),
    "newton": Row("newton", {"kinks", "shared", "market", "dual", "system"}),
    "fejer": Row("fejer.method", {"kinks", "shared", "market", "dual", "system", "semi-infinite"}),
    "extragradient": Row("extragradient", {"kinks", "shared", "market", "dual"}),
    "extraproximal": Row("extraproximal.method", {"kinks", "shared", "market", "dual"}),
    "dc": Row("dc.method", {"shared", "market"}),
    "scan": Row("chernov.scan", {"kinks", "shared", "black-box"}),
    "quasi-steepest": Row("chernov.quasi_steepest", {"kinks", "shared", "black-box"}),
    "penalty-scan": Row("chernov.penalty_scan", {"kinks", "shared", "black-box"}),
    "relaxation": Row("relaxation", {"kinks", "shared", "black-box"}),
    "rosen": Row("rosen", {"kinks", "shared", "market"}),
}


class Method(Protocol):
    SUMMARY: str
    OPTIONS: Mapping[str, Option]
    MAX_ITER: int

    def assess(self, problem: Problem) -> Assessment:
        """What the method's own theory says of a model whose features it takes."""

    def iterate(self, run: Run) -> Iterator[Iterate]: ...


def features(problem: Problem) -> list[str]:
    found = [name for name, feature in FEATURES.items() if feature.is_in(problem.program)]
    return [name for name in found if name != "whole numbers" or problem.is_discrete.any()]  # none if it is relaxed


def load(name: str) -> Method:
    if name not in tuple(METHODS):  # a caller's name need not be hashable
        hint = did_you_mean(str(name), METHODS) or f"; the methods are {', '.join(METHODS)}"
        raise GameError(f"unknown method '{name}'{hint}")
    return cast(Method, import_module(f"{__package__}.{METHODS[name].module}"))


def assess(name: str, problem: Problem) -> Assessment:
    method = load(name)
    for feature in features(problem):
        if feature not in METHODS[name].takes:
            return Assessment(False, False, FEATURES[feature].refusal)
    return method.assess(problem)
