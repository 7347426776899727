"""The two representations of a code after the noise: `Image` and `Choi`.

Both describe the operators χ_ab = N(|u_a⟩⟨u_b|), where N is the noise and u_a are the d codewords.
They have the same methods, which `Image` documents. A channel with a block-diagonal output gives
one such object for each diagonal block.

A decoder is a tensor (..., r, d, n) of r Kraus operators R_j, which map the n basis states of the
noisy system to the d logical ones. The Choi matrix C is the dn × dn matrix whose blocks are the
χ_ab. The overlap J is d² times the entanglement fidelity, and equals Σ_j vec(R_j)ᵀ C
conj(vec(R_j)).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchqec._petz.decoders import fewest_operators, nearest_decoder, preceded_by
from torchqec._petz.kernels import ChoiKernel, ImageKernel
from torchqec._petz.kernels.choi import noisy_projector
from torchqec._petz.kernels.image import drop_logical_identity
from torchqec._petz.sector_tables import SectorIndex
from torchqec._utils import linalg, tolerances


class Image:
    """A noisy code, stored as the vectors N_k u_a with shape (..., d, m, n).

    N_k are the m Kraus operators of the noise, u_a are the d codewords, and n is the dimension of
    the noisy system. These vectors are called the images of the codewords.

    Args:
        precise: Whether the infidelity under Petz's recovery is computed with an SVD, which
            resolves a very small infidelity.
        levels: The indices of the output basis states on which the vectors are given, if this
            object holds only one diagonal block of the channel's output. By default, all basis
            states.
    """

    def __init__(self, data: Tensor, precise: bool = False, levels: Sequence[int] = ()) -> None:
        self.data, self.precise = data, precise
        self.dim, self.size = data.shape[-3], data.shape[-1]
        self.levels = levels or range(self.size)

    def petz_loss(self) -> Tensor:
        """Return d² times the infidelity under Petz's recovery, for a code with d codewords.

        The result is differentiable. It is the contribution of this diagonal block of the noisy
        code's density matrix, so the caller adds the results of all the blocks.
        """
        return ImageKernel.loss(self.data, self.precise)

    def petz_loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        """Return `petz_loss` and its gradient with respect to `data`, without using autograd.

        `petz_loss` is d² times the infidelity under Petz's recovery, for d codewords. `data` holds
        the codewords after each Kraus operator of the noise.
        """
        loss, left, right = ImageKernel.forward(self.data, self.precise)
        return loss, ImageKernel.gradient(left, right)

    def violations(self) -> Tensor:
        """Return by how much the code violates the Knill–Laflamme conditions, as (..., dm, dm).

        For the d codewords u_a and the m Kraus operators N_k, the entries are the inner products of
        the vectors N_k u_a and N_l u_b, minus δ_ab·c_kl. Here c_kl is the mean of the inner
        products with a = b, which is the part that the conditions allow.
        """
        rows = self.data.flatten(-3, -2)
        return drop_logical_identity(rows @ rows.mH, self.dim)

    def violations_and_gradient(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return a loss for violating the Knill–Laflamme conditions, and its gradient in `data`.

        The loss is Σ weights·|violations|²/4. Each violation belongs to a pair of codewords and a
        pair of Kraus operators. Its weight may depend on the Kraus operators, but not on the
        codewords.
        """
        violations = self.violations()
        weighted = violations * weights
        loss = torch.linalg.vecdot(violations.flatten(-2), weighted.flatten(-2)).real / 4
        return loss, (weighted @ self.data.flatten(-3, -2)).view_as(self.data)

    def detach(self) -> "Image":
        return Image(self.data.detach(), self.precise)

    def within(self, part: Tensor) -> "Image":
        """Project the noisy code on the subspace whose basis vectors are the columns of `part`.

        The result is written in that basis.
        """
        rows = self.data.flatten(-3, -2) @ part.conj()
        return Image(rows.unflatten(-2, self.data.shape[-3:-1]), self.precise)

    def traces(self) -> Tensor:
        """Return the traces (..., d, d) of N(|u_a⟩⟨u_b|), for the noise N and d codewords u_a."""
        return self.data.flatten(-2) @ self.data.flatten(-2).mH

    @functools.cached_property
    def _factor(self) -> Tensor:
        """The factor F, shaped (..., dn, m), such that FF† is the noisy code's Choi matrix.

        Here d is the number of codewords, n is the dimension of the noisy system, and m is the
        number of Kraus operators of the noise.
        """
        return self.data.mT.flatten(-3, -2)

    @property
    def matrix(self) -> Tensor:
        """The Choi matrix of encoding followed by the noise, shaped (..., dn, dn).

        Its block [a, b] is N(|u_a⟩⟨u_b|), where N is the noise and u_a are the d codewords. Each
        block is n × n, where n is the dimension of the noisy system.
        """
        return self._factor @ self._factor.mH

    def decoder_gradient(self, decoder: Tensor) -> Tensor:
        """Return half the gradient of d²F with respect to the decoder's Kraus operators.

        F is the entanglement fidelity under this decoder, and d is the number of codewords.
        """
        return ((decoder.flatten(-2) @ self._factor) @ self._factor.mH).unflatten(
            -1, (self.dim, -1)
        )

    def overlap_and_gradient(self, decoder: Tensor) -> tuple[Tensor, Tensor]:
        """Return d²F, and its gradient with respect to the noisy codewords in `data`.

        F is the entanglement fidelity under this decoder, and d is the number of codewords.
        """
        traces = decoder.flatten(-2) @ self._factor
        gradient = (2 * traces.mT) @ decoder.flatten(-2).conj()
        return linalg.squared_norm(traces), gradient.unflatten(-1, (self.dim, -1)).transpose(-3, -2)

    def decoded(self, decoder: Tensor) -> Tensor:
        """Return the transfer tensor of encoding, noise and this decoder.

        Entry [..., a, b, o, p] is the element [o, p] of the output for the logical input |a⟩⟨b|.
        """
        logical = torch.einsum("...joi,...aki->...jkao", decoder, self.data)
        return torch.einsum("...jkao,...jkbp->...abop", logical, logical.conj())

    def deficit(self, decoder: Tensor) -> Tensor:
        """Return d² times the infidelity under a trace-preserving decoder, for d codewords.

        It is computed as a sum of squares, so that a very small loss keeps its digits.
        """
        logical = torch.einsum("...joi,...aki->...jkao", decoder, self.data)
        scalar = linalg.trace(logical)[..., None, None] * linalg.eye(self.dim, logical) / self.dim
        return self.dim * linalg.squared_norm(logical - scalar, 4)

    def petz_decoder(self, count: int) -> Tensor:
        """Return Petz's decoder on the subspace that the noisy codewords span.

        The decoder has one operator for each Kraus operator of the noise. `count` is ignored.
        """
        return nearest_decoder(self.data.transpose(-3, -2).conj())

    def petz_on_support(self) -> tuple[Tensor, Tensor]:
        """Return a basis of the noisy code's support, and Petz's decoder in that basis.

        The support is that of the noisy code's density matrix. The basis vectors are the columns of
        the first result. A batch of codes is not allowed.
        """
        rows = self.data.flatten(0, 1)
        right, s, left = linalg.svd(rows.T)
        rank = max(1, int((s > tolerances.null_space(s.dtype, max(rows.shape)) * s[0]).sum()))
        decoder = left[:rank].mH.unflatten(0, self.data.shape[:2]).transpose(0, 1)
        return right[:, :rank], fewest_operators(decoder)

    def excess(self, dual: Tensor) -> float:
        """Return an increase of tr Y that is enough to make Y = `dual` satisfy C ≤ I⊗Y.

        C is the Choi matrix of one noisy code with d codewords. Y is the dual variable of the
        semidefinite program for the best decoder. If Y satisfies the inequality, no decoder has an
        entanglement fidelity above tr Y / d².

        For a large C = FF†, a bisection finds a number μ with F†(I⊗(Y + μ)⁻¹)F ≤ I. That implies
        C ≤ I⊗(Y + μ), and needs only m × m matrices, where m is the number of Kraus operators.
        """
        if self.dim * self.size <= max(64, 2 * self.data.shape[-2]):
            return _excess(self.matrix, dual.expand(self.dim, -1, -1))
        values, vectors = linalg.eigh(dual)
        factor = self.within(vectors).data.mT
        floor = max(0.0, -values[0].item())

        def suffices(shift: float) -> bool:
            scaled = (factor * (values + floor + shift).rsqrt()[:, None]).flatten(0, 1)
            return bool(linalg.eigvalsh(scaled.mH @ scaled)[-1] <= 1)

        low, high = tolerances.epsilon(values.dtype) / self.size, 2.0 * self.dim
        while high > 1.5 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if suffices(middle) else (middle, high)
        return self.size * (floor + high)


