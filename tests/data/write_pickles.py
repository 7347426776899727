"""Record what programs and pickles of one release depend on: `python write_pickles.py FOLDER`.

Run this once with each release, and keep the folder beside this script. It gets two files:

- `objects.pickle.gz` has a pickle of each kind of object, with numbers that the object gave.
- `imports.txt` has each module and name from which a public object or a torch module is imported.

The script must run on every release, so it skips whatever a release does not have.
"""

import gzip
import importlib
import inspect
import pickle
import pkgutil
import sys
from pathlib import Path

import numpy as np
import torch

import torchqec as tq

X, Z, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.array([[0, 1], [0, 0]])
DEVICE = {"t1": [1.0, 2.0], "t2": [1.0, 1.0], "zz": {(0, 1): 0.3}, "unit": "s"}
QUICK = {"starts": 1, "seed": 0}
noise, constraints = tq.noise, getattr(tq, "constraints", None)


def trainable(value):
    return torch.nn.Parameter(torch.as_tensor(np.asarray(value)).clone())


def damping(qubits=1, **options):
    qubit = noise.amplitude_damping(0.25)
    return qubit if qubits == 1 else qubit.on_each(qubits, **options)


def code_for(channel):
    """Return an isometry that does not depend on any release's random numbers."""
    entries = np.random.default_rng(0).normal(size=(channel.dim_in, 2, 2)) @ [1, 1j]
    return torch.tensor(np.linalg.qr(entries)[0])


def used(thing):
    """Return `thing` after one use, which fills its caches."""
    observe(thing)
    return thing


def pauli_lindblad(qubits):
    from qiskit.quantum_info import PauliLindbladMap

    terms = [(letter, [k], 0.01) for k in range(qubits) for letter in "XZ"]
    return tq.as_channel(PauliLindbladMap.from_sparse_list(terms, qubits))


def counts():
    return tq.tomography.simulate(damping(), tq.tomography.settings(1), seed=0)


def hardware():
    return tq.Hardware(3, coupling="line", gate_error=0.01, rotation_error=1e-3, readout_error=0.02)


def with_constraint(constraint):
    tq.Code.random(8, 2, seed=0, constraints=[constraint])
    return constraint


def optimizer():
    code, loss = tq.Code(code_for(damping(3))), tq.PetzLoss(damping(3))
    descent = tq.optim.LBFGS(code.parameters())

    def closure():
        (value := loss(code)).backward()
        return value

    descent.step(closure)
    return descent


