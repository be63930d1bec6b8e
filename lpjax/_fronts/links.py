"""The optax transformations that follow the optimiser, and fit each update to its parameter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from lpjax._base.arguments import Call, is_inexact, subtrees_at
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.bounds import checked, read
from lpjax._steps import sizes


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


class ScaleBySizeState(NamedTuple):
    """The state of `scale_by_size`: the sizes of the parameters at the start."""

    sizes: PyTree


def scale_by_size() -> optax.GradientTransformationExtraArgs:
    """An optax transformation that multiplies each update by the size of its parameter.

    After Adam, the learning rate is then the share of its size by which a parameter moves in one
    step, whatever its units. Put it after the optimiser. `update` needs `params`.

    The size is max(|x|, s/4), where s is |x| at the start, or 1 if that was zero. So a parameter
    can grow by any factor, and can still cross zero. For a leaf of 100 entries or more, |x| is
    their root mean square.

    Example:
        >>> import jax.numpy as jnp, optax, lpjax
        >>> tx = optax.chain(optax.adam(0.04), lpjax.scale_by_size())
        >>> params = jnp.array([0.5, 200.0])
        >>> updates, _ = tx.update(jnp.ones(2), tx.init(params), params)
        >>> [round(entry, 2) for entry in updates.tolist()]
        [-0.02, -8.0]
    """

    def init(params: optax.Params) -> ScaleBySizeState:
        return ScaleBySizeState(sizes.at_start(params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ScaleBySizeState]:
        if params is None:
            raise ValueError(
                "`scale_by_size` needs `params`: call `update(updates, state, params)`."
            )

        def scaled(size: Array | None, update: Array) -> Array:
            return update if size is None or update is None else update * size.astype(update.dtype)

        now = sizes.now(state.sizes, params)
        return jax.tree.map(scaled, now, updates, is_leaf=lambda node: node is None), state

    return optax.GradientTransformationExtraArgs(init, update)
