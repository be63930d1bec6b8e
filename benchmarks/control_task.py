"""Swinging up a pendulum with too little torque to lift it, by a policy 256 wide."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

STEPS, TICK, MAX_TORQUE = 64, 0.075, 3.0
SPEED_COST = 0.04  # Without it, spinning is a local optimum.
POLICY = nn.Sequential([nn.Dense(256), nn.tanh, nn.Dense(256), nn.tanh, nn.Dense(1)])


def initial_params(key: jax.Array) -> Any:
    return POLICY.init(key, jnp.zeros(3))


def reward(params: Any, start: jax.Array) -> jax.Array:
    """The bob's mean height, at most 1, less a cost of speed, in an episode from this angle."""

    def step(state: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4])
        torque = MAX_TORQUE * jnp.tanh(POLICY.apply(params, seen)[0])
        speed = jnp.clip(speed + TICK * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        return (angle + TICK * speed, speed), jnp.cos(angle) - SPEED_COST * speed**2

    return jax.lax.scan(step, (start, 0 * start), length=STEPS)[1].mean()


def loss(params: Any, key: jax.Array) -> jax.Array:
    """One episode from near the bottom."""
    return -reward(params, jnp.pi + jax.random.uniform(key, minval=-1.0))


def score(params: Any) -> jax.Array:
    return jax.vmap(reward, (None, 0))(params, jnp.pi + jnp.linspace(-1, 1, 16)).mean()
