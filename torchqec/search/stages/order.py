"""Running the three stages of a search in order, and assembling its result."""

import functools
import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqec._petz import Action
from torchqec._petz.action import FEW_IMAGES
from torchqec._results import beats
from torchqec._runner import Runner
from torchqec._spaces import Linear
from torchqec._utils import tolerances
from torchqec._utils.linalg import total
from torchqec.channels import CPMap
from torchqec.code import code_for
from torchqec.search.baseline import best_baseline
from torchqec.search.candidates import Candidate, best_of, optima
from torchqec.search.descents import Search
from torchqec.search.halving import leaders
from torchqec.search.optimal_recovery import Solution, in_double, solve
from torchqec.search.problem import CodeFunction, Problem
from torchqec.search.result import SearchResult
from torchqec.search.schedule import Stage
from torchqec.search.stages import joint, petz, sparse
from torchqec.search.stages.gauge import readable
from torchqec.search.stages.simple_form import simplest
from torchqec.search.stages.symmetry_breaking import symmetrized, with_symmetry_broken
from torchqec.search.starts import knill_laflamme

STAGES = tuple(stage.value for stage in Stage)

_DOUBLE = tolerances.epsilon(torch.float64)
_log = logging.getLogger("torchqec")


class SolvedCode(NamedTuple):
    """A code with its decoder.

    Attributes:
        score: What the search minimizes, in units of the infidelity. It includes any penalty.
        origin: The candidate that led to this code, or one that is as good.
        symmetry: The name of the code's symmetry.
        point: The parameters that give this code in the space of allowed codes.
    """

    code: Tensor
    solution: Solution
    score: float
    origin: Candidate
    symmetry: str | None
    point: Tensor | None


