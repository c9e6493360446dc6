"""The result of solving or verifying."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gamec.backends.driver import Outcome
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, is_text
from gamec.dsl.model import Table
from gamec.grammar.errors import did_you_mean

_FIELDS = (
    "status", "method", "certificate", "gap", "violation", "variables", "payoffs", "gains", "multipliers", "values",
    "scales", "iterations", "evaluations", "seconds", "message", "warnings",
)  # fmt: skip
Section = list[tuple[Any, Floats]]  # tables or families, each with its entries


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


class Result:
    """The fields of `gamec solve --json` as attributes. `result["q"]` is a variable or a let as an array."""

    def __init__(self, problem: Problem, outcome: Outcome, warnings: Sequence[str] = ()) -> None:
        self._problem, self._certificate, self._interrupted = problem, outcome.certificate, outcome.interrupted
        self._extras: dict[str, Any] = dict(outcome.certificate.extras)
        self._path: list[Floats] = []  # the iterates, where a plot may show them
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

    def _by_player(self, values: Floats, kinds: tuple[str, ...]) -> Section:
        return [(family, values[family.span]) for family in self._problem.model.families if family.kind in kinds]

    def _by_row(self, values: Floats) -> Section:
        constraints = self._problem.model.constraints
        return [(c.dual, values[c.dual.span]) for c in constraints if c.region is None and not c.semi_infinite]

    @cached_property
    def _sections(self) -> dict[str, Section]:
        problem, found, model = self._problem, self._certificate, self._problem.model
        with np.errstate(all="ignore"):
            return {
                "variables": [(table, found.x[table.span]) for table in model.variables],
                "payoffs": self._by_player(problem.payoffs(found.x, found.duals), ("player", "leader")),
                "gains": self._by_player(found.gains, ("player", "leader", "clear")),
                "multipliers": [] if model.is_system else self._by_row(found.duals),
                "values": list(zip(model.values, problem.values(found.x, found.duals), strict=True)),
            }

    @cached_property
    def variables(self) -> dict[str, float]:
        return _labelled(self._sections["variables"])

    @cached_property
    def payoffs(self) -> dict[str, float | None]:
        return _labelled(self._sections["payoffs"])

    @cached_property
    def gains(self) -> dict[str, float | None]:
        return _labelled(self._sections["gains"])

    @cached_property
    def multipliers(self) -> dict[str, float | None]:
        return _labelled(self._sections["multipliers"])

    @cached_property
    def values(self) -> dict[str, float | str | None]:
        return _labelled(self._sections["values"])

    @cached_property
    def scales(self) -> dict[str, float]:
        """What `tol` multiplies, by player and by constraint; a constraint named like a player is `constraint NAME`."""
        scales = self._certificate.scales
        players = _labelled(self._by_player(scales.players, ("player", "leader", "clear")))
        rows = _labelled(self._by_row(scales.rows))
        return players | {f"constraint {name}" if name in players else name: scale for name, scale in rows.items()}

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_extras", ()):
            return self._extras[name]
        raise AttributeError(f"a result has no field {name!r}")

    def __getitem__(self, name: str) -> Any:
        """An array in the order of its sets, NaN where a ragged one has no entry; a float for a scalar or an entry."""
        tables = [pair for key in ("variables", "values", "multipliers") for pair in self._sections[key]]
        for table, values in tables:
            if table.name == name:
                return _shaped(table, values)
        for section in (self.variables, self.values, self.multipliers) if "[" in name else ():
            if name in section:
                return section[name]
        raise KeyError(f"no variable, let or constraint '{name}'{did_you_mean(name, [t.name for t, _ in tables])}")

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIELDS} | self._extras

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2 if self._problem.size < 10_000 else None, allow_nan=False)

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each variable, payoff, multiplier and value."""
        from gamec._api.frames import result_frame

        return result_frame(self)

    def __str__(self) -> str:
        from gamec._rendering.terminal import render

        return render(self)

    def __repr__(self) -> str:
        return f"<Result {self.status}, certificate={self.certificate}, gap={self.gap}>"

    def _repr_html_(self) -> str:
        from gamec._rendering.notebook import result_html

        return result_html(self)


def _shaped(table: Table, values: Floats) -> Any:
    layout = table.layout
    if is_text(values).any():
        values = np.array([decode(value) for value in values.tolist()], dtype=object)
    if not layout.axes:
        return values.tolist()[0] if len(values) else math.nan
    grid = np.full(math.prod(layout.shape), np.nan, dtype=values.dtype)
    grid[layout.grid_positions()] = values
    return grid.reshape(layout.shape)
