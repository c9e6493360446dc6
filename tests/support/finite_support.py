"""Finite games as plain arrays: written as .nfg, and judged without any of gamec."""

import itertools

import numpy as np


def random_tables(seed):
    """One payoff table for each of 2 to 4 players. Odd seeds draw from few integers, so that ties abound."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 6, size=2 + seed % 3)
    shape = (len(counts), *counts)
    return rng.integers(-3, 4, size=shape).astype(float) if seed % 2 else rng.normal(size=shape).round(6)


def write_nfg(folder, tables):
    tables = np.asarray(tables, dtype=float)
    counts = tables.shape[1:]
    players = " ".join(f'"P{k}"' for k in range(len(counts)))
    profiles = [profile[::-1] for profile in itertools.product(*map(range, counts[::-1]))]
    payoffs = " ".join(repr(float(table[profile])) for profile in profiles for table in tables)
    path = folder / "game.nfg"
    path.write_text(f'NFG 1 R "" {{ {players} }} {{ {" ".join(map(str, counts))} }}\n{payoffs}\n', encoding="utf-8")
    return path


def mixtures(result, tables):
    counts = np.shape(tables)[1:]
    return [np.array([result.variables[f"p[P{k},{s + 1}]"] for s in range(n)]) for k, n in enumerate(counts)]


def regret(tables, mixed):
    """The most that any player gains by a pure strategy."""
    worst = 0.0
    for player, table in enumerate(np.asarray(tables, dtype=float)):
        assert mixed[player].min() >= 0 and abs(mixed[player].sum() - 1) < 1e-9
        for rival in reversed(range(len(mixed))):
            table = table if rival == player else np.tensordot(table, mixed[rival], axes=(rival, 0))
        worst = max(worst, table.max() - table @ mixed[player])
    return worst


def bimatrix_equilibria(a, b):
    """Every equilibrium of a game without ties, from all pairs of supports of one size."""
    found = []
    for size in range(1, min(a.shape) + 1):
        for rows, columns in itertools.product(*(itertools.combinations(range(n), size) for n in a.shape)):
            x, y = np.zeros(a.shape[0]), np.zeros(a.shape[1])
            y[list(columns)] = _equalizer(a[np.ix_(rows, columns)])
            x[list(rows)] = _equalizer(b[np.ix_(rows, columns)].T)
            if min(x.min(), y.min()) >= 0 and regret([a, b], [x, y]) < 1e-10:
                found.append(np.concatenate([x, y]))
    return found


def _equalizer(matrix):
    ones = np.ones((len(matrix), 1))
    return np.linalg.solve(np.block([[matrix, -ones], [ones.T, 0]]), np.eye(len(matrix) + 1)[-1])[:-1]
