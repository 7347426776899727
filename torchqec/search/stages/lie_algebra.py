"""The continuous symmetries of a problem, found from its channel and its constraints.

A generator is a map G(U) = AU + UB on codes, with anti-Hermitian A and B. It is a symmetry if
exp(G) changes no fidelity and keeps the constraints. The symmetries are found as the null space of
linear equations in the coefficients of some candidate generators.

A channel N is covariant under the unitary exp(A) if applying exp(A) before N equals applying some
unitary after N. The overlap tr(N(ρ)N(σ)) then stays constant when both states are rotated, which
gives one equation for each pair of random states. These equations are necessary but not quite
sufficient, so a caller must check the fidelity of a code that it has rotated.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from torchqec._spaces import Linear
from torchqec._utils import linalg, tolerances
from torchqec._utils.checks import Dims
from torchqec.channels.covariance import levels_of
from torchqec.constraints.bounds import Bound
from torchqec.search.problem import Problem

Array = NDArray[np.complex128]

# If the code may use at most this many basis states, every operator on those states is tested as a
# generator of a symmetry.
_FEW_STATES = 10
# In a search for symmetries, every operator on a single site is tested as a generator if the site
# has at most this many levels. This applies to codes that may use more than `_FEW_STATES` basis
# states.
_FEW_LEVELS = 4
# Continuous symmetries of the noise are found by applying it to random density matrices. This is
# skipped if those matrices would have more entries than this in total.
_MOST_ENTRIES = 2**22


class Generators(NamedTuple):
    """Anti-Hermitian sparse matrices that act on codes flattened to vectors of length N.

    All the matrices share one pattern, with W entries in each row.

    Attributes:
        columns: The column of each entry, (N, W).
        values: The value of each entry in each of K matrices, (K, N, W).
    """

    columns: NDArray[np.intp]
    values: Array

    def combined(self, weights: NDArray[np.float64]) -> "Generators":
        """Return one linear combination of these generators for each row of `weights`."""
        return Generators(self.columns, np.tensordot(weights, self.values, 1))

    def restricted(self, used: NDArray[np.bool_]) -> "Generators":
        """Return these generators, restricted to the amplitudes of a code that `used` marks."""
        columns = self.columns[used]
        new_index = used.cumsum() - used
        return Generators(new_index[columns] * used[columns], self.values[:, used] * used[columns])

    def tangents(self, codes: Array) -> Array:
        """Apply each of the K generators to each of the `codes`, which are vectors of N amplitudes.

        The result has the shape `(len(codes), N, K)`.
        """
        gathered = codes[:, self.columns].transpose(1, 0, 2)
        return (gathered @ self.values.transpose(1, 2, 0)).transpose(1, 0, 2)

    def rotate(self, codes: Array, angles: NDArray[np.float64]) -> Array:
        """Return exp(Σ θ_k G_k) U for each row U of `codes`, which is one flattened code.

        The G_k are these generators, and each code has its own row θ of `angles`.
        """
        values, (size, width) = self.combined(angles).values, self.columns.shape
        # Split the rotation into steps whose exponent has a norm of at most 4, and sum the Taylor
        # series of each step. With a larger exponent, cancellation would lose digits.
        steps = math.ceil(np.abs(values).sum(-1).max() / 4)
        # Join the exponents of all codes into one sparse block-diagonal matrix.
        columns = self.columns + size * np.arange(len(codes))[:, None, None]
        entries = values.ravel(), columns.ravel(), np.arange(0, values.size + 1, width)
        exponent, flat = sparse.csr_array(entries, (codes.size,) * 2), codes.ravel()
        for _ in range(steps):
            term, order = flat, 0
            while np.vdot(term, term).real > 1e-26:
                order += 1
                term = exponent @ term * (1 / (order * steps))
                flat = flat + term
        return flat.reshape(codes.shape)

    def orthonormalized(self) -> "Generators":
        """Return an orthonormal basis for the span of these generators.

        The inner product of two N × N generators G and G' is Re tr(G†G')/N.
        """
        flat = self.values.reshape(len(self.values), self.columns.size)
        squares, vectors = np.linalg.eigh((flat.conj() @ flat.T).real / len(self.columns))
        kept = squares > 1e-10 * squares.max(initial=0)
        return self.combined((vectors[:, kept] / np.sqrt(squares[kept])).T)


class _Ladder(NamedTuple):
    """A real operator L with at most one nonzero entry in each row.

    It acts on a vector v as (Lv)[i] = factor[i] · v[source[i]].
    """

    source: NDArray[np.intp]
    factor: NDArray[np.float64]


def continuous_symmetries(problem: Problem) -> Generators | None:
    """Return orthonormal generators of the problem's symmetries, including logical rotations.

    The result is None if the symmetries only change the phases of basis states, if the allowed
    codes do not lie in a linear space, or if the channel is too large to inspect quickly.
    """
    space, noise = problem.constraints.space, problem.noise
    if not isinstance(space, Linear) or max(noise.dim_in, noise.dim_out) ** 2 > _MOST_ENTRIES:
        return None
    allowed = np.ones(space.n, bool) if space.mask is None else space.mask.any(1).cpu().numpy()
    candidates = _candidates(noise.dims_in, allowed, space.d)
    # Draw enough random codes to give one equation for each candidate generator. Each unordered
    # pair of codes gives one equation.
    count = math.isqrt(2 * len(candidates.values)) + 2
    if count * max(noise.dim_in, noise.dim_out) ** 2 > _MOST_ENTRIES:
        return None
    shape, generator = (count, space.n, space.d), torch.Generator().manual_seed(0)
    codes = torch.randn(shape, dtype=torch.complex128, generator=generator).numpy()
    codes = codes * allowed[:, None]
    equations = [_covariance_equations(problem, candidates, codes)]
    equations += _constraint_equations(problem, space, candidates, codes[:2])
    rounding = tolerances.epsilon(noise.dtype) ** 0.7
    found = candidates.combined(null_space(np.concatenate(equations), rounding)).orthonormalized()
    moves_rows = found.columns // space.d != np.arange(len(found.columns))[:, None] // space.d
    return found if np.abs(found.values[:, moves_rows]).max(initial=0) > 1e-3 else None


def null_space(equations: NDArray[np.inexact], tolerance: float) -> NDArray[np.float64]:
    """Return orthonormal rows that span the real solutions x of `equations` @ x ≈ 0."""
    real = np.concatenate([equations.real, equations.imag])
    _, values, right = np.linalg.svd(np.linalg.qr(real, mode="r"))
    return right[np.count_nonzero(values > tolerance) :]


def _covariance_equations(problem: Problem, candidates: Generators, codes: Array) -> Array:
    """Return linear equations that the generator of a symmetry of the noise N must satisfy.

    Each row belongs to a pair of `codes` U_a and U_b, and each column to a candidate generator. The
    entry is the derivative of tr(N(ρ_a)N(ρ_b)) as that generator rotates both codes, where ρ_a =
    U_a U_a†.
    """
    count, n, _ = codes.shape
    like = problem.like.to(torch.complex128)
    factors = torch.from_numpy(codes).to(like.device)
    with torch.enable_grad():
        states = (factors @ factors.mH).requires_grad_()
        flat = states.reshape(count, n * n).T
        outputs = [s.part.operator_map(like)(flat) for s in problem.noise.output_sectors()]
        # Compute N†(N(ρ)), for the noise N and each state ρ, as the gradient of ‖N(ρ)‖²/2.
        purity = linalg.total(linalg.squared_norm(output) for output in outputs)
        (pulled_back,) = torch.autograd.grad(purity / 2, states)
    # Compute images[a, b] = N†(N(ρ_b)) U_a for every pair of codes a and b.
    images = torch.einsum("bij,ajw->abiw", pulled_back, factors).flatten(2).cpu().numpy()
    halves = (images.conj() @ candidates.tangents(codes.reshape(count, -1))).real
    return (halves + halves.transpose(1, 0, 2))[np.triu_indices(count)] / np.abs(images).max()


def _constraint_equations(
    problem: Problem, space: Linear, candidates: Generators, codes: Array
) -> Iterator[Array]:
    """Yield linear equations that a generator must satisfy to preserve the constraints.

    The equations say that it commutes with the projection onto the space of allowed codes, and with
    each operator whose expectation value the user has bounded. Each column belongs to one candidate
    generator.
    """
    if space.is_free and not problem.constraints.bounds:
        return
    maps: list[Callable[[Tensor], Tensor]] = [space.project]
    maps += [functools.partial(_apply_observable, bound) for bound in problem.constraints.bounds]
    moved = candidates.tangents(codes.reshape(len(codes), -1)).transpose(0, 2, 1)
    moved = torch.from_numpy(moved).unflatten(-1, codes.shape[1:])
    for apply in maps:
        image = apply(torch.from_numpy(codes)).flatten(1).numpy()
        commutator = apply(moved).flatten(2).mT.numpy() - candidates.tangents(image)
        yield commutator.reshape(-1, len(candidates.values))


def _apply_observable(bound: Bound, codes: Tensor) -> Tensor:
    """Apply the observable that `bound` limits, scaled to a norm of about one, to each code."""
    return bound.value_and_gradient(codes)[1] / bound.norm


def _candidates(dims: Dims, allowed: NDArray[np.bool_], d: int) -> Generators:
    """Return the generators that are to be tested as symmetries of the problem.

    They are L − L† and i(L + L†), where L runs over simple operators, such as |a⟩⟨b|, on the
    physical system or on the `d` logical levels. They act only on the `allowed` basis states.
    """
    n, words = len(allowed), np.arange(d)
    if allowed.sum() <= _FEW_STATES:
        physical = _matrix_units(np.arange(n), np.flatnonzero(allowed), 1)
    else:
        # Include beam splitters only if some basis states are excluded. A beam splitter can be a
        # symmetry of truncated modes only if the total photon number is limited.
        physical = _site_operators(dims) + ([] if allowed.all() else _beam_splitters(dims))
    ladders = [
        _Ladder((d * source[:, None] + words).ravel(), factor.repeat(d))
        for source, factor in physical
    ]
    ladders += _matrix_units(np.tile(words, n), words, 1)
    sources, factors = (np.array(parts) for parts in zip(*ladders, strict=True))
    usable = allowed.repeat(d)
    # Find the nonzero entries that connect two allowed amplitudes. Clipping the indices is safe,
    # because an index in `sources` is out of range only where its factor is zero.
    ladder, rows = np.nonzero((factors != 0) & usable & usable.take(sources, mode="clip"))
    columns, entries = sources[ladder, rows], factors[ladder, rows]
    pattern = sparse.csr_array(
        (np.ones(2 * len(rows)), (np.r_[rows, columns], np.r_[columns, rows])), (n * d, n * d)
    )
    # Number the nonzero entries in each row of the sparse matrix `pattern` from 0.
    widths = np.diff(pattern.indptr)
    owner = np.arange(n * d).repeat(widths)
    pattern.data = np.arange(pattern.nnz) - pattern.indptr[owner]
    table = np.zeros((n * d, widths.max()), np.intp)
    table[owner, pattern.data] = pattern.indices
    forward, backward = np.zeros((2, len(ladders), *table.shape))
    forward[ladder, rows, pattern[rows, columns]] = entries
    backward[ladder, columns, pattern[columns, rows]] = entries
    values = np.concatenate([forward - backward, 1j * (forward + backward)])
    return Generators(table, values[values.any((1, 2))])


def _matrix_units(level: NDArray[np.intp], used: NDArray[np.intp], stride: int) -> list[_Ladder]:
    """Return |a⟩⟨b| for all `used` levels a ≤ b of one site.

    `level` is the site's level in each basis state. Raising it by one adds `stride` to the index.
    """
    states = np.arange(len(level))
    return [
        _Ladder(states + (b - a) * stride, 1.0 * (level == a))
        for a, b in itertools.combinations_with_replacement(used, 2)
    ]


def _site_operators(dims: Dims) -> list[_Ladder]:
    """Return the single-site operators that may generate a symmetry of the noise.

    A site with at most `_FEW_LEVELS` levels gets |a⟩⟨b| for all its levels a ≤ b. A larger site is
    treated as a spin, and gets its level-number operator and a ladder operator.
    """
    ladders, states = [], np.arange(math.prod(dims))
    for site, (size, level) in enumerate(zip(dims, levels_of(dims).T, strict=True)):
        stride = math.prod(dims[site + 1 :])
        if size <= _FEW_LEVELS:
            ladders += _matrix_units(level, np.arange(size), stride)
        else:
            raising = np.sqrt((level + 1) * (size - 1 - level))
            ladders += [_Ladder(states, level / size), _Ladder(states + stride, raising / size)]
    return ladders


def _beam_splitters(dims: Dims) -> list[_Ladder]:
    """Return the operator a†b for every pair of sites, whose lowering operators are a and b."""
    ladders, levels, states = [], levels_of(dims).T, np.arange(math.prod(dims))
    for a, b in itertools.combinations(range(len(dims)), 2):
        shift = math.prod(dims[b + 1 :]) - math.prod(dims[a + 1 :])
        factor = np.sqrt(levels[a] * (levels[b] + 1)) * (levels[b] < dims[b] - 1)
        ladders.append(_Ladder(states + shift, factor / dims[a]))
    return ladders
