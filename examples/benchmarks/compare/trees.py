"""A tree whose every node is observed, in gaussbp, GTSAM and CHOLMOD."""

from typing import NamedTuple

import numpy as np


def covariance(dim, rng):
    root = rng.normal(size=(dim, dim))
    return root @ root.T / dim + np.eye(dim) / 2


def stable(dim, rng):
    return 0.9 * np.linalg.qr(rng.normal(size=(dim, dim)))[0]


class Model(NamedTuple):
    """x[0] ~ N(0, I), x[i] ~ N(A x[parent[i − 1]], Q) and y[i] ~ N(x[i], R)."""

    parent: np.ndarray
    y: np.ndarray
    A: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    @classmethod
    def random(cls, nodes, dim=3):
        """Each node's parent is any one of those before it."""
        rng = np.random.default_rng(0)
        matrices = stable(dim, rng), covariance(dim, rng), covariance(dim, rng)
        return cls(rng.integers(0, np.arange(1, nodes)), rng.normal(size=(nodes, dim)), *matrices)

    def graph(self, unknown=False):
        import gaussbp as gbp

        g, (nodes, dim) = gbp.FactorGraph(), self.y.shape
        Q, R = (gbp.Covariance(name, dim) for name in "QR") if unknown else (self.Q, self.R)
        x = g.add_variable("x", dim=dim, size=nodes)
        g.add_factor(x[0], var=1)
        g.add_factor(x[1:], mean=self.A @ x[self.parent], cov=Q)
        g.add_factor(g.add_variable("y", dim=dim, size=nodes, observed=self.y), mean=x, cov=R)
        return g


def our_means(nodes, dim=3):
    import gaussbp as gbp

    def run(model):
        g = model.graph()
        gbp.check_tree(g)
        return gbp.infer(g, engine="compiled").mean("x")

    run(Model.random(min(nodes, 20_000), dim))  # so that the libraries count as memory before
    model = Model.random(nodes, dim)
    return lambda: run(model), lambda means: means[:: 1 + nodes // 10**6]


def gtsam_means(nodes):
    import gtsam

    parent, y, A, Q, R = Model.random(nodes)

    def run():
        # Whitened beforehand, which is the quickest way that we found.
        step, seen = (np.asfortranarray(np.linalg.inv(np.linalg.cholesky(S))) for S in (Q, R))
        back, zero = np.asfortranarray(-step @ A), np.zeros(3)
        graph, unit = gtsam.GaussianFactorGraph(), gtsam.noiseModel.Unit.Create(3)
        graph.add(0, np.eye(3), zero, unit)
        for child, above in enumerate(parent.tolist(), 1):
            graph.add(child, step, above, back, zero, unit)
        for node, value in enumerate(y @ seen.T):
            graph.add(node, seen, value, unit)
        return graph.optimize()

    return run, lambda values: [values.at(node) for node in range(nodes)][:: 1 + nodes // 10**6]


def our_evidence(nodes):
    import gaussbp as gbp

    model = Model.random(nodes)
    g = model.graph(unknown=True)
    gbp.infer(g, {"Q": np.eye(3), "R": np.eye(3)}, engine="compiled")
    return lambda: gbp.infer(g, {"Q": model.Q, "R": model.R}, engine="compiled").log_evidence, float


def cholmod_evidence(nodes):
    """Only the numeric factorisation is timed: not filling the matrix, nor the solve."""
    from scipy import sparse
    from sksparse.cholmod import analyze

    parent, y, A, Q, R = Model.random(nodes)
    own = sparse.eye_array(nodes, format="csr")
    noise = sparse.kron(own[1:], np.eye(3)) - sparse.kron(own[parent], A)
    precision = noise.T @ sparse.kron(own[1:, 1:], np.linalg.inv(Q)) @ noise
    precision += sparse.kron(own, np.linalg.inv(R)) + sparse.kron(own[:1].T @ own[:1], np.eye(3))
    precision = sparse.csc_matrix(precision)
    factor, pull = analyze(precision), (y @ np.linalg.inv(R)).ravel()

    def answer(_):
        log_det = (nodes - 1) * np.linalg.slogdet(Q)[1] + nodes * np.linalg.slogdet(R)[1]
        squares = pull @ y.ravel() - pull @ factor(pull)
        return -(y.size * np.log(2 * np.pi) + log_det + factor.logdet() + squares) / 2

    return lambda: factor.cholesky_inplace(precision), answer


def our_step(nodes, step):
    """On a graph that has been solved once."""
    import gaussbp as gbp

    g = Model.random(nodes).graph()
    post = gbp.infer(g, engine="compiled")
    run = {
        "evidence": lambda: gbp.infer(g, engine="compiled").log_evidence,
        "means": lambda: gbp.infer(g, engine="compiled").mean("x"),
        "draws": lambda: post.sample(10, rng=0)["x"],
    }[step]
    return run, lambda result: np.ravel(result)[::97]
