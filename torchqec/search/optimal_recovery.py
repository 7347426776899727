"""The best recovery for a given code, with a certificate of how close it is to the optimum."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchqec._petz import Action, Block, Choi
from torchqec._petz.acceptance import acceptance_matrix, accepted_deficit, has_sectors, noisy_state
from torchqec._petz.decoders import fewest_operators, preceded_by, trace_preserving
from torchqec._petz.parts import Part, checked_rank, petz_start, require_decoder_memory
from torchqec._results import checked_acceptance
from torchqec._utils import linalg, tolerances
from torchqec._utils.checks import Dims
from torchqec._utils.precision import full_precision
from torchqec.channels import ChannelLike, CPMap, as_channel
from torchqec.code import CodeLike, isometry_of
from torchqec.recovery import PRECISE_IMAGES, Recovery, assemble, stack
from torchqec.search.ascent import ascend
from torchqec.search.decoder_problems import AcceptingAll, PostSelecting

# The optimization of a decoder ends when its fidelity is proven to be within `_GAP` of the optimum,
# or within `_RELATIVE_GAP` times the infidelity if that is smaller.
_GAP, _RELATIVE_GAP = 1e-10, 1e-7
# If the infidelity times the squared logical dimension is below this, the decoder corrects the
# noise exactly, and needs no proof that it is optimal.
_NOTHING_LOST = 1e-19
#: Below this infidelity, the rounding errors of the Choi matrix are visible. The infidelity is then
#: computed from the images of the codewords under the noise's Kraus operators, provided that there
#: are at most `_SUMMED_IMAGES` such vectors.
TINY_INFIDELITY, _SUMMED_IMAGES = 1e-6, 4096


@dataclass(frozen=True)
class RecoveryResult:
    """What `optimize_recovery` found. For a batch of codes, each number is a tensor.

    Attributes:
        recovery: The decoder.
        fidelity: The entanglement fidelity with this decoder, conditional on acceptance.
        infidelity: 1 − fidelity, computed so that it stays accurate when it is tiny.
        gap: No recovery of any rank has a fidelity above `fidelity + gap` at the requested
            acceptance.
        acceptance: The probability that the recovery accepts a maximally mixed logical state. It
            is 1 without post-selection.
    """

    recovery: Recovery
    fidelity: Any
    infidelity: Any
    gap: Any
    acceptance: Any = 1.0

    def __repr__(self) -> str:
        is_batch = isinstance(self.fidelity, Tensor)
        styles = {"fidelity": ".10f", "acceptance": ".6f", "gap": ".1e"}
        names = [name for name in styles if name != "acceptance" or self.recovery.post_selected]
        texts = (
            f"{name}={getattr(self, name):{'' if is_batch else styles[name]}}" for name in names
        )
        return f"RecoveryResult({', '.join(texts)})"


@dataclass(frozen=True)
class Solution:
    """The decoder of one code, with its infidelity and its distance `gap` from the optimum.

    `parts` has one decoder for each diagonal block of the noisy code's density matrix.

    Attributes:
        acceptance: The probability of accepting a shot. It is exactly 1 if the decoders preserve
            the trace.
        least_acceptance: The acceptance of the logical state that is accepted least often.
    """

    parts: list[Part]
    infidelity: float
    gap: float
    acceptance: float = 1.0
    least_acceptance: float = 1.0

    def recovery(self, dims: Dims, rank: int | None = None) -> Recovery:
        """Return the decoders as one `Recovery`, on sites that have the dimensions `dims`."""
        return assemble(self.parts, dims, rank, post_selected=self.acceptance < 1)


@full_precision()
def optimize_recovery(
    noise: ChannelLike, code: CodeLike, rank: int | None = None, *, acceptance: float | None = None
) -> RecoveryResult:
    r"""Return the recovery with the highest entanglement fidelity, and a proof of its quality.

    $$\max_R\, \frac{1}{d^2} \sum_{jk} \lvert \operatorname{tr}(R_j N_k U) \rvert^2
        \quad \text{with} \quad \sum_j R_j^\dagger R_j = I$$

    Here $U$ is the code's isometry, $d$ is the number of codewords, and $N_k$ and $R_j$ are the
    Kraus operators of the noise and of the recovery. This is a semidefinite program in the
    recovery's Choi matrix, and its dual bounds the maximum.

    With post-selection, $\sum_j R_j^\dagger R_j \le I$ and the fidelity is divided by the
    acceptance $P = \sum_{jk} \lVert R_j N_k U \rVert^2 / d$.

    Args:
        noise: A `Channel`, or anything that `as_channel` takes.
        code: A `Code`, or isometries `(..., n, d)`, where `n` is the physical dimension.
        rank: The number of Kraus operators. By default, as few as the optimum needs.
        acceptance: The least probability with which the recovery must accept a maximally mixed
            logical state. With None or 1, the recovery accepts every shot.

    Returns:
        The recovery, its fidelity and acceptance, and its gap to the dual bound.

    Examples:
        >>> noise = tq.noise.bit_flip(0.25).on_each(3)
        >>> best = tq.optimize_recovery(noise, tq.codes.repetition(3))
        >>> round(best.fidelity, 9), best.gap < 1e-9
        (0.84375, True)
        >>> round(tq.optimize_recovery(noise, tq.codes.repetition(3), acceptance=0.5).fidelity, 6)
        0.9375

    References:
        Fletcher, Shor and Win, arXiv:0708.3658.
    """
    noise, acceptance = as_channel(noise), checked_acceptance(acceptance)
    isometry = isometry_of(code, noise).detach()
    batch, codes = isometry.shape[:-2], isometry.reshape(-1, *isometry.shape[-2:])
    with torch.inference_mode(False), torch.no_grad():
        solutions = [solve(noise, in_double(one), rank, acceptance=acceptance) for one in codes]
        singles = [solution.recovery(noise.dims_out, rank) for solution in solutions]
        recovery = stack(singles, batch).to(isometry.dtype)
    values = [(1 - s.infidelity, s.infidelity, s.gap, s.acceptance) for s in solutions]
    if not batch:
        return RecoveryResult(recovery, *values[0])
    table = torch.tensor(values, dtype=torch.float64).reshape(*batch, -1)
    return RecoveryResult(recovery, *table.unbind(-1))


def in_double(isometry: Tensor) -> Tensor:
    """Return the isometry in double precision, in which all reported values are computed."""
    if isometry.dtype == torch.complex128:
        return isometry
    isometry = isometry.to(torch.complex128)
    return isometry @ linalg.inverse_root(isometry.mH @ isometry)


def solve(
    noise: CPMap,
    isometry: Tensor,
    rank: int | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    *,
    petz: bool = False,
    slackness: float = 1.0,
    action: Action | None = None,
    acceptance: float | None = None,
) -> Solution:
    """Return the optimal decoder of one code.

    Args:
        should_stop: Asked before each step. Once it is true, the best decoder so far is returned.
        petz: Return the Petz decoder instead, with a bound on how far its fidelity is below the
            optimum.
        slackness: The factor by which the fidelity may be further below the optimum than usual.
        action: The noise, already prepared for this code. If it is given, the decoders use its
            division of the output space into diagonal blocks.
        acceptance: The least probability of accepting a shot, or None without post-selection. It is
            not used for the Petz decoder.
    """
    dim, precise = isometry.shape[-1], min(PRECISE_IMAGES, 4 * noise.dim_out)
    is_final = action is None
    if action is None:
        # If a rank is given, do not split the output into symmetry sectors. The rank counts Kraus
        # operators on the whole output, and each sector would round it up.
        action = (
            Action(noise, dim, isometry, precise) if rank else Action.on(noise, isometry, precise)
        )
    rank = checked_rank(rank, action)
    require_decoder_memory(action, isometry)
    parts = [
        petz_start(whole, rank or (None if petz else whole.size)) for whole in action(isometry)
    ]
    blocks = [whole if basis is None else whole.within(basis) for whole, basis, _ in parts]
    decoders, accepted, least_accepted = [part.decoder for part in parts], 1.0, 1.0
    if acceptance is None or petz or _deficit(blocks, decoders) <= _NOTHING_LOST:
        solved = [
            _accepting_all(block, decoder, slackness, should_stop, petz)
            for block, decoder in zip(blocks, decoders, strict=True)
        ]
        decoders = [decoder for decoder, _ in solved]
        lowest = sum(least_lost for _, least_lost in solved) / dim**2
    else:
        decoders, lowest = _post_selecting(blocks, decoders, acceptance, slackness, should_stop)
        values = linalg.eigvalsh(linalg.total(map(acceptance_matrix, blocks, decoders)))
        # Keep the reported acceptance just below 1, because other functions take exactly 1 to mean
        # that the decoder preserves the trace.
        accepted = min(values.mean().item(), math.nextafter(1, 0))
        least_accepted = min(max(0.0, values[0].item()), accepted)
    parts = [part._replace(decoder=decoder) for part, decoder in zip(parts, decoders, strict=True)]
    deficit = _deficit(blocks, decoders)
    gap = max(0.0, deficit / (dim**2 * accepted) - lowest)
    few = dim * (noise.kraus_count or math.inf) <= _SUMMED_IMAGES or len(parts) > 1
    if deficit < TINY_INFIDELITY * dim**2 and few and is_final and not all(action.by_image):
        images = Action(noise, dim, isometry, _SUMMED_IMAGES)(isometry)
        deficit = _deficit_on_images(images, parts, noise.dims_out, accepted < 1)
    infidelity = deficit / (dim**2 * accepted)
    return Solution(parts, infidelity, min(gap, infidelity), accepted, least_accepted)


def _accepting_all(
    block: Block, decoder: Tensor, slackness: float, should_stop: Callable[[], bool], petz: bool
) -> tuple[Tensor, float]:
    """Return the best trace-preserving decoder for one diagonal block of the noisy code.

    The second result is a lower bound on `block.deficit` for any decoder. That deficit is the
    block's part of the infidelity, times the squared logical dimension. With `petz`, the given
    decoder is returned unchanged.
    """
    lost, ideal = (
        block.deficit(decoder).item(),
        block.dim * linalg.trace(block.traces()).real.item(),
    )
    if lost <= _NOTHING_LOST:
        return decoder, 0.0
    if petz:
        return decoder, max(0.0, ideal - AcceptingAll(block).bound([decoder]))
    tolerance = _tolerance([decoder], ideal, lost, slackness)
    block, decoder, basis = _in_eigenbasis(block, decoder)
    (decoder,), bound = ascend(AcceptingAll(block), [decoder], tolerance, should_stop)
    decoder = _with_fewest_operators(block, decoder, tolerance / 10)
    return _in_first_basis(decoder, basis), max(0.0, ideal - bound)


def _post_selecting(
    blocks: Sequence[Block],
    decoders: Sequence[Tensor],
    acceptance: float,
    slackness: float,
    should_stop: Callable[[], bool],
) -> tuple[list[Tensor], float]:
    """Optimize a decoder that accepts a shot with the probability `acceptance`.

    The first result has the accepting Kraus operators for each of the `blocks`, which are the
    diagonal blocks of the noisy code's density matrix. The second is a lower bound on the
    infidelity of any such decoder, conditional on acceptance.
    """
    ideal = blocks[0].dim ** 2 * acceptance
    tolerance = _tolerance(decoders, ideal, acceptance * _deficit(blocks, decoders), slackness)
    blocks, decoders, bases = zip(*map(_in_eigenbasis, blocks, decoders), strict=True)
    problem = PostSelecting(blocks, decoders, acceptance)
    stacks, bound = ascend(problem, problem.first, tolerance, should_stop)
    accepting = list(map(_on_populated_levels, blocks, problem.accepting(stacks)))
    # Scale up the accepting Kraus operators until some state is accepted with certainty. This
    # raises the acceptance and leaves the conditional fidelity unchanged. There is room to do so,
    # for example, when a code detects every error.
    norm = max(torch.linalg.matrix_norm(r.flatten(-3, -2), 2).max().item() for r in accepting)
    accepting = [operators / norm if norm < 1 - 1e-6 else operators for operators in accepting]
    accepting = [
        r if has_sectors(block) else fewest_operators(r, 1e-7 * acceptance**0.5)
        for block, r in zip(blocks, accepting, strict=True)
    ]
    return list(map(_in_first_basis, accepting, bases)), max(0.0, 1 - bound / ideal)


def _tolerance(decoders: Sequence[Tensor], ideal: float, lost: float, slackness: float) -> float:
    """Return how close to its proven maximum a decoder's overlap must come.

    The overlap is the fidelity times the squared logical dimension. `ideal` is the overlap of an
    exact correction, and `lost` is how far the initial decoders are below it.
    """
    levels = sum(decoder[..., 0, 0, :].numel() for decoder in decoders)
    rounding = 4 * tolerances.epsilon(decoders[0].dtype) * levels * ideal
    return max(slackness * min(_GAP * ideal, _RELATIVE_GAP * lost), rounding)


def _in_eigenbasis(block: Block, decoder: Tensor) -> tuple[Block, Tensor, Tensor | None]:
    """Rewrite a block of the noisy code and its decoder in an eigenbasis of the noisy state.

    `block` is a diagonal block of the noisy code's density matrix. The basis is returned too. It is
    None for a block that is not split into symmetry sectors, because such a block is already
    written in an eigenbasis.
    """
    if not has_sectors(block):
        return block, decoder, None
    basis = linalg.eigh(noisy_state(block))[1]
    return block.within(basis), preceded_by(decoder, basis), basis


def _in_first_basis(decoder: Tensor, basis: Tensor | None) -> Tensor:
    """Convert a decoder from the noisy state's eigenbasis `basis` back to the original basis."""
    return decoder if basis is None else preceded_by(decoder, basis.mH)


