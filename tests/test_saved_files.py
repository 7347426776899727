"""Files that an earlier version saved still open and work. `data/write_files.py` wrote them."""

import json
import pickle
import shutil
from pathlib import Path

import literal
import numpy as np
import pytest
import torch
from data.write_files import CUTS, NOISES, OPTIMIZERS, channels, train, trainable_noise

import torchqec as tq
from torchqec._runner import checkpoint

DATA = Path(__file__).parent / "data"
FOLDERS = sorted(DATA.glob("version-*"))
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
each_result = pytest.mark.parametrize(
    ("folder", "name"),
    [(f, name) for f in FOLDERS for name in NOISES if (f / f"result-{name}.npz").exists()],
    ids=lambda value: getattr(value, "name", value),
)
SUPPORTS = {"dense": type(None), "blocks": tuple, "subspace": torch.Tensor, "sectors": tuple}
#: The entries of a result file's header that `figures()` does not return.
NOT_FIGURES = {"dims", "dims_out", "kinds", "kinds_out", "dicke", "sought_perfect", "options"}
NOT_FIGURES |= {"rejecting", "baseline_is_feasible", "baseline_is_finished"}


def header(path):
    return json.loads(np.load(path)["header"].item())


def check_result(result, name, saved):
    noise, code, recovery = NOISES[name], result.code, result.recovery
    assert isinstance(recovery.support, SUPPORTS[name])
    figures = saved.keys() - NOT_FIGURES
    assert {key: result.figures()[key] for key in figures} == {key: saved[key] for key in figures}
    value = literal.fidelity(noise.kraus(), code.isometry, recovery.kraus())
    assert value == pytest.approx(saved["fidelity"], abs=1e-12)
    assert tq.fidelity(noise, code, recovery).item() == pytest.approx(value, abs=1e-12)
    assert f"{value:.6f}" in str(result) and "<table>" in result._repr_html_()


@each_folder
def test_the_files_have_the_version_of_their_folder(folder):
    def versions(pattern):
        return {int(np.load(file)["format_version"]) for file in folder.glob(pattern)}

    number = int(folder.name.removeprefix("version-"))
    assert versions("result-*") == {number}
    assert versions("checkpoint-*") == {min(number, 2)}


def test_a_post_selected_result():
    result = tq.load(DATA / "version-3" / "result-post-selected.npz")
    kraus, decoder = tq.noise.amplitude_damping(0.25).on_each(2).kraus(), result.recovery.kraus()
    accepted_and_right = literal.fidelity(kraus, result.code.isometry, decoder)
    assert result.acceptance == pytest.approx(0.9, abs=1e-8)
    assert accepted_and_right / result.acceptance == pytest.approx(result.fidelity, abs=1e-10)
    assert result.fidelity == pytest.approx(0.915388, abs=1e-6)


def test_noise_on_an_oscillator():
    channel = tq.read_noise(DATA / "version-3" / "noise-oscillator.npz")
    assert isinstance(channel.dims_in[0], tq.Oscillator)
    torch.testing.assert_close(channel.choi(), tq.noise.photon_loss(0.1, 4).choi())


@each_result
def test_a_result(folder, name, tmp_path):
    path = folder / f"result-{name}.npz"
    tq.load(path).save(tmp_path / "again.npz")
    for file in path, tmp_path / "again.npz":
        check_result(tq.load(file), name, header(path))


@each_result
def test_a_pickled_result_with_its_code_and_recovery(folder, name, tmp_path):
    result = pickle.loads((folder / "objects.pickle").read_bytes())[name]
    check_result(result, name, header(folder / f"result-{name}.npz"))
    result.save(tmp_path / "again.npz")
    assert tq.load(tmp_path / "again.npz").fidelity == result.fidelity
    tq.RecoveryLoss(NOISES[name])(result.code, result.recovery).backward()
    for parameter in result.code.isometry, result.recovery.stinespring:
        assert isinstance(parameter.manifold, tq.ComplexStiefel) and parameter.grad.any()


