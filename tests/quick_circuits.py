"""A much shorter search for circuits, for tests of its mechanics and not of what it finds."""

import contextlib
import functools
from unittest import mock

from torchqec.circuits.search import results
from torchqec.circuits.search.schedule import CircuitSchedule


def schedule(generations=3, children=6, steps=8):
    """Return a short schedule, to pass to `find_circuit` or `find_placement` as `_schedule`."""
    return CircuitSchedule(
        generations=generations,
        encoder_generations=0,
        children=children,
        encoders_per_child=0,
        patience=1,
        screening_steps=steps,
        refinement_steps=steps,
        polish_steps=steps,
        elite=4,
    )


@contextlib.contextmanager
def patched(**options):
    """Make that schedule the default, for a command or a script that cannot be passed one."""
    find_code = functools.partial(results.find_code, starts=1)
    with (
        mock.patch.object(CircuitSchedule, "for_size", lambda *_, **__: schedule(**options)),
        mock.patch.object(results, "find_code", find_code),
    ):
        yield
