"""The error of each entry, and its status, from the noise and a second pass at a shorter step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Layout, Vector, broadcast, flattened, root_sum_squares
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients, without_gradients
from lpjax._estimator import pipeline
from lpjax._estimator.pipeline import Run
from lpjax._estimator.recombine import Measurement
from lpjax._estimator.status import Status, first_that_holds
from lpjax._evaluation.domain import Domain
from lpjax._steps import first_pass, fixed, verdict
from lpjax._steps.fixed import Fixed, Given
from lpjax._steps.protocol import Findings, Sample
from lpjax.directions import Design
from lpjax.directions._coordinates import SeparateAxes, follows_axes

# The second step, relative to the first: shorter, to stay in f's domain, and irrational, so that
# quantisation does not repeat itself.
_SECOND_STEP = (5**0.5 - 1) / 2


class Assessment(NamedTuple):
    """`error` and `other_rows` are laid out as `measured.rows` is; other vectors, as x is."""

    measured: Measurement
    error: Vector
    status: Status
    statuses: Vector
    noise: jax.Array
    spent: jax.Array
    other_rows: Vector
    other_step: Vector


def assess(run: Run, noise: tuple[jax.Array, jax.Array], guess: object) -> Assessment:
    objective, stencil = run.objective, run.settings.stencil
    second = run._replace(sample=run.probe.repeat(run.sample, _SECOND_STEP), findings=None)
    first, check = (pipeline.measurement(each, guess) for each in (run, second))
    error, status, statuses, level = _assess(
        run.probe.design,
        (run.sample, second.sample),
        (first, check),
        run.findings,
        objective.domain,
        objective.call.x,
        objective.centre.values,
        noise[0],
        # The domain's edge can force the one-sided stencil, whose order is its number of nodes.
        order=min(stencil.order, len(stencil)),
        sparse=run.settings.sparsity is not None,
        eps=objective.eps,
        checked=follows_axes(run.probe.design) and not isinstance(run.settings.step, Fixed | Given),
    )
    spent = 1 + noise[1] + run.sample.spent + second.sample.spent
    others = first.rows, run.sample.step
    if run.findings is not None and first.trouble is not None:
        others = _at_other_step(run.probe.design.stride, *others, run.findings, first.trouble.codes)
    return Assessment(first, error, status, statuses, level, spent, *others)


@jit_without_gradients(static=1)
def _at_other_step(
    stride: float, rows: Vector, step: Vector, findings: Findings, codes: jax.Array
) -> tuple[Vector, Vector]:
    """The estimate and its step, with the other slope wherever that depends on the step."""
    xp = namespace(codes)
    layout = Layout(tuple(row.shape[1:] for row in rows), (None,) * len(rows))
    has_two = codes == verdict.code("depends on step")
    slopes = xp.where(has_two[:, None], findings.other_slope, xp.nan)
    steps = xp.where(has_two, findings.other_step / stride, xp.nan)
    others = layout.split(slopes.T), layout.split(steps)
    return jax.tree.map(lambda new, old: xp.where(xp.isnan(new), old, new), others, (rows, step))


def _unexplained(samples: tuple[Sample, Sample], centre: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each line's intercept error, and the part that does not shrink as curvature would."""
    xp = namespace(centre)
    nodes = samples[0].rule.nodes
    if nodes.shape[-1] == 1:  # A one-sided slope beside a kink is a true one.
        return (xp.zeros_like(samples[0].slopes),) * 2
    long, short = (first_pass.intercepts(nodes, sample.values, centre) for sample in samples)
    residual = abs(short - _SECOND_STEP ** nodes.shape[-1] * long)
    return finite_or_zero(abs(long)), finite_or_zero(residual)


def _rms(array: jax.Array) -> jax.Array:
    return root_sum_squares(array, 0)[None] / len(array) ** 0.5


@loops.jit_if_possible("order", "sparse", "eps", "checked")
def _assess(design: Design, *arrays: Any, **options: Any) -> Any:
    judge: Any = functools.partial(_errors, **options)
    # A user's design need not be a pytree of arrays.
    is_sealed = namespace(arrays) is not np and loops.is_arrays(design)
    return without_gradients(judge, design, *arrays) if is_sealed else judge(design, *arrays)


