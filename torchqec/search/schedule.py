"""The tuning numbers of the code search, and the rules that scale them to a problem's size.

A size is a `Problem.cost`: the number of complex multiplications in one evaluation of the loss.
One core does about 3.5e6 of them in a millisecond. Product noise on 4, 5, 6, 7, 8 and 9 qubits
costs about 2e5, 1e6, 8e6, 5e7, 4e8 and 3e9.
"""

import enum
from dataclasses import dataclass


class Stage(enum.StrEnum):
    """The stages of a search, in order. The values are those of `find_code(until=...)`."""

    CODE = "code"
    RECOVERY = "recovery"
    JOINT = "joint"


@dataclass(frozen=True)
class Schedule:
    """How many starting codes ("starts") of each kind a search tries, and for how many steps.

    A "cost" is the number of complex multiplications in one evaluation of the loss.
    """

    # Sizes

    #: A search is "tiny" if one evaluation of the loss takes at most this many multiplications. It
    #: then has so few local optima that it need not compare different symmetries of the code.
    tiny_cost: float = 3e5
    #: A search is "small" up to this many multiplications per evaluation. The time of a step is
    #: then mostly torch's overhead, so all starting codes are optimized in one batch. In a more
    #: expensive search, the starting codes take their first steps in single precision.
    small_cost: float = 5e6
    #: A search is "large" above this many multiplications per evaluation. Arithmetic then takes
    #: most of the time, so starting codes without any symmetry are avoided.
    large_cost: float = 3e7
    #: A search is "huge" above this many multiplications per evaluation. A code then keeps its
    #: symmetries while it is optimized, and converges only to `rough_tolerance`. A random
    #: symmetry is used only if it reduces an evaluation to at most twice this cost.
    huge_cost: float = 1e9
    #: A search above `large_cost` restricts the code to a symmetry only if that makes an evaluation
    #: of the loss this many times cheaper.
    symmetry_gain: float = 50

    # Starts

    #: The number of Haar-random starting codes in a search that costs at most `small_cost`. Up to
    #: three times as many are used below `tiny_cost`, and for noise without symmetry.
    haar_starts: int = 8
    #: The number of starting codes with a symmetry that enter the first round of successive
    #: halving, in the stage that optimizes the code alone.
    symmetric_starts: int = 16
    #: When the code and the recovery are optimized together, there are more local optima. A search
    #: that costs at most `small_cost` then multiplies the number of symmetric starting codes by
    #: this factor, and a larger search divides it by this factor.
    joint_factor: float = 2
    #: The number of random starting codes that obey only a few parity checks. They replace the
    #: Haar-random starting codes in a search that costs more than `large_cost`.
    coarse_starts: int = 8
    #: Drawing a random symmetry for a starting code involves several choices, such as whether the
    #: amplitudes are real. This is the probability of picking, in each choice, the option that most
    #: good codes have.
    usual_choice: float = 0.75
    #: A starting code may get a random symmetry, in which each codeword has a definite value of a
    #: weighted sum of the sites' excitation numbers modulo m. This is the largest m.
    largest_modulus: int = 8
    #: To choose a parity check or a stabilizer that tells errors apart well, the search draws this
    #: many at random and keeps the best.
    check_draws: int = 30
    #: The largest number of stabilizers that are imposed on a random starting code.
    most_stabilizers: int = 4
    #: If the physical dimension is at least this, a search for a code that corrects the noise
    #: exactly also uses real starting codes. If the dimension is at least twice this, it also uses
    #: starting codes inside stabilizer subspaces.
    structured_levels: int = 64
    #: The number of starting codes that an expensive search tries when it looks for a code that
    #: corrects Pauli errors exactly.
    exact_starts: int = 48

    # Successive halving

    #: The number of steps that every starting code gets in the first round of successive halving
    #: ("screening").
    screening_steps: int = 32
    #: Each round of successive halving keeps one in this many candidate codes, and gives them this
    #: many times more steps.
    reduction: int = 4
    #: The largest number of steps in the final optimization of the best code, unless the user gives
    #: `max_steps`.
    final_steps: int = 2000
    #: The relative tolerance on the loss in optimizations that only rank the candidate codes, and
    #: in the final optimization of the best code.
    rough_tolerance: float = 1e-7
    final_tolerance: float = 1e-11
    #: Two losses belong to the same optimum if their relative difference is less than this.
    same_optimum: float = 2e-5

    # Symmetry breaking

    #: The sizes of random perturbations of a code, as fractions of a codeword's norm. The small
    #: size moves a code off a saddle point. The large size explores directions that break its
    #: symmetry.
    small_perturbation: float = 0.03
    large_perturbation: float = 0.2
    #: To look for a better code with less symmetry, the search optimizes the best code again this
    #: many times. Each time, only a random subset of its symmetries is enforced.
    neighbours: int = 4
    #: When the symmetry of a code is detected, amplitudes below this fraction of the largest one
    #: count as zero.
    stray_amplitude: float = 3e-3

    # Weak noise

    #: Below this infidelity, two quick methods are too imprecise: ranking starting codes in single
    #: precision, and updating a decoder from a Gram matrix instead of an SVD.
    weak_infidelity: float = 5e-3
    #: If the noise is a tensor product and its error rate is less than half this value, the search
    #: first runs with the error rate raised to this value.
    continuation_rate: float = 0.025
    #: If a code's loss is this many times smaller than that of an unencoded state, the code lies in
    #: a narrow valley of the loss. The Gauss–Newton preconditioner is then worth its cost.
    narrow_ratio: float = 40
    #: The number of Haar-random starting codes in a search that costs at most `small_cost`, if its
    #: loss has narrow valleys, as under weak noise.
    narrow_starts: int = 16
    #: Building the optimizer's Gauss–Newton preconditioner may cost this many evaluations of the
    #: loss.
    preconditioner_cost: float = 2

    # Optimizing the code and the recovery together

    #: The number of Kraus operators of an initial decoder, as a multiple of the fewest that a
    #: trace-preserving decoder can have.
    spare_rank: float = 1.3
    #: The decoder is improved by this many Reimpell–Werner steps in each evaluation of the loss.
    #: With only one, it trails the code, and convergence takes about twice as many evaluations.
    #: Descents of at most `screening_steps` steps do not converge anyway, and use only one.
    decoder_steps: int = 2
    #: With post-selection, the decoder is improved by this many Reimpell–Werner steps in each
    #: evaluation of the loss.
    post_selection_steps: int = 5

    # Sparse codes

    #: `l1="auto"` tries two weights for the l1 penalty: this fraction of the loss, and a tenth of
    #: that.
    auto_l1: float = 0.05
    #: The l1 penalty replaces the modulus |u| of each amplitude by the smooth function √(|u|² +
    #: ε²). It is minimized in this many rounds, with ε = 0.1, 0.01, and so on.
    smoothing_rounds: int = 4

    def affordable_cost(self, cost: float) -> float:
        """Return the highest cost per evaluation that is allowed for a code with a symmetry.

        `cost` is the number of multiplications per evaluation for a code without any symmetry.
        """
        cheaper = max(2 * self.small_cost, cost / self.symmetry_gain)
        return min(cost / self.reduction, cheaper, 2 * self.huge_cost)

    def haar_count(self, cost: float, has_symmetry: bool) -> int:
        """Return the default number of Haar-random starting codes, which falls as `cost` grows.

        `cost` is the number of multiplications in one evaluation of the loss.
        """
        most = 3 * self.haar_starts
        if not has_symmetry:
            return max(1, min(most, int(most * self.large_cost / (2 * cost))))
        if cost <= self.tiny_cost:
            return min(most, int(self.haar_starts * (self.tiny_cost / cost) ** 0.5))
        return min(self.haar_starts, int(self.haar_starts * self.small_cost / cost))

    def symmetric_count(self, cost: float, stage: Stage) -> int:
        """Return the default number of starting codes with a symmetry, for one stage of a search.

        `cost` is the number of multiplications in one evaluation of the loss.
        """
        if cost <= self.tiny_cost:
            return self.reduction
        factor = self.joint_factor if cost <= self.small_cost else 1 / self.joint_factor
        return round(self.symmetric_starts * (factor if stage is Stage.JOINT else 1))

    def breadth(self, cost: float) -> int:
        """Return the factor, 1 or 2, by which a search of this cost tries more candidates.

        `cost` is the number of multiplications in one evaluation of the loss. The factor multiplies
        the setting `neighbours`. Its square multiplies `coarse_starts` when the code and the
        recovery are optimized together. It is 2 for problems of about eight qubits, which have many
        local optima and can still afford the extra candidates.
        """
        return 2 if self.reduction * self.large_cost < cost <= self.huge_cost else 1

    def narrow_count(self, cost: float) -> int:
        """Return the number of Haar-random starting codes to use if the loss has narrow valleys.

        Each of them needs many steps there, so an expensive search takes fewer.
        """
        return self.narrow_starts if cost <= self.small_cost else self.reduction - 1

    def tolerance(self, cost: float) -> float:
        """Return the relative tolerance on the loss for the final optimization of the best code.

        `cost` is the number of multiplications in one evaluation of the loss. Above `huge_cost` the
        tolerance is looser, because the last digits would take too long.
        """
        return self.final_tolerance if cost <= self.huge_cost else self.rough_tolerance
