"""The paper's computable quantities, and the exact error that its estimators have.

The paper is M. Lamboni, "Dimension-free estimators of gradients of functions with(out)
non-independent variables". Everything here is plain float64, for d up to 1e9 and p from 1 to
infinity. U is uniform on the unit ℓp sphere and R₀ is the paper's uniform radius.
"""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from lpjax._base import checks, lp_normal
from lpjax.directions._laws import Product, Radius, Signs, Spherical

__all__ = [
    "K1",
    "K2",
    "ball_moment",
    "bias_bound",
    "directions_needed",
    "exact_mse",
    "h_rule",
    "radius_moment",
    "recommended_p",
    "sigma_rule",
    "sphere_moment",
    "stated_mse_rate",
]

Approximation = Literal["p<<d", "d<<p"] | None
Law = Literal["orthogonal", "sphere", "ball", "independent", "signs"]


def recommended_p(d: int) -> int:
    """The paper's choice, the least integer above max(2, ln d). It does not lower the variance.

    Example:
        >>> from lpjax import theory
        >>> [theory.recommended_p(d) for d in (10, 100, 1000)]
        [3, 5, 7]
    """
    return math.floor(max(2, math.log(_count("d", d)))) + 1


def sphere_moment(d: int, p: float, *powers: float) -> float:
    """E[|U₁|^a |U₂|^b ⋯] for `powers` a, b, …

    Example:
        >>> from lpjax import theory
        >>> round(theory.sphere_moment(10, 2, 2), 12)
        0.1
    """
    d = _count("d", d)
    if len(powers) > d or not all(power >= 0 for power in powers):
        raise ValueError(f"`powers` must be at most d={d} non-negative numbers, got {powers}.")
    return lp_normal.sphere_moment(d, checks.exponent(p), *powers)


def ball_moment(d: int, p: float, *powers: float) -> float:
    """As `sphere_moment`, for a point uniform in the unit ball."""
    return sphere_moment(d, p, *powers) * lp_normal.ball_factor(d, sum(powers))


def radius_moment(
    d: int, p: float, q: float, sigma: float = 1.0, *, approximation: Approximation = None
) -> float:
    """E[R₀^q], for R₀ uniform on (0, ξ) with ξ such that E[(R₀ U₁)²] = σ². The paper's Lemma 1.

    `approximation` selects one of the paper's two limiting forms, `"p<<d"` or `"d<<p"`.
    """
    xi = _positive("sigma", sigma) * math.sqrt(3 / _moment(d, p, approximation, 2))
    return xi ** _positive("q", q) / (q + 1)


def K1(d: int, p: float, *, approximation: Approximation = None) -> float:
    """K₁ = E[U₁² ‖U‖₁], the constant of the bias bound for any radius."""
    return _moment(d, p, approximation, 3) + (d - 1) * _moment(d, p, approximation, 2, 1)


def K2(d: int, p: float, *, approximation: Approximation = None) -> float:
    """K₂ = K₁ E[R₀³]/σ³, the constant of the bias bound for the uniform radius. It grows like d."""
    third_moment = radius_moment(d, p, 3, approximation=approximation)
    return K1(d, p, approximation=approximation) * third_moment


def sigma_rule(d: int, p: float, *, metric: ArrayLike | None = None, norm: int = 2) -> float:
    """σ = 1/(K₂ ‖|G⁺| 1‖), which makes the bias bound M₂ h in every dimension.

    For independent inputs it shrinks like d^(−3/2), or like d^(−2) with `norm=1`.

    Args:
        d: The dimension.
        p: The exponent of the sphere.
        metric: G, as from a dependence model's `metric(x)`, best in float64. None is the identity.
        norm: 1 or 2, the norm in which the bias is measured.
    """
    return 1 / (K2(d, p) * _metric_factor(d, metric, norm))


def h_rule(N: int, gamma: float = 1.5) -> float:
    """h = N^(−γ/2) for 1 < γ < 2, with which the squared bias falls faster than the variance."""
    if not 1 < gamma < 2:
        raise ValueError(f"`gamma` must lie strictly between 1 and 2, got {gamma}. Pass e.g. 1.5.")
    return _count("N", N) ** (-gamma / 2)


def bias_bound(
    d: int,
    p: float,
    h: float,
    sigma: float,
    *,
    M2: float = 1.0,
    radius: Radius = "uniform",
    metric: ArrayLike | None = None,
    norm: int = 2,
) -> float:
    """M₂ h K₁ ‖|G⁺| 1‖ E[R³]/σ², which bounds the bias for L = 1 or 2. Corollaries 2 and 3.

    M₂ is such that |f(y) − f(x) − ∇f(x)·(y − x)| ≤ M₂ |y − x|². `metric` and `norm` are as for
    `sigma_rule`.
    """
    checks.one_of("radius", radius, "fixed", "uniform")
    constant = K2(d, p) if radius == "uniform" else K1(d, p) * sphere_moment(d, p, 2) ** -1.5
    step = _positive("h", h) * _positive("sigma", sigma)
    return _positive("M2", M2) * step * constant * _metric_factor(d, metric, norm)


