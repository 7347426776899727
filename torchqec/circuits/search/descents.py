"""Optimizing the rotations of many circuits at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchqec._runner import Budget, Objective, Task, stacked
from torchqec.circuits.batch import CircuitBatch, Layouts
from torchqec.circuits.search.population import CircuitCandidate, lengths
from torchqec.circuits.search.rounds import Candidates, CircuitStage, Rounds
from torchqec.circuits.search.schedule import CircuitSchedule

#: An optimizer budget with no steps. With it, the objective is only evaluated.
NO_STEPS = Budget(steps=0, tolerance=0)


@dataclass(frozen=True)
class Descents:
    """Runs L-BFGS on the rotations of circuits, with the dtype and device of the tensor `like`."""

    rounds: Rounds
    schedule: CircuitSchedule
    like: Tensor

    def run(
        self,
        stage: CircuitStage,
        objective: Objective,
        entries: Sequence[Layouts],
        budget: Budget,
        inputs: Tensor | None = None,
    ) -> Candidates:
        """Optimize the rotations of each entry, and return the results in the same order.

        An entry is one circuit, or an encoder and a decoder. `inputs` holds any data that the
        objective needs for each entry, such as the states that a decoder acts on. The work is
        neither shared among the processes of `torchrun` nor saved to a checkpoint. To get both,
        call this method from a function that `Rounds.run` executes.
        """
        if not entries:
            return []
        # Sort the circuits by length before splitting them into batches, because each batch is
        # padded to its longest circuit. Round the number of batches down, because every step of a
        # batch has a fixed cost, which does not shrink when more processes share the circuits.
        order = sorted(range(len(entries)), key=lambda k: lengths(entries[k]))
        count = max(1, len(order) // self.schedule.width) if self.like.is_cpu else 1
        groups = [group.tolist() for group in np.array_split(order, count)]
        found: dict[int, CircuitCandidate] = {}
        for group in self.rounds.progress.over(stage.value, groups):
            members = [entries[k] for k in group]
            batch = CircuitBatch.of(members, self.like)
            carried = batch.carried if inputs is None else (*batch.carried, inputs[group])
            task = Task(objective, batch.points, carried)
            outcomes = self.rounds.local.descend(stage.value, task, budget)
            ended = batch._replace(points=stacked(outcomes)).entries(members)
            for k, layouts, outcome in zip(group, ended, outcomes, strict=True):
                found[k] = CircuitCandidate(layouts, outcome.loss)
        return [found[k] for k in range(len(entries))]

    def values(
        self, stage: CircuitStage, objective: Objective, entries: Sequence[Layouts]
    ) -> list[float]:
        """Evaluate the objective for each circuit or pair of circuits, in this process alone."""
        return [candidate.infidelity for candidate in self.run(stage, objective, entries, NO_STEPS)]

    def as_round(
        self,
        stage: CircuitStage,
        objective: Objective,
        entries: Sequence[Layouts],
        budget: Budget,
        settings: object = None,
    ) -> Candidates:
        """Optimize the rotations of each circuit or pair of circuits, using all processes.

        The `entries` are divided among the processes of `torchrun`, and the results are saved to
        the checkpoint. `settings` describes the objective, so that a checkpoint does not mistake it
        for another.
        """
        return self.rounds.map(
            (stage, budget, settings),
            entries,
            lambda mine, _: self.run(stage, objective, mine, budget),
        )

    def in_double(self) -> Self:
        """Return a copy of this optimizer of rotations that computes in double precision."""
        return replace(self, like=self.like.to(torch.float64))
