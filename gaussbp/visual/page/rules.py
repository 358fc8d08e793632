"""The rule behind each step, set as mathematics with the model's own names and numbers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.graph.parts import factor_node
from gaussbp.inference.edges import Edge
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise, unwhitening
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element
from gaussbp.visual.mathml import formula, math, matrix, row, symbol

MOST_DIM = 6
"""The largest vector that is written out."""

_NAMED = 3  # messages in a product; more become a ∏


class Definition(NamedTuple):
    """A factor as N(child; mean, Σ), the numbers in it, and which symbols its mean has."""

    density: str
    numbers: list[str]
    parents: list[int]
    has_matrix: bool
    has_offset: bool
    is_singular: bool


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
        child = self.name(Node(edge.factor))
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
        factor, dim = factor_node(self._graph, node), int(self._graph.dim[node])
        terms, parents, numbers = [], [], list[tuple[str, Floats]]()
        has_matrix = False
        for count, term in enumerate(factor._mean.terms, 1):
            parents.append(self._graph.first[term.variable.name] + int(term.members[0]))
            parent, A = self.name(Node(parents[-1])), ""
            if term.coef[0].size != dim or term.variable._width != dim or (term.coef != 1).any():
                A, has_matrix = formula(f"A_{count}" if len(factor._mean.terms) > 1 else "A"), True
                if max(dim, term.variable._width) <= MOST_DIM:
                    numbers.append((A, term.dense()[0]))
            terms.append(row(A, parent))
        has_offset = bool(factor._mean.offset.any())
        terms += [formula("b")] * has_offset
        whiten, variance = factor._spread.resolved(self._values)
        if dim <= MOST_DIM:
            if has_offset:
                numbers.append((formula("b"), np.broadcast_to(factor._mean.offset[0], dim)))
            known = None if factor._spread.unknown else factor._spread.cov
            numbers.append((formula("Σ"), _covariance(known, whiten, variance, dim)))
        for seen in (node, *parents):
            if not self._graph.latent[seen] and self._graph.dim[seen] <= MOST_DIM:
                numbers.append((self.name(Node(seen)), self._value(seen)))
        mean = formula("+").join(terms) or formula("0")
        return Definition(
            formula("N ( $x ; $mean , Σ )", x=self.name(Node(node)), mean=row(mean)),
            [formula("$s = $v", s=name, v=matrix(value)) for name, value in numbers],
            parents,
            has_matrix,
            has_offset,
            not variance.all(),
        )

    def _function(self, edge: Edge) -> str:
        return formula("m_$e ( $x )", e=self.arrow(edge), x=self.name(Node(edge.variable)))

    def _value(self, node: int) -> Floats:
        return self._graph.value[self._graph.start[node] : self._graph.start[node + 1]]

    def _seen(self, node: int) -> str:
        value = self._value(node)
        return matrix(value[~np.isnan(value)])


def _covariance(known: Floats | None, whiten: Floats | None, variance: Floats, dim: int) -> Floats:
    if known is not None:
        return np.asarray(known[0])
    lower = np.eye(dim) if whiten is None else unwhitening(whiten)[0]
    return np.asarray(lower * variance[0] @ lower.T, float)


def _line(*pieces: str, apart: bool = False) -> str:
    """Each piece is a formula of its own, so that a narrow screen can break between them."""
    if not pieces:
        return ""
    return element("div", *map(math, pieces), class_="line apart" if apart else "line")
