"""What a search hands to the next call, and the part of the check that says if it still holds.

A memory replaces the assumed step and noise by measured ones. Arrays are (line, output), (line, 1)
or (1, output), as in `ladder.py`.
"""

from typing import NamedTuple

from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import AnyArray, Array
from lpjax._steps import long_line, scales
from lpjax._steps.long_line import LongLines, Prediction, Tolerance
from lpjax._steps.reading import STANDARD_ERRORS, Reading, error_scale
from lpjax._steps.rungs import Ratio, Rung, any_output
from lpjax._steps.scales import DETECTABLE, SIGNIFICANT, WARNING_RTOL, Lengths

# All constants here are empirical. If you change one, run the `minimise` benchmark.
# A slope may get this many times worse before it is searched again, as long as it stays this good.
_DECLINE, _GOOD_RTOL = 300, WARNING_RTOL / 2
# A fall of the noise by this factor promises an error ten times smaller.
_FALL = 30
# The share of the recent scatter that the next call still counts, as one can be small by chance.
_KEPT = 0.25
# The long line is this many remembered steps long, if x has the room.
_REACH = 3


class Memory(NamedTuple):
    """The steps that a search found, and how good they were.

    Attributes:
        step: The move of each line; zero where the default one serves.
        error: That of a slope at this step.
        levels: The `_Levels`, as rows with an entry for each output.
    """

    step: Array
    error: Array
    levels: Array

    @classmethod
    def blank(cls, like: AnyArray) -> "Memory":
        """`like` is (line, output)."""
        xp, (*leading, lines, outputs) = namespace(like), like.shape
        shapes = (lines, 1), (lines, outputs), (len(_Levels._fields), outputs)
        return cls._make(xp.zeros((*leading, *shape), like.dtype) for shape in shapes)

    @property
    def is_held(self) -> Array:
        return self.step > 0

    def for_outputs(self, count: int) -> "Memory":
        """If it was for another number of outputs, it now vouches for nothing."""
        if self.error.shape[-1] == count:
            return self
        blank = Memory.blank(namespace(self).repeat(self.step, count, axis=-1))
        return blank._replace(step=self.step)

    def long_moves(self, s: Lengths) -> Array:
        """Those on the long line: the usual ones, unless f has proved sharper or noisier."""
        xp, step = namespace(self, s), self.step
        usual = s.long * xp.minimum(DETECTABLE * step / s.usual, 1)
        own = xp.clip(s.near / 2, step / _REACH, _REACH * step)
        return xp.where(self.is_held, xp.minimum(xp.maximum(usual, own), s.far), s.long)


class _Levels(NamedTuple):
    """Those of each output.

    Attributes:
        noise: As the search measured it.
        size: |f| at that time.
        excused: How far off the long line was, if the search found that it gave a false alarm.
        watched: The noise, if its fall is to be followed; or else zero.
        misfit: That of the long line's even terms in the last call.
        recent: The scatter in the last few calls: how much that misfit changed from one to the
            next. Near one x its Taylor terms stay, so this is noise.
    """

    noise: Array
    size: Array
    excused: Array
    watched: Array
    misfit: Array
    recent: Array

    @classmethod
    def of(cls, memory: Memory) -> "_Levels":
        return cls._make(memory.levels[..., n : n + 1, :] for n in range(len(cls._fields)))

    def stacked(self) -> Array:
        return namespace(self).concatenate(self, axis=-2)


class Recall(NamedTuple):
    """What a first pass and the long line say of a memory.

    Attributes:
        disagrees: For each output, whether the line has another slope, or more noise.
        is_stale: For each line, whether a search could do much better.
        error: That of each remembered slope.
        levels: The memory's, after this call.
        gap: How far off the line is, where it disagrees.
        has_fallen: For each output, whether its noise has.
    """

    disagrees: Array
    is_stale: Array
    error: Array
    levels: _Levels
    gap: Array
    has_fallen: Array


def recall(
    memory: Memory,
    tolerance: Tolerance,
    line: LongLines,
    pair: list[Rung],
    expected: Prediction,
    slope: Array,
    value: Array,
    size: Array,
) -> Recall:
    """`value` is |f(x)|, and `size` is that of f's terms."""
    xp, old, (eps, rtol, gain) = namespace(slope), _Levels.of(memory), tolerance
    steepness, ratio = finite_or_zero(abs(slope)), Ratio.of(line.ratio)
    allowed = xp.clip(_GOOD_RTOL * steepness, memory.error, _DECLINE * memory.error)
    on_line = (a * line.offset for a in (memory.error, allowed))
    at_step = (a * memory.step for a in (memory.error, steepness))
    likely, most, error_norm, norm = xp.sqrt(line.sums(*(a * a for a in (*on_line, *at_step))))
    likely, most = (xp.hypot(a, ratio.up * old.noise) for a in (likely, most))

    gap, slack, _ = long_line.compared(tolerance, pair, expected, size)
    misfit = pair[0].residual(pair[1], ratio).even
    # More noise, or a kink at x, can leave the slope alone and show only in the even terms.
    gap = xp.maximum(gap, ratio.up * (abs(misfit) - abs(pair[0].even) / 2) / 2) - slack
    disagrees = ~(gap <= DETECTABLE * xp.maximum(most, old.excused) + rtol / 4 * expected.norm)
    excess = finite_or_zero(gap / xp.where(likely > 0, likely, xp.inf))
    rounding = gain * scales.rounding(eps, size) / xp.where(memory.is_held, memory.step, xp.inf)
    error = xp.maximum(memory.error * xp.maximum(excess / 2, 1), rounding)

    misfit = finite_or_zero(misfit)
    # If x has not moved, a rounding error repeats itself, and cannot be told from a Taylor term.
    scatter = abs(xp.where(misfit == old.misfit, misfit, misfit - old.misfit))
    recent = xp.clip(scatter, _KEPT * old.recent, old.noise)
    fall = xp.minimum((value + old.noise) / xp.where(old.size > 0, old.size, xp.inf), 1)
    # Rounding falls with f, all the way to a minimum, so it is followed only as far as it matters.
    has_fallen = (_FALL * recent < old.watched) & (SIGNIFICANT * error_norm > norm)
    has_fallen |= (SIGNIFICANT * _FALL * recent < fall * old.watched) & (error_norm > rtol * norm)
    least = xp.maximum(DETECTABLE * allowed, rtol * steepness.max(axis=-1, keepdims=True))
    is_stale = any_output((rounding > least) | ~xp.isfinite(slope) & xp.isfinite(value))
    is_stale |= 2 * has_fallen.sum(axis=-1, keepdims=True) > slope.shape[-1]
    levels = old._replace(misfit=misfit, recent=recent)
    gap = xp.where(disagrees, finite_or_zero(gap), 0)
    return Recall(disagrees, is_stale, error, levels, gap, has_fallen)


