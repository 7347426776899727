"""The search for a short exact encoder of a given code."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchqec._runner import Budget, distributed, running
from torchqec._utils import linalg
from torchqec._utils.errors import TooLargeError, TorchQECError
from torchqec._utils.precision import full_precision
from torchqec.circuits.batch import Layouts
from torchqec.circuits.layout import Layout
from torchqec.circuits.search.descents import Descents
from torchqec.circuits.search.encoders import EncoderEvolution
from torchqec.circuits.search.mutations import Mutator
from torchqec.circuits.search.objectives import distance_from
from torchqec.circuits.search.population import by_infidelity
from torchqec.circuits.search.rounds import CircuitStage, Rounds
from torchqec.circuits.search.schedule import CircuitSchedule
from torchqec.circuits.shorten.clifford import clifford_layout, stabilizer_group
from torchqec.circuits.shorten.exact import isometry_of, made_exact
from torchqec.circuits.simulation.steps import MOST_QUBITS

_STAGE = CircuitStage.SHORTENING
# For a code that is not a stabilizer code, a short encoder is searched for only if a generic
# isometry of the same size needs at most this many CZ gates. That allows one logical qubit in six
# physical qubits, or two in five.
_MOST_GENERIC_GATES = 64


def shortest_encoder(isometry: Tensor, schedule: CircuitSchedule | None = None) -> Layout:
    """Return a short circuit for an isometry (2^q, 2^k) from k logical qubits to q qubits.

    The logical state enters on the first k qubits.
    """
    qubits = len(isometry).bit_length() - 1
    if qubits > MOST_QUBITS:
        raise _too_large(isometry)
    schedule = schedule or CircuitSchedule.for_size(qubits, logical=1)
    with (
        torch.no_grad(),
        full_precision(),
        distributed.alone(),
        running(isometry.device, progress=False) as runner,
    ):
        descents = Descents(Rounds(runner, seed=0), schedule, isometry.real.new_empty(0))
        found = _shortest(isometry, descents)
    if runner.stop.reason:
        raise KeyboardInterrupt
    if found is None:
        raise TorchQECError("no exact short encoder was found; leave out shorten=True")
    return found


def generic_gates(qubits: int, logical: int) -> int:
    """Return the fewest gates that give a circuit as many parameters as an isometry has.

    The isometry maps `logical` qubits into `qubits` qubits. Each CZ gate, with the rotations before
    it, adds four real parameters.
    """
    parameters = 2 ** (qubits + logical + 1) - 4**logical - 1
    return max(0, math.ceil((parameters - 3 * logical - 2 * (qubits - logical)) / 4))


def _shortest(target: Tensor, descents: Descents) -> Layout | None:
    """Return an exact encoder circuit for the isometry `target`, or None if none is found.

    A stabilizer code gets a Clifford circuit. For any other code, the rotations of random circuits
    are fitted to the isometry.
    """
    qubits, logical = (size.bit_length() - 1 for size in target.shape)
    mutator = Mutator(qubits, list(itertools.combinations(range(qubits), 2)), seed=0)
    if logical < qubits and (group := stabilizer_group(target.numpy())) is not None:
        clifford = clifford_layout(group, logical, mutator.random, descents.schedule)
        if clifford and (completed := _completed(clifford, target, descents)):
            return completed
    if generic_gates(qubits, logical) > _MOST_GENERIC_GATES:
        raise _too_large(target)
    return _structured(target, descents, mutator) or _generic(target, descents, mutator)


def _completed(layout: Layout, target: Tensor, descents: Descents) -> Layout | None:
    """Extend a circuit that prepares the code's subspace, so that it prepares its codewords.

    Two things go in front of the circuit: rotations that prepare each ancilla, and a circuit on the
    logical qubits that sets the logical basis.
    """
    qubits, logical = layout.qubits, len(layout.logical)
    whole = isometry_of(layout._replace(logical=tuple(range(qubits))), qubits)
    before = (whole.mH @ target).view(*[2] * qubits, -1)
    by_qubit = (before.movedim(q, 0).flatten(1) for q in range(qubits))
    states = [linalg.svd(rows, full_matrices=True)[0] for rows in by_qubit]
    layout = layout.after(Layout((), torch.stack(states).numpy(), ()))
    basis = isometry_of(layout, logical).mH @ target
    if not logical:
        return made_exact(layout, target, descents.schedule)
    first = _shortest(basis, descents) if logical > 1 else Layout((), basis[None].numpy(), ())
    return first and made_exact(layout.after(first), target, descents.schedule)


def _generic(target: Tensor, descents: Descents, mutator: Mutator) -> Layout | None:
    """Fit random circuits to the target isometry, and return the first exact fit.

    Let n be the fewest gates that give a circuit as many parameters as the isometry has. Circuits
    with n, n + 1, n + 2, n + 4, … gates are tried. Almost any circuit whose gates are spread evenly
    over the qubits can be fitted once it has a few parameters to spare. L-BFGS brings the rotations
    close to a solution. Gauss–Newton steps, which converge much faster from there, then make the
    fit exact.
    """
    logical, schedule = tuple(range(target.shape[1].bit_length() - 1)), descents.schedule
    fewest = generic_gates(mutator.qubits, len(logical))
    objective = distance_from(target, descents.like)
    approach = Budget(2 * schedule.refinement_steps, schedule.same)
    spares = [2**k // 2 for k in range(fewest.bit_length() + schedule.alternatives)]
    for spare in sorted(spares * schedule.alternatives):
        starts: list[Layouts] = [
            (mutator.mixing(fewest + spare, logical),) for _ in range(schedule.elite)
        ]
        found = by_infidelity(descents.run(_STAGE, objective, starts, approach))
        nearest = (candidate.layouts[0] for candidate in found[: schedule.alternatives])
        if exact := _first_exact(nearest, target, schedule):
            return exact
    return None


def _structured(target: Tensor, descents: Descents, mutator: Mutator) -> Layout | None:
    """Search for an exact encoder of `target` with no more gates than a generic isometry needs.

    The result is None if the evolutionary search finds none. It tries about two gates for each
    qubit at most, because beyond that there are too many circuits to find a special one by chance.

    A code from a numerical search often has a symmetry that holds only to about 1e-7. Many circuits
    then reach an infidelity of zero up to rounding errors, but only some of them can also reproduce
    that small asymmetry. So the population keeps more equally good circuits than usual, and the
    search is repeated if none of its shortest circuits can be made exact.
    """
    logical, schedule = target.shape[1].bit_length() - 1, descents.schedule
    varied = replace(descents, schedule=replace(schedule, alternatives=schedule.elite))
    sizes = mutator.qubits, mutator.coupling, logical
    objective = distance_from(target, descents.like)
    evolution = EncoderEvolution(_STAGE, varied, objective, *sizes, fixed_inputs=True)
    best, most = None, generic_gates(mutator.qubits, logical)
    for _ in range(schedule.alternatives):
        leaders = evolution.run(min(most, 2 * mutator.qubits)).leaders(most, schedule.elite)
        near = (c.layouts[0] for c in leaders if c.infidelity <= schedule.same)
        if exact := _first_exact(near, target, schedule):
            best, most = exact, len(exact.pairs) - 1
        if not any(c.gates <= most and c.infidelity <= schedule.tolerance for c in leaders):
            break
    return best


def _first_exact(
    layouts: Iterable[Layout], target: Tensor, schedule: CircuitSchedule
) -> Layout | None:
    """Return the first circuit whose rotations can be adjusted to give the isometry `target`.

    The adjusted circuit is returned, or None if this fails for all of them.
    """
    return next(filter(None, (made_exact(layout, target, schedule) for layout in layouts)), None)


def _too_large(isometry: Tensor) -> TooLargeError:
    qubits, logical = np.log2(isometry.shape).astype(int)
    return TooLargeError(
        f"an encoder of {logical} into {qubits} qubits is too large to shorten: a stabilizer code "
        f"may have {MOST_QUBITS} qubits, and any other code 7 physical and logical qubits "
        "together; leave out shorten=True"
    )
