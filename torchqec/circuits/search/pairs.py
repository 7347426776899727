"""The evolution of encoders and decoders together, under the fidelity of the whole circuit.

Each generation has three kinds of children. In the first kind, either circuit is mutated and all
rotations are optimized; these children find a good code. In the second kind the encoder stays
fixed, and only the decoder is new. A good code has many decoders of nearly equal fidelity, each in
a narrow basin, so most children are of this kind. In the third kind the decoder stays fixed, and
the encoder is a different circuit for nearly the same code.
"""

import functools
import math
from collections.abc import Sequence

from torchqec._runner import Budget, Objective
from torchqec.circuits.batch import CircuitBatch, Layouts
from torchqec.circuits.hardware import error_range
from torchqec.circuits.search import selection
from torchqec.circuits.search.descents import NO_STEPS, Descents
from torchqec.circuits.search.mutations import (
    DECODER_MUTATIONS,
    ENCODER_MUTATIONS,
    PAIR_MUTATIONS,
    Mutation,
    Mutator,
)
from torchqec.circuits.search.objectives import distance_from_each
from torchqec.circuits.search.population import (
    CircuitCandidate,
    Population,
    by_infidelity,
    gates_of,
)
from torchqec.circuits.search.problem import CircuitProblem, Scoring
from torchqec.circuits.search.rounds import Candidates, CircuitStage, RankPart, log
from torchqec.circuits.search.selection import Parents

_STAGE = CircuitStage.PAIRS


