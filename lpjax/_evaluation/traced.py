"""f, traced once. Every evaluation replays that trace, so f's Python code does not run again."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from lpjax._base.layout import Vector
from lpjax._base.namespace import in_jax
from lpjax._base.types import Array, PyTree

_PLAIN = str | bytes | numbers.Number | np.ndarray | np.generic


class Traced:
    """`evaluate` returns an output and aux. `jaxpr` gives the arrays in those, in that order.

    It must be in no cycle of references. For as long as a trace lives, JAX gives later ones its
    copy of each NumPy constant, even if the array has since been changed.

    Attributes:
        has_plain_aux: If not, some object in aux could hold arrays of the trace, out of reach.
    """

    def __init__(self, evaluate: Callable[[Vector], tuple[PyTree, PyTree]], x: Vector) -> None:
        def arrays(x: Vector) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(evaluate(x))
            self._others = {n: a for n, a in enumerate(leaves) if not isinstance(a, jax.Array)}
            return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

        self._mesh = jax.sharding.get_abstract_mesh()
        self.jaxpr = jax.make_jaxpr(arrays)(x)
        self.has_plain_aux = all(isinstance(leaf, _PLAIN) for leaf in self._others.values())

    def applies_to(self, point: Vector) -> bool:
        """Within a `shard_map`, points can have other types than x."""
        has_types = list(map(jax.typeof, point)) == list(self.jaxpr.in_avals)
        return has_types and jax.sharding.get_abstract_mesh() == self._mesh

    def replayed(self, point: Vector) -> tuple[PyTree, PyTree]:
        leaves: list[Any] = list(map(in_jax, jaxpr_as_fun(self.jaxpr)(*point)))
        for number, leaf in self._others.items():
            leaves.insert(number, leaf)
        return jax.tree_util.tree_unflatten(self._structure, leaves)
