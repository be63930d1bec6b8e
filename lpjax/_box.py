"""The region in which f may be evaluated."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._arguments import Call
from lpjax._checks import known_true
from lpjax._layout import Vector, any_true


@dataclasses.dataclass(frozen=True)
class Box:
    """`bounds`, seen from x.

    Attributes:
        given: The low and the high bounds of each part, in the caller's own precision.
        near: The distance to the nearer bound, less what rounding could take from it.
        room: The same for the farther bound.
        inward: The sign of the way to the farther bound.
        fixed: Where the bounds are equal.
        violated: Whether x is outside.
    """

    given: tuple[list[Any], list[Any]]
    low: Vector
    high: Vector
    near: Vector
    room: Vector
    inward: Vector
    fixed: Vector
    violated: jax.Array

    @classmethod
    def around(cls, call: Call, bounds: tuple[Any, Any]) -> "Box":
        if any(call.is_complex):
            raise TypeError(
                "`bounds` cannot order complex numbers. Pass their real and imaginary parts as "
                "separate leaves."
            )
        lows, highs = (
            [open_end if end is None else end for end in call.spread("bounds", side)]
            for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
        )

        def rounded(end: Any, part: jax.Array) -> jax.Array:
            return jnp.broadcast_to(jnp.asarray(end, part.dtype), part.shape).astype(call.dtype)

        tree_map = jax.tree.map
        low, high = (list(map(rounded, side, call.x)) for side in (lows, highs))
        if known_true(any_true(tree_map(lambda a, b: ~(a <= b), low, high))):
            raise ValueError("`bounds` has low above high, or NaN. Pass `bounds=(low, high)`.")
        x = [jax.lax.stop_gradient(part).astype(call.dtype) for part in call.x]
        below, above = tree_map(jnp.subtract, x, low), tree_map(jnp.subtract, high, x)
        violated = any_true([gap < 0 for gap in below + above])
        if known_true(violated):
            raise ValueError(
                "x is outside `bounds`. Widen them, or move x inside with `jnp.clip(x, low, high)`."
            )

        def usable(gap: jax.Array, part: jax.Array) -> jax.Array:
            margin = jnp.abs(part) * jnp.finfo(part.dtype).eps
            return jnp.maximum(gap - jax.lax.stop_gradient(margin).astype(gap.dtype), 0)

        return cls(
            (lows, highs),
            low,
            high,
            near=tree_map(usable, tree_map(jnp.minimum, below, above), call.x),
            room=tree_map(usable, tree_map(jnp.maximum, below, above), call.x),
            inward=tree_map(lambda a, b: jnp.where(a > b, -1, 1).astype(a.dtype), below, above),
            fixed=tree_map(jnp.equal, low, high),
            violated=violated,
        )

    def clip(self, point: Vector) -> Vector:
        """The last guard against rounding: steps are chosen so that it has nothing to do."""
        return jax.tree.map(_clip, point, self.low, self.high)


def _clip(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    # Unlike `jnp.clip`, this does not halve the derivative on the boundary.
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
