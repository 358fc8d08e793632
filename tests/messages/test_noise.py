import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.stats import multivariate_normal

import gaussbp as gbp
from gaussbp.messages.noise import decorrelate, unwhitening
from tests.models import seeds


@given(seeds)
def test_rank_and_factors_in_any_units(seed):
    rng = np.random.default_rng(seed)
    dim = rng.integers(1, 7)
    ranks = rng.integers(dim + 1, size=20)
    roots = rng.normal(size=(20, dim, dim)) * (np.arange(dim) < ranks[:, None, None])
    roots *= 10.0 ** rng.uniform(-30, 30, (20, dim, 1))
    whiten, variance = decorrelate(roots @ roots.mT, str)
    assert (variance > 0).sum(axis=1).tolist() == ranks.tolist()
    mixed, terms = whiten @ roots, np.linalg.norm(abs(whiten) @ abs(roots), axis=2)
    error = mixed @ mixed.mT - variance[:, :, None] * np.eye(dim)
    assert (abs(error) <= 1e-13 * terms[:, :, None] * terms[:, None]).all()


def test_a_correlation_just_below_one_is_kept():
    rho = 1 - 2.0**-40
    assert_allclose(decorrelate(np.array([[[1, rho], [rho, 1]]]), str).variance, [[1, 2.0**-39]])


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[1, 1.0001], [1.0001, 1]], "positive semidefinite"),
        ([[1, 0], [0, -1e-9]], "positive semidefinite"),
        ([[0, 1e-3], [1e-3, 1]], "positive semidefinite"),
        ([[0, 1], [1, 0]], "positive semidefinite"),
        ([[1, 1, 1], [1, 1, 0], [1, 0, 1]], "positive semidefinite"),
    ],
)
def test_the_faulty_matrix_of_a_batch_is_named(matrix, fault, unit):
    batch = np.tile(np.eye(len(matrix)), (20_000, 1, 1))
    batch[19_000] = matrix
    with pytest.raises(gbp.ModelError, match=f"^19000 is not {fault}"):
        decorrelate(batch * unit, str)


def as_used(cov):
    """The covariances that the factors stand for."""
    whiten, variance = decorrelate(np.array(cov, float, ndmin=3), str)
    assert (variance >= 0).all()
    lower = unwhitening(whiten)
    return (lower * variance[:, None]) @ lower.mT


def matern(order, steps, kind=float):
    """The transitions and the stationary covariance of a Matérn process with unit variance."""
    drift = np.eye(order, k=1)
    drift[-1] = -np.poly([-np.sqrt(2 * order - 1)] * order)[:0:-1]
    P = linalg.solve_continuous_lyapunov(drift, -np.diag(np.eye(order)[-1]))
    return linalg.expm(drift * steps[:, None, None]).astype(kind), (P / P[0, 0]).astype(kind)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize(("kind", "shortest"), [(float, 1e-6), (np.float32, 1e-2)])
def test_a_difference_of_stationary_covariances(order, kind, shortest):
    F, P = matern(order, np.geomspace(shortest, 1, 300), kind)
    Q = P - F @ P @ F.mT
    sd = np.sqrt(P.diagonal())
    assert (abs(as_used(Q) - Q) <= np.sqrt(np.finfo(kind).eps) * np.outer(sd, sd)).all()


def test_a_matern_chain_has_the_evidence_of_its_kernel(engine):
    rng = np.random.default_rng(0)
    steps, y = 10 ** rng.uniform(-5, 0, 39), rng.normal(size=40)
    F, P = matern(3, steps)
    g = gbp.state_space(y, F, P - F @ P @ F.mT, [1, 0, 0], 0.1, (0, P))
    times = np.append(0, steps.cumsum())
    r = np.sqrt(5) * abs(times - times[:, None])
    dense = multivariate_normal(cov=(1 + r + r**2 / 3) * np.exp(-r) + 0.1 * np.eye(40))
    assert gbp.infer(g, engine=engine).log_evidence == pytest.approx(dense.logpdf(y), rel=1e-10)


@given(seeds)
def test_a_conditional_covariance(seed):
    rng = np.random.default_rng(seed)
    dim = rng.integers(2, 9)
    B, seen = rng.normal(size=(50, dim, dim + 2)), rng.integers(1, dim)
    B *= 10 ** rng.uniform(-1, 1, (50, dim, 1))
    P = B @ B.mT
    Q = P - P[:, :, :seen] @ np.linalg.inv(P[:, :seen, :seen]) @ P[:, :seen]
    rest = B @ np.linalg.qr(B[:, :seen].mT, "complete")[0][:, :, seen:]
    sd = np.sqrt(P.diagonal(0, 1, 2))
    assert (abs(as_used(Q) - rest @ rest.mT) <= 1e-11 * sd[:, :, None] * sd[:, None]).all()


