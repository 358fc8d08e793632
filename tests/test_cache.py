"""A damaged or unwritable cache costs a compilation, and nothing else."""

import errno
import shutil

import numba
import numpy as np
import pytest
from numba.core import caching

from gaussbp._util.cache import KernelCache
from gaussbp._util.jit import kernel


def square(x):
    return x * x


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Squares as a new process would, and tells whether the code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(KernelCache, "_has_warned", False)

    def run(x=1.5):
        monkeypatch.setattr(square, "__qualname__", "square")
        entry = kernel(square)
        assert entry(x) == x * x
        return bool(entry.stats.cache_hits)

    return run


def zeros_in_the_code(data):
    at = data.find(b"\x7fELF") + 64 if b"\x7fELF" in data else len(data) // 2
    return data[:at] + bytes(64) + data[at + 64 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[:40]),
        ("nbc", lambda data: np.random.default_rng(0).bytes(len(data))),
        ("nbc", zeros_in_the_code),
    ],
)
def test_a_damaged_file_is_replaced(run, tmp_path, suffix, damage):
    assert not run()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [False, True]


def test_the_code_of_another_signature_is_never_used(run, tmp_path):
    assert [run(3), run(1.5)] == [False, False]
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert [run(1.5), run(1.5), run(3)] == [False, True, True]


def test_a_full_disk_is_reported_once(run, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert [run(), run()] == [False, False]
    assert caplog.text.count("No space left on device") == 1


def test_a_folder_in_the_place_of_the_index(run, tmp_path, caplog):
    run()
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert not run()
    assert "NUMBA_CACHE_DIR" in caplog.text
