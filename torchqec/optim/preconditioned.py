"""Minimization with a Gauss–Newton preconditioner, with inequality constraints, or with both.

The preconditioner needs a loss that is about ½‖ρ‖² for a known vector function ρ, the residual. The
line search and the rules for the search direction are those of `descent`. Here they work in local
coordinates at the current point (see `frames`), and keep to the boundary of each inequality that
currently holds as an equality (see `active_set`).
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchqec._utils import linalg
from torchqec.optim.active_set import ActiveSet, Inequalities, restored
from torchqec.optim.descent import FIRST_MOVE, Descent, LineSearch, State, Trial
from torchqec.optim.directions import Iterate, Secant, Tensors
from torchqec.optim.frames import GaussNewtonFrame, Residual, TangentFrame
from torchqec.optim.geometry import Geometry, dot

# The damping that is added to the Gauss–Newton matrix is a multiple of the loss, within these
# limits. The multiple rises after a step that had to be shortened, and falls slowly after any other
# step.
_LEAST_DAMPING, _MOST_DAMPING = 3.0, 3000.0
_DAMPING_RISE, _DAMPING_FALL = 2.0, 1.05
# If the Barzilai–Borwein step size falls below this, the damping is raised. With an accurate
# Gauss–Newton preconditioner the step size is about 1, so a much smaller one shows that the loss
# has curvature which the preconditioner misses.
_LEAST_SCALE = 1e-3
# After a step, up to `_CORRECTIONS` corrections move the point back to the floor of the loss's
# valley. They end when one is shorter than `_SMALL_CORRECTION` times the step.
_CORRECTIONS, _SMALL_CORRECTION = 6, 1e-2


class _LocalModel(NamedTuple):
    """The optimizer's description of the loss and of the constraints near a batch of points.

    `frame` defines local coordinates, and `active` holds the inequality constraints that are
    currently treated as equalities.

    `gradient` is the gradient of the loss in those coordinates, without its components that would
    change the active constraints.
    """

    frame: TangentFrame
    active: ActiveSet | None
    gradient: Tensor


@dataclass(frozen=True)
class PreconditionedDescent(Descent):
    """A line-search descent with a Gauss–Newton preconditioner and inequality constraints.

    The preconditioner comes from `residual`, a vector function whose squared norm is about twice
    the loss. `inequalities` evaluates the constraints.

    Either may be None. The starting points must meet the inequalities. Gradients and directions in
    the state are written in local coordinates at the current point, called its frame. The frame is
    not stored: each trial builds it anew, and only then chooses a new direction. The state's memory
    begins with the Lagrange multipliers, the damping of the Gauss–Newton matrix, and whether the
    last trial was accepted.
    """

    patience: ClassVar[int] = 5
    residual: Residual | None = None
    inequalities: Inequalities | None = None

    def begin(self, x: Tensor, carried: Tensors = ()) -> State:
        iterate = self._evaluate(x, carried)
        zero = torch.zeros_like(iterate.value)
        damping = zero + _LEAST_DAMPING
        frame, active, gradient = model = self._local_model(iterate, damping)
        move = frame.move(gradient)
        scale = FIRST_MOVE * linalg.masked_reciprocal(dot(move, move).sqrt())
        # If the Gauss–Newton preconditioner is used, a step size of 1 is the full Gauss–Newton
        # step, so do not begin with a larger one.
        scale = scale.clamp(_LEAST_SCALE, 1) if self.residual else scale
        line = self._line_in(model, -scale * gradient, scale, zero)
        own = (active.multipliers if active else zero, damping, zero.bool())
        return State(iterate._replace(gradient=gradient), line, (*own, *self.rule.memory(gradient)))

    def trial(self, state: State) -> Trial:
        multipliers, damping, had_moved = state.memory[:3]
        model = self._local_model(state.iterate, damping)
        old, line, memory = self._turned(model, state._replace(memory=state.memory[3:]), had_moved)
        x, is_feasible = self._follow_valley(model, old.x, line.step * line.direction)
        new = self._evaluate(x, old.carried)._replace(gradient=model.gradient)
        if model.active:
            new = new._replace(value=new.value.where(is_feasible, math.inf))
            multipliers = model.active.multipliers
        values, moved, quiet, converged = self._judge(old, new, line)
        moves = self._column(moved, x, torch.bool)
        # Update the damping of the Gauss–Newton matrix only for the points that have moved, so that
        # the preconditioner stays the same throughout one line search.
        changed = torch.where(had_moved, damping / _DAMPING_FALL, damping * _DAMPING_RISE)
        changed = changed.clamp(min=_LEAST_DAMPING).minimum(damping.clamp(min=_MOST_DAMPING))
        changed = changed * (_LEAST_SCALE / line.scale).clamp(min=1) if self.residual else changed
        damping = changed.where(moves, damping)
        memory = (multipliers, damping, moves, *memory)
        state = State(new, line._replace(quiet=quiet), memory)
        if not all(moved):
            state = state.where(moves, State(old, self._shortened(old, new, line, quiet), memory))
        return Trial(state, values, moved, converged)

    def multipliers(self, state: State) -> Tensors:
        return (state.memory[0][:, 0],) if self.inequalities else ()

    def _evaluate(self, x: Tensor, carried: Tensors) -> Iterate:
        """Evaluate the objective at the points `x`.

        The `gradient` of the result is a placeholder, which the caller replaces.
        """
        value, differential, carried = self.objective(x, carried)
        return Iterate(x, value.reshape(-1, 1, 1), differential, differential, carried)

    def _local_model(self, at: Iterate, damping: Tensor) -> _LocalModel:
        frame = TangentFrame(self.geometry, at.x)
        if self.residual:
            loss = at.value.abs() + self.atol
            frame = GaussNewtonFrame(self.geometry, at.x, self.residual, loss, damping * loss)
        gradient = frame.gradient(at.differential)
        if self.inequalities is None:
            return _LocalModel(frame, None, gradient)
        active = ActiveSet(self.inequalities, frame, at.x, gradient)
        return _LocalModel(frame, active, active.project(gradient))

    def _turned(self, model: _LocalModel, state: State, has_moved: Tensor) -> State:
        """Choose a new search direction for each point whose last step was accepted.

        The other points continue their line search along the old direction.
        """
        (frame, active, gradient), (before, line, memory) = model, state
        # Compute the new direction (for example by L-BFGS) in the local coordinates at the current
        # point, and treat them as a flat space. In a flat space the formula uses only the gradients
        # and the last move, so the positions `x` that are passed to it are just placeholders.
        flat = Geometry([None], [gradient[0, 0]])
        here = before._replace(gradient=gradient)
        secant = Secant.between(flat, before, here, line.step * line.direction, line.scale)
        direction, turned = self.rule.turn(flat, before, here._replace(x=gradient), secant, memory)
        direction = frame.tangent(direction)
        direction = active.project(direction) if active else direction
        fresh = self._line_in(model, direction, secant.scale, line.quiet)
        return State(here, fresh, turned).where(has_moved, State(here, line, memory))

    def _line_in(
        self, model: _LocalModel, direction: Tensor, scale: Tensor, quiet: Tensor
    ) -> LineSearch:
        """Begin a line search along `direction`, which is given in the coordinates of `model`.

        The first trial move is limited to half of `geometry.reach`, the longest useful move on the
        manifold.
        """
        move = model.frame.move(direction)
        step = (self.geometry.reach / 2 * dot(move, move).rsqrt()).clamp(max=1)
        return LineSearch(direction, dot(model.gradient, direction), step, scale, quiet)

    def _follow_valley(self, model: _LocalModel, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points after `step`, and whether each of them meets the constraints.

        A straight step leaves the floor of a curved valley of the loss. So Gauss–Newton corrections
        are applied after it, for as long as each is shorter than the one before.
        """
        (frame, active, _), geometry, last = model, self.geometry, dot(step, step)
        x = geometry.retract(x, frame.move(step))
        if correction_at := frame.valley_correction(step):
            negligible = _SMALL_CORRECTION**2 * last
            for _ in range(_CORRECTIONS):
                correction = active.correct(correction_at(x), x) if active else correction_at(x)
                size = dot(correction, correction)
                is_useful = (negligible < size) & (size < last)
                if not is_useful.any():
                    break
                x, last = geometry.retract(x, frame.move(correction * is_useful)), size * is_useful
        if active and self.inequalities:
            return restored(geometry, self.inequalities, x, active.mask)
        return x, torch.ones_like(last, dtype=torch.bool)
