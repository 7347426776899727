"""Starting codes with symmetries of the noise, where steps are cheap and good optima are common.

A charge is a weighted sum of the sites' levels modulo some number, such as a parity check. A
symmetry here is a set of charges for which each codeword has a definite value. None of these starts
is used with a user's loss or penalty, because such a function need not have the symmetry.
"""

import functools
import itertools
import random
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchqec._petz.symmetry import Charge, Symmetry, allowed_moduli
from torchqec._spaces import Linear
from torchqec._utils.checks import Dims
from torchqec.channels.covariance import levels_of
from torchqec.search.candidates import Candidate, best_of, optima
from torchqec.search.descents import Loss, Purpose, Search
from torchqec.search.problem import Problem
from torchqec.search.schedule import Schedule, Stage
from torchqec.search.starts.haar import haar_starts

# A randomly drawn symmetry for a starting code may be a repeat, too expensive, or too small to hold
# a code. After this many such draws in a row, we conclude that there are no more symmetries.
_TRIES = 30
# A starting code that leaves some sites unused still uses at least this many sites. A code needs at
# least five qubits to correct an arbitrary single-qubit error.
_FEWEST_USED_SITES = 5


def symmetric_starts(search: Search, problem: Problem, loss: Loss, count: int) -> list[Candidate]:
    """Return starting codes that have the most promising of many random symmetries.

    Each symmetry gets one random code, which is optimized for a few steps. The best of these codes
    make up half of the `count` results. The other half are new random codes with the best few
    symmetries.
    """
    schedule, numbers = search.schedule, itertools.count()
    is_small, kept = problem.cost <= schedule.small_cost, -(-count // 2)
    is_compared = count > schedule.reduction or not is_small
    drawn = _symmetries(search, problem, schedule.reduction * kept if is_compared else count)

    def start_in(variants: Iterable[Problem]) -> list[Candidate]:
        starts = [haar_starts(search, v, [next(numbers)], Purpose.SYMMETRIC)[0] for v in variants]
        starts = [start for start in search.into_bounds(starts) if start]
        # In a small problem, stop enforcing each starting code's symmetry, so that all can share
        # one batch. They still keep their symmetry, because the gradient at a symmetric code is
        # symmetric.
        return [start.within(problem) for start in starts] if is_small else starts

    starts = start_in(drawn)
    if not is_compared or not starts:
        return [search.perturbed(start, schedule.small_perturbation) for start in starts]
    found = search.descend(
        "symmetries", lambda p: loss(search.for_ranking(p)), starts, search.budget(-1)
    )
    starts = [start for start in optima(found)[:kept] if start.history]
    ranked = list(dict.fromkeys(drawn[start.start] for start in starts))
    best = ranked[: 2 if is_small else schedule.reduction]
    starts += start_in(itertools.islice(itertools.cycle(best), count - len(starts)))
    return (
        [search.perturbed(c, schedule.small_perturbation) for c in starts] if is_small else starts
    )


def coarse_starts(search: Search, problem: Problem, loss: Loss, count: int) -> list[Candidate]:
    """Return random codes that obey just enough parity checks to be cheap to optimize.

    The codes are real if the noise is. They replace the Haar-random starting codes of a large
    search. They can reach many more optima than codes with more symmetry can, but they need more
    steps before their loss shows how good they are.
    """
    schedule, dims = search.schedule, problem.noise.dims_in
    if problem.cost <= schedule.large_cost or not _has_symmetries(problem):
        return []
    moduli = allowed_moduli(problem.covariance(), len(dims))
    rng = random.Random(search.seed_for(Purpose.COARSE))
    words = ((0,) * len(dims),) * problem.dim
    for checks in range(len(dims)):
        charges = _parity_checks(moduli, checks, True, schedule.check_draws**2, rng)
        mask = Symmetry(charges, words, False).mask(dims)
        inside = problem.restricted(mask, problem.covariance().real)
        if inside and inside.cost <= 2 * schedule.affordable_cost(problem.cost):
            factor = schedule.breadth(problem.cost) ** 2 if search.stage is Stage.JOINT else 1
            numbers = range(min(count, schedule.coarse_starts) * factor)
            return haar_starts(search, inside, numbers, Purpose.COARSE)
    return []


def idle_site_starts(search: Search, problem: Problem, loss: Loss, count: int) -> list[Candidate]:
    """Return the best of a few random starting codes that leave some sites in their lowest level.

    Such a code is tried only when the code and the recovery are optimized together. Using more
    sites can do harm: under depolarizing noise, the best code on seven qubits uses only five.
    """
    dims, rng = problem.noise.dims_in, random.Random(search.seed_for(Purpose.IDLE_SITES))
    if search.stage is not Stage.JOINT or problem.has_user_terms:
        return []
    starts: list[Candidate] = []
    for idle in range(1, len(dims) - _FEWEST_USED_SITES + 1):
        allowed = ~levels_of(dims)[:, rng.sample(range(len(dims)), idle)].any(1)
        mask = np.column_stack([allowed] * problem.dim)
        inside = problem.restricted(mask, problem.covariance().real)
        if inside and inside.cost <= search.schedule.affordable_cost(problem.cost):
            starts += haar_starts(search, inside, [2 * idle, 2 * idle + 1], Purpose.IDLE_SITES)
    return best_of(search.descend("fewer sites", loss, starts, search.budget(-1)), 1)


def _has_symmetries(problem: Problem) -> bool:
    """Return whether the problem may be restricted to a symmetry of its noise."""
    has_room = problem.noise.dim_in > 2 * problem.dim
    return isinstance(problem.space, Linear) and has_room and not problem.has_user_terms


def _symmetries(search: Search, problem: Problem, count: int) -> list[Problem]:
    """Return `count` copies of the problem, each restricted to a random symmetry of the noise.

    A symmetry is repeated only if there are not enough different ones. The list is empty if there
    is no usable symmetry.
    """
    space, dims, schedule = problem.space, problem.noise.dims_in, search.schedule
    if not _has_symmetries(problem):
        return []
    assert isinstance(space, Linear)
    covariance, rng = problem.covariance(), random.Random(search.seed_for(Purpose.SYMMETRIES))
    moduli, levels = allowed_moduli(covariance, len(dims)), levels_of(dims)
    allowed = np.ones((space.n, space.d), bool) if space.mask is None else space.mask.cpu().numpy()
    states = [levels[column] for column in allowed.T]
    is_small, affordable = (
        problem.cost <= schedule.small_cost,
        schedule.affordable_cost(problem.cost),
    )
    found: dict[tuple[bytes, bool], Problem] = {}
    largest = min(schedule.largest_modulus, max(3, int(states[0].sum(1).max()) - 1))
    larger = [k for k in range(3, largest + 1) if any(own % k == 0 for own in moduli)]
    spaced = [_evenly_spaced(moduli, k, space.d) for k in larger if count > len(larger)]
    draw = functools.partial(_symmetry, moduli, larger, states, covariance.real, schedule, rng)
    failures = 0
    while len(found) < count and failures < _TRIES and set(moduli) != {1}:
        drawn = spaced.pop() if spaced else draw()
        mask = drawn.mask(dims) & allowed
        key, failures = (mask.tobytes(), drawn.real), failures + 1
        is_new = key not in found and (allowed & ~mask).any()
        # Reject a symmetry that leaves a codeword only one basis state, because that codeword would
        # have nothing to optimize.
        inside = is_new and mask.sum(0).min() > 1 and problem.restricted(mask, drawn.real)
        if inside and (is_small or inside.cost <= affordable):
            found[key], failures = inside, 0
    return list(itertools.islice(itertools.cycle(found.values()), count))


def _evenly_spaced(moduli: Dims, modulus: int, dim: int) -> Symmetry:
    """Return the symmetry of a cat code or a binomial code with `dim` codewords.

    Each codeword has a definite total excitation number modulo `modulus`, and these values are
    evenly spaced. This is usually the best symmetry with that modulus, so it is always tried.
    `moduli` gives, for each site, the number modulo which the noise conserves its level.
    """
    words = tuple((a * modulus // dim,) + (0,) * (len(moduli) - 1) for a in range(dim))
    return Symmetry((_charge(moduli, modulus, [1] * len(moduli)),), words, False)


def _symmetry(
    moduli: Dims,
    larger: list[int],
    states: list[np.ndarray],
    real: bool,
    schedule: Schedule,
    rng: random.Random,
) -> Symmetry:
    """Draw a random symmetry: its conserved charges, and their values for each codeword.

    A charge is a weighted sum of the sites' levels modulo some number. The symmetry has either
    several parity checks (modulus 2), or one charge with a larger modulus.

    Args:
        moduli: For each site, the number that the modulus of a charge on it must divide.
        larger: The moduli above 2 that a charge may have.
        states: For each codeword, the basis states that it may use. Each is a row with the level of
            every site.
        real: Whether the noise is real, so that the code may be real too.
    """

    def coin() -> bool:
        return rng.random() < 0.5

    def usually() -> bool:
        return rng.random() < schedule.usual_choice

    sites = len(moduli)
    is_modular = bool(larger) and (sites <= 2 or coin())
    if is_modular:
        modulus, is_uniform = rng.choice(larger + [2] * (sites <= 2)), usually()
        weights = (1 if is_uniform else rng.randrange(modulus) for _ in moduli)
        charges: tuple[Charge, ...] = (_charge(moduli, modulus, weights),)
        real = real and sites <= 2
    else:
        count, even = rng.randint(1, sites.bit_length() + (sites > 8)), sites > 2 and usually()
        charges = _parity_checks(moduli, count, even, schedule.check_draws if coin() else 1, rng)
        if sites > 2 and coin():
            pair = rng.sample(range(sites), 2)
            charges = (_charge(moduli, 2, (site in pair for site in range(sites))), *charges[1:])
    # For each codeword, draw one basis state. The codeword will have the same values of the
    # conserved quantities `charges` as that state. Draw the total excitation number first and then
    # a state with that total, because otherwise very low and very high totals would be rare.
    words = [
        own[rng.choice(np.flatnonzero(own.sum(1) == rng.choice(np.unique(own.sum(1)))))]
        for own in states
    ]
    # Usually give the first codeword the conserved charges of the lowest basis state that it may
    # use, as most good codes do.
    words[0] = states[0][0] if usually() else words[0]
    if not is_modular and coin():
        words = words[:1] * len(words)
    return Symmetry(charges, tuple(map(tuple, words)), real and usually())


def _parity_checks(
    moduli: Dims, count: int, even: bool, draws: int, rng: random.Random
) -> tuple[Charge, ...]:
    """Return `count` parity checks that give errors on different sites different syndromes.

    The result is the best of `draws` random sets of checks. If `even` is set, each check acts on an
    even number of sites.
    """

    def check() -> list[int]:
        bits = [rng.getrandbits(1) for _ in range(len(moduli) - even)]
        return bits + [sum(bits) % 2] * even

    def collisions(checks: tuple[Charge, ...]) -> int:
        syndromes = [(0,) * count, *zip(*(c.weights for c in checks), strict=True)]
        return sum(size**2 for size in Counter(syndromes).values())

    sets = (tuple(_charge(moduli, 2, check()) for _ in range(count)) for _ in range(draws))
    return min(sets, key=collisions)


def _charge(moduli: Dims, modulus: int, weights: Iterable[int]) -> Charge:
    """Return the charge Σ_k weights[k] · (level of site k), taken modulo `modulus`.

    A site gets the weight 0 if its noise does not conserve its level modulo `modulus`.
    """
    usable = (w * (own % modulus == 0) for w, own in zip(weights, moduli, strict=True))
    return Charge(tuple(usable), modulus)
