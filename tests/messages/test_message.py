"""The algebra against the paper's formulas, with its two misprints corrected, and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import gaussbp as gbp
from gaussbp import Message
from tests.models import seeds


def triplet(rng, dim, rank):
    B = np.linalg.qr(rng.normal(size=(dim, dim)))[0][:rank] * rng.uniform(0.5, 2, (rank, 1))
    return rng.normal(), B.T @ B, B.T @ rng.normal(size=rank)


def assert_triplet(message, log_c, C, u):
    assert message.log_c == pytest.approx(log_c, abs=1e-9)
    assert_allclose(message.C, C, atol=1e-9)
    assert_allclose(message.u, u, atol=1e-9)


@given(seeds)
def test_a_triplet_is_the_function_that_it_names(seed):
    rng = np.random.default_rng(seed)
    log_c, C, u = triplet(rng, 3, rng.integers(4))
    message, x = Message(log_c, C, u), rng.normal(size=(5, 3))
    assert_triplet(message, log_c, C, u)
    assert_allclose(message.logpdf(x), log_c - ((x @ C) * x).sum(axis=1) / 2 + x @ u, atol=1e-9)
    assert message.is_proper == (np.linalg.matrix_rank(C) == 3)


@given(seeds)
def test_the_product_adds_triplets(seed):
    rng = np.random.default_rng(seed)
    a, b = triplet(rng, 3, rng.integers(4)), triplet(rng, 3, rng.integers(4))
    assert_triplet(Message(*a) * Message(*b), *(x + y for x, y in zip(a, b, strict=True)))


@given(seeds)
def test_to_parent_is_the_corrected_formula_of_the_paper(seed):
    rng = np.random.default_rng(seed)
    log_c, C, u = triplet(rng, 3, rng.integers(4))
    Gamma, X = rng.normal(size=(rng.integers(4), 3)), rng.normal(size=(3, 3))
    Sigma, G = Gamma.T @ Gamma, inv(Gamma @ C @ Gamma.T + np.eye(len(Gamma)))
    shrink = inv(C @ Sigma + np.eye(3))
    assert_triplet(
        Message(log_c, C, u).to_parent(X, cov=Sigma),
        log_c + np.linalg.slogdet(G)[1] / 2 + u @ Gamma.T @ G @ Gamma @ u / 2,
        X.T @ shrink @ C @ X,
        X.T @ shrink @ u,
    )


@given(seeds)
def test_to_child_is_the_prediction_step(seed):
    rng = np.random.default_rng(seed)
    mean, b, A = rng.normal(size=2), rng.normal(size=4), rng.normal(size=(4, 2))
    S, T = rng.normal(size=(2, rng.integers(3))), rng.normal(size=(4, rng.integers(5)))
    child = Message.gaussian(mean, S @ S.T).to_child(A, b, cov=T @ T.T)
    assert_allclose(child.mean, A @ mean + b, atol=1e-9)
    assert_allclose(child.cov, A @ S @ S.T @ A.T + T @ T.T, atol=1e-9)
    assert child.log_integral == pytest.approx(0, abs=1e-9)
    assert len(child.constraints[1]) == max(0, 4 - S.shape[1] - T.shape[1])


def test_marginal_and_condition():
    mean, cov = np.array([1.0, 2.0, 3.0]), np.array([[2, 1, 0.5], [1, 3, -1], [0.5, -1, 4]])
    joint = Message.gaussian(mean, cov)
    kept = multivariate_normal(mean[[2, 0]], cov[[2, 0]][:, [2, 0]])
    assert joint.marginal([2, 0]).logpdf([0.3, 0.7]) == pytest.approx(kept.logpdf([0.3, 0.7]))
    given_one = joint.condition(1, 5.0)
    assert given_one.logpdf([0.3, 0.7]) == pytest.approx(
        multivariate_normal(mean, cov).logpdf([0.3, 5, 0.7])
    )
    assert_allclose(given_one.mean, [2, 2])
    assert_allclose(given_one.var, [2 - 1 / 3, 4 - 1 / 3])


def test_a_noise_free_observation_is_a_constraint():
    exact = Message.gaussian(3.0, 0).to_parent([[2.0, 2.0]], cov=0)
    E, e = exact.constraints
    assert_allclose(np.c_[E, e], [[1, 1, 1.5]])
    assert exact.logpdf([[1.0, 0.5], [1.0, 0.6]]).tolist() == [-np.log(2), -np.inf]
    assert repr(exact).endswith("where [[1, 1]] @ x = [1.5]>")
    belief = exact * Message.gaussian([0, 0], np.eye(2))
    assert_allclose(belief.cov, [[0.5, -0.5], [-0.5, 0.5]])
    assert belief.log_integral == pytest.approx(multivariate_normal(0, 8).logpdf(3))
    assert (exact * exact).log_c == np.inf
    with pytest.raises(gbp.InconsistentObservationsError):
        exact * Message.gaussian([0, 0], 0)


def test_a_scalar_message_takes_plain_points():
    message = Message(0.5, 2.0, 1.0)
    assert_allclose(message.logpdf([0, 1, 2]), [0.5, 0.5, -1.5])
    assert message.logpdf(2) == pytest.approx(-1.5)


def test_a_flat_direction_has_no_moments_or_integral():
    half = Message(0, np.diag([1.0, 0.0]), [1, 0])
    assert half.log_integral == np.inf
    assert not half.marginal([1]).is_proper
    for action in (
        lambda: half.mean,
        lambda: half.marginal([0]),
        lambda: half.to_child([1, 0], cov=1),
    ):
        with pytest.raises(gbp.ImproperPosteriorError):
            action()


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: Message(0, [[1, 0], [0, 0]], [0, 1]), "column space"),
        (lambda: Message(0, -1, 0), "C is not positive semidefinite"),
        (lambda: Message(0, np.eye(2), [1, 2, 3]), r"expected \(3, 3\)"),
        (lambda: Message(np.nan, 1, 0), "log_c must be finite"),
        (lambda: Message.flat(2) * Message.flat(3), "dims 2 and 3"),
        (lambda: Message.flat(2).logpdf([1, 2, 3]), "dim 2"),
        (lambda: Message.flat(2).marginal([0, 0]), "distinct"),
        (lambda: Message.flat(2).condition(2, 1.0), "from 0 to 1"),
        (lambda: Message.flat(2).to_parent(np.eye(3), cov=0), r"A has shape \(3, 3\)"),
    ],
)
def test_bad_arguments(action, words):
    with pytest.raises(gbp.ModelError, match=words):
        action()
