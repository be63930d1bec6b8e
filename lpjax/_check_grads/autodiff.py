"""A JAX function, whose derivatives come from JAX's own transformations."""

import contextlib
from collections.abc import Iterable

import jax
import numpy as np

from lpjax._base.types import Array, Function, PyTree
from lpjax._check_grads.function import (
    CheckedFunction,
    FlatTree,
    Leaves,
    VectorMap,
    is_reverse,
    random_weights,
    source_and_target,
)
from lpjax._evaluation import traced
from lpjax._evaluation.points import Points


class JaxFunction(CheckedFunction):
    """f is jitted if it can be, but never batched: a kernel or a callback may not allow `vmap`."""

    def __init__(
        self, inputs: FlatTree, box: np.ndarray, step: float | None, root: str, title: str = ""
    ) -> None:
        self.inputs, self.title = inputs, title
        self.outputs = outputs = FlatTree.of_output(self._output(*self._x), root)
        self._f: Function = self._leaves
        self._products: dict[str, Function] = {}
        inner_eps, self.evaluations = 0.0, 2
        # Tracing would turn noise that is drawn in Python into a constant.
        if np.array_equal(outputs.flat(self._leaves(*self._x)), outputs.values, equal_nan=True):
            # f may branch on x, and then runs without `jit`. Other faults have shown already.
            with contextlib.suppress(Exception):
                jitted = jax.jit(self._leaves)
                inner_eps = traced.facts_of(jitted.trace(*self._x).jaxpr.jaxpr).eps_of_values
                # Compiled code rounds differently, and all values must come from the same code.
                outputs.values, self._f = outputs.flat(jitted(*self._x)), jitted
                self.evaluations += 1
        super().__init__(box, step, inner_eps)

    @property
    def _x(self) -> Leaves:
        """The leaves of x. They are made anew each time, since f may donate its arguments."""
        return self.inputs.jax_leaves(self.inputs.values)

    def _output(self, *leaves: Array) -> PyTree:
        call = self.inputs.call
        return call.f(*call.with_tree(call.unflatten(leaves, call.leaves), {})[0])

    def _leaves(self, *leaves: Array) -> Leaves:
        return self.outputs.moving_leaves(self._output(*leaves))

    def _results(self, points: Points) -> Iterable[Leaves | Exception]:
        for number in range(len(points)):
            try:
                yield jax.block_until_ready(self._f(*self.inputs.jax_leaves(points[number])))
            except Exception as error:
                yield error

    def _product(self, mode: str, x: Leaves, vector: Leaves) -> tuple[Leaves, Leaves]:
        """f(x), and the product of the mode's derivative with `vector`."""
        if mode == "fwd":
            return jax.jvp(self._leaves, x, vector)
        if mode == "lin":
            value, linear = jax.linearize(self._leaves, *x)
            return value, linear(*vector)
        value, transposed = jax.vjp(self._leaves, *x)
        # JAX's cotangents are conjugate to the gradients in the real and imaginary parts.
        return value, [a.conj() for a in transposed([a.conj() for a in vector])]

    def _run(self, mode: str, point: np.ndarray, vector: np.ndarray) -> tuple[Leaves, Leaves]:
        """`_product`, jitted if the mode's first call shows that it can be."""
        source, _ = source_and_target(mode, self.inputs, self.outputs)
        arguments = mode, self.inputs.jax_leaves(point), source.jax_leaves(vector)
        if self._f != self._leaves and mode not in self._products:
            # A custom rule may need concrete values. Any other fault is raised again below.
            with contextlib.suppress(Exception):
                result = (jitted := jax.jit(self._product, static_argnums=0))(*arguments)
                self._products[mode] = jitted
                return result
        try:
            return self._products.setdefault(mode, self._product)(*arguments)
        except Exception as error:
            if "custom_vjp" in str(error) and mode != "rev":
                error.add_note("A custom_vjp has no forward mode. Pass `modes=['rev']`.")
            raise

    def derivative(self, mode: str, point: np.ndarray) -> VectorMap:
        _, target = source_and_target(mode, self.inputs, self.outputs)
        return lambda vector: target.flat(self._run(mode, point, vector)[1])

    def primal(self, mode: str) -> np.ndarray:
        source, _ = source_and_target(mode, self.inputs, self.outputs)
        return self.outputs.flat(
            self._run(mode, self.inputs.values, np.ones_like(source.values))[0]
        )

    def next_order(self, mode: str) -> "JaxFunction":
        """The mode's JVP or VJP as a function of x and of the vector, at a random vector."""
        source, target = source_and_target(mode, self.inputs, self.outputs)
        vector_name, root = ("cotangent", "VJP") if is_reverse(mode) else ("tangent", "JVP")

        def product(*args: PyTree) -> PyTree:
            x = self.inputs.moving_leaves(args[:-1])
            return target.call.unflatten(self._product(mode, x, jax.tree.leaves(args[-1]))[1])

        args = list(self.inputs.call.arguments.values())
        weights = random_weights(len(source.values), seed=len(args))
        vector = source.call.unflatten(source.jax_leaves(weights))
        aliases = {**self.inputs.aliases, f"args[{len(args)}]": vector_name}
        inputs = FlatTree.of_arguments(product, [*args, vector], len(args) + 1, aliases)
        box = np.c_[self.box, np.outer([-np.inf, np.inf], np.ones_like(weights))]
        return JaxFunction(inputs, box, self.step, root, f" of the {root}{self.title}")
