"""f on a few lines through x, as a function of how far one has gone along each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, flattened, looked_up
from lpjax._evaluation.objective import Centre, Lines, Objective, Reduce, Trial, unreduced


class _Distances(Call):
    def __init__(self, inner: Call, count: int, name: Callable[[int], str]) -> None:
        super().__init__(None, [np.zeros(count, inner.dtype)], {}, 0)  # type: ignore[arg-type]
        self.on_host, self._name = inner.on_host, name

    def names(self, *, whole_leaves: bool = False) -> Callable[[int], str]:
        return self._name


class Restricted(Objective):
    """t ↦ f(x + t[groups] · units), which the pipeline takes for any other function.

    Attributes:
        units: How far each coordinate of x moves for a t of 1.
        groups: Which entry of t moves it.
    """

    def __init__(
        self,
        inner: Objective,
        units: Vector,
        groups: Vector,
        count: int,
        name: Callable[[int], str] = str,
    ) -> None:
        self.inner, self.units, self.groups, self.eps = inner, units, groups, inner.eps
        self.call = _Distances(inner.call, count, name)
        self.domain = inner.domain.restricted(units, groups, count)

    @property
    def output(self) -> Any:
        return self.inner.output

    @output.setter
    def output(self, output: Any) -> None:
        self.inner.output = output

    def _at_centre(self) -> Centre:
        return self.inner.centre

    def along(
        self, lines: Lines, count: int, nodes: Any, active: Any = None, reduce: Reduce = unreduced
    ) -> tuple[Any, jax.Array]:
        return self.inner.along(self._lift(lines), count, nodes, active, reduce)

    def along_with_trial(
        self, lines: Lines, count: int, nodes: Any, reduce: Reduce, trial: Trial
    ) -> tuple[Any, jax.Array, jax.Array]:
        trial = Trial(self._lift(trial.line), trial.nodes)
        return self.inner.along_with_trial(self._lift(lines), count, nodes, reduce, trial)

    def _lift(self, lines: Lines) -> Lines:
        return Partial(_lifted, lines, self.units, self.groups)

    def positions(self) -> tuple[jax.Array, jax.Array]:
        return _positions(self.inner.positions()[1], self.units, self.groups, self.call.layout.d)

    def representable(self, step: Vector, stride: float) -> Vector:
        return step


def along_one_line(inner: Objective, offset: Vector) -> Restricted:
    groups: list[Any] = [np.zeros((), np.int32)] * len(offset)
    return Restricted(inner, offset, groups, 1)


@jax.jit(static_argnums=3)
def _positions(
    inner: jax.Array, units: Vector, groups: Vector, count: int
) -> tuple[jax.Array, jax.Array]:
    unit = jnp.abs(flattened(jax.lax.stop_gradient(units)))
    group = flattened(jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape), groups, units))
    moves = (inner > 0) & (unit > 0)
    distance = jnp.where(moves, inner / jnp.where(moves, unit, 1), jnp.inf)
    nearest = jnp.full(count, jnp.inf, unit.dtype).at[group].min(distance)
    return jnp.zeros_like(nearest), jnp.where(nearest < jnp.inf, nearest, 0)


@jax.jit
def _moves(distances: jax.Array, units: Vector, groups: Vector) -> Vector:
    return jax.tree.map(lambda unit, group: unit * looked_up(distances, group), units, groups)


def _lifted(lines: Lines, units: Vector, groups: Vector, i: jax.Array) -> Vector:
    return _moves(jnp.asarray(lines(i)[0]), units, groups)