@jit_without_gradients()
def with_remembered(
    reading: Reading | None, memory: Memory, s: Lengths, slope: Array, recalled: Recall
) -> Reading:
    """`reading`, with the first pass on the remembered lines that it did not search."""
    xp, held, error = namespace(slope), memory.is_held, recalled.error
    scale = error_scale(slope, error, s.unit)
    is_noisy = any_output(~(error <= WARNING_RTOL * scale) & (abs(slope) > 0)) & held
    status, step = first_that_holds({"noisy": is_noisy[..., 0]}), memory.step[..., 0]
    noise = recalled.levels.noise + 0 * error
    own = Reading(held[..., 0], slope, error, noise, step, slope, step, status)
    if reading is None:
        return own

    def merged(new: Array, old: Array) -> Array:
        searched = reading.searched
        return xp.where(searched if new.ndim == searched.ndim else searched[..., None], new, old)

    fields = map(merged, reading[:-1], own[:-1])
    return Reading._make([*fields, Status(merged(reading.status.code, status.code))])


@jit_without_gradients()
def first(reading: Reading, s: Lengths, value: Array) -> Memory:
    """The memory of one search, at which |f| was `value`."""
    xp, dtype = namespace(reading), value.dtype
    found, status = reading.step[..., None].astype(dtype), reading.status
    is_sound = reading.searched & ((status == "ok") | (status == "noisy"))
    # A kink, a wall or two slopes belong to this x, and must be looked for again. But noise can
    # pass for a kink, and is then no larger than on other lines, and leaves a slope of some use.
    noise = xp.where(is_sound[..., None], finite_or_zero(reading.noise), 0).max(-2, keepdims=True)
    is_small = reading.error * found <= SIGNIFICANT * noise
    is_small &= SIGNIFICANT * reading.error <= abs(reading.value)
    keeps = (is_sound | (status == "not smooth") & is_small.all(axis=-1))[..., None]
    # A line on which nothing showed has gone far, and f may depend on it later.
    step = xp.where(keeps, xp.minimum(found, s.unit / 2), 0)
    error = xp.where(keeps, finite_or_zero(reading.error) * xp.maximum(2 * found / s.unit, 1), 0)
    levels = _Levels(noise, finite_or_zero(value) + noise, 0 * noise, noise, 0 * noise, noise)
    return Memory(step, error, levels.stacked())


@jit_without_gradients()
def updated(
    memory: Memory, recalled: Recall, slope: Array, reading: Reading, new: Memory
) -> Memory:
    """`memory`, after a first pass that gave `slope`, and a search whose own memory is `new`."""
    xp, searched = namespace(slope), reading.searched[..., None]
    old, levels = recalled.levels, _Levels.of(new)
    is_left = (memory.is_held & ~searched).any(axis=-2, keepdims=True)
    noise = xp.maximum(levels.noise, xp.where(is_left, old.noise, 0))

    # A search that has changed nothing must not be repeated for the same reason.
    def norm(array: Array) -> Array:
        return xp.sqrt((xp.where(searched, array * memory.step, 0) ** 2).sum(-2, keepdims=True))

    expected = STANDARD_ERRORS * norm(memory.error) + 2 * WARNING_RTOL * norm(reading.value)
    was_right = norm(slope - reading.value) <= expected
    is_as_noisy = DETECTABLE * noise > old.noise
    is_futile = (recalled.has_fallen | (old.watched == 0)) & is_as_noisy
    levels = levels._replace(
        noise=noise,
        excused=xp.where(was_right & is_as_noisy, xp.maximum(recalled.gap, old.excused), 0),
        watched=xp.where(is_futile & (noise < DETECTABLE * old.noise), 0, noise),
    )
    step, error = (xp.where(searched, a, b) for a, b in zip(new[:2], memory[:2], strict=True))
    is_new = searched.any(axis=-2, keepdims=True)
    return Memory(step, error, xp.where(is_new, levels.stacked(), old.stacked()))
