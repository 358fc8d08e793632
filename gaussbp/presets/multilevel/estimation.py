"""A specification as a layered tree on centred, scaled columns, and its maximum."""

import numpy as np

from gaussbp._arrays import Floats
from gaussbp._memory import require_memory
from gaussbp._text import counted, listed
from gaussbp.errors import ModelError
from gaussbp.graph.clumping.search import too_costly
from gaussbp.learning.blocks import Blocks
from gaussbp.learning.layers.likelihood import LayeredLikelihood
from gaussbp.learning.layers.reduction import Crossed, Layer, Pile, reduce_rows
from gaussbp.learning.likelihood import Method
from gaussbp.learning.search import Optimum, maximise
from gaussbp.learning.start import CollapseError
from gaussbp.presets.multilevel.specification import Specification

_RANGE = 1e140  # of a response whose squares, and their rounding errors, can be held


class Estimation:
    """Reduces the rows when it is made.

    Attributes
    ----------
    shift : the least-squares fixed effects, which have been taken off the response
    sd : of what they leave
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        _require_room(spec)
        self.blocks = Blocks([*(term.covariance for term in spec.terms), *spec.noise])
        parts = [columns.basis.apply(columns.table) for columns in spec.in_sweep_order()]
        y, root_weight = spec.y - spec.offset, np.sqrt(spec.weights)
        z_terms = root_weight * (abs(spec.y) + abs(spec.offset))
        if z_terms.any() and not 1 / _RANGE < z_terms.max() < _RANGE:
            raise ModelError(
                f"The variance of {spec.response!r} is beyond the floating-point range. Rescale it."
            )
        self.shift = parts[-1] @ (spec.weights * y) / len(y)
        table = np.vstack([*parts, y - self.shift @ parts[-1]])
        del parts
        table *= root_weight
        self.sd = float(np.sqrt(np.mean(table[-1] ** 2))) or 1.0
        layers = [
            Layer(parent, spec.in_layer(layer)[-1].span.stop)
            for layer, parent in enumerate(spec.parents)
        ]
        if spec.crossed:
            table = np.vstack(
                [spec.widened(table[:-1], [t.grouping.codes for t in spec.crossed]), table[-1]]
            )
        crossed = [Crossed(len(t.grouping), len(t.columns.names)) for t in spec.crossed]
        self._reduced = reduce_rows(Pile(table, spec.leaf, spec.stratum), layers, z_terms, crossed)

    def likelihood(self, method: Method, prior: Floats | None = None) -> LayeredLikelihood:
        spec = self.spec
        data = self._reduced if prior is None else self._reduced._replace(prior=prior)
        offset = np.log(spec.weights).sum() / 2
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
        if spec.noise and np.ptp(spec.y) == 0 and np.ptp(spec.offset) == 0:
            raise ModelError(
                f"The response {spec.response!r} is constant ({spec.y[0]:g} in every row that is "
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
        rows = counted(len(spec.y), "row")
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


def _require_room(spec: Specification) -> None:
    """A leaf holds its own path's effects, all crossed effects and the fixed ones."""
    if not spec.crossed or spec.max_dim is None:
        return
    nested = [term for term in spec.terms if term.layer < len(spec.layers)]
    count = spec.crossed[-1].span.stop
    dim = count + sum(len(columns.names) for columns in (spec.fixed, *(t.columns for t in nested)))
    rows = sum(len(t.grouping) * len(t.columns.names) for t in nested)
    rows = (rows + 2 * dim) * max(len(spec.noise), 1)
    numbers = 4.0 * dim * (len(spec.y) + 2 * rows)
    what = f"the {count:,} effects of {listed([term.name for term in spec.crossed])}"
    if dim > spec.max_dim:
        raise too_costly(what, (dim, spec.max_dim), (4.0 * rows * dim**2, numbers))
    require_memory(numbers, f"Clumping {what}, on {counted(len(spec.y), 'row')},")