OBJECTS = {
    "damping": damping,
    "warm damping": lambda: noise.generalized_amplitude_damping(0.2, 0.1),
    "relaxation": lambda: noise.thermal_relaxation(4, 3, 1),
    "erasure": lambda: noise.erasure(0.1).on_one_of(2),
    "leakage": lambda: noise.leakage(0.1, 0.05),
    "depolarizing": lambda: noise.depolarizing(0.1).on_one_of(2),
    "pauli": lambda: noise.pauli({"II": trainable(0.9), "XY": 0.1}),
    "pauli errors": lambda: noise.pauli_errors(2, 1),
    "pauli lindblad": lambda: pauli_lindblad(2),
    "wide pauli lindblad": lambda: pauli_lindblad(7),
    "photon loss": lambda: noise.photon_loss(0.1, 9),
    "two modes": lambda: noise.photon_loss(0.1, 3).on_each(2),
    "thermal loss": lambda: used(noise.thermal_loss(0.1, 0.2, 4)),
    "cavity": lambda: noise.photon_dephasing(0.1, 4).then(noise.photon_loss(0.1, 4)).repeat(2),
    "dephasing": lambda: noise.dephasing([[1, 0.9], [0.9, 1]]),
    "trainable dephasing": lambda: noise.dephasing(trainable([[1, 0.9], [0.9, 1]])),
    "idle qubits": lambda: noise.from_calibration(DEVICE, None, 0.2),
    "spin bath": lambda: noise.SpinBath.random(3 / 2, 3, seed=0),
    "trainable spin bath": lambda: noise.SpinBath.random(1, 2, seed=0).channel(trainable(1e-7)),
    "kraus": lambda: tq.as_channel(damping(2).kraus()),
    "trainable kraus": lambda: tq.as_channel([trainable(k) for k in damping().kraus()]),
    "trainable choi": lambda: tq.Channel.from_choi(trainable(damping().choi())),
    "repaired": lambda: tq.Channel.from_ptm(trainable(damping().ptm()), repair=True),
    "lindblad": lambda: tq.Channel.from_lindblad(Z, [LOWER], trainable(0.1)),
    "symmetric damping": lambda: used(damping(3, symmetric=True)),
    "symmetric": lambda: used(noise.depolarizing(0.1).on_each(3, symmetric=True)),
    "embedded": lambda: damping().at(1, (2, 2)).then(damping(2)),
    "long chain": lambda: _chain(noise.bit_flip(0.001), 101),
    "mixture": lambda: tq.mixture([damping(), noise.erasure(0.1)], trainable([0.3, 0.7])),
    "petz loss": lambda: used(tq.PetzLoss(damping(3), l1=0.1)),
    "large petz loss": lambda: used(tq.PetzLoss(damping(6))),
    "recovery loss": lambda: used(tq.RecoveryLoss(damping(3))),
    "code": lambda: tq.Code(code_for(damping(3))),
    "code from kets": lambda: tq.Code.from_kets("|00>", "|12>", dims=(2, 3)),
    "dicke code": lambda: tq.Code(np.eye(4, 2), dicke=True),
    "stabilizer code": tq.codes.five_qubit,
    "binomial code": tq.codes.binomial,
    "recovery": lambda: tq.Recovery.petz(damping(3), code_for(damping(3))),
    "block recovery": lambda: tq.Recovery.petz(damping(3, symmetric=True), np.eye(4, 2)),
    "recovery result": lambda: tq.optimize_recovery(damping(4), tq.codes.leung()),
    "result": lambda: tq.find_code(damping(3), **QUICK),
    "symmetric result": lambda: tq.find_code(damping(4, symmetric=True), **QUICK),
    "bosonic result": lambda: tq.find_code(
        noise.photon_loss(0.1, 10), constraints=[constraints.mean_photons(1)], **QUICK
    ),
    "sweep": lambda: tq.sweep(lambda p: noise.bit_flip(p).on_each(2), [0.1, 0.2], **QUICK),
    "sdp result": lambda: tq.baselines.sdp_recovery(damping(), np.eye(2)),
    "counts": counts,
    "fit": lambda: tq.tomography.fit(counts(), 2, seed=0),
    "bootstrap": lambda: _bootstrap(tq.tomography.fit(counts(), 2, seed=0)),
    "manifold": tq.ComplexStiefel,
    "optimizer": optimizer,
    "error": lambda: tq.InvalidChannelError("a message"),
    "real": lambda: with_constraint(constraints.real()),
    "cyclic": lambda: with_constraint(constraints.cyclic()),
    "symmetry": lambda: with_constraint(constraints.symmetry([X, X, X], X)),
    "within": lambda: with_constraint(constraints.within(np.eye(8, 4))),
    "lowest levels": lambda: with_constraint(constraints.lowest_levels(2)),
    "total photons": lambda: with_constraint(constraints.total_photons(1)),
    "mean photons": lambda: with_constraint(constraints.mean_photons(1.2)),
    "at most": lambda: with_constraint(constraints.at_most(np.diag(np.arange(8.0)), 3)),
    "constrained code": lambda: tq.Code.random(8, 2, seed=0, constraints=[constraints.cyclic()]),
    "real code": lambda: tq.Code.random(8, 2, seed=0, constraints=[constraints.real()]),
    "subspace code": lambda: tq.Code.random(
        8, 2, seed=0, constraints=[constraints.total_photons(1)]
    ),
    "covariance": lambda: noise.bit_flip(0.1).phase_covariance(),
    "hardware": hardware,
    "circuit": lambda: tq.Circuit(3, [(0, 1), (1, 2)], seed=0),
    "circuit loss": lambda: used(tq.CircuitLoss(damping(3), hardware())),
    "circuit result": lambda: used(
        tq.find_circuit(noise.bit_flip(0.1).on_each(3), hardware=hardware(), max_gates=2, seed=0)
    ),
    "fidelity estimate": lambda: tq.interop.FidelityEstimate(0.9, 0.01),
    "oscillator code": lambda: tq.Code(np.eye(4, 2), dims=[tq.Oscillator(4)]),
    "spin code": lambda: tq.Code(np.eye(4, 2), dims=[tq.Spin(3 / 2)]),
    "post-selected result": lambda: _if_offered(tq.find_code, damping(2), acceptance=0.9, **QUICK),
    "timed hardware": lambda: _if_offered(
        tq.Hardware, 3, gate_duration=1e-7, rotation_duration=1e-8, t1=1e-4, t2=1e-4
    ),
}


