"""The functions that the search minimizes: infidelities of the circuits in a `CircuitBatch`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchqec._petz import Action
from torchqec._runner import Objective
from torchqec._utils import tolerances
from torchqec.channels import Channel
from torchqec.circuits.batch import CircuitBatch, by_circuit
from torchqec.circuits.simulation.fidelity import Simulator
from torchqec.circuits.simulation.rotations import Quaternions
from torchqec.optim.descent import Evaluation
from torchqec.optim.directions import Tensors

IsometryLoss = Callable[[Tensor, Tensors], tuple[Tensor, Tensor]]

# The cost of one real multiplication. `Objective.cost` counts complex multiplications, and each of
# those takes four real ones.
_REAL_COST = 1 / 4


class AcceptancePenalty(NamedTuple):
    """A quadratic penalty that keeps the probability of accepting a shot above `least`.

    With post-selection, the exact conditional fidelity jumps whenever one more measurement outcome
    has to be accepted, and the gradient gives no warning of a jump. So the search minimizes the
    smallest value, over k, of

        1 − F_k + height · (max(0, least + margin − P_k) / margin)²,

    where F_k and P_k are the conditional fidelity and the total probability of the k outcomes with
    the highest fidelity. The penalty starts when P_k falls below `least` + `margin`, and equals
    `height` at P_k = `least`. So a value below `height` implies P_k > `least`. At a minimum of this
    expression, the penalty term is negligible.
    """

    least: float
    margin: float
    height: float

    def loss(
        self, gains: Tensor, probabilities: Tensor, scale: int
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """Return the penalized infidelity of each circuit, multiplied by `scale`.

        `probabilities` holds the probability of each measurement outcome, and `gains` what each
        outcome adds to `scale` times the fidelity. Both have the shape (circuits, outcomes). The
        derivatives of the result with respect to these two tensors are returned too.
        """
        tiny = tolerances.rounding(gains.dtype)
        order = (gains / probabilities.clamp(min=tiny)).argsort(dim=1, descending=True)
        total = probabilities.gather(1, order).cumsum(1).clamp(min=tiny)
        conditional = gains.gather(1, order).cumsum(1) / total
        shortfall = (self.least + self.margin - total).clamp(min=0)
        stiffness = scale * self.height / self.margin**2
        # Cap the fidelity at 1, which rounding errors can exceed for nearly impossible outcomes.
        losses = scale - conditional.clamp(max=scale) + stiffness * shortfall.square()
        loss, last = losses.min(1, keepdim=True)
        accepted = order.argsort(1) <= last
        by_probability = torch.gather(conditional / total - 2 * stiffness * shortfall, 1, last)
        return loss[:, 0], (accepted / -total.gather(1, last), accepted * by_probability)


def pair_infidelity(
    simulator: Simulator,
    gates: int,
    *,
    relaxed: bool = False,
    penalty: AcceptancePenalty | None = None,
    shown: bool = False,
) -> Objective:
    """Return the objective 1 − F for an encoder and a decoder, or for a decoder alone.

    F is the entanglement fidelity. For a decoder alone, the caller appends the decoder's input
    states to `CircuitBatch.carried`, the tensors that are not optimized.

    Args:
        simulator: Holds the noise and the hardware.
        gates: The typical number of gates, from which the time and the memory are estimated.
        relaxed: Replace the choice of the best Pauli correction by a smooth upper bound on F; see
            `Simulator.decode`.
        penalty: Replaces the simulator's exact rule for post-selection.
        shown: Whether the progress bar shows this fidelity.
    """
    scale = simulator.dim**2

    def evaluate(points: Tensor, carried: Tensors) -> Evaluation:
        quaternions = Quaternions(points)
        wirings, rotations = by_circuit(quaternions.transfer_matrices(), carried)
        if len(wirings) == 2:
            done = simulator.run(wirings, rotations, relaxed)
        else:
            done = simulator.decode(carried[-1], wirings[0], rotations[0], relaxed)
        loss, slopes = done.loss, None
        if penalty and done.probabilities is not None:
            loss, slopes = penalty.loss(done.gains, done.probabilities, scale)
        gradient = quaternions.gradient(simulator.pull_back(done, slopes) / scale)
        return Evaluation(loss / scale, gradient, carried)

    return Objective(
        evaluate,
        manifold=None,
        cost=_REAL_COST * simulator.cost(gates),
        memory=simulator.memory(gates),
        resolution=resolution(simulator.like.dtype),
        fidelity=(lambda infidelity: 1 - infidelity) if shown else None,
    )


def resolution(dtype: torch.dtype) -> float:
    """Return the rounding error of an infidelity that is computed as 1 minus a fidelity."""
    return 2 * tolerances.epsilon(dtype)


def petz_infidelity(noise: Channel, dim: int, like: Tensor) -> Objective:
    """Return the objective that gives an encoder's infidelity under the Petz recovery.

    The encoder's gates are taken to be perfect. `dim` is the logical dimension.
    """
    action = Action(noise, dim, like.to(like.dtype.to_complex()), reused=True)

    def loss(isometries: Tensor, _: Tensors) -> tuple[Tensor, Tensor]:
        return action.loss_and_gradient(isometries, lambda block: block.petz_loss_and_gradient())

    objective = _of_encoder(loss, noise.dim_in, dim, like)
    return replace(
        objective,
        cost=objective.cost + action.cost,
        memory=objective.memory + action.memory,
        needs_autograd=not action.has_pullback,
    )


def distance_from(isometry: Tensor, like: Tensor) -> Objective:
    """Return the objective that measures how far an encoder circuit is from a given isometry.

    Its value is 1 − |tr(V†U)|²/d², where V is `isometry`, U is the encoder's isometry, and d is the
    logical dimension.
    """
    target = isometry.to(like.device, like.dtype.to_complex())
    size, dim = isometry.shape
    return _of_encoder(lambda own, _: _distance(own, target), size, dim, like)


def distance_from_each(size: int, dim: int, like: Tensor) -> Objective:
    """Return the objective of `distance_from`, but with a separate isometry for each encoder.

    The caller appends these isometries (circuits, size, dim) to `CircuitBatch.carried`.
    """
    return _of_encoder(lambda own, carried: _distance(own, carried[-1]), size, dim, like)


def _distance(isometries: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Return d² − |tr(V†U)|² for each isometry U and its `target` V, and the gradient in U."""
    overlap = (target.conj() * isometries).sum((1, 2))
    return target.shape[-1] ** 2 - overlap.abs().square(), -2 * overlap[:, None, None] * target


def _of_encoder(loss: IsometryLoss, size: int, dim: int, like: Tensor) -> Objective:
    """Return an objective for encoder circuits, from a function of their isometries.

    `loss` takes isometries (circuits, size, dim), where `size` is the physical dimension and `dim`
    the logical one, and the tensors `CircuitBatch.carried`. It returns dim² times the infidelity of
    each isometry, and the gradient of that value with respect to the isometry.
    """

    def evaluate(points: Tensor, carried: Tensors) -> Evaluation:
        quaternions, isometries = CircuitBatch(points, carried).isometries(dim.bit_length() - 1)
        value, gradient = loss(isometries.values.contiguous(), carried)
        pulled = quaternions.gradient(isometries.pull_back(gradient))
        return Evaluation(value / dim**2, pulled / dim**2, carried)

    # The estimates of cost and memory assume an encoder with about `size` gates.
    entries = size * dim * size
    memory = 2 * entries * like.element_size()
    return Objective(evaluate, None, 12 * entries, memory, resolution(like.dtype))
