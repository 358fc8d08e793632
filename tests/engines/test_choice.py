"""What "auto" takes, and what that may not change."""

import subprocess
import sys

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.engines.compiled import sweeps
from gaussbp.planning import tree

PROGRAM = """
import sys, numpy as np, gaussbp as gbp
def solve(steps):
    y = np.random.default_rng(0).normal(size=(steps, 2))
    post = gbp.infer(gbp.state_space(y, np.eye(2) / 2, 1, np.eye(2), 1))
    post.mean("state")
    print(post.engine, "numba" in sys.modules, hash(post.sample(3, rng=0)["state"].data.hex()))
for steps in (3, 100, 100, 3):
    solve(steps)
"""


def test_the_first_small_models_load_no_compiler_and_later_ones_keep_their_draws():
    gbp.infer(gbp.state_space([1, 2], 1, 1, 1, 1), engine="compiled").mean("state")  # to cache it
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    engines, loaded, draws = zip(*map(str.split, output.splitlines()), strict=True)
    assert engines == ("reference", "reference", "compiled", "compiled")
    assert loaded == ("False", "False", "True", "True")
    assert draws[:2] == draws[:1:-1]


def polytree(steps):
    g = gbp.FactorGraph()
    x, shocks = g.add_variable("x", size=steps), g.add_variable("shocks", size=steps - 1)
    g.add_factor(shocks, var=gbp.Covariance("q"))
    g.add_factor(x[1:], mean=x[:-1] + shocks, var=0)
    g.add_factor(g.add_variable("y", size=steps, observed=np.sin(range(steps))), mean=x, var=1)
    return g


@pytest.mark.parametrize("regular", [False, True])
def test_short_stretches_change_no_result(regular, monkeypatch):
    def results():
        q = gbp.Covariance("q")
        g = gbp.state_space(np.sin(range(30)), 1, q, 1, 1) if regular else polytree(30)
        post, name = gbp.infer(g, {"q": 2}, engine="compiled"), "state" if regular else "x"
        estimate = gbp.fit(g, engine="compiled").covariances["q"]
        return np.r_[post.log_evidence, post.var(name), post.filtered(name).mean, estimate]

    whole = results()
    monkeypatch.setattr(tree, "_STRETCH", 3 * tree._PER_NODE)
    np.testing.assert_array_equal(results(), whole)


def test_python_gets_its_turn_to_hear_ctrl_c_within_a_sweep(monkeypatch):
    def interrupted(plan, nodes, *rest):
        raise KeyboardInterrupt(nodes)

    monkeypatch.setattr(tree, "_STRETCH", 3 * tree._PER_NODE)
    monkeypatch.setattr(sweeps, "upward", interrupted)
    with pytest.raises(KeyboardInterrupt, match=r"\(57, 60\)"):
        gbp.infer(polytree(30), {"q": 2}, engine="compiled")
