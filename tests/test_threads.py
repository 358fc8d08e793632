import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gaussbp as gbp
from gaussbp._util.blas import one_blas_thread
from gaussbp._util.threads import in_parallel


def test_work_is_shared_and_comes_back_in_order(monkeypatch):
    monkeypatch.setenv("GAUSSBP_NUM_THREADS", "3")
    meeting = threading.Barrier(3, timeout=60)

    def square(k):
        meeting.wait()
        return k * k, np.geterr()["over"]

    with np.errstate(over="raise"):
        assert in_parallel(square, range(6)) == [(k * k, "raise") for k in range(6)]


def test_the_first_error_is_raised(monkeypatch):
    monkeypatch.setenv("GAUSSBP_NUM_THREADS", "4")
    with pytest.raises(KeyError, match="2"):
        in_parallel({0: 0, 1: 1}.__getitem__, range(20))


@pytest.mark.parametrize("value", ["0", "-1", "two", "1.5"])
def test_a_bad_number_of_threads_is_named(value, monkeypatch):
    monkeypatch.setenv("GAUSSBP_NUM_THREADS", value)
    with pytest.raises(gbp.ModelError, match="GAUSSBP_NUM_THREADS"):
        in_parallel(abs, [1, 2])


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no setting for threads")
def test_blas_gets_its_threads_back_when_callers_overlap():
    entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with one_blas_thread():
            entered.set()
            may_leave.wait(60)

    with threadpool_limits(2, "blas"):
        with one_blas_thread():
            (other := threading.Thread(target=hold)).start()
            entered.wait(60)
            meanwhile = blas_threads()
        may_leave.set()
        other.join()
        assert (meanwhile, blas_threads()) == ({1}, {2})
