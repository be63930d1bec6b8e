"""One gradient of a network, beside batched inference on as many examples."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
from jax.flatten_util import ravel_pytree

import lpjax
from benchmarks import network_cases
from benchmarks.common import race, table
from benchmarks.speed import evosax_gradient

CASES = {
    "equinox MLP, 3 × 512": (network_cases.mlp, 256),
    "flax policy, 2 × 256, 32 steps": (network_cases.policy, 128),
    "flax transformer, 4 × 256, 16 tokens": (network_cases.transformer, 32),
    "flax convolutions, 3 layers": (network_cases.convolutional, 64),
}


def compare(case: network_cases.Case, N: int, examples: int, *, peers: bool) -> list[Any]:
    def inference(size: int) -> Any:
        def run(params: Any, inputs: jax.Array, key: jax.Array) -> jax.Array:
            batches = inputs.reshape(-1, size, *inputs.shape[1:])
            return jax.lax.map(lambda batch: case.loss(params, batch), batches)

        return run

    def gradient(**options: Any) -> Any:
        grad = lpjax.lp_grad(case.mean, N=N, h=1e-3, **options)
        return lambda params, inputs, key: grad(params, inputs[:examples], key=key)

    def evosax(params: Any, inputs: jax.Array, key: jax.Array) -> jax.Array:
        flat, unravel = ravel_pytree(params)
        grad = evosax_gradient(lambda x: case.mean(unravel(x), inputs[:examples]), 2 * N, flat.size)
        return grad(flat, key)

    total = 2 * N * examples
    sizes = sorted({min(size, total) for size in (16, 64, 256, 1024)})
    args, laps = (
        (case.params, case.examples(total), jax.random.key(0)),
        11 if examples == 1 else 3 if examples == 8 else 1,
    )
    close: dict[Any, Any] = {size: inference(size) for size in sizes}
    costs = race(
        close | {"low rank": gradient(directions=lpjax.directions.low_rank())}, *args, laps=laps
    )
    best = min(costs[size].ms for size in sizes)
    others = (
        race({"default": gradient(), "evosax": evosax}, *args, laps=min(laps, 3)) if peers else {}
    )
    return [best, *(cost.ms / best for cost in (costs["low rank"], *others.values()))]


def rows(quick: bool) -> Iterator[list[Any]]:
    for name, (build, N) in CASES.items():
        case = build()
        d = sum(leaf.size for leaf in jax.tree.leaves(case.params))
        for examples in (1,) if quick else (1, 8, 64):
            yield [name, f"{d:,}", N, examples, *compare(case, N, examples, peers=not quick)]


if __name__ == "__main__":
    header = ["model", "d", "N", "examples", "inference, ms", "low rank", "default", "evosax"]
    table("Time over that of inference", header, rows("--quick" in sys.argv))
