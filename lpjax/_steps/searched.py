"""`h="adaptive"`: the step at which truncation error meets the noise of f.

As in Shi, Xie, Xuan and Nocedal, "Adaptive Finite-Difference Interval Estimation for Noisy
Derivative-Free Optimization", the first Taylor term that the stencil leaves is compared with the
noise. They bisect on the step; here the term's known power of h gives the step in one jump.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.layout import Layout, Vector, entry
from lpjax._base.pytrees import pytree
from lpjax._evaluation.domain import Domain, Everywhere
from lpjax._evaluation.objective import Objective
from lpjax._steps import fixed
from lpjax._steps.noise import Noise, measure_noise
from lpjax._steps.protocol import Choice, Formula
from lpjax._steps.ruler import Fit, Ruler
from lpjax.directions import Design

ROUNDS = 8
JOINT_LINES, JOINT_ROUNDS = 2, 3

# A term must be this many times the noise to be believed.
_VISIBLE = 4
# How far a line along which f does not change is extended, in units of max(1, |x|).
_FLAT_LENGTH = 2.0


class _Model(NamedTuple):
    """How a line's top term, of degree `degree`, translates into a step.

    Attributes:
        best: The step that minimises (truncation² + noise²)/h², as a fraction of a line whose top
            term equals the noise.
        widest: The largest fraction whose probes stay where f was seen to be finite.
        eps: The precision of f's values.
    """

    degree: int
    best: float
    widest: float
    eps: float

    def usual_step(self, noise: Noise) -> jax.Array:
        """The step that an f with no surprises would need."""
        relative = jnp.max(jnp.where(noise.scale > 0, noise.level / noise.scale, 0))
        return jnp.minimum(jnp.maximum(relative, self.eps) ** (1 / self.degree), 0.1)

    @jax.jit(static_argnums=0)
    def first_length(self, noise: Noise) -> jax.Array:
        """Starting above the usual step lets most lines see their top term, and finish, at once."""
        return jnp.minimum(10 * self.usual_step(noise), 0.3)

    @property
    def safe_fraction(self) -> float:
        """The step as a fraction of a line whose top term is lost in the noise."""
        return min(self.best * 2 ** (-1 / self.degree), self.widest)


class _Search(NamedTuple):
    """For each line: the length to try next, and the step as a fraction of the last one tried."""

    length: jax.Array
    tried: jax.Array
    fraction: jax.Array
    pending: jax.Array
    may_grow: jax.Array
    spent: jax.Array


@pytree
class Searched:
    def choose(self, objective: Objective, design: Design, formula: Formula) -> Choice:
        return search_for_step(objective, design, formula)


def search_for_step(
    objective: Objective, design: Design, formula: Formula, wanted: jax.Array | bool = True
) -> Choice:
    """Each coordinate has a search of its own; with N < d, each of N runs of coordinates does."""
    call, domain, degree = objective.call, objective.domain, formula.order + 1
    noise, noise_cost = measure_noise(objective, wanted)
    nodes, weights = np.array(formula.nodes), np.array(formula.weights)
    ruler = Ruler.of_degree(degree, one_sided=not isinstance(domain, Everywhere))
    truncation = abs(weights @ nodes**degree) * math.sqrt(formula.order)
    best = float(np.linalg.norm(weights) * ruler.response(degree) / truncation)
    model = _Model(degree, best ** (1 / degree), 0.35 / max(abs(nodes).tolist()), objective.eps)

    def search(line: Callable[..., Vector], start: _Search, rounds: int) -> _Search:
        def try_lines(state: _Search) -> _Search:
            lines = functools.partial(line, state.length)
            return _advance(model, noise, state, *ruler.fit(objective, lines, state.pending))

        return loops.refine(try_lines, start, rounds, lambda state: state.pending)

    d = call.layout.d
    run = math.ceil(d / min(d, design.request.N))
    units = domain.shortened(fixed.units(call.x, call.dtype))
    start = _start(model, math.ceil(d / run), model.first_length(noise), wanted, True)
    found = search(functools.partial(_one_run, run, units, domain), start, ROUNDS)
    step, spent = _step_of_runs(run, units, domain, found), noise_cost + found.spent

    # Directions that move all coordinates together also meet the mixed derivatives.
    if design.stride == 1 and run < d:
        longest = domain.shortened([part / model.safe_fraction for part in step])
        start = _start(model, JOINT_LINES, jnp.ones((), call.dtype), wanted, False)
        joint = search(functools.partial(_all_together, longest, domain), start, JOINT_ROUNDS)
        scale, spent = jnp.min(joint.tried * joint.fraction), spent + joint.spent
        step = [scale * part for part in longest]
    return Choice(_resolvable(step, call.x, objective.eps, design.stride), spent, noise.level)


@jax.jit(static_argnums=(0, 1))
def _start(
    model: _Model, count: int, length: jax.Array, wanted: jax.Array, may_grow: jax.Array
) -> _Search:
    lengths = jnp.full(count, length)
    flags = jnp.full(count, wanted), jnp.full(count, may_grow)
    return _Search(lengths, lengths, jnp.full_like(lengths, model.widest), *flags, jnp.int32(0))


def _run_numbers(run: int, units: Vector) -> Vector:
    return [(index // jnp.uint32(run)).astype(jnp.int32) for index in Layout.of(units).indices()]


@jax.jit(static_argnums=0)
def _one_run(run: int, units: Vector, domain: Domain, lengths: jax.Array, i: jax.Array) -> Vector:
    def length(number: jax.Array, unit: jax.Array) -> jax.Array:
        return jnp.where(number == i.astype(jnp.int32), entry(lengths, i) * unit, 0)

    return domain.oriented(jax.tree.map(length, _run_numbers(run, units), units))


@jax.jit(static_argnums=0)
def _step_of_runs(run: int, units: Vector, domain: Domain, found: _Search) -> Vector:
    numbers = _run_numbers(run, units)
    tried = domain.shortened(jax.tree.map(lambda n, unit: found.tried[n] * unit, numbers, units))
    return jax.tree.map(lambda n, length: found.fraction[n] * length, numbers, tried)


@jax.jit
def _all_together(longest: Vector, domain: Domain, lengths: jax.Array, i: jax.Array) -> Vector:
    return domain.oriented([entry(lengths, i) * part for part in longest], seed=i + 1)


@jax.jit
def _resolvable(step: Vector, x: Vector, eps: float, stride: float) -> Vector:
    dtype = step[0].dtype
    least = [4 * eps * size + jnp.finfo(dtype).tiny for size in fixed.sizes(x, dtype)]
    return [part / stride for part in jax.tree.map(jnp.maximum, step, least)]


@jax.jit(static_argnums=0)
def _advance(model: _Model, noise: Noise, search: _Search, fit: Fit, spent: jax.Array) -> _Search:
    length, usual, root = search.length, model.usual_step(noise), -1 / model.degree
    level = jnp.maximum(fit.rounding, noise.level[None])[:, None]
    above_noise = jnp.where(fit.terms > 0, fit.terms / level, 0)
    top, signal = above_noise[:, -1], jnp.max(above_noise[:, :-1], axis=1)
    # A top term that rivals the lower ones means that the line outruns the Taylor series.
    outrun = jnp.any((top > 100) & (top > 0.01 * signal), axis=1)
    top, signal = jnp.max(top, axis=1), jnp.max(signal, axis=1)
    fraction = jnp.minimum(model.best * top**root, model.safe_fraction)

    # A line grows only while it is less accurate than the usual step would promise.
    attainable = 8 * max(model.eps, float(jnp.finfo(length.dtype).eps))
    shortfall = 1 / (signal * jnp.maximum(3 * usual ** (model.degree - 1), attainable))
    flat = signal < _VISIBLE
    lengthen = fit.finite & search.may_grow & (top < _VISIBLE) & (shortfall > 1)
    # Nor once it is visibly bent: on a longer one, a bounded f could alias and look smooth.
    bend = jnp.max(above_noise[:, 1:], axis=(1, 2))
    lengthen &= (bend < _VISIBLE) | (3 * bend < signal)
    lengthen &= ~flat | (length < _FLAT_LENGTH)
    longer = length * jnp.maximum(jnp.minimum(3 * shortfall, 0.3 / usual), 4)
    longer = jnp.where(flat, jnp.minimum(longer, _FLAT_LENGTH), longer)

    # A line that grew into NaN falls back on its last length.
    retreat = ~fit.finite & (length > search.tried)
    shorten = ~retreat & (~fit.finite | outrun)
    shorter = length * jnp.where(fit.finite, (top / 20) ** root, 1e-3)

    # Where f is flat a long step gains nothing, and could meet large mixed derivatives.
    modest = jnp.minimum(length, 10 * model.first_length(noise))
    tried, record = (jnp.where(flat & search.may_grow, modest, length), search.pending & ~retreat)
    pending = search.pending & (shorten | lengthen)
    return _Search(
        length=jnp.where(pending, jnp.where(shorten, shorter, longer), length),
        tried=jnp.where(record, tried, search.tried),
        fraction=jnp.where(record & fit.finite, fraction, search.fraction),
        pending=pending,
        may_grow=search.may_grow & ~shorten,
        spent=search.spent + spent,
    )
