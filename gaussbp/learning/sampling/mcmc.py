"""`mcmc`, on any tree."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from gaussbp._util.arrays import Seed
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance, resolve
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, VariableLike
from gaussbp.graph.variables import Members, Variable
from gaussbp.inference.posterior import Posterior
from gaussbp.learning.priors.choice import Priors, sorted_out
from gaussbp.learning.priors.kinds import Normal
from gaussbp.learning.sampling.draws import Draws, as_names
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.run import SamplerName, Settings, run
from gaussbp.learning.sampling.subsets import Subsets
from gaussbp.planning.blocks import Blocks


def mcmc(
    graph: FactorGraph,
    priors: Priors = None,
    method: SamplerName = "auto",
    draws: int = 1000,
    chains: int = 4,
    rng: Seed = None,
    *,
    warmup: int | None = None,
    keep: Iterable[VariableLike | Covariance] | VariableLike | None = None,
    subsets: Subsets = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw every `Covariance` and every variable of a tree from their joint posterior.

    Ctrl-C returns the draws so far, with a warning.

    Parameters
    ----------
    graph : FactorGraph
    priors : dict or prior, optional
        From `gbp.priors`, by name; one alone serves every covariance. A covariance without one
        gets a weakly informative default in the data's units. A flat variable may have `Normal`.
    method : "auto", "gibbs" or "marginal"
        "auto" is "marginal" for up to 50 free entries, or if a prior needs it.
    draws, chains : int
        Each chain keeps `draws` draws.
    rng : int or numpy.random.Generator, optional
    warmup : int, optional
        The steps before those: by default 500 for "gibbs", and 200 for "marginal".
    keep : list, optional
        The variables, or single members, to store; by default all. Covariances are always kept.
    subsets : list, optional
        For Gibbs sampling on large nodes: lists of coordinates, or dictionaries of such lists by
        variable. Each is updated across the whole tree in turn, and then whatever is left.
    workers : int, optional
        Processes for the chains. By default, a long run takes all cores. The draws are the same.
    progress : bool, optional
        By default, a bar shows in a terminal or a notebook.

    Raises
    ------
    ModelError
        If a prior does not suit its covariance or the method. Also whatever `infer` and
        `log_evidence` raise for this graph.
    ImproperPosteriorError
        If the model fits some data exactly at a zero that the prior does not keep away from.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.FactorGraph()
    >>> mu = g.add_variable("mu")
    >>> y = g.add_variable("y", size=6, observed=[1, 2, 3, 6, 4, 2])
    >>> _ = g.add_factor(y, mean=mu, var=gbp.Covariance("noise"))
    >>> result = gbp.mcmc(g, {"noise": gbp.priors.HalfT(3, 5)}, draws=200, rng=0)
    >>> result.method, result["noise"].shape, round(result["mu"].mean())
    ('marginal', (4, 200), 3)
    """
    settings = Settings.of(method, (draws, chains, warmup), rng, workers, progress)
    if subsets is not None:
        if settings.method == "marginal":
            raise ModelError(
                'subsets are for method="gibbs": "marginal" integrates all of them out.'
            )
        settings = settings._replace(method="gibbs")
    flat = flatten(graph)
    given, normal = sorted_out(priors, flat.covariances)
    flat, shown = _with_priors(flat, normal)
    kept = list[Members](flat.named.values())
    if keep is not None:
        names, keys = Names(flat), [k for k in as_names(keep, "keep") if k not in flat.covariances]
        kept = [_whole_or_single(names.members(key), "keep") for key in keys]
        kept += [variable for variable in flat.named.values() if not variable._is_latent]
    # What is wrong at full rank is wrong everywhere, and this says it in the user's names.
    blocks = Blocks(flat.covariances.values())
    values = resolve(flat.covariances, blocks.values(blocks.identity()))
    _ = Posterior(flat, values, None, "auto").log_evidence

    model = Model(flat, subsets)
    outputs = {members._describe(): model.output(members) for members in kept}
    given |= dict(zip(shown, normal.values(), strict=True))
    return Draws(run(model, given, outputs, settings))


def _whole_or_single(members: Members, argument: str) -> Members:
    """Other members have no name to be found by."""
    if members.size is not None and not isinstance(members, Variable):
        raise ModelError(
            f"{argument} takes whole variables and single members, not {members._describe()!r}. "
            "List the members one by one."
        )
    return members


def _with_priors(graph: FlatGraph, priors: Mapping[Any, Normal]) -> tuple[FlatGraph, list[str]]:
    """The graph with a factor on those members that have none, and a name for each prior."""
    names, is_flat, factors, shown = Names(graph), graph.latent & ~graph.defined, [], []
    for key, prior in priors.items():
        members = _whole_or_single(names.members(key), "priors")
        shown.append(members._describe())
        own = is_flat[graph.nodes(members)]
        if not own.any():
            raise ModelError(
                f"Normal is for a variable with a flat prior, but {shown[-1]!r} is observed, or "
                "has a factor or another prior."
            )
        is_flat[graph.nodes(members)] = False
        child = members if own.all() else members[np.flatnonzero(own)]
        variance = None if prior.sd is None else np.square(prior.sd)
        factors.append(Factor(child, prior.mean, prior.cov, variance, None))
    if factors:
        grown = FlatGraph(graph.variables, [*graph.factors, *factors], graph.covariances)
        # A factor without parents adds no cycle, so the same clumps serve, once they are needed.
        graph = grown.with_clumps(partial(getattr, graph, "clumps") if graph.is_clumped else None)
    return graph, shown
