"""Whether the gradients account for the variance of f. They cannot see a jump.

Each test is an inequality that every f without jumps obeys. It is given as terms for each point
and output, whose mean is the variance that the inequality leaves unexplained.
"""

from collections.abc import Callable

import numpy as np
import scipy

from lpjax._sensitivity.goodness_of_fit import SIGNIFICANCE
from lpjax._sensitivity.measures import Sample, Terms, mean_and_error
from lpjax._sensitivity.model_values import Copula

# Less than this share of the variance changes no conclusion, and may be the gradients' own error.
NEGLIGIBLE = 0.01
# ∂x/∂y may peak between two neighbouring points. This empirical factor allows for that.
_PEAK_FACTOR = 2


def unexplained_shares(
    sample: Sample, found: Terms, varies: np.ndarray, noise: Callable[[], np.ndarray]
) -> np.ndarray:
    """For each output, the share of its variance that is unexplained; 0 within sampling error.

    It tests the outputs that `varies` marks. `noise` costs an evaluation at each point, so it is
    called only if there is such a share.
    """
    copula = sample.copula
    overall = _poincare(sample, copula) if copula and copula.covers.all() else _lipschitz(sample)
    # No input can explain more by itself than its full bound allows.
    parts = [] if found.full_bound is None else [found.main_effect - found.full_bound]
    parts += [] if copula is None else [_gaps(sample, copula)]
    variance = np.mean(sample.centred**2, axis=0)

    def significant_shares(overall: np.ndarray) -> np.ndarray:
        excess = np.concatenate([overall, *parts], axis=-1)
        mean, error = mean_and_error(excess)
        n = len(excess)
        is_significant = (mean > NEGLIGIBLE * variance[:, None]) & varies[:, None]
        if is_significant.any():  # Otherwise SciPy need not be loaded.
            # Even if all n terms are alike, one in n of those not drawn may differ.
            error = np.maximum(error, abs(mean) / n)
            critical = -scipy.special.stdtrit(n - 1, SIGNIFICANCE / mean.size)
            is_significant &= mean > critical * error
        shares = np.divide(mean, variance[:, None], np.zeros_like(mean), where=is_significant)
        return shares.max(axis=1)

    shares = significant_shares(overall)
    # Noise is one more input, whose share of the variance is not for these gradients to explain.
    return significant_shares(overall - noise()[..., None]) if shares.any() else shares


def _poincare(sample: Sample, copula: Copula) -> np.ndarray:
    """Var f ≤ E[gᵀ R g], for the gradient g with respect to the normal scores.

    It holds as well for f minus its linear part, whose smaller bound can show a smaller jump.
    """
    scores, scales, correlation, _ = copula
    g = scales[:, None, None] * sample.grads
    mean = g.mean(axis=(0, 1))
    rest = sample.centred - (scores - scores.mean(axis=0)) @ mean.T

    def excess(f: np.ndarray, g: np.ndarray) -> np.ndarray:
        return f**2 - np.sum(g[:, 0] @ correlation * g[:, -1], axis=-1)

    return np.stack([excess(sample.centred, g), excess(rest, g - mean)], axis=-1)


def _gaps(sample: Sample, copula: Copula) -> np.ndarray:
    """Across a gap in its law, an input jumps as a function of its score, and takes f with it.

    Without a gap, x moves between neighbours by at most the larger ∂x/∂y times their distance in y.
    With a share p of the points below it, a jump of size s has the variance p(1 − p) s².
    """
    order = sample.table.argsort(axis=0)
    x, y, scales = (np.take_along_axis(a, order, 0) for a in (sample.table, *copula[:2]))
    steepest = _PEAK_FACTOR * np.maximum(scales[1:], scales[:-1])
    jumps = np.diff(x, axis=0) - steepest * abs(np.diff(y, axis=0))
    p = np.arange(1, len(x))[:, None] / len(x)
    variances = np.max(p * (1 - p) * np.fmax(jumps, 0) ** 2, axis=0)
    return variances * sample.grads[:, 0] * sample.grads[:, -1]


def _lipschitz(sample: Sample) -> np.ndarray:
    """Under any law, sd f ≤ Σⱼ max|∂ⱼf| sd xⱼ. It is applied to f minus its linear part."""
    mean = sample.grads.mean(axis=(0, 1))
    moves = sample.table - sample.table.mean(axis=0)
    rest = sample.centred - moves @ mean.T
    bound = np.max(abs(sample.grads - mean), axis=(0, 1)) @ moves.std(axis=0)
    return (rest**2 - bound**2)[..., None]
