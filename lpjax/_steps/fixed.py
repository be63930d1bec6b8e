"""Steps that cost no evaluation: one that follows from the dtype, and one that is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector
from lpjax._base.pytrees import pytree
from lpjax._steps.protocol import Probe, Sample


def sizes(x: Vector, dtype: np.dtype) -> Vector:
    """|x|, as a constant: the choice of step is not part of any derivative."""
    return [jnp.abs(lax.stop_gradient(part)).astype(dtype) for part in x]


@jax.jit(static_argnames="dtype")
def units(x: Vector, dtype: np.dtype, times: jax.Array | float = 1.0) -> Vector:
    """max(1, |x|), the scale on which f is assumed to vary."""
    return [times * jnp.maximum(size, 1) for size in sizes(x, dtype)]


def fixed_step(probe: Probe) -> Vector:
    """Balances rounding, ε/h, against truncation, h^order.

    ε is that of the coarsest leaf or output, since dense directions mix the errors of all leaves.
    The balance moves with d by a power from −1/2, if f couples all coordinates, to 1/6, if it
    is a sum over them. The middle is taken, but only so far: in huge sums rounding dominates.

    Too long a step costs quadratically, too short a one only linearly. float64 has digits to
    spare, so it gives up at most one to bound the sum of all moves, which is the worst case.
    """
    call, eps, stride = probe.objective.call, probe.objective.eps, probe.design.stride
    power, least = (-1, 0.1) if eps == np.finfo(np.float64).eps else (-1 / 6, 0.4)
    shrink = max(max(call.layout.d, 1) ** power, least) if stride == 1 else 1 / stride
    return units(call.x, call.dtype, eps ** (1 / (probe.formula.order + 1)) * shrink)


@pytree
class Fixed:
    def apply(self, probe: Probe) -> tuple[Sample, None]:
        return probe.measure(fixed_step(probe)), None


@pytree
class Given:
    """`h` for each coordinate, and the fixed step wherever it holds None."""

    h: Any

    def apply(self, probe: Probe) -> tuple[Sample, None]:
        call = probe.objective.call
        given = call.spread("h", self.h)
        rest = fixed_step(probe) if any(h is None for h in given) else call.x

        def step(h: Any, other: jax.Array) -> jax.Array:
            return other if h is None else jnp.broadcast_to(jnp.asarray(h, call.dtype), other.shape)

        return probe.measure(list(map(step, given, rest))), None

    def is_below(self, eps: float, sigma: Any) -> bool:
        """Whether these steps, which can still move a small x, would not move an f of size 1."""
        steps = jax.tree.leaves(containers.as_pytree(self.h))
        if not steps or is_traced((steps, sigma)):
            return False
        longest = max(np.max(np.asarray(h, float), initial=0) for h in steps)
        return bool(longest * np.asarray(sigma, float) < eps)
