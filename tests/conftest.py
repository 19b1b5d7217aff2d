import os
from pathlib import Path

import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# The code generator that `js.jit` chooses, for the tests' own small programs too.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Most of the suite's time is compilation. Tests that start the command line share the cache too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
