"""Which circuits of a population are mutated, and which of the mutants are optimized further."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchqec.circuits.batch import Layouts
from torchqec.circuits.search.population import (
    CircuitCandidate,
    Member,
    Population,
    by_infidelity,
    lengths,
)
from torchqec.circuits.search.schedule import CircuitSchedule


class Parents(NamedTuple):
    """The circuits that may be mutated, each with the probability that it is chosen."""

    layouts: list[Layouts]
    probabilities: np.ndarray

    def children(
        self, child_of: Callable[[Layouts], Layouts | None], count: int, random: np.random.Generator
    ) -> list[Layouts]:
        """Return up to `count` mutated circuits, each made from a randomly chosen parent circuit.

        `child_of` mutates one parent. It returns None if the mutation cannot be applied.
        """
        if not self.layouts:
            return []
        # Draw a limited number of parents, so that this ends even if every mutation fails.
        drawn = random.choice(len(self.layouts), count**2, p=self.probabilities)
        attempts = (child_of(self.layouts[index]) for index in drawn)
        return list(itertools.islice(filter(None, attempts), count))


def elite_parents(population: Population, limit: int) -> Parents:
    """Return the best members of the population, with their probabilities of being a parent.

    The probability falls with a member's rank, which is the number of members that have a better
    score and no more gates. It is highest for `limit` − 1 gates, which leaves room to add a gate.
    """
    members, schedule = population.elite(), population.schedule
    scores = np.array([member.score for member in members])
    gates = np.array([member.candidate.gates for member in members])
    better = scores < scores[:, None] - population.resolution
    ranks = (better & (gates <= gates[:, None])).sum(1)
    # Add 2 to the ranks, which start at 0. With a smaller offset, the best circuit would be chosen
    # for most of the mutations.
    weights = (2.0 + ranks) ** -schedule.rank_power
    return _charged(population, members, weights * schedule.length_decay ** abs(limit - 1 - gates))


def decoder_parents(population: Population, limit: int) -> tuple[Parents, int]:
    """Choose the pairs of circuits whose decoders will be mutated, and a limit on their gates.

    Among the pairs of an encoder and a decoder that have nearly the lowest infidelity, take the
    shortest encoder. The parents are all pairs in the population whose encoder has that length, and
    those that are as long as the best pair are preferred. A mutated pair may have one gate more
    than the best pair, but not more than `limit`. That number of gates is returned with the
    parents.
    """
    ranked, schedule = by_infidelity(c for c in population if c.gates <= limit), population.schedule
    if not ranked:
        return Parents([], np.empty(0)), 0
    enough = ranked[0].infidelity + schedule.close * abs(ranked[0].infidelity)
    encoder_gates = min(lengths(c.layouts)[0] for c in ranked if c.infidelity <= enough)
    most = min(limit, ranked[0].gates + 1)
    members, weights = [], []
    for key, cell in population.cells.items():
        if key[0] == encoder_gates:
            decay = schedule.length_decay ** abs(sum(key) - ranked[0].gates)
            members += cell
            weights += [decay / (schedule.elite + rank) for rank in range(len(cell))]
    return _charged(population, members, np.array(weights)), most


def encoder_parents(encoders: Population, limit: int) -> Parents:
    """Choose the encoders that get new decoders: those that are better than all shorter ones.

    Longer encoders are preferred, because they have more possible decoders.
    """
    records, schedule = encoders.records(limit), encoders.schedule
    # Consider only encoders with g gates such that 2g + 1 ≤ `limit` (or with one gate), because
    # each new decoder has at least one gate more than its encoder.
    leaders = [
        candidate.layouts
        for candidate in encoders.leaders(max(1, (limit - 1) // 2))
        if candidate.gates
        and candidate.infidelity < records[candidate.gates - 1] * (1 - schedule.same)
    ]
    weights = schedule.length_decay ** (-2.0 * np.arange(len(leaders)))
    return Parents(leaders, weights / weights.sum())


def varied_survivors(
    found: Sequence[CircuitCandidate], schedule: CircuitSchedule, resolution: float
) -> list[Layouts]:
    """Return the best few of the pairs of circuits of each length, without duplicates.

    Many mutated pairs return to the original pair when they are optimized, and such duplicates
    would make up most of the result. They are removed by the same rules as in a `Population`.
    `resolution` is the rounding error of an infidelity.
    """
    distinct = Population(schedule, resolution)
    distinct.add(by_infidelity(found))
    counts = Counter(lengths(candidate.layouts) for candidate in found)
    return [
        member.candidate.layouts
        for key, cell in distinct.cells.items()
        for member in cell[: math.ceil(schedule.survivors**2 * counts[key])]
    ]


def _charged(population: Population, members: Sequence[Member], weights: np.ndarray) -> Parents:
    """Turn the weights of some circuits into their probabilities of being chosen for mutation.

    Each probability is also added to the member's `usage`, which counts how much it has been chosen
    so far. A member with a high usage gets a lower probability, so that other members get their
    turn.
    """
    weights = weights / [1 + member.usage / population.schedule.exhaustion for member in members]
    probabilities = weights / weights.sum()
    for member, probability in zip(members, probabilities.tolist(), strict=True):
        member.usage += probability
    return Parents([member.candidate.layouts for member in members], probabilities)
