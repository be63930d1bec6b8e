"""Random directions for leaves in half precision, whose least move can be far above the step.

If all entries of such a leaf made that move, its share of each slope would swamp the other leaves'.
So a random few of them make it, and the mean square of the move stays that of the step.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import bits
from lpjax._base.layout import SMALL_LEAF, Vector
from lpjax._base.types import Array, pytree
from lpjax.directions._protocol import Design

# A move that is lengthened by less than this does little harm.
_LEAST_GAIN = 2


@pytree
class Thinned(Design):
    """With the chance 1/g², an entry of `dense` is multiplied by its gain g. Else it is zero.

    Attributes:
        gains: For each part; None for one that is left as it is.
    """

    dense: Design
    seed: Array
    gains: list[Array | None]

    relative_mse = property(lambda self: self.dense.relative_mse)

    @classmethod
    def of(cls, dense: Design, key: Array, x: Vector, step: Vector, least: Vector) -> Design:
        """`least` is `step`, lengthened to what x can do. A large leaf's gain would cost memory."""

        def gain(part: Array, step: Array, least: Array) -> Array | None:
            if part.dtype.itemsize > 2 or part.size > SMALL_LEAF:
                return None
            ratio = jax.lax.stop_gradient(least / step)
            return jnp.where(ratio > _LEAST_GAIN, ratio, 1)

        return cls(dense.request, dense, bits.seeds(key, 1)[0], list(map(gain, x, step, least)))

    def times_gain(self, vector: Vector, power: int = 1) -> Vector:
        pairs = zip(vector, self.gains, strict=True)
        return [part if gain is None else part * gain**power for part, gain in pairs]

    def row(self, i: Array) -> Vector:
        seed = bits.hashed(self.seed, jnp.arange(2, dtype=np.uint32) + 2 * i.astype(np.uint32))

        def thinned(part: Array, index: Array, gain: Array | None) -> Array:
            if gain is None:
                return part
            uniform = (bits.hashed(seed, index) >> 8).astype(gain.dtype) * 2.0**-24
            return jnp.where(uniform * gain * gain < 1, part * gain, 0)

        return list(map(thinned, self.dense.row(i), self.request.layout.indices(), self.gains))