class Stages:
    """One search, from its starts to its result."""

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        seed: int,
        max_steps: int | None,
        tolerance: float | None,
    ) -> None:
        self.problem = problem
        self._petz_fidelity = functools.cache(functools.partial(_petz_fidelity, problem.noise))
        baseline = functools.partial(
            best_baseline,
            problem.noise,
            problem.dim,
            problem.like.device,
            constraints=problem.constraints,
            should_stop=runner.stop.is_due,
        )
        self.baseline = baseline(acceptance=problem.acceptance)
        # Use the infidelity of the best unencoded state as a measure of the noise's strength.
        # Compute it without post-selection, even if the search post-selects.
        unencoded = (baseline() if problem.acceptance else self.baseline).infidelity
        unencoded_loss = problem.dim**2 * unencoded
        self.search = Search(problem, runner, seed, unencoded_loss, -math.inf, max_steps, tolerance)
        # Set the infidelity below which a code counts as correcting the noise exactly. Lower this
        # threshold for weak noise, under which even an inexact code has a tiny infidelity.
        precision = tolerances.epsilon(problem.like.dtype)
        self.negligible = min(precision**0.8, precision**0.6 * unencoded)

    def run(
        self, given: list[Candidate], count: int | None, l1: float | None, until: Stage
    ) -> SearchResult:
        """Search from the `given` codes and `count` random starts, or the default number."""
        search, problem, is_sparse = self.search, self.problem, l1 != 0
        found = self._first_stage(given, count, is_sparse, until is not Stage.JOINT or is_sparse)
        best = sparse.sparsest(search, found, found[0], l1) if is_sparse else found[0]
        # Allow a rotation of the code into a simpler equivalent form, unless the search began from
        # the user's codes or looks for a sparse code.
        rotate, is_exact = not given and not is_sparse, best.loss <= search.exact_loss
        is_final = until is not Stage.JOINT or is_exact
        solved = self._solved(best, is_sparse, rotate and is_final, until is Stage.CODE)
        stages = {Stage.CODE: self._petz_fidelity(solved.code)}
        # Keep the user's starting codes unchanged, to compare them with the optimized code later.
        # That code was optimized for the Petz recovery, so one of the user's codes may still be
        # better when each has its optimal recovery.
        most = best.point.count_nonzero() if is_sparse else math.inf
        rivals = [c for c in given if c.point.count_nonzero() <= most and not problem.user_loss]
        if until is not Stage.CODE:
            solved = _best(solved, *(self._solved(c, is_sparse) for c in rivals))
            stages[Stage.RECOVERY] = 1 - solved.solution.infidelity
        if until is Stage.JOINT:
            is_exact = not problem.has_user_terms and self._is_correctable(solved.score)
            if not search.runner.stopped and not is_exact:
                last = self._joint_stage([best] if is_sparse else found, rivals, count, is_sparse)
                solved = _best(self._solved(last, is_sparse, rotate), solved)._replace(origin=last)
            solved = self._or_unencoded(solved)
            stages[Stage.JOINT] = 1 - solved.solution.infidelity
        if not solved.origin.history:
            solved = solved._replace(origin=best._replace(hits=1))
        return self._result(solved, stages, found, bool(given))

    def _first_stage(
        self, given: list[Candidate], count: int | None, is_sparse: bool, is_last: bool
    ) -> list[Candidate]:
        """Optimize every starting code under the Petz recovery or the user's loss.

        The candidates are returned with the best one first, and that one has converged.
        """
        search, problem = self.search, self.problem
        _log.info("Searching for the best code; the unencoded loss is %.6e", search.unencoded_loss)
        if not problem.has_user_terms and not is_sparse and not problem.constraints.bounds:
            exact = problem.cost <= search.schedule.huge_cost or problem.noise.is_pauli
            rounding = problem.resolution(exact and all(problem.action().by_image))
            search.exact_loss = max(problem.dim**2 * self.negligible, 10 * rounding)
        best, *others = petz.explore(search, given, count)
        # Refine the best code, unless it has roughly converged in a narrow valley and the joint
        # stage follows. The last digits take long there, and that stage changes the code anyway.
        if is_last or not (best.converged and search.is_narrow(best)):
            best = petz.polish(search, best)
            best = with_symmetry_broken(search, Problem.code_loss, best, petz.polish)
        _log.info("The best of %d starts has the loss %.6e", 1 + len(others), best.loss)
        return [best, *others]

    def _joint_stage(
        self, found: list[Candidate], given: list[Candidate], count: int | None, is_sparse: bool
    ) -> Candidate:
        search, problem, schedule = self.search, self.problem, self.search.schedule
        _log.info("Improving the code and the recovery together")
        search.stage = Stage.JOINT
        if is_sparse:
            return joint.finish(search, found[0].within(found[0].problem))
        codes = leaders(
            search, optima(found), max(count or 0, schedule.narrow_count(problem.cost))
        ) or best_of(found, 1)
        # Add the unencoded state as a start if it does as well as the best code so far.
        unencoded = self._unencoded()
        if unencoded is not None and search.unencoded_loss <= codes[0].loss:
            codes.insert(1, Candidate(problem, len(found), problem.points(unencoded[None])[0]))
        given = given[: schedule.reduction] if problem.cost <= schedule.huge_cost else []
        best = joint.explore(search, codes, given, count)
        _log.info("The best code and recovery have the loss %.6e", best.loss)
        return best

    def _solved(
        self, candidate: Candidate, keep_zeros: bool, rotate: bool = False, petz: bool = False
    ) -> SolvedCode:
        """Return a candidate's code in its final form, with its recovery.

        Args:
            keep_zeros: Whether the logical basis must stay as it is, to keep a sparse code's zeros.
            rotate: Whether to look for a simpler code among those that the noise's continuous
                symmetries make equivalent.
            petz: Whether to return the Petz recovery and not the optimal one.
        """
        problem, search = self.problem, self.search
        point = problem.constraints.feasible(candidate.point[None], candidate.problem.space)[0]
        code = readable(problem, candidate._replace(point=point).code, keep_zeros)
        code = simplest(problem, code) if rotate and not search.runner.stopped else code

        def solved(code: Tensor, symmetry: str | None) -> SolvedCode:
            should_stop, acceptance = search.runner.stop.is_due, problem.acceptance
            solution = solve(
                problem.noise, in_double(code), None, should_stop, petz=petz, acceptance=acceptance
            )
            score = solution.infidelity + self._penalty(code)
            return SolvedCode(code, solution, score, candidate, symmetry, point)

        # If the code nearly has a symmetry, set to zero the tiny amplitudes that break it, provided
        # that this does not raise the loss.
        allowed = search.schedule.stray_amplitude**2 if candidate.converged else _DOUBLE**1.5
        symmetric, name = symmetrized(problem, code, allowed)
        if symmetric is code or not candidate.converged:
            return solved(symmetric, name)
        limit = candidate.loss * (1 + search.schedule.rough_tolerance) + problem.rounding() / 10
        if search.stage is not Stage.JOINT:
            is_harmless = problem.dim**2 * (1 - self._petz_fidelity(symmetric)) <= limit
            return solved(symmetric, name) if is_harmless else solved(code, None)
        result = solved(symmetric, name)
        return result if problem.dim**2 * result.score <= limit else solved(code, None)

    def _or_unencoded(self, solved: SolvedCode) -> SolvedCode:
        """Return the unencoded state if it meets the constraints and the code is no better."""
        code = self._unencoded()
        if code is None or beats(solved.score - self._penalty(code), self.baseline.infidelity):
            return solved
        solution = solve(self.problem.noise, in_double(code), acceptance=self.problem.acceptance)
        score, symmetry = (
            solution.infidelity + self._penalty(code),
            symmetrized(self.problem, code, 0)[1],
        )
        origin = solved.origin._replace(multipliers=None)
        return SolvedCode(code, solution, score, origin, symmetry, None)

    def _unencoded(self) -> Tensor | None:
        """Return the best unencoded state as a code, if there is one and it is allowed."""
        if self.baseline.isometry is None:
            return None
        code = self.problem.constraints.aligned(self.baseline.isometry.to(self.problem.like))
        return code if self.problem.constraints.holds(code) else None

    def _penalty(self, code: Tensor) -> float:
        """Return the sum of the user's loss and penalty, divided by the squared logical dimension.

        The result is infinity if that sum is undefined, as it may be at an amplitude of zero.
        """
        value = self.problem.user_terms(code[None]).item() / self.problem.dim**2
        return value if math.isfinite(value) else math.inf

    def _is_correctable(self, infidelity: float) -> bool:
        """Return whether an infidelity is negligible, or too small for a descent to resolve."""
        if infidelity <= self.negligible or infidelity > 500 * _DOUBLE:
            return infidelity <= self.negligible
        resolution = self.problem.code_loss(precise=True).resolution
        return infidelity <= 20 * resolution / self.problem.dim**2

    def _result(
        self,
        solved: SolvedCode,
        stages: dict[Stage, float],
        found: list[Candidate],
        warm: bool,
    ) -> SearchResult:
        problem, search, infidelity = self.problem, self.search, solved.solution.infidelity
        d, constraints, origin = problem.dim, problem.constraints, solved.origin
        reason = search.runner.stop.reason or ("converged" if origin.converged else "max_steps")
        # Decide whether the Lagrange multipliers of the user's bounds can be reported. They cannot
        # if the search ended with the recovery stage. They then refer to the infidelity under the
        # Petz recovery, while the result reports that under the optimal recovery.
        are_known = reason == "converged" and list(stages)[-1] is not Stage.RECOVERY
        multipliers = [] if origin.multipliers is None else origin.multipliers.tolist()
        histories = [c.history for c in sorted(found, key=lambda c: c.start) if c.history]
        if problem.user_loss is None:
            histories = [tuple(1 - loss / d**2 for loss in history) for history in histories]
        recovery = solved.solution.recovery(problem.noise.dims_out)
        return SearchResult(
            code=code_for(problem.noise, solved.code),
            recovery=recovery.to(problem.like.dtype),
            fidelity=1 - infidelity,
            infidelity=infidelity,
            petz_fidelity=self._petz_fidelity(solved.code),
            gap=solved.solution.gap,
            stages={stage.value: fidelity for stage, fidelity in stages.items()},
            baseline=1 - self.baseline.infidelity,
            beats_baseline=beats(infidelity, self.baseline.infidelity),
            correctable=self._is_correctable(infidelity),
            converged=reason == "converged",
            seed=search.seed,
            histories=tuple(histories),
            stop_reason=reason,
            penalty=_value(problem.penalty, solved.code),
            loss=_value(problem.user_loss, solved.code),
            constraints=constraints.values(solved.code),
            limits=constraints.limits,
            prices={
                bound.name: multiplier / bound.norm / d**2
                for bound, multiplier in zip(constraints.bounds, multipliers, strict=False)
                if are_known and problem.user_loss is None
            },
            hits=max(1, min(origin.hits, len(found))),
            symmetry=solved.symmetry,
            point=None if isinstance(problem.space, Linear) else solved.point,
            bosonic=bool(problem.noise.truncated_sites),
            warm_started=warm,
            acceptance=solved.solution.acceptance,
            least_acceptance=solved.solution.least_acceptance,
            _baseline_is_feasible=self.baseline.is_feasible,
            _baseline_is_finished=self.baseline.is_finished,
            _sought_perfect=knill_laflamme.suits(search),
        )


def _best(*codes: SolvedCode) -> SolvedCode:
    return min(codes, key=lambda solved: solved.score)


def _petz_fidelity(noise: CPMap, code: Tensor) -> float:
    blocks = Action.on(noise, code := in_double(code), FEW_IMAGES)(code)
    return min(1.0, 1 - total(b.petz_loss() for b in blocks).item() / code.shape[-1] ** 2)


def _value(function: CodeFunction | None, code: Tensor) -> float | None:
    return None if function is None else function(code).real.item()