def _if_offered(function, *arguments, **options):
    """Call `function`. Raise `AttributeError` if this release lacks one of the options."""
    if missing := options.keys() - inspect.signature(function).parameters.keys():
        raise AttributeError(f"no option {missing}")
    return function(*arguments, **options)


def _chain(step, length):
    channel = step
    for _ in range(length):
        channel = channel.then(step)
    return channel


def _bootstrap(fit):
    return tq.bootstrap(fit, tq.find_code(fit.channel, **QUICK), samples=10, seed=0)


def observe(thing):
    """Use an object in its usual way, and return the resulting numbers as a list."""

    def is_a(name):
        return isinstance(thing, getattr(tq, name, ()))

    if is_a("Channel"):
        return [tq.petz_fidelity(thing, code_for(thing)).item(), thing.dim_out]
    if is_a("PetzLoss"):
        return [thing(tq.codes.repetition(len(thing.noise.dims_in))).item()]
    if is_a("RecoveryLoss"):
        code = code_for(thing.noise)
        return [thing(code, tq.Recovery.petz(thing.noise, code)).item()]
    if is_a("Code"):
        return [*thing.projector().diagonal().real.tolist(), *thing.dims]
    if is_a("Recovery"):
        return thing.kraus().abs().square().sum(0).flatten().tolist()
    if is_a("Circuit"):
        return thing.unitary()[0].abs().tolist()
    if is_a("CircuitLoss"):
        turns = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
        circuits = [tq.Circuit(3, [(0, 1)], seed=0) for _ in range(2)]
        for circuit in circuits:
            circuit.rotations.data[...] = torch.tensor(turns)
        return [thing(*circuits).item()]
    if is_a("Hardware"):
        return observe(tq.CircuitLoss(damping(3), thing.scaled(2)))
    if is_a("CircuitResult"):
        logical = thing.logical_channel(noise.bit_flip(0.1).on_each(3))
        return [*observe(logical), *observe(thing.code), *observe(thing.recovery), len(thing.front)]
    if isinstance(thing, list):
        return [number for part in thing for number in observe(part)]
    if isinstance(thing, noise.SpinBath):
        return observe(thing.channel(1e-7))
    if isinstance(thing, tq.tomography.Counts):
        return [thing.qubits, *thing.table.flatten().tolist()]
    if isinstance(thing, torch.optim.Optimizer):
        return thing.param_groups[0]["params"][0].abs().flatten().tolist()
    if type(thing).__module__.startswith("torchqec.constraints"):
        result = tq.find_code(damping(3), constraints=[thing], time_limit=0, **QUICK)
        return [len(result.constraints)]
    parts = [getattr(thing, name, None) for name in ("code", "recovery", "channel")]
    values = [getattr(thing, name, None) for name in ("fidelity", "baseline", "error", "real")]
    numbers = [float(value) for value in values if isinstance(value, int | float)]
    return numbers + observe([part for part in parts if part is not None])


def exported(module):
    """Yield (module, name, object) for the public API of `module` and of its public submodules."""
    for name in module.__all__:
        thing = getattr(module, name)
        yield module.__name__, name, thing
        if inspect.ismodule(thing):
            yield from exported(thing)


def imports():
    """Return the lines of `imports.txt`."""
    public = list(exported(tq))
    lines = {f"{module} {name}" for module, name, _ in public} | {"torchqec.cli main"}
    for found in pkgutil.walk_packages(tq.__path__, "torchqec."):
        if found.name.endswith("__main__"):
            continue
        module = importlib.import_module(found.name)
        is_internal = found.name.startswith("torchqec.search.")  # No user can pickle its modules.
        for name, thing in vars(module).items():
            is_own = getattr(thing, "__module__", None) == found.name
            is_public = any(thing is other for _, _, other in public)
            is_module = inspect.isclass(thing) and issubclass(thing, torch.nn.Module)
            is_module = is_module and not is_internal
            if (is_own or name in getattr(module, "__all__", ())) and (is_public or is_module):
                lines.add(f"{found.name} {name}")
    return sorted(lines)


def write(folder):
    recorded = {}
    for name, make in OBJECTS.items():
        try:
            thing = make()
        except (AttributeError, tq.InvalidChannelError) as error:
            print(f"skipped {name}: {error}")
        else:
            recorded[name] = pickle.dumps(thing), observe(thing)
    folder.mkdir()
    (folder / "objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(recorded), mtime=0))
    (folder / "imports.txt").write_text("\n".join(imports()) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
