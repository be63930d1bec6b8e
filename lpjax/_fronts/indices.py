"""Measures of which inputs matter, from gradients at sampled points."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """The result of `sensitivity`: NumPy arrays, with inputs in the order of `names`.

    Each measure has a standard error under its own name with `_error`, such as `own_bound_error`.
    It prints as a table, with the inputs that matter most first.

    Attributes:
        names: The inputs' labels, or their numbers.
        partial: The mean of (∂ⱼf)², with the other inputs held still.
        total: The mean of (Jᵀ∇f)ⱼ², with the others following.
        importance: `partial` times Var xⱼ / Var f, which does not depend on units. For a linear f
            of independent inputs it is the Sobol index.
        own_bound: An upper bound on the total Sobol index of what xⱼ adds, given the others. It
            is None unless the model is Gaussian or a Gaussian copula, and NaN for an input in a
            block that is neither.
        full_bound: The same, with what follows from xⱼ.
        eigenvalues: Those of the mean of ∇f ∇fᵀ, largest first.
        eigenvectors: As columns. The leading ones span the active subspace, in the inputs' units.
        scaled_eigenvalues: The same for inputs in units of their standard deviations.
        scaled_eigenvectors: Likewise.
        variance: That of f over the points.
    """

    names: tuple[Any, ...]
    variance: float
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

    @property
    def ranking(self) -> tuple[Any, ...]:
        """The names by `own_bound`, or else by `importance`, largest first. Units play no part."""
        return tuple(self.names[j] for j in self._order)

    @property
    def _order(self) -> np.ndarray:
        has_bounds = self.own_bound is not None and np.all(np.isfinite(self.own_bound))
        return np.argsort(
            -np.asarray(self.own_bound if has_bounds else self.importance), kind="stable"
        )

    def __repr__(self) -> str:
        measures = ["importance", "own_bound", "full_bound", "partial", "total"]
        columns = [["input", *map(str, self.ranking)]]
        for name in (name for name in measures if getattr(self, name) is not None):
            pairs = zip(
                getattr(self, name)[self._order],
                getattr(self, f"{name}_error")[self._order],
                strict=True,
            )
            columns.append([name, *(f"{value:.3g} ± {error:.1g}" for value, error in pairs)])
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def summarise(
    names: tuple[Any, ...],
    points: np.ndarray,
    values: np.ndarray,
    grads: np.ndarray,
    totals: np.ndarray,
    scales: np.ndarray,
    precisions: np.ndarray,
) -> Sensitivity:
    """`grads` and `totals` hold one estimate at each point, or two independent ones.

    The square of a random estimate is too large on average; the product of two is not.
    """
    squares, total_squares = grads[0] * grads[-1], totals[0] * totals[-1]
    deviations = (values - values.mean())[:, None] ** 2 * len(values) / (len(values) - 1)

    def share(terms: np.ndarray, *more: np.ndarray) -> tuple[Any, Any]:
        """The mean of `terms`, times those of `more`, over Var f; with its error."""
        factors = (terms, *more)
        means = [factor.mean(axis=0) for factor in factors]
        ratio = np.prod(means, axis=0) / deviations.mean()
        others = (np.prod(means[:n] + means[n + 1 :], axis=0) for n in range(len(factors)))
        influence = sum(factor * rest for factor, rest in zip(factors, others, strict=True))
        return ratio, _mean((influence - ratio * deviations) / deviations.mean())[1]

    has_bounds = np.any(np.isfinite(scales))
    with np.errstate(invalid="ignore", divide="ignore"):
        measures: dict[str, Any] = {
            "partial": _mean(squares),
            "total": _mean(total_squares),
            "importance": share(squares, (points - points.mean(axis=0)) ** 2),
            "own_bound": share(scales**2 * squares / precisions) if has_bounds else (None, None),
            "full_bound": share(scales**2 * total_squares) if has_bounds else (None, None),
        }
        for prefix, scaled in ("", grads), ("scaled_", grads * points.std(axis=0)):
            measures[f"{prefix}eigenvalues"], measures[f"{prefix}eigenvectors"] = _subspace(scaled)
    fields = {
        name + end: pair[n]
        for name, pair in measures.items()
        for n, end in enumerate(("", "_error"))
    }
    return Sensitivity(names, float(deviations.mean()), **fields)


def _mean(terms: np.ndarray) -> tuple[Any, Any]:
    return terms.mean(axis=0), terms.std(axis=0, ddof=1) / len(terms) ** 0.5


def _subspace(grads: np.ndarray) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    """Errors are to first order, in which an eigenvector turns towards its neighbours."""
    n, product = grads.shape[1], grads[0].T @ grads[-1]
    values, vectors = (a[..., ::-1] for a in np.linalg.eigh((product + product.T) / (2 * n)))
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    a, b = grads[0] @ vectors, grads[-1] @ vectors
    spread = ((a**2).T @ b**2 + (b**2).T @ a**2 + 2 * (a * b).T @ (a * b)) / (4 * n**2)
    turns = np.fmin(spread / (values[:, None] - values) ** 2, 1) * ~np.eye(len(values), dtype=bool)
    return (values, _mean(a * b)[1]), (vectors, np.sqrt(vectors**2 @ turns))
