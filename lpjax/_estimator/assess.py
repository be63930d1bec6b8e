"""The standard error of each entry and its status, from a search or from two passes.

Two passes give five errors, which are added in quadrature: from noise and sampling, from a kink,
from dropped directions, from truncation, and from rounding the result. Arrays are (axis, output).
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Layout, Vector, broadcast, joined, root_sum_squares, sharded_like
from lpjax._base.members import per_member
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients, without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array, PyTree
from lpjax._estimator.pipeline import Job, Run
from lpjax._estimator.recombine import Measurement
from lpjax._evaluation import passes
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Replicas
from lpjax._evaluation.passes import Pass, Sample, intercepts
from lpjax._evaluation.values import magnitude
from lpjax._steps import initial, scales
from lpjax._steps.check import is_rung
from lpjax._steps.checked import Checked
from lpjax._steps.reading import STANDARD_ERRORS, Reading, error_scale
from lpjax._steps.replicated import Replicated
from lpjax._steps.scales import DETECTABLE, WARNING_RTOL
from lpjax._steps.searched import measure_noise
from lpjax.directions import Design
from lpjax.directions._coordinates import separable
from lpjax.directions._on_host import over_outputs

# With `rtol`, the cost of the gradient is not known in advance, so the value takes this many keys.
_KEYS_WITH_RTOL = 128
# A second step, relative to the first: shorter, to stay in f's domain, and irrational, so that
# quantisation does not repeat itself.
SECOND_STEP = (5**0.5 - 1) / 2
# An intercept error counts as a kink beyond this many times the estimated noise. Empirical.
_NOISE_MARGIN = 6
# A kink must explain this fraction of the intercept error to be reported. Empirical.
_KINK_FRACTION = 0.3
# The noise on one axis is at most this many times what its two passes show. Empirical.
_OWN_NOISE_MARGIN = 20


class Assessment(NamedTuple):
    """An estimate with its errors.

    Attributes:
        error: Laid out as `measured.rows` is.
        statuses: The code of each input's status, laid out as x is.
        noise: For each output.
        other_rows: `measured.rows`, with the other slope wherever that depends on the step.
        other_step: Likewise for the step.
    """

    run: Run
    measured: Measurement
    error: Vector
    status: Status
    statuses: Vector
    noise: Array
    spent: Array
    other_rows: Vector
    other_step: Vector


def assess(job: Job, guess: PyTree = None) -> Assessment:
    """Runs `job`, and reads each axis; or else measures the noise and runs it at a second step."""
    settings, objective, design, step = job
    spent, second = 1, None
    if objective.base.replicas:
        spent = _limit_keys_at_x(job) + objective.call.has_aux
    centre = objective.centre.values
    if isinstance(step, Checked):
        job = job._replace(step=(step := dataclasses.replace(step, remembers=True)))
    if isinstance(step, Replicated) or (
        isinstance(step, Checked) and is_rung(design, settings.stencil)
    ):
        run = job._replace(step=dataclasses.replace(step, reads_all=True)).run()
    else:
        (noise, more), run = measure_noise(objective), job.run()
        shorter = [SECOND_STEP * part for part in run.sample.step]
        shorter = passes.rounded(objective, design, shorter)
        sample = Pass(objective, design, run.sample.stencil, shorter).run()
        again = run._replace(sample=sample, reading=None).measurement(guess)
        spent, second = spent + more + sample.spent, SecondPass(sample, again, noise)
    measured = run.measurement(guess)
    evidence = Evidence(
        run.sample, measured, run.reading, second, objective.domain, objective.call.x, centre
    )
    options = ErrorOptions(
        # A bound can force the one-sided stencil, whose order is its number of nodes.
        order=min(settings.stencil.order, len(settings.stencil)),
        eps=objective.eps,
        is_sparse=settings.sparsity is not None,
    )
    error, status, statuses, noise = _errors_and_status(design, evidence, options=options)
    others = measured.rows, run.sample.step
    if run.reading is not None:
        others = _at_other_step(design.request.layout, design.stride, *others, run.reading)
    return Assessment(
        run, measured, error, status, statuses, noise, spent + run.sample.spent, *others
    )


def _limit_keys_at_x(job: Job) -> int:
    """The value of a random f gets an eighth of the gradient's cost. Returns its number of keys."""
    objective = job.objective.base
    replicas = cast(Replicas, objective.replicas)
    if objective.known_centre is None:
        count = -(-replicas.count * job.design.request.N // 4)
        count = min(replicas.count, count, _KEYS_WITH_RTOL if job.settings.rtol else count)
        replicas = objective.replicas = replicas._replace(count=count)
    return replicas.count


@jit_without_gradients(static=2)
def _at_other_step(
    layout: Layout, stride: float, rows: Vector, step: Vector, reading: Reading
) -> tuple[Vector, Vector]:
    xp, has_two = namespace(reading), reading.status == "depends on step"
    slopes = xp.where(has_two[..., None], reading.other, xp.nan)
    steps = xp.where(has_two, reading.other_step / stride, xp.nan)
    others = jax.tree.map(
        sharded_like, (layout.split(slopes.mT), layout.split(steps)), (rows, step)
    )
    return jax.tree.map(lambda new, old: xp.where(xp.isnan(new), old, new), others, (rows, step))


class SecondPass(NamedTuple):
    """The directions at `SECOND_STEP`, and the noise in each output."""

    sample: Sample
    measured: Measurement
    noise: Array


class Evidence(NamedTuple):
    """What the errors are computed from. There is no `second` if `reading` covers all axes."""

    sample: Sample
    measured: Measurement
    reading: Reading | None
    second: SecondPass | None
    domain: Domain
    x: Vector
    centre: Array


class ErrorOptions(NamedTuple):
    """The static arguments."""

    order: int
    eps: float
    is_sparse: bool


@loops.jit_if_possible("options")
def _errors_and_status(design: Design, evidence: Evidence, *, options: ErrorOptions) -> PyTree:
    def errors(design: Design, evidence: Evidence) -> PyTree:
        return _Errors(design, evidence, options).results()

    # A user's design need not be a pytree of arrays.
    if namespace(evidence) is np or not loops.is_arrays(design):
        return errors(design, evidence)
    return without_gradients(errors, design, evidence)


class _Errors:
    """The parts of the error, each computed once. Until they are added, they are times the step."""

    def __init__(self, design: Design, evidence: Evidence, options: ErrorOptions) -> None:
        self.design, self.evidence, self.options = design, evidence, options
        self.sample, self.measured = evidence.sample, evidence.measured
        self.reading, self.second = evidence.reading, cast(SecondPass, evidence.second)
        self.xp = xp = namespace(evidence.centre)
        self.layout, self.dtype = design.request.layout, self.sample.slopes.dtype
        self.d = self.layout.d
        self.grad = joined(self.measured.rows, self.layout).mT
        self.again = self.second and joined(self.second.measured.rows, self.layout).mT
        self.step = self.column(broadcast(self.sample.step, self.layout))
        self.kept = xp.isfinite(self.sample.slopes)
        self.typical_slope = _rms(xp.where(self.kept, self.sample.slopes, 0))
        ones = [xp.ones(part.shape, self.dtype) for part in evidence.x]
        self.is_free = self.column(evidence.domain.where_fixed(0, ones)) > 0
        # Dense directions spread the error of one slope over all entries.
        self.dilution = 1.0 if design.follows_axes else design.request.N**0.5

    def results(self) -> tuple[Vector, Status, Vector, Array]:
        """`error`, `status`, `statuses` and `noise` of an `Assessment`."""
        split, (status, statuses) = self.layout.split, self.statuses()
        return split(self.total.mT), status, split(statuses.code), self.noise[..., 0, :]

    def column(self, vector: Vector) -> Array:
        return joined(vector, self.layout)[..., None]

    def rounding_of(self, slopes: Array) -> Array:
        """A bound on what our own arithmetic adds to these slopes."""
        eps = float(np.finfo(self.design.request.dtype).eps)
        return DETECTABLE * scales.rounding(eps, 0 * slopes, slopes)

    def per_entry(self, of_lines: Array) -> Array:
        """A size for each line → its size for each entry."""
        if self.design.follows_axes:
            return of_lines[..., : self.d, :] / self.design.stride
        return _rms(of_lines)

    @functools.cached_property
    def noise(self) -> Array:
        """For each output, as a row. A search may have found more than the line that tested it."""
        measured = self.second and self.second.noise[..., None, :]
        if self.reading is None:
            return measured
        seen = self.xp.where(self.reading.searched[..., None], self.reading.noise, 0)
        seen = finite_or_zero(seen).max(axis=-2, keepdims=True)
        return seen if measured is None else self.xp.maximum(measured, seen)

    @functools.cached_property
    def intercept_errors(self) -> tuple[Array, Array]:
        """For each line; and the part that does not shrink with the step as curvature would."""
        stencil, centre = self.sample.stencil, self.evidence.centre
        if (L := stencil.nodes.shape[-1]) == 1:  # A one-sided slope beside a kink is a true one.
            return (self.xp.zeros_like(self.sample.slopes),) * 2
        long, short = (
            intercepts(stencil, a.values, centre) for a in (self.sample, self.second.sample)
        )
        return finite_or_zero(abs(long)), finite_or_zero(abs(short - SECOND_STEP**L * long))

    @functools.cached_property
    def kink(self) -> Array:
        """A kink leaves an intercept error of half its jump in slope, which shrinks linearly."""
        xp, power = self.xp, max(self.sample.values.shape[-2], 2)
        rounding = self.rounding_of(abs(xp.nan_to_num(self.sample.slopes)))
        excess = self.intercept_errors[1] - _NOISE_MARGIN * self.noise - rounding
        return self.per_entry(xp.maximum(excess, 0) / (SECOND_STEP - SECOND_STEP**power))

    def scatter(self) -> Array:
        """The error from noise and from sampling."""
        xp, noise, gain = self.xp, self.noise, self.sample.stencil.noise_gain
        if self.design.follows_axes:
            # Noise that some other input brings does not reach this line.
            difference = abs(self.grad - self.again) * self.step * self.design.stride
            own = _OWN_NOISE_MARGIN * (self.intercept_errors[1][..., : self.d, :] + difference)
            size = magnitude(self.evidence.centre[..., None, :], self.dtype)
            own = own + DETECTABLE * scales.rounding(self.options.eps, size)
            shows_nothing = (self.grad == 0) | (self.sample.values.shape[-2] == 1)
            noise = xp.where(shows_nothing, noise, xp.minimum(noise, own))
            scatter = gain[..., : self.d, :] * noise / self.design.stride
        else:
            # Recombining rounds too, so that large entries disturb small ones.
            rounding = self.rounding_of(self.typical_slope)
            scatter = xp.hypot(gain * noise, rounding) / self.dilution
        # Entries that sparse recovery sets to zero receive no noise.
        scatter = xp.where(self.options.is_sparse & (self.grad == 0), 0, scatter)
        return xp.hypot(scatter, self.measured.sampling_error[..., None, :])

    @functools.cached_property
    def missing(self) -> Array:
        """The error from dropped directions. That of an axis falls on its entry alone."""
        xp, kept, design = self.xp, self.kept, self.design
        if axes := separable(design):
            reached = joined(axes.fitted(kept.mT.astype(self.dtype), kept.mT), self.layout).mT
            return xp.where(reached == 0, xp.inf, 0).astype(self.dtype)
        combine = over_outputs(design, kept.shape[-1], design.combine)
        return joined(combine(xp.where(kept, 0, self.typical_slope).mT), self.layout).mT

    @functools.cached_property
    def total(self) -> Array:
        """The standard error of each entry, in units of x."""
        xp, error = self.xp, self.missing
        if self.second is not None:
            error = xp.hypot(xp.hypot(self.scatter(), self.kink / (2 * self.dilution)), error)
            truncation = (self.grad - self.again) / (1 - SECOND_STEP**self.options.order)
            error = xp.hypot(error / self.step, truncation)
        if self.reading is not None:
            # Directions that a search did not contradict are as good as it, or as their own bar.
            is_own = (self.grad == self.reading.value) | (self.second is None)
            found = xp.where(is_own, self.reading.error, xp.minimum(error, self.reading.error))
            error = xp.where(self.reading.searched[..., None], found, error)
        if self.second is None and self.design.relative_mse:
            error = xp.hypot(error, self.measured.sampling_error[..., None, :] / self.step)
        eps = [xp.full(a.shape, jnp.finfo(a.dtype).eps, self.dtype) for a in self.evidence.x]
        error = xp.hypot(error, self.column(eps) * self.grad)
        return xp.where(self.is_free, xp.where(xp.isnan(error), xp.inf, error), 0)

    def statuses(self) -> tuple[Status, Status]:
        """The status of the whole estimate, and that of each input."""
        xp, grad, error, measured = self.xp, self.grad, self.total, self.measured
        units = self.column(initial.units(self.evidence.x, self.dtype))
        scale, is_dense = error_scale(grad, error, units), self.dilution > 1
        of_search, is_kink = Status(xp.zeros(self.d, np.int32)), xp.zeros(self.d, bool)
        if self.second is not None:
            change = self.typical_slope if is_dense else scale * self.step
            is_kink = self.kink > _KINK_FRACTION * self.per_entry(self.intercept_errors[0])
            is_kink = (is_kink & (self.kink > WARNING_RTOL * change) & self.is_free).any(axis=-1)
        if self.reading is not None:
            of_search, is_kink = self.reading.status, is_kink & ~self.reading.searched
        has_dropped, is_rough = measured.dropped > 0, is_kink | (of_search == "not smooth")
        each = {
            "step rounded away": ((self.step == 0) & self.is_free)[..., 0],
            "non-finite": ~xp.isfinite(grad).all(axis=-1),
            "incomplete": per_member(has_dropped) & ((self.missing != 0).any(axis=-1) | is_dense),
            "all differences zero": (self.sample.slopes == 0).all(axis=(-2, -1))[..., None]
            & ~is_rough.any(axis=-1, keepdims=True),
            "not sparse": measured.not_sparse.any(axis=-1, keepdims=True),
            "depends on step": of_search == "depends on step",
            "not smooth": is_rough,
            "noisy": of_search == "noisy",
            "too rare": of_search == "too rare",
            "rtol not reached": of_search == "rtol not reached",
            "uncertain": (STANDARD_ERRORS * error > scale).any(axis=-1),
        }

        def is_uncertain(weight: Array) -> Array:
            return (STANDARD_ERRORS * _rms(error * weight) > _rms(grad * weight)).any(axis=(-2, -1))

        overall = {name: flags.any(axis=-1) for name, flags in each.items()}
        overall["incomplete"] = has_dropped
        # In the user's units, or in those of the step.
        overall["uncertain"] = is_uncertain(xp.ones_like(self.step)) | is_uncertain(self.step)
        return first_that_holds(overall), first_that_holds(each)


def _rms(array: Array) -> Array:
    return root_sum_squares(array, -2)[..., None, :] / array.shape[-2] ** 0.5
