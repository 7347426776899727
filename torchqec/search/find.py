"""The function `find_code`, which checks its arguments and runs the search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchqec._oscillators.cutoff import padded, warn_of_cutoff
from torchqec._petz import Action
from torchqec._results import checked_acceptance
from torchqec._runner import OPTIMIZERS, Checkpoint, distributed, running
from torchqec._spaces import Linear, Space
from torchqec._utils import checks, linalg, tolerances
from torchqec._utils.errors import InvalidCodeError, TorchQECError
from torchqec._utils.memory import require_memory
from torchqec._utils.precision import full_precision
from torchqec.channels import Channel, ChannelLike, as_channel
from torchqec.code import Code, CodeLike, as_code, isometry_of, require_same_sites, with_its_sites
from torchqec.constraints import ConstraintsLike, resolve
from torchqec.io.formats.text import PathLike
from torchqec.recovery import require_decoder_memory
from torchqec.search.baseline import checked_dim
from torchqec.search.candidates import Candidate, optima
from torchqec.search.identity import first_identity, identity
from torchqec.search.problem import CodeFunction, Problem
from torchqec.search.result import SearchResult
from torchqec.search.schedule import Schedule, Stage
from torchqec.search.stages.gauge import petz_loss
from torchqec.search.stages.order import STAGES, Stages

# Up to this physical dimension, a problem whose full matrices do not fit in memory is not refused
# at once, because a symmetry may split them into blocks that fit.
_LARGEST_SPLIT = 2**14


def find_code(
    noise: ChannelLike,
    dim: int = 2,
    *,
    starts: int | None = None,
    seed: int | None = None,
    l1: float | str = 0,
    until: str = "joint",
    init: CodeLike | Sequence[CodeLike] | None = None,
    penalty: Callable[[Tensor], Tensor] | None = None,
    optimizer: str = "lbfgs",
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    constraints: ConstraintsLike = (),
    max_steps: int | None = None,
    tolerance: float | None = None,
    acceptance: float | None = None,
    loss: Callable[[Tensor], Tensor] | None = None,
    _schedule: Schedule | None = None,
) -> SearchResult:
    r"""Search for the code and recovery with the highest entanglement fidelity.

    $$F = \frac{1}{d^2} \sum_{jk} \lvert \operatorname{tr}(R_j N_k U) \rvert^2$$

    Here $U$ is the code, an `(n, d)` isometry whose $d$ columns are the codewords, and $N_k$ and
    $R_j$ are the Kraus operators of the noise and of the recovery.

    The search is local and runs from many starting codes ("starts"), so the code is the best one
    found. Its recovery is proven optimal. Ctrl-C returns the best result so far. Under `torchrun`,
    the processes divide the starts among them.

    Args:
        noise: A `Channel`, or anything that `as_channel` takes.
        dim: The number of codewords.
        starts: The number of starting codes. By default it follows from the size of the problem. If
            the noise has symmetries, some starting codes have them too. The search ends early if a
            code corrects the noise exactly.
        seed: The seed of all random choices. By default one is drawn and stored in the result.
        l1: The weight of the term $\sum_{ij} \lvert U_{ij} \rvert$, which is added to the loss
            $d^2 (1 - F)$ and gives the code exact zeros. `"auto"` returns the sparsest code found
            that adds at most 0.1% to the infidelity under the Petz recovery.
        until: The last stage. `"code"` maximizes the fidelity under the Petz recovery,
            `"recovery"` then finds that code's optimal recovery, and `"joint"` improves both
            together.
        init: A code, or several, to start from. Random starts are added only if `starts` is larger
            than their number. The result is never worse than a given code, unless `l1`, `loss`, a
            penalty or a constraint asks for something else.
        penalty: A differentiable function of one `(n, d)` isometry, which is added to the loss.
        optimizer: `"lbfgs"`, `"cg"`, or `"armijo-bb"` for the algorithm of the paper cited below.
        device: The device to compute on. By default, that of the noise.
        dtype: The precision of the search and of the result. By default, that of the noise.
        progress: Whether to show a progress bar. By default, it is shown on a terminal and in a
            notebook.
        checkpoint: A file in which the search saves its state. If the file exists, the search
            resumes from it.
        time_limit: The number of seconds after which the search returns its best result so far.
        constraints: Any mix of the constraints in `torchqec.constraints`, or a
            `constraints.Space` together with bounds.
        max_steps: The most steps of any one run of the optimizer. By default, the best code gets up
            to 2,000.
        tolerance: A run of the optimizer ends when it predicts a relative decrease of the loss
            below this value. By default, the best code is optimized to 1e-11, or to 1e-7 in a very
            large search.
        acceptance: For post-selection: the least probability with which the recovery must accept
            a maximally mixed logical state. The fidelity is then conditional on acceptance. With
            None or 1, every shot is accepted.
        loss: A differentiable function or module from one `(n, d)` isometry to a real number,
            which is minimized in place of $d^2 (1 - F)$ under the Petz recovery. The stage
            `"joint"` is then skipped. The result holds the best code, its optimal recovery, and the
            function's value as `result.loss`.

    Returns:
        The code, its recovery and their fidelities.

    Examples:
        >>> result = tq.find_code(tq.noise.amplitude_damping(0.25).on_each(4), seed=0)
        >>> round(result.fidelity, 6), round(result.baseline, 6)
        (0.931421, 0.870513)

    References:
        Casanova, Ohki and Ticozzi, arXiv:2407.08423.
    """
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        noise = as_channel(noise)
        dim = checked_dim(dim, noise)
        starts = None if starts is None else checks.integer(starts, "starts")
        seed = None if seed is None else checks.integer(seed, "seed", 0)
        weight = _checked_l1(l1)
        last = Stage(checks.choice(until, "until", STAGES))
        last = Stage.RECOVERY if loss is not None and last is Stage.JOINT else last
        checks.choice(optimizer, "optimizer", OPTIMIZERS)
        time_limit = None if time_limit is None else checks.number(time_limit, "time_limit")
        max_steps = None if max_steps is None else checks.integer(max_steps, "max_steps")
        tolerance = None if tolerance is None else checks.number(tolerance, "tolerance", 1e-300, 1)
        acceptance = checked_acceptance(acceptance)
        if acceptance is not None and last is Stage.CODE:
            raise TorchQECError(
                'until="code" returns the Petz recovery, which accepts every shot; with '
                'acceptance, use until="recovery" or "joint"'
            )
        place = distributed.join(device, noise.device)
        like = torch.empty(0, dtype=checks.complex_dtype(dtype or noise.dtype), device=place)
        problem = _problem(noise, dim, like, constraints, starts, _schedule or Schedule())
        for name, function in (("penalty", penalty), ("loss", loss)):
            if function is not None:
                _check_function(function, name, (noise.dim_in, dim), like)
        problem = replace(problem, penalty=penalty, user_loss=loss, acceptance=acceptance)
        if weight != 0 and not isinstance(problem.space, Linear):
            raise TorchQECError("l1 cannot fix zeros in a Space of your own; use a penalty instead")
        given = _given_codes(init, noise, dim, like, starts)

        options = {"seed": seed, "starts": starts, "l1": weight, "optimizer": optimizer}
        is_compared = checkpoint is not None or distributed.count() > 1
        memory = Checkpoint.open(
            checkpoint,
            {**(identity(problem, given) if is_compared else {}), **options},
            recipe=(max_steps, tolerance, problem.schedule),
            penalties=(lambda codes: problem.user_terms(codes).tolist())
            if problem.has_user_terms
            else None,
            first_identity=lambda: {**first_identity(problem, given), **options},
        )
        count = starts - len(given) if starts else 0 if len(given) else None
        with running(place, optimizer, memory, progress, time_limit) as runner:
            stages = Stages(problem, runner, memory.identity["seed"], max_steps, tolerance)
            result = stages.run(_as_starts(problem, given, memory.inherited), count, weight, last)
    if not result.correctable:
        highest = getattr(problem.constraints, "highest_level", math.inf)
        warn_of_cutoff(noise, result.code.isometry.detach(), highest, bounded=bool(result.limits))
    repeated: dict[str, object] = {"l1": l1 if weight is None else weight, "optimizer": optimizer}
    repeated |= {"penalty": penalty, "constraints": constraints}
    added = {"loss": loss, "acceptance": acceptance}
    repeated |= {name: value for name, value in added.items() if value is not None}
    return replace(result, _options=repeated | {"max_steps": max_steps, "tolerance": tolerance})


def _problem(
    noise: Channel,
    dim: int,
    like: Tensor,
    constraints: ConstraintsLike,
    starts: int | None,
    schedule: Schedule,
) -> Problem:
    """Build the `Problem` for `find_code`, after checking that the search fits in memory."""
    if noise.dim_in > _LARGEST_SPLIT:
        require_decoder_memory(Action(noise, dim, like), like)
    size = 4 * (starts or 1) * (noise.dim_in * dim * like.element_size() + 2**12)
    require_memory(size, f"keeping {starts} starts", "take fewer", like.device)
    resolved = resolve(constraints, noise.dims_in, dim, like, dicke=noise.dicke_input)
    return Problem.of(noise, dim, like, resolved, schedule)


def _checked_l1(l1: float | str) -> float | None:
    """Return the weight of the l1 penalty on the code's amplitudes, or None for "auto"."""
    if not isinstance(l1, str):
        return checks.number(l1, "l1")
    if l1 != "auto":
        raise TorchQECError(f'l1 must be a number of at least 0, or "auto", not {l1!r}')
    return None


