import os
import sys

import loky
import pytest
from hypothesis import settings

# The workers fill the cores, so BLAS threads would only spin. Workers inherit these settings.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")

settings.register_profile(
    "gaussbp", derandomize=True, database=None, deadline=None, max_examples=40
)
settings.load_profile("gaussbp")


def pytest_xdist_auto_num_workers():
    """The cores that we may use, which in a container are fewer than the machine has."""
    return loky.cpu_count()


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(worker_id, tmp_path_factory):
    """A worker waits for a kernel that another is compiling, and then loads it from the cache."""
    if worker_id == "master" or sys.platform == "win32":
        return
    import fcntl

    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    shared, compile_or_load = tmp_path_factory.getbasetemp().parent, Dispatcher.compile

    def in_turn(kernel, signature):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}.lock"
        # Numba's own lock comes first, or two threads could each wait for the other.
        with global_compiler_lock, (shared / name).open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_or_load(kernel, signature)

    Dispatcher.compile = in_turn


@pytest.fixture(params=["reference", "compiled"])
def engine(request):
    return request.param
