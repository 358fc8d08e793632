import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.stats import norm

import gaussbp as gbp
from gaussbp.schedules import BackwardSampling, Flooding, Random, Residual, TwoPass
from tests.dense import build
from tests.models import assert_draws_match, moving_average, proper_tree, schools, seeds


def whichever_is_ready(mp):
    while mp.pending:
        yield next(edge for edge in reversed(mp.pending) if mp.is_ready(*edge))


@pytest.mark.parametrize(
    "schedule", [TwoPass(), TwoPass("v2"), Flooding(), Random(0), Residual(), whichever_is_ready]
)
@settings(max_examples=15)
@given(seed=seeds)
def test_every_schedule_reaches_the_dense_marginals(schedule, seed):
    nodes, dense = proper_tree(seed, 4, polytree=0.4)
    mp = gbp.MessagePassing(build(nodes)).run(schedule)
    assert not mp.pending
    for i in range(len(nodes)):
        assert_allclose(mp.belief(f"v{i}").mean, dense.mean(i), rtol=1e-9, atol=1e-9)
        assert_allclose(mp.belief(f"v{i}").cov, dense.cov(i), rtol=1e-9, atol=1e-9)


@settings(max_examples=15)
@given(seed=seeds)
def test_a_posterior_has_the_same_messages(seed):
    graph = build(proper_tree(seed, 4, polytree=0.4)[0])
    mp = gbp.MessagePassing(graph).run()
    for engine in ("reference", "compiled"):
        post = gbp.infer(graph, engine=engine)
        for source, target in mp.edges:
            ours, theirs = post.message(source, target), mp.message(source, target)
            # The triplet is not unique beside a constraint, so compare them as measures.
            probe = gbp.Message.gaussian(np.ones(ours.dim), np.eye(ours.dim))
            ours, theirs = ours * probe, theirs * probe
            assert ours.log_integral == pytest.approx(theirs.log_integral, abs=1e-8)
            assert_allclose(np.c_[ours.mean, ours.cov], np.c_[theirs.mean, theirs.cov], atol=1e-8)


def test_messages_in_closed_form_by_any_kind_of_name(engine):
    g = schools()
    post, (pool, data), theta = gbp.infer(g, engine=engine), g.factors, g["theta"]
    x = np.linspace(-5, 5, 4)
    for ends in ((data[1], theta[1]), ("y[1]", "theta[1]"), (theta[1], "f_theta[1]")):
        assert_allclose(post.message(*ends).logpdf(x), norm(x, 10).logpdf(8))
    for ends in ((pool[1], "mu"), (theta[1], g["mu"])):
        assert_allclose(post.message(*ends).logpdf(x), norm(x, 125**0.5).logpdf(8))
    down = post.message("mu", pool[1])
    assert_allclose(down.logpdf(x), norm(x, 250**0.5).logpdf(28) + norm(x, 281**0.5).logpdf(-3))
    assert post.message("y[1]", data[1]).constraints[1].tolist() == [8]


def test_by_hand():
    g = schools()
    mp, theta = gbp.MessagePassing(g), g["theta"]
    assert not mp.belief("mu").is_proper
    assert mp.waiting_for(theta[0], "f_theta[0]") == [("data[0]", "theta[0]")]
    assert not mp.send(theta[0], "f_theta[0]").C.any()
    assert mp.residual("data[0]", theta[0]) == np.inf
    mp.send(g["y"][0], theta[0])
    assert mp.residual("data[0]", theta[0]) == 0
    mp.send(theta[0], "mu")
    assert (mp.belief("mu").mean[0], mp.belief("mu").var[0]) == pytest.approx((28, 250))
    assert [(step.source, step.target, step.final) for step in mp.steps] == [
        ("theta[0]", "f_theta[0]", False),
        ("y[0]", "data[0]", True),
        ("data[0]", "theta[0]", True),
        ("theta[0]", "f_theta[0]", True),
        ("f_theta[0]", "mu", True),
    ]
    assert (
        repr(mp.steps[0])
        == "<theta[0] → f_theta[0] (provisional): <Message log_c=0, C=[[0]], u=[0]>>"
    )
    assert repr(mp) == "<MessagePassing: 3 of 18 messages final after 5 steps>"
    mp.run(
        [
            (f"{a}[{i}]", b.format(i))
            for i in (1, 2)
            for a, b in (("y", "theta[{}]"), ("theta", "mu"))
        ]
    )
    assert mp.belief("mu").log_integral == pytest.approx(gbp.infer(g).log_evidence)


