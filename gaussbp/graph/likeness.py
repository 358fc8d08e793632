"""Whether two graphs differ in their numbers alone."""

import numpy as np

from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Variable

_STRUCTURE = "dim", "start", "latent", "factor_of", "_rows", "seen", "well founded"


def difference(a: FlatGraph, b: FlatGraph) -> str | None:
    """What makes them two models, in the user's names. A term or a sum's part may come and go."""
    for kind, old, new in (
        ("variable", a.named, b.named),
        ("covariance", a.covariances, b.covariances),
    ):
        if list(old) != list(new):
            odd = old.keys() ^ new.keys()
            return f"only one has the {kind} {min(odd)!r}" if odd else f"the {kind}s change order"
    for name, unknown in a.covariances.items():
        if not np.array_equal(unknown.mask, b.covariances[name].mask):
            return f"the covariance {name!r} has another shape"
    if len(a.factors) != len(b.factors) or len(a.variables) != len(b.variables):
        return (
            f"one has {len(a.factors):,} factors, and the other {len(b.factors):,} or other kinds"
        )
    for x, y in zip(a.variables.values(), b.variables.values(), strict=True):
        if (x.name, x.dim, x.size) != (y.name, y.dim, y.size):
            return f"{x.name!r} has the shape {x.shape}, and then {y.name!r} has {y.shape}"
        if not _same_gaps(x, y):
            return f"other values of {x.name!r} are missing"
    for f, g in zip(a.factors, b.factors, strict=True):
        pairs = zip(f._mean.terms, g._mean.terms, strict=False)
        is_rewired = len(f._mean.terms) == len(g._mean.terms) and not all(
            s.is_sum or t.is_sum or _same_nodes(s, t) for s, t in pairs
        )
        is_same = f.child._variable.name == g.child._variable.name
        if is_rewired or not (is_same and np.array_equal(f.child._members, g.child._members)):
            return f"the factor {f._describe()!r} joins other nodes"
    return None


def share_structure(first: FlatGraph, other: FlatGraph) -> bool:
    """For graphs with no `difference`: whether their arrays match one by one.

    If so, `other` takes what `first` knows of their structure.
    """
    if not all(map(_same_arrays, first.factors, other.factors)):
        return False
    other.kept.update({key: first.kept[key] for key in _STRUCTURE if key in first.kept})
    return True


def _same_gaps(x: Variable, y: Variable) -> bool:
    if x.observed is None or y.observed is None:
        return x.observed is y.observed
    return np.array_equal(np.isnan(x.observed), np.isnan(y.observed))


def _same_nodes(s: Term, t: Term) -> bool:
    if s.source.name != t.source.name or s.is_sum != t.is_sum:
        return False
    if len(s.members) != len(t.members) and 1 not in (len(s.members), len(t.members)):
        return False
    return bool((s.members == t.members).all())


def _same_arrays(f: Factor, g: Factor) -> bool:
    a, b = f._spread, g._spread
    if (a.cov is None, a.unknown and a.unknown.name) != (
        b.cov is None,
        b.unknown and b.unknown.name,
    ):
        return False
    if len(f._mean.terms) != len(g._mean.terms):
        return False
    for s, t in zip(f._mean.terms, g._mean.terms, strict=True):
        if not _same_nodes(s, t) or s.coef.shape[1:] != t.coef.shape[1:]:
            return False
        if s.is_sum:
            x, y = s.variable, t.variable
            if not (np.array_equal(x.bounds, y.bounds) and _same_nodes(x.term, y.term)):
                return False
    return True
