"""The strategy sets with closed-form projections: boxes, simplices and balls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.compiler.graph.evaluation import scatter
from gamec.dsl.array_types import Floats, Ints


@dataclass(eq=False)
class Regions:
    """The simplices or balls of one declaration: set k holds the variables at positions[groups == k]."""

    kind: str
    positions: Ints
    groups: Ints  # ascending
    extents: Floats

    @property
    def counts(self) -> Ints:
        return np.bincount(self.groups, minlength=len(self.extents))

    def totals(self, values: Floats) -> Floats:
        """For each variable, the sum of `values` over its set."""
        return scatter(values, self.groups, len(self.extents))[..., self.groups]

    def project(self, values: Floats, lower: Floats, upper: Floats) -> Floats:
        """The nearest points of the sets within the bounds, along the last axis."""
        extents = self.extents[self.groups]
        if self.kind == "ball":
            if (lower <= -extents).all() and (upper >= extents).all():
                shrink = np.minimum(1.0, extents / np.maximum(np.sqrt(self.totals(values**2)), 1e-300))
                return np.clip(values * shrink, lower, upper)
            return self._clipped_ball(values, lower, upper, extents)
        # Shift the free entries, then fix the side that overshoots more.
        free, result = np.ones(values.shape, dtype=bool), values
        for _ in range(self.counts.max(initial=0) + 1):
            shift = (self.totals(np.where(free, values, result)) - extents) / np.maximum(self.totals(free * 1.0), 1)
            trial = np.where(free, values - shift, result)
            result = np.clip(trial, lower, upper)
            overshoot = result - trial
            pegged = free & (overshoot * np.where(self.totals(overshoot) >= 0, 1, -1) > 0)
            if not pegged.any():
                break
            free &= ~pegged
        return result

    def _clipped_ball(self, values: Floats, lower: Floats, upper: Floats, radii: Floats) -> Floats:
        low, high = np.zeros(values.shape), np.ones(values.shape)
        low[self.totals(np.clip(values, lower, upper) ** 2) <= radii**2] = 1.0
        for _ in range(60):
            middle = (low + high) / 2
            inside = self.totals(np.clip(middle * values, lower, upper) ** 2) <= radii**2
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return np.clip(low * values, lower, upper)
