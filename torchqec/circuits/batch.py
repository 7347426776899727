"""Packing circuits of different lengths into the tensors of one batch, and unpacking them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqec.circuits.layout import Layout
from torchqec.circuits.simulation.rotations import Quaternions, quaternions_of, unitaries_of
from torchqec.circuits.simulation.steps import Wiring, in_slots
from torchqec.circuits.simulation.vectors import Isometries

#: An encoder alone, or an encoder and a decoder.
Layouts = tuple[Layout, ...]


class CircuitBatch(NamedTuple):
    """A batch of B entries. Each entry is an encoder, or an encoder and a decoder."""

    #: (B, rotations, 4): the single-qubit rotations of the B entries, as quaternions. Those of the
    #: encoder come first, and then those of the decoder.
    points: Tensor
    #: The tensors that are not optimized: the fields of the encoder's `Wiring` (its gate
    #: positions), and then those of the decoder's. A search may append one more tensor, such as the
    #: input states of decoders.
    carried: tuple[Tensor, ...]

    @classmethod
    def of(cls, entries: Sequence[Layouts], like: Tensor) -> "CircuitBatch":
        """Pack circuits into one batch, with the dtype and the device of the real tensor `like`.

        Each entry is an encoder, or an encoder and a decoder.
        """
        points, wirings = zip(*map(_padded, zip(*entries, strict=True)), strict=True)
        carried = tuple(field.to(like.device) for wiring in wirings for field in wiring)
        return cls(torch.cat(points, 1).to(like), carried)

    def entries(self, old: Sequence[Layouts]) -> list[Layouts]:
        """Unpack the batch into circuits that have the batch's current rotations.

        `old` holds the circuits from which the batch was made. They supply the gate positions.
        """
        parts = by_circuit(unitaries_of(self.points.cpu().double()), self.carried)[1]
        sides = [
            [_refreshed(layout, slots) for layout, slots in zip(side, part.numpy(), strict=True)]
            for side, part in zip(zip(*old, strict=True), parts, strict=True)
        ]
        return list(zip(*sides, strict=True))

    def isometries(self, logical: int) -> tuple[Quaternions, Isometries]:
        """Simulate a batch of encoders of `logical` qubits, with perfect gates.

        Return their rotations and their isometries. Each of the two can propagate a gradient back.
        """
        quaternions = Quaternions(self.points)
        (wiring,), (rotations,) = by_circuit(quaternions.unitaries(), self.carried)
        return quaternions, Isometries(wiring, rotations, logical)


def by_circuit(slots: Tensor, carried: Sequence[Tensor]) -> tuple[list[Wiring], Sequence[Tensor]]:
    """Split the tensors of a `CircuitBatch` into those of the encoders and those of the decoders.

    `carried` is the batch's field of that name, and `slots` (batch, rotations, ...) has one entry
    for each rotation. The result is the gate positions (`Wiring`) of each of the two kinds of
    circuit, and the part of `slots` that belongs to each.
    """
    size = len(Wiring._fields)
    wirings = [Wiring(*carried[k : k + size]) for k in range(0, len(carried) - 1, size)]
    return wirings, slots.split([wiring.present.shape[1] for wiring in wirings], 1)


def _padded(layouts: Sequence[Layout]) -> tuple[Tensor, Wiring]:
    """Return the rotations, as quaternions, and the gate positions of a batch of circuits.

    Each circuit is padded with empty steps to the length of the longest one.
    """
    count, qubits = max(len(layout.pairs) for layout in layouts), layouts[0].qubits
    pairs = np.zeros((len(layouts), count, 2), dtype=np.int64)
    rotations = np.tile(np.eye(2, dtype=complex), (len(layouts), 2 * count + qubits, 1, 1))
    present = np.zeros(rotations.shape[:2], dtype=bool)
    for row, layout in enumerate(layouts):
        gates = len(layout.pairs)
        slots = [*range(2 * gates), *range(-qubits, 0)]
        pairs[row, :gates] = np.reshape(layout.pairs, (-1, 2))
        rotations[row, slots] = layout.rotations
        present[row, slots] = True
        present[row, [slots[k] for k in layout.omitted]] = False
    logical = np.array([layout.logical for layout in layouts], dtype=np.int64)
    points = quaternions_of(torch.from_numpy(rotations))
    wiring = Wiring.of(*map(torch.from_numpy, (pairs, present, logical)))
    return in_slots(points, count, torch.ones_like(points[:, :1])), wiring


def _refreshed(layout: Layout, slots: np.ndarray) -> Layout:
    """Return the circuit `layout` with new rotations, which come from a padded batch.

    `slots` holds this circuit's unitaries in the batch. Those that are only padding are skipped.
    """
    rotations = np.concatenate([slots[: 2 * len(layout.pairs)], slots[-layout.qubits :]])
    return layout._replace(rotations=rotations)
