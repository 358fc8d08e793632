import pickle

import arviz_stats
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.learning.sampling import chains
from gaussbp.priors import HalfT, InverseWishart, LogDensity
from tests.learning.sampling.reference import EFFECTS, SE, eight_schools
from tests.learning.sampling.test_posteriors import SEEN, SHAPES, awkward
from tests.models import assert_draws_match
from tests.presets.multilevel.data import SLEEP


@pytest.fixture(scope="module")
def result():
    return gbp.mcmc(eight_schools(), HalfT(3, 5), rng=0, workers=1)


def brief(g=None, **options):
    options = {"draws": 30, "chains": 2, "warmup": 20, "rng": 0, "workers": 1} | options
    return gbp.mcmc(g or eight_schools(), **options)


def same(a, b):
    return list(a) == list(b) and all((a[name] == b[name]).all() for name in a)


def test_a_result_is_a_mapping_by_name(result):
    shapes = {"between": (), "mu": (), "theta": (8,), "y": (8,)}
    assert {name: own.shape for name, own in result.items()} == {
        name: (4, 1000, *shape) for name, shape in shapes.items()
    }
    assert (result.method, result.chains, result.draws, result.warmup) == ("marginal", 4, 1000, 200)
    assert (result["y"] == EFFECTS).all()
    assert (result.sd(gbp.Covariance("between")) == np.sqrt(result["between"])).all()
    assert (result["theta[C]"] == result["theta"][..., 2]).all()
    assert (result[eight_schools()["theta"][[4, 1]]] == result["theta"][..., [4, 1]]).all()
    assert result.get("tau") is None
    assert same(pickle.loads(pickle.dumps(result)), result)
    with pytest.raises(gbp.ModelError, match="Did you mean 'theta'"):
        result["thetas"]


@pytest.mark.parametrize("method", ["gibbs", "marginal"])
def test_a_seed_fixes_each_chain_whatever_else_is_asked(method, monkeypatch):
    whole, seed = brief(method=method, chains=3), np.random.SeedSequence(0)
    assert not (whole["mu"][0] == whole["mu"][1]).any()
    assert not same(brief(method=method, chains=3, rng=1), whole)
    monkeypatch.setattr(chains, "_STRETCH", 0)
    for _ in range(2):
        part = brief(method=method, draws=10, rng=seed, keep=["theta[C]", "between"])
        assert list(part) == ["between", "theta[C]", "y"]
        assert (part["theta[C]"] == whole["theta"][:2, :10, 2]).all()
    assert (brief(method=method, keep=[])["between"] == whole["between"][:2]).all()


@pytest.mark.thorough
def test_workers_give_the_same_draws(monkeypatch):
    pools, pool = [], chains._pool
    monkeypatch.setattr(chains, "_pool", lambda *given: pools.append(pool(*given)) or pools[-1])
    model = gbp.multilevel("Reaction ~ Days + (Days | Subject)", SLEEP)
    prior = LogDensity(lambda v: -v / 1000)
    for run in (
        lambda n: brief(awkward(SHAPES["regular"]), subsets=[[1]], chains=3, workers=n),
        lambda n: model.mcmc({"residual": prior}, draws=40, warmup=30, rng=0, workers=n),
    ):
        assert same(run(1), run(2))
    assert len(pools) == 2


def interrupting(monkeypatch, after):
    """Ctrl-C arrives in the middle of a stretch."""
    advance = chains.Job.advance

    def interrupted(job, state, done, steps):
        stretch = advance(job, state, done, min(steps, 7))
        if done >= after:
            raise KeyboardInterrupt
        return stretch

    monkeypatch.setattr(chains.Job, "advance", interrupted)


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole = brief(draws=100)
    interrupting(monkeypatch, after=50)
    with pytest.warns(RuntimeWarning, match=r"each chain has 3\d of its 100 draws"):
        part = brief(draws=100)
    assert (part.interrupted, whole.interrupted) == (True, False)
    assert all((part[name] == whole[name][:, : part.draws]).all() for name in whole)
    assert "Interrupted" in repr(part)
    with pytest.raises(KeyboardInterrupt):
        brief(warmup=100)


