"""Which cells are compared: every entry of a small Jacobian, or a few sums over a large one."""

from collections.abc import Iterator, Sequence

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._fronts.check_grads.claim import Claim
from lpjax._fronts.check_grads.function import Function, is_transposed
from lpjax._fronts.check_grads.vectors import Groups, RealVector, random_weights

# Up to this many inputs, or outputs, are compared singly.
_MOST_SINGLE = 256
# Each group costs a few evaluations, and so a few passes over x and f. This bounds their total.
_ENTRIES = 2**22
# A large x is cut into at least this many directions, so that each has another for its scale.
_FEWEST_GROUPS = 2
# Its arrays each get directions of their own, so that a large one hides no small one, up to here.
_MOST_ARRAYS = 8


def output_groups(f: Function) -> Groups:
    """Outputs that are not finite are left out. The others are weighted to have similar noise."""
    outputs = f.outputs
    kept, limit = np.flatnonzero(np.isfinite(outputs.values)), _limit(f)
    if len(kept) <= limit:
        return Groups.single(kept, len(outputs.values))
    weights = random_weights(len(kept), seed=1) / outputs.typical_sizes[kept]
    return _in_runs(outputs, kept, weights, limit)


def input_groups(f: Function, outputs: Groups, claims: Sequence[Claim]) -> Iterator[Groups]:
    """The axes; or two sets of directions, which are cut at the same places.

    The first moves all entries of an array alike, with random signs, and so shows an error in any
    one of them. The second moves each entry in proportion to its size, and uphill if a claimed
    gradient is at hand. Slopes then add up where noise does not, which shows a wrong factor.
    """
    inputs, (low, high) = f.inputs, f.bounds
    kept = np.flatnonzero(np.isfinite(inputs.values) & (low < high))
    if len(kept) <= _limit(f):
        yield Groups.single(kept, len(inputs.values))
        return
    x, low, high = inputs.values[kept], low[kept], high[kept]

    @no_float_warnings
    def within_bounds(weights: np.ndarray) -> Groups:
        below, above = x - low, high - x
        sizes = np.minimum(abs(weights), np.maximum(below, above))
        signs = np.where(np.minimum(below, above) < sizes, above - below, weights)
        return _in_runs(inputs, kept, np.copysign(sizes, signs), _FEWEST_GROUPS)

    yield within_bounds(random_weights(len(kept), seed=2) * inputs.typical_sizes[kept])
    weights = random_weights(len(kept), seed=3) * inputs.own_sizes[kept]
    if claim := next((claim for claim in claims if is_transposed(claim.mode)), None):
        total = outputs.combined(np.full(outputs.number, 1 / abs(outputs.weights).max()))
        gradient = claim.product(total)[kept]
        weights = np.where(abs(gradient) > 0, np.copysign(weights, gradient), weights)
    yield within_bounds(weights)


def _limit(f: Function) -> int:
    size = len(f.inputs.values) + len(f.outputs.values)
    return int(np.clip(_ENTRIES // max(size, 1), _FEWEST_GROUPS, _MOST_SINGLE))


def _in_runs(vector: RealVector, kept: np.ndarray, weights: np.ndarray, count: int) -> Groups:
    """`count` runs of equal length, which are also cut where an array ends."""
    ends = np.unique(np.searchsorted(kept, vector.starts))
    ends = ends[np.linspace(0, len(ends) - 1, _MOST_ARRAYS + 1).round().astype(int)]
    starts = np.union1d(ends, np.linspace(0, len(kept), count + 1).astype(int))
    return Groups(kept, weights, starts, len(vector.values))
