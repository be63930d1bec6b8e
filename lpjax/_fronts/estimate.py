"""A gradient with an error bar."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import numpy as np

from lpjax._base import keys
from lpjax._base.arguments import Call
from lpjax._base.checks import known_true
from lpjax._base.layout import Vector, unflattened
from lpjax._base.members import per_member
from lpjax._base.namespace import namespace
from lpjax._base.status import Status, code_of
from lpjax._base.types import AnyArray, Array, Function, PyTree, static
from lpjax._estimator import pipeline
from lpjax._estimator.assess import Assessment, assess
from lpjax._estimator.options import Options, Settings, lists_options, refuse_directions, validate
from lpjax._estimator.pattern import Compressed, Pattern
from lpjax._estimator.plan import plan_for
from lpjax._fronts.wrapper import along_pattern, front, with_aux
from lpjax._steps.memory import Memory
from lpjax.directions import Directions

_ONE_SAMPLE = (
    "This is the slope of one sample of f, for one key. That of its mean can differ, even in sign: "
    "for that, pass `replications`."
)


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
        directions: The kind of directions used. With `h`, they repeat the estimate's own pass.
        other_grad: The same as `grad`, except where the status is `"depends on step"`. There it
            holds the other of the two slopes.
        other_h: The same as `h`, except that there it holds a step that gives that other slope.
        memory: What `previous=` reads: the steps that a search has found, and their errors.
        is_of_one_sample: 1 if f had a `key` but no `replications`, so that this is the slope of
            one sample of f; or else 0.
    """

    grad: PyTree
    error: PyTree
    h: PyTree
    evaluations: Array
    status: Status
    value: Array
    noise: Array
    dropped: Array
    statuses: PyTree = None
    directions: Directions | None = static(default=None)
    other_grad: PyTree = None
    other_h: PyTree = None
    memory: PyTree = dataclasses.field(default=None, repr=False)
    is_of_one_sample: AnyArray = dataclasses.field(default=0, repr=False)

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if field.repr)
        text = f"Estimate({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
        return f"{text}\n{_ONE_SAMPLE}" if known_true(self.is_of_one_sample == 1) else text


@lists_options
def lp_estimate(
    f: Function,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    pattern: Any = None,
    **options: Unpack[Options],
) -> Function:
    """Like `lp_grad`, but returns an `Estimate`: the gradient, its error and how it went.

    The error covers sampling, noise, truncation and kinks. By default each axis is evaluated at a
    second step, which shows the last three; that usually costs 4d + 5 evaluations in all. With
    other directions or an `h`, the directions are evaluated twice and the noise is measured along
    one line, in about 2·L·N + 11. The sampling error follows from the spread of the slopes. With
    `has_aux`, the result is `(estimate, aux)`.

    f may have any output that `lp_jacobian` takes, and `pattern` is as it is there. Under `jit`, a
    blackbox whose output is no scalar needs its `output` declared.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> estimate = lpjax.lp_estimate(jnp.sin, h=0.5)(0.0)
        >>> print(f"{estimate.grad:.2f} ± {estimate.error:.2f}, {estimate.status}")
        0.96 ± 0.04, ok
    """
    if pattern is None:
        estimate = functools.partial(pipeline.run, _estimate, validate(options))
        return front(f, argnums, has_aux, estimate, scalar=None)
    refuse_directions(options, "`pattern` sets the directions")
    settings, estimate = validate(options), functools.partial(_with_pattern, Pattern(pattern))
    return front(f, argnums, has_aux, along_pattern(estimate, settings), scalar=False)


def _estimate(job: pipeline.Job, guess: PyTree) -> PyTree:
    found, settings = assess(job, guess), job.settings
    run = found.run
    call, output = run.objective.call, run.objective.output
    estimate = Estimate(
        grad=call.as_jacobian(found.measured.rows, output),
        error=call.as_jacobian(found.error, output, conjugate=False),
        other_grad=call.as_jacobian(found.other_rows, output),
        directions=plan_for(call, settings).usual
        if settings.directions is None
        else settings.directions,
        **_overall(call, found),
        **_per_input(call, settings, run.sample.step, found.other_step, found.statuses),
    )
    return with_aux(estimate, run.objective)


def _with_pattern(pattern: Pattern, call: Call, settings: Settings) -> PyTree:
    compressed = Compressed(pattern, call, settings)
    found = assess(compressed.job)
    entries, errors = compressed.entries(found.measured.rows), abs(compressed.entries(found.error))
    is_incomplete, spent = compressed.is_incomplete(found.run, entries, errors)
    # A kink fails that test too.
    is_incomplete = is_incomplete & (found.status != "not smooth")
    code = namespace(is_incomplete).where(
        is_incomplete, code_of("pattern incomplete"), found.status.code
    )
    step, other_step = compressed.moves(found.run.sample.step), compressed.moves(found.other_step)
    codes = call.layout.split(found.statuses[0][..., compressed.colouring.colours])
    estimate = Estimate(
        grad=compressed.jacobian(entries),
        error=compressed.jacobian(errors),
        other_grad=compressed.jacobian(compressed.entries(found.other_rows)),
        **_overall(call, found._replace(status=Status(code), spent=found.spent + spent)),
        **_per_input(call, settings, step, other_step, codes),
    )
    return with_aux(estimate, found.run.objective)


def _overall(call: Call, found: Assessment) -> dict[str, PyTree]:
    """The fields of an `Estimate` that do not have the structure of x."""
    objective = found.run.objective
    is_random = keys.is_passed(call.f, call.arguments) and not objective.base.replicas
    fields = {
        "evaluations": found.spent,
        "status": found.status,
        "value": pipeline.output_at_x(objective),
        "noise": unflattened(found.noise, objective.output),
        "dropped": found.measured.dropped,
        "memory": _memory(found.run),
        "is_of_one_sample": np.int32(is_random),
    }
    return jax.tree.map(call.for_caller, fields)


def _memory(run: pipeline.Run) -> Memory:
    """Blank if no step was searched for, so that estimates at any `h` have one structure."""
    layout, slopes = run.design.request.layout, run.sample.slopes
    if run.sample.memory is not None:
        return run.sample.memory
    shape = *slopes.shape[:-2], 0 if layout.is_large else layout.d, slopes.shape[-1]
    return Memory.blank(namespace(slopes).zeros(shape, run.objective.dtype))


def _per_input(
    call: Call, settings: Settings, step: Vector, other_step: Vector, codes: Vector
) -> dict[str, PyTree]:
    """The fields that have the structure of x. A complex input has two steps and two codes."""

    def as_h(step: Vector) -> PyTree:
        h = [abs(part) / per_member(call.array(settings.sigma, call.dtype)) for part in step]
        return call.unflatten(map(call.for_caller, call.from_real_parts(h, namespace(h).minimum)))

    codes = call.from_real_parts(codes, namespace(codes).maximum)
    statuses = call.unflatten(Status(call.for_caller(code)) for code in codes)
    return {"h": as_h(step), "other_h": as_h(other_step), "statuses": statuses}
