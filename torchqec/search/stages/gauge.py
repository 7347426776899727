"""Choosing the most readable of the equivalent ways to write a code.

The choices here are cheap enough to repeat during a search: the logical basis, the phase of each
site's levels, and the order and signs of the codewords. `simple_form` tries all other continuous
symmetries of the noise, once, on the final code.
"""

import torch
from torch import Tensor

from torchqec._petz import Action
from torchqec._petz.symmetry import exact_pattern
from torchqec._utils import linalg
from torchqec._utils.checks import Dims
from torchqec.channels.covariance import levels_of
from torchqec.search.problem import Problem

# When a code is put in a readable form, amplitudes below this fraction of a codeword's largest
# amplitude are ignored in choosing the phases and the order of the codewords. Such small amplitudes
# are too uncertain.
_SIGNIFICANT = 1e-3
# When the phases of a code are changed, its infidelity counts as unchanged if it differs by less
# than this fraction.
_SAME_LOSS = 1e-10


def readable(problem: Problem, code: Tensor, keep_zeros: bool) -> Tensor:
    """Return an equivalent code that prints well. It keeps the fidelities and the constraints.

    With `keep_zeros`, the codewords are not mixed with each other, so every zero stays a zero.
    """
    # Leave the code unchanged if the user gave a loss or penalty, which may depend on the basis.
    if problem.has_user_terms:
        return code

    def if_allowed(changed: Tensor) -> Tensor:
        return changed if problem.constraints.holds(changed) else code

    code = code if keep_zeros else if_allowed(_echelon_basis(code))
    rephased = _without_site_phases(code, problem.noise.dims_in)
    if exact_pattern(code)[1]:  # A real code may change its signs, but it must stay real.
        rephased = _in_order(rephased)
        rephased = rephased.real.to(code.dtype) if exact_pattern(rephased)[1] else code
    if if_allowed(rephased) is not code and _have_equal_loss(problem, code, rephased):
        code = rephased
    return if_allowed(_in_order(code))


def petz_loss(problem: Problem, code: Tensor) -> float:
    """Return d²(1 − F) for a code with d codewords and the fidelity F under the Petz recovery."""
    # Reuse the search's prepared noise if preparing it again would take longer than applying it.
    is_small = problem.cost <= problem.schedule.small_cost and problem.symmetry is None
    is_same = is_small and code.dtype == problem.like.dtype
    action = problem.action() if is_same else Action.on(problem.noise, code)
    return sum(block.petz_loss().item() for block in action(code))


def _have_equal_loss(problem: Problem, original: Tensor, changed: Tensor) -> bool:
    # Skip the comparison if rotating the phase of any site is a symmetry of the noise. The two
    # codes differ only by such rotations, so their losses are then equal.
    if not problem.covariance().changes:
        return True
    before, after = petz_loss(problem, original), petz_loss(problem, changed)
    return abs(after - before) <= _SAME_LOSS * before + 10 * problem.resolution(exact=True)


def _significant(code: Tensor) -> Tensor:
    return code.abs() > _SIGNIFICANT * code.abs().amax(0)


def _echelon_basis(code: Tensor) -> Tensor:
    """Return a basis of the same code space in echelon form, by a QR decomposition with pivoting.

    Each codeword has a pivot: the basis state with the largest weight in the part of the code space
    that is orthogonal to the earlier codewords. All later codewords have the amplitude zero on that
    state.
    """
    rows, basis = code, []
    for _ in range(code.shape[1]):
        weights = linalg.squared_norm(rows, 1)
        # Take the first of the nearly largest rows, so that rounding errors do not break ties.
        pivot = rows[(weights > 0.999 * weights.max()).byte().argmax()]
        basis.append(pivot.conj() / pivot.norm())
        rows = rows - torch.outer(rows @ basis[-1], basis[-1].conj())
    return code @ linalg.orthonormalize(torch.stack(basis, 1))


def _in_order(code: Tensor) -> Tensor:
    """Sort the codewords by the first basis state on which each has a significant amplitude.

    Each codeword is also multiplied by the phase that makes this amplitude real and positive.
    """
    first = _significant(code).byte().argmax(0)
    columns = torch.arange(code.shape[1], device=code.device)
    leading = code[first, columns]
    code = (code * leading.sgn().conj()).index_put((first, columns), leading.abs().to(code.dtype))
    return code[:, first.argsort(stable=True)]


def _without_site_phases(code: Tensor, dims: Dims) -> Tensor:
    """Rotate the phase of each site, to remove the phases of as many amplitudes as possible.

    Each site gets its own angle φ, and its level k is multiplied by exp(iφk). The angles are chosen
    so that some amplitudes become real and positive, up to an overall phase of each codeword.
    Gram–Schmidt elimination picks these amplitudes: they are the first significant ones whose
    phases can be set independently.
    """
    levels = code.real.new_tensor(levels_of(dims), dtype=torch.float64)
    rows, columns = _significant(code).nonzero(as_tuple=True)
    effects = torch.cat([levels[rows], linalg.eye(code.shape[1], levels)[columns]], 1)
    chosen, rest = [], effects
    while (free := (rest.norm(dim=1) > 1e-6).nonzero()).numel():
        chosen.append(int(free[0]))
        direction = rest[chosen[-1]] / rest[chosen[-1]].norm()
        rest = rest - torch.outer(rest @ direction, direction)
    angles = torch.linalg.pinv(effects[chosen]) @ code[rows, columns][chosen].angle().double()
    return code * torch.exp(-1j * (levels @ angles[: len(dims)])).to(code.dtype)[:, None]
