"""The last link of an optax chain whose parameters have bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from lpjax._base.arguments import Call, is_inexact, subtrees_at
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.bounds import checked, read


def keep_inside(bounds: PyTree) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that shortens each update, so that its parameter stays in `bounds`.

    Put it last in the chain. `update` needs `params`.

    Args:
        bounds: In any form that `lpjax.Options` lists, such as `(low, high)`.

    Example:
        >>> import jax.numpy as jnp, optax, lpjax
        >>> tx, params = lpjax.keep_inside((0, None)), jnp.ones(2)
        >>> updates, _ = tx.update(jnp.array([-5.0, 5.0]), tx.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0. 6.]
    """
    bounds = checked(bounds)

    def init(params: optax.Params) -> optax.EmptyState:
        return optax.EmptyState()

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError("`keep_inside` needs `params`: call `update(updates, state, params)`.")
        selected = list(map(is_inexact, jax.tree.leaves(params)))
        call = Call(init, [params], {}, 0, selected=selected)  # Nothing is called.
        if (readings := read(call, bounds)) is None:
            return updates, state
        leaves = subtrees_at(call.treedef, updates)
        for number, *box in zip(call.moving, call.x, *readings.chosen(), strict=True):
            leaves[number] = _shortened(jnp.asarray(leaves[number]), *box)
        return jax.tree.unflatten(call.treedef, leaves), state

    return optax.GradientTransformationExtraArgs(init, update)


def _shortened(update: Array, x: Array, low: AnyArray, high: AnyArray) -> Array:
    ends = (jnp.broadcast_to(jnp.asarray(end, x.dtype), x.shape) for end in (low, high))
    (low, high), update = ends, update.astype(x.dtype)
    update = jnp.clip(update, low - x, high - x)
    # The rounding of x + (low − x) can still leave the box, by one spacing of the update.
    inward = jnp.where(x + update < low, jnp.inf, jnp.where(x + update > high, -jnp.inf, update))
    return jnp.nextafter(update, inward.astype(x.dtype))