class PairEvolution:
    """Searches for the best pairs of an encoder and a decoder.

    Args:
        petz: The objective that gives an encoder's infidelity under the Petz recovery.
        encoders: Good encoders, from an earlier search without decoders.
        unencoded: The best pair with no two-qubit gate.
        ideal: The infidelity of the best code with perfect gates, which no pair is expected to
            beat.

    Attributes:
        population: The pairs found so far.
        limit: The most gates that are still of interest. It falls once a pair reaches `ideal`.
    """

    def __init__(
        self,
        problem: CircuitProblem,
        descents: Descents,
        petz: Objective,
        encoders: Population,
        unencoded: CircuitCandidate,
        ideal: float,
    ) -> None:
        self._problem, self._descents, self._petz = problem, descents, petz
        self._rounds, self._schedule = descents.rounds, descents.schedule
        self._encoders, self._ideal, self.limit = encoders, ideal, problem.max_gates
        (code,) = descents.as_round(_STAGE, petz, [unencoded.layouts[:1]], NO_STEPS)
        self._unencoded = unencoded._replace(petz=code.infidelity)
        self.population = Population(self._schedule, petz.resolution)
        # Score the first generation with perfect gates, by scaling the error rates by 0. With
        # post-selection keep the real error rates, because they affect which shots are accepted.
        factor = 0.0 if problem.acceptance is None else 1.0
        self._scoring = Scoring(factor, problem.decoder == "unitary", margin=self._schedule.close)

    def run(self, given: Sequence[Layouts]) -> None:
        """Evolve the pairs of an encoder and a decoder, starting from good encoders and `given`.

        `given` holds pairs from the user or from an earlier search. A decoder without measurements
        gains no fidelity until its last gate is right. So if such a decoder is requested, the
        decoders still measure for up to half of the generations. Their classical corrections are
        then replaced by gates.
        """
        schedule, idle, is_ideal = self._schedule, 0, False
        for generation in self._rounds.progress.over(_STAGE.value, range(schedule.generations)):
            records = self.population.records(self.limit)
            is_short = is_ideal or self._scoring.measuring
            patience = schedule.short_patience if is_short else schedule.patience
            has_settled = idle > patience * schedule.generations or self._rounds.stopped
            if generation == 0:
                work = functools.partial(self._first_pairs, given)
            elif self._scoring.measuring and (
                has_settled or 2 * generation >= schedule.generations - 1
            ):
                measured = [member.candidate.layouts for member in self.population.elite()]
                work = functools.partial(self._unitary_pairs, [*given, *measured])
                self._scoring, idle = self._scoring._replace(measuring=False), -1
                self.population = Population(schedule, self._petz.resolution)
            elif has_settled:
                break
            else:
                parents = selection.elite_parents(self.population, self.limit)
                for_decoders = selection.decoder_parents(self.population, self.limit)
                work = functools.partial(self._offspring, generation, parents, *for_decoders)
            self.population.add(self._rounds.run((_STAGE, self._scoring, self.limit), work))
            idle = 0 if self.population.improves_on(records) else idle + 1
            if self._follow_break_even():
                idle = 0
            is_ideal = self._lower_limit_at_ideal()
        lowest = self.population.records(self.limit)[-1]
        log.info("%s: infidelity %.6g with at most %d gates", _STAGE.value, lowest, self.limit)

    def _first_pairs(self, given: Sequence[Layouts], part: RankPart) -> Candidates:
        """Return the first generation, which includes the `given` pairs of circuits.

        Each good encoder gets its own inverse as a decoder, both exactly and with perturbed
        rotations.
        """
        mutator, schedule, pairs = (
            self._problem.mutator(part.random),
            self._schedule,
            part.of(given),
        )
        for member in part.of(self._encoders.elite()):
            (encoder,) = member.candidate.layouts
            if 2 * member.candidate.gates <= self.limit + 1:
                angles = (k * schedule.shake for k in range(schedule.alternatives))
                pairs += [(encoder, *mutator.shaken((encoder.inverse(),), a)) for a in angles]
        if self._problem.acceptance is not None:
            # Add random encoders, each with its inverse as the decoder. The encoders above were
            # selected to correct errors, and others may be better at detecting them.
            for k in range(part.count(schedule.children)):
                inputs = mutator.sites(self._problem.logical)
                encoder = mutator.circuit(1 + k % ((self.limit + 1) // 2), inputs)
                pairs.append((encoder, encoder.inverse()))
        return self._refined(pairs)

    def _unitary_pairs(self, measured: Sequence[Layouts], part: RankPart) -> Candidates:
        """Turn decoders that measure into unitary decoders, and optimize them.

        Controlled gates replace the classical corrections. Each pair of an encoder and a decoder is
        tried with every number of added gates that keeps its total within `self.limit`.
        """
        mutator, pairs = self._problem.mutator(part.random), list[Layouts]()
        for encoder, decoder in part.of(measured):
            while gates_of((encoder, decoder)) <= self.limit:
                pairs.append((encoder, decoder))
                decoder = mutator.add_correction(decoder)
        return self._refined(pairs)

    def _offspring(
        self, generation: int, parents: Parents, for_decoders: Parents, most: int, part: RankPart
    ) -> Candidates:
        """Make this process's part of one generation of new circuits, and return the best of them.

        `parents` are the pairs in which the encoder or the decoder is mutated. `for_decoders` are
        the pairs in which one circuit stays fixed. Their mutated decoders give pairs of at most
        `most` gates. The best children of each kind then have all their rotations optimized.
        """
        mutator = self._problem.mutator(part.random)
        survivors = self._mutant_pairs(generation, parents, mutator, part)
        survivors += self._new_decoders(generation, for_decoders, most, mutator, part)
        survivors += self._new_encoders(for_decoders, mutator, part)
        return self._refined(survivors + self._variants_of_best(mutator, part))

    def _mutant_pairs(
        self, generation: int, parents: Parents, mutator: Mutator, part: RankPart
    ) -> list[Layouts]:
        """Mutate the encoder or the decoder of random parents, and return the best children.

        The children are compared after a few optimization steps.
        """
        schedule, mutations = self._schedule, self._with_corrections(PAIR_MUTATIONS)

        def child_of(parent: Layouts) -> Layouts | None:
            if self._problem.acceptance is not None and mutator.one_of([True, False]):
                # With post-selection, mutate only the encoder in half of the cases, and use its
                # inverse as the decoder. The inverse is usually a good decoder for detecting
                # errors.
                child = mutator.mutated(parent[:1], ENCODER_MUTATIONS)
                child = child and (*child, child[0].inverse())
            else:
                child = mutator.mutated(parent, mutations)
            fits = child is not None and gates_of(child) <= self.limit
            return mutator.shaken(child, schedule.shake) if child and fits else None

        children = parents.children(child_of, part.count(schedule.children), part.random)
        # Alternate between the true infidelity and its smooth lower bound (`relaxed`) from one
        # generation to the next, because the two lead to different local minima.
        scoring = self._scoring._replace(relaxed=generation % 2 == 0)
        screened = self._for_ranking(self._descend(children, scoring, schedule.screening))
        screened.sort(key=lambda candidate: candidate.score(schedule))
        return [c.layouts for c in screened[: math.ceil(schedule.survivors * len(screened))]]

    def _new_decoders(
        self, generation: int, parents: Parents, most: int, mutator: Mutator, part: RankPart
    ) -> list[Layouts]:
        """Optimize many decoders with their encoders fixed, and return the best pairs.

        There are two kinds of new decoder. The first kind is made by mutating the decoder of one of
        the `parents`, such that encoder and decoder together have `most` or `most` − 1 gates. The
        second kind is drawn at random, for encoders from the earlier search for encoders alone.
        This gives another chance to codes that have dropped out of the current population. The
        fraction of random decoders falls from one generation to the next.

        All decoders are optimized until they are near an optimum. After only a few steps, the best
        ones would be those that return to their parent, and not those that find a new optimum.
        """
        schedule, mutations = self._schedule, self._with_corrections(DECODER_MUTATIONS)

        def new_for(parent: Layouts) -> Layouts | None:
            pair = *parent, *mutator.shaken((mutator.new_decoder(parent[0]),), schedule.shake)
            return pair if gates_of(pair) <= self.limit else None

        def mutant_of(parent: Layouts) -> Layouts | None:
            decoder = mutator.mutated(parent[1:], mutations)
            if decoder is None or gates_of((parent[0], *decoder)) not in (most - 1, most):
                return None
            return parent[0], *mutator.shaken(decoder, schedule.shake)

        total = part.count(schedule.decoders_per_child * schedule.children)
        count = total // (1 + generation) if self._measures else 0
        encoders = selection.encoder_parents(self._encoders, self.limit)
        new = encoders.children(new_for, count, part.random)
        pairs = new + parents.children(mutant_of, total - len(new), part.random)
        if not pairs:
            return []
        scoring, like = self._scoring._replace(relaxed=True), self._descents.like
        inputs = self._problem.encoded([encoder for encoder, _ in pairs], scoring, like)
        objective, decoders = self._problem.objective(scoring, like), [pair[1:] for pair in pairs]
        found = self._descents.run(_STAGE, objective, decoders, schedule.approach, inputs)
        scored = [
            candidate._replace(layouts=(encoder, *candidate.layouts))
            for (encoder, _), candidate in zip(pairs, found, strict=True)
        ]
        # Select among the two kinds separately, because few random decoders are as good as mutants.
        return [
            pair
            for group in (scored[: len(new)], scored[len(new) :])
            for pair in selection.varied_survivors(group, schedule, objective.resolution)
        ]

    def _new_encoders(self, parents: Parents, mutator: Mutator, part: RankPart) -> list[Layouts]:
        """Fit random encoders to the codes of the parents, and return the pairs that fit best.

        Each new encoder keeps its parent's decoder. Many circuits prepare nearly the same code, but
        each can deform that code in different ways, and spreads the errors of its gates
        differently. Mutations rarely lead from one of these circuits to another.
        """
        schedule, like = self._schedule, self._descents.like
        count = part.count(schedule.encoders_per_child * schedule.children)
        pairs = parents.children(lambda parent: parent, count, part.random)
        if not pairs:
            return []
        old = CircuitBatch.of([pair[:1] for pair in pairs], like)
        codes = old.isometries(self._problem.logical)[1].values
        objective = distance_from_each(codes.shape[1], codes.shape[2], like)
        new: list[Layouts] = [(mutator.new_encoder(encoder),) for encoder, _ in pairs]
        found = self._descents.run(_STAGE, objective, new, schedule.screening, codes)
        fitted = by_infidelity(
            candidate._replace(layouts=(*candidate.layouts, decoder))
            for candidate, (_, decoder) in zip(found, pairs, strict=True)
        )
        return [c.layouts for c in fitted[: math.ceil(schedule.survivors**2 * len(fitted))]]

    def _variants_of_best(self, mutator: Mutator, part: RankPart) -> list[Layouts]:
        """Return modified copies of the best pair of an encoder and a decoder.

        Each copy either lacks one of the gates, or has its qubits permuted. These copies are made
        deliberately, because the usual random mutations would produce them too rarely.
        """
        ranked = by_infidelity(self.population.leaders(self.limit))
        if not ranked:
            return []
        encoder, decoder = ranked[0].layouts
        shorter = [(encoder.without_gate(k), decoder) for k in range(len(encoder.pairs))]
        shorter += [(encoder, decoder.without_gate(k)) for k in range(len(decoder.pairs))]
        count = part.count(self._schedule.elite)
        permuted = filter(None, (mutator.relabel((encoder, decoder)) for _ in range(count)))
        return [*(mutator.shaken(p, self._schedule.shake) for p in part.of(shorter)), *permuted]

    def _refined(self, pairs: Sequence[Layouts]) -> Candidates:
        """Optimize pairs of circuits, and drop those that merely copy the unencoded qubit.

        Such copies are the most common outcome, and would push everything else out of the
        population. A pair counts as a copy if two things hold. With perfect gates, its infidelity
        is close to that of the unencoded qubit. And its encoder is hardly better than no encoder
        under the Petz recovery. The second test has a wider tolerance, because the Petz infidelity
        is not being minimized.
        """
        found = self._descend(pairs, self._scoring, self._schedule.refinement)
        perfect = [candidate.infidelity for candidate in found]
        if self._scoring.factor and error_range(self._problem.hardware):
            scoring = self._scoring._replace(factor=0.0)
            objective = self._problem.objective(scoring, self._descents.like)
            perfect = self._descents.values(_STAGE, objective, [c.layouts for c in found])
        unencoded, close = self._unencoded, self._schedule.close
        return self._for_ranking(
            [
                candidate
                for candidate, infidelity in zip(found, perfect, strict=True)
                if abs(infidelity - unencoded.infidelity) > close * unencoded.infidelity
                or candidate.petz < (1 - math.sqrt(close)) * unencoded.petz
            ]
        )

    def _descend(self, pairs: Sequence[Layouts], scoring: Scoring, budget: Budget) -> Candidates:
        """Optimize the rotations of pairs of an encoder and a decoder, in this process alone.

        Each result also holds the infidelity of its encoder under the Petz recovery.
        """
        objective = self._problem.objective(scoring, self._descents.like)
        found = self._descents.run(_STAGE, objective, pairs, budget)
        petz = self._descents.values(_STAGE, self._petz, [c.layouts[:1] for c in found])
        return [c._replace(petz=value) for c, value in zip(found, petz, strict=True)]

    def _for_ranking(self, candidates: Candidates) -> Candidates:
        """Set each candidate's `petz` value to 0 if that value should not affect the ranking.

        `petz` is the infidelity of the encoder under the Petz recovery. It says little about a
        decoder without measurements, or about a decoder that post-selects.
        """
        if self._measures and self._problem.acceptance is None:
            return candidates
        return [candidate._replace(petz=0.0) for candidate in candidates]

    @property
    def _measures(self) -> bool:
        """Whether the decoders of the present generation end with measurements."""
        return self._scoring.measuring or self._problem.decoder == "measure"

    def _with_corrections(self, mutations: Sequence[Mutation]) -> Sequence[Mutation]:
        return mutations if self._measures else (*mutations, Mutator.add_correction)

    def _follow_break_even(self) -> bool:
        """Update the factor that scales the hardware's error rates, and return whether it changed.

        The factor is 1 if some pair of an encoder and a decoder beats the unencoded qubit. If none
        does, optimizing under the real error rates would turn every pair into circuits that do not
        encode at all. So the factor is then lowered until the best pair is exactly as good as the
        unencoded qubit. Small changes of the factor are ignored, because each change requires
        computing the infidelities of all stored pairs again.
        """
        if error_range(self._problem.hardware) is None or self._rounds.stopped:
            return False
        leaders = [candidate.layouts for candidate in self.population.leaders(self.limit)]
        old, new = self._scoring.factor, self._problem.break_even(leaders, 1.0, self._measures)
        if old == new or (new < 1 and math.isclose(old, new, rel_tol=self._schedule.close**0.5)):
            return False
        self._scoring, members = self._scoring._replace(factor=new), list(self.population)
        objective = self._problem.objective(self._scoring, self._descents.like)
        pairs = [member.layouts for member in members]
        scored = self._descents.as_round(_STAGE, objective, pairs, NO_STEPS, self._scoring)
        self.population = Population(self._schedule, self._petz.resolution)
        self.population.add(c._replace(petz=m.petz) for c, m in zip(scored, members, strict=True))
        return True

    def _lower_limit_at_ideal(self) -> bool:
        """Return whether some pair of circuits is as good as the best code with perfect gates.

        If so, the limit on the number of gates is lowered to the length of that pair, since no
        longer pair could be better. This applies only to hardware without errors.
        """
        if error_range(self._problem.hardware) or self._scoring.measuring:
            return False
        enough = self._ideal * (1 + self._schedule.same) + self._petz.resolution
        enough += self._schedule.tolerance * self._problem.baseline
        reached = [c.gates for c in (self._unencoded, *self.population) if c.infidelity <= enough]
        if min(reached, default=math.inf) > self.limit:
            return False
        self.limit = min(reached)
        return True
