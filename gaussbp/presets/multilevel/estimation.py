"""A specification as a layered tree on centred, scaled columns, and its maximum."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted, listed
from gaussbp.engines.layers.condensing import on_leaves
from gaussbp.engines.layers.likelihood import LayeredLikelihood
from gaussbp.engines.layers.reduction import Crossed, Layer, Terms, lengths, reduce_rows
from gaussbp.errors import ModelError
from gaussbp.graph.clumping.search import too_costly
from gaussbp.learning.likelihood import Method
from gaussbp.learning.search import Optimum, maximise
from gaussbp.learning.start import CollapseError
from gaussbp.planning.blocks import Blocks
from gaussbp.presets.multilevel.digest import Digest
from gaussbp.presets.multilevel.layout import Layout
from gaussbp.presets.multilevel.specification import Columns, Specification

_RANGE = 1e140  # of a response whose squares, and their rounding errors, can be held


class Estimation:
    """Takes the rows' messages to the model's own columns when it is made.

    Attributes
    ----------
    shift : the least-squares fixed effects, which have been taken off the response
    sd, spread : of what they leave, and of the response about its mean
    totals : of the rows
    slopes : for each term, a root of the plain mean products of its columns
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        _require_room(spec)
        self.blocks = Blocks([*(term.covariance for term in spec.terms), *spec.noise])
        layout, digest = spec.digest()
        self.totals, self._highest = digest.totals, digest.highest
        if digest.highest[-1] and not 1 / _RANGE < digest.highest[-1] < _RANGE:
            raise ModelError(
                f"The variance of {spec.response!r} is beyond the floating-point range. Rescale it."
            )
        data, count = on_leaves(digest.piles, layout.layers), spec.count
        size = lengths(data.table, data.stratum, layout.strata)
        at, z = len(digest.centre) - 1, np.zeros(len(layout.source))
        z[at] = digest.unit[at]
        self.spread = float(z[at] * np.linalg.norm(size[at]) / np.sqrt(count))
        fixed = _change(spec.fixed, layout, digest)
        # An intercept takes the response's centre without a rounding error.
        has_intercept = layout.ones in layout.places[0][:1]
        z[layout.ones] = 0.0 if has_intercept else digest.centre[at]
        self.shift = fixed @ (data.table @ (z @ data.table)) / count
        z -= self.shift @ fixed
        if has_intercept:
            self.shift[0] += digest.centre[at] / spec.fixed.basis.mixing[0, 0]

        change = np.vstack([*(_change(c, layout, digest) for c in spec.in_sweep_order()), z])
        table = change @ data.table
        self.sd = float(np.linalg.norm(table[-1]) / np.sqrt(count)) or 1.0
        layers = [
            Layer(parent, spec.in_layer(layer)[-1].span.stop)
            for layer, parent in enumerate(spec.parents)
        ]
        effects, own = sum(layer.effects for layer in layers), slice(layout.slopes)
        terms = Terms(
            abs(change[:effects, own]) @ abs(data.table[own]),
            np.vstack([abs(change[effects:-1]) @ size, np.sqrt(self.totals.z_squares)]),
        )
        crossed = [Crossed(len(t.grouping), len(t.columns.names)) for t in spec.crossed]
        data = data._replace(table=table)
        self._reduced = reduce_rows(data, self.totals.rows, terms, layers, crossed)
        root = digest.unweighted / np.sqrt(count)
        self.slopes = [
            _change(term.columns, layout, digest, wide=False)[:, own] @ root for term in spec.terms
        ]

    def likelihood(self, method: Method, prior: Floats | None = None) -> LayeredLikelihood:
        spec = self.spec
        data = self._reduced if prior is None else self._reduced._replace(prior=prior)
        offset = self.totals.log_weight / 2
        if method == "reml":  # the flat prior has density 1 in the user's units
            offset += np.log(spec.fixed.basis.mixing.diagonal()).sum()
        effects = [[t.covariance for t in spec.in_layer(k)] for k in range(len(spec.layers))]
        effects += [[term.covariance] for term in spec.crossed]
        return LayeredLikelihood(data, effects, spec.noise, self.blocks, method, offset)

    def maximise(self, likelihood: LayeredLikelihood) -> Optimum:
        self.diagnose()
        try:
            return maximise(likelihood, self.sd * self.blocks.identity())
        except CollapseError as error:
            raise ModelError(
                f"The estimate of {listed(error.names)} falls to zero, because those few rows can "
                "be fitted exactly. Merge the small levels of noise_by, or use "
                "gbp.fit(model.graph), which allows a noise variance of zero under REML."
            ) from None

    def diagnose(self, *, allow_ties: bool = False) -> None:
        """Rows that are fitted exactly leave no estimate, but a prior may make up for them."""
        spec, data = self.spec, self._reduced
        highest, lowest = self._highest[[0, 2]], -self._highest[[1, 3]]
        if spec.noise and (highest == lowest).all():
            raise ModelError(
                f"The response {spec.response!r} is constant ({lowest[0]:g} in every row that is "
                "used), so it has no variance to explain."
            )
        for grouping in spec.layers:
            if len(grouping) == 1:
                raise ModelError(
                    f"{grouping.name!r} has a single group, {grouping.labels[0]!r}, and a variance "
                    "between groups takes at least two. Remove its term."
                )
        if not spec.noise:
            return
        rows = counted(spec.count, "row")
        if not data.spare.any():
            counts = [
                f"{len(t.grouping) * len(t.columns.names):,} for {t.name!r}" for t in spec.terms
            ]
            raise ModelError(
                f"There are more random effects than the data can carry: {' and '.join(counts)}, "
                f"against {rows}. They fit every row, and leave nothing to estimate the residual "
                "variance from. Remove a term or a slope, or give known variances as noise_var."
            )
        if data.is_exact.any() and not allow_ties:
            names = [
                noise.name for noise, exact in zip(spec.noise, data.is_exact, strict=True) if exact
            ]
            fixed = counted(len(self.shift), "fixed effect")
            remedy = (
                "Merge small levels of noise_by, whose rows may be tied."
                if spec.strata
                else "Check that the response varies within groups, that it is not among the "
                f"covariates, and that {rows} are enough for {fixed}."
            )
            raise ModelError(
                f"The effects fit {spec.response!r} exactly, which leaves no noise from which to "
                f"estimate {listed(names)}. {remedy}"
            )


