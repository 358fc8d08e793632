"""Worker processes on loopback, one of which is killed."""

import os
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import psutil
import pytest
from distributed import Client, LocalCluster, secede
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp.cli.main import main
from tests.presets.multilevel.data import fit, unbalanced

DATA = unbalanced()
FORMULA = "y ~ x + s + (1 | a) + (x | c)"
PARTS = 8


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    ) as started:
        yield started


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_command_on_a_cluster(cluster, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_parquet("rows", partition_cols=["s"])
    command = ["fit", "rows", FORMULA, "--scheduler", cluster.scheduler_address]
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert out == f"{fit(FORMULA, DATA).summary()}\n"
    assert "reading messages: 100%" in err
    assert main([*command, "--weights", "z"]) == 1
    assert "gaussbp: weights ('z') must be positive, but is" in capsys.readouterr().err


def test_an_address_where_nothing_listens(tmp_path, capsys):
    with socket.socket() as held, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        assert main(["fit", str(tmp_path), FORMULA, "--scheduler", address]) == 1
    assert "Cannot reach a Dask scheduler" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_worker_is_killed_while_it_holds_messages(cluster, tmp_path):
    log, gate, data = tmp_path / "log", tmp_path / "gate", DATA

    def read(k):
        """In the second pass, which is for the messages, the last partition waits at a gate."""
        with open(log, "a") as file:
            file.write(f"{k}\n")
        if k == PARTS - 1 and log.read_text().split().count(str(k)) > 1:
            secede()
            while not gate.exists():
                time.sleep(0.01)
        return data[k::PARTS]

    def messages():
        tasks = list(cluster.scheduler.tasks.values())
        return [t for t in tasks if t.state == "memory" and "Digest" in str(t.type)]

    def is_at_the_gate():
        """The other seven partitions are then merged as far as they go: 4 + 2 + 1."""
        states = Counter(t.state for t in list(cluster.scheduler.tasks.values()))
        is_idle = states["processing"] == 1 and not states["queued"]
        return is_idle and len(messages()) == 3 and states["waiting"] == 4

    frame = dd.from_map(read, range(PARTS), meta=DATA[:0])
    with Client(cluster) as client, ThreadPoolExecutor(1) as pool:
        pids, model = client.run(os.getpid), pool.submit(gbp.multilevel, FORMULA, frame)
        try:
            wait_until(is_at_the_gate)
            (holder,) = messages()[0].who_has
            assert not model.done()
            psutil.Process(pids[holder.address]).kill()
            wait_until(lambda: holder.address not in cluster.scheduler.workers)
        finally:
            gate.touch()
        result = model.result(60).fit()
        client.wait_for_workers(2, timeout=60)  # its nanny replaces it

    readings = log.read_text().split()
    assert max(readings.count(str(k)) for k in range(PARTS - 1)) == 3  # a lost message, made again
    calm = fit(FORMULA, dd.from_map(lambda k: DATA[k::PARTS], range(PARTS), meta=DATA[:0]))
    assert_array_equal(result.ranef["c"], calm.ranef["c"])
    expected = fit(FORMULA, DATA)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-12)
    assert_allclose(result.ranef["c"], expected.ranef["c"], rtol=1e-7)
