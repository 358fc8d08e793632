"""Models on which the plain formulas lose their digits, overflow or take cubic time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import gaussbp as gbp
from tests.dense import Dense, Node, build, distance
from tests.models import assert_draws_match, moving_average


@pytest.mark.parametrize(
    ("thetas", "root", "scale"),
    [
        ([0.4], 0, 1.0),
        ([0.4], 119, 1.0),
        ([-2.5], 0, 1.0),
        ([-2.5], 60, 0.0),
        ([-2.9, 1.0], 60, 1.0),  # one root inside the unit circle and one outside
        ([-2.9, 1.0], 119, 0.0),
    ],
)
def test_noise_free_moving_average_from_any_root(engine, thetas, root, scale):
    y = scale * np.random.default_rng(0).normal(size=120)
    g, states = moving_average(thetas, y)
    H = np.array([1, *thetas]) @ states
    gain = np.linalg.solve(H @ H.T, H).T
    mean, cov = gain @ y, np.eye(len(gain)) - gain @ H
    x = g["x"]
    post = gbp.infer(g, root=x[root], engine=engine)
    assert post.log_evidence == pytest.approx(multivariate_normal(cov=H @ H.T).logpdf(y), rel=1e-11)
    assert_allclose(post.mean(x), states @ mean, atol=1e-10)
    assert_allclose(post.cov(x), states @ cov @ states.mT, atol=1e-10)
    assert_allclose(post.cov(x[1:], x[:-1]), states[1:] @ cov @ states[:-1].mT, atol=1e-10)
    for t in (0, 117):
        assert_allclose(post.cov(x[t], x), states[t] @ cov @ states.mT, atol=1e-10)
    draws = post.sample(2000, rng=1)["x"]
    assert_allclose(draws @ [1, *thetas], np.broadcast_to(y, (2000, 120)), atol=1e-10)
    picked = states[[0, 1, 60, 118, 119]].reshape(-1, len(cov))
    chosen = draws[:, [0, 1, 60, 118, 119]].reshape(2000, -1)
    assert_draws_match(chosen, picked @ mean, picked @ cov @ picked.T, rounding=1e-7)


@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_moving_average_whose_variances_underflow(engine, scale):
    g, _ = moving_average([2.5], scale * np.random.default_rng(0).normal(size=900))
    variance = gbp.infer(g, engine=engine).var("x")
    assert variance[-1, 0] == pytest.approx(1 - 2.5**-2, rel=1e-12)
    assert variance[:800].max() < 1e-20


def test_information_that_decays_past_the_floating_point_range(engine):
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=400)
    g.add_factor(x[0], mean=3.0, var=1.0)
    g.add_factor(x[1:], mean=0.1 * x[:-1], var=0.99)
    g.add_factor(g.add_variable("y", observed=2.0), mean=x[-1], var=1.0)
    post = gbp.infer(g, engine=engine)
    assert post.log_evidence == pytest.approx(norm(0, np.sqrt(2)).logpdf(2), rel=1e-11)
    assert_allclose(post.mean(x)[[0, -1]], [3, 1], rtol=1e-12)
    assert_allclose(post.var(x)[[0, -1]], [1, 0.5], rtol=1e-12)


def test_a_variance_that_overflows_is_an_error_and_spares_the_rest(engine):
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=400)
    g.add_factor(x[0], var=1.0)
    g.add_factor(x[1:], mean=10 * x[:-1], var=1.0)
    post = gbp.infer(g, engine=engine)
    assert post.var(x[2]) == pytest.approx(10101)
    for ask in (post.var, post.cov):
        with pytest.raises(gbp.ModelError, match="floating-point range"):
            ask(x[200])


def test_evidence_with_a_flat_root_ignores_where_the_data_lie(engine):
    y = np.round(np.random.default_rng(0).normal(size=1000) * 1024) / 1024
    expected = norm(y.mean()).logpdf(y).sum() + np.log(2 * np.pi / 1000) / 2
    for shift in (0.0, 1e6, 1e8):
        g = gbp.FactorGraph()
        mu = g.add_variable("mu")
        g.add_factor(g.add_variable("y", size=1000, observed=y + shift), mean=mu, var=1.0)
        assert gbp.infer(g, engine=engine).log_evidence == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("tiny", [np.cos(np.pi / 2), 1e-9])
@pytest.mark.parametrize("flip", [1, -1])
@pytest.mark.parametrize("root", ["v0", "v1"])
def test_a_tiny_coefficient_in_a_constraint_is_never_the_pivot(engine, tiny, flip, root):
    row, one = np.array([[tiny, 1.0]])[:, ::flip], np.ones(2)
    nodes = [
        Node(2, {}, np.array([3.0, -1.0]), np.eye(2), None, one),
        Node(2, {0: np.array([[1.0, 0.5], [0.25, 1.0]])}, one, row.T, None, one),
        Node(2, {1: np.eye(2)}, one, np.eye(2), np.array([2.0, 7.0]), one),
        Node(1, {1: row}, one[:1], np.zeros((1, 0)), np.array([5.0]), one[:1]),
    ]
    assert distance(gbp.infer(build(nodes), root=root, engine=engine), Dense(nodes), nodes) < 1e-13


@pytest.mark.thorough
@pytest.mark.parametrize("root", [0, -1])
@pytest.mark.parametrize("every", [1, 299])
@pytest.mark.parametrize("form", ["lags", "rotation"])
def test_one_wrong_value_in_a_long_deterministic_series(engine, root, every, form):
    angle, t = 0.7, np.arange(300)
    cos, sin = np.cos(angle), np.sin(angle)
    F = [[2 * cos, -1], [1, 0]] if form == "lags" else [[cos, sin], [-sin, cos]]
    wave = np.where((t % every == 0) | (t < 2), np.sin(1 + angle * t), np.nan)

    def solve(values):
        g = gbp.FactorGraph()
        x = g.add_variable("x", dim=2, size=300)
        g.add_factor(x[1:], mean=F @ x[:-1], var=0)
        g.add_factor(g.add_variable("y", size=300, observed=values), mean=[1, 0] @ x, var=0)
        return gbp.infer(g, root=x[root], engine=engine)

    assert_allclose(solve(wave).mean("y"), np.sin(1 + angle * t), atol=1e-11)
    for at in (1, -1):
        with pytest.raises(gbp.InconsistentObservationsError):
            solve(wave + 1e-6 * (t == t[at]))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(6))
def test_redundant_noise_free_data_do_not_amplify_rounding(seed):
    rng = np.random.default_rng(seed)
    for _ in range(10 if seed else 1):  # seed 0 takes the slower, reference engine
        S, H = np.eye(6) + 0.2 * rng.normal(size=(6, 6)), rng.normal(size=6)
        F = S @ np.linalg.qr(rng.normal(size=(6, 6)))[0] @ np.linalg.inv(S)
        states = [rng.normal(size=6)]
        for _ in range(399):
            states.append(F @ states[-1])
        g = gbp.FactorGraph()
        x = g.add_variable("x", dim=6, size=400)
        g.add_factor(x[1:], mean=F @ x[:-1], var=0)
        g.add_factor(g.add_variable("y", size=400, observed=states @ H), mean=H @ x, var=0)
        post = gbp.infer(g, root=x[-(seed % 2)], engine="compiled" if seed else "reference")
        assert_allclose(post.mean(x), states, atol=1e-9)


def regression(X, y, var=2.0):
    g = gbp.FactorGraph()
    beta = g.add_variable("beta", dim=X.shape[1])
    g.add_factor(g.add_variable("y", dim=len(y), observed=y), mean=X @ beta, var=var)
    return g


def test_one_wrong_value_among_many_noise_free_rows(engine):
    X = np.random.default_rng(0).normal(size=(50_000, 5))
    y = X @ [0.1, 0.2, 0.3, 0.4, 0.5]
    assert_allclose(gbp.infer(regression(X, y, 0), engine=engine).mean("beta")[0], 0.1)
    y[-3] += 1e-8
    with pytest.raises(gbp.InconsistentObservationsError, match="'y'"):
        gbp.infer(regression(X, y, 0), engine=engine)


def test_timestamps_as_a_covariate(engine):
    t, y = np.arange(500.0), np.random.default_rng(0).normal(size=500)
    post = gbp.infer(regression(np.c_[np.ones(500), 1.7e9 + t], y), engine=engine)
    assert post.mean("beta")[1] == pytest.approx(np.polyfit(t, y, 1)[0], rel=1e-6)
    assert post.var("beta")[1] == pytest.approx(2 / (500 * t.var()), rel=1e-6)


@pytest.mark.parametrize("degree", [11, 14])
def test_sorted_rows_of_an_ill_conditioned_design(engine, degree):
    # Any few neighbouring rows are collinear to all digits, though the whole design is not.
    X = np.vander(np.linspace(0, 1, 2000), degree + 1)
    log_det = np.log(abs(np.linalg.qr(X, "r").diagonal())).sum()
    expected = -(len(X) - degree - 1) * np.log(4 * np.pi) / 2 - log_det
    post = gbp.infer(regression(X, np.zeros(len(X))), engine=engine)
    assert post.log_evidence == pytest.approx(expected, abs=1e-3)


def test_collinearity_is_found_among_many_rounded_rows(engine):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200_000, 3)) + [0, 50, 3]
    X = np.c_[X, X @ [0.1, 0.7, -0.3]]
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'beta' by \[-0.1, -0.7, 0.3, 1\]"):
        gbp.infer(regression(X, rng.normal(size=len(X))), engine=engine)


def test_a_long_observed_vector_stays_a_vector(engine):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(10**6, 2)), rng.normal(size=10**6)
    post = gbp.infer(regression(X, y), engine=engine)
    assert_allclose(post.mean("beta"), np.linalg.lstsq(X, y)[0], rtol=1e-9)
    assert not post.var("y").any()
    with pytest.raises(gbp.TooLargeError, match=r"\(1000000, 1000000\).* TB"):
        post.cov("y")


def test_a_long_vector_with_gaps_stays_a_vector():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400_000, 2)), rng.normal(size=400_000)
    y[::2] = np.nan
    post = gbp.infer(regression(X, y))
    beta, cov = np.linalg.lstsq(X[1::2], y[1::2])[0], 2 * np.linalg.inv(X[1::2].T @ X[1::2])
    assert_allclose(post.mean("y")[::2], X[::2] @ beta, atol=1e-12)
    assert_allclose(post.var("y")[::2], 2 + ((X[::2] @ cov) * X[::2]).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("parents", [0, 1, 2])
def test_split_vectors_keep_every_covariance(engine, parents):
    rng, dim = np.random.default_rng(parents), 34
    y = np.where(np.arange(dim) % 5, rng.integers(-8, 8, dim) / 4, np.nan)
    nodes = [Node(2, {}, np.ones(2), np.eye(2), None, np.ones(2)) for _ in range(2)]
    weights = {j: rng.integers(-4, 5, (dim, 2)) / 4 for j in range(parents)}
    nodes.append(Node(dim, weights, np.ones(dim), np.eye(dim) * 2, y, np.ones(dim)))
    g = build(nodes[:2])
    mean = sum((A @ g[f"v{j}"] for j, A in weights.items()), 1.0)
    g.add_factor(g.add_variable("v2", dim=dim, observed=y), mean=mean, var=4.0)
    post, dense = gbp.infer(g, engine=engine), Dense(nodes)
    assert "v2" in post._on_tree.tree.equations.split
    assert distance(post, dense, nodes) < 1e-12
    assert_draws_match(np.hstack(list(post.sample(4000, rng=0).values())), dense._mean, dense._cov)
    for j in range(parents):
        belief = post.message("v2", f"v{j}") * post.message(f"f_v{j}", f"v{j}")
        assert_allclose(belief.mean, dense.mean(j), atol=1e-12)
        assert belief.log_integral == pytest.approx(dense.log_evidence)


def test_an_exact_sum_of_many_parents(engine):
    count = 300 if engine == "reference" else 5000
    variance = np.random.default_rng(0).uniform(1, 2, count)
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=count)
    g.add_factor(x, mean=1.0, var=variance)
    g.add_factor(g.add_variable("total", observed=7.0), mean=sum(x), var=0)
    post, share = gbp.infer(g, engine=engine), variance / variance.sum()
    assert post._on_tree.tree.width.max() <= 8
    assert post.log_evidence == pytest.approx(norm(count, variance.sum() ** 0.5).logpdf(7))
    assert_allclose(post.mean(x), 1 + share * (7 - count), atol=1e-11)
    assert_allclose(post.cov(x[1:], x[0]), -share[1:] * variance[0], rtol=1e-9)
    assert_allclose(post.sample(5, rng=0)["x"].sum(axis=1), 7, rtol=1e-10)
    assert post.message("f_total", x[3]).mean == pytest.approx(7 - (count - 1))


def test_large_nodes(engine):
    rng, dim = np.random.default_rng(0), 70
    A, B, H = rng.normal(size=(dim, dim)), rng.normal(size=(dim, 40)), rng.normal(size=(200, dim))
    R, y = np.cov(rng.normal(size=(200, 400))), rng.normal(size=200)
    g = gbp.FactorGraph()
    a, b = g.add_variable("a", dim=dim), g.add_variable("b", dim=dim)
    g.add_factor(a, var=1.0)
    g.add_factor(b, mean=A @ a, cov=B @ B.T)
    g.add_factor(g.add_variable("y", dim=200, observed=y), mean=H @ b, cov=R)
    P = A @ A.T + B @ B.T
    precision = np.linalg.inv(P) + H.T @ np.linalg.solve(R, H)
    for root in (a, b):
        post = gbp.infer(g, root=root, engine=engine)
        assert_allclose(post.cov(b) @ precision, np.eye(dim), atol=1e-10)
        assert_allclose(precision @ post.mean(b), H.T @ np.linalg.solve(R, y), atol=1e-9)
        assert post.log_evidence == pytest.approx(
            multivariate_normal(cov=H @ P @ H.T + R).logpdf(y)
        )


def test_rounding_bounds_do_not_snowball_over_many_coordinates():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1600, 800)), rng.normal(size=1600)
    post = gbp.infer(regression(X, y), engine="compiled")
    assert_allclose(post.mean("beta"), np.linalg.solve(X.T @ X, X.T @ y), atol=1e-12)


def test_a_deep_chain_matches_a_kalman_filter():
    y = np.random.default_rng(0).normal(size=100_000).cumsum()
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=len(y))
    g.add_factor(x[0], var=1.0)
    g.add_factor(x[1:], mean=x[:-1], var=0.5)
    g.add_factor(g.add_variable("y", size=len(y), observed=y), mean=x, var=2.0)
    mean, variance, surprises, spreads = 0.0, 0.5, [], []
    for value in y.tolist():
        variance += 0.5
        surprises.append(value - mean)
        spreads.append(variance + 2)
        mean, variance = mean + variance / spreads[-1] * surprises[-1], 2 * variance / spreads[-1]
    for root in (x[0], x[-1]):
        post = gbp.infer(g, root=root)
        assert post.engine == "compiled"
        assert post.log_evidence == pytest.approx(
            norm(0, np.sqrt(spreads)).logpdf(surprises).sum(), rel=1e-12
        )
        assert (post.mean(x[-1]), post.var(x[-1])) == pytest.approx((mean, variance), rel=1e-11)


@pytest.mark.parametrize("thetas", [[3.5, 3.2], [-6.1, 12.2, -7.9], [1.46, 0.72, 0.14, 0.009]])
def test_draws_where_the_variances_underflow(thetas):
    """Far from one end, noise-free data fix the shocks to less than the smallest float."""
    graph, _ = moving_average(thetas, np.random.default_rng(0).normal(size=2500))
    post = gbp.infer(graph, engine="compiled")
    mean, sd, draws = post.mean("x"), np.sqrt(post.var("x")), post.sample(500, rng=0)["x"]
    assert (sd < 1e-150).any()
    assert (abs(draws - mean) <= 7 * sd + 1e-9).all()
    loose = sd.sum(axis=1).argmax()
    assert_draws_match(draws[:, loose], mean[loose], post.cov("x")[loose])


def test_a_variance_that_fades_away_leaves_its_neighbours_alone(engine):
    F, Z = np.diag([0.3, 1.0]), np.array([1.0, 0.1])
    post = gbp.infer(gbp.state_space(np.ones(400), F, 0, Z, 1, (0, 1)), engine=engine)
    seen = Z * F.diagonal() ** np.arange(400)[:, None]
    assert_allclose(post.var("state")[:, 1], np.linalg.inv(np.eye(2) + seen.T @ seen)[1, 1], 1e-12)


@pytest.mark.parametrize("offset", [0, 1])
def test_a_coordinate_that_fades_never_becomes_a_constraint(offset, engine):
    y, steps = np.random.default_rng(0).normal(size=200), np.arange(200)
    g = gbp.state_space(y, np.diag([1, 0.1]), [1, 0], [1, 1], 1, (0, 1), state_offset=[0, offset])
    post, walk = gbp.infer(g, engine=engine), 1.0 + np.minimum.outer(steps, steps)
    cov = walk + np.outer(0.1**steps, 0.1**steps) + np.eye(200)
    residual, known = y - offset * (1 - 0.1**steps) / 0.9, post.filtered("state")
    assert_allclose(post.mean("state")[:, 0], walk @ np.linalg.solve(cov, residual), rtol=1e-8)
    for t in (20, 160, 199):
        gain = np.linalg.solve(cov[: t + 1, : t + 1], walk[t, : t + 1])
        assert known.mean[t, 0] == pytest.approx(gain @ residual[: t + 1], rel=1e-9)
        assert known.var[t, 0] == pytest.approx(walk[t, t] - gain @ walk[t, : t + 1], rel=1e-9)
