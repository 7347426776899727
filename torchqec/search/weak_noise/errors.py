"""The likeliest Kraus operators of a channel, found from its tensor factors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchqec._utils import linalg
from torchqec.channels import CPMap

# Kraus operators are formed only as long as they have at most this many entries in total.
_MOST_ENTRIES = 2**24


def factor_operators(noise: CPMap, like: Tensor) -> list[Tensor] | None:
    """Return the Kraus operators of each tensor factor of the noise.

    The result is None if the operators of any factor would take too much memory.
    """
    factors = noise.tensor_factors()
    sizes = [(f.kraus_count, f.dim_in * f.dim_out) for f in factors]
    if any((count or size) * size > _MOST_ENTRIES for count, size in sizes):
        return None
    images = {f: f.vector_map(like)(linalg.eye(f.dim_in, like)) for f in dict.fromkeys(factors)}
    return [images[factor].permute(1, 2, 0) for factor in factors]


def likeliest_errors(factors: Sequence[Tensor], levels: np.ndarray, count: int) -> Tensor:
    """Return the `count` likeliest Kraus operators of a tensor product, without forming the others.

    Args:
        factors: For each factor, its Kraus operators, shaped `(operators, outputs, inputs)`.
        levels: The indices of the input basis states whose columns are wanted.

    Returns:
        The operators, shaped `(count, outputs, levels)`. There are fewer of them if they would take
        too much memory.
    """
    entries = len(levels) * math.prod(kraus.shape[1] for kraus in factors)
    count = max(1, min(count, _MOST_ENTRIES // entries))
    # Build the tensor product one factor at a time. After each factor, keep only the `count`
    # likeliest Kraus operators.
    digits = np.unravel_index(levels, [kraus.shape[-1] for kraus in factors])
    errors, rates = factors[0].new_ones(1, 1, len(levels)), factors[0].real.new_ones(1)
    for kraus, digit in zip(factors, digits, strict=True):
        columns = kraus[..., digit.tolist()]
        rates = torch.outer(rates, linalg.squared_norm(columns)).flatten()
        rates, chosen = (part[:count] for part in rates.sort(descending=True, stable=True))
        errors = errors[chosen // len(kraus), :, None] * columns[chosen % len(kraus), None]
        errors = errors.flatten(1, 2)
    return errors


def orthogonal_groups(is_reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide error operators into groups whose outputs have no basis state in common.

    `is_reached[k, i]` says whether the operator k can give the output basis state i. Operators E
    and E′ of different groups have E†E′ = 0, so they meet the Knill–Laflamme conditions anyway.

    Returns:
        Two tables with one row for each group: the indices of its operators, and those of its
        output basis states. Short rows are filled up with −1.
    """
    count, labels = connected_components(is_reached @ is_reached.T)
    is_member = labels == np.arange(count)[:, None]

    def indices(mask: np.ndarray) -> np.ndarray:
        order = np.argsort(~mask, 1, kind="stable")[:, : mask.sum(1).max()]
        return np.where(np.take_along_axis(mask, order, 1), order, -1)

    return indices(is_member), indices(is_member @ is_reached)
