"""Steps that cost no evaluation: one that follows from the dtype, and one that is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import containers
from lpjax._base.checks import is_traced
from lpjax._base.layout import Vector
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._base.pytrees import pytree
from lpjax._evaluation.objective import sizes
from lpjax._steps.protocol import Probe, Sample
from lpjax.directions import Design
from lpjax.directions._low_rank import OuterProducts, is_factored

_COARSE, _MANY = 1e-4, 100


@compiled("dtype")
def units(x: Vector, dtype: np.dtype) -> Vector:
    """max(1, |x|), the scale on which f is assumed to vary."""
    return [namespace(size).maximum(size, 1) for size in sizes(x, dtype)]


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
    times = eps ** (1 / (probe.formula.order + 1)) * shrink
    is_coarse = eps > _COARSE and stride == 1 and call.layout.d >= _MANY
    floors = _typical_sizes(call.x, call.dtype) if is_coarse else [1.0] * len(call.x)
    is_shared = isinstance(probe.design, OuterProducts)
    return _scaled(call.x, floors, times / 2 if is_coarse else times, call.dtype, is_shared)


@compiled("dtype")
def _typical_sizes(x: Vector, dtype: np.dtype) -> Vector:
    """In half precision a step is a tenth of its scale, and weights are mostly far below 1.

    A large leaf has the scale of its own entries; a zero one, that of all entries.
    """
    xp = namespace(x)
    squares = [xp.sum(part.astype(dtype) ** 2) for part in stop_gradient(x)]
    overall = sum(squares) / sum(part.size for part in x)
    pairs = zip(squares, x, strict=True)
    typical = (xp.sqrt(xp.maximum(a / max(part.size, 1), overall / 16)) for a, part in pairs)
    return [xp.where(size > 0, xp.minimum(size, 1), 1) for size in typical]


@compiled("dtype", "by_matrices")
def _scaled(x: Vector, floors: Vector, times: float, dtype: np.dtype, by_matrices: bool) -> Vector:
    """`times` max(floor, |x|), or its mean over each matrix."""
    xp = namespace(x)

    def scaled(part: jax.Array, floor: jax.Array) -> jax.Array:
        if not (by_matrices and is_factored(part.shape)):
            return times * xp.maximum(abs(part).astype(dtype), floor)
        # XLA would store any array that this reduction has in common with another.
        part, floor = lax.optimization_barrier((part, floor))
        return times * jnp.maximum(abs(part).astype(dtype), floor).mean()

    return list(map(scaled, stop_gradient(x), floors))


def shared_by_matrices(design: Design, step: Vector) -> Vector:
    """A low-rank direction stays so only if its whole leaf has one step, which is then a scalar."""
    if not isinstance(design, OuterProducts):
        return step
    return [part.min() if is_factored(part.shape) else part for part in step]


@pytree
class Fixed:
    def apply(self, probe: Probe) -> tuple[Sample, None]:
        return probe.measure_unstored(lambda: fixed_step(probe)), None


@pytree
class Given:
    """`h` for each coordinate, and the fixed step wherever it holds None."""

    h: Any

    def apply(self, probe: Probe) -> tuple[Sample, None]:
        return probe.measure_unstored(lambda: self._step(probe)), None

    def _step(self, probe: Probe) -> Vector:
        call = probe.objective.call
        given = call.per_part("h", self.h)
        rest = fixed_step(probe) if any(h is None for h in given) else call.x

        def step(h: Any, other: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            if h is None:
                return other
            shared = (
                isinstance(probe.design, OuterProducts) and is_factored(shape) and not np.ndim(h)
            )
            h = call.array(h, call.dtype)
            return namespace(h).broadcast_to(h, () if shared else shape)

        return list(map(step, given, rest, call.layout.shapes))

    def is_below(self, eps: float, sigma: Any) -> bool:
        """Whether these steps, which can still move a small x, would not move an f of size 1."""
        steps = jax.tree.leaves(containers.as_pytree(self.h))
        if not steps or is_traced((steps, sigma)):
            return False
        longest = max(np.max(np.asarray(h, float), initial=0) for h in steps)
        return bool(longest * np.asarray(sigma, float) < eps)
