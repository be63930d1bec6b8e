"""Accuracy on sif2jax's CUTEst problems with d ≤ 100, at their starting points.

Every method sees f as an opaque Python function. The truth is `jax.grad` in float64.
Arguments select versions, as in `python -m benchmarks.cutest noise units`.
"""

import functools
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numdifftools
import numpy as np
import scipy.differentiate
import scipy.optimize

import lpjax
from benchmarks.common import relative_error, table

Function = Callable[[np.ndarray], Any]


class Problem(NamedTuple):
    name: str
    f: Function
    x: np.ndarray
    grad: np.ndarray
    exact: Function
    bounds: Any
    unit: Any = 1.0


class Outcome(NamedTuple):
    error: float
    reported: float
    evaluations: int
    warned: bool


def problems(collection: Any, *, bounded: bool = False) -> Iterator[Problem]:
    for problem in collection:
        if np.size(problem.y0) <= 100:
            f = jax.jit(functools.partial(lambda p, x: p.objective(x, p.args), problem))
            x, bounds = np.asarray(problem.y0, float), problem.bounds if bounded else None
            if bounds is not None:
                bounds = tuple(np.asarray(side, float) for side in bounds)
                x = np.clip(x, *bounds)
            exact = jax.jit(jax.grad(f))
            grad = np.asarray(exact(x)) * (1 if bounds is None else bounds[0] < bounds[1])
            if grad.any() and np.isfinite(grad).all():
                yield Problem(problem.name, f, x, grad, exact, bounds)


def in_float32(problem: Problem) -> Problem:
    """x and f(x) are rounded to float32; the arithmetic between them is the problem's own."""
    x = problem.x.astype(np.float32)
    grad = np.asarray(problem.exact(x.astype(float)))
    return problem._replace(f=lambda x: np.float32(problem.f(x.astype(float))), x=x, grad=grad)


def with_noise(problem: Problem) -> Problem:
    rng, level = np.random.default_rng(0), 1e-6 * max(abs(float(problem.f(problem.x))), 1)
    return problem._replace(f=lambda x: float(problem.f(x)) + level * rng.normal())


def in_random_units(problem: Problem) -> Problem:
    """Each variable is measured in a unit between 1e-6 and 1e6. The error is judged in the old."""
    unit = 10 ** np.random.default_rng(zlib.crc32(problem.name.encode())).uniform(
        -6, 6, problem.x.size
    )
    x = problem.x * unit
    grad = np.asarray(problem.exact(x / unit))
    return problem._replace(f=lambda x: problem.f(x / unit), x=x, grad=grad, unit=unit)


def opaque(f: Function, x: np.ndarray) -> Any:
    """A blackbox receives float64, so float32 goes by lp_grad's own point-by-point path."""
    return lpjax.blackbox(f, progress=False) if x.dtype == np.float64 else f


def lp_grad(f: Function, x: np.ndarray, **options: Any) -> tuple[Any, Any]:
    return lpjax.lp_grad(opaque(f, x), **options)(x), np.nan


def lp_estimate(f: Function, x: np.ndarray, **options: Any) -> tuple[Any, Any]:
    estimate = lpjax.lp_estimate(opaque(f, x), **options)(x)
    if estimate.status != "ok":
        warnings.warn(f"unreliable: {estimate.status}", stacklevel=1)
    return estimate.grad, estimate.error


def scipy_three_point(f: Function, x: np.ndarray) -> tuple[Any, Any]:
    """SciPy's `jac="3-point"`, by its public way in: an optimiser that takes no step."""
    options = {"maxiter": 0}
    return scipy.optimize.minimize(f, x, jac="3-point", method="BFGS", options=options).jac, np.nan


def scipy_differentiate(f: Function, x: np.ndarray) -> tuple[Any, Any]:
    result = scipy.differentiate.jacobian(lambda xs: np.apply_along_axis(f, 0, xs), x)
    return result.df, result.error


