"""The gradient of a mean at 256 replications, beside fixed steps at the same cost."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lpjax
from benchmarks.common import table
from benchmarks.simulators import DEVELOPED, HELD_OUT, Array, Simulator

REPLICATIONS, SEEDS = 256, 100
# In units of |x|, or of 1 at zero.
STEPS = np.geomspace(1e-5, 1e3, 41)


def over_seeds(estimate: Callable[..., Any]) -> Callable[..., Any]:
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return jax.jit(lambda *args: jax.lax.map(lambda key: estimate(key, *args), keys))


def bumps(simulator: Simulator, x: Array) -> Callable[[Array], Array]:
    """Central differences with shared keys, for given steps. At a bound they are shifted inward."""

    def slope(key: Array, axis: Array, h: Array) -> Array:
        low = x - h * axis if simulator.low is None else jnp.maximum(x - h * axis, simulator.low)
        ends = jnp.stack([low, low + 2 * h * axis])
        each = jax.vmap(jax.vmap(simulator.f, (0, None)), (None, 0))
        values = each(ends, jax.random.split(key, REPLICATIONS))
        return jnp.mean(values[:, 1] - values[:, 0]) / (2 * h)

    return over_seeds(lambda key, h: jax.vmap(slope, (None, 0, 0))(key, jnp.eye(len(x)), h))


def perturbed(simulator: Simulator, x: Array, units: Array) -> Array:
    """optax's smoothing, by a tenth of each input's size. It has no way to share keys in pairs."""

    def gradient(key: Array) -> Array:
        def once(key: Array) -> Array:
            own, noise = jax.random.split(key)

            def scaled(u: Array) -> Array:
                point = x + u * units
                return simulator.f(
                    point if simulator.low is None else point.clip(simulator.low), own
                )

            smoothed = optax.perturbations.make_perturbed_fun(
                scaled, 1, 0.1, optax.perturbations.Normal()
            )
            return jax.grad(smoothed, argnums=1)(noise, 0 * x) / units

        return jax.vmap(once)(jax.random.split(key, REPLICATIONS * len(x))).mean(axis=0)

    return over_seeds(gradient)()


def measured(simulator: Simulator) -> np.ndarray:
    """For each input: the error of the best step, three others over it, coverage, and the cost."""
    x = jnp.array(simulator.x, float)
    exact, units = jax.grad(simulator.mean)(x), jnp.where(x == 0, 1, abs(x))

    def error(found: Array) -> np.ndarray:
        return np.nan_to_num(np.sqrt(np.mean((found / exact - 1) ** 2, axis=0)), nan=np.inf)

    bump = bumps(simulator, x)
    steps = STEPS if 0 in simulator.x else STEPS[(STEPS > 1e-4) & (STEPS < 1.1)]
    best = np.min([error(bump(step * units)) for step in steps], axis=0)
    bounds = None if simulator.low is None else (simulator.low, None)
    estimator = lpjax.lp_estimate(simulator.f, replications=REPLICATIONS, bounds=bounds)
    ours = over_seeds(lambda key: estimator(x, key=key))()
    others = ours.grad, bump(0.01 * units), perturbed(simulator, x, units)
    covered = np.mean(abs(ours.grad - exact) <= 2 * ours.error, axis=0)
    cost = np.mean(ours.evaluations) / (2 * REPLICATIONS * len(x)) + 0 * best
    return np.stack([best, *(error(found) / best for found in others), covered, cost], axis=1)


def rows(simulators: dict[str, Simulator]) -> Iterator[list[Any]]:
    found = []
    for name, simulator in simulators.items():
        for number, row in enumerate(measured(simulator).tolist()):
            found.append(row)
            yield [name * (number == 0), number, *row[:4], f"{row[4]:.0%}", row[5]]
    ratios, (covered, cost) = np.array(found)[:, 1:4], np.array(found)[:, 4:].T
    means = np.exp(np.log(ratios).mean(axis=0)).tolist()
    yield ["**geometric mean**", "", "", *means, f"{covered.mean():.0%}", float(cost.mean())]
    yield [
        "**worst**",
        "",
        "",
        *ratios.max(axis=0).tolist(),
        f"{covered.min():.0%}",
        float(cost.max()),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = [
        "simulator",
        "input",
        "best step's error",
        "lpjax",
        "1% bump",
        "optax",
        "within two bars",
        "cost ÷ 2n",
    ]
    table("Simulators that the method was developed on", header, rows(DEVELOPED))
    if "--developed" not in sys.argv:
        table("Simulators that were held out", header, rows(HELD_OUT))
