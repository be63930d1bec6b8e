"""A gradient with an error bar."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax

from lpjax._base.arguments import Call
from lpjax._base.layout import Vector, unflattened
from lpjax._base.namespace import namespace, no_float_warnings
from lpjax._base.pytrees import static
from lpjax._estimator import pipeline, placement, restrict
from lpjax._estimator.assess import Assessment, assess
from lpjax._estimator.options import Options, Settings, lists_options, validate
from lpjax._estimator.pattern import Compressed, Pattern, refuse_guess
from lpjax._estimator.pipeline import Run
from lpjax._estimator.probe import Prober
from lpjax._estimator.status import Status, first_that_holds
from lpjax._fronts.wrapper import front
from lpjax._steps.protocol import Step
from lpjax._steps.searched import measure_noise
from lpjax.directions import Directions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `lp_estimate`. A pytree.

    Attributes:
        grad: The gradient or Jacobian, as `lp_jacobian` gives it.
        error: The likely size of each entry's error, from sampling, noise and truncation. It is
            a standard error, not a bound.
        h: The step of each coordinate, in the structure of x.
        evaluations: How many evaluations of f this took, counting those found in a cache.
        status: A `Status`.
        value: f(x).
        noise: The estimated standard deviation of the noise in each output, rounding included.
        dropped: How many directions `on_failure="drop"` left out.
        statuses: A `Status` for each input, in the structure of x. It names the inputs at fault.
        directions: The kind of directions used. To reuse a search at nearby points, write
            `lp_grad(f, h=estimate.h, directions=estimate.directions)`.
        other_grad: `grad`, but with the slope that was passed over wherever the status is
            `"depends on step"`.
        other_h: `h`, likewise with a step that selects that slope.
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
    other_grad: Any = None
    other_h: Any = None


@lists_options
def lp_estimate(
    f: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    pattern: Any = None,
    **options: Unpack[Options],
) -> Callable[..., Any]:
    """Like `lp_grad`, but returns an `Estimate`: the gradient, its error and how it went.

    Four errors are added in quadrature. Sampling error follows from the spread of the slopes.
    Noise is measured along a short line, in 8 to 32 evaluations. Truncation error comes from
    repeating the directions with a shorter step, which also shows kinks. In all this costs
    2·L·N + 9 evaluations, and what the default step's test adds. With `has_aux`,
    the result is `(estimate, aux)`.

    f may have any output that `lp_jacobian` takes, and `pattern` is as it is there. Under `jit`, a
    blackbox whose output is no scalar needs its `output` declared.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> estimate = lpjax.lp_estimate(jnp.sin, h=0.5)(0.0)
        >>> print(f"{estimate.grad:.2f} ± {estimate.error:.2f}, {estimate.status}")
        0.96 ± 0.04, ok
    """
    if pattern is not None:
        restrict.refuse_directions(options, "`pattern` sets the directions")
    settings, known = validate(options), None if pattern is None else Pattern(pattern)

    def estimate(call: Call, key: Any, guess: Any) -> Any:
        if known:
            refuse_guess(guess)
            with_pattern = functools.partial(_with_pattern, known)
            found, aux = placement.along_given_lines(with_pattern, call, settings)
        else:
            found, aux = placement.run(_plain, call, settings, key, guess)
        return (found, aux) if has_aux else found

    return front(f, argnums, has_aux, estimate, scalar=False if known else None)


def _assessed(plan: tuple[Settings, Step, Prober], guess: Any) -> tuple[Run, Assessment, Estimate]:
    """With the fields that do not depend on the structure of x."""
    objective = plan[2].objective
    noise = measure_noise(objective)
    run = pipeline.start(*plan)
    found = assess(run, noise, guess)
    noises = unflattened(found.noise, objective.output)
    fields = found.spent, found.status, run.result[0], noises, found.measured.dropped
    return run, found, Estimate(None, None, None, *fields)


@no_float_warnings
def _per_input(
    call: Call, settings: Settings, step: Vector, other_step: Vector, codes: Vector
) -> dict[str, Any]:
    def as_h(step: Vector) -> Any:
        h = [abs(part) / call.array(settings.sigma, call.dtype) for part in step]
        return call.unflatten(call.for_caller(call.from_real_parts(h, namespace(h).minimum)))

    statuses = call.unflatten(
        map(Status, call.for_caller(call.from_real_parts(codes, namespace(codes).maximum)))
    )
    return {"h": as_h(step), "other_h": as_h(other_step), "statuses": statuses}


def _plain(call: Call, settings: Settings, key: Any, guess: Any) -> tuple[Estimate, Any]:
    run, found, estimate = _assessed(pipeline.plan(call, settings, key), guess)
    call, output = run.objective.call, run.objective.output
    estimate = dataclasses.replace(
        call.for_caller(estimate),
        grad=call.as_jacobian(found.measured.rows, output),
        error=call.as_jacobian(found.error, output, conjugate=False),
        directions=settings.directions_for(call, run.probe.design.request),
        other_grad=call.as_jacobian(found.other_rows, output),
        **_per_input(call, settings, run.sample.step, found.other_step, found.statuses),
    )
    return estimate, run.result[1]


def _with_pattern(pattern: Pattern, call: Call, settings: Settings) -> tuple[Estimate, Any]:
    compressed = Compressed(pattern, call, settings)
    run, found, estimate = _assessed(compressed.plan(settings), None)
    entries, errors = (
        compressed.entries(found.measured.rows),
        abs(compressed.entries(found.error)),
    )
    omits, spent = compressed.omits_entries(run, entries, errors)
    moves = compressed.moves(run), compressed.moves(run, found.other_step)
    belied, codes = first_that_holds({"pattern incomplete": omits}), found.statuses[0]
    is_belied = omits & (found.status != "not smooth")
    code = namespace(is_belied).where(is_belied, belied.code, found.status.code)
    estimate = dataclasses.replace(
        call.for_caller(estimate),
        grad=compressed.jacobian(entries),
        error=compressed.jacobian(errors),
        evaluations=call.for_caller(estimate.evaluations + spent),
        status=Status(call.for_caller(code)),
        other_grad=compressed.jacobian(compressed.entries(found.other_rows)),
        **_per_input(call, settings, *moves, call.layout.split(codes[compressed.colours])),
    )
    return estimate, run.result[1]
