"""A specification as a graph on centred, scaled columns, and its maximum."""

from typing import NamedTuple, cast

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted, listed
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.clumping.search import too_costly
from gaussbp.graph.flat import FlatGraph
from gaussbp.learning.climb import Optimum
from gaussbp.learning.estimate import Solver, estimate, require_identifiable
from gaussbp.learning.likelihood import MANY, Method
from gaussbp.learning.start import CollapseError
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.layers import layered
from gaussbp.planning.reduction import least_squares, lengths
from gaussbp.presets.multilevel.centred import Fitted, Held, Moments, centred_graph
from gaussbp.presets.multilevel.condensing import on_leaves
from gaussbp.presets.multilevel.digest import Digest
from gaussbp.presets.multilevel.layout import Layout
from gaussbp.presets.multilevel.specification import Columns, Specification

_RANGE = 1e140  # of a response whose squares, and their rounding errors, can be held


class Leftover(NamedTuple):
    """Per stratum, what least squares on its rows alone leaves for the noise.

    Attributes
    ----------
    spare : how many rows the nested effects cannot fit
    is_exact : whether all effects together leave no residual to call noise
    is_saturated : whether they would fit any response, and yet the variances are identifiable
    """

    spare: Ints
    is_exact: Bools
    is_saturated: bool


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
        layout, digest = spec.digest()
        self.totals, self._highest = digest.totals, digest.highest
        if digest.highest[-1] and not 1 / _RANGE < digest.highest[-1] < _RANGE:
            raise ModelError(
                f"The variance of {spec.response!r} is beyond the floating-point range. Rescale it."
            )
        data, count = on_leaves(digest.piles, layout.layers), spec.count
        size = lengths([data], slice(None), layout.strata)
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
        own, at, node = slice(layout.slopes), 0, data.node
        for layer, parent in enumerate(spec.parents):
            # In a group at the mean of a slope, centring leaves nothing but rounding.
            for j in range(at, at := at + spec.in_layer(layer)[-1].span.stop):
                if np.count_nonzero(change[j]) > 1:
                    terms = np.bincount(node, (abs(change[j, own]) @ abs(data.table[own])) ** 2)
                    table[j, table[j] ** 2 <= (ROUNDING**2 * terms)[node]] = 0.0
            node = parent[node]
        self._data = data._replace(table=table)
        self.graph = self.graph_for()
        self.solver = Solver(self.graph)
        self.blocks = self.solver.blocks
        root = digest.unweighted / np.sqrt(count)
        self.slopes = [
            _change(term.columns, layout, digest, wide=False)[:, own] @ root for term in spec.terms
        ]

    def graph_for(
        self, prior: Floats | None = None, *, with_fixed: bool = True, held: Held | None = None
    ) -> FlatGraph:
        """See `centred_graph`."""
        totals = self.totals.rows, np.sqrt(self.totals.z_squares)
        return centred_graph(self.spec, self._data, totals, prior, with_fixed=with_fixed, held=held)

    def fitted(self, roots: Floats, *, with_fixed: bool = True) -> Fitted:
        moments, graph = self._moments(roots, with_fixed=with_fixed)
        spec, variables, names = self.spec, graph.variables, self.spec.effect_names
        return Fitted(
            moments,
            variables.get(spec.root_name),
            self.shift,
            {term: variables[name] for term, name in names.items()},
            dict(zip(names, self.blocks.matrices(roots, names), strict=True)),
        )

    def _moments(self, roots: Floats, *, with_fixed: bool) -> tuple[Moments, FlatGraph]:
        solver = self.solver if with_fixed else Solver(self.graph_for(with_fixed=False))
        return cast(Moments, solver.sweep(roots)), solver.graph

    def offset(self, method: Method) -> float:
        """What the weights and the change of columns add to the log-likelihood."""
        # Under REML, the flat prior has density 1 in the user's units.
        columns = np.log(self.spec.fixed.basis.mixing.diagonal()).sum() if method == "reml" else 0
        return float(self.totals.log_weight / 2 + columns)

    def maximise(self, method: Method, progress: bool | None) -> Optimum:
        self.diagnose()
        try:
            optimum = estimate(self.solver, method, self.sd * self.blocks.identity(), progress)
            singular = self.blocks.names(optimum.lacks_rank)
            if zero := [noise.name for noise in self.spec.noise if noise.name in singular]:
                raise CollapseError(zero)
        except CollapseError as error:
            cause = (
                "those few rows can be fitted exactly. Merge the small levels of noise_by"
                if self.spec.strata
                else "the effects can fit every row. Remove a term or a slope"
            )
            raise ModelError(
                f"The estimate of {listed(error.names)} falls to zero, because {cause}, or use "
                "gbp.fit(model.graph), which allows a noise variance of zero under REML."
            ) from None
        return optimum

    @cached_property
    def leftover(self) -> Leftover:
        planned = layered(self.graph, self.blocks)
        assert planned is not None  # nested layers and a root are all that this graph can have
        *piles, root = planned.piles
        fitted = [pile.stratum[pile.table.any(axis=0)] for pile in piles]
        strata = len(planned.rows)
        spare = planned.rows - np.bincount(np.hstack([root.stratum[:0], *fitted]), minlength=strata)
        residual, rank = least_squares(root, strata)
        is_saturated = bool((spare <= rank).all()) and self._is_identifiable()
        is_tied = (spare > rank) | (strata == 1 and not is_saturated)
        return Leftover(spare, (residual <= ROUNDING * planned.size) & is_tied, is_saturated)

    def _is_identifiable(self) -> bool:
        """With no residual, noise may still show in how rows covary, as at varying times."""
        if self.blocks.free > MANY:  # too many to test
            return False
        try:
            require_identifiable(self.solver, self.sd * self.blocks.identity())
        except (ModelError, CollapseError):
            return False
        return True

    def diagnose(self, *, allow_ties: bool = False) -> None:
        """Rows that are fitted exactly leave no estimate, but a prior may make up for them."""
        spec = self.spec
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
        rows, (spare, is_exact, is_saturated) = counted(spec.count, "row"), self.leftover
        if not spare.any() and not is_saturated:
            counts = [
                f"{len(t.grouping) * len(t.columns.names):,} for {t.name!r}" for t in spec.terms
            ]
            raise ModelError(
                f"There are more random effects than the data can carry: {' and '.join(counts)}, "
                f"against {rows}. They fit every row, and leave nothing to estimate the residual "
                "variance from. Remove a term or a slope, or give known variances as noise_var."
            )
        if is_exact.any() and not allow_ties:
            names = [noise.name for noise, exact in zip(spec.noise, is_exact, strict=True) if exact]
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
