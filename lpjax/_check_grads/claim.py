"""The derivative that is being checked, evaluated in the cells of a grid."""

import contextlib

import numpy as np

from lpjax._base.namespace import no_float_warnings
from lpjax._check_grads.function import CheckedFunction, is_reverse, source_and_target
from lpjax._check_grads.grid import Grid
from lpjax._steps.scales import slope_rtol

# Every tangent and cotangent is scaled by this, which is exact in all dtypes. With 1, a rule that
# ignores its cotangent, or takes its square or its absolute value, would pass.
VECTOR_SCALE = -0.75
# The points near x at which the rule is sampled, as shares of a move. They are uneven, so that no
# period in f lines up with them. x itself is left out, since a rule may be wrong at that one point.
_NEIGHBOURS = np.array([-1, -0.62, -0.27, 0.35, 0.71, 0.93])
# The default `rtol` is no lower, since the rules for special functions and solvers have truncation
# errors of about this size.
_LEAST_RTOL = 5e-6
_TITLES = {
    "fwd": "forward mode (fwd)",
    "rev": "reverse mode (rev)",
    "lin": "linearize (lin)",
    "grad": "`grad`",
}


class Claim:
    """The derivative of f that one mode gives, and the tolerances that it must meet.

    Attributes:
        given_rtol: The user's, or None.
    """

    def __init__(self, f: CheckedFunction, mode: str, atol: float, rtol: float | None) -> None:
        self.f, self.mode, self.title = f, mode, _TITLES[mode] + f.title
        self.atol, self.given_rtol = atol, rtol
        self.rtol = max(slope_rtol(f.eps), _LEAST_RTOL) if rtol is None else rtol
        self._at_x = f.derivative(mode, f.inputs.values)
        self._last_vector = self._last_product = np.zeros(0)

    def product(self, vector: np.ndarray) -> np.ndarray:
        """The JVP or VJP at x. The last one is kept, since bisection asks for it many times."""
        if not np.array_equal(vector, self._last_vector):
            self._last_vector, self._last_product = vector, self._at_x(vector)
        return self._last_product

    def matrix(
        self, grid: Grid, scale: float = VECTOR_SCALE, point: np.ndarray | None = None
    ) -> np.ndarray:
        """The derivative in every cell, at x or at `point`, from a product per row or column."""
        product = self.product if point is None else self.f.derivative(self.mode, point)
        source, target = source_and_target(self.mode, grid.inputs, grid.outputs)
        # The weights themselves may be too large or too small for f's dtype.
        factors = scale / source.largest_weights
        images = (product(source.combined(row)) for row in np.diag(factors))
        rows = np.array(list(map(target.products, images))) / factors[:, None]
        return rows.T if is_reverse(self.mode) else rows

    @no_float_warnings
    def scatter(self, grid: Grid, steps: np.ndarray) -> np.ndarray:
        """How far `matrix` is from a parabola, as x moves by up to these steps along the rows.

        That holds its own rounding. And a finite difference gives the mean slope over its step, so
        if the slope oscillates within that, the mean says nothing of the slope at x.
        """
        matrices = np.full((len(_NEIGHBOURS), *grid.shape), np.nan)
        for matrix, share in zip(matrices, _NEIGHBOURS, strict=True):
            point = np.clip(self.f.inputs.values + grid.inputs.combined(share * steps), *self.f.box)
            with contextlib.suppress(Exception):  # x may be at the edge of the rule's domain.
                # The vector is rescaled a little, so that its rounding is sampled too.
                matrix[...] = self.matrix(grid, VECTOR_SCALE * (1 + share / 32), point)
        powers = np.vander(_NEIGHBOURS, 3)
        misfits = matrices - np.tensordot(powers @ np.linalg.pinv(powers), matrices, 1)
        return np.nan_to_num(np.hypot.reduce(misfits) / 3**0.5, nan=np.inf)
