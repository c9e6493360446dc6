"""A parametrised CVXPY problem for a Translation: built once, then given new numbers for each solve.

Each curved function is its epigraph, so every Parameter multiplies a plain variable and the problem is DPP. That is
exact only if the coefficients have the right signs, which depend on the rivals: they are checked at each solve.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gamec.compiler.cvx.forms import Form, OutsideRules, Terms
from gamec.compiler.cvx.piece import InfeasibleSubproblem, Instance, Solution, UnboundedSubproblem
from gamec.compiler.cvx.translation import Atom, Translation
from gamec.compiler.graph.evaluation import Plan, Values, scatter
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.grammar.deadline import check_time, seconds_left

_ACCURACY = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "tol_ktratio": 1e-9}
_MOST_FACTOR_ENTRIES = 100_000  # the factors of a quadratic form are dense
_LONGEST_PARAMETER = 2000
_ROUNDING = 1e-12  # relative: an eigenvalue this far below zero still counts as zero


def _adder(rows: Ints, size: int) -> Any:
    return csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))


class _Matrix:
    """A sparse matrix of fixed pattern: a Parameter, unless its numbers can never change."""

    def __init__(self, rows: Ints, columns: Ints, size: int, is_steady: bool) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self.values: Floats = np.zeros(len(rows))
        self._parameter = None if is_steady or not len(rows) else cp.Parameter(len(rows))

    def set(self, values: Floats) -> None:
        self.values = values
        if self._parameter is not None:
            self._parameter.save_value(values)

    def times(self, z: Any) -> Any:
        if self._parameter is None:
            return csr_array((self.values, (self.rows, self.columns)), shape=(self.size, z.size)) @ z
        return _adder(self.rows, self.size) @ cp.multiply(self._parameter, z[self.columns])


class _Squares:
    """The quadratic terms of each row as |L z|^2, with one dense block of L for each set of unknowns that meet."""

    def __init__(self, terms: Terms, width: int, is_steady: bool) -> None:
        keys, ends = np.unique(terms.rows * width + terms.columns, return_inverse=True)
        ends = ends.reshape(2, -1)
        self.rows, columns = np.divmod(keys, width)
        links = csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(len(keys), len(keys)))
        block = connected_components(links, directed=False)[1]
        sizes = np.bincount(block)[block]
        if sizes.sum() > _MOST_FACTOR_ENTRIES + len(keys):
            raise OutsideRules("a quadratic form too large to factorise")
        order = np.lexsort((block, sizes))
        self._blocks = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
        left = np.concatenate([np.repeat(b, b.shape[1], axis=1).ravel() for b in self._blocks])
        right = np.concatenate([np.tile(b, b.shape[1]).ravel() for b in self._blocks])
        pattern = left * len(keys) + right
        sorter = np.argsort(pattern)
        self._slots = sorter[np.searchsorted(pattern, ends[0] * len(keys) + ends[1], sorter=sorter)]
        self.factor = _Matrix(left, columns[right], len(keys), is_steady)

    def set(self, coefficients: Floats) -> None:
        entries, factors = scatter(coefficients, self._slots, len(self.factor.rows)), []
        noise = _ROUNDING * scatter(np.abs(coefficients), self._slots, len(entries))
        for blocks in self._blocks:
            count, size = blocks.shape
            (own, entries), (error, noise) = (np.split(array, [count * size * size]) for array in (entries, noise))
            matrices = own.reshape(count, size, size)
            values, vectors = np.linalg.eigh((matrices + matrices.transpose(0, 2, 1)) / 2)
            if (values[:, 0] < -error.reshape(count, -1).sum(axis=1)).any():
                raise OutsideRules("a quadratic form that is not convex")
            factors.append((np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1)).ravel())
        self.factor.set(np.concatenate(factors))


class _Expression:
    """A Form that must be convex (`sign` 1), concave (-1) or affine (0)."""

    def __init__(self, form: Form, sign: int, curvature: Ints, is_rescaled: bool = False) -> None:
        width, self.size, self._sign = len(curvature), form.size, sign
        linear, quadratic = form.of_degree(1), form.of_degree(2)
        self.operands = [form.constant, linear.coefficient, quadratic.coefficient]
        steady = [operand.node.is_constant and not is_rescaled for operand in self.operands]
        keys, self._slots = np.unique(linear.rows * width + linear.columns[0], return_inverse=True)
        self.matrix = _Matrix(keys // width, keys % width, form.size, steady[1])
        self._curvature = curvature[self.matrix.columns]
        if not sign and (len(quadratic.rows) or self._curvature.any()):
            raise OutsideRules("a curved term where only an affine one will do")
        self.squares = _Squares(quadratic, width, steady[2]) if len(quadratic.rows) else None
        self.constant = cp.Parameter(form.size)

    def set(self, values: Values, is_rescaled: bool = False) -> float:
        """Gives the Parameters their values. An objective is divided by the number returned, and loses its constant."""
        constant, linear, quadratic = (operand.take(values[operand.node]) for operand in self.operands)
        linear, scale = scatter(linear, self._slots, len(self.matrix.rows)), 1.0
        if is_rescaled:
            scale = max(np.abs(linear).max(initial=0), np.abs(quadratic).max(initial=0)) or 1.0
            constant = np.zeros(1)
        if not all(np.isfinite(array).all() for array in (constant, linear, quadratic)):
            raise OutsideRules("a coefficient that is not finite")
        if (self._sign * self._curvature * linear < 0).any():
            raise OutsideRules("a curved term of the wrong sign")
        self.constant.save_value(np.array(constant))
        self.matrix.set(linear / scale)
        if self.squares:
            self.squares.set(self._sign * quadratic / scale)
        return scale

    def least(self, lower: Floats, upper: Floats) -> Floats:
        """A lower bound on each entry."""
        matrix = self.matrix
        ends = np.where(matrix.values > 0, lower[matrix.columns], np.where(matrix.values < 0, upper[matrix.columns], 0))
        bound = self.constant.value + scatter(matrix.values * ends, matrix.rows, self.size)
        return np.asarray(bound) if self._sign >= 0 or not self.squares else np.full(self.size, -np.inf)

    def of(self, z: Any) -> Any:
        total = self.constant + self.matrix.times(z)
        if self.squares is None:
            return total
        factors = self.squares.factor.times(z)
        if self.size == 1:
            return total + self._sign * cp.sum_squares(factors)
        return total + self._sign * (_adder(self.squares.rows, self.size) @ cp.square(factors))


def _argument_sign(atom: Atom, is_affine: bool) -> int:
    """The curvature that the composition rule asks of the argument."""
    if is_affine or atom.kind in ("abs", "norm"):
        return 0
    return -1 if atom.kind == "inverse" else atom.curvature


def _epigraph(atom: Atom, t: Any, u: Any) -> list[Any]:
    p, ones = atom.exponents, np.ones(t.size)
    if atom.kind == "norm":
        counts = np.bincount(atom.groups)
        rows = [(np.flatnonzero(counts == n), np.flatnonzero(counts[atom.groups] == n), n) for n in np.unique(counts)]
        return [cp.SOC(t[own], cp.reshape(u[terms], (n, len(own)), order="F"), axis=0) for own, terms, n in rows]
    rules = {
        "equal": lambda: [t == u],
        "exp": lambda: [cp.exp(u) <= t],
        "log": lambda: [cp.log(u) >= t],
        "abs": lambda: [u <= t, -u <= t],
        "max": lambda: [u <= t[atom.groups]],
        "min": lambda: [u >= t[atom.groups]],
        "square": lambda: [cp.square(u) <= t],
        # A power cone takes each exponent exactly, and a different one for each entry.
        "power": lambda: [cp.PowCone3D(t, ones, u, 1 / p), *([u[k] >= 0] if len(k := np.flatnonzero(p % 2)) else [])],
        "root": lambda: [cp.PowCone3D(u, ones, t, p)],
        "inverse": lambda: [cp.PowCone3D(t, u, ones, 1 / (1 - p))],
    }
    return rules[atom.kind]()


class ConvexProblem:
    """Minimises the translation's first output, while its second is <= 0, or == 0 where `is_equality`."""

    def __init__(self, translation: Translation, is_equality: Bools) -> None:
        objective, rows = translation.outputs
        curvature = translation.curvature
        self._width = len(curvature)
        self._objective = _Expression(objective, 1, curvature, is_rescaled=True)
        kinds = [(np.flatnonzero(~is_equality), 1), (np.flatnonzero(is_equality), 0)]
        self._rows = [(at, sign, _Expression(rows.at(at), sign, curvature)) for at, sign in kinds if len(at)]
        signs = [_argument_sign(atom, translation.is_affine(atom.argument)) for atom in translation.atoms]
        self._atoms = [
            (a, s, _Expression(a.argument, s, curvature)) for a, s in zip(translation.atoms, signs, strict=True)
        ]
        self._others = [expression for *_, expression in (*self._rows, *self._atoms)]
        self._plan = Plan(o.node for expression in (self._objective, *self._others) for o in expression.operands)
        self._problem: Any = None
        self._scale = 1.0

    def _check_domains(self, instance: Instance) -> None:
        """A cone for x^3 or 1/x, or for the power of a curved term, is right only where its argument is >= 0."""
        lower, upper = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        lower[: len(instance.lower)], upper[: len(instance.upper)] = instance.lower, instance.upper
        for atom, sign, argument in self._atoms:
            if atom.kind == "max":
                lower[atom.columns] = -np.inf
                np.maximum.at(lower, atom.columns[atom.groups], argument.least(lower, upper))
            elif atom.kind not in ("equal", "log", "min"):
                lower[atom.columns] = 0.0
            if atom.kind in ("square", "power", "inverse"):
                p = atom.exponents
                at_risk = p % 1 == 0 if atom.kind == "inverse" else (p % 2 == 1) | bool(sign)
                if at_risk.any() and not (argument.least(lower, upper)[at_risk] >= 0).all():
                    raise OutsideRules("a power of something that may be negative")

    def _build(self, instance: Instance) -> None:
        self._z = z = cp.Variable(self._width)
        lower, upper = (np.where(instance.piece.moves, side, 0.0) for side in (instance.lower, instance.upper))
        pinned = lower == upper
        constraints = [z[at] == lower[at]] if len(at := np.flatnonzero(pinned)) else []
        for sign, side in ((-1, lower), (1, upper)):
            if len(at := np.flatnonzero(np.isfinite(side) & ~pinned)):
                constraints.append(sign * z[at] <= sign * side[at])
        for atom, sign, argument in self._atoms:
            u = cp.Variable(argument.size) if sign else argument.of(z)
            constraints += [sign * (argument.of(z) - u) <= 0] if sign else []
            constraints += _epigraph(atom, z[atom.columns], u)
        self._row_constraints = [rows.of(z) <= 0 if sign else rows.of(z) == 0 for _, sign, rows in self._rows]
        self._problem = cp.Problem(cp.Minimize(cp.sum(self._objective.of(z))), constraints + self._row_constraints)
        # CVXPY's cached form takes memory by the square of a Parameter's length. A large solve can do without.
        is_large = max(parameter.size for parameter in self._problem.parameters()) > _LONGEST_PARAMETER
        self._caching = {"ignore_dpp" if is_large else "enforce_dpp": True}

    def load(self, instance: Instance) -> None:
        """Raises OutsideRules if these numbers do not make a convex problem."""
        values = self._plan.run(instance.binding, instance.inputs)
        with np.errstate(all="ignore"):
            self._scale = self._objective.set(values, is_rescaled=True)
            for expression in self._others:
                expression.set(values)
            self._check_domains(instance)

    def solve(self, instance: Instance) -> Solution | None:
        """The instance that was last loaded. None if Clarabel fails."""
        if self._problem is None:
            self._build(instance)
        status = solved(self._problem, **self._caching)
        if status == cp.INFEASIBLE:
            raise InfeasibleSubproblem("no strategies meet the subproblem's constraints")
        if status == cp.UNBOUNDED and not instance.is_proximal:
            raise UnboundedSubproblem("a player can gain without limit: there is no best response")
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        multipliers = np.zeros(instance.piece.rows.size)
        for (at, _, _), constraint in zip(self._rows, self._row_constraints, strict=True):
            multipliers[at] = self._scale * constraint.dual_value
        return Solution(np.clip(self._z.value[: len(instance.lower)], instance.lower, instance.upper), multipliers)


def solved(problem: Any, **options: bool) -> str:
    """The status after Clarabel has aimed at full accuracy, and then at its usual one if that failed."""
    for accuracy in (_ACCURACY, {}):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the status says whether it was accurate
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False, time_limit=seconds_left(), **options, **accuracy)
                status = str(problem.status)
            except cp.SolverError:
                status = cp.SOLVER_ERROR
        check_time()
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            break
    return status
