"""The quality and the time of the searches for circuits, compared with Qiskit's and BQSKit's."""

import importlib.util
import signal
import statistics
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import torchqec as tq
from benchmarks.measure import header, row, seconds, selected, timed
from torchqec import codes, interop, noise

#: A seed counts as reaching a goal if its fidelity is at most this far below the goal.
SLACK = 5e-4


class Search(NamedTuple):
    """The arguments of one call of `find_circuit`, and the fidelity that it should reach."""

    make_noise: Callable[[], tq.Channel]
    max_gates: int
    #: The best fidelity that is known. With None, the best of all seeds is used.
    goal: float | None = None
    decoder: str = "measure"
    hardware: tq.Hardware | None = None


def _flips() -> tq.Channel:
    return noise.bit_flip(0.1).on_each(3)


def _damping() -> tq.Channel:
    return noise.amplitude_damping(0.25).on_each(4)


def _uneven() -> tq.Channel:
    return tq.tensor(*map(noise.amplitude_damping, (0.16, 0.2, 0.24, 0.28)))


def _thermal() -> tq.Channel:
    return noise.thermal_relaxation(1, 1.6, 0.15).on_each(4)


def _biased() -> tq.Channel:
    return noise.pauli({"I": 0.88, "X": 0.01, "Y": 0.01, "Z": 0.1}).on_each(4)


_LINE = tq.Hardware(4, coupling="line", gate_error=3e-3, readout_error=1e-2)
SEARCHES = {
    "bit flip 0.1 on 3": Search(_flips, 4, 0.972),
    "bit flip 0.1 on 3, unitary decoder": Search(_flips, 7, 0.972, "unitary"),
    "depolarizing 0.03 on 5": Search(lambda: noise.depolarizing(0.03).on_each(5), 12, 0.991586),
    "damping 0.25 on 4, at most 8": Search(_damping, 8, 0.918628),
    "damping 0.25 on 4, at most 9": Search(_damping, 9, 0.919623),
    "damping 0.25 on 4, unitary decoder": Search(_damping, 9, 0.90508, "unitary"),
    "damping 0.25 on a noisy line, at most 8": Search(_damping, 8, 0.890201, hardware=_LINE),
    "damping 0.25 on a noisy line, at most 10": Search(_damping, 10, 0.893531, hardware=_LINE),
    "uneven damping on 4": Search(_uneven, 8),
    "thermal relaxation on 4": Search(_thermal, 8),
    "biased Pauli noise on 4": Search(_biased, 8),
}


def _find(search: Search, seed: int, device: str) -> tuple[float, tq.CircuitResult]:
    options = {name: getattr(search, name) for name in ("max_gates", "decoder", "hardware")}
    return timed(tq.find_circuit, search.make_noise(), seed=seed, device=device, **options)


def searches(options: Namespace) -> None:
    """Print how many seeds of a default search reach the goal, and how long they take."""
    titles = "gates", "goal", "best found", "worst found", "seeds that reach it", "time"
    header("search", "unencoded qubit", *titles)
    for name in selected(list(SEARCHES), options.only):
        search, seeds = SEARCHES[name], range(options.seed, options.seed + (options.repeats or 5))
        times, results = zip(*(_find(search, s, options.device) for s in seeds), strict=True)
        found = [result.fidelity for result in results]
        best = results[np.argmax(found)]
        reached = sum(value >= (search.goal or max(found)) - SLACK for value in found)
        row(
            name,
            f"{best.baseline:.6f}",
            f"{best.encoder.gates} + {best.decoder.gates}",
            *(f"{value:.6f}" if value else "" for value in (search.goal, max(found), min(found))),
            f"{reached} of {len(found)}",
            seconds(statistics.median(times)),
        )


def placements(options: Namespace) -> None:
    """Print what `find_placement` predicts on three fake backends, beside Aer's simulation."""
    from qiskit_ibm_runtime import fake_provider

    from benchmarks.devices import aer_estimate

    titles = "qubits", "gates", "predicted", "Aer", "acceptance", "best unencoded qubit", "time"
    header("device", *titles)
    cases = {
        f"{n}, {t} µs": (n, t * 1e-6) for n in ("Kingston", "Torino", "Fez") for t in (5, 20, 50)
    }
    for title in selected(list(cases), options.only):
        name, idle = cases[title]
        backend = getattr(fake_provider, f"Fake{name}")()
        settings = {"acceptance": 0.7, "zz": False, "seed": options.seed, "device": options.device}
        spent, result = timed(tq.find_placement, backend, idle, **settings)
        simulated = aer_estimate(result, backend, idle)
        values = result.fidelity, simulated.fidelity, simulated.acceptance, result.baseline
        row(
            title,
            ", ".join(map(str, result.hardware.device_qubits)),
            f"{result.encoder.gates} + {result.decoder.gates}",
            *(f"{value:.4f}" for value in values),
            seconds(spent),
        )


