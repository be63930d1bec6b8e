"""Where f may be evaluated: everywhere, or in a box. Both answer the same questions."""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.arguments import Call
from lpjax._base.checks import is_known_fault
from lpjax._base.layout import (
    Layout,
    Vector,
    any_true,
    broadcast,
    joined,
    layout_of_shapes,
    sharded_like,
)
from lpjax._base.namespace import compiled, namespace, scattered, stop_gradient
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._evaluation.bounds import Readings


@pytree
class Everywhere:
    """The domain of an f without bounds. `Box` documents the methods."""

    layout: Layout = static()

    violated = has_edges = False

    def clip(self, point: Vector) -> Vector:
        return point

    def inward_offset(self, lengths: Vector) -> Vector:
        signs = bits.signs(namespace(lengths).zeros(2, np.uint32), self.layout)
        return jax.tree.map(lambda a, sign: a * sign.astype(a.dtype), lengths, signs)

    def where_fixed(self, value: float, vector: Vector) -> Vector:
        return vector

    def restricted(self, units: Vector, groups: Vector, count: int) -> "Everywhere":
        return Everywhere(layout_of_shapes([(count,)]))

    def crosses_bound(self, lengths: Vector) -> Vector:
        return [namespace(part).zeros(part.shape, bool) for part in lengths]

    def extents(self, dtype: np.dtype) -> tuple[AnyArray, AnyArray, AnyArray]:
        return _without_edges(self.layout.d, dtype)


@functools.lru_cache(16)
def _without_edges(d: int, dtype: np.dtype) -> tuple[AnyArray, AnyArray, AnyArray]:
    return np.full(d, np.inf, dtype), np.full(d, np.inf, dtype), np.ones(d, dtype)


@pytree
class Box:
    """`bounds`, seen from x.

    Attributes:
        near: The distance to the nearer bound, less what rounding could take from it.
        far: The same for the farther bound.
        inward: The sign of the way to the farther bound.
        fixed: Where the bounds are equal.
        violated: Whether x is outside.
    """

    layout: Layout = static()
    low: Vector
    high: Vector
    near: Vector
    far: Vector
    inward: Vector
    fixed: Vector
    violated: Array

    has_edges = True

    @compiled()
    def clip(self, point: Vector) -> Vector:
        """`point`, moved into the box. Steps stay inside, so this only undoes rounding."""
        # Unlike `jnp.clip`, this does not halve the derivative on the boundary.
        xp, ends = namespace(point), zip(point, self.low, self.high, strict=True)
        return [xp.where(x < low, low, xp.where(x > high, high, x)) for x, low, high in ends]

    def inward_offset(self, lengths: Vector) -> Vector:
        """A move by `lengths`, or as far as fits, inward. Without bounds, it has mixed signs."""
        lengths = jax.tree.map(namespace(self, lengths).minimum, lengths, self.far)
        return jax.tree.map(operator.mul, lengths, self.inward)

    def where_fixed(self, value: float, vector: Vector) -> Vector:
        """`vector`, with `value` at the coordinates that cannot move."""
        xp = namespace(self, vector)
        return jax.tree.map(lambda fixed, part: xp.where(fixed, value, part), self.fixed, vector)

    def crosses_bound(self, lengths: Vector) -> Vector:
        """Where a move by `lengths` is not possible both ways."""
        return jax.tree.map(operator.gt, lengths, self.near)

    @compiled("dtype")
    def extents(self, dtype: np.dtype) -> tuple[AnyArray, AnyArray, AnyArray]:
        """`near`, `far` and `inward`, each as one array."""
        near, far, inward = (joined(a, self.layout) for a in (self.near, self.far, self.inward))
        return near.astype(dtype), far.astype(dtype), inward.astype(dtype)

    @compiled("count")
    def restricted(self, units: Vector, groups: Vector, count: int) -> "Box":
        """The box of those t for which x + t[groups] · units is in this one."""
        xp, dtype = namespace(self, units), units[0].dtype

        def reach(sign: int) -> Vector:
            sides = zip(units, self.inward, self.far, self.near, strict=True)
            free = [xp.where(sign * u * inward > 0, far, near) for u, inward, far, near in sides]
            return [sign * least_distance(self.layout, free, units, groups, count)]

        low, high = reach(-1), reach(1)
        box, _ = _box(
            [xp.zeros_like(low[0], dtype)], low, high, dtype, layout_of_shapes([(count,)])
        )
        return dataclasses.replace(box, violated=self.violated)


