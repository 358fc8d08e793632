"""An expression in observed variables must equal the same lines of NumPy on their values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import gaussbp as gbp

RNG = np.random.default_rng(0)
X, U, V = RNG.normal(size=(4, 3)), RNG.normal(size=4), RNG.normal(size=3)
A, B = RNG.normal(size=(2, 3)), RNG.normal(size=(5, 4)) * (RNG.random((5, 4)) < 0.5)

CASES = [
    (lambda x, u, v: x.coords[1], X[:, 1]),
    (lambda x, u, v: x.coords[[2, 0]], X[:, [2, 0]]),
    (lambda x, u, v: (2 * x + v).coords[1:][::-1], (2 * X + V)[::-1, 1:]),
    (lambda x, u, v: (A @ x + 1)[2].coords[-1], (X @ A.T + 1)[2, -1]),
    (lambda x, u, v: (u[1:] - u[:-1])[[0, 0, 2]], np.diff(U)[[0, 0, 2]]),
    (lambda x, u, v: gbp.stack([u, x.coords[:2], 7.0]), np.c_[U, X[:, :2], np.full(4, 7)]),
    (lambda x, u, v: gbp.stack([u, v, U]), np.c_[U, np.tile(V, (4, 1)), U]),
    (lambda x, u, v: gbp.stack([u[0], v]), np.r_[U[0], V]),
    (lambda x, u, v: (x + 1).sum(), (X + 1).sum(axis=0)),
    (lambda x, u, v: np.sum(U * u), U @ U),
    (lambda x, u, v: sum(x + v), (X + V).sum(axis=0)),
    (lambda x, u, v: x.sum(axis=1), X.sum(axis=1)),
    (lambda x, u, v: u - u.sum() / 4, U - U.mean()),
    (lambda x, u, v: (u + u.sum()).sum(), 5 * U.sum()),
    (lambda x, u, v: (A @ x.sum()).coords[0], (A @ X.sum(axis=0))[0]),
    (lambda x, u, v: u[:0].sum() + u[1], U[1]),
    (lambda x, u, v: np.dot(A, v), A @ V),
    (lambda x, u, v: np.dot(v, A.T), A @ V),
    (lambda x, u, v: np.subtract(U, u / 2), U / 2),
    (lambda x, u, v: B @ u, B @ U),
    (lambda x, u, v: U @ u, U @ U),
    (lambda x, u, v: pd.DataFrame(A) @ v, A @ V),
    (lambda x, u, v: pd.DataFrame(X) * x, X * X),
    (lambda x, u, v: pd.Series(U) * u, U * U),
    (lambda x, u, v: pl.DataFrame(A) @ v, A @ V),
    (lambda x, u, v: pl.Series(U) * u, U * U),
    (lambda x, u, v: sparse.csr_array(A) @ v, A @ V),
    (lambda x, u, v: sparse.coo_array(B) @ u, B @ U),
    (lambda x, u, v: sparse.csr_array(X) * x, X * X),
    (lambda x, u, v: sparse.csr_matrix(B) * u, B @ U),
]


def variables(g):
    return (
        g.add_variable("x", dim=3, size=4, observed=X),
        g.add_variable("u", size=4, observed=U),
        g.add_variable("v", dim=3, observed=V),
    )


@pytest.mark.parametrize(("write", "expected"), CASES)
def test_an_expression_means_what_it_does_in_numpy(write, expected, tmp_path):
    g = gbp.FactorGraph()
    e = write(*variables(g))
    assert e.shape == np.shape(expected)
    g.add_factor(g.add_variable("out", dim=e.dim, size=e.size), mean=e, var=1.0)
    gbp.save(g, tmp_path / "g.json")
    for graph in (g, gbp.load(tmp_path / "g.json")):
        assert_allclose(gbp.infer(graph).mean("out"), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "write",
    [
        lambda u, v: u * u,
        lambda u, v: u**2,
        lambda u, v: 1 / u,
        lambda u, v: abs(u),
        lambda u, v: np.exp(u),
        lambda u, v: np.maximum(u, 0),
        lambda u, v: np.linalg.norm(u),
        lambda u, v: float(u[0]),
        lambda u, v: u > 0,
        lambda u, v: np.dot(v, u),
    ],
)
def test_what_is_not_affine_is_refused_by_name(write):
    with pytest.raises(gbp.ModelError, match=r"affine.*'u"):
        write(*variables(gbp.FactorGraph())[1:])


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda x, u, v: x.coords[3], "'x'"),
        (lambda x, u, v: v.sum(), r"axis=-1"),
        (lambda x, u, v: np.concatenate([u, u]), "gbp.stack"),
        (lambda x, u, v: gbp.stack([x, u[:2]]), "Cannot stack 'u'"),
        (lambda x, u, v: gbp.stack([1, 2]), "some variables"),
    ],
)
def test_a_bad_expression_is_explained(write, words):
    with pytest.raises(gbp.ModelError, match=words):
        write(*variables(gbp.FactorGraph()))


def test_tables_still_multiply_what_they_did():
    variables(gbp.FactorGraph())
    assert_allclose(pd.DataFrame(A) @ V, A @ V)
    assert_allclose(sparse.csr_array(A) @ V, A @ V)
    assert_allclose((pl.Series(U) * 2).to_numpy(), 2 * U)
