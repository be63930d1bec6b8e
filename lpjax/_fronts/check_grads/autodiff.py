"""A JAX function, whose derivatives come from JAX's own transformations."""

import contextlib
from collections.abc import Iterable

import jax
import numpy as np

from lpjax._base.types import Array, Function, PyTree
from lpjax._evaluation import precision
from lpjax._fronts.check_grads.function import (
    Bounds,
    CheckedFunction,
    VectorMap,
    is_reverse,
    source_and_target,
)
from lpjax._fronts.check_grads.vectors import FlatTree, random_weights

Leaves = list[Array]


class JaxFunction(CheckedFunction):
    """f is jitted if it can be, but never batched: a kernel or a callback may not allow `vmap`."""

    is_autodiff = True

    def __init__(
        self, inputs: FlatTree, box: Bounds, step: float | None, root: str, title: str = ""
    ) -> None:
        self.inputs, self.title = inputs, title
        self.outputs = outputs = FlatTree.of_output(self._output(*self._x), root)
        again = outputs.flat(self._leaves(*self._x))
        self.evaluations += 1
        self.is_random = not np.array_equal(again, outputs.values, equal_nan=True)
        self._jitted: Function | None = None
        self._products: dict[str, Function] = {}
        inner_eps = 0.0
        # Tracing would turn noise that is drawn in Python into a constant.
        if not self.is_random:
            # f may branch on x, and then runs without `jit`. Other faults have shown already.
            with contextlib.suppress(Exception):
                jitted = jax.jit(self._leaves)
                inner_eps = precision.facts_of(jitted.trace(*self._x).jaxpr.jaxpr).eps_of_values
                # Compiled code rounds differently, and all values must come from the same code.
                outputs.values = outputs.flat(jitted(*self._x))
                self.evaluations += 1
                self._jitted = jitted
        super().__init__(inputs, outputs, box, step, inner_eps)

    @property
    def _x(self) -> Leaves:
        """The leaves of x. They are made anew each time, since f may donate its arguments."""
        return self.inputs.jax_arrays(self.inputs.values)

    def _output(self, *leaves: Array) -> PyTree:
        call = self.inputs.call
        args, _ = call.with_tree(call.unflatten(leaves, call.leaves), {})
        return call.f(*args)

    def _leaves(self, *leaves: Array) -> Leaves:
        return self.outputs.differentiated_leaves(self._output(*leaves))

    def _results(self, points: Iterable[np.ndarray]) -> Iterable[Leaves | Exception]:
        f = self._jitted or self._leaves
        for point in points:
            try:
                yield jax.block_until_ready(f(*self.inputs.jax_arrays(point)))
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

    def _run_product(self, mode: str, x: Leaves, vector: Leaves) -> tuple[Leaves, Leaves]:
        """`_product`, jitted if the mode's first call shows that it can be."""
        if self._jitted and mode not in self._products:
            # A custom rule may need concrete values. Any other fault is raised again below.
            with contextlib.suppress(Exception):
                jitted = jax.jit(self._product, static_argnums=0)
                result = jitted(mode, x, vector)
                self._products[mode] = jitted
                return result
        try:
            return self._products.setdefault(mode, self._product)(mode, x, vector)
        except Exception as error:
            if "custom_vjp" in str(error) and mode != "rev":
                error.add_note("A custom_vjp has no forward mode. Pass `modes=['rev']`.")
            raise

    def derivative(self, mode: str, point: np.ndarray) -> VectorMap:
        source, target = source_and_target(mode, self.inputs, self.outputs)
        x = self.inputs.jax_arrays(point)
        return lambda vector: target.flat(self._run_product(mode, x, source.jax_arrays(vector))[1])

    def primal(self, mode: str) -> np.ndarray:
        source, _ = source_and_target(mode, self.inputs, self.outputs)
        ones = source.jax_arrays(np.ones_like(source.values))
        return self.outputs.flat(self._run_product(mode, self._x, ones)[0])

    def next_order(self, mode: str) -> "JaxFunction":
        """The mode's JVP or VJP as a function of x and of the vector, at a random vector."""
        source, target = source_and_target(mode, self.inputs, self.outputs)
        vector_name, root = ("cotangent", "VJP") if is_reverse(mode) else ("tangent", "JVP")

        def product(*args: PyTree) -> PyTree:
            x = self.inputs.differentiated_leaves(args[:-1])
            return target.call.unflatten(self._product(mode, x, jax.tree.leaves(args[-1]))[1])

        args = list(self.inputs.call.arguments.values())
        weights = random_weights(len(source.values), seed=len(args))
        vector = source.call.unflatten(source.jax_arrays(weights))
        aliases = {**self.inputs.aliases, f"args[{len(args)}]": vector_name}
        inputs = FlatTree.of_arguments(product, [*args, vector], len(args) + 1, aliases)
        (low, high), unbounded = self.bounds, np.full(len(weights), np.inf)
        box = np.r_[low, -unbounded], np.r_[high, unbounded]
        return JaxFunction(inputs, box, self.step, root, f" of the {root}{self.title}")
