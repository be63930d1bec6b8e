"""Draws the README's figure: the default step beside SciPy's, on a sum of three cosines."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import lpjax

RNG = np.random.default_rng(0)


def errors(unit: float, noise: float) -> tuple[float, float, bool]:
    """The worst entry's relative error for lpjax and for SciPy, and whether lpjax warned."""
    x = RNG.uniform(0.4, 2.5, 3)

    def f(y: np.ndarray) -> float:
        return np.cos(y / unit).sum() + noise * RNG.normal()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = lpjax.lp_grad(lpjax.blackbox(f))(x * unit)
    theirs = scipy.optimize.minimize(f, x * unit, jac="3-point", options={"maxiter": 0}).jac
    ours, theirs = (np.abs(grad * unit / np.sin(x) + 1).max() for grad in (ours, theirs))
    return ours, theirs, bool(caught)


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    units, noises = np.logspace(-10, 4, 100), np.logspace(-14, -2, 100)
    sweeps = {
        "size of x": (units, [errors(unit, 0) for unit in units]),
        "noise in f": (noises, [errors(1, noise) for noise in noises]),
    }
    for axis, (label, (levels, found)) in zip(axes, sweeps.items(), strict=True):
        ours, theirs, warned = np.transpose(found)
        axis.loglog(levels, theirs, ".", color="0.6", label="SciPy, 3-point")
        axis.loglog(levels[warned == 0], ours[warned == 0], ".", label="lp_grad")
        axis.loglog(
            levels[warned == 1], ours[warned == 1], "x", ms=4, label="lp_grad, with a warning"
        )
        axis.set_xlabel(label)
    axes[0].set_ylabel("relative error of the worst entry")
    axes[1].legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/default.png", dpi=100)
