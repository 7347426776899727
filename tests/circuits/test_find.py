import dataclasses
import itertools
import math
import shutil
import signal

import literal_circuits
import numpy as np
import pytest
import quick_circuits
import torch

import torchqec as tq
from torchqec._runner import Runner
from torchqec.circuits.layout import Layout
from torchqec.circuits.search.descents import Descents
from torchqec.circuits.search.finish import Finish
from torchqec.circuits.search.pairs import PairEvolution
from torchqec.circuits.search.problem import CircuitProblem, Scoring
from torchqec.circuits.search.rounds import Rounds
from torchqec.circuits.search.schedule import CircuitSchedule
from torchqec.circuits.simulation.fidelity import Simulator

PHASE_FLIPS = tq.noise.phase_flip(0.1).on_each(3)
QUICK = quick_circuits.schedule()
CORRELATED = tq.noise.pauli({"II": 0.7, "ZZ": 0.2, "XI": 0.1})


def line(error):
    return tq.Hardware(
        3, coupling="line", gate_error=error, rotation_error=error / 10, readout_error=error
    )


def test_where_no_circuit_helps_the_unencoded_qubit_comes_back_with_the_factor(saved):
    result = tq.find_circuit(
        PHASE_FLIPS, hardware=line(0.05), max_gates=4, init=saved, seed=0, _schedule=QUICK
    )
    assert (result.gates, result.beats_baseline, result.converged) == (0, False, True)
    assert (result.fidelity, result.ideal) == pytest.approx((0.9, 0.972), abs=1e-9)
    assert not tq.interop.to_qiskit(result.encoder).data
    assert [member.gates for member in result.front] == [0, 1, 2, 3, 4]
    for member in (result, *result.front[3:]):
        assert literal_circuits.fidelity(PHASE_FLIPS, member) == pytest.approx(
            member.fidelity, abs=1e-12
        )

    nearest = result.front[4]
    assert 0.1 < nearest.break_even == result.break_even < 1
    better = line(0.05 * result.break_even)
    tie = literal_circuits.best_fidelity(
        PHASE_FLIPS, better, nearest.encoder, nearest.decoder, True
    )
    assert tie == pytest.approx(0.9, abs=1e-7)
    assert "do not encode" in str(result)
    assert f"must fall by a factor of {1 / result.break_even:.3g}" in str(result)


def test_a_unitary_decoder_is_found_and_the_shorter_of_equal_pairs_wins():
    schedule = quick_circuits.schedule(steps=40)
    result = tq.find_circuit(CORRELATED, decoder="unitary", max_gates=4, seed=0, _schedule=schedule)
    assert result.fidelity == pytest.approx(1, abs=1e-6)
    assert (result.gates, result.measured, result.corrections.shape) == (1, (), (1, 2, 2))
    assert (result.break_even, result.figures()["break_even"]) == (math.inf, None)
    assert literal_circuits.fidelity(CORRELATED, result) == pytest.approx(
        result.fidelity, abs=1e-12
    )
    assert tq.fidelity(CORRELATED, result.code, result.recovery).item() == pytest.approx(
        result.fidelity
    )


def test_two_logical_qubits_beside_a_flag():
    noise = tq.noise.pauli({"III": 0.6, "XZX": 0.4})
    schedule = quick_circuits.schedule(generations=2, steps=12)
    result = tq.find_circuit(noise, 4, max_gates=1, seed=0, _schedule=schedule)
    assert result.corrections.shape == (2, 4, 4)
    assert result.fidelity == pytest.approx(1, abs=1e-4)
    assert literal_circuits.fidelity(noise, result) == pytest.approx(result.fidelity, abs=1e-12)
    assert tq.fidelity(noise, result.code, result.recovery).item() == pytest.approx(result.fidelity)


def test_with_perfect_gates_the_fidelity_never_falls_along_the_front():
    result = tq.find_circuit(
        tq.noise.amplitude_damping(0.2).on_each(3), max_gates=3, seed=0, _schedule=QUICK
    )
    assert [member.gates for member in result.front] == [0, 1, 2, 3]
    fidelities = [result.baseline] + [member.fidelity for member in result.front]
    assert all(later >= earlier - 1e-7 for earlier, later in itertools.pairwise(fidelities))


