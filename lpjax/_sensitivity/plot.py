"""A figure of a `Sensitivity`. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Values, and their standard errors.
Measure = tuple[np.ndarray, np.ndarray]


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
