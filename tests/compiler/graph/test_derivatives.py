"""Seeded random models, each written twice: as text, and as plain Python that is differentiated by a complex step."""

import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

import gamec
from gamec.backends.mcp.linear import Factors, Pattern

COLUMNS = 3
FORMS = [
    ("({} + {})", lambda a, b: a + b),
    ("({} - 2 * {})", lambda a, b: a - 2 * b),
    ("({} * {})", lambda a, b: a * b),
    ("({} / (2 + ({})^2))", lambda a, b: a / (2 + b**2)),
    ("(1.5 + sin({}))^(cos({}))", lambda a, b: (1.5 + np.sin(a)) ** np.cos(b)),
    ("(exp(tanh({})) + log(3 + atan({})))", lambda a, b: np.exp(np.tanh(a)) + np.log(3 + np.arctan(b))),
    ("sqrt(1 + ({})^2 + cosh(sin({})))", lambda a, b: np.sqrt(1 + a**2 + np.cosh(np.sin(b)))),
    (
        "(tan(sin({})) * log2(2 + sinh(cos({}))))",
        lambda a, b: np.tan(np.sin(a)) * np.log(2 + np.sinh(np.cos(b))) / np.log(2),
    ),
    ("max({}, {} + 0.123)", lambda a, b: a if a.real > b.real + 0.123 else b + 0.123),
    ("abs({} - 0.77 * {} - 0.1)", lambda a, b: (a - 0.77 * b - 0.1) * np.sign((a - 0.77 * b - 0.1).real)),
]


def chain(x, i):
    state = 1.0
    for row in x[: i + 1]:
        state = 0.5 * np.sin(state) + row[0] * row[1]
    return state


def linear_chain(x):
    return sum(0.9 ** (len(x) - 1 - j) * x[j, 2] for j in range(len(x)))


# Each takes the moved point x, the point v that fixed(...) sees, the data c and the player i.
LEAVES = [
    ("x[i, 1]", lambda x, v, c, i: x[i, 0]),
    ("x[n + 1 - i, 2]", lambda x, v, c, i: x[-1 - i, 1]),
    ("sum(x) / n", lambda x, v, c, i: x.sum() / len(x)),
    ("total[2]", lambda x, v, c, i: (x[:, 1] ** 2).mean()),
    ("fixed(total[1] * x[i, 3])", lambda x, v, c, i: (v[:, 0] ** 2).mean() * v[i, 2]),
    ("c[i, :] @ x[:, 3] / n", lambda x, v, c, i: c[i] @ x[:, 2] / len(x)),
    ("prod(x[i, :])", lambda x, v, c, i: x[i].prod()),
    ("prod(1 + x[j, 1] / n for j in P)", lambda x, v, c, i: (1 + x[:, 0] / len(x)).prod()),
    ("norm(x[i, :] + x[1, :])", lambda x, v, c, i: np.sqrt(((x[i] + x[0]) ** 2).sum())),
    ("min(x[:, 2])", lambda x, v, c, i: x[np.argmin(x[:, 1].real), 1]),
    (
        "sum(x[j, 1] * x[j, 2] for j in P if j != i) / n",
        lambda x, v, c, i: np.delete(x[:, 0] * x[:, 1], i).sum() / len(x),
    ),
    ("(if i > 1 then x[i - 1, 1] * x[i, 2] else x[i, 3])", lambda x, v, c, i: x[i - 1, 0] * x[i, 1] if i else x[i, 2]),
    ("state[i]", lambda x, v, c, i: chain(x, i)),
    ("stock[n]", lambda x, v, c, i: linear_chain(x)),
]


def random_formula(rng, depth):
    if depth == 0:
        text, function = LEAVES[rng.integers(len(LEAVES))]
        return f"({text})", function
    form, combine = FORMS[rng.integers(len(FORMS))]
    (left, first), (right, second) = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    return form.format(left, right), lambda *arguments: combine(first(*arguments), second(*arguments))


