"""Detecting the symmetry of a code, and searching for better codes that have less symmetry.

The best code with a given symmetry may be a saddle point of the unconstrained problem. A direction
that lowers the loss then usually breaks only a part of the symmetry. So the search looks for that
direction among codes that keep a random part of the symmetry, for which steps are still cheap.
"""

import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchqec._petz.action import cost_of
from torchqec._petz.symmetry import Symmetry, symmetry_of
from torchqec._spaces import Linear
from torchqec._utils import linalg
from torchqec.constraints.feasibility import feasible_point
from torchqec.search.candidates import Candidate, best_of
from torchqec.search.descents import Loss, Purpose, Search
from torchqec.search.problem import Problem
from torchqec.search.stages.gauge import readable


def with_symmetry_broken(
    search: Search,
    loss: Loss,
    best: Candidate,
    finish: Callable[[Search, Candidate], Candidate],
) -> Candidate:
    """Return a better optimum near `best` that has less symmetry, or `best` if none is found.

    The function `finish` optimizes a candidate code until it has converged.
    """

    def better(title: str, starts: list[Candidate]) -> Candidate | None:
        starts = [search.perturbed(start, search.schedule.large_perturbation) for start in starts]
        found = search.descend(title, loss, starts, search.budget(), search.is_narrow(best))
        for leader in best_of(found, 1):
            if leader.is_better_than(best) and not search.runner.stopped:
                return finish(search, leader._replace(history=(*best.history, leader.loss)))
        return None

    problem, rng = search.problem, random.Random(search.seed_for(Purpose.NEIGHBOURS))
    if best.problem.space is problem.space or not search.schedule.neighbours:
        return best
    while found := better("lower symmetry", _neighbours(search, best, rng)):
        best = found
    if problem.cost <= search.schedule.large_cost:
        return better("no symmetry", [best.within(problem)]) or best
    return best


def in_its_symmetry(candidate: Candidate) -> Candidate | None:
    """Return the candidate restricted to the symmetry that its code nearly has.

    The result is None if the restriction would not make optimization steps cheaper, or if the user
    gave a loss or a penalty.
    """
    problem = candidate.problem
    if problem.has_user_terms:
        return None
    code = readable(problem, candidate.code, keep_zeros=False)
    inside = _inside(problem, _near_symmetry(problem, code))
    if inside is None or inside.cost >= problem.cost:
        return None
    return candidate.within(problem)._replace(problem=inside, point=inside.points(code[None])[0])


def symmetrized(problem: Problem, code: Tensor, allowed: float) -> tuple[Tensor, str | None]:
    """Set to zero the tiny amplitudes that keep a code from having an exact symmetry.

    They are removed only if the sum of their squares is at most `allowed`.

    Returns:
        The code, and the name of the symmetry that it then has exactly, if it has one.
    """
    if not isinstance(problem.space, Linear) or problem.dim == problem.noise.dim_in:
        return code, None
    near = _near_symmetry(problem, code)
    mask = torch.from_numpy(near.mask(problem.noise.dims_in)).to(code.device)
    stray = linalg.squared_norm(code - (code.real if near.real else code) * mask).item()
    if stray == 0:
        return code, near.name()
    inside = _inside(problem, near) if stray <= allowed and not problem.has_user_terms else None
    if inside is None:
        return code, None
    point, bounds = inside.points(code[None])[0], problem.constraints.bounds
    feasible = feasible_point(inside.space, bounds, point) if bounds else point
    return (code, None) if feasible is None else (inside.codes(feasible[None])[0], near.name())


def _near_symmetry(problem: Problem, code: Tensor) -> Symmetry:
    """Return the symmetry that a code has if its tiny amplitudes count as zeros."""
    entries = code.cpu().numpy()
    stray = problem.schedule.stray_amplitude * np.abs(entries).max(0)
    real = bool((np.abs(entries.imag) <= stray).all())
    return symmetry_of(np.abs(entries) > stray, real, problem.noise.dims_in, problem.covariance())


def _neighbours(search: Search, best: Candidate, rng: random.Random) -> list[Candidate]:
    """Return copies of the candidate `best`, each restricted to only a part of its symmetry.

    Each lower symmetry is made by allowing random further amplitudes to be nonzero, for as long as
    optimization steps stay cheap. The first copy may also have complex amplitudes.
    """
    problem, dims, schedule = search.problem, search.problem.noise.dims_in, search.schedule
    code = readable(problem, best.code, keep_zeros=False)
    own = _near_symmetry(problem, code)
    found = {0: own._replace(real=False)} if problem.cost <= schedule.huge_cost else {}
    affordable = 2 * schedule.affordable_cost(problem.cost)
    for k in range(schedule.neighbours * schedule.breadth(problem.cost)):
        symmetry = own._replace(real=own.real and k > 0)
        mask = symmetry.mask(dims)
        while cost_of(problem.noise, problem.dim, symmetry) <= affordable and not mask.all():
            found[k] = symmetry
            mask.flat[rng.choice(np.flatnonzero(~mask))] = True
            symmetry = symmetry_of(mask, symmetry.real, dims, problem.covariance())
            mask = symmetry.mask(dims)
    new = [symmetry for symmetry in found.values() if not _was_searched(best.problem, symmetry)]
    distinct = {(s.mask(dims).tobytes(), s.real): s for s in new}
    variants = filter(None, (_inside(problem, symmetry) for symmetry in distinct.values()))
    start = best.within(problem)
    return [start._replace(problem=v, point=v.points(code[None])[0]) for v in variants]


def _was_searched(searched: Problem, symmetry: Symmetry) -> bool:
    """Return whether the problem `searched` allows every code that has the given symmetry.

    The order of the codewords is ignored.
    """
    if searched.symmetry is None or searched.symmetry.real > symmetry.real:
        return False
    dims = searched.noise.dims_in
    is_outside = symmetry.mask(dims).T @ ~searched.symmetry.mask(dims)
    return not is_outside.all(1).any()


def _inside(problem: Problem, symmetry: Symmetry) -> Problem | None:
    return problem.restricted(symmetry.mask(problem.noise.dims_in), symmetry.real)
