"""How an estimate went, in a form that passes through `jit` and `vmap`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.namespace import first_where
from lpjax._base.types import Array

# The position of a message is its code, so new ones go at the end.
MESSAGES = (
    "ok",
    "step rounded away",
    "non-finite",
    "incomplete",
    "all differences zero",
    "not sparse",
    "not smooth",
    "noisy",
    "uncertain",
    "pattern incomplete",
    "not positive definite",
    "depends on step",
    "not stationary",
    "too rare",
    "rtol not reached",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Status:
    """How an estimate went. Print it, or compare it with a message, also under `jit`.

    If it holds a status for each input, it can be indexed and iterated like an array. A status is
    the first of these that applies:

    - `"step rounded away"`: some coordinate cannot move by so little; its entry is NaN.
    - `"non-finite"`: f was NaN or infinite, or x is outside the bounds; the entries
      concerned are NaN.
    - `"incomplete"`: directions failed and were dropped.
    - `"all differences zero"`: f is flat or symmetric at this step, or too coarse to change.
    - `"not sparse"`: `sparsity` entries do not explain the slopes.
    - `"pattern incomplete"`: f depends on an input where `pattern` says that it does not.
    - `"depends on step"`: short and long steps give different slopes, each well resolved.
    - `"not smooth"`: f has a kink, a jump or finer detail than the step within reach of x.
    - `"noisy"`: even at the best step, noise or rounding leaves an error above 0.5%; or a
      dependence model magnifies it to above 3%.
    - `"too rare"`: with `replications`, f has changed for hardly any key. It may not depend on the
      input, or only through an event that the keys have missed.
    - `"rtol not reached"`: all `replications` have not brought the error down to `rtol`.
    - `"uncertain"`: the error is a third of the gradient's norm, or more.
    - `"not positive definite"`: a Hessian is not positive definite, or its error is too large to
      tell, so it gives no covariance.
    - `"not stationary"`: a Hessian would change by over a quarter, in some direction, on the way
      to the minimum. Its inverse is then no covariance of a fit.
    - `"ok"`: none of the above, so the error bar can be trusted.

    Attributes:
        code: An integer array; 0 is `"ok"`.
    """

    code: Array

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in MESSAGES:
            raise ValueError(f"There is no status {other!r}. Compare with one of {MESSAGES}.")
        return self.code == MESSAGES.index(other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __len__(self) -> int:
        return len(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __bool__(self) -> bool:
        return True  # As for any object: `__len__` would refuse a single status.

    def __str__(self) -> str:
        if is_traced(self.code) or not hasattr(self.code, "__array__"):
            return str(self.code)
        return str(np.array(MESSAGES)[np.asarray(self.code)])

    def __repr__(self) -> str:
        return f"Status({self})"


def code_of(message: str) -> np.int32:
    return np.int32(MESSAGES.index(message))


def first_that_holds(conditions: dict[str, Array]) -> Status:
    """For each entry, the first status whose condition is true there, or else "ok"."""
    return Status(first_where(list(conditions.values()), list(map(code_of, conditions))))
