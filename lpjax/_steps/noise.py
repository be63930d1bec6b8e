"""The noise level of f near x, after Moré and Wild, "Estimating Computational Noise".

Along a line so short that f is a cubic, what a cubic cannot explain is noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.judging import judging
from lpjax._base.layout import Vector, root_sum_squares
from lpjax._evaluation import limbs
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.objective import Objective, one_line
from lpjax._steps import fixed
from lpjax._steps.ruler import Ruler

ROUNDS = 5

_RULER = Ruler((0.1171, 0.2593, 0.3677, 0.5119, 0.6143, 0.7691, 0.8837, 1.0))


class _Noise(NamedTuple):
    """For each output: the standard deviation of the noise, and the scale on which f varies."""

    level: jax.Array
    scale: jax.Array


class _Search(NamedTuple):
    noise: _Noise
    length: jax.Array
    pending: jax.Array
    found: jax.Array
    grown: jax.Array
    spent: jax.Array


def measure_noise(objective: Objective) -> tuple[jax.Array, jax.Array]:
    """The noise in each output, and the evaluations spent: 8 for each of at most `ROUNDS` lines."""
    call, centre, eps = objective.call, objective.centre.values, objective.eps

    def try_line(search: _Search) -> _Search:
        offset = _offset(search, call.x, objective.domain)
        values, spent = _RULER.evaluate(objective, one_line(offset), search.pending[None])
        return _advance(eps, search, values, centre, spent)

    search = loops.refine(try_line, _start(centre, eps, call.dtype), ROUNDS, lambda s: s.pending)
    return search.noise.level, search.spent


@jax.jit(static_argnames=("eps", "dtype"))
def _start(values: jax.Array, eps: float, dtype: np.dtype) -> _Search:
    size = limbs.magnitude(jax.lax.stop_gradient(values), dtype)
    wanted, size = jnp.any(jnp.isfinite(size)), jnp.where(jnp.isfinite(size), size, 0)
    # Long enough to cross the rounding of a function that computes in float32 inside.
    length = jnp.asarray(min(max(1e-5, 10 * eps**0.5), 0.1), dtype)
    no = jnp.asarray(False)
    return _Search(_Noise(eps * size / 2, size), length, wanted, no, no, jnp.int32(0))


@jax.jit
def _offset(search: _Search, x: Vector, domain: Domain) -> Vector:
    # Relative moves are safe near a singularity at zero, but may be too small to change f.
    scales = [
        jnp.where(search.grown | (size == 0), jnp.maximum(size, 1), size)
        for size in fixed.sizes(x, search.length.dtype)
    ]
    return domain.oriented([search.length * scale for scale in scales])


@judging(static=1)
def _advance(
    eps: float, search: _Search, values: jax.Array, centre: jax.Array, spent: jax.Array
) -> _Search:
    fit = _RULER.fit(values, centre, eps, search.length.dtype)
    terms, rounding, finite = jnp.abs(fit.terms[:, 0]), 2 * fit.rounding[0], fit.finite[0]
    level = jnp.maximum(_rms(terms[3:]), rounding)
    slope = jnp.where(terms[0] > 30 * level, terms[0] / _RULER.response(1) / search.length, 0)
    noise = _Noise(level, jnp.maximum(search.noise.scale, slope))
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


def _rms(terms: jax.Array) -> jax.Array:
    return jax.vmap(root_sum_squares, in_axes=1)(terms) / len(terms) ** 0.5
