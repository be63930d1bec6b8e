"""The one pipeline: arguments → directions and step → evaluate → stencil → recombine."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from lpjax import _bounds, _keys, _loops, _recombine, _slopes, _sparse, _step
from lpjax._adaptive import adaptive_step
from lpjax._arguments import Call, is_inexact
from lpjax._blackbox import Blackbox
from lpjax._box import Box
from lpjax._checks import is_traced, known_true
from lpjax._evaluate import JaxObjective
from lpjax._host import HostObjective
from lpjax._layout import Vector, any_true
from lpjax._noise import Noise, measure_noise
from lpjax._objective import Centre, Objective
from lpjax._options import Settings
from lpjax._recombine import Recovered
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
        stride = self.design.stride
        moves = self.objective.representable([stride * part for part in step])
        return dataclasses.replace(self, step=[part / stride for part in moves])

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
    def fixed(self) -> Vector:
        box = self.objective.box
        return [jnp.asarray(False) for _ in self.step] if box is None else box.fixed

    @property
    def rounded_away(self) -> jax.Array:
        return any_true(jax.tree.map(lambda s, fixed: (s == 0) & ~fixed, self.step, self.fixed))


class Measurement(NamedTuple):
    """Row j of each part of `rows` belongs to the gradient of output j."""

    rows: Vector
    recovered: Recovered
    dropped: jax.Array


def objective_of(call: Call, settings: Settings) -> Objective:
    box = None if settings.bounds is None else Box.around(call, settings.bounds)
    return (HostObjective if isinstance(call.f, Blackbox) else JaxObjective)(call, settings, box)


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
    objective, design = plan.objective, plan.design
    settings, finite = objective.settings, jnp.isfinite(slopes)

    recover: Any = functools.partial(
        _recombine.average, design, refit=settings.drop and not _loops.is_ruled_out(~finite)
    )
    if settings.sparsity is not None and design.relative_mse:
        recover = functools.partial(
            _sparse.pursue, cast(Hartley, design), sparsity=settings.sparsity
        )

    # The guess is a control variate: only what it fails to predict is estimated.
    known = None
    if guess is not None:
        rows = objective.call.as_rows("guess", guess, objective.output)
        known = jax.tree.map(lambda row, step: row * step[None], rows, plan.step)
        slopes -= jax.vmap(functools.partial(_recombine.project, design), out_axes=1)(known)
    recovered = jax.vmap(recover, in_axes=1)(slopes, finite)
    scaled = recovered.vector if known is None else jax.tree.map(jnp.add, recovered.vector, known)

    needed = 1 + design.request.centred if settings.drop else design.request.N
    valid = jnp.sum(finite, axis=0) >= needed
    if plan.centre is not None:
        valid &= jnp.isfinite(objective.magnitude(plan.centre.values))
    if objective.box is not None:
        valid &= ~objective.box.violated
    dropped = jnp.sum(~jnp.all(finite, axis=1), dtype=jnp.int32) * int(settings.drop)
    return Measurement(_unscaled(scaled, plan.step, plan.fixed, valid), recovered, dropped)


@jax.jit
def _unscaled(scaled: Vector, step: Vector, fixed: Vector, valid: jax.Array) -> Vector:
    def gradient(part: jax.Array, step: jax.Array, fixed: jax.Array, valid: jax.Array) -> jax.Array:
        entries = jnp.where(step > 0, part / jnp.where(step > 0, step, 1), jnp.nan)
        return jnp.where(valid, jnp.where(fixed, 0, entries), jnp.nan)

    per_output = jax.vmap(gradient, in_axes=(0, None, None, 0))
    return jax.tree.map(lambda *parts: per_output(*parts, valid), scaled, step, fixed)


def report_trouble(plan: Plan, measurement: Measurement) -> None:
    """Raises or warns, for fronts that return no status."""
    if known_true(plan.rounded_away):
        raise ValueError(
            f"The step h·σ rounds away: x + h·σ equals x in {plan.objective.call.dtype} or the "
            "leaf's own dtype. Pass a larger `h`, leave it out, or use float64."
        )
    if plan.objective.settings.drop:
        warn = functools.partial(_warn_if_dropped, N=plan.design.request.N)
        if is_traced(measurement.dropped):
            jax.debug.callback(warn, measurement.dropped)
        else:
            warn(measurement.dropped)


def _warn_if_dropped(dropped: Any, N: int) -> None:
    if count := int(dropped):
        message = f"{count} of {N} directions failed and were dropped: the estimate is incomplete."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def derivative(plan: Plan, slopes: jax.Array, guess: Any = None) -> Any:
    """The gradient or Jacobian, in the structure that JAX gives it."""
    measurement = recombine(plan, slopes, guess)
    report_trouble(plan, measurement)
    return plan.objective.call.as_jacobian(measurement.rows, plan.objective.output)
