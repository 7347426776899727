"""The loss of a code and its decoder together, when the decoder may reject the shot.

The loss is d²(1 − F), where F is the conditional fidelity of the best decoder that has the
requested acceptance P₀. It has a kink wherever that decoder exactly rejects some whole outcomes,
and the best code often lies on this kink. A fixed Lagrange multiplier would remove the kink, but
the search could then move to a code with another acceptance.

So the acceptance P is held by an augmented Lagrangian. Let E be the probability of accepting a
wrong state. A rejected shot scores the fidelity λ (see `rejection`), so it costs μ = 1 − λ. With
the log-odds y = log(μ/λ),

    loss = d²·(E + φ)/P₀,   φ = w·[softplus(y + (P₀ − P)/w) − softplus(y)].

The width w is small, so φ has the slope μ near P₀, and rises steeply when the acceptance falls
below P₀. Each evaluation improves the carried decoders by a few polar steps. It then moves y
towards the log-odds of φ's slope at the acceptance reached. At convergence, P = P₀ and φ = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchqec._petz import Action, Block
from torchqec._petz.acceptance import accepted_probability, accepted_probability_gradient
from torchqec._petz.decoders import PROXIMAL_SHIFT
from torchqec._petz.parts import with_rejection
from torchqec._utils import linalg, tolerances
from torchqec.optim.descent import Evaluation
from torchqec.optim.directions import Tensors
from torchqec.search.rejection import Rejection, per_code

# The range of acceptance probabilities over which the penalty for accepting too rarely becomes
# steep. It is given as a fraction of P₀(1 − P₀), where P₀ is the requested acceptance.
_WIDTH = 0.05
# The Lagrange multiplier λ of the acceptance probability is stored as the log-odds log((1 − λ)/λ).
# No update changes the log-odds by more than this.
_LONGEST_MOVE = 2.0
# The secant method may lengthen an update of log((1 − λ)/λ) by at most this factor, where λ is the
# Lagrange multiplier of the acceptance probability.
_LARGEST_GAIN = 10.0
# With post-selection, the loss is the probability of accepting a wrong state, plus a penalty for
# accepting too rarely. The penalty becomes a reward if the decoder accepts more often than
# requested. The reward is limited to this fraction of the first term.
_LARGEST_REWARD = 0.25


class _Decoders(NamedTuple):
    """The post-selecting decoders of a batch of codes, with their acceptances and multipliers.

    `stacks` has one tensor of accepting and rejecting Kraus operators for each diagonal block of
    the noisy code's density matrix.
    """

    rejection: Rejection
    stacks: list[Tensor]
    acceptance: Tensor
    #: The log-odds log((1 − λ)/λ) of the Lagrange multiplier λ of the acceptance probability, as
    #: the augmented Lagrangian uses it.
    log_odds: Tensor
    #: The value of log((1 − λ)/λ) for the Lagrange multiplier λ that was used in the last update of
    #: the decoders.
    step_log_odds: Tensor
    #: The values of `log_odds` and `step_log_odds` at the end of the previous run of the optimizer,
    #: as one row for each code. They are NaN in the first run.
    earlier: Tensor


@dataclass(frozen=True)
class PostSelectedLoss:
    """The loss of codes together with their post-selecting decoders, and its gradient.

    Each evaluation passes these tensors to the next: the decoder of each diagonal block of the
    noisy code, a tensor with four current and earlier values of log((1 − λ)/λ), and last the value
    of the loss. Here λ is the Lagrange multiplier of the acceptance probability (see `_Decoders`).
    Only the first `kept` tensors pass to the next run of the optimizer, so a missing loss value
    marks the start of a new run.

    Attributes:
        acceptance: The requested probability of accepting a shot, which is below 1.
        operators_per_level: The number of accepting Kraus operators of an initial decoder, for each
            dimension of its input.
        precise: Whether polar factors are computed by an SVD, which is slower but more accurate;
            see `Rejection.step`.
        steps: How many times one evaluation replaces each decoder by the polar factor of its
            gradient. The choice between accepting and rejecting converges slowly. With too few
            steps the decoder trails the code, and a descent needs several times more evaluations.
    """

    action: Action
    acceptance: float
    operators_per_level: float
    precise: bool
    steps: int

    @property
    def kept(self) -> int:
        """The number of tensors that this loss keeps from one run of the optimizer to the next.

        They are the decoders and the tensor for the Lagrange multiplier.
        """
        return len(self.action.sizes) + 1

    def __call__(self, codes: Tensor, carried: Tensors) -> Evaluation:
        action, squared_dim = self.action, self.action.dim**2
        decoders: _Decoders | None = None
        indices = iter(range(len(action.sizes)))

        def measure(block: Block) -> tuple[Tensor, Tensor]:
            """Return one block's part of the overlap J, and of the gradient of the loss.

            `block` is a diagonal block of the noisy code's density matrix. J/d² is the probability
            that a shot is accepted and decoded correctly, for d codewords. The gradient is that of
            λd²P − J, where P is the acceptance and λ is its multiplier.
            """
            nonlocal decoders
            if decoders is None:
                # Improve the decoders of all blocks together, on the first call. They are coupled,
                # because the requested acceptance is a sum over the blocks.
                blocks = [block] if len(action.sizes) == 1 else action(codes)
                decoders = self._improved(Rejection(blocks), carried)
            accepting = decoders.rejection.accepting(decoders.stacks[next(indices)])
            overlap, gradient = block.overlap_and_gradient(accepting)
            multiplier = (-decoders.log_odds - self._shortfall(decoders.acceptance)).sigmoid()
            weight = squared_dim * per_code(multiplier, gradient)
            return overlap, weight * accepted_probability_gradient(block, accepting) - gradient

        overlap, gradient = action.loss_and_gradient(codes, measure)
        assert decoders is not None
        _, stacks, reached, log_odds, step_log_odds, earlier = decoders

        def value_at(y: Tensor) -> Tensor:
            return (squared_dim * (reached + self._penalty(y, reached)) - overlap) / self.acceptance

        value = value_at(log_odds)
        if len(carried) > self.kept:
            # Updating the Lagrange multiplier of the acceptance raises the loss, but the line
            # search needs the loss to fall. So the update is shortened until it uses at most half
            # of this step's decrease.
            move = (self._shortfall(reached) / 2).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
            affordable = (carried[-1] - value) / (2 * (value_at(log_odds + move) - value))
            log_odds = log_odds + move * affordable.nan_to_num(0.0).clamp(0, 1)
            value = value_at(log_odds)
        numbers = torch.cat([log_odds[:, None], step_log_odds[:, None], earlier], -1)
        return Evaluation(value, gradient / self.acceptance, (*stacks, numbers, value))

    @property
    def _width(self) -> float:
        return _WIDTH * self.acceptance * (1 - self.acceptance)

    def _shortfall(self, reached: Tensor) -> Tensor:
        """Return how far the acceptance probability `reached` is below the requested one.

        The result is in units of `_width`, the range over which the penalty for accepting too
        rarely becomes steep.
        """
        return (self.acceptance - reached) / self._width

    def _penalty(self, log_odds: Tensor, reached: Tensor) -> Tensor:
        """Return the augmented Lagrangian's penalty for the acceptance probability `reached`.

        The penalty is zero at the requested acceptance, and positive below it. If λ is the Lagrange
        multiplier of the acceptance, `log_odds` is log((1 − λ)/λ).
        """
        beyond = log_odds + self._shortfall(reached)
        return self._width * (logsigmoid(-log_odds) - logsigmoid(-beyond))

    def _improved(self, rejection: Rejection, carried: Tensors) -> _Decoders:
        """Improve the decoders by a few Reimpell–Werner steps, with Nesterov's momentum.

        Each step replaces a decoder by the polar factor of its gradient. The step depends on a
        Lagrange multiplier, which sets the cost of rejecting a shot. To lower the loss, that cost
        must equal the slope of the penalty for accepting too rarely (`_penalty`), taken at the
        acceptance probability after the step. So Newton's method corrects the multiplier before
        each step, with the derivative from the first step. The last step is then repeated with a
        final correction.
        """
        stacks, log_odds, y, earlier = self._resumed(rejection, carried)
        gradients = rejection.gradients(stacks)
        before = 1 - rejection.rejected(stacks, gradients)
        target = older = self._shifted(gradients, stacks)
        stacks, reached, slope = rejection.step(target, (-y).sigmoid(), self.precise)
        derivative = 1 + (-slope).clamp(min=0) * y.sigmoid() / self._width
        gradients = rejection.gradients(stacks)
        for count in range(self.steps):
            expected = reached
            if count < self.steps - 1:
                # Apply Nesterov's momentum by extrapolating the gradients. This is the same as
                # extrapolating the decoders, because each gradient is linear in its decoder.
                newer, momentum = self._shifted(gradients, stacks), count / (count + 2)
                target = [a.lerp(b, -momentum) for a, b in zip(newer, older, strict=True)]
                # Predict the acceptance after the next step, by assuming that it changes as much as
                # in the last step.
                expected, before, older = 2 * reached - before, reached, newer
            residual = y - log_odds - self._shortfall(expected)
            y = y - (residual / derivative).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
            stacks = rejection.polar(target, (-y).sigmoid(), self.precise)
            gradients = rejection.gradients(stacks)
            reached = 1 - rejection.rejected(stacks, gradients)
        # Recompute the acceptance probability, this time from the accepting Kraus operators. The
        # loss subtracts from it the nearly equal probability of decoding correctly. Computing both
        # from the same operators makes their rounding errors cancel.
        accepting = map(rejection.accepting, stacks)
        reached = linalg.total(map(accepted_probability, rejection.blocks, accepting))
        # Limit the reward for accepting more often than requested, where the penalty on the
        # acceptance probability is negative. Without a limit, a code that only detects nearly every
        # error could get a lower loss than a code that corrects every error. The reward shrinks
        # when the Lagrange multiplier λ rises, so log((1 − λ)/λ) is lowered.
        wrong = reached - rejection.overlap(stacks, gradients) / rejection.dim**2
        most = _LARGEST_REWARD * wrong.clamp(min=tolerances.epsilon(wrong.dtype))
        lowered = (-self._penalty(log_odds, reached) / most).clamp(min=1).log()
        return _Decoders(rejection, stacks, reached, log_odds - lowered, y - lowered, earlier)

    def _shifted(self, gradients: list[Tensor], stacks: Sequence[Tensor]) -> list[Tensor]:
        """Add a little of each decoder to its gradient G, to keep G†G well conditioned."""
        if self.precise:
            return gradients
        return [g.add(r, alpha=PROXIMAL_SHIFT) for g, r in zip(gradients, stacks, strict=True)]

    def _resumed(
        self, rejection: Rejection, carried: Tensors
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """Return the decoders and their Lagrange multipliers from the last evaluation of the loss.

        Each multiplier λ of the acceptance probability is given as log((1 − λ)/λ). The results are
        the fields `stacks`, `log_odds`, `step_log_odds` and `earlier` of `_Decoders`. If there was
        no earlier evaluation, they are made from the Petz decoders.
        """
        if not carried:
            petz = [
                block.petz_decoder(math.ceil(block.size * self.operators_per_level))
                for block in rejection.blocks
            ]
            stacks, multiplier = rejection.start(petz, self.acceptance)
            log_odds = -multiplier.logit(tolerances.epsilon(multiplier.dtype))
            return stacks, log_odds, log_odds, log_odds.new_full((len(log_odds), 2), math.nan)
        *stacks, numbers = carried[: self.kept]
        log_odds, step_log_odds, earlier, earlier_step = numbers.unbind(-1)
        if len(carried) > self.kept:
            return stacks, log_odds, step_log_odds, numbers[:, 2:]
        # A new run of the optimizer begins, so give the Lagrange multiplier its full update. Within
        # a run, updates are shortened so that the loss keeps falling, but here there is no earlier
        # loss to compare with. The secant method may lengthen the update, because the acceptance
        # can be almost independent of the multiplier.
        move, earlier_move = step_log_odds - log_odds, earlier_step - earlier
        slope = ((earlier_move - move) / (log_odds - earlier)).nan_to_num(1.0)
        extra = move * (1 / slope.clamp(1 / _LARGEST_GAIN, 1) - 1)
        limit = -math.log(tolerances.epsilon(numbers.dtype))
        log_odds = (step_log_odds + extra.clamp(-_LONGEST_MOVE, _LONGEST_MOVE)).clamp(-limit, limit)
        return stacks, log_odds, log_odds, numbers[:, :2]


def with_new_decoders(carried: Tensors, accepting: Sequence[Tensor]) -> Tensors:
    """Return the tensors `carried` that a post-selected loss keeps, with new decoders in them.

    The new decoders have the Kraus operators `accepting`, and the Lagrange multiplier is kept. If
    `carried` is empty, so is the result, and the loss then makes its own decoders.
    """
    return (*map(with_rejection, accepting), carried[-1]) if carried else ()
