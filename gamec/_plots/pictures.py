"""Pictures in files. The charts themselves are in the modules beside it, each a function that draws on a figure."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gamec._plots import deviations, plane
from gamec._plots.moves import with_finite_rows
from gamec._plots.series import draw_convergence, draw_sweep
from gamec._plots.style import STYLE
from gamec._records.result import ResultRecord
from gamec._records.sweep import Columns, Grid
from gamec._rendering.files import replacing
from gamec._rendering.html import Markup, tag
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError

Chart = Callable[[Any], None]


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def check_plot_path(path: str) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg"):
        raise GameError("cannot tell what to draw: end the name in .png or .svg", file=path)
    if not can_plot():
        raise GameError("--plot needs matplotlib: pip install 'gamec[plot]'")


def plot_result(problem: Problem, result: ResultRecord, path: str) -> None:
    _save(_result_chart(problem, result), path)


def page_picture(problem: Problem, result: ResultRecord) -> Markup:
    """An <svg> element, or why there is none."""
    if problem.program.has_externs:
        return tag("p", "A picture would cost many more calls of the black boxes; --plot draws one.")
    if not can_plot():
        return tag("p", "For a picture here, install matplotlib: pip install 'gamec[plot]'.")
    document = _rendered(_result_chart(problem, result), "svg").decode()
    return Markup(document[document.index("<svg") :])


def plot_convergence(histories: Mapping[str, Sequence[tuple[int, float]]], path: str) -> None:
    _save(lambda figure: draw_convergence(figure, histories), path)


def plot_sweep(title: str | None, grid: Grid, columns: Columns, rows: Iterable[Sequence[str]], path: str) -> None:
    _save(lambda figure: draw_sweep(figure, title, grid, columns, rows), path)


def _result_chart(problem: Problem, result: ResultRecord) -> Chart:
    problem = with_finite_rows(problem)
    if plane.suits(problem):
        return lambda figure: plane.draw(figure, problem, result)
    return lambda figure: deviations.draw(figure, problem, result)


def _save(chart: Chart, path: str) -> None:
    check_plot_path(path)
    picture = _rendered(chart, Path(path).suffix.lower()[1:])
    with replacing(path, binary=True) as file:
        file.write(picture)


def _rendered(chart: Chart, kind: str) -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    with rc_context(STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # a label may hold letters that the font lacks
        figure = Figure(layout="constrained")
        chart(figure)
        metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"] if kind == "svg" else ["Software"])
        figure.savefig(picture, format=kind, metadata=metadata)
    return picture.getvalue()
