"""The first stage: the best code under the Petz recovery, or under the user's loss."""

import functools
import math

from torchqec._runner import distributed
from torchqec.search.candidates import Candidate, best_of, merged
from torchqec.search.descents import Search
from torchqec.search.halving import successive_halving, with_leaders_advanced
from torchqec.search.optimal_recovery import TINY_INFIDELITY
from torchqec.search.problem import Problem
from torchqec.search.stages.symmetry_breaking import in_its_symmetry
from torchqec.search.starts import fresh_starts, knill_laflamme
from torchqec.search.starts.haar import haar_starts
from torchqec.search.starts.stabilizer import random_starts


def explore(search: Search, given: list[Candidate], count: int | None) -> list[Candidate]:
    """Optimize every starting code, and return the resulting candidates, the best first.

    The starts are the `given` ones and `count` random ones, or the default number if it is None.
    """
    loss, found = Problem.code_loss, _from_given(search, given)
    if count == 0 or search.is_over(found):
        return with_leaders_advanced(search, loss, found)
    if knill_laflamme.may_be_correctable(search):
        return with_leaders_advanced(search, loss, _until_exact(search, found, count))
    easier = search.easier
    starts = fresh_starts(search, easier, loss, count, len(found))
    is_tiny = easier is search.problem and easier.cost <= search.schedule.tiny_cost
    if is_tiny and len(found + starts) == 1:
        # Return the only starting code without optimizing it. There are no others to compare it
        # with, and the caller optimizes the best code to convergence anyway.
        return starts
    found = with_leaders_advanced(search, loss, found) + successive_halving(search, loss, starts)
    schedule, best = search.schedule, best_of(found)[0]
    # Add Haar-random starting codes if the best code lies in a narrow valley of the loss, where
    # they often lead to the best result. A search above `large_cost` has left them out so far. It
    # gets them only if its cost is at most a few times `large_cost`.
    is_affordable = 1 < easier.cost / schedule.large_cost <= schedule.reduction
    if count is None and easier is search.problem and is_affordable and search.is_narrow(best):
        numbers = range(len(found), len(found) + schedule.haar_starts)
        found += successive_halving(search, loss, haar_starts(search, easier, numbers))
    return merged(found)


def polish(search: Search, best: Candidate) -> Candidate:
    """Continue to optimize the candidate `best` until it has converged as far as possible."""
    problem, is_exact = best.problem, best.loss <= search.exact_loss
    if is_exact and best.converged and problem.cost > search.schedule.large_cost:
        return best
    tiny = -math.inf if problem.has_user_terms else TINY_INFIDELITY * problem.dim**2
    is_tiny = best.loss < tiny
    precise = is_tiny and not (is_exact and all(problem.action().by_image))
    loss = functools.partial(Problem.code_loss, precise=precise)
    budget = search.final_budget()._replace(enough=min(search.exact_loss, loss(problem).resolution))
    # Give only a few steps to a code that already corrects the noise exactly. More steps would only
    # improve digits that no result shows.
    budget = budget._replace(steps=search.budget(1).steps) if is_exact else budget
    (best,) = search.descend("polishing", loss, [best], budget, search.is_narrow(best))
    if best.loss < tiny and not is_tiny:
        return polish(search, best)
    return best._replace(converged=best.converged or best.loss <= search.exact_loss)


def _from_given(search: Search, given: list[Candidate]) -> list[Candidate]:
    """Descend from each given code and from a perturbed copy of it, and keep the better one.

    The perturbed copy is needed if the given code is a saddle point. The original is needed if it
    is a sharp optimum to which the perturbed copy does not return.
    """
    if search.problem.cost > search.schedule.huge_cost:
        given = [in_its_symmetry(start) or start for start in given]
    both = given + [search.perturbed(start, search.schedule.small_perturbation) for start in given]
    both = search.descend("given codes", Problem.code_loss, both, search.budget())
    return [best_of(both[k :: len(given)])[0] for k in range(len(given))]


def _until_exact(search: Search, found: list[Candidate], count: int | None) -> list[Candidate]:
    """Optimize growing batches of random starting codes until one corrects the noise exactly.

    The loss is the infidelity under the Petz recovery. A starting code can be prepared by first
    minimizing the violations of the Knill–Laflamme conditions, which are cheaper to compute. But if
    the violations do not reach zero, the code is a poor starting point for the loss. So only the
    first code is prepared in this way. If the loss is too expensive, all codes are, and the loss is
    then only evaluated.
    """
    problem, schedule, loss, size = search.problem, search.schedule, Problem.code_loss, 1
    suits = knill_laflamme.suits(search)
    only_violations = suits and problem.cost > schedule.large_cost
    default = schedule.exact_starts if only_violations else schedule.haar_count(problem.cost, False)
    end = len(found) + (count or max(2 * schedule.reduction, default))
    budget = search.budget(1)._replace(steps=0) if only_violations else search.budget(1)
    while len(found) < end and not search.is_over(found):
        numbers = range(len(found), min(end, len(found) + size * distributed.count()))
        special = numbers if only_violations else numbers[: suits and numbers.start == 0]
        starts = knill_laflamme.knill_laflamme_starts(search, special)
        starts += random_starts(search, problem, loss, numbers[len(special) :])
        found = found + search.descend("screening", loss, starts, budget)
        largest = int(schedule.reduction * schedule.large_cost / problem.cost)
        size = max(1, min(schedule.reduction * size, largest))
    return found
