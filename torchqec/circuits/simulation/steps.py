"""A batch of different circuits, applied as one sequence of batched matrix products.

Each circuit is cut into steps. A step is a rotation on each of two qubits, followed by a CZ gate on
those qubits or by no gate. Before each step, a gather moves the two qubits of every circuit to the
last indices of that circuit's state. One batched product can then apply a different step to each
circuit. The final layer of rotations is written as steps with no gate, and such steps also pad a
short circuit to the length of the batch. Each step has two slots, one for each of its rotations.

`levels` is the number of entries for one qubit: 2 in a state vector, and 4 in the Pauli basis.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchqec._utils import linalg
from torchqec._utils.transfers import cached_tables
from torchqec.circuits.simulation.rotations import generators

#: The largest number of qubits q in a circuit. To simulate state vectors, the table of indices that
#: reorder the qubits has q⁴·2^q entries, which is 80 MB for 10 qubits.
MOST_QUBITS = 10


class Wiring(NamedTuple):
    """The structure of B circuits with S steps on q qubits: everything except their angles.

    A step is a rotation on each of two qubits, followed by a CZ gate on them or by no gate.
    """

    #: (B, S): for each of the S steps of the B circuits, its two qubits a and b. They are written
    #: as the one number a·q + b, where q is the number of qubits.
    places: Tensor
    #: (B, S): for each of the S steps of the B circuits, the number a·q + b if the step has a CZ
    #: gate on the qubits a and b (of q qubits), and 0 if it has no gate.
    gates: Tensor
    #: (B, 2S): whether each single-qubit rotation is applied. Each of the B circuits has S steps,
    #: with two rotations in each step.
    present: Tensor
    #: (B, q): the indices of the q qubits, in a separate order for each of the B circuits. The
    #: qubits that hold the logical state come first, and the others follow in increasing order.
    order: Tensor

    @classmethod
    def of(cls, pairs: Tensor, present: Tensor, logical: Tensor) -> "Wiring":
        """Describe the structure of B circuits, each with n CZ gates on q qubits.

        `pairs` (B, n, 2) holds the qubits of each gate, where (0, 0) means no gate and pads a
        shorter circuit. `present` (B, 2n + q) says which rotations are applied. `logical` (B, k)
        holds the k qubits on which the logical state enters or leaves.
        """
        count, qubits = pairs.shape[1], present.shape[1] - 2 * pairs.shape[1]
        gates = pairs[..., 0] * qubits + pairs[..., 1]
        # Group the final rotations, one on each qubit, into steps of two qubits. The last step acts
        # on the last two qubits, so that the output has its qubits in the usual order. If the
        # number of qubits is odd, the first step is filled up with an unused rotation on qubit 1.
        ends = (torch.arange(qubits + qubits % 2, device=pairs.device) - qubits % 2).abs()
        last = (ends[::2] * qubits + ends[1::2]).expand(len(gates), -1)
        ranks = torch.arange(qubits, device=pairs.device).repeat(len(gates), 1)
        first = torch.arange(-logical.shape[1], 0, device=pairs.device).expand_as(logical)
        return cls(
            torch.cat([gates.clamp(min=1), last], 1),
            torch.cat([gates, torch.zeros_like(last)], 1),
            in_slots(present, count, torch.zeros_like(present[:, :1])),
            ranks.scatter(1, logical, first).argsort(1),
        )

    def positions(self, digits: Tensor, levels: int) -> Tensor:
        """Return the indices at which some entries lie in each circuit's flattened state.

        `digits` (..., qubits) names each entry by one digit for each qubit, with the qubits of the
        logical state first, as in `self.order`. A digit has `levels` values: 2 in a state vector,
        and 4 in the Pauli basis. The result has the shape (circuits, ...).
        """
        strides = levels ** (self.order.shape[1] - 1 - self.order)
        return (strides.view(len(strides), *[1] * (digits.ndim - 1), -1) * digits).sum(-1)


def in_slots(rotations: Tensor, gates: int, filler: Tensor) -> Tensor:
    """Pad a tensor with one entry for each rotation, so that the rotations come in pairs.

    `rotations` has the shape (circuits, 2·gates + qubits, ...). The simulator applies two rotations
    in each step. So if the number of qubits is odd, `filler` is inserted before the final layer of
    rotations.
    """
    if rotations.shape[1] % 2 == 0:
        return rotations
    return torch.cat([rotations[:, : 2 * gates], filler, rotations[:, 2 * gates :]], 1)


class Steps:
    """B circuits of S steps each, which can be applied to a batch of states.

    A step is a rotation on each of two qubits, followed by a two-qubit gate or by no gate. `levels`
    is the number of entries for one qubit: 2 in a state vector, and 4 in the Pauli basis.

    Args:
        wiring: The structure of the circuits.
        rotations: (B, 2S, levels, levels): the two rotations of each step.
        gates: (S, B, levels², levels²): the gate of each step, or the identity if it has none.
        errors: (B, 2S, levels, levels): the error channel that follows each rotation, or None.
    """

    def __init__(
        self, wiring: Wiring, rotations: Tensor, gates: Tensor, errors: Tensor | None = None
    ) -> None:
        self._levels, self._qubits = rotations.shape[-1], wiring.order.shape[1]
        self._present = wiring.present
        identity = torch.eye(self._levels, dtype=rotations.dtype, device=rotations.device)
        rotations = torch.where(wiring.present[..., None, None], rotations, identity)
        if errors is not None:
            rotations = errors @ rotations
        # Reorder the axes so that the step of the circuit (two rotations and a gate) comes first.
        # The matrices of all circuits for one step are then contiguous in memory.
        pair = rotations.reshape(len(rotations), -1, 2, self._levels**2).permute(2, 1, 0, 3)
        spread, self._generators = _step_tables(self._levels, rotations.dtype, rotations.device)
        first, second = pair.contiguous().flatten(1, 2)
        gates = gates.flatten(0, 1)
        product = (first @ spread[0]).mul_(second @ spread[1]).view_as(gates)
        self._matrices = torch.bmm(gates, product).unflatten(0, pair.shape[1:3]).unbind()
        self._places = wiring.places.T
        self._before = self._places.roll(1, 0)
        self._sources = _reorderings(self._qubits, self._levels, rotations.device)
        self._inputs: list[Tensor] = []

    def apply(self, states: Tensor) -> Tensor:
        """Apply each circuit to its states, and store each step's input for `pull_back`.

        `states` has the shape (circuits, states for each circuit, entries of a state).
        """
        self._inputs = []
        moves = self._before * self._qubits**2 + self._places
        for matrix, move in zip(self._matrices, moves.unbind(), strict=True):
            rows = self._reordered(states, move).view(len(matrix), -1, self._levels**2)
            self._inputs.append(rows)
            states = torch.bmm(rows, matrix.mT).view_as(states)
        return states

    def pull_back(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Propagate a gradient backwards, from the outputs of the latest `apply` to its inputs.

        Returns:
            The gradient with respect to the input states, and the derivatives
            (circuits, rotations, 3) along the generators G of rotations about X, Y and Z. Each
            derivative is Re⟨g|G|x⟩, where x is the state just before the rotation's step and g is
            the gradient with respect to x.
        """
        moves = (self._places * self._qubits**2 + self._before).unbind()
        outer = gradient.new_empty(len(moves), *self._matrices[0].shape)
        for step in reversed(range(len(moves))):
            rows = torch.bmm(gradient.view_as(self._inputs[step]), self._matrices[step].conj())
            torch.bmm(rows.mH, self._inputs[step], out=outer[step])
            gradient = self._reordered(rows.view_as(gradient), moves[step])
        slopes = (self._generators @ outer.view(-1, self._levels**4).T).real
        slopes = slopes.view(6, len(moves), -1).permute(2, 1, 0).reshape(len(gradient), -1, 3)
        return gradient, slopes * self._present.unsqueeze(-1)

    def _reordered(self, states: Tensor, move: Tensor) -> Tensor:
        """Permute the qubits of each state so that the two that the next gate acts on come last.

        For each circuit, `move` selects the permutation from a precomputed table.
        """
        sources = self._sources.index_select(0, move)
        return states.gather(2, sources.expand_as(states))


