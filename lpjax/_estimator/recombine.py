"""From slopes back to a gradient for each output."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.checks import nan_unless
from lpjax._base.layout import Vector, any_true, flattened, spread_over
from lpjax._estimator import sparse
from lpjax._estimator.average import Recovered, average, project
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.precision import marked_as_estimate
from lpjax._steps import fixed, verdict
from lpjax._steps.protocol import Findings
from lpjax.directions import Design
from lpjax.directions._coordinates import SeparateAxes
from lpjax.directions._structured import Hartley


class Measurement(NamedTuple):
    """Row j of each part of `rows` belongs to the gradient of output j.

    If the step was checked or searched, `search_error` is (axis, output).
    """

    rows: Vector
    sampling_error: jax.Array
    not_sparse: jax.Array
    dropped: jax.Array
    rounded_away: jax.Array
    search_error: jax.Array | None = None
    trouble: verdict.Trouble | None = None


@loops.jit_if_possible("drop", "sparsity")
def recombine(
    design: Design,
    slopes: jax.Array,
    summed: Vector | None,
    step: Vector,
    findings: Findings | None,
    guess: Vector | None,
    x: Vector,
    domain: Domain,
    centre: jax.Array | None,
    *,
    drop: bool,
    sparsity: int | None,
) -> Measurement:
    request = design.request
    step = list(map(spread_over, step, x))
    # A fixed coordinate has no step, and gradient 0.
    divisors = domain.where_fixed(jnp.inf, [jnp.where(part > 0, part, jnp.nan) for part in step])
    defined = jnp.broadcast_to(jnp.logical_not(domain.violated), slopes.shape[1])
    if centre is not None:
        defined &= jnp.all(jnp.isfinite(centre), axis=1)
    if findings is not None:
        defined &= ~jnp.isnan(findings.slope[0])

    def one_output(slopes: jax.Array, summed: Any, guess: Vector | None, valid: jax.Array) -> tuple:
        finite = jnp.isfinite(slopes)
        needed = (
            1 + request.centred if drop else 0 if isinstance(design, SeparateAxes) else request.N
        )
        valid &= jnp.sum(finite) >= needed
        # The guess is a control variate: only what it fails to predict is estimated.
        if guess is not None:
            guess = jax.tree.map(jnp.multiply, guess, step)
            slopes -= project(design, guess)
        if isinstance(design, SeparateAxes):
            slopes = jnp.where(finite, slopes, jnp.nan)
            recovered = Recovered(
                design.fitted(slopes, finite | (not drop)), jnp.zeros_like(slopes[0])
            )
        elif sparsity is not None and design.relative_mse:
            recovered = sparse.pursue(cast(Hartley, design), slopes, finite, sparsity=sparsity)
        else:
            recovered = average(design, slopes, finite, summed, refit=drop)
        vector = (
            recovered.vector if guess is None else jax.tree.map(jnp.add, recovered.vector, guess)
        )
        rows = [nan_unless(valid, part) for part in jax.tree.map(jnp.divide, vector, divisors)]
        return rows, recovered.sampling_error, recovered.not_sparse

    slopes = marked_as_estimate(slopes)
    rows, sampling_error, not_sparse = jax.vmap(one_output)(slopes.T, summed, guess, defined)
    dropped = jnp.sum(~jnp.all(jnp.isfinite(slopes), axis=1) & drop, dtype=jnp.int32)
    rounded_away = any_true([part == 0 for part in domain.where_fixed(1, step)])
    measured = Measurement(rows, sampling_error, not_sparse, dropped, rounded_away)
    if findings is None:
        return measured
    jacobian = flattened(rows, leading=1).T
    error, trouble = verdict.judge(findings, jacobian, flattened(fixed.units(x, request.dtype)))
    return measured._replace(search_error=error, trouble=trouble)
