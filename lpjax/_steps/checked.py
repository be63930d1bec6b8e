"""The default step: a first guess, checked from its own values, and repaired where it fails."""

import jax
import jax.numpy as jnp

from lpjax._base import loops
from lpjax._base.judging import judging
from lpjax._base.layout import Layout, Vector, flattened
from lpjax._base.pytrees import pytree
from lpjax._steps import evidence, fixed, searched
from lpjax._steps.evidence import Evidence, Standard
from lpjax._steps.protocol import Findings, Probe, Sample
from lpjax.directions._coordinates import follows_axes

State = tuple[Sample, Findings]


@pytree
class Checked:
    """For a design that determines the gradient."""

    def apply(self, probe: Probe) -> tuple[Sample, Findings | None]:
        objective, design, call = probe.objective, probe.design, probe.objective.call
        on_axes = follows_axes(design)
        count = call.layout.d if on_axes else design.request.N
        standard = Standard(probe.formula, objective.eps, call.dtype, count, on_axes)
        step = _first_step(standard, design.stride, call.x) if on_axes else fixed.fixed_step(probe)
        sample = probe.measure(step)

        centre = objective.known_centre and objective.centre.values
        found, in_doubt = _weigh(
            standard, design.stride, probe.drops_failures, sample, call.x, centre
        )
        if loops.is_ruled_out(in_doubt):
            return sample, None

        def look_again(state: State) -> State:
            return _look_again(probe, standard, found, in_doubt, centre, state)

        return loops.when(in_doubt, look_again, (sample, searched.nothing_found(objective)))


@judging(static=2)
def _first_step(standard: Standard, stride: float, x: Vector) -> Vector:
    def step(size: jax.Array, index: jax.Array) -> jax.Array:
        # Unequal steps make equal curvatures, and equal faults, show as unequal intercepts.
        word = index * jnp.uint32(2654435769) >> 8
        spread = word.astype(jnp.int32).astype(size.dtype) * 2.0**-24
        move = standard.step * jnp.maximum(size, 1) * (0.8 + 0.4 * spread)
        if standard.eps > 1e-10:
            return move / stride
        # With digits to spare, a small x is taken as its own scale, and keeps its sign.
        # Among many inputs some are small by chance, so it counts for less.
        share = min(70 * standard.step * min(max(standard.count / 10, 1), 100), 0.1)
        small = share * jnp.maximum(size, jnp.finfo(size.dtype).tiny ** 0.5)
        move = jnp.where(size > 0, jnp.minimum(move, small), move)
        # An f that casts x to float32 still moves by this, yet it is no short binary number.
        spacing = 2.0 ** (jnp.floor(jnp.log2(size)) - 23)
        on_grid = jnp.round(move / spacing) * spacing * (1 + 2**-20.5 * (1 + spread))
        return jnp.where((4 * spacing < move) & (move < 1e5 * spacing), on_grid, move) / stride

    return list(map(step, fixed.sizes(x, standard.dtype), Layout.of(x).indices()))


@judging(static=3)
def _weigh(
    standard: Standard,
    stride: float,
    drops_failures: bool,
    sample: Sample,
    x: Vector,
    centre: jax.Array | None,
) -> tuple[Evidence, jax.Array]:
    found = evidence.weigh(standard, stride, sample, x, centre)
    lines = found.doubted & ~found.failed if drops_failures else found.doubted | found.failed
    return found, lines & (flattened(sample.step) > 0) if standard.on_axes else lines


def _look_again(
    probe: Probe,
    standard: Standard,
    found: Evidence,
    in_doubt: jax.Array,
    centre: jax.Array | None,
    state: State,
) -> State:
    """Buys f(x) and one more value on each line in doubt, and searches where they do not fit."""
    (sample, findings), objective = state, probe.objective
    nodes, active = _spare_probes(sample.rule.nodes, found, in_doubt, centre is None)
    values, spent = objective.along(probe.lines(sample), standard.count, nodes, active)
    centre, wanted, tolerated, undefined = _judge(standard, sample, found, in_doubt, centre, values)

    def repair(state: State) -> State:
        result = searched.search_for_step(probe, centre, wanted, tolerated)
        sample = probe.remeasure(state[0], result.step, result.findings.searched)
        return sample._replace(spent=sample.spent + result.spent), result.findings

    state = sample._replace(spent=sample.spent + spent), findings._replace(undefined=undefined)
    return loops.when(wanted, repair, state)


@jax.jit(static_argnums=3)
def _spare_probes(
    nodes: jax.Array, found: Evidence, in_doubt: jax.Array, with_centre: bool
) -> tuple[jax.Array, jax.Array]:
    """For each line the spare node, and then 0, which only the first line evaluates."""
    last = jnp.atleast_2d(nodes)[: len(in_doubt), -1:]
    nodes = jnp.concatenate([evidence.SPARE_NODE * last, 0 * last], axis=1)
    first = (jnp.arange(len(in_doubt)) == 0) & with_centre & jnp.any(in_doubt)
    return nodes, jnp.stack([in_doubt & ~found.coarse, first], axis=1)


@judging(static=1)
def _judge(
    standard: Standard,
    sample: Sample,
    found: Evidence,
    in_doubt: jax.Array,
    centre: jax.Array | None,
    values: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """f(x), the axes to search, the noise that others can bear, and the outputs undefined at x."""
    centre = values[0, 1] if centre is None else centre
    fits, bent = evidence.confirm(standard, sample, found.signal, centre, values[:, 0])
    wanted = in_doubt & (found.coarse | ~fits)
    wanted |= jnp.any(wanted) & bent
    undefined = ~jnp.all(jnp.isfinite(centre), axis=1) & jnp.any(in_doubt)
    tolerated = standard.tolerance * found.signal
    if standard.on_axes:
        return centre, wanted, tolerated, undefined
    return centre, jnp.any(wanted), tolerated[:1] * jnp.inf, undefined
