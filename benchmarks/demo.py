"""Estimates a gradient from function values alone, and prints it beside jax.grad's."""

import jax
import jax.numpy as jnp

import lpjax


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def count_evaluations(x: jax.Array) -> int:
    calls = []

    def counted(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda _: calls.append(None), x[0])
        return rosenbrock(x)

    lpjax.lp_grad(counted)(x)
    jax.effects_barrier()
    return len(calls)


x = jax.random.uniform(jax.random.key(0), (1000,), minval=-1)
estimate, exact = jax.jit(lpjax.lp_grad(rosenbrock))(x), jax.grad(rosenbrock)(x)
error = jnp.linalg.norm(estimate - exact) / jnp.linalg.norm(exact)

print(f"Rosenbrock's function in {x.size} dimensions, {x.dtype}\n")
print(f"{'entry':>5} {'lp_grad':>10} {'jax.grad':>10}")
for entry in range(6):
    print(f"{entry:5} {estimate[entry]:10.2f} {exact[entry]:10.2f}")
print(f"\nrelative error  {error:.1e}\nevaluations     {count_evaluations(x)}")
raise SystemExit(0 if error < 3e-4 else "The estimate is less accurate than it should be.")
