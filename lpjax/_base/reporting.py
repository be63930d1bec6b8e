"""When and how lpjax warns.

A warning points to the user's line. It is a `RuntimeWarning` if a result is in doubt, so that a
program can make those errors; advice on cost is a `UserWarning`. A condition on values that are
not known yet is reported by a callback, when the compiled program runs. But a callback prevents
`jax.export`, so a program gets one only if it calls back in any case, as it does for a blackbox.
Other compiled programs report through a `Status`.
"""

import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import loops
from lpjax._base.checks import is_traced, max_over_batch
from lpjax._base.types import Array

# `np.errstate` puts a frame of its own between two of lpjax's.
_OURS = "lpjax", "numpy._core."


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warns now. Python shows a warning once for each line, so it names the user's line."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    depth = len(list(itertools.takewhile(lambda name: name.startswith(_OURS), modules)))
    warnings.warn(message, category, stacklevel=depth + 1)


def can_warn(*, may_call_back: bool) -> bool:
    """Whether a condition on the values that are being computed can be reported at all."""
    return may_call_back or not loops.is_staging()


def warn_if_any(
    codes: Array, message: str | Callable[..., str], *details: Array, may_call_back: bool
) -> None:
    """Warns if any of `codes` is not zero. Of a batch, it reports the largest of each code.

    Args:
        codes: A flag or an integer; or with `details`, a list of them.
        message: The text, or a function of `codes` and `details` that returns it.
        *details: Arrays with a row for each code.
        may_call_back: Whether a compiled program may be given a callback for this.
    """

    def report(codes: Array, *details: Array) -> None:
        known = list(map(np.asarray, (codes, *details)))
        if known[0].any():
            warn(message if isinstance(message, str) else message(*known))

    if not can_warn(may_call_back=may_call_back):
        return
    if is_traced((codes, details)):
        # Under `vmap`, a callback would otherwise be compiled once for each member of the batch.
        largest = max_over_batch(codes)
        jax.debug.callback(report, largest, *(_select(codes == largest, rows) for rows in details))
    elif np.ndim(codes) == bool(details):
        report(codes, *details)
    elif codes.any():  # The members are the first axis.
        worst = codes.argmax(axis=0)
        report(codes.max(axis=0), *(rows[worst, np.arange(len(worst))] for rows in details))


@jax.custom_batching.custom_vmap
def _select(flags: Array, rows: Array) -> Array:
    """`rows`; under `vmap`, each from the first member of the batch whose flag for it is set."""
    return rows


@_select.def_vmap
def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    flags, rows = (
        array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
        for array, is_batched in zip(arrays, batched, strict=True)
    )
    first = flags & (jnp.cumsum(flags.astype(jnp.int32), axis=0) == 1)
    selected = jnp.sum(jnp.where(first[:, :, None], rows, 0), axis=0)
    return _select(jnp.any(flags, axis=0), selected), False