@each_folder
def test_pickled_channels(folder):
    loaded = pickle.loads((folder / "objects.pickle").read_bytes())["channels"]
    for old, new in zip(loaded, channels(), strict=True):
        assert (old.dicke_input, old.exchangeable) == (new.dicke_input, new.exchangeable)
        torch.testing.assert_close(old.choi(), new.choi())
        after = np.eye(old.dim_out)
        assert tq.unencoded_fidelity(old.then(after)) == pytest.approx(
            tq.unencoded_fidelity(new.then(after))
        )


@each_result
def test_the_state_of_a_code_and_a_recovery(folder, name):
    states, result = torch.load(folder / "states.pt")[name], tq.load(folder / f"result-{name}.npz")
    for key, module in ("code", result.code), ("recovery", result.recovery):
        for tensor in module.state_dict().values():
            tensor.zero_()
        module.load_state_dict(states[key])
    found = tq.fidelity(NOISES[name], result.code, result.recovery)
    assert found.item() == pytest.approx(result.fidelity, abs=1e-12)


@each_folder
def test_the_state_of_a_loss_sets_its_noise(folder):
    loss, code = tq.PetzLoss(trainable_noise(0.05)), tq.Code.random(4, 2, seed=0)
    loss.load_state_dict(torch.load(folder / "states.pt")["loss"])
    expected = literal.petz_fidelity(trainable_noise(0.2).kraus(), code.isometry)
    assert 1 - loss(code).item() / 4 == pytest.approx(expected, abs=1e-10)


@each_folder
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_goes_on_where_it_stood(folder, name):
    states, kind = torch.load(folder / "states.pt")[name], getattr(tq.optim, name)
    resumed, forgetful, unbroken = (tq.Code.random(8, 2, seed=seed) for seed in (1, 1, 0))
    optimizer = kind(resumed.parameters())
    optimizer.load_state_dict(states["optimizer"])
    for code in resumed, forgetful:
        code.load_state_dict(states["code"])
    options = {"history_size": 3} if name == "LBFGS" else {}
    expected = train(unbroken, kind(unbroken.parameters(), **options), 6)
    assert train(resumed, optimizer, 2) == pytest.approx(expected, abs=1e-9)
    assert abs(train(forgetful, kind(forgetful.parameters()), 2) - expected) > 1e-6


@each_folder
def test_noise_and_counts(folder):
    expected = tq.noise.amplitude_damping(0.25).choi()
    for channel in (
        tq.read_noise(folder / "noise.npz"),
        tq.read_noise(folder / "counts.csv", rank=2),
    ):
        assert (channel.choi() - expected).abs().max() < 1e-3


def codes_in(path):
    """Return every code in a checkpoint, read with NumPy alone."""
    file = np.load(path)
    if "codes" in file:
        return list(file["codes"])
    rows = file.get("state.x", [])
    running = [row.ravel().view(complex).reshape(-1, 2) for row in rows]
    return [file[name] for name in file if name.startswith("code")] + running


@each_folder
@pytest.mark.parametrize("name", CUTS)
def test_a_checkpoint_cut_in_mid_descent_keeps_its_codes_and_resumes(
    folder, name, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint, "_source_key", lambda: "a later version")
    path, (noise, options, _) = shutil.copy(folder / f"checkpoint-{name}.npz", tmp_path), CUTS[name]
    saved, codes = header(path), codes_in(path)
    assert codes and (saved["flight"] if "flight" in saved else saved["journal"]["running"])
    with pytest.raises(tq.FileFormatError, match="its noise differs"):
        tq.find_code(noise.repeat(2), checkpoint=path, **options)

    tq.find_code(noise, checkpoint=path, time_limit=0, **options)
    kept = codes_in(path)
    assert all(any(np.array_equal(code, other) for other in kept) for code in codes)

    result = tq.find_code(noise, checkpoint=path, **options)
    assert result.seed == 7 and result.converged
    best = max(literal.petz_fidelity(noise.kraus(), code) for code in codes)
    assert result.fidelity >= (0.931420 if name == "early" else best)
