"""Tail probabilities that `jax.scipy.stats` lacks, or computes as a difference from one.

Pickled models refer to these functions by name.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

from lpjax._base.types import Function
from lpjax.dependence._parameters import Parameter


def _symmetric(cdf: Function) -> tuple[Function, Function]:
    """The cdf and sf of a location–scale family, from the cdf of its symmetric standard law."""

    def below(x: jax.Array, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
        return cdf((x - loc) / scale)

    def above(x: jax.Array, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
        return cdf((loc - x) / scale)

    return below, above


def _t_cdf(x: jax.Array, df: Parameter, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    z = (x - loc) / scale
    # Each form of the incomplete beta function is accurate where the other cancels. The one not
    # in use gets a harmless argument, or its derivative would be NaN.
    central = jnp.abs(z) < 1
    tiny = jnp.abs(z) < jnp.finfo(z.dtype).eps ** 0.5  # Here the cdf is linear, within rounding.
    near, far = jnp.where(central & ~tiny, z, 1), jnp.where(central, 1, z)
    middle = jnp.sign(near) * special.betainc(0.5, df / 2, near**2 / (df + near**2)) / 2
    middle = jnp.where(tiny, z * stats.t.pdf(0, df), middle)
    tail = special.betainc(df / 2, 0.5, df / (df + far**2)) / 2
    return jnp.where(central, 0.5 + middle, jnp.where(z < 0, tail, 1 - tail))


def _t_sf(x: jax.Array, df: Parameter, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    return _t_cdf(-x, df, -loc, scale)


def _gennorm_cdf(x: jax.Array, beta: Parameter) -> jax.Array:
    tail = special.gammaincc(1 / beta, jnp.abs(x) ** beta) / 2
    return jnp.where(x < 0, tail, 1 - tail)


def _gennorm_sf(x: jax.Array, beta: Parameter) -> jax.Array:
    return _gennorm_cdf(-x, beta)


def _uniform_sf(x: jax.Array, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    return (loc + scale - x) / scale


def _gumbel_r_sf(x: jax.Array, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    return -jnp.expm1(-jnp.exp((loc - x) / scale))


def _gumbel_l_cdf(x: jax.Array, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    return _gumbel_r_sf(-x, -loc, scale)


def _pareto_cdf(x: jax.Array, b: Parameter, loc: Parameter = 0, scale: Parameter = 1) -> jax.Array:
    return -jnp.expm1(-b * jnp.log1p((x - loc - scale) / scale))


def _truncnorm_cdf(
    x: jax.Array, a: Parameter, b: Parameter, loc: Parameter = 0, scale: Parameter = 1
) -> jax.Array:
    # Next to the cut, the difference of two normal probabilities cancels; Simpson's rule does not.
    # Over a width w their relative errors go as eps/w and w⁴, which meet near w = eps^(1/5).
    z = (x - loc) / scale
    near = (z - a) * (1 + jnp.abs(z)) < 2 * jnp.finfo(z.dtype).eps ** 0.2
    start = jnp.where(near, a, z)
    left, middle, right = stats.truncnorm.pdf(jnp.stack([start, (start + z) / 2, z]), a, b)
    simpson = (z - start) * (left + 4 * middle + right) / 6
    return jnp.where(near, simpson, stats.truncnorm.cdf(z, a, b))


def _truncnorm_sf(
    x: jax.Array, a: Parameter, b: Parameter, loc: Parameter = 0, scale: Parameter = 1
) -> jax.Array:
    return _truncnorm_cdf(-x, -b, -a, -loc, scale)


TAILS: dict[ModuleType, tuple[Function, Function]] = {
    stats.cauchy: _symmetric(lambda z: jnp.arctan2(1, -z) / jnp.pi),
    stats.gennorm: (_gennorm_cdf, _gennorm_sf),
    stats.gumbel_l: (_gumbel_l_cdf, stats.gumbel_l.sf),
    stats.gumbel_r: (stats.gumbel_r.cdf, _gumbel_r_sf),
    stats.laplace: _symmetric(stats.laplace.cdf),
    stats.pareto: (_pareto_cdf, stats.pareto.sf),
    stats.t: (_t_cdf, _t_sf),
    stats.truncnorm: (_truncnorm_cdf, _truncnorm_sf),
    stats.uniform: (stats.uniform.cdf, _uniform_sf),
}
