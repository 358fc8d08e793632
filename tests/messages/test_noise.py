import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.messages.noise import decorrelate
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
        ([[1, 1.000001], [1.000001, 1]], "positive semidefinite"),
        ([[1, 0], [0, -1e-30]], "positive semidefinite"),
        ([[0, 1e-30], [1e-30, 1]], "positive semidefinite"),
        ([[0, 1], [1, 0]], "positive semidefinite"),
        ([[1, 1, 1], [1, 1, 0], [1, 0, 1]], "positive semidefinite"),
    ],
)
def test_the_faulty_matrix_of_a_batch_is_named(matrix, fault, unit):
    batch = np.tile(np.eye(len(matrix)), (20_000, 1, 1))
    batch[19_000] = matrix
    with pytest.raises(gbp.ModelError, match=f"^19000 is not {fault}"):
        decorrelate(batch * unit, str)