def _on_populated_levels(block: Block, accepting: Tensor) -> Tensor:
    """Make a decoder's `accepting` Kraus operators zero on states that never occur.

    These are the basis states that have no population after the noise has acted on the code. They
    include those that were added only to pad an array. The basis must be an eigenbasis of the noisy
    code's density matrix.
    """
    populations = noisy_state(block).diagonal(0, -2, -1).real
    populated = populations > tolerances.epsilon(populations.dtype) ** 2
    return accepting * populated[..., None, None, :]


def _with_fewest_operators(block: Block, decoder: Tensor, loss: float) -> Tensor:
    """Drop Kraus operators that contribute little from a trace-preserving decoder.

    The fidelity, times the squared logical dimension, falls by at most `loss`.
    """
    if not (isinstance(block, Choi) and block.sectors):
        # Drop the Kraus operators with the smallest norms. Dropping one of norm x lowers the
        # fidelity by an amount of order x² at most.
        fewer = fewest_operators(decoder, (loss / (len(decoder) * block.dim)) ** 0.5)
        return trace_preserving(fewer) if len(fewer) < len(decoder) else decoder
    # Rank the Kraus operators by their contribution to the fidelity, and not by their norms. The
    # decoder is split into symmetry sectors, which are padded with unused basis states to one size,
    # and the norms would include that padding.
    rows = block.operators_of(decoder)
    overlaps, mixing = linalg.eigh(rows @ block.matrix @ rows.mH)
    count = max(1, int((overlaps > loss / overlaps.numel()).sum(-1).max()))
    fewer = trace_preserving(block.decoder_of(mixing[..., -count:].mH @ rows))
    return fewer if block.deficit(fewer) <= block.deficit(decoder) + loss else decoder


def _deficit(blocks: Sequence[Block], decoders: Sequence[Tensor]) -> float:
    """Return d² times the probability that a shot is accepted and decoded wrongly.

    Here d is the logical dimension.
    """
    pairs = zip(blocks, decoders, strict=True)
    return sum(max(0.0, accepted_deficit(block, decoder).item()) for block, decoder in pairs)


def _deficit_on_images(
    images: Sequence[Block], parts: Sequence[Part], dims: Dims, post_selected: bool
) -> float:
    """Return d² times the probability that a shot is accepted and decoded wrongly.

    Here d is the logical dimension. Unlike `_deficit`, this stays accurate for a tiny value. It is
    computed from the images of the codewords under the noise's Kraus operators, as a sum of squares
    in which no digits cancel.
    """
    if parts[0].basis is None:
        return _deficit(images, [assemble(parts, dims, None, post_selected).kraus()])
    blocks = [
        block.within(part.basis)
        for block, part in zip(images, parts, strict=True)
        if part.basis is not None
    ]
    return _deficit(blocks, [part.decoder for part in parts])
