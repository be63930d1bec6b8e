"""The noise level of f near x, after Moré and Wild, "Estimating Computational Noise".

Along a line so short that f is a cubic, what a cubic cannot explain is noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lpjax import _loops, _step
from lpjax._lines import Ruler, oriented
from lpjax._objective import Centre, Objective

ROUNDS = 5

# Uneven, because even nodes can fall in step with quantisation and hide it.
_NODES = (0.0, 0.1171, 0.2593, 0.3677, 0.5119, 0.6143, 0.7691, 0.8837, 1.0)


class Noise(NamedTuple):
    """For each output: the standard deviation of the noise, and the scale on which f varies."""

    level: jax.Array
    scale: jax.Array


class _Search(NamedTuple):
    noise: Noise
    length: jax.Array
    pending: jax.Array
    found: jax.Array
    grown: jax.Array
    spent: jax.Array


def measure_noise(
    objective: Objective, centre: Centre, wanted: jax.Array | bool = True
) -> tuple[Noise, jax.Array]:
    """Returns the noise and the evaluations spent: 8 for each of at most `ROUNDS` lines."""
    ruler, dtype = Ruler(_NODES), objective.call.dtype
    size = objective.magnitude(jax.lax.stop_gradient(centre.values))
    units = _step.units(objective)
    # Relative moves are safe near a singularity at zero, but may be too small to change f.
    cautious = [jnp.where(part > 0, part, 1) for part in _step.sizes(objective)]

    def try_line(search: _Search) -> _Search:
        lengths = jax.tree.map(
            lambda unit, part: search.length * jnp.where(search.grown, unit, part), units, cautious
        )
        offset = oriented(objective, lengths)
        fit, spent = ruler.fit(objective, centre, lambda _: offset, search.pending[None])
        terms, rounding, finite = fit.terms[0], fit.rounding[0], fit.finite[0]

        level = jnp.maximum(_rms(terms[3:]), rounding)
        slope = jnp.where(terms[0] > 30 * level, terms[0] / ruler.response(1) / search.length, 0)
        noise = Noise(level, jnp.maximum(size, slope))
        # Features of f finer than the line can pass for noise; true noise survives a shorter one.
        decaying = _rms(terms[2:4]) > 8 * _rms(terms[5:])
        suspect = jnp.any((level > 30 * rounding) & (decaying | (level > 1e-3 * noise.scale)))
        confirmed = search.found & jnp.all(10 * level > search.noise.level)

        flat = finite & jnp.all(terms == 0)
        measured = search.pending & finite & ~flat
        shorten = ~search.grown & (~finite | (measured & suspect & ~confirmed))
        lengthen = flat & ~search.found & (search.length < 1)
        return _Search(
            jax.tree.map(lambda new, old: jnp.where(measured, new, old), noise, search.noise),
            jnp.where(shorten, search.length * 1e-3, jnp.minimum(search.length * 30, 1)),
            pending=search.pending & (shorten | lengthen),
            found=search.found | measured,
            grown=search.grown | lengthen,
            spent=search.spent + spent,
        )

    # Long enough to cross the rounding of a function that computes in float32 inside.
    length = jnp.asarray(min(max(1e-5, 10 * objective.eps**0.5), 0.1), dtype)
    no = jnp.asarray(False)
    rounding_only = Noise(objective.eps * size / 2, size)
    search = _Search(rounding_only, length, jnp.asarray(wanted, bool), no, no, jnp.int32(0))
    search = _loops.refine(try_line, search, ROUNDS, lambda search: search.pending)
    return search.noise, search.spent


def _rms(terms: jax.Array) -> jax.Array:
    peak = jnp.max(terms, axis=0, keepdims=True)  # Squares of tiny or huge terms leave float32.
    return peak[0] * jnp.sqrt(jnp.mean((terms / jnp.where(peak > 0, peak, 1)) ** 2, axis=0))