def _check_function(function: CodeFunction, name: str, shape: Sequence[int], like: Tensor) -> None:
    """Check on a random code that the user's loss or penalty has a finite value and gradient."""
    probe = linalg.haar_isometry(*shape, generator=checks.generator(0)).to(like).requires_grad_()
    try:
        with torch.enable_grad():
            value, gradient = function(probe) if callable(function) else None, None
            if isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad:
                (gradient,) = torch.autograd.grad(value.real.sum(), probe, allow_unused=True)
    except (RuntimeError, TypeError) as error:
        raise TorchQECError(
            f"{name} failed on an isometry of shape {tuple(shape)} ({error}); "
            "write it with torch operations, on one (n, d) tensor"
        ) from error
    if not isinstance(value, Tensor) or value.numel() != 1:
        fault = f"it gave {value!r:.80}"
    elif not value.isfinite():
        fault = f"it gave {value.item()} at a random code"
    elif (value - value.real).abs() > tolerances.rounding(value.dtype) * (1 + value.abs()):
        fault = f"it gave the complex number {value.item():.3g}"
    elif gradient is None:
        fault = "its value is detached from the isometry, as after .detach(), .item() or NumPy"
    elif not gradient.isfinite().all():
        fault = "its gradient is NaN or infinite at a random code"
    else:
        return
    raise TorchQECError(
        f"{name} must be a function of an (n, d) isometry that returns one finite real number, "
        f"as a tensor computed from it with torch operations; {fault}"
    )


