"""From a model and its priors to finished chains."""

import warnings
from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import numpy as np

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator
from gaussbp._util.blas import one_blas_thread
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted, listed
from gaussbp.errors import ModelError
from gaussbp.learning.priors.choice import default, lacks_scale
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.priors.kinds import Prior
from gaussbp.learning.sampling.model import Model, Output
from gaussbp.learning.sampling.start import (
    Spread,
    require_bounded,
    require_full_rank,
    spread_of,
    starting_values,
)
from gaussbp.planning.blocks import Blocks

SamplerName = Literal["auto", "gibbs", "marginal"]

_FEW = 50  # free entries, up to which "auto" takes the marginal sampler
_WARMUP = {"gibbs": 500, "marginal": 200}


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int | None
    streams: list[np.random.Generator]
    workers: int | None
    progress: bool | None

    @classmethod
    def of(
        cls,
        method: object,
        counts: tuple[object, object, object],
        rng: Seed,
        workers: object,
        progress: object,
    ) -> "Settings":
        """`counts` has the draws, the chains and the warm-up."""
        if not isinstance(method, str) or method.lower() not in get_args(SamplerName):
            raise ModelError(f'method must be "auto", "gibbs" or "marginal", not {method!r}.')
        draws, chains = as_count(counts[0], "draws", 1), as_count(counts[1], "chains", 1)
        require_memory(200 * chains, counted(chains, "chain"))
        warmup = None if counts[2] is None else as_count(counts[2], "warmup")
        processes = None if workers is None else as_count(workers, "workers", 1)
        seeds = np.random.SeedSequence(as_generator(rng).integers(2**63, size=4)).spawn(chains)
        streams = [np.random.default_rng(seed) for seed in seeds]
        shown = None if progress is None else bool(progress)
        return cls(method.lower(), draws, warmup, streams, processes, shown)


class Run(NamedTuple):
    """
    Attributes
    ----------
    defaults : the covariances whose prior, or its scale, was chosen here
    outputs, values : by name, the variables that were kept, and their draws in the user's units
    roots : (chains, draws, places), in the model's own units
    """

    model: Model
    method: str
    warmup: int
    interrupted: bool
    priors: dict[str, Prior]
    defaults: frozenset[str]
    outputs: Mapping[str, Output]
    values: dict[str, Floats]
    roots: Floats


def run(
    model: Model,
    given: Mapping[str, Prior],
    outputs: Mapping[str, Output],
    settings: Settings,
    defaults: Mapping[str, Prior] | None = None,
) -> Run:
    """`given` may also list the normal priors, which the model has already taken in.

    A preset may choose the `defaults` itself.
    """
    from gaussbp.learning.sampling.chains import Chains, Job, Sampler
    from gaussbp.learning.sampling.gibbs import Gibbs
    from gaussbp.learning.sampling.marginal import Marginal

    blocks, stored = model.blocks, {n: own for n, own in outputs.items() if own.latent.any()}
    kept = np.concatenate([np.zeros(0, int), *(own.at.ravel() for own in stored.values())])
    total = len(settings.streams) * settings.draws
    require_memory(
        total * (len(kept) + 3 * len(blocks.block)),
        f"{counted(total, 'draw')} of {counted(len(kept) + blocks.free, 'number')}",
        "Name the variables that you need in keep=, or take fewer draws.",
    )
    # The order of a threaded sum would depend on the machine, and the draws with it.
    with one_blas_thread(), np.errstate(all="ignore"):
        spread = spread_of(model)
        defaults = _defaults(blocks, given, spread) if defaults is None else defaults
        priors = {**given, **defaults}
        priors = {name: priors[name] for name in blocks.covariances} | priors
        prior = JointPrior(blocks, model.units, priors)
        method = _chosen(settings.method, blocks.free, prior, priors)
        warmup = _WARMUP[method] if settings.warmup is None else settings.warmup
        start = starting_values(model, prior, spread)
        sampler: Sampler
        if method == "marginal" and blocks.free:
            sampler = Marginal(model, prior, start, warmup, bool(len(kept)))
        else:
            sampler = Gibbs(model, prior, start)
        job = Job(sampler, warmup, settings.draws, len(blocks.block), kept)
        chains = Chains(job, settings.streams)
        try:
            chains.run(settings.workers, settings.progress)
        except KeyboardInterrupt:
            if not chains.finished:
                raise
    if interrupted := chains.finished < settings.draws:
        warnings.warn(
            f"Interrupted: each chain has {chains.finished:,} of its {settings.draws:,} draws.",
            RuntimeWarning,
            stacklevel=3,
        )
    roots, values = chains.roots[:, : chains.finished], chains.values[:, : chains.finished]
    require_bounded(blocks, roots)
    require_full_rank(blocks, roots[0, -100:])
    named = _named(outputs, stored, values)
    return Run(
        model, method, warmup, interrupted, priors, frozenset(defaults), outputs, named, roots
    )


def _defaults(blocks: Blocks, given: Mapping[str, Prior], spread: Spread) -> dict[str, Prior]:
    # No spread at all is an exact fit, which `starting_values` reports.
    sd = np.where(spread.upper_sd == 0, 1.0, spread.upper_sd)
    sd = np.append(sd[blocks.row_of], 0.0)  # the last serves a coordinate that is held at zero
    return {
        name: default(unknown, given.get(name), sd[blocks.places[name].diagonal()])
        for name, unknown in blocks.covariances.items()
        if lacks_scale(given.get(name))
    }


def _chosen(method: str, free: int, prior: JointPrior, priors: Mapping[str, Prior]) -> str:
    if method == "auto":
        return "marginal" if free <= _FEW or prior.not_conjugate else "gibbs"
    if method == "gibbs" and prior.not_conjugate:
        kinds = sorted({type(priors[name]).__name__ for name in prior.not_conjugate})
        raise ModelError(
            f"Gibbs sampling needs conjugate priors, and the {' or '.join(kinds)} of "
            f'{listed(prior.not_conjugate)} is not one. Use method="marginal", which takes no '
            "subsets; or HuangWand for a matrix, and HalfT for a variance."
        )
    return method


def _named(
    outputs: Mapping[str, Output], stored: Mapping[str, Output], values: Floats
) -> dict[str, Floats]:
    named, at = {}, 0
    for name, own in outputs.items():
        shape = (*values.shape[:2], *own.at.shape)
        if name not in stored:
            named[name] = np.broadcast_to(0.0 if own.observed is None else own.observed, shape)
            continue
        named[name] = values[:, :, at : (at := at + own.at.size)].reshape(shape)
        for chain in named[name]:
            if own.back is not None:
                chain[...] = (chain + own.shift) @ own.back.T
            if not np.isfinite(chain).all():
                raise ModelError(
                    f"The draws of {name!r} are beyond the floating-point range. Rescale the model."
                )
    return named
