"""The step for the derivative of a mean: found with a few keys, from pairs of steps.

Between its jumps a sample of f is smooth, so short steps look exact when they are not. The pilot
therefore comes down from long steps. All its rungs share their keys, so that much of the scatter
cancels between them. Arrays are (line, output) or (line, 1), after any axis for the keys.
"""

import math
from typing import NamedTuple

import numpy as np

from lpjax._base.layout import joined
from lpjax._base.namespace import finite_or_zero, namespace
from lpjax._base.no_gradients import jit_without_gradients
from lpjax._base.types import AnyArray, Array
from lpjax._evaluation import replicas
from lpjax._evaluation.objective import LinePoints, Objective
from lpjax._evaluation.replicas import Ends, Scatter
from lpjax._steps import drivers, scales
from lpjax._steps.rungs import any_output
from lpjax._steps.scales import DETECTABLE, SIGNIFICANT
from lpjax.directions import Design

# All constants here are empirical. If you change one, run the `means` benchmark.
_RATIO, _MAX_RUNGS = 3, 14
# A gap between two rungs is real at this many standard errors.
_CHANCE = 2.5
# The range of steps that a pair of rungs can vouch for. Twice the step is evaluated too.
_SHORTEST_SHARE, _LONGEST_SHARE = 0.2, 0.5
# No number of keys removes a bias, so it must stay well below `rtol`.
_SHARE_OF_RTOL = 1 / 6
# The first rung, as a share of |x|.
_TOP = 0.9
# The pilot has one key in this many, within these limits.
_SHARE, _FEWEST_KEYS, MOST_KEYS = 16, 6, 64
# With fewer replications than this, a pilot would take most of them.
FEWEST_REPLICATIONS = 16
# A relative bias below this is not worth a shorter step, nor a relative error below that a longer.
_SMALL_BIAS, _SMALL_ERROR = 1e-4, 1e-2


class Choice(NamedTuple):
    """The pilot's result.

    Attributes:
        step: The move that balances the bias against the scatter.
        keys: How many differences it took to find.
        is_rough: Whether even the shortest rung showed a bias.
    """

    step: Array
    keys: Array
    is_rough: Array


class _Rules(NamedTuple):
    replications: int
    rtol: float
    eps: float
    drops: bool


class _State(NamedTuple):
    """`step` is that of the next rung, or zero. `slopes` and `bends` are the last rung's."""

    step: Array
    rises: Array
    rungs: Array
    chosen: Array
    slopes: Array
    bends: Array


