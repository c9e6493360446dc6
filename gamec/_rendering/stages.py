"""The moves of a result, grouped by stage."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gamec._records.result import ResultRecord, Section
from gamec.dsl.array_types import Ints


class _Entries(NamedTuple):
    """Stands for a table, and for its layout, where only some of its entries are listed."""

    name: str
    labels: list[str]
    axes: tuple[()] = ()

    @property
    def layout(self) -> _Entries:
        return self

    def name_at(self, name: str, position: int) -> str:
        return self.labels[position]


def moves_by_stage(result: ResultRecord, most_listed: int) -> dict[str, Section]:
    """Under their headings. A long table that runs through many stages stays whole."""
    model, section = result.problem.model, result.sections["variables"]
    stages = model.stages
    if not stages.is_written and result.problem.program.is_leader.sum() < 2:
        return {"Strategies": section}
    groups: dict[tuple[int, int], Section] = {}
    for table, values in section:
        own: Ints = stages.of_variable[table.span]
        if len(own) and (own.min() == own.max() or len(own) > most_listed):
            groups.setdefault((int(own.min()), int(own.max())), []).append((table, values))
            continue
        for stage in np.unique(own).tolist():
            part = _Entries(table.name, np.array(table.names())[own == stage].tolist())
            groups.setdefault((stage, stage), []).append((part, values[own == stage]))

    def heading(first: int, last: int) -> str:
        span = stages.name(first) if first == last else f"{stages.name(first)} to {stages.name(last)}"
        return f"Moves in {span}" if first == last else f"Moves from {span}"

    return {heading(*span): groups[span] for span in sorted(groups)}
