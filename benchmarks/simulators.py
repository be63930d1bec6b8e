"""Random functions whose means have closed forms. Each is written for JAX, as `f(x, key)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jax.scipy import special
from jax.scipy.stats import norm

Array = jax.Array


class Simulator(NamedTuple):
    """`low` is a lower bound of x, if f has one."""

    f: Callable[[Array, Array], Array]
    mean: Callable[[Array], Array]
    x: tuple[float, ...]
    low: Any = None


def prices(x: Array, key: Array, paths: int) -> Array:
    return x[0] * jnp.exp(x[1] * random.normal(key, (paths,)) - x[1] ** 2 / 2)


def moneyness(x: Array, strike: float, sign: int) -> Array:
    return norm.cdf(jnp.log(x[0] / strike) / x[1] + sign * x[1] / 2)


def demand(key: Array, mean: Array) -> Array:
    return mean * random.exponential(key, (20,))


def generations(x: Array, key: Array) -> Array:
    """Each of 30 lives with chance x₀, and then has a Poisson number of births with mean x₁."""
    lives, births = random.split(key)
    alive = random.uniform(lives, (30,)) < x[0]
    arrivals = jnp.cumsum(random.exponential(births, (30, 25)), axis=1)
    return jnp.sum(alive[:, None] & (arrivals < x[1])).astype(float)


def own_noise(x: Array, key: Array) -> Array:
    """Noise that no two points share, as when each uses its random numbers in another order."""
    for word in jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32):
        key = random.fold_in(key, word)
    return random.normal(key)


def smooth(x: Array) -> Array:
    return jnp.sin(x[0]) * jnp.exp(x[1] / 2)


def peak(x: Array) -> Array:
    return jnp.exp(-(((x[0] - 310) / 8) ** 2))


def failures(x: Array) -> Array:
    return 1 - jnp.exp(-((x[0] * x[1]) ** 2))


# The pilot was developed on these.
DEVELOPED = {
    "call option": Simulator(
        lambda x, key: jnp.maximum(prices(x, key, 10) - 100, 0).mean(),
        lambda x: x[0] * moneyness(x, 100, 1) - 100 * moneyness(x, 100, -1),
        (105, 0.2),
    ),
    "asset or nothing": Simulator(
        lambda x, key: jnp.mean((s := prices(x, key, 2000)) * (s > 100)),
        lambda x: x[0] * moneyness(x, 100, 1),
        (105, 0.2),
    ),
    "digital option, one path": Simulator(
        lambda x, key: (prices(x, key, 1)[0] > 110).astype(float),
        lambda x: moneyness(x, 110, -1),
        (100, 0.25),
    ),
    "revenue, in cents": Simulator(
        lambda x, key: x[0] * jnp.sum(4e4 * random.exponential(key, (50,)) > x[0]).astype(float),
        lambda x: 50 * x[0] * jnp.exp(-x[0] / 4e4),
        (2.5e4,),
    ),
    "newsvendor": Simulator(
        lambda x, key: 5 * jnp.minimum(demand(key, x[1]), x[0]).mean() - 2 * x[0],
        lambda x: 5 * x[1] * (1 - jnp.exp(-x[0] / x[1])) - 2 * x[0],
        (60, 100),
    ),
    "births": Simulator(generations, lambda x: 30 * x[0] * x[1], (0.6, 2.5)),
    "noise that no key shares": Simulator(
        lambda x, key: smooth(x) + 0.1 * own_noise(x, key), smooth, (1, 0.7)
    ),
    "a narrow peak, in kelvin": Simulator(
        lambda x, key: jnp.mean(random.uniform(key, (100,)) < peak(x), dtype=float), peak, (305,)
    ),
    "an offset at zero, in metres": Simulator(
        lambda x, key: jnp.mean(3e-4 * random.normal(key, (40,)) < x[0] + 1e-4, dtype=float),
        lambda x: norm.cdf((x[0] + 1e-4) / 3e-4),
        (0,),
    ),
    "a stock at zero, in grams": Simulator(
        lambda x, key: jnp.mean(500 * random.normal(key, (40,)) < x[0] + 200, dtype=float),
        lambda x: norm.cdf((x[0] + 200) / 500),
        (0,),
    ),
}
# Their errors were first compared once it was finished.
HELD_OUT = {
    "wear, in seconds": Simulator(
        lambda x, key: jnp.mean(random.weibull_min(key, 1 / x[1], 2, (30,)) < x[0], dtype=float),
        failures,
        (3e7, 2e-8),
    ),
    "a tail of 2%": Simulator(
        lambda x, key: jnp.mean(x[0] + x[1] * random.normal(key, (25,)) > 7, dtype=float),
        lambda x: norm.sf((7 - x[0]) / x[1]),
        (3, 2),
    ),
    "a dose at its bound": Simulator(
        lambda x, key: jnp.mean(random.exponential(key, (60,)) < 0.3 + 2 * x[0], dtype=float),
        lambda x: 1 - jnp.exp(-0.3 - 2 * x[0]),
        (0,),
        low=0.0,
    ),
    "the longer of two tasks": Simulator(
        lambda x, key: jnp.max(random.exponential(key, (2,)) / x),
        lambda x: 1 / x[0] + 1 / x[1] - 1 / (x[0] + x[1]),
        (0.02, 0.05),
    ),
    "a vote of nine": Simulator(
        lambda x, key: (jnp.sum(random.uniform(key, (9,)) < x[0]) > 4).astype(float),
        lambda x: special.betainc(5.0, 5.0, x[0]),
        (0.45,),
    ),
    "rounded readings": Simulator(
        lambda x, key: jnp.floor(x[0] ** 2 * x[1] + random.uniform(key, (5,))).mean(),
        lambda x: x[0] ** 2 * x[1],
        (-1.5, 0.4),
    ),
}
