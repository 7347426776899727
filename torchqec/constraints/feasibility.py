"""Changing a code slightly, so that its expectation values stay below given upper limits.

The method is Newton's method with a trust region.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchqec._spaces import Space
from torchqec._utils import tolerances
from torchqec.constraints.bounds import Bound

_LONGEST_MOVE, _STEPS = 0.5, 200
# Newton's method has stalled if, after _PATIENCE steps, the code's expectation values still exceed
# their upper limits by more than the fraction _PROGRESS of the earlier amount.
_PATIENCE, _PROGRESS = 20, 0.95
# If Newton's method stalls, it starts again after a random move of each of these lengths in turn.
# It can stall if the codewords are eigenvectors of a bound's operator, because the gradient of the
# expectation value vanishes there.
_PERTURBATIONS = (0.0, 1e-3, 0.3)
# A Newton step solves a linear system with the Gram matrix of the gradients of the bounded
# expectation values. This fraction of the matrix's largest eigenvalue is added to its diagonal, so
# that the step stays finite if two of the gradients are exactly opposite.
_DAMPING = 1e-10


class _PointWithExcess(NamedTuple):
    """A code's parameters, and how far the code's expectation values exceed their upper bounds.

    `excess` has one number for each bound, and `gradients` has the gradient of each number with
    respect to the parameters.

    `point` holds the parameters, as a batch of size one. Each excess and each gradient is divided
    by the norm of that bound's operator.
    """

    point: Tensor
    excess: NDArray[np.float64]
    gradients: Tensor

    @property
    def violation(self) -> float:
        return float(np.linalg.norm(self.excess.clip(min=0)))


def feasible_point(space: Space, bounds: Sequence[Bound], point: Tensor) -> Tensor | None:
    """Return parameters near `point` whose code in `space` meets all the `bounds`.

    `space` is a parametrized family of codes, and each bound is an upper limit on an expectation
    value.

    The result is None if no such parameters are found.
    """
    epsilon, generator = tolerances.epsilon(point.dtype), torch.Generator().manual_seed(0)
    point = point.detach()[None]
    for size in _PERTURBATIONS:
        if size:
            noise = torch.randn(point.shape, dtype=point.dtype, generator=generator).to(point)
            point = _moved(space, point, size / noise.norm() * _tangent(space, point, noise))
        point, excess, _ = _descended(space, bounds, point)
        if excess.max() <= 32 * epsilon:
            return point[0]
    return None


def _descended(space: Space, bounds: Sequence[Bound], point: Tensor) -> _PointWithExcess:
    """Change a code's parameters `point` by Newton steps, until the code meets the `bounds`.

    Each bound is an upper limit on an expectation value. The steps also end if the code stops
    coming closer to these limits.
    """
    # Aim at a value slightly below each bound's limit (by 2 · epsilon), so that the bound holds in
    # spite of rounding errors.
    epsilon, radius = tolerances.epsilon(point.dtype), _LONGEST_MOVE
    current = _with_excess(space, bounds, point, 2 * epsilon)
    past: list[float] = []
    for _ in range(_STEPS):
        past.append(current.violation)
        if len(past) > _PATIENCE and past[-1] > _PROGRESS * past[-_PATIENCE]:
            break
        if current.excess.max() <= 16 * tolerances.epsilon(torch.float64) or radius < epsilon:
            break
        move = _shortest_move(space, current, 2 * epsilon)
        length = float(move.norm())
        if not length > 0:
            break
        moved = _moved(space, current.point, move * min(1, radius / length))
        trial = _with_excess(space, bounds, moved, 2 * epsilon)
        if trial.violation < current.violation:
            current, radius = trial, min(2 * radius, _LONGEST_MOVE)
        else:
            radius = min(radius, length) / 4
    return current


def _with_excess(
    space: Space, bounds: Sequence[Bound], point: Tensor, margin: float
) -> _PointWithExcess:
    with torch.inference_mode(False), torch.enable_grad():
        leaf = point.clone().requires_grad_()
        isometry = space.isometry(leaf)
        excess = [(bound.value(isometry)[0] - bound.limit) / bound.norm for bound in bounds]
        gradients = [torch.autograd.grad(e, leaf, retain_graph=True)[0] for e in excess]
    return _PointWithExcess(
        point, np.array(torch.stack(excess).tolist()) + margin, torch.cat(gradients)
    )


def _shortest_move(space: Space, at: _PointWithExcess, margin: float) -> Tensor:
    """Return the shortest change of a code's parameters that meets all bounds to first order.

    Each bound is an upper limit on an expectation value. `at` holds the parameters, the excess over
    each limit, and the gradient of each excess.

    Finding it is a quadratic program. The function solves the dual of that program, which is a
    non-negative least-squares problem.
    """
    normals = _tangent(space, at.point.expand_as(at.gradients), at.gradients)
    flat = normals.reshape(len(normals), -1)
    gram = np.array((at.gradients.reshape(flat.shape).conj() @ flat.mT).real.tolist())
    values, vectors = np.linalg.eigh(gram)
    if not values[-1] > 0:
        return torch.zeros_like(at.point)
    roots = np.sqrt(values.clip(min=0) + _DAMPING * values[-1])
    wanted = vectors.T @ (at.excess + margin) / roots
    size = np.linalg.norm(wanted)
    weights = size * scipy.optimize.nnls(roots[:, None] * vectors.T, wanted / size)[0]
    return -(flat.new_tensor(weights) @ flat).view_as(at.point)


def _tangent(space: Space, points: Tensor, vectors: Tensor) -> Tensor:
    return vectors if space.manifold is None else space.manifold.egrad2rgrad(points, vectors)


def _moved(space: Space, points: Tensor, moves: Tensor) -> Tensor:
    return points + moves if space.manifold is None else space.manifold.retr(points, moves)
