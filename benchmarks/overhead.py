"""What lpjax adds to a cheap host function, beside SciPy's 3-point rule."""

import time
import timeit
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize._numdiff import approx_derivative  # SciPy has no public name for the rule.

import lpjax
from benchmarks.common import table


def cheap(x: np.ndarray) -> float:
    return np.sum(np.sin(x))


def rows() -> Iterator[list[Any]]:
    for d in 5, 50, 500:
        x, grad = np.linspace(0.3, 1, d), lpjax.lp_grad(lpjax.blackbox(cheap, progress=False))
        start = time.perf_counter()
        grad(x)
        first = time.perf_counter() - start
        entries = (lambda: grad(x), lambda: approx_derivative(cheap, x, method="3-point"))  # noqa: B023
        laps = [[timeit.timeit(entry, number=5) / 5 for entry in entries] for _ in range(41)]
        ours, theirs = 1e3 * np.median(laps, axis=0)
        yield [d, first, ours, theirs, ours / theirs]


if __name__ == "__main__":
    table("A cheap blackbox", ["d", "first call, s", "lpjax, ms", "SciPy, ms", "÷ SciPy"], rows())
