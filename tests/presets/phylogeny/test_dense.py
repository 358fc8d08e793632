"""Phylogenies, against the joint Gaussian that shared branch lengths give in closed form."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.models import assert_draws_match, seeds

RATE = np.array([[2.0, -0.6], [-0.6, 0.5]])


class RandomTree:
    """Node 0 is the root, and has two children. There are polytomies and unbranched runs."""

    def __init__(self, rng, count=16):
        self.parent = [None, 0, *(int(rng.integers(max(1, i - 1))) for i in range(2, count))]
        self.tips = [i for i in range(count) if i not in self.parent]
        self.length = rng.uniform(0.1, 2, count)
        self.length[[i for i in range(1, count, 3) if i not in self.tips]] = 0
        on_path, texts = np.zeros((count, count)), {}
        for i in range(1, count):
            on_path[i] = on_path[self.parent[i]] + np.eye(count)[i]
        self.shared = on_path * self.length @ on_path.T
        for i in reversed(range(count)):
            below = ",".join(texts[j] for j in range(count) if self.parent[j] == i)
            texts[i] = f"({below})" * bool(below) + f"n{i}:{float(self.length[i])!r}"
        self.newick = texts[0] + ";"

    def joint(self, rate, pull, optimum):
        """All nodes are offset + X·root + N(0, cov)."""
        depth, alpha = self.shared.diagonal(), np.broadcast_to(pull, len(rate))
        s, both = self.shared[:, None, :, None], (alpha[:, None] + alpha)[:, None, :]
        since = np.exp(-(depth[:, None, None] - self.shared[:, None]) * alpha[:, None])
        gained = np.where(both > 0, (1 - np.exp(-both * s)) / np.where(both > 0, both, 1), s)
        cov = rate[:, None, :] * gained * since[..., None] * since.transpose(2, 0, 1)[:, None]
        kept = np.exp(-depth[:, None] * alpha * (optimum is not None))
        X = (kept[:, :, None] * np.eye(len(rate))).reshape(-1, len(rate))
        offset = ((1 - kept) * (0 if optimum is None else optimum)).ravel()
        return offset, X, cov.reshape(len(X), len(X))


def kriged(offset, X, cov, values, noise):
    """Universal kriging of all values, and the restricted log-likelihood."""
    seen = ~np.isnan(values)
    V, residual = (cov + noise)[np.ix_(seen, seen)], (values - offset)[seen]
    P = np.linalg.inv(V)
    information = X[seen].T @ P @ X[seen]
    root = np.linalg.solve(information, X[seen].T @ P @ residual)
    residual, gain = residual - X[seen] @ root, cov[:, seen] @ P
    left = X - gain @ X[seen]
    spread = cov - gain @ cov[seen] + left @ np.linalg.solve(information, left.T)
    logdets = np.linalg.slogdet(2 * np.pi * V)[1] + np.linalg.slogdet(information / 2 / np.pi)[1]
    return offset + X @ root + gain @ residual, spread, -(logdets + residual @ P @ residual) / 2


def case(seed, pull, optimum, noise):
    rng = np.random.default_rng(seed)
    tree, values = RandomTree(rng), np.full((16, 2), np.nan)
    for k, i in enumerate(tree.tips[:-1]):  # the last has no data
        values[i] = np.where(rng.random(2) < 0.3 * bool(k), np.nan, rng.normal(size=2))
    traits = {f"n{i}": values[i] for i in rng.permutation(tree.tips[:-1])}
    rate = RATE if np.ndim(pull) or seed % 2 else gbp.Covariance("rate", 2)
    graph = gbp.phylogeny(tree.newick, traits, rate, noise, pull=pull, optimum=optimum)
    joint = tree.joint(RATE, pull, optimum)
    return tree, graph, kriged(*joint, values.ravel(), np.kron(np.eye(16), noise * np.ones((2, 2))))


@pytest.mark.parametrize("noise", [0, np.array([[0.3, 0.1], [0.1, 0.2]])], ids=["exact", "noisy"])
@pytest.mark.parametrize(
    ("pull", "optimum"),
    [(0, None), (0.7, None), (0.7, np.array([1, -2])), ([0, 0.9], None), ([0.2, 0.9], 3)],
)
@settings(max_examples=4)
@given(seed=seeds)
def test_every_node_and_the_likelihood(pull, optimum, noise, seed):
    tree, graph, (mean, cov, evidence) = case(seed, pull, optimum, noise)
    for engine in ("reference", "compiled"):
        post = gbp.infer(graph, dict.fromkeys(graph.covariances, RATE), engine=engine)
        assert post.log_evidence == pytest.approx(evidence, rel=1e-9)
        for i in range(16):
            name, own = f"{'tip' if i in tree.tips else 'ancestor'}[n{i}]", slice(2 * i, 2 * i + 2)
            assert_allclose(10 + post.mean(name), 10 + mean[own], rtol=1e-9)
            assert_allclose(10 + post.cov(name), 10 + cov[own, own], rtol=1e-9)


def test_joint_draws(engine):
    tree, graph, (mean, cov, _) = case(1, 0.7, None, 0)
    draws = gbp.infer(graph, engine=engine).sample(20_000, rng=0)
    order = [int(label[1:]) for name in ("ancestor", "tip") for label in graph[name].labels]
    joint = np.concatenate([draws["ancestor"], draws["tip"]], axis=1)[:, np.argsort(order)]
    assert len(tree.tips) > 3
    assert_draws_match(joint.reshape(20_000, -1), mean, cov, rounding=1e-7)


def test_ancestral_states_are_those_of_phytools():
    """fastAnc(vars = TRUE) of phytools 1.5.1, whose rate is the mean squared contrast."""
    newick = "(((a:1,b:2):0.5,c:3):1,((d:0.25,e:1):2,f:1.5):0.75);"
    traits = dict(zip("abcdef", [1, 2.5, 0.5, 4, 5.5, 3], strict=True))
    g = gbp.phylogeny(newick, traits, gbp.Covariance("rate"))
    assert gbp.fit(g).covariances["rate"] == pytest.approx(0.95506869518, rel=1e-4)
    post = gbp.infer(g, {"rate": 0.95506869518})
    states = [2.43914460917, 1.77656601723, 1.65803772413, 2.93607855313, 4.17600714119]
    variances = [0.828670175791, 0.608714511847, 0.471640692287, 0.63362354558, 0.178885411897]
    assert_allclose(post.mean("ancestor"), states, rtol=1e-10)
    assert_allclose(post.var("ancestor"), variances, rtol=1e-10)
    for tips, node in {"df": 3, "ba": 2, "cb": 1, "eac": 0, "e": 4}.items():
        assert post.mean(g.common_ancestor(*tips)) == pytest.approx(states[node])


@pytest.mark.parametrize("pull", [0, 0.4])
def test_ml_has_its_closed_form(pull):
    rng = np.random.default_rng(3)
    tree = RandomTree(rng, 40)
    y, C = rng.normal(size=(len(tree.tips), 2)), tree.joint(np.eye(1), pull, None)[2]
    traits = {f"n{i}": row for i, row in zip(tree.tips, y, strict=True)}
    fit = gbp.fit(gbp.phylogeny(tree.newick, traits, gbp.Covariance("R", 2), pull=pull), "ml")
    P = np.linalg.inv(C[np.ix_(tree.tips, tree.tips)])
    residual = y - P.sum(axis=0) @ y / P.sum()
    rate = residual.T @ P @ residual / len(y)
    assert_allclose(fit.covariances["R"], rate, rtol=1e-3)
    logdet = np.linalg.slogdet(2 * np.pi * np.kron(np.linalg.inv(P), rate))[1]
    assert fit.log_likelihood == pytest.approx(-(logdet + y.size) / 2, rel=1e-8)


@pytest.mark.parametrize("pull", [0, 0.5])
def test_a_polytomy_and_its_resolutions_agree(pull, engine):
    traits = {"a": [1, 2], "b": [0, 1], "c": [4, np.nan], "d": [3, 3]}
    trees = "(a:1,b:2,c:3,d:1);", "(((a:1,b:2):0,c:3):0,d:1);", "((a:1,d:1):0,(c:3,b:2):0.0);"
    first, *others = (
        gbp.infer(gbp.phylogeny(tree, traits, RATE, pull=pull), engine=engine) for tree in trees
    )
    for other in others:
        assert other.log_evidence == pytest.approx(first.log_evidence, rel=1e-13)
        assert_allclose(other.mean("ancestor"), first.mean("ancestor").repeat(3, 0), rtol=1e-13)


@pytest.mark.parametrize("pull", [0, 0.5])
@pytest.mark.parametrize("twins", ["(left:0,mid:1,right:0)", "(left:0,(mid:1,right:0):0)"])
def test_tips_at_distance_zero(twins, pull, engine):
    def solve(right, noise=0):
        traits = {"a": [0, 0], "left": [1, 2], "mid": [2, 2], "right": right, "z": [5, 1]}
        g = gbp.phylogeny(f"(a:0,{twins}:1,z:2);", traits, RATE, noise, pull=pull)
        return gbp.infer(g, engine=engine)

    names = r"'tip\[left\]' and 'tip\[right\]'"
    with pytest.raises(gbp.InconsistentObservationsError, match=names):
        solve([1, 3])
    with pytest.raises(gbp.InconsistentObservationsError, match=names):
        solve([np.nan, 3])
    with pytest.raises(gbp.DegenerateEvidenceError, match=names):
        _ = solve([1, 2]).log_evidence
    assert np.isfinite(solve([1, 3], noise=0.1).log_evidence)


def test_a_deep_ladder():
    """Tips on branches of length zero observe a random walk."""
    y = np.random.default_rng(0).normal(size=5000)
    newick = "".join(f"({i}:0," for i in range(4999)) + "4999:1" + "):1" * 4999 + ";"
    g = gbp.phylogeny(newick, dict(enumerate(y)), rate=1)
    post = gbp.infer(g)
    assert post.log_evidence == pytest.approx(-(np.diff(y) ** 2 + np.log(2 * np.pi)).sum() / 2)
    assert post.mean(g.common_ancestor(4999, 70)) == y[70]


@pytest.mark.parametrize(("pull", "optimum"), [(0, None), (0.7, None), (0.7, np.array([1, -2]))])
@pytest.mark.parametrize("noisy", [False, True])
def test_replicates_and_traits_at_inner_nodes(noisy, pull, optimum):
    rng = np.random.default_rng(5)
    tree = RandomTree(rng)
    inner = [i for i in range(1, 16) if i not in tree.tips and tree.length[i]][:2]
    nodes = rng.permutation(tree.tips[:5] + inner + (tree.tips[:3] + inner[:1]) * noisy)
    table = pd.DataFrame(rng.normal(size=(len(nodes), 2)), [f"n{i}" for i in nodes])
    table.iloc[0, 1] = np.nan
    noise = noisy * pd.DataFrame(rng.uniform(0.1, 1, table.shape), table.index)
    graph = gbp.phylogeny(tree.newick, table, RATE, noise, pull=pull, optimum=optimum)

    # Each row is a copy of its node, which follows all the nodes.
    offset, X, cov = tree.joint(RATE, pull, optimum)
    at = np.append(np.arange(32), 2 * nodes[:, None] + [0, 1])
    values, errors = np.append(np.full(32, np.nan), table), np.diag(np.append([0] * 32, noise))
    mean, cov, evidence = kriged(offset[at], X[at], cov[np.ix_(at, at)], values, errors)
    post = gbp.infer(graph, engine="reference")
    assert len(inner) == 2
    assert post.log_evidence == pytest.approx(evidence, rel=1e-9)
    assert_allclose(post.mean("ancestor[n0]"), mean[:2], rtol=1e-9)
    assert_allclose(post.cov("ancestor[n0]"), cov[:2, :2], rtol=1e-9)