def test_post_selection_finds_the_dual_rail_code():
    # The code |01⟩, |10⟩ detects every decay, so it keeps 1 − γ of the shots with no error at all.
    noise, schedule = tq.noise.amplitude_damping(0.2).on_each(2), quick_circuits.schedule(steps=30)
    result = tq.find_circuit(noise, max_gates=2, acceptance=0.75, seed=0, _schedule=schedule)
    assert result.fidelity == pytest.approx(1, abs=1e-6)
    assert 0.75 <= result.acceptance <= 0.8 + 1e-3
    assert (result.gates, result.accepted) == (2, (True, False))
    assert result.baseline == pytest.approx((1 + 0.8**0.5) ** 2 / 4)


def test_an_acceptance_that_costs_fidelity_is_just_met():
    noise, schedule = tq.noise.amplitude_damping(0.25).on_each(2), quick_circuits.schedule(steps=40)
    result = tq.find_circuit(noise, max_gates=2, acceptance=0.9, seed=0, _schedule=schedule)
    assert 0.9 - 1e-9 <= result.acceptance < 0.901
    assert result.baseline < result.fidelity <= result.ideal
    conditional = tq.fidelity(noise, result.code, result.recovery).item()
    assert conditional == pytest.approx(result.fidelity, abs=1e-9)


def test_the_schedule_has_few_numbers_and_gives_four_qubits_the_most_work():
    assert len(dataclasses.fields(CircuitSchedule)) <= 25
    work = [
        (s.generations * s.children) for s in (CircuitSchedule.for_size(q, 1) for q in range(2, 7))
    ]
    assert work[0] < work[1] < work[2] > work[3] > work[4]


def test_a_checkpoint_of_the_last_release_gives_its_seed(tmp_path, saved_file):
    path = shutil.copy(saved_file.with_name("circuits-checkpoint-v2.npz"), tmp_path)
    options = {"hardware": tq.Hardware(2, gate_error=0.01), "init": tq.codes.repetition(2)}
    result = tq.find_circuit(CORRELATED, max_gates=0, checkpoint=path, time_limit=0, **options)
    assert result.seed == 7


def test_a_change_of_the_logical_basis_costs_no_rotations():
    # Each qubit has a Hadamard before and after the noise. The logical qubit has two needless ones.
    h, one = np.array([[1, 1], [1, -1]]) / 2**0.5, np.eye(2)
    encoder = Layout(((1, 0), (1, 2)), np.array([h, h, one, h, one, h, one], complex), (1,))
    problem = CircuitProblem(
        PHASE_FLIPS, line(1e-3), 1, "measure", None, 4, 0.1, torch.device("cpu")
    )
    descents = Descents(Rounds(Runner(torch.device("cpu")), 0), CircuitSchedule(), problem.double)
    finish = Finish(problem, descents)
    start = finish._evaluated([(encoder, encoder.inverse())])
    (pruned,) = finish._pruned(start, Scoring())
    assert [len(part.rotations) - len(part.omitted) for part in pruned.layouts] == [3, 3]
    assert pruned.infidelity < start[0].infidelity < 0.04


def test_an_earlier_result_is_never_lost(saved):
    result = tq.find_circuit(PHASE_FLIPS, hardware=saved.hardware, init=saved, time_limit=0)
    assert result.fidelity >= saved.fidelity - 1e-12
    assert not result.converged
    assert "stopped" in str(result)


def test_an_earlier_result_whose_gates_cancel_is_not_lost(saved):
    encoder = saved.encoder._layout()
    padded = encoder.after(Layout.plain(3, encoder.logical, ((0, 1), (0, 1))))
    given = dataclasses.replace(saved, encoder=tq.Circuit._from_layout(padded), front=())
    options = {"hardware": saved.hardware, "max_gates": given.gates, "_schedule": QUICK}
    result = tq.find_circuit(PHASE_FLIPS, init=given, seed=0, time_limit=0, **options)
    assert result.fidelity >= literal_circuits.fidelity(PHASE_FLIPS, given) - 1e-12


