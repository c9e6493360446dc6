"""All the equilibria that were found, numbered as the terminal lists them."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec._plots.plane import draw_game
from gamec._plots.style import COLOURS, LARGE_FAMILY, panels, plain
from gamec._records.equilibria import EquilibriaRecord
from gamec.compiler.problem.problem import Problem

_NUMBERED = 20  # more labels would run together
_PANELS = 6
_SHAPES = "osD^vP*X"
_FAN = 0.5  # of the space between entries, over which the equilibria stand side by side


def draw_in_plane(figure: Any, problem: Problem, found: EquilibriaRecord) -> None:
    points = np.array([result.point.x for result in found.results])
    axes = draw_game(figure, problem, found.results[0], points)
    is_linked = np.zeros(len(points), dtype=bool)
    for continuum in found.continua:
        is_linked[continuum["points"]] = True
    style = {"linestyle": "", "markersize": 8, "zorder": 6, "clip_on": False, "color": "black"}
    if not is_linked.all():
        label = "solutions" if problem.model.is_system else "equilibria"
        axes.plot(*points[~is_linked].T, marker="o", markeredgecolor="white", label=label, **style)
    if is_linked.any():  # they are not joined, as the continuum between them may bend
        axes.plot(*points[is_linked].T, marker="D", markerfacecolor="white", label="points of a continuum", **style)
    for number, point in enumerate(points[:_NUMBERED], start=1):
        axes.annotate(f"#{number}", point, xytext=(6, 6), textcoords="offset points", zorder=7, annotation_clip=False)
    figure.legend(loc="outside lower center", ncols=2)
    _title(figure, problem, found)


def draw_profiles(figure: Any, problem: Problem, found: EquilibriaRecord) -> None:
    """A panel for each variable, with its entries across and a mark for each equilibrium."""
    results, tables = found.results[: len(COLOURS)], [t for t in problem.model.variables if t.layout.size][:_PANELS]
    shifts = (np.arange(len(results)) - (len(results) - 1) / 2) * _FAN / len(results)
    cells = panels(figure, len(tables))
    for axes, table in zip(cells, tables, strict=True):
        places, is_large = np.arange(table.layout.size), table.layout.size > LARGE_FAMILY
        for k, result in enumerate(results):
            values, style = result.point.x[table.span], {"color": COLOURS[k], "label": f"#{k + 1}"}
            if is_large:
                axes.plot(places, np.sort(values), **style)
            else:
                axes.plot(places + shifts[k], values, marker=_SHAPES[k], linestyle="", **style)
        if is_large:
            axes.set_xlabel("entries, from the smallest")
        else:
            axes.set_xticks(places, [plain(name, 20) for name in table.names()], rotation=90 * (len(places) > 3))
            axes.set_xlim(-0.5, len(places) - 0.5)
        axes.set_title(plain(table.name))
    figure.legend(*cells[0].get_legend_handles_labels(), loc="outside right center")
    _title(figure, problem, found, f"; the first {len(results)} are drawn" * (len(results) < len(found.results)))


def _title(figure: Any, problem: Problem, found: EquilibriaRecord, remark: str = "") -> None:
    summary = found.message.partition(". ")[0] + (", and there is no other" if found.complete else "") + remark
    figure.suptitle("\n".join(filter(None, [problem.model.title and plain(problem.model.title), summary])))
