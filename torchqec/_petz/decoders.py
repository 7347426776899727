"""Operations on a decoder's Kraus operators: improving, compressing and extending them.

A decoder is a tensor (r, d, k) of r Kraus operators. Each maps a k-dimensional space of noisy
states to the d-dimensional logical space.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqec._utils import linalg, tolerances

#: If a decoder is improved without an SVD, a small multiple of it is added to the gradient of the
#: fidelity, which keeps that gradient well conditioned. This is the relative size of that term.
PROXIMAL_SHIFT = 1e-6


def fewest_operators(decoder: Tensor, negligible: float | None = None) -> Tensor:
    """Rewrite one decoder with as few Kraus operators as possible.

    `decoder` has shape (operators, logical dimension, input dimension). The new operators are
    orthogonal and sorted by decreasing norm. Those with a norm below `negligible`, which defaults
    to the rounding error, are dropped.
    """
    _, norms, directions = linalg.svd(decoder.flatten(1))
    count = max(1, int((norms > (negligible or tolerances.rounding(norms.dtype))).sum()))
    return (norms[:count, None] * directions[:count]).unflatten(1, decoder.shape[1:])


def preceded_by(decoder: Tensor, matrix: Tensor) -> Tensor:
    """Multiply each Kraus operator of a decoder by `matrix` from the right, as in a basis change.

    The operators are stacked first, because broadcasting would copy `matrix` for each of them.
    """
    return (decoder.flatten(-3, -2) @ matrix).unflatten(-2, decoder.shape[-3:-1])


def nearest_decoder(operators: Tensor) -> Tensor:
    """Return the trace-preserving decoder that is nearest to `operators` (..., r, d, n).

    The shape is that of r Kraus operators, d codewords and n basis states of the noisy system. If
    r·d < n, the result preserves the trace only on the span of the operators' rows.
    """
    return linalg.polar(operators.flatten(-3, -2)).unflatten(-2, operators.shape[-3:-1])


def improved(decoder: Tensor, gradient: Tensor, precise: bool) -> Tensor:
    """Improve a decoder R by one Reimpell–Werner step R ← polar(G), and return the new decoder.

    G is `gradient`, the gradient of the fidelity with respect to R. The function polar gives the
    nearest trace-preserving decoder.

    If `precise` is False, the step is R ← polar(G + εR), where ε is a small fraction of the norm of
    G. It has the same fixed points, and takes half as long: the term εR bounds the condition
    number, so a Gram matrix can replace the SVD. In exchange, directions with a weight below ε move
    slowly, and the fidelity has a rounding error of about 1e-16/ε.
    """
    if precise:
        return nearest_decoder(gradient)
    rows, gradient = decoder.flatten(-3, -2), gradient.flatten(-3, -2)
    rows = gradient + PROXIMAL_SHIFT * torch.linalg.matrix_norm(gradient, keepdim=True) * rows
    return (rows @ linalg.inverse_root(rows.mH @ rows)).view_as(decoder)


def trace_preserving(decoder: Tensor) -> Tensor:
    """Return the nearest trace-preserving decoder, after adding operators if there are too few."""
    count, dim, size = decoder.shape[-3:]
    if count * dim < size:
        decoder = with_count(decoder, -(-size // dim))
    return nearest_decoder(decoder)


def with_count(decoder: Tensor, count: int) -> Tensor:
    """Append zero Kraus operators to the decoder until it has at least `count` operators."""
    return pad(decoder, (0, 0, 0, 0, 0, max(0, count - decoder.shape[-3])))


def completed(decoder: Tensor, basis: Tensor, rank: int | None = None) -> Tensor:
    """Extend a decoder from a subspace to the whole Hilbert space of the noisy system.

    `basis` has shape (n, k). Its columns span the k-dimensional subspace of the n-dimensional
    Hilbert space. States outside the subspace are sent to the first logical state, which takes n −
    k more Kraus operators. If the number of operators would exceed `rank`, the decoder keeps `rank`
    operators and is extended by arbitrary orthonormal columns instead.
    """
    n, k = basis.shape[-2:]
    if k == n:
        return decoder @ basis.mH
    outside = linalg.complement(basis).mH
    if rank is not None and len(decoder) + n - k > rank:
        return widened(with_count(decoder, rank), n) @ torch.cat([basis.mH, outside])
    resets = pad(outside.unsqueeze(-2), (0, 0, 0, decoder.shape[-2] - 1))
    return torch.cat([decoder @ basis.mH, resets], -3)


def widened(decoder: Tensor, size: int) -> Tensor:
    """Enlarge the input space of one decoder to the dimension `size`.

    The Kraus operators are stacked into one isometry, and orthonormal columns are appended to that
    isometry. So the decoder still preserves the trace.
    """
    stacked = decoder.flatten(0, 1)
    extra = linalg.complement(stacked)[:, : size - stacked.shape[1]]
    return torch.cat([stacked, extra], 1).unflatten(0, decoder.shape[:2])
