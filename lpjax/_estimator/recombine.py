"""From slopes back to a gradient for each output."""

import functools
import operator
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector, any_true, flattened, spread_over
from lpjax._base.namespace import namespace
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
    xp, request = namespace(slopes), design.request
    step = list(map(spread_over, step, x))
    # A fixed coordinate has no step, and gradient 0.
    divisors = domain.where_fixed(xp.inf, [xp.where(part > 0, part, xp.nan) for part in step])
    slopes = marked_as_estimate(slopes)
    finite, is_separate = xp.isfinite(slopes), isinstance(design, SeparateAxes)
    enough = finite.sum(axis=0) > int(request.centred) if drop else finite.all(axis=0) | is_separate
    valid = enough & xp.logical_not(domain.violated)
    if centre is not None:
        valid = valid & xp.isfinite(centre).all(axis=1)
    if findings is not None:
        valid = valid & ~xp.isnan(findings.slope[0])

    # The guess is a control variate: only what it fails to predict is estimated.
    guess = guess and [rows * part[None] for rows, part in zip(guess, step, strict=True)]
    recover: Any = (
        functools.partial(_separately, design, drop)
        if isinstance(design, SeparateAxes)
        else loops.vmap(slopes.shape[1], functools.partial(_one_output, design, drop, sparsity))
    )
    vector, sampling_error, not_sparse = recover(slopes.T, finite.T, summed, guess)
    vector = vector if guess is None else list(map(operator.add, vector, guess))
    # A product, unlike a selection, spoils derivatives too.
    spoiler = xp.where(valid, 1, xp.nan).astype(slopes.dtype)
    rows = [
        spoiler.reshape(-1, *[1] * divisor.ndim) * (part / divisor[None])
        for part, divisor in zip(vector, divisors, strict=True)
    ]
    dropped = (~finite.all(axis=1) & drop).sum(dtype=np.int32)
    rounded_away = any_true([part == 0 for part in domain.where_fixed(1, step)])
    measured = Measurement(rows, sampling_error, not_sparse, dropped, rounded_away)
    if findings is None:
        return measured
    jacobian = flattened(rows, leading=1).T
    error, trouble = verdict.judge(findings, jacobian, flattened(fixed.units(x, request.dtype)))
    return measured._replace(search_error=error, trouble=trouble)


def _separately(
    design: SeparateAxes, drop: bool, slopes: jax.Array, finite: jax.Array, _: Any, guess: Any
) -> Recovered:
    """For all outputs at once, which are the first axis."""
    xp = namespace(slopes)
    if guess is not None:
        axis, length = design.axes(xp.arange(design.request.N))
        slopes = slopes - flattened(guess, leading=1)[:, axis] * (length * design.stride)[None]
    vector = design.fitted(xp.where(finite, slopes, xp.nan), finite | (not drop))
    return Recovered(vector, xp.zeros(len(slopes), slopes.dtype), xp.zeros(len(slopes), bool))


def _one_output(
    design: Design,
    drop: bool,
    sparsity: int | None,
    slopes: jax.Array,
    finite: jax.Array,
    summed: Vector | None,
    guess: Vector | None,
) -> Recovered:
    if guess is not None:
        slopes -= project(design, guess)
    if sparsity is not None and design.relative_mse:
        return sparse.pursue(cast(Hartley, design), slopes, finite, sparsity=sparsity)
    return average(design, slopes, finite, summed, refit=drop)
