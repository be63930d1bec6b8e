"""Moments of the ℓp laws, in forms that stay finite for huge d and at p = ∞.

G has density proportional to exp(−|g|^p). Its norm ‖G‖_p is independent of U = G/‖G‖_p, so a
moment of U is the matching moment of G over that of the norm.
"""

import math

import scipy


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
