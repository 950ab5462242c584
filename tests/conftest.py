import gc
import logging
import os

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import install_import_hook
from threadpoolctl import threadpool_limits

os.environ["TCNJAX_CACHE"] = "off"
# Most of a tiny fit is compilation, so XLA is told to hurry. CI's demo runs with its usual options.
HURRY = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11, 1):
    HURRY += " --xla_cpu_use_fusion_emitters=false"
else:
    HURRY += " --xla_cpu_use_new_xtile_lowering=false"
os.environ.setdefault("XLA_FLAGS", HURRY)
# Two workers fill two cores, and the idle threads of NumPy's BLAS would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")
gc.set_threshold(50_000)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

import tcnjax.layers.batch  # noqa: E402  (a Batch also holds NumPy arrays, and blocks of batches)

# The shapes in these modules' annotations are checked at every call.
CHECKED = ["layers", "heads.bounded", "heads.continuous", "heads.counts", "heads.mixture"]
CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
with install_import_hook([f"tcnjax.{name}" for name in CHECKED], CHECKER):
    import tcnjax.core  # noqa: F401

from tests.cases import fit, sales, tiny  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def compile_each_program_once(tmp_path_factory):
    """The workers share JAX's cache, which lasts for one run."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        compilation_cache.set_cache_dir(str(folder.parent / "programs"))
        compilation_cache.reset_cache()
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(autouse=True)
def leave_the_log_level_alone():
    """Otherwise a later test on the same worker would fail in this one's place."""
    yield
    assert logging.getLogger("tcnjax").level == logging.NOTSET


@pytest.fixture(scope="session")
def table():
    return sales()


@pytest.fixture(scope="session")
def fitted():
    """The default model, briefly trained on ``sales()``."""
    return fit(tiny("pretrained"))
