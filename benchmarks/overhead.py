"""What lpjax adds to a cheap host function, beside SciPy's 3-point rule, and to an eager call."""

import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize._numdiff import approx_derivative  # SciPy has no public name for the rule.

import lpjax
from benchmarks.common import random_point, rosenbrock, table


def cheap(x: np.ndarray) -> float:
    return np.sum(np.sin(x))


def median_ms(*entries: Callable[[], Any]) -> np.ndarray:
    laps = [[timeit.timeit(entry, number=5) / 5 for entry in entries] for _ in range(41)]
    return 1e3 * np.median(laps, axis=0)


def blackbox_row(d: int) -> list[Any]:
    x, grad = np.linspace(0.3, 1, d), lpjax.lp_grad(lpjax.blackbox(cheap, progress=False))
    ours, theirs = median_ms(lambda: grad(x), lambda: approx_derivative(cheap, x, method="3-point"))
    return [d, ours, theirs, ours / theirs]


JAX_FUNCTIONS = {
    "Rosenbrock": rosenbrock,
    "Σ sin xᵢ": lambda x: jnp.sum(jnp.sin(x)),
    "Rosenbrock, itself jitted": jax.jit(rosenbrock),
}


def eager_row(name: str) -> list[Any]:
    f, x = JAX_FUNCTIONS[name], random_point(10)
    estimate, exact = lpjax.lp_grad(f), jax.grad(f)
    ours, theirs = median_ms(
        lambda: estimate(x).block_until_ready(), lambda: exact(x).block_until_ready()
    )
    return [name, ours, theirs, ours / theirs]


def borehole(x: np.ndarray) -> float:
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x
    log_ratio = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)


LOW = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
HIGH = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
POINTS = np.random.default_rng(0).uniform(LOW, HIGH, (2000, 8))
BOREHOLE_RUNS = (
    lambda: lpjax.sensitivity(lpjax.blackbox(borehole, progress=False), POINTS),
    lambda: [approx_derivative(borehole, x, method="3-point") for x in POINTS],
)


if __name__ == "__main__":
    header = ["d", "lpjax, ms", "SciPy, ms", "÷ SciPy"]
    table("A cheap blackbox", header, map(blackbox_row, (5, 50, 500)))
    header = ["f", "lpjax, ms", "jax.grad, ms", "÷ jax.grad"]
    table("An eager call, d = 10", header, map(eager_row, JAX_FUNCTIONS))
