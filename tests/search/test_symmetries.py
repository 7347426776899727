"""Symmetric starts and symmetry breaking, with every value recomputed literally."""

from dataclasses import replace

import literal
import numpy as np
import pytest
import torch
from problems import free_problem

import torchqec as tq
from torchqec._petz import Action
from torchqec._petz.blocks import overlap
from torchqec._petz.decoders import improved
from torchqec._petz.symmetry import Charge, Symmetry
from torchqec._runner import Budget, Runner
from torchqec._runner.progress import StopRequest
from torchqec.search.descents import Search
from torchqec.search.halving import successive_halving
from torchqec.search.problem import Problem
from torchqec.search.schedule import Schedule, Stage
from torchqec.search.stages import petz
from torchqec.search.stages.symmetry_breaking import _was_searched, with_symmetry_broken
from torchqec.search.starts.haar import haar_starts
from torchqec.search.starts.symmetric import (
    _symmetries,
    coarse_starts,
    idle_site_starts,
    symmetric_starts,
)

damping = tq.noise.amplitude_damping


def search_of(noise):
    return Search(free_problem(noise), Runner(torch.device("cpu")), seed=0, unencoded_loss=0.4)


def literal_fidelity(noise, result):
    decoder = result.recovery.kraus()
    assert literal.trace_error(decoder) < 1e-11
    return literal.fidelity(noise.kraus(), result.code.isometry, decoder)


# With this schedule, five qubits take the path of eight: each symmetry runs on its own sectors.
AS_IF_LARGE = Schedule(
    tiny_cost=1e3,
    small_cost=1e4,
    large_cost=1e6,
    symmetry_gain=6,
    symmetric_starts=12,
    neighbours=2,
)


def test_a_large_search_resumes_to_the_unbroken_result(monkeypatch, tmp_path):
    noise, path = damping(0.25).on_each(5), tmp_path / "run.npz"
    whole = tq.find_code(noise, seed=0, _schedule=AS_IF_LARGE)
    assert whole.fidelity == pytest.approx(literal_fidelity(noise, whole), abs=1e-12)
    assert whole.fidelity > 0.9349 and whole.converged and whole.symmetry

    is_due, calls = StopRequest.is_due, iter(range(10**6))

    def stopping(self):
        self.reason = self.reason or ("interrupted" if next(calls) == 150 else None)
        return is_due(self)

    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "is_due", stopping)
        assert not tq.find_code(noise, seed=0, checkpoint=path, _schedule=AS_IF_LARGE).converged
    resumed = tq.find_code(noise, seed=0, checkpoint=path, _schedule=AS_IF_LARGE)
    assert resumed.fidelity == pytest.approx(whole.fidelity, abs=1e-12)


def test_coarse_starts_take_the_fewest_checks_that_are_affordable():
    search = search_of(damping(0.25).on_each(8))
    (start,) = coarse_starts(search, search.problem, Problem.code_loss, 1)
    assert start.problem.symmetry.name() == "2 parity checks, real"
    assert start.code.count_nonzero() == 2 * 2**8 // 4
    assert literal.trace_error(start.code[None]) < 1e-14


def test_the_symmetries_of_cat_codes_are_tried_on_every_seed():
    """The best code on seven damped qubits has 0 and 2 excitations modulo 5."""
    search = search_of(damping(0.25).on_each(7))
    weights = np.array([state.bit_count() for state in range(128)])
    for search.seed in range(3):
        masks = [problem.space.mask.numpy() for problem in _symmetries(search, search.problem, 5)]
        assert any(np.array_equal(mask, weights[:, None] % 5 == [0, 2]) for mask in masks)


