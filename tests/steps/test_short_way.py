"""The short way through a first round changes no result and no cost."""

import itertools
import warnings
import zlib

import numpy as np
import pytest

from benchmarks import awkward
from lpjax import blackbox, lp_jacobian
from lpjax._steps import short_way


@pytest.mark.parametrize("outputs", [1, 3])
def test_it_passes_only_what_the_full_check_passes(outputs, monkeypatch):
    verdicts, passes = [], short_way._passes
    monkeypatch.setattr(
        short_way, "_passes", lambda *a: verdicts.append(passes(*a)) or verdicts[-1]
    )

    def run(case):
        def fn(x):
            calls.append(None)
            with np.errstate(all="ignore"):
                value = case(x, np.random.default_rng(zlib.crc32(x)))
                return np.array([value, np.sin(x[0]), 1.0][:outputs])

        calls = []
        with warnings.catch_warnings(action="ignore"):
            return lp_jacobian(blackbox(fn))(case.origin), len(calls)

    for kind, seed in itertools.product(
        awkward.kinds(single=False), range(7000 + outputs, 7002 + outputs)
    ):
        found, cost = run(awkward.drawn(kind, seed))
        with monkeypatch.context() as patch:
            patch.setattr(short_way, "_LARGEST_D", 0)
            expected, full_cost = run(awkward.drawn(kind, seed))
        assert cost == full_cost, kind
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-300, err_msg=kind)
    assert 0.05 < np.mean(verdicts) < 0.95
