"""The step of each coordinate, where it is given or follows from the dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._checks import is_traced
from lpjax._layout import Vector
from lpjax._objective import Objective


def sizes(x: Vector, dtype: np.dtype) -> Vector:
    """|x|, as a constant: the choice of step is not part of any derivative."""
    return [jnp.abs(lax.stop_gradient(part)).astype(dtype) for part in x]


@jax.jit(static_argnames="dtype")
def units(x: Vector, dtype: np.dtype, times: jax.Array | float = 1.0) -> Vector:
    """max(1, |x|), the scale on which f is assumed to vary."""
    return [times * jnp.maximum(size, 1) for size in sizes(x, dtype)]


def default_step(objective: Objective, stride: float) -> Vector:
    """Balances rounding, ε/h, against truncation, h^order.

    ε is that of the coarsest leaf or output, since dense directions mix the errors of all leaves.
    The balance moves with d by a power from −1/2, if f couples all coordinates, to 1/6, if it
    is a sum over them. The middle is taken, but only so far: in huge sums rounding dominates.

    Too long a step costs quadratically, too short a one only linearly. float64 has digits to
    spare, so it gives up at most one to bound the sum of all moves, which is the worst case.
    """
    call, order = objective.call, objective.settings.stencil.order
    power, least = (-1, 0.1) if objective.eps == np.finfo(np.float64).eps else (-1 / 6, 0.4)
    shrink = max(max(call.layout.d, 1) ** power, least) if stride == 1 else 1 / stride
    return units(call.x, call.dtype, objective.eps ** (1 / (order + 1)) * shrink)


def given_step(objective: Objective, stride: float) -> Vector:
    """`h` for each coordinate, and the default wherever it holds None."""
    call = objective.call
    given = call.spread("h", objective.settings.h)
    defaults = default_step(objective, stride) if any(h is None for h in given) else call.x

    def step(h: Any, default: jax.Array) -> jax.Array:
        return default if h is None else jnp.broadcast_to(jnp.asarray(h, call.dtype), default.shape)

    return list(map(step, given, defaults))


def is_below_resolution(objective: Objective) -> bool:
    """Whether the given steps, which can still move a small x, would not move an f of size 1."""
    settings = objective.settings
    steps = jax.tree.leaves(settings.h)
    if settings.adaptive or not steps or is_traced((steps, settings.sigma)):
        return False
    longest = max(np.max(np.asarray(h, float), initial=0) for h in steps)
    return bool(longest * np.asarray(settings.sigma, float) < objective.eps)
