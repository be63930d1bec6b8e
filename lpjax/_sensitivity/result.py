"""The result of `sensitivity`. matplotlib is imported only when a figure is drawn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Values, and their standard errors.
Measure = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """The result of `sensitivity`: NumPy arrays, with inputs in the order of `names`.

    Each measure has a standard error under its own name with `_error`, such as `own_bound_error`.
    It prints as a table, with the inputs that matter most first. If f returns an array, each
    measure and the status have its axes in front. The table, ranking and plot are then `overall`'s.

    Attributes:
        names: The inputs' labels or numbers, and the names of groups.
        partial: The mean of (∂ⱼf)², with the other inputs held still.
        total: The mean of (Jᵀ∇f)ⱼ², with the others following.
        importance: `partial` times Var xⱼ / Var f, which does not depend on units. For a linear f
            of independent inputs it is the Sobol index.
        own_bound: An upper bound on the total Sobol index of what xⱼ adds, given the others. It
            is None unless the model is Gaussian or a Gaussian copula, and NaN for an input in a
            block that is neither, or if the status is not "ok".
        full_bound: The same, with what follows from xⱼ.
        main_effect: The share of Var f that xⱼ explains by itself, from values alone, so that it
            sees jumps. It estimates the first-order Sobol index from below.
        eigenvalues: The eigenvalues of the mean of ∇f ∇fᵀ, largest first.
        eigenvectors: As columns. The leading ones span the active subspace, in the inputs' units.
            They have a row for each of `coordinates`.
        scaled_eigenvalues: The same for inputs in units of their standard deviations.
        scaled_eigenvectors: The eigenvectors in those units.
        variance: The variance of f over the points.
        coordinates: A name for each number in a point. Without groups or arrays, they are `names`.
        status: `"ok"`; `"constant"` if f is; `"unexplained variance"` if f varies by more than its
            gradients allow; or `"not from the model"` if the points are not.
        dropped: How many points failed, and were left out.
        overall: If f returns an array, the measures for all outputs together. Squares and variances
            are summed, so each output counts in proportion to its variance.
    """

    names: tuple[Any, ...]
    variance: Any
    partial: np.ndarray
    partial_error: np.ndarray
    total: np.ndarray
    total_error: np.ndarray
    importance: np.ndarray
    importance_error: np.ndarray
    own_bound: np.ndarray | None
    own_bound_error: np.ndarray | None
    full_bound: np.ndarray | None
    full_bound_error: np.ndarray | None
    eigenvalues: np.ndarray
    eigenvalues_error: np.ndarray
    eigenvectors: np.ndarray
    eigenvectors_error: np.ndarray
    scaled_eigenvalues: np.ndarray
    scaled_eigenvalues_error: np.ndarray
    scaled_eigenvectors: np.ndarray
    scaled_eigenvectors_error: np.ndarray
    # A result that release 0.2 stored has none of these.
    main_effect: np.ndarray | None = None
    main_effect_error: np.ndarray | None = None
    coordinates: tuple[Any, ...] | None = None
    status: Any = "ok"
    dropped: int = 0
    overall: "Sensitivity | None" = None

    @property
    def ranking(self) -> tuple[Any, ...]:
        """The names, largest first, by `own_bound` or else `importance`. Units play no part.

        With the status "unexplained variance" the gradients mislead, so it is by `main_effect`.
        """
        overall = self.overall or self
        return tuple(self.names[j] for j in overall._order)

    def plot(self, axes: Any = None, *, scaled: bool = False) -> "Figure":
        """Draws the bounds with their errors, and the eigenvalues. It needs matplotlib.

        Where there are no bounds, it draws the measure that gives the ranking.

        Args:
            axes: Two matplotlib Axes to draw on. By default it makes a figure.
            scaled: Whether to draw `scaled_eigenvalues`, which do not depend on units.
        """
        overall = self.overall or self
        shown = dict.fromkeys([overall._ranked_by, *overall._available("own_bound", "full_bound")])
        shares = {name: overall._with_error(name, overall._order) for name in shown}
        spectrum = "scaled_eigenvalues" if scaled else "eigenvalues"
        return draw(self.ranking, shares, (spectrum, overall._with_error(spectrum)), axes)

    @property
    def _ranked_by(self) -> str:
        if self.status == "unexplained variance":
            return "main_effect"
        has_bounds = self.own_bound is not None and np.all(np.isfinite(self.own_bound))
        return "own_bound" if has_bounds else "importance"

    @property
    def _order(self) -> np.ndarray:
        return np.lexsort((-self.importance, -getattr(self, self._ranked_by)))

    def _available(self, *measures: str) -> list[str]:
        values = {name: getattr(self, name) for name in measures}
        return [name for name, a in values.items() if a is not None and np.isfinite(a).any()]

    def _with_error(self, name: str, order: Any = ...) -> Measure:
        return getattr(self, name)[order], getattr(self, f"{name}_error")[order]

    def __repr__(self) -> str:
        overall = self.overall or self
        measures = ["main_effect"] if overall._ranked_by == "main_effect" else []
        measures += overall._available("importance", "own_bound", "full_bound", "partial", "total")
        columns = [["input", *map(str, self.ranking)]]
        for name in measures:
            pairs = zip(*overall._with_error(name, overall._order), strict=True)
            columns.append([name, *(f"{value:.3g} ± {error:.1g}" for value, error in pairs)])
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        if self.overall is not None:
            lines.append(f"Over all {np.size(self.variance)} outputs.")
        if self.dropped:
            lines.append(f"Points dropped: {self.dropped}.")
        if overall.status != "ok":
            lines.append(f"Status: {overall.status}.")
        return "\n".join(lines)


def draw(
    names: Sequence[Any], shares: Mapping[str, Measure], spectrum: tuple[str, Measure], axes: Any
) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "`Sensitivity.plot` needs matplotlib. Install it with `pip install matplotlib`."
        ) from None
    if axes is None:
        size = 9, max(3, 1 + 0.35 * len(names))
        _, axes = pyplot.subplots(1, 2, figsize=size, layout="constrained")
    if np.shape(axes) != (2,):
        raise ValueError("`axes` must be two Axes, as from `plt.subplots(1, 2)`.")
    left, right = axes

    rows = np.arange(len(names))
    height = 0.8 / len(shares)
    for k, (label, (values, errors)) in enumerate(shares.items()):
        left.barh(rows - 0.4 + (k + 0.5) * height, values, height, xerr=errors, label=label)
    left.set_yticks(rows, list(map(str, names)))
    left.set(xlabel="share of Var f, ± one standard error", ylim=(len(names) - 0.5, -0.5))
    left.set_xlim(left=0)
    left.legend()

    label, (values, errors) = spectrum
    right.errorbar(np.arange(1, len(values) + 1), values, errors, fmt="o")
    right.set(xlabel="number", ylabel=label)
    right.locator_params(axis="x", integer=True)
    if values[0] > 0:
        right.set_yscale("log")
    return left.figure