def test_a_search_that_was_stopped_gives_no_verdict():
    text = str(
        tq.find_circuit(PHASE_FLIPS, hardware=line(0.05), time_limit=0, seed=0, _schedule=QUICK)
    )
    assert "stopped" in text
    assert "do not encode" not in text
    assert "Perfect gates" not in text


def test_an_interrupted_search_resumes_to_the_same_result(tmp_path, monkeypatch):
    options = {"hardware": tq.Hardware(2, gate_error=0.01), "max_gates": 2, "_schedule": QUICK}
    calls, pull_back, breed = [], Simulator.pull_back, PairEvolution._offspring
    monkeypatch.setattr(Simulator, "pull_back", lambda *args: calls.append(0) or pull_back(*args))
    whole = tq.find_circuit(CORRELATED, seed=3, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    with monkeypatch.context() as patch:

        def interrupted(*args, **kwargs):
            patch.undo()
            signal.raise_signal(signal.SIGINT)
            return breed(*args, **kwargs)

        patch.setattr(PairEvolution, "_offspring", interrupted)
        assert not tq.find_circuit(CORRELATED, seed=3, **options).converged
    assert tq.find_circuit(CORRELATED, **options).figures() == whole.figures()
    calls.clear()
    assert tq.find_circuit(CORRELATED, **options).figures() == whole.figures()
    assert not calls
    with pytest.raises(tq.FileFormatError, match="hardware differs"):
        tq.find_circuit(CORRELATED, **options | {"hardware": None})
    with pytest.raises(tq.FileFormatError, match="another search"):
        tq.find_code(CORRELATED, checkpoint=options["checkpoint"])


@pytest.mark.parametrize(
    ("noise", "options", "kind", "message"),
    [
        (tq.noise.photon_loss(0.1, 3).on_each(2), {}, tq.InvalidChannelError, "act on qubits"),
        (tq.noise.erasure(0.1).on_each(2), {}, tq.InvalidChannelError, r"to \(3, 3\)"),
        (
            tq.noise.bit_flip(0.1).on_each(3, symmetric=True),
            {},
            tq.InvalidChannelError,
            "symmetric",
        ),
        (tq.noise.bit_flip(0.1), {}, tq.InvalidChannelError, "on_each"),
        (tq.noise.bit_flip(0.1).on_each(40), {}, tq.TooLargeError, "at most 6"),
        (PHASE_FLIPS, {"dim": 8}, tq.TooLargeError, "2 or 4"),
        (PHASE_FLIPS, {"dim": 3}, tq.InvalidCodeError, "2 or 4"),
        (PHASE_FLIPS, {"hardware": tq.Hardware(4)}, tq.TorchQECError, "hardware has 4"),
        (PHASE_FLIPS, {"hardware": "line"}, tq.TorchQECError, "must be a Hardware"),
        (PHASE_FLIPS, {"max_gates": -1}, tq.TorchQECError, "max_gates"),
        (PHASE_FLIPS, {"max_gates": 10**6}, tq.TooLargeError, "max_gates"),
        (PHASE_FLIPS, {"decoder": "petz"}, tq.TorchQECError, "'measure', 'unitary'"),
        (PHASE_FLIPS, {"acceptance": 0}, tq.TorchQECError, "acceptance must be a probability"),
        (PHASE_FLIPS, {"acceptance": 70}, tq.TorchQECError, "acceptance must be a probability"),
        (PHASE_FLIPS, {"acceptance": 0.7, "decoder": "unitary"}, tq.TorchQECError, "measurements"),
        (PHASE_FLIPS, {"init": tq.codes.leung()}, tq.InvalidCodeError, "16 × 2"),
    ],
)
def test_bad_input(noise, options, kind, message):
    with pytest.raises(kind, match=message):
        tq.find_circuit(noise, **options)
