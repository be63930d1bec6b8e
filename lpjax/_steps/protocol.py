"""What the pipeline asks of a way to choose the step."""

from typing import NamedTuple, Protocol

import jax

from lpjax._base.layout import Vector
from lpjax._evaluation.objective import Objective
from lpjax.directions import Design


class Formula(NamedTuple):
    """The stencil that the step is for."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]
    order: int


class Choice(NamedTuple):
    """The step of each coordinate, the evaluations spent, and the noise if it was measured."""

    step: Vector
    spent: jax.Array | int = 0
    noise: jax.Array | None = None


class Step(Protocol):
    """A pytree, so that traced steps can cross a derivative rule."""

    def choose(self, objective: Objective, design: Design, formula: Formula) -> Choice: ...
