import gc
import os
import sys

import loky
import pytest
from hypothesis import settings

# The workers fill the cores, so BLAS threads would only spin. Workers inherit these settings.
for library in ("OPENBLAS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")

# With Numba and pandas loaded, each full collection walks millions of objects.
gc.set_threshold(100_000, 20, 100)

settings.register_profile(
    "gaussbp", derandomize=True, database=None, deadline=None, max_examples=25
)
settings.load_profile("gaussbp")


def pytest_xdist_auto_num_workers():
    """The cores that we may use, which in a container are fewer than the machine has."""
    return loky.cpu_count()


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(request, worker_id, tmp_path_factory):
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
    if len(request.session.items) > 1000:  # most kernels will be needed, so share out the slowest
        workers = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        for call in FIRST_USES[int(worker_id.removeprefix("gw")) :: workers]:
            call()


def series(noise=1):
    import gaussbp as gbp

    return gbp.state_space([1, 3, 2], 1, 1, 1, noise)


def regular_pass_and_loopy():
    import gaussbp as gbp

    gbp.infer(series(), engine="compiled").filtered("state")
    gbp.loopy(series())


def general_pass():
    from gaussbp.engines.compiled.general import GeneralPass
    from gaussbp.planning.hanging import tree_of

    GeneralPass(tree_of(series()._flat(), {}, None)).means_for([[1.0]] * 6)


FIRST_USES = [regular_pass_and_loopy, general_pass]


@pytest.fixture(params=["reference", "compiled"])
def engine(request):
    return request.param
