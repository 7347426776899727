"""The Gauss–Newton preconditioner and the active set, against literal formulas and closed forms."""

import itertools
import logging

import literal
import numpy as np
import pytest
import scipy.linalg
import torch

import torchqec as tq
from torchqec._runner import Budget, Objective, Runner, Task
from torchqec.constraints import resolve
from torchqec.optim.descent import Evaluation
from torchqec.optim.frames import GaussNewtonFrame
from torchqec.optim.geometry import Geometry
from torchqec.search.schedule import Schedule
from torchqec.search.weak_noise.errors import factor_operators, likeliest_errors, orthogonal_groups
from torchqec.search.weak_noise.residual import KnillLaflammeResidual

LIKE = torch.empty(0, dtype=torch.complex128)
damping, c = tq.noise.amplitude_damping, tq.constraints
COMPLEX_SITE = tq.as_channel(literal.random_kraus(2, 2, 2, seed=0))
SWAP = np.eye(8)[[0, 2, 1, 3, 4, 6, 5, 7]]
PARITY = np.array([[state.bit_count() % 2 == word for word in range(2)] for state in range(8)])


def space_of(constraints=(), d=2):
    return resolve(constraints, (2, 2, 2), d, LIKE).space


SPACES = {
    "free": space_of,
    "three codewords": lambda: space_of(d=3),
    "real": lambda: space_of().restricted(real=True),
    "parity": lambda: space_of().restricted(torch.from_numpy(PARITY)),
    "swap": lambda: space_of([c.symmetry(SWAP)]),
    "real swap": lambda: space_of([c.symmetry(SWAP)]).restricted(real=True),
    "zeros": lambda: space_of().restricted(torch.arange(16).view(8, 2) % 5 > 0),
}


def linearized(noise, space, code, loss=1e-12, cost=1e12):
    residual = KnillLaflammeResidual.affordable(factor_operators(noise, LIKE), space, LIKE, cost)
    geometry = Geometry([space.manifold], [code])
    x, loss = geometry.pack([code[None]]), torch.full((1, 1, 1), loss, dtype=torch.float64)
    return residual, geometry, x, loss


@pytest.mark.parametrize("site", [damping(0.1), COMPLEX_SITE], ids=["real", "complex"])
@pytest.mark.parametrize("name", SPACES)
def test_the_jacobian_matches_finite_differences(name, site):
    space, source = SPACES[name](), torch.Generator().manual_seed(1)
    residual, geometry, x, loss = linearized(site.on_each(3), space, space.draw(source))
    function, jacobian = residual.linearize(x, loss)
    anywhere = torch.randn(x.shape, dtype=x.dtype, generator=source)
    move = 1e-6 * geometry.project(x, anywhere)
    change = function(geometry.retract(x, move)) - function(geometry.retract(x, -move))
    assert change.norm() > 1e-7
    # The Jacobian ignores the part of a vector that leaves the manifold.
    predicted = 2e-6 * residual.coordinates(anywhere) @ jacobian.mT
    torch.testing.assert_close(change, predicted, atol=1e-12, rtol=1e-6)


def test_half_the_squared_residual_is_the_loss_near_an_exact_code():
    noise = tq.noise.depolarizing(0.01).on_one_of(5)
    space = resolve((), noise.dims_in, 2, LIKE).space
    shift = 1e-3 * tq.Code.random(32, 2, seed=0).isometry.detach()
    code = space.manifold.projx(tq.codes.five_qubit().isometry.detach() + shift)
    residual, _, x, loss = linearized(noise, space, code)
    expected = 4 * (1 - literal.petz_fidelity(noise.kraus(), code))
    half_square = residual.linearize(x, loss)[0](x).square().sum().item() / 2
    assert half_square == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(("cost", "is_wide"), [(2e4, True), (1e12, False)])
def test_the_frame_is_a_root_of_the_inverse_gauss_newton_matrix(cost, is_wide):
    space = space_of()
    code = space.draw(torch.Generator().manual_seed(2))
    residual, geometry, x, loss = linearized(damping(0.1).on_each(3), space, code, cost=cost)
    jacobian = residual.linearize(x, loss)[1][0].numpy()
    assert (len(jacobian) < 32) == is_wide
    frame = GaussNewtonFrame(geometry, x, residual, loss, torch.full_like(loss, 1e-3))
    root = frame.move(torch.eye(32, dtype=x.dtype)[None])[0].numpy().T
    expected = np.linalg.inv(jacobian.T @ jacobian + 1e-3 * np.eye(32))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-7)
    flat = scipy.linalg.null_space(jacobian, 1e-12)
    np.testing.assert_allclose(root @ flat, flat / 1e-3**0.5, atol=1e-7)


