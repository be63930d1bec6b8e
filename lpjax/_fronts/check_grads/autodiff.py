"""A JAX function, whose derivatives come from JAX's own transformations."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from lpjax._evaluation import precision
from lpjax._fronts.check_grads.function import Box, Function, LinearMap, box_of, is_transposed
from lpjax._fronts.check_grads.vectors import RealVector, random_weights

Leaves = list[jax.Array]


class JaxFunction(Function):
    """It is jitted if it can be, but never batched: a kernel or a callback may not allow `vmap`."""

    def __init__(self, inputs: RealVector, root: str, box: Box, step: float | None) -> None:
        self.inputs = inputs
        super().__init__(inputs, RealVector.of([self._output(*self._x)], [root]), box, step)
        # Tracing would turn noise that is drawn in Python into a constant.
        again = self.outputs.flat(self._leaves(*self._x))
        self.is_random = not np.array_equal(again, self.outputs.values, equal_nan=True)
        self._f: Callable[..., Leaves] = self._leaves
        self._rules: dict[str, Callable[..., tuple[Leaves, Leaves]]] = {}
        self.evaluations += 1
        # f may branch on x. Any fault of its own has shown already.
        with contextlib.suppress(Exception):
            if not self.is_random:
                self._compile()

    @classmethod
    def of(
        cls, f: Callable[..., Any], args: Sequence[Any], bounds: Any, step: float | None
    ) -> "JaxFunction":
        inputs = RealVector.of(args, [f"args[{number}]" for number in range(len(args))], f)
        return cls(inputs, "output", box_of(inputs, bounds), step)

    @property
    def _x(self) -> Leaves:
        """Made anew each time, since f may donate its arguments."""
        return self.inputs.jax_arrays(self.inputs.values)

    def _compile(self) -> None:
        jitted = jax.jit(self._leaves)
        self.eps = max(self.eps, precision.eps_of_values(jitted.trace(*self._x).jaxpr.jaxpr))
        # Compiled code rounds differently, and all values must come from the same code.
        self.outputs.values, self._f = self.outputs.flat(jitted(*self._x)), jitted
        self.evaluations += 1

    def _output(self, *leaves: jax.Array) -> Any:
        call = self.inputs.call
        return call.f(*call.with_tree(call.unflatten(leaves, call.leaves), {})[0])

    def _leaves(self, *leaves: jax.Array) -> Leaves:
        return self.outputs.moving(self._output(*leaves))

    def _results(self, points: Iterable[np.ndarray]) -> Iterable[Any]:
        for point in points:
            try:
                yield jax.block_until_ready(self._f(*self.inputs.jax_arrays(point)))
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

    def _run(self, mode: str, x: Leaves, vector: Leaves) -> tuple[Leaves, Leaves]:
        if mode not in self._rules and self._f != self._leaves:
            # A rule may need values. If it has a fault instead, that is met again below.
            with contextlib.suppress(Exception):
                jitted = jax.jit(self._product, static_argnums=0)
                result, self._rules[mode] = jitted(mode, x, vector), jitted
                return result
        try:
            return self._rules.setdefault(mode, self._product)(mode, x, vector)
        except Exception as error:
            if "custom_vjp" in str(error) and mode != "rev":
                error.add_note("A custom_vjp has no forward mode. Pass `modes=['rev']`.")
            raise

    def _spaces(self, mode: str) -> tuple[RealVector, RealVector]:
        return (self.outputs, self.inputs) if is_transposed(mode) else (self.inputs, self.outputs)

    def derivative(self, mode: str, point: np.ndarray) -> LinearMap:
        x, (source, target) = self.inputs.jax_arrays(point), self._spaces(mode)
        return lambda vector: target.flat(self._run(mode, x, source.jax_arrays(vector))[1])

    def value_in(self, mode: str) -> np.ndarray:
        source = self._spaces(mode)[0]
        ones = source.jax_arrays(np.ones_like(source.values))
        return self.outputs.flat(self._run(mode, self._x, ones)[0])

    def next_order(self, mode: str) -> "JaxFunction":
        """The mode's product as a function of x and of the vector, at a random vector."""
        (source, target), args = self._spaces(mode), list(self.inputs.call.arguments.values())

        def product(*arguments: Any) -> Any:
            x, vector = self.inputs.moving(arguments[:-1]), jax.tree.leaves(arguments[-1])
            return target.call.unflatten(self._product(mode, x, vector)[1])

        names = ("cotangent", "VJP") if is_transposed(mode) else ("tangent", "JVP")
        weights = random_weights(len(source.values), seed=len(args))
        vector = source.call.unflatten(source.jax_arrays(weights))
        inputs = RealVector.of([*args, vector], [*self.inputs.roots, names[0]], product)
        (low, high), free = self.bounds, np.full(len(weights), np.inf)
        derived = JaxFunction(inputs, names[1], (np.r_[low, -free], np.r_[high, free]), self.step)
        derived.title = f" of the {names[1]}{self.title}"
        return derived
