"""A graph keeps its order between calls, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp

Y = np.array([[1.0, 2.0], [np.nan, 0.5], [3.0, -1.0], [np.nan, np.nan]])
VALUES = [
    {"Q": [[2, 1], [1, 1]], "r": 1.0},
    {"Q": [[1, 2], [2, 4]], "r": 0.5},
    {"Q": [[1, 0], [0, 3]], "r": 0.0},
    {"Q": [[2, 1], [1, 1]], "r": 2.0},
]


def chain(Q, r, total):
    g = gbp.state_space(Y, [[0.9, 0.2], [0, 1]], Q, np.eye(2), r, (0, 1))
    if total:  # a long vector with a gap is rewritten
        seen = g.add_variable("long", dim=40, observed=[np.nan, *range(39)])
        g.add_factor(seen, mean=np.ones((40, 2)) @ g["state"][3], var=r)
    return g


@pytest.mark.parametrize("total", [False, True])
def test_new_covariances_give_what_a_new_graph_gives(total, engine):
    g = chain(gbp.Covariance("Q", 2), gbp.Covariance("r"), total)
    chosen = [values for values in VALUES if values["r"] or not total]
    posteriors = [gbp.infer(g, values, engine=engine) for values in chosen]
    for values, post in zip(chosen, posteriors, strict=True):
        fresh = gbp.infer(chain(**values, total=total), engine="reference")
        assert post.log_evidence == pytest.approx(fresh.log_evidence, rel=1e-12)
        assert_allclose(post.cov("state"), fresh.cov("state"), atol=1e-12)
        assert_allclose(post.mean("y"), fresh.mean("y"), atol=1e-12)


def test_earlier_calls_change_no_draw(engine):
    used, new = (chain(gbp.Covariance("Q", 2), gbp.Covariance("r"), False) for _ in range(2))
    gbp.infer(used, VALUES[0], root="state[2]", engine=engine)
    gbp.infer(used, VALUES[2], engine=engine)
    a, b = (gbp.infer(g, VALUES[0], engine=engine).sample(3, rng=0) for g in (used, new))
    assert_array_equal(a["state"], b["state"])


def test_a_graph_that_grows_is_hung_again():
    g = gbp.FactorGraph()
    g.add_factor(x := g.add_variable("x"), var=1)
    assert gbp.infer(g).var(x) == 1
    g.add_factor(g.add_variable("y", observed=2), mean=x, var=1)
    assert gbp.infer(g).var(x) == pytest.approx(0.5)
