"""What every way of choosing the step has in common."""

import abc

from jax.typing import ArrayLike

from lpjax._base.types import PyTree
from lpjax._evaluation.objective import Objective
from lpjax._evaluation.slopes import Sample
from lpjax._evaluation.stencil import Stencil
from lpjax._steps.reading import Reading
from lpjax.directions import Design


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
