"""Names for the kinds of value that the package passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

# A NumPy array serves too. A union of the two would fail the type checker at most operators.
Array: TypeAlias = jax.Array
# For code that must tell apart the arrays of JAX and NumPy, and their scalars.
AnyArray: TypeAlias = Any
# An array, or nested containers of arrays. As in JAX, the type checker cannot see inside.
PyTree: TypeAlias = Any
# What a user may pass as `key`: a typed or a legacy PRNG key, or an integer seed.
Key: TypeAlias = jax.Array | int
Function: TypeAlias = Callable[..., Any]
