"""Random incumbents with two means of deterring entry, in odd units, judged by grids that share no code with gamec.

Their optima lie on slanted kinks, or on cliffs where the entrant has a fixed cost.
Run `python benchmarks/deterrence.py [games of each kind]`. It exits with 1 if an answer is wrong.
"""

from functools import partial

import numpy as np
import stages
from verdicts import tally

import gamec

WRONG = 1e-5  # of payoffs that are about 1
argmax = partial(stages.argmax, zooms=13)


class Game:
    """The incumbent picks a and b, and the entrant q. Either a state taxes a first, or a supplier reacts last."""

    def __init__(self, seed, has_state, has_fixed_cost, is_curved):
        rng, self.has_state = np.random.default_rng(seed), has_state
        u, self.units = rng.uniform(0, 1, 9).round(2), dict(zip("tabq", 10.0 ** rng.integers(-5, 6, 4), strict=True))
        self.fixed_cost = has_fixed_cost * (0.005 + 0.02 * u[0])
        self.margin = f"{0.7 + 0.3 * u[1]} - {0.4 + u[2]} * a - {0.4 + u[3]} * b^{1 + is_curved}"
        self.incumbent = f"-(a - {0.3 * u[4]})^2 - {0.5 + 2 * u[5]} * (b - {0.3 * u[6]})^2 - {1 + 3 * u[7]} * q - t * a"
        self.state = f"t * a - {0.1 + u[8]} * t^2"
        lines = [f"let {name} = v{name} / {unit:g}" for name, unit in self.units.items() if has_state or name != "t"]
        entrant = f"({self.margin}) * q - q^2" + has_fixed_cost * f" - (if q > 0 then {self.fixed_cost} else 0)"
        movers = [("state", "t", self.state)] * has_state + [
            ("incumbent", "ab", self.incumbent),
            ("entrant", "q", entrant),
        ]
        for stage, (player, names, formula) in enumerate(movers, 1):
            own = "  ".join(f"var v{name} in [0, {self.units[name]:g}]" for name in names)
            lines.append(
                f"player {player} {{ stage {stage}  {own}  maximize {10.0 ** rng.integers(-5, 6):g} * ({formula}) }}"
            )
        if not has_state:
            lines += ["let t = 0", "player supplier { var r stage 3  maximize (1 + q) * r - r^2 }"]
        self.text = "\n".join(lines)

    def value(self, formula, **moves):
        return eval(formula.replace("^", "**"), {}, moves)

    def entry(self, a, b):
        q = np.clip(self.value(self.margin, a=a, b=b) / 2, 0, 1)
        return np.where(q**2 > self.fixed_cost, q, 0.0)

    def profit(self, t, a, b):
        return self.value(self.incumbent, t=t, a=a, b=b, q=self.entry(a, b))

    def defence(self, t):
        def best_b(t, a):
            return argmax(lambda b: self.profit(t[..., None], a[..., None], b), np.broadcast(t, a).shape)

        a = argmax(lambda a: self.profit(t[..., None], a, best_b(t[..., None], a)), t.shape)
        return a, best_b(t, a)

    def largest_gain(self, t, a, b, q):
        margin, best = self.value(self.margin, a=a, b=b), self.entry(a, b)
        gains = [(margin - best) * best - (margin - q) * q - self.fixed_cost * (1.0 * (best > 0) - (q > 0))]
        gains.append(self.profit(t, *self.defence(np.array(t))) - self.value(self.incumbent, t=t, a=a, b=b, q=q))
        if self.has_state:
            taxes = np.linspace(0, 1, 201)
            gains.append(
                self.value(self.state, t=taxes, a=self.defence(taxes)[0]).max() - self.value(self.state, t=t, a=a)
            )
        return max(gains)


def judge(seed, has_state, has_fixed_cost):
    game = Game(seed, has_state, has_fixed_cost, is_curved=seed % 2)
    result = gamec.loads(game.text).solve(time_limit=60)
    if result.certificate is None:
        return "missed", result.seconds
    return "right" if game.largest_gain(*(result[name] for name in "tabq")) <= WRONG else "wrong", result.seconds


if __name__ == "__main__":
    places, edges = ("first", "second"), ("kink", "cliff")
    tally(judge, {f"{places[j]} of three, on a {edges[k]}": (j, k) for j, k in np.ndindex(2, 2)}, 4)
