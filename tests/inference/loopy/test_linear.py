import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

import gaussbp as gbp
from tests.models import seeds

LINE = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(12, 12))
POISSON, B = sparse.kronsum(LINE, LINE).tocsr(), np.cos(np.arange(144))


def equicorrelated(size, r):
    return (1 - r) * np.eye(size) + r


@pytest.mark.parametrize(
    "form",
    [sparse.csr_array, sparse.coo_matrix, sparse.dia_array, lambda A: A.astype(int).toarray()],
)
def test_it_agrees_with_a_direct_solver(form):
    x, info = gbp.solve(form(POISSON), B[:, None], rtol=1e-12)
    assert info == 0
    assert_allclose(x, spsolve(POISSON, B), atol=1e-10)


def test_it_stops_at_the_first_iterate_within_the_tolerance():
    for options, goal in (({}, 1e-5 * np.linalg.norm(B)), ({"atol": 0.01}, 0.01)):
        seen = []
        x, _ = gbp.solve(POISSON, B, callback=seen.append, **options)
        before, last = (np.linalg.norm(B - POISSON @ own) for own in seen[-2:])
        assert last <= goal < before
        assert (x == seen[-1]).all()
    assert gbp.solve(POISSON, B, x, atol=0.01, callback=pytest.fail)[1] == 0
    assert_allclose(gbp.solve(POISSON, B, x + 1, rtol=1e-12)[0], spsolve(POISSON, B), atol=1e-10)
    assert not gbp.solve(POISSON, 0 * B, x)[0].any()
    assert gbp.solve(np.zeros((0, 0)), [])[1] == 0


@given(seed=seeds)
def test_a_forest_takes_one_iteration_even_if_indefinite(seed):
    rng = np.random.default_rng(seed)
    A, order = np.diag(rng.choice([-5.0, 7.0], 30)), rng.permutation(30)
    child, parent = order[2:], order[rng.integers(np.arange(2, 30))]
    A[child, parent] = A[parent, child] = rng.normal(size=28)
    x, info = gbp.solve(A, A @ np.arange(30), rtol=1e-9, maxiter=1)
    assert info == 0
    assert_allclose(x, np.arange(30), atol=1e-7)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    assert_allclose(gbp.solve(POISSON * scale, B * scale)[0], gbp.solve(POISSON, B)[0], rtol=1e-9)


def test_failures_are_explained():
    with pytest.warns(RuntimeWarning, match="in 3 iterations.* is diagonally dominant.* maxiter"):
        assert gbp.solve(POISSON, B, maxiter=3)[1] == 3
    with pytest.warns(RuntimeWarning, match=r"not walk-summable.* radius 1\.8\. Try damping"):
        assert gbp.solve(equicorrelated(4, 0.6), [1, 2, 3, 4])[1] > 0
    with pytest.warns(RuntimeWarning, match="broke down.* unknown 1 .* diagonal holds a zero"):
        assert gbp.solve([[1, 1], [1, 0]], [1, 2])[1] == -1


def test_damping_changes_the_path_and_not_the_answer():
    paths = [[], []]
    for damping, path in zip((0, 0.5), paths, strict=True):
        gbp.solve(POISSON, B, rtol=1e-12, damping=damping, callback=path.append)
    assert len(paths[0]) < len(paths[1])
    assert_allclose(paths[0][-1], paths[1][-1], atol=1e-10)


@given(seed=seeds)
def test_walk_summability_against_dense_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    R = np.triu(rng.normal(size=(10, 10)) * (rng.random((10, 10)) < 0.25), 1) * rng.random()
    sd = np.exp(rng.normal(size=10) * rng.integers(2))
    A = (np.eye(10) + R + R.T) * np.outer(sd, sd)
    check, radius = gbp.walk_summability(A), np.linalg.eigvalsh(abs(R + R.T))[-1]
    assert check.radius[0] - 1e-12 <= radius <= check.radius[1] + 1e-12
    assert check.radius[1] <= 1.01 * radius
    assert check.walk_summable == (radius < 1)
    assert check.diagonally_dominant == (abs(A).sum(axis=1) < 2 * A.diagonal()).all()
    if check.walk_summable:
        assert gbp.solve(A, sd)[1] == 0


def test_weak_dominance_needs_a_strict_row_in_each_part():
    singular = [[1, -1], [-1, 1]]
    assert gbp.walk_summability(POISSON).diagonally_dominant
    check = gbp.walk_summability(sparse.block_diag([POISSON, np.array(singular)]))
    assert (check.diagonally_dominant, check.walk_summable) == (False, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[2, 1], [0, 2]], [1, 1]), r"A\[0, 1\] is 1 and A\[1, 0\] is 0"),
        ((np.ones((2, 3)), [1, 1]), "square matrix"),
        ((POISSON * 1j, B), "real numbers"),
        ((POISSON * np.inf, B), "finite"),
        ((aslinearoperator(POISSON), B), "need its entries"),
        ((POISSON, B[1:]), r"b has shape \(143,\), but A has 144 rows"),
        ((POISSON, B, [0]), "x0 has shape"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gbp.ModelError, match=message):
        gbp.solve(*arguments)