def _change(columns: Columns, layout: Layout, digest: Digest, *, wide: bool = True) -> Floats:
    """The matrix that takes the digest's columns to a part's own; if crossed, group by group."""
    (kept, centre, mixing), narrow = columns.basis, layout.places[columns.part]
    places = layout.wide_places.get(columns.part, narrow[None]) if wide else narrow[None]
    change = np.zeros((len(places), len(kept), len(layout.source)))
    for block, at in zip(change, places, strict=True):
        block[:, at[kept]] = mixing.T * digest.unit[narrow[kept]]
        block[:, at[:1]] += mixing.T @ (digest.centre[narrow[kept]] - centre)[:, None]
    return change.reshape(-1, len(layout.source))


def _require_room(spec: Specification) -> None:
    """A leaf holds its own path's effects, all crossed effects and the fixed ones."""
    if not spec.crossed or spec.max_dim is None:
        return
    nested = [term for term in spec.terms if term.layer < len(spec.layers)]
    count = spec.crossed[-1].span.stop
    dim = count + sum(len(columns.names) for columns in (spec.fixed, *(t.columns for t in nested)))
    rows = sum(len(t.grouping) * len(t.columns.names) for t in nested)
    rows = (rows + 2 * dim) * max(len(spec.noise), 1)
    numbers = 4.0 * dim * ((0 if spec.source.rows is None else spec.count) + 2 * rows)
    what = f"the {count:,} effects of {listed([term.name for term in spec.crossed])}"
    if dim > spec.max_dim:
        raise too_costly(what, (dim, spec.max_dim), (4.0 * rows * dim**2, numbers))
    require_memory(numbers, f"Clumping {what}, on {counted(spec.count, 'row')},")
