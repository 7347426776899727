"""The errors of a hardware's gates, waits and measurements, as matrices in the Pauli basis.

A gate is followed by a depolarizing channel, and then by thermal relaxation for its duration.
Every gate runs as late as possible, which is how IBM's devices schedule a circuit. So a rotation
runs directly before the CZ gate that follows it, and a qubit waits only after a CZ gate or before
its first operation. The wait after a gate is added to the relaxation time of that gate.

On a device with ECR or CX gates, a qubit may be in another basis than the CZ circuit assumes (see
`circuits.native`). Its relaxation is transformed into that basis.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqec._utils.transfers import cached_tables
from torchqec.channels import as_channel
from torchqec.circuits.hardware import Hardware
from torchqec.circuits.native import BASIS_CHANGES, NATIVE_GATES, fewest_pulses
from torchqec.circuits.simulation.rotations import transfer_matrices
from torchqec.circuits.simulation.steps import Wiring
from torchqec.circuits.simulation.vectors import CZ_SIGNS
from torchqec.noise.devices.record import relaxation_error

# The three constant matrices T₀, T₁ and T₂ in the Pauli transfer matrix of thermal relaxation. For
# a duration t and the lifetimes t1 and t2, that matrix is T₀ + exp(−t/t1)·T₁ + exp(−t/t2)·T₂.
_RELAXATION_TERMS = np.stack([np.diag(d) for d in ([1.0, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0])])
_RELAXATION_TERMS[:2, 3, 0] = 1, -1


class CircuitNoise(NamedTuple):
    """The error channels of B circuits with S steps each, as Pauli transfer matrices.

    A step is a rotation on each of two qubits, followed by a CZ gate on them or by no gate.
    """

    #: (S, B, 16, 16): for each of the S steps of the B circuits, the Pauli transfer matrix of the
    #: CZ gate, followed by its error, and by the decay of its two qubits until their next
    #: operations.
    gates: Tensor
    #: (B, 2S, 4, 4): the Pauli transfer matrix of the error that follows each of a circuit's 2S
    #: single-qubit rotations. It is None if rotations are perfect.
    rotations: Tensor | None
    #: The decay of the qubits before their first operations, as a Kronecker product of Pauli
    #: transfer matrices. Each factor acts on one or two qubits, and holds one matrix for each
    #: circuit. There are no factors if the gates take no time.
    first_waits: list[Tensor]


class GateNoise:
    """Tables of a hardware's error channels, from which the noise of any circuit is assembled.

    On q qubits, the pair (a, b) has the index a·q + b in the tables, and the index 0 stands for no
    gate. Get an instance from the function `gate_noise`, which caches the tables.
    """

    def __init__(self, hardware: Hardware, dtype: torch.dtype, device: torch.device) -> None:
        def table(values: object, dtype: torch.dtype = dtype) -> Tensor:
            return torch.tensor(np.array(values), dtype=dtype, device="cpu").to(device)

        qubits, forever = hardware.qubits, (math.inf,) * hardware.qubits
        lifetimes = list(zip(hardware.t1 or forever, hardware.t2 or forever, strict=True))
        gates, durations, changes = _gate_tables(hardware, lifetimes)
        pulses = np.array(hardware.rotation_duration or [0] * qubits) / 2
        after = _transfer_matrices([change.after for change in BASIS_CHANGES])[:, None]
        needed = [[fewest_pulses(b.before @ a.after) for b in BASIS_CHANGES] for a in BASIS_CHANGES]

        self._qubits, self._has_changes = qubits, bool(changes.any())
        self._takes_time = bool(durations.any() or pulses.any())
        self._has_rotation_errors = any(hardware.rotation_error) or bool(pulses.any())
        self._gates, self._gate_durations = table(gates), table(durations)
        self._changes, self._pulses_between = (
            table(changes, torch.int64),
            table(needed, torch.int64),
        )
        self._rotations = table(_rotation_table(hardware.rotation_error, pulses, lifetimes))
        self._pulse_durations = table(pulses)
        self._rates = table([[0, 1 / t1, 1 / t2] for t1, t2 in lifetimes])
        self._relaxation_terms = table(after @ _RELAXATION_TERMS @ after.swapaxes(-1, -2))
        # Tabulate how each qubit's Pauli coefficients give the probabilities of its measured bit.
        # The probability of reading o on qubit i is entry [i, 0, o] times the coefficient of I,
        # plus entry [i, 1, o] times the coefficient of Z.
        self._readout = 0.5 * table(
            [
                [[1 + (down - up), 1 - (down - up)], [1 - (up + down), (up + down) - 1]]
                for up, down in hardware.readout_flips
            ]
        )

    def of(self, wiring: Wiring) -> CircuitNoise:
        """Return the error channels of a batch of circuits, whose gate positions are `wiring`.

        The channels do not depend on the angles of the rotations.
        """
        gates = self._gates[wiring.gates.T.contiguous()]
        if not (self._has_rotation_errors or self._takes_time):
            return CircuitNoise(gates, None, [])
        qubits = torch.stack([wiring.places // self._qubits, wiring.places % self._qubits], 2)
        changes = self._changes[wiring.gates]
        pulses = self._pulse_counts(wiring, qubits, changes)
        rotations = self._rotations[qubits, pulses, changes].flatten(1, 2)
        if not self._takes_time:
            return CircuitNoise(gates, rotations, [])

        times, waits = self._schedule(wiring, qubits, pulses * self._pulse_durations[qubits])
        decay = _relaxation(times, self._rates[qubits], self._relaxation_terms[changes])
        gates = _kron_each(decay.transpose(0, 1)) @ gates
        first = _relaxation(waits, self._rates, self._relaxation_terms[0])
        factors = [_kron_each(two) for two in first.split(2, 1)]
        return CircuitNoise(gates, rotations, factors)

    def readout(self, measured: Tensor) -> Tensor:
        """Return the matrices that turn Pauli coefficients into probabilities of measured bits.

        There is one matrix R for each of B circuits. `measured` (B, m) lists the m qubits that each
        circuit measures, and the result has the shape (B, 2^m, 2^m).

        Let x[s] be a state's coefficient of the s-th Pauli string of I and Z on the measured
        qubits. Then outcome o has the probability Σ_s x[s]·R[s, o], including readout errors.
        """
        return _kron_each(self._readout[measured])

    def _pulse_counts(self, wiring: Wiring, qubits: Tensor, changes: Tensor) -> Tensor:
        """Return the number of √X or X pulses that the device uses for each single-qubit rotation.

        The result has the shape (circuits, steps, 2), because each step rotates two qubits.

        A rotation that the circuit applies takes two pulses. An omitted rotation may still need
        pulses, because ECR and CX gates equal a CZ gate only up to a change of basis. It takes as
        many as are needed to change from the basis of the qubit's previous gate to that of its next
        gate.
        """
        present = wiring.present.view_as(qubits)
        if not self._has_changes:
            return 2 * present
        has_gate = (wiring.gates > 0).unsqueeze(2)
        latest, previous = torch.zeros_like(wiring.order), []
        for step in range(qubits.shape[1]):
            previous.append(latest.gather(1, qubits[:, step]))
            newest = torch.where(has_gate[:, step], changes[:, step], previous[-1])
            latest = latest.scatter(1, qubits[:, step], newest)
        # Each step has two positions (slots) for rotations. A slot belongs to the circuit if its
        # step has a CZ gate, or if it is in the final layer of rotations. The other slots only pad
        # the batch, and get no pulses.
        slots = torch.arange(wiring.present.shape[1], device=qubits.device).view(-1, 2)
        is_rotation = has_gate | (slots >= slots.numel() - self._qubits)
        needed = self._pulses_between[torch.stack(previous, 1), changes]
        return torch.where(present, 2, needed * is_rotation)

    def _schedule(self, wiring: Wiring, qubits: Tensor, rotations: Tensor) -> tuple[Tensor, Tensor]:
        """Schedule every gate as late as possible, and return how long the qubits decay.

        There are B circuits on q qubits, with S steps each. A step rotates two qubits, and may then
        apply a CZ gate to them. `rotations` (B, S, 2) holds the durations of the rotations.

        Returns:
            The time (B, S, 2) from the start of each CZ gate to the next operation on each of its
            qubits, and the time (B, q) for which each qubit waits before its first operation.
        """
        has_gate = (wiring.gates > 0).unsqueeze(2)
        durations = self._gate_durations[wiring.gates].unsqueeze(2)
        # Times are counted backwards from the end of the circuit.
        next_start, times = rotations.new_zeros(wiring.order.shape), []
        for step in reversed(range(qubits.shape[1])):
            deadline = next_start.gather(1, qubits[:, step])
            end = torch.where(has_gate[:, step], deadline.amax(1, keepdim=True), deadline)
            start = end + durations[:, step]
            times.append(start - deadline)
            next_start = next_start.scatter(1, qubits[:, step], start + rotations[:, step])
        return torch.stack(times[::-1], 1), next_start.amax(1, keepdim=True) - next_start


def gate_noise(hardware: Hardware, dtype: torch.dtype, device: torch.device) -> GateNoise:
    """Return the tables of the hardware's error channels.

    They are cached, so that a loss copies them to `device` only once.
    """
    # Use a copy of the hardware as the cache key, because a user may change its attributes later.
    return _cached_gate_noise(copy.copy(hardware), dtype, device)


@cached_tables(16)
def _cached_gate_noise(hardware: Hardware, dtype: torch.dtype, device: torch.device) -> GateNoise:
    return GateNoise(hardware, dtype, device)


def _kron_each(factors: Tensor) -> Tensor:
    """Return the Kronecker products (..., n^m, n^m) of m matrices each, given as (..., m, n, n)."""
    product = factors.new_ones(*factors.shape[:-3], 1, 1)
    for factor in factors.unbind(-3):
        blocks = product[..., :, None, :, None] * factor[..., None, :, None, :]
        product = blocks.flatten(-4, -3).flatten(-2)
    return product


def _relaxation(times: Tensor, rates: Tensor, terms: Tensor) -> Tensor:
    """Return the Pauli transfer matrices of thermal relaxation for the durations `times` (...).

    Each matrix is Σ_k exp(−time · rates[k]) · terms[k]. `rates` (..., 3) holds 0, 1/T1 and 1/T2,
    and `terms` (..., 3, 4, 4) holds the constant matrix that belongs to each rate.
    """
    return (torch.exp(-times.unsqueeze(-1) * rates)[..., None, None] * terms).sum(-3)


def _depolarizing_factor(
    error: float, lifetimes: Sequence[tuple[float, float]], duration: float
) -> float:
    """Return the factor 1 − λ by which a gate's depolarizing channel shrinks every Pauli but I.

    λ is chosen so that the depolarizing channel and the thermal relaxation together have the
    reported average infidelity r, which is `error`. Let r₀ be the average infidelity of the
    relaxation alone, and d the dimension of the gate's qubits. Then λ = d·(r − r₀)/(d − 1 − d·r₀).
    If r₀ ≥ r, then λ = 0.
    """
    dim, decay = 2 ** len(lifetimes), relaxation_error(lifetimes, duration)
    return 1 - dim * (error - decay) / (dim - 1 - dim * decay) if error > decay else 1.0


def _gate_tables(
    hardware: Hardware, lifetimes: Sequence[tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three tables that describe the two-qubit gate on each pair of qubits.

    The first holds the Pauli transfer matrix of a CZ gate followed by its depolarizing error. The
    second holds the gate's duration. The third holds, for each of the two qubits, the index in
    `BASIS_CHANGES` of the basis change that relates the device's native gate to a CZ gate.
    """
    qubits = hardware.qubits
    gates = np.tile(_cz_transfer_matrix(), (qubits**2, 1, 1))
    gates[0] = np.eye(16)
    durations, changes = np.zeros(qubits**2), np.zeros((qubits**2, 2), dtype=int)
    natives = hardware.native_gates or [("cz", *pair) for pair in hardware.coupling]
    times = hardware.gate_duration or itertools.repeat(0.0)
    for (name, a, b), error, time in zip(natives, hardware.gate_error, times, strict=False):
        both = [a * qubits + b, b * qubits + a]
        gates[both, 1:] *= _depolarizing_factor(error, [lifetimes[a], lifetimes[b]], time)
        durations[both] = time
        changes[both] = NATIVE_GATES[name], NATIVE_GATES[name][::-1]
    return gates, durations, changes


