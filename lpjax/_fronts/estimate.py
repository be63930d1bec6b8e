"""A gradient with an error bar."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from lpjax._base.arguments import Call
from lpjax._base.pytrees import static
from lpjax._estimator import pipeline
from lpjax._estimator.assess import assess
from lpjax._estimator.options import Options, Settings, lists_options, settle
from lpjax._estimator.status import Status
from lpjax._evaluation import limbs
from lpjax._fronts.wrapper import front
from lpjax._steps.noise import measure_noise
from lpjax.directions import Directions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `lp_estimate`. A pytree.

    Attributes:
        grad: The gradient, as `lp_grad` gives it.
        error: The likely size of each entry's error, from sampling, noise and truncation. It is
            a standard error, not a bound.
        h: The step of each coordinate, in the structure of x.
        evaluations: How many evaluations of f this took, counting those found in a cache.
        status: A `Status`.
        value: f(x).
        noise: The estimated standard deviation of the noise in f, rounding included.
        dropped: How many directions `on_failure="drop"` left out.
        statuses: A `Status` for each input, in the structure of x. It names the inputs at fault.
        directions: The kind of directions used. To reuse a search at nearby points, write
            `lp_grad(f, h=estimate.h, directions=estimate.directions)`.
    """

    grad: Any
    error: Any
    h: Any
    evaluations: jax.Array
    status: Status
    value: jax.Array
    noise: jax.Array
    dropped: jax.Array
    statuses: Any = None
    directions: Directions | None = static(default=None)


@lists_options
def lp_estimate(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `lp_grad`, but returns an `Estimate`: the gradient, its error and how it went.

    Four errors are added in quadrature. Sampling error follows from the spread of the slopes.
    Noise is measured along a short line, in 8 to 40 evaluations. Truncation error comes from
    repeating the directions with a shorter step, which also shows kinks. In all this costs
    2·L·N + 9 evaluations, and more if the step needs repair. With `has_aux`,
    the result is `(estimate, aux)`.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> estimate = lpjax.lp_estimate(jnp.sin, h=0.5)(0.0)
        >>> print(f"{estimate.grad:.2f} ± {estimate.error:.2f}, {estimate.status}")
        0.96 ± 0.04, ok
    """
    settings = settle(options)
    return front(f, argnums, has_aux, lambda *call: _estimate(settings, *call))


def _estimate(settings: Settings, call: Call, key: Any, guess: Any) -> Any:
    step, prober = pipeline.plan(call, settings, key)
    objective, request, call = prober.objective, prober.design.request, prober.objective.call
    noise = measure_noise(objective)
    run = pipeline.Run(settings, prober, *step.apply(prober))
    found = assess(run, noise, guess)
    h = [part / jnp.asarray(settings.sigma, call.dtype) for part in run.sample.step]
    estimate = Estimate(
        grad=call.as_jacobian(found.measured.rows, objective.output),
        error=call.as_jacobian(found.error, objective.output, conjugate=False),
        h=call.filled(call.merged(h, jnp.minimum)),
        evaluations=found.spent,
        status=found.status,
        value=run.result[0],
        noise=limbs.unravel(found.noise, objective.output),
        dropped=found.measured.dropped,
        statuses=call.filled(map(Status, call.merged(found.statuses, jnp.maximum))),
        directions=settings.directions_for(call, request),
    )
    return (estimate, objective.centre.aux) if call.has_aux else estimate