@pytest.mark.parametrize("seed", range(36))
def test_values_gradients_and_jacobians(seed):
    rng = np.random.default_rng(seed)
    n = 110 if seed % 9 == 0 else 4  # large enough for remainders and auxiliary unknowns
    (text, loss), c = random_formula(rng, 3), rng.normal(size=(n, n))
    problem = gamec.loads(
        f"""param n  set P = 1..n  param c[P, P]
        let total[k in 1..3] = sum(x[:, k]^2) / n
        let state[t in 0..n] = if t == 0 then 1 else 0.5 * sin(state[t - 1]) + x[t, 1] * x[t, 2]
        let stock[t in 0..n] = if t == 0 then 0 else 0.9 * stock[t - 1] + x[t, 3]
        player p[i in P] {{ var x[i, 1..3]  minimize {text} }}""",
        {"n": n, "c": c},
    )._problem
    v, w = rng.uniform(0.2, 1.2, (2, n, COLUMNS))

    def moved(i, row):
        x = v.astype(complex)
        x[i] = row
        return loss(x, v, c, i)

    for own in (v, w):
        values, slopes = (
            problem.deviation_losses(v.ravel(), own.ravel()),
            problem.deviation_field(v.ravel(), own.ravel()),
        )
        for i in rng.choice(n, 4, replace=False):
            expected = [np.imag(moved(i, own[i] + 1e-30j * unit)) * 1e30 for unit in np.eye(COLUMNS)]
            assert values[i] == pytest.approx(np.real(moved(i, own[i])), rel=1e-10, abs=1e-11)
            assert slopes.reshape(n, COLUMNS)[i] == pytest.approx(expected, rel=1e-9, abs=1e-10)
    assert problem.field(v.ravel()) == pytest.approx(problem.deviation_field(v.ravel(), v.ravel()), rel=1e-9, abs=1e-10)
    both = problem.field(np.array([v.ravel(), w.ravel()]))
    assert both[1] == pytest.approx(problem.field(w.ravel()), rel=1e-10, abs=1e-11)

    conditions, binding = problem.program.conditions, problem.binding
    z = conditions.completed(v.ravel(), {}, binding)
    direction, step = rng.normal(size=len(z)), 1e-6
    before, here, after = (
        conditions.plan.run(binding, conditions.inputs(z + k * step * direction, {})) for k in (-1, 0, 1)
    )
    differences = (conditions.residual(after) - conditions.residual(before)) / (2 * step)
    jacobian, size = conditions.jacobian, len(z)
    whole = csc_array((jacobian.entries(here, binding), (jacobian.rows, jacobian.columns)), shape=(jacobian.width,) * 2)
    if jacobian.auxiliaries:
        direction = np.append(direction, spsolve(whole[size:, size:], -whole[size:, :size] @ direction))
    assert whole[:size] @ direction == pytest.approx(differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("shape", ["arrow", "band", "band with a border", "scattered", "dense"])
def test_each_structure_solves_like_a_dense_matrix(shape):
    rng, size = np.random.default_rng(1), 200 if shape == "dense" else 1500
    offsets = np.abs(np.arange(size)[:, None] - np.arange(size))
    mask = {"arrow": offsets == 0, "scattered": rng.random((size, size)) < 0.002, "dense": offsets >= 0}.get(
        shape, offsets <= 3
    )
    mask = mask | (offsets == 0)
    if shape in ("arrow", "band with a border"):
        mask[-2:], mask[:, -2:] = True, True
    dense = np.where(mask, rng.normal(size=mask.shape), 0.0) + 6 * np.eye(size)
    diagonal, right, held = rng.random(size), rng.normal(size=size), rng.random(size) < 0.2
    matrix = Pattern(size, *np.nonzero(mask), np.ones(size, dtype=bool)).matrix(dense[mask])
    whole = np.where(held[:, None], np.eye(size), 0.5 * dense + np.diag(diagonal))
    assert Factors(matrix, diagonal, 0.5, held).solve(right, refinements=3) == pytest.approx(
        np.linalg.solve(whole, right), abs=1e-9
    )
