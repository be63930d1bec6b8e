"""The derivative that is being checked, along groups of inputs and for groups of outputs."""

import contextlib

import numpy as np

from lpjax._base.namespace import quiet
from lpjax._fronts.check_grads.function import Function, LinearMap, is_transposed
from lpjax._fronts.check_grads.vectors import Groups, random_weights

# Every vector is passed with this factor, which is exact in all dtypes. With 1, a rule that forgets
# its cotangent, or takes its square or its size, would pass.
FACTOR = -0.75
# Six points leave four degrees of freedom about a straight line. x itself is not among them, since
# a rule may be wrong at that one point.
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
        self.linear_map = f.derivative(mode, f.inputs.values)

    def matrix(
        self,
        inputs: Groups,
        outputs: Groups,
        factor: float = FACTOR,
        linear_map: LinearMap | None = None,
    ) -> np.ndarray:
        """As (input group, output group), at one product for each group that the mode takes."""
        source, target = (outputs, inputs) if is_transposed(self.mode) else (inputs, outputs)
        # Weights may be too large or too small for f's dtype.
        factors = factor / source.reduced(np.maximum, abs(source.weights))
        images = ((linear_map or self.linear_map)(source.combined(row)) for row in np.diag(factors))
        rows = np.array(list(map(target.products, images))) / factors[:, None]
        return rows.T if is_transposed(self.mode) else rows

    def noise(self, inputs: Groups, outputs: Groups) -> np.ndarray:
        """The rounding error in `matrix`, as its scatter about a line at points very near x.

        Moves of ε^(2/3) change the last third of the digits, and curvature only beyond the last.
        """
        f = self.f
        share, x = f.eps ** (2 / 3), f.inputs.values
        line = share * random_weights(len(x), seed=0) * f.inputs.own_sizes
        matrices = np.full((len(_NEIGHBOURS), inputs.number, outputs.number), np.nan)
        for matrix, t in zip(matrices, _NEIGHBOURS, strict=True):
            with contextlib.suppress(Exception):  # x may be at the edge of the rule's domain.
                linear_map = f.derivative(self.mode, np.clip(x + t * line, *f.bounds))
                # The vector is rounded too, so it changes as well.
                matrix[...] = self.matrix(inputs, outputs, FACTOR * (1 + t / 32), linear_map)
        return _scatter(matrices)


@quiet
def _scatter(matrices: np.ndarray) -> np.ndarray:
    line = np.vander(_NEIGHBOURS, 2)
    residuals = np.tensordot(np.eye(len(line)) - line @ np.linalg.pinv(line), matrices, 1)
    return np.nan_to_num(np.hypot.reduce(residuals, 0), posinf=0) / (len(line) - 2) ** 0.5
