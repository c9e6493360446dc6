"""What all the charts have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gamec._records.result import ResultRecord
from gamec._rendering.terminal import printable, verdict
from gamec.dsl.array_types import Floats

# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
FAILED = "#B00020"
STYLE = {
    "axes.grid": True, "axes.axisbelow": True, "axes.spines.right": False, "axes.spines.top": False,
    "axes.titlesize": 10, "axes.formatter.useoffset": False, "axes.formatter.use_mathtext": False,
    "figure.titlesize": 11, "font.size": 9, "grid.color": "#ececec", "legend.frameon": False, "savefig.dpi": 130,
    "svg.fonttype": "none", "svg.hashsalt": "gamec", "text.usetex": False,
}  # fmt: skip
_LONGEST = 60  # characters that fit across a figure
_UNDER_LABEL = 28  # points below the axes: the ticks and the label
_ALIKE = 1e-9  # values within this share of each other count as one
LARGE_FAMILY = 30  # entries: more are drawn as a distribution


def plain(text: str, longest: int = _LONGEST) -> str:
    """Users' text, which matplotlib must not read as a formula, nor leave out of a legend for its leading _."""
    text = printable(text if len(text) <= longest else text[: longest - 1] + "…")
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def title_result(figure: Any, result: ResultRecord, remark: str = "") -> None:
    title = result.problem.model.title
    figure.suptitle("\n".join(filter(None, [title and plain(title), verdict(result).partition(":")[0] + remark])))


def mark_point(axes: Any, x: float, y: float, result: ResultRecord, label: str | None = None) -> None:
    shape = {"marker": "o", "color": "black"} if result.certificate else {"marker": "X", "color": FAILED}
    axes.plot(
        [x], [y], linestyle="", markersize=8, markeredgecolor="white", zorder=6, clip_on=False, label=label, **shape
    )


def panels(figure: Any, count: int) -> Sequence[Any]:
    count = max(count, 1)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure.set_size_inches((6.4, 4.4) if count == 1 else (3.5 * across + 0.4, 2.7 * down + 0.7))
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def legend_below(axes: Any, title: str | None = None) -> None:
    """Under the axis label, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(axes.transAxes, axes.figure, y=-_UNDER_LABEL, units="points")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2, fontsize=8, title=title)


def histogram(axes: Any, values: Floats, label: str, colour: str = COLOURS[0]) -> None:
    values = values[np.isfinite(values)]
    if not len(values):
        say(axes, "undefined")
    elif np.ptp(values) <= _ALIKE * np.abs(values).max():  # bins would only show rounding
        half = 0.1 * (abs(values[0]) or 1.0)
        axes.hist(values, bins=21, range=(values[0] - half, values[0] + half), color=colour)
    else:
        axes.hist(values, bins=int(np.clip(math.sqrt(len(values)), 10, 50)), color=colour)
    axes.set(xlabel=plain(label), ylabel="entries")
    axes.locator_params(axis="x", nbins=4)


def say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="#666666")
