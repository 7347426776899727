"""Write one small file of each kind into a new folder: `python write_files.py FOLDER`.

Each folder beside this script was written by the version that introduced its formats, and is never
written again. Its number is the version of the result files. `version-1` is from the first release,
so the script must also run on that.
"""

import contextlib
import itertools
import os
import pickle
import signal
import sys
from unittest import mock

import torch

import torchqec as tq
from torchqec.cli import main
from torchqec.optim.descent import Descent

damping = tq.noise.amplitude_damping(0.25)

#: The noise of each saved result. The names say how its recovery is held.
NOISES = {
    "dense": damping.on_each(3),
    "blocks": damping.on_each(4, symmetric=True),
    "subspace": tq.noise.bit_flip(0.25).on_one_of(4),
    "sectors": tq.noise.thermal_relaxation(4, 3, 1).on_each(4),
}
#: The noise and options of each checkpoint, and the trial at which it was interrupted.
CUTS = {
    "early": (damping.on_each(4), {"starts": 2}, 10),
    "late": (damping.on_each(3), {"starts": 1, "l1": 0.01}, 60),
    "penalty": (damping.on_each(3), {"starts": 1, "penalty": lambda u: u[-1].abs().norm() ** 2}, 5),
}
_HAS_OSCILLATORS = hasattr(tq, "Oscillator")
_DETECTION_COST = (
    "torchqec._petz.action._DETECTION_COST"
    if _HAS_OSCILLATORS
    else "torchqec.noisy.action._WORTH_A_LOOK"
)
OPTIMIZERS = ("ArmijoBB", "ConjugateGradient", "LBFGS")


def train(code, optimizer, steps):
    """The loss after some steps."""
    loss = tq.PetzLoss(NOISES["dense"])

    def closure():
        (value := loss(code)).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return loss(code).item()


def trainable_noise(p):
    """A module with parameters in several of its parts."""
    qubit = tq.noise.amplitude_damping(torch.nn.Parameter(torch.tensor(p, dtype=torch.float64)))
    idle = tq.noise.from_calibration({"t1": [1, 2], "t2": [1, 1], "zz": {(0, 1): 0.3}}, None, p)
    flips = tq.noise.pauli({"II": 1 - p, "XY": p}).then(qubit.at([1], (2, 2)))
    return tq.mixture([qubit.on_each(2), flips, idle, qubit.on_one_of(2)], [0.1, 0.2, 0.3, 0.4])


def channels():
    """One of each structure."""
    symmetric = damping.on_each(3, symmetric=True)
    return [
        trainable_noise(0.2),
        tq.mixture([symmetric, symmetric]),
        tq.as_channel([torch.eye(4)]).then(symmetric),
        tq.noise.erasure(0.1).on_one_of(2),
        tq.noise.pauli_errors(2, 1),
        tq.noise.photon_loss(0.1, 3),
    ]


def interrupted(at):
    counter, trial = itertools.count(), Descent.trial

    def counted(*arguments):
        if next(counter) == at:
            signal.raise_signal(signal.SIGINT)
        return trial(*arguments)

    return mock.patch.object(Descent, "trial", counted)


def search(name):
    """A small search whose recovery is held as a large one's is."""
    options = {"starts": 1, "seed": 0}
    with contextlib.ExitStack() as stack:
        if name != "dense":
            stack.enter_context(mock.patch("torchqec.recovery._COMPLETED_ENTRIES", 0))
        if name == "sectors":
            stack.enter_context(mock.patch(_DETECTION_COST, 0))
            z, one = [[1, 0], [0, -1]], [[1, 0], [0, 1]]
            parity = tq.constraints.symmetry([z, z, one, one], z)
            options["constraints"] = [parity, tq.constraints.mean_photons(1.2)]
        return tq.find_code(NOISES[name], **options)


def write():
    names = [name for name in NOISES if name != "sectors" or hasattr(tq, "constraints")]
    results = {name: search(name) for name in names}
    for name, result in results.items():
        result.save(f"result-{name}.npz")
    with open("objects.pickle", "wb") as stream:
        pickle.dump(results | {"channels": channels()}, stream)

    for name, (noise, options, at) in CUTS.items():
        with interrupted(at):
            tq.find_code(noise, seed=7, checkpoint=f"checkpoint-{name}.npz", **options)

    counts = tq.tomography.simulate(damping, tq.tomography.settings(1), shots=10**8, seed=0)
    counts.save("counts.csv")
    main(["fit", "counts.csv", "--rank", "2", "--out", "noise.npz"])

    if _HAS_OSCILLATORS:
        from torchqec.io.noise_files.saved import write_noise

        write_noise("noise-oscillator.npz", tq.noise.photon_loss(0.1, 4))
        selected = tq.find_code(damping.on_each(2), acceptance=0.9, starts=2, seed=0)
        selected.save("result-post-selected.npz")

    states = {"loss": tq.PetzLoss(trainable_noise(0.2)).state_dict()}
    for name, result in results.items():
        states[name] = {"code": result.code.state_dict(), "recovery": result.recovery.state_dict()}
    for name in OPTIMIZERS:
        code = tq.Code.random(8, 2, seed=0)
        options = {"history_size": 3} if name == "LBFGS" else {}
        train(code, optimizer := getattr(tq.optim, name)(code.parameters(), **options), 4)
        states[name] = {"code": code.state_dict(), "optimizer": optimizer.state_dict()}
    torch.save(states, "states.pt")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.mkdir(sys.argv[1])
    with contextlib.chdir(sys.argv[1]):
        write()
