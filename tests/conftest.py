import gc
import os

import jax
import jax.numpy as jnp
import pytest

# The suite's time goes on compiling, which these halve. `XLA_FLAGS= make test` uses XLA's defaults.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 4)
# JAX's caches hold millions of live objects, which each collection would walk again. So
# collections are rare, and `frozen_heap` hides from them what earlier tests have left.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def frozen_heap():
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def strict_promotion(request):
    if request.node.get_closest_marker("lenient"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def with_x64(enabled):
    # Set globally, as users do: the context manager does not reach callbacks in other threads.
    jax.config.update("jax_enable_x64", enabled)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def x64():
    yield from with_x64(True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Each precision as a user meets it: float32 with x64 off, float64 with it on."""
    for _ in with_x64(request.param == "float64"):
        yield jnp.dtype(request.param)