def _given_codes(
    init: CodeLike | Sequence[CodeLike] | None,
    noise: Channel,
    dim: int,
    like: Tensor,
    starts: int | None,
) -> Tensor:
    """Return the user's starting codes `init` as exact isometries.

    The result has the shape `(codes, physical dimension, codewords)`.
    """
    shape = (noise.dim_in, dim)
    if init is None:
        return like.new_empty(0, *shape)
    several = init if isinstance(init, list | tuple) else ()
    listed = several if any(isinstance(code, Code) for code in several) else [init]
    members = [_on_sites(code, noise) for code in listed]
    batches = [isometry_of(code).detach() for code in members]
    for member, batch in zip(members, batches, strict=True):
        if batch.shape[-2:] != shape:
            raise InvalidCodeError(
                f"init is {batch.shape[-2]} × {batch.shape[-1]}, but this search is for codes of "
                f"{shape[0]} × {shape[1]}; check dim and the number of sites"
            )
        if isinstance(member, Code):
            require_same_sites(member, noise)
    codes = torch.cat([batch.reshape(-1, *shape).to(like) for batch in batches])
    if starts is not None and starts < len(codes):
        raise TorchQECError(f"starts={starts} is fewer than the {len(codes)} codes in init")
    return linalg.orthonormalize(codes)


def _on_sites(code: CodeLike, noise: Channel) -> CodeLike:
    """Return `code` written in the basis on which the noise acts.

    A code in the basis of Dicke states is expanded if the noise acts on individual qubits. If a
    site of the noise has more levels than the code uses, the extra amplitudes are zero.
    """
    code = as_code(code) if noise.truncated_sites else with_its_sites(code)
    if isinstance(code, Code) and code.dicke and noise.dims_in == (2,) * (code.dims[0] - 1):
        return code.expand()
    return padded(code, noise) if isinstance(code, Code) else code


def _as_starts(problem: Problem, given: Tensor, inherited: list[Tensor]) -> list[Candidate]:
    """Return the starting codes that are not random, as `Candidate`s.

    They are the user's codes `given`, and the distinct codes among `inherited`, which come from an
    older checkpoint.
    """
    invertible = type(problem.space).points is not Space.points
    earlier = [linalg.orthonormalize(code.to(problem.like)) for code in inherited if invertible]
    if len(earlier) > 1 and problem.user_loss is None:
        scored = [Candidate(problem, 0, code, petz_loss(problem, code)) for code in earlier]
        earlier = [candidate.point for candidate in optima(scored)]
    codes = [problem.constraints.aligned(code) for code in [*given, *earlier]]
    return [Candidate(problem, k, problem.points(code[None])[0]) for k, code in enumerate(codes)]
