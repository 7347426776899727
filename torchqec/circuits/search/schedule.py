"""The tuning numbers of the search for circuits, and the rules that derive the rest from them."""

import math
from dataclasses import dataclass, replace
from typing import Self

from torchqec._runner import Budget


@dataclass(frozen=True)
class CircuitSchedule:
    """How much work the search for circuits does, and how it selects among its candidates.

    The defaults are for one logical qubit that is encoded in four physical qubits. `for_size`
    adapts them to other numbers of qubits.
    """

    #: The most generations in which encoders and decoders evolve together.
    generations: int = 20
    #: The most generations in which encoders evolve alone.
    encoder_generations: int = 8
    #: The number of mutated circuits (children) in one generation that have all their rotations
    #: optimized.
    children: int = 64
    #: In each generation, the search also tries new decoders for encoders that stay fixed. Their
    #: number is this factor times `children`, the number of fully optimized mutated circuits.
    decoders_per_child: int = 6
    #: In each generation, the search also fits new encoder circuits to the codes that it has found.
    #: Their number is this factor times `children`.
    encoders_per_child: int = 3
    #: The number of qubits for which the search runs the most generations and tries the most
    #: circuits; see `for_size`.
    full_effort_qubits: int = 4
    #: An evolution ends once this fraction of its generations in a row has improved nothing.
    patience: float = 0.7
    #: The search ends early if this fraction of its generations in a row has improved nothing. This
    #: value is used in place of the larger `patience` in two cases. In the first, the circuits are
    #: already as good as the best code with perfect gates. In the second, a unitary decoder was
    #: requested, but the search is in its first phase, in which decoders may still measure; then
    #: only that phase ends.
    short_patience: float = 0.09
    #: The fraction of a time limit that is spent on finding the best code with perfect gates, which
    #: the circuits are compared with.
    ideal_time: float = 0.25

    #: The number of L-BFGS steps that a new circuit gets at first. This is called screening,
    #: because most circuits are clearly worse than the best after these steps.
    screening_steps: int = 20
    #: After their first optimization, this fraction of the new circuits, the best ones, is
    #: optimized further. The search also tries many new decoders for fixed encoders, and new
    #: encoders for fixed decoders. For those, the fraction is the square of this number.
    survivors: float = 0.36
    #: The number of further L-BFGS steps for the circuits that are best after their
    #: `screening_steps`. It is also the step limit for a new decoder whose encoder stays fixed.
    refinement_steps: int = 50
    #: The L-BFGS steps for the circuits that are returned.
    polish_steps: int = 400
    #: The optimization of a circuit's rotations ends when a step lowers the infidelity by less than
    #: this fraction.
    tolerance: float = 4e-5
    #: On a CPU, circuits are optimized in batches of this size, or of up to twice this size. It is
    #: also the number of candidates that are kept at each step of the beam searches, which look for
    #: Clifford encoders and for promising sets of a device's qubits.
    width: int = 128

    #: The number of candidates that a population keeps for each combination of the encoder's and
    #: the decoder's numbers of gates.
    kept: int = 32
    #: For each length of circuit, this many of the best circuits found so far may be chosen for
    #: mutation. Steps of the search that start from random circuits, and do not evolve them, also
    #: use this as their number of random starts.
    elite: int = 8
    #: How many similar alternatives the search pursues. It is the upper limit on each of these:
    #: - the circuits of one length and equal infidelity that are kept (for circuits with the same
    #:   arrangement of gates, the limit is one less);
    #: - the circuits of one length that get the final optimization;
    #: - the sets of a device's qubits that are searched in each phase of `find_placement`;
    #: - the attempts to shorten an encoder.
    alternatives: int = 3
    #: Two infidelities that differ by less than this fraction belong to the same local optimum.
    same: float = 1e-3
    #: Two infidelities that differ by less than this fraction are nearly equally good.
    close: float = 0.015
    #: Pairs of an encoder and a decoder are ranked by their infidelity plus this weight times the
    #: encoder's infidelity under the Petz recovery. That protects a good code whose decoder is
    #: still poor.
    petz_weight: float = 0.4

    #: The probability that a circuit is chosen for mutation is proportional to (r +
    #: 2)^(−rank_power), where r is the number of better circuits that have no more gates.
    rank_power: float = 1.75
    #: Circuits whose number of gates is close to the allowed maximum are preferred for mutation.
    #: For each gate more or fewer than the preferred number, the probability that a circuit is
    #: chosen is multiplied by this factor.
    length_decay: float = 0.6
    #: A circuit that has been mutated often is chosen for mutation less often. Its probability is
    #: halved when the expected number of its mutated copies so far reaches this fraction of the
    #: number of new circuits in one generation.
    exhaustion: float = 0.3
    #: After a mutation, the circuit's rotations are perturbed at random by about this angle, in
    #: radians. Without that, a mutation that does not change the circuit's action would leave the
    #: circuit on a saddle point of the fidelity, where the optimizer cannot move.
    shake: float = 0.18

    @classmethod
    def for_size(cls, qubits: int, logical: int) -> Self:
        """Return the default schedule for `logical` logical qubits in `qubits` physical ones.

        The number of possible circuits grows with the number of pairs of qubits. Up to
        `full_effort_qubits` qubits, the numbers of generations and of mutated circuits in each
        generation are proportional to the number of pairs. For more qubits they are inversely
        proportional to it, because simulating the noise becomes expensive. The search for encoders
        alone uses only state vectors, which stay cheap, so for more qubits it gets up to
        `alternatives` times more generations. With two logical qubits, a generation has a quarter
        as many mutated circuits, because 15 Pauli operators must be simulated in place of 3.
        """
        size = math.comb(qubits, 2) / math.comb(cls.full_effort_qubits, 2)
        effort = min(size, 1 / size)
        return cls(
            generations=math.ceil(cls.generations * effort),
            encoder_generations=math.ceil(cls.encoder_generations * min(size**2, cls.alternatives)),
            children=math.ceil(cls.children * effort / logical**2),
        )

    def divided(self, divisor: int) -> Self:
        """Return a schedule for a shorter search.

        The number of generations and the number of mutated circuits in each generation are both
        divided by `divisor`.
        """
        return replace(
            self,
            generations=math.ceil(self.generations / divisor),
            encoder_generations=math.ceil(self.encoder_generations / divisor),
            children=math.ceil(self.children / divisor),
        )

    @property
    def screening(self) -> Budget:
        """The step limit and the tolerance for the first, brief optimization of a new circuit."""
        return Budget(self.screening_steps, self.tolerance)

    @property
    def refinement(self) -> Budget:
        """The step limit and the tolerance for the second optimization of a promising circuit."""
        return Budget(self.refinement_steps, self.tolerance)

    @property
    def approach(self) -> Budget:
        """The step limit and the tolerance for coming near an optimum from a distant start."""
        return Budget(self.refinement_steps, self.same)

    @property
    def polish(self) -> Budget:
        """The steps and the tolerance for the final optimization, in double precision."""
        return Budget(self.polish_steps, self.tolerance**2)


def default_gates(qubits: int, logical: int) -> int:
    """Return the default limit on the gates of an encoder and a decoder together.

    Entangling all q qubits takes q − 1 gates in each circuit. The limit allows q more than that,
    and two more for a second logical qubit.
    """
    return 3 * qubits - 2 + 2 * (logical - 1)