def choose(
    objective: Objective, design: Design, replications: int, rtol: float | None, *, drops: bool
) -> tuple[Choice, AnyArray]:
    """For a design with one line for each axis; and the evaluations spent."""
    count = min(max(replications // _SHARE, _FEWEST_KEYS), MOST_KEYS)
    centre, spent = replicas.at_x(objective, count, tolerant=True)
    layout, dtype = objective.call.layout, objective.dtype
    position = joined(objective.positions()[1], layout)
    top, limit = _lengths(
        objective.eps, objective.is_fragile, position, objective.domain.extents(dtype)
    )
    rules = _Rules(replications, rtol or 0.0, objective.eps, drops)
    pilot = _Pilot(objective, design, rules, centre[..., None, :], limit)
    blank = namespace(top, centre).zeros_like(top[..., None, :, :] * pilot.centre)
    state = _State(top, top < 0, 0 * top, top / 2, blank, blank)
    state, more = drivers.run(objective, state, pilot)
    is_rough = (state.rungs >= _MAX_RUNGS) & ~state.rises
    return Choice(state.chosen, state.rungs * count, is_rough), spent + more


@jit_without_gradients(static=2)
def _lengths(
    eps: float, is_fragile: bool, position: Array, extents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The first rung, and the longest. An input keeps its sign, so only a zero goes further."""
    xp, (near, far, _) = namespace(position), extents
    scale = scales.own_scale(eps, position)
    has_no_scale = (scale != position) & (not is_fragile)
    # Both ways is better than shifted, unless that leaves hardly any room.
    room = xp.where(2 * SIGNIFICANT * near > xp.minimum(scale, far), near, (near + far) / 2)
    top = xp.minimum(scale * (0.5 if is_fragile else _TOP), room)
    limit = xp.minimum(xp.where(has_no_scale, scales.MAX_DISTANCE, top), room)
    return top[..., None], limit[..., None]


class _Pilot(NamedTuple):
    """The method. `centre` is f(x) for each key, and `limit` is the longest step of each line."""

    objective: Objective
    design: Design
    rules: _Rules
    centre: Array
    limit: Array

    def is_pending(self, state: _State) -> AnyArray:
        return state.step > 0

    def wanted(self, state: _State) -> list[LinePoints]:
        shape = self.centre.shape[-3], self.design.request.N
        keys = np.broadcast_to(np.arange(shape[0], dtype=np.int32)[:, None], shape)
        return self._ends(state).points(
            keys, self.is_pending(state)[..., None, :, :], tolerant=True
        )

    def update(self, state: _State, values: list[Array]) -> _State:
        ends = self._ends(state)
        move = joined(ends.step, self.design.request.layout)[..., None] * self.design.stride
        found = move, ends.is_shifted, *ends.terms(values)
        return _updated(self.rules, state, self.centre, self.limit, *found)

    def _ends(self, state: _State) -> Ends:
        step = self.design.request.layout.split(state.step[..., 0] / self.design.stride)
        return Ends.at(self.objective, self.design, step)


@jit_without_gradients(static=1)
def _updated(
    rules: _Rules,
    state: _State,
    centre: Array,
    limit: Array,
    move: Array,
    is_shifted: AnyArray,
    odd: Array,
    middle: Array,
) -> _State:
    xp, goes_on, rises = namespace(odd), state.step > 0, state.rises

    def for_keys(column: Array) -> Array:
        return column[..., None, :, :]

    new = [a / for_keys(move) for a in (odd, middle - centre)]
    old = state.slopes, state.bends
    long, short = (
        [xp.where(for_keys(flag), a, b) for a, b in zip(new, old, strict=True)]
        for flag in (rises, ~rises)
    )
    step = xp.where(rises, state.step, _RATIO * state.step)
    size = Scatter.of(abs(centre)).mean
    share, is_biased, would_gain = _compared(
        rules, long, short, is_shifted, rises, size / step, centre
    )

    is_pair = state.rungs > 0
    may_rise = (rises | (state.rungs == 1)) & (_RATIO * step <= limit)
    up = is_pair & ~is_biased & would_gain & may_rise
    down = ~is_pair | is_biased & ~rises
    following = xp.where(up, _RATIO * step, xp.where(down, state.step / _RATIO, 0))
    rungs = state.rungs + goes_on.astype(step.dtype)
    return _State(
        step=xp.where(goes_on & (rungs < _MAX_RUNGS), following, 0),
        rises=rises | goes_on & up,
        rungs=rungs,
        chosen=xp.where(goes_on & is_pair & ~(rises & is_biased), share * step, state.chosen),
        slopes=xp.where(for_keys(up), long[0], new[0]),
        bends=xp.where(for_keys(up), long[1], new[1]),
    )


def _compared(
    rules: _Rules,
    long: list[Array],
    short: list[Array],
    is_shifted: AnyArray,
    rises: Array,
    size: Array,
    centre: Array,
) -> tuple[Array, Array, Array]:
    """For each line: the best step as a share of the longer rung; whether that rung is too biased
    to tell; and whether a still longer one would gain.

    A rung holds its slopes, and its even terms over its step. `size` is |f| over the longer step.
    """
    xp, (count, _, outputs) = namespace(size), long[0].shape[-3:]
    slope, longer, gap = Scatter.of(short[0]), Scatter.of(long[0]), Scatter.of(long[0] - short[0])
    # Among many outputs some differ by chance, and so do some of the many rungs on the way up.
    chance = _CHANCE + math.log(outputs) / 2 + rises.astype(size.dtype)
    rounding = DETECTABLE * _RATIO * scales.rounding(rules.eps, size)
    steepness = xp.maximum(abs(slope.mean), abs(longer.mean))
    final = longer.error * (count / rules.replications) ** 0.5
    goal = xp.maximum(
        max(rules.rtol * _SHARE_OF_RTOL, _SMALL_BIAS) * steepness, rounding / DETECTABLE
    )
    goal = xp.maximum(goal, final)

    # At a share u of the step, the bias is b·u^order. The error is goal/u^growth, where the growth
    # is 0 for samples that are smooth, 1/2 for those that jump, and 1 for noise that no key shares.
    order = xp.where(is_shifted, 1, 2).astype(size.dtype)
    bias = xp.hypot(gap.mean, gap.error / 2) / (1 - _RATIO**-order)
    is_smooth = _RATIO * gap.error < slope.error
    growth = xp.log(slope.error / longer.error) / math.log(_RATIO)
    growth = xp.where(is_smooth, 0.1, xp.clip(finite_or_zero(growth), 0.5, 1))
    share = (growth / order * (goal / bias) ** 2) ** (1 / (2 * order + 2 * growth))
    share = xp.where(share < _LONGEST_SHARE, share, _LONGEST_SHARE)
    is_seen = abs(gap.mean) > xp.maximum(chance * gap.error, rounding)
    is_biased = is_seen & ((share < _SHORTEST_SHARE) | (DETECTABLE * abs(gap.mean) > steepness))

    # Beyond its own scale, f can have one slope on every rung, as a kink has. It is no parabola.
    bend, misfit = Scatter.of(short[1]), Scatter.of(short[1] - long[1] / _RATIO)
    least = xp.maximum(
        (chance + 1) * misfit.error, xp.maximum(abs(bend.mean) / 4, DETECTABLE * goal)
    )
    is_biased |= (abs(misfit.mean) > xp.maximum(least, rounding)) & ~is_shifted
    finite = Scatter.of(centre).count
    is_biased |= gap.count < (finite / 2 if rules.drops else finite)

    would_gain = ~is_smooth & ~is_seen & (final > _SMALL_ERROR * steepness)
    is_flat = ~any_output((longer.squares > 0) | (longer.mean != 0))
    share = xp.maximum(share.min(axis=-1, keepdims=True), _SHORTEST_SHARE / _RATIO)
    return share, any_output(is_biased), any_output(would_gain) | is_flat
