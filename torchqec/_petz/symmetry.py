"""Finding the conserved charges that a code shares with its noise.

Such charges make the noisy code block-diagonal, and each block is called a sector.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchqec._utils import tolerances
from torchqec._utils.checks import Dims
from torchqec.channels import Covariance
from torchqec.channels.covariance import levels_of


class Charge(NamedTuple):
    """The charge c(x) = Σ weights_k · x_k of a basis state whose site k is in level x_k.

    The sum is taken modulo `modulus`, unless that is 0.
    """

    weights: Dims
    modulus: int


class Symmetry(NamedTuple):
    """A family of codes in which each codeword has a definite value of every conserved charge.

    Attributes:
        charges: The conserved charges.
        words: For each codeword, one basis state with the same charges as that codeword. The state
            is given as the level of each site.
        real: Whether both the amplitudes and the noise are real.
    """

    charges: tuple[Charge, ...]
    words: tuple[Dims, ...]
    real: bool

    def of(self, levels: np.ndarray) -> np.ndarray:
        """Return the values (..., charges) of the conserved charges for the given basis states.

        `levels` (..., sites) holds the level of each subsystem, such as its photon number. It may
        also hold the differences between the levels of two basis states, and the result is then the
        difference of their charges.
        """
        weights = np.array([charge.weights for charge in self.charges], dtype=int)
        moduli = np.array([charge.modulus for charge in self.charges], dtype=int)
        values = levels @ weights.reshape(-1, levels.shape[-1]).T
        return np.where(moduli > 0, values % moduli.clip(1), values)

    def mask(self, dims: Dims) -> np.ndarray:
        """Return a boolean array that marks the amplitudes which the symmetry allows.

        The array has one row for each basis state of the sites with dimensions `dims`, and one
        column for each codeword. All unmarked amplitudes must be zero.
        """
        return (self.of(levels_of(dims))[:, None] == self.of(np.array(self.words))).all(-1)

    def separates_codewords(self) -> bool:
        """Return whether any two codewords have different values of a conserved charge."""
        values = self.of(np.array(self.words))
        return bool((values != values[0]).any())

    def name(self) -> str | None:
        """Describe the symmetry, as in "2 parity checks, real". Return None if there is none."""
        parts = []
        for modulus, count in sorted(Counter(c.modulus for c in self.charges).items()):
            weights = next(c.weights for c in self.charges if c.modulus == modulus)
            even = len({w % modulus if modulus else w for w in weights}) == 1
            if count == 1 and even:
                total = "level" if len(weights) == 1 else "weight"
                parts.append(f"{total} modulo {modulus}" if modulus else f"fixed {total}")
            else:
                kind = {0: "conserved charge", 2: "parity check"}.get(modulus, "charge")
                suffix = f" modulo {modulus}" if modulus > 2 else ""
                parts.append(f"{count} {kind}{'s' * (count > 1)}{suffix}")
        return ", ".join(parts + ["real"] * self.real) or None


def symmetry_of(support: np.ndarray, real: bool, dims: Dims, noise: Covariance) -> Symmetry:
    """Return the largest symmetry shared by the noise and codes with these non-zero amplitudes.

    Args:
        support: A boolean array (basis states, codewords) that marks the non-zero amplitudes.
        real: Whether the amplitudes are real.
    """
    levels = levels_of(dims)
    states = [levels[column] for column in support.T]
    changes = np.array(sorted(noise.changes), dtype=int).reshape(-1, len(dims))
    charges = _vanishing_on(np.concatenate([changes, *(word - word[0] for word in states)]))
    return Symmetry(charges, tuple(tuple(w[0].tolist()) for w in states), real and noise.real)


def exact_pattern(codes: Tensor) -> tuple[np.ndarray, bool]:
    """Return which amplitudes are non-zero in any of the codes, and whether all are real.

    The first result is a boolean array (basis states, codewords). Values at the level of rounding
    errors count as zero.
    """
    entries = codes.detach().resolve_conj().cpu().numpy().reshape(-1, *codes.shape[-2:])
    zero = max(tolerances.VANISHING_ENTRY, tolerances.epsilon(codes.dtype))
    return (np.abs(entries) > zero).any(0), bool(np.abs(entries.imag).max() <= zero)


def allowed_moduli(noise: Covariance, sites: int) -> Dims:
    """Return, for each site, the largest modulus m such that the noise conserves its level mod m.

    A site's level is the index of its basis state, such as a photon number. Every divisor of m
    works too. The value 0 means that the noise respects every modulus.
    """
    return tuple(math.gcd(*(change[site] for change in noise.changes)) for site in range(sites))


def _vanishing_on(vectors: np.ndarray) -> tuple[Charge, ...]:
    """Return generators of all the charges that are zero on every row of `vectors`.

    A charge is a sum of a row's entries with integer weights, possibly modulo an integer.

    Integer row and column operations make the matrix diagonal, as in the Smith normal form. SymPy
    offers that form, but importing SymPy takes longer than a small search.
    """
    rows, basis = vectors, np.eye(vectors.shape[1], dtype=int)
    charges = []
    while len(rows := rows[rows.any(1)]):
        sizes = np.where(rows == 0, np.iinfo(int).max, np.abs(rows))
        row, column = np.unravel_index(sizes.argmin(), sizes.shape)
        pivot = rows[row].copy()
        multiples = rows[:, column] // pivot[column]
        multiples[row] = 0
        steps = pivot // pivot[column]
        steps[column] = 0
        rows = rows - np.outer(multiples, pivot)
        rows, basis = (m - np.outer(m[:, column], steps) for m in (rows, basis))
        if np.count_nonzero(rows[row]) == np.count_nonzero(rows[:, column]) == 1:
            if (modulus := abs(int(pivot[column]))) > 1:
                charges.append(Charge(tuple((basis[:, column] % modulus).tolist()), modulus))
            rows, basis = np.delete(rows, column, 1), np.delete(basis, column, 1)
    return (*charges, *(Charge(tuple(weights), 0) for weights in basis.T.tolist()))