def _errors(
    design: Design,
    samples: tuple[Sample, Sample],
    measurements: tuple[Measurement, Measurement],
    findings: Findings | None,
    domain: Domain,
    x: Vector,
    centre: jax.Array,
    noise: jax.Array,
    *,
    order: int,
    sparse: bool,
    eps: float,
    checked: bool,
) -> tuple[Vector, Status, Vector, jax.Array]:
    """Arrays are (axis, output), and errors are in units of the step until they are added."""
    xp = namespace(centre)
    sample, result, request = samples[0], measurements[0], design.request
    d, dtype, root_N, L = request.layout.d, request.dtype, request.N**0.5, sample.values.shape[1]
    grad, again = (flattened(each.rows, leading=1).T for each in measurements)
    step, kept = (
        flattened(broadcast(sample.step, request.layout))[:, None],
        xp.isfinite(sample.slopes),
    )
    typical = _rms(xp.where(kept, sample.slopes, 0))
    if findings is not None:
        seen = xp.max(findings.noise, axis=0, where=findings.searched[:, None], initial=0)
        noise = xp.maximum(noise, seen / 2)

    # A kink leaves an intercept error of half its jump in slope, which shrinks only linearly.
    stray, residual = _unexplained(samples, centre)
    kink = xp.maximum(
        residual - 6 * noise[None] - 2 * jnp.finfo(dtype).eps * abs(xp.nan_to_num(sample.slopes)),
        0,
    )
    kink = kink / (_SECOND_STEP - _SECOND_STEP ** max(L, 2))
    gain = xp.broadcast_to(sample.rule.noise_gain, request.N)[:, None]
    if follows_axes(design):
        # Noise that some other input brings does not reach this line.
        own = 20 * (residual[:d] + abs(grad - again) * step * design.stride)
        own = own + eps * abs(centre[None, :, 0]).astype(dtype)
        level = xp.where((grad == 0) | (L == 1), noise[None], xp.minimum(noise[None], own))
        scatter = gain[:d] * level / design.stride
        stray, kink, spread = stray[:d] / design.stride, kink[:d] / design.stride, 1.0
    else:
        # Recombining rounds too, so that large entries disturb small ones.
        scatter = xp.hypot(gain[:1] * noise[None], 2 * jnp.finfo(dtype).eps * typical) / root_N
        stray, kink, spread = _rms(stray), _rms(kink), root_N
    # Entries that sparse recovery sets to zero receive no noise.
    scatter = xp.hypot(xp.where(sparse & (grad == 0), 0, scatter), result.sampling_error[None])

    # Where a dropped direction is a coordinate axis, its error falls on that entry alone.
    if isinstance(design, SeparateAxes):
        reached = flattened(design.fitted(kept.T.astype(dtype), kept.T), leading=1).T
        missed = xp.where(reached == 0, xp.inf, 0).astype(dtype)
    else:
        each = jax.vmap(lambda slopes: flattened(design.combine(slopes)), 1, 1)
        missed = each(xp.where(kept, 0, typical))

    truncation = (grad - again) / (1 - _SECOND_STEP**order)
    precision = flattened([xp.full(p.shape, jnp.finfo(p.dtype).eps, dtype) for p in x])[:, None]
    error = xp.hypot(xp.hypot(scatter, kink / (2 * spread)), missed) / step
    error = xp.hypot(xp.hypot(error, truncation), precision * grad)
    causes = xp.zeros(d, np.int32)
    if result.search_error is not None and result.trouble is not None:
        error, causes = xp.maximum(error, result.search_error / 2), result.trouble.codes
    free = flattened(domain.where_fixed(0, [xp.ones(part.shape, dtype) for part in x]))[:, None] > 0
    error = xp.where(free, xp.where(xp.isnan(error), xp.inf, error), 0)

    units = flattened(fixed.units(x, dtype))
    sizes = verdict.scale_of(grad, error, units)
    scale = sizes * step if spread == 1 else typical
    kinked = xp.any((kink > 0.3 * stray) & (kink > verdict.TOLERATED * scale) & free, axis=1)

    # In low precision the long line is not much longer than the step, so an entry that passed may
    # still show noise here. This bar is about three times the error, and rests on two samples.
    is_noisy = xp.any(error > 7 * verdict.TOLERATED * sizes, axis=1)

    def rivals(weight: jax.Array) -> jax.Array:
        return xp.any(3 * _rms(error * weight) > _rms(grad * weight))

    overall = {
        "step rounded away": (step[:, 0] == 0) & free[:, 0],
        "non-finite": ~xp.all(xp.isfinite(grad), axis=1),
        "incomplete": (result.dropped > 0) & (xp.any(missed != 0, axis=1) | (spread > 1)),
        "all differences zero": xp.all(sample.slopes == 0),
        "not sparse": xp.any(result.not_sparse),
        "depends on step": causes == verdict.code("depends on step"),
        "not smooth": kinked | (causes == verdict.code("not smooth")),
        "noisy": (causes == verdict.code("noisy")) | (checked & (eps > 1e-10) & is_noisy),
    }
    entries = overall | {"uncertain": xp.any(3 * error > sizes, axis=1)}
    overall = {name: xp.any(flags) for name, flags in overall.items()}
    overall["incomplete"] = result.dropped > 0
    overall["uncertain"] = rivals(xp.ones_like(step)) | rivals(step)

    layout = request.layout
    rows = layout.split(error.T)
    return rows, first_that_holds(overall), layout.split(first_that_holds(entries).code), noise
