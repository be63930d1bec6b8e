"""The function whose derivative is checked, as a map between real vectors."""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import flattened
from lpjax._base.namespace import no_float_warnings
from lpjax._base.types import Array
from lpjax._evaluation import bounds, domain
from lpjax._evaluation.objective import coarsest_eps
from lpjax._fronts.check_grads.vectors import FlatTree, Groups, random_weights
from lpjax._steps.scales import SIGNIFICANT, balanced_step

VectorMap = Callable[[np.ndarray], np.ndarray]
Bounds = tuple[np.ndarray, np.ndarray]
T = TypeVar("T")

# The steps of the test for kinks. Four give three readings of an exponent.
_KINK_STEPS = 3.0 ** -np.arange(4)
# Readings this close together count as one exponent. Noise very rarely brings three so close.
_EXPONENT_SPREAD = 0.2
# Midway between the exponent of a kink, 1, and that of a smooth function, 2.
_KINK_EXPONENT = 1.5


def is_reverse(mode: str) -> bool:
    """Whether the mode multiplies by the transposed Jacobian."""
    return mode in ("rev", "grad")


def source_and_target(mode: str, inputs: T, outputs: T) -> tuple[T, T]:
    """The side from which the mode takes its vector, and the side on which the product lies."""
    return (outputs, inputs) if is_reverse(mode) else (inputs, outputs)


class CheckedFunction(abc.ABC):
    """f at the point x, with a way to compute the derivatives that are to be checked.

    Attributes:
        inputs: x.
        outputs: f(x).
        bounds: The lower and the upper bound of each input.
        step: The user's step, or None.
        eps: The relative precision of the coarsest numbers in x, in f(x), or known to be in f.
        smallest: Below this, a derivative underflows.
        largest: Above this, it overflows.
        is_autodiff: Whether the derivative is that of f's program at x itself. A hand-written one
            may instead be that of the smooth function which f approximates.
        title: For messages: what f is the derivative of, if it is one.
        is_random: Whether f is known to give different values at one point.
        evaluations: At how many points f has been evaluated.
        exception: The first that f raised away from x, where it counts as NaN.
    """

    is_autodiff: bool
    title = ""
    is_random = False
    evaluations = 1
    exception: BaseException | None = None

    def __init__(
        self, inputs: FlatTree, outputs: FlatTree, box: Bounds, step: float | None, inner_eps: float
    ) -> None:
        if not outputs.call.moving:
            raise TypeError("f returns no floating or complex number, so it has no derivative.")
        self.inputs, self.outputs, self.bounds, self.step = inputs, outputs, box, step
        arrays = inputs.call.x + outputs.call.x
        self.eps = max(coarsest_eps(arrays), inner_eps)
        self.smallest = max(float(jnp.finfo(array.dtype).tiny) for array in arrays)
        self.largest = min(float(jnp.finfo(array.dtype).max) for array in arrays)

    @abc.abstractmethod
    def _results(self, points: Iterable[np.ndarray]) -> Iterable[list[Array] | BaseException]:
        """For each point, the differentiated leaves of f's output, or the exception raised."""

    @abc.abstractmethod
    def derivative(self, mode: str, point: np.ndarray) -> VectorMap:
        """The derivative that `mode` gives at `point`, or its transpose if `is_reverse`."""

    def primal(self, mode: str) -> np.ndarray:
        """f(x), as `mode` computes it."""
        return self.outputs.values

    def along(self, lines: Groups, steps: np.ndarray, reduce: VectorMap = np.asarray) -> np.ndarray:
        """`reduce(f(x + lines.combined(row)))` for each row of `steps`. f(x) is not recomputed."""
        moves = np.asarray(steps.any(axis=1))
        self.evaluations += int(moves.sum())
        points = (self.inputs.values + lines.combined(row) for row in steps[moves])
        results = map(self._flat, self._results(np.clip(point, *self.bounds) for point in points))
        values = (next(results) if moved else self.outputs.values for moved in moves)
        return np.array(list(map(no_float_warnings(reduce), values)))

    def _flat(self, result: list[Array] | BaseException) -> np.ndarray:
        if not isinstance(result, BaseException):
            return self.outputs.flat(result)
        self.exception = self.exception or result
        return np.full_like(self.outputs.values, np.nan)

    def step_limits(self, lines: Groups) -> Bounds:
        """The least and the greatest step along each line that stays within the bounds."""
        x = self.inputs.values[lines.coordinates]
        ends = [(end[lines.coordinates] - x) / lines.weights for end in self.bounds]
        backward, forward = np.minimum(*ends), np.maximum(*ends)
        return lines.reduced(np.maximum, backward), lines.reduced(np.minimum, forward)

    def has_kink(self, outputs: Groups) -> np.ndarray:
        """For each group of outputs, whether it has a kink, a cusp or a jump exactly at x.

        The second difference f(x + t) + f(x − t) − 2 f(x) then falls as a power of t, with an
        exponent below 2. Noise follows no power. The status from `lp_estimate` does not serve
        here, as it is "not smooth" also for a kink near x, where the derivative exists.
        """
        centre, *sides = map(outputs.products, self._values_for_kink_test)
        with np.errstate(all="ignore"):
            second = (np.array(sides) - centre).reshape(2, len(_KINK_STEPS), -1).sum(axis=0)
            exponents = np.log(second[:-1] / second[1:]) / np.log(_KINK_STEPS[0] / _KINK_STEPS[1])
            is_power = np.ptp(exponents, axis=0) < _EXPONENT_SPREAD
            is_above_rounding = abs(second[-1]) > SIGNIFICANT * self.eps * abs(centre)
            return is_power & (exponents.max(axis=0) < _KINK_EXPONENT) & is_above_rounding

    @functools.cached_property
    def _values_for_kink_test(self) -> np.ndarray:
        """f on one line that moves all inputs, by about the usual step of a central difference."""
        x, (low, high) = self.inputs.values, self.bounds
        sizes = self.step or balanced_step(self.eps, order=2) * self.inputs.own_sizes
        with np.errstate(all="ignore"):
            sizes = np.fmin(sizes, np.minimum(x - low, high - x))
        weights = sizes * random_weights(len(x), seed=4)
        line = Groups(np.arange(len(x)), weights, np.array([0, len(x)]), len(x))
        return self.along(line, np.r_[0, _KINK_STEPS, -_KINK_STEPS][:, None])


@no_float_warnings
def flat_bounds(inputs: FlatTree, given: object) -> Bounds:
    """The user's `bounds`, for each coordinate."""
    if not inputs.call.moving:
        raise TypeError(
            "`args` holds no floating or complex number to differentiate. Convert it, e.g. with "
            "`jnp.asarray(x, float)`."
        )
    call = FlatCall(inputs.call)
    box = domain.around(call, bounds.read(call, bounds.checked(given)))
    if isinstance(box, domain.Box):
        return np.asarray(flattened(box.low), float), np.asarray(flattened(box.high), float)
    return np.full_like(inputs.values, -np.inf), np.full_like(inputs.values, np.inf)
