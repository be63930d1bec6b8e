"""The one pipeline: arguments → directions and step → evaluate → stencil → recombine."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from lpjax import _bounds, _keys, _loops, _recombine, _slopes, _sparse, _step
from lpjax._adaptive import adaptive_step
from lpjax._arguments import Call, is_inexact
from lpjax._blackbox import Blackbox
from lpjax._box import Box
from lpjax._checks import known_true, nan_unless, warn_if_any
from lpjax._evaluate import JaxObjective
from lpjax._host import HostObjective
from lpjax._layout import Vector, any_true
from lpjax._noise import Noise, measure_noise
from lpjax._objective import Centre, Objective
from lpjax._options import Settings
from lpjax._slopes import Rule
from lpjax.directions import Design, Request
from lpjax.directions._sampled import Orthogonal
from lpjax.directions._structured import Hartley


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where f is to be probed, and what was learned and spent in deciding that."""

    objective: Objective
    design: Design
    step: Vector
    rule: Rule
    centre: Centre | None
    noise: Noise | None
    spent: jax.Array

    def with_step(self, step: Vector) -> "Plan":
        return dataclasses.replace(
            self, step=self.objective.representable(step, self.design.stride)
        )

    @property
    def result(self) -> tuple[Any, Any]:
        """f(x) and its aux, for a plan that was prepared `with_value`."""
        assert self.centre is not None
        _, output, aux = self.centre
        box = self.objective.box
        if box is not None:  # Outside the box, f was evaluated at the nearest point inside.
            output = jax.tree.map(
                lambda a: jnp.where(box.violated, jnp.nan, a) if is_inexact(a) else a, output
            )
        return output, aux

    @property
    def rounded_away(self) -> jax.Array:
        return _rounded_away(self.step, self.objective.box)


@jax.jit
def _rounded_away(step: Vector, box: Box | None) -> jax.Array:
    lost = [part == 0 for part in step]
    return any_true(lost if box is None else jax.tree.map(jnp.greater, lost, box.fixed))


class Measurement(NamedTuple):
    """Row j of each part of `rows` belongs to the gradient of output j."""

    rows: Vector
    sampling_error: jax.Array
    not_sparse: jax.Array
    dropped: jax.Array


def objective_of(call: Call, settings: Settings) -> Objective:
    return (HostObjective if isinstance(call.f, Blackbox) else JaxObjective)(call, settings)


def prepare(call: Call, settings: Settings, key: Any, *, with_value: bool = False) -> Plan:
    design = _draw(call, settings, key)
    objective = objective_of(call, settings)
    box = objective.box if call.layout.d else None
    searches = call.layout.d > 0 and (settings.adaptive or (box is not None and settings.h is None))
    needed = with_value or searches or _slopes.needs_centre(objective)
    centre = objective.centre() if needed else None
    noise, spent = None, jnp.int32(needed)

    step = (_step.default_step if settings.adaptive else _step.given_step)(objective, design.stride)
    if searches and centre:
        wanted: Any = True
        if box is not None and not settings.adaptive:
            wanted, gate_cost = _bounds.is_rough_near_bound(objective, box, centre)
            spent += gate_cost
        if not _loops.is_ruled_out(wanted):
            measured, noise_cost = measure_noise(objective, centre, wanted)
            found, search_cost = adaptive_step(objective, centre, measured, design, wanted)
            step = jax.tree.map(functools.partial(jnp.where, wanted), found, step)
            noise, spent = measured if settings.adaptive else None, spent + noise_cost + search_cost
    sigma = jnp.asarray(settings.sigma, call.dtype)
    step = [sigma * part for part in step]

    rule = Rule.of(settings.stencil, design)
    if box is not None:
        step, rule = _bounds.confine(box, design, settings.stencil, step)
    return Plan(objective, design, step, rule, centre, noise, spent).with_step(step)


def _draw(call: Call, settings: Settings, key: Any) -> Design:
    d, centred = call.layout.d, len(settings.stencil) == 1 and not settings.one_point
    request = Request(settings.N or max(d, 1) + centred, call.layout, call.dtype, centred)
    if d == 0:
        return Orthogonal(request, jnp.zeros((request.N, 0), call.dtype))
    if settings.sparsity is not None:
        _sparse.check_supported(settings.sparsity, request)
    design = settings.directions.draw(_keys.for_directions(key), request)
    if key is None and design.relative_mse:
        raise ValueError(
            f"These N={request.N} directions do not determine a gradient in d={d} dimensions, so "
            "the estimate is random and needs a `key`. Add `key=jax.random.key(0)` to the call, "
            "and use a new key each time."
        )
    return design


