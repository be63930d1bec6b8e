"""A seeded slice of the benchmark on generated functions."""

import functools

import numpy as np
import pytest
from scipy import stats

from benchmarks import awkward, generated

pytestmark = pytest.mark.lenient


@pytest.mark.parametrize("single", [False, True], ids=["float64 blackbox", "float32 under jit"])
def test_answers_are_right_or_say_that_they_are_not(single):
    on_host = functools.partial(generated.on_host, generated.default, float)
    # Two sizes, with one row on the long line and with two, since each is compiled anew.
    seeds = [seed for seed in range(5000, 5035) if awkward.SIZES[seed % 5] in (2, 5)]
    kinds = [kind for kind in awkward.kinds(single=single) if kind != awkward.SATURATION]
    method = generated.compiled if single else on_host
    found = np.concatenate([generated.outcomes(method, k, seeds, single=single) for k in kinds])
    right, silent, warned, two_slopes = generated.shares(found)

    def allowed(rate):
        return stats.binom.ppf(0.99, len(found), rate) / len(found)

    assert silent <= allowed(0.01) and warned - two_slopes <= allowed(0.05)
    assert 1 - right <= allowed(0.07)


@pytest.mark.parametrize("kind", ["smooth", "pole nearby", "saturation", "near a minimum"])
def test_the_exact_gradient_is_that_of_the_function(kind):
    for seed in range(5):
        case = awkward.drawn(kind, seed)
        h = 1e-5 * min(case.width, case.pole_distance)
        case.terms = (
            [{name: 0 * a for name, a in term.items()} for term in case.terms]
            if h < 1e-5
            else case.terms
        )
        case.origin, rng = 0 * case.origin, np.random.default_rng(0)
        slopes = [(case(v, rng) - case(-v, rng)) / (2 * h) for v in h * np.eye(len(case.z))]
        np.testing.assert_allclose(slopes, case.gradient(), rtol=1e-4, atol=1e-8)
