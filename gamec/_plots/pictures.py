"""Pictures in files. The charts themselves are in the modules beside it, each a function that draws on a figure."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gamec._plots import deviations, equilibria, plane
from gamec._plots.style import STYLE
from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord
from gamec._rendering.files import replacing
from gamec._rendering.html import Markup, tag
from gamec.compiler.problem.problem import Problem
from gamec.grammar.errors import GameError

Chart = Callable[..., None]  # takes a figure, and then what to draw on it


def check_plot_path(path: str) -> None:
    if Path(path).suffix.lower() not in (".png", ".svg"):
        raise GameError("cannot tell what to draw: end the name in .png or .svg", file=path)
    if not find_spec("matplotlib"):
        raise GameError("--plot needs matplotlib: pip install 'gamec[plot]'")


def page_picture(problem: Problem, result: ResultRecord) -> Markup:
    """An <svg> element, or why there is none."""
    if problem.program.has_externs:
        return tag("p", "A picture would cost many more calls of the black boxes; --plot draws one.")
    if not find_spec("matplotlib"):
        return tag("p", "For a picture here, install matplotlib: pip install 'gamec[plot]'.")
    document = _rendered("svg", draw_result, problem, result).decode()
    return Markup(document[document.index("<svg") :])


def draw_result(figure: Any, problem: Problem, result: ResultRecord) -> None:
    draw = plane.draw if plane.suits(problem) else deviations.draw
    draw(figure, problem, result)


def draw_equilibria(figure: Any, problem: Problem, found: EquilibriaRecord) -> None:
    draw = equilibria.draw_in_plane if plane.suits(problem) else equilibria.draw_profiles
    draw(figure, problem, found)


def save(path: str, chart: Chart, *data: Any) -> None:
    picture = _rendered(Path(path).suffix.lower()[1:], chart, *data)
    with replacing(path, binary=True) as file:
        file.write(picture)


def _rendered(kind: str, chart: Chart, *data: Any) -> bytes:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    with rc_context(STYLE), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # a label may hold letters that the font lacks
        figure = Figure(layout="constrained")
        chart(figure, *data)
        metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"] if kind == "svg" else ["Software"])
        figure.savefig(picture, format=kind, metadata=metadata)
    return picture.getvalue()
