"""Small random games in whole numbers or with jumps, each with its equilibria by brute force that knows no gamec."""

import itertools

import numpy as np


def integer_game(seed):
    """Two or three players with a budget, sometimes a shared cap or a bonus, and payoffs in odd units."""
    rng = np.random.default_rng(seed)
    players, size, top = (2, 2, 3) if seed % 2 else (3, 1, 4)
    count = players * size
    linear, cross = rng.integers(-2, 12, (players, size)), rng.integers(-3, 3, (players, size, count))
    outlay, budget = rng.integers(1, 4, (players, size)), rng.integers(4, 12, players)
    cap = int(rng.integers(3, 8)) if seed % 3 == 0 else None
    bonus, bar = (int(rng.integers(1, 9)) if seed % 4 < 2 else 0), int(rng.integers(2, 7))
    units = 10.0 ** rng.integers(-6, 10, players)
    names = [f"x{j}" for j in range(count)]
    own = np.arange(count).reshape(players, size)
    lines = []
    for i in range(players):
        slopes = [" + ".join(f"{c} * {name}" for c, name in zip(row, names, strict=True)) for row in cross[i]]
        terms = [f"{names[j]} * ({linear[i, k]} + {slopes[k]})" for k, j in enumerate(own[i])]
        jump = f" + (if {' + '.join(names)} >= {bar} then {bonus} else 0)" if bonus else ""
        spent = " + ".join(f"{c} * {names[j]}" for c, j in zip(outlay[i], own[i], strict=True))
        lines.append(
            f"player p{i} {{ var {', '.join(names[j] for j in own[i])} in 0..{top}  "
            f"maximize {units[i]} * ({' + '.join(terms)}{jump})  subject to {spent} <= {budget[i]} }}"
        )
    lines += [] if cap is None else [f"shared {' + '.join(names)} <= {cap}"]

    def payoff(i, x):
        if outlay[i] @ x[own[i]] > budget[i] or (cap is not None and x.sum() > cap):
            return -np.inf
        return x[own[i]] @ (linear[i] + cross[i] @ x) + bonus * (x.sum() >= bar)

    def is_best(i, x):
        moves = itertools.product(range(top + 1), repeat=size)
        others = [payoff(i, np.concatenate([x[: i * size], move, x[(i + 1) * size :]])) for move in moves]
        return -np.inf < payoff(i, x) == max(others)

    profiles = map(np.array, itertools.product(range(top + 1), repeat=count))
    return "\n".join(lines), names, [x for x in profiles if all(is_best(i, x) for i in range(players))]


def entry_game(seed):
    """Cournot firms that pay to operate, by a binary or by a condition. Each set of active firms is tried."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    margins, fixed = rng.uniform(6, 10, count).round(3), rng.uniform(1, 9, count).round(3)
    unit, money = (10.0 ** rng.integers(-6, 10, 2)).tolist()
    text = f"param m = {margins.tolist()}  param f = {fixed.tolist()}  player firm[i in 1..{count}] {{ "
    revenue = f"q[i] / {unit} * (m[i] - sum(q) / {unit})"
    if seed % 2:
        text += f"var q[i] >= 0  maximize {money} * ({revenue} - (if q[i] > 0 then f[i] else 0)) }}"
    else:
        text += f"var q[i] >= 0  var on[i] binary  maximize {money} * ({revenue} - f[i] * on[i])"
        text += f"  subject to q[i] <= {20 * unit} * on[i] }}"
    found = []
    for active in map(np.array, itertools.product([False, True], repeat=count)):
        total = margins[active].sum() / (active.sum() + 1)
        q = np.where(active, margins - total, 0.0)
        best = np.maximum(margins - (total - q), 0) ** 2 / 4 - fixed
        if (q[active] > 0).all() and (best[active] >= 0).all() and (best[~active] <= 0).all():
            found.append(q * unit)
    return text, [f"q[{i + 1}]" for i in range(count)], found
