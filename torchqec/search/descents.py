"""The state that all stages of one search share, and the method that optimizes candidates."""

import enum
import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchqec._runner import Budget, Objective, Runner, Task
from torchqec._spaces import Linear
from torchqec._utils import checks
from torchqec.channels import CPMap
from torchqec.optim.active_set import on_rows_of, restored
from torchqec.optim.geometry import Geometry
from torchqec.search.candidates import Candidate
from torchqec.search.problem import Problem
from torchqec.search.schedule import Schedule, Stage
from torchqec.search.weak_noise.continuation import amplified
from torchqec.search.weak_noise.errors import factor_operators
from torchqec.search.weak_noise.residual import KnillLaflammeResidual

#: A function that takes a `Problem` and returns the objective to minimize, as `Problem.code_loss`
#: does.
Loss = Callable[[Problem], Objective]


class Purpose(enum.IntEnum):
    """What random numbers are drawn for. Each purpose has its own stream of them."""

    HAAR = 0
    PERTURBATION = 1
    SYMMETRIES = 2
    SYMMETRIC = 3
    COARSE = 4
    IDLE_SITES = 5
    STABILIZERS = 6
    NEIGHBOURS = 7


@dataclass
class Search:
    """One search in progress.

    Attributes:
        unencoded_loss: The loss d²(1 − F) of the best unencoded state, where d is the logical
            dimension and F is the fidelity. It measures how strong the noise is.
        exact_loss: The loss below which a code corrects the noise exactly. The search ends as soon
            as any code reaches it.
        stage: Which stage is running: that for the code, for the recovery, or for both together.
        screened: The candidates as they were after the latest first round of successive halving.
    """

    problem: Problem
    runner: Runner
    seed: int
    unencoded_loss: float
    exact_loss: float = -math.inf
    max_steps: int | None = None
    tolerance: float | None = None
    stage: Stage = Stage.CODE
    screened: list[Candidate] = field(default_factory=list)
    _descents: Counter[str] = field(default_factory=Counter)
    _operators: Callable[[CPMap, Tensor], list[Tensor] | None] = field(
        default_factory=lambda: functools.cache(factor_operators)
    )

    @property
    def schedule(self) -> Schedule:
        return self.problem.schedule

    @functools.cached_property
    def easier(self) -> Problem:
        """The problem with its error rates raised if the noise is weak, or else unchanged."""
        return amplified(self.problem)

    @property
    def _seeks_exact(self) -> bool:
        """Whether the running stage may find a code that corrects the noise exactly.

        The first stage, which optimizes the code under the Petz recovery, may find one. A later
        stage may find one only if it uses post-selection.
        """
        return self.stage is Stage.CODE or self.problem.acceptance is not None

    def seed_for(self, purpose: Purpose, number: int = 0) -> int:
        """Return a seed that depends only on the search's seed and stage, and on the arguments."""
        stream = len(Stage) * purpose + list(Stage).index(self.stage)
        return checks.derived_seed(self.seed, number, stream)

    def budget(self, round: float = 0) -> Budget:
        """Return the step limit and stopping rules for a round of successive halving.

        The first round has the number 0.
        """
        steps = self.schedule.screening_steps * self.schedule.reduction**round
        enough = self.exact_loss if self._seeks_exact else -math.inf
        return Budget(math.ceil(steps), self.schedule.rough_tolerance, enough)

    def final_budget(self) -> Budget:
        """Return the step limit and tolerance for the final optimization of the best code."""
        tolerance = self.tolerance or self.schedule.tolerance(self.problem.cost)
        return Budget(self.max_steps or self.schedule.final_steps, tolerance)

    def for_ranking(self, problem: Problem) -> Problem:
        """Return `problem` in single precision, if that is quicker and can still rank codes.

        It cannot rank them under weak noise, unless the search has raised the error rates.
        """
        is_weak = self.unencoded_loss < self.schedule.weak_infidelity * problem.dim**2
        return problem if is_weak and self.easier is self.problem else problem.in_single_precision()

    def is_narrow(self, candidate: Candidate) -> bool:
        """Return whether a candidate lies in a narrow valley of the loss.

        Such a code is far better than the unencoded state, and its loss falls only slowly. The
        Gauss–Newton preconditioner speeds up its descent.
        """
        problem, schedule, loss = self.problem, self.schedule, candidate.loss
        # Return False, so that the preconditioner is not used, in three cases: with a user's loss
        # or penalty, with post-selection, and under Pauli noise. In the first two, the
        # Knill–Laflamme conditions from which it is built do not approximate the loss. Under Pauli
        # noise, a code that corrects a few errors is found quickly without it.
        is_post_selected = self.stage is Stage.JOINT and problem.acceptance is not None
        if problem.has_user_terms or is_post_selected or problem.noise.is_pauli:
            return False
        earlier = candidate.history[-self.budget(-1).steps :]
        is_slow = not earlier or earlier[0] < schedule.reduction * loss
        return is_slow and self.exact_loss < loss < self.unencoded_loss / schedule.narrow_ratio

    def is_over(self, found: Sequence[Candidate]) -> bool:
        """Return whether the search was stopped, or a found code corrects the noise exactly."""
        is_solved = self._seeks_exact and any(c.loss <= self.exact_loss for c in found)
        return bool(found) and (self.runner.stopped or is_solved)

    def descend(
        self,
        title: str,
        loss: Loss,
        candidates: Sequence[Candidate],
        budget: Budget,
        preconditioned: bool = False,
    ) -> list[Candidate]:
        """Minimize `loss` from each candidate, and return the candidates in the same order.

        Candidates that have the same `problem`, and thus the same symmetry and noise, are optimized
        as one batch. A candidate is returned unchanged if no code with its symmetry meets the
        user's bounds on expectation values.

        Args:
            title: What the progress bar and the log call this descent.
            preconditioned: Whether to use the Gauss–Newton preconditioner, where it is available.
        """
        if not candidates:
            return []
        steps = min(budget.steps, self.max_steps or budget.steps)
        budget = budget._replace(steps=steps, tolerance=max(budget.tolerance, self.tolerance or 0))
        # Give this optimization run a unique name, by counting how often its title has been used.
        # The checkpoint file identifies each run by its name.
        title = f"{self.stage}: {title}"
        self._descents[title] += 1
        name = f"{title} #{self._descents[title]}"
        moved, groups = list(candidates), defaultdict(list)
        for k, feasible in enumerate(self.into_bounds(candidates)):
            if feasible:
                moved[k] = feasible
                groups[feasible.problem, *(t.shape for t in feasible.carried)].append(k)

        is_short = self.stage is Stage.JOINT and 0 < steps <= self.schedule.screening_steps

        def task(places: Sequence[int]) -> Task:
            some = [moved[k] for k in places]
            problem = some[0].problem
            objective = loss(replace(problem, has_one_decoder_step=True) if is_short else problem)
            if preconditioned:
                objective = replace(objective, residual=self._residual(problem))
            carried = tuple(map(torch.stack, zip(*(c.carried for c in some), strict=True)))
            return Task(objective, torch.stack([c.point for c in some]), carried)

        by_cost = sorted(groups.values(), key=lambda places: -moved[places[0]].problem.cost)
        for outcome in self.runner.descend_groups(name, task, budget, by_cost):
            before = moved[outcome.start]
            has_bounds = bool(self.problem.constraints.bounds)
            moved[outcome.start] = before._replace(
                point=outcome.point,
                loss=outcome.loss,
                history=(*before.history, *outcome.history[bool(before.history) :]),
                converged=outcome.converged,
                carried=outcome.carried[has_bounds:],
                multipliers=outcome.carried[0] if has_bounds else None,
            )
        return moved

    def perturbed(self, candidate: Candidate, size: float) -> Candidate:
        """Return the candidate code with each codeword moved at random by about `size`."""
        point = candidate.point
        source = torch.Generator().manual_seed(self.seed_for(Purpose.PERTURBATION, candidate.start))
        geometry = Geometry([candidate.problem.space.manifold], [point])
        x = geometry.pack([point[None]])
        noise = torch.randn(x.shape, dtype=torch.float64, generator=source).to(x)
        move = geometry.gradient(x, noise * (size * (self.problem.dim / x.numel()) ** 0.5))
        moved = geometry.unpack(geometry.retract(x, move))[0][0]
        return candidate.within(candidate.problem)._replace(point=moved)

    def into_bounds(self, candidates: Sequence[Candidate]) -> list[Candidate | None]:
        """Return each candidate moved so that it meets the user's bounds on expectation values.

        An entry is None if the candidate's symmetry makes that impossible.
        """
        moved: list[Candidate | None] = list(candidates)
        # Skip the candidates that have Lagrange multipliers. They come from a descent, so they
        # already meet the bounds.
        new = [k for k, c in enumerate(candidates) if c.multipliers is None]
        variants = dict.fromkeys(candidates[k].problem for k in new)
        for problem in variants if self.problem.constraints.bounds else ():
            places = [k for k in new if candidates[k].problem is problem]
            points = torch.stack([candidates[k].point for k in places])
            geometry = Geometry([problem.space.manifold], [points[0]])
            inequalities = on_rows_of(geometry, problem.excess)
            x, is_feasible = restored(geometry, inequalities, geometry.pack([points]))
            for k, point, ok in zip(
                places, geometry.unpack(x)[0], is_feasible.flatten().tolist(), strict=True
            ):
                if not ok and problem.space is self.problem.space:
                    point, ok = problem.constraints.feasible(candidates[k].point[None])[0], True
                moved[k] = candidates[k]._replace(point=point) if ok else None
        return moved

    def _residual(self, problem: Problem) -> KnillLaflammeResidual | None:
        operators = self._operators(problem.noise, problem.like)
        if operators is None or not isinstance(problem.space, Linear):
            return None
        cost = self.schedule.preconditioner_cost * max(problem.cost, self.schedule.small_cost)
        return KnillLaflammeResidual.affordable(operators, problem.space, problem.like, cost)
