"""What one call leaves for the next: a `Memory` of its steps, and the warnings it has given."""

import dataclasses
from typing import Any

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.checks import is_traced
from lpjax._base.layout import joined
from lpjax._base.namespace import is_on_one_device
from lpjax._base.reporting import warn
from lpjax._base.types import PyTree
from lpjax._estimator.options import Settings
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.passes import Sample
from lpjax._steps.checked import Checked
from lpjax._steps.memory import Memory
from lpjax._steps.reading import Reading
from lpjax.directions import Design

# After this many calls whose search has doubled their cost, a user would want to hear of a remedy.
_COSTLY_CALLS = 8


def with_memory(step: Checked, settings: Settings, objective: Objective) -> Checked:
    """`step`, told to remember, and with the memory that fits this call if there is one."""
    call, memory = objective.call, settings.previous
    if settings.remember:
        _refuse_if_traced(objective.base.call.x, is_staged=not call.on_host and loops.is_staging())
        memory = objective.base.call.history.memories.get(_shapes(objective))
    elif memory is not None and np.shape(memory.step) == (call.layout.d, 1):
        arrays = [call.array(leaf, call.dtype) for leaf in memory]
        memory = Memory._make(call.for_all_members(arrays, map(np.shape, memory)))
    else:
        memory = None
    return dataclasses.replace(step, remembers=True, memory=memory)


def warn_of_no_search() -> None:
    warn(
        "`remember` and `previous` have no effect, because no step is searched for. That needs the "
        "default `h` or `'adaptive'`, N ≥ d directions, and no `replications`."
    )


def record(
    settings: Settings,
    objective: Objective,
    design: Design,
    sample: Sample,
    reading: Reading,
) -> None:
    """Keeps what a call that has searched, or has had a memory, leaves for the next."""
    call = objective.base.call
    if settings.remember:
        _refuse_if_traced(sample.memory)
    if call.history is None or 0 in call.members or is_traced((sample.spent, reading, call.x)):
        return
    if settings.remember and sample.memory:
        is_worth = np.any(sample.memory.is_held)
        call.history.memories = {_shapes(objective): sample.memory} if is_worth else {}
    # Other processes may hold parts of a sharded x. Each such call is then a run of its own.
    x = np.array(joined(call.x, call.layout) if is_on_one_device(call.x) else [], float)
    call.history.searched_at(x, is_same_run=settings.has_memory)
    if settings.step is None and not (settings.has_memory or settings.replications):
        least = design.request.N * len(settings.stencil) + 5
        least *= 1 if sample.memory is None else 2  # Error bars take a second step.
        # A kink, or an input that has no effect just here, says little of the next point.
        is_smooth = (reading.value != 0).any(axis=-1) & (reading.status != "not smooth")
        would_last = 2 * np.sum(is_smooth & reading.searched) > np.sum(reading.searched)
        call.history.advise_if_costly(int(np.max(sample.spent)), least, would_last=bool(would_last))


def _shapes(objective: Objective) -> tuple:
    call = objective.base.call
    call = getattr(call, "original", call)
    return (
        objective.call.members,
        call.treedef,
        call.layout.shapes,
        call.dtypes,
        objective.call.x_in_numpy,
    )


def _refuse_if_traced(tree: PyTree, *, is_staged: bool = False) -> None:
    if is_staged or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise TypeError(
            "`remember=True` cannot keep the values of a JAX function under `jit`, `vmap` or "
            "`scan`. Pass each estimate to the next call, as in "
            "`lp_estimate(f, previous=estimate)(x)`; that can be the carry of a `scan`."
        )


class History:
    """A run is a series of calls at points near each other, as an optimiser makes them.

    Attributes:
        memories: The latest, by the shapes of its call. There is at most one.
    """

    def __init__(self, *, is_one_run: bool = False) -> None:
        self._is_one_run = is_one_run
        self.memories: dict[Any, Any] = {}
        self._last: np.ndarray | None = None
        self._has_advised = False
        self._begin_run()

    def _begin_run(self) -> None:
        self._said: set[tuple[int, int]] = set()
        self._size, self._has_moved, self._costly_calls = 0.0, False, 0

    def searched_at(self, x: np.ndarray, *, is_same_run: bool = False) -> None:
        """Only a search finds faults, so a call that has none need not be followed."""
        last, self._last = self._last, x
        size = max(self._size, float(np.linalg.norm(x)))
        move = np.linalg.norm(x - last) if last is not None and last.shape == x.shape else np.inf
        if move <= size / 2 and (move or self._has_moved):
            self._size, self._has_moved = size, True
        elif not (is_same_run or self._is_one_run) or move == np.inf:
            self._begin_run()
            self._size = float(np.linalg.norm(x))

    def unsaid(self, codes: np.ndarray) -> np.ndarray:
        """The code of each input's fault, but zero where this run has had a warning of it."""
        codes = np.array(codes)
        places = np.nonzero(codes)
        faults = list(zip(places[-1].tolist(), codes[places].tolist(), strict=True))
        codes[places] *= np.array([fault not in self._said for fault in faults], codes.dtype)
        self._said.update(faults)
        return codes

    def advise_if_costly(self, evaluations: int, least: int, *, would_last: bool) -> None:
        """`would_last` says that the search has found what a memory would keep."""
        self._costly_calls += would_last and evaluations >= 2 * least
        if self._costly_calls >= _COSTLY_CALLS and not self._has_advised:
            self._has_advised = True
            warn(
                f"lpjax has searched for its steps again and again, at {evaluations} evaluations "
                f"where a gradient takes {least}. Pass `remember=True` to keep them between calls.",
                UserWarning,
            )
