"""Turning a list of constraints into one family of codes and bounds on expectation values."""

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchqec._spaces import Linear, Space
from torchqec._utils import linalg, tolerances
from torchqec._utils.errors import TorchQECError
from torchqec._utils.geoopt import Manifold
from torchqec._utils.memory import require_memory
from torchqec.constraints.bounds import Bound, Minimum
from torchqec.constraints.code_shape import CodeShape
from torchqec.constraints.conditions import Condition, intersection
from torchqec.constraints.feasibility import feasible_point
from torchqec.constraints.kinds import Constraint
from torchqec.constraints.resolved import Resolved, placed, seeded

#: One constraint or one family of codes (a `Space`), or a list of them.
ConstraintsLike: TypeAlias = Constraint | Space | Sequence[Constraint | Space] | None

# The number of random starting points in the search for a code that meets all the bounds on
# expectation values.
_DRAWS = 3
# The memory that imposing a symmetry takes, in bytes for each amplitude of the code. It covers the
# sparse matrix A of the symmetry's linear equations, and the product A†A.
_BYTES = 300


def resolve(
    constraints: ConstraintsLike,
    dims: Sequence[int],
    dim: int,
    like: Tensor,
    *,
    dicke: bool = False,
) -> Resolved:
    """Combine the user's constraints into a family of codes and bounds on expectation values.

    The codes have `dim` codewords, on subsystems of the dimensions `dims`. Raise if no such code
    meets the constraints.

    The tensor `like` gives the precision and the device. `dicke` says that the physical basis
    states are Dicke states.
    """
    shape = CodeShape(tuple(dims), dim, dicke)
    given, spaces = _constraints_and_spaces(constraints)
    if not given and not spaces:
        return Resolved(Linear(shape.n, dim))
    require_memory(_BYTES * shape.n * dim, f"constraining a code on {shape}", "take fewer sites")
    fitted = {constraint: constraint._fitted(shape) for constraint in given}
    named = dict(zip(_unique_names(given), fitted.values(), strict=True))
    for name, part in named.items():
        if isinstance(part, Bound):
            part.name = name
    conditions = {c: part for c, part in fitted.items() if isinstance(part, Condition)}
    bounds = {c: part for c, part in fitted.items() if isinstance(part, Bound)}
    minima: list[Tensor] = []
    if spaces:
        _require_alone(spaces, list(conditions))
        space = spaces[0].to(like)
        example = _checked_draw(space, shape, like)
    else:
        space, bounds, minima = _with_bounds(_linear_space(conditions, shape), bounds)
        example = space.draw(seeded())
    fallback = _feasible_point(space, bounds, minima, example) if bounds else None
    # Drop each bound whose operator is a multiple of the identity (`scale` is 0), because its
    # expectation value is the same for all codes.
    varying = tuple(bound for bound in bounds.values() if bound.scale > 0)
    return Resolved(space.to(like), varying, named, example, fallback if varying else None)


def _constraints_and_spaces(constraints: ConstraintsLike) -> tuple[list[Constraint], list[Space]]:
    """Check the user's argument `constraints`, and split it into two lists.

    The first has the constraints, without repetitions. The second has the families of codes, which
    are instances of `Space`.
    """
    if constraints is None:
        return [], []
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    for item in listed:
        if isinstance(item, type) and issubclass(item, Space):
            raise TorchQECError(
                f"constraints holds the class {item.__name__}; pass an instance, {item.__name__}()"
            )
        if not isinstance(item, Constraint | Space):
            fix = "make them with tq.constraints, as in [tq.constraints.mean_photons(3)]"
            if callable(item) and hasattr(item, "__name__"):
                fix = f"call it, as in {item.__name__}(...), or pass a function as penalty="
            raise TorchQECError(f"constraints holds a {type(item).__name__}; {fix}")
    given = list(dict.fromkeys(item for item in listed if isinstance(item, Constraint)))
    return given, [item for item in listed if isinstance(item, Space)]


def _unique_names(constraints: Sequence[Constraint]) -> list[str]:
    """Return the name of each constraint, with a number appended if several have that name."""
    names = [constraint._name for constraint in constraints]
    totals = Counter(names)
    return [
        f"{name} {names[: k + 1].count(name)}" if totals[name] > 1 else name
        for k, name in enumerate(names)
    ]


def _linear_space(conditions: dict[Constraint, Condition], shape: CodeShape) -> Linear:
    """Return the space of the codes that meet all the linear constraints.

    If there is no such code, raise an error that names the constraints that are responsible.
    """
    space = intersection(list(conditions.values()), shape)
    if space.has_room():
        return space
    alone = (c for c in conditions if not intersection([conditions[c]], shape).has_room())
    culprit = next(alone, None)
    culprits = list(conditions) if culprit is None else [culprit]
    advice = dict.fromkeys(conditions[c].advice for c in culprits if conditions[c].advice)
    fix = "drop one of them" if culprit is None else "change it"
    raise TorchQECError(
        f"there is no room for {shape.d} codewords on {shape} under {_listed(culprits)}: "
        f"{'; '.join(advice)}; {fix}, or lower dim"
    )


