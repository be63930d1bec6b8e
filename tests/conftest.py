import collections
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


def pytest_configure(config):
    """Keeps compiled programs for the next run. `pytest --cache-clear` deletes them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks as exhaustive the cases of an `each_value_once` test that bring no new value."""
    tests = collections.defaultdict(dict)
    for item in items:
        if item.get_closest_marker("each_value_once"):
            values = {(name, id(value)) for name, value in item.callspec.params.items()}
            tests[item.function][item] = values
    for cases in tests.values():
        uses = dict.fromkeys(set().union(*cases.values()), 0)
        while 0 in uses.values():
            counts = {item: [uses[value] for value in values] for item, values in cases.items()}
            best = min(cases, key=lambda item: (-counts[item].count(0), sum(counts[item])))
            for value in cases.pop(best):
                uses[value] += 1
        for item in cases:
            item.add_marker("exhaustive")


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
