"""For arithmetic that is written once, and runs on NumPy's arrays or on JAX's."""

from typing import Any, TypeAlias

import jax

# NumPy's arrays serve too. A union of the two would fail the type checker at most operators.
Array: TypeAlias = jax.Array


def namespace(array: Array) -> Any:
    return array.__array_namespace__()
