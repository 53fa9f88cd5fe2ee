"""Tests run in float64 with strict promotion, on two CPU devices, unless they say otherwise."""

import gc
import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
# Splitting small kernels among threads gains nothing, and planning it takes a tenth of a compile.
flags = " --xla_disable_hlo_passes=cpu-parallel-task-assigner"
# Nor does splitting a program for LLVM's threads, while the other workers keep the cores busy.
flags += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__[:2] == (0, 10):
    # This release still has XLA's older code generator, which compiles three times as fast.
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes on compiling, not on running. So do the least optimising, keep source
# locations short, and let the garbage collector rest while tracing allocates.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_disable_most_optimizations", True)

# These compile most, and are left out of the README's ten minutes. `.ci/run` has them all.
THOROUGH_FILES = {
    "batching", "black_box", "callback", "constrained_methods", "constraints", "derivatives",
    "derivative_accuracy", "prox_zeros", "hops", "global_methods",
    "docs", "entry_derivatives", "exact_search", "examples", "gpu_suite", "hosts",
    "ill_conditioned", "jax_tools", "least_squares", "long_vectors", "matrix", "minimize_cases",
    "optax", "scipy_calls", "singular_minima", "smooth_methods", "sparsity", "unchecked",
    "verdicts", "sparse_constraints", "profiles", "fit_errors",
    "benchmark", "valleys",
}  # fmt: skip


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in THOROUGH_FILES:
        item.add_marker("thorough")


@pytest.fixture
def jax_defaults():
    """JAX as it is when first imported: float32, with the usual promotion."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "standard",
        "jax_numpy_rank_promotion": "allow",
    }
    before = {name: jax.config.values[name] for name in defaults}
    for name, value in defaults.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.fixture
def optimised():
    """For the few tests that spend longer running than compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def settled_heap():
    """Earlier files leave gigabytes of programs, and objects for a search for leaks to walk."""
    jax.clear_caches()
    gc.collect()
    gc.freeze()
