"""`sparsity=s`: recombination by orthogonal matching pursuit on Hartley rows."""

import math
from typing import NamedTuple

import jax
import numpy as np

from lpjax._base import loops, members
from lpjax._base.layout import Vector, joined, root_sum_squares
from lpjax._base.namespace import namespace, scattered
from lpjax._base.types import AnyArray, Array
from lpjax.directions import Request
from lpjax.directions._on_host import HostDesign
from lpjax.directions._protocol import kept_part
from lpjax.directions._structured import Hartley

# The fraction of the gradient's squared norm that may lie outside the entries found.
_MAX_UNEXPLAINED = 0.08


class Recovered(NamedTuple):
    """A vector, and the root-mean-square error that unprobed directions leave in each entry."""

    vector: Vector
    sampling_error: Array
    not_sparse: AnyArray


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


def recover(design: Hartley | HostDesign, slopes: Array, kept: Array, sparsity: int) -> Recovered:
    """As `average`, for a sparse gradient."""
    if not isinstance(design, HostDesign):
        with jax.default_matmul_precision("highest"):
            return _pursue(design, slopes, kept, sparsity)
    layout, leading = design.request.layout, slopes.shape[:-1]
    flat, error, fails = np.zeros((*leading, layout.d)), np.zeros(leading), np.zeros(leading, bool)
    for at in np.ndindex(leading):  # Each output, of each member if there are any.
        own = members.of_members(design, at[0]) if at[1:] else design
        vector, error[at], fails[at] = _pursue(own, slopes[at], kept[at], sparsity)
        flat[at] = joined(vector, layout)
    return Recovered(layout.split(flat), error, fails)  # type: ignore[arg-type]


def _pursue(design: Hartley | HostDesign, slopes: Array, kept: Array, sparsity: int) -> Recovered:
    """Picks the columns that best explain the slopes, one at a time, and fits their entries."""
    xp, request, d, dtype = namespace(slopes), design.request, design.request.layout.d, slopes.dtype
    rank = kept.sum(dtype=dtype) - int(request.centred)
    slopes = kept_part(slopes, kept, request.centred)
    scale = root_sum_squares(slopes)
    slopes = slopes / xp.where(scale > 0, scale, 1)
    # Spare picks repair early mistakes, so that far fewer directions suffice.
    picks = min(2 * sparsity, request.rank // 2)

    def pick(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        is_taken, support, columns, basis, residual = state
        k = xp.argmax(xp.where(is_taken, -1, abs(design.unsigned_sums(residual)))).astype(np.int32)
        new = column = kept_part(design.unsigned_column(k).astype(dtype), kept, request.centred)
        for _ in range(2):  # One pass of Gram–Schmidt loses orthogonality.
            new = new - basis @ new @ basis
        new = new / (xp.linalg.norm(new) + np.finfo(dtype).tiny)
        is_now = xp.arange(picks, dtype=np.int32) == t.astype(np.int32)
        return (
            is_taken | (xp.arange(d, dtype=np.int32) == k),
            xp.where(is_now, k, support),
            xp.where(is_now[:, None], column[None], columns),
            xp.where(is_now[:, None], new[None], basis),
            residual - new * (new @ residual),
        )

    blank = xp.zeros((picks, request.N), dtype)
    start = xp.zeros(d, bool), xp.zeros(picks, np.int32), blank, blank, slopes
    _, support, columns, *_ = loops.repeat(picks, pick, tuple(start))

    def fit(chosen: Array) -> tuple[Array, Array]:
        """The entries, and the fraction of the gradient's squared norm that they miss."""
        matrix = xp.where(chosen[None], columns.T, 0)
        entries = xp.where(chosen, xp.linalg.lstsq(matrix, slopes)[0], 0)
        # The best of d columns absorbs about 2 ln d / N of any residual, signal or not.
        absorbed = chosen.sum(dtype=dtype) * max(2 * math.log(d / picks), 1) / rank
        return entries, xp.sum((slopes - matrix @ entries) ** 2) * xp.exp(absorbed)

    entries, unexplained = fit(xp.ones(picks, bool))
    # The largest of d errors is √(2 ln d) deviations. An entry counts at twice that.
    significant = abs(entries) > xp.sqrt(8 * math.log(d) * unexplained) / rank
    entries, unexplained = fit(significant | (xp.argsort(xp.argsort(-abs(entries))) < sparsity))

    flat = scattered("add", 0, (d,), support, scale * entries)
    # What is missed counts twice: it is absent, and it disturbs the entries that were found.
    error = scale * xp.sqrt(2 * unexplained / (rank * float(d)))
    vector = design.signed(request.layout.split(flat))
    return Recovered(vector, error, unexplained > _MAX_UNEXPLAINED)
