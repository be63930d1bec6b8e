"""`replications=n`: the slopes of E f(x, key), each the mean of n differences or of fewer."""

from typing import NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from lpjax._base.layout import Vector, broadcast, joined, root_sum_squares
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients, with_derivative_of
from lpjax._base.status import first_that_holds
from lpjax._base.types import AnyArray, Array, PyTree, pytree, static
from lpjax._evaluation import passes
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.passes import Sample
from lpjax._evaluation.replicas import Ends, Scatter
from lpjax._evaluation.stencil import Stencil
from lpjax._steps import check, drivers, pilot, scales, sizes
from lpjax._steps.reading import Reading, error_scale
from lpjax._steps.rungs import any_output
from lpjax._steps.step import Step, as_given
from lpjax.directions import Design

# One key in this many is also evaluated at twice the step, which shows the bias. Empirical.
_BIAS_SHARE = 8
# With `rtol`, the keys come in up to this many rounds, of at least this many.
_ROUNDS, _LEAST_ROUND = 32, 32
# Fewer events than this give no standard error that can be trusted.
_FEWEST_EVENTS = 5


@pytree
class Replicated(Step):
    """A step from `pilot.py`; or else `h`, or a share of each input's size.

    Attributes:
        has_pilot: Whether one is to choose the step, if the design and `replications` allow that.
        is_training: Whether `h` is each input's own move, and no reading is wanted.
        reads_all: Whether a reading is wanted, even for dense directions.
    """

    replications: int = static()
    rtol: float | None = static()
    drops: bool = static()
    has_pilot: bool = static()
    is_training: bool = static()
    h: PyTree = None
    reads_all: bool = static(default=False)

    searches = True

    def apply(
        self, objective: Objective, design: Design, stencil: Stencil, sigma: ArrayLike
    ) -> tuple[Sample, Reading | None]:
        n, is_on_axes = self.replications, check.is_one_line_each(design)
        reads = self.reads_all or self.rtol is not None or (is_on_axes and not self.is_training)
        quota, is_rough, spent = None, cast(Array, np.False_), 0
        if self.has_pilot and is_on_axes and n >= pilot.FEWEST_REPLICATIONS:
            choice, spent = pilot.choose(objective, design, n, self.rtol, drops=self.drops)
            step = design.request.layout.split(choice.step[..., 0] / design.stride)
            is_rough = choice.is_rough
            quota = namespace(choice).maximum(n - n // _BIAS_SHARE - choice.keys, n / 2)
        else:
            step = self._without_pilot(objective, design)
        step = passes.times(objective, sigma, [part.astype(objective.call.dtype) for part in step])

        size = n if self.rtol is None else min(max(n // _ROUNDS, _LEAST_ROUND), n)
        ends = Ends.at(objective, design, step)
        wider = None
        if self.reads_all or self.rtol:
            wider = Ends.at(objective, design, [2 * part for part in ends.step])
        rules = _Rules(n, size, self.rtol, self.drops, objective.eps, is_on_axes)
        method = _Rounds(rules, ends, wider, quota, objective)
        values, more = objective.at(method.wanted(None))
        sums = first = method.update(None, values)
        found, spent = first.slope.mean, spent + more
        if size < n:
            sums, more = drivers.run(objective, first, method)
            found = with_derivative_of(lambda: first.slope.mean, sums.slope.mean)
            spent = spent + more

        xp = namespace(found)
        is_lost = (sums.slope.count == 0) & (sums.failed > 0) if self.drops else sums.failed > 0
        found = found * xp.where(is_lost, xp.nan, 1).astype(found.dtype)
        means = xp.stack([sums.level - found, sums.level + found], axis=-2)
        dropped = xp.where(is_lost, 0, sums.failed).max(axis=-1).sum(axis=-1).astype(np.int32)
        sample = Sample(ends.step, ends.stencil, means, found, spent, dropped=dropped)
        if not reads:
            return sample, None
        gradients = check.gradients_of(design, found)
        return sample, _read(rules, sums, gradients, *method.lengths(), is_rough)

    def _without_pilot(self, objective: Objective, design: Design) -> Vector:
        call = objective.call
        shapes = getattr(call, "original", call).layout.shapes
        share = sizes.RELATIVE_STEP / design.stride

        def defaults() -> list[AnyArray]:
            parts = zip(call.unjoined(objective.positions()[1]), shapes, strict=True)
            return [share * sizes.or_one(sizes.size_of(part, shape)) for part, shape in parts]

        step = as_given(call, design, self.h, defaults)
        return [part / design.stride for part in step] if self.is_training else step


class _Rules(NamedTuple):
    """`size` is the number of keys in a round."""

    replications: int
    size: int
    rtol: float | None
    drops: bool
    eps: float
    is_on_axes: bool


class _Sums(NamedTuple):
    """What the rounds so far have shown, as (line, output).

    Attributes:
        taken: How many keys those rounds have held.
        slope: Of half the differences.
        bias: Of the bias in each of those, as twice the step shows it.
        level: The mean of f.
        events: How many differences were not zero.
        failed: How many were not finite.
        goes_on: For each line, whether it needs another round.
    """

    taken: Array
    slope: Scatter
    bias: Scatter
    level: Array
    events: Array
    failed: Array
    goes_on: Array


class _Rounds(NamedTuple):
    """The method. Its state is None before the first round. `quota` limits each line's keys."""

    rules: _Rules
    ends: Ends
    wider: Ends | None
    quota: Array | None
    objective: Objective

    def is_pending(self, sums: _Sums) -> AnyArray:
        return sums.goes_on

    def wanted(self, sums: _Sums | None) -> list[LinePoints]:
        N, size, active = self.ends.design.request.N, self.rules.size, self._active(sums)
        keys: AnyArray = pilot.MOST_KEYS + np.arange(size * N, dtype=np.int32).reshape(size, N)
        keys = keys if sums is None else keys + sums.taken.astype(np.int32) * N
        points = self.ends.points(keys, active, tolerant=False)
        if self.wider is None:
            return points
        some = min(max(size // _BIAS_SHARE, 2), size)
        active = None if active is None else active[..., :some, :, :]
        return points + self.wider.points(keys[:some], active, tolerant=True)

    def update(self, sums: _Sums | None, values: list[Array]) -> _Sums:
        ends, wider, count = self.ends, self.wider, self.ends.parts()
        odd, middle = ends.terms(values[:count])
        gaps = 0 * odd[..., :0, :, :]
        if wider is not None:
            longer = wider.terms(values[count:])[0]
            # A bias grows with the square of the step, or in proportion if the ends are shifted.
            growth = namespace(longer, wider).where(wider.is_shifted, 1, 3).astype(odd.dtype)
            gaps = longer / 2 - odd[..., : longer.shape[-3], :, :]
            gaps = gaps / (growth[..., None, :, :] if growth.ndim else growth)
        active = self._active(sums)
        new = _added(
            sums, odd, middle, gaps, np.True_ if active is None else active, self.rules.size
        )
        if self.rules.rtol is None:
            return new
        limit = np.asarray(self.rules.replications, odd.dtype) if self.quota is None else self.quota
        return new._replace(goes_on=_goes_on(self.rules, new, *self.lengths(), limit))

    def lengths(self) -> tuple[Array, Array]:
        """Each input's move, and the size with which to compare that; as columns."""
        layout, objective = self.ends.design.request.layout, self.objective
        move = joined(broadcast(self.ends.step, layout), layout) * self.ends.design.stride
        unit = scales.own_scale(objective.eps, joined(objective.positions()[1], layout))
        return move[..., None].astype(objective.dtype), unit[..., None]

    def _active(self, sums: _Sums | None) -> AnyArray:
        """As (key, line, 1); or None for all."""
        if sums is None and self.quota is None:
            return None
        numbers: AnyArray = np.arange(self.rules.size, dtype=self.objective.dtype)[:, None, None]
        numbers = numbers if sums is None else numbers + sums.taken
        limit = self.rules.replications if self.quota is None else self.quota[..., None, :, :]
        return (numbers < limit) & (sums is None or sums.goes_on[..., None, :, :])


def _added(
    sums: _Sums | None, odd: Array, middle: Array, gaps: Array, active: AnyArray, size: int
) -> _Sums:
    xp, dtype = namespace(odd), odd.dtype
    slope, level = Scatter.of(odd, active), Scatter.of(middle, active).mean
    bias = Scatter.of(gaps, active[..., : gaps.shape[-3], :, :] if active.ndim else active)
    is_finite = xp.isfinite(odd)
    events, failed = (
        (flags & active).sum(axis=-3, dtype=dtype) for flags in (is_finite & (odd != 0), ~is_finite)
    )
    new = _Sums(xp.asarray(size, dtype), slope, bias, level, events, failed, events[..., :1] < 0)
    if sums is None:
        return new
    return sums._replace(
        taken=sums.taken + size,
        slope=sums.slope.joined(slope),
        bias=sums.bias.joined(bias),
        events=sums.events + events,
        failed=sums.failed + failed,
    )


def _errors(rules: _Rules, sums: _Sums, move: Array) -> tuple[Array, Array]:
    """The error of each entry of the Jacobian; and for each input, whether events are too few."""
    xp, slope, events = namespace(sums), sums.slope, sums.events
    # A single zero is taken to be true, if both its input and its output respond elsewhere.
    is_unseen = ~(any_output(events > 0) & (events > 0).any(axis=-2, keepdims=True))
    is_rare = is_unseen | (events > 0) & (events < xp.minimum(_FEWEST_EVENTS, slope.count / 2))
    # After a few events, their rate is about twice as uncertain as their scatter says.
    error = slope.error * xp.where(is_rare, 2, 1).astype(move.dtype)
    error = xp.hypot(error, xp.hypot(sums.bias.mean, scales.rounding(rules.eps, abs(sums.level))))
    if rules.is_on_axes:
        return xp.where(is_unseen, xp.inf, error) / move, any_output(is_rare)
    # Dense directions spread the error of each slope over all entries.
    spread = root_sum_squares(finite_or_zero(error), -2)[..., None, :] / error.shape[-2]
    is_rare = 2 * is_rare.sum(axis=-2, keepdims=True) > error.shape[-2]
    spread = xp.where((events > 0).any(axis=-2, keepdims=True), spread, xp.inf)
    is_unknown = (slope.count < 2).all(axis=-2, keepdims=True) & (error.shape[-2] >= move.shape[-2])
    return xp.where(is_unknown, xp.inf, spread) / move, any_output(is_rare) & (move > 0)


def _is_short_of(rules: _Rules, slopes: Array, error: Array, move: Array, unit: Array) -> Array:
    """For each input, whether `rtol` is not reached. `slopes` are times the step."""
    if rules.is_on_axes:
        scale = error_scale(slopes / move, error, unit)
    else:
        scale = (
            root_sum_squares(slopes, -2)[..., None, :]
            / (slopes.shape[-2] * move.shape[-2]) ** 0.5
            / move
        )
    return any_output(~(error <= (rules.rtol or np.inf) * scale)) & (move > 0) & bool(rules.rtol)


@jit_without_gradients(static=1)
def _goes_on(rules: _Rules, sums: _Sums, move: Array, unit: Array, limit: Array) -> Array:
    error, is_rare = _errors(rules, sums, move)
    is_short = _is_short_of(rules, sums.slope.mean, error, move, unit) | is_rare & (move > 0)
    is_short = is_short if rules.is_on_axes else is_short.any(axis=-2, keepdims=True)
    has_failed = any_output(sums.failed > 0) & (not rules.drops)
    return is_short & ~has_failed & (sums.taken < limit)


@jit_without_gradients(static=1)
def _read(
    rules: _Rules, sums: _Sums, gradients: Array, move: Array, unit: Array, is_rough: AnyArray
) -> Reading:
    xp, value = namespace(gradients), gradients / move
    (error, is_rare), is_free = _errors(rules, sums, move), move > 0
    conditions = {
        "non-finite": any_output(~xp.isfinite(value)),
        "not smooth": is_rough,
        "too rare": is_rare,
        "rtol not reached": _is_short_of(rules, sums.slope.mean, error, move, unit),
    }
    status = first_that_holds({name: (a & is_free)[..., 0] for name, a in conditions.items()})
    # The scatter of one value of f, as far as it does not cancel in a difference.
    noise = finite_or_zero(sums.slope.error * xp.sqrt(2 * sums.slope.count)).max(-2, keepdims=True)
    step = move[..., 0]
    return Reading(is_free[..., 0], value, error, noise + 0 * move, step, value, step, status)
