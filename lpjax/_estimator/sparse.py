"""`sparsity=s`: recombination by orthogonal matching pursuit on Hartley rows."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from lpjax._base import loops
from lpjax._base.layout import root_sum_squares
from lpjax._base.types import Array
from lpjax._estimator.average import Recovered, kept_part
from lpjax.directions import Request
from lpjax.directions._structured import Hartley

_matmul = functools.partial(jnp.matmul, precision="highest")

# The fraction of the gradient's squared norm that may lie outside the entries found.
_MAX_UNEXPLAINED = 0.08


def check_supported(sparsity: int, request: Request) -> None:
    """Refuses N below 2s(1 + ln(d/N)), near which recovery stops working."""
    d = request.layout.d

    def enough(rank: int) -> bool:
        return rank >= d or rank >= 2 * sparsity * (1 + math.log(d / rank))

    if not enough(request.rank):
        least = next(filter(enough, range(request.rank, d + 1))) + request.centred
        raise ValueError(
            f"`sparsity={sparsity}` cannot be recovered from N={request.N} directions in d={d} "
            f"dimensions. Lower `sparsity`, or pass at least `N={least}`; half as many again "
            "makes recovery reliable."
        )


def pursue(design: Hartley, slopes: Array, kept: Array, *, sparsity: int) -> Recovered:
    """Picks the columns that best explain the slopes, one at a time, and fits their entries."""
    request, d = design.request, design.request.layout.d
    rank = jnp.sum(kept, dtype=request.dtype) - int(request.centred)
    slopes = kept_part(slopes, kept, request.centred)
    scale = root_sum_squares(slopes)
    slopes /= jnp.where(scale > 0, scale, 1)

    def column(k: Array) -> Array:
        return kept_part(design.unsigned_column(k), kept, request.centred)

    # Spare picks repair early mistakes, so that far fewer directions suffice.
    picks = min(2 * sparsity, request.rank // 2)

    def pick(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        support, basis, residual = state
        scores = jnp.abs(design.unsigned_sums(residual)).at[support].set(-1, mode="drop")
        k = jnp.argmax(scores).astype(support.dtype)
        new = column(k)
        for _ in range(2):  # One pass of Gram–Schmidt loses orthogonality.
            new -= _matmul(_matmul(basis, new), basis)
        new /= jnp.linalg.norm(new) + jnp.finfo(new.dtype).tiny
        return (support.at[t].set(k), basis.at[t].set(new), residual - new * _matmul(new, residual))

    start = (jnp.full(picks, jnp.uint32(d)), jnp.zeros((picks, request.N), request.dtype), slopes)
    support, _, _ = loops.repeat(picks, pick, start)
    columns = jax.vmap(column, out_axes=1)(support)

    def fit(chosen: Array) -> tuple[Array, Array]:
        """The entries, and the fraction of the gradient's squared norm that they miss."""
        matrix = jnp.where(chosen[None], columns, 0)
        entries = jnp.where(chosen, jnp.linalg.lstsq(matrix, slopes)[0], 0)
        # The best of d columns absorbs about 2 ln d / N of any residual, signal or not.
        absorbed = jnp.sum(chosen, dtype=request.dtype) * max(2 * math.log(d / picks), 1) / rank
        return entries, jnp.sum((slopes - _matmul(matrix, entries)) ** 2) * jnp.exp(absorbed)

    entries, unexplained = fit(jnp.ones(picks, bool))
    # The largest of d errors is √(2 ln d) deviations. An entry counts at twice that.
    significant = jnp.abs(entries) > jnp.sqrt(8 * math.log(d) * unexplained) / rank
    entries, unexplained = fit(significant.at[lax.top_k(jnp.abs(entries), sparsity)[1]].set(True))

    flat = jnp.zeros(d, request.dtype).at[support].set(scale * entries)
    vector = design.signed(request.layout.split(flat))
    # What is missed counts twice: it is absent, and it disturbs the entries that were found.
    error = scale * jnp.sqrt(2 * unexplained / (rank * float(d)))
    return Recovered(vector, error, unexplained > _MAX_UNEXPLAINED)
