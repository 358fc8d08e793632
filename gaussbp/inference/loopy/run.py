"""`loopy`, and the `Loopy` result that it returns."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, as_amount, as_count
from gaussbp._util.text import counted
from gaussbp.engines.choice import passes_for
from gaussbp.engines.diagnosis import may_be_flat, require_consistent
from gaussbp.errors import TooLargeError
from gaussbp.graph.clumping.search import MAX_DIM, find_clumps
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.gaps import without_hidden_gaps
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, VariableLike
from gaussbp.graph.tree import has_cycle, require_well_founded
from gaussbp.inference.loopy.constraints import breaks_a_constraint
from gaussbp.inference.passing import Schedule
from gaussbp.inference.posterior import Posterior
from gaussbp.messages.elimination import integrate
from gaussbp.messages.noise import Noise
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import hang

if TYPE_CHECKING:
    from gaussbp.inference.loopy.circuit import Circuit

TOL, MAX_ITER = 1e-9, 1000

_DIVERGED = 1e12  # times the residual of the iteration in which the last message arrived
_SLACK = 1e3  # times the residual: how far converged means may be from their limit
_EXACT = "gbp.clump(g) is exact."


def loopy(
    graph: FactorGraph,
    schedule: Schedule | Iterable[Any] | None = None,
    damping: float = 0.0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    *,
    covariances: Values = None,
) -> "Loopy":
    """Pass messages round a graph's cycles until they stop changing.

    If they do, the means are exact and the variances approximate. If they do not, a
    `RuntimeWarning` says why. On a tree, both are exact.

    Parameters
    ----------
    graph : FactorGraph
    schedule : optional
        Any that `MessagePassing.run` takes, run over and over. The default is `TwoPass()`.
    damping : float
        From 0 up to, but not including, 1: the share of a factor's old C and u in its next message.
    tol : float
        It has converged once an iteration's residual is at most this.
    max_iter : int
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.

    Raises
    ------
    ImproperPosteriorError, InconsistentObservationsError, ModelError

    Examples
    --------
    >>> g = FactorGraph()
    >>> a, b = g.add_variable("a", size=2), g.add_variable("b", size=2)
    >>> y = g.add_variable("y", size=4, observed=[1, 2, 0, 3])
    >>> _ = g.add_factor(a, var=1), g.add_factor(b, var=1)
    >>> _ = g.add_factor(y, mean=a[[0, 0, 1, 1]] + b[[0, 1, 0, 1]], var=1)
    >>> result = loopy(g)
    >>> result.converged, result.mean(b).round(2), result.var(b).round(3)
    (True, array([-0.07,  1.27]), array([0.447, 0.447]))
    """
    flatten(graph, clumped=False)
    flat = flatten(graph._spelt_out())
    limits = Limits(as_damping(damping), as_amount(tol, "tol"), as_count(max_iter, "max_iter", 1))
    result = Loopy(flat, resolve(flat.covariances, covariances), schedule, limits)
    if not result.converged:
        warnings.warn(
            f"Loopy propagation did not converge, so its means are not the posterior's. "
            f"{result._failure} {_EXACT}",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def as_damping(value: object) -> float:
    return as_amount(value, "damping", below=1)


class Limits(NamedTuple):
    damping: float
    tol: float
    max_iter: int


class Loopy:
    """The beliefs after loopy propagation. Made by `loopy`. It has no evidence, and no draws.

    Attributes
    ----------
    converged : bool
        If true, the means are the posterior's.
    approximate : bool
        Whether the graph has a cycle, so that even converged variances are only approximate.
    residuals : array
        For each iteration, the largest change in any message's C or u, in units in which its
        variable's belief is standard normal. It is divided by 1 − damping, and is at least 1
        while messages still gain directions.
    """

    def __init__(
        self,
        graph: FlatGraph,
        values: Mapping[str, Noise],
        schedule: Any,
        limits: Limits,
        watch: Callable[["Circuit"], None] | None = None,
    ) -> None:
        from gaussbp.inference.loopy.rounds import rounds

        self._source = graph  # for pictures: the graph before any gaps were filled
        require_well_founded(graph := without_hidden_gaps(graph, values))
        self._graph, self._names, self.approximate = graph, Names(graph), has_cycle(graph)
        circuit, iterations = rounds(graph, values, schedule, limits.damping)
        _require_consistent_constants(circuit.equations, graph)
        beliefs, residuals, start = circuit.beliefs, list[float](), 1.0
        for unsent in islice(iterations, limits.max_iter):
            residual, has_grown, has_collapsed, clash = circuit.progress(unsent)
            residuals.append(residual)
            if watch is not None:
                watch(circuit)
            start = max(start, residual) if has_grown else start
            if clash and clash.contradiction:
                self._failure = self._broken(values)
            elif np.isinf(beliefs.variance).any() and not has_grown:
                self._failure = self._flat_belief(values, circuit)
            elif has_collapsed:
                self._failure = (
                    "Noise-free factors on a cycle repeat each other, and drive a variance to zero."
                )
            elif not residual < _DIVERGED * start:
                self._failure = f"The messages grow without bound. {_more(limits.damping)}"
            elif residual <= limits.tol and not has_grown:
                slack = _SLACK * max(limits.tol, TOL) * np.sqrt(beliefs.variance)
                is_broken = breaks_a_constraint(circuit.equations, beliefs.mean, slack)
                self._failure = self._broken(values) if is_broken else ""
            else:
                continue
            break
        else:
            self._failure = _unfinished(residuals, limits, len(unsent), has_grown)
        if not self._failure and may_be_flat(graph, circuit.equations, beliefs.variance):
            self._confirm(values)
        self.converged, self.residuals = not self._failure, np.array(residuals)
        self._beliefs = beliefs
        self._split, self._start = circuit.equations.split, beliefs.start
        self._mean, self._variance = np.append(beliefs.mean, 0.0), np.append(beliefs.variance, 0.0)

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    def mean(self, variable: VariableLike) -> Floats:
        """The mean of each belief, in the variable's shape. It is NaN for a flat one."""
        return self._read(variable, self._mean, is_mean=True)

    def var(self, variable: VariableLike) -> Floats:
        """The variances of each belief. With cycles they may be too small, or too large."""
        return self._read(variable, self._variance, is_mean=False)

    def _belief_cov(self, key: VariableLike) -> Floats:
        """(members, dim, dim), for plots: the covariance of each belief, which must be proper."""
        from gaussbp.engines.compiled.space import stored_rows

        members, (slot, mail, *_) = self._names.members(key), self._beliefs
        dim = members._variable._width
        cov = np.reshape(self.var(members), (-1, dim, 1)) * np.eye(dim)
        if members._variable.name not in self._split:  # else each coordinate has its own belief
            for own, node in zip(cov, self._graph.nodes(members).tolist(), strict=True):
                if own.any():
                    rows = stored_rows(mail[slot[node] : slot[node + 1]].copy(), dim, 1)
                    root = integrate(rows, dim)[1].root
                    own[:] = root @ root.T
        return cov

    def _read(self, key: VariableLike, values: Floats, *, is_mean: bool) -> Floats:
        members = self._names.members(key)
        variable, each = members._variable, np.arange(members._variable._width)
        at = self._start[self._graph.nodes(members), None] + each
        if (first := self._split.get(variable.name)) is not None:
            at = self._start[first + members._members[:, None] * len(each) + each]
        observed = self._graph.view(self._graph.value, variable)[members._members]
        known = observed if is_mean else 0.0
        return np.where(np.isnan(observed), values.take(at, mode="clip"), known).reshape(
            members.shape
        )[()]

    def _confirm(self, values: Mapping[str, Noise]) -> bool:
        """Raise what is wrong with the model itself, if it is small enough to clump."""
        try:
            clumped = self._graph.with_clumps(find_clumps(self._graph, MAX_DIM))
            Posterior(clumped, values, None, "auto")
        except TooLargeError:
            return False
        return True

    def _broken(self, values: Mapping[str, Noise]) -> str:
        """Messages cannot tell a contradiction from rounding that a cycle has amplified."""
        other = "" if self._confirm(values) else ", unless the data contradict them"
        return f"Noise-free factors do not hold, as cycles have amplified rounding errors{other}."

    def _flat_belief(self, values: Mapping[str, Noise], circuit: "Circuit") -> str:
        """Messages cannot tell an improper posterior from one that only a whole cycle informs."""
        self._confirm(values)
        flat = np.isinf(circuit.beliefs.variance).argmax()
        node = int(np.searchsorted(circuit.beliefs.start, flat, side="right")) - 1
        return (
            f"The belief in {self._names.variable(node)!r} stays flat: each of its factors "
            "involves another flat variable. Give those a wide prior."
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            hint = f" Loopy propagation cannot give it; {_EXACT}"
            hint *= name in ("log_evidence", "sample", "cov")
            raise AttributeError(f"A Loopy result has no {name!r}.{hint}")

    def __repr__(self) -> str:
        count = counted(self.iterations, "iteration")
        if not self.converged:
            return f"<Loopy: NOT converged after {count}; means and variances are approximate>"
        quality = "exact means, approximate variances" if self.approximate else "exact on this tree"
        return f"<Loopy: converged in {count}; {quality}>"


def _require_consistent_constants(equations: Equations, graph: FlatGraph) -> None:
    """A factor on observed nodes alone sends no message, but its data may still be impossible."""
    constants = equations.without(equations.links.factor)
    if constants.rows.any() and not equations.variance.all():
        tree = hang(replace(constants, dim=np.zeros_like(constants.dim)))
        require_consistent(passes_for(graph, "auto", tree).careful.run().clash, graph)


def _unfinished(residuals: list[float], limits: Limits, unsent: int, is_growing: bool) -> str:
    state = (
        f"After {counted(len(residuals), 'iteration')} the residual is {residuals[-1]:.2g}, "
        f"and tol is {limits.tol:.2g}."
    )
    if unsent:
        return f"{state} The schedule leaves out {counted(unsent, 'message')}."
    quarter = max(len(residuals) // 4, 1)
    late, earlier = residuals[-quarter:], residuals[-2 * quarter : -quarter]
    if is_growing or len(residuals) < 8 or max(late) < 0.8 * max(earlier):
        return f"{state} Raise max_iter."
    return f"{state} It falls slowly, if at all. {_more(limits.damping)}"


def _more(damping: float) -> str:
    more = f"damping={(1 + damping) / 2:.3g}, or " if damping < 0.95 else ""
    return f"Try {more}another schedule."
