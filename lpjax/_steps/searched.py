"""`h="adaptive"`: a search along each axis, and then along lines that move all axes together."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.judging import judging
from lpjax._base.layout import Layout, Vector, entry, flattened, looked_up
from lpjax._base.pytrees import pytree, static
from lpjax._evaluation import limbs
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Objective
from lpjax._steps import fixed, line_search
from lpjax._steps.line_search import Model, Search
from lpjax._steps.protocol import Findings, Formula, Probe, Sample
from lpjax._steps.verdict import TOLERATED

ROUNDS = 8
JOINT_LINES, JOINT_ROUNDS = 2, 4

# How far a nearly linear f may be followed, in units of max(1, |x|).
_REACH = 1000.0


class Found(NamedTuple):
    step: Vector
    findings: Findings
    spent: jax.Array


@pytree
class Searched:
    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]:
        found = search_for_step(probe, probe.objective.centre.values)
        sample = probe.measure(found.step)
        findings = None if probe.design.relative_mse else found.findings
        return sample._replace(spent=sample.spent + found.spent), findings


def search_for_step(
    probe: Probe,
    centre: jax.Array,
    wanted: jax.Array | bool = True,
    tolerated: jax.Array | float = math.inf,
) -> Found:
    """The step for `probe.design`. With N < d, each of N runs of coordinates shares a search."""
    objective, design, d = probe.objective, probe.design, probe.objective.call.layout.d
    run = math.ceil(d / min(d, design.request.N))
    # Directions that move all coordinates together also meet the mixed derivatives.
    joint = design.stride == 1 and run < d
    found = search_axes(objective, probe.formula, centre, wanted, tolerated, run=run, joint=joint)
    step = _resolvable(found.step, objective.call.x, objective.eps, design.stride)
    return found._replace(step=fixed.shared_by_matrices(design, step, jnp.min))


class _State(NamedTuple):
    """The search in progress, and the one along the axes as it stands or as it ended."""

    search: Search
    axes: Search
    joined: jax.Array
    joint: jax.Array
    rounds_left: jax.Array
    spent: jax.Array


def search_axes(
    objective: Objective,
    formula: Formula,
    centre: jax.Array,
    wanted: jax.Array | bool = True,
    tolerated: jax.Array | float = math.inf,
    *,
    run: int = 1,
    joint: bool = False,
) -> Found:
    """Searches the `wanted` axes, and any other once noise above `tolerated` has been found.

    The `joint` search follows in the same loop, so that it is compiled once.
    """
    domain = objective.domain
    model = Model(formula, objective.eps, objective.call.dtype, domain.has_edges)
    units, state = _begin(model, run, objective.call.x, domain, centre, wanted)

    def try_lines(state: _State) -> _State:
        lines = _Lines(run, joint, units, domain, state)
        values, spent = model.ruler.evaluate(objective, lines, state.search.pending)
        return _advance(model, joint, state, values, centre, spent, tolerated)

    rounds = ROUNDS + joint * JOINT_ROUNDS
    state = loops.refine(try_lines, state, rounds, lambda state: state.search.pending)
    step, findings = _findings(model, run, joint, units, state, centre)
    return Found(step, findings, state.spent)


@judging(static=2)
def _begin(
    model: Model, run: int, x: Vector, domain: Domain, centre: jax.Array, wanted: jax.Array
) -> tuple[Vector, _State]:
    """The offset at which each coordinate has moved one unit, and the state before any line."""
    units, count = domain.oriented(fixed.units(x, model.dtype)), math.ceil(Layout.of(x).d / run)
    wanted &= jnp.any(jnp.isfinite(limbs.magnitude(centre, model.dtype)))
    position = jnp.zeros(count, model.dtype)
    if run == 1:
        lengths = jnp.abs(flattened(units))
        position = flattened(fixed.sizes(x, model.dtype)) / jnp.where(lengths > 0, lengths, 1)
        wanted &= lengths > 0
    search = line_search.start(model, jnp.broadcast_to(wanted, count), position, len(centre))
    no = jnp.asarray(False)
    return units, _State(search, search, search.pending, no, jnp.int32(ROUNDS), jnp.int32(0))


@judging(static=2)
def _advance(
    model: Model,
    joint: bool,
    state: _State,
    values: jax.Array,
    centre: jax.Array,
    spent: jax.Array,
    tolerated: jax.Array,
) -> _State:
    fit = model.ruler.fit(values, centre, model.eps, model.dtype)
    search = line_search.advance(model, state.search, fit, 1.0 if model.one_sided else _REACH)
    # Noise reaches every line, also those that passed their check by luck.
    noise = jnp.max(jnp.where(search.confirmed[:, None], search.noise, 0), axis=0, keepdims=True)
    recruits = jnp.any(noise > tolerated, axis=1) & ~state.joined & (state.rounds_left > 2)
    search = search._replace(pending=(search.pending | recruits) & (state.rounds_left > 1))
    state = state._replace(joined=state.joined | recruits, spent=state.spent + spent)
    if not joint:
        return state._replace(search=search, axes=search, rounds_left=state.rounds_left - 1)

    ones = jnp.ones_like(search.length)
    together = line_search.start(model, jnp.arange(len(ones)) < JOINT_LINES, 0 * ones, len(centre))
    shared = jnp.min(search.noise, axis=0, keepdims=True) + together.noise
    together = together._replace(length=ones, long=ones, noise=shared, confirmed=ones > 0)
    begins = ~state.joint & ~jnp.any(search.pending) & jnp.any(state.joined)
    return state._replace(
        search=jax.tree.map(functools.partial(jnp.where, begins), together, search),
        axes=jax.tree.map(functools.partial(jnp.where, state.joint), state.axes, search),
        joint=state.joint | begins,
        rounds_left=jnp.where(begins, JOINT_ROUNDS, state.rounds_left - 1),
    )


def _run_numbers(run: int, units: Vector) -> Vector:
    return [(index // jnp.uint32(run)).astype(jnp.int32) for index in Layout.of(units).indices()]


def _axis_steps(run: int, units: Vector, relative: jax.Array) -> Vector:
    pairs = zip(_run_numbers(run, units), units, strict=True)
    return [looked_up(relative, numbers) * jnp.abs(unit) for numbers, unit in pairs]


def _relative_steps(search: Search, longest: float = 1e-2) -> jax.Array:
    # Where f is flat a long step gains nothing, and could meet large mixed derivatives.
    return jnp.where(search.best.flat, jnp.minimum(search.best.step, longest), search.best.step)


@pytree
class _Lines:
    run: int = static()
    joint: bool = static()
    units: Vector
    domain: Domain
    state: _State

    @jax.jit
    def __call__(self, i: jax.Array) -> Vector:
        run, units, state = self.run, self.units, self.state
        length, pairs = (
            entry(state.search.length, i),
            zip(_run_numbers(run, units), units, strict=True),
        )
        alone = [jnp.where(n == i.astype(jnp.int32), length * unit, 0) for n, unit in pairs]
        if not self.joint:
            return alone
        longest = self.domain.oriented(
            [2 * s for s in _axis_steps(run, units, _relative_steps(state.axes))], i + 1
        )
        return jax.tree.map(lambda a, b: jnp.where(state.joint, length * a, b), longest, alone)


@judging(static=3)
def _findings(
    model: Model, run: int, joint: bool, units: Vector, state: _State, centre: jax.Array
) -> tuple[Vector, Findings]:
    search, k = state.axes, model.formula.derivative
    longest = 1e-2 if k == 1 else model.first_length / 10
    best, relative = search.best, _relative_steps(search, longest)
    step = _axis_steps(run, units, relative)
    if joint:
        share = jnp.where(state.joint, 2 * jnp.min(state.search.best.step[:JOINT_LINES]), 1)
        step = [share * part for part in step]
    unit = flattened(units) if run == 1 else jnp.ones_like(relative)
    per_unit = jnp.where(unit == 0, 0, unit**-k)[:, None]
    rounding = jnp.all(
        best.scatter <= 4 * model.eps * limbs.magnitude(centre, model.dtype)[None], 1
    )
    noisy = search.confirmed | rounding | ((search.short > 0) & (search.lowest > 0))
    error, slope_error = line_search.errors(model, best, search.noise)
    harmless = best.harmless
    if joint:  # Dense directions average the noise. What the axes could not resolve still counts.
        averaged = error / (share * len(relative) ** 0.5)
        error = jnp.where(noisy[:, None], jnp.minimum(error, averaged), error)
        # They are chosen for low precision, in which a small entry cannot have its own digits.
        typical = TOLERATED * jnp.mean(jnp.abs(best.value), axis=0, keepdims=True)
        harmless = jnp.where(rounding[:, None], jnp.maximum(harmless, typical), harmless)
    undefined = ~jnp.isfinite(limbs.magnitude(centre, model.dtype))
    return step, Findings(
        searched=state.joined,
        step=relative * jnp.abs(unit),
        slope=best.value * per_unit,
        slope_error=slope_error * jnp.abs(per_unit),
        error=error * jnp.abs(per_unit),
        harmless=harmless * jnp.abs(per_unit),
        noise=jnp.where(search.confirmed[:, None], search.noise, 0),
        noisy=noisy,
        stepped=best.flat & search.varied,
        undefined=undefined,
    )


@jax.jit
def _resolvable(step: Vector, x: Vector, eps: float, stride: float) -> Vector:
    dtype = step[0].dtype
    least = [4 * eps * size + jnp.finfo(dtype).tiny ** 0.75 for size in fixed.sizes(x, dtype)]
    return [part / stride for part in jax.tree.map(jnp.maximum, step, least)]


def nothing_found(objective: Objective) -> Findings:
    """The findings before any search."""
    shape, dtype = (objective.call.layout.d, objective.output_size), objective.call.dtype
    no, zeros = np.zeros(shape[0], bool), np.zeros(shape, dtype)
    fields: list[Any] = [no, zeros[:, 0], *[zeros] * 5, no, no, np.zeros(shape[1], bool)]
    return Findings(*fields)
