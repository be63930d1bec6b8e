"""The derivative that is being checked, evaluated in the cells of a grid."""

import contextlib

import numpy as np

from lpjax._fronts.check_grads.cells import Tolerance
from lpjax._fronts.check_grads.function import CheckedFunction, is_reverse, source_and_target
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.vectors import random_weights

# Every tangent and cotangent is scaled by this, which is exact in all dtypes. With 1, a rule that
# ignores its cotangent, or takes its square or its absolute value, would pass.
VECTOR_SCALE = -0.75
# The points near x at which the rule is sampled, as shares of a move. They are uneven, so that no
# period in f lines up with them. x itself is left out, since a rule may be wrong at that one point.
_NEIGHBOURS = np.array([-1, -0.62, -0.27, 0.35, 0.71, 0.93])
# The vector is rescaled a little at each of them, so that its rounding is sampled too.
_NEIGHBOUR_SCALES = VECTOR_SCALE * (1 + _NEIGHBOURS / 32)
_TITLES = {
    "fwd": "forward mode (fwd)",
    "rev": "reverse mode (rev)",
    "lin": "linearize (lin)",
    "grad": "`grad`",
}


class ClaimedDerivative:
    """The derivative of f that one mode gives, and the tolerance that it must meet."""

    def __init__(self, f: CheckedFunction, mode: str, tolerance: Tolerance) -> None:
        self.f, self.mode, self.tolerance = f, mode, tolerance
        self.title = _TITLES[mode] + f.title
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

    def nearby(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """`matrix` as interpolated from points very near x, and its rounding error.

        Moves of ε^(2/3) change the last third of the digits, and so the rounding. Their square is
        below ε, so a straight line fits all the rest.
        """
        x = self.f.inputs
        move = self.f.eps ** (2 / 3) * random_weights(len(x.values), seed=0) * x.own_sizes
        return self._fitted(grid, move, degree=1)

    def roughness(self, cell: Grid, step: float, nearby: float) -> float:
        """How far the derivative is from a parabola within `step` of x, where it is `nearby`.

        A finite difference gives the mean slope over its step. If the slope oscillates within the
        step, that mean says nothing about the slope at x, however small its error bar is.
        """
        at_x, scatter = self._fitted(cell, cell.inputs.combined(np.array([step])), degree=2)
        if not np.isfinite(at_x):
            return np.inf
        return np.hypot(np.nan_to_num(at_x - nearby), scatter).item()

    def _fitted(self, grid: Grid, move: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Fits a polynomial to `matrix` within `move` of x: its value at x, and the RMS error."""
        matrices = np.full((len(_NEIGHBOURS), *grid.shape), np.nan)
        for matrix, share, scale in zip(matrices, _NEIGHBOURS, _NEIGHBOUR_SCALES, strict=True):
            point = np.clip(self.f.inputs.values + share * move, *self.f.bounds)
            with contextlib.suppress(Exception):  # x may be at the edge of the rule's domain.
                matrix[...] = self.matrix(grid, scale, point)
        powers = np.vander(_NEIGHBOURS, degree + 1, increasing=True)
        with np.errstate(all="ignore"):
            terms = np.tensordot(np.linalg.pinv(powers), matrices, 1)
            residual = np.hypot.reduce(matrices - np.tensordot(powers, terms, 1))
        return terms[0], np.nan_to_num(residual, posinf=0) / (len(powers) - len(terms)) ** 0.5
