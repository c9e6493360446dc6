"""The outcome of solving or verifying, labelled with the model's names."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gamec.backends.core.status import Status
from gamec.backends.driver import Outcome
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import discrete_rows
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, is_text
from gamec.dsl.model import Model, Table
from gamec.grammar.errors import did_you_mean

FIELDS = (
    "status", "method", "certificate", "gap", "violation", "variables", "payoffs", "gains", "multipliers", "values",
    "scales", "iterations", "evaluations", "seconds", "message", "warnings",
)  # fmt: skip
KINDS = {"variables": "variable", "payoffs": "payoff", "multipliers": "multiplier", "values": "value"}
LONG_COLUMNS = ("kind", "name", "value")
_INDENTED_VARIABLES = 10_000  # beyond it nobody reads the JSON, and indenting rules out the fast encoder
# The field that holds the derivatives of each kind of entry.
DERIVATIVES = {"variables": "sensitivity", "payoffs": "payoff_sensitivity", "values": "value_sensitivity"}
Derivatives = dict[str, dict[str, float | None]]  # by param, then by entry
Section = list[tuple[Any, Floats]]  # tables or families, each with its entries


def reported(model: Model) -> dict[str, Sequence[Any]]:
    """The tables or families that a result lists under each of KINDS."""
    return {
        "variables": model.variables,
        "payoffs": [family for family in model.families if family.kind in ("player", "leader")],
        "multipliers": [] if model.is_system else _finite_duals(model),
        "values": model.values,
    }


def _finite_duals(model: Model) -> list[Table]:
    return [c.dual for c in model.constraints if c.region is None and not c.semi_infinite]


def _section(items: Sequence[Any], values: Floats) -> Section:
    return [(item, values[item.span]) for item in items]


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _labelled(section: Section) -> dict[str, Any]:
    labelled: dict[str, Any] = {}
    for item, values in section:
        is_plain = np.isfinite(values).all() and not is_text(values).any()
        entries: Iterable[Any] = (values + 0.0).tolist() if is_plain else map(_entry, values.tolist())
        labelled.update(zip(item.layout.names(item.name), entries, strict=True))
    return labelled


def _entry(value: float) -> float | str | None:
    label = decode(value) if math.isfinite(value) else None
    return label if isinstance(label, str) else _finite(value)


def empty_fields(method: str | None, message: str, seconds: float) -> dict[str, Any]:
    """The JSON of a run that ended before the model was known."""
    return dict.fromkeys(FIELDS) | {
        **{name: {} for name in (*KINDS, "gains", "scales")},
        "status": Status.NOT_CONVERGED.value, "method": method, "iterations": 0,
        "evaluations": {"gap": 0, "payoff": 0}, "seconds": seconds, "message": message, "warnings": [],
    }  # fmt: skip


class ResultRecord:
    """FIELDS and `extras` make up the JSON. Entries get their labels only when asked, as there may be millions."""

    def __init__(self, problem: Problem, outcome: Outcome, warnings: Sequence[str] = ()) -> None:
        self.problem, self.point, self.interrupted = problem, outcome.certificate, outcome.interrupted
        self.extras: dict[str, Any] = dict(outcome.certificate.extras)
        self.paths: list[list[Floats]] = []  # each attempt's iterates, where a plot may show them
        self._by_label: dict[str, dict[str, Any]] = {}
        found = outcome.certificate
        self.status: str = outcome.status.value
        self.method = outcome.method
        self.certificate = None if not found.accepted else "proved" if found.proved else "numeric"
        self.gap = _finite(found.gap)
        self.violation = _finite(found.violation)
        self.iterations = outcome.iterations
        self.evaluations = outcome.evaluations
        self.seconds = outcome.seconds
        self.message = outcome.message
        self.warnings = [*warnings, *outcome.warnings]

    def _by_player(self, values: Floats) -> Section:
        return _section([f for f in self.problem.model.families if f.kind in ("player", "leader", "clear")], values)

    @cached_property
    def sections(self) -> dict[str, Section]:
        problem, found, items = self.problem, self.point, reported(self.problem.model)
        with np.errstate(all="ignore"):
            return {
                "variables": _section(items["variables"], found.x),
                "payoffs": _section(items["payoffs"], problem.payoffs(found.x, found.duals)),
                "gains": self._by_player(found.gains),
                "multipliers": _section(
                    items["multipliers"], np.where(discrete_rows(problem, found.x), np.nan, found.duals)
                ),
                "values": list(zip(items["values"], problem.values(found.x, found.duals), strict=True)),
            }

    def field(self, name: str) -> Any:
        """One of FIELDS. A section comes as a dict, by label."""
        if name not in (*KINDS, "gains"):
            return getattr(self, name)
        if name not in self._by_label:
            self._by_label[name] = _labelled(self.sections[name])
        return self._by_label[name]

    def set_field(self, name: str, value: Any) -> None:
        if name in (*KINDS, "gains"):
            self._by_label = {**self._by_label, name: value}  # a copy of this record shares the old dict
        else:
            setattr(self, name, value)

    @cached_property
    def scales(self) -> dict[str, float]:
        """What `tol` multiplies, by player and by constraint; a constraint named like a player is `constraint NAME`."""
        scales = self.point.scales
        players = _labelled(self._by_player(scales.players))
        rows = _labelled(_section(_finite_duals(self.problem.model), scales.rows))
        return players | {f"constraint {name}" if name in players else name: scale for name, scale in rows.items()}

    def derivatives(self, kind: str = "variables") -> Derivatives:
        found: Derivatives = self.extras.get(DERIVATIVES[kind], {})
        return found

    def array(self, name: str) -> Any:
        keys = "variables", "values", "multipliers"
        tables = [pair for key in keys for pair in self.sections[key]]
        for table, values in tables:
            if table.name == name:
                return _shaped(table, values)
        for section in map(self.field, keys) if "[" in name else ():
            if name in section:
                return section[name]
        raise KeyError(f"no variable, let or constraint '{name}'{did_you_mean(name, [t.name for t, _ in tables])}")

    def to_dict(self) -> dict[str, Any]:
        return {name: self.field(name) for name in FIELDS} | self.extras

    def to_json(self) -> str:
        return json.dumps(
            self.to_dict(), indent=2 if self.problem.size < _INDENTED_VARIABLES else None, allow_nan=False
        )

    def long_rows(self) -> list[tuple[str, str, float | str | None]]:
        """Every entry, under LONG_COLUMNS."""
        return [(kind, name, value) for field, kind in KINDS.items() for name, value in self.field(field).items()]


def _shaped(table: Table, values: Floats) -> Any:
    layout = table.layout
    if is_text(values).any():
        values = np.array([decode(value) for value in values.tolist()], dtype=object)
    if not layout.axes:
        return values.tolist()[0] if len(values) else math.nan
    grid = np.full(math.prod(layout.shape), np.nan, dtype=values.dtype)
    grid[layout.grid_positions()] = values
    return grid.reshape(layout.shape)
