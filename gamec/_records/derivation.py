"""What `derive` found, with every formula in the .game language and in LaTeX."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from gamec._records.result import KINDS
from gamec.compiler.symbolic.formulas import Formula

if TYPE_CHECKING:
    from gamec.compiler.closed_form.solution import ClosedForm


class Entry(NamedTuple):
    label: Formula
    formula: Formula


class Requirement(NamedTuple):
    formula: Formula
    reason: str
    is_implied: bool = False  # by the assumptions


class Derivative(NamedTuple):
    param: Formula
    kind: str
    label: Formula
    formula: Formula
    sign: str | None  # "+", "-" or "0"; or ">=" or "<=", which the JSON leaves out


class Passage(NamedTuple):
    stage: str | None
    says: str
    equations: list[Formula]


@dataclass
class DerivationRecord:
    title: str | None
    message: str
    certificate: str | None = None
    sections: dict[str, list[Entry]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    assumed: list[Requirement] = field(default_factory=list)
    conditions: list[Requirement] = field(default_factory=list)
    statics: list[Derivative] = field(default_factory=list)
    steps: list[Passage] = field(default_factory=list)
    equations: list[Formula] = field(default_factory=list)  # that are left, where there is no closed form
    warnings: list[str] = field(default_factory=list)
    form: ClosedForm | None = None

    @property
    def status(self) -> str:
        return "derived" if self.certificate else "no_closed_form"

    def to_dict(self, latex: bool = False) -> dict[str, Any]:
        def written(formula: Formula) -> str:
            return formula.latex if latex else formula.text

        statics: dict[str, dict[str, Any]] = {}
        for param, _, label, formula, sign in self.statics:
            found = {"derivative": written(formula), "sign": sign if sign in ("+", "-", "0") else None}
            statics.setdefault(param.text, {}).setdefault(label.text, found)
        return {
            "status": self.status,
            **{kind: {e.label.text: written(e.formula) for e in entries} for kind, entries in self.sections.items()},
            "assumed": [written(found.formula) for found in self.assumed],
            "conditions": [written(found.formula) for found in self.conditions],
            "statics": statics,
            "steps": [
                {"stage": stage, "says": says, "equations": list(map(written, equations))}
                for stage, says, equations in self.steps
            ],
            "equations": list(map(written, self.equations)),
            "certificate": self.certificate,
            "message": self.message,
            "warnings": list(self.warnings),
        }

    def to_json(self, latex: bool = False) -> str:
        return json.dumps(self.to_dict(latex), indent=2)