def _rotation_table(
    errors: Sequence[float], pulse_durations: np.ndarray, lifetimes: Sequence[tuple[float, float]]
) -> np.ndarray:
    """Return the Pauli transfer matrices of the error that follows a single-qubit rotation.

    The table is indexed by the qubit, by the number of pulses (0, 1 or 2), and by the basis change
    that makes the device's next two-qubit gate on that qubit act as a CZ gate (an index in
    `BASIS_CHANGES`).

    A full rotation consists of two √X pulses, so a single pulse has half of the rotation's error
    rate and half of its duration. During the first pulse the qubit relaxes along Z, and the second
    pulse turns that axis into the XY plane. The direction within that plane depends on the
    rotation's angles, and is averaged over.
    """
    table = np.tile(np.eye(4), (len(errors), 3, 1, 1, 1))
    for qubit, (error, time, times) in enumerate(
        zip(errors, pulse_durations, lifetimes, strict=True)
    ):
        population, coherence = (math.exp(-time / lifetime) for lifetime in times)
        last = np.tensordot([1, population, coherence], _RELAXATION_TERMS, 1)
        first = np.diag([1, *[(population + coherence) / 2] * 2, coherence])
        for pulses, relaxation in ((1, last), (2, last @ first)):
            factor = _depolarizing_factor(error * pulses / 2, [times], pulses * time)
            table[qubit, pulses] = relaxation * [1, factor, factor, factor]
    before = _transfer_matrices([change.before for change in BASIS_CHANGES])
    return before.swapaxes(-1, -2) @ table @ before


def _transfer_matrices(cliffords: Sequence[np.ndarray]) -> np.ndarray:
    unitaries = torch.tensor(np.array(cliffords), dtype=torch.complex128, device="cpu")
    return np.round(transfer_matrices(unitaries).tolist())


@functools.cache
def _cz_transfer_matrix() -> np.ndarray:
    gate = torch.tensor(CZ_SIGNS, dtype=torch.complex128, device="cpu").diag()
    return np.round(as_channel(gate[None]).ptm().tolist())