Domain = Everywhere | Box


def least_distance(
    layout: Layout, free: Vector, units: Vector, groups: Vector, count: int
) -> Array:
    """For each group, the t at which t · units first moves a coordinate by its entry of `free`."""
    xp = namespace(free, units)

    def distance(room: Array, unit: Array) -> Array:
        return xp.where(unit == 0, xp.inf, room / xp.where(unit == 0, 1, abs(unit)))

    def least_in(number: Array) -> Array:
        parts = jax.tree.map(lambda g, a: jnp.where(g == number, a, jnp.inf), groups, distances)
        return jnp.stack([part.min(initial=jnp.inf) for part in parts]).min()

    distances = jax.tree.map(distance, free, units)
    if xp is jnp and any(jax.typeof(part).sharding.mesh.size > 1 for part in distances):
        # A scatter would gather x on every device. Each group costs evaluations of f in any case.
        return jax.lax.map(least_in, jnp.arange(count, dtype=np.int32))
    group = joined(broadcast(groups, layout), layout)
    return scattered("min", xp.inf, (count,), group, joined(distances, layout))


def around(call: Call, bounds: Readings | None) -> Domain:
    if bounds is None:
        return Everywhere(call.layout)
    low, high = (
        [call.array(end, part.dtype) for end, part in zip(side, call.x, strict=True)]
        for side in bounds.chosen()
    )
    box, empty = _box(call.x, low, high, call.dtype, call.layout)
    if is_known_fault(empty):
        raise ValueError("`bounds` has low above high, or NaN. Pass `bounds=(low, high)`.")
    if is_known_fault(box.violated):
        raise ValueError(
            "x is outside `bounds`. Widen them, or move x inside with `jnp.clip(x, low, high)`; "
            "in an optax chain, with `lpjax.keep_inside(bounds)` as the last link."
        )
    return box


@compiled("dtype", "layout")
def _box(
    x: Vector, low: Vector, high: Vector, dtype: np.dtype, layout: Layout
) -> tuple[Box, Array]:
    """The box, and whether it is empty."""
    each, xp = jax.tree.map, namespace(x, low, high)

    def like_x(array: Array, part: Array) -> Array:
        if xp is np:  # It is flat already. Without the members' axis, a fault in it can be raised.
            return array.astype(dtype)
        return sharded_like(xp.broadcast_to(array, part.shape).astype(dtype), part)

    def inward(below: Array, above: Array) -> Array:
        return xp.where(below > above, sharded_like(-1, below), 1).astype(dtype)

    x, low, high = stop_gradient((x, low, high))
    margin = [(abs(part) * jnp.finfo(part.dtype).eps).astype(dtype) for part in x]
    x, low, high = (each(like_x, vector, x) for vector in (x, low, high))
    below, above = each(xp.subtract, x, low), each(xp.subtract, high, x)
    box = Box(
        layout,
        low,
        high,
        near=each(lambda a, b, m: xp.maximum(xp.minimum(a, b) - m, 0), below, above, margin),
        far=each(lambda a, b, m: xp.maximum(xp.maximum(a, b) - m, 0), below, above, margin),
        inward=each(inward, below, above),
        fixed=each(xp.equal, low, high),
        violated=any_true(each(lambda a, b: (a < 0) | (b < 0), below, above), layout),
    )
    return box, any_true(each(lambda a, b: ~(a <= b), low, high), layout)
