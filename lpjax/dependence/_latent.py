"""Finding the latent variables z that a dependency function maps to a given point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from lpjax._base.checks import is_traced
from lpjax._base.types import pytree
from lpjax.dependence._linalg import ArrayMap
from lpjax.dependence._parameters import ArrayLike, Parameter, as_parameter, require

# The bounds (low, high) of z, as the user gives them.
Bounds = tuple[ArrayLike, ArrayLike]

# This ends a search that does not converge. The value is empirical.
_MAX_STEPS = 200
# The trust radius grows by this factor after a step that helps, and shrinks by it otherwise.
_RADIUS_FACTOR = 4
# Derivatives of z are exact up to this order. Each order costs an evaluation of r.
_DERIVATIVE_ORDERS = 4


@pytree
class Domain:
    """The box in which z lies: the `domain` of `from_function`. Pickles hold this class's name."""

    low: Parameter
    high: Parameter

    def contains(self, z: jax.Array) -> jax.Array:
        return jnp.all((self.low <= z) & (z <= self.high))

    def typical_move(self, z: jax.Array) -> jax.Array:
        """The length of a typical move from z that stays inside."""
        return jnp.minimum(1 + jnp.abs(z), jnp.minimum(z - self.low, self.high - z))

    def bounded(self) -> jax.Array:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def constrain(self, w: jax.Array) -> jax.Array:
        """Maps any real vector w smoothly to a z in the box."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        # The branches not taken must stay finite, or their derivatives would be NaN.
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        gap = jnp.exp(jnp.where(has_low ^ has_high, w, 0))
        between = low * jax.nn.sigmoid(-w) + high * jax.nn.sigmoid(w)
        return jnp.where(
            has_low, jnp.where(has_high, between, low + gap), jnp.where(has_high, high - gap, w)
        )


def as_domain(domain: Bounds | None) -> Domain:
    if domain is None:
        domain = (None, None)
    if not isinstance(domain, tuple | list) or len(domain) != 2:
        raise TypeError(f"`domain` must be a pair (low, high), such as (0, 1), but it is {domain}.")
    low, high = (
        as_parameter(default if bound is None else bound, "domain")
        for bound, default in zip(domain, (-jnp.inf, jnp.inf), strict=True)
    )
    if len({low.shape, high.shape} - {()}) > 1 or max(low.ndim, high.ndim) > 1:
        raise ValueError(
            "The bounds in `domain` must be scalars or vectors of one length, but they have "
            f"shapes {low.shape} and {high.shape}."
        )
    with jax.numpy_dtype_promotion("standard"):
        ok = low < high
    low = require(low, ok, lambda: f"`domain` must have low < high, but it is ({low}, {high}).")
    xp = jnp if is_traced((low, high)) else low.__array_namespace__()
    return Domain(*xp.broadcast_arrays(low, high))


def tolerance(magnitude: jax.Array, variation: jax.Array) -> jax.Array:
    """How closely r must reproduce each coordinate, in that coordinate's own units.

    `magnitude` is the size of the terms that rounding acts on, and `variation` how far the
    coordinate moves when the latent variables do. The powers of the precision are empirical.
    """
    info = jnp.finfo(magnitude.dtype)
    eps = float(info.eps)
    return eps ** (2 / 3) * magnitude + eps**0.5 * variation + float(info.tiny) ** 0.5


def find_latent(
    r: ArrayMap, target: jax.Array, domain: Domain, size: int
) -> tuple[jax.Array, jax.Array]:
    """The z in `domain` that brings r(z) closest to `target`, and the variation of r around it.

    z is differentiated implicitly. The caller must check that r(z) is close enough.
    """
    start = jnp.zeros(size, target.dtype)
    if size == 0:
        return start, jnp.zeros_like(target)

    def fn(w: jax.Array) -> jax.Array:
        return r(domain.constrain(w)) - target

    # No derivative may enter the search: before JAX 0.10, a second one fails in its loop.
    pure, held = jax.closure_convert(fn, start)
    held, magnitude = jax.lax.stop_gradient((held, jnp.abs(target)))
    solution = _search(lambda w: pure(w, *held), start, magnitude, domain.bounded())

    # These Newton steps leave the value alone; each makes one more order of derivatives exact.
    # `custom_root` would not do: in a scan, `jax.grad` drops its rule for the second derivative.
    def zero_step(_: int, w: jax.Array) -> jax.Array:
        error = fn(w)
        return w - solution.newton @ (error - jax.lax.stop_gradient(error))

    w = jax.lax.fori_loop(0, _DERIVATIVE_ORDERS, zero_step, solution.w)
    return domain.constrain(w), solution.variation


class _State(NamedTuple):
    w: jax.Array
    error: jax.Array
    variation: jax.Array
    newton: jax.Array  # takes an error to the step that would cause it
    radius: jax.Array
    steps: jax.Array
    done: jax.Array


def _search(fn: ArrayMap, start: jax.Array, magnitude: jax.Array, bounded: jax.Array) -> _State:
    """Gauss–Newton steps within a trust radius, continued until they stop helping."""
    eps = float(jnp.finfo(start.dtype).eps)

    def step(state: _State) -> _State:
        direction = -state.newton @ state.error
        # A long step towards a bound lands where r is flat, and the search never returns.
        limit = jnp.where(bounded, jnp.minimum(state.radius, 1), state.radius)
        move = direction / jnp.max(jnp.abs(direction) / limit, initial=1)
        w = state.w + move
        length = jnp.abs(move).max()
        slope, error = jax.jacfwd(lambda w: (fn(w),) * 2, has_aux=True)(w)
        variation = jnp.abs(slope) @ (1 + jnp.abs(w))
        accepted = _State(
            w=w,
            error=error,
            variation=variation,
            newton=_least_squares(slope, tolerance(magnitude, variation)),
            radius=jnp.maximum(state.radius, _RADIUS_FACTOR * length),
            steps=state.steps + 1,
            done=jnp.all(jnp.abs(error) <= eps * magnitude),
        )

        allowed = tolerance(magnitude, state.variation)
        converged = jnp.all(jnp.abs(state.error) <= allowed)
        stuck = ~(length > eps * jnp.abs(w).max())
        radius = length / _RADIUS_FACTOR
        rejected = state._replace(radius=radius, steps=state.steps + 1, done=converged | stuck)

        before, after = (jnp.linalg.norm(e / allowed) for e in (state.error, error))
        first = state.steps == 0  # A step of zero, so that r is compiled only in the loop.
        is_better = first | ((after < before) & jnp.isfinite(variation).all())
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), accepted, rejected)

    initial = _State(
        w=start,
        error=jnp.zeros_like(magnitude),
        variation=jnp.zeros_like(magnitude),
        newton=jnp.zeros((start.size, magnitude.size), start.dtype),
        radius=jnp.ones((), start.dtype),
        steps=jnp.zeros((), jnp.int32),
        done=jnp.array(False),
    )
    return jax.lax.while_loop(lambda s: ~s.done & (s.steps < _MAX_STEPS), step, initial)


def _least_squares(slope: jax.Array, allowed: jax.Array) -> jax.Array:
    """The matrix that takes an error to the step that explains it best, relative to `allowed`."""
    rows, size = slope.shape
    weighted = slope / allowed[:, None]
    norms = jnp.max(jnp.abs(weighted), axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    # Slight damping, because a singular model may leave some latent variables without effect.
    damping = float(jnp.finfo(slope.dtype).eps) ** (2 / 3) * jnp.eye(size, dtype=slope.dtype)
    q, r = jnp.linalg.qr(jnp.concatenate([weighted / norms[None, :], damping]))
    return solve_triangular(r, q[:rows].T) / norms[:, None] / allowed[None, :]
