"""The derivative that is being checked, along groups of inputs and for groups of outputs."""

import contextlib

import numpy as np

from lpjax._fronts.check_grads.function import Function, is_transposed
from lpjax._fronts.check_grads.grid import Grid
from lpjax._fronts.check_grads.vectors import random_weights

# Every vector is passed with this factor, which is exact in all dtypes. With 1, a rule that forgets
# its cotangent, or takes its square or its size, would pass.
FACTOR = -0.75
# Uneven, so that no period in f lines up with them. x itself is not among them, since a rule may be
# wrong at that one point.
_NEIGHBOURS = np.array([-1, -0.62, -0.27, 0.35, 0.71, 0.93])
_TITLES = {
    "fwd": "forward mode (fwd)",
    "rev": "reverse mode (rev)",
    "lin": "linearize (lin)",
    "grad": "`grad`",
}


class Claim:
    def __init__(self, f: Function, mode: str) -> None:
        self.f, self.mode, self.title = f, mode, _TITLES[mode] + f.title
        self._at_x = f.derivative(mode, f.inputs.values)
        self._last = np.zeros(0), np.zeros(0)

    def product(self, vector: np.ndarray) -> np.ndarray:
        """The last is kept, since halving asks for it again and again."""
        if not np.array_equal(vector, self._last[0]):
            self._last = vector, self._at_x(vector)
        return self._last[1]

    def matrix(
        self, grid: Grid, factor: float = FACTOR, point: np.ndarray | None = None
    ) -> np.ndarray:
        """Every cell, at one product for each of the groups that the mode takes as its vector."""
        linear_map = self.product if point is None else self.f.derivative(self.mode, point)
        source, target = (grid.outputs, grid.inputs) if is_transposed(self.mode) else grid[1:]
        # Weights may be too large or too small for f's dtype.
        factors = factor / source.reduced(np.maximum, abs(source.weights))
        images = (linear_map(source.combined(row)) for row in np.diag(factors))
        rows = np.array(list(map(target.products, images))) / factors[:, None]
        return rows.T if is_transposed(self.mode) else rows

    def nearby(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """`matrix` as points very near x suggest it, and its rounding error.

        Moves of ε^(2/3) change the last third of the digits, and curvature only beyond the last.
        """
        x = self.f.inputs
        move = self.f.eps ** (2 / 3) * random_weights(len(x.values), seed=0) * x.own_sizes
        return self._fitted(grid, move, degree=1)

    def roughness(self, cell: Grid, step: float, nearby: float) -> float:
        """How far the claim is from a parabola within `step` of x.

        A difference gives the mean slope over its step. If the slope changes erratically there, the
        difference says nothing of that at x, however consistent it is: it sees the trend of a wave.
        """
        at_x, scatter = self._fitted(cell, cell.inputs.combined(np.array([step])), degree=2)
        return (
            np.hypot(np.nan_to_num(at_x - nearby), scatter).item() if np.isfinite(at_x) else np.inf
        )

    def _fitted(self, grid: Grid, move: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """A polynomial through the claims within `move` of x: its value at x, and their scatter."""
        matrices = np.full((len(_NEIGHBOURS), *grid.shape), np.nan)
        for matrix, t in zip(matrices, _NEIGHBOURS, strict=True):
            point = np.clip(self.f.inputs.values + t * move, *self.f.bounds)
            with contextlib.suppress(Exception):  # x may be at the edge of the rule's domain.
                # The vector is rounded too, so it changes as well.
                matrix[...] = self.matrix(grid, FACTOR * (1 + t / 32), point)
        powers = np.vander(_NEIGHBOURS, degree + 1, increasing=True)
        with np.errstate(all="ignore"):
            terms = np.tensordot(np.linalg.pinv(powers), matrices, 1)
            residual = np.hypot.reduce(matrices - np.tensordot(powers, terms, 1))
        return terms[0], np.nan_to_num(residual, posinf=0) / (len(powers) - len(terms)) ** 0.5
