"""Choosing the cheapest way to apply a channel to codes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqec._petz.blocks import Block, BlockLoss
from torchqec._petz.kernels.choi import frame_size
from torchqec._petz.routes import ChoiRoute, ImageRoute
from torchqec._petz.sector_route import SectorRoute
from torchqec._petz.sector_tables import sector_sizes
from torchqec._petz.symmetry import Symmetry, exact_pattern, symmetry_of
from torchqec._utils import linalg, tracing, transfers
from torchqec._utils.memory import require_memory
from torchqec.channels import Covariance, CPMap

#: A loss or a reported fidelity is computed from the images (each Kraus operator applied to each
#: codeword) if there are at most this many of them. This can be slower than using density matrices,
#: but only the images resolve a very small infidelity.
FEW_IMAGES = 64
# The peak memory for one loss and its gradient, as a multiple of the size of the noisy code when
# that is stored as vectors (`Image`) or as operators (`Choi`). Measured, with some margin.
_IMAGE_COPIES, _CHOI_COPIES = 3, 12
# Two costs, in units of one complex multiplication. They apply when a symmetry splits a matrix into
# diagonal blocks. The first is for copying one matrix entry into its block and back. The second is
# for one call to LAPACK.
_GATHER_COST, _CALL_COST = 40, 2e4
# Real arithmetic is about this many times faster than complex arithmetic.
_REAL_SPEEDUP = 3
# A code is checked for a symmetry only if computing its loss takes more complex multiplications
# than this. Below this cost, the check takes longer than computing the loss without the symmetry.
_DETECTION_COST = 5e6
# On an accelerator, a code is checked for a symmetry only if computing its loss takes more complex
# multiplications than this. The threshold is high because the check must copy data from the device
# to the host. For comparison, amplitude damping on ten qubits reaches this cost.
_ACCELERATOR_DETECTION_COST = 1e10

_MEMORY_ADVICE = (
    "use fewer sites or a smaller batch, permutation-invariant codes "
    "(on_each(q, symmetric=True)), noise with few Kraus operators (on_one_of, pauli_errors), "
    "or complex64"
)


class Workload(NamedTuple):
    """The estimated work of computing the loss of one code and its gradient.

    `cost` counts complex multiplications, and `entries` is the peak number of stored tensor
    entries.
    """

    cost: float
    entries: int


class Action:
    """A channel that has been prepared to act on codes with `dim` codewords.

    The output of the channel may consist of several diagonal blocks. Each block is computed by the
    cheapest of three methods, called routes. The image route applies each Kraus operator to each
    codeword, and the resulting vectors are called images. The Choi route applies the channel to
    outer products of the codewords. The sector route does the same, but keeps only the small
    diagonal blocks that a symmetry allows.

    The channel's parameters are read when the action is built. If they change, build a new action.

    Args:
        like: A tensor with the precision and device of the codes. It is real if the codes are real.
        precise: A number of images, not a flag. A block with at most this many images takes the
            image route even if another route is cheaper. If the number is positive, the image route
            uses an SVD unless the images are very large. The SVD resolves a very small infidelity.
        reused: Whether the action will be called many times. A small channel is then converted to
            one matrix in advance.
        symmetry: A symmetry that all the codes have, and a description of the phase rotations that
            commute with the noise. The sector route is used if this makes the evaluation cheaper.

    Attributes:
        sizes: The dimension of each block of the output.
        by_image: For each block, whether it takes the image route.
        on_sectors: Whether the sector route is used.
        has_pullback: Whether the adjoint of the noise is implemented for every block, so that
            gradients need no autograd.
        cost: The estimated number of complex multiplications for the loss of one code and its
            gradient.
        memory: The estimated peak memory for the loss of one code and its gradient, in bytes.
    """

    def __init__(
        self,
        noise: CPMap,
        dim: int,
        like: Tensor,
        precise: int = 0,
        reused: bool = False,
        symmetry: tuple[Symmetry, Covariance] | None = None,
    ) -> None:
        sectors = noise.output_sectors()
        self.dim, self.sizes = dim, [sector.part.dim_out for sector in sectors]
        self.by_image = [takes_image_route(sector.part, dim, precise) for sector in sectors]
        routes = list(zip(sectors, self.by_image, strict=True))
        work = Workload(
            *map(sum, zip(*(_workload(s.part, dim, image) for s, image in routes), strict=True))
        )
        needs_svd = dim * (noise.kraus_count or math.inf) <= precise
        split = _sector_workload(noise, symmetry[0]) if symmetry and len(sectors) == 1 else work
        self.on_sectors = split.cost < work.cost and not needs_svd
        real = not like.is_complex() and noise.is_pauli and all(self.by_image)
        if symmetry and self.on_sectors:
            work, real, self.by_image = split, symmetry[0].real, [False]
        self._dtype = like.dtype.to_real() if real else like.dtype.to_complex()
        self.cost, self.memory = work.cost, self._dtype.itemsize * work.entries
        self._device, self._dim_in = like.device, noise.dim_in
        self._require_memory(1)
        like = like.new_empty(0, dtype=self._dtype)
        self._routes: list[ImageRoute | ChoiRoute | SectorRoute] = (
            [SectorRoute(noise, symmetry[1], symmetry[0], like, reused)]
            if symmetry and self.on_sectors
            else [
                ImageRoute(s, like, reused, precise > 0)
                if image
                else ChoiRoute(s, dim, like, reused)
                for s, image in routes
            ]
        )
        self.has_pullback = all(route.has_pullback for route in self._routes)

    @classmethod
    def on(cls, noise: CPMap, isometry: Tensor, precise: int = 0) -> "Action":
        """Prepare the noise to act on the codes in `isometry`, using any symmetry that they have.

        The returned action is valid only for these codes.

        The symmetry is detected from which amplitudes are zero, and from whether all are real. The
        gradient at a symmetric code is symmetric too, so the action still gives the full gradient
        of a loss. It does not give the full Hessian, which `loss.petz_loss` computes without the
        symmetry.

        `precise` is a count. If there are at most this many pairs of a Kraus operator and a
        codeword, no symmetry is used, and the noisy code is stored as one vector for each pair.
        That resolves a very small infidelity.
        """
        dim, symmetry = isometry.shape[-1], None
        if _may_use_symmetry(noise, isometry) and not takes_image_route(noise, dim, precise):
            support, real = exact_pattern(isometry)
            if (real or not support.all()) and all(map(tracing.has_values, _tensors(noise))):
                covariance = noise.phase_covariance()
                symmetry = symmetry_of(support, real, noise.dims_in, covariance), covariance
        return cls(noise, dim, isometry, precise, symmetry=symmetry)

    def __call__(self, isometry: Tensor) -> list[Block]:
        """Apply the noise to codes, and return each diagonal block of the noisy density matrix.

        `isometry` has shape (..., n, d), where n is the dimension of the physical system, and d is
        the number of codewords.
        """
        if isometry.ndim > 2:
            self._require_memory(math.prod(isometry.shape[:-2]))
        working = linalg.cast(isometry, self._dtype)
        return [route(working) for route in self._routes]

    def loss_and_gradient(self, isometry: Tensor, measure: BlockLoss) -> tuple[Tensor, Tensor]:
        """Return the loss of each code in a batch, and the gradient of that loss.

        `isometry` has shape (codes, n, d), where n is the dimension of the physical system, and d
        is the number of codewords. `measure` gives the loss and the gradient for one diagonal block
        of the output of the noise. The results of all the blocks are added.
        """
        if self.has_pullback:
            working = linalg.cast(isometry, self._dtype)
            terms = [route.loss_and_gradient(working, measure) for route in self._routes]
            losses, gradients = zip(*terms, strict=True)
            gradient = linalg.cast(linalg.total(gradients), isometry.dtype)
        else:
            with torch.enable_grad():
                isometry = isometry.detach().requires_grad_()
                blocks = self(isometry)
            losses, gradients = zip(*(measure(block.detach()) for block in blocks), strict=True)
            (gradient,) = torch.autograd.grad([block.data for block in blocks], isometry, gradients)
        return linalg.cast(linalg.total(losses), isometry.dtype.to_real()), gradient

    def _require_memory(self, codes: int) -> None:
        if codes * self.memory > 2**20:
            what = "a code" if codes == 1 else f"{codes} codes"
            task = f"evaluating {what} in dimension {self._dim_in} under this noise"
            require_memory(codes * self.memory, task, _MEMORY_ADVICE, self._device)


def cost_of(noise: CPMap, dim: int, symmetry: Symmetry | None = None) -> float:
    """Estimate the number of complex multiplications for the loss of one code and its gradient.

    The code has `dim` codewords. The result is the `cost` that an `Action` would have, but the
    action is not built.
    """
    parts = [sector.part for sector in noise.output_sectors()]
    dense = sum(_workload(part, dim, takes_image_route(part, dim, 0)).cost for part in parts)
    return (
        min(dense, _sector_workload(noise, symmetry).cost)
        if symmetry and len(parts) == 1
        else dense
    )


def _workload(part: CPMap, dim: int, by_image: bool) -> Workload:
    """Estimate the time and memory for a loss and its gradient under the map `part`.

    With `by_image`, the map acts on each of the `dim` codewords. Otherwise it acts on their outer
    products. An eigendecomposition counts as the number of multiplications that take the same time.
    """
    if by_image:
        images = dim * (part.kraus_count or 0)
        cost = (600 + 9 * images + 2 * part.dim_out) * images**2
        return Workload(cost, (_IMAGE_COPIES * part.dim_out + 8 * images) * images)
    entries = frame_size(dim) * max(part.dim_in, part.dim_out) ** 2
    return Workload(_choi_cost(part.dim_out, frame_size(dim)), _CHOI_COPIES * entries)


def _choi_cost(size: int, count: int) -> int:
    return (600 + (4 + 8 * count) * size) * size**2


def _sector_workload(noise: CPMap, symmetry: Symmetry) -> Workload:
    """Estimate the time and memory for a loss and its gradient when `symmetry` is used.

    The symmetry splits the noisy code's density matrix into diagonal blocks, and each is padded to
    the size of the largest. The memory also includes matrices on the whole Hilbert space, because
    some channels can act only on those.
    """
    sizes, count = (
        sector_sizes(symmetry, noise.dims_out),
        frame_size(len(symmetry.words), symmetry.real),
    )
    largest = int(sizes.max())
    entries = len(sizes) * count * largest**2
    cost = len(sizes) * (_choi_cost(largest, count) + _CALL_COST) + _GATHER_COST * entries
    whole = count * max(noise.dim_in, noise.dim_out) ** 2
    return Workload(cost / (_REAL_SPEEDUP if symmetry.real else 1), _CHOI_COPIES * entries + whole)


def takes_image_route(part: CPMap, dim: int, precise: int) -> bool:
    """Return whether to store the noisy code as vectors, and not as density matrices.

    There is one vector, called an image, for each Kraus operator of the noise `part` and each of
    the `dim` codewords. The vectors are used if that is cheaper, or if their number does not exceed
    the integer `precise`.
    """
    if part.kraus_count is None:
        return False
    cheaper = _workload(part, dim, True).cost <= _workload(part, dim, False).cost
    return cheaper or dim * part.kraus_count <= precise


def _may_use_symmetry(noise: CPMap, isometry: Tensor) -> bool:
    """Return whether to look for a symmetry that the codes in `isometry` share with the noise.

    The answer is no if the loss is already cheap, if a symmetry could give wrong derivatives, or if
    the codes' entries cannot be read.
    """
    least = _ACCELERATOR_DETECTION_COST if transfers.is_deferred(isometry) else _DETECTION_COST
    if cost_of(noise, isometry.shape[-1]) <= least:
        return False
    # Use no symmetry in forward mode or under `torch.func`, because both can differentiate in
    # directions that break the symmetry.
    transformed = tracing.in_forward_mode() or tracing.transform_depth() > 0
    return not transformed and tracing.has_values(isometry)


def _tensors(noise: CPMap) -> list[Tensor]:
    return [*noise.parameters(), *noise.buffers()]
