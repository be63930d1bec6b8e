"""The standard error of each entry and its status, from a search or from two passes.

Two passes give five errors, which are added in quadrature: from noise and sampling, from a kink,
from dropped directions, from truncation, and from rounding the result. Arrays are (axis, output).
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Vector, broadcast, flattened, root_sum_squares
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Array, PyTree
from lpjax._estimator.recombine import Measurement
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.slopes import Sample, intercepts
from lpjax._steps import initial, scales
from lpjax._steps.reading import STANDARD_ERRORS, Reading, error_scale
from lpjax._steps.scales import DETECTABLE, WARNING_RTOL
from lpjax.directions import Design
from lpjax.directions._coordinates import separable

# A second step, relative to the first: shorter, to stay in f's domain, and irrational, so that
# quantisation does not repeat itself.
SECOND_STEP = (5**0.5 - 1) / 2
# An intercept error counts as a kink beyond this many times the estimated noise. Empirical.
_NOISE_MARGIN = 6
# A kink must explain this fraction of the intercept error to be reported. Empirical.
_KINK_FRACTION = 0.3
# The noise on one axis is at most this many times what its two passes show. Empirical.
_OWN_NOISE_MARGIN = 20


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
def errors_and_status(design: Design, evidence: Evidence, *, options: ErrorOptions) -> PyTree:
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
        layout, dtype = design.request.layout, design.request.dtype
        self.d = layout.d
        self.grad = flattened(self.measured.rows, leading=1).T
        self.again = self.second and flattened(self.second.measured.rows, leading=1).T
        self.step = flattened(broadcast(self.sample.step, layout))[:, None]
        self.kept = xp.isfinite(self.sample.slopes)
        self.typical_slope = _rms(xp.where(self.kept, self.sample.slopes, 0))
        ones = [xp.ones(part.shape, dtype) for part in evidence.x]
        self.is_free = flattened(evidence.domain.where_fixed(0, ones))[:, None] > 0
        # Dense directions spread the error of one slope over all entries.
        self.dilution = 1.0 if design.follows_axes else design.request.N**0.5

    def results(self) -> tuple[Vector, Status, Vector, Array]:
        """`error`, `status`, `statuses` and `noise` of an `Assessment`."""
        layout, (status, statuses) = self.design.request.layout, self.statuses()
        return layout.split(self.total.T), status, layout.split(statuses.code), self.noise

    def rounding_of(self, slopes: Array) -> Array:
        """A bound on what our own arithmetic adds to these slopes."""
        return DETECTABLE * scales.rounding(0, 0 * slopes, slopes)

    def per_entry(self, of_lines: Array) -> Array:
        """A size for each line → its size for each entry."""
        if self.design.follows_axes:
            return of_lines[: self.d] / self.design.stride
        return _rms(of_lines)

    @functools.cached_property
    def noise(self) -> Array:
        """For each output. A search may have found more than the line that measured it."""
        if self.reading is None:
            return self.second.noise
        seen = self.xp.where(self.reading.searched[:, None], self.reading.noise, 0)
        seen = finite_or_zero(seen).max(axis=0)
        return seen if self.second is None else self.xp.maximum(self.second.noise, seen)

    @functools.cached_property
    def intercept_errors(self) -> tuple[Array, Array]:
        """For each line; and the part that does not shrink with the step as curvature would."""
        nodes, centre = self.sample.stencil.nodes, self.evidence.centre
        if nodes.shape[-1] == 1:  # A one-sided slope beside a kink is a true one.
            return (self.xp.zeros_like(self.sample.slopes),) * 2
        long, short = (
            intercepts(nodes, a.values, centre) for a in (self.sample, self.second.sample)
        )
        residual = abs(short - SECOND_STEP ** nodes.shape[-1] * long)
        return finite_or_zero(abs(long)), finite_or_zero(residual)

    @functools.cached_property
    def kink(self) -> Array:
        """A kink leaves an intercept error of half its jump in slope, which shrinks linearly."""
        xp, power = self.xp, max(self.sample.values.shape[1], 2)
        rounding = self.rounding_of(abs(xp.nan_to_num(self.sample.slopes)))
        excess = self.intercept_errors[1] - _NOISE_MARGIN * self.noise[None] - rounding
        return self.per_entry(xp.maximum(excess, 0) / (SECOND_STEP - SECOND_STEP**power))

    def scatter(self) -> Array:
        """The error from noise and from sampling."""
        xp, noise, request = self.xp, self.noise[None], self.design.request
        gain = xp.broadcast_to(self.sample.stencil.noise_gain, request.N)[:, None]
        if self.design.follows_axes:
            # Noise that some other input brings does not reach this line.
            difference = abs(self.grad - self.again) * self.step * self.design.stride
            own = _OWN_NOISE_MARGIN * (self.intercept_errors[1][: self.d] + difference)
            size = abs(self.evidence.centre[None, :, 0]).astype(request.dtype)
            own = own + DETECTABLE * scales.rounding(self.options.eps, size)
            shows_nothing = (self.grad == 0) | (self.sample.values.shape[1] == 1)
            noise = xp.where(shows_nothing, noise, xp.minimum(noise, own))
            scatter = gain[: self.d] * noise / self.design.stride
        else:
            # Recombining rounds too, so that large entries disturb small ones.
            rounding = self.rounding_of(self.typical_slope)
            scatter = xp.hypot(gain[:1] * noise, rounding) / self.dilution
        # Entries that sparse recovery sets to zero receive no noise.
        scatter = xp.where(self.options.is_sparse & (self.grad == 0), 0, scatter)
        return xp.hypot(scatter, self.measured.sampling_error[None])

    @functools.cached_property
    def missing(self) -> Array:
        """The error from dropped directions. That of an axis falls on its entry alone."""
        xp, kept, dtype = self.xp, self.kept, self.design.request.dtype
        if axes := separable(self.design):
            reached = flattened(axes.fitted(kept.T.astype(dtype), kept.T), leading=1).T
            return xp.where(reached == 0, xp.inf, 0).astype(dtype)
        combine = jax.vmap(lambda slopes: flattened(self.design.combine(slopes)), 1, 1)
        return combine(xp.where(kept, 0, self.typical_slope))

    @functools.cached_property
    def total(self) -> Array:
        """The standard error of each entry, in units of x."""
        xp, dtype = self.xp, self.design.request.dtype
        error = self.missing
        if self.second is not None:
            error = xp.hypot(xp.hypot(self.scatter(), self.kink / (2 * self.dilution)), error)
            truncation = (self.grad - self.again) / (1 - SECOND_STEP**self.options.order)
            error = xp.hypot(error / self.step, truncation)
        if self.reading is not None:
            # Directions that a search did not contradict are as good as it, or as their own bar.
            is_own = (self.grad == self.reading.value) | (self.second is None)
            found = xp.where(is_own, self.reading.error, xp.minimum(error, self.reading.error))
            error = xp.where(self.reading.searched[:, None], found, error)
        eps = flattened([xp.full(a.shape, jnp.finfo(a.dtype).eps, dtype) for a in self.evidence.x])
        error = xp.hypot(error, eps[:, None] * self.grad)
        return xp.where(self.is_free, xp.where(xp.isnan(error), xp.inf, error), 0)

    def statuses(self) -> tuple[Status, Status]:
        """The status of the whole estimate, and that of each input."""
        xp, grad, error, measured = self.xp, self.grad, self.total, self.measured
        units = flattened(initial.units(self.evidence.x, self.design.request.dtype))
        scale, is_dense = error_scale(grad, error, units[:, None]), self.dilution > 1
        of_search, is_kink = Status(xp.zeros(self.d, np.int32)), xp.zeros(self.d, bool)
        if self.second is not None:
            change = self.typical_slope if is_dense else scale * self.step
            is_kink = self.kink > _KINK_FRACTION * self.per_entry(self.intercept_errors[0])
            is_kink = xp.any(is_kink & (self.kink > WARNING_RTOL * change) & self.is_free, axis=1)
        if self.reading is not None:
            of_search, is_kink = self.reading.status, is_kink & ~self.reading.searched
        each = {
            "step rounded away": (self.step[:, 0] == 0) & self.is_free[:, 0],
            "non-finite": ~xp.all(xp.isfinite(grad), axis=1),
            "incomplete": (measured.dropped > 0) & (xp.any(self.missing != 0, axis=1) | is_dense),
            "all differences zero": xp.all(self.sample.slopes == 0),
            "not sparse": xp.any(measured.not_sparse),
            "depends on step": of_search == "depends on step",
            "not smooth": is_kink | (of_search == "not smooth"),
            "noisy": of_search == "noisy",
            "uncertain": xp.any(STANDARD_ERRORS * error > scale, axis=1),
        }

        def is_uncertain(weight: Array) -> Array:
            return xp.any(STANDARD_ERRORS * _rms(error * weight) > _rms(grad * weight))

        overall = {name: xp.any(flags) for name, flags in each.items()}
        overall["incomplete"] = measured.dropped > 0
        # In the user's units, or in those of the step.
        overall["uncertain"] = is_uncertain(xp.ones_like(self.step)) | is_uncertain(self.step)
        return first_that_holds(overall), first_that_holds(each)


def _rms(array: Array) -> Array:
    return root_sum_squares(array, 0)[None] / len(array) ** 0.5
