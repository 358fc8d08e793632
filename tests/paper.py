"""The random models of `dense`, written another way: with observe, stack, given and without."""

import numpy as np

import gaussbp as gbp


def rewritten(nodes, rng, messages=True):
    """The graph, and each node's variable or factor. Observed leaves become `observe` factors."""
    parents = {j for node in nodes for j in node.parents}
    graph, made, data, spare = gbp.FactorGraph(), [], {}, []
    for i, node in enumerate(nodes):
        name, is_late = f"v{i}", node.observed is not None and rng.random() < 0.5
        observed = rng.normal(size=node.dim) if is_late else node.observed
        terms = [spelt(A, graph[f"v{j}"], rng) for j, A in node.parents.items()]
        mean = sum(terms, node.offset)
        cov = None if node.root is None else node.root @ node.root.T
        if node.observed is None or i in parents or not terms:
            made.append(graph.add_variable(name, dim=node.dim, observed=observed))
            if cov is None:
                spare.append(graph.add_factor(made[-1], mean=1.0, var=1.0))
            else:
                graph.add_factor(made[-1], mean=mean, cov=cov)
        elif messages and not is_late and not np.isnan(observed).any():
            made.append(graph.observe(mean, gbp.Message.gaussian(observed, cov), name=name))
        else:
            made.append(graph.observe(mean, observed, cov=cov, name=name))
            spare.append(graph.observe(mean, 3.0, var=1.0).name)
        if is_late:
            data[name] = node.observed
    return graph.without(*spare).given(data), made


def spelt(A, x, rng):
    """A @ x, in one of the ways to write it."""
    way, order = rng.integers(4), rng.permutation(x.dim)
    if way == 0:
        return gbp.stack([np.dot(row, x) for row in A])
    if way == 1:
        return A[:, order] @ x.coords[order]
    if way == 2:
        return gbp.stack([(row * x).sum(axis=-1) for row in A])
    return A @ x
