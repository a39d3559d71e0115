import gc
import os
from pathlib import Path

# Workers run side by side, and idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.experimental
import pytest

# Most tests compare with float64 references; those of float32 pass float32 data or turn this off.
jax.config.update("jax_enable_x64", True)
if not hasattr(jax, "enable_x64"):  # Older JAX has it under `experimental`.
    jax.enable_x64 = jax.experimental.enable_x64


_GIVEN_FLAGS = os.environ.get("XLA_FLAGS", "")
# XLA's older code generator halves the time that compiling takes. It is gone from JAX 0.11 on.
_OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
# Every core has a worker, so compiling a program in pieces would only add their fixed costs.
_QUICK_FLAGS = f"{_GIVEN_FLAGS} {_OLDER_GENERATOR} --xla_cpu_parallel_codegen_split_count=1".strip()

# XLA reads its flags once. The demo and the notebooks then run as they do for users.
os.environ["XLA_FLAGS"] = _QUICK_FLAGS
jax.jit(lambda x: x + 1)(0)
os.environ["XLA_FLAGS"] = _GIVEN_FLAGS

# Recording where each operation came from, and collecting young objects, take a tenth of the time.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: (
        event.endswith("backend_compile_duration") and _COMPILED.append(seconds)
    )
)

MAPS = Path("/proc/self/maps")

# These folders' own arithmetic is explicit, so anything that the flags refuse is the library's.
STRICT_FOLDERS = {
    "numerics",
    "losses",
    "objective",
    "operators",
    "penalties",
    "sklearn",
    "working_set",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sampled` test's quick cases, all but the first become slow."""
    seen = set()
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


@pytest.fixture(autouse=True)
def _quick_compiles(request):
    """Skip XLA's costly passes: most solves here are so small that compiling is all their time."""
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)


@pytest.fixture(autouse=True)
def _strict_promotion(request):
    """Users may run JAX with implicit broadcasts of rank and mixed dtypes turned into errors."""
    if request.path.parent.name not in STRICT_FOLDERS:
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory maps, and Linux allows a process only 65,530."""
    yield
    if MAPS.exists() and len(MAPS.read_text().splitlines()) > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def worker_environment():
    """For a process of its own that imports this checkout, and compiles as quickly as the tests."""
    return os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "XLA_FLAGS": _QUICK_FLAGS}


@pytest.fixture
def compilations():
    """A function that gives the number of programs compiled so far in this process."""
    return lambda: len(_COMPILED)
