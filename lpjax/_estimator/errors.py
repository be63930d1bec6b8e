"""The standard error of each entry and its status, from two passes at different steps.

Five errors are added in quadrature: from noise and sampling, from a kink, from dropped directions,
from truncation, and from rounding the result. Arrays are (axis, output).
"""

import functools
from typing import NamedTuple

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
from lpjax._evaluation.slopes import Sample
from lpjax._steps import initial, line_check
from lpjax._steps.choice import WARNING_RTOL
from lpjax._steps.diagnosis import STANDARD_ERRORS, error_scale
from lpjax._steps.protocol import SearchResult
from lpjax._steps.scales import has_spare_digits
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
# In low precision the long line is not much longer than the step, so an entry that passed its check
# may still be noisy. Its error bar is about three times its error and rests on two samples, so it
# is reported only from here. Empirical.
_NOISY_RTOL = 7 * WARNING_RTOL


class Passes(NamedTuple):
    """The arrays that the errors are computed from. `centre` is f(x)."""

    samples: tuple[Sample, Sample]
    measurements: tuple[Measurement, Measurement]
    search: SearchResult | None
    domain: Domain
    x: Vector
    centre: Array
    noise: Array


class ErrorOptions(NamedTuple):
    """The static arguments. `is_checked` says whether each axis has had its own step tested."""

    order: int
    eps: float
    is_sparse: bool
    is_checked: bool


@loops.jit_if_possible("options")
def errors_and_status(design: Design, passes: Passes, *, options: ErrorOptions) -> PyTree:
    def errors(design: Design, passes: Passes) -> PyTree:
        return _Errors(design, passes, options).results()

    # A user's design need not be a pytree of arrays.
    if namespace(passes) is np or not loops.is_arrays(design):
        return errors(design, passes)
    return without_gradients(errors, design, passes)


class _Errors:
    """The parts of the error, each computed once. Until they are added, they are times the step."""

    def __init__(self, design: Design, passes: Passes, options: ErrorOptions) -> None:
        self.design, self.passes, self.options = design, passes, options
        self.sample, self.measured = passes.samples[0], passes.measurements[0]
        self.xp = xp = namespace(passes.centre)
        layout, dtype = design.request.layout, design.request.dtype
        self.d, self.arithmetic_eps = layout.d, jnp.finfo(dtype).eps
        self.grad, self.again = (flattened(each.rows, leading=1).T for each in passes.measurements)
        self.step = flattened(broadcast(self.sample.step, layout))[:, None]
        self.kept = xp.isfinite(self.sample.slopes)
        self.typical_slope = _rms(xp.where(self.kept, self.sample.slopes, 0))
        ones = [xp.ones(part.shape, dtype) for part in passes.x]
        self.is_free = flattened(passes.domain.where_fixed(0, ones))[:, None] > 0
        # Dense directions spread the error of one slope over all entries.
        self.dilution = 1.0 if design.follows_axes else design.request.N**0.5

    def results(self) -> tuple[Vector, Status, Vector, Array]:
        """`error`, `status`, `statuses` and `noise` of an `Assessment`."""
        layout, (status, statuses) = self.design.request.layout, self.statuses()
        return layout.split(self.total.T), status, layout.split(statuses.code), self.noise

    def per_entry(self, of_lines: Array) -> Array:
        """A size for each line → its size for each entry."""
        if self.design.follows_axes:
            return of_lines[: self.d] / self.design.stride
        return _rms(of_lines)

    @functools.cached_property
    def noise(self) -> Array:
        """For each output. A search may have found more than the line that measured it."""
        if (search := self.passes.search) is None:
            return self.passes.noise
        seen = self.xp.max(search.noise, axis=0, where=search.searched[:, None], initial=0)
        return self.xp.maximum(self.passes.noise, seen / 2)

    @functools.cached_property
    def intercept_errors(self) -> tuple[Array, Array]:
        """For each line; and the part that does not shrink with the step as curvature would."""
        nodes, centre = self.sample.stencil.nodes, self.passes.centre
        if nodes.shape[-1] == 1:  # A one-sided slope beside a kink is a true one.
            return (self.xp.zeros_like(self.sample.slopes),) * 2
        long, short = (line_check.intercepts(nodes, a.values, centre) for a in self.passes.samples)
        residual = abs(short - SECOND_STEP ** nodes.shape[-1] * long)
        return finite_or_zero(abs(long)), finite_or_zero(residual)

    @functools.cached_property
    def kink(self) -> Array:
        """A kink leaves an intercept error of half its jump in slope, which shrinks linearly."""
        xp, power = self.xp, max(self.sample.values.shape[1], 2)
        rounding = 2 * self.arithmetic_eps * abs(xp.nan_to_num(self.sample.slopes))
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
            own = own + self.options.eps * abs(self.passes.centre[None, :, 0]).astype(request.dtype)
            shows_nothing = (self.grad == 0) | (self.sample.values.shape[1] == 1)
            noise = xp.where(shows_nothing, noise, xp.minimum(noise, own))
            scatter = gain[: self.d] * noise / self.design.stride
        else:
            # Recombining rounds too, so that large entries disturb small ones.
            rounding = 2 * self.arithmetic_eps * self.typical_slope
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
        error = xp.hypot(xp.hypot(self.scatter(), self.kink / (2 * self.dilution)), self.missing)
        truncation = (self.grad - self.again) / (1 - SECOND_STEP**self.options.order)
        eps = flattened([xp.full(a.shape, jnp.finfo(a.dtype).eps, dtype) for a in self.passes.x])
        error = xp.hypot(xp.hypot(error / self.step, truncation), eps[:, None] * self.grad)
        if self.measured.search_error is not None:
            error = xp.maximum(error, self.measured.search_error / 2)
        return xp.where(self.is_free, xp.where(xp.isnan(error), xp.inf, error), 0)

    def statuses(self) -> tuple[Status, Status]:
        """The status of the whole estimate, and that of each input."""
        xp, grad, error, measured = self.xp, self.grad, self.total, self.measured
        units = flattened(initial.units(self.passes.x, self.design.request.dtype))
        scale, is_dense = error_scale(grad, error, units), self.dilution > 1
        of_search = Status(xp.zeros(self.d, np.int32))
        if measured.diagnosis is not None:
            of_search = measured.diagnosis.status

        change = self.typical_slope if is_dense else scale * self.step
        is_kink = self.kink > _KINK_FRACTION * self.per_entry(self.intercept_errors[0])
        is_kink = xp.any(is_kink & (self.kink > WARNING_RTOL * change) & self.is_free, axis=1)
        may_hide_noise = self.options.is_checked and not has_spare_digits(self.options.eps)
        is_noisy = may_hide_noise & xp.any(error > _NOISY_RTOL * scale, axis=1)
        each = {
            "step rounded away": (self.step[:, 0] == 0) & self.is_free[:, 0],
            "non-finite": ~xp.all(xp.isfinite(grad), axis=1),
            "incomplete": (measured.dropped > 0) & (xp.any(self.missing != 0, axis=1) | is_dense),
            "all differences zero": xp.all(self.sample.slopes == 0),
            "not sparse": xp.any(measured.not_sparse),
            "depends on step": of_search == "depends on step",
            "not smooth": is_kink | (of_search == "not smooth"),
            "noisy": is_noisy | (of_search == "noisy"),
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
