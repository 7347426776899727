"""The Knill–Laflamme residual of a code, which preconditions the search under weak noise.

Let E_k be the leading errors of the noise, mixed so that the images E_k U are orthogonal, and let
s_k = ‖E_k U‖/√d. Near a good code U, the loss d²(1 − F) is about ½‖ρ‖², where

    ρ_kl = √(2d) · traceless(U†E_k†E_l U) / (s_k + s_l).
"""

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqec._spaces import Linear
from torchqec._utils import linalg
from torchqec.optim.geometry import Geometry, dot
from torchqec.search.weak_noise.coordinates import SpaceCoordinates
from torchqec.search.weak_noise.errors import likeliest_errors, orthogonal_groups

_MOST_ERRORS = 48
# An error E is left out of the Knill–Laflamme conditions if ‖E U‖², for the code U, is below this
# multiple of the loss. The conditions serve to build the optimizer's Gauss–Newton matrix, and such
# an unlikely error would add less to that matrix than its damping term does.
_LEAST_RATE = 5
# The Knill–Laflamme condition for two errors with the probabilities p and q gets a weight
# proportional to 1/(√p + √q + √(`_FLOOR` · loss)), where the loss is that of the current code. The
# last term keeps the weight finite for very unlikely errors.
_FLOOR = 1e-3


