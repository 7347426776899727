"""Improving a decoder that may reject the shot, by taking the polar factor of its gradient.

Let U be the code, Π the projector onto it, d the number of codewords, N the noise with the Kraus
operators N_k, and n the dimension of the decoder's input. The decoder stacks its accepting
operators R_j and its rejecting operator Q into one isometry, of which Q fills the last ⌈n/d⌉
operators. With the noisy code ρ = N(Π), the decoder has

    the overlap J = Σ_jk |tr(R_j N_k U)|²   and   the acceptance P = 1 − tr(QρQ†)/d,

and its conditional fidelity is J/(d²P). To maximize J at a given P, a Lagrange multiplier λ is
introduced, and a rejected shot scores the fidelity λ. The Lagrangian J + λd²(1 − P) is a convex
quadratic function of the stack, just as J is without post-selection. So the same step raises it:
replace the stack by the polar factor of its gradient. A larger λ rejects more shots, and at the
optimum λ is the fidelity of the worst outcome that is still accepted.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqec._petz import Block
from torchqec._petz.acceptance import noisy_state, sum_over_sectors
from torchqec._petz.decoders import preceded_by
from torchqec._utils import linalg, tolerances

# When a post-selecting decoder is initialized, it rejects a measurement outcome with odds
# proportional to this power of the probability of decoding that outcome wrongly.
_SHARPNESS = 4
# When a post-selecting decoder is initialized, it rejects every measurement outcome with at least
# this fraction of the overall rejection probability. A probability of exactly zero would stay zero
# in all later steps.
_LEAST_REJECTION = 1e-4


class PolarStep(NamedTuple):
    """The decoders after one step, their acceptance P, and the derivative dP/d(log λ).

    Here P is the probability of accepting a shot, and λ is its Lagrange multiplier. Each tensor in
    `stacks` holds the accepting and the rejecting Kraus operators of one decoder.
    """

    stacks: list[Tensor]
    acceptance: Tensor
    slope: Tensor


class Rejection:
    """The steps that optimize a post-selecting decoder, for one noisy code or a batch of them.

    Each diagonal block of the noisy code's density matrix has its own decoder, stored as a "stack":
    one tensor with the accepting Kraus operators and then the rejecting ones. All blocks of a code
    share one Lagrange multiplier λ, because their acceptances add up.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks, self.dim = blocks, blocks[0].dim
        #: The diagonal blocks of N(Π), where N is the noise and Π is the projector onto the code.
        self.states = [noisy_state(block) for block in blocks]

    def accepting(self, stack: Tensor) -> Tensor:
        """Return the accepting Kraus operators, which come first in a decoder's tensor `stack`."""
        return stack[..., : stack.shape[-1] // -self.dim, :, :]

    def rejecting(self, stack: Tensor) -> Tensor:
        """Return the rejecting Kraus operators, which come last in a decoder's tensor `stack`."""
        return stack[..., stack.shape[-1] // -self.dim :, :, :]

    def start(self, decoders: Sequence[Tensor], acceptance: float) -> tuple[list[Tensor], Tensor]:
        """Turn trace-preserving decoders into decoders that accept with probability `acceptance`.

        Each decoder is preceded by a filter that mostly rejects the states which it decodes worst.
        The second result is an estimate of the Lagrange multiplier of the acceptance.
        """
        spectra = [
            self._error_rates(*each)
            for each in zip(self.blocks, self.states, decoders, strict=True)
        ]
        floor = _LEAST_REJECTION * (1 - acceptance)

        def passed(log_rates: Tensor, threshold: Tensor) -> Tensor:
            odds = _SHARPNESS * (per_code(threshold, log_rates) - log_rates)
            return (1 - floor) * odds.sigmoid()

        # Find by bisection the `threshold` that gives the requested acceptance. It is the logarithm
        # of the error rate of a state that is accepted half of the time.
        width, threshold = 64.0, sum_over_sectors(self.blocks[0], spectra[0][0][..., 0]) * 0
        for _ in range(24):
            reached = self._total([(passed(r, threshold) * p).sum(-1) for r, p, _ in spectra])
            width /= 2
            threshold = threshold + width * (acceptance - reached).sign()
        stacks = []
        for decoder, (log_rates, _, basis) in zip(decoders, spectra, strict=True):
            fraction, block_size = passed(log_rates, threshold).unsqueeze(-2), basis.shape[-1]
            accepting = decoder.flatten(-3, -2) @ (basis * fraction.sqrt()) @ basis.mH
            rejecting = (basis * (1 - fraction).sqrt()).mH
            rows = pad(torch.cat([accepting, rejecting], -2), (0, 0, 0, -block_size % self.dim))
            stacks.append(rows.unflatten(-2, (-1, self.dim)))
        return stacks, 1 - threshold.exp().clamp(max=1 - self.dim**-2)

    def gradients(self, stacks: Sequence[Tensor]) -> list[Tensor]:
        """Return half the gradient of the Lagrangian for each decoder, with the multiplier 1.

        The Lagrangian is d² times the probability of accepting a shot and decoding it correctly,
        plus λd² times the probability of rejecting it. Here d is the logical dimension and λ is the
        multiplier. `weighted` converts a gradient to any other multiplier.
        """
        return [
            torch.cat(
                [
                    block.decoder_gradient(self.accepting(stack)),
                    preceded_by(self.rejecting(stack), self.dim * state),
                ],
                -3,
            )
            for block, state, stack in zip(self.blocks, self.states, stacks, strict=True)
        ]

    def overlap(self, stacks: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
        """Return the overlap J of the decoders `stacks`, whose `gradients` are already known.

        J is the squared logical dimension, times the probability that a shot is accepted and
        decoded correctly.
        """
        return self._inner(self.accepting, stacks, gradients)

    def rejected(self, stacks: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
        """Return the probability that the decoders `stacks` reject, given their `gradients`."""
        return self._inner(self.rejecting, stacks, gradients) / self.dim**2

    def weighted(self, gradient: Tensor, multiplier: Tensor) -> Tensor:
        """Return a decoder's gradient with its rejecting part scaled by the Lagrange multiplier.

        `multiplier` has one entry for each code.
        """
        weighted = gradient.clone()
        self.rejecting(weighted).mul_(per_code(multiplier, gradient))
        return weighted

    def polar(self, gradients: Sequence[Tensor], multiplier: Tensor, precise: bool) -> list[Tensor]:
        """Return new decoders: the polar factors of the gradients at this Lagrange multiplier.

        Unlike `step`, this does not compute the probability of accepting a shot, and so costs about
        half as much. If `precise` is False, it diagonalizes the Gram matrix instead of taking an
        SVD.
        """
        stacks = []
        for gradient in gradients:
            rows = self.weighted(gradient, multiplier).flatten(-3, -2)
            rows = linalg.polar(rows) if precise else rows @ linalg.inverse_root(rows.mH @ rows)
            stacks.append(rows.view_as(gradient))
        return stacks

    def step(
        self, gradients: Sequence[Tensor], multiplier: Tensor, precise: bool = True
    ) -> PolarStep:
        """Return new decoders: the polar factors of the gradients at the Lagrange multiplier λ.

        The probability of accepting a shot and its derivative with respect to log λ are returned
        too. Write a gradient as W·diag(s)·V†, so that the new decoder is WV†. In the basis V, let M
        = Q†Q, where Q is the rejecting part of that decoder. Differentiating the polar factor gives

            dM_ij/d(log λ) = 2M_ij − (ZM + MZ†)_ij,   with Z_ij = 2M_ij·s_j/(s_i + s_j).

        Args:
            precise: If False, diagonalize the Gram matrix, which is about twice as fast as the
                SVD. The gradients must then be well conditioned.
        """
        stacks, accepted, slopes = [], [], []
        for gradient, state in zip(gradients, self.states, strict=True):
            rows = self.weighted(gradient, multiplier).flatten(-3, -2)
            left, s, right = linalg.svd(rows) if precise else _svd_from_gram(rows)
            stacks.append((left @ right).view_as(gradient))
            q = self.rejecting(left.view_as(gradient)).flatten(-3, -2)
            m, rho = q.mH @ q, right @ state @ right.mH
            z = m * (2 * s.unsqueeze(-2) / (s.unsqueeze(-1) + s.unsqueeze(-2))).nan_to_num(1.0)
            m_rho = m @ rho
            rejected = linalg.trace(m_rho).real
            accepted.append(linalg.trace(rho).real - rejected)
            slopes.append(2 * ((z * m_rho.mT).sum((-2, -1)).real - rejected))
        return PolarStep(stacks, self._total(accepted) / self.dim, self._total(slopes) / self.dim)

    def duals(
        self, stacks: Sequence[Tensor], gradients: Sequence[Tensor], multiplier: Tensor
    ) -> list[Tensor]:
        """Return the dual variable Y of the decoder's semidefinite program, for each block.

        Y satisfies λdρ ≤ Y, where λ is `multiplier`, d is the logical dimension and ρ is that
        diagonal block of the noisy state. Y is optimal if the decoders `stacks` are.
        """
        duals = []
        for stack, gradient, state in zip(stacks, gradients, self.states, strict=True):
            dual = dual_of(stack, self.weighted(gradient, multiplier))
            values, vectors = linalg.eigh(per_code(multiplier, state) * self.dim * state - dual)
            duals.append(dual + (vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mH)
        return duals

    def _inner(
        self,
        part: Callable[[Tensor], Tensor],
        stacks: Sequence[Tensor],
        gradients: Sequence[Tensor],
    ) -> Tensor:
        products = (part(r.conj() * g) for r, g in zip(stacks, gradients, strict=True))
        return self._total([product.real.sum((-3, -2, -1)) for product in products])

    def _total(self, values: Sequence[Tensor]) -> Tensor:
        """Add up `values` over all diagonal blocks of the noisy state, separately for each code."""
        return linalg.total(map(sum_over_sectors, self.blocks, values))

    def _error_rates(
        self, block: Block, state: Tensor, decoder: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return how badly a trace-preserving decoder treats each state of an orthonormal basis.

        Let R be the decoder, F its fidelity, d the logical dimension, ρ the noisy `state`, and G
        half the gradient of d²F. The operator D = dρ − R†G then has the trace d²(1 − F). The error
        rate is the Hermitian operator E that solves d(Eρ + ρE)/2 = D. For a decoder that measures a
        syndrome, its eigenvalues are the infidelities of the syndromes.

        Returns:
            The logarithms of E's eigenvalues, their probabilities, and the eigenvectors.
        """
        weights, vectors = linalg.spectrum(self.dim * state)
        recovered = dual_of(decoder, block.decoder_gradient(decoder))
        lost = vectors.mH @ (self.dim * state - recovered) @ vectors
        means = (weights.unsqueeze(-1) + weights.unsqueeze(-2)) / 2
        rates, mixing = linalg.eigh(lost * linalg.masked_reciprocal(means))
        probabilities = (weights.unsqueeze(-1) * mixing.abs().square()).sum(-2) / self.dim**2
        log_rates = rates.clamp(tolerances.epsilon(rates.dtype), 1).log()
        return log_rates, probabilities, vectors @ mixing


def dual_of(decoder: Tensor, gradient: Tensor) -> Tensor:
    """Return the Hermitian part of R†G, for the decoder R and its `gradient` G.

    G is half the gradient, with respect to R, of the fidelity times the squared logical dimension.
    If R is optimal, this matrix solves the dual of the decoder's semidefinite program.
    """
    return linalg.hermitian_part(decoder.flatten(-3, -2).mH @ gradient.flatten(-3, -2))


def per_code(values: Tensor, like: Tensor) -> Tensor:
    """Reshape one value for each code so that it broadcasts over the other dimensions of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def _svd_from_gram(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    squares, vectors = linalg.spectrum(rows.mH @ rows)
    values = squares.sqrt()
    return rows @ (vectors * linalg.masked_reciprocal(values).unsqueeze(-2)), values, vectors.mH
