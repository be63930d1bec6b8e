"""Hessians on the CUTEst problems of `cutest` with d ≤ 12, against `jax.hessian` in float64."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numdifftools
import numpy as np
import scipy.differentiate
from statsmodels.tools.numdiff import approx_hess

import lpjax
from benchmarks import cutest
from benchmarks.common import relative_error, table

LARGEST = 12

METHODS: dict[str, Callable[..., Any]] = {
    "lp_hessian": lambda f, x: lpjax.lp_hessian(cutest.opaque(f, x))(x),
    "statsmodels": lambda f, x: approx_hess(x, f),
    "numdifftools": lambda f, x: numdifftools.Hessian(f)(x),
    "scipy.differentiate": lambda f, x: (
        scipy.differentiate.hessian(lambda xs: np.apply_along_axis(f, 0, xs), x).ddf
    ),
}


def attempt(
    method: Callable[..., Any], case: cutest.Problem, exact: np.ndarray
) -> tuple[float, int]:
    calls = 0

    def counted(x: np.ndarray) -> Any:
        nonlocal calls
        value = np.asarray(case.f(np.asarray(x, case.x.dtype)))
        calls += 1
        return value

    return np.nan_to_num(relative_error(method(counted, case.x), exact), nan=np.inf), calls


def rows(cases: list[cutest.Problem]) -> Iterator[list[Any]]:
    hessians = [jax.jit(jax.jacfwd(case.exact)) for case in cases]
    versions = {
        "float64": (lambda case: case, 1e-6),
        "float32": (cutest.in_float32, 1e-2),
        "noise": (cutest.with_noise, 1e-2),
    }
    for version, (change, tolerance) in versions.items():
        changed = list(map(change, cases))
        exact = [
            np.asarray(h(case.x.astype(float))) for h, case in zip(hessians, changed, strict=True)
        ]
        for name, method in METHODS.items():
            errors, calls = np.transpose(
                [attempt(method, *pair) for pair in zip(changed, exact, strict=True)]
            )
            yield [
                f"{version}, {tolerance:g}",
                name,
                f"{np.mean(errors <= tolerance):.1%}",
                f"{np.median(errors):.1e}",
                float(calls.mean()),
            ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import sif2jax  # Slow, and turns x64 on.

    small = (p for p in sif2jax.unconstrained_minimisation_problems if np.size(p.y0) <= LARGEST)
    cases = list(cutest.problems(small))
    header = ["version, tolerance", "method", "within", "median error", "mean evaluations"]
    table(f"Hessians, {len(cases)} problems", header, rows(cases))
