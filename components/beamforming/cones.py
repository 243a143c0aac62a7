"""Semidefinite programs over Hermitian matrices, written straight in the solver's form.

The programs here are small and many, and each has new data, so cvxpy's compilation would outweigh the solve.
"""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Complexes, Floats, Ints

_SMALL = 250  # variables; above this, the supernodal factorisation is the faster one


@cache
def hermitian_basis(size: int) -> Complexes:
    """Orthonormal Hermitian matrices, size^2 of them, whose real combinations are all Hermitian matrices."""
    basis = np.zeros((size, size, size, size), dtype=complex)
    for row, column in np.ndindex(size, size):
        value = 1.0 if row == column else (1.0 if row < column else 1j) / np.sqrt(2.0)
        basis[row, column, row, column], basis[row, column, column, row] = value, np.conj(value)
    return basis.reshape(-1, size, size)


def coordinates(matrices: Complexes) -> Floats:
    """The weights that make Hermitian matrices (the last two axes) from `hermitian_basis`."""
    weights: Floats = np.einsum("bij,...ji->...b", hermitian_basis(matrices.shape[-1]), matrices).real
    return weights


def adjoint(matrices: Complexes) -> Complexes:
    """The conjugate transposes along the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def square_root(matrices: Complexes) -> Complexes:
    """The Hermitian square roots, with eigenvalues that rounding made negative set to 0."""
    values, vectors = np.linalg.eigh(matrices)
    roots: Complexes = (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ adjoint(vectors)
    return roots


@cache
def _packing(size: int) -> tuple[Ints, Floats]:
    """Where the solver's triangle of [[Re, -Im], [Im, Re]] lies in a complex matrix seen as floats, and its factors."""
    rows, columns = np.tril_indices(2 * size)
    places = 2 * (rows % size * size + columns % size) + (rows // size != columns // size)
    return places, np.where(rows == columns, 1.0, np.sqrt(2.0))


def solver_settings(variables: int) -> list[dict[str, Any]]:
    """Clarabel's settings for these programs, to try in turn.

    The programs come scaled. With the solver's own scaling and its default regularisation, most downlinks with
    targets above 10 dB end in a numerical error.
    """
    common = {
        "max_threads": 1,
        "direct_solve_method": "faer" if variables > _SMALL else "qdldl",
        "chordal_decomposition_enable": False,
        "equilibrate_enable": False,
        # Callers check the answer exactly and scale it into their limits, so the last digits are not worth their time.
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-7),
    }
    return [common | {"static_regularization_constant": constant} for constant in (1e-6, 1e-5, 1e-7)]


class Solution(NamedTuple):
    """The variables, and the multipliers of the rows."""

    x: Floats
    multipliers: Floats


class Program:
    """Constraints of the form `constant + terms . x[columns]` in a cone. Add them all before the first solve."""

    def __init__(self) -> None:
        self.size = 0
        self._rows = 0
        self._cones: list[tuple[str, int, slice]] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._constants: list[Floats] = []

    def variables(self, count: int) -> Ints:
        """Add real variables, and return their columns."""
        self.size += count
        return np.arange(self.size - count, self.size)

    def _add(self, cone: str, order: int, columns: Ints, terms: Floats, constant: ArrayLike) -> slice:
        which, rows = np.nonzero(terms)
        self._entries.append((rows + self._rows, columns[which], terms[which, rows]))
        self._constants.append(np.zeros(terms.shape[1]) + np.asarray(constant))
        place = slice(self._rows, self._rows + terms.shape[1])
        self._rows = place.stop
        self._cones.append((cone, order, place))
        return place

    def zero(self, columns: Ints, terms: Floats) -> None:
        """Require equality to 0. `terms` is columns x rows."""
        self._add("ZeroConeT", terms.shape[1], columns, terms, 0.0)

    def nonnegative(self, columns: Ints, terms: Floats, constant: ArrayLike = 0.0) -> slice:
        """Require at least 0, and return the place of the multipliers. `terms` is columns x rows."""
        return self._add("NonnegativeConeT", terms.shape[1], columns, terms, constant)

    def semidefinite(self, columns: Ints, terms: Complexes, constant: Complexes | None = None) -> None:
        """Require a positive semidefinite matrix. `terms` has one Hermitian matrix for each column."""
        places, factors = _packing(terms.shape[1])
        stack = np.concatenate([terms, [np.zeros_like(terms[0]) if constant is None else constant]], dtype=complex)
        packed = np.ascontiguousarray(stack).reshape(len(stack), -1).view(float)[:, places] * factors
        self._add("PSDTriangleConeT", 2 * terms.shape[1], columns, packed[:-1], packed[-1])

    @cached_property
    def _data(self) -> tuple[Any, Floats]:
        from scipy import sparse

        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((-values, (rows, columns)), shape=(self._rows, self.size))
        return matrix, np.concatenate(self._constants)

    def minimize(self, cost: Floats, curvature: Floats | None = None) -> Solution | None:
        """Minimise cost . x + curvature . x^2 / 2. Returns None if the solver finds no solution."""
        import clarabel
        from scipy import sparse

        diagonal = np.zeros(self.size) if curvature is None else curvature
        squares = sparse.csc_matrix((diagonal, np.arange(self.size), np.arange(self.size + 1)))
        cones = [getattr(clarabel, cone)(order) for cone, order, _ in self._cones]
        for attempt in solver_settings(self.size):
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            for name, value in attempt.items():
                setattr(settings, name, value)
            found = clarabel.DefaultSolver(squares, cost, *self._data, cones, settings).solve()
            if (status := str(found.status)).endswith("Solved"):
                return Solution(np.array(found.x), np.array(found.z))
            if status == "PrimalInfeasible":
                break
        return None

    def constraints(self, x: Any) -> list[Any]:
        """The same constraints on a cvxpy vector, for use inside a larger problem."""
        import cvxpy as cp

        matrix, constant = self._data[0].tocsr(), self._data[1]
        found = []
        for cone, order, place in self._cones:
            rows, factors = np.arange(place.start, place.stop), np.ones(place.stop - place.start)
            if cone == "PSDTriangleConeT":
                lower = np.zeros((order, order), dtype=int)
                lower[np.tril_indices(order)] = rows
                rows, factors = np.maximum(lower, lower.T).ravel(), np.where(np.eye(order), 1.0, np.sqrt(0.5)).ravel()
            value = constant[rows] * factors - matrix[rows].multiply(factors[:, None]).tocsr() @ x
            if cone == "PSDTriangleConeT":
                found.append(cp.PSD(cp.reshape(value, (order, order), order="F")))
            else:
                found.append(value == 0.0 if cone == "ZeroConeT" else value >= 0.0)
        return found
