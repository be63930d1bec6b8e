"""What the metric costs, and how accurate it is in float32: `python -m benchmarks.dependence`."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from lpjax import dependence
from lpjax.dependence import Model

Case = tuple[str, Callable[[], Model], np.ndarray]


def autoregressive(rho: float, d: int) -> np.ndarray:
    return rho ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))


def share(j: Any, x_j: jax.Array, z: jax.Array) -> jax.Array:
    return (1 - x_j) * z


def share_inverse(j: Any, x: jax.Array) -> jax.Array:
    return jnp.delete(x, j, assume_unique_indices=True) / (1 - x[j])


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for d, rho in [(1000, 0.5), (2000, 0.5), (1000, 0.99)]:
        build = functools.partial(dependence.gaussian, autoregressive(rho, d))
        yield f"gaussian, ρ = {rho}", build, rng.normal(size=d)

    corr, x = autoregressive(0.5, 1000), rng.normal(size=1000)
    yield "student_t", lambda: dependence.student_t(5, 0, corr), x
    yield "gaussian_copula", lambda: dependence.gaussian_copula(corr, stats.logistic), x

    d = 100_000
    yield "dirichlet", dependence.dirichlet, rng.dirichlet(np.full(d, 5.0))
    yield "clayton", lambda: dependence.clayton(2.0), rng.uniform(0.1, 0.9, d)
    rows, block = np.arange(d).reshape(-1, 10), dependence.gaussian(autoregressive(0.5, 10))
    yield "blocks of 10, one model", lambda: dependence.blocks((rows, block)), rng.normal(size=d)
    covs = [autoregressive(rho, 10) for rho in rng.uniform(-0.8, 0.8, len(rows))]
    yield (
        "blocks of 10, all different",
        lambda: dependence.blocks(map(dependence.gaussian, covs)),
        rng.normal(size=d),
    )

    for d in (10, 100):
        x = rng.dirichlet(np.full(d, 5.0)) / 2
        yield "r with inverse", lambda: dependence.from_function(share, inverse=share_inverse), x
        yield "r, solving for z", lambda: dependence.from_function(share, domain=(0, 1)), x


def timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    return result, 1e3 * (time.perf_counter() - start)


def cost(name: str, build: Callable[[], Model], point: np.ndarray) -> str:
    x = jnp.asarray(point)
    model, build_ms = timed(build)
    solve, compile_ms = timed(lambda: jax.jit(model.solve).lower(x, x).compile())
    if not np.isfinite(solve(x, x)).all():
        raise RuntimeError(f"{name} failed")
    call_ms = np.median([timed(solve, x, x)[1] for _ in range(9)])
    megabytes = solve.memory_analysis().temp_size_in_bytes / 1e6
    return (
        f"| {name} | {x.size:,} | {build_ms:.1f} | {compile_ms:.0f} | {call_ms:.2f} "
        f"| {megabytes:.2f} |"
    )


def accuracy(name: str, corr: np.ndarray, std: np.ndarray, g: np.ndarray) -> str:
    cov = corr * np.outer(std, std)
    expected = std * np.linalg.solve(corr, np.linalg.solve(corr, std * g) / std**2)
    answers = [
        dependence.gaussian(cov).solve(g, g),
        dependence.gaussian(cov.astype(np.float32)).solve(g, g),
        jax.jit(lambda cov: dependence.gaussian(cov).solve(g, g))(cov),
    ]
    errors = [np.linalg.norm(np.asarray(a) - expected) / np.linalg.norm(expected) for a in answers]
    return f"| {name} | " + " | ".join(f"{error:.0e}" for error in errors) + " |"


def main() -> None:
    print("| model | d | build, ms | compile, ms | solve, ms | temporary memory, MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for case in cases():
        print(cost(*case), flush=True)

    d = 100
    ones, g = np.ones(d), np.random.default_rng(0).normal(size=d)
    equal = 0.99 + 0.01 * np.eye(d)
    print("\n| relative error in float32, d = 100 | float64 cov | float32 cov | traced cov |")
    print("|---|--:|--:|--:|")
    print(accuracy("correlation 0.99 between neighbours", autoregressive(0.99, d), ones, g))
    print(accuracy("all correlations 0.99", equal, ones, g))
    print(accuracy("all correlations 0.99, g = (1, …, 1)", equal, ones, ones))
    print(accuracy("deviations 1e-3 to 1e3", autoregressive(0.5, d), np.logspace(-3, 3, d), g))


if __name__ == "__main__":
    main()
