"""A small tail probability from the density, where a law's own function has lost it to rounding.

Quadrature can miss a distant mode, or run past an end that the law does not declare. The law's own
value has neither fault, and is wrong only by its rounding. So the integral replaces it only if
that has converged, and if the two differ by no more than that rounding.
"""

import numpy as np

from lpjax._base.namespace import namespace, no_float_warnings, stop_gradient
from lpjax._base.types import Function
from lpjax.dependence._parameters import Parameter

# The exp-sinh rule for (0, ∞).
_SPACING = 1 / 16
_U = np.arange(-64, 65) * _SPACING
_NODES = np.exp(np.pi / 2 * np.sinh(_U))
_WEIGHTS = _NODES * np.pi / 2 * np.cosh(_U) * _SPACING
# The law's rounding is measured over six short intervals inwards from x, by Gauss–Legendre rules.
_ENDS = -np.arange(7) / 4
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_INWARD_NODES = _ENDS[1:, None] + (_GAUSS_NODES + 1) / 8
_INWARD_WEIGHTS = np.tile(_GAUSS_WEIGHTS / 8, 6)
# The law's error at x may be this many times what is measured. The factor is empirical.
_SAFETY_FACTOR = 8
# The logarithm of a relative density that adds nothing, even with the largest weight.
_NEGLIGIBLE = -85
# A probability of fewer roundings than this is wrong by over 3%.
_FEWEST_ROUNDINGS = 33


def _tolerance(dtype: np.dtype) -> float:
    """Of the integral, and the size of a small tail: 40% of the digits, an empirical share."""
    return float(np.finfo(dtype).eps) ** 0.4


def is_small(tail: Parameter) -> Parameter:
    """Whether this probability would have lost too many digits as a difference from 1."""
    return tail < _tolerance(tail.dtype)


@no_float_warnings
def refined_tail(
    direct: Parameter,
    tail: Function,
    log_density: Function,
    x: Parameter,
    length: Parameter,
    room: Parameter,
) -> Parameter:
    """The probability beyond x. It is zero if neither the law nor the integral can be trusted.

    Args:
        direct: The law's own value for it.
        tail: The function that gave that. Like `log_density`, it takes a new leading axis.
        length: About how far the density takes to fall by a factor e, signed towards the tail.
        room: The distance to the end of the support.
    """
    xp = namespace(x)

    def points(distances: Parameter) -> Parameter:
        return x[None] + length[None] * distances

    def column(array: np.ndarray) -> Parameter:
        return array.astype(x.dtype).reshape(-1, *[1] * x.ndim)

    # This change of variable maps (0, ∞) to the part of the support beyond x.
    shrink = 1 / (1 + column(_NODES) * abs(length / room)[None])
    nodes = xp.concatenate([points(column(_NODES) * shrink), points(column(_INWARD_NODES))])
    # Masses are in units of pdf(x)·length, so that none underflows.
    log_at_x, heights = _relative_densities(log_density, x, nodes)
    unit = xp.exp(log_at_x + xp.log(abs(length)))
    terms = heights[: len(_NODES)] * column(_WEIGHTS) * shrink**2
    integral = unit * terms.sum(axis=0)
    # The two coarser rules differ by their error, and the last node shows what lies beyond it.
    error = abs(terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)) + terms[-1] / _SPACING
    has_converged = error < _tolerance(x.dtype) * terms.sum(axis=0)

    # Inwards from x, the law's own differences should be the integrals between their points.
    last = nodes[len(_NODES) - 1 : len(_NODES)]
    tails = stop_gradient(tail(xp.concatenate([points(column(_ENDS)), last])))
    between = heights[len(_NODES) :] * column(_INWARD_WEIGHTS)
    between = unit[None] * between.reshape(len(_ENDS) - 1, -1, *x.shape).sum(axis=1)
    noise = xp.max(abs(xp.diff(tails[:-1], axis=0) - between), axis=0)
    # A difference from 1 or ½ leaves a multiple of their last bit.
    eps = float(np.finfo(x.dtype).eps)
    rounding = xp.where(tails[0] * (8 / eps) % 1 == 0, eps, 0).astype(x.dtype)
    # What the law still has at the last node is no mass, but a bias, as from a truncated series.
    discrepancy = xp.fmin(abs(tails[0] - integral), abs(tails[0] - tails[-1] - integral))
    is_verified = has_converged & (discrepancy <= _SAFETY_FACTOR * (noise + rounding))
    fallback = xp.where(direct < _FEWEST_ROUNDINGS * rounding, 0, direct)
    return xp.where(is_verified, integral, fallback)


def _relative_densities(
    log_density: Function, x: Parameter, nodes: Parameter
) -> tuple[Parameter, Parameter]:
    """log pdf(x), and pdf(nodes) / pdf(x)."""
    xp = namespace(x)
    logs = stop_gradient(log_density(xp.concatenate([x[None], nodes])))
    at_x, at_nodes = logs[:1], logs[1:]
    matters = xp.isfinite(at_nodes) & (at_nodes - at_x > _NEGLIGIBLE)
    if xp is not np:  # Where the density is zero its logarithm has no derivative, so x stands in.
        at_nodes = log_density(xp.where(matters, nodes, x[None]))
    return at_x[0], xp.exp(xp.where(matters, at_nodes - at_x, -xp.inf))


def decay_length(log_density: Function, x: np.ndarray, side: int) -> np.ndarray:
    """`length` for a density without a derivative, by bisection on its float64 exponent."""
    low, high = np.full(x.shape, -1024), np.full(x.shape, 1024)
    level = log_density(x) - 1
    while np.any(high - low > 1):
        middle = (low + high) // 2
        is_near = log_density(x + side * 2.0**middle) > level
        low, high = np.where(is_near, middle, low), np.where(is_near, high, middle)
    return side * 2.0**low
