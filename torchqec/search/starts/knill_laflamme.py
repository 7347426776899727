"""Starts that first minimize the violations of the Knill–Laflamme conditions.

The violations are zero exactly if the infidelity under the Petz recovery is zero. Unlike that
infidelity, they need no eigendecomposition, so an optimization step takes only a quarter to a half
of the time.
"""

from collections.abc import Sequence

from torchqec._petz.action import takes_image_route
from torchqec.search.candidates import Candidate
from torchqec.search.descents import Search
from torchqec.search.problem import Problem
from torchqec.search.starts.stabilizer import random_starts


def may_be_correctable(search: Search) -> bool:
    """Return whether a code might correct the noise exactly, by the quantum Hamming bound."""
    noise, dim = search.problem.noise, search.problem.dim
    fits = noise.kraus_count is not None and noise.kraus_count * dim <= noise.dim_out
    is_simple = fits and takes_image_route(noise, dim, 0) and len(noise.output_sectors()) == 1
    return search.exact_loss > 0 and is_simple


def suits(search: Search) -> bool:
    """Return whether to begin by minimizing the violations of the Knill–Laflamme conditions.

    This helps only for Pauli errors that a code might correct exactly. Errors that nearly coincide,
    as under amplitude damping, make the violations hard to minimize.
    """
    return search.problem.noise.is_pauli and may_be_correctable(search)


def knill_laflamme_starts(search: Search, numbers: Sequence[int]) -> list[Candidate]:
    """Return one starting code for each start number, by minimizing Knill–Laflamme violations.

    Each code either corrects the noise exactly, or is as close to that as its descent came.
    """
    problem, starts = search.problem, []
    # In a large space, restrict two of every three starts to real amplitudes, which is quicker. The
    # third stays complex, because a real code need not exist.
    is_large = problem.noise.dim_in >= search.schedule.structured_levels
    real = problem.restricted(real=True) if is_large else None
    for variant in dict.fromkeys([real or problem, problem]):
        if some := [k for k in numbers if (real if real and k % 3 < 2 else problem) is variant]:
            starts += _descended(search, variant, some)
    return sorted(starts, key=lambda start: start.start)


def _descended(search: Search, problem: Problem, numbers: list[int]) -> list[Candidate]:
    """Minimize the violations of the Knill–Laflamme conditions from random starting codes.

    A large problem is first optimized in single precision.
    """
    is_large = search.problem.cost > search.schedule.large_cost
    rough, loss = problem.in_single_precision() if is_large else problem, Problem.violations
    enough = rough.resolution(exact=True) * (100 if is_large else 0.5)
    starts = random_starts(search, rough, loss, numbers)
    found = search.descend("violations", loss, starts, search.budget(1)._replace(enough=enough))
    # Treat a loss below this as possibly zero. The optimization above may have run in single
    # precision, which cannot tell such a loss from zero.
    nearly_zero = 1e-3
    exact = [c.within(problem) for c in found if c.loss <= nearly_zero]
    if is_large:
        budget = search.budget(2)._replace(enough=search.exact_loss / 10)
        exact = search.descend("refining violations", loss, exact, budget)
    # Perturb the codes that still violate the Knill–Laflamme conditions. Some may have real
    # amplitudes, and the gradient at such a code is real too. Without a perturbation, its
    # amplitudes could never become complex.
    missed = [c.within(search.problem) for c in found if c.loss > nearly_zero]
    perturbed = [search.perturbed(c, search.schedule.small_perturbation) for c in missed]
    return [candidate.within(search.problem) for candidate in exact] + perturbed
