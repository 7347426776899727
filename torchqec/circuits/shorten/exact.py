"""Refining nearly correct rotations until a circuit prepares a code exactly.

A fidelity is flat at its maximum, so maximizing it determines only half of the digits of the
amplitudes. Gauss–Newton steps on the amplitudes themselves give the other half.
"""

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from torchqec.circuits.batch import CircuitBatch
from torchqec.circuits.layout import Layout
from torchqec.circuits.search.schedule import CircuitSchedule

#: A circuit counts as an exact encoder if its isometry differs from the requested one by less than
#: this, in the Frobenius norm and up to a global phase.
ACCURACY = 1e-12
_DOUBLE = torch.empty(0, dtype=torch.float64, device="cpu")


def isometry_of(layout: Layout, logical: int) -> Tensor:
    """Return the isometry of an encoder with `logical` logical qubits."""
    return CircuitBatch.of([(layout,)], _DOUBLE).isometries(logical)[1].values[0]


def made_exact(layout: Layout, target: Tensor, schedule: CircuitSchedule) -> Layout | None:
    """Adjust an encoder's rotations so that it gives the isometry `target`, up to a phase.

    Return None if that fails.
    """
    batch, logical = CircuitBatch.of([(layout,)], _DOUBLE), len(layout.logical)
    count = 2 * target.numel()
    # Prepare the Jacobian of the isometry with respect to the rotations. Each entry of `units`
    # selects the real or the imaginary part of one amplitude. With one copy of the circuit for each
    # entry, a single backward pass gives all rows of the Jacobian.
    units = torch.eye(count, dtype=_DOUBLE.dtype, device="cpu")
    units = torch.view_as_complex(units.view(count, *target.shape, 2))

    def at(x: np.ndarray, copies: int = 1) -> CircuitBatch:
        points = torch.from_numpy(x[1:]).view_as(batch.points)
        return CircuitBatch(
            points.expand(copies, -1, -1), tuple(t.expand(copies, -1) for t in batch.carried)
        )

    def residual(x: np.ndarray) -> np.ndarray:
        return _reals(at(x).isometries(logical)[1].values[0] - np.exp(1j * x[0]) * target)

    def jacobian(x: np.ndarray) -> np.ndarray:
        quaternions, isometries = at(x, count).isometries(logical)
        rotations = quaternions.gradient(isometries.pull_back(units)).flatten(1).numpy()
        return np.column_stack([_reals(-1j * np.exp(1j * x[0]) * target), rotations])

    phase = (target.conj() * isometry_of(layout, logical)).sum().angle().item()
    x = np.concatenate([[phase], batch.points.flatten().numpy()])
    if np.linalg.norm(residual(x)) > ACCURACY / 10:
        limits = {
            "ftol": schedule.tolerance,
            "xtol": 1e-15,
            "gtol": None,
            "max_nfev": schedule.polish_steps,
        }
        x = least_squares(residual, x, jacobian, **limits).x
    return at(x).entries([(layout,)])[0][0] if np.linalg.norm(residual(x)) <= ACCURACY else None


def _reals(amplitudes: Tensor) -> np.ndarray:
    return torch.view_as_real(amplitudes).flatten().numpy()