class Choi:
    """A noisy code, stored as the operators N(U L_p U†) with shape (..., p, n, n).

    N is the noise, U is the encoding isometry, and L_p are the matrices in `frame`, which come from
    `logical_frame` and act on the logical system. The index p runs over these matrices, and n is
    the dimension of the noisy system. Methods without a docstring work as in `Image`.

    A symmetry can split the operators into small blocks, called sectors, with one sector for each
    value of the conserved charges. If `sectors` is given, the last batch dimension of the data and
    of every decoder runs over the sectors. One Kraus operator of the decoder then has rows in
    several sectors. These rows have the same operator index and the same shift, which is the charge
    of the sector minus the charge of the row's codeword.
    """

    def __init__(
        self,
        data: Tensor,
        frame: Tensor,
        levels: Sequence[int] = (),
        sectors: SectorIndex | None = None,
    ) -> None:
        self.data, self.frame, self.sectors = data, frame, sectors
        self.dim, self.size = frame.shape[-1], data.shape[-1]
        self.levels = levels or range(self.size)
        self._partners = sectors.partners if sectors else None

    def petz_loss(self) -> Tensor:
        return self._summed(ChoiKernel.loss(self.data, self.dim, self._partners))

    def petz_loss_and_gradient(self) -> tuple[Tensor, Tensor]:
        loss, c, scaled, s = ChoiKernel.forward(self.data, self.dim, self._partners)
        return self._summed(loss), ChoiKernel.gradient(c, scaled, s, self.dim, self._partners)

    def detach(self) -> "Choi":
        return Choi(self.data.detach(), self.frame, self.levels, self.sectors)

    def within(self, part: Tensor) -> "Choi":
        right = part[..., self._partners, :, :] if self.sectors else part.unsqueeze(-3)
        return Choi(part.mH.unsqueeze(-3) @ self.data @ right, self.frame, sectors=self.sectors)

    def traces(self) -> Tensor:
        traces = linalg.trace(chi(self))
        return traces.sum(-3) if self.sectors else traces

    @functools.cached_property
    def matrix(self) -> Tensor:
        """The Choi matrix of encoding followed by the noise.

        With a symmetry, this matrix is block-diagonal and only its diagonal blocks are returned.
        There is one block for each amount by which the noise can change the conserved charges.
        """
        half = self.frame.conj().flatten(1).T / 2 @ self.data.flatten(-2)
        half = self._by_shift(half.unflatten(-2, (self.dim, -1)).flatten(-2))
        half = half.unflatten(-1, (self.dim, self.size, -1)).transpose(-3, -2)
        half = half.flatten(-4, -3).flatten(-2)
        return half + half.mH

    def decoder_gradient(self, decoder: Tensor) -> Tensor:
        return self.decoder_of(self.operators_of(decoder) @ self.matrix)

    def overlap_and_gradient(self, decoder: Tensor) -> tuple[Tensor, Tensor]:
        # Compute the gradient first, and then the overlap (d² times the fidelity, for d codewords)
        # as the inner product of the gradient with `data`. This works because the overlap is linear
        # in `data`: it equals Re Σ_p ⟨Σ_j R_j† L_p R_j, data_p⟩, for the decoder's Kraus operators
        # R_j and the d × d matrices L_p in `self.frame`.
        rows = self.operators_of(decoder)
        gram = self._by_sector((rows.mH @ rows).unflatten(-2, (self.dim, -1)).flatten(-2))
        gram = gram.unflatten(-1, (self.size, self.dim, -1)).transpose(-3, -2)
        gradient = (self.frame.flatten(1) @ gram.flatten(-4, -3).flatten(-2)).view_as(self.data)
        overlap = torch.linalg.vecdot(gradient.flatten(-3), self.data.flatten(-3)).real
        return self._summed(overlap), gradient

    def decoded(self, decoder: Tensor) -> Tensor:
        left = torch.einsum("...joi,...abik->...abojk", decoder, chi(self))
        return torch.einsum("...abojk,...jpk->...abop", left, decoder.conj())

    def deficit(self, decoder: Tensor) -> Tensor:
        ideal = self.dim**1.5 * linalg.trace(self.data[..., 0, :, :]).real
        return self._summed(ideal - overlap(self, decoder))

    def petz_decoder(self, count: int) -> Tensor:
        """Return the `count` largest Kraus operators of Petz's decoder, made trace-preserving."""
        squares, vectors = linalg.spectrum(noisy_projector(self.data, self.dim))
        decoder = self._whitened(squares, vectors)[1][..., :count, :, :]
        return nearest_decoder(preceded_by(decoder, vectors.mH))

    def petz_on_support(self) -> tuple[Tensor, Tensor]:
        squares, vectors = linalg.spectrum(noisy_projector(self.data, self.dim))
        # Keep an eigenvector of the noisy code's density matrix if its eigenvalue is positive, or
        # if the operators in `self.data` are not negligible on it. Their off-diagonal entries can
        # be 1e-8 where the eigenvalue is only 1e-16. Dropping such entries would weaken the bound
        # which proves that a recovery is optimal.
        coherences = (self.data @ vectors).abs().amax((0, 1))
        kept = (squares > 0) | (coherences > tolerances.rounding(squares.dtype) * squares[-1])
        kept[-1] = True
        weights, decoder = self._whitened(squares[kept], vectors[:, kept])
        count = max(1, int((weights > tolerances.rounding(weights.dtype)).sum()))
        return vectors[:, kept], decoder[:count]

    def excess(self, dual: Tensor) -> float:
        duals = self._by_shift(
            dual.flatten(-2).unsqueeze(-2).expand(*dual.shape[:-2], self.dim, -1)
        )
        return _excess(self.matrix, duals.unflatten(-1, dual.shape[-2:]), self.sectors)

    def operators_of(self, decoder: Tensor) -> Tensor:
        """Flatten each of the decoder's r Kraus operators to a vector, which gives (..., r, d·n).

        Here d is the number of codewords, and n is the dimension of the noisy system. With a
        symmetry, the operators are also grouped by how much they change the conserved charges. The
        groups then match the diagonal blocks of the Choi matrix `self.matrix`.
        """
        if self.sectors is None:
            return decoder.flatten(-2)
        rows = self._by_shift(decoder.transpose(-3, -2).flatten(-2))
        return rows.unflatten(-1, (-1, self.size)).transpose(-3, -2).flatten(-2)

    def decoder_of(self, operators: Tensor) -> Tensor:
        """Turn flattened Kraus operators back into a decoder. This undoes `operators_of`."""
        decoder = operators.unflatten(-1, (self.dim, -1))
        if self.sectors is None:
            return decoder
        rows = self._by_sector(decoder.transpose(-3, -2).flatten(-2))
        return rows.unflatten(-1, (-1, self.size)).transpose(-3, -2)

    def _whitened(self, squares: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the squared norms of the Kraus operators of Petz's decoder, and the operators.

        `squares` and `vectors` are the eigenvalues and eigenvectors of N(Π), where N is the noise
        and Π is the projector on the code. The operators are written in that eigenbasis. The
        squared norms are in ascending order, but the operators are in descending order of their
        norms.
        """
        block = self.within(vectors * linalg.masked_reciprocal(squares.sqrt()).unsqueeze(-2))
        weights, operators = linalg.eigh(block.matrix)
        rows = (operators * weights.clamp(min=0).sqrt().unsqueeze(-2)).mH.flip(-2)
        return weights, block.decoder_of(rows)

    def _summed(self, values: Tensor) -> Tensor:
        return values.sum(-1) if self.sectors else values

    def _by_shift(self, rows: Tensor) -> Tensor:
        return self.sectors.by_shift(rows) if self.sectors else rows

    def _by_sector(self, rows: Tensor) -> Tensor:
        return self.sectors.by_sector(rows) if self.sectors else rows


Block = Image | Choi
#: A function that takes a noisy code (an `Image` or a `Choi`, detached from autograd). It returns
#: the loss of each code in the batch, and the gradient with respect to the argument's `data`.
BlockLoss = Callable[[Any], tuple[Tensor, Tensor]]


def chi(block: Block) -> Tensor:
    """Return N(|u_a⟩⟨u_b|) for the noise N and all codewords u_a, u_b, as [..., a, b, i, j].

    The indices i and j are the row and the column of each operator.
    """
    shape = (block.dim, block.size)
    return block.matrix.unflatten(-1, shape).unflatten(-3, shape).transpose(-3, -2)


def overlap(block: Block, decoder: Tensor) -> Tensor:
    """Return the overlap Σ_jk |tr(R_j N_k U)|², which is d² times the entanglement fidelity.

    R_j and N_k are the Kraus operators of the decoder and of the noise, and U is the encoding
    isometry with d codewords.
    """
    return (block.decoder_gradient(decoder) * decoder.conj()).real.sum((-3, -2, -1))


def _excess(matrix: Tensor, duals: Tensor, sectors: SectorIndex | None = None) -> float:
    """Return an increase of tr Y that is enough to make C ≤ I⊗Y hold.

    C is the Choi matrix `matrix` of a code with d codewords. `duals` holds the d diagonal blocks of
    I⊗Y, where Y is the dual variable of the SDP for the best decoder. Let X be the positive part of
    C − I⊗Y. It is enough to add to Y either λ_max(X)·I, or d times the partial trace of X over the
    codewords. The smaller of the traces of these two matrices is returned.
    """
    dim, size = duals.shape[-3:-1]
    difference = matrix.clone()
    blocks = difference.view(*matrix.shape[:-2], dim, size, dim, size).diagonal(0, -4, -2)
    blocks -= duals.movedim(-3, -1)
    above = linalg.eigvalsh(difference).clamp(min=0)
    # Find λ_max(X). With a symmetry, C and Y are block-diagonal, and each block of Y gets its own
    # value. That block is subtracted from several blocks of C, one for each codeword, so take the
    # largest eigenvalue of all these differences.
    largest = above[:, -1][sectors.shifts].amax(1) if sectors else above[-1]
    return min(size * largest.sum().item(), dim * above.sum().item())
