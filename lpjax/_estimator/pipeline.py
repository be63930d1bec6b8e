"""The one pipeline: arguments → directions and step → evaluate → stencil → recombine."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from lpjax._base import keys, loops
from lpjax._base.arguments import Call, is_inexact
from lpjax._base.checks import known_true, nan_unless, warn_if_any
from lpjax._base.layout import Vector, any_true
from lpjax._estimator import sparse, tilt
from lpjax._estimator.options import Settings
from lpjax._estimator.recombine import average, project
from lpjax._estimator.slopes import Rule, measure_slopes
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Objective
from lpjax._steps.fixed import Fixed, Given
from lpjax._steps.protocol import Formula
from lpjax.directions import Design, Request
from lpjax.directions._sampled import Orthogonal
from lpjax.directions._structured import Hartley


@dataclasses.dataclass(frozen=True)
class Plan:
    """Where f is to be probed, and what was learned and spent in deciding that."""

    settings: Settings
    objective: Objective
    design: Design
    step: Vector
    rule: Rule
    noise: jax.Array | None
    spent: jax.Array | int

    def with_step(self, step: Vector) -> "Plan":
        return dataclasses.replace(
            self, step=self.objective.representable(step, self.design.stride)
        )

    @property
    def result(self) -> tuple[Any, Any]:
        """f(x) and its aux, which a plan prepared `with_value` evaluates first."""
        _, output, aux = self.objective.centre
        outside = self.objective.domain.violated  # Then f was evaluated at the nearest point.
        if not loops.is_ruled_out(outside):
            output = jax.tree.map(
                lambda a: jnp.where(outside, jnp.nan, a) if is_inexact(a) else a, output
            )
        return output, aux

    @property
    def rounded_away(self) -> jax.Array:
        return _rounded_away(self.step, self.objective.domain)


@jax.jit
def _rounded_away(step: Vector, domain: Domain) -> jax.Array:
    return any_true([part == 0 for part in domain.where_fixed(1, step)])


class Measurement(NamedTuple):
    """Row j of each part of `rows` belongs to the gradient of output j."""

    rows: Vector
    sampling_error: jax.Array
    not_sparse: jax.Array
    dropped: jax.Array


def prepare(call: Call, settings: Settings, key: Any, *, with_value: bool = False) -> Plan:
    design = _draw(call, settings, key)
    objective = settings.objective(call)
    if with_value:
        _ = objective.centre
    stencil, kind = settings.stencil, settings.step if call.layout.d else Fixed()
    formula = Formula(tuple(stencil.nodes), tuple(stencil.weights), stencil.order)
    step, spent, noise = kind.choose(objective, design, formula)
    step = [jnp.asarray(settings.sigma, call.dtype) * part for part in step]
    step, rule = tilt.confine(objective.domain, design, stencil, step)
    return Plan(settings, objective, design, step, rule, noise, spent).with_step(step)


def _draw(call: Call, settings: Settings, key: Any) -> Design:
    d, centred = call.layout.d, len(settings.stencil) == 1 and not settings.one_point
    request = Request(settings.N or max(d, 1) + centred, call.layout, call.dtype, centred)
    if d == 0:
        return Orthogonal(request, jnp.zeros((request.N, 0), call.dtype))
    if settings.sparsity is not None:
        sparse.check_supported(settings.sparsity, request)
    design = settings.directions.draw(keys.for_directions(key), request)
    if key is None and design.relative_mse:
        raise ValueError(
            f"These N={request.N} directions do not determine a gradient in d={d} dimensions, so "
            "the estimate is random and needs a `key`. Add `key=jax.random.key(0)` to the call, "
            "and use a new key each time."
        )
    return design


def measure(plan: Plan) -> tuple[jax.Array, jax.Array]:
    """The slopes, as (direction, output), and the evaluations spent."""
    return measure_slopes(plan.objective, plan.design, plan.rule, plan.step)


def recombine(plan: Plan, slopes: jax.Array, guess: Any = None) -> Measurement:
    objective, settings = plan.objective, plan.settings
    rows = None if guess is None else objective.call.as_rows("guess", guess, objective.output)
    values = objective.known_centre and objective.centre.values
    options = {"drop": settings.drop, "sparsity": settings.sparsity}
    return _recombined(plan.design, slopes, rows, plan.step, objective.domain, values, **options)


@loops.jit_if_possible("drop", "sparsity")
def _recombined(
    design: Design,
    slopes: jax.Array,
    guess: Vector | None,
    step: Vector,
    domain: Domain,
    centre: jax.Array | None,
    *,
    drop: bool,
    sparsity: int | None,
) -> Measurement:
    request = design.request
    # A fixed coordinate has no step, and gradient 0.
    divisors = domain.where_fixed(jnp.inf, [jnp.where(part > 0, part, jnp.nan) for part in step])

    def one_output(slopes: jax.Array, guess: Vector | None, centre: jax.Array | None) -> Any:
        finite = jnp.isfinite(slopes)
        valid = jnp.sum(finite) >= (1 + request.centred if drop else request.N)
        if centre is not None:
            valid &= jnp.all(jnp.isfinite(centre))
        # The guess is a control variate: only what it fails to predict is estimated.
        if guess is not None:
            guess = jax.tree.map(jnp.multiply, guess, step)
            slopes -= project(design, guess)
        if sparsity is not None and design.relative_mse:
            recovered = sparse.pursue(cast(Hartley, design), slopes, finite, sparsity=sparsity)
        else:
            recovered = average(design, slopes, finite, refit=drop)

        scaled = (
            recovered.vector if guess is None else jax.tree.map(jnp.add, recovered.vector, guess)
        )
        grad = jax.tree.map(jnp.divide, scaled, divisors)
        valid &= jnp.logical_not(domain.violated)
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
    step, sigma = plan.settings.step, plan.settings.sigma
    if isinstance(step, Given) and step.is_below(plan.objective.eps, sigma):
        message = "All differences are zero, and h·σ is too small for f's dtype. Pass a larger `h`."
        warn_if_any(jnp.sum(jnp.all(slopes == 0)), lambda _: message)
    if plan.settings.drop:
        rest = f"of {plan.design.request.N} directions failed and were dropped"
        warn_if_any(measurement.dropped, lambda n: f"{n} {rest}: the estimate is incomplete.")


def derivative(plan: Plan, slopes: jax.Array, guess: Any = None) -> Any:
    """The gradient or Jacobian, in the structure that JAX gives it."""
    measurement = recombine(plan, slopes, guess)
    report_trouble(plan, slopes, measurement)
    return plan.objective.call.as_jacobian(measurement.rows, plan.objective.output)
