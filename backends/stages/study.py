"""What `check`, `--all` and the pictures ask about a game in stages."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.stages.linear_quadratic.regimes import Regime
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.compiler.classify.facts import Finding
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats


class Study:
    """Along the path through x."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats) -> None:
        self.order = Order(problem)
        self._subgames = Subgames(self.order, Run(problem, Settings()))
        self._z = self.order.path(x, duals)
        self._subgames.measure_at(self._z)

    def is_unique(self) -> bool:
        """Whether this equilibrium is proved to be the only one."""
        if not (elimination := self._subgames.elimination):
            return False
        whole, later = (Regime(self.order, elimination, stage, self._z) for stage in (-1, 0))
        return whole.is_only_one and later.always_holds

    def curve(self, mover: Mover, variable: int, values: Floats) -> tuple[Floats, Bools]:
        """The mover's gain from each value once the later stages have reacted, or NaN; and where its rows allow it."""
        subgames, paths = self._subgames, np.zeros(len(values), dtype=np.intp)
        subgames.allow(ALLOWANCE / 4)
        depth = subgames.depth_for_trials(mover.stage)
        scan = Scan(subgames, mover, self._z[None], depth, is_valid=np.ones(1, dtype=bool))
        z = np.tile(self._z, (len(values), 1))
        z[:, variable] = values
        tried = scan.attempt(z, paths, with_rows=False)
        return tried.gain, np.isfinite(scan.judge(tried.z, paths, tried.is_solved).gain)

    def concavity(self, stage: int) -> Finding:
        """Of the payoffs of one stage in its own moves, with the later stages' reactions counted."""
        order, elimination = self.order, self._subgames.elimination
        if stage == order.last:
            if order.is_last_concave:
                return Finding("proved", "each payoff is concave in this stage's own moves, after every history")
            return Finding("unknown", "concavity is not proved for every history; the certificate takes each in turn")
        if not elimination:
            return Finding("unknown", "the game is not linear-quadratic, so these moves are checked by search")
        # No bound and no inequality binds here.
        z = np.where(np.arange(order.size) < order.problem.size, np.nan, np.where(order.lower == 0, 0.0, np.nan))
        regime = Regime(order, elimination, stage, np.where(order.lower == order.upper, order.lower, z))
        if not all(map(regime.is_sound, range(stage + 1, order.last + 1))):
            return Finding("unknown", "a later stage is not shown to have one equilibrium while no bound binds")
        if bent := [mover for mover in order.movers(stage) if not regime.is_concave(mover)]:
            return Finding("unknown", f"the payoff of {order.name(bent[0])} is not proved concave once the rest react")
        if regime.has_later_bounds:
            return Finding("unknown", "concave, with the reactions counted, as long as no later bound or limit binds")
        return Finding("proved", "each payoff is concave once the later stages' affine reactions are counted")
