"""Global maxima by exhaustion: dense grids in one or two variables, and dynamic programming under a budget."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from trust.writing import Floats

# By the number of variables: the powers of ten that a grid spans around the typical size, and its points in each.
SPAN = {1: (-12, 6), 2: (-3, 4)}
DENSITY = {1: 60, 2: 12}
# Likewise, for the grids that close in on a peak: their points, their number, and how much each one shrinks.
ZOOM = {1: (65, 5, 32), 2: (13, 14, 3)}
PEAKS_REFINED = 4  # no payoff here has more than three in one block
BUDGET_STEPS = 200


def ladder(origin: float, upper: float, typical: float, dimension: int, fineness: int) -> Floats:
    """Points at every order of magnitude above `origin`, with both ends."""
    low, high = SPAN[dimension]
    points = origin + typical * np.logspace(low, high, (high - low) * DENSITY[dimension] * fineness)
    return np.unique(np.minimum(np.r_[origin, points], upper))


def product(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def peaks(payoff: Callable[[Floats], Floats], axes: list[Floats]) -> Floats:
    """The highest local maxima on a grid, refined, the best first."""
    grid = product(axes)
    values = payoff(grid)
    is_peak = np.ones(values.shape, bool)
    for axis in range(len(axes)):
        along, flags = np.moveaxis(values, axis, 0), np.moveaxis(is_peak, axis, 0)
        flags[1:] &= along[1:] > along[:-1]
        flags[:-1] &= along[:-1] >= along[1:]
    places = np.argwhere(is_peak)[np.argsort(-values[is_peak])[:PEAKS_REFINED]]
    best = grid[tuple(places.T)]
    widths = np.stack([2 * np.gradient(axis)[place] for axis, place in zip(axes, places.T, strict=True)], -1)
    points, zooms, shrink = ZOOM[len(axes)]
    offsets = product([np.linspace(-1, 1, points)] * len(axes)).reshape(-1, len(axes))
    lower, upper = np.array([axis[[0, -1]] for axis in axes]).T
    for _ in range(zooms):
        near = np.clip(best[:, None] + widths[:, None] * offsets, lower, upper)
        best = near[np.arange(len(best)), payoff(near).argmax(1)]
        widths = widths / shrink
    return best[np.argsort(-payoff(best))]


def best_split(values: Floats, total: int) -> NDArray[np.int64]:
    """The whole amounts, `total` at most, that maximise the sum over k of values[amount[k], k]."""
    best, choices = np.zeros(total + 1), []
    for column in values.T:
        before = sliding_window_view(np.r_[np.full(column.size - 1, -np.inf), best], column.size)[:, ::-1]
        table = before + column
        choices.append(table.argmax(1))
        best = table[np.arange(total + 1), choices[-1]]
    amounts = []
    for choice in reversed(choices):
        amounts.append(choice[total])
        total -= amounts[-1]
    return np.array(amounts[::-1], np.int64)


def allocate(returns: Callable[[Floats], Floats], size: int, budget: float, fineness: int) -> Floats:
    """The best use of a budget for separable returns: over all of a lattice, then on finer ones around the best."""
    steps, reach, shrink = BUDGET_STEPS * fineness, 16, 8
    amounts = best_split(returns(np.tile(np.linspace(0, budget, steps + 1)[:, None], size)), steps)
    for _ in range(6):
        steps *= shrink
        least = np.maximum(amounts * shrink - reach, 0)
        values = returns((least + np.arange(2 * reach + 1)[:, None]) * (budget / steps))
        amounts = least + best_split(values, min(steps - least.sum(), 2 * reach * size))
    return amounts * (budget / steps)
