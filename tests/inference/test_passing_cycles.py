import numpy as np
import pytest

import gaussbp as gbp

SCHEDULES = [None, gbp.schedules.Flooding(), gbp.schedules.Random(0), gbp.schedules.Residual()]
PAIRS, DATA = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 0)], np.array([1.0, -2.0, 0.5, 3.0])


def two_loops():
    """The graph, and the posterior mean from its dense precision."""
    g, precision = gbp.FactorGraph(), np.eye(4)
    x = g.add_variable("x", size=4)
    g.observe(x, DATA, var=1, name="data")
    for a, b in PAIRS:
        g.observe(x[a] - x[b], var=2)
        row = np.eye(4)[a] - np.eye(4)[b]
        precision += np.outer(row, row) / 2
    return g, np.linalg.solve(precision, DATA)


@pytest.mark.parametrize("schedule", SCHEDULES, ids=str)
@pytest.mark.parametrize("damping", [0, 0.3])
def test_every_schedule_reaches_the_exact_means_and_the_loopy_variances(schedule, damping):
    g, mean = two_loops()
    mp = gbp.MessagePassing(g, cycles=True)
    mp._board.damping = damping
    assert len(mp.run(schedule).steps) == len(mp.edges)
    for _ in range(30):
        mp.run(schedule)
    beliefs = [mp.belief(node) for node in g["x"]]
    np.testing.assert_allclose([b.mean[0] for b in beliefs], mean, atol=1e-6)
    np.testing.assert_allclose([b.var[0] for b in beliefs], gbp.loopy(g).var("x"), atol=1e-6)
    assert set(mp.edges) - set(mp.pending) == {(f"data[{i}]", f"x[{i}]") for i in range(4)}
    assert all(abs(mp.message(*edge).log_c) < 10 for edge in mp.edges)


def test_damping_mixes_the_old_and_the_new_triplet():
    plain, damped = (gbp.MessagePassing(two_loops()[0], cycles=True).run().run() for _ in "ab")
    damped._board.damping, edge = 0.25, ("obs2", "x[2]")
    old = plain.message(*edge)
    for mp in (plain, damped):
        mp.run([("x[2]", "obs3"), ("obs3", "x[0]"), ("x[0]", "x[1]"), ("x[1]", "obs2")])
    new, mixed = plain.send(*edge), damped.send(*edge)
    assert abs(new.u - old.u) > 1e-4
    np.testing.assert_allclose(mixed.C, 0.75 * new.C + 0.25 * old.C)
    np.testing.assert_allclose(mixed.u, 0.75 * new.u + 0.25 * old.u)


def test_a_cycle_needs_asking_for_and_gives_no_draws():
    g = two_loops()[0]
    with pytest.raises(gbp.NotATreeError):
        gbp.MessagePassing(g)
    with pytest.raises(gbp.ModelError, match="no exact draws"):
        gbp.MessagePassing(g, cycles=True).run(gbp.schedules.BackwardSampling())


def test_a_tree_is_as_exact_as_without_the_option():
    g = two_loops()[0].without("obs3", "obs5")
    mp = gbp.MessagePassing(g, cycles=True).run(gbp.schedules.Flooding())
    assert mp.pending == []
    assert mp.belief("x[1]").log_integral == pytest.approx(gbp.infer(g).log_evidence)


def test_a_contradiction_on_a_cycle_is_named():
    g = two_loops()[0]
    g.observe(g["x"][1], [0, 1], var=0, name="twice")
    with pytest.raises(gbp.InconsistentObservationsError, match="twice"):
        gbp.MessagePassing(g, cycles=True).run()