@pytest.mark.parametrize("dim", [2, 5, 40])
@pytest.mark.parametrize("stored", ["single", "single, then scaled", "text"])
def test_singular_matrices_with_few_digits(dim, stored):
    rng = np.random.default_rng(0)
    B = rng.normal(size=(20, dim, dim // 2)) * 10 ** rng.uniform(-4, 4, (20, dim, 1))
    single, clean = B.astype(np.float32), B @ B.mT
    Q = {
        "single": (single * np.float32(3)) @ (single / np.float32(3)).mT,
        "single, then scaled": (single @ single.mT).astype(float) / 3 * 3.0000000001,
        "text": np.char.mod("%g", clean).astype(float),
    }[stored]
    sd = np.sqrt(clean.diagonal(0, 1, 2))
    assert (abs(as_used(Q) - clean) <= 1e-5 * sd[:, :, None] * sd[:, None]).all()


@pytest.mark.parametrize("matrix", [[[0, 0], [1.1e-16, 2.1]], [[-1e-17, 0], [0, 2.1]]])
def test_rounding_beside_a_zero_leaves_an_exact_zero(matrix):
    assert_allclose(as_used(matrix)[0], np.diag([0, 2.1]), rtol=1e-15)


def test_mending_one_block_leaves_the_others_alone():
    small, order = 1e-20 * np.array([[2, 1], [1, 3]]), [0, 2, 1, 3]
    matrix = linalg.block_diag([[1, 1 + 1e-7], [1 + 1e-7, 1]], small)
    used = as_used(matrix[order][:, order])[0][order][:, order]
    assert_allclose(used[2:], matrix[2:], rtol=1e-12)
    assert_allclose(used[:2, :2], 1 + 5e-8, rtol=1e-12)


@pytest.mark.parametrize("sd", [(1, 1), (1e6, 1), (1e6, 1e-6), (0.3, 7e-9), (1, 2.0**-10)])
def test_a_correlation_above_one_is_refused_in_any_units(sd):
    with pytest.raises(gbp.ModelError, match=r"correlation at \[., .\] is 1.01. .* too much"):
        as_used(np.outer(sd, sd) * [[1, 1.01], [1.01, 1]])


def test_a_refusal_says_how_far_off_the_matrix_is():
    B = np.random.default_rng(0).normal(size=(40, 20)) / 4
    with pytest.raises(gbp.ModelError, match=r"eigenvalue -0.000\d+\. .* rounding, if .* 4 of"):
        as_used((B @ B.T).round(4))
    with pytest.raises(gbp.ModelError, match=r"\[0, 1\] and \[1, 0\] differ by 0.5\. .* triangle"):
        as_used([[1, 0], [0.5, 1]])
    with pytest.raises(gbp.ModelError, match=r"variance at \[1, 1\] is -0.0001\."):
        as_used(np.diag([1e7, -1e-4]))


@pytest.mark.parametrize(("rank", "orders"), [(60, 0), (60, 0.2), (60, 30), (24, 0), (20, 0)])
def test_a_wide_matrix_keeps_its_rank_and_its_zeros(rank, orders):
    rng = np.random.default_rng(0)
    root = linalg.block_diag(*rng.normal(size=(2, 12, rank // 2)))[rng.permutation(24)]
    root *= 10.0 ** rng.uniform(-orders, orders, (24, 1))
    cov, sd = root @ root.T, np.linalg.norm(root, axis=1)
    assert np.count_nonzero(decorrelate(cov[None], str).variance) == min(rank, 24)
    assert (abs(as_used(cov)[0] - cov) <= 1e-11 * np.outer(sd, sd) * (cov != 0)).all()
    skewed, negative = cov.copy(), cov.copy()
    skewed[0, 1] += 0.01 * cov.max()
    negative[sd.argmax(), sd.argmax()] *= -1
    for faulty, fault in ((skewed, "symmetric"), (negative, "positive semidefinite")):
        with pytest.raises(gbp.ModelError, match=f"^1 is not {fault}"):
            decorrelate(np.array([cov, faulty]), str)
