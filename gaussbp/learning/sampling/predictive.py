"""Posterior predictive draws on any tree."""

import math

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted, listed
from gaussbp.errors import ModelError
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.run import Run


def replicates(model: Model, run: Run, which: Ints, rng: np.random.Generator) -> dict[str, Floats]:
    """For the draws `which` of each chain. A member that no factor defines keeps its value."""
    graph, noises = model.graph, model.noises
    wanted = {
        name: model.coordinates(variable).reshape(variable.shape)
        for name in model.data
        if graph.defined[graph.nodes(variable := graph.variables[name])].any()
    }
    rows = np.concatenate([np.zeros(0, int), *(at.ravel() for at in wanted.values())])
    parents, lift, offset = noises.parents[rows], noises.lift[rows], graph.offsets()[rows]
    inputs = ~graph.defined[noises.node[rows]]
    # A hidden parent is a factor's own noise, which a replicate draws afresh.
    shocks = np.unique(parents.indices[parents.indices >= graph.start[graph.shown]])
    lift += parents[:, shocks] @ noises.lift[shocks]
    needed = np.setdiff1d(np.append(parents.indices, rows[inputs]), shocks)
    require_kept(run, needed, "A prediction needs")
    shape = len(run.roots), len(which)
    require_memory(
        math.prod(shape) * len(rows),
        f"{counted(math.prod(shape), 'draw')} of {counted(len(rows), 'observation')}",
        "Ask for fewer, with draws=.",
    )
    result, x = np.empty((*shape, len(rows))), graph.value.copy()
    x[shocks] = 0.0
    stored = [(own.at, run.values[name]) for name, own in run.outputs.items() if own.latent.any()]
    for chain, draw in np.ndindex(shape):
        for at, values in stored:
            x[at] = values[chain, which[draw]]
        z = noises.times(run.roots[chain, which[draw]], rng.standard_normal(len(x)))
        result[chain, draw] = np.where(inputs, x[rows], parents @ x + offset + lift @ z)
    parts = np.split(result, np.cumsum([at.size for at in wanted.values()], dtype=int), axis=2)
    pairs = zip(wanted.items(), parts, strict=False)
    draws = {name: part.reshape(shape + at.shape) for (name, at), part in pairs}
    draws = {name: graph.variables[name]._with_marks(own, "draws") for name, own in draws.items()}
    for name in draws.keys() & model.observations.keys():
        draws[name] = model.observations[name]._in_full(draws[name], axis=2)
    return draws


def require_kept(run: Run, needed: Ints, subject: str) -> None:
    model, lacking = run.model, np.zeros(len(run.model.graph.value), bool)
    lacking[needed] = np.isnan(model.graph.value[needed])
    for own in run.outputs.values():
        lacking[own.at] = False
    if lacking.any():
        names = [name for name, own in model.outputs.items() if lacking[own.at].any()]
        raise ModelError(
            f"{subject} the draws of {listed(names)}, which were not kept. Name them in keep=."
        )
