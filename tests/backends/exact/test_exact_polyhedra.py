"""The exact arithmetic under `--all` and the leader, against HiGHS and against brute force."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from gamec.backends.exact.fractions import simple_fraction
from gamec.backends.exact.polyhedra import Effort, Polyhedron, TooMuchWork
from gamec.backends.exact.quadratic import Endless, Quadratic


def polyhedron_of(rows, allowance=1e9):
    """Where rows @ (1, t) >= 0; None if that is nowhere."""
    size = rows.shape[1] - 1
    table = np.vstack([np.eye(size + 1, dtype=int)[1:], rows]).astype(object)
    polyhedron = Polyhedron(table, Effort(allowance, False, lambda: None))
    return polyhedron if polyhedron.require(range(size, len(table))) else None


@pytest.mark.parametrize("seed", range(60))
def test_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, size=(rng.integers(2, 9), 4))
    lowest, anywhere = (
        linprog(cost, -rows[:, 1:], rows[:, 0], bounds=(None, None), options={"presolve": False})
        for cost in ([1, 0, 0], [0, 0, 0])
    )
    polyhedron = polyhedron_of(rows)
    assert (polyhedron is not None) == anywhere.success
    if polyhedron:
        assert (polyhedron.climb(0, -1) is None) == lowest.success
        assert not lowest.success or float(polyhedron.point(1)[0]) == pytest.approx(lowest.fun, abs=1e-9)


def least_over_faces(form, rows):
    """The least point of a polytope is stationary on some face, and on a least such face it is the only one."""
    values, size = [], len(form) - 1
    for count in range(size + 1):
        for face in map(list, itertools.combinations(range(len(rows)), count)):
            matrix = np.block([[form[1:, 1:], rows[face, 1:].T], [rows[face, 1:], np.zeros((count, count))]])
            if abs(np.linalg.det(matrix)) > 1e-6:
                point = np.append(1, np.linalg.solve(matrix, -np.append(form[1:, 0], rows[face, 0]))[:size])
                values += [point @ form @ point] * bool((rows @ point >= -1e-9).all())
    return min(values)


@pytest.mark.parametrize("seed", range(60))
def test_quadratics_of_any_curvature_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    box = np.column_stack([np.full(6, 3), np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])])
    rows = np.vstack([box, np.column_stack([rng.integers(0, 3, 3), rng.integers(-2, 3, (3, 3))])])
    half = rng.integers(-3, 4, (4, 4))
    form = half + half.T if seed % 2 else half[: 1 + seed % 3].T @ half[: 1 + seed % 3]
    form[0, 1:] = form[1:, 0] = rng.integers(-9, 10, 3)
    quadratic = Quadratic(form.astype(object))
    assert float(quadratic.value(quadratic.least(polyhedron_of(rows)))) == pytest.approx(least_over_faces(form, rows))


@pytest.mark.parametrize(("cross", "is_endless"), [(3, False), (-1, False), (-2, True)])
def test_on_a_cone_an_indefinite_quadratic_may_or_may_not_be_bounded(cross, is_endless):
    quadratic = Quadratic(np.array([[0, 0, 0], [0, 1, cross], [0, cross, 1]], dtype=object))
    orthant = polyhedron_of(np.array([[0, 1, 0], [0, 0, 1]]))
    if is_endless:
        with pytest.raises(Endless):
            quadratic.least(orthant)
    else:
        assert quadratic.value(quadratic.least(orthant)) == 0


def test_work_is_limited():
    with pytest.raises(TooMuchWork):
        polyhedron_of(np.array([[-1, 1, 1]]), allowance=1)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1 + 0.2, Fraction(3, 10)),
        (8 / 3, Fraction(8, 3)),
        (3e-12, Fraction(3, 10**12)),
        (1e13 + 1, 10**13 + 1),
        (2**0.5, None),
    ],
)
def test_numbers_are_read_back_as_they_were_written(value, expected):
    assert simple_fraction(value, 1e-13 * value) == expected
