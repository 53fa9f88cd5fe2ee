"""Tests run in float64 with strict promotion, on two CPU devices, unless they say otherwise."""

import jax

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes on compiling, not on running.
jax.config.update("jax_disable_most_optimizations", True)
