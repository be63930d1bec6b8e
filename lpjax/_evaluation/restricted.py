"""f on a few lines through x, as a function of how far one has gone along each."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from lpjax._base.arguments import Call, HostFunction
from lpjax._base.layout import Layout, Vector, broadcast, looked_up
from lpjax._base.namespace import compiled, finite_or_zero, namespace, stop_gradient
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.domain import least_distance
from lpjax._evaluation.objective import Centre, LinePoints, Lines, Objective, Reduce


class _Distances(Call):
    """A call at t = 0, which places its arrays as `inner` does. `Restricted` evaluates it."""

    def __init__(self, inner: Call, count: int, name: Callable[[int], str]) -> None:
        origin = np.zeros(count, inner.dtype)
        super().__init__(HostFunction(), [origin], {}, 0, returns_numpy=True)  # type: ignore[arg-type]
        self.x = inner.for_all_members([inner.array(origin, inner.dtype)], [origin.shape])
        shared = "x_in_numpy", "members", "on_host", "has_aux", "array", "for_caller", "history"
        vars(self).update({name: getattr(inner, name) for name in shared}, _name=name)
        self._name: Callable[[int], str]

    def names(self, *, whole_leaves: bool = False, root: str = "x") -> Callable[[int], str]:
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
        self.call, self.dtype = _Distances(inner.call, count, name), inner.dtype
        self.domain = inner.domain.restricted(units, groups, count)
        self.is_fragile, self.is_compiled = inner.is_fragile, inner.is_compiled

    base = property(lambda self: self.inner.base)
    output = property(lambda self: self.inner.output)
    last_point_raised = property(lambda self: self.inner.last_point_raised)

    def _at_centre(self) -> Centre:
        return self.inner.centre

    def along(self, points: LinePoints, reduce: Reduce | None = None) -> tuple[PyTree, AnyArray]:
        return self.inner.along(self._lift(points), reduce)

    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        return self.inner.at(list(map(self._lift, parts)))

    def is_one_batch(self, count: int) -> bool:
        return self.inner.is_one_batch(count)

    def _lift(self, points: LinePoints) -> LinePoints:
        lines = Partial(_lifted, points.lines, self.units, self.groups)
        return dataclasses.replace(points, lines=lines)

    def positions(self) -> tuple[Vector, Vector]:
        inner, count = self.inner, self.call.layout.d
        return _positions(inner.positions()[1], self.units, self.groups, inner.call.layout, count)


def along_one_line(inner: Objective, offset: Vector, name: str = "") -> Restricted:
    """t ↦ f(x + t · offset)."""
    one_group: list[Any] = [np.zeros((), np.int32)] * len(offset)
    if inner.call.x_in_numpy:  # There a group is looked up for several lines at once.
        one_group = broadcast(one_group, inner.call.layout)
    return Restricted(inner, offset, one_group, 1, lambda _: name)


@compiled("layout", "count")
def _positions(
    inner: Vector, units: Vector, groups: Vector, layout: Layout, count: int
) -> tuple[Vector, Vector]:
    xp = namespace(inner)
    free = [xp.where(part > 0, part, xp.inf) for part in inner]
    nearest = least_distance(layout, free, stop_gradient(units), groups, count)
    return [xp.zeros_like(nearest)], [finite_or_zero(nearest)]


@compiled()
def _moves(distances: Array, units: Vector, groups: Vector) -> Vector:
    return jax.tree.map(lambda unit, group: unit * looked_up(distances, group), units, groups)


def _lifted(lines: Lines, units: Vector, groups: Vector, i: Array) -> Vector:
    return _moves(lines(i)[0], units, groups)
