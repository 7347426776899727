"""Coordinates for the moves from a point, in which a descent is well conditioned.

Near its minimum, a loss may be close to ½‖ρ(x)‖² for a known residual ρ. It then forms a narrow,
curved valley. With J the Jacobian of ρ, the Gauss–Newton matrix JᵀJ describes the steep walls of
that valley, and a map W with WWᵀ = (JᵀJ + μ)⁻¹ scales them away, where μ is a small damping.
Vectors have the shape `(points, vectors per point, real parameters)`.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchqec._utils import linalg, tolerances
from torchqec.optim.geometry import Geometry, dot


class Residual(Protocol):
    """A vector function ρ(x) of the parameters x, such that the loss is about ½‖ρ(x)‖².

    The points may be confined to a linear subspace, so the Jacobian is given in orthonormal
    coordinates of that subspace.
    """

    def coordinates(self, rows: Tensor) -> Tensor:
        """Project parameter vectors onto the subspace that the linear constraints allow.

        The result is written in orthonormal coordinates of that subspace.
        """

    def rows(self, coordinates: Tensor) -> Tensor:
        """Return the parameter vectors that have these coordinates in the allowed subspace.

        That subspace consists of the parameters that meet the linear constraints.
        """

    def linearize(self, x: Tensor, loss: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """Return the residual function that is valid near `x`, and its Jacobian at `x`.

        The residual is a vector function ρ of the parameters, such that the loss is about ½‖ρ‖².

        The Jacobian is restricted to directions that are tangent to the manifold.
        """


class TangentFrame:
    """The coordinates of the tangent space at the points `x`, without any preconditioning."""

    def __init__(self, geometry: Geometry, x: Tensor) -> None:
        self._geometry, self._x = geometry, x

    def tangent(self, vectors: Tensor) -> Tensor:
        """Project `vectors` onto the manifold's tangent space at the current points.

        The input and the result are both written in the local coordinates that this object defines.
        """
        return self._geometry.project(self._x, vectors)

    def gradient(self, differentials: Tensor) -> Tensor:
        """Convert ordinary gradients to gradients on the manifold, in this object's coordinates."""
        return self._geometry.project(self._x, differentials)

    def move(self, vectors: Tensor) -> Tensor:
        """Convert `vectors` from this object's local coordinates to changes of the parameters."""
        return vectors

    def valley_correction(self, step: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Return a function that corrects the point reached by `step`, or None if there is none.

        The correction moves the point back to the floor of a curved valley of the loss.
        """
        return None


class GaussNewtonFrame(TangentFrame):
    """Coordinates in which the Gauss–Newton approximation of the Hessian is well conditioned.

    A vector v in these coordinates stands for the move Wv, with WWᵀ = (JᵀJ + μ)⁻¹. Here J is the
    Jacobian of `residual`, a vector function whose squared norm is about twice the loss, and μ is
    `damping`. With the Cholesky factorization JJᵀ + μ = LLᵀ,

        W = (I − PᵀQ)/√μ, where P = L⁻¹J and Q = (L + √μ)⁻¹J.

    This is the square root of Andrews (AIAA Journal 6, 1165), which needs no eigendecomposition. It
    only rescales the directions along the floor of the valley, where Jv = 0. So these have nearly
    the same coordinates at neighbouring points, and a quasi-Newton method can keep its old vectors.
    """

    def __init__(
        self, geometry: Geometry, x: Tensor, residual: Residual, loss: Tensor, damping: Tensor
    ) -> None:
        super().__init__(geometry, x)
        self._residual = residual
        self._function, self._jacobian = residual.linearize(x, loss)
        # Keep the damping above the rounding errors of JᵀJ, so that the factorizations succeed.
        j = self._jacobian
        rounding = tolerances.epsilon(j.dtype) * linalg.squared_norm(j)[:, None, None]
        damping = damping + rounding
        if j.shape[1] > j.shape[2]:
            # Replace a tall Jacobian J by a square matrix that has the same JᵀJ.
            j = _cholesky(j.mT @ j, rounding).mT
        lower, self._root = _cholesky(j @ j.mT, damping), damping.sqrt()
        self._p = solve_triangular(lower, j, upper=False)
        self._q = solve_triangular(lower + self._root * linalg.eye(j.shape[1], j), j, upper=False)

    def tangent(self, vectors: Tensor) -> Tensor:
        return self._residual.coordinates(super().tangent(self._residual.rows(vectors)))

    def gradient(self, differentials: Tensor) -> Tensor:
        return self._times_transpose(self._residual.coordinates(super().gradient(differentials)))

    def move(self, vectors: Tensor) -> Tensor:
        return self._residual.rows(self._times(vectors))

    def valley_correction(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that leads a point back to the floor of a curved valley of the loss.

        The loss is about ½‖ρ‖², for a vector function ρ that is called the residual.

        The returned function takes the point that `step` has reached. It returns the Gauss–Newton
        step towards the value of the residual that the linear approximation predicts for `step`.
        """
        predicted = self._function(self._x) + dot(self._times(step), self._jacobian)
        return lambda x: self._times_transpose((predicted - self._function(x)) @ self._jacobian)

    def _times(self, vectors: Tensor) -> Tensor:
        """Multiply each vector by the matrix W that turns local coordinates into a move."""
        return vectors.baddbmm(dot(vectors, self._q), self._p, alpha=-1) / self._root

    def _times_transpose(self, vectors: Tensor) -> Tensor:
        """Multiply each vector by Wᵀ, where W is the matrix that turns coordinates into a move."""
        return vectors.baddbmm(dot(vectors, self._p), self._q, alpha=-1) / self._root


def _cholesky(gram: Tensor, shift: Tensor) -> Tensor:
    """Return the lower triangular matrix L with LLᵀ = `gram` + `shift` · I."""
    return torch.linalg.cholesky_ex(gram.addcmul(shift, linalg.eye(gram.shape[-1], gram))).L