class KnillLaflammeResidual:
    """The weighted violations ρ of the Knill–Laflamme conditions, for a linear space of codes.

    Near a good code, the loss is about ½‖ρ‖². The class implements `optim.frames.Residual`.

    Args:
        errors: The likeliest Kraus operators of the noise, shaped
            `(groups, count, outputs, inputs)`. The outputs of different groups are orthogonal. The
            inputs are only the basis states that the codes of `space` may use.
    """

    def __init__(self, errors: Tensor, space: Linear, coordinates: SpaceCoordinates) -> None:
        d, like = space.d, errors.real if space.real else errors
        self._errors = (like if not errors.imag.any() else errors).contiguous()
        self._coordinates = coordinates
        self._geometry = Geometry([None], [like.new_empty(space.n, d)])
        self._levels = torch.from_numpy(coordinates.levels).to(like.device)
        # An orthonormal basis τ_m of the real traceless d × d matrices, for d codewords.
        traceless = scipy.linalg.null_space(np.eye(d).reshape(1, -1)).T.reshape(-1, d, d)
        self._traceless = self._errors.new_tensor(traceless)
        # Build a basis of the Hermitian matrices on the logical space, from the Hermitian parts of
        # (1 + i)|a⟩⟨b| for all logical basis states a and b.
        units = linalg.eye(d * d, self._errors).view(-1, d, d)
        self._hermitian = linalg.hermitian_part(units if space.real else units * (1 + 1j))

    @classmethod
    def affordable(
        cls, factors: Sequence[Tensor], space: Linear, like: Tensor, cost: float
    ) -> "KnillLaflammeResidual | None":
        """Return the Knill–Laflamme residual for as many likely errors as `cost` allows.

        The residual measures how far a code is from meeting the Knill–Laflamme conditions. The
        result is None if `cost` allows fewer than two errors, or if there is only one codeword.

        Args:
            factors: The Kraus operators of each tensor factor of the noise.
            like: A complex tensor with the precision and the device of the codes.
            cost: The most multiplications that it may take to compute and decompose the Jacobian of
                the residual.
        """
        coordinates, d = SpaceCoordinates(space, like), space.d
        errors = likeliest_errors(factors, coordinates.levels, _MOST_ERRORS)
        is_reached = (errors != 0).any(-1).cpu().numpy()

        def cost_with(count: int) -> float:
            members, outputs = orthogonal_groups(is_reached[:count])
            pairs = members.size * members.shape[1]
            small, large = sorted([(d * d - 1) * pairs, coordinates.size])
            products = pairs * d * outputs.shape[1] * len(coordinates.levels)
            return products / 4 + small**2 * (large / 2 + small / 4)

        count = bisect.bisect(range(1, len(errors) + 1), cost, key=cost_with)
        if d == 1 or count < 2:
            return None
        members, outputs = map(torch.from_numpy, orthogonal_groups(is_reached[:count]))
        # Append an operator and an output row of zeros, which the index −1 selects.
        errors = pad(errors[:count], (0, 0, 0, 1, 0, 1))
        return cls(errors[members[:, :, None], outputs[:, None]], space, coordinates)

    def coordinates(self, rows: Tensor) -> Tensor:
        return self._coordinates.of_rows(rows)

    def rows(self, coordinates: Tensor) -> Tensor:
        return self._coordinates.to_rows(coordinates)

    def linearize(self, x: Tensor, loss: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """Return the Knill–Laflamme residual as a function of the code, and its Jacobian at `x`.

        The residual is the vector of weighted violations of the Knill–Laflamme conditions. The
        errors that it includes, and their weights, are chosen for the flattened codes `x`, and then
        stay fixed.
        """
        codes = self._codes(x)
        images = _images(self._errors, codes)
        is_likely = linalg.squared_norm(images.transpose(2, 3)) > _LEAST_RATE * loss
        is_likely[:, 0, 0] = True
        # Leave out the groups of errors, and the positions within the groups, that are unlikely for
        # every code of the batch. For each code, set the other unlikely errors to zero.
        groups, places = (is_likely.any((0, axis)).nonzero()[:, 0] for axis in (2, 1))
        errors, is_likely = self._errors[groups][:, places], is_likely[:, groups][..., places, None]
        images = images[:, groups][:, :, :, places] * is_likely[:, :, None]
        squares, vectors = linalg.eigh((images.conj() @ images.mT).mean(2))
        # Put the likeliest errors first, and make the largest entry of each eigenvector positive.
        # The entries of the residual then change smoothly from one step of a descent to the next.
        vectors = vectors * vectors.gather(-2, vectors.abs().argmax(-2, True)).sgn().conj()
        s = squares.flip(-1).clamp(min=0).sqrt()
        mixing = (vectors.flip(-1) * is_likely).mT[:, :, None]
        floor = (_FLOOR * loss[..., None]).sqrt()
        weights = math.sqrt(2 * codes.shape[-1]) / (s[..., None] + s[..., None, :] + floor)

        def residual(points: Tensor) -> Tensor:
            return self._values(mixing @ _images(errors, self._codes(points)), weights)

        gradients = self._gradients(errors, mixing, mixing @ images, weights)
        jacobian = self._coordinates.of_matrices(gradients)
        # Project out the directions U·H, where U is the code and H is Hermitian. A move along them
        # would make the codewords no longer orthonormal.
        normals = self._coordinates.of_matrices(codes[:, None] @ self._hermitian)
        normals = linalg.inverse_root(dot(normals, normals)) @ normals
        return residual, jacobian.baddbmm(dot(jacobian, normals), normals, alpha=-1)

    def _values(self, images: Tensor, weights: Tensor) -> Tensor:
        """Return the Knill–Laflamme residual of each code U, as a real vector.

        `images` holds each error E_k applied to each codeword. It is indexed by the code, the group
        of errors, the codeword, the error and the output basis state. Let the τ_m be a basis of the
        traceless matrices on the logical space. The result has one entry for each m and each pair
        of errors k, l in the same group: the real part plus the imaginary part of weights[k, l] ·
        tr(τ_m U†E_k†E_l U). This real vector has the same norm as the complex one, because
        exchanging k and l turns U†E_k†E_l U into its adjoint.
        """
        d, count = images.shape[2:4]
        rows = images.flatten(0, 1).flatten(1, 2)
        overlaps = (rows.conj() @ rows.mT).view(*images.shape[:2], d, count, d, count)
        traces = torch.einsum("sgakbl,mba->sgklm", overlaps, self._traceless) * weights[..., None]
        return (traces.real + traces.imag if traces.is_complex() else traces).flatten(1)[:, None]

    def _gradients(self, errors: Tensor, mixing: Tensor, images: Tensor, weights: Tensor) -> Tensor:
        """Return the gradient of each entry of the Knill–Laflamme residual (see `_values`).

        The result is indexed by the code of the batch, the entry, the basis state and the codeword.

        Let U be the code, let the errors E_k be the combinations `mixing @ errors`, and let τ_m be
        a basis of the traceless matrices. With Z_kl = weights[k, l] · E_k†E_l U, the gradient of
        the entry (k, l, m) is (1 − i)·Z_kl τ_m + (1 + i)·Z_lk τ_mᵀ.
        """
        z = torch.einsum("sgalo,gjoi->sgjlia", images, errors.conj())
        z = (mixing[:, :, 0].conj() @ z.flatten(3)).view(z.shape) * weights[..., None, None]
        phase = 1 - 1j if z.is_complex() else 1
        right = torch.cat([phase * self._traceless, phase.conjugate() * self._traceless.mT], 1)
        left = torch.cat([z, z.transpose(2, 3)], -1)
        return torch.einsum("sgklib,mbc->sgklmic", left, right).flatten(1, 4)

    def _codes(self, x: Tensor) -> Tensor:
        """Return the flattened codes `x` as matrices, on the basis states that codes may use."""
        return self._geometry.unpack(x)[0].index_select(1, self._levels).to(self._errors.dtype)


def _images(errors: Tensor, codes: Tensor) -> Tensor:
    """Apply each error operator to each codeword of a batch of codes.

    The result is indexed by the code, the group of errors, the codeword, the error within its
    group, and the output basis state.
    """
    images = codes.mT.contiguous() @ errors.flatten(0, 2).T
    return images.unflatten(-1, errors.shape[:3]).transpose(1, 2)