def stated_mse_rate(d: int, N: int, p: float) -> float:
    """The shape of the paper's MSE bound, without constants. **For p > 2 it does not hold.**

    It is d/N for p ≤ 2, d^(2/p)/N up to p = d, and d^(2 − 2/p)/((d + 2)² N) beyond. The true
    error is `exact_mse`, which grows like d/N for every p.
    """
    d, N, p = _count("d", d), _count("N", N), checks.exponent(p)
    return d ** min(1, 2 / p) / N if p <= max(d, 2) else d ** (2 - 2 / p) / (d + 2) ** 2 / N


def exact_mse(
    d: int, N: int, law: Law = "orthogonal", *, p: float = 2, radius: Radius = "fixed"
) -> float:
    """E|estimate − ∇f|² / |∇f|², for linear f and L ≥ 2.

    For orthogonal directions, which `structured` and `coordinates` are, it is max(d/N − 1, 0).
    For N independent draws from a law it is (E[V₁² |V|²]/σ⁴ − 1)/N, at least (d − 1)/N.

    Example:
        >>> from lpjax import theory
        >>> theory.exact_mse(1000, 100), round(theory.exact_mse(1000, 100, "sphere", p=7), 2)
        (9.0, 9.99)
    """
    d, N = _count("d", d), _count("N", N)
    single = _single_direction_mse(d, law, p, radius)
    return max(d / N - 1, 0.0) if law == "orthogonal" else single / N


def directions_needed(
    d: int, error: float, law: Law = "orthogonal", *, p: float = 2, radius: Radius = "fixed"
) -> int:
    """The least N for which the relative root-mean-square error is at most `error`.

    Example:
        >>> from lpjax import theory
        >>> theory.directions_needed(1000, 0.5), theory.directions_needed(1000, 0.5, "signs")
        (800, 3996)
    """
    d, mse = _count("d", d), _positive("error", error) ** 2
    single = _single_direction_mse(d, law, p, radius)
    least = d / (1 + mse) if law == "orthogonal" else single / mse
    return max(math.ceil(least * (1 - 1e-12)), 1)  # Rounding must not push an exact case up by one.


def _single_direction_mse(d: int, law: Law, p: float, radius: Radius) -> float:
    checks.one_of("law", law, *get_args(Law))
    p = checks.exponent(p)
    if law in ("sphere", "ball"):
        return max(Spherical(p, radius, solid=law == "ball").fourth_moment(d) - 1, 0)
    checks.one_of("radius", radius, "fixed")
    return (Product(p) if law == "independent" else Signs()).fourth_moment(d) - 1


def _moment(d: int, p: float, approximation: Approximation, *powers: float) -> float:
    """`sphere_moment`, or one of the paper's two limiting forms of it."""
    checks.one_of("approximation", approximation, None, "p<<d", "d<<p")
    d, p = _count("d", d), checks.exponent(p)
    if approximation == "p<<d":
        if p == math.inf:
            raise ValueError("`approximation='p<<d'` needs a finite `p`. Pass `'d<<p'`.")
        normal = math.prod(lp_normal.normal_moment(p, power) for power in powers)
        return normal * (p / d) ** (sum(powers) / p)
    return lp_normal.sphere_moment(d, math.inf if approximation else p, *powers)


def _metric_factor(d: int, metric: ArrayLike | None, norm: int) -> float:
    """‖|G⁺| 1‖: the norm of the absolute row sums of the metric's pseudo-inverse."""
    checks.one_of("norm", norm, 1, 2)
    if metric is None:
        return d ** (1 / norm)
    G = np.asarray(metric)
    if G.shape != (d, d):
        raise ValueError(f"`metric` must have shape ({d}, {d}), got {G.shape}. Pass G = JᵀJ.")
    eps = np.finfo(np.float32 if G.dtype == np.float32 else np.float64).eps
    inverse = np.linalg.pinv(G.astype(float), rtol=float(d * eps))
    return float(np.linalg.norm(np.abs(inverse).sum(axis=1), norm))


def _count(name: str, value: float) -> int:
    """A positive integer, which may be written as 1e9."""
    whole = isinstance(value, float) and value.is_integer()
    return checks.positive_int(name, int(value) if whole else value)


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {value}.")
    return float(value)
