"""A gradient with an error bar."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, any_true, root_sum_squares
from lpjax._estimator import pipeline
from lpjax._estimator.options import Options, Settings, lists_options, settle
from lpjax._estimator.pipeline import Measurement
from lpjax._estimator.slopes import Rule
from lpjax._evaluation.domain import Domain
from lpjax._fronts.status import Status, first_that_holds
from lpjax._fronts.wrapper import front
from lpjax._steps.noise import measure_noise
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
    plan = pipeline.prepare(call, settings, key, with_value=True)
    objective = plan.objective
    noise, noise_cost = plan.noise, jnp.int32(0)
    if noise is None:
        (noise, _), noise_cost = measure_noise(objective)

    shorter = plan.with_step([_SECOND_STEP * part for part in plan.step])
    (slopes, cost), (check_slopes, check_cost) = map(pipeline.measure, (plan, shorter))
    result = pipeline.recombine(plan, slopes, guess)
    check = pipeline.recombine(shorter, check_slopes, guess)
    error, status = _assess(
        plan.design,
        plan.rule,
        plan.step,
        objective.domain,
        call.x,
        slopes,
        (result, check),
        noise,
        plan.rounded_away,
        # The domain's edge can force the one-sided stencil, whose order is its number of nodes.
        order=min(settings.stencil.order, len(settings.stencil)),
        sparse=settings.sparsity is not None,
    )
    h = [part / jnp.asarray(settings.sigma, call.dtype) for part in plan.step]
    estimate = Estimate(
        grad=call.as_jacobian(result.rows, objective.output),
        error=call.as_jacobian(error, objective.output, conjugate=False),
        h=call.filled(call.merged(h, jnp.minimum)),
        evaluations=1 + plan.spent + noise_cost + cost + check_cost,
        status=status,
        value=plan.result[0],
        noise=noise[0],
        dropped=result.dropped,
    )
    return (estimate, objective.centre.aux) if call.has_aux else estimate


@loops.jit_if_possible("order", "sparse")
def _assess(
    design: Design,
    rule: Rule,
    step: Vector,
    domain: Domain,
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
        return jnp.where(jnp.isnan(error), jnp.inf, error)

    conditions = {
        "step rounded away": rounded_away,
        "non-finite": any_true([~jnp.isfinite(part) for part in result.rows]),
        "incomplete": result.dropped > 0,
        "all differences zero": jnp.all(slopes == 0),
        "not sparse": jnp.any(result.not_sparse),
    }
    errors = domain.where_fixed(0, list(map(total, range(len(step)))))
    return [part[None] for part in errors], first_that_holds(conditions)
