"""A multilevel model for the samplers: its units, default priors, and priors on fixed effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints, suggest
from gaussbp._util.text import listed, rounded
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.learning.priors.choice import default, lacks_scale
from gaussbp.learning.priors.kinds import HuangWand, Normal, Prior
from gaussbp.learning.sampling.draws import as_names
from gaussbp.learning.sampling.model import Axis, Model, Output
from gaussbp.messages.noise import decorrelate
from gaussbp.presets.multilevel.estimation import Estimation
from gaussbp.presets.multilevel.exact import ExactRows
from gaussbp.presets.multilevel.specification import Specification


class _Reduced(Model):
    """No sweep of reduced rows takes a noise of zero, but `Leftover` shows the exact fits."""

    def __init__(self, graph: FlatGraph, estimation: Estimation) -> None:
        super().__init__(graph)
        tied = zip(estimation.spec.noise, estimation.leftover.is_exact, strict=False)
        places = [self.blocks.places[noise.name].item() for noise, is_tied in tied if is_tied]
        self.exact = self.blocks.block[places]

    def fitted_exactly(self, suspects: Ints) -> Ints:
        return suspects[np.isin(suspects, self.exact)]


def model_of(estimation: Estimation, priors: Mapping[Any, Normal]) -> Model:
    estimation.diagnose(allow_ties=True)
    spec, blocks = estimation.spec, estimation.blocks
    graph = estimation.graph_for(_prior_rows(estimation, priors)) if priors else estimation.graph
    model = Model(graph) if isinstance(estimation, ExactRows) else _Reduced(graph, estimation)
    units, outputs = np.append(blocks.identity(), 0.0), {}
    if spec.fixed.names:
        axes = (Axis(f"{spec.root_name}_column", spec.fixed.names),)
        at = model.outputs[spec.root_name].at
        outputs[spec.root_name] = Output(at, axes, None, estimation.shift, spec.fixed.basis.back)
    for term in spec.terms:
        back, grouping, name = term.columns.basis.back, term.grouping, spec.effect_names[term.name]
        units[blocks.places[term.name]] = back
        groups = Axis(f"{grouping.name}_group", grouping.labels)
        columns = Axis(f"{term.name}_column", term.columns.names)
        outputs[name] = Output(model.outputs[name].at, (groups, columns), back=back)
    if (rows := spec.source.rows) is not None:
        axis = Axis("row", rows.labels.tolist())
        outputs[spec.response] = Output(np.broadcast_to(0, spec.count), (axis,), rows.y)
    model.units, model.outputs = units[:-1], outputs
    model.columns = {term.name: term.columns.names for term in spec.terms}
    return model


def default_priors(estimation: Estimation, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """Each column's effects, and the noise, may account for all of the response's spread."""
    spec = estimation.spec
    # The model's own columns have a unit weighted mean square, so one sd suits them all.
    sd = max(estimation.spread, estimation.sd, spec.scales.are_known)
    priors = {c.name: default(c, given.get(c.name), np.array([sd])) for c in spec.noise}
    for term in spec.terms:
        basis, own = term.columns.basis, given.get(term.name)
        # Taken at zero, an intercept would make the prior depend on each covariate's origin.
        is_centred = own is None and basis.centre.any()
        scales = sd * np.hypot.reduce(abs(basis.mixing if is_centred else basis.back), axis=1)
        priors[term.name] = default(term.covariance, own, scales)
        if is_centred and isinstance(prior := priors[term.name], HuangWand):
            centre = map(rounded, basis.centre[1:], sd / scales[1:])
            priors[term.name] = replace(prior, centre=[*map(float, centre)])
    return {name: prior for name, prior in priors.items() if lacks_scale(given.get(name))}


def kept_outputs(spec: Specification, model: Model, keep: object) -> dict[str, Output]:
    if keep is None:
        return dict(model.outputs)
    names, known = as_names(keep, "keep"), [*model.outputs, *model.blocks.covariances]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ModelError(
                f"keep takes {listed([n for n in model.outputs if n != spec.response])}, "
                f"not {name!r}."
            )
    return {name: own for name, own in model.outputs.items() if name in (*names, spec.response)}


def for_each_stratum(spec: Specification, priors: Any) -> Any:
    """With `noise_by`, the prior of "residual" serves each level that has none of its own."""
    if not isinstance(priors, Mapping) or spec.strata is None or "residual" not in priors:
        return priors
    if any(term.name == "residual" for term in spec.terms):
        return priors
    others = {key: prior for key, prior in priors.items() if key != "residual"}
    named = {getattr(key, "name", key) for key in others}
    return {c.name: priors["residual"] for c in spec.noise if c.name not in named} | others


def _prior_rows(estimation: Estimation, priors: Mapping[Any, Normal]) -> Floats:
    """The priors as a table of rows with variance 1, on the fixed effects and z."""
    names, taken = estimation.spec.fixed.names, set[int]()
    tables = [np.zeros((0, len(names) + 1))]
    for key, prior in priors.items():
        columns = _columns(estimation.spec, key)
        if twice := taken & set(columns):
            raise ModelError(f"The fixed effect {names[twice.pop()]!r} has two priors.")
        taken |= set(columns)
        tables.append(_rows(estimation, prior, columns, f"the prior of {key!r}"))
    return np.vstack(tables).T


def _rows(estimation: Estimation, prior: Normal, columns: list[int], what: str) -> Floats:
    fixed, count = estimation.spec.fixed, len(columns)
    mean, sd, back = np.array(prior.mean), np.array(prior.sd), fixed.basis.back[columns]
    fits = mean.shape in ((), (count,)) and sd.shape in ((), (count,))
    if not fits or (prior.cov is not None and np.atleast_2d(prior.cov).shape != (count, count)):
        names = listed([fixed.names[j] for j in columns], 20)
        raise ModelError(f"The shapes in {what} must match its columns: {names}.")
    rows = np.column_stack([back, mean - back @ estimation.shift])
    if prior.cov is not None:
        whiten, variance = decorrelate(np.array(prior.cov, ndmin=3), lambda _: f"The cov in {what}")
        if not variance.all():
            raise ModelError(f"The cov in {what} is singular. Use an offset to fix an effect.")
        rows, sd = whiten[0] @ rows, np.sqrt(variance[0])
    return np.asarray(rows / sd[..., None])


def _columns(spec: Specification, key: object) -> list[int]:
    """For "beta", for a column's name, or for "beta[name]"."""
    names, root = spec.fixed.names, spec.root_name
    for spelling in (names, [f"{root}[{name}]" for name in names]):
        if key in spelling:
            return [spelling.index(str(key))]
    if key == root and names:
        return list(range(len(names)))
    if key in spec.fixed.aliased:
        raise ModelError(f"The column {key!r} was dropped as aliased, so it can have no prior.")
    raise ModelError(
        f"Normal is for fixed effects, and the model has none called {key!r}."
        + (suggest(key, [*names, root]) or f" It has {listed(names, 20) or 'none at all'}.")
    )
