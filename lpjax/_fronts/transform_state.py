"""The states of `lp_transform`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lpjax._base.status import Status
from lpjax._base.types import Array, PyTree


class LpState(NamedTuple):
    """The state of `lp_transform`. It holds plain arrays only, so any checkpointer can save it.

    Attributes:
        count: The number of steps taken.
        key: The data of the PRNG key from which each step's key is derived.
        baseline: What a one-point estimate subtracts from its value; otherwise, the last `value`.
        baseline_count: The number of values that have entered the baseline.
        guess: With `reuse=True`, the running estimate of the gradient; otherwise None.
    """

    count: Array  # type: ignore[assignment]  # Named as in optax, over `tuple.count`.
    key: Array
    baseline: Array
    baseline_count: Array
    guess: PyTree

    @property
    def value(self) -> Array:
        """f at the parameters that the last `update` was given, or NaN before the first.

        It costs no evaluation. Unless the step evaluated f there, it is interpolated between the
        perturbed points, with an error of order h² for L = 2. A one-point estimate has only its
        baseline: the last finite value at a perturbed point, or the running mean of those.
        """
        return _value(self)


class LpStatusState(NamedTuple):
    """The state of `lp_transform` with `remember` or `replications`. It holds plain arrays only.

    Attributes:
        count: The number of steps taken.
        key: The data of the PRNG key from which each step's key is derived.
        baseline: The last `value`.
        baseline_count: 1 once there is such a value.
        guess: With `reuse=True`, the running estimate of the gradient; otherwise None.
        code: That of `status`.
        memory: With `remember=True`, the steps that the last search found; otherwise None.
        sizes: Those of the parameters at the start, if the step follows them; otherwise None.
    """

    count: Array  # type: ignore[assignment]
    key: Array
    baseline: Array
    baseline_count: Array
    guess: PyTree
    code: Array
    memory: PyTree
    sizes: PyTree

    @property
    def value(self) -> Array:
        """As `LpState.value`. With `replications`, it is a mean over the step's keys too."""
        return _value(self)

    @property
    def status(self) -> Status:
        """How the last `update` went. `"all differences zero"` says that it moved nothing."""
        return Status(_array(self.code))


def _value(state: LpState | LpStatusState) -> Array:
    return jnp.where(_array(state.baseline_count) > 0, _array(state.baseline), jnp.nan)


def _array(field: Array) -> Array:
    """flax's `nnx.Optimizer` wraps each field in a variable, which is a pytree of one array."""
    (leaf,) = jax.tree.leaves(field)
    return leaf
