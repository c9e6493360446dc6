"""Copied, below its imports, into every module emitted for CVXPY. It must need nothing of gamec."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse


class NotConvex(Exception):
    """CVXPY's rules cannot show that the subproblem is convex."""


class Atom(NamedTuple):
    """The columns from `first` on stand for a function of `argument`. A product has its other factor in `detail`."""

    kind: str
    first: int
    size: int
    argument: Traced
    detail: Any


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array that follows the formulas in place of the trial point: constant + matrix @ (trial, atoms).

    Unlike CVXPY's own expressions it can be broadcast and masked, and it collects products into quadratic forms.
    """

    def __init__(self, constant: Any, matrix: Any, atoms: list[Atom]) -> None:
        self.constant, self._matrix, self.atoms = np.asarray(constant, dtype=float), sparse.csr_array(matrix), atoms
        self._matrix.eliminate_zeros()
        self.ids = np.arange(self.constant.size).reshape(self.constant.shape)
        self.moves = (np.diff(self._matrix.indptr) > 0).reshape(self.constant.shape)

    @property
    def matrix(self) -> Any:
        self._matrix.resize((self.constant.size, self.atoms[-1].first + self.atoms[-1].size))
        return self._matrix

    def take(self, ids: Any) -> Traced:
        return Traced(self.constant.ravel()[ids], self.matrix[np.ravel(ids)], self.atoms)

    def __getitem__(self, key: Any) -> Traced:
        return self.take(self.ids[key])

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise NotConvex

    def _lifted(self, value: Any) -> Traced:
        return value if isinstance(value, Traced) else Traced(value, sparse.csr_array((np.size(value), 1)), self.atoms)

    def _aligned(self, *values: Any) -> list[Traced]:
        shape = np.broadcast_shapes(*map(np.shape, values))
        return [part.take(np.broadcast_to(part.ids, shape)) for part in map(self._lifted, values)]

    def _stacked(self, parts: Any) -> Traced:
        parts = [self._lifted(part) for part in parts]
        constant = np.concatenate([part.constant.ravel() for part in parts])
        return Traced(constant, sparse.vstack([part.matrix for part in parts]), self.atoms)

    def _scaled(self, factor: Any) -> Any:
        return sparse.diags_array(np.ravel(factor)) @ self.matrix

    def _atom(self, kind: str, value: Any, moves: Any, detail: Any = None) -> Traced:
        """A function of this array, whose value is `value` where it does not move."""
        first = self.matrix.shape[1]
        self.atoms.append(Atom(kind, first, moves.size, self, detail))
        rows = np.flatnonzero(moves)
        matrix = sparse.csr_array((np.ones(len(rows)), (rows, first + rows)), shape=(moves.size, first + moves.size))
        is_known = ~np.isnan(self.constant).reshape(-1, *moves.shape).any(axis=0)
        return Traced(np.where(moves & is_known, 0.0, value), matrix, self.atoms)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **_: Any) -> Any:
        name, (a, *others) = ufunc.__name__, self._aligned(*inputs)
        value = ufunc(a.constant, *(other.constant for other in others))
        if name == "isnan":
            return value
        if name == "negative":
            return Traced(value, -a.matrix, self.atoms)
        if not others:
            return a._atom(name, value, a.moves)
        (b,) = others
        if name in ("add", "subtract"):
            return Traced(value, a.matrix + b.matrix if name == "add" else a.matrix - b.matrix, self.atoms)
        if name == "multiply":
            pairs = a._atom("product", 0.0, a.moves & b.moves, b)
            return Traced(value, pairs.matrix + a._scaled(b.constant) + b._scaled(a.constant), self.atoms)
        if name == "divide":
            return a * b**-1.0
        if name == "power" and b.moves.any():
            return np.exp(b * np.log(a))
        if name == "power":
            p, is_affine = b.constant, not a.matrix[:, self.atoms[0].size :].nnz
            powers = np.where(p == 1, a, a._atom("power", value, a.moves & (p != 0), p))
            return np.where(p == 2, a * a, powers) if is_affine and (p == 2).any() else powers
        both = np.reshape(self._stacked([a, b]), (2, *value.shape))
        return np.max(both, axis=0) if name == "maximum" else np.min(both, axis=0)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.shape:
            return self.constant.shape
        if function in (np.ravel, np.reshape, np.broadcast_to):
            return self.take(function(self.ids, *arguments[1:]))
        if function is np.concatenate:
            return self._stacked(arguments[0])
        if function is np.where:
            test, then, otherwise = self._aligned(*arguments)
            return self._stacked([then, otherwise]).take(np.where(test.constant, test.ids, test.ids + test.ids.size))
        if function not in (np.sum, np.prod, np.min, np.max, np.linalg.norm):
            raise NotConvex
        value, count = function(self.constant, axis=0), len(self.constant)
        if function is np.sum:
            return Traced(
                value, sparse.kron(np.ones((1, count)), sparse.eye_array(value.size)) @ self.matrix, self.atoms
            )
        if function is np.prod:
            return functools.reduce(lambda a, b: a * b, (self[k] for k in range(count)))
        return self._atom(function.__name__, value, np.asarray(self.moves.any(axis=0)))


class Translator:
    """Turns a Traced vector into a CVXPY expression in the variable `w`."""

    FUNCTIONS: dict[str, Callable[[Any], Any]] = {"exp": cp.exp, "log": cp.log, "sqrt": cp.sqrt, "absolute": cp.abs}

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper, self.size = lower, upper, len(lower)
        self.w = cp.Variable(self.size)

    def __call__(self, vector: Traced) -> Any:
        matrix = vector.matrix.tocsc()
        if not (np.isfinite(vector.constant).all() and np.isfinite(matrix.data).all()):
            raise NotConvex
        total, products = vector.constant.ravel() + matrix[:, : self.size] @ self.w, []
        is_used = np.diff(matrix.indptr) > 0
        for atom in vector.atoms[1:]:
            used = np.flatnonzero(is_used[atom.first : atom.first + atom.size])
            if len(used) and atom.kind == "product":
                factors = (self._linear(factor.take(used)) for factor in (atom.argument, atom.detail))
                products.append((matrix[:, atom.first + used], *factors))
            elif len(used):
                exponents = np.ravel(atom.detail)[used] if atom.kind == "power" else np.zeros(len(used))
                for p in np.unique(exponents):
                    own = used[exponents == p]
                    total = total + matrix[:, atom.first + own] @ self._function(atom, own, float(p))
        return total + self._quadratics(products) if products else total

    def _linear(self, vector: Traced) -> Any:
        if vector.matrix[:, self.size :].nnz:
            raise NotConvex
        return vector.matrix[:, : self.size]

    def _function(self, atom: Atom, used: Any, p: float) -> Any:
        if atom.kind in ("min", "max", "norm"):
            ids = atom.argument.ids.reshape(-1, atom.size)[:, used]
            is_term = np.isfinite(atom.argument.constant.ravel()[ids])  # a filtered term gives way to a copy of another
            ids = np.where(is_term, ids, ids[is_term.argmax(axis=0), np.arange(len(used))])
            terms = cp.reshape(self(atom.argument.take(ids.ravel())), ids.shape, order="C")
            value = {"min": cp.min, "max": cp.max, "norm": cp.norm}[atom.kind](terms, axis=0)
            has_floor = (~atom.argument.moves.ravel()[ids] & (atom.argument.constant.ravel()[ids] >= 0)).any(axis=0)
            return cp.pos(value) if atom.kind == "max" and has_floor.all() else value  # so that its sign is known
        argument = atom.argument.take(used)
        if atom.kind in self.FUNCTIONS:
            return self.FUNCTIONS[atom.kind](self(argument))
        if atom.kind != "power":
            raise NotConvex
        base = self(argument)
        if p > 0 and p % 2 == 0:
            base = base if base.is_nonneg() else cp.abs(base)
        elif p % 1 == 0 and not base.is_nonneg():  # CVXPY would silently add base >= 0
            slopes = self._linear(argument)
            if not (argument.constant + slopes.maximum(0) @ self.lower + slopes.minimum(0) @ self.upper >= 0).all():
                raise NotConvex
        return cp.power(base, p, approx=False)

    def _quadratics(self, products: Any) -> Any:
        weights = sparse.hstack([product[0] for product in products]).tocsr()
        left, right = (sparse.vstack([product[side] for product in products]).tocsr() for side in (1, 2))
        rows = []
        for start, stop in zip(weights.indptr, weights.indptr[1:], strict=False):
            terms = weights.indices[start:stop]
            form = left[terms].T @ sparse.diags_array(weights.data[start:stop]) @ right[terms]
            form = sparse.csr_array((form + form.T) / 2)
            used = np.flatnonzero(np.diff(form.indptr))
            form, sign = form[used][:, used], np.sign(form.trace()) or 1.0
            values = (
                form.diagonal()
                if form.nnz == len(used) and form.diagonal().all()
                else np.linalg.eigvalsh(form.toarray())
            )
            if (sign * values < -1e-12 * np.abs(values).max(initial=0.0)).any():
                raise NotConvex
            rows.append(sign * cp.quad_form(self.w[used], sign * form, assume_PSD=True) if len(used) else 0.0)
        return cp.hstack(rows)


def trace(size: int) -> Traced:
    """The trial point itself."""
    atoms: list[Atom] = []
    trial = Traced(np.zeros(size), sparse.eye_array(size), atoms)
    atoms.append(Atom("trial", 0, size, trial, None))
    return trial


def convex_problem(objective: Any, rows: Any, is_equality: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """A cvxpy.Problem and its variable: minimize objective(w) with each of rows(w) <= 0, or == 0."""
    trial, translate = trace(len(lower)), Translator(lower, upper)
    w, zero = translate.w, 0.0 * trial[0]
    with np.errstate(all="ignore"):
        value, excess = zero + objective(trial), zero + rows(trial)
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        constraints = [w[below] >= lower[below]] if len(below) else []
        constraints += [w[above] <= upper[above]] if len(above) else []
        constraints += [translate(excess[~is_equality]) <= 0] if (~is_equality).any() else []
        constraints += [translate(excess[is_equality]) == 0] if is_equality.any() else []
        problem = cp.Problem(cp.Minimize(cp.sum(translate(value))), constraints)
    if not problem.is_dcp():
        raise NotConvex
    return problem, w


def argmin(objective: Any, rows: Any, is_equality: Any, lower: Any, upper: Any, start: Any) -> Any:
    """By CVXPY where its rules cover the problem, and else by SciPy's local search from `start`."""
    try:
        problem, w = convex_problem(objective, rows, is_equality, lower, upper)
    except NotConvex:
        kinds = [(kind, mask) for kind, mask in (("eq", is_equality), ("ineq", ~is_equality)) if mask.any()]
        start = np.clip(start, lower, upper)
        found = optimize.minimize(
            objective, start, method="SLSQP", jac="3-point", bounds=optimize.Bounds(lower, upper),
            constraints=[{"type": kind, "fun": lambda w, mask=mask: -rows(w)[mask]} for kind, mask in kinds],
            options={"ftol": 1e-12 * (abs(objective(start)) or 1.0), "maxiter": 500},
        )  # fmt: skip
        excess = np.where(is_equality, np.abs(rows(found.x)), rows(found.x))
        if found.status not in (0, 8) or not (excess <= 1e-6).all():  # 8: rounding hides any further descent
            raise ArithmeticError(f"SciPy found no solution of the subproblem: {found.message}") from None
        return np.clip(found.x, lower, upper)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise ArithmeticError(f"the subproblem has no solution: CVXPY's status is {problem.status}")
    return np.clip(w.value, lower, upper)
