"""`h="adaptive"`: the step at which truncation error meets the noise of f.

As in Shi, Xie, Xuan and Nocedal, "Adaptive Finite-Difference Interval Estimation for Noisy
Derivative-Free Optimization", the first Taylor term that the stencil leaves is compared with the
noise. They bisect on the step; here the term's known power of h gives the step in one jump.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax import _loops, _step
from lpjax._layout import Vector
from lpjax._lines import Ruler, oriented, within_room
from lpjax._noise import Noise
from lpjax._objective import Centre, Objective
from lpjax.directions import Design

ROUNDS = 8
JOINT_LINES, JOINT_ROUNDS = 2, 3

# A term must be this many times the noise to be believed.
_VISIBLE = 4
# How far a line along which f does not change is extended, in units of max(1, |x|).
_FLAT_LENGTH = 2.0


class _Search(NamedTuple):
    """For each line: the length to try next, and the step as a fraction of the last one tried."""

    length: jax.Array
    tried: jax.Array
    fraction: jax.Array
    pending: jax.Array
    may_grow: jax.Array
    spent: jax.Array


def adaptive_step(
    objective: Objective,
    centre: Centre,
    noise: Noise,
    design: Design,
    wanted: jax.Array | bool = True,
) -> tuple[Vector, jax.Array]:
    """Returns the step and the evaluations spent.

    Each coordinate has a search of its own; with N < d, each of N runs of coordinates does.
    """
    call, searcher = objective.call, _Searcher(objective, centre, noise, wanted)
    d = call.layout.d
    run = math.ceil(d / min(d, design.request.N))
    groups = [(index // jnp.uint32(run)).astype(jnp.int32) for index in call.layout.indices()]
    units = within_room(objective, _step.units(objective))

    def one_group(i: jax.Array, length: jax.Array) -> Vector:
        i = i.astype(jnp.int32)
        lengths = jax.tree.map(lambda g, unit: jnp.where(g == i, length * unit, 0), groups, units)
        return oriented(objective, lengths)

    found = searcher.run(one_group, math.ceil(d / run), searcher.first_length, ROUNDS, grow=True)
    tried = jax.tree.map(lambda group, unit: found.tried[group] * unit, groups, units)
    step = jax.tree.map(lambda g, t: found.fraction[g] * t, groups, within_room(objective, tried))
    spent = found.spent

    # Directions that move all coordinates together also meet the mixed derivatives.
    if design.stride == 1 and run < d:
        length = 1 / searcher.fraction(jnp.zeros((), call.dtype))
        base = [part / length for part in within_room(objective, [length * s for s in step])]

        def all_together(i: jax.Array, length: jax.Array) -> Vector:
            return oriented(objective, [length * part for part in base], seed=i + 1)

        joint = searcher.run(all_together, JOINT_LINES, length, JOINT_ROUNDS, grow=False)
        step = [jnp.min(joint.tried * joint.fraction) * part for part in base]
        spent += joint.spent

    least = [
        4 * objective.eps * size + jnp.finfo(call.dtype).tiny for size in _step.sizes(objective)
    ]
    return [part / design.stride for part in jax.tree.map(jnp.maximum, step, least)], spent


class _Searcher:
    def __init__(
        self, objective: Objective, centre: Centre, noise: Noise, wanted: jax.Array | bool
    ) -> None:
        self.objective, self.centre, self.noise, self.wanted = objective, centre, noise, wanted
        stencil = objective.settings.stencil
        self.degree = degree = stencil.order + 1
        self.ruler = Ruler.of_degree(degree, one_sided=objective.box is not None)

        # The step, as a fraction of a line whose top term equals the noise, that minimises
        # (truncation² + noise²)/h².
        truncation = abs(stencil.weights @ stencil.nodes**degree) * math.sqrt(stencil.order)
        gain = np.linalg.norm(stencil.weights) * self.ruler.response(degree)
        self._best = float(gain / truncation) ** (1 / degree)
        # Probes must stay where f was seen to be finite.
        self._widest = 0.35 / float(np.max(np.abs(stencil.nodes)))

        # The step that an f with no surprises would need, and the accuracy it would give.
        relative = jnp.max(jnp.where(noise.scale > 0, noise.level / noise.scale, 0))
        self._usual = jnp.minimum(jnp.maximum(relative, objective.eps) ** (1 / degree), 0.1)
        attainable = 8 * max(objective.eps, float(jnp.finfo(objective.call.dtype).eps))
        self._accuracy = jnp.maximum(3 * self._usual ** (degree - 1), attainable)
        # Starting above it lets most lines see the top term, and finish, at once.
        self.first_length = jnp.minimum(10 * self._usual, 0.3)

    def fraction(self, ratio: jax.Array) -> jax.Array:
        """The step, as a fraction of a line whose top term is `ratio` times the noise."""
        return jnp.minimum(self._best * jnp.maximum(ratio, 2) ** (-1 / self.degree), self._widest)

    def run(
        self,
        line: Callable[[jax.Array, jax.Array], Vector],
        count: int,
        length: jax.Array,
        rounds: int,
        *,
        grow: bool,
    ) -> _Search:
        lengths = jnp.full(count, length, self.objective.call.dtype)
        fractions = jnp.full_like(lengths, self._widest)
        pending, may_grow = jnp.full(count, self.wanted, bool), jnp.full(count, grow, bool)
        search = _Search(lengths, lengths, fractions, pending, may_grow, jnp.int32(0))
        return _loops.refine(lambda s: self._round(line, s), search, rounds, lambda s: s.pending)

    def _round(self, line: Callable[[jax.Array, jax.Array], Vector], search: _Search) -> _Search:
        length = search.length
        fit, spent = self.ruler.fit(
            self.objective, self.centre, lambda i: line(i, length[i]), search.pending
        )
        noise = jnp.maximum(fit.rounding, self.noise.level[None])[:, None]
        above_noise = jnp.where(fit.terms > 0, fit.terms / noise, 0)
        top, signal = above_noise[:, -1], jnp.max(above_noise[:, :-1], axis=1)
        # A top term that rivals the lower ones means the line outruns the Taylor series.
        outrun = jnp.any((top > 100) & (top > 0.01 * signal), axis=1)
        top, signal = jnp.max(top, axis=1), jnp.max(signal, axis=1)

        flat = signal < _VISIBLE
        shortfall = 1 / (self._accuracy * signal)
        lengthen = fit.finite & search.may_grow & (top < _VISIBLE) & (shortfall > 1)
        lengthen &= ~flat | (length < _FLAT_LENGTH)
        longer = length * jnp.maximum(jnp.minimum(3 * shortfall, 0.3 / self._usual), 4)
        longer = jnp.where(flat, jnp.minimum(longer, _FLAT_LENGTH), longer)
        shorter = length * jnp.where(fit.finite, (20 / top) ** (1 / self.degree), 1e-3)
        # A line that grew into NaN falls back on its last length.
        retreat = ~fit.finite & (length > search.tried)
        shorten = ~retreat & (~fit.finite | outrun)

        # Where f is flat a long step gains nothing, and could meet large mixed derivatives.
        tried = jnp.where(
            flat & search.may_grow, jnp.minimum(length, 10 * self.first_length), length
        )
        record = search.pending & ~retreat
        return _Search(
            length=jnp.where(
                search.pending & shorten, shorter, jnp.where(lengthen, longer, length)
            ),
            tried=jnp.where(record, tried, search.tried),
            fraction=jnp.where(record & fit.finite, self.fraction(top), search.fraction),
            pending=search.pending & (shorten | lengthen),
            may_grow=search.may_grow & ~shorten,
            spent=search.spent + spent,
        )