def numdifftools_gradient(f: Function, x: np.ndarray) -> tuple[Any, Any]:
    result = numdifftools.Gradient(f, full_output=True)(x)
    return result.estimate, result.error_estimate


OURS = {
    "lp_grad": lp_grad,
    "lp_grad, fixed": functools.partial(lp_grad, h="fixed"),
    "lp_grad, adaptive": functools.partial(lp_grad, h="adaptive"),
    "lp_estimate": lp_estimate,
}
PEERS = {
    "scipy approx_fprime": lambda f, x: (scipy.optimize.approx_fprime(x, f), np.nan),
    "scipy 3-point": scipy_three_point,
    "scipy.differentiate": scipy_differentiate,
    "numdifftools": numdifftools_gradient,
}


def attempt(method: Callable[..., Any], problem: Problem) -> Outcome:
    evaluations = 0

    def counted(x: np.ndarray) -> Any:
        nonlocal evaluations
        x = np.asarray(x, problem.x.dtype)
        assert problem.bounds is None or np.array_equal(x, np.clip(x, *problem.bounds))
        value = np.asarray(problem.f(x))
        evaluations += 1
        return value

    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        bounds = {"bounds": problem.bounds} if problem.bounds else {}
        grad, reported = (
            problem.unit * np.asarray(a, float) for a in method(counted, problem.x, **bounds)
        )
    error = np.nan_to_num(relative_error(grad, problem.grad), nan=np.inf)
    reported = np.linalg.norm(reported) / np.linalg.norm(problem.grad)
    return Outcome(
        error, reported, evaluations, any("unreliable" in str(w.message) for w in caught)
    )


def report(title: str, cases: list[Problem], tolerance: float, methods: dict[str, Any]) -> None:
    outcomes = {
        name: np.array([attempt(method, case) for case in cases]).T
        for name, method in methods.items()
    }
    sizes = np.array([case.x.size for case in cases])

    def rows() -> Iterator[list[Any]]:
        for name, (error, reported, count, warned) in outcomes.items():
            bars = [f"{np.mean(error <= 3 * reported):.1%}", float(np.nanmedian(reported / error))]
            yield [
                name,
                f"{np.mean(error <= tolerance):.1%}",
                f"{np.mean((error > 0.01) & (warned == 0)):.1%}",
                f"{np.mean((error <= tolerance) & (warned == 1)):.1%}",
                f"{np.median(error):.1e}",
                f"{count.sum() / sizes.sum():.2f} ({np.median(count / sizes):.1f})",
                *(["", ""] if np.isnan(reported).all() else bars),
            ]

    header = [
        "method",
        f"within {tolerance:g}",
        "over 1% wrong, no warning",
        "right, but warned",
        "median error",
        "evaluations ÷ d: overall (median)",
        "error ≤ 3 × reported",
        "reported ÷ error, median",
    ]
    table(f"{title}, {len(cases)} problems", header, rows())
    if "--misses" in sys.argv:
        for name, found in outcomes.items():
            each = zip(cases, *found, strict=True)
            print(
                name, [f"{c.name} {e:.0e}{'!' * int(w)}" for c, e, _, _, w in each if e > tolerance]
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    import sif2jax  # Slow, and turns x64 on.

    cases = list(problems(sif2jax.unconstrained_minimisation_problems))
    versions = {
        "float64": ("float64", lambda case: case, 1e-6),
        "float32": ("float32", in_float32, 1e-3),
        "noise": ("Noise of 1e-6 · max(1, \\|f\\|)", with_noise, 1e-2),
        "units": ("Random units, float64", in_random_units, 1e-6),
    }
    chosen = [name for name in sys.argv[1:] if name[0] != "-"] or [*versions, "bounds"]
    for title, change, tolerance in (versions[name] for name in chosen if name in versions):
        report(title, list(map(change, cases)), tolerance, OURS | PEERS)
    if "bounds" in chosen:
        bounded = list(problems(sif2jax.bounded_minimisation_problems, bounded=True))
        report("With bounds, float64", bounded, 1e-6, OURS)
