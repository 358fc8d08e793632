import os
import subprocess
import sys

PROGRAM = """
import numba, gaussbp as gbp
numba.njit(lambda: 1)()
print(gbp.solve([[2, 1], [1, 2]], [3, 3])[0].round())
"""


def test_compiling_is_announced_once_and_then_cached(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", PROGRAM], env=env, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.stdout == second.stdout == "[1. 1.]\n"
    assert first.stderr.count("is compiling") == 1
    assert second.stderr == ""
