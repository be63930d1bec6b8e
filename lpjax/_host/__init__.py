"""Python functions that JAX cannot trace: calling them, in parallel and through a cache."""
