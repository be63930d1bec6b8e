"""How time, memory and compile time grow with d, N and the number of leaves."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

import lpjax
from benchmarks.common import Cost, race, random_point, rosenbrock, table


def gradient_cost(d: int, **options: Any) -> Cost:
    grad = lpjax.lp_grad(rosenbrock, **options)
    entry = {0: lambda x, key: grad(x, key=key)}
    return race(entry, random_point(d), jax.random.key(0), laps=1)[0]


def step_cost(d: int, leaves: int) -> tuple[Cost, Cost]:
    """One SGD step with N = 1, and one evaluation of its objective."""

    def loss(params: list[jax.Array]) -> jax.Array:
        return sum(jnp.sum(jnp.abs(leaf - 0.5)) for leaf in params)

    params = [random_point(d // leaves) + n for n in range(leaves)]
    tx = optax.chain(lpjax.lp_transform(loss, key=0, N=1, batch_size=1), optax.sgd(1e-9))

    def step(params: Any, state: Any) -> Any:
        updates, state = tx.update(None, state, params)
        return optax.apply_updates(params, updates), state

    costs = race(
        {"step": step, "f": lambda params, _: loss(params)}, params, tx.init(params), laps=3
    )
    return costs["step"], costs["f"]


def in_leaves() -> Iterator[list[Any]]:
    """A deep network with layers of 20 different widths, and a sum of squares."""

    def network(params: list[Any]) -> jax.Array:
        x = jnp.ones(16)
        for weights, bias in params:
            x = jnp.tanh(x @ weights + bias)
        return x.sum()

    def squares(params: list[Any]) -> jax.Array:
        return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))

    def layers(count: int) -> list[Any]:
        shapes = itertools.pairwise(16 + n % 20 for n in range(count + 1))
        return [(jnp.ones(shape) / 20, jnp.zeros(shape[1])) for shape in shapes]

    for name, loss, params in [
        ("network", network, layers(10)),
        ("network", network, layers(100)),
        ("squares, 40 shapes", squares, layers(100)),
        ("squares, one shape", squares, [jnp.ones(50)] * 200),
    ]:
        grad = functools.partial(lpjax.lp_grad(loss, N=8), key=0)
        costs = race({"ours": grad, "jax": jax.value_and_grad(loss)}, params, laps=1)
        ours, theirs = (cost.compile_s for cost in costs.values())
        yield [name, len(jax.tree.leaves(params)), ours, theirs, ours / theirs]


def in_directions() -> Iterator[list[Any]]:
    for d, N in (10**4, 64), (10**5, 64), (10**6, 8), (10**6, 64), (10**6, 512):
        default, sphere = gradient_cost(d, N=N), gradient_cost(d, N=N, p=7)
        copies = [cost.temp_mb / (4e-6 * d) for cost in (default, sphere)]
        yield [f"{d:,}", N, *copies, default.compile_s, sphere.compile_s]


def in_parameters() -> Iterator[list[Any]]:
    for d, leaves in [(10**n, 4) for n in range(3, 9)] + [(10**6, n) for n in (20, 100, 500)]:
        step, f = step_cost(d, leaves)
        copies = [cost.temp_mb / (4e-6 * d) for cost in (step, f)]
        yield [f"{d:,}", leaves, step.ms, step.ms / f.ms, *copies, step.compile_s, f.compile_s]


if __name__ == "__main__":
    gradient_cost(100, N=2, p=7)  # The first compilation also pays for start-up.
    table(
        "lp_grad on Rosenbrock: temporary memory in copies of x, and compile time",
        ["d", "N", "copies", "copies, p=7", "compile s", "compile s, p=7"],
        in_directions(),
    )
    table(
        "Seconds to compile", ["f", "leaves", "lp_grad", "jax.value_and_grad", "ratio"], in_leaves()
    )
    table(
        "One lp_transform step with N = 1, batch_size = 1",
        [
            "d",
            "leaves",
            "ms",
            "÷ f",
            "copies",
            "copies, f alone",
            "compile s",
            "compile s, f alone",
        ],
        in_parameters(),
    )
