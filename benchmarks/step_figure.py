"""Draws the error of a central difference against its step, with the steps that lpjax tries."""

import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lpjax

RNG, X = np.random.default_rng(0), 1.2345
CASES = {
    "exp(x)": (np.exp, np.exp(X)),
    "exp(x) + noise of 1e-7": (lambda x: np.exp(x) + 1e-7 * RNG.normal(), np.exp(X)),
    "exp(x) + round(x, 4)": (lambda x: np.exp(x) + round(float(x) + 3e-5, 4), np.exp(X) + 1),
}


def draw(axis: plt.Axes, f: Callable[[float], float], exact: float) -> None:
    moves = []

    def logged(x: np.ndarray) -> float:
        moves.append(abs(x - X))
        return f(x)

    def error(h: float) -> float:
        return abs((f(X + h) - f(X - h)) / (2 * h * exact) - 1)

    found = lpjax.lp_estimate(lpjax.blackbox(logged), h="adaptive")(X)
    steps = np.logspace(-10, 0, 400)
    axis.loglog(steps, list(map(error, steps)), ".", ms=2, color="0.6", label="any step")
    rungs = moves[1:3] + moves[7:]  # Without x itself and the long line.
    axis.plot(rungs, [0.04] * len(rungs), "|", transform=axis.get_xaxis_transform(), label="rungs")
    axis.loglog(found.h, max(abs(found.grad / exact - 1), 2e-14), "o", label="the answer")
    axis.set(xlabel="step", xlim=(1e-10, 1), ylim=(1e-14, 10))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for axis, (title, case) in zip(axes, CASES.items(), strict=True):
        draw(axis, *case)
        axis.set_title(title, fontsize="medium")
    axes[0].set_ylabel("relative error of the slope")
    axes[0].legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/steps.png", dpi=100)
