import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gaussbp as gbp


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options).split()


def test_heavy_libraries_load_on_first_use():
    heavy = {"numba", "scipy", "networkx", "pandas", "matplotlib", "graphviz", "pygraphviz"}
    heavy |= {"formulaic", "pyarrow", "python_calamine", "arviz_stats", "xarray", "loky", "tqdm"}
    heavy |= {"dask", "distributed"}
    loaded = f"print('loaded', *{heavy} & set(sys.modules))"
    solve = "from gaussbp.cli.main import *; demonstrate(eight_schools())"
    assert python(f"import sys, gaussbp.cli.main; {loaded}; {solve}; {loaded}") == [
        "loaded",
        "loaded",
        "scipy",
    ]


KERNEL = """
import numpy as np
from gaussbp.engines.compiled.backward import Marginals, own_covariances
out = np.empty((1, 1, 1))
own_covariances(Marginals(np.zeros(1, int), np.array([3.0])), np.zeros(1, int), out)
print(out.item(), sum(own_covariances.stats.cache_hits.values()))
"""


@pytest.mark.thorough
def test_compiled_code_is_cached_even_if_the_install_folder_is_read_only(tmp_path):
    package = tmp_path / "gaussbp"
    shutil.copytree(
        Path(gbp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Permissions do not bind the superuser, but a file in a folder's place binds everyone.
    blocked = package / "engines/compiled/__pycache__"
    blocked.touch()

    def run(home):
        env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(home))
        return python(KERNEL, cwd=tmp_path, env=env)

    assert run(blocked) == ["9.0", "0"]
    assert run(tmp_path / "home") == ["9.0", "0"]
    assert run(tmp_path / "home") == ["9.0", "1"]
    with (package / "_util/lanes.py").open("a") as file:
        file.write("# A change in any kernel's source must not leave stale code in use.\n")
    assert run(tmp_path / "home") == ["9.0", "0"]
