"""Successive halving: many starts get a few steps, and the best of them get more and more.

See Jamieson and Talwalkar, arXiv:1502.07943. Both the first stage and the joint stage rank their
starts in this way.
"""

import math
from collections.abc import Sequence

from torchqec._runner import Budget
from torchqec.search.candidates import Candidate, merged
from torchqec.search.descents import Loss, Search
from torchqec.search.schedule import Stage
from torchqec.search.weak_noise.continuation import under_noise_of


def successive_halving(
    search: Search, loss: Loss, starts: Sequence[Candidate], preconditioned: bool = False
) -> list[Candidate]:
    """Optimize the starting codes by successive halving, and return them all, the best first.

    The starting codes may belong to a problem whose error rates were raised. They are then ranked
    under that stronger noise, and the best of them are optimized again under the user's noise.

    Args:
        preconditioned: Whether to use the Gauss–Newton preconditioner from the first step, because
            the codes are already known to lie in narrow valleys of the loss.
    """
    # Give a very small problem a longer first round of successive halving. Its fidelity under the
    # Petz recovery converges so quickly that a short round would save nothing.
    is_tiny = search.problem.cost <= search.schedule.tiny_cost and search.stage is Stage.CODE
    budget = search.budget(0.75 if preconditioned else 1 if is_tiny else 0)
    preconditioned = preconditioned or any(map(search.is_narrow, starts))
    found = _advanced(search, "screening", loss, starts, budget, preconditioned, rough=True)
    search.screened = found
    found = with_leaders_advanced(search, loss, found)
    if all(c.problem.noise is search.problem.noise for c in found):
        return found
    # Codes change their order only a little with the error rate, so take only those near the best.
    reduction = search.schedule.reduction
    close = sum(c.loss <= found[0].loss * (1 + 1 / reduction) for c in found)
    found = under_noise_of(search.problem, found)
    best = leaders(search, found[: max(1, close)], reduction)
    others = _without(found, best)
    if search.stage is Stage.CODE:
        # Evaluate the other codes under the user's noise too, without optimizing them. The result
        # of the search reports a fidelity for every starting code of the first stage.
        others = search.descend("other starts", loss, others, budget._replace(steps=0))
    best = search.descend("true noise", loss, best, search.budget(-0.5), preconditioned=True)
    return merged(with_leaders_advanced(search, loss, best) + others)


def with_leaders_advanced(search: Search, loss: Loss, found: list[Candidate]) -> list[Candidate]:
    """Run the second and third rounds of successive halving on the candidates `found`.

    Each round gives more steps to fewer of the best candidates. All candidates are returned, the
    best first.
    """
    count, found, schedule = len(found), merged(found), search.schedule
    for round in (1, 2):
        if not found or search.is_over(found):
            break
        budget, best, is_narrow = search.budget(round), found[0], search.is_narrow(found[0])
        is_expensive = is_narrow and best.problem.cost > schedule.small_cost
        if is_expensive or best.problem.noise is not search.problem.noise:
            # Use a looser tolerance, which is enough to rank the candidates. Further digits would
            # take long in a narrow valley, and would be useless under raised error rates.
            budget = budget._replace(tolerance=schedule.same_optimum / schedule.reduction)
        count = math.ceil(count / schedule.reduction)
        # In a narrow valley of the loss, a converged candidate can hide a better one that is still
        # descending slowly. So converged candidates use up no places in the second round.
        places = count + (is_narrow and round == 1) * sum(c.converged for c in found if c.hits)
        slow = [c for c in leaders(search, found, places) if not c.converged][:count]
        # A candidate goes on only if it could overtake the best one within this round.
        slow = [
            c
            for c in slow
            if c is best or _extrapolated(search, c, budget.steps).is_better_than(best)
        ]
        rough = round == 1 and search.problem.cost > schedule.huge_cost
        advanced = _advanced(search, "leaders", loss, slow, budget, is_narrow, rough)
        found = merged(advanced + _without(found, slow))
        # Skip the last round if several starts have already converged to the best optimum.
        if found[0].converged and found[0].hits >= schedule.reduction:
            break
    return found


def leaders(search: Search, ranking: list[Candidate], count: int) -> list[Candidate]:
    """Return the first `count` candidates of `ranking` that are at distinct optima.

    A candidate is skipped if its steps cost far more than those of the best candidate.
    """
    schedule = search.schedule
    most = max(schedule.large_cost, schedule.reduction * ranking[0].problem.cost)
    return [c for c in ranking if c.hits and c.problem.cost <= most][:count]


def _advanced(
    search: Search,
    title: str,
    loss: Loss,
    candidates: Sequence[Candidate],
    budget: Budget,
    preconditioned: bool,
    rough: bool,
) -> list[Candidate]:
    """Minimize `loss` from each candidate, for one round of successive halving.

    If `rough` is set, an expensive loss is evaluated in single precision, which takes about half as
    long. Only its last value is computed in the precision of the search.
    """
    rough = rough and not preconditioned
    costly = [c for c in candidates if rough and search.for_ranking(c.problem) is not c.problem]
    found = search.descend(title, loss, _without(candidates, costly), budget, preconditioned)
    costly = search.descend(title, lambda p: loss(search.for_ranking(p)), costly, budget)
    return found + search.descend(title, loss, costly, budget._replace(steps=0))


def _extrapolated(search: Search, candidate: Candidate, steps: int) -> Candidate:
    """Return the candidate with its loss extrapolated linearly over `steps` further steps.

    If it has taken too few steps to extrapolate from, the loss is set to −∞.
    """
    recent = candidate.history[-search.budget(-1).steps :]
    if len(recent) < search.budget(-1).steps:
        return candidate._replace(loss=-math.inf)
    return candidate._replace(loss=candidate.loss - steps * (recent[0] - recent[-1]) / len(recent))


def _without(candidates: Sequence[Candidate], some: list[Candidate]) -> list[Candidate]:
    return [c for c in candidates if not any(c is other for other in some)]