def test_the_progress_bar_shows_only_on_request_or_to_a_person(capsys):
    brief()
    assert capsys.readouterr() == ("", "")
    brief(progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100/100" in err


def test_the_table_has_arviz_diagnostics(result):
    table, tree = result.table(level=0.9), result.to_arviz()
    assert list(table.index) == ["sd(between)", "mu", *(f"theta[{label}]" for label in "ABCDEFGH")]
    theirs = arviz_stats.summary(tree, var_names=["mu", "theta"], ci_prob=0.9, round_to="none")
    theirs = theirs.rename(columns={"eti90_lb": "lower", "eti90_ub": "upper"})
    for column in table.columns.drop("ess_tail"):
        assert_allclose(table[column][1:], theirs[column][table.index[1:]], rtol=1e-3)
    tails = arviz_stats.ess(tree, var_names="mu", method="tail", prob=(0.05, 0.95))
    assert_allclose(table["ess_tail"]["mu"], tails["mu"])
    assert_allclose(table["mean"]["sd(between)"], result.sd("between").mean())


def test_a_poor_run_warns_in_any_units(result):
    assert "Take more draws" not in result.summary()
    for options, words in [({}, "effective sample size is below 200"), ({"draws": 3}, "too few")]:
        poor = brief(eight_schools(1e-30), **options)
        for report in (poor.summary, poor.table):
            with pytest.warns(RuntimeWarning, match=words):
                report()
        assert words in repr(poor)


def test_names_stay_text_and_reach_arviz():
    g, name = gbp.FactorGraph(), "<b>a/b</b>"
    x = g.add_variable(name, 2, labels=[("p", 1), ("q", 2)])
    g.add_factor(x, cov=gbp.Covariance("chain", 2))
    g.add_factor(
        g.add_variable("y", 2, 2, np.eye(2)), x, var=gbp.Covariance("y_member", 2, "diagonal")
    )
    own = brief(g, priors=InverseWishart(3, 1), chains=1)
    assert "<b>" not in own._repr_html_()
    assert "corr(chain[0, 1])" in repr(own)
    posterior = own.to_arviz()["posterior"]
    assert (posterior["chain_"].values == own["chain"]).all()
    assert (posterior["y_member"].values == own["y_member"].diagonal(0, 2, 3)).all()
    assert (posterior["<b>a∕b<∕b>"].values == own[name]).all()


def test_arviz_gets_labels_data_and_predictions(result):
    tree = result.to_arviz(predictive=True, rng=1)
    assert (tree["posterior"]["theta"].sel(theta_member="C") == result["theta"][..., 2]).all()
    assert tree["observed_data"]["y"].sel(y_member="A") == 28
    assert (tree["posterior_predictive"]["y"] == result.posterior_predictive(rng=1)["y"]).all()


def test_predictive_draws_have_their_factors_noise(result):
    noise = (result.posterior_predictive(rng=0)["y"] - result["theta"]).reshape(-1, 8)
    assert_draws_match(noise, np.zeros(8), np.diag(SE**2))

    own = brief(awkward(SHAPES["singular"]), draws=600, method="gibbs")
    new = own.posterior_predictive(draws=300, rng=0)["y"]
    assert new.shape == (2, 300, *SEEN.shape)
    noise = (new - own["copy"][:, ::2] - 0.1) / own.sd("noise")[:, ::2, None, None]
    assert_draws_match(noise.reshape(-1, 12), np.zeros(12), np.kron(np.eye(4), SHAPES["singular"]))


def test_predictive_draws_of_a_correlated_series_go_one_step_ahead():
    g, seen = gbp.FactorGraph(), np.random.default_rng(0).normal(size=(9, 2)) @ [[1, 2], [0, 1]]
    y = g.add_variable("y", 2, 9, seen)
    g.add_factor(y[1:], mean=0.5 * y[:-1], cov=gbp.Covariance("S", 2))
    own = brief(g, draws=300, method="gibbs")
    new = own.posterior_predictive(rng=0)["y"]
    assert (new[:, :, 0] == seen[0]).all()
    noise = np.linalg.solve(np.linalg.cholesky(own["S"]), (new[:, :, 1:] - 0.5 * seen[:-1]).mT).mT
    assert_draws_match(noise.reshape(-1, 2), np.zeros(2), np.eye(2))


def crossed():
    g = gbp.FactorGraph()
    a, y = g.add_variable("a", size=2), g.add_variable("y", size=2, observed=[1, 2])
    g.add_factor(y, mean=a + a[::-1], var=gbp.Covariance("v"))
    return g


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: brief(method="nuts"), 'method must be "auto"'),
        (lambda: brief(draws=0), "draws must be a whole number of at least 1"),
        (lambda: brief(chains=1.5), "chains must be"),
        (lambda: brief(warmup=-1), "warmup must be"),
        (lambda: brief(workers=0), "workers must be"),
        (lambda: brief(rng="a"), "rng must be"),
        (lambda: brief(draws=10**12), "Name the variables that you need in keep="),
        (lambda: brief(keep=["thet"]), "Did you mean 'theta'"),
        (lambda: brief(keep=True), "keep must be a list of names"),
        (lambda: brief(g := eight_schools(), keep=g["theta"][:3]), "List the members one by one"),
        (lambda: brief(keep="mu")["theta"], "'theta' were not kept"),
        (lambda: brief(keep="mu").posterior_predictive(), "needs the draws of 'theta'"),
        (lambda: brief().posterior_predictive(draws=31), "only 30 draws"),
        (lambda: brief().sd("mu"), "'mu' is a variable"),
        (lambda: brief().table(level=95), "level must be"),
        (lambda: brief(crossed()), "cycle|crossed"),
        (lambda: brief(subsets=[[0]], method="marginal"), 'subsets are for method="gibbs"'),
        (lambda: brief(subsets=[0, 1]), "must be a list of subsets"),
        (lambda: brief(subsets=[[1]]), "coordinate 1, but the largest latent variable has dim 1"),
        (lambda: brief(subsets=[[0], {"mu": [0]}]), "Coordinate 0 of 'mu' is in two subsets"),
        (
            lambda: brief(awkward(SHAPES["regular"]), subsets=[{"root": [0]}]),
            r"'f_copy\[0\]' ties coordinate 0 of .* without noise",
        ),
        (lambda: brief(awkward(SHAPES["singular"]), subsets=[[0]]), "Put them in the same subset"),
    ],
)
def test_bad_requests(make, words):
    with pytest.raises(gbp.GaussBPError, match=words):
        make()
