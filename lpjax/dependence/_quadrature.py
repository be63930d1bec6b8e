"""A small tail probability from the density, where a law's own function has lost it to rounding.

Quadrature can miss a distant mode, or run past an end that the law does not declare. The law's own
value has neither fault, and is wrong only by its rounding. So the integral replaces it only if
that has converged, and if the two differ by no more than that rounding.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from lpjax._base.namespace import namespace, no_float_warnings, stop_gradient

Array: TypeAlias = Any  # NumPy's or JAX's
Function = Callable[[Array], Array]

# The exp-sinh rule for (0, ∞).
_U, _SPACING = np.linspace(-4, 4, 129), 1 / 16
_NODES = np.exp(np.pi / 2 * np.sinh(_U))
_WEIGHTS = _NODES * np.pi / 2 * np.cosh(_U) * _SPACING
# The law's rounding is measured over six short intervals, each with a Gauss–Legendre rule.
_ENDS, _GAUSS = -np.arange(7) / 4, np.polynomial.legendre.leggauss(4)
_INWARD, _INWARD_WEIGHTS = _ENDS[1:, None] + (_GAUSS[0] + 1) / 8, np.tile(_GAUSS[1] / 8, 6)
# Its error at x may be this many times what is measured.
_CLEAR = 8
# The logarithm of a relative density that even the largest weight leaves at nothing.
_NEGLIGIBLE = -85
# A probability of fewer roundings than this is wrong by over 3%.
_FEWEST_ROUNDINGS = 33


def is_small(own: Array) -> Array:
    """Whether a difference from 1 would have lost 40% of its digits."""
    return own < float(np.finfo(own.dtype).eps) ** 0.4


@no_float_warnings
def mended(
    own: Array, tail: Function, log_density: Function, x: Array, length: Array, room: Array
) -> Array:
    """The probability beyond x. It is zero if neither the law nor the integral can be trusted.

    Args:
        own: The law's value for it.
        tail: The function that gave that. Like `log_density`, it takes a new leading axis.
        length: About how far the density takes to fall by a factor e, signed towards the tail.
        room: The distance to the end of the support.
    """
    xp, eps = namespace(x), float(np.finfo(x.dtype).eps)

    def points(distances: Array) -> Array:
        return x[None] + length[None] * distances

    def column(array: np.ndarray) -> Any:
        return array.astype(x.dtype).reshape(-1, *[1] * x.ndim)

    squeeze = 1 / (1 + column(_NODES) * abs(length / room)[None])
    nodes = xp.concatenate([points(column(_NODES) * squeeze), points(column(_INWARD))])
    logs = stop_gradient(log_density(xp.concatenate([x[None], nodes])))
    # Masses are in units of pdf(x)·length, so that none underflows.
    log_at_x, counts = logs[:1], xp.isfinite(logs[1:]) & (logs[1:] - logs[:1] > _NEGLIGIBLE)
    if xp is not np:  # Where the density is zero its logarithm has no derivative, so x stands in.
        logs = xp.concatenate([log_at_x, log_density(xp.where(counts, nodes, x[None]))])
    heights = xp.exp(xp.where(counts, logs[1:] - log_at_x, -xp.inf))
    unit = xp.exp(log_at_x[0] + xp.log(abs(length)))
    terms = heights[: len(_NODES)] * column(_WEIGHTS) * squeeze**2
    integral = unit * terms.sum(axis=0)
    # The two coarser rules differ by their error, and the last node shows what lies beyond it.
    error = abs(terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)) + terms[-1] / _SPACING
    has_converged = error < eps**0.4 * terms.sum(axis=0)

    # Inwards from x, the law's own differences should be the integrals between their points.
    last = nodes[len(_NODES) - 1 : len(_NODES)]
    tails = stop_gradient(tail(xp.concatenate([points(column(_ENDS)), last])))
    between = heights[len(_NODES) :] * column(_INWARD_WEIGHTS)
    between = unit[None] * between.reshape(len(_ENDS) - 1, -1, *x.shape).sum(axis=1)
    noise = xp.max(abs(xp.diff(tails[:-1], axis=0) - between), axis=0)
    # A difference from 1 or ½ leaves a multiple of their last bit.
    rounding = xp.where(tails[0] * (8 / eps) % 1 == 0, eps, 0).astype(x.dtype)
    # What the law still has at the last node is no mass, but a bias, as from a truncated series.
    miss = xp.fmin(abs(tails[0] - integral), abs(tails[0] - tails[-1] - integral))
    is_verified = has_converged & (miss <= _CLEAR * (noise + rounding))
    return xp.where(is_verified, integral, xp.where(own < _FEWEST_ROUNDINGS * rounding, 0, own))


def decay_length(log_density: Function, x: np.ndarray, side: int) -> np.ndarray:
    """`length` for a density without a derivative, by bisection on its exponent."""
    low, high = np.full(x.shape, -1024), np.full(x.shape, 1024)
    level = log_density(x) - 1
    while np.any(high - low > 1):
        middle = (low + high) // 2
        is_near = log_density(x + side * 2.0**middle) > level
        low, high = np.where(is_near, middle, low), np.where(is_near, high, middle)
    return side * 2.0**low
