"""Every result of a fit, against the dense joint Gaussian and against the model's own graph."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gaussbp as gbp
from tests.learning.dense import gls
from tests.models import assert_draws_match
from tests.presets.multilevel.data import SLEEP, fit, unbalanced

DATA = unbalanced()
DATA["k"] = np.arange(len(DATA)) % 7
DATA["y"] += np.sin(DATA["k"]) + np.cos(2 * DATA["k"]) * DATA["z"]
MODELS = {
    "three levels": ("y ~ x + (x | a) + (z || b) + (1 | c) + (0 + x | c)", {}),
    "weights": ("y ~ x + z + (1 | a/b/c)", {"weights": "w"}),
    "known noise": ("y ~ x + (z | b) + (1 | c)", {"noise_var": "w"}),
    "strata across groups": ("y ~ x + (1 | a) + (x | c)", {"weights": "w", "noise_by": "s"}),
    "strata of groups": ("y ~ 1 + (0 + z | b) + (1 | c)", {"noise_by": "a"}),
    "crossed": ("y ~ x + (1 | b) + (z | k) + (1 | c) + (1 | s)", {"clump": True}),
    "crossed strata": ("y ~ 0 + (z || k) + (x | b)", {"clump": True, "noise_by": "s"}),
    "no fixed effects": ("y ~ 0 + (x | b)", {}),
    "no random effects": ("y ~ x + z", {"noise_by": "s"}),
}
pytestmark = pytest.mark.parametrize("method", ["reml", "ml"])


@cache
def fitted(name, method):
    formula, options = MODELS[name]
    return fit(formula, DATA, method=method, **options)


class Dense:
    """The fitted rows and any new ones, as linear functions of the fixed and all random effects."""

    def __init__(self, name, result, new=DATA[:0], covariances=None):
        covariances, options = covariances or result.covariances, MODELS[name][1]
        rows, n = pd.concat([DATA, new]).assign(Intercept=1.0), len(DATA)
        self.X, parts, priors = rows[result.fixed.index].to_numpy(), [np.zeros((len(rows), 0))], []
        for term, effects in result.ranef.items():
            group = rows.groupby(effects.index.names).ngroup().to_numpy()
            each = (
                np.eye(group.max() + 1)[group][:, :, None]
                * rows[effects.columns].to_numpy()[:, None]
            )
            parts.append(each.reshape(len(rows), -1))
            priors.append(np.kron(np.eye(group.max() + 1), covariances[term]))
        self.Z, self.G = np.hstack(parts), block_diag(np.zeros((0, 0)), *priors)
        if "noise_var" in options:
            self.noise = rows["w"].to_numpy()
        else:
            by = options.get("noise_by")
            names = [f"residual[{s}]" for s in rows[by]] if by else ["residual"] * len(rows)
            self.noise = np.array([covariances[name] for name in names])
            self.noise /= rows["w"].to_numpy() if "weights" in options else 1
        X, Z, y = self.X[:n], self.Z[:n], DATA["y"].to_numpy()
        V = Z @ self.G @ Z.T + np.diag(self.noise[:n])
        self.value, beta, self.beta_cov = gls(y, X, V, result.method)
        gain = np.linalg.solve(V, Z @ self.G).T
        self.mean = np.r_[beta, gain @ (y - X @ beta)]
        self.conditional = self.G - gain @ Z @ self.G
        loading = np.vstack([np.eye(len(beta)), -gain @ X])
        self.cov = loading @ self.beta_cov @ loading.T
        self.cov[len(beta) :, len(beta) :] += self.conditional


@pytest.mark.parametrize("name", MODELS)
def test_effects_and_likelihood(name, method):
    result = fitted(name, method)
    dense = Dense(name, result)
    assert result.converged
    assert result.log_likelihood == pytest.approx(dense.value, rel=1e-11)
    effects = [result.fixed, *(table.to_numpy().ravel() for table in result.ranef.values())]
    assert_allclose(np.concatenate(effects), dense.mean, atol=1e-9)
    assert_allclose(result.fixed_cov, dense.beta_cov, rtol=1e-9)
    blocks = block_diag(np.zeros((0, 0)), *(b for cov in result.ranef_cov.values() for b in cov))
    assert_allclose(blocks, np.where(blocks != 0, dense.conditional, 0), atol=1e-9)
    assert_allclose(blocks.diagonal(), dense.conditional.diagonal(), atol=1e-9)
    assert_allclose(result.fitted, np.c_[dense.X, dense.Z] @ dense.mean, rtol=1e-9)
    assert result.fitted.index.equals(DATA.index)
    spread = np.trace(dense.Z @ dense.G @ dense.Z.T)
    assert sum(result.icc.values()) == pytest.approx(spread / (spread + dense.noise.sum()))
    assert "log-likelihood" in result.summary()


@pytest.mark.parametrize("name", MODELS)
def test_no_covariance_nearby_is_better(name, method):
    result, rng = fitted(name, method), np.random.default_rng(0)
    for term, value in result.covariances.items():
        mask = result._blocks.covariances[term].mask
        for _ in range(4):
            turn = np.eye(len(mask)) + 1e-3 * mask * rng.normal(size=mask.shape)
            push = 1e-2 * rng.integers(2) * rng.normal(size=len(mask))
            other = turn @ np.atleast_2d(value) @ turn.T + mask * np.outer(push, push)
            moved = result.covariances | {term: other.reshape(np.shape(value))}
            assert Dense(name, result, covariances=moved).value <= result.log_likelihood + 1e-10


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_is_the_same_model(name, method):
    formula, options = MODELS[name]
    result, general = (
        fitted(name, method),
        gbp.fit(gbp.multilevel(formula, DATA, **options).graph, method),
    )
    assert general.log_likelihood == pytest.approx(result.log_likelihood, rel=1e-10)
    assert set(general.singular) == set(result.singular)
    for term, value in result.covariances.items():
        assert_allclose(general.covariances[term], value, rtol=1e-5)
        assert_allclose(general.covariance_se[term], result.covariance_se[term], rtol=1e-3)
    for term, effects in result.ranef.items():
        assert_allclose(result.posterior.mean(f"b_{term}"), effects, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_predictions_for_known_and_new_groups(name, method):
    result, new = fitted(name, method), DATA[:8].assign(x=np.arange(8.0), z=-1.0)
    new.iloc[2:, new.columns.get_loc("c")] = 90 + np.arange(6)
    new.iloc[4:, new.columns.get_loc("b")] = 90 + np.arange(4)
    new.iloc[1::3, new.columns.get_loc("k")] = 90
    if name != "strata of groups":
        new.iloc[6:, new.columns.get_loc("a")] = 90
    dense = Dense(name, result, new)
    rows = np.c_[dense.X, dense.Z][-8:]
    variance = np.einsum("ij,jk,ik->i", rows, dense.cov, rows)
    assert_allclose(result.predict(new), rows @ dense.mean, atol=1e-9)
    assert_allclose(result.predict(new, interval="confidence")["se"] ** 2, variance, atol=1e-9)
    table = result.predict(new, interval="prediction", level=0.9)
    half = 1.6448536 * np.sqrt(variance + dense.noise[-8:])
    assert_allclose(table["upper"] - table["mean"], half, rtol=1e-7)
    assert table.index.equals(new.index)

    X, Z = dense.X[-8:], dense.Z[-8:]
    fixed = np.einsum("ij,jk,ik->i", X, dense.beta_cov, X)
    table = result.predict(new[["x", "z"]], interval="confidence", random=False)
    assert_allclose(table[["mean", "se"]], np.c_[X @ result.fixed, np.sqrt(fixed)], atol=1e-9)
    table = result.predict(new, interval="prediction", random=False)
    assert_allclose(table["se"] ** 2, fixed + np.diag(Z @ dense.G @ Z.T) + dense.noise[-8:])
    assert_allclose(
        result.predict(interval="prediction"), result.predict(DATA, interval="prediction")
    )


@pytest.mark.parametrize(
    "name", ["three levels", "strata across groups", "crossed", "no fixed effects"]
)
def test_joint_draws(name, method):
    result = fitted(name, method)
    draws, dense = result.sample(20_000, rng=0), Dense(name, result)
    assert list(draws) == ["beta", *(f"b_{term}" for term in result.ranef)]
    joint = np.hstack([values.reshape(20_000, -1) for values in draws.values()])
    assert_draws_match(joint, dense.mean, dense.cov)


def test_shuffled_and_relabelled_rows_give_the_same_fit(method):
    formula, rng = MODELS["three levels"][0], np.random.default_rng(1)
    names = {g: dict(enumerate(f"{g}{k}" for k in rng.permutation(30))) for g in "abc"}
    other = DATA.assign(**{g: DATA[g].map(names[g]) for g in "abc"}).sample(frac=1, random_state=0)
    result, again = fitted("three levels", method), fit(formula, other, method=method)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, rel=1e-12)
    assert_allclose(again.fixed_table(), result.fixed_table(), rtol=1e-6)
    assert_allclose(again.fitted[DATA.index], result.fitted, rtol=1e-8)
    for term, effects in result.ranef.items():
        assert_allclose(again.covariances[term], result.covariances[term], rtol=1e-7)
        assert_allclose(
            again.ranef[term].loc[effects.index.map(names[term[0]])], effects, atol=1e-8
        )


def test_the_graph_can_be_drawn_explained_and_saved(method, tmp_path):
    data = SLEEP.query("Days in (0, 4, 9) and Subject < 331")
    model = gbp.multilevel("Reaction ~ Days + (1 | Subject)", data)
    result = model.fit(method)
    assert "308" in gbp.draw(model.graph, posterior=result.posterior).to_svg()
    assert "Subject" in gbp.explain(model.graph, covariances=result.covariances).to_html()
    gbp.save(model.graph, tmp_path / "model.json")
    posterior = gbp.infer(gbp.load(tmp_path / "model.json"), result.covariances)
    assert_allclose(posterior.mean("beta"), result.fixed)
    coefficients = result.fixed + result.ranef["Subject"].assign(Days=0)
    assert_allclose(posterior.mean("beta_Subject"), coefficients)