def measure(plan: Plan) -> tuple[jax.Array, jax.Array]:
    """The slopes, as (direction, output), and the evaluations spent."""
    return _slopes.slopes(plan.objective, plan.centre, plan.design, plan.rule, plan.step)


def recombine(plan: Plan, slopes: jax.Array, guess: Any = None) -> Measurement:
    objective, settings = plan.objective, plan.objective.settings
    rows = None if guess is None else objective.call.as_rows("guess", guess, objective.output)
    values = plan.centre and plan.centre.values
    options = {"drop": settings.drop, "sparsity": settings.sparsity}
    return _recombined(plan.design, slopes, rows, plan.step, objective.box, values, **options)


@_loops.jit_if_possible("drop", "sparsity")
def _recombined(
    design: Design,
    slopes: jax.Array,
    guess: Vector | None,
    step: Vector,
    box: Box | None,
    centre: jax.Array | None,
    *,
    drop: bool,
    sparsity: int | None,
) -> Measurement:
    request = design.request
    divisors = [jnp.where(part > 0, part, jnp.nan) for part in step]
    if box is not None:  # A fixed coordinate has no step, and gradient 0.
        divisors = jax.tree.map(
            lambda part, fixed: jnp.where(fixed, jnp.inf, part), divisors, box.fixed
        )

    def one_output(slopes: jax.Array, guess: Vector | None, centre: jax.Array | None) -> Any:
        finite = jnp.isfinite(slopes)
        valid = jnp.sum(finite) >= (1 + request.centred if drop else request.N)
        if centre is not None:
            valid &= jnp.all(jnp.isfinite(centre))
        # The guess is a control variate: only what it fails to predict is estimated.
        if guess is not None:
            guess = jax.tree.map(jnp.multiply, guess, step)
            slopes -= _recombine.project(design, guess)
        if sparsity is not None and design.relative_mse:
            recovered = _sparse.pursue(cast(Hartley, design), slopes, finite, sparsity=sparsity)
        else:
            recovered = _recombine.average(design, slopes, finite, refit=drop)

        scaled = (
            recovered.vector if guess is None else jax.tree.map(jnp.add, recovered.vector, guess)
        )
        grad = jax.tree.map(jnp.divide, scaled, divisors)
        if box is not None:
            valid &= ~box.violated
        rows = [nan_unless(valid, part) for part in grad]
        return rows, recovered.sampling_error, recovered.not_sparse

    dropped = jnp.sum(~jnp.all(jnp.isfinite(slopes), axis=1) & drop, dtype=jnp.int32)
    rows, sampling_error, not_sparse = jax.vmap(one_output)(slopes.T, guess, centre)
    return Measurement(rows, sampling_error, not_sparse, dropped)


def report_trouble(plan: Plan, slopes: jax.Array, measurement: Measurement) -> None:
    """Raises or warns, for fronts that return no status."""
    if known_true(plan.rounded_away):
        raise ValueError(
            f"The step h·σ rounds away: x + h·σ equals x in {plan.objective.call.dtype} or the "
            "leaf's own dtype. Pass a larger `h`, leave it out, or use float64."
        )
    if _step.is_below_resolution(plan.objective):
        message = "All differences are zero, and h·σ is too small for f's dtype. Pass a larger `h`."
        warn_if_any(jnp.sum(jnp.all(slopes == 0)), lambda _: message)
    if plan.objective.settings.drop:
        rest = f"of {plan.design.request.N} directions failed and were dropped"
        warn_if_any(measurement.dropped, lambda n: f"{n} {rest}: the estimate is incomplete.")


def derivative(plan: Plan, slopes: jax.Array, guess: Any = None) -> Any:
    """The gradient or Jacobian, in the structure that JAX gives it."""
    measurement = recombine(plan, slopes, guess)
    report_trouble(plan, slopes, measurement)
    return plan.objective.call.as_jacobian(measurement.rows, plan.objective.output)
