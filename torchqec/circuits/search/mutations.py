"""Random circuits, and random changes to circuits."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from torchqec._utils.paulis import pauli_matrices
from torchqec.circuits.batch import Layouts
from torchqec.circuits.hardware import Pair
from torchqec.circuits.layout import Layout

_Item = TypeVar("_Item")
# The unitaries I, −iX, −iY and −iZ, which correspond to the basis quaternions 1, i, j and k.
_UNITS = pauli_matrices().numpy() * np.array([1, -1j, -1j, -1j])[:, None, None]


class Mutator:
    """Draws and changes circuits whose gates act on the pairs in `coupling`.

    A mutation returns None if it cannot be applied, for example `delete` to a circuit with no gate.
    """

    def __init__(
        self, qubits: int, coupling: Sequence[Pair], seed: int | np.random.Generator
    ) -> None:
        self.qubits, self.coupling = qubits, list(coupling)
        self.random = np.random.default_rng(seed)

    def rotations(self, count: int, spread: float | None = None) -> np.ndarray:
        """Return `count` Haar-random rotations, or rotations by angles of about `spread`."""
        quaternions = self.random.normal(size=(count, 4))
        if spread is not None:
            quaternions *= spread / 2
            quaternions[:, 0] = 1
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        return (quaternions @ _UNITS.reshape(4, 4)).reshape(-1, 2, 2)

    def circuit(self, gates: int, logical: tuple[int, ...]) -> Layout:
        """Return a random circuit. Each gate entangles one more qubit, until all are entangled."""
        pairs, joined = [], set(logical)
        for _ in range(gates):
            growing = [pair for pair in self.coupling if len(joined & set(pair)) == 1]
            pairs.append(self.one_of(growing or self.coupling))
            joined.update(pairs[-1])
        return Layout(tuple(pairs), self.rotations(2 * gates + self.qubits), logical)

    def mixing(self, gates: int, logical: tuple[int, ...]) -> Layout:
        """Return a random circuit whose gates are spread evenly over the qubits.

        Each new gate goes to the pair of qubits that has been without a gate for longest, up to a
        small random variation. Two gates in a row on the same pair are avoided.
        """
        pairs = list(self.circuit(min(gates, self.qubits - len(logical)), logical).pairs)
        while len(pairs) < gates:
            last = {qubit: position for position, pair in enumerate(pairs) for qubit in pair}
            ages = [[last.get(qubit, -1 - qubit) for qubit in pair] for pair in self.coupling]
            waits = [max(age) + self.qubits * (age[0] == age[1]) for age in ages]
            pairs.append(self.coupling[np.argmin(waits + 2 * self.random.random(len(waits)))])
        return Layout(tuple(pairs), self.rotations(2 * gates + self.qubits), logical)

    def one_of(self, options: Sequence[_Item]) -> _Item:
        """Return one of the options, each with the same probability."""
        return options[self._below(len(options))]

    def sites(self, count: int) -> tuple[int, ...]:
        """Return `count` different qubits in random order."""
        return tuple(self.random.permutation(self.qubits)[:count].tolist())

    def shaken(self, layouts: Layouts, spread: float) -> Layouts:
        """Return the circuits with every rotation perturbed by an angle of about `spread`."""
        return tuple(
            Layout(pairs, self.rotations(len(rotations), spread) @ rotations, logical)
            for pairs, rotations, logical, _ in layouts
        )

    def mutated(self, layouts: Layouts, mutations: Sequence["Mutation"]) -> Layouts | None:
        """Apply a random mutation to one of the circuits, choosing a longer circuit more often."""
        ends = np.cumsum([len(layout.pairs) + 1 for layout in layouts])
        side = int(ends.searchsorted(self._below(ends[-1]), "right"))
        changed = self.one_of(mutations)(self, layouts[side])
        return None if changed is None else (*layouts[:side], changed, *layouts[side + 1 :])

    def insert(self, layout: Layout) -> Layout:
        """Insert a gate on a random pair, at a random position."""
        position = self._below(len(layout.pairs) + 1)
        return self._inserted(layout, position, self.one_of(self.coupling))

    def insert_two(self, layout: Layout) -> Layout:
        """Insert two CZ gates that cancel, so that the circuit's action does not change."""
        position, pair = self._below(len(layout.pairs) + 1), self.one_of(self.coupling)
        identities = self.rotations(2, 0.0)
        return self._inserted(layout, position, pair).with_gate(position + 1, pair, identities)

    def split(self, layout: Layout) -> Layout | None:
        """Replace a gate by two gates on the same pair that together have the same action."""
        if not layout.pairs:
            return None
        position = self._below(len(layout.pairs))
        turn = np.diag([1, np.exp(2j * np.pi * self.random.random())])
        return layout.with_gate_split(position, self._below(2), turn)

    def delete(self, layout: Layout) -> Layout | None:
        """Remove a random gate."""
        return layout.without_gate(self._below(len(layout.pairs))) if layout.pairs else None

    def move(self, layout: Layout) -> Layout | None:
        """Remove a random gate, and insert another one."""
        shorter = self.delete(layout)
        return None if shorter is None else self.insert(shorter)

    def rebase(self, layout: Layout) -> Layout | None:
        """Make a gate act in other single-qubit bases. It keeps its position and its qubits."""
        if not layout.pairs:
            return None
        position = self._below(len(layout.pairs))
        return self._inserted(layout.without_gate(position), position, layout.pairs[position])

    def redraw(self, layout: Layout) -> Layout:
        """Keep the gates, but replace some consecutive rotations by random ones.

        One arrangement of gates has many local maxima of the fidelity, and small changes of the
        rotations do not lead from one to another.
        """
        rotations = layout.rotations.copy()
        first, last = sorted(self._below(len(rotations)) for _ in range(2))
        rotations[first : last + 1] = self.rotations(last + 1 - first)
        return layout._replace(rotations=rotations)

    def exchange(self, decoder: Layout) -> Layout | None:
        """Swap a random gate's two qubits in the rest of the decoder, as if a CNOT were reversed.

        The rotations directly before and after that gate are replaced by random ones. The result is
        None if the decoder has no gate, or if a later gate would act on uncoupled qubits.
        """
        if not decoder.pairs:
            return None
        end = 1 + self._below(len(decoder.pairs))
        (a, b), names = decoder.pairs[end - 1], list(range(self.qubits))
        names[a], names[b] = b, a
        rest = Layout(decoder.pairs[end:], decoder.rotations[2 * end :], decoder.logical)
        rest = rest.relabelled(names)
        rest.rotations[rest.next_rotations(0, (a, b))] = self.rotations(2)
        rotations = [decoder.rotations[: 2 * end - 2], self.rotations(2), rest.rotations]
        traded = Layout(decoder.pairs[:end] + rest.pairs, np.concatenate(rotations), rest.logical)
        return traded if rest.couplings <= set(self.coupling) else None

    def reseat(self, layout: Layout) -> Layout:
        """Choose anew the qubits on which the logical state enters or leaves the circuit."""
        return layout._replace(logical=self.sites(len(layout.logical)))

    def add_correction(self, decoder: Layout) -> Layout:
        """Append a gate that applies a Pauli to an output qubit, controlled by another qubit.

        A unitary decoder needs such gates in place of measurements and classical corrections.
        """
        pair = self.one_of([pair for pair in self.coupling if set(pair) & set(decoder.logical)])
        end = len(decoder.pairs)
        bases = decoder.rotations[decoder.next_rotations(end, pair)]
        output = int(pair[1] in decoder.logical)
        bases[output] = self.rotations(1)[0]
        return decoder.with_gate(end, pair, bases)

    def relabel(self, layouts: Layouts) -> Layouts | None:
        """Permute the qubits of all the circuits. This matters if the qubits are not all alike."""
        names = self.sites(self.qubits)
        moved = tuple(layout.relabelled(names) for layout in layouts)
        return moved if all(part.couplings <= set(self.coupling) for part in moved) else None

    def new_decoder(self, encoder: Layout) -> Layout:
        """Return the encoder's inverse with a random ending, which adds one or two gates.

        The result serves as a decoder. In a good decoder the syndrome often says on which qubit the
        state has survived. Small changes to the encoder's inverse rarely lead to such a decoder.
        """
        decoder, extra = encoder.inverse(), 1 + self._below(2)
        kept = max(0, len(decoder.pairs) - self._below(2))
        ending = [self.one_of(self.coupling) for _ in range(len(decoder.pairs) + extra - kept)]
        rotations = decoder.rotations[: 2 * kept], self.rotations(2 * len(ending) + self.qubits)
        pairs, outputs = (*decoder.pairs[:kept], *ending), self.sites(len(decoder.logical))
        return Layout(pairs, np.concatenate(rotations), outputs)

    def new_encoder(self, encoder: Layout) -> Layout:
        """Return a random encoder with as many gates as `encoder`, and with random input qubits.

        The gates come in random order, so some of them may entangle ancillas with each other before
        the logical state reaches them.
        """
        new = self.circuit(len(encoder.pairs), self.sites(len(encoder.logical)))
        order = self.random.permutation(len(new.pairs))
        return new._replace(pairs=tuple(new.pairs[k] for k in order))

    def _inserted(self, layout: Layout, position: int, pair: Pair) -> Layout:
        """Insert a CZ gate on the qubits `pair`, so that it becomes gate number `position`.

        On each of its qubits, the new gate acts in a random basis, or in the basis of that qubit's
        previous or next gate.
        """
        following = layout.rotations[layout.next_rotations(position, pair)]
        options = (self.rotations(2), self.rotations(2, 0.0), following)
        bases = np.stack([self.one_of(options)[k] for k in (0, 1)])
        return layout.with_gate(position, pair, bases)

    def _below(self, count: int) -> int:
        """Return a random integer from 0 to count − 1, faster than `Generator.integers` does."""
        return int(self.random.random() * count)


Mutation = Callable[[Mutator, Layout], Layout | None]

#: The mutations that change which gates a circuit has.
GATE_MUTATIONS: tuple[Mutation, ...] = (Mutator.insert, Mutator.split, Mutator.delete, Mutator.move)
#: The mutations of an encoder that is searched for without a decoder.
ENCODER_MUTATIONS = (*GATE_MUTATIONS, Mutator.reseat)
#: The mutations of either circuit, when an encoder and a decoder are searched for together.
PAIR_MUTATIONS = (*ENCODER_MUTATIONS, Mutator.insert_two)
#: The mutations of a decoder whose encoder stays fixed. `exchange` is listed twice, because it
#: leads to a different good decoder more often than the mutations that move, add or remove a gate.
DECODER_MUTATIONS = (
    *GATE_MUTATIONS,
    Mutator.rebase,
    Mutator.redraw,
    Mutator.exchange,
    Mutator.exchange,
)
