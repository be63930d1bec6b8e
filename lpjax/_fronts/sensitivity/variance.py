"""Whether the gradients account for the variance of f. They cannot see a jump.

Each test is an inequality that every f without jumps obeys. It is given as terms for each point
and output, whose mean is the variance that the inequality leaves unexplained.
"""

from collections.abc import Callable

import numpy as np
import scipy

from lpjax._fronts.sensitivity.law import Copula
from lpjax._fronts.sensitivity.measures import Sample, Terms, mean_and_error
from lpjax._fronts.sensitivity.misfit import FALSE_ALARMS

# Less than this share of the variance changes no conclusion, and may be the gradients' own error.
NEGLIGIBLE = 0.01


def shortfall(
    sample: Sample, found: Terms, varies: np.ndarray, noise: Callable[[], np.ndarray]
) -> np.ndarray:
    """For each output, the share of its variance that is unexplained; 0 within sampling error.

    It tests the outputs that `varies` marks. `noise` costs an evaluation at each point, so it is
    called only if there is such a share.
    """
    copula = sample.copula
    whole = _poincare(sample, copula) if copula and copula.covers.all() else _lipschitz(sample)
    # No input can explain more by itself than its full bound allows.
    parts = [] if found.full_bound is None else [found.main_effect - found.full_bound]
    parts += [] if copula is None else [_gaps(sample, copula)]
    variance = np.mean(sample.centred**2, axis=0)

    def beyond_error(whole: np.ndarray) -> np.ndarray:
        excess = np.concatenate([whole, *parts], axis=-1)
        (mean, error), n = mean_and_error(excess), len(excess)
        counts = (mean > NEGLIGIBLE * variance[:, None]) & varies[:, None]
        if counts.any():  # Otherwise SciPy need not be loaded.
            # Terms that happen to be alike say no more than that one in n may differ.
            error = np.maximum(error, abs(mean) / n)
            counts &= mean > -scipy.special.stdtrit(n - 1, FALSE_ALARMS / mean.size) * error
        return np.divide(mean, variance[:, None], np.zeros_like(mean), where=counts).max(axis=1)

    shares = beyond_error(whole)
    # Noise is one more input, whose share of the variance is not for these gradients to explain.
    return beyond_error(whole - noise()[..., None]) if shares.any() else shares


def _poincare(sample: Sample, copula: Copula) -> np.ndarray:
    """Var f ≤ E[gᵀ R g], for the gradient g by the normal scores.

    It holds as well for f minus its linear part, where a small jump has less to hide behind.
    """
    scores, scales, correlation, _ = copula
    g = scales[:, None, None] * sample.grads
    mean = g.mean(axis=(0, 1))
    rest = sample.centred - (scores - scores.mean(axis=0)) @ mean.T
    pairs = (sample.centred, g), (rest, g - mean)
    return np.stack(
        [f**2 - np.sum(g[:, 0] @ correlation * g[:, -1], axis=-1) for f, g in pairs], -1
    )


def _gaps(sample: Sample, copula: Copula) -> np.ndarray:
    """Across a gap in its law, an input jumps as a function of its score, and takes f with it.

    Between neighbours, it moves by at most the larger ∂x/∂y times their distance in y, unless that
    slope peaks between them; twice that allows for a peak. With a share p of the points below it, a
    jump J has the variance p(1 − p) J².
    """
    order = sample.table.argsort(axis=0)
    x, y, scales = (np.take_along_axis(a, order, 0) for a in (sample.table, *copula[:2]))
    jumps = np.diff(x, axis=0) - 2 * np.maximum(scales[1:], scales[:-1]) * abs(np.diff(y, axis=0))
    p = np.arange(1, len(x))[:, None] / len(x)
    variances = np.max(p * (1 - p) * np.fmax(jumps, 0) ** 2, axis=0)
    return variances * sample.grads[:, 0] * sample.grads[:, -1]


def _lipschitz(sample: Sample) -> np.ndarray:
    """Under any law, sd f ≤ Σⱼ max|∂ⱼf| sd xⱼ. It is applied to f minus its linear part."""
    mean, moves = sample.grads.mean(axis=(0, 1)), sample.table - sample.table.mean(axis=0)
    rest = sample.centred - moves @ mean.T
    bound = np.max(abs(sample.grads - mean), axis=(0, 1)) @ moves.std(axis=0)
    return (rest**2 - bound**2)[..., None]
