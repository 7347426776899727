"""The last stage, which improves the code and its recovery together."""

from torchqec.search.candidates import Candidate, best_of
from torchqec.search.descents import Loss, Search
from torchqec.search.halving import successive_halving
from torchqec.search.optimal_recovery import solve
from torchqec.search.post_selection import with_new_decoders
from torchqec.search.problem import Problem
from torchqec.search.stages.symmetry_breaking import with_symmetry_broken
from torchqec.search.starts import fresh_starts
from torchqec.search.weak_noise.continuation import under_noise_of

# While the code is still being optimized, its decoder is solved less precisely: the allowed gap to
# the optimal fidelity is this many times that of the final decoder.
_SLACKNESS = 1e4
# The final optimization computes the optimal decoder anew at most this many times. It usually needs
# at most three rounds.
_MOST_ROUNDS = 30


def explore(
    search: Search, codes: list[Candidate], given: list[Candidate], count: int | None
) -> Candidate:
    """Optimize codes together with their recoveries, and return the best candidate.

    The best code under the Petz recovery is often not the best under the optimal recovery, and the
    latter may lie far from every code that is optimal under the Petz recovery. So new random
    starting codes are tried too.

    Args:
        codes: Codes that were optimized under the Petz recovery, the best first.
        given: The starting codes that the user gave.
        count: The number of new random starting codes, or None for the default.
    """
    loss, easier, schedule = _loss_near(search, codes[0]), search.easier, search.schedule
    if easier is search.problem and search.is_narrow(codes[0]):
        # Draw no new starts, which would need many steps to reach a narrow valley of the loss. Most
        # known codes have only just reached one, and can still go to any optimum. Add the leading
        # codes as they were at that point, before they converged under the Petz recovery.
        early = best_of(search.screened, schedule.narrow_count(easier.cost) // schedule.reduction)
        starts = [code.within(code.problem) for code in codes + early] + given
        found = successive_halving(search, loss, starts, preconditioned=True)
    else:
        best, size = codes[: schedule.reduction], schedule.small_perturbation
        starts = under_noise_of(easier, [search.perturbed(c, size) for c in best] + given)
        starts += fresh_starts(search, easier, loss, count, len(starts))
        found = successive_halving(search, loss, starts)
    return with_symmetry_broken(search, loss, finish(search, found[0]), finish)


def finish(search: Search, best: Candidate) -> Candidate:
    """Optimize the code of `best` together with its recovery until both have converged.

    The decoder that a descent updates along with the code lags a little behind the optimal one, and
    may have too few Kraus operators. So the optimal decoder is computed anew and the descent is
    repeated, until the loss no longer improves.
    """
    problem, is_large = best.problem, search.problem.cost > search.schedule.large_cost
    loss = _loss_near(search, best) if is_large else Problem.joint_loss
    should_stop, budget = search.runner.stop.is_due, search.final_budget()
    # Use a looser tolerance than the default for a final optimization, unless the user gave one.
    # Near the optimum, a small error in the code and the recovery changes the fidelity only to
    # second order.
    budget = budget._replace(
        tolerance=search.tolerance or (budget.tolerance * search.schedule.rough_tolerance) ** 0.5
    )
    for _ in range(_MOST_ROUNDS):
        if search.runner.stopped:
            return best
        solution = solve(
            problem.noise,
            best.code,
            None,
            should_stop,
            slackness=_SLACKNESS,
            action=problem.action(),
            acceptance=problem.acceptance,
        )
        decoders = tuple(d if basis is None else d @ basis.mH for _, basis, d in solution.parts)
        if problem.acceptance is not None:
            decoders = with_new_decoders(best.carried, decoders)
        start = best._replace(carried=decoders)
        (best,) = search.descend("polishing", loss, [start], budget, search.is_narrow(start))
        # With post-selection, also repeat if the loss has risen, which happens while the Lagrange
        # multiplier of the acceptance probability is still converging.
        has_risen = problem.acceptance is not None and start.is_better_than(best)
        if not (best.converged and (has_risen or best.is_better_than(start))):
            return best
    return best._replace(converged=False)


def _loss_near(search: Search, good: Candidate) -> Loss:
    """Return the loss for optimizing a code and its recovery together, near the code `good`.

    The loss updates the recovery by a quicker, less precise method if that is accurate enough near
    this code, or if the error rates have been raised.
    """
    problem = good.problem
    is_small = good.loss < search.schedule.weak_infidelity * problem.dim**2
    precise = is_small or problem.has_user_terms
    return lambda variant: variant.joint_loss(precise and variant.noise is problem.noise)
