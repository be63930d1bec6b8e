"""The points that 0.2.0 evaluates with `h="fixed"` or a numeric h, which caches hold.

Run this file at that release to record their digests.
"""

import contextlib
import hashlib
import itertools
import json
import warnings
from pathlib import Path

import numpy as np

import lpjax

RECORD = Path(__file__).with_name("0.2.0") / "points.json"
FRONTS = {
    "grad": lambda f, x, v, **options: lpjax.lp_grad(f, **options)(x),
    "jvp": lambda f, x, v, **options: lpjax.lp_jvp(f, (x,), (v,), **options),
    "pattern": lambda f, x, v, **options: lpjax.lp_jacobian(f, pattern=np.eye(len(x)), **options)(
        x
    ),
    "hessian": lambda f, x, v, **options: lpjax.lp_hessian(f, **options)(x),
}
STEPS = {"fixed": {"h": "fixed"}, "sigma": {"h": "fixed", "sigma": 0.7}, "numeric": {"h": 1.3e-3}}
# A gradient with a numeric h has dense directions, whose last bits follow the compiler.
CASES = [
    " ".join(case)
    for case in itertools.product(FRONTS, STEPS, ["float32", "float64"])
    if case[:2] != ("grad", "numeric")
]


def digest(case):
    (front, step, dtype), points = case.split(), hashlib.sha256()

    def fn(x):
        points.update(x.tobytes())
        return x if front == "pattern" else x.sum()

    for d, seed in itertools.product([1, 3, 7], range(8)):
        rng = np.random.default_rng(seed)
        x, v = np.ldexp(rng.integers(-999, 999, (2, d)) / 7, rng.integers(-20, 6, (2, d)))
        x[: seed % 3 == 0] = 0
        gaps = np.ldexp(1 + abs(x), rng.integers(-22, 0, (2, d)))
        bounds = ((x - gaps[0]).astype(dtype), (x + gaps[1]).astype(dtype)) if seed % 2 else None
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            given = lpjax.blackbox(fn), x.astype(dtype), v.astype(dtype)
            FRONTS[front](*given, bounds=bounds, **STEPS[step])
    return points.hexdigest()[:16]


if __name__ == "__main__":
    RECORD.write_text(json.dumps({case: digest(case) for case in CASES}, indent=1) + "\n")
