"""Training on an error rate beside peers, and what `reuse=True` saves."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES

import lpjax
from benchmarks.common import random_point, table
from benchmarks.digits_task import error_rate, initial_params, splits

EVALUATIONS = 128
CHECKPOINTS = (25, 50, 100, 200, 400)
GRID = list(itertools.product((0.03, 0.1, 0.3, 1.0), (0.01, 0.03, 0.1)))  # Step, learning rate.
TUNING_SEEDS, TEST_SEEDS = range(2), range(2, 10)

# A method returns its first state, and a step: (state, key) → (state, params).
Method = Callable[..., tuple[Any, Callable[..., Any]]]


def with_adam(gradient: Callable[..., Any], rate: Any) -> tuple[Any, Callable[..., Any]]:
    adam = optax.adam(rate)

    def step(state: Any, key: jax.Array) -> Any:
        updates, moments = adam.update(gradient(state[0], key), state[1])
        params = optax.apply_updates(state[0], updates)
        return (params, moments), params

    return (initial_params(), adam.init(initial_params())), step


def lpjax_method(loss: Callable[..., Any], h: Any, rate: Any) -> Any:
    grad = lpjax.lp_grad(loss, N=EVALUATIONS // 2, h=h)
    return with_adam(lambda params, key: grad(params, key=key), rate)


def optax_method(loss: Callable[..., Any], h: Any, rate: Any) -> Any:
    noise = optax.perturbations.Normal()
    smoothed = optax.perturbations.make_perturbed_fun(loss, EVALUATIONS - 1, h, noise)
    return with_adam(lambda params, key: jax.grad(smoothed, argnums=1)(key, params), rate)


def evosax_method(loss: Callable[..., Any], h: Any, rate: Any) -> Any:
    start = initial_params()
    strategy = Open_ES(EVALUATIONS, start, optimizer=optax.adam(rate), std_schedule=lambda _: h)
    settings = strategy.default_params

    def step(state: Any, key: jax.Array) -> Any:
        population, state = strategy.ask(key, state, settings)
        state, _ = strategy.tell(key, population, jax.vmap(loss)(population), state, settings)
        return state, state.mean.reshape(start.shape)

    return strategy.init(jax.random.key(0), start, settings), step


@jax.jit(static_argnums=0)
def accuracies(method: Method, seed: int, h: float, rate: float, train: Any, test: Any) -> Any:
    state, step = method(functools.partial(error_rate, batch=train), h, rate)
    _, path = jax.lax.scan(step, state, jax.random.split(jax.random.key(seed), CHECKPOINTS[-1]))
    return 1 - jax.vmap(error_rate, (0, None))(path[np.array(CHECKPOINTS) - 1], test)


def digits() -> Iterator[list[Any]]:
    fit, validation, _ = splits(validation=True)
    train, _, test = splits(validation=False)
    methods = {"lpjax": lpjax_method, "evosax": evosax_method, "optax": optax_method}

    def row(name: str, method: Method, h: float, rate: float) -> list[Any]:
        accuracies(method, 0, h, rate, train, test).block_until_ready()
        start = time.perf_counter()
        runs = np.array([accuracies(method, seed, h, rate, train, test) for seed in TEST_SEEDS])
        seconds = (time.perf_counter() - start) / len(runs)
        cells = [f"{100 * c.mean():.1f} ± {100 * c.std(ddof=1):.1f}" for c in runs.T]
        reached = [n for n, mean in zip(CHECKPOINTS, runs.mean(0), strict=True) if mean >= 0.95]
        to_95 = seconds * reached[0] / CHECKPOINTS[-1] if reached else "not reached"
        return [name, f"{h}, {rate}", *cells, seconds, to_95]

    def tuned(method: Method) -> tuple[float, float]:
        def score(choice: tuple[float, float]) -> float:
            return sum(accuracies(method, s, *choice, fit, validation)[-1] for s in TUNING_SEEDS)

        return max(GRID, key=score)

    yield row("lpjax, untuned", lpjax_method, 0.1, 0.03)
    for name, method in methods.items():
        yield row(name, method, *tuned(method))


def steps_to_converge(reuse: bool, condition: float, noise: float, rates: np.ndarray) -> float:
    """The median SGD steps to cut a quadratic by 1e3, at the best rate; d = 100, N = 5."""
    curvature, limit = jnp.geomspace(1 / condition, 1, 100), 20_000

    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        return curvature @ x**2 / 2 + noise * jax.random.normal(key, x.shape) @ x

    def run(rate: jax.Array, seed: jax.Array) -> jax.Array:
        tx = optax.chain(
            lpjax.lp_transform(loss, key=seed, N=5, h=0.1, reuse=reuse), optax.sgd(rate)
        )

        def step(carry: Any, _: None) -> Any:
            updates, state = tx.update(None, carry[1], carry[0])
            return (carry[0] + updates, state), curvature @ carry[0] ** 2

        x = random_point(100)
        path = jax.lax.scan(step, (x, tx.init(x)), length=limit)[1]
        return jnp.min(jnp.where(path < 1e-3 * path[0], jnp.arange(limit), jnp.inf))

    steps = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(rates, jnp.arange(3))
    return float(np.min(np.median(steps, axis=1)))


def reuse() -> Iterator[list[Any]]:
    free, capped = np.geomspace(1e-3, 1, 19), np.array([0.005])
    for name, *case in [
        ("condition 1, best rate", 1, 0.0, free),
        ("condition 100, best rate", 100, 0.0, free),
        ("condition 1, gradient noise 0.1, best rate", 1, 0.1, free),
        ("condition 1, rate held at 0.005", 1, 0.0, capped),
    ]:
        yield [name, *(steps_to_converge(flag, *case) for flag in (False, True))]


def tracking() -> Iterator[list[Any]]:
    """The error in following a gradient that turns by a given angle each step."""
    first, second = jnp.eye(100)[:2]

    def error(reuse: bool, angle: jax.Array) -> jax.Array:
        tx = lpjax.lp_transform(lambda x, slope: slope @ x, key=0, N=5, h=1.0, reuse=reuse)

        def step(state: Any, t: jax.Array) -> Any:
            slope = jnp.cos(angle * t) * first + jnp.sin(angle * t) * second
            estimate, state = tx.update(None, state, 0 * slope, slope=slope)
            return state, jnp.sum((estimate - slope) ** 2)

        return jax.lax.scan(step, tx.init(first), jnp.arange(4000.0))[1][400:].mean()

    for angle in 0.001, 0.01, 0.03, 0.1, 1.0:
        yield [angle, *(float(error(flag, angle)) for flag in (False, True))]


if __name__ == "__main__":
    table(
        "Following a turning gradient, d = 100, N = 5: relative MSE",
        ["radians a step", "plain", "reuse"],
        tracking(),
    )
    table(
        "SGD steps to cut a quadratic by 1e3, d = 100, N = 5", ["case", "plain", "reuse"], reuse()
    )
    budgets = [f"{n * EVALUATIONS:,}" for n in CHECKPOINTS]
    table(
        "Digits: held-out accuracy in % by evaluations, mean ± deviation over 8 seeds",
        ["method", "step, rate", *budgets, "s for all", "s to 95%"],
        digits(),
    )