def test_two_pass_sends_each_message_once_and_turns_at_the_root():
    mp = gbp.MessagePassing(schools()).run(TwoPass("theta[2]"))
    assert sorted((step.source, step.target) for step in mp.steps) == sorted(mp.edges)
    assert all(step.final for step in mp.steps)
    assert mp.steps[8].target == mp.steps[9].source == "theta[2]"


def test_flooding_moves_information_one_edge_a_round():
    steps = gbp.MessagePassing(schools()).run(Flooding()).steps
    assert [sum(s.final for s in steps if s.round == r) for r in range(steps[-1].round + 1)] == [
        3
    ] * 6


def test_residual_always_sends_the_largest_change():
    def checked(mp):
        for edge in Residual()(mp):
            assert mp.residual(*edge) == max(mp.residual(*other) for other in mp.pending)
            yield edge

    assert not gbp.MessagePassing(schools()).run(checked).pending


@settings(max_examples=15)
@given(seed=seeds)
def test_backward_sampling_has_the_joint_covariance(seed):
    nodes, dense = proper_tree(seed, 4, polytree=0.5)
    mp = gbp.MessagePassing(build(nodes)).run(BackwardSampling(4000, rng=seed, root=f"v{seed % 8}"))
    assert_draws_match(np.hstack(list(mp.draws.values())), dense._mean, dense._cov)


def test_backward_sampling_records_its_draws_from_the_root_down():
    mp = gbp.MessagePassing(schools())
    with pytest.raises(gbp.ModelError, match="needs the final message"):
        mp.sample(2)
    mp.run(BackwardSampling(2, rng=0))
    assert [(s.source, s.target) for s in mp.steps[9:11]] == [
        ("mu", "mu"),
        ("f_theta[0]", "theta[0]"),
    ]
    assert (mp.steps[10].values == mp.draws["theta"][:, 0]).all()
    assert (
        gbp.MessagePassing(schools()).run(BackwardSampling(2, rng=0)).draws["mu"] == mp.draws["mu"]
    ).all()


def test_backward_sampling_along_a_noise_free_moving_average():
    g, _ = moving_average([2.5], np.random.default_rng(0).normal(size=80))
    draws = gbp.MessagePassing(g).run(BackwardSampling(2000, rng=0)).draws["x"]
    post = gbp.infer(g)
    assert_draws_match(draws[:, -1], post.mean("x")[-1], post.cov("x")[-1])


def test_failures_are_named_and_leave_no_step():
    g = gbp.FactorGraph()
    x = g.add_variable("x")
    g.add_factor(g.add_variable("y", size=2, observed=[1, 2]), mean=x, var=0)
    mp = gbp.MessagePassing(g).run()
    with pytest.raises(gbp.InconsistentObservationsError, match=r"'y\[0\]' and 'y\[1\]'"):
        mp.belief(x)

    g = gbp.FactorGraph()
    wide, x = g.add_variable("wide", dim=2), g.add_variable("x")
    g.add_factor(x, mean=[1, 1] @ wide, var=1)
    mp = gbp.MessagePassing(g).run([(wide, "f_x")])
    with pytest.raises(gbp.ImproperPosteriorError, match="'wide'"):
        mp.send("f_x", x)
    assert len(mp.steps) == 1


@pytest.mark.parametrize(
    "schedule", [Flooding, "flooding", 3, ["mu"], [("mu", "theta[0]", "y[0]")], lambda mp: None]
)
def test_bad_schedules(schedule):
    with pytest.raises(gbp.ModelError, match="schedule"):
        gbp.MessagePassing(schools()).run(schedule)