def test_the_likeliest_errors_are_found_without_forming_the_others():
    noise = tq.tensor(*(damping(p) for p in (0.01, 0.3, 0.1, 0.04)))
    found = likeliest_errors(factor_operators(noise, LIKE), np.arange(16), 6)
    every = sorted(noise.kraus(), key=lambda kraus: -kraus.norm())
    torch.testing.assert_close(found, torch.stack(every[:6]))
    many = factor_operators(tq.noise.depolarizing(0.01).on_each(20), LIKE)
    assert likeliest_errors(many, np.array([0]), 2).count_nonzero() == 2


def test_errors_with_different_photon_losses_fall_into_different_groups():
    noise, total = tq.noise.photon_loss(0.1, 3).on_each(2), np.add.outer(range(3), range(3)).ravel()
    errors = likeliest_errors(factor_operators(noise, LIKE), np.flatnonzero(total == 2), 6)
    members, outputs = orthogonal_groups((errors != 0).any(-1).numpy())
    assert sorted((members >= 0).sum(1)) == [1, 2, 3]
    for group, states in zip(members, outputs, strict=True):
        assert set(total[states[states >= 0]]) == {3 - (group >= 0).sum()}


@pytest.mark.parametrize("optimizer", ["lbfgs", "cg"])
@pytest.mark.parametrize("target", list(itertools.product([-1.0, 0.5, 3.0], repeat=2)))
def test_the_active_set_finds_the_nearest_point_of_a_box(target, optimizer):
    """The start lies on both bounds x ≤ 1, so a bound must be dropped to reach an inner target."""
    target = torch.tensor(target, dtype=torch.float64)

    def distance(points, _):
        return Evaluation((points - target).square().sum(1) / 2, points - target)

    def box(points):
        return points - 1, torch.eye(2, dtype=points.dtype).expand(len(points), 2, 2)

    objective = Objective(distance, None, 1, 1, 1e-16, inequalities=box)
    starts = torch.tensor([[1, 1], [-2, 0]], dtype=torch.float64)
    runner = Runner(torch.device("cpu"), optimizer)
    for outcome in runner.descend("box", Task(objective, starts), Budget(100, 1e-12)):
        assert outcome.converged
        torch.testing.assert_close(outcome.point, target.clamp(max=1))
        torch.testing.assert_close(outcome.carried[0], (target - 1).clamp(min=0))


@pytest.mark.filterwarnings("ignore:the Fock cut-off")
def test_a_weak_oscillator_reaches_the_best_known_code():
    noise, quick = tq.noise.photon_loss(0.01, 30), Schedule(narrow_starts=2)
    result = tq.find_code(noise, constraints=[c.mean_photons(4)], seed=0, _schedule=quick)
    code = result.code.isometry.detach()
    assert result.converged and result.infidelity < 3.406512e-8 * 1.001
    assert torch.arange(30.0).double() @ code.abs().square().mean(1) <= 4 + 1e-12
    fidelity = literal.fidelity(noise.kraus(), code, result.recovery.kraus())
    assert 1 - fidelity == pytest.approx(result.infidelity, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the Fock cut-off")
def test_a_preconditioned_search_resumes_to_the_unbroken_result(monkeypatch, tmp_path):
    noise, path = tq.noise.photon_loss(0.003, 10), tmp_path / "run.npz"
    options = {"constraints": [c.mean_photons(2.1)], "seed": 0, "starts": 2, "until": "code"}
    whole, frames, build = (
        tq.find_code(noise, **options),
        itertools.count(),
        GaussNewtonFrame.__init__,
    )

    def interrupted(self, *arguments):
        if next(frames) == 4:
            raise KeyboardInterrupt
        build(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(GaussNewtonFrame, "__init__", interrupted)
        assert tq.find_code(noise, checkpoint=path, **options).stop_reason == "interrupted"
    assert tq.find_code(noise, checkpoint=path, **options).infidelity == whole.infidelity


def test_stages_are_logged_at_info_and_descents_at_debug(caplog):
    with caplog.at_level(logging.DEBUG, "torchqec"):
        tq.find_code(damping(0.2).on_each(2), starts=2, seed=0)
    levels = {record.levelname: record.getMessage() for record in caplog.records}
    assert "code and recovery" in levels["INFO"] and levels["DEBUG"].startswith("joint: ")
