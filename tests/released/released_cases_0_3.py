"""What releases from 0.3 on store besides. Run this file at a release, after the two earlier ones.

Cache identities cover code and state, so the functions here must not be edited.
"""

import hashlib
import itertools
import json
import os
import pickle
import warnings
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from released_cases import COV, X, wave
from released_points import FRONTS

import lpjax
from lpjax import dependence, directions

SCALE = "LPJAX_TEST_SCALE"


def scaled_from_outside(x):
    """Its identity does not cover the environment, so each scale gets a version in the cache."""
    return float(os.environ["LPJAX_TEST_SCALE"]) * np.sum(np.sin(x))


def normal_row(key, d, dtype):

    return jax.random.normal(key, (d,), dtype)


def sampled_gradient(kind):
    return lpjax.lp_grad(wave, N=2, h=0.1, directions=kind)(X, key=0)


FIRST_PASSES = [
    " ".join(case)
    for case in itertools.product(["grad", "jvp", "pattern"], "124", ["float32", "float64"])
]


def first_pass_digest(case):
    """Of the points of the default's first pass, which come before all others but x itself."""
    (front, L, dtype), digest, points = case.split(), hashlib.sha256(), []

    def fn(x):
        points.append(x.copy())
        return x if front == "pattern" else x.sum()

    for d, seed in itertools.product([1, 3, 7], range(8)):
        rng = np.random.default_rng(seed)
        x, v = np.ldexp(rng.integers(1, 999, (2, d)) / 7, rng.integers(-20, 6, (2, d)))
        x[: seed % 3 == 0] = 0
        gaps = np.ldexp(1 + abs(x), rng.integers([[-22], [-12]], 0, (2, d)))
        bounds = ((x - gaps[0]).astype(dtype), (x + gaps[1]).astype(dtype)) if seed % 2 else None
        x, v = x.astype(dtype), v.astype(dtype)
        points.clear()
        with warnings.catch_warnings(action="ignore"):
            FRONTS[front](lpjax.blackbox(fn), x, v, bounds=bounds, L=int(L))
        moved = [point for point in points if np.any(point != x)]
        digest.update(np.array(moved[: int(L) * (d if front == "grad" else 1)]).tobytes())
    return digest.hexdigest()[:16]


def record(folder):
    digests = {case: first_pass_digest(case) for case in FIRST_PASSES}
    (folder / "first_passes.json").write_text(json.dumps(digests, indent=1) + "\n")

    cache = {}
    for scale in "23":
        os.environ[SCALE] = scale
        lpjax.lp_grad(lpjax.blackbox(scaled_from_outside, cache=cache), h="fixed")(X)

    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(np.zeros(3), COV, 400)
    rows[:200, 0] += 12  # Two clusters, which get a mixture of laws.
    mixture, model = dependence.fit(rows), dependence.gaussian(COV, mean=0.0)
    rounded_term = lpjax.blackbox(lambda x: x @ x + round(3 * x[0] + 3e-4, 3))
    sampler = directions.from_sampler(normal_row)
    stored = {
        "versions": cache,
        "new_results": {
            "two slopes": lpjax.lp_estimate(rounded_term)(X),
            "check": lpjax.check_grads(wave, (X,), order=1),
            "not stationary": lpjax.lp_hessian_estimate(lpjax.blackbox(np.exp))(0.5),
            "outputs": lpjax.sensitivity(
                lambda x: x * X, model.sample(0, 50), model, groups={"ends": [0, 2]}
            ),
        },
        "mixture": (mixture, np.asarray(mixture.solve(X, X))),
        "sampler": (sampler, np.asarray(sampled_gradient(sampler))),
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    import released_cases_0_3  # Pickles and cache keys must name this module, not __main__.

    released_cases_0_3.record(Path(__file__).with_name(metadata.version("lpjax")))