@cached_tables(8)
def _reorderings(qubits: int, levels: int, device: torch.device) -> Tensor:
    """Return the indices that reorder a state so that another pair of qubits comes last.

    The table has the shape (q⁴, 1, levels^q) for q qubits. `levels` is the number of entries for
    one qubit: 2 in a state vector, and 4 in the Pauli basis. Give the pair of qubits (a, b) the
    number a·q + b. Gathering with row i·q² + j turns a state that has pair i last into the same
    state with pair j last.
    """
    plain = torch.arange(levels**qubits, device="cpu")
    orders = plain.repeat(qubits**2, 1)
    for a, b in itertools.permutations(range(qubits), 2):
        orders[a * qubits + b] = plain.view([levels] * qubits).movedim((a, b), (-2, -1)).flatten()
    return orders.argsort(1)[:, orders].flatten(0, 1).unsqueeze(1).to(device)


@cached_tables(16)
def _step_tables(levels: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the constant tables for combining and differentiating rotations on two qubits.

    A rotation is a `levels` × `levels` matrix: 2 × 2 on state vectors, and 4 × 4 in the Pauli
    basis.

    The first table holds two matrices E₀ and E₁. For flattened matrices A and B, the Kronecker
    product A ⊗ B is the elementwise product of A·E₀ and B·E₁. For such small matrices this is much
    faster than broadcasting.

    The second table holds six flattened generators: those of the rotations about X, Y and Z on each
    of the two qubits.
    """
    units = torch.eye(levels**2, dtype=dtype, device=device).view(-1, levels, levels)
    ones, identity = units.new_ones(1, levels, levels), linalg.eye(levels, units)[None]
    spread = torch.stack([linalg.kron(units, ones), linalg.kron(ones, units)])
    single = generators(levels).to(units)
    both = torch.cat([linalg.kron(single, identity), linalg.kron(identity, single)])
    return spread.flatten(2), both.flatten(1)
