"""What `check` found: verdicts with their evidence, and formulas."""

from __future__ import annotations

import copy
import json
from dataclasses import dataclass
from typing import Any

from gamec.compiler.classify.classification import Finding
from gamec.compiler.classify.verdicts import Judgement
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.compiler.symbolic.formulas import Formula, Formulas

# Each field of the JSON, with its name in prose.
PROPERTIES = {
    "monotone": "monotone", "strictly_monotone": "strictly monotone", "skew_symmetric": "skew-symmetric",
    "potential": "potential", "zero_sum": "constant-sum", "quadratic": "quadratic", "exists": "existence",
    "unique": "uniqueness",
}  # fmt: skip
_BOOLEANS = ("potential", "zero_sum", "quadratic")  # true, false or null in the JSON; the others are words


@dataclass(frozen=True)
class StageRecord:
    number: int | None  # as the model writes it; None for the leaders
    name: str
    players: list[str]
    variables: list[str]
    constraints: list[str]
    concavity: Finding  # with the later stages' reactions counted

    def to_dict(self) -> dict[str, Any]:
        lists = {name: list(getattr(self, name)) for name in ("players", "variables", "constraints")}
        return {"stage": self.number, **lists, "concavity": self.concavity.verdict, "reason": self.concavity.reason}


@dataclass(frozen=True)
class ReportRecord:
    problem: Problem
    players: dict[str, Judgement]
    constraints: dict[str, Judgement]
    findings: dict[str, Finding]  # one for each of PROPERTIES
    matrices: dict[str, Any] | None
    formulas: Formulas
    methods: dict[str, dict[str, Any]]
    stages: list[StageRecord]  # none if all move at once

    @property
    def _potential(self) -> Formula | None:
        return self.formulas.potential if self.findings["potential"] else None

    @property
    def is_normalized(self) -> bool:
        """Whether shared constraints make its findings those of the normalized equilibrium."""
        return not self.problem.model.is_system and bool((self.problem.program.row_owner == SHARED).any())

    def sections(self) -> list[tuple[str, list[Formula]]]:
        """The formulas under their headings, one statement each, with every let once."""
        found, seen = self.formulas, set()
        groups = [
            ("Normalized function", [found.phi]),
            ("Nikaido–Isoda function", [found.nikaido_isoda]),
            ("Potential", [self._potential] if self._potential else []),
            ("Lagrangians", found.family_lagrangians if self.problem.program.is_continuous else []),
        ]
        groups, sections = groups[-1:] if self.stages else groups, []  # the others take all moves as simultaneous
        for heading, group in [*([] if self.problem.model.is_system else groups), ("KKT conditions", found.kkt)]:
            lines = [*(formula.lines[0] for formula in group), *(let for formula in group for let in formula.lines[1:])]
            if lines := [line for line in dict.fromkeys(lines) if line not in seen]:
                sections.append((heading, lines))
                seen.update(lines)
        return sections

    def to_dict(self, latex: bool = False) -> dict[str, Any]:
        return {
            "players": {
                name: {"concavity": found.verdict, "strict": found.strict, **self._evidence(found), **_shape(found)}
                for name, found in self.players.items()
            },
            "constraints": {
                name: {"convex": found.verdict, **self._evidence(found)} for name, found in self.constraints.items()
            },
            **{name: _truth(found) if name in _BOOLEANS else found.verdict for name, found in self.findings.items()},
            "reasons": {name: found.reason for name, found in self.findings.items() if found.reason},
            "matrices": copy.deepcopy(self.matrices),
            **self.formula_fields(latex),
            "methods": copy.deepcopy(self.methods),
            **({"stages": [stage.to_dict() for stage in self.stages]} if self.stages else {}),
        }

    def formula_fields(self, latex: bool) -> dict[str, Any]:
        def written(formula: Formula | None) -> str | None:
            return None if formula is None else formula.latex if latex else formula.text

        return {
            "phi": written(self.formulas.phi),
            "nikaido_isoda": written(self.formulas.nikaido_isoda),
            "potential_function": written(self._potential),
            "lagrangians": {name: written(formula) for name, formula in self.formulas.lagrangians.items()},
            "kkt": list(map(written, self.formulas.kkt)),
        }

    def to_json(self, latex: bool = False) -> str:
        return json.dumps(self.to_dict(latex), indent=2, allow_nan=False)

    def _evidence(self, found: Judgement) -> dict[str, Any]:
        witness = None
        if found.witness:
            names, ends = self.problem.model.variable_names(), {"a": found.witness.a, "b": found.witness.b}
            witness = {key: dict(zip(names, x.tolist(), strict=True)) for key, x in ends.items()}
        return {"reason": found.reason, "witness": witness}


def _shape(found: Judgement) -> dict[str, str | None]:
    if found.shape:
        return {"shape": found.shape.name, "shape_reason": found.shape.reason}
    return {"shape": "concave" if found.verdict == "proved" else None, "shape_reason": None}


def _truth(finding: Finding) -> bool | None:
    return None if finding.verdict == "unknown" else bool(finding)
