"""The action of the φ-functions, by shift-and-invert Arnoldi.

With Z = (M + γA)⁻¹M and w = (M + γA)⁻¹r,

    φₖ(−τ M⁻¹A) M⁻¹r = g(Z) w,    g(z) = φₖ(−τ (1/z − 1) / γ) / z.

g is smooth on the spectrum of Z however stiff A is, and M⁻¹ is never needed. The method is that
of Moret and Novati (2004), and of van den Eshof and Hochbruck (2006).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from msfem.arrays import Array, Solve
from msfem.exceptions import SolverError
from msfem.linalg.arnoldi import MOST_VECTORS, arnoldi

# The remainder is a function of z in (0, 1]; its size is read at these points.
_PROBES = np.array([0.51, 0.03, 0.21, 0.78, 0.97])
_SELDOM = 20  # vectors, after each of which the dense work is done less often
_FASTEST = 0.4  # times the new entry of H; a vector seldom shrinks the error by more
_ALSO_SETTLED_FROM = 12  # vectors; slow convergence means a spectrum that the probes miss


class KrylovSpace(NamedTuple):
    """The space in which some φ-functions of a load have converged.

    Attributes:
        results: φₖ(−τ M⁻¹A) M⁻¹ load for each term, `(terms, n)`.
        vectors: Its basis V, `(m, n)`.
        hessenberg: Z in that basis, `(m, m)`.
        length: The norm of w.
    """

    results: Array
    vectors: Array
    hessenberg: Array
    length: float
    shift: float
    decay: float

    def reduced(self) -> tuple[Array, Array]:
        """Return −M⁻¹A less the decay, and M⁻¹ load, both in the basis V."""
        inverse, identity = np.linalg.inv(self.hessenberg), np.eye(len(self.vectors))
        rates = ((1 - self.shift * self.decay) * identity - inverse) / self.shift
        return rates, self.length * inverse[:, 0]


def phi_action(
    solve: Solve,
    weigh: Callable[[Array], Array],
    shift: float,
    load: Array,
    terms: Sequence[tuple[int, float]],
    tolerance: float,
    scale: float,
    decay: float = 0.0,
) -> KrylovSpace:
    """Return φₖ(−τ M⁻¹A) M⁻¹ load for each (k, τ) of `terms`, with its Krylov space.

    `solve` inverts M + γA, and `weigh` applies M. `decay` is added to M⁻¹A.
    The error is below `tolerance` times the larger of the result's norm and `scale`.
    """
    start, zeros = solve(load), np.zeros((len(terms), len(load)))
    empty = KrylovSpace(zeros, zeros[:0], zeros[:0, :0], 0.0, shift, decay)
    previous, excess = np.zeros((len(terms), 0)), 0.0
    for length, vectors, hessenberg in arnoldi(lambda _, v: solve(v), weigh, start):
        if not (np.isfinite(length) and np.isfinite(hessenberg).all()):
            return empty._replace(results=zeros + np.nan)  # the run names the species
        m = hessenberg.shape[1]
        excess *= _FASTEST * hessenberg[m, -1]
        is_early = excess > 1 and m + 1 < _ALSO_SETTLED_FROM
        if (is_early or m % (1 + m // _SELDOM)) and hessenberg[m, -1] > 1e-12:
            continue
        extended = np.diag(np.append(np.zeros(m), _PROBES))
        extended[:m, :m], extended[m:, m - 1] = hessenberg[:m], hessenberg[m, -1]
        result = length * _first_columns(extended, terms, shift, decay)
        error = np.abs(result[:, m:]).max()
        if m >= _ALSO_SETTLED_FROM and hessenberg[m, -1] > 1e-12:
            before = np.pad(previous, ((0, 0), (0, m - previous.shape[1])))
            error = max(error, np.abs(result[:, :m] - before).max())
        previous = result[:, : m + 1]
        allowed = tolerance * max(np.linalg.norm(previous, axis=1).max(), scale)
        if error <= allowed:
            return KrylovSpace(
                previous @ vectors, vectors[:m], hessenberg[:m], length, shift, decay
            )
        excess = error / allowed if allowed else 0.0
    if previous.size:
        raise SolverError(
            f"the exponential did not converge in {MOST_VECTORS} Krylov vectors; take more steps, "
            "and if convection dominates, state the problem with monotone=True"
        )
    return empty


def phi_derivative(
    forward: KrylovSpace, adjoint: KrylovSpace, k: int, tau: float
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (x, p, q) such that Σ (pᵀ δM + qᵀ δA) x is the change of zᵀ φₖ(−τ M⁻¹A) M⁻¹ load.

    y = τᵏφₖ M⁻¹ load solves M y′ + A y = load · sᵏ⁻¹/(k − 1)!, so zᵀy changes by
    −∫ μ(τ − s)ᵀ (δM y′ + δA y) ds, where μ(s) = exp(−s M⁻¹Aᵀ) M⁻¹z. In the two Krylov spaces, that
    integral is a block of one small exponential (Van Loan, 1978).

    Args:
        forward: The space of the load.
        adjoint: That of z, for Aᵀ.
    """
    if not (len(forward.vectors) and len(adjoint.vectors)):
        return
    (rates, load), (their_rates, theirs) = forward.reduced(), adjoint.reduced()
    m, n, sizes = len(load), len(theirs), np.abs(load).max() * np.abs(theirs).max()
    # In units of τ, (y, sᵏ⁻¹/(k − 1)!, …, 1) obeys a homogeneous equation with this matrix.
    bordered = np.eye(m + k, k=1)
    bordered[:m, :m], bordered[:m, m] = tau * rates, load / np.abs(load).max()
    both = block_diag(tau * their_rates, bordered.T)
    both[:n, -1] = theirs / np.abs(theirs).max()
    integral = -sizes * expm(both)[:n, n:]
    by_mass = (integral @ bordered.T + forward.decay * tau * integral)[:, :m].T @ adjoint.vectors
    yield from zip(forward.vectors, by_mass, tau * integral[:, :m].T @ adjoint.vectors, strict=True)


