"""The last stage of the circuit search: polishing the best circuits in double precision."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from torchqec._runner import Budget
from torchqec.circuits.batch import Layouts
from torchqec.circuits.hardware import error_range
from torchqec.circuits.layout import Layout
from torchqec.circuits.search import rewrites
from torchqec.circuits.search.descents import NO_STEPS, Descents
from torchqec.circuits.search.population import CircuitCandidate
from torchqec.circuits.search.problem import CircuitProblem, Scoring, is_lower
from torchqec.circuits.search.rounds import Candidates, CircuitStage, log
from torchqec.circuits.simulation.fidelity import pauli_labels

_TRUE_VALUE = Scoring()


class Finish:
    """Does the final optimization of the encoders and decoders that a search returns."""

    def __init__(self, problem: CircuitProblem, descents: Descents) -> None:
        self._problem, self._descents = problem, descents
        self._rounds, self._schedule = descents.rounds, descents.schedule

    def unencoded(self) -> CircuitCandidate:
        """Return the best encoder and decoder that have no two-qubit gate.

        They contain single-qubit rotations only if those raise the fidelity.
        """
        problem, schedule, stage = self._problem, self._schedule, CircuitStage.UNENCODED
        qubits, objective = problem.hardware.qubits, problem.objective(_TRUE_VALUE, problem.double)
        sites = list(itertools.combinations(range(qubits), problem.logical))

        def in_random_bases(mine: list[tuple[int, ...]], random: np.random.Generator) -> Candidates:
            encoders = [problem.mutator(random).circuit(0, site) for site in mine]
            pairs = [(encoder, encoder.inverse()) for encoder in encoders]
            return self._descents.run(stage, objective, pairs, schedule.refinement)

        # For each choice of the qubits that hold the logical state, start from several random
        # single-qubit rotations. With two logical qubits there are more such choices, so each gets
        # fewer starts.
        starts = sites * math.ceil(schedule.elite / problem.logical**2)
        rotated = _best(self._rounds.map(stage, starts, in_random_bases))
        polished = self._descend([rotated.layouts], _TRUE_VALUE, schedule.polish)
        plain = self._evaluated([(Layout.plain(qubits, site),) * 2 for site in sites])
        best = _best(plain + self._pruned(polished, _TRUE_VALUE))
        log.info("%s: infidelity %.6g", stage.value, best.infidelity)
        return best

    def front(
        self, finalists: Sequence[Layouts], kept: Sequence[Layouts], limit: int
    ) -> list[Layouts]:
        """Return the best encoder and decoder for each number of gates from 0 to `limit`.

        This list is the Pareto front. `finalists` and `kept` hold pairs of an encoder and a
        decoder. The `finalists` are optimized further, and excluded if two of their CZ gates
        cancel. If no pair remains for some number of gates, the list repeats its previous entry
        there.

        The `kept` pairs are considered as they are, and one of them must have no gates. No entry is
        worse than a kept pair of its length, and the list is extended to the longest kept pair.
        """
        polished, factor = self._polished(finalists)
        usable = [pair for pair in (*polished, *finalists) if not self._has_cancelling_gates(pair)]
        scored = self._evaluated([*kept, *usable])
        by_gates = {c.gates: c.layouts for c in _best_of_each_length(scored)}
        given = {c.gates: c.layouts for c in _best_of_each_length(scored[: len(kept)])}
        front = [by_gates[0]]
        for gates in range(1, max(limit, *given) + 1):
            longer = rewrites.with_idle_gate(front[-1], self._problem.hardware.coupling)
            longer = [pair for pair in longer if not self._has_cancelling_gates(pair)] or front[-1:]
            rivals = [by_gates[gates]] if gates in by_gates else []
            rivals += longer[: 1 if self._rounds.stopped else None]
            front.append(_best(self._evaluated(rivals, Scoring(factor))).layouts)
        # The entries were chosen under scaled error rates, so compare them again with the kept
        # pairs under the true ones.
        rivals = [given.get(gates, pair) for gates, pair in enumerate(front)]
        log.info("%s: %d finalists", CircuitStage.POLISH.value, len(finalists))
        return self._tidied(self._first_unless_worse(front, rivals, _TRUE_VALUE))

    def _polished(self, pairs: Sequence[Layouts]) -> tuple[list[Layouts], float]:
        """Fully optimize the best pair of an encoder and a decoder for each number of gates.

        Return these pairs, and the factor by which the hardware's error rates were scaled during
        the optimization. The factor is 1 if some pair beats the unencoded qubit. If none does,
        optimizing under the real error rates would turn every pair into circuits that do not encode
        at all. So the error rates are then scaled down until the best pair is exactly as good as
        the unencoded qubit.
        """
        schedule = self._schedule
        scoring = Scoring(self._break_even(pairs), margin=schedule.close)
        pairs = self._competitive(self._with_best_readout(pairs, scoring), scoring)
        found = self._descend(pairs, scoring, schedule.polish)
        found = [c for c in found if not self._has_cancelling_gates(c.layouts)]
        best = [c.layouts for c in self._pruned(_best_of_each_length(found), scoring)]
        if (factor := self._break_even(best)) != scoring.factor:
            scoring = scoring._replace(factor=factor)
            best = [c.layouts for c in self._descend(best, scoring, schedule.polish)]
        if self._problem.acceptance is not None:
            # Optimize twice more. The optimizer aims at an acceptance probability that exceeds the
            # requested one by a safety margin. Shrink that margin each time, because accepting more
            # shots than requested costs fidelity.
            for margin in (schedule.same, schedule.tolerance):
                tighter = self._descend(best, scoring._replace(margin=margin), schedule.polish)
                best = [candidate.layouts for candidate in tighter]
        return best, factor

    def _competitive(self, pairs: Sequence[Layouts], scoring: Scoring) -> list[Layouts]:
        """Drop each pair of circuits that has cancelling gates, or is clearly worse than another.

        Only pairs with the same number of gates or fewer count as rivals.
        """
        usable = [pair for pair in pairs if not self._has_cancelling_gates(pair)]
        scored, slack = self._evaluated(usable, scoring), self._schedule.close
        return [
            c.layouts
            for c in scored
            if not any(
                other.gates <= c.gates and is_lower(other.infidelity, (1 - slack) * c.infidelity)
                for other in scored
            )
        ]

    def _with_best_readout(self, pairs: Sequence[Layouts], scoring: Scoring) -> list[Layouts]:
        """Put X gates before some measurements if that helps: 0 is often read better than 1."""
        best, hardware = list(pairs), self._problem.hardware
        if all(up == down for up, down in hardware.readout_flips):
            return best
        for qubit in range(hardware.qubits):
            flipped = [rewrites.with_final_paulis(pair, {qubit: "X"}) for pair in best]
            best = self._first_unless_worse(best, flipped, scoring)
        return best

    def _pruned(self, candidates: Candidates, scoring: Scoring) -> Candidates:
        """Remove each rotation whose error costs more fidelity than the rotation gains."""
        hardware, stage = self._problem.hardware, CircuitStage.PRUNING
        if not scoring.factor or not any(
            [*hardware.rotation_error, *(hardware.rotation_duration or ())]
        ):
            return candidates
        best = list(candidates)
        longest = max((sum(len(part.rotations) for part in c.layouts) for c in best), default=0)
        edits = [
            *(
                partial(rewrites.without_input_rotation, which=k)
                for k in range(self._problem.logical)
            ),
            *(partial(rewrites.without_rotation, index=k) for k in range(longest)),
        ]
        for edit in self._rounds.progress.over(stage.value, edits):
            if self._rounds.stopped:
                break
            edited = {k: pair for k, c in enumerate(best) if (pair := edit(c.layouts))}
            found = self._descend(list(edited.values()), scoring, self._schedule.refinement)
            for k, candidate in zip(edited, found, strict=True):
                best[k] = _best([candidate, best[k]])
        return self._descend([c.layouts for c in best], scoring, self._schedule.polish)

    def _tidied(self, pairs: list[Layouts]) -> list[Layouts]:
        """Make each decoder's most likely outcome all zeros, with no Pauli correction needed.

        This takes only Pauli gates at the end of the decoder, which its last rotations absorb. A
        pair of an encoder and a decoder is left unchanged if the Pauli gates would lower its
        fidelity.
        """
        done, tidied = self._problem.simulate(pairs), []
        labels = pauli_labels(self._problem.logical)
        usual = zip(done.gains.argmax(1).tolist(), done.corrections.tolist(), strict=True)
        for (encoder, decoder), (outcome, corrections) in zip(pairs, usual, strict=True):
            others = [qubit for qubit in range(decoder.qubits) if qubit not in decoder.logical]
            letters = {qubit: "IX"[outcome >> k & 1] for k, qubit in enumerate(reversed(others))}
            letters |= zip(decoder.logical, labels[corrections[outcome]], strict=True)
            tidied.append(rewrites.with_final_paulis((encoder, decoder), letters))
        return self._first_unless_worse(tidied, pairs, _TRUE_VALUE)

    def _first_unless_worse(
        self, first: Sequence[Layouts], second: Sequence[Layouts], scoring: Scoring
    ) -> list[Layouts]:
        """Compare two lists of pairs of circuits entry by entry, and return the better of each two.

        If the two infidelities are equal, the pair from `first` is returned.
        """
        scored = self._evaluated([*first, *second], scoring)
        return [_best(scored[k :: len(first)]).layouts for k in range(len(first))]

    def _has_cancelling_gates(self, pair: Layouts) -> bool:
        return any(rewrites.has_cancelling_gates(part, self._schedule.tolerance) for part in pair)

    def _break_even(self, pairs: Sequence[Layouts]) -> float:
        """Return the factor on the hardware's error rates at which encoding just breaks even.

        At this factor, the best of the pairs of circuits is exactly as good as the unencoded qubit.
        The result is 1 if a pair is already better than that, or if the hardware has no errors.
        """
        return self._problem.break_even(pairs, 1.0) if error_range(self._problem.hardware) else 1.0

    def _evaluated(self, pairs: Sequence[Layouts], scoring: Scoring = _TRUE_VALUE) -> Candidates:
        return self._descend(pairs, scoring, NO_STEPS)

    def _descend(self, pairs: Sequence[Layouts], scoring: Scoring, budget: Budget) -> Candidates:
        objective = self._problem.objective(scoring, self._descents.like)
        return self._descents.as_round(CircuitStage.POLISH, objective, pairs, budget, scoring)


def _best_of_each_length(candidates: Sequence[CircuitCandidate]) -> Candidates:
    counts = sorted({candidate.gates for candidate in candidates})
    return [_best([c for c in candidates if c.gates == gates]) for gates in counts]


def _best(candidates: Sequence[CircuitCandidate]) -> CircuitCandidate:
    """Return the first candidate whose infidelity is the lowest, up to numerical errors."""
    lowest = min(candidate.infidelity for candidate in candidates)
    return next(c for c in candidates if not is_lower(lowest, c.infidelity))
