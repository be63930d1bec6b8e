"""Steps that cost no evaluation: one that follows from the dtype, and one that is given."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector
from lpjax._base.namespace import compiled, namespace
from lpjax._base.pytrees import pytree
from lpjax._evaluation.objective import sizes
from lpjax._steps.protocol import Probe, Sample
from lpjax.directions import Design
from lpjax.directions._low_rank import OuterProducts, is_factored

_COARSE, _MANY = 1e-4, 100


@compiled("dtype")
def units(x: Vector, dtype: np.dtype, times: jax.Array | float = 1.0) -> Vector:
    """max(1, |x|), the scale on which f is assumed to vary."""
    return [times * namespace(size).maximum(size, 1) for size in sizes(x, dtype)]


def fixed_step(probe: Probe) -> Vector:
    """Balances rounding, ε/h, against truncation, h^order.

    ε is that of the coarsest leaf or output, since dense directions mix the errors of all leaves.
    The balance moves with d by a power from −1/2, if f couples all coordinates, to 1/6, if it
    is a sum over them. The middle is taken, but only so far: in huge sums rounding dominates.

    Too long a step costs quadratically, too short a one only linearly. float64 has digits to
    spare, so it gives up at most one to bound the sum of all moves, which is the worst case.
    """
    call, eps, stride = probe.objective.call, probe.objective.eps, probe.design.stride
    if probe.objective.is_nested:
        eps **= 2 / 3  # The precision of a central difference.
    power, least = (-1, 0.1) if eps == np.finfo(np.float64).eps else (-1 / 6, 0.4)
    shrink = max(max(call.layout.d, 1) ** power, least) if stride == 1 else 1 / stride
    scales = _typical_sizes if eps > _COARSE and stride == 1 else units
    step = scales(call.x, call.dtype, eps ** (1 / (probe.formula.order + 1)) * shrink)
    return shared_by_matrices(probe.design, step, jnp.mean)


@compiled("dtype")
def _typical_sizes(x: Vector, dtype: np.dtype, times: float) -> Vector:
    """In half precision a step is a tenth of its scale, and weights are mostly far below 1.

    A large leaf has the scale of its own entries; a zero one, that of all entries.
    """
    xp = namespace(x)
    parts = sizes(x, dtype)
    squares = [xp.sum(part**2) for part in parts]
    overall = sum(squares) / max(sum(part.size for part in parts), 1)

    def scale(part: jax.Array, square: jax.Array) -> jax.Array:
        typical = xp.sqrt(xp.maximum(square / max(part.size, 1), overall / 16))
        return xp.maximum(part, xp.where(typical > 0, xp.minimum(typical, 1), 1)) / 2

    few = sum(part.size for part in parts) < _MANY
    return (
        units(x, dtype, times)
        if few
        else [times * scale(*pair) for pair in zip(parts, squares, strict=True)]
    )


def shared_by_matrices(
    design: Design, step: Vector, reduce: Callable[[jax.Array], jax.Array]
) -> Vector:
    """A low-rank direction stays so only if its whole leaf has one step, which is then a scalar."""
    if not isinstance(design, OuterProducts):
        return step
    return [reduce(part) if is_factored(part.shape) else part for part in step]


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

        def step(h: Any, other: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            if h is None:
                return other
            shared = (
                isinstance(probe.design, OuterProducts) and is_factored(shape) and not np.ndim(h)
            )
            h = call.array(h, call.dtype)
            return namespace(h).broadcast_to(h, () if shared else shape)

        return probe.measure(list(map(step, given, rest, call.layout.shapes))), None

    def is_below(self, eps: float, sigma: Any) -> bool:
        """Whether these steps, which can still move a small x, would not move an f of size 1."""
        steps = jax.tree.leaves(containers.as_pytree(self.h))
        if not steps or is_traced((steps, sigma)):
            return False
        longest = max(np.max(np.asarray(h, float), initial=0) for h in steps)
        return bool(longest * np.asarray(sigma, float) < eps)
