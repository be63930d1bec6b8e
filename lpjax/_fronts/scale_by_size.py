"""A learning rate for each parameter that follows its size."""

from typing import Any, NamedTuple

import jax
import optax

from lpjax._base.types import Array, PyTree
from lpjax._steps import sizes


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