def _with_bounds(
    space: Linear, bounds: dict[Constraint, Bound]
) -> tuple[Linear, dict[Constraint, Bound], list[Tensor]]:
    """Turn a bound on an expectation value into a linear constraint if it can only just be met.

    The limit of such a bound equals the smallest expectation value that any code in `space` can
    reach. The search enforces bounds with Lagrange multipliers, but the multiplier of such a bound
    would be infinite. So `space` is restricted to the codes that reach the smallest value instead.

    The results are the restricted space, the remaining bounds, and for each remaining bound a code
    that minimizes its expectation value.
    """
    minima = []
    for constraint, bound in bounds.items():
        minimum = Minimum(bound, space)
        if minimum.is_the_limit(repr(constraint)):
            return _with_bounds(
                minimum.space(), {c: b for c, b in bounds.items() if b is not bound}
            )
        minima.append(minimum.code)
    return space, bounds, minima


def _feasible_point(
    space: Space, bounds: dict[Constraint, Bound], minima: list[Tensor], like: Tensor
) -> Tensor:
    """Return the parameters of a code in `space` that meets all bounds on expectation values.

    Raise if no such code is found.

    A local search starts from each code in `minima`, which minimizes the expectation value of one
    bound, and then from a few random codes.
    """
    draws = [placed(space.draw(seeded(seed)), like) for seed in range(_DRAWS)]
    for point in [*minima, *draws]:
        found = feasible_point(space, list(bounds.values()), point)
        if found is not None:
            return found
    where = "at once" if isinstance(space, Linear) else f"in {type(space).__name__}"
    raise TorchQECError(f"found no code that meets {_listed(list(bounds))} {where}; raise a bound")


def _require_alone(spaces: Sequence[Space], linear: Sequence[Constraint]) -> None:
    others = [*(type(space).__name__ for space in spaces[1:]), *map(repr, linear)]
    if others:
        raise TorchQECError(
            f"{type(spaces[0]).__name__} is a Space, which can be combined with bounds but not "
            f"with {others[0]}; build that into its isometry()"
        )


def _checked_draw(space: Space, shape: CodeShape, like: Tensor) -> Tensor:
    """Check a family of codes that the user has defined, and return the parameters of one code.

    The family must map its parameters to isometries of the right shape, and be differentiable.
    """
    name, draws = type(space).__name__, [space.draw(seeded(seed)) for seed in (0, 1, 0)]
    if not all(torch.is_tensor(x) and (x.is_floating_point() or x.is_complex()) for x in draws):
        raise TorchQECError(f"{name}.draw must return one tensor of real or complex numbers")
    if not draws[0].equal(draws[2]):
        raise TorchQECError(
            f"{name}.draw gives different points for one seed; pass its generator to every "
            "random function, as in torch.randn(..., generator=generator)"
        )
    if not (space.manifold is None or isinstance(space.manifold, Manifold)):
        raise TorchQECError(f"{name}.manifold must be an instance of geoopt.Manifold, or None")
    with torch.inference_mode(False), torch.enable_grad():
        points = placed(torch.stack(draws), like).detach().requires_grad_()
        codes = space.isometry(points)
    wanted = (len(draws), shape.n, shape.d)
    if not isinstance(codes, Tensor) or codes.shape != wanted:
        found = tuple(codes.shape) if isinstance(codes, Tensor) else type(codes).__name__
        raise TorchQECError(
            f"{name}.isometry must turn {len(draws)} points into a tensor (starts, n, d) = "
            f"{wanted}, not {found}; keep the leading dimension, and match the noise and dim"
        )
    error = linalg.isometry_error(codes)
    if not error <= 10 * tolerances.rounding(like.dtype):
        raise TorchQECError(
            f"{name}.isometry gives no isometry: U†U − I reaches {error:.2g}; orthonormalize the "
            "columns, in the precision of the points"
        )
    if not codes.requires_grad:
        raise TorchQECError(f"{name}.isometry has no gradient; build it from torch operations")
    points = points.detach()
    if space.manifold is None:
        move = 0.01 * torch.randn(points.shape, dtype=points.dtype, generator=seeded(2))
        moved = space.isometry(points + move.to(points.device)).detach()
        if moved.isfinite().all() and linalg.isometry_error(moved) > tolerances.TYPED_INPUT:
            raise TorchQECError(
                f"{name}.isometry gives no isometry once a point moves, and {name} has no "
                "manifold to hold it; set one, as in manifold = tq.ComplexStiefel(), or "
                "orthonormalize the columns"
            )
    return points[0]


def _listed(constraints: Sequence[Constraint]) -> str:
    return " and ".join(map(repr, constraints))