_HAMMING = ["IIIXXXX", "IXXIIXX", "XIXIXIX"]
#: Each code, with the stabilizers of its first codeword if that is a stabilizer state.
CODES: dict[str, tuple[Callable[[], tq.Code], list[str] | None]] = {
    "Leung": (codes.leung, ["ZZII", "IIZZ", "XXXX", "ZIZI"]),
    "five-qubit": (codes.five_qubit, ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ", "ZZZZZ"]),
    "Steane": (codes.steane, [*_HAMMING, *(s.replace("X", "Z") for s in _HAMMING), "Z" * 7]),
    "best for damping 0.25 on 4": (lambda: tq.find_code(_damping(), seed=0).code, None),
}


def _optimized(circuit: Any) -> int:
    from qiskit import transpile

    options = {"basis_gates": ["u", "cx"], "optimization_level": 3, "seed_transpiler": 0}
    return transpile(circuit, **options).count_ops().get("cx", 0)


def _ours(code: tq.Code) -> int:
    return interop.two_qubit_gates(interop.encoder_circuit(code, shorten=True))


def _qiskit_isometry(code: tq.Code) -> int:
    return _optimized(interop.encoder_circuit(code))


def _qiskit_clifford(stabilizers: list[str]) -> int:
    """Return the gates of the better of Qiskit's two methods for preparing the first codeword.

    A Clifford circuit that prepares that codeword is also an encoder of the code.
    """
    from qiskit.quantum_info import Clifford
    from qiskit.synthesis import synth_circuit_from_stabilizers

    circuit = synth_circuit_from_stabilizers(stabilizers)
    return min(_optimized(circuit), _optimized(Clifford(circuit).to_circuit()))


def _bqskit(code: tq.Code, limit: float) -> str:
    """Return BQSKit's gates and time, with default settings. Starting its worker is not timed."""
    if importlib.util.find_spec("bqskit") is None:
        return "not installed"
    import bqskit
    from bqskit.compiler import Compiler
    from bqskit.qis.state import StateSystem, StateVector

    def give_up(*_: object) -> None:
        raise TimeoutError

    words = code.isometry.detach().numpy().T
    inputs = np.eye(words.shape[1])[:: words.shape[1] // 2]
    pairs = zip(inputs, words, strict=True)
    system = StateSystem({StateVector(start): StateVector(word) for start, word in pairs})
    signal.signal(signal.SIGALRM, give_up)
    with Compiler(num_workers=1) as compiler:
        options = {"max_synthesis_size": len(code.dims), "compiler": compiler, "seed": 0}
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            spent, circuit = timed(bqskit.compile, system, **options)
        except RuntimeError as error:
            if not isinstance(error.__cause__, TimeoutError):
                raise
            return f"none in {seconds(limit)}"
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    return f"{sum(step.num_qudits == 2 for step in circuit)} in {seconds(spent)}"


def _cell(count: Callable[[Any], int], given: Any) -> str:
    spent, gates = timed(count, given)
    return f"{gates} in {seconds(spent)}"


def encoders(options: Namespace) -> None:
    """Print the two-qubit gates of an exact encoder for each code, and the time to find it."""
    # The first calls import modules, which should not count towards the time of any row.
    for count in _ours, _qiskit_isometry:
        count(codes.repetition(2))
    header("encoder", "shortened", "Qiskit, isometry", "Qiskit, Clifford", "BQSKit")
    for name in selected(list(CODES), options.only):
        make_code, stabilizers = CODES[name]
        code = make_code()
        row(
            name,
            _cell(_ours, code),
            _cell(_qiskit_isometry, code),
            _cell(_qiskit_clifford, stabilizers) if stabilizers else "",
            _bqskit(code, options.time_limit),
        )


def syntheses(options: Namespace) -> None:
    """Print the gates that Qiskit needs for the ideal code's encoder and recovery."""
    header("ideal code", "fidelity with perfect gates", "gates", "time")

    def synthesized(channel: tq.Channel) -> tuple[float, int, int]:
        ideal = tq.find_code(channel, seed=options.seed)
        recovery = _optimized(interop.recovery_circuit(ideal.recovery))
        return ideal.fidelity, _qiskit_isometry(ideal.code), recovery

    synthesized(noise.bit_flip(0.1).on_each(2))
    for name in "bit flip 0.1 on 3", "damping 0.25 on 4, at most 8", "depolarizing 0.03 on 5":
        spent, (fidelity, encoder, recovery) = timed(synthesized, SEARCHES[name].make_noise())
        row(name.partition(",")[0], f"{fidelity:.6f}", f"{encoder} + {recovery}", seconds(spent))
