"""What every way of choosing the step has in common, and the two that cost no evaluation."""

import abc
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from lpjax._base import containers
from lpjax._base.arguments import Call
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector
from lpjax._base.namespace import namespace
from lpjax._base.types import Array, PyTree, pytree
from lpjax._evaluation import passes
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.passes import Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._steps.initial import unchecked_step
from lpjax._steps.reading import Reading
from lpjax.directions import Design
from lpjax.directions._low_rank import is_factored


class Step(abc.ABC):
    """A way to choose the step. Each is a pytree, so that a traced `h` can cross a derivative rule.

    Attributes:
        h: The step, if the user gave it.
        searches: Whether each entry's step is tested against f, or found from it.
    """

    h: PyTree = None
    searches = False

    @abc.abstractmethod
    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, Reading | None]:
        """Chooses the step, and evaluates all directions at it. A search adds its reading."""

    @property
    def trusts_eps(self) -> bool:
        """Whether the step rests on the dtype alone, so that a coarser f would spoil it."""
        return self.h is None and not self.searches

    def is_below(self, eps: float, sigma: ArrayLike) -> bool:
        """Whether the step is known to be too short to change an f of size 1."""
        return False


@pytree
class Fixed(Step):
    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, None]:
        def step() -> Vector:
            return passes.times(objective, sigma, self.wanted(objective, design, stencil))

        return passes.run_unstored(objective, design, stencil, step), None

    def wanted(self, objective: Objective, design: Design, stencil: Stencil) -> Vector:
        return unchecked_step(objective, design, stencil)


@pytree
class Given(Fixed):
    """`h` for each coordinate, and the fixed step wherever it holds None."""

    h: PyTree

    def wanted(self, objective: Objective, design: Design, stencil: Stencil) -> Vector:
        call = objective.call
        defaults = functools.partial(unchecked_step, objective, design, stencil)
        return as_given(call, design, self.h, lambda: call.unjoined(defaults()))

    def is_below(self, eps: float, sigma: ArrayLike) -> bool:
        steps = jax.tree.leaves(containers.as_pytree(self.h))
        if not steps or is_traced((steps, sigma)):
            return False
        longest = max(np.max(np.asarray(h, float), initial=0) for h in steps)
        return bool(longest * np.asarray(sigma, float) < eps)


def as_given(call: Call, design: Design, h: PyTree, defaults: Callable[[], Vector]) -> Vector:
    """`h` as a vector. Where it holds None, `defaults` has the step of each real part of a leaf."""
    given = call.per_part("h", h)
    if any(entry is None for entry in given):
        given = [own if a is None else a for a, own in zip(given, defaults(), strict=True)]

    def step(h: ArrayLike, part: Array) -> Array:
        # A low-rank direction stays so only if its whole matrix has one step.
        stays_scalar = design.is_low_rank and is_factored(part.shape) and not np.ndim(h)
        array = call.array(h, call.dtype)
        return namespace(array).broadcast_to(array, () if stays_scalar else part.shape)

    return list(map(step, call.spread(given), call.x))
