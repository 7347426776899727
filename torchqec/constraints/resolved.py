"""The class `Resolved`, which holds all the constraints of one search for a code.

It is built once the dimensions of the subsystems and the number of codewords are known, so that
each constraint can be written with explicit matrices.
"""

import math
import zlib
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchqec._spaces import Linear, Space
from torchqec._spaces.basis import Basis
from torchqec._utils import linalg, tolerances
from torchqec.constraints.bounds import Bound
from torchqec.constraints.conditions import Condition
from torchqec.constraints.feasibility import feasible_point


@dataclass(frozen=True)
class Resolved:
    """The constraints of one search.

    Attributes:
        space: The family of codes in which the optimizer moves. It includes all linear constraints.
        bounds: The bounds on expectation values that the search has to enforce. If a bound's limit
            equals the smallest value that any code can reach, the bound is not listed here, because
            `space` enforces it.
    """

    space: Space
    bounds: tuple[Bound, ...] = ()
    _named: dict[str, Bound | Condition] = field(default_factory=dict)
    #: The parameters of an arbitrary code in `space`. It is None if there are no constraints.
    _example: Tensor | None = None
    #: The parameters of a code that meets every bound on an expectation value. It is None if there
    #: are no bounds to enforce.
    _fallback: Tensor | None = None

    @property
    def limits(self) -> dict[str, float]:
        """Map the name of each bound on an expectation value to that bound's upper limit."""
        return {name: c.limit for name, c in self._named.items() if isinstance(c, Bound)}

    @property
    def highest_level(self) -> float:
        """The highest Fock level that the constraints would allow if there were no Fock cut-off.

        It is used to decide whether a higher cut-off could give a better code. If the user has
        chosen the allowed subspace or family of codes explicitly, a higher cut-off cannot help, and
        the value 0 is returned to say so.
        """
        levels = [c.highest_level for c in self._named.values() if isinstance(c, Condition)]
        return min(levels, default=math.inf) if isinstance(self.space, Linear) else 0

    def values(self, isometry: Tensor) -> dict[str, float]:
        """Evaluate each constraint on one code, and return the numbers by the constraints' names.

        For a bound, the number is the expectation value that it limits. For a linear constraint, it
        is the largest entry of the difference between the two sides of its equation, which is zero
        if the constraint holds.
        """
        if not self._named:
            return {}
        code = isometry.detach().to("cpu", torch.complex128).resolve_conj()
        column = Basis(code.reshape(-1, 1).numpy())
        return {
            name: float(c.value(code) if isinstance(c, Bound) else _largest(c.residuals(column)))
            for name, c in self._named.items()
        }

    def holds(self, isometry: Tensor) -> bool:
        """Return whether one code, in its given logical basis, meets all the constraints."""
        if self._example is None:
            return True
        rounding = tolerances.rounding(isometry.dtype)
        if any(b.value(isometry) > b.limit + rounding * b.norm for b in self.bounds):
            return False
        # `own` is the distance from the allowed family of a code that was built to meet the
        # constraints. It is not zero if the user gave a symmetry's matrices with rounding errors.
        # Accept `isometry` if its distance is at most ten times `own` or ten times the rounding
        # error.
        own = _distance(self.space, self.space.isometry(self._example[None])[0])
        return _distance(self.space, isometry) <= 10 * max(rounding, own) < 1

    def aligned(self, isometry: Tensor) -> Tensor:
        """Change a code's logical basis so that the code meets the linear constraints, or nearly.

        If there is no such basis, the code is returned unchanged.
        """
        space = self.space
        if not isinstance(space, Linear) or not (space.real or self.logical_basis_matters):
            return isometry
        code, d = isometry.to(isometry.dtype.to_complex()), space.d
        units = linalg.eye(d * d, code).view(-1, d, d)
        units = torch.cat([units, 1j * units])
        # Let U be the code, W a d × d change of its logical basis, and P the projection onto the
        # matrices that meet the linear constraints. UW meets them if W is an eigenvector of the map
        # W ↦ U†P(UW) with eigenvalue 1.
        images = (code.mH @ space.project(code @ units)).flatten(1)
        values, vectors = linalg.eigh((units.flatten(1).conj() @ images.mT).real)
        allowed = vectors[:, values > 0.99].mT.to(code.dtype) @ units.flatten(1)
        # Among these eigenvectors, take the combination that is nearest to the identity. A small
        # random matrix is added to the identity, so that the result is not singular by accident.
        generic = linalg.haar_isometry(d, d, generator=seeded()).to(code)
        weights = (allowed.conj() @ (linalg.eye(d, code) + 1e-2 * generic).flatten()).real
        rotation = (weights.to(code.dtype) @ allowed).view(d, d)
        if self.holds(isometry) or torch.linalg.svdvals(rotation)[-1] < 1e-4:
            return isometry
        return code @ linalg.polar(rotation)

    def feasible(self, points: Tensor, space: Space | None = None) -> Tensor:
        """Move each code of a batch a short way, so that it meets the bounds on expectation values.

        `points` holds the parameters of the codes, with one entry for each start of the search.

        If `space` is given, it is a subset of `self.space` that contains these codes. A code leaves
        that subset only if no code that meets the bounds is found inside it.
        """
        if self._fallback is None:
            return points

        def restore(point: Tensor) -> Tensor:
            found = feasible_point(space or self.space, self.bounds, point)
            if found is None and space is not None and space is not self.space:
                point = self.space.points(space.isometry(point[None]))[0]
                found = feasible_point(self.space, self.bounds, point)
            assert self._fallback is not None
            return placed(self._fallback, point) if found is None else found

        moved = [restore(point) for point in points]
        return torch.stack(moved) if moved else points

    @cached_property
    def logical_basis_matters(self) -> bool:
        """Whether a change of the logical basis can make a code violate the constraints.

        If the amplitudes must be real, only real changes of the basis are considered.
        """
        if self._example is None or not isinstance(self.space, Linear):
            return self._example is not None
        shape, dtype = (self.space.d,) * 2, self._example.dtype
        mixed = self._example @ torch.randn(shape, dtype=dtype, generator=seeded())
        return _distance(self.space, mixed) > 1e-4

    def identity(self) -> list[float]:
        """Return a fingerprint of the constraints, by which a checkpoint recognizes its search.

        It consists of numbers computed from a fixed random code of the allowed family, and from
        each bound on an expectation value.
        """
        if self._example is None:
            return []
        code = self.space.isometry(self._example[None])[0].detach().to("cpu", torch.complex128)
        probes = torch.randn(2, code.numel(), dtype=code.dtype, generator=seeded(1))
        numbers = torch.view_as_real(probes @ code.flatten()).flatten().tolist()
        for bound in self.bounds:
            numbers += [bound.limit / bound.norm, float(bound.value(code)) / bound.norm]
        name = zlib.crc32(type(self.space).__name__.encode())
        return [name, *(round(number, 10) for number in numbers), *self.limits.values()]


def placed(point: Tensor, like: Tensor) -> Tensor:
    """Return `point` on the device and in the precision of `like`. A real point stays real."""
    dtype = like.dtype.to_complex() if point.is_complex() else like.dtype.to_real()
    return point.to(like.device, dtype)


def _distance(space: Space, isometry: Tensor) -> float:
    """Return how far a code is from the family of codes `space`.

    The distance is the largest entry of the difference between `isometry` and its projection onto
    the family. It is infinite if the family defines no projection.
    """
    if isinstance(space, Linear):
        return float((space.project(isometry) - isometry).abs().max())
    if type(space).points is Space.points:
        return torch.inf
    code = isometry.to(isometry.dtype.to_complex())[None]
    return float((space.isometry(space.points(code)) - code).abs().max())


def _largest(residuals: Basis) -> float:
    return float(abs(residuals.data).max(initial=0))


def seeded(seed: int = 0) -> torch.Generator:
    """Return a random generator with a fixed seed, which makes its results reproducible."""
    return torch.Generator().manual_seed(seed)