def _first_columns(
    matrix: Array, terms: Sequence[tuple[int, float]], shift: float, decay: float
) -> Array:
    """Return g(matrix) e₁ for each term."""
    values, vectors = np.linalg.eig(matrix)
    weights = np.full(len(matrix), np.inf)
    with suppress(np.linalg.LinAlgError):
        weights = np.linalg.solve(vectors, np.eye(len(matrix))[0])
    if not np.abs(weights).max() <= 1e3:  # nearly defective, so its eigenvectors would lose digits
        inverse = np.linalg.inv(matrix)
        rate = ((1 - shift * decay) * np.eye(len(matrix)) - inverse) / shift
        return np.array([_phi_matrix(k, tau * rate, inverse[:, 0]) for k, tau in terms])
    # Rounding can push the eigenvalue of an infinitely stiff direction to or below zero.
    values = np.where((values.real <= 0) & (np.abs(values) < 1e-3), np.abs(values) + 1e-30, values)
    rates = (1 - 1 / values) / shift - decay
    return np.array([vectors @ (_phi(k, tau * rates) / values * weights) for k, tau in terms]).real


def _phi(k: int, z: Array) -> Array:
    """Return φₖ(z) = Σⱼ zʲ / (j + k)!, for k ≥ 1."""
    z = np.where(z == 0, 1e-30, z)
    result = np.expm1(z) / z
    if k == 1:
        return result
    for j in range(1, k):
        result = (result - 1 / factorial(j)) / z
    small = np.abs(z) < 0.5  # where the recurrence cancels
    result[small] = np.vander(z[small], 14, increasing=True) @ [
        1 / factorial(j + k) for j in range(14)
    ]
    return result


def _phi_matrix(k: int, matrix: Array, vector: Array) -> Array:
    """Return φₖ(matrix) vector, from the exponential of a bordered matrix."""
    size = len(matrix)
    bordered = np.eye(size + k, k=1)
    bordered[:size, :size], bordered[:size, size] = matrix, vector
    return expm(bordered)[:size, -1]