@pytest.mark.parametrize("unencoded_loss", [0.4, 1e-4], ids=["strong", "weak"])
def test_screening_in_single_precision_reports_exact_losses(unencoded_loss, monkeypatch):
    noise, precisions, measure = damping(0.25).on_each(4), set(), Action.loss_and_gradient
    problem = replace(free_problem(noise), schedule=Schedule(tiny_cost=1, small_cost=1))
    search = Search(problem, Runner(torch.device("cpu")), 0, unencoded_loss, max_steps=6)

    def watched(action, *arguments):
        precisions.add(action._dtype)
        return measure(action, *arguments)

    monkeypatch.setattr(Action, "loss_and_gradient", watched)
    for end in successive_halving(search, Problem.code_loss, haar_starts(search, problem, [0, 1])):
        expected = literal.petz_fidelity(noise.kraus(), end.code)
        assert 1 - end.loss / 4 == pytest.approx(expected, abs=1e-12)
    assert (torch.complex64 in precisions) == (unencoded_loss == 0.4)


def test_a_symmetry_inside_the_searched_one_is_not_searched_again():
    def symmetry(modulus, charges, real=False):
        words = tuple((1,) * charge + (0,) * (4 - charge) for charge in charges)
        return Symmetry((Charge((1,) * 4, modulus),), words, real)

    problem = free_problem(damping(0.25).on_each(4))
    searched = problem.restricted(symmetry(2, [0, 1]).mask((2,) * 4), real=True)
    assert _was_searched(searched, symmetry(4, [3, 0], real=True))
    assert not _was_searched(searched, symmetry(4, [3, 0]))
    assert not _was_searched(searched, symmetry(3, [0, 1], real=True))


def test_noise_with_no_symmetry_gets_only_haar_starts():
    site = tq.as_channel(literal.random_kraus(3, 2, 2, seed=0))
    search = search_of(site.on_each(8))
    assert coarse_starts(search, search.problem, Problem.code_loss, 4) == []
    assert symmetric_starts(search, search.problem, Problem.code_loss, 20) == []


def test_a_symmetric_saddle_is_left():
    search = search_of(damping(0.25).on_each(4))
    weights = np.array([state.bit_count() for state in range(16)])
    starts = haar_starts(search, search.problem.restricted(weights[:, None] == [1, 3]), [0])
    (saddle,) = search.descend("", Problem.code_loss, starts, Budget(300, 1e-11))

    free = with_symmetry_broken(search, Problem.code_loss, saddle, petz.polish)
    assert saddle.converged and free.loss < saddle.loss - 1e-4
    expected = literal.petz_fidelity(search.problem.noise.kraus(), free.code)
    assert 1 - free.loss / 4 == pytest.approx(expected, abs=1e-8)


def test_proximal_steps_reach_the_optimal_recovery():
    noise, code = damping(0.25).on_each(4), tq.codes.leung().isometry.detach()
    (block,) = Action(noise, 2, code)(code)
    decoder = block.petz_decoder(block.size)
    for _ in range(100):
        decoder = improved(decoder, block.decoder_gradient(decoder), precise=False)
    assert overlap(block, decoder).item() / 4 == pytest.approx(0.9228177324, abs=1e-8)


def test_two_modes_reach_the_published_record():
    noise = tq.noise.photon_loss(0.1, 8).on_each(2)
    result = tq.find_code(noise, constraints=[tq.constraints.total_photons(7)], seed=0)
    assert literal_fidelity(noise, result) == pytest.approx(0.98973033, abs=2e-8)


def test_seven_depolarized_qubits_do_as_well_as_five():
    search = search_of(tq.noise.depolarizing(0.05).on_each(7))
    search.stage = Stage.JOINT
    starts = idle_site_starts(search, search.problem, Problem.joint_loss, 1)
    (end,) = search.descend("", Problem.joint_loss, starts, search.budget(1))
    five = tq.optimize_recovery(tq.noise.depolarizing(0.05).on_each(5), tq.codes.five_qubit())
    assert end.loss / 4 == pytest.approx(five.infidelity, rel=1e-5)


def test_a_result_has_its_symmetry_exactly():
    result = tq.find_code(damping(0.25).on_each(4), seed=0)
    code = result.code.isometry.detach()
    assert result.symmetry.endswith("real") and not code.imag.any()
    assert code.count_nonzero() == code.abs().gt(0.1).sum() == 6
    assert result.fidelity == pytest.approx(0.9314207411, abs=1e-10)
