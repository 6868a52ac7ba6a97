import _thread
import gc
import os
import signal
import threading
from importlib.metadata import version
from importlib.util import find_spec

# Set before JAX starts. Most of the suite's time is compilation, which these shorten. They would also turn a GPU's
# optimiser off, so they are left out where JAX has a plugin that it may use.
if not os.environ.get("SHIPPED_COMPILER_OPTIONS") and (
    os.getenv("JAX_PLATFORMS") == "cpu" or not find_spec("jax_plugins")
):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Workers that each spin on every core slow each other severalfold, so each gets its own share.
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) :: workers] or cores)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and subprocesses share a GPU
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import numpy as np
import pytest
from helpers import compilations

from nhtp_jax._kernels import hardware

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # nobody reads the lowered programs' source lines
gc.set_threshold(100_000)  # tracing makes many objects, and each collection walks all of JAX's caches


@pytest.fixture(autouse=True, scope="session")
def plan_of_the_run():
    """With `GPU_PLAN=1`, a CPU runs what a GPU would."""
    with pytest.MonkeyPatch.context() as patch:
        if os.environ.get("GPU_PLAN"):
            patch.setattr(hardware, "hardware_of", lambda arrays: hardware.GPU)
        yield


@pytest.fixture
def cpu_plan(monkeypatch):
    """Plans by the CPU's table of costs, whichever device runs the test."""
    monkeypatch.setattr(hardware, "hardware_of", lambda arrays: hardware.CPU)


@pytest.fixture
def gpu_plan(monkeypatch):
    monkeypatch.setattr(hardware, "hardware_of", lambda arrays: hardware.GPU)


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def optimised(monkeypatch):
    """Lets the solver choose its own level of optimisation, for a test that runs for longer than it compiles."""
    jax.jit(lambda: 0)()  # XLA reads the flags once, and must do so before they change
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "").replace("--xla_backend_optimization_level=0", ""))


@pytest.fixture
def ctrl_c_after(request):
    """Schedules a Ctrl-C in so many seconds. If the test ends first, it does not reach pytest."""
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def schedule(seconds):
        timer = threading.Timer(seconds, _thread.interrupt_main)
        request.addfinalizer(timer.cancel)
        timer.start()

    return schedule


@pytest.fixture(scope="session")
def compiled_since_clearing():
    with compilations() as seen:
        yield seen


@pytest.fixture(autouse=True, scope="module")
def bounded_memory(compiled_since_clearing):
    """Modules share compiled programs, until there are so many that they could exhaust a process's memory maps."""
    yield
    if len(compiled_since_clearing) > 250:
        compiled_since_clearing.clear()
        jax.clear_caches()
