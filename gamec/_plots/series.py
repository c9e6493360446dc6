"""Charts of series: the gap by iteration, and an equilibrium along a sweep."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gamec._plots.style import COLOURS, FAILED, LARGE_FAMILY, legend_below, panels, plain, say
from gamec._records.sweep import Axis, Columns, Grid
from gamec.dsl.array_types import Bools, Floats

_PANELS = 9  # three by three stay legible
_LINES = len(COLOURS)
_MARKED = 30  # points on a line; more markers would run together
_FLAT, _ZERO = 1e-9, 1e-12  # relative and absolute: rounding below these must not look like movement
_SHAPES = "osD^vP*X<>h"
_DASHES = ("-", "--", ":")
Group = tuple[str, list[int]]  # a table's name, and its columns


def draw_convergence(figure: Any, histories: Mapping[str, Sequence[tuple[int, float]]]) -> None:
    figure.set_size_inches(7.4, 4.4)
    axes = figure.add_subplot()
    series = {name: np.array(history, dtype=float).reshape(-1, 2) for name, history in histories.items()}
    series = {name: kept for name, pairs in series.items() if len(kept := pairs[np.isfinite(pairs).all(axis=1)])}
    gaps = np.concatenate([np.empty(0), *(pairs[:, 1] for pairs in series.values())])
    floor = max(gaps[gaps > 0].min(initial=1.0) / 10, gaps.max(initial=0.0) * 1e-22)
    for k, (name, pairs) in enumerate(series.items()):
        style = {"color": COLOURS[k % _LINES], "linestyle": _DASHES[k // _LINES % 3]}
        marks = {
            "marker": _SHAPES[k % len(_SHAPES)],
            "markersize": 4,
            "markevery": 1 if len(pairs) <= _MARKED else [-1],
        }
        axes.plot(pairs[:, 0], np.maximum(pairs[:, 1], floor), label=plain(name), **style, **marks)
    axes.set(xlabel="iteration", ylabel="gap ψ", yscale="log")
    if max((pairs[:, 0].max() for pairs in series.values()), default=0) > 50:
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
        axes.set_xlim(left=-0.1)
    else:
        axes.xaxis.get_major_locator().set_params(integer=True)
    if (gaps <= floor).any():
        axes.axhline(floor, color="#999999", linewidth=0.6, linestyle=":", zorder=1, label="0, or as good as")
    if series:
        figure.legend(loc="outside right upper")
    else:
        say(axes, "no method reported a gap")
    axes.set_title("Convergence")


def draw_sweep(figure: Any, title: str | None, grid: Grid, columns: Columns, rows: Iterable[Sequence[str]]) -> None:
    """Along one param, a panel for each table. With more, a panel for each entry: lines, or a map if they are many."""
    groups = _groups(columns)
    across = int(np.argmax(grid.shape))
    lines = grid.size // grid.shape[across]
    if lines > 1:
        groups = [(columns.header[k], [k]) for k in _spread(groups)]
    wanted = [k for _, members in groups for k in (members if len(members) > LARGE_FAMILY else members[:_LINES])]
    table = np.array([[_number(cells[k]) for k in wanted] + [not cells[-4]] for cells in rows])
    # The longest axis runs across; the others are flattened into lines.
    table = np.moveaxis(table.reshape(*grid.shape, -1), across, 0).reshape(grid.shape[across], lines, -1)
    chart = _SweepChart(grid, across, dict(zip(wanted, np.moveaxis(table, 2, 0), strict=False)), table[..., -1] > 0)
    for axes, (name, members) in zip(panels(figure, len(groups)), groups, strict=False):
        chart.draw(axes, name, {k: columns.header[k] for k in members})
    if lines > 1 and not chart.is_map:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    if chart.failed.any():
        figure.supxlabel(f"{'Blank' if chart.is_map else '×'}: no certified answer.", fontsize=9, color=FAILED)
    figure.set_figheight(figure.get_figheight() * (1.25 if any(a.get_legend() for a in figure.axes) else 1))
    figure.suptitle(plain(title or "Comparative statics"))


def _groups(columns: Columns) -> list[Group]:
    found: dict[str, list[int]] = {}
    for field, span in columns.spans.items():
        for k, label in zip(range(span.start, span.stop), columns.entries[field], strict=True):
            name = label.partition("[")[0]
            found.setdefault(
                {"payoffs": f"payoff of {name}", "multipliers": f"multiplier of {name}"}.get(field, name), []
            ).append(k)
    return list(found.items())[:_PANELS]


def _spread(groups: Sequence[Group]) -> list[int]:
    """Columns for the panels, taken from the tables in turn."""
    ranked = sorted((rank, k) for _, members in groups for rank, k in enumerate(members[:_PANELS]))
    return sorted(k for _, k in ranked[:_PANELS])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _shown(value: object) -> str:
    return plain(f"{value:g}" if isinstance(value, float) else str(value), 20)


def _positions(axis: Axis) -> Floats:
    return np.array(axis.values if axis.is_numeric else range(len(axis.values)), dtype=float)


class _SweepChart:
    def __init__(self, grid: Grid, across: int, values: Mapping[int, Floats], failed: Bools) -> None:
        self._axis, self._values, self.failed = grid.axes[across], values, failed
        self._others = [axis for k, axis in enumerate(grid.axes) if k != across and len(axis.values) > 1]
        self._x = _positions(self._axis)
        self._order = np.argsort(self._x)
        self.is_map = failed.shape[1] > _LINES and len(self._others) == 1

    def draw(self, axes: Any, name: str, members: Mapping[int, str]) -> None:
        first = next(iter(members))
        if self.is_map:
            self._map(axes, self._values[first])
        elif self._others:
            lines = np.unique(np.linspace(0, self.failed.shape[1] - 1, _LINES).round().astype(int)).tolist()
            self._lines(axes, {self._line_name(k): self._values[first][:, k] for k in lines})
        elif len(members) > LARGE_FAMILY:
            self._spread(axes, np.column_stack([self._values[k][:, 0] for k in members]))
        else:
            self._lines(axes, {plain(label, 24): self._values[k][:, 0] for k, label in list(members.items())[:_LINES]})
            if len(members) > 1:
                legend_below(axes, f"{_LINES} of {len(members):,}" if len(members) > _LINES else None)
        axes.set(title=plain(name, 36), xlabel=plain(self._axis.label))
        if not self._axis.is_numeric:
            axes.set_xticks(self._x, list(map(_shown, self._axis.values)))

    def _line_name(self, line: int) -> str:
        places = np.unravel_index(line, [len(axis.values) for axis in self._others])
        pairs = zip(self._others, places, strict=True)
        return ", ".join(f"{plain(axis.label, 20)} = {_shown(axis.values[k])}" for axis, k in pairs)

    def _lines(self, axes: Any, series: Mapping[str, Floats]) -> None:
        marks = {"marker": "o", "markersize": 3} if len(self._x) <= _MARKED else {}
        for colour, (label, values) in zip(COLOURS, series.items(), strict=False):
            axes.plot(self._x[self._order], values[self._order], color=colour, label=label, **marks)
        if len(failed := self._x[self.failed.any(axis=1)]):
            axes.plot(failed, np.full(len(failed), 0.03), "x", color=FAILED, transform=axes.get_xaxis_transform())
        low, high = axes.get_ylim()
        if high - low < _FLAT * abs(high) + _ZERO / 10:
            size = abs(high) if abs(high) > _ZERO else 1.0
            axes.set_ylim(low - 0.1 * size, high + 0.1 * size)

    def _spread(self, axes: Any, values: Floats) -> None:
        """A large family, by its quantiles."""
        quantiles = np.full((5, len(values)), np.nan)
        has_values = ~np.isnan(values).all(axis=1)
        quantiles[:, has_values] = np.nanquantile(values[has_values], [0, 0.25, 0.5, 0.75, 1], axis=1)
        for low, label, alpha in ((0, "range", 0.15), (1, "middle half", 0.3)):
            band = quantiles[[low, -1 - low]][:, self._order]
            axes.fill_between(self._x[self._order], *band, color=COLOURS[0], alpha=alpha, linewidth=0, label=label)
        self._lines(axes, {"median": quantiles[2]})
        legend_below(axes, f"{values.shape[1]:,} entries")

    def _map(self, axes: Any, values: Floats) -> None:
        (other,) = self._others
        y = _positions(other)
        cells = values[self._order][:, np.argsort(y)].T
        mesh = axes.pcolormesh(self._x[self._order], np.sort(y), cells, shading="nearest", rasterized=True)
        axes.figure.colorbar(mesh, ax=axes)
        axes.set_ylabel(plain(other.label))
        axes.grid(False)
        if not other.is_numeric:
            axes.set_yticks(y, list(map(_shown, other.values)))
