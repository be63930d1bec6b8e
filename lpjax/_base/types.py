"""Names for the kinds of value that the package passes around, and its frozen pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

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
_T = TypeVar("_T")


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[_T]) -> type[_T]:
    """A frozen dataclass whose fields are pytree children unless they are marked `static`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
