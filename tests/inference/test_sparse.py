import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.sparse import issparse
from scipy.sparse.linalg import spsolve

import gaussbp as gbp
from tests.dense import Dense, build, random_tree
from tests.models import seeds


def with_cycles(seed, singular):
    rng = np.random.default_rng(seed)
    nodes = random_tree(rng, 4, singular=singular)
    for i, node in enumerate(nodes[2:], 2):
        if node.root is not None and node.root.shape[1] == node.dim:
            for j in rng.integers(i, size=2).tolist():
                node.parents[j] = rng.integers(-4, 5, (node.dim, nodes[j].dim)) / 4
    return nodes


@pytest.mark.parametrize("singular", [0.0, 0.15])
@settings(max_examples=30)
@given(seed=seeds)
def test_the_precision_inverts_the_dense_covariance_wherever_that_has_full_rank(singular, seed):
    nodes = with_cycles(seed, singular)
    dense, graph, every = Dense(nodes), build(nodes), range(len(nodes))
    seen = [np.full(n.dim, np.nan) if n.observed is None else n.observed for n in nodes]
    latent = np.isnan(np.concatenate(seen))
    cov = np.block([[dense.cov(i, j) for j in every] for i in every])[np.ix_(latent, latent)]
    if not dense.improper and np.linalg.matrix_rank(cov) < len(cov):
        with pytest.raises(gbp.ModelError, match="no precision matrix"):
            gbp.sparse_form(graph)
    elif not dense.improper:
        form = gbp.sparse_form(graph)
        places = np.concatenate([form.index[f"v{i}"] for i in every])
        assert (places == np.where(latent, latent.cumsum() - 1, -1)).all()
        J, mean = form.precision.toarray(), np.concatenate([dense.mean(i) for i in every])[latent]
        assert (J == J.T).all()
        assert (abs(J @ cov - np.eye(len(J))) <= 1e-12 * abs(J) @ abs(cov)).all()
        error = J @ mean - form.information.toarray()
        assert (abs(error) <= 1e-12 * (1 + abs(J) @ abs(mean))).all()
    elif not singular:
        J = gbp.sparse_form(graph).precision.toarray()
        assert np.linalg.matrix_rank(J) < len(J)


def test_crossed_effects_are_solved_by_scipy():
    rng = np.random.default_rng(0)
    row, column, data = rng.integers(4, size=30), rng.integers(3, size=30), rng.normal(size=30)
    g = gbp.FactorGraph()
    a, b = g.add_variable("a", size=4), g.add_variable("b", size=3)
    g.add_factor(b, var=gbp.Covariance("tau"))
    g.add_factor(g.add_variable("y", size=30, observed=data), mean=a[row] + b[column], var=1)
    form = gbp.sparse_form(g, {"tau": 0.25})
    assert issparse(form.precision)
    assert issparse(form.information)
    X = np.block([[np.eye(4)[row], np.eye(3)[column]], [np.zeros((3, 4)), 2 * np.eye(3)]])
    ridge = np.linalg.lstsq(X, np.append(data, np.zeros(3)))[0]
    assert_allclose(spsolve(form.precision, form.information)[form.index["b"]], ridge[4:])
    assert (form.index["y"] == -1).all()


def copies(observed):
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=3, observed=observed)
    g.add_factor(x, cov=[[1, 3, 0.5], [3, 9, 1.5], [0.5, 1.5, 1.25]], name="copy")
    return g


def test_a_singular_factor_matters_only_if_it_binds_something_latent():
    form = gbp.sparse_form(copies([0.1, 0.3, np.nan]))
    assert_allclose([form.precision[0, 0], form.information[0]], [1, 0.05])
    with pytest.raises(gbp.ModelError, match="'copy' gives 'x' no variance"):
        gbp.sparse_form(copies([0.1, np.nan, 1]))
    with pytest.raises(gbp.InconsistentObservationsError, match="'x' breaks its factor 'copy'"):
        gbp.sparse_form(copies([0.1, 0.4, np.nan]))


@pytest.mark.parametrize("graph", [gbp.FactorGraph(), copies([1, 3, 0])])
def test_nothing_latent(graph):
    form = gbp.sparse_form(graph)
    assert (form.precision.shape, form.information.shape) == ((0, 0), (0,))


def test_a_long_vector_stays_sparse_and_a_dense_row_is_refused():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=10**6)
    g.add_factor(x, var=2)
    assert gbp.sparse_form(g).precision.nnz == 10**6
    g.add_factor(g.add_variable("total", observed=1.0), mean=np.ones(10**6) @ x, var=1)
    with pytest.raises(gbp.TooLargeError, match="precision matrix"):
        gbp.sparse_form(g)


def test_an_overflow_is_an_error():
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("x"), mean=1e200, var=1e-200)
    with pytest.raises(gbp.ModelError, match="floating-point range"):
        gbp.sparse_form(g)
