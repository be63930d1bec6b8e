"""f as a map between real vectors, and the derivatives that are claimed for it."""

import abc
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from lpjax._base.layout import flattened
from lpjax._base.namespace import no_float_warnings
from lpjax._evaluation import bounds, domain
from lpjax._fronts.check_grads.vectors import Groups, RealVector

LinearMap = Callable[[np.ndarray], np.ndarray]
Box = tuple[np.ndarray, np.ndarray]


def is_transposed(mode: str) -> bool:
    """Whether the mode maps a vector like f's output to one like x."""
    return mode in ("rev", "grad")


class Function(abc.ABC):
    """f, with what the user has said about it.

    Attributes:
        inputs: x.
        outputs: f(x).
        bounds: The lower and the upper bound of each input.
        step: The user's step, or None.
        eps: The relative precision of the coarsest numbers in f.
        smallest: Below this, a derivative underflows.
        largest: Above this, it overflows.
        title: What f is the derivative of, if it is one.
        is_random: Whether f is known to give different values at one point.
        evaluations: At how many points f has been evaluated.
        exception: The first that f raised away from x, where it counts as NaN.
    """

    def __init__(
        self, inputs: RealVector, outputs: RealVector, box: Box, step: float | None
    ) -> None:
        if not outputs.call.moving:
            raise TypeError("f returns no floating or complex number, so it has no derivative.")
        self.inputs, self.outputs, self.bounds, self.step = inputs, outputs, box, step
        formats = list(map(jnp.finfo, inputs.dtypes | outputs.dtypes))
        self.eps = max(float(each.eps) for each in formats)
        self.smallest = max(float(each.tiny) for each in formats)
        self.largest = min(float(each.max) for each in formats)
        self.title, self.is_random, self.evaluations = "", False, 1
        self.exception: Exception | None = None

    def values(
        self,
        lines: Groups,
        multiples: np.ndarray,
        reduce: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """f, passed through `reduce`, at x plus each row of `multiples` of the `lines`."""
        moves, x = np.asarray(multiples.any(axis=1)), self.inputs.values
        self.evaluations += int(moves.sum())
        points = (np.clip(x + lines.combined(row), *self.bounds) for row in multiples[moves])
        results = map(self._flat, self._results(points))
        each = (next(results) if moved else self.outputs.values for moved in moves)
        return np.array(list(map(no_float_warnings(reduce), each)))

    def _flat(self, result: Any) -> np.ndarray:
        if not isinstance(result, Exception):
            return self.outputs.flat(result)
        self.exception = self.exception or result
        return np.full_like(self.outputs.values, np.nan)

    @abc.abstractmethod
    def _results(self, points: Iterable[np.ndarray]) -> Iterable[Any]:
        """For each point, the differentiated leaves of f's output, or the exception raised."""

    @abc.abstractmethod
    def derivative(self, mode: str, point: np.ndarray) -> LinearMap:
        """The derivative that `mode` gives at `point`, or its transpose if `is_transposed`."""

    def value_in(self, mode: str) -> np.ndarray:
        """f(x), as `mode` computes it."""
        return self.outputs.values


def box_of(inputs: RealVector, given: Any) -> Box:
    """The `bounds` of each coordinate."""
    if not inputs.call.moving:
        raise TypeError(
            "`args` holds no floating or complex number to differentiate. Convert it, e.g. with "
            "`jnp.asarray(x, float)`."
        )
    call = inputs.call.with_x_in_numpy()
    box = domain.around(call, bounds.read(call, bounds.checked(given)))
    if isinstance(box, domain.Box):
        return np.asarray(flattened(box.low), float), np.asarray(flattened(box.high), float)
    return np.full_like(inputs.values, -np.inf), np.full_like(inputs.values, np.inf)
