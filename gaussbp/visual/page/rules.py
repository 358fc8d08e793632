"""The rule behind each step, set as mathematics with the model's own names and numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.graph.observations import Observation
from gaussbp.graph.parts import factor_node
from gaussbp.inference.edges import Edge
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise, unwhitening
from gaussbp.messages.rows import Rows
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element
from gaussbp.visual.mathml import formula, math, matrix, row, symbol

MOST_DIM = 6
"""The largest vector that is written out."""

_NAMED = 3  # messages in a product; more become a ∏
_TERMS = 6  # in a mean; a longer one loses its middle


class Definition(NamedTuple):
    """A factor as N(child; mean, Σ), the numbers in it, and which symbols its mean has.

    A `Message` that was observed stands in the form in which it was given, with c, C and u.
    """

    density: str
    numbers: list[str]
    parents: list[int]
    has_matrix: bool = False
    has_offset: bool = False
    is_singular: bool = False
    is_message: bool = False


class Rules:
    def __init__(self, graph: FlatGraph, values: Mapping[str, Noise], labels: Labeller) -> None:
        self._graph, self._values, self._labels = graph, values, labels
        self._symbols: dict[Node, str] = {}
        self._definitions: dict[int, Definition] = {}

    def name(self, node: Node) -> str:
        if node not in self._symbols:
            self._symbols[node] = symbol(self._labels.node(node))
        return self._symbols[node]

    def arrow(self, edge: Edge) -> str:
        source, target = map(self.name, edge.ends)
        return formula("$s → $t", s=source, t=target)

    def message(self, edge: Edge, inputs: Sequence[Edge]) -> str:
        """Sum-product on one edge."""
        sent, variable = self._function(edge), self.name(Node(edge.variable))
        named = [self._function(other) for other in inputs]
        if edge.to_factor:
            if len(inputs) > _NAMED:
                others = formula("h ≠ $f", f=self.name(Node(edge.factor, True)))
                onto = formula("h → $x", x=variable)
                named = [formula("∏_$o m_$e ( $x )", o=others, e=onto, x=variable)]
            if not np.isnan(self._value(edge.variable)).all():
                named.append(formula("δ ( $x_obs − $v )", x=variable, v=self._seen(edge.variable)))
            return _line(formula("$m =", m=sent), *(named or [formula("1")]))
        sources = [formula("d $x", x=self.name(Node(other.variable))) for other in inputs]
        if len(inputs) > _NAMED:
            onto = formula("z → $f", f=self.name(Node(edge.factor, True)))
            others = formula("z ≠ $x", x=variable)
            named, sources = [formula("∏_$o m_$e ( z )", o=others, e=onto)], [formula("d z")]
        definition = self.definition(edge.factor)
        opening = formula("$m = ∫" if inputs else "$m =", m=sent)
        return _line(opening, definition.density, *named, *sources) + _line(
            *definition.numbers, apart=True
        )

    def triplet(self, edge: Edge, incoming: Sequence[Message], sent: Message) -> str:
        """The same rule on (c, C, u), where it has a short form."""
        equations = self.equations(edge, incoming, sent)
        child = self._child(edge.factor)
        return _line(*(formula(equation, y=child) for equation in equations), apart=True)

    def equations(self, edge: Edge, incoming: Sequence[Message], sent: Message) -> list[str]:
        if any(len(message.constraints[1]) for message in (*incoming, sent)):
            return []
        if edge.to_factor:
            sums = "log c_out = ∑ log c_in", "C_out = ∑ C_in", "u_out = ∑ u_in"
            return list(sums) if len(incoming) > 1 else []
        factor = self.definition(edge.factor)
        if len(factor.parents) > 1 or not self._graph.latent[factor.parents].all():
            return []
        if factor.is_message:
            return ["C_out = C", "u_out = u"]
        A, At = ("A", "A^T") if factor.has_matrix else ("", "")
        if incoming and edge.variable != edge.factor:
            gain = f"{At} ( C_in Σ + I )^−1"
            tilt = "( u_in − C_in b )" if factor.has_offset else "u_in"
            return [f"C_out = {gain} C_in {A}", f"u_out = {gain} {tilt}"]
        if incoming and incoming[0].is_proper:
            mean = f"( {A} C_in^−1 u_in + b )" if factor.has_offset else f"{A} C_in^−1 u_in"
            return [f"C_out = ( {A} C_in^−1 {At} + Σ )^−1", f"u_out = C_out {mean}"]
        if incoming or factor.is_singular:
            return []
        if edge.variable == edge.factor:
            return ["C_out = Σ^−1", "u_out = Σ^−1 b" if factor.has_offset else "u_out = 0"]
        data = "( $y − b )" if factor.has_offset else "$y"
        return [f"C_out = {At} Σ^−1 {A}", f"u_out = {At} Σ^−1 {data}"]

    def belief(self, node: int) -> str:
        x = self.name(Node(node))
        return formula("∏_h m_$e ( $x )", e=formula("h → $x", x=x), x=x)

    def evidence(self, roots: Sequence[int]) -> str:
        def integral(node: int) -> str:
            return formula("∫ $b d $x", b=self.belief(node), x=self.name(Node(node)))

        more = [formula("⋯")] * (len(roots) > 2)
        return _line(formula("p ( data ) ="), *map(integral, roots[:2]), *more)

    def root_draw(self, node: int) -> str:
        return _line(formula("p ( $x | data ) ∝ $b", x=self.name(Node(node)), b=self.belief(node)))

    def draw(self, edge: Edge, inputs: Sequence[Edge]) -> str:
        """The conditional of a factor's sources, given the variable that `edge` points to."""
        drawn = formula(",").join(self.name(Node(other.variable)) for other in inputs)
        given, factor = self.name(Node(edge.variable)), self.definition(edge.factor)
        opening = formula("p ( $x | $t , data ) ∝", x=drawn, t=given)
        terms = map(self._function, inputs)
        return _line(opening, factor.density, *terms) + _line(*factor.numbers, apart=True)

    def definition(self, node: int) -> Definition:
        if node not in self._definitions:
            self._definitions[node] = self._define(node)
        return self._definitions[node]

    def _define(self, node: int) -> Definition:
        factor, value = factor_node(self._graph, node), self._value(node)
        parents = [self._graph.first[v.name] + int(at[0]) for v, at, _ in factor._mean.terms]
        if isinstance(factor, Observation) and not factor._has_value:
            return self._define_message(factor, value, parents)
        # An observation leaves out the coordinates that have no value.
        dim, is_observation = len(value), node >= self._graph.shown
        kept = np.flatnonzero(~np.isnan(value)) if is_observation else np.arange(dim)
        terms, numbers, has_matrix = [], list[tuple[str, Floats]](), False
        for count, (term, parent) in enumerate(zip(factor._mean.terms, parents, strict=True), 1):
            is_diagonal = term.coef[0].size == term.variable._width == len(kept) == dim
            is_minus = is_diagonal and len(parents) > 1 and bool((term.coef == -1).all())
            A = ""
            if not is_minus and not (is_diagonal and (term.coef == 1).all()):
                A, has_matrix = formula(f"A_{count}" if len(parents) > 1 else "A"), True
                if max(len(kept), term.variable._width) <= MOST_DIM:
                    numbers.append((A, term.rows(kept)[0]))
            terms.append(("−" if is_minus else "+", row(A, self.name(Node(parent)))))
        offset = np.broadcast_to(factor._mean.offset[0], dim)[kept]
        terms += [("+", formula("b"))] * (has_offset := bool(offset.any()))
        whiten, variance = factor._spread.resolved(self._values)
        if len(kept) <= MOST_DIM:
            numbers += [(formula("b"), offset)] * has_offset
            known = None if factor._spread.unknown else factor._spread.cov
            numbers.append((formula("Σ"), covariance_of(known, whiten, variance, dim, kept)))
            if is_observation or not self._graph.latent[node]:
                numbers.append((self._child(node), value[kept]))
        return Definition(
            formula("N ( $x ; $mean , Σ )", x=self._child(node), mean=_sum(terms)),
            _equalities(numbers + self._constants(parents)),
            parents,
            has_matrix,
            has_offset,
            not variance.all(),
        )

    def _define_message(self, factor: Factor, value: Floats, parents: list[int]) -> Definition:
        """The factor's rows as one message on all of its variables."""
        nodes, numbers = list(dict.fromkeys(parents)), list[str]()
        x = self.name(Node(nodes[0])) if len(nodes) == 1 else formula("w")
        if len(nodes) > 1:
            listed = formula(",").join(self.name(Node(node)) for node in nodes)
            numbers.append(formula("w = ( $all )", all=listed))
        variance, shown = np.broadcast_to(factor._spread.variance[0], len(value)), []
        if self._graph.dim[nodes].sum() <= MOST_DIM:
            pairs = list(zip(parents, factor._mean.terms, strict=True))
            coef = np.hstack([sum(t.dense()[0] for p, t in pairs if p == node) for node in nodes])
            rows = Rows.of(coef, value - factor._mean.offset[0], variance)
            message = Message._of(replace(rows, log_scale=factor._log_scale))
            shown = [("log c", np.array(message.log_c)), ("C", message.C), ("u", message.u)]
            shown += zip("Ee", message.constraints, strict=True) if not variance.all() else []
        numbers += _equalities([(formula(name), array) for name, array in shown])
        density = "c exp ( −½ $x^T C $x + u^T $x )" + " δ ( E $x − e )" * (not variance.all())
        numbers += _equalities(self._constants(nodes))
        return Definition(formula(density, x=x), numbers, nodes, is_message=True)

    def _child(self, node: int) -> str:
        return self.name(Node(node)) if node < self._graph.shown else formula("value")

    def _constants(self, nodes: list[int]) -> list[tuple[str, Floats]]:
        """The names and values of those that are wholly observed."""
        seen = (n for n in nodes if not self._graph.latent[n] and self._graph.dim[n] <= MOST_DIM)
        return [(self.name(Node(node)), self._value(node)) for node in seen]

    def _function(self, edge: Edge) -> str:
        return formula("m_$e ( $x )", e=self.arrow(edge), x=self.name(Node(edge.variable)))

    def _value(self, node: int) -> Floats:
        return self._graph.value[self._graph.start[node] : self._graph.start[node + 1]]

    def _seen(self, node: int) -> str:
        value = self._value(node)
        return matrix(value[~np.isnan(value)])


def _sum(terms: list[tuple[str, str]]) -> str:
    """Of terms, each after its sign."""
    if len(terms) > _TERMS:
        terms = [*terms[:2], ("+", formula("⋯")), *terms[-2:]]
    parts = [part for sign, term in terms for part in (formula(sign), term)]
    return row(*parts[terms[0][0] == "+" :]) if terms else formula("0")


def _equalities(numbers: list[tuple[str, Floats]]) -> list[str]:
    return [formula("$s = $v", s=name, v=matrix(value)) for name, value in numbers]


def covariance_of(
    known: Floats | None, whiten: Floats | None, variance: Floats, dim: int, kept: Ints
) -> Floats:
    """Of the `kept` coordinates."""
    if known is not None:
        return np.asarray(known[0][np.ix_(kept, kept)])
    if whiten is None:
        return np.diag(np.broadcast_to(variance[0], dim)[kept])
    lower = unwhitening(whiten)[0][kept]
    return np.asarray(lower * variance[0] @ lower.T, float)


def _line(*pieces: str, apart: bool = False) -> str:
    """Each piece is a formula of its own, so that a narrow screen can break between them."""
    if not pieces:
        return ""
    return element("div", *map(math, pieces), class_="line apart" if apart else "line")
