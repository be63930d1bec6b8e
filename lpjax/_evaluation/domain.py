"""Where f may be evaluated: everywhere, or in a box. Other stages ask, and need not know."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.arguments import Call
from lpjax._base.checks import known_true
from lpjax._base.layout import Layout, Vector, any_true, flattened
from lpjax._evaluation.bounds import sides


class Everywhere(NamedTuple):
    """The domain of an f without bounds. `Box` documents the methods."""

    @property
    def violated(self) -> bool:
        return False

    @property
    def has_edges(self) -> bool:
        return False

    def clip(self, point: Vector) -> Vector:
        return point

    def shortened(self, lengths: Vector) -> Vector:
        return lengths

    def oriented(self, lengths: Vector, seed: int | jax.Array = 0) -> Vector:
        signs = bits.signs(jnp.full(2, seed, jnp.uint32), Layout.of(lengths))
        return jax.tree.map(lambda a, sign: a * sign.astype(a.dtype), lengths, signs)

    def where_fixed(self, value: float, vector: Vector) -> Vector:
        return vector

    def restricted(self, units: Vector, groups: Vector, count: int) -> "Everywhere":
        return self

    def cramped(self, lengths: Vector) -> Vector:
        return [jnp.zeros(part.shape, bool) for part in lengths]

    def extents(self, d: int, dtype: np.dtype) -> tuple[Any, Any, Any]:
        return np.full(d, np.inf, dtype), np.full(d, np.inf, dtype), np.ones(d, dtype)


class Box(NamedTuple):
    """`bounds`, seen from x.

    Attributes:
        near: The distance to the nearer bound, less what rounding could take from it.
        room: The same for the farther bound.
        inward: The sign of the way to the farther bound.
        fixed: Where the bounds are equal.
        violated: Whether x is outside.
    """

    low: Vector
    high: Vector
    near: Vector
    room: Vector
    inward: Vector
    fixed: Vector
    violated: jax.Array

    @property
    def has_edges(self) -> bool:
        return True

    @jax.jit
    def clip(self, point: Vector) -> Vector:
        """The last guard against rounding: steps are chosen so that it has nothing to do."""
        # Unlike `jnp.clip`, this does not halve the derivative on the boundary.
        ends = zip(point, self.low, self.high, strict=True)
        return [jnp.where(x < low, low, jnp.where(x > high, high, x)) for x, low, high in ends]

    def shortened(self, lengths: Vector) -> Vector:
        return jax.tree.map(jnp.minimum, lengths, self.room)

    def oriented(self, lengths: Vector, seed: int | jax.Array = 0) -> Vector:
        """An offset that moves by `lengths`, or as far as it can: inward, else with mixed signs."""
        return jax.tree.map(jnp.multiply, self.shortened(lengths), self.inward)

    def where_fixed(self, value: float, vector: Vector) -> Vector:
        """`vector`, with `value` at the coordinates that cannot move."""
        return jax.tree.map(lambda fixed, part: jnp.where(fixed, value, part), self.fixed, vector)

    def cramped(self, lengths: Vector) -> Vector:
        """Where a move by `lengths` is not possible both ways."""
        return jax.tree.map(jnp.greater, lengths, self.near)

    @jax.jit(static_argnums=(1, 2))
    def extents(self, d: int, dtype: np.dtype) -> tuple[Any, Any, Any]:
        """`near`, `room` and `inward`, each as one array."""
        return flattened(self.near), flattened(self.room), flattened(self.inward)

    @jax.jit(static_argnums=3)
    def restricted(self, units: Vector, groups: Vector, count: int) -> "Box":
        """The box of those t for which x + t[groups] · units is in this one."""
        unit, inward, near, room = map(flattened, (units, self.inward, self.near, self.room))
        group = flattened(
            [jnp.broadcast_to(a, like.shape) for a, like in zip(groups, units, strict=True)]
        )

        def reach(sign: int) -> Vector:
            free = jnp.where(sign * unit * inward > 0, room, near) / jnp.where(
                unit == 0, 1, jnp.abs(unit)
            )
            ends = (
                jnp.full(count, jnp.inf, unit.dtype)
                .at[group]
                .min(jnp.where(unit == 0, jnp.inf, free))
            )
            return [sign * ends]

        box, _ = _box([jnp.zeros(count, unit.dtype)], reach(-1), reach(1), unit.dtype)
        return box._replace(violated=self.violated)


Domain = Everywhere | Box


def around(call: Call, bounds: Any) -> Domain:
    if bounds is None:
        return Everywhere()
    low, high = (
        [jnp.asarray(end, part.dtype) for end, part in zip(side, call.x, strict=True)]
        for side in sides(call, bounds)
    )
    box, empty = _box(call.x, low, high, call.dtype)
    if known_true(empty):
        raise ValueError("`bounds` has low above high, or NaN. Pass `bounds=(low, high)`.")
    if known_true(box.violated):
        raise ValueError(
            "x is outside `bounds`. Widen them, or move x inside with `jnp.clip(x, low, high)`."
        )
    return box


@jax.jit(static_argnames="dtype")
def _box(x: Vector, low: Vector, high: Vector, dtype: np.dtype) -> tuple[Box, jax.Array]:
    each = jax.tree.map
    x, low, high = jax.lax.stop_gradient((x, low, high))
    margin = [(jnp.abs(part) * jnp.finfo(part.dtype).eps).astype(dtype) for part in x]
    x, low, high = (
        each(lambda a, like: jnp.broadcast_to(a, like.shape).astype(dtype), vector, x)
        for vector in (x, low, high)
    )
    below, above = each(jnp.subtract, x, low), each(jnp.subtract, high, x)
    box = Box(
        low,
        high,
        near=each(lambda a, b, m: jnp.maximum(jnp.minimum(a, b) - m, 0), below, above, margin),
        room=each(lambda a, b, m: jnp.maximum(jnp.maximum(a, b) - m, 0), below, above, margin),
        inward=each(lambda a, b: jnp.where(a > b, -1, 1).astype(dtype), below, above),
        fixed=each(jnp.equal, low, high),
        violated=any_true([gap < 0 for gap in below + above]),
    )
    return box, any_true(each(lambda a, b: ~(a <= b), low, high))
