"""What the search minimizes: the losses, as functions of the parameters of a code."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchqec._petz import Action, Block, Image
from torchqec._petz.action import cost_of
from torchqec._petz.decoders import improved
from torchqec._petz.symmetry import Symmetry, symmetry_of
from torchqec._runner import Objective
from torchqec._spaces import Linear, Space
from torchqec._utils import linalg, tolerances
from torchqec.channels import Covariance, CPMap
from torchqec.constraints import Resolved
from torchqec.constraints.resolved import placed
from torchqec.optim.descent import Evaluation
from torchqec.optim.directions import Tensors
from torchqec.recovery import PRECISE_IMAGES
from torchqec.search.post_selection import PostSelectedLoss
from torchqec.search.schedule import Schedule

#: A differentiable function from isometries to real numbers.
CodeFunction = Callable[[Tensor], Tensor]

# A Pauli error with a probability below this is left out of the Knill–Laflamme violations. Each
# error is weighted by its inverse probability, which could overflow.
_NEGLIGIBLE_RATE = 1e-15
# Two evaluations of the same loss may differ by this many times the smallest change that the loss
# can resolve, which is `Problem.resolution()`.
_ROUNDING_MARGIN = 200


def _new_action(problem: "Problem", precise: bool) -> Action:
    like, symmetry = problem.like.real if problem.is_real else problem.like, problem.symmetry
    shared = symmetry and (symmetry, problem.covariance())
    return Action(problem.noise, problem.dim, like, PRECISE_IMAGES * precise, True, shared)


@dataclass(frozen=True, eq=False)
class Problem:
    """Finding the best code of `space` under `noise`.

    The search also works on modified copies of the user's problem, called variants. They are made
    with `dataclasses.replace`, and have a smaller space of codes, a lower precision, or stronger
    noise.

    Attributes:
        like: A complex tensor with the precision and the device of the search.
        covariance: Returns the symmetries of the noise, which are computed on first use.
        penalty: The user's penalty, a function of one isometry.
        user_loss: The user's function of one isometry that is minimized in place of the infidelity
            under the Petz recovery.
        acceptance: The least probability with which the decoder must accept, or None without
            post-selection.
        is_shown: Whether the losses are those of the user's noise, so that the progress bar may
            show them.
        has_one_decoder_step: Whether each evaluation improves the decoder by only one
            Reimpell–Werner step. That is enough for a code that is far from converged.
    """

    noise: CPMap
    dim: int
    like: Tensor
    constraints: Resolved
    space: Space
    covariance: Callable[[], Covariance]
    schedule: Schedule
    penalty: CodeFunction | None = None
    user_loss: CodeFunction | None = None
    acceptance: float | None = None
    is_shown: bool = True
    has_one_decoder_step: bool = False
    # A small cache of the prepared noise (`Action`), shared by all copies of this problem. Without
    # it, each of hundreds of copies with different symmetries would keep its own tables.
    _actions: Callable[["Problem", bool], Action] = field(
        default_factory=lambda: functools.lru_cache(6)(_new_action)
    )

    @classmethod
    def of(
        cls, noise: CPMap, dim: int, like: Tensor, constraints: Resolved, schedule: Schedule
    ) -> "Problem":
        """Return the problem as the user posed it, without the user's own loss or penalty."""
        covariance = functools.cache(noise.phase_covariance)
        return cls(noise, dim, like, constraints, constraints.space, covariance, schedule)

    @property
    def is_real(self) -> bool:
        """Whether the search is restricted to codes with real amplitudes."""
        return getattr(self.space, "real", False) is True

    @property
    def has_user_terms(self) -> bool:
        """Whether the user gave a `loss` or a `penalty` function to `find_code`.

        Such a function need not share the symmetries of the noise, and may depend on the logical
        basis.
        """
        return self.penalty is not None or self.user_loss is not None

    def action(self, precise: bool = False) -> Action:
        """Return an `Action`: the object that applies the noise to this problem's codes.

        If `precise` is set, the result prefers a slower formula that stays accurate for a tiny
        infidelity.
        """
        return self._actions(self, precise)

    @functools.cached_property
    def cost(self) -> float:
        """The number of complex multiplications in one evaluation of the loss, roughly."""
        return cost_of(self.noise, self.dim, self.symmetry)

    @functools.cached_property
    def symmetry(self) -> Symmetry | None:
        """The symmetry that all allowed codes have in common with the noise, if any."""
        space = self.space
        if not isinstance(space, Linear) or (space.mask is None and not space.real):
            return None
        support = (
            np.ones((space.n, space.d), bool) if space.mask is None else space.mask.cpu().numpy()
        )
        return symmetry_of(support, space.real, self.noise.dims_in, self.covariance())

    def restricted(self, mask: np.ndarray | None = None, real: bool = False) -> "Problem | None":
        """Return the problem restricted to codes that vanish outside `mask`.

        If `real` is set, the codes must also be real. The result is None if the problem allows no
        such code.
        """
        if not isinstance(self.space, Linear):
            return None
        space = self.space.restricted(None if mask is None else torch.from_numpy(mask), real)
        return None if space is None else replace(self, space=space.to(self.like))

    def in_single_precision(self) -> "Problem":
        """Return a copy of the problem in single precision if that is quicker, or else `self`."""
        plain = isinstance(self.space, Linear) and not (self.has_user_terms or self.acceptance)
        if plain and self.cost > self.schedule.small_cost and self.like.dtype != torch.complex64:
            return replace(self, like=self.like.to(torch.complex64))
        return self

    def codes(self, points: Tensor) -> Tensor:
        """Return the codes, as complex isometries, for a batch `points` of their parameters."""
        return self.space.isometry(points).to(self.like.dtype)

    def points(self, codes: Tensor) -> Tensor:
        """Return the parameters of the allowed codes that are nearest to the isometries `codes`."""
        if codes.dtype.to_real() != self.like.dtype.to_real():
            codes = linalg.orthonormalize(placed(codes, self.like))
        return self.space.points(codes.to(self.like.dtype))

    def resolution(self, exact: bool = False) -> float:
        """Return the smallest change of the loss that is more than a rounding error.

        Set `exact` if the loss is computed as a sum of squares, and not by subtracting two nearly
        equal numbers. It then resolves far smaller changes.
        """
        exact = exact and not self.has_user_terms
        return self.dim**2 * tolerances.epsilon(self.like.dtype) ** (1.25 if exact else 1)

    def rounding(self) -> float:
        """Return the largest difference between two losses that rounding errors may explain."""
        return _ROUNDING_MARGIN * self.resolution()

    def code_loss(self, precise: bool = False, sparsity: CodeFunction | None = None) -> Objective:
        """Return the objective of the first stage: d²(1 − F) under the Petz recovery.

        Here d is the logical dimension and F is the entanglement fidelity. If the user gave a loss,
        that loss is used instead.

        Args:
            precise: Whether to use a slower formula that stays accurate for a tiny infidelity.
            sparsity: A penalty that is added to the loss to favour codes with few nonzero
                amplitudes. It takes a whole batch of codes.
        """
        if self.user_loss is not None:
            return replace(self._objective(_zero, None, False, sparsity), fidelity=None)
        action = self.action(precise)

        def loss(codes: Tensor, _: Tensors) -> Evaluation:
            return Evaluation(
                *action.loss_and_gradient(codes, lambda b: b.petz_loss_and_gradient())
            )

        return self._objective(loss, action, all(action.by_image) and not sparsity, sparsity)

    def violations(self) -> Objective:
        """Return the objective that sums the squared violations of the Knill–Laflamme conditions.

        The noise must consist of Pauli errors, which are weighted as if all were equally likely.
        Near a code that corrects them, this objective equals the infidelity under such noise and
        the Petz recovery, times the squared logical dimension.
        """
        real = self.is_real
        action = Action(self.noise, self.dim, self.like.real if real else self.like, reused=True)
        (images,) = action(self.like.new_full((self.noise.dim_in, 1), self.noise.dim_in**-0.5))
        rates = linalg.squared_norm(images.data[0], 1)
        inverse = linalg.masked_reciprocal(rates * (rates > _NEGLIGIBLE_RATE)).repeat(self.dim)
        weights = torch.outer(inverse, inverse * (self.dim / len(rates))).to(images.data.dtype)
        measure = functools.partial(Image.violations_and_gradient, weights=weights)

        def loss(codes: Tensor, _: Tensors) -> Evaluation:
            return Evaluation(*action.loss_and_gradient(codes, measure))

        return replace(self._objective(loss, action, exact=True), fidelity=None, codes=None)

    def joint_loss(self, precise: bool = True) -> Objective:
        """Return the loss d²(1 − F) for optimizing a code and its recovery together.

        Here d is the logical dimension and F is the entanglement fidelity. Each diagonal block of
        the noisy code's density matrix has its own decoder, which begins as the Petz recovery and
        is kept from one evaluation to the next. Each evaluation improves it by one or two steps of
        the Reimpell–Werner iteration. If `precise` is False and the precision is double, these
        steps use a quicker, less accurate formula.
        """
        action, precise = self.action(), precise or self.like.dtype != torch.complex128
        # Choose the ratio of a decoder's number of Kraus operators to its input dimension. Usually
        # a little more than 1/`dim` is enough. If the codewords lie in different symmetry sectors
        # (eigenspaces of the conserved quantities), the ratio must be 1, because all states of one
        # sector may have to be decoded to the same codeword.
        is_split = action.on_sectors and self.symmetry and self.symmetry.separates_codewords()
        operators_per_level = 1 if is_split else self.schedule.spare_rank / self.dim
        if self.acceptance is not None:
            steps = self.schedule.post_selection_steps
            selected = PostSelectedLoss(
                action, self.acceptance, operators_per_level, precise, steps
            )
            return replace(self._objective(selected, action, exact=False), kept=selected.kept)

        def loss(codes: Tensor, carried: Tensors) -> Evaluation:
            decoders: list[Tensor] = []

            def measure(block: Block) -> tuple[Tensor, Tensor]:
                rank = math.ceil(block.size * operators_per_level)
                decoder = carried[len(decoders)] if carried else block.petz_decoder(rank)
                decoder = decoder.to(block.data.dtype)
                for _ in range(1 if self.has_one_decoder_step else self.schedule.decoder_steps):
                    decoder = improved(decoder, block.decoder_gradient(decoder), precise)
                decoders.append(decoder)
                return block.overlap_and_gradient(decoder)

            overlap, gradient = action.loss_and_gradient(codes, measure)
            return Evaluation(self.dim**2 - overlap, -gradient, tuple(decoders))

        return replace(self._objective(loss, action, exact=False), kept=len(action.sizes))

    def user_terms(self, codes: Tensor) -> Tensor:
        """Return the sum of the user's loss and penalty, for each code of a batch."""
        functions = [f for f in (self.user_loss, self.penalty) if f is not None]
        if not functions:
            return codes.real.new_zeros(len(codes))
        codes = codes.to(self.like).view_as(codes)
        if codes.requires_grad:
            # Replace gradient entries that are not finite by 0. A user's function such as √|u| has
            # no derivative where an amplitude u is exactly zero, and none is needed there.
            codes.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        return torch.stack(
            [linalg.total(f(one).real.reshape(()) for f in functions) for one in codes]
        )

    def _objective(
        self,
        loss: Callable[[Tensor, Tensors], Evaluation],
        action: Action | None,
        exact: bool,
        sparsity: CodeFunction | None = None,
    ) -> Objective:
        """Turn `loss` into an objective for the optimizer, as a function of a code's parameters.

        The objective also includes the user's own loss and penalty, the `sparsity` penalty, and the
        user's bounds on expectation values. `exact` says that `loss` is a sum of squares, which
        resolves very small changes.
        """
        terms = [term for term in (self.has_user_terms and self.user_terms, sparsity) if term]
        needs_graph = bool(terms) or not isinstance(self.space, Linear)

        def evaluate_with_graph(points: Tensor, carried: Tensors) -> Evaluation:
            with torch.enable_grad():
                points = points.detach().requires_grad_()
                codes = self.space.isometry(points) if self.is_real else self.codes(points)
                extras = [term(codes).to(self.like.dtype.to_real()) for term in terms]
            value, gradient, carried = loss(codes.detach(), carried)
            seeds = [gradient, *map(torch.ones_like, extras)]
            (gradient,) = torch.autograd.grad([codes, *extras], points, seeds)
            return Evaluation(linalg.total([value, *extras]), gradient, carried)

        shown = self.is_shown and not sparsity
        return Objective(
            evaluate_with_graph if needs_graph else loss,
            self.space.manifold,
            action.cost if action else self.cost,
            action.memory if action else self.noise.dim_in**2 * self.like.element_size(),
            self.resolution(exact),
            needs_autograd=needs_graph or not (action and action.has_pullback),
            fidelity=(lambda value: 1 - value / self.dim**2) if shown else None,
            codes=self.codes if shown else None,
            inequalities=self.excess if self.constraints.bounds else None,
        )

    def excess(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return by how much codes exceed each bound on an expectation value, and the gradients.

        `points` holds the parameters of a batch of codes, and the gradients are those of the excess
        with respect to them. Both results are divided by the norm of the bound's operator, and have
        the bounds along axis 1.
        """
        is_direct, values, gradients = isinstance(self.space, Linear), [], []
        with torch.set_grad_enabled(not is_direct):
            points = points if is_direct else points.detach().requires_grad_()
            codes = self.space.isometry(points)
        for bound in self.constraints.bounds:
            value, gradient = bound.value_and_gradient(codes.detach())
            if not is_direct:
                (gradient,) = torch.autograd.grad(codes, points, gradient, retain_graph=True)
            values.append((value - bound.limit) / bound.norm)
            gradients.append(gradient / bound.norm)
        return torch.stack(values, 1), torch.stack(gradients, 1)


def _zero(codes: Tensor, _: Tensors) -> Evaluation:
    return Evaluation(codes.real.new_zeros(len(codes)), torch.zeros_like(codes))
