"""The p-generalised normal law: draws by inversion, with no rejection loop, and its moments.

G has density proportional to exp(−|g|^p). Its norm ‖G‖_p is independent of U = G/‖G‖_p, so a
moment of U is the matching moment of G over that of the norm. The forms used here stay finite for
huge d and at p = ∞.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import Chebyshev

from lpjax._base.bits import sign_of
from lpjax._base.layout import Vector, largest, layout_of_shapes
from lpjax._base.types import Array

# Relative error allowed in the quantile function, by the number of 32-bit words in a draw.
_TOLERANCE = {1: 1e-6, 2: 1e-10}
# Below this |g|^p, exp(−|g|^p) rounds to 1 in float64.
_FLAT_DENSITY = 1e-17
# More than twice the logarithm of any d.
_MAX_LOG_D = 64
# Up to here, a power is computed by a few multiplications.
_MAX_INTEGER_POWER = 64


def words_per_draw(dtype: np.dtype) -> int:
    return 2 if dtype == np.float64 else 1


def _quantile_ratio(p: float, root: int, t: np.ndarray) -> np.ndarray:
    """Q(u)/u at u = 1 − exp(−w) and w = t^root, where Q is the quantile function of |G|."""
    w = t**root
    u = -np.expm1(-w)
    power = np.where(
        u < 0.5, scipy.special.gammaincinv(1 / p, u), scipy.special.gammainccinv(1 / p, np.exp(-w))
    )
    # |G|^p underflows where the density is flat to rounding, and there Q is linear.
    return np.where(power < _FLAT_DENSITY, scipy.special.gamma(1 + 1 / p), power ** (1 / p) / u)


@functools.cache
def _fit(p: float, words: int) -> tuple[int, Chebyshev]:
    """The shortest series for `_quantile_ratio`, and the root of w that is its variable.

    The fourth root smooths the u^p term at the origin, which is rough for p between 1 and 2.
    """
    ends = {root: (32 * words * math.log(2)) ** (1 / root) for root in (2, 4)}
    grids = {root: np.linspace(0, end, 513)[1:] for root, end in ends.items()}
    exact = {root: _quantile_ratio(p, root, grid) for root, grid in grids.items()}
    for degree, root in itertools.product(range(2, 400, 2), ends):
        ratio = functools.partial(_quantile_ratio, p, root)
        series = Chebyshev.interpolate(ratio, degree, [0, ends[root]])
        if np.max(np.abs(series(grids[root]) / exact[root] - 1)) < _TOLERANCE[words]:
            return root, series
    raise ValueError(f"The quantile function could not be fitted at `p={p}`. Try a nearby p.")


def _clenshaw(series: Chebyshev, t: Array) -> Array:
    z = t * (2 / float(series.domain[1])) - 1
    double = 4 * z * z - 2

    def last_two(coefficients: np.ndarray) -> tuple[Array, Array]:
        b0 = b1 = jnp.zeros_like(z)
        for coefficient in reversed(coefficients.tolist()):
            b0, b1 = double * b0 + (coefficient - b1), b0
        return b0, b1

    # Even and odd terms make two short chains, which a processor runs side by side.
    (even0, even1), (odd0, odd1) = last_two(series.coef[::2]), last_two(series.coef[1::2])
    return (even0 - double / 2 * even1) + z * (odd0 - odd1)


def open_uniform(words: Sequence[Array], dtype: np.dtype) -> Array:
    """A positive uniform draw. The lowest bit of the first word is left over for a sign."""
    fraction = 0.5 if len(words) == 1 else (words[1].astype(dtype) + 0.5) * 2.0**-32
    return ((words[0] >> 1).astype(jnp.int32).astype(dtype) + fraction) * 2.0**-31


def from_bits(words: Sequence[Array], p: float, dtype: np.dtype) -> Array:
    """Draws with density proportional to exp(−|g|^p), from `words_per_draw` uint32 arrays."""
    magnitude = open_uniform(words, dtype)
    if p != math.inf:
        root, series = _fit(p, len(words))
        # 1 − u from the complementary bits keeps its relative precision in the tail.
        t = jnp.sqrt(-jnp.log(open_uniform([~word for word in words], dtype)))
        magnitude *= _clenshaw(series, t if root == 2 else jnp.sqrt(t))
    return sign_of(words[0]).astype(dtype) * magnitude


def norm(vector: Vector, p: float) -> Array:
    """The ℓp norm, scaled by the largest entry so that no power underflows."""
    peak = largest(vector, layout_of_shapes(part.shape for part in vector))
    if p * float(jnp.finfo(peak.dtype).eps) > _MAX_LOG_D:  # d^(1/p) rounds to 1.
        return peak
    power = int(p) if p.is_integer() and p <= _MAX_INTEGER_POWER else p
    # Rounding can put a ratio just above 1, which a huge p would blow up.
    total = sum(jnp.sum(jnp.minimum(jnp.abs(part) / peak, 1) ** power) for part in vector)
    return peak * jnp.maximum(total, 1) ** (1 / p)


def normal_moment(p: float, q: float) -> float:
    """E|G₁|^q."""
    return float(scipy.special.poch(1 + 1 / p, q / p)) / (q + 1)


def sphere_moment(d: int, p: float, *powers: float) -> float:
    """E ∏ₖ |Uₖ|^powers[k] over distinct coordinates of U, uniform on the unit sphere."""
    q = sum(powers)
    norm_moment = d / (d + q) * float(scipy.special.poch(1 + d / p, q / p))
    return math.prod(normal_moment(p, power) for power in powers) / norm_moment


def ball_factor(d: int, q: float) -> float:
    """The ratio of a moment of degree q in the unit ball to the same one on the sphere."""
    return d / (d + q)
