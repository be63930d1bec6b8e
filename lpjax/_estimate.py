"""A gradient with an error bar."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from lpjax import _loops, _pipeline
from lpjax._arguments import Call
from lpjax._box import Box
from lpjax._front import front
from lpjax._layout import Vector, any_true, root_sum_squares
from lpjax._noise import measure_noise
from lpjax._options import Options, Settings, lists_options, settle
from lpjax._pipeline import Measurement
from lpjax._slopes import Rule
from lpjax._status import Status, first_that_holds
from lpjax.directions import Design

# The second step, relative to the first: shorter, to stay in f's domain, and irrational, so that
# quantisation does not repeat itself.
_SECOND_STEP = (5**0.5 - 1) / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `lp_estimate`. A pytree.

    Attributes:
        grad: The gradient, as `lp_grad` gives it.
        error: The likely size of each entry's error, from sampling, noise and truncation. It is
            a standard error, not a bound.
        h: The step of each coordinate, in the structure of x, to pass as `h` at nearby points.
        evaluations: How many evaluations of f this took, counting those found in a cache.
        status: A `Status`.
        value: f(x).
        noise: The estimated standard deviation of the noise in f, rounding included.
        dropped: How many directions `on_failure="drop"` left out.
    """

    grad: Any
    error: Any
    h: Any
    evaluations: jax.Array
    status: Status
    value: jax.Array
    noise: jax.Array
    dropped: jax.Array


@lists_options
def lp_estimate(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `lp_grad`, but returns an `Estimate`: the gradient, its error and how it went.

    Three errors are added in quadrature. Sampling error follows from the spread of the slopes.
    Noise is measured along a short line, in 8 to 40 evaluations. Truncation error comes from
    repeating the directions with a shorter step, so in all this costs 2·L·N + 9 evaluations
    or a few more. With `has_aux`, the result is `(estimate, aux)`.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> estimate = lpjax.lp_estimate(jnp.sin, h=0.5)(0.0)
        >>> print(f"{estimate.grad:.2f} ± {estimate.error:.2f}, {estimate.status}")
        0.96 ± 0.04, ok
    """
    settings = settle(options)
    return front(f, argnums, has_aux, lambda *call: _estimate(settings, *call))


def _estimate(settings: Settings, call: Call, key: Any, guess: Any) -> Any:
    plan = _pipeline.prepare(call, settings, key, with_value=True)
    objective, centre = plan.objective, plan.centre
    assert centre is not None
    noise, noise_cost = (plan.noise, 0) if plan.noise else measure_noise(objective, centre)

    shorter = plan.with_step([_SECOND_STEP * part for part in plan.step])
    (slopes, cost), (check_slopes, check_cost) = map(_pipeline.measure, (plan, shorter))
    result = _pipeline.recombine(plan, slopes, guess)
    check = _pipeline.recombine(shorter, check_slopes, guess)
    error, status = _assess(
        plan.design,
        plan.rule,
        plan.step,
        objective.box,
        call.x,
        slopes,
        (result, check),
        noise.level,
        plan.rounded_away,
        # A bound can force the one-sided stencil, whose order is its number of nodes.
        order=min(settings.stencil.order, len(settings.stencil)),
        sparse=settings.sparsity is not None,
    )
    h = [part / jnp.asarray(settings.sigma, call.dtype) for part in plan.step]
    estimate = Estimate(
        grad=call.as_jacobian(result.rows, objective.output),
        error=call.as_jacobian(error, objective.output, conjugate=False),
        h=call.filled(call.merged(h, jnp.minimum)),
        evaluations=plan.spent + noise_cost + cost + check_cost,
        status=status,
        value=plan.result[0],
        noise=noise.level[0],
        dropped=result.dropped,
    )
    return (estimate, centre.aux) if call.has_aux else estimate


@_loops.jit_if_possible("order", "sparse")
def _assess(
    design: Design,
    rule: Rule,
    step: Vector,
    box: Box | None,
    x: Vector,
    slopes: jax.Array,
    measurements: tuple[Measurement, Measurement],
    noise: jax.Array,
    rounded_away: jax.Array,
    *,
    order: int,
    sparse: bool,
) -> tuple[Vector, Status]:
    (result, check), slopes, root_N = measurements, slopes[:, 0], design.request.N**0.5
    kept = jnp.isfinite(slopes)
    typical = root_sum_squares(jnp.where(kept, slopes, 0)) / root_N
    # Recombining rounds too, so that large entries disturb small ones.
    noise = (
        jnp.hypot(rule.noise_gain * noise[0], 2 * jnp.finfo(slopes.dtype).eps * typical) / root_N
    )
    # Where a dropped direction is a coordinate axis, its error falls on that entry alone.
    missed = design.combine(jnp.where(kept, 0, typical))

    def total(number: int) -> jax.Array:
        grad = result.rows[number][0]
        # Entries that sparse recovery sets to zero receive no noise.
        scaled = jnp.hypot(jnp.where(sparse & (grad == 0), 0, noise), result.sampling_error[0])
        scaled = jnp.hypot(scaled, missed[number]) / step[number]
        truncation = (grad - check.rows[number][0]) / (1 - _SECOND_STEP**order)
        rounding = float(jnp.finfo(x[number].dtype).eps) * grad
        error = jnp.hypot(jnp.hypot(scaled, truncation), rounding)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        return (error if box is None else jnp.where(box.fixed[number], 0, error))[None]

    conditions = {
        "step rounded away": rounded_away,
        "non-finite": any_true([~jnp.isfinite(part) for part in result.rows]),
        "incomplete": result.dropped > 0,
        "all differences zero": jnp.all(slopes == 0),
        "not sparse": jnp.any(result.not_sparse),
    }
    return list(map(total, range(len(step)))), first_that_holds(conditions)
